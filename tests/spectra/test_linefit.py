import json

import numpy as np
import pytest

from accuracy import coverage, drawn
from tangentd import EVENT_DTYPE, FitError, fit_line
from tangentd.formats.eventfiles import write_events, write_parquet
from tangentd.spectra.catalogue import parse_line
from tangentd.spectra.lines import LINES


@pytest.mark.parametrize(
    ("line", "fwhm", "tail", "bin_width"),
    [
        pytest.param("MnKAlpha", 4, 0, None, marks=pytest.mark.slow),
        ("FeKAlpha", 3, 0, 2.5),
        pytest.param("CuKAlpha", 4, 0.2, None, marks=pytest.mark.slow),
        pytest.param(600, 1.5, 0, 1.0, marks=pytest.mark.slow),
        pytest.param(97_431, 60, 0, None, marks=pytest.mark.slow),
    ],
)
def test_widths_are_unbiased_and_error_bars_cover(line, fwhm, tail, bin_width):
    mean, error, one, two = coverage(line, fwhm, 4000, 100, tail, bin_width)
    assert mean == pytest.approx(fwhm, abs=3.5 * error)
    assert 0.55 < one < 0.82 and two > 0.88


def test_peak_tail_and_background_are_recovered():
    fit = fit_line(drawn(LINES["NiKAlpha"], 5, 200_000, np.random.default_rng(0), tail=0.25) + 7, "nikalpha")
    assert (fit.peak, fit.fwhm) == pytest.approx((7478.26 + 7, 5), abs=0.08)
    assert (fit.tail_fraction, fit.tail_length, fit.background_per_ev) == pytest.approx(
        (0.25, 10, 20_000 / 300), rel=0.1
    )


def test_a_high_energy_tail_is_found_when_it_is_there():
    rng = np.random.default_rng(0)
    energies = drawn(LINES["MnKAlpha"], 4, 50_000, rng, tail=0.1)
    assert fit_line(energies, "MnKAlpha").high_tail_fraction == 0
    energies += rng.exponential(8, len(energies)) * (rng.random(len(energies)) < 0.15)
    fit = fit_line(energies, "MnKAlpha")
    assert (fit.peak, fit.fwhm) == pytest.approx((5898.8, 4), abs=0.15)
    assert (fit.high_tail_fraction, fit.high_tail_length) == pytest.approx((0.15, 8), rel=0.2)
    assert fit_line(energies, "MnKAlpha", high_tail=False).fwhm > 4.3


@pytest.mark.parametrize(
    ("name", "fwhm"), [("OKAlpha", 1.5), ("AlKAlpha", 2), ("EuKAlpha", 50), ("NeLyAlpha", 4)]
)
def test_soft_hard_and_ion_lines_give_the_detectors_width(name, fwhm):
    fit = fit_line(drawn(LINES[name], fwhm, 30_000, np.random.default_rng(0)), name)
    assert fit.fwhm == pytest.approx(fwhm, rel=0.07) and fit.peak == pytest.approx(
        LINES[name].energy, abs=fwhm / 30
    )


@pytest.mark.parametrize("text", ["5898.8", "5.9 keV"])
def test_a_doublets_energy_gets_the_doublet_unless_the_line_is_narrow(text):
    rng = np.random.default_rng(0)
    doublet, narrow = (
        fit_line(drawn(line, 4, 3000, rng), text) for line in (LINES["MnKAlpha"], parse_line(text))
    )
    assert (doublet.line, narrow.line) == ("MnKAlpha", parse_line(text).name)
    assert (doublet.fwhm, narrow.fwhm) == pytest.approx((4, 4), abs=0.4)


@pytest.mark.parametrize("fwhm", [1.0, 12.0, 25.0])
def test_sharp_and_broad_detectors(fwhm):
    fit = fit_line(drawn(LINES["MnKAlpha"], fwhm, 30_000, np.random.default_rng(0)), "MnKAlpha")
    assert fit.fwhm == pytest.approx(fwhm, abs=4 * fit.fwhm_error) and fit.fwhm_error < 0.1 * fwhm


@pytest.mark.parametrize("line", ["MnKAlpha", 5900])
def test_no_line_and_too_few_counts_are_said(line):
    with pytest.raises(FitError, match="too few counts"):
        fit_line(np.full(5, 5899.0), line)
    for seed in range(20):
        with pytest.raises(FitError, match="no line"):
            fit_line(np.random.default_rng(seed).uniform(5000, 7000, 30_000), line)


def test_the_packaged_shapes_are_the_published_ones(data):
    for name, shape in json.loads((data / "holzer.json").read_text())["lines"].items():
        assert parse_line(name.upper()).energy == shape["peak_eV"]
        assert LINES[name].components == tuple(
            zip(shape["energy_eV"], shape["fwhm_eV"], shape["intensity"], strict=True)
        )


@pytest.fixture
def events():
    rng, events = np.random.default_rng(0), np.zeros(11_000, EVENT_DTYPE)
    events["energy"], events["energy_optimal"] = (
        drawn(LINES["MnKAlpha"], fwhm, 10_000, rng) for fwhm in (3, 6)
    )
    events["flags"][:3000], events["energy"][:3000] = 1, 5880
    return events


@pytest.mark.parametrize("suffix", [".npy", ".csv", ".parquet"])
def test_the_command_fits_good_events_of_any_column(cli, tmp_path, events, suffix):
    write_events(path := tmp_path / f"events{suffix}", [events], len(events), "bank")
    fit = cli("fit", path, "--line", "MnKAlpha", "--json").json()
    assert (fit["peak"], fit["fwhm"], fit["fwhm_error"]) == pytest.approx((5898.8, 3, 0.1), abs=0.25)
    assert cli("fit", path, "--line", "MnKAlpha", "--column", "energy_optimal", "--json").json()[
        "fwhm"
    ] == pytest.approx(6, abs=0.4)
    assert f"{fit['fwhm']:.2f}" in cli("fit", path, "--line", "MnKAlpha").out
    assert (
        "did you mean energy_optimal"
        in cli("fit", path, "--line", "MnKAlpha", "--column", "energy_optimum").err
    )


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_csv_saved_again_by_a_spreadsheet(cli, tmp_path, events, encoding):
    write_events(path := tmp_path / "events.csv", [events], len(events), "bank")
    before = cli("fit", path, "--line", "MnKAlpha", "--json").json()
    text = path.read_text().replace(",", ";").replace(".", ",").replace("\n", "\r\n")
    path.write_bytes(f"Run 7\r\n{text};;;\r\n".encode(encoding))
    assert cli("fit", path, "--line", "MnKAlpha", "--json").json() == before


def test_recorded_events_are_fitted_by_state(cli, tmp_path, events):
    moved = events.copy()
    moved["energy"] += 3
    with (tmp_path / "e.parquet").open("wb") as file:
        write_parquet(file, [(events, {"state": "A"}), (moved, {"state": "B"})], {"state": "string"}, {})
    a, b = (
        cli("fit", tmp_path, "--line", "MnKa", "--states", state, "--json").json()["peak"] for state in "AB"
    )
    assert b - a == pytest.approx(3, abs=0.1)


def test_a_sloping_background_is_fitted():
    rng = np.random.default_rng(0)
    flat = rng.uniform(-60, 60, 60_000)
    sloping = flat[rng.random(len(flat)) < (1 + 0.01 * flat) / 2]
    fit = fit_line(6000 + np.append(sloping, rng.normal(0, 4 / 2.3548, 5000)), 6000)
    assert fit.counts == pytest.approx(5000, abs=300) and fit.counts_error < 150 and not fit.doubts
    assert (fit.fwhm, fit.background_slope) == pytest.approx((4, 0.01), rel=0.2)


def test_a_neighbour_is_fitted_if_named_and_suspected_if_not():
    rng = np.random.default_rng(0)
    energies = rng.normal(np.repeat([6000, 6008], [5000, 2500]), 4 / 2.3548)
    assert any("--with" in doubt for doubt in fit_line(energies, 6000).doubts)
    fit = fit_line(energies, 6000, neighbours=[6008])
    assert fit.fwhm == pytest.approx(4, abs=0.12) and not fit.doubts
    assert fit.neighbours[0]["counts"] == pytest.approx(2500, abs=150)

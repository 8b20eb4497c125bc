"""What the energies are worth, on records that the model never saw."""

import dataclasses

import numpy as np
import pytest

import accuracy
from altering import altered, filtered
from sharing import shared_bank, written
from tangentd import Flag, apply_bank, build_bank, describe_bank, read_samples
from tangentd.records import INT16
from tangentd.robust import robust_sigma
from tangentd.simulation.runs import Simulation
from tangentd.simulation.tes import Tes

pytestmark = pytest.mark.usefixtures("each_kernel")

QUIET = Simulation(1, 6000)


@pytest.fixture(scope="module")
def folder():
    return written(QUIET)


@pytest.fixture(scope="module")
def bank(folder):
    return shared_bank(accuracy.built)(QUIET, folder)


@pytest.fixture(scope="module")
def clean():
    truth = (simulation := Simulation(1, 40, continuum=0, seed=3)).truth(1)
    return next(simulation.records(truth))[1].astype(float)


@pytest.mark.parametrize("energy", [5899, 6670, 7478, 7760, 8600])
def test_energies_reach_the_bound_without_bias_or_stretch(bank, energy):
    ratio, bias, slope = accuracy.performance(bank, energy, 2000)
    assert (ratio, bias, slope) == (
        pytest.approx(1, abs=0.1),
        pytest.approx(0, abs=1),
        pytest.approx(1, abs=0.02),
    )


def test_the_rival_reaches_its_own_prediction_and_loses(bank):
    line = describe_bank(bank)["channels"][0]["lines"][-1]
    ratio, bias, _ = accuracy.performance(bank, 8048, 3000, "energy_optimal")
    assert 1.1 < ratio == pytest.approx(line["fwhm_optimal"] / line["fwhm_tangent"], rel=0.06)
    assert abs(bias) < 1


@pytest.mark.slow
def test_the_surface_beats_the_papers_method_which_the_low_pass_helps(bank, folder):
    banks = (
        bank,
        accuracy.built(QUIET, folder, method="paper", low_pass_hz=12e3),
        accuracy.built(QUIET, folder, method="paper"),
    )
    surface, smoothed, paper = (accuracy.performance(each, 6930, 1000)[0] for each in banks)
    assert 1.3 * surface < smoothed < paper / 1.2


@pytest.mark.slow
def test_a_smoothed_banks_sigma_is_its_real_scatter(bank, folder):
    smoothed = accuracy.built(QUIET, folder, low_pass_hz=800)
    truth, events = accuracy.unseen(
        smoothed, Simulation(1, 3000, continuum=1, continuum_range=(6900, 7000), seed=2)
    )
    assert events["energy_sigma"].mean() == pytest.approx(
        (events["energy"] - truth["energy"]).std(), rel=0.06
    )
    assert events["energy_sigma"].mean() > 1.03 * accuracy.bound(QUIET, 6950)


def test_there_are_no_seams(bank):
    energies = np.linspace(5100, 8900, 3000)
    records = Tes().pulses(QUIET.geometry, energies[:, None], np.full((3000, 1), 256.3))
    events = filtered(bank.channels[1], 9000 + records + np.random.default_rng(0).uniform(-0.5, 0.5, 1024))
    assert np.abs(np.diff(events["energy"] - energies)).max() < 0.5  # rounding the samples gives about 0.3
    assert not events["flags"].any()


def test_arrival_is_in_samples_and_later_is_positive(bank):
    truth, events = accuracy.unseen(bank, Simulation(1, 500, continuum=0, seed=4))
    assert np.polyfit(truth["arrival"], events["arrival"], 1)[0] == pytest.approx(1, abs=0.05)
    assert abs(events["arrival"].mean()) < 0.05


@pytest.mark.parametrize("changes", [{"pulses": 150}, {"pileup": 0.25}, {"continuum": 0}])
def test_short_or_dirty_runs_still_give_good_banks(tmp_path, bank, changes):
    other = accuracy.built(dataclasses.replace(QUIET, **{"pulses": 2500} | changes), tmp_path)
    ratio, bias, slope = accuracy.performance(other, 6670, 1500)
    assert ratio < 1.15 and abs(bias) < 1.5 and abs(slope - 1) < 0.02
    if "pulses" in changes:
        assert other.channels[1].surface.patches.size < bank.channels[1].surface.patches.size


@pytest.mark.slow
def test_drift_is_corrected_only_where_it_is_seen_and_survives_flux_jumps(tmp_path, bank):
    assert not bank.channels[1].summary["drift_corrected"]
    drifting, rng = Simulation(1, 3000, drift=1.5e-3), np.random.default_rng(0)
    drifting.write(tmp_path)

    def jump(samples):
        return samples + 4096 * rng.integers(0, 6, (len(samples), 1))

    pulses = altered(tmp_path / "pulses/sim_pulses_chan1.ljh", tmp_path / "jumpy", samples=jump)
    truth = (later := dataclasses.replace(drifting, pulses=2000, seed=5, continuum=0)).truth(1)
    samples, scatter = jump(next(later.records(truth))[1].astype(int)), {}
    for drift in (True, False):
        channel = build_bank(pulses, tmp_path / "noise", accuracy.LINES, drift=drift).channels[1]
        events = filtered(channel, samples)
        scatter[drift] = [
            robust_sigma(events[column] - truth["energy"]) for column in ("energy", "energy_optimal")
        ]
    assert scatter[True][0] < 1.1 * accuracy.bound(QUIET, 6930) and scatter[True][1] < 1.3 * accuracy.bound(
        QUIET, 6930
    )
    assert scatter[False][0] > 3 * scatter[True][0]


def test_the_crosstalk_cut_finds_every_disturbed_record_and_sharpens_the_line(tmp_path, sim):
    Simulation(
        4, 2500, lines=sim.simulation.lines[:1], crosstalk=0.006, rate_hz=30, noise_records=1, seed=6
    ).write(tmp_path)
    truth, events = (
        np.load(tmp_path / "truth.npy"),
        apply_bank(sim.bank, tmp_path / "pulses", crosstalk_window=768),
    )
    cut = events["flags"] & Flag.CROSSTALK.value != 0
    assert cut[truth["crosstalk"]].all() and cut[~truth["crosstalk"]].mean() < 0.01
    usable = events["flags"] & ~np.uint32(Flag.CROSSTALK) == 0
    error = events["energy"] - truth["energy"]
    assert np.quantile(abs(error[usable & ~cut]), 0.99) < 0.6 * np.quantile(abs(error[usable & cut]), 0.99)


def test_pileup_is_flagged_or_harmless_and_clean_pulses_are_good(bank):
    assert accuracy.second_pulses(bank, 1000, (5, 6), 300) > 0.99
    assert accuracy.second_pulses(bank, 1000, (5, 765), 300) > 0.99
    assert np.mean(accuracy.unseen(bank, Simulation(1, 3000, continuum=0, seed=8))[1]["flags"] != 0) < 0.01


SAMPLE = np.arange(1024)
DAMAGE = {
    "tail": (Flag.TAIL, lambda records: records + 600 * np.exp(-SAMPLE / 150)),
    "clipped at the rail": (Flag.CLIPPED, lambda records: np.minimum(records + 47_000, 65535)),
    "clipped below the rail": (Flag.CLIPPED, lambda records: np.minimum(records, 18_000)),
    "wrapped at the top": (Flag.CLIPPED, lambda records: records + 50_000),
    "wrapped at the bottom": (Flag.CLIPPED, lambda records: records - 9100),
    "slip on the rise": (Flag.FLUX_SLIP, lambda records: records - 4096 * (SAMPLE > 258)),
    "slip later": (Flag.FLUX_SLIP, lambda records: records + 4096 * (SAMPLE > 700)),
    "no pulse": (Flag.NO_PULSE, lambda records: np.tile(records[:, :256], 4)),
    "inverted": (Flag.NO_PULSE, lambda records: 40_000 - records),
    "too small": (Flag.OUT_OF_RANGE, lambda records: 9000 + 0.3 * (records - 9000)),
    "too large": (Flag.OUT_OF_RANGE, lambda records: 9000 + 2 * (records - 9000)),
    "late": (Flag.MISTIMED, lambda records: np.roll(records, 7, axis=1)),
}


@pytest.mark.parametrize("kind", DAMAGE)
def test_damage_gets_its_own_flag(bank, clean, kind):
    flag, damage = DAMAGE[kind]
    assert not filtered(bank.channels[1], clean)["flags"].any()
    events = filtered(bank.channels[1], damage(clean))
    assert (events["flags"] & flag.value).all()
    assert np.isfinite(events["energy"]).all()


def test_absurd_records_are_flagged_and_finite(bank):
    rng = np.random.default_rng(0)
    records = np.vstack(
        [np.zeros(1024), np.full(1024, 65535), 65535 * (SAMPLE % 2), rng.integers(0, 65536, (200, 1024))]
    )
    events = filtered(bank.channels[1], records)
    assert events["flags"].all()
    assert all(np.isfinite(events[name]).all() for name in events.dtype.names)


def test_signed_samples_give_the_same_events(bank, clean):
    unsigned, signed = filtered(bank.channels[1], clean), filtered(bank.channels[1], clean - 12_288, INT16)
    assert not signed["flags"].any()
    np.testing.assert_allclose(signed["energy"], unsigned["energy"], atol=0.02)
    np.testing.assert_allclose(signed["baseline"], unsigned["baseline"] - 12_288, atol=0.01)


def test_pulses_taller_than_half_the_range(tmp_path):
    tall = Simulation(1, 1500, tes=Tes(full_scale=75_000, white_noise=19, thermal_noise=7.5))
    truth, events = accuracy.unseen(
        accuracy.built(tall, tmp_path), dataclasses.replace(tall, continuum=0, seed=1)
    )
    assert np.mean(events["flags"] == 0) > 0.99 and robust_sigma(events["energy"] - truth["energy"]) < 1.7


@pytest.mark.slow
def test_tangents_narrow_real_copper_on_held_out_pulses(nsls2, tmp_path):
    energies = accuracy.held_out(nsls2.pulses, nsls2.noise, nsls2.lines, tmp_path, folds=4)
    assert energies.shape[1] > 0.95 * len(read_samples(nsls2.pulses))
    _, (_, optimal, tangent), _ = accuracy.widths(energies, 929.68)
    assert tangent < 0.75 * optimal


@pytest.mark.slow
def test_cross_talk_in_the_calibration_run_costs_clean_pulses_nothing(tmp_path):
    Simulation(4, 12_000, rate_hz=25, drift=1e-3, crosstalk=2e-3, tail=0.2).write(tmp_path)
    bank = build_bank(tmp_path / "pulses", tmp_path / "noise", accuracy.LINES, channels=[1])
    truth, events = accuracy.unseen(bank, Simulation(1, 2000, continuum=0, seed=3))
    assert (events["energy"] - truth["energy"])[events["flags"] == 0].std() < 1.06 * events[
        "energy_sigma"
    ].mean()

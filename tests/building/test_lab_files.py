"""Real files as labs have them must give the clean files' energies, or say what was assumed."""

import re
import shutil
from types import SimpleNamespace

import numpy as np
import pytest

from altering import altered, assert_same_energies, parts
from interface import STORED
from tangentd import Flag, FormatError, apply_bank, build_bank, describe_bank, load_bank, read_samples
from tangentd.building.inputs import Series
from tangentd.building.noise_sources import noise_from_runs
from tangentd.building.settings import Settings
from tangentd.formats.ljh import open_ljh
from tangentd.simulation.runs import K_ALPHA, Simulation
from tangentd.spectra.catalogue import parse_line


def about(bank):
    return describe_bank(bank)["channels"][0]


def assert_lines_in_place(events, lines, tolerance=3):
    good = events["energy"][events["flags"] == 0]
    for energy in (parse_line(line).energy for line in lines):
        near = good[np.abs(good - energy) < 10]
        assert len(near) >= 8 and np.median(near) == pytest.approx(energy, abs=tolerance)


def test_six_lines_are_found_unaided(real):
    assert_lines_in_place(real.events, real.lines)
    assert np.mean(real.events["flags"] == 0) > 0.95
    expected = {1: [1362, 1847, 2355, 2972, 3390, 3605], 4219: [631, 850, 1076, 1347, 1540, 1633]}
    channel = about(real.bank)
    assert [line["pulse_rms"] for line in channel["lines"]] == pytest.approx(
        expected[channel["channel"]], rel=0.01
    )
    assert (channel["index"], channel["polarity"]) == {1: (1, -1), 4219: (246, 1)}[channel["channel"]]


def test_tangents_are_predicted_to_pay_on_nsls2(nsls2):
    copper = about(nsls2.bank)["lines"][-1]
    assert copper["fwhm_tangent"] < 0.6 * copper["fwhm_optimal"]


def test_a_real_pulse_on_a_tail_is_flagged(bessy):
    assert bessy.events["flags"][bessy.events["baseline"].argmax()] & Flag.TAIL.value


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """A short simulated run, with the one field of Dastard's header that the tests alter and it lacks."""
    pulses = altered(
        STORED / "sim_chan1.ljh",
        tmp_path_factory.mktemp("stored"),
        lambda head: head.replace(b"Timebase", b"Pixel Name: \nTimebase"),
    )
    bank = load_bank(STORED / "version1.bank")
    return SimpleNamespace(pulses=pulses, bank=bank, events=apply_bank(bank, pulses))


DESCRIPTION = (
    b"USER DESCRIPTION OF THIS FILE:\nTotal Samples: 7\nPresamples: few\n#End of description\n#End of Header"
)
HEADERS = {
    "CRLF": lambda head: head.replace(b"\n", b"\r\n"),
    "CR": lambda head: head.replace(b"\n", b"\r"),
    "upper case": bytes.upper,
    "lower case": bytes.lower,
    "repeated and unknown keys": lambda head: head.replace(
        b"Timebase", b"Dummy: 0\nDummy: 1\nNumber of samples per point: 1\nTimebase"
    ),
    "not UTF-8": lambda head: head.replace(
        b"Pixel Name: ", b"Pixel Name: J\xf6rg's \xb5cal \x85 Presamples: 3\xff"
    ),
    "description": lambda head: head.replace(b"#End of Header", DESCRIPTION),
    "long description": lambda head: head.replace(b"Pixel Name: ", b"Pixel Name: " + b"x" * 20_000),
}


@pytest.mark.parametrize("first_byte", [0x0A, 0x0D])
@pytest.mark.parametrize("kind", HEADERS)
@pytest.mark.parametrize("name", ["stored", pytest.param("bessy", marks=pytest.mark.real)])
def test_header_spellings(request, tmp_path, name, kind, first_byte):
    run = request.getfixturevalue(name)

    def like_a_line_end(rows):
        rows["subframe"][0] += first_byte - rows["subframe"][0] % 256
        return rows

    path = altered(run.pulses, tmp_path, header=HEADERS[kind], rows=like_a_line_end)
    assert open_ljh(path).geometry == open_ljh(run.pulses).geometry and not open_ljh(path).stray_bytes
    assert_same_energies(apply_bank(run.bank, path), run.events)


@pytest.mark.parametrize("version", [b"2.0.0", b"2.1.0"])
def test_old_versions(bessy, tmp_path, version):
    def old_rows(rows):
        old = np.zeros(len(rows), [("ticks", "u1"), ("unused", "u1"), ("ms", "<u4"), ("samples", "<u2", 500)])
        elapsed_us = rows["time_us"] - 1721989016_387386
        old["ms"], old["ticks"], old["samples"] = elapsed_us // 1000, elapsed_us % 1000 // 4, rows["samples"]
        return old

    pulses, noise = (
        altered(path, tmp_path, lambda head: head.replace(b"2.2.1", version), rows=old_rows)
        for path in (bessy.pulses, bessy.noise)
    )
    events = apply_bank(build_bank(pulses, noise, bessy.lines), pulses)
    # The others depend on gaps, which these versions time coarsely.
    lone = (bessy.events["grade"] == 0) & (bessy.events["flags"] != 1024)
    assert lone.sum() > 120
    assert_same_energies(events[lone], bessy.events[lone])
    assert np.abs(events["time_ns"] - bessy.events["time_ns"]).max() < (
        10**6 if version == b"2.0.0" else 4001
    )


def test_growing_files_noi_names_and_awkward_paths(cli, bessy, tmp_path):
    folder = tmp_path / "données de Zoë [7]"
    altered(bessy.pulses, folder, name="run à_chan4219.ljh", trailer=b"\x01" * 333)
    altered(bessy.noise, folder, name="run à_chan4219.noi", trailer=b"\x01")
    (folder / "._run à_chan4219.ljh").write_bytes(b"\0\5\26\7")
    (folder / "notes.ljh").write_text("not a channel")
    built = cli(
        "build",
        "--pulses",
        folder,
        "--noise",
        folder,
        "--lines",
        ",".join(bessy.lines).lower(),
        "-o",
        folder / "b",
    )
    assert built.code == 0 and "partial record" in built.out
    assert "partial record" in cli("apply", folder / "b", folder, "-o", folder / "e.npy").err
    assert_same_energies(np.load(folder / "e.npy"), bessy.events)


def test_a_folder_with_both_runs(cli, bessy, tmp_path):
    folder = bessy.pulses.parent
    assert_same_energies(
        apply_bank(build_bank(folder, folder, bessy.lines), folder / "20240727_run0001"), bessy.events
    )
    assert "several runs" in cli("apply", bessy.path, folder, "-o", tmp_path / "e.npy").err


def test_old_and_dastard_headers_agree(aps, data, tmp_path):
    assert_same_energies(apply_bank(aps.bank, data / "aps/regress_dastard_chan1.ljh"), aps.events[:10])
    renamed = altered(aps.pulses, tmp_path, lambda head: head.replace(b"Presamples: 512", b"Presamples: 515"))
    assert_same_energies(apply_bank(build_bank(renamed, aps.noise, aps.lines), aps.pulses), aps.events)


def _flux_jumps(samples):
    return samples + 4096 * np.random.default_rng(0).integers(-1, 6, (len(samples), 1))


@pytest.mark.parametrize(
    "change",
    [lambda s: 65535 - s, lambda s: s - np.median(s[:, 0]).round(), _flux_jumps],
    ids=["inverted", "signed", "flux jumps"],
)
def test_changed_levels(real, tmp_path, change):
    pulses, noise = (altered(path, tmp_path, samples=change) for path in (real.pulses, real.noise))
    assert_same_energies(apply_bank(build_bank(pulses, noise, real.lines), pulses), real.events, 0.05)


def test_noise_with_pulses_jumps_and_gaps(real, tmp_path):
    def spoil(rows):
        pulses, jumps = rows[:20].copy(), rows[20:30].copy()
        pulses["samples"] = read_samples(real.pulses)[:20]
        jumps["samples"][:, 137:] += 4096
        mixed = np.concatenate([rows, pulses, jumps])
        return mixed[np.random.default_rng(0).permutation(len(mixed))]

    bank = build_bank(real.pulses, altered(real.noise, tmp_path, rows=spoil), real.lines)
    assert about(bank)["noise"]["left_out"] == 30
    assert_same_energies(apply_bank(bank, real.pulses), real.events, 0.1)


@pytest.mark.parametrize("records", [1, 8])
def test_a_very_short_noise_run(real, tmp_path, records):
    bank = build_bank(
        real.pulses, altered(real.noise, tmp_path, rows=lambda rows: rows[:records]), real.lines
    )
    events, good = apply_bank(bank, real.pulses), real.events["flags"] == 0
    # So few pulses leave it open whether the drift correction is kept, which alone is worth 1 eV.
    assert np.std((events["energy"] - real.events["energy"])[good]) < 1.5
    assert "short" in about(bank)["notes"][0]
    assert_lines_in_place(events, real.lines)


def test_a_noise_line_is_filtered_out(real, tmp_path):
    def hum(samples):
        phase = np.random.default_rng(len(samples)).random((len(samples), 1))
        return samples + 60 * np.sin(2 * np.pi * (0.0377 * np.arange(samples.shape[1]) + phase))

    pulses, noise = (altered(path, tmp_path, samples=hum) for path in (real.pulses, real.noise))
    # The hum hides the baseline's own drift, so neither bank may use that.
    events = apply_bank(build_bank(pulses, noise, real.lines, drift=False), pulses)
    clean = apply_bank(build_bank(real.pulses, real.noise, real.lines, drift=False), real.pulses)
    assert np.std((events["energy"] - clean["energy"])[clean["flags"] == 0]) < 0.5


@pytest.mark.parametrize(("white", "said"), [(False, "pretrigger"), (True, "white")])
def test_no_noise_run(real, white, said):
    bank = build_bank(real.pulses, None, real.lines, white_noise=white)
    assert any("no noise run" in note and said in note for note in about(bank)["notes"])
    assert_lines_in_place(apply_bank(bank, real.pulses), real.lines)


@pytest.mark.parametrize(
    ("lines", "said"), [("MnKAlpha,MnKBeta", "only two lines"), ("MnKAlpha", "only one line")]
)
def test_an_iron_55_source(tmp_path, lines, said):
    Simulation(1, 2000, lines=K_ALPHA[:1]).write(tmp_path)
    bank = build_bank(tmp_path / "pulses", tmp_path / "noise", lines)
    events, channel = apply_bank(bank, tmp_path / "pulses"), about(bank)
    error = (events["energy"] - np.load(tmp_path / "truth.npy")["energy"])[events["flags"] == 0]
    low = channel["energy_range"][0]
    assert any(said in note and f"trusted from {low:.0f}" in note for note in channel["notes"])
    assert 5600 < low < 5860 and channel["scale_error"] < 4 and not channel["doubts"]
    assert abs(np.median(error)) < 0.5 and np.abs(error).max() < 2 * channel["scale_error"] + 6


def test_one_real_line(aps):
    assert_lines_in_place(aps.events, aps.lines, 0.5)
    assert "only one line" in about(aps.bank)["notes"][-1] and about(aps.bank)["index"] is None


@pytest.mark.parametrize("absent", range(6))
def test_an_absent_line(real, tmp_path, absent):
    keep = np.abs(real.events["energy"] - parse_line(real.lines[absent]).energy) > 26
    bank = build_bank(altered(real.pulses, tmp_path, rows=lambda rows: rows[keep]), real.noise, real.lines)
    assert f"{real.lines[absent]} was not found, and is left out" in about(bank)["notes"]
    assert_lines_in_place(apply_bank(bank, real.pulses), np.delete(real.lines, absent))


def test_strong_lines_that_were_not_listed(real):
    listed = ["CKAlpha", "OKAlpha", "NiLAlpha", "CuLAlpha"]
    bank = build_bank(real.pulses, real.noise, listed)
    assert_lines_in_place(apply_bank(bank, real.pulses), real.lines, 4)
    assert re.search(r"not listed lie near 39\d, 70\d eV", " ".join(about(bank)["notes"]))


def test_a_peak_given_by_hand_settles_a_doubtful_match(cli, nsls2, tmp_path):
    command = (
        "build",
        "--pulses",
        nsls2.pulses,
        "--noise",
        nsls2.noise,
        "--lines",
        "OKAlpha,CuLAlpha",
        "-o",
        tmp_path / "b",
    )
    assert "--peak" in cli(*command).err
    lines = cli(*command, "--peak", "okalpha=2340", "--peak", "1:CuLAlpha=3620", "--json").json()["channels"][
        0
    ]["lines"]
    assert [line["pulse_rms"] for line in lines] == pytest.approx([2355, 3605], rel=0.005)


def test_only_the_chosen_states_are_used(cli, nsls2, tmp_path):
    def with_scan(rows):
        scan = rows.copy()
        scan["samples"] = 33_900 + 0.93 * (scan["samples"] - 33_900.0)
        parts = [rows[:100], scan, rows[100:]]
        for number, part in enumerate(parts):
            part["time_us"] += number * 10**8
        return np.concatenate(parts)

    pulses = altered(nsls2.pulses, tmp_path, rows=with_scan)
    times = parts(pulses)[1]["time_us"][[0, 100, 379]] * 1000
    rows = [f"{time}, {label}" for time, label in zip(times, ("CAL", "SCAN 1", "CAL"), strict=True)]
    (tmp_path / "20240405_run0001_experiment_state.txt").write_bytes(
        "\r\n".join(["\ufeff# unix time in nanoseconds, state label", *rows, ""]).encode()
    )
    assert_same_energies(
        apply_bank(build_bank(tmp_path, nsls2.noise, nsls2.lines, states=("CAL",)), nsls2.pulses),
        nsls2.events,
    )
    assert (
        "did you mean CAL"
        in cli("build", "--pulses", tmp_path, "--lines", "600", "--states", "CAL0", "-o", tmp_path / "b").err
    )


def test_heavy_pileup_stays_out_of_the_model_and_is_noticed(data):
    path = data / "odd/regress_chan3.ljh"
    bank, samples = build_bank(path, None, [97_431]), read_samples(path).astype(float)
    events = apply_bank(bank, path)
    # A rise after the first pulse's peak. One in the last few samples does no harm.
    second = (samples[:, 210:-3] - samples[:, 200:-13]).max(axis=1) > 100
    assert second.sum() > 100 and np.mean(((events["flags"] != 0) | (events["grade"] >= 2))[second]) > 0.99
    assert about(bank)["modelled_pulses"] <= np.count_nonzero(~second)
    assert np.count_nonzero(np.abs(events["energy"][events["flags"] == 0] - 97_431) < 300) > 350


def test_the_pulse_in_a_real_noise_run_is_left_out_and_counted(data):
    path = data / "odd/20181018_144325_chan13.noi"
    estimate = noise_from_runs(Series([path]), open_ljh(path), Settings((parse_line(1),)))
    assert 1 <= estimate.left_out <= 8 and f"{estimate.left_out} of 1361" in estimate.notes[0]
    assert estimate.noise.autocovariance[0] < 15**2


def test_one_record_and_a_stray_byte(data):
    file = open_ljh(data / "odd/partial_header_chan3.ljh")
    assert (file.count, file.stray_bytes, len(file.read()[0])) == (
        1,
        1,
        1,
    ) and "partial record" in file.warning


@pytest.mark.parametrize(
    ("name", "channel"), [("2011_09_12_A_chan1.ljh", 1), ("20150527_104651_chan85.ljh", 85)]
)
def test_old_headers_with_no_records(cli, data, sim, tmp_path, name, channel):
    nameless = open_ljh(shutil.copy(data / "odd" / name, tmp_path / "old.ljh"))
    assert (nameless.channel, nameless.count, nameless.geometry.samples) == (channel, 0, 200)
    assert "no records" in cli("apply", sim.path, data / "odd" / name, "-o", tmp_path / "e.npy").err
    assert (
        "no records"
        in cli("build", "--pulses", data / "odd" / name, "--lines", "600", "-o", tmp_path / "b").err
    )


@pytest.mark.parametrize("error", [-100, -2, -1, 1, 3, 24])
@pytest.mark.parametrize(
    "run", ["stored", *(pytest.param(name, marks=pytest.mark.real) for name in ("bessy", "aps"))]
)
def test_any_wrong_record_length_is_caught(request, tmp_path, run, error):
    def lie(head):
        return re.sub(
            rb"Total Samples: (\d+)", lambda found: b"Total Samples: %d" % (int(found[1]) + error), head
        )

    with pytest.raises(FormatError, match="misframed"):
        open_ljh(altered(request.getfixturevalue(run).pulses, tmp_path, lie))


def test_two_named_files_are_a_pair_whatever_their_channels(data):
    bank = build_bank(data / "odd/regress_chan3.ljh", data / "odd/20181018_144325_chan13.noi", [97_431])
    assert about(bank)["noise"]["left_out"] and "the noise is channel 13's" in about(bank)["notes"][0]

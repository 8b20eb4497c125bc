"""Good time intervals from a run's files, through `apply` and `spectrum`."""

import dataclasses
import json
import shutil

import numpy as np
import pytest
from test_live_time import events_of, spectra, steady

import shifts
from altering import altered
from shifts import TOO_HIGH, Shift, Stretch
from tangentd import EVENT_DTYPE, Flag, TangentdWarning, apply_bank, build_bank, make_spectrum, read_events
from tangentd.formats.eventfiles import write_events
from tangentd.formats.runs import States

SECOND = 10**9
WIDE = "--low=0", "--high=9999"


def copied(sim, folder, seconds=lambda s: s, keep=lambda s: s >= 0, states=(), frames=1):
    """One channel's 75 s, with other stamps, some records left out, and a file of states."""

    def changed(rows):
        true_s = 1e-6 * (rows["time_us"] - rows["time_us"][0])
        rows["time_us"] = rows["time_us"][0] + np.rint(1e6 * seconds(true_s))
        rows["subframe"] = rows["subframe"] * frames
        return rows[keep(true_s)]

    path, start_ns = altered(sim.file(1), folder, rows=changed), sim.events["time_ns"][0]
    if states:
        lines = (f"{start_ns + at * SECOND}, {label}\n" for at, label in states)
        path.with_name("sim_pulses_experiment_state.txt").write_text("".join(lines))
    return path


def measured(cli, sim, path, *options, apply=(), name="e.parquet"):
    """The kinds of `apply`'s conditions, the spectra, and their warnings."""
    events = path.with_name(name)
    conditions = cli("apply", sim.path, path, "-o", events, "--json", *apply).json()["conditions"]
    said = cli("spectrum", events, *WIDE, "-o", path.with_name("s.h5"), "--json", *options).json()
    return [each["kind"] for each in conditions], said["spectra"], " ".join(said["warnings"])


def span_s(sim):
    return 1e-9 * np.ptp(sim.events["time_ns"][:1500])


ALTERNATING = [(10 * turn, ("SCAN1", "PAUSE")[turn % 2]) for turn in range(8)]


@pytest.mark.parametrize("name", ["e.parquet", "e.npy", "e.csv"])
def test_a_state_that_recurs_has_only_its_own_time(cli, sim, tmp_path, name):
    path = copied(sim, tmp_path, states=ALTERNATING)
    kinds, (spectrum,), said = measured(cli, sim, path, apply=("--states", "SCAN*"), name=name)
    assert spectrum["real_time_s"] == pytest.approx(40) and not kinds and not said


def test_python_gets_the_same_times_for_a_whole_array_and_infers_them_for_a_part(sim, tmp_path, cli):
    path = copied(sim, tmp_path, states=ALTERNATING)
    _, (expected,), _ = measured(cli, sim, path, "--states", "SCAN1")
    stored = read_events(tmp_path / "e.parquet", states="SCAN1")
    for events in (apply_bank(sim.bank, path, states="SCAN1"), stored):
        spectrum = make_spectrum(events, 0, 9999)
        assert spectrum.real_s[0] == pytest.approx(40) and "inferred" not in " ".join(spectrum.notes)
        assert spectrum.live_s[0] == pytest.approx(expected["live_time_s"], rel=0.01)
    with pytest.warns(TangentdWarning, match="exposure is inferred"):
        make_spectrum(stored[:100], 0, 9999)


def test_a_dark_pause_is_its_own_state_and_slices_of_time_leave_it_out(cli, sim, tmp_path):
    path = copied(sim, tmp_path, keep=lambda s: s // 10 % 2 == 0, states=ALTERNATING)
    kinds, (scan, pause), said = measured(cli, sim, path, "--by=state")
    assert (scan["real_time_s"], pause["real_time_s"], pause["counts"]) == pytest.approx((40, 30, 0))
    assert not kinds and not said
    _, slices, _ = measured(cli, sim, path, "--states=SCAN1", "--by-time=4")
    assert [each["real_time_s"] for each in slices] == pytest.approx([4, 4, 2] * 4)
    assert [each["key"] for each in slices[:4]] == pytest.approx([0, 4, 8, 20])
    assert sum(each["counts"] for each in slices) == scan["counts"]


@pytest.mark.parametrize("step_s", [3600, 5, -5, -3600])
def test_a_step_of_the_clock_changes_no_live_time_and_is_told(cli, sim, tmp_path, step_s):
    _, (steady_run,), _ = measured(cli, sim, copied(sim, tmp_path))
    kinds, (spectrum,), _ = measured(cli, sim, copied(sim, tmp_path, lambda s: s + step_s * (s > 30)))
    assert spectrum["real_time_s"] == pytest.approx(span_s(sim)) and kinds == ["clock_stepped"]
    assert spectrum["live_time_s"] == pytest.approx(steady_run["live_time_s"], rel=0.02)


def test_jitter_and_one_absurd_stamp_are_no_steps(cli, sim, tmp_path):
    def jittered(seconds):
        return seconds + 0.12 * np.sin(seconds // 0.05 * 1000) + 1e7 * (np.arange(len(seconds)) == 700)

    kinds, (spectrum,), _ = measured(cli, sim, copied(sim, tmp_path, jittered))
    assert spectrum["real_time_s"] == pytest.approx(span_s(sim)) and not kinds


@pytest.mark.parametrize(
    "fault", [{"frames": 1 / 30}, {"frames": 0}, {"frames": 64}, {"seconds": np.zeros_like}]
)
def test_frames_that_disagree_with_the_stamps_are_told_and_cost_no_event(cli, sim, tmp_path, fault):
    kinds, (spectrum,), _ = measured(cli, sim, copied(sim, tmp_path, **fault))
    assert kinds == ["frames_disagree"] and spectrum["real_time_s"] == pytest.approx(span_s(sim), rel=1e-3)
    assert spectrum["counts"] == pytest.approx(np.sum(sim.events["flags"][:1500] == 0), rel=0.005)


def test_a_build_keeps_its_lone_pulses_when_the_frames_are_slow(sim, tmp_path):
    bank = build_bank(copied(sim, tmp_path, frames=1 / 30), sim.noise, sim.lines)
    good = [np.sum(apply_bank(each, sim.file(1))["flags"] == 0) for each in (bank, sim.bank)]
    assert good[0] == pytest.approx(good[1], rel=0.01)
    assert bank.channels[1].summary["modelled_pulses"] == pytest.approx(
        sim.bank.channels[1].summary["modelled_pulses"], rel=0.05
    )


def test_a_long_silence_gets_a_remark(cli, sim, tmp_path):
    kinds, _, said = measured(cli, sim, copied(sim, tmp_path, keep=lambda s: abs(s - 40) > 15))
    assert kinds == ["long_silence"] and "no channel has a record for 2" in said and "paused" in said


def test_intervals_are_not_used_for_other_events_and_damaged_ones_are_refused(cli, sim, tmp_path):
    measured(cli, sim, copied(sim, tmp_path), name="e.npy")
    command = "spectrum", tmp_path / "e.npy", *WIDE, "-o", tmp_path / "s.h5"
    stored = json.loads((beside := tmp_path / "e.npy.gti").read_text())
    stored["intervals"][0]["seconds"] = -1
    shutil.copy(beside, tmp_path / "good")
    beside.write_text(json.dumps(stored))
    assert "intervals are damaged" in cli(*command).err
    shutil.copy(tmp_path / "good", beside)
    np.save(tmp_path / "e.npy", sim.events[:100])
    assert "exposure is inferred" in cli(*command).err


def test_inferred_exposure_leaves_out_a_step_of_the_clock(cli, tmp_path):
    events = events_of("edge", steady(0, 50, 0, 100))
    events["time_ns"] += 3600 * SECOND * (events["time_ns"] > 50 * SECOND)
    rates, warnings = spectra(cli, tmp_path, events)
    assert rates == pytest.approx([200], rel=0.02) and "exposure is inferred" in warnings[-1]


def test_inferred_exposure_takes_overlapping_records_to_have_hidden_nothing(cli, tmp_path):
    events = events_of("contaminated", steady(5, 100, 0, 20, channels=2))
    assert spectra(cli, tmp_path, events)[0] == pytest.approx([200], rel=0.05)


def test_a_copy_of_a_file_in_its_folder_and_an_empty_choice_are_told(cli, sim, tmp_path):
    path = copied(sim, tmp_path, states=ALTERNATING)
    assert "were not counting in the chosen" in measured(cli, sim, path, "--states=PAUSE", "--time=1,5")[2]
    (folder := tmp_path / "twice").mkdir()
    for name in ("a.parquet", "b.parquet"):
        shutil.copy(tmp_path / "e.parquet", folder / name)
    assert "counted twice" in cli("spectrum", folder, *WIDE, "-o", tmp_path / "s.h5").err


@pytest.mark.parametrize("flags", [Flag.OUT_OF_RANGE, Flag.CLIPPED | Flag.PILEUP, Flag.NO_PULSE])
def test_an_unwanted_record_costs_only_the_time_for_which_it_hid_others(cli, tmp_path, flags):
    events = events_of("edge", steady(1, 50, 0, 300))
    events["flags"][np.random.default_rng(0).random(len(events)) < 0.4] |= flags.value
    assert spectra(cli, tmp_path, events)[0] == pytest.approx([0.6 * 200], rel=0.015)


@pytest.mark.parametrize("kind", ["auto", "group"])
def test_auto_and_group_triggers_hide_nothing(cli, tmp_path, kind):
    events = events_of("edge", steady(2, 20, 0, 300, channels=1))
    if kind == "auto":
        starts, ends = events["frame"][:-1], events["frame"][1:] - 1024
        frames = np.concatenate([np.arange(a + 2000, b, 2000) for a, b in zip(starts, ends, strict=True)])
    else:
        frames = steady(3, 60, 0, 300, channels=1)[0]
    empty = np.zeros(len(frames), EVENT_DTYPE)
    empty["channel"], empty["frame"], empty["time_ns"], empty["flags"] = (
        1,
        frames,
        6400 * frames,
        Flag.NO_PULSE,
    )
    together = np.sort(np.append(events, empty), order="frame")
    assert spectra(cli, tmp_path, together)[0] == pytest.approx(spectra(cli, tmp_path, events)[0], rel=0.005)


def test_degraded_events_can_be_counted_with_the_live_time_to_match(cli, tmp_path):
    events = events_of("edge", steady(4, 50, 0, 100))
    events["flags"][::5] |= Flag.DEGRADED.value
    write_events(tmp_path / "e.parquet", [events], len(events), "bank", States((0,), ("A",)))
    plain, more = (make_spectrum(tmp_path / "e.parquet", 0, 999, degraded=choice) for choice in (False, True))
    assert more.counts.sum() == np.isin(events["flags"], [0, Flag.DEGRADED]).sum() > 1.2 * plain.counts.sum()
    assert more.counts.sum() / more.live_s[0] == pytest.approx(plain.counts.sum() / plain.live_s[0])
    assert spectra(cli, tmp_path, events, "--degraded")[0] == pytest.approx([200], rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("mishap", shifts.MISHAPS)
def test_a_crowded_shift_with_photons_out_of_range(mishap, tmp_path):
    stretches = Stretch("A", 30, 60, 40), Stretch("PAUSE", 10, 0), Stretch("B", 60, 30, 15, TOO_HIGH)
    mode = ("edge", "contaminated", "short")[len(mishap) % 3]
    shift = dataclasses.replace(Shift(stretches, mode, mishap), at_s=10, lasts_s=8)
    results = shifts.judged(shift, shifts.save_array_bank(tmp_path / "bank"))
    assert len(results) == 2 and all(
        abs(error) < 0.01 + 2 * sigma and not unsure for error, sigma, unsure in results
    )


@pytest.mark.slow
@pytest.mark.parametrize(("mode", "rate"), [("single", 10), ("isolated", 12), ("isolated", 60)])
def test_pulses_too_large_for_the_model_are_not_taken_for_pile_up(mode, rate, tmp_path):
    shift = Shift((Stretch("A", 800 / rate, rate, 0.7 * rate, TOO_HIGH),), mode)
    ((error, sigma, unsure),) = shifts.judged(shift, shifts.save_array_bank(tmp_path / "bank"))
    assert unsure if rate > 50 else abs(error) < 0.01 + 2 * sigma and not unsure


def test_a_narrow_range_leaves_a_real_rate_as_it_was(cli, data, tmp_path):
    run, rates = data / "ssrl/20200219_chan7.off", []
    lines = "CKAlpha,NKAlpha,OKAlpha,FeLAlpha,NiLAlpha,CuLAlpha"
    for name, options in (("wide", ()), ("narrow", ("--range", "600,950"))):
        cli("build", "--pulses", run, "--states", "CAL0", "--lines", lines, "-o", tmp_path / name, *options)
        cli("apply", tmp_path / name, run, "--states", "SCAN*", "-o", tmp_path / "e.npy")
        spectrum = make_spectrum(tmp_path / "e.npy", 760, 800)
        rates.append(spectrum.counts.sum() / spectrum.live_s[0])
    assert rates[1] == pytest.approx(rates[0], rel=0.01)

"""Counts over live time is the rate, from made-up events of each trigger mode."""

import numpy as np
import pytest

import live_times
from altering import altered
from live_times import PERIOD_S, RATES, TOLD
from tangentd import EVENT_DTYPE, Flag
from tangentd.formats.eventfiles import write_events
from tangentd.formats.runs import States
from tangentd.live_time.running import PhotonCounter
from tangentd.records import Geometry
from tangentd.simulation.triggers import trigger

MODES = "edge", "single", "contaminated", "short"


def events_of(mode, trains):
    """A second pulse within 100 samples spoils a record, and any in the record cuts it short."""
    parts = []
    for channel, frames in enumerate(trains, 1):
        chosen = trigger(frames, Geometry(1024, 256, PERIOD_S), mode)[0]
        following = np.diff(frames, append=1 << 60)[chosen]
        parts.append(events := np.zeros(len(chosen), EVENT_DTYPE))
        events["channel"], events["frame"], events["energy"] = channel, frames[chosen], 500
        events["time_ns"] = np.rint(frames[chosen] * PERIOD_S * 1e9)
        events["flags"], events["grade"] = (following < 100) * Flag.PILEUP.value, 2 * (following < 760)
    return np.concatenate(parts)


def steady(seed, rate, first_s, end_s, channels=4):
    rng, span = np.random.default_rng(seed), np.divide([first_s, end_s], PERIOD_S).astype(int)
    return [np.unique(rng.integers(*span, rng.poisson(rate * (end_s - first_s)))) for _ in range(channels)]


def spectra(cli, folder, events, *flags, states=None):
    """Each spectrum's counts over live time, and the warnings."""
    write_events(folder / "e.parquet", [events], len(events), "bank", states)
    said = cli(
        "spectrum", folder / "e.parquet", "--low=0", "--high=999", "-o", folder / "s.csv", "--json", *flags
    )
    return [each["counts"] / each["live_time_s"] for each in said.json()["spectra"]], said.json()["warnings"]


@pytest.mark.parametrize("told", [True, False])
@pytest.mark.parametrize(("point_s", "channels"), [(1, 30), (0.25, 100)])
@pytest.mark.parametrize("mode", MODES)
def test_each_point_of_a_scan_has_its_own_live_time(mode, point_s, channels, told):
    rng = np.random.default_rng(0)
    trains = [live_times.jumping_frames(rng, 30, point_s) for _ in range(channels)]
    arrived = np.bincount((np.concatenate(trains) * PERIOD_S / point_s).astype(int)) / point_s
    frames = live_times.scan(events_of(mode, trains), 30, point_s, TOLD[mode] if told else None)
    errors = (live_times.rates(frames) / arrived - 1).reshape(-1, len(RATES))[1:]
    assert (abs(errors.mean(axis=0)) < 0.02).all() and not any(frame.faults for frame in frames)
    assert (abs(errors) < 0.02 + 3 / np.sqrt(arrived * point_s).reshape(-1, 2)[1:]).all()


@pytest.mark.parametrize("told", [TOLD["isolated"], None])
def test_an_isolated_trigger_says_that_it_is_unsure(told):
    frames = live_times.scan(events_of("isolated", steady(0, 100, 0, 20, 60)), 20, 1, told)
    assert all("isolated" in "".join(frame.faults) for frame in frames[10:])


@pytest.mark.parametrize(("first", "second"), [("short", "edge"), ("edge", "single"), ("single", "short")])
def test_a_change_of_mode_is_followed_everywhere(cli, tmp_path, first, second):
    halves = events_of(first, steady(1, 100, 0, 20, 20)), events_of(second, steady(2, 100, 20, 40, 20))
    events = np.sort(np.concatenate(halves), order=["channel", "frame"])
    assert live_times.rates(live_times.scan(events, 40, 1))[23:].mean() == pytest.approx(2000, rel=0.02)
    rates, _ = spectra(cli, tmp_path, events, "--by=state", states=States((0, 20 * 10**9), ("A", "B")))
    assert rates == pytest.approx([2000, 2000], rel=0.02)
    assert spectra(cli, tmp_path, events)[0] == pytest.approx([2000], rel=0.02)
    counter, gaps = (
        PhotonCounter(np.full(20, 1024), np.full(20, 256)),
        np.diff(events["frame"], prepend=0).clip(0),
    )
    for second_of_time in range(40):
        now = events["time_ns"] // 10**9 == second_of_time
        counter.add(events["channel"][now] - 1, events["flags"][now], events["grade"][now], gaps[now])
    assert counter.photons().sum() == pytest.approx(80_000, rel=0.02)


@pytest.mark.parametrize("spacing", [700, 1100, 1562, 20_000])
def test_evenly_spaced_pulses_are_all_live(cli, tmp_path, spacing):
    jitter = np.random.default_rng(0).integers(2, size=2000)
    events = events_of("contaminated", [spacing * np.arange(1, 2001) + jitter])
    assert spectra(cli, tmp_path, events)[0] == pytest.approx([1 / (spacing * PERIOD_S)], rel=0.002)
    assert live_times.scan(events, 4, 2, TOLD["edge"] if spacing > 1024 else None)[-1].live_s > 1.94


def test_a_channel_that_stops_has_no_live_time_meanwhile(cli, tmp_path):
    events = events_of("edge", steady(3, 50, 0, 200))
    events = events[(events["channel"] != 2) | (abs(events["time_ns"] - 100e9) > 60e9)]
    rates, warnings = spectra(cli, tmp_path, events, "--by=channel")
    assert rates == pytest.approx([50] * 4, rel=0.04) and "channels 2 stop" in warnings[0]
    assert spectra(cli, tmp_path, events)[0] == pytest.approx([200], rel=0.02)


@pytest.mark.parametrize("name", ["e.npy", "e.parquet"])
def test_apply_and_spectrum_agree_and_heed_a_data_drop(cli, sim, tmp_path, name):
    def fractions(path):
        applied = cli("apply", sim.path, path, "-o", tmp_path / name, "--json").json()
        said = cli("spectrum", tmp_path / name, "--low=0", "--high=9999", "-o", tmp_path / "s.csv", "--json")
        (spectrum,) = said.json()["spectra"]
        assert applied["live_fraction"] == pytest.approx(spectrum["live_time_s"] / spectrum["real_time_s"])
        return applied["live_fraction"], [each["kind"] for each in applied["conditions"]], said.err

    frames = sim.events["frame"][:1500]
    path = altered(sim.file(1), tmp_path, rows=lambda rows: np.delete(rows, slice(500, 1000)))
    path.with_name("sim_pulses_data_drop.txt").write_text(
        f"# frame, dropped\n{frames[1000]} {frames[1000] - frames[500]}\n"
    )
    fraction, kinds, said = fractions(path)
    whole, no_kinds, nothing = fractions(sim.file(1))
    share = 1 - (frames[1000] - frames[500]) / np.ptp(frames)
    assert (
        fraction == pytest.approx(share * whole, rel=0.02) and kinds == ["data_dropped"] and "dropped" in said
    )
    assert not no_kinds and not nothing

"""`spectrum`'s files, as silx reads them."""

import numpy as np
import pandas as pd
import pytest
import silx.io
from silx.io.nxdata import get_default

from tangentd import EVENT_DTYPE
from tangentd.formats.eventfiles import write_events
from tangentd.formats.gaps import Gap
from tangentd.formats.runs import States

START_NS, PERIOD_NS = 1_750_000_000 * 10**9, 6400
STATES = States(tuple(START_NS + s * 10**9 for s in (0, 10, 15, 40)), ("A", "=B\n#S 9", "A", "C"))
RANGE = "--low", 500, "--high", 600, "--bins", 37


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """Three channels at 100 photons/s for 50 s, with a dead time of a record; a fifth are flagged."""
    rng, parts = np.random.default_rng(0), []
    for channel in (1, 2, 7):
        frames, last = [], -1024
        for frame in np.sort(rng.integers(0, 50 * 10**9 // PERIOD_NS, 5000)):
            if frame - last >= 1024:
                frames.append(last := frame)
        parts.append(events := np.zeros(len(frames), EVENT_DTYPE))
        events["channel"], events["frame"], events["time_ns"] = (
            channel,
            frames,
            START_NS + PERIOD_NS * np.array(frames),
        )
        events["energy"], events["flags"] = rng.normal(550, 30, len(frames)), rng.random(len(frames)) < 0.2
        events["grade"] = rng.integers(0, 4, len(frames))
    write_events(path := tmp_path_factory.mktemp("events") / "e.parquet", parts, 0, "bank", STATES)
    return path, np.concatenate(parts)


def histogram(events):
    return np.histogram(events["energy"][events["flags"] == 0].astype(float), 37, (500, 600))[0]


def read(path):
    """Counts (n, bins), energies in eV, and real and live times."""
    if path.suffix == ".csv":
        table = pd.read_csv(path)
        return (
            table["counts"].to_numpy().reshape(-1, 37),
            table["energy_ev"][:37],
            *table.iloc[::37, 2:4].to_numpy().T,
        )
    with silx.io.open(str(path)) as file:
        if path.suffix == ".h5":
            data = get_default(file)
            times = (np.atleast_1d(file[f"entry/{kind}_time"][()]) for kind in ("real", "live"))
            return np.atleast_2d(data.signal[()]), data.axes[-1][()], *times
        scans = [file[f"{name}/instrument/mca_0"] for name in file]
        energies = 1e3 * np.polyval(scans[0]["calibration"][()][::-1], scans[0]["channels"][()])
        times = (np.array([scan[f"{kind}_time"][()] for scan in scans]) for kind in ("elapsed", "live"))
        return np.concatenate([scan["data"][()] for scan in scans]), energies, *times


@pytest.mark.parametrize("suffix", [".mca", ".h5", ".csv"])
@pytest.mark.parametrize("flags", [(), ("--by", "state"), ("--by", "channel"), ("--by-time", 20)])
def test_counts_axis_and_times(cli, stored, tmp_path, suffix, flags):
    path, events = stored
    out = tmp_path / f"s{suffix}"
    assert cli("spectrum", path, *RANGE, *flags, "-o", out).code == 0
    seconds = (events["time_ns"] - START_NS) / 1e9
    keys, durations, channels = {
        (): (0 * seconds, [50], 3),
        ("state",): (np.take([0, 1, 0, 2], np.searchsorted([10, 15, 40], seconds)), [35, 5, 10], 3),
        ("channel",): (events["channel"], [50] * 3, 1),
        (20,): ((seconds - seconds.min()) // 20, [20, 20, 10], 3),
    }[flags[1:]]
    groups, (counts, energies, real_s, live_s) = [events[keys == key] for key in np.unique(keys)], read(out)
    assert counts.tolist() == [histogram(group).tolist() for group in groups]
    np.testing.assert_allclose(energies, 500 + (np.arange(37) + 0.5) * 100 / 37, rtol=1e-6)
    np.testing.assert_allclose(real_s, durations, atol=0.05)
    np.testing.assert_allclose(
        [np.sum(group["flags"] == 0) for group in groups] / live_s, 100 * channels, rtol=0.1
    )


def test_choices_and_what_is_absent(cli, stored, tmp_path):
    (path, events), out = stored, tmp_path / "s.h5"
    chosen = "--channels", "2,7,9", "--states", "A", "--grades", "0,1", "--time", "5,30"
    result = cli("spectrum", path, *RANGE, *chosen, "-o", out)
    seconds = (events["time_ns"] - events["time_ns"].min()) / 1e9
    rows = STATES.within(["A"], events["time_ns"]) & (seconds >= 5) & (seconds < 30)
    counts, _, real_s, _ = read(out)
    assert (
        counts[0].tolist()
        == histogram(events[rows & (events["channel"] > 1) & (events["grade"] < 2)]).tolist()
    )
    assert real_s[0] == pytest.approx(20, abs=0.05) and "no events from channels 9" in result.err
    for flags, said in (
        (("--time", "60,70"), "span"),
        (("--by-time", 1e-6), "too many"),
        (("--states", "D"), "state 'D'"),
    ):
        assert said in cli("spectrum", path, *RANGE, *flags, "-o", out).err


def test_a_recorders_gap_is_told_and_is_no_live_time(cli, stored, tmp_path):
    events = np.sort(stored[1], order="time_ns")
    write_events(tmp_path / "e.parquet", [events[:3000], events[6000:]], 0, "bank")
    Gap("lost", "", 1, 1, 3000, *events["time_ns"][[2999, 6000]].tolist()).save(tmp_path)
    result = cli("spectrum", tmp_path, *RANGE, "-o", tmp_path / "s.mca", "--json").json()
    good = np.sum(np.delete(events["flags"], slice(3000, 6000)) == 0)
    assert good / result["spectra"][0]["live_time_s"] == pytest.approx(300, rel=0.05)
    assert (
        "3000 events are missing" in result["warnings"][0] and "missing" in (tmp_path / "s.mca").read_text()
    )

"""Tracking, on drawn spectra with a known gain, and from end to end."""

import numpy as np
import pytest

import harness
import narrow_lines
from tangentd import EVENT_DTYPE, apply_bank, build_bank
from tangentd.simulation.runs import Simulation
from tangentd.spectra.catalogue import BUILT_IN
from tangentd.tracking.gains import Gains
from tangentd.tracking.tracker import Tracker

SIGMA = 1.5
MN, CU = BUILT_IN.parse("MnKAlpha"), BUILT_IN.parse("CuKAlpha")


def drawn(rng, line, count):
    at, fwhm, share = np.array(line.parts).T
    part = rng.choice(len(at), count, p=share / share.sum())
    return at[part] + fwhm[part] / 2 * rng.standard_cauchy(count)


def run(lines, sources, gain, channels=1, seconds=600, seed=0, batch=700):
    """`sources` are (channel, rate, start, stop, a line or a function of time).

    Gives times, errors and gains.
    """
    rng, parts = np.random.default_rng(seed), []
    for channel, rate, start, stop, source in sources:
        times = rng.uniform(start, min(stop, seconds), int(rate * (min(stop, seconds) - start)))
        true = source(times, rng) if callable(source) else drawn(rng, source, len(times))
        parts.append([np.full(len(times), channel), times, true])
    slots, times, true = (table := np.hstack(parts))[:, np.argsort(table[1])]
    slots, events = slots.astype(np.intp), np.zeros(len(times), EVENT_DTYPE)
    events["time_ns"], events["channel"] = times * 1e9, slots
    events["energy"] = (true + SIGMA * rng.standard_normal(len(true))) * gain(times, true)
    tracker = Tracker(Gains(lines, [SIGMA] * len(lines), channels))
    pieces = [slice(start, start + batch) for start in range(0, len(events), batch)]
    events["gain"] = np.concatenate([tracker.factors(slots[rows], events[rows]) for rows in pieces])
    return events, times, (events["gain"] * gain(times, true) - 1) * 6000


def continuum(times, rng):
    return rng.uniform(5000, 9000, len(times))


def steady(times, energy):
    return 1 + 0 * times


BOTH = [(0, 10, 0, 1e9, MN), (0, 10, 0, 1e9, CU), (0, 20, 0, 1e9, continuum)]


def test_gain_and_slope_are_followed():
    events, times, error = run([MN, CU], BOTH, lambda t, e: 1 + 4e-6 * t * (1 + (e - 7000) / 5000))
    assert error[(times > 60) & (np.abs(events["energy"] - 7000) < 1200)].std() < 0.5
    assert abs(error[times > 500].mean()) < 0.6


def test_a_tracked_line_is_not_narrowed():
    narrow = BUILT_IN.parse(6000)
    events, _, _ = run([narrow], [(0, 20, 0, 1e9, narrow)], steady)
    assert 1 <= (events["energy"] * events["gain"]).std() / events["energy"].std() < 1.02


@pytest.mark.parametrize("rate", [20, 1000])
def test_a_continuum_is_left_alone(rate):
    events, _, _ = run([MN, CU], [(0, rate, 0, 1e9, continuum)], steady)
    assert (events["gain"] == 1).all()


@pytest.mark.parametrize("line_rate", [0, 5])
@pytest.mark.parametrize(("rate", "dwell_s"), [(5, 0.1), (100, 0.1), (100, 10)])
def test_a_scanned_line_is_not_followed(line_rate, rate, dwell_s):
    def scanned(times, rng):
        return 5800 + 0.5 * dwell_s * ((times - 100) // dwell_s)

    sources = [(0, 5, 0, 100, MN), (0, line_rate, 100, 600, MN), (0, rate, 100, 500, scanned)]
    assert np.abs(run([MN], sources, steady)[2]).max() < 1.5


@pytest.mark.parametrize("lines", [[MN], [MN, CU]])
@pytest.mark.parametrize("step", [6e-4, -2e-3, 8e-3])
def test_it_holds_while_the_lines_are_gone_and_finds_them_after_a_step(lines, step):
    sources = [(0, 10, *span, line) for line in (MN, CU) for span in ((0, 200), (300, 600))]
    events, times, error = run(lines, [*sources, BOTH[2]], lambda t, e: 1.001 + step * (t > 250))
    held = (times > 205) & (times < 300) & (np.abs(events["energy"] - 6500) < 500)
    assert np.abs(error[held & (times < 250)]).max() < 1 and np.ptp(events["gain"][held]) < 1e-4
    assert np.abs(error[(times > 400) & (np.abs(events["energy"] - 6500) < 500)]).max() < SIGMA


def test_a_channel_with_few_counts_borrows_the_arrays_drift():
    sources = [(channel, 5, 0, 1e9, MN) for channel in range(6)] + [
        (6, 0.02, 0, 1e9, MN),
        (6, 1, 0, 1e9, continuum),
    ]
    events, times, error = run([MN], sources, lambda t, e: 1 + 3e-6 * t, channels=7)
    assert np.abs(error[(events["channel"] == 6) & (times > 400)]).max() < 3  # of 11 eV


def test_batches_change_nothing():
    gains = [
        run([MN, CU], BOTH, lambda t, e: 1 + 2e-5 * t, seconds=100, batch=n)[0]["gain"] for n in (7, 5000)
    ]
    np.testing.assert_array_equal(*gains)
    assert gains[0][-1] < 0.999


@pytest.fixture(scope="module")
def warmer(tmp_path_factory):
    """A run of `sim`'s first channel in which the gain is 0.2% higher and the baseline has moved."""
    from altering import altered

    folder = tmp_path_factory.mktemp("warmer")
    Simulation(channels=1, pulses=3000, seed=5, noise_records=1).write(folder)
    (folder / "out").mkdir()
    return altered(
        folder / "pulses/sim_pulses_chan1.ljh",
        folder / "out",
        samples=lambda s: 9000 + (s - 9000) * 1.0012 + 400,
    )


def test_apply_warns_of_drift_and_tracking_mends_it(cli, sim, warmer, tmp_path):
    plain = cli("apply", sim.path, warmer, "-o", tmp_path / "plain.npy")
    assert "calibration lines have moved" in plain.err and "baseline has left the range" in plain.err
    assert not cli("apply", sim.path, sim.file(1), "-o", tmp_path / "same.npy").err
    assert not cli("apply", sim.path, warmer, "-o", tmp_path / "tracked.npy", "--track", "MnKa,CuKa").err
    plain, tracked = np.load(tmp_path / "plain.npy"), np.load(tmp_path / "tracked.npy")
    np.testing.assert_allclose(tracked["energy"] / tracked["gain"], plain["energy"], rtol=1e-6)
    assert (plain["gain"] == 1).all() and (plain["flags"] == tracked["flags"]).all()
    truth = Simulation(channels=1, pulses=3000, seed=5).truth(1)["energy"]
    before, after = (np.median((events["energy"] - truth)[1500:]) for events in (plain, tracked))
    assert abs(before) > 3 and abs(after) < 1.5
    assert (
        "cannot be tracked" in cli("apply", sim.path, warmer, "-o", tmp_path / "e.npy", "--track", "OKa").err
    )


@pytest.mark.parametrize("track", [(), ("MnKAlpha", "CuKAlpha")])
def test_the_service_tracks_or_warns_as_apply_does_through_a_reload(attach, sim, warmer, track):
    feed, service, listener = attach(sim.path, *(f"--track={line}" for line in track))
    messages, pieces = harness.messages(warmer), []
    for half in (messages[:1500], messages[1500:]):
        service.control.reload()
        feed.send(half)
        pieces.append(listener.events(1500))
    expected = apply_bank(sim.bank, warmer, track=track)
    np.testing.assert_allclose(np.concatenate(pieces)["gain"], expected["gain"], atol=2e-5)
    status = service.settled(3000)
    assert (status["channels"][0]["gain"] != 1) == bool(track)
    assert any("lines have moved" in warning for warning in status["warnings"]) != bool(track)


@pytest.mark.xfail(reason="the drift is curved in energy, and the tracker follows only a slope")
def test_a_real_night_stays_calibrated(data):
    bank = build_bank(data / narrow_lines.EBIT_2024, None, narrow_lines.K_ALPHAS, states=("START",))
    assert np.abs(narrow_lines.night(bank, narrow_lines.TRACKED)[:, 0]).max() < 1.5

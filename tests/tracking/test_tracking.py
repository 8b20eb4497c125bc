"""Tracking, on drawn spectra with a known gain, and from end to end."""

import shutil
import signal

import numpy as np
import pytest

import harness
import narrow_lines
import nights
import summed
from altering import altered
from nights import element
from real_runs import RUNS
from tangentd import Flag, apply_bank, build_bank
from tangentd.simulation.runs import Simulation
from tangentd.spectra.catalogue import BUILT_IN
from tangentd.tracking.lines import parse_choice
from tangentd.tracking.tracker import Tracker

HARD = {(5000, 8600): 0.5}
MN_CU = HARD | element("MnKAlpha", 4) | element("CuKAlpha", 3)
CARBON = {(250, 900): 0.5} | element("CKAlpha", 2)
OXIDE = CARBON | element("OKAlpha", 4) | element("FeLAlpha", 2)


def run(stretches, log_gain=lambda time_s, slots, energy: 0 * time_s, brightness=(1,), beamline="hard"):
    """A function of `track` and `causal`, for the events, their errors in eV, and the conditions' kinds."""
    rng, bank = np.random.default_rng(0), nights.calibrated(beamline)[1]
    slots, time_s, energy = nights.photons(rng, stretches, np.array(brightness))
    gain = np.exp(log_gain(time_s, slots, energy))
    given = nights.as_events(bank, slots, time_s, energy * gain, rng)

    def applied(track="auto", causal=False):
        events, conditions = nights.applied(bank, given, track, causal)
        return events, (events["gain"] * gain - 1) * energy, {condition.kind for condition in conditions}

    return applied, time_s


def scan(sample, energies, seconds, rate):
    return [(seconds, sample | {(at, at): rate}) for at in energies]


STEADY = {
    "chromium's K-beta near manganese": ("hard", [(100, MN_CU), (300, HARD | element("CrKAlpha", 5))]),
    "vanadium's K-beta near chromium": ("hard", [(100, MN_CU), (600, HARD | element("VKAlpha", 10))]),
    "a shift of K-alpha and K-beta": ("hard", [(100, MN_CU), (900, HARD | element("MnKAlpha", 8, 1.0))]),
    "europium's L lines near manganese": (
        "hard",
        [(100, MN_CU), (300, HARD | {(5845.7, 5845.7): 5, (5816.6, 5816.6): 0.6, (6456.4, 6456.4): 3})],
    ),
    "three narrow peaks, all 4.4% above the lines": (
        "hard",
        [(100, MN_CU), (900, HARD | {(at, at): 6 for at in (6150, 6700, 7250)})],
    ),
    "a continuum": ("hard", [(100, {(5000, 8600): 300})]),
    "a bright beam through the only line": (
        "hard",
        [(100, MN_CU), *scan(element("MnKAlpha", 5), np.arange(5870, 5930, 0.5), 2, 50)],
    ),
    "a scan through oxygen": ("soft", [(100, OXIDE), *scan(OXIDE, np.arange(518, 535, 0.2), 8, 3)]),
    "a beam that rests below the edge": ("soft", [(100, OXIDE), (600, CARBON | {(520, 520): 3})]),
    "another oxide": ("soft", [(100, OXIDE), (600, CARBON | element("OKAlpha", 4, 1.5))]),
}


@pytest.mark.parametrize("channels", [1, pytest.param(4, marks=pytest.mark.slow)])
@pytest.mark.parametrize("case", STEADY)
def test_no_change_of_sample_moves_a_steady_scale(case, channels):
    beamline, stretches = STEADY[case]
    applied, _ = run(stretches, brightness=[1] * channels, beamline=beamline)
    assert (applied(causal=True)[0]["gain"] == 1).all()


@pytest.mark.parametrize("step", [0.001, -0.01, 0.045])
def test_a_step_is_found_in_seconds_and_placed_exactly_in_hindsight(step):
    applied, time_s = run([(400, MN_CU)], lambda t, slots, energy: step * (t > 200) * (0.7 + energy / 20_000))
    after = time_s > 200
    events, error, kinds = applied(causal=True)
    assert np.median(abs(error[time_s > 225])) < 1.5 and not error[~after].any() and "gain_jumped" in kinds
    events, error, kinds = applied()
    good = events["flags"] == 0
    assert np.mean(abs(error[good]) > 3) < 0.005 and good.mean() > 0.995 and not kinds
    events, error, kinds = applied(track=())
    flagged = events["flags"] == Flag.GAIN_CHANGED
    assert np.mean(flagged != after) < 0.005 and kinds == {"scale_wrong"} and (events["gain"] == 1).all()


def test_flags_end_when_the_gain_comes_back():
    applied, time_s = run([(600, MN_CU)], lambda t, *_: 0.02 * (abs(t - 300) < 100))
    flagged = applied(track=(), causal=True)[0]["flags"] != 0
    assert flagged[(time_s > 220) & (time_s < 400)].all() and not flagged[abs(time_s - 310) > 110].any()


def test_a_drift_is_followed_by_a_line_that_is_not_named():
    applied, _ = run([(200, MN_CU), (1500, HARD | element("CoKAlpha", 3))], lambda t, *_: 1e-6 * t)
    assert applied("MnKAlpha,CuKAlpha")[1].std() < 0.5  # of 12 eV
    assert np.quantile(abs(applied("MnKAlpha,CuKAlpha", causal=True)[1]), 0.95) < 3


def test_a_step_while_no_line_is_seen_flags_what_cannot_be_placed():
    applied, time_s = run(
        [(100, MN_CU), (300, {(5000, 5300): 3}), (100, MN_CU)], lambda t, *_: 0.01 * (t > 250)
    )
    events, error, kinds = applied()
    assert kinds == {"gain_held", "gain_unknown"} and (events["flags"][abs(time_s - 250) < 140] != 0).all()
    assert np.mean(abs(error[events["flags"] == 0]) > 3) < 0.01


@pytest.mark.parametrize("step", [0.005, 0.02])
def test_one_soft_line_moves_only_a_channel_that_differs_from_the_rest(step):
    oxygen = [(400, {(250, 900): 0.5} | element("OKAlpha", 10))]
    applied, time_s = run(oxygen, lambda t, slots, e: step * (t > 100) * (slots == 2), [1] * 5, "soft")
    events, error, _ = applied(causal=True)
    assert np.median(abs(error[(events["channel"] == 3) & (time_s > 200)])) < 0.5
    assert (events["gain"][events["channel"] != 3] == 1).all()
    events, _, kinds = run(oxygen, lambda t, *_: step * (t > 100), [1] * 5, "soft")[0]()
    assert (events["gain"] == 1).all() and "scale_unsure" in kinds


def test_a_dim_channel_follows_the_rest():
    applied, time_s = run([(600, MN_CU)], lambda t, *_: 3e-6 * t, [1] * 5 + [0.004])
    events, error, _ = applied(causal=True)
    assert np.abs(error[(events["channel"] == 6) & (time_s > 400)]).max() < 4  # of 12 eV


def test_batches_change_nothing():
    bank, rng = nights.calibrated("hard")[1], np.random.default_rng(0)
    slots, time_s, energy = nights.photons(rng, [(150, MN_CU)], np.ones(2))
    given = nights.as_events(bank, slots, time_s, energy * (1 + 2e-5 * time_s), rng)
    gains = []
    for batch in (1, 7, 5000):
        tracker = Tracker(
            list(harness.cloned(bank, 2).channels.values()), parse_choice("auto", BUILT_IN), BUILT_IN
        )
        events = given.copy()
        for start in range(0, len(events), batch):
            tracker.follow(slots[start : start + batch], events[start : start + batch])
        gains.append(events["gain"])
    assert (gains[0] == gains[1]).all() and (gains[0] == gains[2]).all() and gains[0][-1] < 0.998


KNOWN_FAULTS = {
    0: "the array steps unseen, by chance undoing one channel's earlier step, which stays corrected",
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(
            n, marks=pytest.mark.xfail(n in KNOWN_FAULTS, reason=KNOWN_FAULTS.get(n, ""), strict=True)
        )
        for n in range(12)
    ],
)
def test_a_random_night_is_never_silently_wrong_in_hindsight(seed):
    tracked = nights.outcomes(seed)[0]
    assert tracked.word != "WRONG" and not tracked.worse


def test_channels_that_fall_silent_do_not_move_the_rest():
    rng, bank = np.random.default_rng(0), nights.calibrated("hard")[1]
    slots, time_s, energy = nights.photons(rng, [(300, {(at, at): 6 for at in (6057, 6713)})], np.ones(4))
    gain = 1 + 1e-5 * time_s * (slots == 1)
    kept = (slots % 2 == 1) | (time_s < 200)
    events = nights.as_events(bank, slots, time_s, energy * gain, rng)[kept]
    assert np.abs(nights.applied(bank, events, "auto")[0]["gain"] * gain[kept] - 1).max() < 3e-4


def test_a_long_pause_does_not_carry_the_gain_away():
    def two_steps(time_s, *_):
        return 5e-4 * (time_s > 100) + 5e-4 * (time_s > 140)

    applied, time_s = run([(300, MN_CU), (20_000, {}), (60, MN_CU)], two_steps)
    assert np.abs(applied(causal=True)[1][time_s > 300]).max() < 4


@pytest.mark.slow
def test_pixels_that_drift_apart_keep_a_sharp_sum():
    """A night's drift, in half an hour and with a third of a night's photons."""
    untracked, live, hindsight = (row[2] / row[1] for row in summed.drifting_array(16, hours=0.5, rate=6))
    assert untracked > 2 and live < 1.25 and hindsight < 1.15


@pytest.fixture(scope="module")
def warmer(tmp_path_factory):
    """A run of `sim`'s first channel in which the gain is 0.2% higher and the baseline has moved."""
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
    assert (plain["gain"] == 1).all()
    assert np.mean(plain["flags"] & Flag.GAIN_CHANGED > 0) > 0.9 > 0.1 > np.mean(tracked["flags"] != 0)
    truth = Simulation(channels=1, pulses=3000, seed=5).truth(1)["energy"]
    before, after = (np.median((events["energy"] - truth)[1500:]) for events in (plain, tracked))
    assert abs(before) > 3 and abs(after) < 0.5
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
    expected = apply_bank(sim.bank, warmer, track=track, causal=True)
    np.testing.assert_allclose(np.concatenate(pieces)["gain"], expected["gain"], atol=2e-5)
    status = service.settled(3000)
    assert (status["channels"][0]["gain"] != 1) == bool(track)
    assert any("lines have moved" in warning for warning in status["warnings"]) != bool(track)


def test_a_restart_keeps_the_gains_and_the_switches(attach, sim, warmer, tmp_path):
    bank = shutil.copy(sim.path, tmp_path / "bank")
    feed, service, listener = attach(bank, "--track", "auto", "--resume", "--disabled-channels", 4)
    feed.send(harness.messages(warmer, 1500))
    gain = listener.events(1500)["gain"][-100:].mean()
    service.control.request("disable", channel=2)
    service.control.request("enable", channel=4)
    assert gain < 0.998 and service.end(signal.SIGTERM) == 0
    feed, service, listener = attach(bank, "--track", "auto", "--resume", "--disabled-channels", 4)
    feed.send(harness.messages(warmer, 10))
    assert listener.events(10)["gain"].mean() == pytest.approx(gain, abs=5e-4)
    assert [row["enabled"] for row in service.status()["channels"]] == [True, False, True, True]


def test_shapes_alone_flag_a_changed_gain_where_no_line_is_seen(cli, sim, tmp_path):
    Simulation(1, 1500, noise_records=1, continuum=1, continuum_range=(5100, 8500), seed=2).write(tmp_path)
    path = altered(tmp_path / "pulses/sim_pulses_chan1.ljh", tmp_path, samples=lambda s: 1.006 * s - 54)
    said = cli("apply", sim.path, path, "-o", tmp_path / "e.npy", "--json", "--track", "auto").json()
    assert "gain_unknown" in {condition["kind"] for condition in said["conditions"]}
    assert np.mean(np.load(tmp_path / "e.npy")["flags"] == 0) < 0.03


@pytest.mark.slow
def test_a_real_night_stays_calibrated(data):
    bank = build_bank(data / narrow_lines.EBIT_2024, None, narrow_lines.K_ALPHAS, states=("START",))
    error, sigma = narrow_lines.night(bank, ("AlKAlpha", "ScKAlpha", "MnKAlpha", "CuKAlpha")).T
    assert (abs(error) < 3 * sigma).all() and abs(error).max() < 1.2


@pytest.mark.slow
def test_the_next_elements_ions_are_not_a_change_of_gain(cli, data, tmp_path):
    real = RUNS["EBIT 2018"]
    path = data / real.pulses[0]
    cli("build", "--pulses", path, "--lines", ",".join(real.lines), *real.options, "-o", tmp_path / "bank")
    said = cli("apply", tmp_path / "bank", path, "-o", tmp_path / "e.npy", "--json").json()
    assert "gain_changed" not in said["flags"]
    assert {condition["kind"] for condition in said["conditions"]} == {"bank_doubted", "long_silence"}

"""Slow tails and ringing; and what the build and the service refuse to vouch for."""

import dataclasses
import warnings

import numpy as np
import pytest

import crowded_detectors
import crowding
from accuracy import built
from tangentd import Bank, Flag, TangentdError, apply_bank, save_bank
from tangentd.bank import UNVOUCHED
from tangentd.building.tail_rounds import HeldOut
from tangentd.building.vouching import class_table, unvouched_share
from tangentd.filtering import vouching
from tangentd.filtering.batch import REMARK_DTYPE
from tangentd.filtering.engine import Engine
from tangentd.filtering.kernel import NUMPY
from tangentd.filtering.pileup.agreement import LONE, Agreement
from tangentd.records import Geometry, Records
from tangentd.simulation.runs import Simulation
from tangentd.simulation.tes import Tes

DETECTORS = {"slow tail": (150, 0.2), "ringing": (None, 0)}


@pytest.fixture(scope="module", params=DETECTORS)
def detector(request):
    fall, slow = DETECTORS[request.param]
    run = crowding.recorded(crowding.stream(fall, "short", photons=4000, seed=2, slow=slow))
    return request.param, crowding.taught(fall, "short", slow), *run


@pytest.mark.slow
@pytest.mark.usefixtures("each_kernel")
def test_no_delay_is_biased(detector):
    name, channel, truth, records = detector
    tails = channel.summary["tails"]
    assert tails["rings"] == (name == "ringing") and bool(tails["slow_falls_s"]) == (name == "slow tail")
    events, _ = crowding.filtered(channel, records)
    kept, _, beyond = crowding.figures(events, truth, 4000)
    assert kept > {"slow tail": 0.55, "ringing": 0.75}[name] and beyond < 0.01
    pull = (events["energy"] - truth["energy"]) / events["energy_sigma"]
    octave = np.log2(np.diff(truth["frame"], prepend=-9999)) // 0.5
    classes = [pull[(events["flags"] == 0) & (octave == each)] for each in np.unique(octave)]
    assert max(abs(np.median(pulls)) for pulls in classes if len(pulls) > 50) < 2.355 / 3


@pytest.mark.slow
def test_the_kernels_and_any_batches_agree(detector, kernel):
    _, channel, _, records = detector
    expected, _ = crowding.filtered(channel, records)
    for function in (NUMPY, kernel.filtering):
        engine = Engine([channel])
        engine.kernel = function
        pieces = np.array_split(np.arange(len(records)), 37)
        events = np.concatenate([engine.filter(0 * rows, records[rows])[0] for rows in pieces])
        good = (events["flags"] == 0) & (expected["flags"] == 0)
        assert np.mean(events["flags"] == expected["flags"]) > 0.995
        assert np.quantile(abs(events["energy"] - expected["energy"])[good], 0.999) < 0.2
        np.testing.assert_allclose(events["energy_sigma"][good], expected["energy_sigma"][good], rtol=0.05)


def lines(rng, count):
    return rng.choice([5887, 5898, 6391, 6404, 8028, 8048], count) + 1.6 * rng.standard_normal(count)


def test_a_class_is_flagged_if_biased_or_unseen_and_is_as_wide_as_it_was_seen(sim):
    rng, channel = np.random.default_rng(0), sim.bank.channels[1]
    remarks = np.zeros(4000, REMARK_DTYPE)
    remarks["gap"], remarks["end"], remarks["tail"] = 500, 1024, rng.uniform(0, 0.4, 4000)
    tail, ones = remarks["tail"], np.ones(4000)
    energy = lines(rng, 4000) + 3 * (abs(tail - 0.15) < 0.05) + 1.6 * rng.standard_normal(4000) * (tail > 0.3)
    events = HeldOut(energy, ones, ones, remarks)
    table = class_table(channel, lines(rng, 3000), events)
    share = unvouched_share(channel, table, events)
    low, biased, between, wide, unseen = table[
        vouching.TAIL, (64 * np.sqrt([0.05, 0.15, 0.25, 0.36, 0.5])).astype(int)
    ]
    assert low == between == 1 and biased == unseen == UNVOUCHED and 1.4 < wide < 2.4 and 0.2 < share < 0.35


def test_a_few_far_events_flag_their_class_and_a_class_with_none_is_not_trusted(sim):
    rng = np.random.default_rng(0)
    remarks = np.zeros(1500, REMARK_DTYPE)
    remarks["gap"] = 500
    remarks["tail"] = np.concatenate([rng.uniform(0, 0.02, 1288), np.full(12, 0.03), np.full(200, 0.8)])
    energy = lines(rng, 1500) + 6 * (remarks["tail"] == np.float32(0.03))
    ones = np.ones(1500)
    table = class_table(sim.bank.channels[1], lines(rng, 3000), HeldOut(energy, ones, ones, remarks))
    low, few, unmeasured = table[vouching.TAIL, (64 * np.sqrt([0.01, 0.03, 0.3])).astype(int)]
    assert low == 1 and few == UNVOUCHED and unmeasured > 1.25


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "slow_tail"), [(114, True), (116, False)])
def test_rare_kinds_of_pile_up_are_right_or_flagged_at_a_higher_rate(seed, slow_tail, tmp_path):
    """One detector rings and has a slow tail. The other all but rings, which its pulses do not show."""
    calibration, experiment = crowded_detectors.drawn(seed)
    channel = built(calibration, tmp_path).channels[1]
    assert channel.summary["tails"]["rings"] and bool(channel.summary["tails"]["slow_falls_s"]) == slow_tail
    outcome = crowded_detectors.judged(channel, experiment)
    assert outcome.good > 0.6 and outcome.out < 0.01 and outcome.bias < 1 / 3


@pytest.mark.parametrize(("bias", "flagged"), [(0, False), (0.3, False), (3, True), (-30, True)])
def test_a_class_that_leaves_the_lone_pulses_is_disowned_until_it_returns(bias, flagged):
    rng, count = np.random.default_rng(1), 40_000
    classes = rng.choice([LONE, 1, 3], count)
    during = np.arange(count) < 10_000
    energy = lines(rng, count) + np.linspace(0, 500, count) + bias * (classes == 3) * during
    found = []
    for batch in (97, count):
        agreement = Agreement(1)
        given = np.zeros(count, np.intp), energy, np.ones(count), classes
        starts = range(0, count, batch)
        found.append(
            np.concatenate([agreement.disowns(*(g[at : at + batch] for g in given)) for at in starts])
        )
    assert (found[0] == found[1]).all() and not found[0][classes != 3].any() and not found[0][-5000:].any()
    assert set(found[0][4000:10_000][classes[4000:10_000] == 3]) == {flagged}


def test_a_stale_model_of_tails_is_a_condition(cli, tmp_path):
    channel = crowding.taught(150, "short", 0)
    shift = channel.recovery.size_shift.copy()
    shift[0, 0] += 0.01
    stale = dataclasses.replace(channel, recovery=channel.recovery._replace(size_shift=shift))
    crowding.stream(150, "short", photons=6000, seed=6, slow=0).write(tmp_path)
    for name, each in (("right", channel), ("stale", stale)):
        save_bank(Bank({1: each}), tmp_path / name)
        said = cli("apply", tmp_path / name, tmp_path / "pulses", "-o", tmp_path / "e.npy", "--json").json()
        assert ("tails_disagree" in [c["kind"] for c in said["conditions"]]) == (name == "stale")
    events, truth = np.load(tmp_path / "e.npy")[4000:], np.load(tmp_path / "truth.npy")[4000:]
    good = events["flags"] == 0
    assert good.mean() > 0.4 and np.mean(abs(events["energy"] - truth["energy"])[good] > 6) < 0.02


@pytest.mark.usefixtures("each_kernel")
def test_samples_that_are_borrowed_from_a_spoilt_record_are_flagged():
    _, records = crowding.recorded(crowding.stream(150, "short", photons=1000, seed=2, slow=0))
    borrows = np.flatnonzero(records.headers["presamples"] < 100)[1:]
    borrows = borrows[records.headers["presamples"][borrows - 1] > 250]
    samples = records.samples.copy()
    samples[borrows - 1, 300:] += 4096
    before, after = (
        crowding.filtered(crowding.taught(150, "short", 0), Records(records.headers, each))[0]["flags"][
            borrows
        ]
        for each in (records.samples, samples)
    )
    assert (before == 0).sum() > 20 and (after & ~np.uint32(Flag.DEGRADED)).all()


@pytest.mark.slow
def test_a_run_with_no_lone_pulse_is_refused_for_its_rate(tmp_path):
    run = dataclasses.replace(crowding.stream(900, photons=3000, slow=0), geometry=Geometry(512, 128, 6.4e-6))
    with pytest.raises(TangentdError, match="calibrate at under"):
        built(run, tmp_path)


@pytest.mark.slow
def test_a_drift_is_not_mistaken_for_slow_tails(tmp_path):
    """Both raise the baseline, but they change the gain by different amounts."""
    slow = Tes().with_fall_time(150 * 6.4e-6)
    run = Simulation(1, 10_000, rate_hz=100, tes=slow, drift=1e-3, trigger="contaminated")
    bank = built(run, tmp_path)
    dataclasses.replace(run, pulses=4000, noise_records=1, seed=1).write(tmp_path / "unseen")
    with warnings.catch_warnings(record=True, action="always") as told:
        events = apply_bank(bank, tmp_path / "unseen/pulses")
    assert not [each for each in told if "baseline has left" in str(each.message)]
    errors = (events["energy"] - np.load(tmp_path / "unseen/truth.npy")["energy"])[events["flags"] == 0]
    assert len(errors) > 0.45 * len(events) and 2.355 * errors[abs(errors) < 20].std() < 4


@pytest.mark.parametrize("gap", [40, 150, 280])
def test_a_trigger_that_left_no_tail_does_not_flag_the_next_pulse(sim, gap):
    """As after noise triggers or group triggers. The calibration run had no such delays."""
    truth, samples = next(sim.simulation.records(sim.simulation.truth(1)))
    headers = sim.simulation.geometry.headers(len(truth))
    shares = []
    for step in (gap, 100_000):
        headers["frame"] = step * np.arange(len(headers))
        flags = crowding.filtered(sim.bank.channels[1], Records(headers, samples))[0]["flags"]
        shares.append(np.mean(flags & ~np.uint32(Flag.DEGRADED) == 0))
    assert shares[0] > 0.97 * shares[1] > 0.8


def test_a_very_slow_calibration_run_does_not_flag_lone_pulses_at_a_higher_rate(tmp_path):
    channel = built(Simulation(1, 600, rate_hz=0.05), tmp_path).channels[1]
    run = Simulation(1, 1500, rate_hz=100, seed=1, continuum_range=(5900, 8000))
    truth, samples = next(run.records(run.truth(1)))
    headers = run.geometry.headers(len(truth))
    headers["frame"] = np.cumsum(np.random.default_rng(0).integers(1024, 3000, len(truth)))
    flags = crowding.filtered(channel, Records(headers, samples))[0]["flags"]
    assert np.mean(flags & (Flag.TAIL | Flag.DEGRADED).value > 0) < 0.01

"""Pulses on tails, and records cut short, from unbroken streams that the bank never saw."""

import dataclasses

import numpy as np
import pytest

import crowding
import harness
from accuracy import built
from sharing import shared_records
from tangentd import Bank, Flag, save_bank
from tangentd.filtering.engine import Engine
from tangentd.records import Records

pytestmark = pytest.mark.usefixtures("each_kernel")

SAMPLE = np.arange(1024)


@pytest.fixture(scope="module")
def channel():
    return crowding.taught(150, "short", 0)


@pytest.fixture(scope="module")
def short():
    return shared_records(crowding.recorded)(crowding.stream(150, "short", photons=4000, seed=2, slow=0))


@pytest.fixture(scope="module")
def whole():
    return shared_records(crowding.recorded)(crowding.stream(150, photons=4000, seed=3, slow=0))


def assert_alike(events, reference):
    same = (events["flags"] == reference["flags"]) & (events["grade"] == reference["grade"])
    valid = same & (reference["flags"] & ~np.uint32(Flag.DEGRADED) == 0)
    assert same.mean() > 0.998 and valid.any()  # rounding can tip a record that lies on a limit
    np.testing.assert_allclose(events["energy"][valid], reference["energy"][valid], atol=0.1)


@pytest.mark.parametrize(("records", "least"), [("whole", 0.75), ("short", 0.7)])
def test_most_photons_are_kept_at_a_lone_pulses_resolution(request, channel, records, least):
    truth, records = request.getfixturevalue(records)
    events, _ = crowding.filtered(channel, records)
    kept, fwhm, beyond = crowding.figures(events, truth, 4000)
    assert kept >= least and fwhm <= 1.15 * crowding.lone_bound(crowding.stream(150)) and beyond < 0.01
    error = events["energy"] - truth["energy"]
    for grade in range(4):
        own = (events["flags"] == 0) & (events["grade"] == grade)
        assert abs(error[own].mean()) < 0.5 and (error / events["energy_sigma"])[own].std() == pytest.approx(
            1, abs=0.15
        )
        assert np.median(np.abs(events["baseline"][own] - 9000)) < 1.5
    degraded = events["flags"] == Flag.DEGRADED.value
    assert degraded.sum() > 100 and (error / events["energy_sigma"])[degraded].std() == pytest.approx(
        1, abs=0.3
    )


def test_grades_and_degraded_mean_what_they_say(channel, whole):
    truth, records = whole
    events, gaps = (
        crowding.filtered(channel, records)[0],
        np.diff(truth["frame"], prepend=-9999, append=1 << 40),
    )
    valid = events["flags"] & ~np.uint32(Flag.DEGRADED) == 0
    grade, before, after = events["grade"][valid], gaps[:-1][valid], gaps[1:][valid]
    assert (grade[before < 900] & 1).all() and not (grade[before > 2000] & 1).any()
    assert (grade[after < 750] & 2).all() and not (grade[after > 780] & 2).any()
    ratio = (
        events["energy_sigma"] / np.interp(events["energy"], channel.by_size.energy, channel.by_size.sigma)
    )[valid]
    assert ((ratio > 1.25) == (events["flags"][valid] != 0))[np.abs(ratio - 1.25) > 1e-3].all()


def test_batches_other_channels_and_a_new_engine_change_nothing(channel, short, whole):
    alone = [crowding.filtered(channel, records[:1500])[0] for _, records in (short, whole)]
    rng, channels = np.random.default_rng(0), [channel, dataclasses.replace(channel, channel=2)]
    slots = rng.permutation(np.arange(3000) % 2)
    rows = np.empty(3000, int)
    rows[np.argsort(slots, kind="stable")] = np.arange(3000)
    headers, samples = (
        np.concatenate([getattr(r[:1500], name) for _, r in (short, whole)])
        for name in ("headers", "samples")
    )
    engine, pieces = Engine(channels), []
    for some in np.split(np.arange(3000), np.unique([*range(1, 60), *rng.integers(1, 3000, 60)])):
        pieces.append(engine.filter(slots[some], Records(headers, samples)[rows[some]])[0])
        if rng.random() < 0.1:
            engine, old = Engine(channels), engine
            engine.inherit(old)
    assert_alike(np.concatenate(pieces), np.concatenate(alone)[rows])


@pytest.mark.parametrize("mishap", ["lost", "swapped", "doubled"])
def test_a_missing_or_misplaced_record_is_never_stitched_wrongly(channel, short, mishap):
    truth, records = short
    rows = np.arange(len(records) // 5 * 5).reshape(-1, 5)
    rows = {"lost": rows[:, 1:], "swapped": rows[:, [0, 2, 1, 3, 4]], "doubled": rows[:, [0, 1, 1, 2, 3, 4]]}[
        mishap
    ].ravel()
    events, _ = crowding.filtered(channel, records[rows])
    orphans = (records.headers["presamples"][rows] == 0) & (np.diff(rows, prepend=-1) != 1)
    assert orphans.sum() > 200 and (events["flags"][orphans] & Flag.TAIL.value).all()
    kept, _, beyond = crowding.figures(events, truth[rows], len(rows))
    assert kept > 0.5 and beyond < 0.003


DEFECTS = {
    "slip on the rise": lambda records: records - 4096 * (SAMPLE > 259),
    "slip up, later": lambda records: records + 4096 * (SAMPLE > 330),
    "slip down, later": lambda records: records - 4096 * (SAMPLE > 330),
    "slip just before": lambda records: records + 4096 * (SAMPLE > 240),
    "flat top": lambda records: np.minimum(records, 18_000),
    "rail": lambda records: np.minimum(records + 47_000, 65535),
    "a step down": lambda records: records - 150 * (SAMPLE > 275),
    "a second pulse on the rise": lambda records: (
        records + 0.15 * np.maximum(np.roll(records, 8, axis=1) - records[:, 250:251], 0) * (SAMPLE > 260)
    ),
}


@pytest.mark.parametrize("defect", DEFECTS)
def test_fitting_more_freely_lets_no_defect_through(channel, whole, defect):
    truth, records = whole[0][:2000], whole[1][:2000]
    spoilt, samples = np.arange(2000) % 4 == 3, records.samples.copy()
    samples[spoilt] = DEFECTS[defect](samples[spoilt].astype(float))
    events, _ = crowding.filtered(channel, Records(records.headers, samples))
    wrong = np.abs(events["energy"] - truth["energy"]) > 4 * events["energy_sigma"]
    assert np.mean((wrong & (events["flags"] == 0))[spoilt]) < 0.005
    assert np.mean(events["flags"][~spoilt] == 0) > 0.7


@pytest.mark.parametrize("jump", [4096, 40])
def test_a_baseline_that_jumps_is_not_believed(channel, whole, jump):
    truth, records = whole
    jumps = jump * (np.cumsum(np.diff(truth["frame"], prepend=0) > 6000) % 2)
    events, _ = crowding.filtered(
        channel, Records(records.headers, (records.samples + jumps[:, None]).astype(np.uint16))
    )
    kept, _, beyond = crowding.figures(events, truth, 4000)
    assert kept > 0.65 and beyond < 0.01


@pytest.mark.slow
def test_drift_is_corrected_from_the_true_baseline(tmp_path):
    drifting = dataclasses.replace(crowding.stream(150, photons=8000, slow=0), drift=1e-3)
    channel = built(drifting, tmp_path).channels[1]
    truth, records = crowding.recorded(dataclasses.replace(drifting, seed=4))
    events, _ = crowding.filtered(channel, records)
    tailed = (events["flags"] == 0) & (events["grade"] == 1)
    pulls = ((events["energy"] - truth["energy"]) / events["energy_sigma"])[tailed]
    assert channel.summary["drift_corrected"] and tailed.sum() > 1000
    assert abs(pulls.mean()) < 0.2 and pulls.std() < 1.15


@pytest.mark.slow
def test_a_quiet_run_says_what_it_can_take_and_takes_no_more(cli, tmp_path, whole):
    bank = built(crowding.stream(150, rate=1, photons=2000, slow=0), tmp_path)
    tails, (truth, records) = bank.channels[1].summary["tails"], whole
    assert tails["tallest_good"] < 0.05 * tails["pulse_height"] and 30 < tails["rate_wanted_hz"] < 300
    save_bank(bank, tmp_path / "bank")
    assert "pulses/s would teach more" in cli("inspect", tmp_path / "bank").out
    events, _ = crowding.filtered(bank.channels[1], records)
    kept, _, beyond = crowding.figures(events, truth, 4000)
    assert (
        kept > 0.35 and beyond < 0.01 and events["flags"][np.diff(truth["frame"], prepend=-9999) < 400].all()
    )


def test_short_records_live_through_a_reload_equal_apply(cli, channel, own, tmp_path):
    crowding.stream(150, "short", photons=1500, seed=6, slow=0).write(tmp_path)
    save_bank(Bank({1: channel}), tmp_path / "bank")
    applied = cli("apply", tmp_path / "bank", tmp_path / "pulses", "-o", tmp_path / "e.npy", "--json").json()
    reference, source = np.load(tmp_path / "e.npy"), harness.local(harness.free_port() + 2)
    service = own(harness.Service(tmp_path / "bank", "--source", source))
    listener = own(harness.Listener(service.events)).ready()
    own(harness.Process("replay", tmp_path / "pulses", "--bind", source, "--rate", 600))
    batches = listener.batches(1)
    while sum(len(batch.events) for batch in batches) < len(reference):
        service.control.reload()
        batches += listener.batches(1)
    assert_alike(np.concatenate([batch.events for batch in batches]), reference)
    status, good = service.settled(len(reference)), np.sum(reference["flags"] == 0)
    assert (
        status["live_fraction"]
        == status["channels"][0]["live_fraction"]
        == pytest.approx(good / 1500, rel=0.01)
    )
    assert applied["live_fraction"] == pytest.approx(good / 1500, rel=0.01) and min(status["grades"]) > 100
    harness.wait_for(lambda: listener.receive(0.05) or listener.live_counts()[0] == sum(status["grades"]))
    assert listener.live_counts()[1] == pytest.approx(1500, rel=0.01)


def test_a_real_pulse_among_the_presamples_costs_only_those_samples(nsls2):
    (event,) = nsls2.events[247:248]
    assert (event["flags"], event["grade"]) == (0, 1) and event["energy"] == pytest.approx(392.4, abs=4)
    assert event["baseline"] == pytest.approx(nsls2.events["baseline"][246], abs=30)


def test_a_real_line_is_alike_in_every_grade(data):
    (_, lone_peak, lone_fwhm), *others = crowding.real_grades(data / "odd/regress_chan3.ljh")
    assert sum(count for count, _, _ in others) > 60
    for count, peak, fwhm in others:
        assert abs(peak - lone_peak) < 0.5 * lone_fwhm and (count < 30 or fwhm < 1.3 * lone_fwhm)

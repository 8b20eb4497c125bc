"""Pulses on tails follow a trigger that has moved, and no other."""

import numpy as np
import pytest

import crowding
from tangentd.filtering.engine import Engine
from tangentd.records import Records

pytestmark = pytest.mark.usefixtures("each_kernel")


@pytest.fixture(scope="module")
def run():
    return crowding.recorded(crowding.stream(150, photons=5000, seed=7, slow=0))


def filtered(records, batch):
    engine = Engine([crowding.taught(150, "short", 0)])
    pieces = [records[at : at + batch] for at in range(0, len(records), batch)]
    results = [engine.filter(np.zeros(len(piece), np.intp), piece) for piece in pieces]
    return map(np.concatenate, zip(*results, strict=True))


def test_no_crowded_record_is_retimed_under_a_steady_trigger(run):
    events, remarks = filtered(run[1], 5000)
    crowded = events["grade"] > 0
    assert crowded.sum() > 2000 and not remarks["retimed"][crowded].any()


@pytest.mark.parametrize("late", [-2, 2])
def test_recovered_pulses_follow_a_moved_trigger_in_any_batches(run, late):
    truth, records = run
    moved = Records(records.headers, records.samples[:, np.clip(np.arange(1024) - late, 0, 1023)])
    steady, _ = filtered(records, 5000)
    events, remarks = filtered(moved, 5000)
    pieced, _ = filtered(moved, 333)
    before, after = ((each["flags"] == 0) & (each["grade"] > 0) for each in (steady, events))
    pulls = ((events["energy"] - truth["energy"]) / events["energy_sigma"])[after]
    assert after.sum() > 0.9 * before.sum() and np.median(remarks["retimed"][after]) == -late
    assert abs(np.median(pulls)) < 0.2 and np.mean(abs(pulls) > 4) < 0.01
    assert np.mean(pieced["flags"] == events["flags"]) > 0.998

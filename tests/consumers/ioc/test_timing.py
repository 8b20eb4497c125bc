"""When a shard has passed a point's end, on made-up clocks."""

import numpy as np
import pytest

from tangentd.consumers.counting.timing import ShardTiming, clock_offset

WALL = 1.8e9


def blocks(ahead, seconds, rng, jitter=0.0, held=0.0):
    """(time of coming, times): each block's two halves of the array come apart, 50 to 100 ms late."""
    parts = []
    for end in np.arange(0.05, seconds, 0.05):
        times = WALL + ahead + end - rng.uniform(0, 0.05, (2, 20)) + rng.uniform(-jitter, jitter)
        parts += [
            (end + held + late, (1e9 * own).astype(np.int64))
            for late, own in zip((0.05, 0.07), times, strict=True)
        ]
    return parts


@pytest.mark.parametrize(
    ("ahead", "jitter", "held"), [(0, 0, 0), (0, 0.027, 0.25), (3, 0.027, 0), (-2.5, 0, 0.25)]
)
def test_no_event_comes_after_its_point_and_little_time_is_lost(ahead, jitter, held):
    parts, shard, waits = blocks(ahead, 30, np.random.default_rng(0), jitter, held), ShardTiming(), []
    ends, passed, late = iter(np.arange(4, 40, 0.4173)), -np.inf, 0
    end = next(ends)
    for now in np.arange(0, 30, 0.004):
        while parts and parts[0][0] <= now:
            late += np.count_nonzero((times := parts.pop(0)[1]) < 1e9 * passed)
            shard.hear_events(now, times, held)
        shard.hear_progress(now, held)
        if now > end and shard.has_passed(end + (offset := clock_offset([shard], WALL)), offset, now, True):
            assert offset - WALL == pytest.approx(ahead, abs=0.03 * bool(ahead))
            waits.append(now - end - held)
            passed, end = end + offset, next(ends)
    assert len(waits) > 50 and max(waits) < 0.2 and late <= 2 * bool(jitter)


@pytest.mark.parametrize("step", [-0.8, -5, 2])
def test_a_step_of_the_clock_is_found_within_half_a_second(step):
    shard, rng = ShardTiming(), np.random.default_rng(0)
    for now, times in blocks(0, 3.5, rng):
        shard.hear_events(now, times + int(1e9 * step * (now > 3)), 0.0)
    assert clock_offset([shard], WALL) - WALL == pytest.approx(step, abs=0.03)


def test_a_stall_is_no_step():
    shard = ShardTiming()
    for number, (now, times) in enumerate(blocks(0, 5, np.random.default_rng(0))):
        shard.hear_events(max(now, 3.5 + (number - 80) * 0.008) if now > 2 else now, times, 0.0)
        assert clock_offset([shard], WALL) == WALL

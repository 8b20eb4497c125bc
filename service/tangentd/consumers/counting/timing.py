"""How the readout's clock stands to ours, and how far along it each shard has got.

Times are in seconds: ours are monotonic, and the readout's count from 1970.
"""

import collections
import math

import numpy as np

from tangentd.records import Array

_CLOCK_MEMORY_S = 20
_DELAY_MEMORY_S = 5
# The freshest events seem this late or early if the clocks agree. A stream that does not tell how long they
# waited in the service may have held them.
_JITTER_S = 0.06
_USUAL_DELAY_S = 0.5
_USUAL_UNTOLD_DELAY_S = 0.75
_LEAST_DELAY_S = 0.025  # that is assumed where they do not agree
STEP_S = 0.3
_WILD_S = 30.0
_BLOCK_S = 0.05
_LONGEST_BLOCK_S = 0.13
_MARGIN_S = 0.01
_STALL_S = 0.3  # when a busy stream falls silent, the readout may only have stalled
_BUSY_EVENTS = 50  # in a second or two


class _Peak:
    """The greatest value of the last few seconds in which there were any."""

    def __init__(self, memory_s: int) -> None:
        self._memory_s = memory_s
        self._seconds: collections.deque[list[float]] = collections.deque()

    def add(self, now: float, value: float) -> None:
        if self._seconds and self._seconds[-1][0] == now // 1:
            self._seconds[-1][1] = max(self._seconds[-1][1], value)
        else:
            self._seconds.append([now // 1, value])
        while self._seconds[0][0] < now - self._memory_s:
            self._seconds.popleft()

    @property
    def value(self) -> float:
        return max((value for _, value in self._seconds), default=-math.inf)


class ShardTiming:
    def __init__(self) -> None:
        self.dealt_with = -math.inf  # all records that the service had by this time of ours are published
        self.tells_progress = self.tells_waits = False
        self._counts: collections.deque[tuple[float, int]] = collections.deque(maxlen=_BUSY_EVENTS)
        self._forget()

    def _forget(self) -> None:
        self.newest = -math.inf
        self._lagging_since = math.inf
        self._lagging = 0.0
        self._lead = _Peak(_CLOCK_MEMORY_S)  # an event's time, less that of its coming to the service
        self._lag = _Peak(_DELAY_MEMORY_S)
        self._disorder = _Peak(_DELAY_MEMORY_S)

    @property
    def lead(self) -> float:
        return self._lead.value

    def delay(self, offset: float) -> float:
        """How late events have lately come to the service, at worst."""
        return max(self._lag.value + offset, _BLOCK_S)

    def hear_events(self, now: float, times_ns: Array, waited_s: float | None) -> None:
        times = np.sort(times_ns) * 1e-9
        times = times[np.abs(times - times[len(times) // 2]) < _WILD_S]
        came = now - (waited_s or 0)
        oldest = float(times[0])
        newest = float(times[-1])
        # After a stall, events catch up. After the clock has stepped back, they seem to stay as late.
        lagging = self.lead - (newest - came)
        if lagging < STEP_S:
            self._lagging_since = math.inf
        elif self._lagging_since == math.inf or lagging < self._lagging - _LONGEST_BLOCK_S:
            self._lagging_since = now
            self._lagging = lagging
        if newest < self.newest - 4 * STEP_S or now > self._lagging_since + STEP_S:
            self._forget()
        self._lead.add(now, newest - came)
        self._lag.add(now, came - oldest)
        self._disorder.add(now, max(self.newest - oldest, 0))
        self.newest = max(self.newest, newest)
        self.tells_waits = waited_s is not None
        self._counts.append((now, len(times)))

    def hear_progress(self, now: float, waited_s: float) -> None:
        self.dealt_with = now - waited_s
        self.tells_progress = True

    def hear_heartbeat(self, now: float) -> None:
        if not self.tells_progress:
            self.dealt_with = now

    def has_passed(self, end: float, offset: float, now: float, caught_up: bool) -> bool:
        """Whether all events before the readout's time `end` have come. `offset` is that clock less ours."""
        if self.newest >= end + 2 * _LONGEST_BLOCK_S + 1.5 * self._disorder.value > -math.inf:
            return True
        due = end - offset + self.delay(offset) + _MARGIN_S
        if self.newest >= end:
            return caught_up and (self.dealt_with if self.tells_progress else now) >= due
        busy = sum(count for when, count in self._counts if when > end - offset - 1) >= _BUSY_EVENTS
        return caught_up and self.dealt_with >= max(due, end - offset + _LONGEST_BLOCK_S) + busy * _STALL_S


def clock_offset(shards: list[ShardTiming], wall_offset: float) -> float | None:
    """The readout's clock less our monotonic one, of which `wall_offset` is our own wall clock's."""
    lead = max(shard.lead for shard in shards)
    usual_s = _USUAL_DELAY_S if any(shard.tells_waits for shard in shards) else _USUAL_UNTOLD_DELAY_S
    if lead == -math.inf:
        return None
    return wall_offset if -_JITTER_S < wall_offset - lead < usual_s else lead + _LEAST_DELAY_S

"""What Dastard was doing when, on the clock of its records.

Its messages of a new state, a stop or a trigger carry no time. Each is placed at the moment that we heard it,
if we know how Dastard's clock stands to ours. After a stall of our own, we hear many at once. Each is then
known only to lie between two of Dastard's trigger counts, which do carry a time.
"""

import collections
import itertools
import math
import time
from typing import NamedTuple

import numpy as np

from tangentd.arrays import Ints

_STALL_S = 1.0  # the service looks several times a second
_CATCHING_UP_S = 0.3  # for ZeroMQ's thread, which stalled too, to pass on what had come
_LATEST_RECORD_S = 5.0  # after a change was heard, that a record from before it may come
_LATE_NS = 150_000_000  # a trigger count waits for its block
_SAME_PACE_NS = 300_000_000  # between two readings of the clocks' offset


class Setting(NamedTuple):
    state: str = ""
    running: bool = True
    untriggered: frozenset[int] = frozenset()  # indices, on which a photon makes no record


class Change(NamedTuple):
    before: Setting
    after: Setting
    heard: float
    time_ns: int | None  # None if the records do not keep pace with our clock, as in a quick replay


class History:
    """Times of ours are monotonic seconds."""

    def __init__(self) -> None:
        self.resumed = -math.inf  # from the last stall
        # When a stall last left a state unknown, and the label that it was given.
        self.unsure: tuple[float, str] = -math.inf, ""
        self.untaken: collections.deque[Change] = collections.deque(maxlen=10_000)  # for whoever counts time
        self._changes: collections.deque[Change] = collections.deque(maxlen=10_000)
        self._setting = Setting()
        self._looked = math.inf
        self._offset_ns: int | None = None  # Dastard's clock less ours
        # Its last trigger count: when we heard it, and when its window ended.
        self._counted: tuple[float, int] | None = None
        self._earliest_ns = 0  # that the changes which are not yet placed can have happened
        self._unplaced: list[Setting] = []

    @property
    def settled(self) -> float:
        """Until then, what Dastard said during a stall may still be coming."""
        return self.resumed + _CATCHING_UP_S

    def _readout_ns(self, now: float) -> int | None:
        return None if self._offset_ns is None else round(1e9 * now) + self._offset_ns

    def look(self, now: float) -> None:
        """Call it each time that the status socket is about to be read."""
        if now - self._looked > _STALL_S:
            self.resumed = now
            self._earliest_ns = self._readout_ns(self._looked) or 0
        elif now >= self.settled:
            self._place(now, self._readout_ns(now))
        self._looked = now

    def hear_counts(self, now: float, end_ns: int) -> None:
        """Take the end of a window of trigger counts that is not a repeat."""
        if now < self.settled:
            self._place(now, self._offset_ns and end_ns + _LATE_NS)
            self._earliest_ns = max(self._earliest_ns, end_ns)
            self._counted = None
            return
        if self._counted:
            keeps_pace = abs(end_ns - self._counted[1] - 1e9 * (now - self._counted[0])) < _SAME_PACE_NS
            self._offset_ns = (
                (self._by_our_clock(now, end_ns) or end_ns - round(1e9 * now)) if keeps_pace else None
            )
        self._counted = now, end_ns

    def hear_records(self, now: float, newest_ns: int) -> None:
        self._offset_ns = self._offset_ns or self._by_our_clock(now, newest_ns)

    @staticmethod
    def _by_our_clock(now: float, time_ns: int) -> int | None:
        """If Dastard's clock agrees with this computer's, then that gives the offset exactly."""
        wall_ns = time.time_ns()
        return wall_ns - round(1e9 * now) if -_LATE_NS < wall_ns - time_ns < _SAME_PACE_NS else None

    def note(self, now: float, setting: Setting) -> None:
        if setting == (self._unplaced[-1] if self._unplaced else self._setting):
            return
        if now < self.settled:
            self._unplaced.append(setting)
        else:
            self._add(now, self._readout_ns(now), setting)

    def _add(self, now: float, time_ns: int | None, setting: Setting) -> None:
        change = Change(self._setting, setting, now, time_ns)
        self._changes.append(change)
        self.untaken.append(change)
        self._setting = setting

    def _place(self, now: float, latest_ns: int | None) -> None:
        """Until the latest time that the changes can have had, the state is named as any of theirs."""
        if not self._unplaced:
            return
        before, after = self._setting, self._unplaced[-1]
        states = dict.fromkeys(each.state or "none" for each in (before, *self._unplaced))
        label = " or ".join(itertools.islice(states, 10)) if len(states) > 1 else after.state
        self._unplaced = []
        if len(states) > 1:
            self.unsure = now, label
        if latest_ns:
            self._add(now, self._earliest_ns, before._replace(state=label))
            self._add(now, (self._earliest_ns + latest_ns) // 2, after._replace(state=label))
            self._earliest_ns = latest_ns
        self._add(now, latest_ns or None, after)

    def states(self, arrived: float, state: str, times_ns: Ints) -> tuple[list[str], Ints]:
        """Some states, and which of them each record has, for records that `arrived` during the `state`."""
        lately = itertools.takewhile(
            lambda each: each.heard > arrived - _LATEST_RECORD_S, reversed(self._changes)
        )
        of_state = (change for change in lately if change.before.state != change.after.state)
        changes = list(itertools.takewhile(lambda change: change.time_ns is not None, of_state))[::-1]
        if not changes:
            return [state], np.zeros(len(times_ns), np.intp)
        edges = np.maximum.accumulate([change.time_ns or 0 for change in changes])
        labels = [changes[0].before.state, *(change.after.state for change in changes)]
        return labels, np.searchsorted(edges, times_ns, side="right")

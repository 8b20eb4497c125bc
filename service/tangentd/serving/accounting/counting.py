"""The service's good time intervals. Each batch carries the time on to its newest record."""

import dataclasses
import math
from collections.abc import Callable, Collection, Iterator

import numpy as np

from tangentd.arrays import Events
from tangentd.intake.history import Change, History, Setting
from tangentd.live_time.clocks import STEP_S, stepped
from tangentd.live_time.intervals import Interval
from tangentd.monitoring.stream import RECENT_S
from tangentd.monitoring.wording import Sign

_WILD_S = 30.0  # a record whose frame is this far from its batch's is not believed
_LEEWAY_S = 2.0  # between the readout's time and ours, for records that waited on their way
_PACE_S = 5.0  # over which the frames' pace is compared with the stamps'
_WRONG_PACE = 0.1
_LATEST_NS = 2**62 - 2**60
_STEPS_IN_A_ROW = 3  # which are then no steps, but a wrong pace
_BRIEF_NS = 200_000_000  # a silence so short is counted, even if it is unknown when a change came within it


@dataclasses.dataclass(frozen=True)
class _Mark:
    frame_s: float
    time_ns: int
    arrived: float  # on our monotonic clock

    def since(self, earlier: "_Mark") -> tuple[float, float]:
        """The seconds by the stamps, and by the frames."""
        return 1e-9 * (self.time_ns - earlier.time_ns), self.frame_s - earlier.frame_s


def _sane(time_ns: int) -> int:
    """Whatever a record's header holds, sums of its times must fit in 64 bits."""
    return min(max(time_ns, -_LATEST_NS), _LATEST_NS)


class Counting:
    def __init__(self, history: History) -> None:
        self._history = history
        self._setting = Setting()
        self._last: _Mark | None = None
        self._paced_from: _Mark | None = None
        self._steps: list[float] = []  # of the last batches, for as long as each has had one
        self._stepped = -math.inf, 0.0  # when, and by how much
        self._disagreement: Sign | None = None
        self._by_stamps = False  # if the frames are not to be believed
        self._losses: list[Interval] = []

    def lose(self, first_ns: int, last_ns: int, count: int) -> None:
        self._losses.append(Interval(_sane(first_ns), _sane(max(last_ns, first_ns)) + 1, 0, lost=count))
        if len(self._losses) > 100:  # while there are no events to carry them
            first, *others = sorted(self._losses, key=lambda each: each.start_ns)
            end_ns = max(each.end_ns for each in self._losses)
            self._losses = [
                Interval(first.start_ns, end_ns, 0, lost=first.lost + sum(o.lost for o in others))
            ]

    def signs(self, now: float) -> list[Sign]:
        if self._disagreement:
            return [self._disagreement]
        return [Sign("clock_stepped", detail=self._stepped[1])] if now - self._stepped[0] < RECENT_S else []

    def advance(
        self,
        events: Events,
        arrived: float,
        state: str,
        like: Interval,
        off: Callable[[Collection[int]], tuple[int, ...]],
    ) -> list[Interval]:
        """The intervals since the last batch, which take their records' geometry from `like`.

        `off` gives the channels that were not counting, when some indices had no trigger.
        """
        seconds = events["frame"] * like.frame_s
        sane = np.flatnonzero(
            abs(seconds - np.partition(seconds, len(seconds) // 2)[len(seconds) // 2]) < _WILD_S
        )
        order = events["time_ns"][sane] if self._by_stamps else seconds[sane]
        rows = sane[order.argmin()], sane[order.argmax()]
        oldest, newest = (
            _Mark(float(seconds[row]), _sane(int(events["time_ns"][row])), arrived) for row in rows
        )
        found, self._losses = self._losses, []
        if self._last and all(-STEP_S < span <= 0 for span in newest.since(self._last)):
            return found  # a late part of a block that has been counted
        changes = list(self._take_changes(newest, state))
        start_ns, length_s = self._begin(oldest, newest, changes)
        end_ns = max(newest.time_ns, start_ns + 1)
        pace = length_s / (end_ns - start_ns)
        for change in (*changes, None):
            until_ns = min(max(change.time_ns or start_ns, start_ns), end_ns) if change else end_ns
            if not (change or self._setting.running) and newest.time_ns - start_ns > 1e9 * STEP_S:
                # Records are coming, whatever we were told.
                self._setting = self._setting._replace(running=True)
                start_ns = min(max(oldest.time_ns, start_ns), end_ns)
            if until_ns > start_ns and self._setting.running:
                label, _, untriggered = self._setting
                span = dataclasses.replace(
                    like, start_ns=start_ns, end_ns=until_ns, state=label, off=off(untriggered)
                )
                found.append(dataclasses.replace(span, seconds=pace * (until_ns - start_ns)))
            start_ns = until_ns
            self._setting = change.after if change else self._setting
        behind = self._last and 0 < self._last.frame_s - newest.frame_s < STEP_S
        self._last = _Mark(self._last.frame_s if self._last and behind else newest.frame_s, end_ns, arrived)
        return found

    def _take_changes(self, newest: _Mark, state: str) -> Iterator[Change]:
        """Those up to a record that came during the `state`."""
        untaken = self._history.untaken
        while untaken:
            before, after, heard, time_ns = untaken[0]
            if time_ns is None:
                past = heard <= newest.arrived or before.state != state == after.state
            else:  # the second holds if the clock has been put back since
                past = time_ns <= newest.time_ns or heard <= newest.arrived - _PACE_S
            if not past:
                return
            yield untaken.popleft()

    def _begin(self, oldest: _Mark, newest: _Mark, changes: list[Change]) -> tuple[int, float]:
        """The stamp from which this batch's time is counted, and that time's length in seconds."""
        afresh = oldest.time_ns, max(newest.since(oldest)[not self._by_stamps], 0)
        last, paced_from = self._last, self._paced_from
        self._paced_from = newest
        if not (last and paced_from):
            return afresh
        by_stamps, by_frames = newest.since(last)
        if any(change.time_ns is None for change in changes) and oldest.time_ns - last.time_ns > _BRIEF_NS:
            return afresh
        if not (self._setting.running and all(change.after.running for change in changes)):
            return (
                (last.time_ns, by_stamps) if by_stamps > 0 else afresh
            )  # the frames stopped with the source
        waited_s = newest.arrived - last.arrived + _LEEWAY_S
        if not stepped(by_stamps, by_frames):
            self._steps = []
            if max(spans := newest.since(paced_from)) > _PACE_S:
                self._judge_pace(*spans)
            else:
                self._paced_from = paced_from
        elif 0 <= by_frames < waited_s:
            self._steps.append(by_stamps - by_frames)
            if len(self._steps) >= _STEPS_IN_A_ROW and abs(np.sign(self._steps).mean()) == 1:
                self._judge_pace(by_stamps, by_frames)
                self._steps.pop(0)
            elif not self._by_stamps:
                self._stepped = newest.arrived, by_stamps - by_frames
                return newest.time_ns - round(1e9 * by_frames), by_frames
        elif not (self._by_stamps and 0 <= by_stamps < waited_s):
            return afresh  # the frames have started again
        return last.time_ns, max(by_stamps if self._by_stamps else by_frames, 0)

    def _judge_pace(self, by_stamps: float, by_frames: float) -> None:
        wrong = abs(by_stamps - by_frames) > _WRONG_PACE * max(by_stamps, by_frames)
        self._by_stamps = wrong and by_stamps > 0
        speed = by_frames / by_stamps if by_stamps > 0 else None
        self._disagreement = Sign.frames_disagree(speed) if wrong else None

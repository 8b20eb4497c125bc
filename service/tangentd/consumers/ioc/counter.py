"""Taking frames from the feed, and knowing when each is whole."""

import asyncio
import logging
import math
import time
from collections.abc import Callable
from typing import Self

import numpy as np

from tangentd.consumers.counting.frames import Axis, Frame, Run, Severity
from tangentd.consumers.counting.timing import STEP_S
from tangentd.consumers.ioc.feed import Feed, Shard
from tangentd.formats.messages import EventBatch

log = logging.getLogger(__name__)

PATIENCE_S = 5.0  # past a frame's end, and any cross-talk hold
_LONGEST_HOLD_S = 10.0
_MOST_BEHIND_S = 20.0
_WATCH_S = 10.0
_FOLD_S = 0.05
_SUSPICIOUS_EVENTS = 10  # that a silence would have held
_FROZEN_PERIODS = 2.0  # of Dastard's trigger counts


class Counter:
    """Frames back to back, from the moment that it is made. Use it as a context."""

    def __init__(self, feed: Feed, axis: Callable[[], Axis], on_late: Callable[[], object]) -> None:
        """`on_late` is called if an event of these frames comes after the last of them has ended."""
        self._feed = feed
        self._axis = axis
        self._on_late = on_late
        self._offset = feed.offset
        self._stop_at = math.inf
        self.abandoned = False  # if so, nothing is waited for
        self._run = Run(round(1e9 * (time.monotonic() + (self._offset or 0))))

    def __enter__(self) -> Self:
        self._run.waiting = self._feed.recent()
        self._feed.runs.add(self._run)
        return self

    def __exit__(self, *details: object) -> None:
        self._feed.runs.remove(self._run)
        if self.abandoned:
            return
        self._feed.listeners.add(self._watch)
        asyncio.get_running_loop().call_later(_WATCH_S, self._feed.listeners.discard, self._watch)

    def _watch(self, batch: EventBatch) -> None:
        times = batch.events["time_ns"]
        if late := np.count_nonzero((times >= self._run.first_ns) & (times < self._run.start_ns)):
            log.warning("%d events came after their point had ended, and it lacks them", late)
            self._feed.listeners.discard(self._watch)
            self._on_late()

    @property
    def stopped(self) -> bool:
        return self._stop_at < math.inf

    def stop(self) -> None:
        """End the frame in hand at this moment."""
        self._stop_at = min(self._stop_at, time.monotonic())

    async def frame(self, seconds: float) -> Frame:
        feed = self._feed
        run = self._run
        frame = Frame(self._axis())
        folded = time.monotonic()
        while True:
            now = time.monotonic()
            if feed.stopping:
                self.stop()
                frame.faults["the IOC was stopped"] = Severity.INVALID
            offset = self._follow_clock(frame)
            start = run.start_ns * 1e-9 - offset
            frame.real_s = min(seconds, max(self._stop_at - start, 0))
            end = start + frame.real_s
            end_ns = run.start_ns + round(1e9 * frame.real_s)
            done = now >= end and (self.abandoned or feed.stopping or self._is_whole(frame, end, offset, now))
            if done or now > folded + _FOLD_S:
                # Until the end is past, it may yet be brought forward.
                run.count_into(frame, end_ns if done else min(end_ns, round(1e9 * (now + offset))))
                frame.faults |= feed.faults_between(start, end)
                folded = now
            if done:
                break
            await feed.turned.wait()
        frame.start_ns = run.start_ns
        frame.bank = feed.bank
        run.start_ns = end_ns
        if now > end + _MOST_BEHIND_S:
            run.first_ns = run.start_ns = round(1e9 * (now + offset))
            frame.faults["frames are too short to keep up with, and the next are skipped"] = Severity.MAJOR
        if frame.axis != self._axis() or frame.axis.width <= 0:
            frame.faults["the energy axis was changed, or is empty"] = Severity.INVALID
        feed.channels.finish(frame)
        return frame

    def _follow_clock(self, frame: Frame) -> float:
        """Edges stay put on the readout's clock while it drifts, and move with it when it steps."""
        offset = self._feed.offset
        before = self._offset
        if offset is not None and (before is None or abs(offset - before) > STEP_S):
            shift_ns = round(1e9 * (offset - (before or 0)))
            self._run.first_ns += shift_ns
            self._run.start_ns += shift_ns
            if before is not None:
                frame.faults[f"the readout's clock stepped by {offset - before:+.1f} s"] = Severity.MAJOR
        self._offset = before if offset is None else offset
        return self._offset or 0

    def _is_whole(self, frame: Frame, end: float, offset: float, now: float) -> bool:
        feed = self._feed
        awaited = [
            shard
            for shard in feed.shards.values()
            if not (
                shard.timing.has_passed(end + offset, offset, now, feed.caught_up)
                or (feed.caught_up and shard.is_dead(now))
            )
        ]
        if awaited and now > end + PATIENCE_S + min(awaited[0].waited_s, _LONGEST_HOLD_S):
            frame.faults["its last events did not come in time"] = Severity.MAJOR
            return True
        return not awaited and all(
            _shows_life(shard, frame, end, offset, now) for shard in feed.shards.values()
        )


def _shows_life(shard: Shard, frame: Frame, end: float, offset: float, now: float) -> bool:
    """When a stream falls silent, only Dastard's next trigger count tells a shutter from a freeze."""
    period_s = shard.progress.count_period_s if shard.progress and shard.progress.source_running else 0
    missing = (end + offset - shard.timing.newest) * shard.rate
    if not (period_s and missing > _SUSPICIOUS_EVENTS) or shard.counted_at > end or shard.is_dead(now):
        return True
    if frozen := now > shard.counted_at + _FROZEN_PERIODS * period_s:
        frame.faults["Dastard has shown no sign of life"] = Severity.INVALID
    return frozen

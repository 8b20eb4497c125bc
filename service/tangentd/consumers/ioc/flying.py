"""Fly scans: frames back to back, which wait here until the client has fetched them.

Monitors may skip values, so frames are not posted. The client puts the number of the first that it lacks, and
reads that one and those after it.
"""

import asyncio
import collections
from typing import Any

import numpy as np

from tangentd.consumers.counting.frames import Frame, Severity
from tangentd.consumers.ioc.channel_access import Double, Integer, Variable
from tangentd.consumers.ioc.counter import Counter
from tangentd.consumers.ioc.feed import Feed
from tangentd.consumers.ioc.nsls2 import LATE, LONGEST_S, SHORTEST_S, EnergyAxis
from tangentd.errors import TangentdError
from tangentd.formats import fly_frames

_MOST_BYTES = 256 << 20
_FETCH_BYTES = 60_000  # within the arrays that old clients take, unless one frame is more


class Flyer:
    def __init__(self, feed: Feed, axis: EnergyAxis) -> None:
        self._feed = feed
        self._axis = axis
        self._counter: Counter | None = None
        self._task: asyncio.Task[None] | None = None
        self._frames: collections.deque[bytes] = collections.deque()
        self._first = 0  # the number of the first of those
        self._bytes = 0
        self._last = Frame(axis())
        self._seconds = Double(self._put_seconds, value=0.0, units="s")
        self._data = Integer(value=np.zeros(2, np.int32), max_length=fly_frames.MOST_WORDS)
        self.variables: dict[str, Variable] = {
            "FLY": self._seconds,
            "FLY_FROM": Integer(self._fetch, value=0),
            "FLY_DATA": self._data,
        }

    async def _put_seconds(self, seconds: Any) -> None:
        if seconds and not SHORTEST_S <= seconds <= LONGEST_S:
            raise TangentdError(f"it takes 0, or {SHORTEST_S:g} to {LONGEST_S:g}")
        while self._counter and self._task:
            self._counter.stop()
            await asyncio.shield(self._task)
        if seconds:
            self._frames.clear()
            self._first = self._bytes = 0
            self._counter = Counter(self._feed, self._axis, self._on_late)
            self._task = asyncio.create_task(self._take(self._counter, float(seconds)))
            await self._seconds.post(seconds)

    async def _take(self, counter: Counter, seconds: float) -> None:
        try:
            with counter:
                while (frame := await counter.frame(seconds)).real_s:
                    if self._bytes > _MOST_BYTES:
                        frame.faults["the scan ends here: its frames were not being collected"] = (
                            Severity.INVALID
                        )
                    self._keep(frame)
                    if frame.real_s < seconds or self._bytes - len(self._frames[-1]) > _MOST_BYTES:
                        break
                    await asyncio.sleep(0)
        finally:
            self._counter = None
            await self._seconds.post(0.0)

    def _keep(self, frame: Frame) -> None:
        self._last = frame
        _, counts, live_s = self._feed.channels.figures(frame)
        figures = {
            "start_time": 1e-9 * frame.start_ns,
            "real_time": frame.real_s,
            "live_time": frame.live_s,
            "faults": "; ".join(frame.faults),
            "frame_bank": frame.bank,
            "counting": frame.counting,
            "spectrum": frame.spectrum,
            "channel_counts": counts.astype(np.int64),
            "channel_live_time": live_s,
        }
        self._frames.append(fly_frames.encode(figures))
        self._bytes += len(self._frames[-1])

    def _on_late(self) -> None:
        if self._frames and not self._counter:
            self._bytes -= len(self._frames.pop())
            self._last.faults |= LATE
            self._keep(self._last)

    async def _fetch(self, number: Any) -> None:
        """The frames before `number` are let go."""
        if not self._first <= number <= self._first + len(self._frames):
            await self._data.post(fly_frames.as_words(-1, []))
            raise TangentdError(f"frame {number} is not kept")
        while self._first < number:
            self._bytes -= len(self._frames.popleft())
            self._first += 1
        some: list[bytes] = []
        size = 0
        for frame in self._frames:
            if some and size + len(frame) > _FETCH_BYTES:
                break
            some.append(frame)
            size += len(frame)
        await self._data.post(fly_frames.as_words(self._first, some))

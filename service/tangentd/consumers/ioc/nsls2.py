"""The variables of NSLS-II's TES, whose clients end a point when `ACQUIRE` goes from 1 to 0."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Any

import numpy as np

from tangentd.consumers.counting.frames import Axis, Frame, Severity
from tangentd.consumers.ioc.channel_access import Double, Integer, Server, String, Text, Variable, setting
from tangentd.consumers.ioc.counter import Counter
from tangentd.consumers.ioc.feed import Feed

MAX_BINS = 10_000
SHORTEST_S = 0.001
LONGEST_S = 1e6
LATE = {"events came after it had ended": Severity.MAJOR}
_MOST_COUNTS = 2**31 - 1
_MOST_EV = 1e9
_MOST_CHANNELS = 65536


def as_int32(counts: Any) -> Any:
    return np.minimum(counts, _MOST_COUNTS).astype(np.int32)


class EnergyAxis:
    """Both interfaces share it. Limits are set one at a time, so for a while they may cross."""

    def __init__(self) -> None:
        self.on_change: list[Callable[[], Awaitable[object]]] = []
        self.low, self.high = (
            setting(Double(value=ev, units="eV"), -_MOST_EV, _MOST_EV, self._changed)
            for ev in (200.0, 1000.0)
        )
        self.bins = setting(Integer(value=800), 1, MAX_BINS, self._changed)
        self._centres = Double(value=self().centres, max_length=MAX_BINS, units="eV")
        self.variables: dict[str, Variable] = {
            "LLIM": self.low,
            "ULIM": self.high,
            "NBINS": self.bins,
            "CENTERS": self._centres,
        }

    def __call__(self) -> Axis:
        return Axis(float(self.low.value), float(self.high.value), int(self.bins.value))

    async def _changed(self) -> None:
        await self._centres.post(self().centres, Severity.INVALID if self().width <= 0 else Severity.NONE)
        for listener in self.on_change:
            await listener()


class ChannelVariables:
    """The last frame's figures for each channel, whichever interface took it."""

    def __init__(self, feed: Feed) -> None:
        self._feed = feed
        self.variables: dict[str, Variable] = {
            "CHANNELS": Integer(value=[0], max_length=_MOST_CHANNELS),
            "CHANNEL_COUNTS": Integer(value=[0], max_length=_MOST_CHANNELS),
            "CHANNEL_LIVE_TIME": Double(value=[0.0], max_length=_MOST_CHANNELS, units="s"),
            "COUNTING": Integer(value=0),
            "FRAME_BANK": String(value=""),
        }
        self._last = Frame(Axis(0, 1, 1))
        self._channels = 0

    async def post(self, frame: Frame) -> None:
        self._last = frame
        numbers, counts, live_s = (part[:_MOST_CHANNELS] for part in self._feed.channels.figures(frame))
        if len(numbers):
            self._channels = len(numbers)
            values = as_int32(numbers), as_int32(counts), live_s, frame.counting, frame.bank
            for variable, value in zip(self.variables.values(), values, strict=True):
                await variable.post(value, frame.severity)

    async def follow(self) -> None:
        """A client learns the arrays' shapes before its first point."""
        while True:
            await self._feed.turned.wait()
            if min(len(self._feed.channels.columns.numbers), _MOST_CHANNELS) != self._channels:
                await self.post(self._last)


class Frames:
    def __init__(self, feed: Feed, axis: EnergyAxis, channels: ChannelVariables, server: Server) -> None:
        self._channels = channels
        self._feed = feed
        self._axis = axis
        self._server = server
        self._task: asyncio.Task[None] | None = None
        self._late: asyncio.Task[None] | None = None
        self._last = Frame(axis())
        self._seconds = setting(Double(value=1.0, units="s"), SHORTEST_S, LONGEST_S)
        self._acquire = Integer(self._put_acquire, value=0)
        self._status = Text()
        self._data: dict[str, Variable] = {
            "SPECTRUM": Integer(value=as_int32(self._last.spectrum), max_length=MAX_BINS),
            "COUNTS": Integer(value=0),
            "GOOD_COUNTS": Integer(value=0),
            "LIVE_TIME": Double(value=0.0, units="s"),
        }
        self.variables = self._data | {
            "COUNT_TIME": self._seconds,
            "ACQUIRE": self._acquire,
            "FRAME_STATUS": self._status,
        }
        axis.on_change.append(self._follow_axis)

    async def _follow_axis(self) -> None:
        if self._last.axis != self._axis():
            await self._post(Frame(self._axis()))

    async def _put_acquire(self, count: Any) -> None:
        if self._task and not self._task.done():
            self._task.cancel()
            if not count and self._acquire.value > 0:  # the client will take the 0 for the end of a point
                self._last.faults["it was stopped, and these data are older"] = Severity.INVALID
                await self._post(self._last)
        await self._acquire.post(count)
        if count:
            counter = Counter(self._feed, self._axis, lambda: self._on_late(task))
            self._task = task = asyncio.create_task(self._take(counter, int(count)))

    async def _take(self, counter: Counter, count: int) -> None:
        with counter:
            while True:
                await self._post(await counter.frame(float(self._seconds.value)))
                if count == 1 or self._feed.stopping:
                    break
                if count > 0:
                    await self._acquire.post(count := count - 1)
                await asyncio.sleep(0)
        await self._server.flushed()
        await self._acquire.post(0)

    def _on_late(self, task: asyncio.Task[None]) -> None:
        if task is self._task:
            self._last.faults |= LATE
            self._late = asyncio.create_task(self._post(self._last))

    async def _post(self, frame: Frame) -> None:
        self._last = frame
        values = (
            as_int32(frame.spectrum),
            int(as_int32(frame.pulses)),
            int(as_int32(frame.good)),
            frame.live_s,
        )
        await self._channels.post(frame)
        await self._status.post("; ".join(frame.faults), frame.severity)
        for variable, value in zip(self._data.values(), values, strict=True):
            await variable.post(value, frame.severity)

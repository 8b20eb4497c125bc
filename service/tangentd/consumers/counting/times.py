"""The real and live time behind an accumulating spectrum, by state and by channel."""

import collections
import dataclasses
from collections.abc import Sequence

import numpy as np

from tangentd.arrays import Events, Floats, Ints
from tangentd.consumers.counting.channels import Channels
from tangentd.consumers.counting.frames import Axis, Frame, widened
from tangentd.live_time import dead_time
from tangentd.live_time.intervals import Interval

_STEADY_S = 1.0  # for which each channel's rate is taken as steady
_LONGEST_SILENCE_S = 3.0  # that is counted, if the service does not say when it was counting


@dataclasses.dataclass
class _Open:
    """A state's latest events. Each shard has its own seconds."""

    frame: Frame = dataclasses.field(default_factory=lambda: Frame(Axis(0, 1, 1)))
    seconds: dict[str, float] = dataclasses.field(default_factory=dict)
    off: set[int] = dataclasses.field(default_factory=set)
    lost: int = 0


class Times:
    def __init__(self, channels: Channels) -> None:
        self._channels = channels
        self._open: dict[str, _Open] = collections.defaultdict(_Open)
        self._real_s: dict[str, float] = collections.defaultdict(float)
        # For each channel: the seconds for which it counted, its good events, and its wanted photons.
        self._sums: dict[str, Floats] = collections.defaultdict(lambda: np.zeros((3, 0)))
        self._newest_ns: dict[str, int] = {}

    def inferred(self, session: str, state: str, times: Ints) -> Sequence[Interval]:
        """A service from before release 0.4 sends no intervals, so its events' times must stand for them."""
        if not len(times):
            return ()
        start, end = self._newest_ns.get(session, 0), int(times.max())
        start = start if abs(end - start) < 1e9 * _LONGEST_SILENCE_S else int(times.min())
        self._newest_ns[session] = max(start, end)
        return [Interval(start, end, 1e-9 * (end - start), state)] * (end > start)

    def add_events(self, state: str, events: Events) -> None:
        self._open[state].frame.count(self._channels.take(events))

    def add_interval(self, state: str, session: str, interval: Interval) -> None:
        own = self._open[state]
        own.seconds[session] = own.seconds.get(session, 0) + interval.seconds
        own.off.update(interval.off)
        own.lost += interval.lost

    def settle(self, least_s: float = _STEADY_S) -> None:
        """Work out the photons of each state that has counted for so long since the last time."""
        for state, own in list(self._open.items()):
            frame = own.frame
            frame.real_s = max(own.seconds.values(), default=0)
            if frame.real_s < least_s:
                continue
            del self._open[state]
            self._channels.silence(frame.real_s)
            self._channels.finish(frame)
            counted = self._channels.counting & ~np.isin(self._channels.columns.numbers, list(own.off))
            photons = frame.photons * (1 + own.lost / max(frame.pulses, 1))
            new = np.array([frame.real_s * (counted | (photons > 0)), frame.sums[dead_time.GOOD], photons])
            self._sums[state] = widened(self._sums[state], new.shape[1]) + new
            self._real_s[state] += frame.real_s

    def of(self, state: str | None, channel: int | None) -> tuple[float, float]:
        """Real and live seconds. None is every state, or every channel."""
        self.settle(0)
        numbers = self._channels.columns.numbers
        names = [name for name in self._sums if state in (None, name)]
        sums = sum((widened(self._sums[name], len(numbers)) for name in names), np.zeros((3, len(numbers))))
        seconds, good, photons = sums if channel is None else sums[:, numbers == channel]
        real_s = sum(self._real_s[name] for name in names)
        # A channel that counted for a part of the time would have had more photons in all of it.
        counting_s = seconds.max(initial=0)
        wanted = np.sum(photons * counting_s / np.where(seconds > 0, seconds, np.inf))
        return real_s, float(counting_s * dead_time.live_share(good.sum(), wanted))

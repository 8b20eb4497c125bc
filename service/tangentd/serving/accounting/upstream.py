"""Records lost before they reached us. Dastard's own trigger counts are the only witness."""

import collections
import time
from collections.abc import Callable

import numpy as np

from tangentd.formats.dastard import INDICES, TriggerCounts
from tangentd.records import Array

_JOINING_S = 0.5  # before which a subscription may not have reached Dastard
_SETTLE_S = 0.8  # a window's last records may trail its count
_KEEP_S = 15.0
# Between two of Dastard's times. Each is usually up to 27 ms out, but far more on a busy computer.
_USUAL_JITTER_NS = 60_000_000
_MOST_JITTER_NS = 500_000_000
_JITTER_MARGIN = 1.2
_JITTER_MEMORY = 2000  # drains
_SAME_CLOCK_NS = 3600 * 10**9


class UpstreamLoss:
    """Running totals by index. A record counted in the next window by jitter cancels out in them.

    A loss is counted only once no record that jitter may have moved can make it up, so the count never
    falls. `on_loss` gets the start and end of the window in which it showed, and its size.
    """

    def __init__(self, on_loss: Callable[[int, int, int], object] = lambda *loss: None) -> None:
        self.triggers, self._received, self._lost = np.zeros((3, INDICES), np.int64)
        self.ours = np.arange(INDICES)  # the indices that are subscribed to
        self._on_loss = on_loss
        self._windows: collections.deque[tuple[float, TriggerCounts]] = collections.deque(maxlen=1000)
        self._arrivals: collections.deque[tuple[float, Array, Array]] = collections.deque()
        # How far the stamps were ahead of the frames, in ns, at each recent drain.
        self._leads: collections.deque[float] = collections.deque(maxlen=_JITTER_MEMORY)
        self._seen: collections.deque[int] = collections.deque(maxlen=64)
        self._end_ns: int | None = None
        self.blind = False  # secondary records are received but not counted, so they would hide any loss
        self._listening_since = self._last_heard = time.monotonic()

    def restart(self) -> None:
        """Our subscriptions have changed, so the window now open is not ours to judge."""
        self._listening_since = time.monotonic()
        self._end_ns = None

    def forget(self) -> None:
        """Indices mean other channels now."""
        self.triggers[:] = self._received[:] = self._lost[:] = 0
        self._windows.clear()
        self.restart()

    def set_blind(self, blind: bool) -> None:
        if blind != self.blind:
            self.blind = blind
            self.forget()

    def received(self, now: float, headers: Array) -> None:
        self._arrivals.append((now, headers["index"].copy(), headers["time_ns"].copy()))
        for header in headers[:1]:
            self._leads.append(header["time_ns"] - 1e9 * float(header["sample_period_s"]) * header["frame"])

    def counted(self, window: TriggerCounts) -> None:
        now = time.monotonic()
        if window.end_ns not in self._seen and not self.blind:
            self._seen.append(window.end_ns)
            # A window opened when the one before it closed; in a sped-up replay its duration is no guide.
            opened = max(now - window.duration_ns * 1e-9, self._last_heard)
            self._last_heard = now
            if opened > self._listening_since + _JOINING_S:
                self._windows.append((now, window))

    def settle(self, now: float) -> None:
        """Every record that had come by `now` has been received."""
        while self._windows and now - self._windows[0][0] > _SETTLE_S:
            self._close(*self._windows.popleft())
        while self._arrivals and now - self._arrivals[0][0] > _KEEP_S:
            self._arrivals.popleft()

    def _close(self, heard: float, window: TriggerCounts) -> None:
        spread_ns = np.ptp(self._leads) if self._leads else 0
        jitter_ns = round(min(max(_USUAL_JITTER_NS, _JITTER_MARGIN * spread_ns), _MOST_JITTER_NS))
        start_ns = window.end_ns - window.duration_ns
        follows = self._end_ns is not None and abs(start_ns - self._end_ns) < jitter_ns
        stepped = self._end_ns is not None and not follows
        self._end_ns = None if stepped else window.end_ns
        parts = list(self._arrivals) or [(heard, np.zeros(0, np.uint16), np.zeros(0, np.int64))]
        index, time_ns = (np.concatenate([part[column] for part in parts]) for column in (1, 2))
        if len(index) and np.abs(time_ns - float(window.end_ns)).min() > _SAME_CLOCK_NS:
            later = np.zeros(len(index), bool)
            inside = np.ones(len(index), bool)
        else:
            # If this window is passed over, the next keeps the records that jitter may have put in this one.
            later = time_ns > window.end_ns - jitter_ns * stepped
            # After a gap, err toward "received": jitter at the edge must not look like a loss for ever.
            inside = ~later & (follows | (time_ns > start_ns - jitter_ns))
        self._arrivals = collections.deque([(heard, index[later], time_ns[later])])
        if stepped:  # a window was missed, or the clock was set, so this one's records cannot be told apart
            return
        if not follows:
            self._received[:] = self.triggers - self._lost
        self.triggers[: len(window.counts)] += window.counts
        self._received += np.bincount(index[inside], minlength=INDICES)
        straddling = np.bincount(index[later & (time_ns <= window.end_ns + jitter_ns)], minlength=INDICES)
        more = np.maximum(self.triggers - self._received - straddling - self._lost, 0)[self.ours]
        self._lost[self.ours] += more
        if more.any():
            self._on_loss(start_ns, window.end_ns, int(more.sum()))

    def lost(self, indices: Array) -> Array:
        return self._lost[indices]

"""Records lost before they reached us. Dastard's own trigger counts are the only witness."""

import collections
import time

import numpy as np

from tangentd.formats.dastard import INDICES, TriggerCounts
from tangentd.records import Array

_SETTLE_S = 0.5  # a window's last records may trail its count
_KEEP_S = 15.0
_JITTER_NS = 60_000_000  # between two of Dastard's times, each of which may be 27 ms out
_SAME_CLOCK_NS = 3600 * 10**9


class UpstreamLoss:
    """Running totals by index. A record counted in the next window by jitter cancels out in them."""

    def __init__(self) -> None:
        self.triggers, self._received = np.zeros((2, INDICES), np.int64)
        self._windows: collections.deque[tuple[float, TriggerCounts]] = collections.deque(maxlen=1000)
        self._arrivals: collections.deque[tuple[float, Array, Array]] = collections.deque()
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
        self.triggers[:] = self._received[:] = 0
        self._windows.clear()
        self.restart()

    def set_blind(self, blind: bool) -> None:
        if blind != self.blind:
            self.blind = blind
            self.forget()

    def received(self, now: float, headers: Array) -> None:
        self._arrivals.append((now, headers["index"].copy(), headers["time_ns"].copy()))

    def counted(self, window: TriggerCounts) -> None:
        now = time.monotonic()
        if window.end_ns not in self._seen and not self.blind:
            self._seen.append(window.end_ns)
            # A window opened when the one before it closed; in a sped-up replay its duration is no guide.
            opened = max(now - window.duration_ns * 1e-9, self._last_heard)
            self._last_heard = now
            if opened > self._listening_since + _SETTLE_S:
                self._windows.append((now, window))

    def settle(self, now: float) -> None:
        while self._windows and now - self._windows[0][0] > _SETTLE_S:
            self._close(*self._windows.popleft())
        while self._arrivals and now - self._arrivals[0][0] > _KEEP_S:
            self._arrivals.popleft()

    def _close(self, heard: float, window: TriggerCounts) -> None:
        start_ns = window.end_ns - window.duration_ns
        follows = self._end_ns is not None and abs(start_ns - self._end_ns) < _JITTER_NS
        self._end_ns = window.end_ns
        parts = list(self._arrivals) or [(heard, np.zeros(0, np.uint16), np.zeros(0, np.int64))]
        index, time_ns = (np.concatenate([part[column] for part in parts]) for column in (1, 2))
        if len(index) and np.abs(time_ns - float(window.end_ns)).min() > _SAME_CLOCK_NS:
            later = np.zeros(len(index), bool)
            inside = np.ones(len(index), bool)
        else:
            later = time_ns > window.end_ns
            # After a gap, err toward "received": jitter at the edge must not look like a loss for ever.
            inside = ~later & (follows | (time_ns > start_ns - _JITTER_NS))
        self._arrivals = collections.deque([(heard, index[later], time_ns[later])])
        self.triggers[: len(window.counts)] += window.counts
        self._received += np.bincount(index[inside], minlength=INDICES)

    def lost(self, indices: Array) -> Array:
        _, index, time_ns = self._arrivals[0] if self._arrivals else (0, np.zeros(0, np.uint16), np.zeros(0))
        straddling = np.bincount(index[time_ns <= (self._end_ns or 0) + _JITTER_NS], minlength=INDICES)
        return np.maximum(self.triggers[indices] - self._received[indices] - straddling[indices], 0)

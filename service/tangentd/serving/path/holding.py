"""The live cross-talk cut: events wait a bounded time for their neighbours' records."""

import collections
from typing import NamedTuple

import numpy as np

from tangentd.events import Flag
from tangentd.filtering.crosstalk import TRIGGER, CrosstalkCut, triggers_of
from tangentd.formats.messages import EventBatch
from tangentd.formats.status import CrosstalkStatus
from tangentd.records import Array

_MEMORY_S = 5.0  # beyond the hold: how late a record can be and still be flagged, and counted as late
_RELEASE_INTERVAL_S = 0.02


class Held(NamedTuple):
    batch: EventBatch
    arrived: float
    spread_s: float  # until its last record came


class _History:
    """Recent (channel, frame) rows, in the pieces that they came in."""

    def __init__(self) -> None:
        self._pieces: collections.deque[tuple[float, int, int, Array]] = collections.deque()

    def add(self, now: float, rows: Array) -> None:
        if len(rows):
            self._pieces.append((now, int(rows["frame"].min()), int(rows["frame"].max()), rows))

    def forget(self, before: float) -> None:
        while self._pieces and self._pieces[0][0] < before:
            self._pieces.popleft()

    def near(self, rows: Array, window: int) -> Array:
        low = int(rows["frame"].min()) - window
        high = int(rows["frame"].max()) + window
        pieces = [piece for _, first, last, piece in self._pieces if first <= high and last >= low]
        return np.concatenate(pieces) if pieces else np.empty(0, TRIGGER)


class Holding:
    def __init__(self, cut: CrosstalkCut, hold_s: float) -> None:
        self.cut = cut
        self.hold_s = hold_s
        self.count = 0  # events held
        self.late = 0  # pulses that came after an event they coincide with had been published
        self._held: collections.deque[Held] = collections.deque()
        self._fresh: list[Array] = []
        self._triggers = _History()
        self._published = _History()
        self._next_release = 0.0

    def hold(self, held: Held) -> None:
        self._held.append(held)
        self.count += len(held.batch.events)
        self.notice(triggers_of(held.batch.events))

    def notice(self, triggers: Array) -> None:
        if len(triggers):
            self._fresh.append(triggers)

    @property
    def since(self) -> float:
        return self._held[0].arrived if self._held else float("inf")

    @property
    def due(self) -> float:
        return max(self.since + self.hold_s, self._next_release)

    def release(self, now: float, complete_until: float) -> list[Held]:
        """Flag and hand over what has waited long enough; all that came by `complete_until` has been seen."""
        if now < self._next_release and complete_until <= now:
            return []
        self._next_release = now + _RELEASE_INTERVAL_S
        window = self.cut.window_frames
        if self._fresh:
            fresh = np.concatenate(self._fresh)
            self._fresh = []
            self.late += int(
                np.count_nonzero(self.cut.coincident(fresh, self._published.near(fresh, window)))
            )
            self._triggers.add(now, fresh)
        ready = []
        while self._held and self._held[0].arrived + self.hold_s <= complete_until:
            ready.append(self._held.popleft())
        if ready:
            places = np.concatenate(
                [held.batch.events[["channel", "frame"]].astype(TRIGGER) for held in ready]
            )
            hit = self.cut.coincident(places, self._triggers.near(places, window))
            start = 0
            for batch, *_ in ready:
                batch.events["flags"][hit[start : start + len(batch.events)]] |= Flag.CROSSTALK.value
                start += len(batch.events)
            self._published.add(now, places)
            self.count -= len(places)
        for history in (self._triggers, self._published):
            history.forget(min(now, complete_until) - 2 * self.hold_s - _MEMORY_S)
        return ready

    def flush(self, now: float) -> list[Held]:
        """Release everything and forget all frames: the stream is ending, or its frames have started over."""
        ready = self.release(now, float("inf"))
        self._triggers = _History()
        self._published = _History()
        return ready

    def status(self) -> CrosstalkStatus:
        return {
            "window_frames": self.cut.window_frames,
            "hold_s": self.hold_s,
            "held": self.count,
            "late": self.late,
        }

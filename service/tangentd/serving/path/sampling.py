"""Choosing a few records for the page, so that each channel's good and flagged ones get their turn."""

import math

import numpy as np

from tangentd.arrays import Events, Ints, Rows
from tangentd.events import Flag
from tangentd.filtering.engine import Engine
from tangentd.formats.pulse_samples import PulseSamples
from tangentd.records import Records

_LOOK_S = 0.12
_AT_A_LOOK = 3
_MOST = 30  # in one message
_CROWDING = Flag.PILEUP | Flag.TAIL | Flag.DEGRADED | Flag.OUT_OF_RANGE | Flag.MISTIMED
# Good, crowded and damaged records grow due at these rates.
_URGENCY = np.array([1.0, 0.5, 4.0])
_MARKED_URGENCY = 20.0


class Sampler:
    """For one engine. It does nothing until it is `wanted`."""

    def __init__(self, engine: Engine) -> None:
        self.wanted = False
        self.marked = np.zeros(len(engine.numbers), bool)  # slots that a condition names
        self._engine = engine
        self._looks = 0
        self._looked_s = -math.inf
        self._sampled = np.full((len(engine.numbers), len(_URGENCY)), -1000.0)  # at which look
        self._kept: list[tuple[Ints, Records, Events, Rows]] = []

    def offer(self, slots: Ints, records: Records, events: Events, remarks: Rows, now: float) -> None:
        if not self.wanted or now < self._looked_s + _LOOK_S or len(self._kept) >= _MOST:
            return
        self._looked_s = now
        self._looks += 1
        flags = events["flags"]
        kinds = (flags > 0).astype(np.intp) + (flags & ~np.uint32(_CROWDING) > 0)
        due = (
            (self._looks - self._sampled[slots, kinds])
            * _URGENCY[kinds]
            * (1 + _MARKED_URGENCY * self.marked[slots])
        )
        for _ in range(min(_AT_A_LOOK, len(due))):
            row = int(due.argmax())
            if due[row] <= 0:
                break
            due[(slots == slots[row]) & (kinds == kinds[row])] = 0
            self._sampled[slots[row], kinds[row]] = self._looks
            rows = np.flatnonzero(slots[: row + 1] == slots[row])[-2:]  # a short record borrows from the last
            self._kept.append(
                (slots[rows], records[rows], events[row : row + 1].copy(), remarks[row : row + 1].copy())
            )

    def take(self) -> PulseSamples | None:
        kept = self._kept
        self._kept = []
        length = self._engine.samples[kept[-1][0][0]] if kept else 0
        kept = [each for each in kept if self._engine.samples[each[0][0]] == length]
        if not kept:
            return None
        slots, records, events, remarks = zip(*sorted(kept, key=lambda each: each[0][0]), strict=True)
        samples = np.zeros((sum(map(len, records)), length), np.uint16)
        for row, real in zip(samples, (row for each in records for row in each.samples), strict=True):
            row[: len(real)] = real[:length]
        together = Records(np.concatenate([each.headers for each in records]), samples)
        shown = np.cumsum(list(map(len, slots))) - 1
        chosen = np.concatenate(events)
        return PulseSamples(
            chosen,
            *self._engine.fitted(np.concatenate(slots), together, shown, chosen, np.concatenate(remarks)),
        )

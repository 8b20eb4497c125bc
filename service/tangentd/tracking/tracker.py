"""Applying tracked gains to events, so that neither batching nor the order of channels changes them.

Time is cut into epochs on the records' own clock. An event gets the gain that was learnt from all epochs
before the one before its own, so it never has a say in its own energy, and channels may arrive up to an epoch
apart.
"""

from collections.abc import Sequence

import numpy as np

from tangentd.records import Array
from tangentd.tracking.gains import Gains

EPOCH_NS = 1_000_000_000
_RESET_EPOCHS = 600  # a clock that goes back by this much has been set


class Tracker:
    def __init__(self, gains: Gains) -> None:
        self.gains, self._epoch = gains, 0
        self._states = [gains.state, gains.state]  # for the epoch before this one, and for this one
        self._waiting: list[tuple[int, Array, Array]] = []  # epoch, slots and untracked energies

    @property
    def now_s(self) -> float:
        return self._epoch * EPOCH_NS / 1e9

    def inherit(self, other: "Tracker", here: Array, there: Array) -> None:
        if np.array_equal(self.gains.energies, other.gains.energies):
            self.gains.inherit(other.gains, here, there)
            self._epoch, slot_of = other._epoch, np.full(len(other._states[0]), -1)
            slot_of[there] = here
            for own, theirs in zip(self._states, other._states, strict=True):
                own[here] = theirs[there]
            for epoch, slots, energy in other._waiting:
                kept = slot_of[slots] >= 0
                self._waiting.append((epoch, slot_of[slots][kept], energy[kept]))

    def factors(self, slots: Array, events: Array) -> Array:
        """The gain for each of a batch of untracked events, which it then learns from."""
        epochs, factors = events["time_ns"] // EPOCH_NS, np.ones(len(events), np.float32)
        energies, good = np.nan_to_num(events["energy"]), events["flags"] == 0
        for epoch, rows in _by_epoch(epochs):
            if epoch > self._epoch or epoch < self._epoch - _RESET_EPOCHS:
                self._advance(epoch)
            own, energy = slots[rows], energies[rows]
            factors[rows] = factor = self.gains.factors(self._states[epoch >= self._epoch][own], energy)
            if (useful := good[rows] & self.gains.near(energy * factor)).any():
                self._waiting.append((epoch, own[useful], energy[useful]))
                if len(self._waiting) > 5000:
                    self._waiting.pop(0)  # the clock has stopped
        return factors

    def _advance(self, epoch: int) -> None:
        """Events may still come for the epoch before `epoch`, so its gain is kept too."""
        if epoch < self._epoch:
            self._waiting = []
        for upto in (epoch - 2, epoch - 1)[epoch == self._epoch + 1 :]:
            if ripe := [part for part in self._waiting if part[0] < upto]:
                self._waiting = [part for part in self._waiting if part[0] >= upto]
                first, last = min(part[0] for part in ripe), max(part[0] for part in ripe)
                slots, energy = (np.concatenate([part[column] for part in ripe]) for column in (1, 2))
                self.gains.learn(slots, energy, first * EPOCH_NS / 1e9, (last + 1) * EPOCH_NS / 1e9)
            self._states = [self._states[1], self.gains.state]
        self._epoch = epoch


def _by_epoch(epochs: Array) -> Sequence[tuple[int, Array | slice]]:
    if not len(epochs) or epochs.min() == epochs.max():
        return [(int(epoch), slice(None)) for epoch in epochs[:1]]
    order = np.argsort(epochs, kind="stable")
    return [
        (int(epochs[rows[0]]), rows) for rows in np.split(order, np.flatnonzero(np.diff(epochs[order])) + 1)
    ]

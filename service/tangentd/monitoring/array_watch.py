"""Comparing a running array's channels, one stretch of time after another."""

import numpy as np

from tangentd.arrays import Events, Floats, Ints
from tangentd.monitoring import peers
from tangentd.monitoring.peers import Oddities, Placing, Template

_STRETCH_EVENTS = 300  # of the usual channel
_LONGEST_TICKS = 120  # after which fewer will do
_KEPT = 600  # energies of each channel
_PLACED_IN_A_TICK = 50


class ArrayWatch:
    """By slot. The figures are of the last whole stretch."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._template: Template | None = None
        self._unplaced: Ints = np.zeros(0, np.intp)
        self._begin()
        self._last = self._counts, self._flags
        self._placing = Placing(*np.full((2, count), np.nan))
        self.placing = Placing(*np.full((2, count), np.nan))
        self.odd: Oddities = peers.oddities(*self._last, self.placing)

    def _begin(self) -> None:
        self._energies = np.full((self._count, _KEPT), np.nan, np.float32)
        self._filled = np.zeros(self._count, np.intp)
        self._sigmas = np.zeros(self._count)  # summed, and relative
        self._counts = np.zeros(self._count)
        self._flags = np.zeros((self._count, len(peers.FLAGS)))
        self._ticks = 0

    def add(self, slots: Ints, events: Events | dict[str, np.ndarray]) -> None:
        flags = events["flags"]
        self._counts += np.bincount(slots, minlength=self._count)
        self._flags += peers.flag_counts(slots, flags, self._count)
        rows = np.flatnonzero(peers.is_comparable(flags) & (events["energy"] > 0))
        energy = events["energy"][rows]
        self._sigmas += np.bincount(slots[rows], events["energy_sigma"][rows] / energy, self._count)
        peers.gathered(slots[rows], energy, self._energies, self._filled)

    @property
    def flag_shares(self) -> Floats:
        """(slots, FLAGS), with the stretch in hand."""
        return (self._last[1] + self._flags) / np.maximum(self._last[0] + self._counts, 1)[:, None]

    def tick(self) -> None:
        """A little of the work is done each time, so that records do not wait."""
        self._ticks += 1
        usual = np.median(self._counts[self._counts > 0]) if self._counts.any() else 0
        enough = usual >= _STRETCH_EVENTS / (1 + 3 * (self._ticks > _LONGEST_TICKS))
        if not self._template and enough:
            self._template = Template(self._energies, self._sigmas / np.maximum(self._filled, 1))
            self._unplaced = np.arange(self._count)
            self._last = self._counts, self._flags
            self._begin()
        elif self._template:
            rows = self._unplaced[:_PLACED_IN_A_TICK]
            self._unplaced = self._unplaced[_PLACED_IN_A_TICK:]
            self._placing.shift[rows], self._placing.fwhm[rows] = self._template.place(rows)
            if not len(self._unplaced):
                self._template = None
                self.placing = Placing(self._placing.shift.copy(), self._placing.fwhm.copy())
                self.odd = peers.oddities(*self._last, self.placing)

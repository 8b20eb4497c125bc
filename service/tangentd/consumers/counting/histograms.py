"""Spectra that can grow for weeks in bounded memory, with no energy range set beforehand."""

import numpy as np

from tangentd.records import Array

FINEST_BIN_EV = 1 / 16
_BIN_BITS = 26
MAX_ENERGY_EV = FINEST_BIN_EV * (1 << _BIN_BITS)
_BIN_MASK = (1 << _BIN_BITS) - 1
_PENDING = 400_000


class SparseSpectra:
    """Counts by (group, energy bin), for the bins that have any. When there are too many, bins double."""

    def __init__(self, max_bins: int) -> None:
        self._max_bins = max_bins
        self._doublings = 0
        self._keys, self._counts = np.zeros((2, 0), np.int64)
        self._pending: list[Array] = []
        self._pending_count = 0

    @property
    def bin_ev(self) -> float:
        return FINEST_BIN_EV * (1 << self._doublings)

    @property
    def stored_bins(self) -> int:
        return len(self._keys)

    def add(self, groups: Array, energies: Array) -> None:
        known = (energies >= 0) & (energies < MAX_ENERGY_EV)
        self._pending.append(
            (groups[known].astype(np.int64) << _BIN_BITS) | (energies[known] / self.bin_ev).astype(np.int64)
        )
        self._pending_count += len(self._pending[-1])
        if self._pending_count > _PENDING or len(self._pending) > 200:
            self._merge()

    def _merge(self) -> None:
        keys, counts = np.unique(np.concatenate(self._pending), return_counts=True)
        self._pending = []
        self._pending_count = 0
        at = np.searchsorted(self._keys, keys)
        old = at < len(self._keys)
        old[old] = self._keys[at[old]] == keys[old]
        self._counts[at[old]] += counts[old]
        self._keys = np.insert(self._keys, at[~old], keys[~old])
        self._counts = np.insert(self._counts, at[~old], counts[~old])
        while len(self._keys) > self._max_bins and self._doublings < _BIN_BITS:
            halved = (self._keys & ~_BIN_MASK) | ((self._keys & _BIN_MASK) >> 1)
            firsts = np.flatnonzero(np.diff(halved, prepend=-1))
            self._keys = halved[firsts]
            self._counts = np.add.reduceat(self._counts, firsts)
            self._doublings += 1

    def select(self, first_group: int, end_group: int) -> tuple[Array, Array, Array]:
        """Groups, lower edges in eV, and counts, for a range of groups. A bin may occur more than once."""
        bounds = first_group << _BIN_BITS, end_group << _BIN_BITS
        rows = slice(*np.searchsorted(self._keys, bounds))
        keys = np.concatenate(
            [self._keys[rows], *(new[(new >= bounds[0]) & (new < bounds[1])] for new in self._pending)]
        )
        counts = np.ones(len(keys), np.int64)
        counts[: rows.stop - rows.start] = self._counts[rows]
        return keys >> _BIN_BITS, (keys & _BIN_MASK) * self.bin_ev, counts

"""The spectrum against time, in bounded memory. Its bins are even in the logarithm of energy."""

import collections

import numpy as np

from tangentd.errors import TangentdError
from tangentd.records import Array

ROWS = 240
ROW_SECONDS = (1, 15, 180)
# Up to 370 keV.
_LOWEST_EV = 20.0
_STEP = 1.5e-4
_BINS = 1 << 16


class Waterfall:
    def __init__(self) -> None:
        self._open = np.zeros((len(ROW_SECONDS), _BINS), np.uint32)
        self._numbers = [0] * len(ROW_SECONDS)  # of the open rows, counted from 1970
        self._rows: list[collections.deque[tuple[int, Array, Array]]] = [
            collections.deque(maxlen=ROWS) for _ in ROW_SECONDS
        ]

    def add(self, unix_time: float, energies: Array) -> None:
        cells = (np.log(energies[energies >= _LOWEST_EV].astype(float) / _LOWEST_EV) / _STEP).clip(max=_BINS)
        counts = np.bincount(cells.astype(np.intp), minlength=_BINS + 1)[:_BINS].astype(np.uint32)
        for level, seconds in enumerate(ROW_SECONDS):
            if (number := int(unix_time // seconds)) != self._numbers[level]:
                self._rows[level].append(self._sparse(level))
                self._open[level] = 0
                self._numbers[level] = number
            self._open[level] += counts

    def _sparse(self, level: int) -> tuple[int, Array, Array]:
        cells = np.flatnonzero(self._open[level])
        return self._numbers[level], cells.astype(np.uint16), self._open[level, cells]

    def image(self, unix_time: float, row_s: int, edges: Array) -> Array:
        """Counts (rows, bins), from the oldest row that has any to the last whole one."""
        if row_s not in ROW_SECONDS:
            raise TangentdError(f"row_s must be one of {', '.join(map(str, ROW_SECONDS))}")
        level = ROW_SECONDS.index(row_s)
        present = int(unix_time // row_s)
        rows = [
            row for row in (*self._rows[level], self._sparse(level)) if present - ROWS <= row[0] < present
        ]
        first = min((row[0] for row in rows), default=present - 1)
        places = (np.log(np.maximum(edges, _LOWEST_EV) / _LOWEST_EV) / _STEP).clip(max=_BINS - 0.5)
        whole = np.floor(places).astype(np.uint16)
        image = np.zeros((present - first, len(edges) - 1))
        for number, cells, counts in (row for row in rows if len(row[1])):
            # A bin that straddles an edge is shared, or stripes would show.
            at = np.searchsorted(cells, whole)
            own = np.minimum(at, len(cells) - 1)
            image[number - first] = np.diff(
                np.append(0, counts.cumsum())[at] + (cells[own] == whole) * counts[own] * (places - whole)
            )
        return image

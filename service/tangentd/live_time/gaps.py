"""The gaps between a channel's pulses, and the record length that they show."""

import numpy as np

from tangentd.arrays import Floats, Ints
from tangentd.events import is_photon

_LONGEST_RECORD = 1 << 15
_BESIDE = 0.25  # of a gap: the ranges, on each side of it, whose counts are compared
_JUMP_SIGMAS = 6.0
_EVEN_SHARE = 0.8  # of the mean gap: records that are all as far apart as that were not triggered by photons


class Columns:
    """A column for each channel, in the order in which they are met."""

    def __init__(self) -> None:
        self.numbers: Ints = np.zeros(0, np.int64)
        self._order: Ints = np.zeros(0, np.intp)

    def of(self, channels: Ints) -> Ints:
        ordered = self.numbers[self._order]
        places = np.searchsorted(ordered, channels)
        if len(channels) and not (len(ordered) and (ordered.take(places, mode="clip") == channels).all()):
            self.numbers = np.append(self.numbers, np.setdiff1d(channels, ordered).astype(np.int64))
            self._order = np.argsort(self.numbers)
            places = np.searchsorted(self.numbers[self._order], channels)
        return self._order[places]


class FrameGaps:
    def __init__(self) -> None:
        self._last = np.zeros(0)

    def __call__(self, columns: Ints, frames: Ints, flags: Ints) -> Floats:
        """The frames since each pulse's channel last had one; 0 where that is unknown."""
        gaps = np.zeros(len(columns))
        rows = np.flatnonzero(is_photon(flags))
        if not len(rows):
            return gaps
        rows = rows[np.argsort(columns[rows], kind="stable")]
        columns = columns[rows]
        self._last = np.append(self._last, np.full(max(columns[-1] + 1 - len(self._last), 0), np.inf))
        firsts = np.flatnonzero(np.diff(columns, prepend=-1))
        before = np.roll(frames[rows], 1).astype(float)
        before[firsts] = self._last[columns[firsts]]
        self._last[columns[firsts - 1]] = frames[rows[firsts - 1]]
        gaps[rows] = np.maximum(frames[rows] - before, 0)
        return gaps


class GapCensus:
    """Stored events do not say how long their records were."""

    def __init__(self) -> None:
        self._counts = np.zeros(_LONGEST_RECORD + 1, np.int64)  # by frames
        self._sum = 0.0

    def add(self, gaps: Floats) -> None:
        gaps = gaps[gaps > 0]
        self._counts += np.bincount(
            gaps.clip(1, _LONGEST_RECORD).astype(np.intp), minlength=len(self._counts)
        )
        self._sum += float(gaps.sum())

    @property
    def least(self) -> float:
        """In frames, less what so few gaps would leave over by chance."""
        count = max(int(self._counts.sum()), 2)
        least = int(np.argmax(self._counts > 0))
        return max(least - (self._sum / count - least) / (count - 1), 0.0)

    @property
    def length(self) -> float:
        """The dead time in frames, or 0.

        Longer gaps are rarer, except at a dead time, if any of the run had one.
        """
        least = int(np.argmax(self._counts > 0))
        if least == _LONGEST_RECORD or least * self._counts.sum() >= _EVEN_SHARE * self._sum:
            return 0.0
        below = np.append(0, np.cumsum(self._counts[:-1]))
        gaps = np.arange(_LONGEST_RECORD)
        beside = (_BESIDE * gaps).astype(np.intp)
        shorter = below[gaps] - below[gaps - beside]
        longer = below.take(gaps + beside, mode="clip") - below[gaps]
        jumps = (longer - shorter) / np.sqrt(longer + shorter + 1)
        return float(max(jumps.argmax(), self.least)) if jumps.max() > _JUMP_SIGMAS else self.least

"""The gaps between a channel's pulses, and the record length that they show."""

import itertools

import numpy as np

from tangentd.arrays import Floats, Ints, Mask
from tangentd.events import Flag, is_photon

_SHORTEST_RECORD, _LONGEST_RECORD = 64, 1 << 15  # in frames
_BESIDE = 0.25  # of a gap: the ranges, on each side of it, whose counts are compared
_JUMP_SIGMAS = 6.0
_EVEN_SHARE = 0.8  # of the mean gap: records that are all as far apart as that were not triggered by photons


def runs(*labels: np.ndarray) -> list[slice]:
    """The stretches of rows in which no label changes."""
    changed = np.any([each[1:] != each[:-1] for each in labels], axis=0)
    edges = [0, *(np.flatnonzero(changed) + 1).tolist(), len(labels[0])]
    return [slice(*pair) for pair in itertools.pairwise(edges) if pair[1]]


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
        self._last = np.zeros((2, 0))  # each column's last pulse, and its last record

    def __call__(self, columns: Ints, frames: Ints, flags: Ints, pulses_only: bool = False) -> Floats:
        """The frames since each pulse's channel last had one; 0 where that is unknown.

        For a record with no pulse they are since any record, and are 1 if it is out of order.
        """
        more = max(int(columns.max(initial=0)) + 1 - self._last.shape[1], 0)
        self._last = np.hstack([self._last, np.full((2, more), np.nan)])
        pulses = is_photon(flags)
        gaps = np.fmax(self._since(self._last[0], pulses, columns, frames), 0)
        empty = flags & Flag.NO_PULSE.value > 0
        if empty.any() and not pulses_only:
            since = self._since(self._last[1], pulses | empty, columns, frames)
            gaps[empty] = np.nan_to_num(np.maximum(since[empty], 1))
        self._last[1] = np.fmax.reduce(self._last)
        return gaps

    @staticmethod
    def _since(last: Floats, among: Mask, columns: Ints, frames: Ints) -> Floats:
        since = np.zeros(len(columns))
        if len(rows := np.flatnonzero(among)):
            rows = rows[np.argsort(columns[rows], kind="stable")]
            columns = columns[rows]
            firsts = np.flatnonzero(np.diff(columns, prepend=-1))
            before = np.roll(frames[rows], 1).astype(float)
            before[firsts] = last[columns[firsts]]
            last[columns[firsts - 1]] = frames[rows[firsts - 1]]
            since[rows] = frames[rows] - before
        return since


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
        length = float(max(jumps.argmax() * (jumps.max() > _JUMP_SIGMAS), self.least))
        return length if length >= _SHORTEST_RECORD else 0.0

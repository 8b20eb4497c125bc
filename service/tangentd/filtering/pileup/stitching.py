"""Short records made whole, as far as the record before allows.

In Dastard's short mode, a record that lacks presamples begins exactly where the one before it ended.
"""

import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tangentd.arrays import Floats, Ints, Mask, Rows, Samples
from tangentd.filtering.by_channel import previous, runs_of
from tangentd.records import PRESAMPLE_CONVENTION, Geometry

NEVER = np.iinfo(np.int64).min // 4
TRIGGER, END, LENGTH = range(3)  # what is kept of a record: its frame, the frame after its end, its samples


class Stitched(NamedTuple):
    """For records in order of slot.

    Only samples from `first` up to `last` are real; the rest repeat the ends.
    """

    samples: Samples  # in which each record is the row that `rows` gives
    rows: Ints
    first: Ints
    last: Ints
    short: Mask
    borrowed: Mask  # from the record before
    gap: Floats  # frames since the channel's last record; infinite if that is unknown

    @classmethod
    def whole(cls, samples: Samples) -> "Stitched":
        """Whole records, with nothing known of those before them."""
        count, length = samples.shape
        return cls(
            samples=samples,
            rows=np.arange(count),
            first=np.zeros(count, np.intp),
            last=np.full(count, length),
            short=np.zeros(count, bool),
            borrowed=np.zeros(count, bool),
            gap=np.full(count, np.inf),
        )


class Stitcher:
    """Keeps the end of each channel's last record.

    Nothing that it gives depends on how records are batched.
    """

    def __init__(self, geometries: Sequence[Geometry]) -> None:
        self.presamples = np.array([geometry.presamples for geometry in geometries])
        self._kept = int(self.presamples.max()) + PRESAMPLE_CONVENTION
        self.ends = np.zeros((len(geometries), self._kept), np.uint16)
        self.last = np.tile(np.array([[NEVER], [NEVER], [0]]), len(geometries))

    def fresh(self) -> "Stitcher":
        """One like this, that has seen no record."""
        other = copy.copy(self)
        other.presamples = self.presamples.copy()
        other.ends = np.zeros_like(self.ends)
        other.last = np.tile(np.array([[NEVER], [NEVER], [0]]), len(self.ends))
        return other

    def inherit(self, other: "Stitcher", here: Ints, there: Ints) -> None:
        """Take over these slots of another."""
        kept = min(self._kept, other._kept)
        self.ends[here, -kept:] = other.ends[there, -kept:]
        self.last[:, here] = other.last[:, there]
        self.last[LENGTH, here] = np.minimum(self.last[LENGTH, here], kept)
        alike = np.abs(self.presamples[here] - other.presamples[there]) == PRESAMPLE_CONVENTION
        self.presamples[here[alike]] = other.presamples[there[alike]]

    def __call__(self, slots: Ints, headers: Rows, source: Samples, rows: Ints, length: int) -> Stitched:
        """`headers` and the `rows` of `source` are in order of slot, then of arrival.

        Whole ones have `length`.
        """
        frames = np.maximum(headers["frame"], NEVER)
        counts = headers["samples"].astype(np.int64)
        presamples = headers["presamples"].astype(np.int64)
        opens, closes = runs_of(slots)
        extents = np.array([frames, frames - presamples + counts, counts])
        before = previous(extents, opens, self.last[:, slots[opens]])
        follows = (before[TRIGGER] > NEVER) & (frames > before[TRIGGER])
        short = counts < length
        result = Stitched(
            samples=source[:, :length],
            rows=rows,
            first=np.zeros(len(rows), np.intp),
            last=np.full(len(rows), length),
            short=short,
            borrowed=np.zeros(len(rows), bool),
            gap=np.where(follows, frames - before[TRIGGER], np.inf),
        )
        if short.any():
            # The trigger's place is as in the channel's last whole record, which may not be as in the bank.
            latest = np.maximum.accumulate(np.where(~short | opens, np.arange(len(rows)), 0))
            trigger = np.where(short[latest], self.presamples[slots], presamples[latest])
            some = np.flatnonzero(short)
            start = np.maximum(trigger - presamples, 0)[some]
            joined = before[END, some] == (frames - presamples)[some]
            borrowed = joined * np.minimum(np.minimum(before[LENGTH, some], start), self._kept)
            result.borrowed[some] = borrowed > 0
            result.first[some] = start - borrowed
            result.last[some] = np.minimum(start + counts[some], length)
            earlier = self.ends[slots[some]]
            inner = ~opens[some]
            earlier[inner] = self._end_of(source, rows[some[inner] - 1], counts[some[inner] - 1])
            samples = source[rows, :length]
            samples[some] = _joined(earlier, samples[some], start, result.first[some], result.last[some])
            result = result._replace(samples=samples, rows=np.arange(len(rows)))
        self.presamples[slots[~short]] = presamples[~short]
        self.last[:, slots[closes]] = extents[:, closes]
        self.ends[slots[closes]] = self._end_of(source, rows[closes], counts[closes])
        return result

    def _end_of(self, source: Samples, rows: Ints, counts: Ints) -> Samples:
        """The last samples of some records, after junk where they have too few."""
        if source.shape[1] >= self._kept and (counts == source.shape[1]).all():
            return source[rows, -self._kept :]
        return source[rows[:, None], np.maximum(counts[:, None] - self._kept + np.arange(self._kept), 0)]


def _joined(earlier: Samples, short: Samples, start: Ints, first: Ints, last: Ints) -> Samples:
    """`short` records, moved to begin at `start`, after the ends of `earlier` ones."""
    length = short.shape[1]
    both = np.concatenate([earlier, short], axis=1)
    views = np.lib.stride_tricks.sliding_window_view(both, length, axis=1)
    samples = views[np.arange(len(short)), earlier.shape[1] - start]
    for row, begin, end in zip(samples, first.tolist(), last.tolist(), strict=True):
        row[:begin] = row[min(begin, length - 1)]
        row[end:] = row[end - 1]
    return samples

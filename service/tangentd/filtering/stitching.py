"""Short records made whole, as far as the record before allows.

In Dastard's short mode, a record that lacks presamples begins exactly where the one before it ended.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tangentd.records import PRESAMPLE_CONVENTION, Array, Geometry

NEVER = np.iinfo(np.int64).min // 4


class Stitched(NamedTuple):
    """For records in order of slot.

    Only samples from `first` up to `last` are real; the rest repeat the ends.
    """

    samples: Array  # uint16, in which each record is the row that `rows` gives
    rows: Array
    first: Array
    last: Array
    short: Array
    gap: Array  # frames since the channel's last record; infinite if that is unknown


def runs_of(slots: Array) -> tuple[Array, Array]:
    """For sorted slots: which is the first of its channel, and which the last."""
    changes = slots[1:] != slots[:-1]
    return np.append(True, changes), np.append(changes, True)


class Stitcher:
    """Keeps the end of each channel's last record.

    Nothing that it gives depends on how records are batched.
    """

    def __init__(self, geometries: Sequence[Geometry]) -> None:
        self.presamples = np.array([geometry.presamples for geometry in geometries])
        self._kept = int(self.presamples.max()) + PRESAMPLE_CONVENTION
        self.ends = np.zeros((len(geometries), self._kept), np.uint16)
        # Of the last record: its frame, the frame after its end, and its length.
        self.last = np.tile(np.array([[NEVER], [NEVER], [0]]), len(geometries))

    def inherit(self, other: "Stitcher", here: Array, there: Array) -> None:
        """Take over these slots of another."""
        kept = min(self._kept, other._kept)
        self.ends[here, -kept:] = other.ends[there, -kept:]
        self.last[:, here] = other.last[:, there]
        self.last[2, here] = np.minimum(self.last[2, here], kept)
        alike = np.abs(self.presamples[here] - other.presamples[there]) == PRESAMPLE_CONVENTION
        self.presamples[here[alike]] = other.presamples[there[alike]]

    def __call__(self, slots: Array, headers: Array, source: Array, rows: Array, length: int) -> Stitched:
        """`headers` and the `rows` of `source` are in order of slot, then of arrival.

        Whole records have `length`.
        """
        frames = np.maximum(headers["frame"], NEVER)
        counts = headers["samples"].astype(np.int64)
        presamples = headers["presamples"].astype(np.int64)
        opens, closes = runs_of(slots)
        own = np.array([frames, frames - presamples + counts, counts])
        before = np.roll(own, 1, axis=1)
        before[:, opens] = self.last[:, slots[opens]]
        gap = np.where((before[0] > NEVER) & (frames > before[0]), frames - before[0], np.inf)
        short = counts < length
        result = Stitched(
            source[:, :length], rows, np.zeros(len(rows), np.intp), np.full(len(rows), length), short, gap
        )
        if short.any():
            # The trigger's place is as in the channel's last whole record, whose convention may not be the
            # bank's.
            latest = np.maximum.accumulate(np.where(~short | opens, np.arange(len(rows)), 0))
            trigger = np.where(short[latest], self.presamples[slots], presamples[latest])
            some = np.flatnonzero(short)
            start = np.maximum(trigger - presamples, 0)[some]
            joined = before[1, some] == (frames - presamples)[some]
            result.first[some] = start - joined * np.minimum(np.minimum(before[2, some], start), self._kept)
            result.last[some] = np.minimum(start + counts[some], length)
            earlier = self.ends[slots[some]]
            inner = ~opens[some]
            earlier[inner] = self._end_of(source, rows[some[inner] - 1], counts[some[inner] - 1])
            samples = source[rows, :length]
            samples[some] = _joined(earlier, samples[some], start, result.first[some], result.last[some])
            result = result._replace(samples=samples, rows=np.arange(len(rows)))
        self.presamples[slots[~short]] = presamples[~short]
        self.last[:, slots[closes]] = own[:, closes]
        self.ends[slots[closes]] = self._end_of(source, rows[closes], counts[closes])
        return result

    def _end_of(self, source: Array, rows: Array, counts: Array) -> Array:
        """The last samples of some records, after junk where they have too few."""
        if source.shape[1] >= self._kept and (counts == source.shape[1]).all():
            return source[rows, -self._kept :]
        return source[rows[:, None], np.maximum(counts[:, None] - self._kept + np.arange(self._kept), 0)]


def _joined(earlier: Array, own: Array, start: Array, first: Array, last: Array) -> Array:
    """Records whose own samples begin at `start`, after the ends of `earlier` ones."""
    length = own.shape[1]
    kept = earlier.shape[1]
    both = np.concatenate([earlier, own], axis=1)
    samples = np.lib.stride_tricks.sliding_window_view(both, length, axis=1)[
        np.arange(len(own)), kept - start
    ]
    for row, begin, end in zip(samples, first.tolist(), last.tolist(), strict=True):
        row[:begin], row[end:] = row[min(begin, length - 1)], row[end - 1]
    return samples

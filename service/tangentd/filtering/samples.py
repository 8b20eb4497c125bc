"""The passes over a batch's samples, in numpy. Each takes records to a few numbers apiece.

Records may come in any order, but are quickest with each channel's together.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from tangentd.arrays import Floats, Ints, Samples
from tangentd.bank import EDGE_BLOCK
from tangentd.records import aligned

_BLOCK_SAMPLES = 1 << 16  # a few float32 blocks of this size stay in a core's own cache
_MIDDLE = np.uint16(0x8000)
_FEW_ROWS = 2  # fetching so many for each record is quicker than a call to BLAS for each channel
ROW_MULTIPLE = 4  # BLAS takes up to twice as long over a matrix whose sides are not multiples of this


class Levels(NamedTuple):
    """Records as levels from a zero of their own. No copy of the samples is made until they are used.

    The zero is subtracted in 16-bit arithmetic. So float32 never sees the baseline, signed and unsigned
    samples are alike, and a record may wrap past the end of the range.
    """

    samples: Samples  # (m, N)
    rows: Ints  # (n,): which of them
    zero: Samples  # (n,)
    room: Samples  # (n,): how far below its zero a record can go

    def of(self, chosen: Ints | slice) -> "Levels":
        return Levels(self.samples, self.rows[chosen], self.zero[chosen], self.room[chosen])

    def at(self, places: Ints) -> Floats:
        """Some levels of each record. The last axis of `places` runs over the records."""
        raw = self.samples.reshape(-1).take(self.rows * self.samples.shape[1] + places)
        return (raw - self.zero + self.room).astype(np.float32) - self.room

    def whole(self, length: int | None = None, out: Floats | None = None) -> Floats:
        """(n, length): the first levels of each record."""
        whole = length in (None, self.samples.shape[1])
        raw = self.samples.take(self.rows, axis=0) if whole else self.samples[self.rows, :length]
        raw -= (self.zero - self.room + _MIDDLE)[:, None]
        levels = np.empty(raw.shape, np.float32) if out is None else out
        levels[:] = raw.view(np.int16)
        if (self.room != self.room[:1]).any():
            levels += (np.float32(_MIDDLE) - self.room)[:, None]
        elif len(raw) and self.room[0] != _MIDDLE:  # adding one number is quicker, and none quicker still
            levels += np.float32(_MIDDLE) - self.room[0]
        return levels


class Weights:
    """A matrix (rows, N) for each slot. They share one block, which a reload gives back whole."""

    def __init__(self, shapes: Sequence[tuple[int, int]]) -> None:
        self.counts = np.array([count for count, _ in shapes], np.intp)
        self.first = np.cumsum(self.counts) - self.counts
        width = max(length for _, length in shapes)
        self.block = aligned(int(self.counts.sum()) * width, np.float32).reshape(self.counts.sum(), width)
        self.block[:] = 0
        self.matrices = [self.block[at : at + n] for at, n in zip(self.first, self.counts, strict=True)]
        self.most = int(self.counts.max())


class Rises(NamedTuple):
    """Where records rise, in blocks of EDGE_BLOCK samples. Each is (n,)."""

    last_before: Ints  # the last block that rises before a span, or -1
    within: Ints  # 1 if any block of the span rises, and otherwise 0
    first_after: Ints  # the first block that rises after it, or the number of blocks


def round_up(count: int) -> int:
    return count + -count % ROW_MULTIPLE


def _blocks(levels: Levels, length: int) -> Iterator[tuple[slice, Floats]]:
    """Some rows at a time, and their first `length` levels. Each block overwrites the last."""
    count = len(levels.rows)
    size = max(1, _BLOCK_SAMPLES // length)
    scratch = np.empty((min(size, count), length), np.float32)
    for start in range(0, count, size):
        rows = slice(start, min(start + size, count))
        yield rows, levels.of(rows).whole(length, scratch[: rows.stop - start])


def runs(slots: Ints) -> Iterator[tuple[slice, int]]:
    """The rows of each run of equal slots, and that slot."""
    ends = [*((slots[1:] != slots[:-1]).nonzero()[0] + 1).tolist(), len(slots)]
    starts = [0, *ends[:-1]]
    return zip(map(slice, starts, ends), slots[starts].tolist(), strict=True)


def _blank_outside(block: Floats, window: Ints) -> None:
    first, last = window
    before = int(first.max())
    block[:, :before] *= np.arange(before) >= first[:, None]
    cut = (last < block.shape[1]).nonzero()[0]
    for row, end in zip(cut.tolist(), last[cut].tolist(), strict=True):
        block[row, end:] = 0


def project(weights: Weights, slots: Ints, levels: Levels, window: Ints | None) -> Floats:
    """(n, rows): P d, for each record d and its slot's matrix P.

    With a `window` (2, n), only the samples from its first row up to its second count.
    """
    length = min(levels.samples.shape[1], weights.block.shape[1])
    products = np.zeros((len(slots), weights.most), np.float32)
    for rows, block in _blocks(levels, length):
        if window is not None:
            _blank_outside(block, window[:, rows])
        out = products[rows]
        if weights.most <= _FEW_ROWS and (weights.counts == weights.most).all():
            own = weights.block.reshape(len(weights.counts), weights.most, -1).take(slots[rows], axis=0)
            np.vecdot(own[:, :, :length], block[:, None], out=out)
            continue
        for run, slot in runs(slots[rows]):
            matrix = weights.matrices[slot]
            np.matmul(block[run], matrix[:, :length].T, out[run, : len(matrix)])
    return products


def project_and_subtract(
    weights: Weights, basis_rows: Ints, slots: Ints, levels: Levels
) -> tuple[Floats, Floats]:
    """P d (n, rows), as `project` gives it; and |d - U^T U d|^2 (n,), which is what a basis leaves of d.

    The orthonormal basis U is the first `basis_rows[slot]` rows of P.
    """
    length = levels.samples.shape[1]
    products = np.zeros((len(slots), weights.most), np.float32)
    outside = np.empty(len(slots), np.float32)
    counts = basis_rows.tolist()
    for rows, block in _blocks(levels, length):
        out = products[rows]
        fitted = np.empty_like(block)
        for run, slot in runs(slots[rows]):
            matrix = weights.matrices[slot][:, :length]
            np.matmul(block[run], matrix.T, out[run, : len(matrix)])
            np.matmul(out[run, : counts[slot]], matrix[: counts[slot]], fitted[run])
        # Subtracting sums of squares would be quicker, but in float32 it loses the residual altogether.
        block -= fitted
        np.vecdot(block, block, out=outside[rows])
    return products, outside


def residual_sums(
    weights: Weights, slots: Ints, levels: Levels, window: Ints, coefficients: Floats
) -> Floats:
    """(3, n): the sums of r, of r^2 and of f r over each `window` (2, n), for the residual r = d - B^T c.

    A slot's matrix is its basis B, followed by one more row f. The `coefficients` c are (n, rows - 1).
    """
    length = levels.samples.shape[1]
    sums = np.empty((3, len(slots)), np.float32)
    ones = np.ones(length, np.float32)
    filter_rows = (weights.first + weights.counts - 1).take(slots)
    for rows, block in _blocks(levels, length):
        own = coefficients[rows]
        fitted = np.empty_like(block)
        for run, slot in runs(slots[rows]):
            basis = weights.matrices[slot][:-1, :length]
            np.matmul(own[run, : len(basis)], basis, fitted[run])
        block -= fitted
        _blank_outside(block, window[:, rows])
        np.matmul(block, ones, sums[0, rows])
        np.vecdot(block, block, out=sums[1, rows])
        np.vecdot(block, weights.block[filter_rows[rows], :length], out=sums[2, rows])
    return sums


def edge_strength(smooth: Floats, lag: int) -> Floats:
    """(n, m): how much smoothed upward records (n, m) both climb and steepen. Only a rising pulse does both.

    With the climb c[i] = x[i] - x[i - lag], it is min(c[i], c[i] - c[i - lag]). Near the start it is what
    of that can be known.
    """
    flat = smooth.reshape(-1)
    climb = np.empty(smooth.shape, smooth.dtype)
    np.subtract(flat[lag:], flat[:-lag], out=climb.reshape(-1)[lag:])
    climb[:, :lag] = 0
    climb.reshape(-1)[lag:] -= np.maximum(climb.reshape(-1)[:-lag], 0)
    climb[:, :lag] = 0
    return climb


def find_rises(levels: Levels, polarity: Floats, lag: Ints, least: Floats, span: Ints) -> Rises:
    """The blocks in which the `edge_strength` of the blocks' means, over `lag` blocks, passes `least`.

    They are told apart by whether they lie before, within or after each record's `span` (2, n) of blocks.
    """
    blocks = levels.samples.shape[1] // EDGE_BLOCK
    mean = np.full(EDGE_BLOCK, 1 / EDGE_BLOCK, np.float32)
    rising = np.empty((len(lag), blocks), bool)
    for rows, block in _blocks(levels, blocks * EDGE_BLOCK):
        means = (block.reshape(-1, EDGE_BLOCK) @ mean).reshape(-1, blocks)
        means *= polarity[rows, None]
        lags = set(lag[rows].tolist())
        for step in lags:
            alike = lag[rows] == step if len(lags) > 1 else slice(None)
            rising[rows][alike] = edge_strength(means[alike], step) > least[rows, None][alike]
    row, place = np.divmod(np.flatnonzero(rising), blocks)
    before = place < span[0].take(row)
    after = place >= span[1].take(row)
    found = Rises(*np.repeat([[-1], [0], [blocks]], len(lag), axis=1))
    np.maximum.at(found.last_before, row[before], place[before])
    found.within[row[~before & ~after]] = 1
    np.minimum.at(found.first_after, row[after], place[after])
    return found


def largest_steps(samples: Samples, rows: Ints) -> Ints:
    """(2, n): the sample after which each record takes its largest step; and the sum of all its steps.

    A step is taken in 16-bit arithmetic, so that a record may wrap.
    """
    found = np.empty((2, len(rows)), np.intp)
    size = max(1, _BLOCK_SAMPLES // samples.shape[1])
    for start in range(0, len(rows), size):
        steps = np.diff(samples[rows[start : start + size]]).view(np.int16)
        found[:, start : start + size] = np.abs(steps).argmax(axis=1), steps.sum(axis=1, dtype=np.int32)
    return found

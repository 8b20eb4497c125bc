"""The only pass over the samples: from records to a few numbers each."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from tangentd.arrays import Floats, Ints, Samples
from tangentd.bank import ChannelFilter, Weights
from tangentd.filtering import cuts
from tangentd.filtering.onsets import delay
from tangentd.records import CACHE_LINE, aligned

BLOCK_SAMPLES = 1 << 16  # two float32 blocks of this size stay in a core's own cache
_OPTIMAL, _BASELINE, _SLOPE, _CONSTANT = range(4)  # the packed rows that follow the projectors


class Projections(NamedTuple):
    coefficients: Floats  # (n, K), whitened
    along_basis: Floats  # (n, K), raw lengths along the orthonormal basis
    outside: Floats  # (n,), the sum of squares that the basis and a constant leave
    height: Floats  # (n,), the constrained optimal filter's output
    baseline: Floats  # (n,), reading the samples as unsigned
    slope: Floats  # (n,), of the pretrigger samples


class Packed:
    """Matrices in one block, which gets huge pages, and goes back to the system whole after a reload."""

    def __init__(self, shapes: Sequence[tuple[int, int]]) -> None:
        sizes = np.prod(shapes, axis=1)
        *self.offsets, total = np.append(0, np.cumsum(sizes + -sizes % (CACHE_LINE // 4))).tolist()
        self.block = aligned(total, np.float32)
        self.matrices = [
            self.block[at : at + size].reshape(shape)
            for at, size, shape in zip(self.offsets, sizes, shapes, strict=True)
        ]


def _pack(weights: Sequence[Weights], pause: Callable[[], object]) -> Packed:
    """Each channel's weights as one matrix (2K + 4, N), so that one product gives everything.

    The projectors come last first, so that channels of different K line up on the four middle rows.
    """
    packed = Packed([(2 * len(channel.projectors) + 4, len(channel.optimal)) for channel in weights])
    for channel, matrix in zip(weights, packed.matrices, strict=True):
        pause()
        samples = len(channel.optimal)
        middle = [channel.optimal, channel.baseline, channel.slope, np.full(samples, 1 / np.sqrt(samples))]
        np.concatenate([np.asarray(channel.projectors)[::-1], middle, channel.directions], out=matrix)
    return packed


class Projector:
    """The channels' weights, packed, and scratch space. For one thread at a time."""

    def __init__(
        self, channels: Sequence[ChannelFilter], components: int, pause: Callable[[], object]
    ) -> None:
        self._components = components
        self._plans = []
        self.weights = _pack([channel.weights for channel in channels], pause)
        for channel, packed in zip(channels, self.weights.matrices, strict=True):
            used = channel.surface.components
            columns = slice(components - used, components + used + 4)
            basis_columns = slice(components + _CONSTANT, columns.stop)
            self._plans.append((packed.T, columns, packed[used + _CONSTANT :], basis_columns))
        peaks = np.array([channel.by_size.peak[-1] for channel in channels]).clip(
            1 - cuts.SAMPLE_RANGE, cuts.SAMPLE_RANGE - 1
        )
        # Samples are taken relative to the first, in 16-bit arithmetic. That removes the baseline before
        # float32 sees it, and treats signed and unsigned samples alike. Tall pulses need centring to fit.
        self.centre = np.where(abs(peaks) > cuts.TALL_PULSE, peaks / 2, 0).astype(np.int16).view(np.uint16)
        size = max(BLOCK_SAMPLES, *(channel.geometry.samples for channel in channels))
        self._scratch = aligned(size, np.uint16), aligned(size, np.float32), aligned(size, np.float32)

    def pulse(self, slot: int, lengths: Floats) -> Floats:
        """(N,): the pulse that has these `lengths` along the basis, less its pretrigger mean."""
        weights, _, basis, _ = self._plans[slot]
        pulse = lengths[: len(basis) - 1] @ basis[1:]
        return pulse - pulse @ weights[:, len(basis) - 1 + _BASELINE]

    def __call__(self, slots: Ints, source: Samples, chosen: Ints, delays: Ints | None) -> Projections:
        """Project the `chosen` rows of `source` (m, N), which are in order of slot.

        For a record d, the coefficients are P d. With the orthonormal rows U of a constant and the basis,
        `along_basis` is U d, and `outside` is |d - U^T U d|^2.
        """
        count = len(slots)
        samples = source.shape[1]
        components = self._components
        block = max(1, BLOCK_SAMPLES // samples)
        whole, data, fitted = (array[: block * samples].reshape(block, samples) for array in self._scratch)
        products = np.zeros((count, 2 * components + 4), np.float32)
        outside = np.empty(count, np.float32)
        origin = self.centre.take(slots)
        last_of_run = np.append(slots[1:] != slots[:-1], True)
        last_of_run[block - 1 :: block] = True
        ends = np.flatnonzero(last_of_run)
        runs = zip((ends % block + 1).tolist(), slots.take(ends).tolist(), strict=True)
        plans = self._plans
        matmul = np.matmul
        for start in range(0, count, block):
            rows = slice(start, start + block)
            raw = source[chosen[rows]]
            if delays is not None:
                delay(raw, delays[rows])
            size = len(raw)
            out = products[rows]
            first = origin[rows]
            first += raw[:, 0]
            np.subtract(raw, first[:, None], out=whole[:size])
            data[:size] = whole[:size].view(np.int16)
            begin = 0
            while begin < size:
                end, slot = next(runs)
                weights, columns, basis, basis_columns = plans[slot]
                matmul(data[begin:end], weights, out[begin:end, columns])
                matmul(out[begin:end, basis_columns], basis, fitted[begin:end])
                begin = end
            # Subtracting sums of squares would be quicker, but in float32 it loses the residual altogether.
            left = np.subtract(data[:size], fitted[:size], out=data[:size])
            np.vecdot(left, left, out=outside[rows])
        return Projections(
            coefficients=np.ascontiguousarray(products[:, components - 1 :: -1]),
            along_basis=products[:, components + _CONSTANT + 1 :],
            outside=outside,
            height=products[:, components + _OPTIMAL],
            baseline=origin + products[:, components + _BASELINE],
            slope=products[:, components + _SLOPE],
        )

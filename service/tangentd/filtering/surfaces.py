"""Finding each record's nearest point on its channel's model, for a whole mixed batch at once.

One step is the paper's tangent filter (Section IV) taken at the current point: in whitened
coefficients it is the least-squares solution along the two tangents. Repeating it from where it lands
leaves no seams between tangents. Past the model's edge, the edge's tangent is used.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from tangentd.bank import SIZE_CELLS, Surface
from tangentd.records import Array

MAX_STEPS = 4  # a pulse needs two; pile-up may never settle, and is flagged anyway
# What is left after a step goes as the step's square; these leave a few hundredths of the noise at most.
SIZE_TOLERANCE = 5e-4
ARRIVAL_TOLERANCE = 4e-3
SMALLEST_SIZE = 0.004  # at zero there is no pulse to take an arrival time from


class Nearest(NamedTuple):
    size: Array  # (n,)
    arrival: Array  # (n,)
    model: Array  # (n, K)


def pad(array: Array, components: int) -> Array:
    """Lengthen the last axis with zeros."""
    padded = np.zeros((*array.shape[:-1], components), np.float32)
    padded[..., : array.shape[-1]] = array
    return padded


class Surfaces:
    """Many channels' surfaces, stacked. A *slot* is a position in the stack."""

    def __init__(self, surfaces: Sequence[Surface], pause: Callable[[], object] = lambda: None) -> None:
        self.components = max(surface.components for surface in surfaces)
        counts = [surface.patches.shape[0] * surface.patches.shape[1] for surface in surfaces]
        self.patches = np.zeros((sum(counts), 16, self.components), np.float32)
        self.start = np.zeros((len(surfaces), 2, self.components), np.float32)
        self.first_patch = np.empty((len(surfaces), SIZE_CELLS + 1), np.int32)
        self.knot = np.empty((len(surfaces), SIZE_CELLS + 1), np.float32)
        self.arrival = np.empty((4, len(surfaces)), np.float32)  # low, high, segment width, last segment
        self.first_order = np.array([surface.first_order for surface in surfaces])
        self._any_first_order = bool(self.first_order.any())
        cells = (np.arange(SIZE_CELLS + 1) + 0.5) / SIZE_CELLS
        offset = 0
        for slot, (surface, count) in enumerate(zip(surfaces, counts, strict=True)):
            pause()
            segments = surface.patches.shape[1]
            components = surface.components
            self.patches[offset : offset + count, :, :components] = surface.patches.reshape(count, 16, -1)
            self.start[slot, :, :components] = surface.start
            segment = np.searchsorted(surface.size_knots[1:-1], cells)
            self.first_patch[slot] = offset + segment * segments
            self.knot[slot] = surface.size_knots[segment]
            low, high = surface.arrival_range
            self.arrival[:, slot] = low, high, (high - low) / segments, segments - 1
            offset += count

    def arrival_range(self, slots: Array) -> Array:
        return self.arrival[:2].take(slots, axis=1)

    def tangents(self, slots: Array, size: Array, arrival: Array) -> Array:
        """(n, 3, K): the model and its derivatives by size and by arrival, at points within its range."""
        low, _, width, last = self.arrival.take(slots, axis=1)
        cell = slots * (SIZE_CELLS + 1) + (size * SIZE_CELLS).astype(np.intp)
        segment = np.minimum(np.floor((arrival - low) / width), last)
        patch = self.first_patch.take(cell) + segment.astype(np.int32)
        powers = np.empty((2, 2, 4, len(slots)), np.float32)  # value or slope; size or arrival; power
        value, slope = powers
        value[:, 0] = 1
        value[0, 1] = size - self.knot.take(cell)
        value[1, 1] = arrival - (low + (segment + 0.5) * width)
        np.multiply(value[:, 1], value[:, 1], out=value[:, 2])
        np.multiply(value[:, 2], value[:, 1], out=value[:, 3])
        slope[:, 0] = 0
        np.multiply(value[:, :3], np.array([[1], [2], [3]], np.float32), out=slope[:, 1:])
        terms = np.empty((3, 4, 4, len(slots)), np.float32)
        np.multiply(value[0, :, None], value[1], out=terms[0])
        np.multiply(slope[0, :, None], value[1], out=terms[1])
        np.multiply(value[0, :, None], slope[1], out=terms[2])
        if self._any_first_order:
            terms[1, :, 1:] *= ~self.first_order.take(slots)
        rows = np.ascontiguousarray(terms.reshape(48, -1).T).reshape(-1, 3, 16)
        return rows @ self.patches.take(patch, axis=0)

    def nearest(self, slots: Array, coefficients: Array) -> Nearest:
        """The nearest points to `coefficients` (n, K). A record's result does not depend on its batch."""
        low, high = self.arrival_range(slots)
        guess = np.einsum("nik,nk->in", self.start.take(slots, axis=0), coefficients)
        size = _clip(guess[0], SMALLEST_SIZE, 1)
        arrival = _clip(guess[1] / size, low, high)
        result = found = self._step(slots, coefficients, size, arrival)
        rows = np.arange(len(slots))
        for _ in range(MAX_STEPS - 1):
            next_size = _clip(found.size, SMALLEST_SIZE, 1)
            next_arrival = _clip(found.arrival, low.take(rows), high.take(rows))
            moved = (abs(next_size - size) > SIZE_TOLERANCE) | (
                abs(next_arrival - arrival) > ARRIVAL_TOLERANCE
            )
            moving = np.flatnonzero(moved)
            if not len(moving):
                break
            rows = rows.take(moving)
            size = next_size.take(moving)
            arrival = next_arrival.take(moving)
            found = self._step(slots.take(rows), coefficients.take(rows, axis=0), size, arrival)
            result.size[rows], result.arrival[rows], result.model[rows] = found
        return result

    def _step(self, slots: Array, coefficients: Array, size: Array, arrival: Array) -> Nearest:
        local = self.tangents(slots, size, arrival)
        model = local[:, 0]
        by_size = local[:, 1]
        by_arrival = local[:, 2]
        offset = coefficients - model
        ss = _dot(by_size, by_size)
        sa = _dot(by_size, by_arrival)
        aa = _dot(by_arrival, by_arrival)
        along_size = _dot(by_size, offset)
        along_arrival = _dot(by_arrival, offset)
        # The second tangent less its part along the first; eliminating this way cannot overflow.
        tiny = np.float32(1e-12)
        lean = sa / (ss + tiny)
        steps = np.ones((len(slots), 3), np.float32)
        steps[:, 2] = (along_arrival - lean * along_size) / np.maximum(aa - lean * sa, aa * 1e-5 + tiny)
        steps[:, 1] = along_size / (ss + tiny) - lean * steps[:, 2]
        return Nearest(size + steps[:, 1], arrival + steps[:, 2], np.einsum("ni,nik->nk", steps, local))


def _dot(left: Array, right: Array) -> Array:
    return np.einsum("nk,nk->n", left, right)


def _clip(values: Array, low: Array | float, high: Array | float) -> Array:
    """Like `np.clip`, but quicker on short arrays, and NaN becomes `low`."""
    return np.fmin(np.fmax(values, low), high)

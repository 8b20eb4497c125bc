"""Each record's nearest point on its channel's model, for a whole mixed batch at once.

The model is a surface v(size, arrival) among K coefficients in which the noise is white. One step towards it
is the paper's tangent filter (Section IV), taken at the current point. Repeating the step from where it lands
leaves no seams between tangents. Past the model's edge, the edge's tangent is used.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from tangentd.arrays import TINY, Floats, Ints
from tangentd.bank import SIZE_CELLS, Surface
from tangentd.filtering import cuts

SMALLEST_SIZE = 0.004  # a surface is not evaluated below this: at zero, no pulse shows an arrival time
LEAST_INDEPENDENCE = 1e-5  # the share of the arrival tangent that is always taken to lie across the size's


class Stopping(NamedTuple):
    """When a descent ends."""

    most_steps: int
    tolerance: Floats  # for each coordinate: a step within all of these is the last


LONE_STOPPING = Stopping(cuts.MAX_STEPS, np.array([cuts.SIZE_TOLERANCE, cuts.ARRIVAL_TOLERANCE], np.float32))


class Step(NamedTuple):
    size: Floats  # (n,)
    arrival: Floats  # (n,), in samples


class Nearest(NamedTuple):
    size: Floats  # (n,)
    arrival: Floats  # (n,), in samples
    model: Floats  # (n, K): the model's coefficients there


def tangent_step(offset: Floats, along_size: Floats, along_arrival: Floats) -> Step:
    """The move along both tangents that best explains `offset` = record - v. All are whitened, and (n, K).

    With J = [dv/dsize, dv/darrival], this is the least-squares solution (J^T J)^-1 J^T offset. Its first row
    is the tangent filter of Equation 8, made blind to arrival time. Writing s and a for the two tangents, it
    is solved by taking from a its part along s, which cannot overflow in float32:

        overlap = s.a / s.s
        arrival = (a - overlap s).offset / (a - overlap s).a
        size    = s.offset / s.s - overlap arrival
    """
    size_squared = _dot(along_size, along_size) + TINY
    arrival_squared = _dot(along_arrival, along_arrival)
    crossed = _dot(along_size, along_arrival)
    overlap = crossed / size_squared
    independent = np.maximum(arrival_squared - overlap * crossed, LEAST_INDEPENDENCE * arrival_squared + TINY)
    size_seen = _dot(along_size, offset)
    arrival = (_dot(along_arrival, offset) - overlap * size_seen) / independent
    return Step(size_seen / size_squared - overlap * arrival, arrival)


def pad(array: Floats, components: int) -> Floats:
    """Lengthen the last axis with zeros."""
    padded = np.zeros((*array.shape[:-1], components), np.float32)
    padded[..., : array.shape[-1]] = array
    return padded


class Surfaces:
    """Many channels' surfaces, side by side. A *slot* is a channel's position among them."""

    def __init__(self, surfaces: Sequence[Surface], pause: Callable[[], object] = lambda: None) -> None:
        self.components = max(surface.components for surface in surfaces)
        counts = [surface.patches.shape[0] * surface.patches.shape[1] for surface in surfaces]
        self.patches = np.zeros((sum(counts), 16, self.components), np.float32)
        self.first_guess = np.zeros((len(surfaces), 2, self.components), np.float32)
        # For each cell of size: its first patch, and the knot that those patches start from.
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
            self.patches[offset : offset + count, :, :components] = np.asarray(surface.patches).reshape(
                count, 16, -1
            )
            self.first_guess[slot, :, :components] = surface.first_guess
            segment = np.searchsorted(surface.size_knots[1:-1], cells)
            self.first_patch[slot] = offset + segment * segments
            self.knot[slot] = surface.size_knots[segment]
            low, high = surface.arrival_range
            self.arrival[:, slot] = low, high, (high - low) / segments, segments - 1
            offset += count

    def arrival_range(self, slots: Ints) -> Floats:
        """(2, n): the earliest and latest arrivals that are modelled."""
        return self.arrival[:2].take(slots, axis=1)

    def tangents(self, slots: Ints, size: Floats, arrival: Floats) -> Floats:
        """(n, 3, K): v, dv/dsize and dv/darrival, at points within the model's range.

        On each patch v = sum of c_ij s^i a^j, for i and j up to 3, where s is the size past the patch's knot
        and a is the arrival past its middle.
        """
        low, _, width, last = self.arrival.take(slots, axis=1)
        cell = slots * (SIZE_CELLS + 1) + (size * SIZE_CELLS).astype(np.intp)
        segment = np.minimum(np.floor((arrival - low) / width), last)
        patch = self.first_patch.take(cell) + segment.astype(np.int32)
        s_powers, s_slopes = cubic_terms(size - self.knot.take(cell))
        a_powers, a_slopes = cubic_terms(arrival - (low + (segment + 0.5) * width))
        terms = np.empty((3, 4, 4, len(slots)), np.float32)
        np.multiply(s_powers[:, None], a_powers, out=terms[0])
        np.multiply(s_slopes[:, None], a_powers, out=terms[1])
        np.multiply(s_powers[:, None], a_slopes, out=terms[2])
        if self._any_first_order:  # the paper takes dv/dsize at the mean arrival
            terms[1, :, 1:] *= ~self.first_order.take(slots)
        rows = np.ascontiguousarray(terms.reshape(48, -1).T).reshape(-1, 3, 16)
        return rows @ self.patches.take(patch, axis=0)

    def nearest(self, slots: Ints, coefficients: Floats, stopping: Stopping = LONE_STOPPING) -> Nearest:
        """The nearest points to `coefficients` (n, K). A record's result does not depend on its batch."""
        low, high = self.arrival_range(slots)
        guess = np.einsum("nik,nk->in", self.first_guess.take(slots, axis=0), coefficients)
        size = clip(guess[0], SMALLEST_SIZE, 1)
        arrival = clip(guess[1] / size, low, high)
        result = found = self._step_from(slots, coefficients, size, arrival)
        rows = np.arange(len(slots))
        for _ in range(stopping.most_steps - 1):
            next_size = clip(found.size, SMALLEST_SIZE, 1)
            next_arrival = clip(found.arrival, low.take(rows), high.take(rows))
            moved = abs(next_size - size) > stopping.tolerance[0]
            moved |= abs(next_arrival - arrival) > stopping.tolerance[1]
            if not moved.any():
                break
            rows = rows[moved]
            size = next_size[moved]
            arrival = next_arrival[moved]
            found = self._step_from(slots.take(rows), coefficients.take(rows, axis=0), size, arrival)
            result.size[rows], result.arrival[rows], result.model[rows] = found
        return result

    def _step_from(self, slots: Ints, coefficients: Floats, size: Floats, arrival: Floats) -> Nearest:
        """Where one `tangent_step` lands. The model there is v + J step, to first order."""
        model, along_size, along_arrival = self.tangents(slots, size, arrival).transpose(1, 0, 2)
        step = tangent_step(coefficients - model, along_size, along_arrival)
        model = model + step.size[:, None] * along_size + step.arrival[:, None] * along_arrival
        return Nearest(size + step.size, arrival + step.arrival, model)


def cubic_terms(x: Floats) -> Floats:
    """(2, 4, n): 1, x, x^2 and x^3; and their derivatives."""
    terms = np.empty((2, 4, len(x)), np.float32)
    powers, slopes = terms
    powers[0] = 1
    powers[1] = x
    np.multiply(powers[1], powers[1], out=powers[2])
    np.multiply(powers[2], powers[1], out=powers[3])
    slopes[0] = 0
    np.multiply(powers[:3], _EXPONENTS, out=slopes[1:])
    return terms


_EXPONENTS = np.array([[1], [2], [3]], np.float32)


def _dot(left: Floats, right: Floats) -> Floats:
    return np.einsum("nk,nk->n", left, right)


def clip(values: Floats, low: Floats | float, high: Floats | float) -> Floats:
    """Like `np.clip`, but quicker on short arrays, and NaN becomes `low`."""
    return np.fmin(np.fmax(values, low), high)

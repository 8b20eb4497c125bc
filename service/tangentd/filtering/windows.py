"""Fitting a pulse on a tail, within the stretch of its record that other pulses leave.

A TES has nearly one state, its temperature, so all that earlier photons leave is one number: the tail's level
at the onset. It is a third coordinate of the model, beside size and arrival; the baseline is a fourth. A
window's projections are weighed by their true covariance, so `variance` holds for any window and any noise.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from tangentd import bank
from tangentd.bank import Recovery
from tangentd.filtering.projection import Packed
from tangentd.filtering.stitching import runs_of
from tangentd.filtering.surfaces import SMALLEST_SIZE, Surfaces
from tangentd.records import Array

SIZE, ARRIVAL, TAIL, OFFSET = range(4)
MAX_STEPS = 8
TOLERANCE = np.array([5e-4, 4e-3, 2e-3, np.inf], np.float32)
LONGEST_STEP = np.array([0.3, 0.7, 0.2, np.inf], np.float32)
_POWERS = np.arange(bank.TAIL_POWERS, dtype=np.float32)


class Windows(NamedTuple):
    start: Array  # which of the channel's starts
    end: Array


class Prior(NamedTuple):
    offset: Array  # the baseline, against the level that was subtracted from the record
    weight: Array  # the inverse of its variance; 0 if it is unknown
    tail_weight: Array  # likewise, of a tail that is taken to be about zero


class Fit(NamedTuple):
    point: Array  # (n, 4): size before its shift, arrival, tail and offset
    covariance: Array  # (n, 4, 4)
    residual: Array  # rms within the window
    height: Array  # the optimal filter's output for that residual
    distance: Array  # chi-squared, among the projections


def _stack(arrays: Sequence[Array]) -> Array:
    """With zeros, to the largest shape."""
    stacked = np.zeros((len(arrays), *np.max([array.shape for array in arrays], axis=0)), np.float32)
    for place, array in zip(stacked, arrays, strict=True):
        place[tuple(map(slice, array.shape))] = array
    return stacked


def shift_terms(size: Array, tail: Array) -> Array:
    """(n, *SHIFT_TERMS): the functions that `Recovery.size_shift` multiplies."""
    powers, across = bank.SHIFT_TERMS
    return np.vander(tail, powers + 1, True)[:, 1:, None] * np.vander(2 * size - 1, across, True)[:, None]


class WindowFitter:
    """Channels' models of tails, stacked by slot. Slots with none must not be asked for."""

    def __init__(
        self,
        models: Sequence[Recovery | None],
        optimal: Sequence[Array],
        surfaces: Surfaces,
        pause: Callable[[], object] = lambda: None,
    ) -> None:
        """`optimal` are the optimal filters, for upward pulses."""
        self._surfaces = surfaces
        own = [model for model in models if model]
        self.place = np.cumsum([model is not None for model in models]) - 1

        def stacked(name: str) -> Array:
            pause()
            return _stack([getattr(model, name) for model in own])

        self.starts, self.ends, self.tallest = (
            stacked(name)[self.place] for name in ("starts", "ends", "tallest")
        )
        self.constant = stacked("constant")
        self.shift = stacked("size_shift")
        self.doubt = stacked("shift_doubt")
        count = self.constant.shape[1]
        self.whiteners = stacked("whiteners")
        self.overlaps = stacked("overlaps")
        self._lower = np.ravel_multi_index(np.tril_indices(count), (count, count))
        mixing = np.zeros((len(own), bank.TAIL_POWERS, surfaces.components + 1, count), np.float32)
        for place, model in zip(mixing, own, strict=True):
            place[:, : model.mixing.shape[1] - 1, : model.mixing.shape[2]] = model.mixing[:, :-1]
            place[:, -1, : model.mixing.shape[2]] = model.mixing[:, -1]
        self.mixing = mixing.reshape(len(own), -1, count)
        # Copies, so that the rest of a bank can be let go: projectors, basis, and then the optimal filter.
        self.weights = Packed([(2 * len(m.basis) + 1, m.basis.shape[1]) if m else (0, 0) for m in models])
        self._vectors: list[tuple[Array, Array, Array] | None] = []
        for known, weights, matrix in zip(models, optimal, self.weights.matrices, strict=True):
            pause()
            if known:
                np.concatenate([known.projectors, known.basis, [weights]], out=matrix)
            half = len(matrix) // 2
            self._vectors.append((matrix[:half].T, matrix[half:-1], matrix[-1]) if known else None)

    def fit(self, slots: Array, levels: Array, windows: Windows, guess: Array, prior: Prior) -> Fit:
        """Fit upward records (n, N), in order of slot, from points `guess` (n, 4).

        `levels` becomes the residuals.
        """
        first = self.starts[slots, windows.start]
        last = self.ends[slots, windows.end]
        spans = list(zip(first.astype(int).tolist(), last.astype(int).tolist(), strict=True))
        opens, closes = (np.flatnonzero(edge).tolist() for edge in runs_of(slots))
        runs = [
            (slice(begin, end + 1), self._vectors[slots[begin]])
            for begin, end in zip(opens, closes, strict=True)
        ]
        projections = np.zeros((len(slots), self.constant.shape[1]), np.float32)
        _blank_outside(levels, spans)
        for rows, vectors in runs:
            assert vectors
            projections[rows, : len(vectors[1])] = levels[rows] @ vectors[0]
        whiteners, responses = self._matrices(self.place[slots], windows)
        white = (whiteners @ projections[:, :, None])[:, :, 0]
        point, covariance, coefficients = self._descend(slots, white, responses, guess, prior)
        for rows, vectors in runs:
            assert vectors
            levels[rows] -= coefficients[rows, : len(vectors[1])] @ vectors[1]
        _blank_outside(levels, spans)
        height = np.empty(len(slots), np.float32)
        for rows, vectors in runs:
            assert vectors
            height[rows] = levels[rows] @ vectors[2]
        # As for a lone pulse, a constant is no misfit.
        mean = levels.sum(axis=1) / (last - first)
        residual = np.sqrt(np.maximum(np.vecdot(levels, levels) / (last - first) - mean**2, 0))
        white -= (responses @ coefficients[:, :, None])[:, :, 0]
        return Fit(point, covariance, residual, height, np.vecdot(white, white))

    def _matrices(self, place: Array, windows: Windows) -> tuple[Array, Array]:
        """What takes each window's projections, and what takes coefficients, to numbers with white noise."""
        overlap = self.overlaps[place, bank.WINDOW_STARTS + windows.end] - self.overlaps[place, windows.start]
        whiteners = np.zeros(overlap.shape, np.float32)
        whiteners.reshape(len(place), -1)[:, self._lower] = self.whiteners[place, windows.start, windows.end]
        return whiteners, whiteners @ overlap

    def _descend(
        self, slots: Array, white: Array, responses: Array, guess: Array, prior: Prior
    ) -> tuple[Array, Array, Array]:
        """Gauss-Newton steps, each of which is a tangent filter.

        Gives the points, covariances and coefficients.
        """
        point = guess.astype(np.float32)
        rows = np.arange(len(slots))
        covariance = np.empty((len(slots), 4, 4))
        coefficients = np.empty(white.shape, np.float32)
        stiffness = np.zeros((len(slots), 4))
        stiffness[:] = 1e-3, 1e-3, 1e-3, 1e-12  # only so that absurd records have a solution
        stiffness[:, TAIL] += prior.tail_weight
        stiffness[:, OFFSET] += prior.weight
        for _ in range(MAX_STEPS):
            at = point[rows]
            local = self._tangents(slots[rows], at)
            seen = (local @ responses[rows].transpose(0, 2, 1)).astype(float)
            slopes = seen[:, 1:]
            normal = slopes @ slopes.transpose(0, 2, 1)
            normal.reshape(-1, 16)[:, ::5] *= 1 + 1e-10
            normal.reshape(-1, 16)[:, ::5] += stiffness[rows]
            pull = (slopes @ (white[rows] - seen[:, 0])[:, :, None])[:, :, 0]
            pull[:, TAIL] -= stiffness[rows, TAIL] * at[:, TAIL]
            pull[:, OFFSET] += stiffness[rows, OFFSET] * (prior.offset[rows] - at[:, OFFSET])
            covariance[rows] = inverse = np.linalg.inv(normal)
            step = (inverse @ pull[:, :, None])[:, :, 0]
            step = (step / np.maximum((np.abs(step) / LONGEST_STEP).max(axis=1), 1)[:, None]).astype(
                np.float32
            )
            point[rows] = at + step
            coefficients[rows] = local[:, 0] + (step[:, None] @ local[:, 1:])[:, 0]
            if not len(rows := rows[(np.abs(step) > TOLERANCE).any(axis=1)]):
                break
        return point, covariance, coefficients

    def lone_coefficients(self, slots: Array, point: Array) -> Array:
        """(n, 3, K + 1): the surface and its two tangents, straight past its edges; then 1, 0 and 0."""
        low, high = self._surfaces.arrival_range(slots)
        held = np.column_stack(
            [
                np.fmin(np.fmax(point[:, SIZE], SMALLEST_SIZE), 1),
                np.fmin(np.fmax(point[:, ARRIVAL], low), high),
            ]
        )
        lone = np.zeros((len(slots), 3, self._surfaces.components + 1), np.float32)
        lone[:, :, :-1] = self._surfaces.tangents(slots, *held.T)
        lone[:, 0, -1] = 1
        lone[:, 0] += ((point[:, :2] - held)[:, None] @ lone[:, 1:])[:, 0]
        return lone

    def _tangents(self, slots: Array, point: Array) -> Array:
        """(n, 5, L): the coefficients at each point, and their derivatives by its four coordinates."""
        lone = self.lone_coefficients(slots, point)
        place = self.place[slots]
        powers = np.vander(point[:, TAIL], bank.TAIL_POWERS, True).astype(np.float32)
        terms = np.empty((len(slots), 4, bank.TAIL_POWERS, lone.shape[2]), np.float32)
        terms[:, :3] = powers[:, None, :, None] * lone[:, :, None]
        terms[:, 3] = (np.roll(powers, 1, axis=1) * _POWERS)[:, :, None] * lone[:, :1]
        local = np.empty((len(slots), 5, self.constant.shape[1]), np.float32)
        local[:, :4] = terms.reshape(len(slots), 4, -1) @ self.mixing[place]
        local[:, 4] = self.constant[place]
        local[:, 0] += point[:, OFFSET, None] * local[:, 4]
        return local

    def sizes(self, slots: Array, fit: Fit) -> tuple[Array, Array, Array]:
        """The size that each photon would have had alone; its scatter; and the bank's own error."""
        place = self.place[slots]
        size = fit.point[:, SIZE].astype(float)
        tail = fit.point[:, TAIL].astype(float)
        shift = self.shift[place]
        step = 1e-4
        here, larger, taller = (
            np.einsum("nij,nij->n", shift_terms(*at), shift)
            for at in ((size, tail), (size + step, tail), (size, tail + step))
        )
        slopes = np.column_stack([1 + (larger - here) / step, (taller - here) / step])
        variance = np.einsum("ni,nij,nj->n", slopes, fit.covariance[:, ::2, ::2], slopes)
        cells = (np.fmin(np.fmax([np.sqrt(np.abs(tail)), size], 0), 0.999) * bank.DOUBT_CELLS).astype(np.intp)
        return size + here, np.sqrt(np.abs(variance)), np.abs(tail) * self.doubt[place, cells[0], cells[1]]


def _blank_outside(levels: Array, spans: list[tuple[int, int]]) -> None:
    for row, (first, last) in zip(levels, spans, strict=True):
        row[:first] = row[last:] = 0

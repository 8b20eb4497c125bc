"""Fitting a pulse on a tail, within the window of its record that other pulses leave.

A TES has nearly one state, its temperature, so what earlier photons leave is one number: the tail's level at
the onset. The model is L coefficients of a basis B, as a function of a point x = (size, arrival, tail,
offset):

    c(x) = sum over p of tail^p [v(size, arrival), 1] M_p + offset c_1

Here v is the lone pulse's surface, M_p is `Recovery.mixing`, and c_1 is a constant level. A record d, cut to
its window, is projected on L vectors P. W whitens the noise of those projections, so that

    y = W P d    has the mean    A c(x),  A = W P B^T,    and unit covariance.

The fit minimises |y - A c(x)|^2 + w_tail tail^2 + w_offset (offset - remembered)^2, with the weights w of the
`Prior`. Its covariance is the inverse of that sum's Hessian, and holds for any window and any noise.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from tangentd import bank
from tangentd.arrays import Floats, Ints
from tangentd.bank import Recovery
from tangentd.filtering import cuts
from tangentd.filtering.pileup.stitching import runs_of
from tangentd.filtering.projection import Packed
from tangentd.filtering.surfaces import Surfaces, clip

SIZE, ARRIVAL, TAIL, OFFSET = range(4)
_POWERS = np.arange(bank.TAIL_POWERS, dtype=np.float32)


class Windows(NamedTuple):
    start: Ints  # (n,): which of the channel's starts
    end: Ints

    def of(self, rows: Ints) -> "Windows":
        return Windows(self.start[rows], self.end[rows])


class Prior(NamedTuple):
    offset: Floats  # (n,): the remembered baseline, against the level that was subtracted from the record
    weight: Floats  # the inverse of its variance; 0 if it is unknown
    tail_weight: Floats  # likewise, of a tail that is taken to be about zero

    def of(self, rows: Ints) -> "Prior":
        return Prior._make(part[rows] for part in self)


class Fit(NamedTuple):
    point: Floats  # (n, 4): x, with the size before its shift
    covariance: Floats  # (n, 4, 4)
    residual: Floats  # (n,): rms within the window, in raw units
    height: Floats  # (n,): the optimal filter's output for that residual
    chi_squared: Floats  # (n,): |y - A c|^2

    def of(self, rows: Ints) -> "Fit":
        return Fit._make(part[rows] for part in self)


class Sizes(NamedTuple):
    """Each is (n,), in units of size."""

    size: Floats  # that the photon would have had alone
    sigma: Floats  # from the noise
    shift_sigma: Floats  # from how well the bank knows what a tail does


class _Vectors(NamedTuple):
    projectors: Floats  # (N, L): P^T
    basis: Floats  # (L, N): B
    optimal: Floats  # (N,)


def shift_terms(size: Floats, tail: Floats) -> Floats:
    """(n, *SHIFT_TERMS): tail^(i + 1) (2 size - 1)^j, the functions that `Recovery.size_shift` multiplies."""
    powers, across = bank.SHIFT_TERMS
    return np.vander(tail, powers + 1, True)[:, 1:, None] * np.vander(2 * size - 1, across, True)[:, None]


def gauss_newton_step(miss: Floats, jacobian: Floats, point: Floats, prior: Prior) -> tuple[Floats, Floats]:
    """The step (n, 4) from `point`, and the covariance H^-1 (n, 4, 4).

    It is a tangent filter in four coordinates.

    `miss` (n, L) is y - A c(x), and `jacobian` (n, 4, L) is J^T = A dc/dx. With the prior's weights w and its
    centre x_0:

        H = J^T J + diag(w),    step = H^-1 (J^T miss + w (x_0 - x))

    A step that is too long for the tangents to hold is shortened, and keeps its direction.
    """
    weights = np.tile(cuts.WEAKEST_PRIOR, (len(point), 1))
    weights[:, TAIL] += prior.tail_weight
    weights[:, OFFSET] += prior.weight
    hessian = jacobian @ jacobian.mT
    diagonal = hessian.reshape(-1, 16)[:, ::5]
    diagonal += cuts.HESSIAN_RIDGE * diagonal + weights
    gradient = (jacobian @ miss[:, :, None])[:, :, 0]
    gradient[:, TAIL] -= weights[:, TAIL] * point[:, TAIL]
    gradient[:, OFFSET] += weights[:, OFFSET] * (prior.offset - point[:, OFFSET])
    covariance = np.linalg.inv(hessian)
    step = (covariance @ gradient[:, :, None])[:, :, 0]
    too_long = np.maximum((np.abs(step) / cuts.LONGEST_STEP).max(axis=1), 1)
    return (step / too_long[:, None]).astype(np.float32), covariance


def _padded_stack(arrays: Sequence[Floats]) -> Floats:
    """With zeros, to the largest shape."""
    stacked = np.zeros((len(arrays), *np.max([array.shape for array in arrays], axis=0)), np.float32)
    for place, array in zip(stacked, arrays, strict=True):
        place[tuple(map(slice, array.shape))] = array
    return stacked


class WindowFitter:
    """Channels' models of tails, side by side. Slots with none must not be asked for."""

    def __init__(
        self,
        models: Sequence[Recovery | None],
        optimal: Sequence[Floats],
        surfaces: Surfaces,
        pause: Callable[[], object] = lambda: None,
    ) -> None:
        """`optimal` are the optimal filters, for upward pulses."""
        self._surfaces = surfaces
        present = [model for model in models if model]
        self.place = np.cumsum([model is not None for model in models]) - 1  # of each slot, among those

        def stacked(name: str) -> Floats:
            pause()
            return _padded_stack([getattr(model, name) for model in present])

        self.starts = stacked("starts")[self.place]
        self.ends = stacked("ends")[self.place]
        self.tallest = stacked("tallest")[self.place]
        self.constant = stacked("constant")
        self.shift = stacked("size_shift")
        self.shift_sigma = stacked("shift_sigma")
        self.whiteners = stacked("whiteners")
        self.overlaps = stacked("overlaps")
        count = self.constant.shape[1]
        self._lower = np.ravel_multi_index(np.tril_indices(count), (count, count))
        mixing = np.zeros((len(present), bank.TAIL_POWERS, surfaces.components + 1, count), np.float32)
        for place, model in zip(mixing, present, strict=True):
            place[:, : model.mixing.shape[1] - 1, : model.mixing.shape[2]] = model.mixing[:, :-1]
            place[:, -1, : model.mixing.shape[2]] = model.mixing[:, -1]
        self.mixing = mixing.reshape(len(present), -1, count)
        # Copies, so that the rest of a bank can be let go: projectors, basis, and then the optimal filter.
        self.weights = Packed([(2 * len(m.basis) + 1, m.basis.shape[1]) if m else (0, 0) for m in models])
        self._vectors: dict[int, _Vectors] = {}
        for slot, (known, matrix) in enumerate(zip(models, self.weights.matrices, strict=True)):
            pause()
            if known:
                np.concatenate([known.projectors, known.basis, [optimal[slot]]], out=matrix)
                half = len(known.basis)
                self._vectors[slot] = _Vectors(matrix[:half].T, matrix[half:-1], matrix[-1])

    def fit(self, slots: Ints, levels: Floats, windows: Windows, guess: Floats, prior: Prior) -> Fit:
        """Fit upward records (n, N), in order of slot, from points `guess` (n, 4).

        `levels` becomes the residuals.
        """
        first = self.starts[slots, windows.start]
        last = self.ends[slots, windows.end]
        spans = list(zip(first.astype(int).tolist(), last.astype(int).tolist(), strict=True))
        opens, closes = (np.flatnonzero(edge).tolist() for edge in runs_of(slots))
        runs = [(slice(a, b + 1), self._vectors[slots[a]]) for a, b in zip(opens, closes, strict=True)]

        _blank_outside(levels, spans)
        projections = np.zeros((len(slots), self.constant.shape[1]), np.float32)
        for rows, vectors in runs:
            projections[rows, : len(vectors.basis)] = levels[rows] @ vectors.projectors
        whiteners, responses = self._matrices(self.place[slots], windows)
        white = (whiteners @ projections[:, :, None])[:, :, 0]
        point, covariance, coefficients = self._descend(slots, white, responses, guess, prior)
        miss = white - (responses @ coefficients[:, :, None])[:, :, 0]

        for rows, vectors in runs:
            levels[rows] -= coefficients[rows, : len(vectors.basis)] @ vectors.basis
        _blank_outside(levels, spans)
        height = np.empty(len(slots), np.float32)
        for rows, vectors in runs:
            height[rows] = levels[rows] @ vectors.optimal
        mean = levels.sum(axis=1) / (last - first)  # as for a lone pulse, a constant is no misfit
        variance = np.vecdot(levels, levels) / (last - first) - mean**2
        return Fit(
            point=point,
            covariance=covariance,
            residual=np.sqrt(np.maximum(variance, 0)),
            height=height,
            chi_squared=np.vecdot(miss, miss),
        )

    def _matrices(self, place: Ints, windows: Windows) -> tuple[Floats, Floats]:
        """W and A for each window, both (n, L, L)."""
        overlap = self.overlaps[place, bank.WINDOW_STARTS + windows.end] - self.overlaps[place, windows.start]
        whiteners = np.zeros(overlap.shape, np.float32)
        whiteners.reshape(len(place), -1)[:, self._lower] = self.whiteners[place, windows.start, windows.end]
        return whiteners, whiteners @ overlap

    def _descend(
        self, slots: Ints, white: Floats, responses: Floats, guess: Floats, prior: Prior
    ) -> tuple[Floats, Floats, Floats]:
        """Step until each point settles.

        Gives x, its covariance and c(x), for y = `white` and A = `responses`.
        """
        point = guess.astype(np.float32)
        covariance = np.empty((len(slots), 4, 4))
        coefficients = np.empty(white.shape, np.float32)
        rows = np.arange(len(slots))
        for _ in range(cuts.MAX_WINDOW_STEPS):
            local = self.model_and_derivatives(slots[rows], point[rows])
            seen = (local @ responses[rows].mT).astype(float)
            miss = white[rows] - seen[:, 0]
            step, covariance[rows] = gauss_newton_step(miss, seen[:, 1:], point[rows], prior.of(rows))
            point[rows] += step
            coefficients[rows] = local[:, 0] + (step[:, None] @ local[:, 1:])[:, 0]
            rows = rows[(np.abs(step) > cuts.WINDOW_TOLERANCE).any(axis=1)]
            if not len(rows):
                break
        return point, covariance, coefficients

    def lone_coefficients(self, slots: Ints, point: Floats) -> Floats:
        """(n, 3, K + 1): [v, 1], and its derivatives by size and arrival.

        It goes on straight past its edges.
        """
        size = clip(point[:, SIZE], cuts.SMALLEST_SIZE, 1)
        arrival = clip(point[:, ARRIVAL], *self._surfaces.arrival_range(slots))
        lone = np.zeros((len(slots), 3, self._surfaces.components + 1), np.float32)
        lone[:, :, :-1] = self._surfaces.tangents(slots, size, arrival)
        lone[:, 0, -1] = 1
        beyond = point[:, :2] - np.column_stack([size, arrival])
        lone[:, 0] += (beyond[:, None] @ lone[:, 1:])[:, 0]
        return lone

    def model_and_derivatives(self, slots: Ints, point: Floats) -> Floats:
        """(n, 5, L): c(x), and its derivatives by the four coordinates."""
        lone = self.lone_coefficients(slots, point)
        place = self.place[slots]
        powers = np.vander(point[:, TAIL], bank.TAIL_POWERS, True).astype(np.float32)
        slopes = np.roll(powers, 1, axis=1) * _POWERS
        terms = np.empty((len(slots), 4, bank.TAIL_POWERS, lone.shape[2]), np.float32)
        terms[:, :3] = powers[:, None, :, None] * lone[:, :, None]
        terms[:, 3] = slopes[:, :, None] * lone[:, :1]
        local = np.empty((len(slots), 5, self.constant.shape[1]), np.float32)
        local[:, :4] = terms.reshape(len(slots), 4, -1) @ self.mixing[place]
        local[:, 4] = self.constant[place]
        local[:, 0] += point[:, OFFSET, None] * local[:, 4]
        return local

    def sizes(self, slots: Ints, fit: Fit) -> Sizes:
        """size + shift(size, tail), which the calibration lines showed, with the fit's errors carried
        through.
        """
        place = self.place[slots]
        size = fit.point[:, SIZE].astype(float)
        tail = fit.point[:, TAIL].astype(float)

        def shift(size: Floats, tail: Floats) -> Floats:
            return np.einsum("nij,nij->n", shift_terms(size, tail), self.shift[place])

        here = shift(size, tail)
        by_size = 1 + (shift(size + cuts.SHIFT_STEP, tail) - here) / cuts.SHIFT_STEP
        by_tail = (shift(size, tail + cuts.SHIFT_STEP) - here) / cuts.SHIFT_STEP
        variance = by_size**2 * fit.covariance[:, SIZE, SIZE] + by_tail**2 * fit.covariance[:, TAIL, TAIL]
        variance += 2 * by_size * by_tail * fit.covariance[:, SIZE, TAIL]
        position = np.array([np.sqrt(np.abs(tail)), size]) * bank.SHIFT_CELLS
        tail_cell, size_cell = clip(position, 0, bank.SHIFT_CELLS - 1).astype(np.intp)
        shift_sigma = np.abs(tail) * self.shift_sigma[place, tail_cell, size_cell]
        return Sizes(size + here, np.sqrt(np.abs(variance)), shift_sigma)


def _blank_outside(levels: Floats, spans: list[tuple[int, int]]) -> None:
    for row, (first, last) in zip(levels, spans, strict=True):
        row[:first] = row[last:] = 0

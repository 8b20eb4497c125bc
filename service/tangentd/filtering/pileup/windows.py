"""Fitting a pulse on a tail, within the window of its record that other pulses leave.

What earlier photons leave is told by up to three numbers. The *tail* h is its level at the onset, which is
all for a TES of one time constant. The *swing* s is how its slope departs from that of a plain fall, as when
pulses ring. The *warmth* w is that of the slow tails, which `warmth` knows from the earlier records. The
model is L coefficients of a basis B, as a function of a point x = (size, arrival, h, offset, s):

    c(x) = sum over p of f_p [v(size, arrival), 1] M_p + offset c_1,    f = (1, h, h^2, h^3, s, s h, w, w h)

Here v is the lone pulse's surface, M_p is `Recovery.mixing`, and c_1 is a constant level. A record d, cut to
its window, is projected on L vectors P. W whitens the noise of those projections, so that

    y = W P d    has the mean    A c(x),  A = W P B^T,    and unit covariance.

The fit minimises |y - A c(x)|^2 + k_tail (h^2 + s^2) + k_offset (offset - remembered)^2, with the weights k
of the `Prior`. Its covariance is the inverse of that sum's Hessian, and holds for any window and any noise.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from tangentd import bank
from tangentd.arrays import Floats, Ints
from tangentd.bank import Recovery
from tangentd.filtering import cuts
from tangentd.filtering.pileup.stitching import runs_of
from tangentd.filtering.projection import Packed
from tangentd.filtering.surfaces import Surfaces, clip, cubic_terms

COORDINATES = 5
SIZE, ARRIVAL, TAIL, OFFSET, SWING = range(COORDINATES)
_POWERS = np.arange(1, bank.TAIL_POWERS)


class Windows(NamedTuple):
    start: Ints  # (n,): which of the channel's starts
    end: Ints

    def of(self, rows: Ints) -> "Windows":
        return Windows(self.start[rows], self.end[rows])


class Prior(NamedTuple):
    offset: Floats  # (n,): the remembered baseline, against the level that was subtracted from the record
    weight: Floats  # the inverse of its variance; 0 if it is unknown
    tail_weight: Floats  # likewise, of a tail that is taken to be about zero
    warmth: Floats  # w, which is taken as known: less the usual, in units of `Crowding.height`

    def of(self, rows: Ints) -> "Prior":
        return Prior._make(part[rows] for part in self)


class Fit(NamedTuple):
    point: Floats  # (n, 5): x, with the size before its shift
    covariance: Floats  # (n, 5, 5)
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


def shape_factors(tail: Floats, swing: Floats, warmth: Floats) -> Floats:
    """(n, SHAPE_FACTORS): f."""
    return np.column_stack(
        [np.vander(tail, bank.TAIL_POWERS, True), swing, swing * tail, warmth, warmth * tail]
    )


def shift_factors(point: Floats, past: Sequence[Floats], count: int) -> Floats:
    """(3, count, n): the first `count` of the factors of the shift, and their derivatives by h and by s.

    They are h, ..., h^5; and then x, x h and x^2 for the swing s, and for each x of the `past`. That is the
    warmth w, its older part, and its `surprise`.
    """
    tail = point[:, TAIL]
    swing = point[:, SWING]
    powers = bank.SHIFT_TERMS[0]
    factors = np.zeros((3, count, len(tail)), np.float32)
    values, by_tail, by_swing = factors
    values[0] = tail
    by_tail[0] = 1
    for row in range(1, powers):
        values[row] = values[row - 1] * tail
        by_tail[row] = (row + 1) * values[row - 1]
    if count > powers:
        for row, state in zip(range(powers, count, 3), (swing, *past), strict=True):
            values[row] = by_tail[row + 1] = state
            values[row + 1] = state * tail
            values[row + 2 : row + 3] = state**2
        by_swing[powers] = 1
        by_swing[powers + 1] = tail
        by_swing[powers + 2] = 2 * swing
    return factors


def shift_terms(point: Floats, past: Sequence[Floats], count: int) -> Floats:
    """(n, 4 count): what `Recovery.size_shift` multiplies: each factor, times powers of 2 size - 1."""
    factors = shift_factors(point, past, count)[0]
    across = np.vander(2 * point[:, SIZE].astype(float) - 1, bank.SHIFT_TERMS[1], True)
    return (factors.T[:, :, None] * across[:, None]).reshape(len(point), -1)


def inverse(matrices: Floats) -> Floats:
    """Of positive definite matrices (n, m, m). For so small an m, numpy's own takes five times as long."""
    entries = np.ascontiguousarray(matrices.transpose(1, 2, 0))
    for pivot in range(len(entries)):  # Gauss and Jordan's elimination, in place
        scale = 1 / entries[pivot, pivot]
        column = entries[:, pivot].copy()
        entries[:, pivot] = 0
        entries[pivot, pivot] = 1
        row = entries[pivot] * scale
        entries -= column[:, None] * row
        entries[pivot] = row
    return entries.transpose(2, 0, 1)


def gauss_newton_step(miss: Floats, jacobian: Floats, point: Floats, prior: Prior) -> tuple[Floats, Floats]:
    """The step (n, 5) from `point`, and the covariance H^-1 (n, 5, 5).

    It is a tangent filter in five coordinates.

    `miss` (n, L) is y - A c(x), and `jacobian` (n, 5, L) is J^T = A dc/dx. With the prior's weights k and its
    centre x_0:

        H = J^T J + diag(k),    step = H^-1 (J^T miss + k (x_0 - x))

    A step that is too long for the tangents to hold is shortened, and keeps its direction.
    """
    weights = np.full(point.shape, cuts.WEAKEST_PRIOR)
    weights[:, TAIL::2] += prior.tail_weight[:, None]  # and the swing
    weights[:, OFFSET] += prior.weight
    hessian = jacobian @ jacobian.mT
    diagonal = hessian.reshape(-1, COORDINATES**2)[:, :: COORDINATES + 1]
    diagonal += cuts.HESSIAN_RIDGE * diagonal + weights
    gradient = (jacobian @ miss[:, :, None])[:, :, 0]
    gradient[:, TAIL::2] -= weights[:, TAIL::2] * point[:, TAIL::2]
    gradient[:, OFFSET] += weights[:, OFFSET] * (prior.offset - point[:, OFFSET])
    covariance = inverse(hessian)
    step = np.einsum("nij,nj->ni", covariance, gradient)
    too_long = np.maximum((np.abs(step) / cuts.LONGEST_STEP).max(axis=1), 1)
    return (step / too_long[:, None]).astype(np.float32), covariance


def _padded_stack(arrays: Sequence[Floats], pause: Callable[[], object]) -> Floats:
    """With zeros, to the largest shape."""
    stacked = np.zeros((len(arrays), *np.max([array.shape for array in arrays], axis=0)), np.float32)
    for place, array in zip(stacked, arrays, strict=True):
        pause()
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
            return _padded_stack([getattr(model, name) for model in present], pause)

        self.starts = stacked("starts")[self.place]
        self.ends = stacked("ends")[self.place]
        self.tallest = stacked("tallest")[self.place]
        self.constant = stacked("constant")
        self.shift = stacked("size_shift")
        self.shift_sigma = stacked("shift_sigma")
        self.shift_root = stacked("shift_root")
        self.whiteners = stacked("whiteners")
        self.overlaps = stacked("overlaps")
        count = self.constant.shape[1]
        self._lower = np.ravel_multi_index(np.tril_indices(count), (count, count))
        self._factors = max(len(model.mixing) for model in present)
        mixing = np.zeros((len(present), self._factors, surfaces.components + 1, count), np.float32)
        for place, model in zip(mixing, present, strict=True):
            place[: len(model.mixing), : model.mixing.shape[1] - 1, : model.mixing.shape[2]] = model.mixing[
                :, :-1
            ]
            place[: len(model.mixing), -1, : model.mixing.shape[2]] = model.mixing[:, -1]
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
        """Fit upward records (n, N), in order of slot, from points `guess` (n, 5).

        `levels` becomes the residuals.
        """
        first = self.starts[slots, windows.start]
        last = self.ends[slots, windows.end]
        runs = [(rows, self._vectors[slot]) for rows, slot in _runs(slots)]

        _blank_outside(levels, first, last)
        projections = np.zeros((len(slots), self.constant.shape[1]), np.float32)
        for rows, vectors in runs:
            projections[rows, : len(vectors.basis)] = levels[rows] @ vectors.projectors
        whiteners, responses = self._matrices(self.place[slots], windows)
        white = (whiteners @ projections[:, :, None])[:, :, 0]
        point, covariance, coefficients = self._descend(slots, white, responses, guess, prior)
        miss = white - (responses @ coefficients[:, :, None])[:, :, 0]

        for rows, vectors in runs:
            levels[rows] -= coefficients[rows, : len(vectors.basis)] @ vectors.basis
        _blank_outside(levels, first, last)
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
        covariance = np.empty((len(slots), COORDINATES, COORDINATES))
        coefficients = np.empty(white.shape, np.float32)
        rows = np.arange(len(slots))
        for _ in range(cuts.MAX_WINDOW_STEPS):
            local = self.model_and_derivatives(slots[rows], point[rows], prior.warmth[rows])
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

    def model_and_derivatives(self, slots: Ints, point: Floats, warmth: Floats) -> Floats:
        """(n, 6, L): c(x), and its derivatives by the five coordinates."""
        lone = self.lone_coefficients(slots, point)
        place = self.place[slots]
        factors = shape_factors(point[:, TAIL], point[:, SWING], warmth).astype(np.float32)
        by_tail, by_swing = slopes = np.zeros((2, *factors.shape), np.float32)
        by_tail[:, _POWERS] = _POWERS * factors[:, _POWERS - 1]
        by_tail[:, bank.TAIL_POWERS + 1 :: 2] = factors[:, bank.TAIL_POWERS :: 2]
        by_swing[:, bank.TAIL_POWERS : bank.TAIL_POWERS + 2] = factors[:, :2]
        terms = np.empty((len(slots), 5, self._factors, lone.shape[2]), np.float32)
        terms[:, :3] = factors[:, None, : self._factors, None] * lone[:, :, None]
        terms[:, 3:] = slopes.swapaxes(0, 1)[:, :, : self._factors, None] * lone[:, None, :1]
        local = np.empty((len(slots), 1 + COORDINATES, self.constant.shape[1]), np.float32)
        local[:, [0, 1 + SIZE, 1 + ARRIVAL, 1 + TAIL, 1 + SWING]] = (
            terms.reshape(len(slots), 5, -1) @ self.mixing[place]
        )
        local[:, 1 + OFFSET] = self.constant[place]
        local[:, 0] += point[:, OFFSET, None] * local[:, 1 + OFFSET]
        return local

    def sizes(self, slots: Ints, fit: Fit, past: Sequence[Floats]) -> Sizes:
        """size + shift(x), which the calibration lines showed, with the fit's errors carried through."""
        place = self.place[slots]
        point = fit.point
        factors = shift_factors(point, past, self.shift.shape[1])
        across, slopes = cubic_terms(2 * point[:, SIZE] - 1)
        # (n, 3, 4): the shift and its derivatives by h and s, as cubics in 2 size - 1.
        cubics = np.ascontiguousarray(factors.transpose(2, 0, 1)) @ self.shift.take(place, axis=0)
        gradient = np.zeros(point.shape)
        shift, gradient[:, TAIL], gradient[:, SWING] = np.einsum("nij,jn->in", cubics, across)
        gradient[:, SIZE] = 1 + 2 * np.einsum("nj,jn->n", cubics[:, 0], slopes)
        variance = np.einsum("ni,nij,nj->n", gradient, fit.covariance, gradient)
        tail = np.abs(point[:, TAIL])
        position = np.array([np.sqrt(tail), point[:, SIZE]]) * bank.SHIFT_CELLS
        tail_cell, size_cell = clip(position, 0, bank.SHIFT_CELLS - 1).astype(np.intp)
        shift_sigma = tail * self.shift_sigma[place, tail_cell, size_cell]
        if self.shift_root.size:  # a channel has that or the table, and zeros for the other
            terms = np.ascontiguousarray((factors[0, :, None] * across).reshape(-1, len(slots)).T)
            for rows, slot in _runs(slots):
                terms[rows] = terms[rows] @ self.shift_root[self.place[slot]]
            shift_sigma += np.sqrt(np.vecdot(terms, terms))
        return Sizes(point[:, SIZE] + shift, np.sqrt(np.abs(variance)), shift_sigma)


def _runs(slots: Ints) -> list[tuple[slice, int]]:
    """The rows of each slot."""
    closes = np.flatnonzero(runs_of(slots)[1])
    bounds = itertools.pairwise([0, *(closes + 1).tolist()])
    return list(zip(itertools.starmap(slice, bounds), slots[closes].tolist(), strict=True))


def _blank_outside(levels: Floats, first: Floats, last: Floats) -> None:
    before = int(first.max())
    levels[:, :before] *= np.arange(before, dtype=np.float32) >= first[:, None]
    cut = np.flatnonzero(last < levels.shape[1])
    for row, end in zip(cut.tolist(), last[cut].astype(int).tolist(), strict=True):
        levels[row, end:] = 0

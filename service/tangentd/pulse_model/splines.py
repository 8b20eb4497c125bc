"""Least-squares splines in pulse size and arrival time, and how much freedom to give them."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, ndimage
from scipy.interpolate import BSpline

from tangentd.arrays import Floats
from tangentd.bank import SIZE_CELLS

# Rungs are (degree, interior knots).
_SIZE_LADDER = ((1, 0), (2, 0), (3, 0), (3, 1), (3, 2), (3, 3), (3, 5), (3, 7), (3, 10), (3, 14))
_ARRIVAL_LADDER = ((1, 0), (2, 0), (3, 0), (3, 1), (3, 2), (3, 4), (3, 7), (3, 11))
_MIN_KNOT_CELLS = 3  # wider than any line, so that a spline cannot follow the noise in its labels
_PULSES_FOR_EACH_TERM = 6
_WORTHWHILE = 0.995  # of the error: more freedom must lower it this far
_KNOT_SMOOTHING = 1.5  # cells
_MIDDLE_ARRIVALS = 0.8  # of the range
_MOST_LEVERAGE = 0.99
_COVERED_QUANTILES = (0.02, 0.98)
_BETWEEN_WEIGHT = 0.5  # of the variance between the lines, beside the error on them
_RIDGE = 1e-11  # of the trace
_BENDING_STEPS = 32


@dataclass(frozen=True)
class Freedom:
    """Degree and interior knots of: the curve in size, its terms in arrival, and those terms in size."""

    size: tuple[int, int] = (3, 0)
    arrival: tuple[int, int] = (2, 0)
    coupling: tuple[int, int] = (2, 0)

    @property
    def terms(self) -> int:
        return sum(self.size) + sum(self.arrival) * sum(self.coupling)


def place_knots(size: Floats, count: int) -> Floats:
    """Up to `count` interior knots: denser where the data are, but never crowded into one line."""
    counts = np.histogram(size, SIZE_CELLS, (0, 1))[0]
    weight = np.sqrt(ndimage.gaussian_filter1d(counts.astype(float), _KNOT_SMOOTHING))
    cumulative = np.append(0, np.cumsum(weight + 1e-9))
    wanted = np.interp(
        np.arange(1, count + 1) / (count + 1), cumulative / cumulative[-1], np.arange(SIZE_CELLS + 1)
    )
    cells = [0]
    for cell in np.rint(wanted):
        if cells[-1] + _MIN_KNOT_CELLS <= cell <= SIZE_CELLS - _MIN_KNOT_CELLS:
            cells.append(int(cell))
    return np.array(cells[1:]) / SIZE_CELLS


def _basis(degree: int, interior: Floats, low: float, high: float) -> BSpline:
    """B-splines less their values at zero, without the one that this makes redundant."""
    knots = np.concatenate([np.full(degree + 1, low), interior, np.full(degree + 1, high)])
    identity = np.eye(len(knots) - degree - 1)
    return BSpline(knots, (identity - BSpline(knots, identity, degree)(0.0))[:, 1:], degree)


def _taylor(basis: BSpline, points: Floats) -> Floats:
    """(points, 4, functions): the cubic's coefficients about each point."""
    return np.stack([basis(points, power) / math.factorial(power) for power in range(4)], axis=1)


class Design:
    """The functions of (size, arrival) that a surface is a sum of. All vanish at zero size."""

    def __init__(self, freedom: Freedom, size: Floats, arrival_range: tuple[float, float]) -> None:
        self.freedom = freedom
        self.arrival_range = arrival_range
        interior = place_knots(size, freedom.size[1])
        self.size_knots = np.concatenate([[0], interior, [1]])
        self._edges = np.linspace(*arrival_range, freedom.arrival[1] + 2)
        coarse = min(freedom.coupling[1], len(interior))
        chosen = interior[((np.arange(coarse) + 0.5) * len(interior) / max(coarse, 1)).astype(int)]
        self._size = _basis(freedom.size[0], interior, 0, 1)
        self.curve_terms = freedom.size[0] + len(interior)
        self._coupling = _basis(freedom.coupling[0], chosen, 0, 1)
        self._arrival = _basis(freedom.arrival[0], self._edges[1:-1], *arrival_range)

    def curve(self, size: Floats, derivative: int = 0) -> Floats:
        """(n, curve_terms): the functions that are left at zero arrival. They come first."""
        return self._size(size, derivative)

    def matrix(self, size: Floats, arrival: Floats) -> Floats:
        """(n, terms)."""
        crossed = (
            self._coupling(size).T.copy()[:, None] * self._arrival(arrival).T.copy()
        )  # long rows are quick
        return np.vstack([self._size(size).T, crossed.reshape(-1, len(size))]).T

    def patches(self, coefficients: Floats) -> Floats:
        """`Surface.patches` for the sum with `coefficients` (terms, K)."""
        starts = self.size_knots[:-1]
        middles = (self._edges[1:] + self._edges[:-1]) / 2
        size = _taylor(self._size, starts)
        coupling = _taylor(self._coupling, starts)
        arrival = _taylor(self._arrival, middles)
        crossed = coefficients[size.shape[2] :].reshape(coupling.shape[2], arrival.shape[2], -1)
        patches = np.einsum("sia,tjb,abk->stijk", coupling, arrival, crossed, optimize=True)
        patches[:, :, :, 0] += (size @ coefficients[: size.shape[2]])[:, None]
        return patches.reshape(len(starts), len(middles), 16, -1)

    def bending(self, length: float) -> Floats:
        """Rows to add to `matrix`, with zero values, when the largest pulse is `length` noise units long.

        Too weak to matter where there are pulses, they keep the surface from swinging where there are none.
        """
        size, arrival = np.meshgrid(
            np.linspace(0, 1, _BENDING_STEPS + 1), np.linspace(*self.arrival_range, 3)
        )
        rows = self.matrix(size.ravel(), arrival.ravel()).reshape(3, _BENDING_STEPS + 1, -1)
        return np.diff(rows, 2, axis=1).reshape(-1, rows.shape[2]) * _BENDING_STEPS**2 / length

    def grid(self, low: float, high: float) -> tuple[Floats, Floats]:
        """Points spread over sizes from `low` to `high`, and over the middle of the arrival range."""
        size, arrival = np.meshgrid(
            np.linspace(low, high, 40), _MIDDLE_ARRIVALS * np.linspace(*self.arrival_range, 9)
        )
        return size.ravel(), arrival.ravel()


def normal_matrix(matrix: Floats) -> Floats:
    """X^T X. A slight ridge keeps terms with no data at zero."""
    gram = matrix.T @ matrix
    return gram + _RIDGE * np.trace(gram) * np.eye(len(gram))


def normal_root(matrix: Floats) -> Floats:
    return linalg.cholesky(normal_matrix(matrix), lower=True)


def least_squares(matrix: Floats, values: Floats) -> Floats:
    return linalg.cho_solve((normal_root(matrix), True), matrix.T @ values)


def cross_validation_error(design: Design, size: Floats, arrival: Floats, values: Floats) -> float:
    """The leave-one-out squared distance, plus the variance expected at energies between the lines.

    A pulse's leave-one-out miss is its residual over 1 - h, for its leverage h = x^T (X^T X)^-1 x.
    Without the second part, nothing would hold the surface where the calibration run has no pulses.
    """
    matrix = design.matrix(size, arrival)
    inverse = linalg.solve_triangular(normal_root(matrix), np.eye(matrix.shape[1]), lower=True).T
    orthonormal = matrix @ inverse
    leverage = np.minimum(np.einsum("ij,ij->i", orthonormal, orthonormal), _MOST_LEVERAGE)
    missed = values - orthonormal @ (orthonormal.T @ values)
    left_out = np.sqrt(np.einsum("ij,ij->i", missed, missed)) / (1 - leverage)
    between = np.sum(
        (design.matrix(*design.grid(*np.quantile(size, _COVERED_QUANTILES))) @ inverse) ** 2, axis=1
    )
    return float(left_out.mean() ** 2 * (1 + _BETWEEN_WEIGHT * between.mean()))


def choose_freedom(
    start: Freedom,
    size: Floats,
    arrival: Floats,
    values: Floats,
    arrival_range: tuple[float, float],
    knots: int | None,
) -> Freedom:
    """Climb each kind of freedom in turn for as long as cross-validation rewards it."""
    errors: dict[Freedom, float] = {}

    def error(freedom: Freedom) -> float:
        if freedom not in errors:
            affordable = freedom.terms * _PULSES_FOR_EACH_TERM <= len(size)
            design = Design(freedom, size, arrival_range)
            errors[freedom] = (
                cross_validation_error(design, size, arrival, values) if affordable else math.inf
            )
        return errors[freedom]

    def climb(freedom: Freedom, kind: str, ladder: Sequence[tuple[int, int]]) -> Freedom:
        best = dataclasses.replace(freedom, **{kind: ladder[0]})
        failures = 0
        for rung in ladder[1:]:
            candidate = dataclasses.replace(freedom, **{kind: rung})
            best, failures = (
                (candidate, 0) if error(candidate) < _WORTHWHILE * error(best) else (best, failures + 1)
            )
            if failures == 2:
                break
        return best

    freedom = climb(start, "size", _SIZE_LADDER if knots is None else [(3, knots)])
    freedom = climb(freedom, "arrival", _ARRIVAL_LADDER)
    return climb(freedom, "coupling", [rung for rung in _SIZE_LADDER[:7] if rung[1] <= freedom.size[1]])

"""The pulse model v(size, arrival), learnt from a calibration run (paper, Section V-A, and beyond).

Size is the pulse rms over that of the largest pulse modelled; energies come later. The first labels
are each record's own rms. They are noisy, and a spline would follow that noise, so each round replaces
them with the rms of the noise-free model pulse nearest to the record. Pulse rms hardly depends on
arrival time, which is what keeps the two coordinates apart.
"""

import functools
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from tangentd.arrays import Floats, Mask
from tangentd.bank import Surface
from tangentd.filtering.surfaces import Surfaces
from tangentd.pulse_model.filters import time_derivative
from tangentd.pulse_model.noise import Noise
from tangentd.pulse_model.pulses import Envelope, Pulses, require_enough, resemble_neighbours
from tangentd.pulse_model.splines import Design, Freedom, choose_freedom, least_squares, normal_matrix
from tangentd.robust import robust_sigma

PAPER_BASIS_VECTORS = 9
_SEARCH_VECTORS = 24
_MAX_PURGES = 8
_MAX_CHOICES = 4
_INSIDE_LIMIT = 4.0  # times the usual whitened distance from the surface
_ALWAYS_NEAR = 0.015  # of the pulse: a misfit this small may be the surface's fault, and must reach the fit
_SETTLED = 0.002
_BLOCK = 128
_OUTSIDE_SIGMAS = 6.0  # of the whitened distance from the basis
_LEAST_OUTSIDE_LIMIT = 1.15  # times the usual one
_MOST_LEVERAGE = 0.95
_NOISE_EDGE_MARGIN = 1.05
_ARRIVAL_QUANTILES = (0.001, 0.999)
_ARRIVAL_MARGIN = 0.02  # samples
_COMPANY = 1.04  # pulses within this ratio of each other carry the model
_SIZE_MARGIN = 1.01
_SMALLEST_GUESSED = 0.02  # in size


@dataclass(frozen=True)
class PulseModel:
    """`shapes` (terms, N) are the raw pulses that `design`'s functions multiply."""

    design: Design
    shapes: Floats
    first_order: bool
    rms_at_size_one: float
    clean: Mask  # (n,) bool, over the pulses given
    size: Floats  # of the clean pulses
    arrival: Floats

    def pulse(self, size: Floats, derivative: int = 0) -> Floats:
        """(n, N): v, or its derivative by size, at the mean arrival time."""
        curve = self.design.curve(size, derivative)
        return curve @ self.shapes[: curve.shape[1]]


def _orthonormal(columns: Floats) -> Floats:
    return linalg.qr(columns, mode="economic", check_finite=False)[0]


def _leading_combinations(white: Floats, rows: Mask, count: int) -> Floats:
    """(K, n): the sums of `rows` that are their leading singular vectors, as far as those exceed noise.

    It is a randomised SVD of the whitened pulses (n, N), with two power iterations.
    """
    sketch = np.random.default_rng(0).standard_normal((white.shape[1], min(count + 8, *white.shape)))
    keep = rows[:, None]
    left: Floats = keep * (white @ sketch.astype(np.float32))
    for _ in range(2):
        left = keep * (white @ _orthonormal(white.T @ _orthonormal(left)))
    left = _orthonormal(left.astype(float))
    rotation, values, _ = np.linalg.svd(_combine(left.T, white), full_matrices=False)
    # The largest singular value of noise.
    edge = _NOISE_EDGE_MARGIN * (np.sqrt(rows.sum()) + np.sqrt(white.shape[1]))
    kept = min(max(4, np.count_nonzero(values > edge)), count, np.count_nonzero(values > 1e-9 * values[0]))
    return ((left @ rotation[:, :kept]) / values[:kept]).T


def _blocks(rows: Floats) -> list[Floats]:
    return np.split(rows, range(_BLOCK, len(rows), _BLOCK))


def _combine(combinations: Floats, samples: Floats) -> Floats:
    """The float64 product, without a float64 copy of all the samples."""
    pairs = zip(_blocks(combinations.T), _blocks(samples), strict=True)
    return functools.reduce(np.add, (weights.T @ rows.astype(float) for weights, rows in pairs))


def _first_arrivals(rms: Floats, coefficients: Floats, basis: Floats, clean: Mask) -> Floats:
    """Each pulse's delay in samples from the mean pulse of its size, to first order.

    With that mean v, it is -(record - v).v' / v'.v', where v' = dv/dt.
    """
    size = rms / rms[clean].max()
    curve = Design(Freedom(size=(3, 0)), size[clean], (-1, 1)).curve(np.minimum(size, 1))
    mean = curve @ least_squares(curve[clean], coefficients[clean])
    slopes = time_derivative(basis)
    along = np.einsum("ij,ij->i", (coefficients - mean) @ (basis @ slopes.T), mean)
    return -along / np.einsum("ij,ij->i", mean @ (slopes @ slopes.T), mean)


def _arrival_range(arrival: Floats) -> tuple[float, float]:
    reach = max(5 * robust_sigma(arrival), 1.0)
    low, high = np.clip(np.quantile(arrival, _ARRIVAL_QUANTILES), -reach, reach)
    return min(float(low), 0) - _ARRIVAL_MARGIN, max(float(high), 0) + _ARRIVAL_MARGIN


def _largest_supported(rms: Floats) -> float:
    """The largest label that has company; one stray pulse cannot carry the model."""
    ordered = np.sort(rms)
    company = max(2, len(rms) // 2000)
    supported = np.flatnonzero(ordered[company:] < _COMPANY * ordered[:-company])
    return _SIZE_MARGIN * float(ordered[supported[-1] + company] if len(supported) else ordered[-1])


def make_surface(design: Design, coefficients: Floats, first_order: bool = False) -> Surface:
    """The surface with `coefficients` (terms, K) in whitened units, and linear first guesses for it."""
    size, arrival = design.grid(_SMALLEST_GUESSED, 1)
    points = design.matrix(size, arrival) @ coefficients
    gram = points.T @ points + 4 * len(size) * np.eye(points.shape[1])  # as if they carried noise
    start = np.linalg.solve(gram, points.T @ np.column_stack([size, size * arrival])).T
    arrays = (design.patches(coefficients), design.size_knots, np.array(design.arrival_range), start)
    patches, knots, arrival_range, start = (np.ascontiguousarray(array, np.float32) for array in arrays)
    return Surface(
        patches=patches,
        size_knots=knots,
        arrival_range=arrival_range,
        first_guess=start,
        first_order=first_order,
    )


class _Learner:
    """The labels, the basis and the set of clean pulses, each improved from the others in turn."""

    def __init__(self, pulses: Pulses, noise: Noise) -> None:
        self._pulses = pulses
        self.measured_rms = self.rms = pulses.rms(pulses.samples)
        self.clean = resemble_neighbours(pulses, self.rms)
        self._white = noise.whiten_many(pulses.samples)
        constant = noise.whiten(np.ones(pulses.samples.shape[1]))
        constant = (constant / np.linalg.norm(constant)).astype(np.float32)
        for rows in _blocks(self._white):
            rows -= np.outer(rows @ constant, constant)
        self._power = np.einsum("ij,ij->i", self._white, self._white, dtype=float)
        self.find_basis()
        self.arrival = _first_arrivals(self.rms, self.coefficients, self.basis, self.clean)
        self._freedom = Freedom()

    def _require_enough(self) -> None:
        require_enough(int(self.clean.sum()), len(self.clean))

    def find_basis(self) -> None:
        self._require_enough()
        combinations = _leading_combinations(self._white, self.clean, _SEARCH_VECTORS)
        self.basis = _combine(combinations, self._pulses.samples)
        axes = _combine(combinations, self._white)
        self.coefficients = np.concatenate([rows.astype(float) @ axes.T for rows in _blocks(self._white)])

    def fit(self, *, choose: bool = False, knots: int | None = None) -> None:
        """Least-squares splines of the clean pulses' coefficients, in size and arrival.

        They may `choose` their freedom.
        """
        self._require_enough()
        self.arrival = self.arrival - np.median(self.arrival[self.clean])
        self.full = _largest_supported(self.rms[self.clean])
        span = _arrival_range(self.arrival[self.clean])
        self.clean &= (self.rms <= self.full) & (self.arrival >= span[0]) & (self.arrival <= span[1])
        self._require_enough()
        size = self.rms[self.clean] / self.full
        arrival = self.arrival[self.clean]
        values = self.coefficients[self.clean]
        if choose:
            self._freedom = choose_freedom(self._freedom, size, arrival, values, span, knots)
        self.design = Design(self._freedom, size, span)
        matrix = self.design.matrix(size, arrival)
        bending = self.design.bending(float(np.linalg.norm(values[size.argmax()])))
        self.fitted = least_squares(np.vstack([matrix, bending]), np.pad(values, ((0, len(bending)), (0, 0))))
        self._leverage = np.zeros(len(self.clean))
        self._leverage[self.clean] = np.vecdot(matrix, matrix @ np.linalg.inv(normal_matrix(matrix)))

    def relabel(self) -> float:
        """Label and judge every pulse afresh by its nearest model pulse. Returns the share newly cut."""
        surfaces = Surfaces([make_surface(self.design, self.fitted)])
        nearest = surfaces.nearest(np.zeros(len(self.rms), np.intp), self.coefficients.astype(np.float32))
        model = nearest.model.astype(float)
        after = self.basis[:, self._pulses.onset :]
        self.rms = np.sqrt(np.einsum("ij,ij->i", model @ (after @ after.T), model) / after.shape[1])
        self.arrival = nearest.arrival.astype(float)
        # A lone outlier draws the surface to itself, so judge each pulse as if it had been left out.
        inside = np.linalg.norm(self.coefficients - model, axis=1) / (
            1 - np.minimum(self._leverage, _MOST_LEVERAGE)
        )
        outside = np.sqrt(np.abs(self._power - np.einsum("ij,ij->i", self.coefficients, self.coefficients)))
        before = self.clean
        self.clean = nearest.size > 0
        usual = Envelope.of(self.rms[before], inside[before]).typical(self.rms)
        self.clean &= inside < np.maximum(_INSIDE_LIMIT * usual, _ALWAYS_NEAR * np.linalg.norm(model, axis=1))
        self.clean &= outside < Envelope.of(self.rms[before], outside[before]).limit(
            self.rms, _OUTSIDE_SIGMAS, _LEAST_OUTSIDE_LIMIT
        )
        return float(np.mean(before & ~self.clean))


def fit_model(pulses: Pulses, noise: Noise, *, paper: bool = False, knots: int | None = None) -> PulseModel:
    """Fit the surface, or the paper's curve with its dv/dt term, leaving out pulses that do not follow it."""
    learner = _Learner(pulses, noise)
    for _ in range(_MAX_PURGES):  # a stiff surface cannot bend to take in pile-up
        learner.fit()
        if learner.relabel() < _SETTLED:
            break
    for round_number in range(_MAX_CHOICES):
        learner.find_basis()
        learner.fit(choose=True, knots=knots)
        if learner.relabel() < _SETTLED and round_number:
            break
    learner.fit()
    design = learner.design
    shapes: Floats = learner.fitted @ learner.basis
    clean = learner.clean
    if paper:
        design, shapes = _paper_curve(learner)
    return PulseModel(
        design=design,
        shapes=shapes,
        first_order=paper,
        rms_at_size_one=learner.full,
        clean=clean,
        size=learner.rms[clean] / learner.full,
        arrival=learner.arrival[clean],
    )


def _paper_curve(learner: _Learner) -> tuple[Design, Floats]:
    """Splines of nine SVD coefficients against plain pulse rms, and -dv/dt as the arrival term."""
    rung = learner.design.freedom.size
    span = learner.design.arrival_range
    size = learner.measured_rms[learner.clean] / learner.full
    kept = slice(PAPER_BASIS_VECTORS)
    design = Design(Freedom(rung, (1, 0), rung), size, span)
    curve = least_squares(design.curve(size), learner.coefficients[learner.clean, kept]) @ learner.basis[kept]
    # The arrival term's function is arrival / span.
    return design, np.vstack([curve, -(span[1] - span[0]) * time_derivative(curve)])

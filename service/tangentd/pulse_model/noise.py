"""A channel's noise: its covariance from records, and whitening by it (paper, Section II)."""

from functools import cached_property

import numpy as np
from scipy import fft, linalg

from tangentd.arrays import Floats, Mask
from tangentd.errors import BuildError
from tangentd.records import fold
from tangentd.robust import circular_level

MAX_ORDER = 512
_QUARTILE_SIGMAS = 0.6745  # of a Gaussian, from its median
_QUIET_SIGMAS = 6.0
_LEAST_QUIET_EXCESS = 0.5  # in the logarithm of a record's swing


class Noise:
    """Stationary noise, given by its autocovariance (N,) in raw units squared."""

    def __init__(self, autocovariance: Floats) -> None:
        self.autocovariance = np.asarray(autocovariance, float)
        if self.autocovariance.ndim != 1 or not np.isfinite(self.autocovariance).all():
            raise BuildError("an autocovariance must be one row of finite numbers")

    @classmethod
    def from_records(
        cls, records: Floats, samples: int | None = None, *, flux_quantum: float = 4096
    ) -> "Noise":
        """Estimate from pulse-free records (n, M), for records of `samples` (by default M).

        An autoregressive model is fitted, of the order that the data support. That is positive definite
        however short the run, resolves sharp lines, and needs no record to follow on from the last.
        """
        records = np.asarray(records, float)
        if records.ndim != 2 or not len(records) or records.shape[1] < 8:
            raise BuildError("noise records must be an array (records, samples) of at least 8 samples each")
        means = records.mean(axis=1)
        centred = records - means[:, None]
        if not centred.any():
            raise BuildError("the noise records are constant: the channel is dead")
        # The records' means hold the slowest noise, but also flux jumps and long drifts. Fold away the
        # jumps, and allow the rest no more than the two halves of a record suggest, so that neither the
        # order of the records nor the time between them matters.
        wander = fold(means - circular_level(means, flux_quantum), flux_quantum)
        half = records.shape[1] // 2
        allowed = np.mean((centred[:, :half].mean(axis=1) - centred[:, half:].mean(axis=1)) ** 2) / 2
        wander *= min(1, np.sqrt(allowed / max(np.mean(wander**2), 1e-12)))
        centred += wander[:, None]
        lost_with_mean = centred.var() / records.size
        products = centred.T @ centred / len(records) + lost_with_mean
        variance, reflections = _burg(products, len(records))
        return cls(_autocovariance(variance, reflections, samples or records.shape[1]))

    @classmethod
    def white(cls, sigma: float, samples: int) -> "Noise":
        return cls(np.append(sigma**2, np.zeros(samples - 1)))

    @property
    def covariance(self) -> Floats:
        """The paper's R, (N, N)."""
        return linalg.toeplitz(self.autocovariance)

    @cached_property
    def _root(self) -> Floats:
        try:
            return linalg.cholesky(self.covariance, lower=True, overwrite_a=True, check_finite=False)
        except linalg.LinAlgError:
            raise BuildError("the noise covariance is not positive definite") from None

    def whiten(self, records: Floats) -> Floats:
        """W d for each row (..., N), where R^-1 = W^T W."""
        return linalg.solve_triangular(self._root, np.transpose(records), lower=True, check_finite=False).T

    def whiten_many(self, records: Floats) -> Floats:
        """`whiten` in float32, which is twice as fast, and as exact as samples are kept."""
        root = self._root.astype(np.float32)
        return linalg.solve_triangular(root, records.astype(np.float32).T, lower=True, check_finite=False).T

    def colour(self, white: Floats) -> Floats:
        """The inverse of `whiten`."""
        return white @ self._root.T

    def unwhiten_filter(self, vectors: Floats) -> Floats:
        """W^T a for each row: the filter for raw records that acts as `a` does on whitened ones."""
        return linalg.solve_triangular(
            self._root, np.transpose(vectors), lower=True, trans="T", check_finite=False
        ).T

    @property
    def fresh_variance(self) -> float:
        """Of the part of a sample that those before it do not foretell."""
        return float(self._root[-1, -1] ** 2)

    def surprise(self, records: Floats) -> float:
        """Minus twice the mean log likelihood of records (n, N), but for a constant."""
        return float(
            np.sum(self.whiten(records) ** 2) / len(records) + 2 * np.log(np.abs(np.diag(self._root))).sum()
        )

    def filter_covariance(self, filters: Floats) -> Floats:
        """f^T R f: a number for one filter (N,), a matrix for several (m, N)."""
        coloured = filters @ self._root
        return coloured @ coloured.T

    def spectrum(self, sample_period_s: float) -> tuple[Floats, Floats]:
        """Frequencies in Hz, and the one-sided power density in raw units squared per Hz."""
        count = len(self.autocovariance)
        tapered = self.autocovariance * np.cos(np.linspace(0, np.pi / 2, count)) ** 2
        density = 2 * sample_period_s * fft.dct(tapered, type=1)
        return np.linspace(0, 0.5 / sample_period_s, count)[1::2], np.abs(density[1::2])


def quiet_records(records: Floats) -> Mask:
    """Which noise records (n, M) hold no pulse, flux jump or glitch."""
    centred = records - records.mean(axis=1, keepdims=True)
    quiet = np.ones(len(records), bool)
    for measure in (centred.std(axis=1), np.abs(centred).max(axis=1), np.abs(np.diff(centred)).max(axis=1)):
        level = np.log(measure + 0.1)
        # The lower quartile and the median stay among the quiet records when nearly half are not.
        low, middle = np.quantile(level, [0.25, 0.5])
        quiet &= level < middle + max(_QUIET_SIGMAS * (middle - low) / _QUARTILE_SIGMAS, _LEAST_QUIET_EXCESS)
    return quiet


def _burg(products: Floats, records: int) -> tuple[float, Floats]:
    """Burg's recursion on the mean products of samples (M, M): the variance and reflection coefficients."""
    length = len(products)
    order = min(MAX_ORDER, length // 2, max(2, records * length // 8))
    positions = length - order
    # lagged[i, j] is the mean of x[t + i] x[t + j] over every position t, forward and backward in time.
    lagged = np.empty((order + 1, order + 1))
    for lag in range(order + 1):
        sums = np.append(0, np.cumsum(np.diagonal(products, lag)))
        rows = np.arange(order + 1 - lag)
        lagged[rows, rows + lag] = lagged[rows + lag, rows] = (
            sums[rows + positions] - sums[rows]
        ) / positions
    lagged = (lagged + lagged[::-1, ::-1]) / 2
    lagged[np.diag_indices(order + 1)] *= 1 + 1e-9
    predictor = np.ones(1)
    reflections = np.empty(order)
    for step in range(order):
        pair = np.array([np.append(predictor, 0), np.append(0, predictor[::-1])])
        first = (order - step - 1) // 2
        power = pair @ lagged[first : first + step + 2, first : first + step + 2] @ pair.T
        reflections[step] = np.clip(-2 * power[0, 1] / np.trace(power), -1 + 1e-9, 1 - 1e-9)
        predictor = pair[0] + reflections[step] * pair[1]
    # Akaike's criterion chooses the order.
    cost = records * positions * np.cumsum(np.log1p(-(reflections**2))) + 2 * np.arange(1, order + 1)
    return float(lagged[order // 2, order // 2]), reflections[: np.append(0, cost).argmin()]


def _autocovariance(variance: float, reflections: Floats, samples: int) -> Floats:
    """Levinson's recursion in reverse, continued by the model past its order."""
    result = np.zeros(samples)
    predictor = np.zeros(0)
    error = variance
    result[0] = variance
    for lag in range(1, samples):
        result[lag] = -predictor @ result[lag - len(predictor) : lag][::-1]
        if lag <= len(reflections):
            reflection = reflections[lag - 1]
            result[lag] -= reflection * error
            predictor = np.append(predictor + reflection * predictor[::-1], reflection)
            error *= 1 - reflection**2
    result[0] *= 1 + 1e-9
    return result

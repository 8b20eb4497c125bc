"""The energy scale between and beyond the calibration lines.

Energy is nearly proportional to several measures of a model pulse, and which one is the smoothest
guide depends on the detector. Each is tried, with a Gaussian process for the logarithm of the gain,
and the results are averaged by their evidence. Their scatter is the scale's uncertainty.
"""

import functools
from dataclasses import dataclass

import numpy as np

from tangentd.arrays import Floats
from tangentd.errors import BuildError

# Every pairing of a length, in units of the top line's measure, with a curvature.
_LENGTHS, _CURVATURES = (
    axis.reshape(-1, 1, 1) for axis in np.meshgrid((0.25, 0.5, 1.0, 2.0), (0.003, 0.01, 0.03, 0.1, 0.3))
)
_AREA_SLOPE = 0.15  # prior sigmas of dy/dx: a TES keeps its area nearly in proportion with energy
_OTHER_SLOPE = 0.6
_LEVEL_VARIANCE = 0.1
_GROWING_FROM = 0.8  # of the lowest line's size: a measure must grow from here on
_RISING_SPAN = (0.95, 1.02)  # of the outer lines' sizes, within which the scale must rise
_CHANGE_SLOPES = np.array([0.1, 0.7])  # of a change of gain in log energy, over that change
_ERROR_LENGTH = 0.15  # in log energy, over which a scale's errors go together
_LEAST_RISE = 1e-5  # of the top energy, from one size to the next


@dataclass(frozen=True)
class Measures:
    """Properties of the model pulse on a grid of size, which starts at zero."""

    size: Floats
    area: Floats
    rms: Floats
    length: Floats  # along the whitened curve
    sigma: Floats  # the predicted scatter of size
    earlier: "Scale | None" = None  # a scale that held until the gain changed

    def every(self, step: int) -> "Measures":
        arrays = self.size, self.area, self.rms, self.length, self.sigma
        size, area, rms, length, sigma = (values[::step] for values in arrays)
        return Measures(size=size, area=area, rms=rms, length=length, sigma=sigma, earlier=self.earlier)


@dataclass(frozen=True)
class Scale:
    """Energy and its standard error in eV, on a grid of size.

    `evidence` is the log density of the lines' log gains, given any one of them.
    """

    size: Floats
    energy: Floats
    error: Floats
    evidence: float = 0.0

    @functools.cached_property
    def _slopes(self) -> Floats:
        return np.gradient(self.energy, self.size)

    def energy_at(self, size: Floats) -> Floats:
        """It goes on straight past the grid's end."""
        beyond = np.maximum(size - self.size[-1], 0)
        return np.interp(size, self.size, self.energy) + beyond * self.slope_at(size)

    def size_at(self, energy: Floats | float) -> Floats:
        return np.asarray(np.interp(energy, self.energy, self.size))

    def slope_at(self, size: Floats | float) -> Floats:
        return np.asarray(np.interp(size, self.size, self._slopes))

    def error_at(self, energy: Floats | float) -> Floats:
        return np.asarray(np.interp(energy, self.energy, self.error))


def fit_scale(
    measures: Measures, sizes: Floats, energies: Floats, errors: Floats, tabulated: Floats
) -> Scale:
    """A scale through lines of `energies` that were seen at `sizes`, to within `errors` in eV.

    `tabulated` are the errors of the energies themselves. They add to the scale's error, and do not bend it.

    For a measure m, y = log(E / m) is a Gaussian process in x = m / m_top - 1. With its covariance K among
    the lines (with their errors), and k between them and any size, the curve is k K^-1 y, its variance is k_0
    - k K^-1 k^T, and the log evidence is -(y K^-1 y + log det K) / 2.
    """
    if (np.diff(sizes) <= 0).any():
        raise BuildError("the calibration is not monotonic: two lines fall on the same peak")
    grid = measures.size
    if measures.earlier:
        return _corrected(measures.earlier, grid, sizes, energies, errors, tabulated)
    curves = []
    variances = []
    evidence = []
    for number, measure in enumerate(
        (measures.area, measures.rms, measures.length)[: 3 if len(sizes) > 1 else 1]
    ):
        at_lines = np.interp(sizes, grid, measure)
        if not (measure[1:] > 0).all() or not (np.diff(measure[grid >= _GROWING_FROM * sizes[0]]) > 0).all():
            continue
        x = at_lines / at_lines[-1] - 1
        everywhere = measure[1:] / at_lines[-1] - 1
        gain = np.log(energies / at_lines)
        slope = _OTHER_SLOPE if number else _AREA_SLOPE
        offset = gain - gain[-1]
        covariance = _kernel(x[:, None], x, slope) + np.diag((errors / energies) ** 2 + 1e-12)
        cross = _kernel(everywhere[:, None], x, slope)
        inverse = np.linalg.inv(covariance)
        weights = cross @ inverse
        curves.append(np.log(measure[1:]) + gain[-1] + weights @ offset)
        unexplained = _kernel(everywhere, everywhere, slope)[:, 0] - np.sum(weights * cross, axis=2)
        variances.append(np.abs(unexplained) + weights**2 @ (tabulated / energies) ** 2)
        volume = np.linalg.slogdet(2 * np.pi * covariance)[1] - np.log(2 * np.pi * _LEVEL_VARIANCE)
        evidence.append(-0.5 * (inverse @ offset @ offset + volume))
    if not curves:
        raise BuildError("the calibration is not monotonic: the model's pulses do not grow with their rms")
    each = np.concatenate(evidence)
    curve = np.concatenate(curves)
    share = np.exp(each - (total := np.logaddexp.reduce(each)))
    mean = share @ curve
    error = np.sqrt(share @ (np.concatenate(variances) + (curve - mean) ** 2))
    energy = np.append(0, np.exp(mean))
    falling = np.flatnonzero(np.diff(energy) <= _LEAST_RISE * energy.max())
    if (
        (grid[falling + 1] >= _RISING_SPAN[0] * sizes[0]) & (grid[falling] <= _RISING_SPAN[1] * sizes[-1])
    ).any():
        raise BuildError("the calibration is not monotonic between the lines; check which peak is which")
    rising = _rising(energy, int(np.searchsorted(grid, sizes[0])))
    return Scale(grid, rising, energy * np.append(0, error), float(total - np.log(len(each))))


def _corrected(
    earlier: Scale, grid: Floats, sizes: Floats, energies: Floats, errors: Floats, tabulated: Floats
) -> Scale:
    """The `earlier` scale times a smooth factor, so that it keeps its shape where no line speaks.

    y = log(E / E_earlier) is a Gaussian process in x = log E_earlier: a level; a slope and a bend in
    proportion to the mean of y; and the earlier scale's own error. Two proportions are averaged by their
    evidence.
    """
    old = np.maximum(earlier.energy_at(np.append(sizes, grid)), _LEAST_RISE * earlier.energy[-1])
    lines = slice(len(sizes))
    y = np.log(energies / old[lines])
    x = np.clip(np.log(old / old[lines].mean()), -1, 1)
    old_error = earlier.error_at(old) / old
    own = np.outer(old_error, old_error) * np.exp(-0.5 * ((x[:, None] - x) / _ERROR_LENGTH) ** 2)
    smooth = y.mean() ** 2 * (np.outer(x, x) + np.outer(x**2, x**2) / 2)
    kernel = _LEVEL_VARIANCE + _CHANGE_SLOPES[:, None, None] ** 2 * smooth + own
    covariance = kernel[:, lines, lines] + np.diag((errors / energies) ** 2 + 1e-12)
    inverse = np.linalg.inv(covariance)
    weights = kernel[:, :, lines] @ inverse
    curves = weights @ y
    unexplained = np.diagonal(kernel, 0, 1, 2) - np.vecdot(weights, kernel[:, :, lines])
    variances = np.abs(unexplained) + weights**2 @ (tabulated / energies) ** 2
    evidence = -0.5 * (inverse @ y @ y + np.linalg.slogdet(covariance)[1])
    share = np.exp(evidence - np.logaddexp.reduce(evidence))
    mean = share @ curves
    error = np.sqrt(share @ (variances + (curves - mean) ** 2))
    energy = earlier.energy_at(grid) * np.exp(mean[len(sizes) :])
    return Scale(grid, _rising(energy, int(np.searchsorted(grid, sizes[0]))), energy * error[len(sizes) :])


def _kernel(a: Floats, b: Floats, slope: float) -> Floats:
    """The prior covariance of y: a level, a straight line, and a smooth bend of each length and size."""
    return _LEVEL_VARIANCE + slope**2 * a * b + _CURVATURES**2 * np.exp(-0.5 * ((a - b) / _LENGTHS) ** 2)


def _rising(energy: Floats, anchor: int) -> Floats:
    """Far from every line the model may fold back. Events there are flagged, but keep their order."""
    steps = np.maximum(np.diff(energy), _LEAST_RISE * energy.max())
    rising = np.append(0, np.cumsum(steps))
    return rising + energy[min(anchor, len(energy) - 1)] - rising[min(anchor, len(energy) - 1)]

"""The energy scale between and beyond the calibration lines.

Energy is nearly proportional to several measures of a model pulse, and which one is the smoothest
guide depends on the detector. Each is tried, with a Gaussian process for the logarithm of the gain,
and the results are averaged by their evidence. Their scatter is the scale's uncertainty.
"""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tangentd.arrays import Floats, Ints
from tangentd.errors import BuildError

# Every pairing of a length, in units of the top line's measure, with a curvature.
_LENGTHS = np.reshape((0.25, 0.5, 1.0, 2.0), (-1, 1, 1))
_CURVATURES = np.reshape((0.003, 0.01, 0.03, 0.1, 0.3), (-1, 1, 1))
_AREA_SLOPE = 0.15  # prior sigmas of dy/dx: a TES keeps its area nearly in proportion with energy
_OTHER_SLOPE = 0.6
_LEVEL_VARIANCE = 0.1
_GROWING_FROM = 0.8  # of the lowest line's size: a measure must grow from here on
_RISING_SPAN = (0.95, 1.02)  # of the outer lines' sizes, within which the scale must rise
_CHANGE_SLOPES = np.array([0.1, 0.7])  # of a change of gain in log energy, over that change
_ERROR_LENGTH = 0.15  # in log energy, over which a scale's errors go together
_ROUGH_LENGTH = 0.04  # in log energy: about the distance from one element's lines to the next's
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

    def noisier(self, ratio: float) -> "Measures":
        return dataclasses.replace(self, sigma=ratio * self.sigma)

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


class _Curves(NamedTuple):
    """Log energy on a grid of g sizes, by each of m priors."""

    mean: Floats  # (m, g)
    variance: Floats  # (m, g)
    evidence: Floats  # (m,)


class _Lines(NamedTuple):
    """Each is (n,). The errors are fractions of the energy."""

    size: Floats
    energy: Floats
    error: Floats
    tabulated: Floats
    roughness: float


def fit_scale(
    measures: Measures,
    sizes: Floats,
    energies: Floats,
    errors: Floats,
    tabulated: Floats,
    roughness: float = 0,
) -> Scale:
    """A scale through lines of `energies` that were seen at `sizes`, to within `errors` in eV.

    `tabulated` are the errors of the energies themselves. They add to the scale's error, and do not bend it.
    `roughness` is the rms of a further change in log gain from one line to the next, as at a kink.
    """
    if (np.diff(sizes) <= 0).any():
        raise BuildError("the calibration is not monotonic: two lines fall on the same peak")
    grid = measures.size
    lines = _Lines(sizes, energies, errors / energies, tabulated / energies, roughness)
    curves = (
        [_from_earlier(measures.earlier, grid, lines)]
        if measures.earlier
        else _from_measures(measures, lines)
    )
    curve, variance, evidence = map(np.concatenate, zip(*curves, strict=True))
    share = np.exp(evidence - (total := np.logaddexp.reduce(evidence)))
    mean = share @ curve
    error = np.sqrt(share @ (variance + (curve - mean) ** 2))
    energy = np.append(0, np.exp(mean))
    falling = np.flatnonzero(np.diff(energy) <= _LEAST_RISE * energy.max())
    if (
        (grid[falling + 1] >= _RISING_SPAN[0] * sizes[0]) & (grid[falling] <= _RISING_SPAN[1] * sizes[-1])
    ).any():
        raise BuildError("the calibration is not monotonic between the lines; check which peak is which")
    rising = _rising(energy, int(np.searchsorted(grid, sizes[0])))
    return Scale(grid, rising, energy * np.append(0, error), float(total - np.log(len(evidence))))


def _regress(guide: Floats, kernel: Callable[[Ints, Ints], Floats], lines: _Lines) -> _Curves:
    """Gaussian-process regression of y = log(E / guide), for a `guide` at the n lines and then on the grid.

    `kernel` gives the m priors' covariances between two sets of those places, by number. With K among the
    lines (with their errors), and k between them and any size, the curve is k K^-1 y, its variance is
    k_0 - k K^-1 k^T, and the log evidence is -(y K^-1 y + log det K) / 2.
    """
    count = len(lines.size)
    places = np.arange(len(guide))
    log_guide = np.log(guide)
    y = np.log(lines.energy) - log_guide[:count]
    cross = kernel(places[:, None], places[:count])
    if lines.roughness:
        apart = (log_guide[:, None] - log_guide[:count]) / _ROUGH_LENGTH
        cross += lines.roughness**2 * np.exp(-0.5 * apart**2)
    covariance = cross[:, :count] + np.diag(lines.error**2 + 1e-12)
    inverse = np.linalg.inv(covariance)
    weights = cross[:, count:] @ inverse
    own = kernel(places[count:], places[count:])[:, 0] + lines.roughness**2
    unexplained = own - np.vecdot(weights, cross[:, count:])
    volume = np.linalg.slogdet(2 * np.pi * covariance)[1] - np.log(2 * np.pi * _LEVEL_VARIANCE)
    return _Curves(
        mean=log_guide[count:] + weights @ y,
        variance=np.abs(unexplained) + weights**2 @ lines.tabulated**2,
        evidence=-0.5 * (inverse @ y @ y + volume),
    )


def _from_measures(measures: Measures, lines: _Lines) -> list[_Curves]:
    """For each measure m that grows with size, log(E / m) is a Gaussian process in x = m / m_top - 1."""
    grid = measures.size
    curves = []
    choices = (measures.area, _AREA_SLOPE), (measures.rms, _OTHER_SLOPE), (measures.length, _OTHER_SLOPE)
    for measure, slope in choices[: 3 if len(lines.size) > 1 else 1]:
        if (measure[1:] > 0).all() and (np.diff(measure[grid >= _GROWING_FROM * lines.size[0]]) > 0).all():
            at_lines = np.interp(lines.size, grid, measure)
            relative = np.append(at_lines, measure[1:]) / at_lines[-1]
            kernel = functools.partial(_measure_kernel, relative - 1, slope)
            curves.append(_regress(relative * lines.energy[-1], kernel, lines))
    if not curves:
        raise BuildError("the calibration is not monotonic: the model's pulses do not grow with their rms")
    return curves


def _from_earlier(earlier: Scale, grid: Floats, lines: _Lines) -> _Curves:
    """The `earlier` scale times a smooth factor, so that it keeps its shape where no line speaks."""
    old = np.maximum(earlier.energy_at(np.append(lines.size, grid[1:])), _LEAST_RISE * earlier.energy[-1])
    return _regress(old, _change_kernel(earlier, old, lines.energy), lines)


def change_chi_squared(earlier: Scale, sizes: Floats, energies: Floats, errors: Floats) -> float:
    """How ill a change of gain since the `earlier` scale explains lines at these `sizes`: y K^-1 y."""
    old = earlier.energy_at(sizes)
    places = np.arange(len(old))
    covariance = _change_kernel(earlier, old, energies)(places[:, None], places) + np.diag(
        (errors / old) ** 2
    )
    y = np.log(energies / old)
    return float((np.linalg.inv(covariance) @ y @ y).min())


def _change_kernel(earlier: Scale, old: Floats, energies: Floats) -> Callable[[Ints, Ints], Floats]:
    """The priors of y = log(E / E_earlier), among `old` energies, of which the first are the lines'.

    In x = log E_earlier, y is a level; a slope and a bend in proportion to the lines' mean change; and the
    earlier scale's own error. There is one prior for each proportion.
    """
    at_lines = old[: len(energies)]
    change = _CHANGE_SLOPES[:, None, None] * np.log(energies / at_lines).mean()
    x = np.clip(np.log(old / at_lines.mean()), -1, 1)
    error = earlier.error_at(old) / old

    def kernel(i: Ints, j: Ints) -> Floats:
        own = error[i] * error[j] * np.exp(-0.5 * ((x[i] - x[j]) / _ERROR_LENGTH) ** 2)
        return _LEVEL_VARIANCE + change**2 * (x[i] * x[j] + (x[i] * x[j]) ** 2 / 2) + own

    return kernel


def _measure_kernel(x: Floats, slope: float, i: Ints, j: Ints) -> Floats:
    """The prior covariance of y: a level, a straight line, and a smooth bend of each length and size."""
    bends = _CURVATURES**2 * np.exp(-0.5 * ((x[i] - x[j]) / _LENGTHS[:, None]) ** 2)
    return (_LEVEL_VARIANCE + slope**2 * x[i] * x[j] + bends).reshape(-1, *bends.shape[2:])


def _rising(energy: Floats, anchor: int) -> Floats:
    """Far from every line the model may fold back. Events there are flagged, but keep their order."""
    steps = np.maximum(np.diff(energy), _LEAST_RISE * energy.max())
    rising = np.append(0, np.cumsum(steps))
    return rising + energy[min(anchor, len(energy) - 1)] - rising[min(anchor, len(energy) - 1)]

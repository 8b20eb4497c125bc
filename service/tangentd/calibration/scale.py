"""The energy scale between and beyond the calibration lines.

Energy is nearly proportional to several measures of a model pulse, and which one is the smoothest
guide depends on the detector. Each is tried, with a Gaussian process for the logarithm of the gain,
and the results are averaged by their evidence. Their scatter is the scale's uncertainty.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from tangentd.errors import BuildError
from tangentd.records import Array

_CURVATURE_LENGTHS = (0.25, 0.5, 1.0, 2.0)  # in units of the top line's measure
_CURVATURES = (0.003, 0.01, 0.03, 0.1, 0.3)
_AREA_SLOPE, _OTHER_SLOPE = 0.15, 0.6


@dataclass(frozen=True)
class Scale:
    """Energy and its standard error in eV, on a grid of size that starts at zero."""

    size: Array
    energy: Array
    error: Array

    def energy_at(self, size: Array) -> Array:
        return np.interp(size, self.size, self.energy)

    def size_at(self, energy: Array | float) -> Array:
        return np.asarray(np.interp(energy, self.energy, self.size))


def fit_scale(grid: Array, measures: Array, sizes: Array, energies: Array, errors: Array) -> Scale:
    """A scale through lines of `energies` +- `errors` at `sizes`. `measures` is (m, grid), area first."""
    curves, variances, evidence = [], [], []
    for number, measure in enumerate(measures if len(sizes) > 1 else measures[:1]):
        at_lines = np.interp(sizes, grid, measure)
        if not (measure[1:] > 0).all() or not (np.diff(measure[grid >= 0.8 * sizes[0]]) > 0).all():
            continue
        x, everywhere = at_lines / at_lines[-1] - 1, measure[1:] / at_lines[-1] - 1
        gain = np.log(energies / at_lines)
        offset = gain - gain[-1]
        for length, curvature in itertools.product(_CURVATURE_LENGTHS, _CURVATURES):
            prior = (_OTHER_SLOPE if number else _AREA_SLOPE, curvature, length)
            covariance = _kernel(x[:, None], x, *prior) + np.diag((errors / energies) ** 2 + 1e-12)
            cross = _kernel(everywhere[:, None], x, *prior)
            weights = np.linalg.solve(covariance, cross.T).T
            curves.append(np.log(measure[1:]) + gain[-1] + weights @ offset)
            variances.append(_kernel(everywhere, everywhere, *prior) - np.sum(weights * cross, axis=1))
            evidence.append(
                -0.5 * (offset @ np.linalg.solve(covariance, offset) + np.linalg.slogdet(covariance)[1])
            )
    if not curves:
        raise BuildError("the calibration is not monotonic: the model's pulses do not grow with their rms")
    share = np.exp(evidence - np.logaddexp.reduce(evidence))
    mean = share @ np.array(curves)
    error = np.sqrt(np.abs(share @ (np.array(variances) + (np.array(curves) - mean) ** 2)))
    energy = np.append(0, np.exp(mean))
    falling = np.flatnonzero(np.diff(energy) <= 1e-5 * energy.max())
    if ((grid[falling + 1] >= 0.95 * sizes[0]) & (grid[falling] <= 1.02 * sizes[-1])).any():
        raise BuildError("the calibration is not monotonic between the lines; check which peak is which")
    return Scale(grid, _rising(energy, int(np.searchsorted(grid, sizes[0]))), energy * np.append(0, error))


def _kernel(a: Array, b: Array, slope: float, curvature: float, length: float) -> Array:
    return 0.1 + slope**2 * a * b + curvature**2 * np.exp(-0.5 * ((a - b) / length) ** 2)


def _rising(energy: Array, anchor: int) -> Array:
    """Far from every line the model may fold back. Events there are flagged, but keep their order."""
    steps = np.maximum(np.diff(energy), 1e-5 * energy.max())
    rising = np.append(0, np.cumsum(steps))
    return rising + energy[min(anchor, len(energy) - 1)] - rising[min(anchor, len(energy) - 1)]

"""A spectrum as its own template: how far from its peak each event seems to lie, with no line shape.

If every event is moved by a small amount d, the log likelihood under a density p changes by -d psi, where
psi = -p'/p is the *score*. So psi / <psi'> estimates each event's offset, with variance <psi^2> / <psi'>^2.
Here p is a kernel density of the events themselves, without the one that is being scored.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from tangentd.records import Array

_CELLS_PER_WIDTH = 3
_MARGIN_WIDTHS = 8
_STRAY_EVENTS = 0.5  # added to the density everywhere, so that one chance neighbour pulls no event far
_BANDWIDTHS = 0.5 * 1.6 ** np.arange(6)  # in the detector's standard deviations


class Density:
    """Values smoothed by a Gaussian of standard deviation `width`, to which each adds a height of 1."""

    def __init__(self, values: Array, width: float) -> None:
        self.width = width
        self._cell = width / _CELLS_PER_WIDTH
        margin = _MARGIN_WIDTHS * width
        self.grid = np.arange(values.min() - margin, values.max() + margin, self._cell)
        place = (values - self.grid[0]) / self._cell
        below = place.astype(np.intp)
        # Each value is shared between the two nearest cells.
        self._counts = np.bincount(below, below + 1 - place, len(self.grid))
        self._counts += np.bincount(below + 1, place - below, len(self.grid))

    def on_grid(self, derivative: int = 0) -> Array:
        smooth = ndimage.gaussian_filter1d(self._counts, _CELLS_PER_WIDTH, order=derivative, truncate=6)
        return smooth * _CELLS_PER_WIDTH * np.sqrt(2 * np.pi) / self._cell**derivative

    def at(self, values: Array, derivative: int = 0) -> Array:
        return np.interp(values, self.grid, self.on_grid(derivative), left=0, right=0)

    def peaks(self, values: Array) -> Array:
        """A number for the peak that each value lies in. Peaks end at the valleys between them."""
        rising = np.diff(self.on_grid()) > 0
        valleys = self.grid[1:-1][rising[1:] & ~rising[:-1]]
        return np.searchsorted(valleys, values)


class Offsets(NamedTuple):
    offset: Array  # (n,): how far too high each event seems to lie
    weight: Array  # (n,): the inverse of that estimate's variance; 0 where the spectrum is flat


def offsets_in_peaks(spectrum: Array, values: Array, peak: Array, sigma: float = 1.0) -> Offsets:
    """For `values` (n,), which are among the `spectrum`'s, each in the numbered `peak` (n,).

    `sigma` is the detector's standard deviation. Each peak gets the bandwidth that best predicts its events.
    """
    peak = np.unique(peak, return_inverse=True)[1]
    counts = np.bincount(peak)
    likelihoods = []
    scores = []
    slopes = []
    for width in sigma * _BANDWIDTHS:
        density = Density(spectrum, width)
        # An event's own kernel has a height of 1, no slope, and a curvature of -1 / width^2.
        others = np.maximum(density.at(values) - 1, 0)
        floor = _STRAY_EVENTS * width / (sigma * _BANDWIDTHS[-1])
        likelihoods.append(np.bincount(peak, np.log((others + floor) / width)))
        others += _STRAY_EVENTS
        score = -density.at(values, 1) / others
        scores.append(score)
        slopes.append(score**2 - (density.at(values, 2) + 0.9 / width**2) / others)
    best = np.argmax(likelihoods, axis=0)[peak], np.arange(len(values))
    score = np.array(scores)[best]
    variance = np.bincount(peak, score**2) / counts + 1e-12
    # For a true density the mean slope of the score is its variance. Noise in p makes it less.
    slope = np.clip(np.bincount(peak, np.array(slopes)[best]) / counts, 1e-12, variance)
    return Offsets(score / slope[peak], (slope**2 / variance)[peak])

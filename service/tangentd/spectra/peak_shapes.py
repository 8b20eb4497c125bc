"""A spectrum as its own template: how far from its peak each event seems to lie, with no line shape.

If every event is moved by a small amount d, the log likelihood under a density p changes by -d psi, where
psi = -p'/p is the *score*. So psi / <psi'> estimates each event's offset, with variance <psi^2> / <psi'>^2.
Here p is a kernel density of the events themselves, without the one that is being scored.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft

from tangentd.arrays import Floats, Ints
from tangentd.spectra.templates import KERNEL_WIDTHS, Density, kernel_sum

_NEARLY_BEST = 0.08
_FINE_CELLS = 100  # to a peak's width
_MODE_ERROR = 1.2  # over a mean's
_OWN_CURVATURE = 0.9  # over width squared: that of an event's own kernel, once it is shared between two cells
_STRAY_EVENTS = 0.5  # added to the density everywhere, so that one chance neighbour pulls no event far
_BANDWIDTHS = 0.5 * 1.6 ** np.arange(6)  # in the detector's standard deviations


def matched_width(counts: Floats | Ints, candidates: Floats) -> float:
    """The width, in cells, at which a histogram's peaks stand out most above their counting noise.

    Its merit is the pairs of events within it, less those that a flat spectrum would give, over its root. The
    narrowest that does nearly as well as the best is taken, so that neighbouring lines stay apart.
    """
    length = fft.next_fast_len(len(counts) + int(4 * KERNEL_WIDTHS * candidates.max()), real=True)
    lags = np.arange(length - len(counts))
    pairs = fft.irfft(np.abs(fft.rfft(counts, length)) ** 2, length)[lags]  # at each distance
    pairs[0] = (pairs[0] - counts.sum()) / 2  # no event is paired with itself
    squared = (lags / candidates[:, None]) ** 2
    merits = (np.exp(-squared / 2) - np.exp(-squared / 32) / 4) @ pairs / np.sqrt(candidates)
    return float(candidates[np.argmax(merits >= merits.max() - _NEARLY_BEST * abs(merits.max()))])


def peak_position(values: Floats, guess: float, width: float, sigma: float) -> tuple[float, float]:
    """The centre of a peak of unknown shape within 2 `width` of `guess`, and its standard error.

    It is the mode under a kernel matched to the peak, which neighbours and tails hardly pull. No feature is
    sharper than the detector's `sigma`.
    """
    cell = width / _FINE_CELLS
    edges = guess + cell * np.arange(-6 * _FINE_CELLS, 6 * _FINE_CELLS + 1)
    counts = np.histogram(values, edges)[0]
    cells = matched_width(counts, np.geomspace(min(sigma / cell, _FINE_CELLS / 2), _FINE_CELLS, 12))
    nearby = slice(4 * _FINE_CELLS, 8 * _FINE_CELLS)
    centre = float(edges[nearby][kernel_sum(counts, cells)[nearby].argmax()])
    for _ in range(20):  # mean shift
        weights = np.exp(-0.5 * ((values - centre) / (cells * cell)) ** 2) + 1e-300
        centre = float(weights @ values / weights.sum())
    return centre, float(_MODE_ERROR * cells * cell / np.sqrt(max(weights.sum(), 1)))


class Offsets(NamedTuple):
    offset: Floats  # (n,): how far too high each event seems to lie
    weight: Floats  # (n,): the inverse of that estimate's variance; 0 where the spectrum is flat


def offsets_in_peaks(spectrum: Floats, values: Floats, peak: Ints, sigma: float = 1.0) -> Offsets:
    """For `values` (n,), which are among the `spectrum`'s, each in the numbered `peak` (n,).

    `sigma` is the detector's standard deviation. Each peak gets the bandwidth that best predicts its events.
    """
    peak = np.unique(peak, return_inverse=True)[1]
    counts = np.bincount(peak)
    densities = [Density(spectrum, width) for width in sigma * _BANDWIDTHS]
    # An event's own kernel has a height of 1, no slope, and its own curvature.
    others = np.maximum([density.at(values) - 1 for density in densities], 0)
    logs = np.log(others / _BANDWIDTHS[:, None] + _STRAY_EVENTS / _BANDWIDTHS[-1])
    best = np.argmax([np.bincount(peak, row) for row in logs], axis=0)[peak]
    score, slopes = np.zeros((2, len(values)))
    for number in np.unique(best):
        density = densities[number]
        rows = best == number
        height = others[number, rows] + _STRAY_EVENTS
        score[rows] = -density.at(values[rows], 1) / height
        slopes[rows] = (
            score[rows] ** 2 - (density.at(values[rows], 2) + _OWN_CURVATURE / density.width**2) / height
        )
    variance = np.bincount(peak, score**2) / counts + 1e-12
    # For a true density the mean slope of the score is its variance. Noise in p makes it less.
    slope = np.clip(np.bincount(peak, slopes) / counts, 1e-12, variance)
    return Offsets(score / slope[peak], (slope**2 / variance)[peak])

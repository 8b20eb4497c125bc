"""Peaks in a spectrum that has no energy scale yet."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from tangentd.records import Array
from tangentd.signals import convolve, maxima

MAX_PEAKS = 30
_CELL = 1e-4  # in the logarithm of the label
# The narrowest smoothing merges a Kα doublet; the widest still parts neighbouring elements.
_WIDTHS = 1.2e-3 * 1.3 ** np.arange(10)
_MIN_COUNTS = 4
_SIGNIFICANCE = 4.0


@dataclass(frozen=True)
class Peaks:
    """In order of position. `width` is the typical peak's fractional standard deviation."""

    position: Array
    counts: Array
    width: float


def _kernel_sum(histogram: Array, cells: float) -> Array:
    """Counts weighted by a Gaussian of height 1 and a standard deviation of `cells`."""
    reach = np.arange(-int(5 * cells), int(5 * cells) + 1)
    return np.maximum(convolve(histogram, np.exp(-0.5 * (reach / cells) ** 2)), 0)


def _matched_width(histogram: Array, candidates: Array) -> float:
    """Once the smoothing is wider than the lines, more of it brings few more pairs of events together.

    The narrowest that does nearly as well as the best is taken, so that neighbouring lines stay apart.
    """

    def pairs(cells: float) -> float:
        return float(histogram @ _kernel_sum(histogram, cells) - histogram.sum())

    merits = np.array([(pairs(cells) - pairs(4 * cells) / 4) / np.sqrt(cells) for cells in candidates])
    return float(candidates[np.argmax(merits >= merits.max() - 0.08 * abs(merits.max()))])


def find_peaks(labels: Array) -> Peaks:
    """Peaks that stand above the counting noise, among positive labels such as pulse rms."""
    logs = np.log(labels)
    start = logs.min() - 0.3
    histogram = np.bincount(
        ((logs - start) / _CELL).astype(int), minlength=int((logs.max() + 0.3 - start) / _CELL)
    )
    width = _CELL * _matched_width(histogram, _WIDTHS / _CELL)
    smooth = _kernel_sum(histogram, width / _CELL)
    found, prominences = maxima(smooth, _MIN_COUNTS * 0.7, int(24 * width / _CELL) // 2)
    height = np.sqrt(2) * smooth[found]
    prominence = np.sqrt(2) * prominences
    floor = (
        np.sqrt(2) * ndimage.median_filter(smooth[::10], size=int(4 * width / _CELL) | 1)[found // 10] + 0.1
    )
    floor = np.minimum(
        floor, np.maximum(height - prominence, height / 2)
    )  # among crowded lines the median is high
    # A chance clump of the continuum must not stand in for a line that is absent.
    deviance = 2 * (height * np.log(height / floor) - (height - floor))
    standing = (prominence > np.maximum(2.3 * np.sqrt(height), 0.25 * height)) & (deviance > _SIGNIFICANCE**2)
    found = found[standing]
    counts = _counts(histogram, found, width / _CELL, floor[standing])
    strongest = np.sort(np.argsort(-counts, kind="stable")[:MAX_PEAKS])
    return Peaks(np.exp(start + (found[strongest] + 0.5) * _CELL), counts[strongest], width)


def _counts(histogram: Array, places: Array, cells: float, floor: Array) -> Array:
    """The events in each peak, less its `floor`. None is counted for two peaks."""
    middles = (places[1:] + places[:-1]) // 2
    first = np.maximum(places - int(2.5 * cells), np.append(0, middles))
    last = np.minimum(places + int(2.5 * cells), np.append(middles, len(histogram)))
    total = np.append(0, np.cumsum(histogram))
    inside = total[last] - total[first]
    return np.maximum(
        inside - floor * (last - first) / (2 * np.sqrt(np.pi) * cells), np.maximum(inside / 2, 1)
    )


def peak_position(values: Array, guess: float, width: float, sigma: float) -> tuple[float, float]:
    """The centre of a peak of unknown shape near `guess`, and its standard error.

    It is the mode under a kernel matched to the peak, which neighbours and tails hardly pull.
    """
    cell = width / 100
    edges = guess + cell * np.arange(-600, 601)
    histogram = np.histogram(values, edges)[0]
    finest = min(sigma / cell, 50)  # no feature is sharper than the detector's `sigma`
    kernel = cell * _matched_width(histogram, np.geomspace(finest, 100, 12))
    nearby = slice(400, 800)
    centre = float(edges[nearby][_kernel_sum(histogram, kernel / cell)[nearby].argmax()])
    for _ in range(20):
        weights = np.exp(-0.5 * ((values - centre) / kernel) ** 2) + 1e-300
        centre = float(weights @ values / weights.sum())
    return centre, float(1.2 * kernel / np.sqrt(max(weights.sum(), 1)))

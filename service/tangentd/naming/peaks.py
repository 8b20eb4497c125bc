"""Peaks in a spectrum that has no energy scale yet."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from tangentd.arrays import Floats, Ints
from tangentd.signals import maxima
from tangentd.spectra.peak_shapes import matched_width
from tangentd.spectra.templates import kernel_sum

MAX_PEAKS = 30
_CELL = 1e-4  # in the logarithm of the label
_MARGIN = 0.3  # likewise, at each end
# The narrowest smoothing merges a Kα doublet; the widest still parts neighbouring elements.
_WIDTHS = 1.2e-3 * 1.3 ** np.arange(10)
_LEAST_HEIGHT = 2.8  # about four counts in a peak as wide as the smoothing
_NEIGHBOURHOOD = 12  # widths each way, within which a peak's prominence is judged
_CONTINUUM_WIDTHS = 40  # over which the continuum is the median
_LEAST_CONTINUUM = 0.1  # counts
_PROMINENT_SIGMAS = 2.3
_PROMINENT_SHARE = 0.25  # of a peak's height
_SIGNIFICANCE = 4.0  # sigmas, over the continuum
_PEAK_WIDTHS = 2.5  # each way, within which a peak is counted


@dataclass(frozen=True)
class Peaks:
    """In order of position. `width` is the typical peak's fractional standard deviation."""

    position: Floats
    counts: Floats
    width: float


def find_peaks(labels: Floats) -> Peaks:
    """Peaks that stand above the counting noise, among positive labels such as pulse rms."""
    logs = np.log(labels)
    start = logs.min() - _MARGIN
    length = int((logs.max() + _MARGIN - start) / _CELL)
    histogram = np.bincount(((logs - start) / _CELL).astype(int), minlength=length)
    cells = matched_width(histogram, _WIDTHS / _CELL)
    smooth = kernel_sum(histogram, cells)
    found, prominences = maxima(smooth, _LEAST_HEIGHT, int(_NEIGHBOURHOOD * cells))
    # A peak as wide as the kernel has this many counts for each unit of height.
    height = np.sqrt(2) * smooth[found]
    prominence = np.sqrt(2) * prominences
    median = ndimage.median_filter(smooth[::10], size=int(_CONTINUUM_WIDTHS * cells / 10) | 1)[found // 10]
    floor = np.sqrt(2) * median + _LEAST_CONTINUUM
    floor = np.minimum(floor, np.maximum(height - prominence, height / 2))  # among crowded lines that is high
    # A chance clump of the continuum must not stand in for a line that is absent.
    deviance = 2 * (height * np.log(height / floor) - (height - floor))
    prominent = prominence > np.maximum(_PROMINENT_SIGMAS * np.sqrt(height), _PROMINENT_SHARE * height)
    standing = prominent & (deviance > _SIGNIFICANCE**2)
    found = found[standing]
    counts = _counts(histogram, found, cells, floor[standing])
    strongest = np.sort(np.argsort(-counts, kind="stable")[:MAX_PEAKS])
    return Peaks(np.exp(start + (found[strongest] + 0.5) * _CELL), counts[strongest], _CELL * cells)


def _counts(histogram: Ints, places: Ints, cells: float, floor: Floats) -> Floats:
    """The events in each peak, less its `floor`. None is counted for two peaks."""
    middles = (places[1:] + places[:-1]) // 2
    first = np.maximum(places - int(_PEAK_WIDTHS * cells), np.append(0, middles))
    last = np.minimum(places + int(_PEAK_WIDTHS * cells), np.append(middles, len(histogram)))
    total = np.append(0, np.cumsum(histogram))
    inside = total[last] - total[first]
    return np.maximum(
        inside - floor * (last - first) / (2 * np.sqrt(np.pi) * cells), np.maximum(inside / 2, 1)
    )

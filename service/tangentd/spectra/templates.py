"""A spectrum as a template: how far some events lie from it, with no need for its lines' names or shapes.

If events are moved by a small amount d, their log likelihood under a density p changes by -d psi each, where
psi = -p'/p is the *score*. So the sum of their scores measures a small shift. A large one is found by trying
every shift in turn. It uses numpy alone, so that `serve` can.
"""

import functools
from typing import NamedTuple

import numpy as np

from tangentd.arrays import Floats, Ints

CELLS_PER_WIDTH = 3
KERNEL_WIDTHS = 6  # each way
_MARGIN_WIDTHS = 8
_LONGEST_PLAIN_KERNEL = 100  # beyond which transforms are quicker than a sum
_ROUNDING = 1e-9  # of an event: the transform leaves less where there are none
_CONTINUUM_WIDTHS = 30  # each way, over which the continuum is taken
_MOST_GROUPS = 8


@functools.lru_cache
def _kernel(cells: float, derivative: int) -> Floats:
    reach = int(KERNEL_WIDTHS * cells) + 1
    x = np.arange(-reach, reach + 1) / cells
    return (1, -x, x**2 - 1)[derivative] * np.exp(-0.5 * x**2) / cells**derivative


def kernel_sum(counts: Floats | Ints, cells: float, derivative: int = 0) -> Floats:
    """A histogram smoothed by a Gaussian of height 1 and standard deviation `cells`, or a derivative."""
    kernel = _kernel(cells, derivative)
    reach = len(kernel) // 2
    if len(kernel) <= _LONGEST_PLAIN_KERNEL:
        smooth = np.convolve(counts.astype(float), kernel)
    else:
        length = 1 << (len(counts) + 2 * reach).bit_length()
        smooth = np.fft.irfft(np.fft.rfft(counts, length) * np.fft.rfft(kernel, length))
    smooth = smooth[reach : reach + len(counts)]
    return smooth if derivative else np.where(smooth > _ROUNDING, smooth, 0)


class Density:
    """Values smoothed by a Gaussian of standard deviation `width`, to which each adds a height of 1."""

    def __init__(self, values: Floats, width: float) -> None:
        self.width = width
        self._cell = width / CELLS_PER_WIDTH
        margin = _MARGIN_WIDTHS * width
        self.grid = np.arange(values.min() - margin, values.max() + margin, self._cell)
        self.counts = self.histogram(values)

    def histogram(self, values: Floats) -> Floats:
        """Each value is shared between the two nearest cells of the grid."""
        place = (values - self.grid[0]) / self._cell
        below = place.astype(np.intp)
        counts = np.bincount(below, below + 1 - place, len(self.grid))
        return np.asarray(counts + np.bincount(below + 1, place - below, len(self.grid)), float)

    def on_grid(self, derivative: int = 0) -> Floats:
        return kernel_sum(self.counts, CELLS_PER_WIDTH, derivative) / self._cell**derivative

    def at(self, values: Floats, derivative: int = 0) -> Floats:
        return np.interp(values, self.grid, self.on_grid(derivative), left=0, right=0)

    def peaks(self, values: Floats) -> Ints:
        """A number for the peak that each value lies in. Peaks end at the valleys between them."""
        rising = np.diff(self.on_grid()) > 0
        valleys = self.grid[1:-1][rising[1:] & ~rising[:-1]]
        return np.searchsorted(valleys, values)

    def peakiness(self) -> Floats:
        """On the grid: the share of the density that stands clear of the continuum and its noise."""
        reach = _CONTINUUM_WIDTHS * CELLS_PER_WIDTH
        below = np.cumsum(np.pad(self.counts, (reach + 1, reach)))
        around = (below[2 * reach + 1 :] - below[: len(self.counts)]) / (2 * _CONTINUUM_WIDTHS)
        continuum = np.sqrt(2 * np.pi) * around
        height = self.on_grid()
        return np.maximum(height - 1 - continuum - np.sqrt(continuum), 0) / (height + 1)


def shifted_logs(logs: Floats, cells: Ints, reach: int) -> Floats:
    """(n, 2 reach + 1): a template's `logs` at each event's cell, less every shift from -reach to reach."""
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(logs, reach, "edge"), 2 * reach + 1)
    return windows[cells.clip(0, len(logs) - 1), ::-1]


class Scores(NamedTuple):
    """For n events. Over any of them, sum(gradient) / sum(weight) is how far too high they lie."""

    gradient: Floats
    weight: Floats  # its sum is also the inverse of that estimate's variance
    peak: Ints  # a number for the peak that it lies in


def scores_against_others(values: Floats, member: Ints, width: float) -> Scores:
    """For the events of several members of an array: each one's score under the other members' spectrum.

    The score is written as a sum over pairs of events, v_i v_j K'(x_j - x_i), for the kernel K and a weight
    v = peakiness / sqrt(density). A pair pulls its two events equally and oppositely, so no lopsided line
    can bias members that all see it alike. Shifts are from the mean of all the members.
    """
    pooled = Density(values, width)
    root = pooled.peakiness() / np.sqrt(pooled.on_grid() + 1)
    everyone = kernel_sum(pooled.counts * root, CELLS_PER_WIDTH, 1)
    score, slope = np.zeros((2, len(values)))
    group = np.unique(member, return_inverse=True)[1] % _MOST_GROUPS
    for number in range(group.max() + 1):
        own = values[rows := np.flatnonzero(group == number)]
        table = root * (kernel_sum(pooled.histogram(own) * root, CELLS_PER_WIDTH, 1) - everyone)
        score[rows] = np.interp(own, pooled.grid, table)
        slope[rows] = np.interp(own, pooled.grid, np.gradient(table, pooled.grid[1] - pooled.grid[0]))
    sensitivity = max(float(slope.sum()), 0) / max(float(score @ score), _ROUNDING)
    others_share = 1 - np.bincount(group)[group] / len(group)
    peak = np.searchsorted(pooled.grid[1:][(root[1:] > 0) & (root[:-1] == 0)], values + width)
    return Scores(sensitivity * score * others_share, (sensitivity * score) ** 2, peak)

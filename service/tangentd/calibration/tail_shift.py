"""What a tail does to a pulse's apparent size, from lines that must stay where lone pulses put them."""

import numpy as np
from scipy import ndimage

from tangentd.records import Array

_WIDTHS = 1.2 * 2.0 ** np.arange(5)  # of the templates, in the detector's sigmas
_STEPS = 20
_CAUTION = 3.0
_COOLING = 0.7
_CELLS = 3  # to the narrowest width


class LoneSpectrum:
    """The lone pulses' energies, smoothed to several widths."""

    def __init__(self, energies: Array, sigma: float) -> None:
        self.widths = sigma * _WIDTHS
        cell = max(self.widths[0] / _CELLS, float(np.ptp(energies)) / 200_000)
        edges = np.arange(energies.min() - 6 * self.widths[-1], energies.max() + 6 * self.widths[-1], cell)
        counts = np.histogram(energies, edges)[0].astype(float)
        self._grid = edges[:-1] + cell / 2
        self._templates = [self._template(counts, width / cell, cell) for width in self.widths]

    @staticmethod
    def _template(counts: Array, cells: float, cell: float) -> tuple[Array, Array]:
        """On the grid: how far too high an event there seems to lie, times its weight; and that weight."""
        density, slope, bend = (
            ndimage.gaussian_filter1d(counts, cells, order=order) * cells * np.sqrt(2 * np.pi) / cell**order
            for order in range(3)
        )
        floor = 2 + 0.1 * float(density @ counts / counts.sum())
        on_line = density / (density + floor)
        pull = -slope / (density + floor)
        pull -= on_line * (pull @ counts) / (on_line @ counts)  # lopsided lines pull their own events
        own_bend = 1 / (cells * cell) ** 2  # each of these events is part of the density
        scatter = pull**2 @ counts
        stiffness = max((pull**2 - (bend + own_bend) / (density + floor)) @ counts, scatter, 1e-12)
        return pull * stiffness / max(scatter, 1e-12), on_line * stiffness**2 / max(scatter, 1e-12) / (
            on_line @ counts
        )

    def pulls(self, energies: Array, doubts: Array) -> tuple[Array, Array]:
        """For events whose calibration is in doubt by `doubts`.

        Those that could be on any line get no weight.
        """
        level = np.searchsorted(self.widths, doubts)
        found = np.zeros((2, len(energies)))
        for number, template in enumerate(self._templates):
            found[:, level == number] = [
                np.interp(energies[level == number], self._grid, one, 0, 0) for one in template
            ]
        return found[0], found[1]


def fit_shift(
    lone: LoneSpectrum, energies: Array, terms: Array, prior: Array, start: Array
) -> tuple[Array, Array]:
    """Coefficients (m,) and their covariance, so that `energies` + `terms` (n, m) @ them lie on the lines.

    `prior` is their standard deviation. Events on taller tails join in as the lower ones make them
    predictable.
    """
    terms = terms * prior
    fitted = start / prior
    covariance = np.eye(len(prior))
    doubts = np.zeros(len(energies))
    for _ in range(_STEPS):
        # Templates narrow slowly, so that the fit has reached the lines before it must be exact.
        predicted = _CAUTION * np.sqrt(np.abs(np.einsum("ij,ij->i", terms @ covariance, terms)))
        doubts = np.maximum(predicted, _COOLING * np.minimum(doubts, 2 * lone.widths[-1]))
        pull, weight = lone.pulls(energies + terms @ fitted, doubts)
        covariance = np.linalg.inv((terms.T * weight) @ terms + np.eye(len(prior)))
        fitted = fitted - covariance @ (terms.T @ pull + fitted)
    return fitted * prior, covariance * np.outer(prior, prior)

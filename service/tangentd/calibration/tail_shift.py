"""What a tail does to a pulse's apparent size, from lines that must stay where lone pulses put them."""

from typing import NamedTuple

import numpy as np

from tangentd.arrays import Floats
from tangentd.spectra.templates import Density

_WIDTHS = 1.2 * 2.0 ** np.arange(5)  # of the templates, in the detector's sigmas
_FLOOR_EVENTS = 2.0  # added to the density, with this share of its mean, so that only lines pull
_FLOOR_SHARE = 0.1
_STEPS = 20
_CAUTION = 3.0  # a template is this many times as wide as an event's error from the fit so far
_COOLING = 0.7  # and narrows by no more than this at each step


class Scores(NamedTuple):
    gradient: Floats  # how far too high an event seems to lie, times its weight
    weight: Floats  # the inverse of that estimate's variance, in 1 / eV^2


def _scores_on_grid(density: Density) -> Scores:
    """From the score -p' / (p + floor) of the density p, as in `density`, with one slope for all lines."""
    counts = density.counts
    height = density.on_grid()
    floored = height + _FLOOR_EVENTS + _FLOOR_SHARE * float(height @ counts / counts.sum())
    on_line = height / floored
    score = -density.on_grid(1) / floored
    score -= on_line * (score @ counts) / (on_line @ counts)  # lopsided lines pull their own events
    variance = max(float(score**2 @ counts), 1e-12)
    # Each of these events is part of the density, so its own curvature is taken out.
    slope = max(float((score**2 - (density.on_grid(2) + 1 / density.width**2) / floored) @ counts), variance)
    return Scores(score * slope / variance, on_line * slope**2 / variance / (on_line @ counts))


class LoneSpectrum:
    """The lone pulses' energies, smoothed to several widths."""

    def __init__(self, energies: Floats, sigma: float) -> None:
        self.widths = sigma * _WIDTHS
        densities = [Density(energies, width) for width in self.widths]
        self._templates = [(density.grid, _scores_on_grid(density)) for density in densities]

    def scores(self, energies: Floats, errors: Floats) -> Scores:
        """For events that are calibrated only to within `errors`.

        Those that could be on any line get none.
        """
        level = np.searchsorted(self.widths, errors)
        found = Scores(*np.zeros((2, len(energies))))
        for number, (grid, template) in enumerate(self._templates):
            rows = level == number
            for column, values in zip(found, template, strict=True):
                column[rows] = np.interp(energies[rows], grid, values, 0, 0)
        return found


def fit_shift(
    lone: LoneSpectrum, energies: Floats, terms: Floats, prior: Floats, start: Floats
) -> tuple[Floats, Floats]:
    """Coefficients b (m,) and their covariance, so that `energies` + `terms` (n, m) @ b lie on the lines.

    `prior` is their standard deviation. In those units each Newton step is b -= (X^T W X + 1)^-1 (X^T g + b),
    with the scores' gradients g and weights W. Events on taller tails join in as the lower ones make them
    predictable.
    """
    terms = terms * prior
    fitted = start / prior
    covariance: Floats = np.eye(len(prior))
    errors = np.zeros(len(energies))
    for _ in range(_STEPS):
        # Templates narrow slowly, so that the fit has reached the lines before it must be exact.
        predicted = _CAUTION * np.sqrt(np.abs(np.vecdot(terms @ covariance, terms)))
        errors = np.maximum(predicted, _COOLING * np.minimum(errors, 2 * lone.widths[-1]))
        gradient, weight = lone.scores(energies + terms @ fitted, errors)
        covariance = np.linalg.inv((terms.T * weight) @ terms + np.eye(len(prior)))
        fitted = fitted - covariance @ (terms.T @ gradient + fitted)
    return fitted * prior, covariance * np.outer(prior, prior)

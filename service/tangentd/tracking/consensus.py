"""The odds that a channel's gain has changed, from where its lines are seen.

A peak is seen at z +- s from a line, in log energy. If the gain has moved that line by g, the peak is one of:

    the line itself                 (1 - p) N(z - g; s^2)
    the line, moved by chemistry    p N(z - g; s^2 + c^2)
    something else                  rho, the density of foreign peaks there

The likelihood of a change dx is the product over lines of 1 + sum over peaks of (first + second) / rho, with
g = dx . terms. The odds are its mean over the prior of dx, by Laplace's method, over its value at dx = 0.

The prior has no scale: a change is as likely between 0.1% and 0.2% as between 1% and 2%. Foreign peaks near a
line are given the same form. So one peak alone gives odds of about 1 / `FOREIGN` wherever it lies, and only
lines that move together give more. A line that has stayed lowers the odds.
"""

from typing import NamedTuple

import numpy as np

from tangentd.arrays import Floats
from tangentd.tracking.curve import TERMS

FOREIGN = 0.05  # the chance of a foreign peak near a line, such as a scanned beam
_SCALES = 11.0  # the prior's density of a change g is 1 / (_SCALES |g|)
_SCALE_SHARE = 0.3  # of that prior, which a Gaussian of the change's own size stands for
# The priors of [factor, slope, bend], over the change's size: nearly a plain factor, and far from one.
_FORMS = np.array([[1, 0.1, 0.07], [1, 0.7, 0.5]])
_FORM_SHARES = (0.6, 0.4)
_STEPS = 2


class Peaks(NamedTuple):
    """For n channels, L lines, and up to P peaks near each. All are (n, L, P), in log energy."""

    offset: Floats  # z
    variance: Floats  # s^2; infinite where there is no peak
    chemical_share: Floats  # p
    chemical_variance: Floats  # c^2
    foreign: Floats  # rho

    def of(self, rows: np.ndarray) -> "Peaks":
        return Peaks._make(part[rows] for part in self)


class Verdict(NamedTuple):
    log_odds: Floats  # (n,)
    change: Floats  # (n, TERMS): the mean of dx, given that there is a change
    covariance: Floats  # (n, TERMS, TERMS)


def foreign_density(offset: Floats, width: Floats) -> Floats:
    """rho near a line of this `width`, for a peak of which nothing more is known."""
    return FOREIGN / (_SCALES * (np.abs(offset) + width))


def _gaussian(miss: Floats, variance: Floats) -> Floats:
    return np.exp(-0.5 * np.minimum(miss**2 / variance, 100)) / np.sqrt(2 * np.pi * variance)


def explanations(peaks: Peaks, moved: Floats, slack: Floats | float = 0) -> tuple[Floats, Floats]:
    """The first two of the three, each over rho, for lines that have `moved` within a variance `slack`."""
    miss = peaks.offset - moved
    variance = peaks.variance + slack
    itself = (1 - peaks.chemical_share) * _gaussian(miss, variance)
    chemical = peaks.chemical_share * _gaussian(miss, variance + peaks.chemical_variance)
    return itself / peaks.foreign, chemical / peaks.foreign


def log_likelihood(peaks: Peaks, moved: Floats, slack: Floats | float = 0) -> Floats:
    itself, chemical = explanations(peaks, moved, slack)
    return np.log1p((itself + chemical).sum(axis=-1)).sum(axis=-1)


def weights(peaks: Peaks, moved: Floats, slack: Floats | float = 0) -> Floats:
    """Each peak's inverse variance, averaged over what it may be."""
    itself, chemical = explanations(peaks, moved, slack)
    total = 1 + (itself + chemical).sum(axis=-1, keepdims=True)
    return (itself / peaks.variance + chemical / (peaks.variance + peaks.chemical_variance)) / total


def _first_guess(peaks: Peaks, terms: Floats) -> tuple[Floats, Floats]:
    """The peak's offset (n,) that suits the others best as a common factor; and how far they may differ."""
    count = len(terms)
    sigma = np.sqrt(peaks.variance).reshape(count, -1)
    offsets = peaks.offset.reshape(count, -1)
    # Each stands for a change only as far as it is significant.
    order = np.argsort(-np.abs(offsets) / sigma, axis=1)[:, :4]
    guesses = np.take_along_axis(offsets, order, axis=1)
    across = np.repeat(terms[:, :, 1], peaks.offset.shape[2], axis=1)
    apart = terms[:, None, :, 1] - np.take_along_axis(across, order, axis=1)[:, :, None]
    slack = (_FORMS[-1, 1] * guesses[:, :, None] * apart)[..., None] ** 2
    fits = log_likelihood(Peaks._make(part[:, None] for part in peaks), guesses[:, :, None, None], slack)
    best = np.where(np.isfinite(np.take_along_axis(sigma, order, axis=1)), fits, -np.inf).argmax(axis=1)
    return guesses[np.arange(count), best], slack[np.arange(count), best]


def weigh(peaks: Peaks, terms: Floats, unsettled: Floats) -> Verdict:
    """`terms` (n, L, TERMS) are the curve's at the lines. Each channel must have a peak.

    `unsettled` (n, TERMS, TERMS) is the covariance that the last change left, which widens the prior.
    """
    guess, first_slack = _first_guess(peaks, terms)
    size = np.maximum(np.abs(guess), np.sqrt(peaks.variance.min(axis=(1, 2))))
    # From here on, the first axis is the form of the prior.
    prior = np.linalg.cholesky((size[:, None, None] * _FORMS[:, None, None]) ** 2 * np.eye(TERMS) + unsettled)
    design = terms @ prior  # for dx in units of its prior
    weight = weights(peaks, guess[:, None, None], first_slack)
    for step in range(_STEPS):
        hessian = (design.mT * weight.sum(axis=-1)[..., None, :]) @ design + np.eye(TERMS)
        inverse = np.linalg.inv(hessian)
        fitted = inverse @ design.mT @ np.vecdot(weight, peaks.offset)[..., None]
        if step < _STEPS - 1:
            weight = weights(peaks, design @ fitted)
    occam = 0.5 * (np.sum(fitted**2, axis=(2, 3)) + np.linalg.slogdet(hessian)[1])
    by_form = log_likelihood(peaks, design @ fitted) - occam + np.log(_FORM_SHARES)[:, None]
    total = np.logaddexp.reduce(by_form)
    shares = np.exp(by_form - total)[:, :, None, None]
    changes = prior @ fitted
    change = np.sum(shares * changes, axis=0)
    spread = prior @ inverse @ prior.mT + (changes - change) * (changes - change).mT
    return Verdict(
        log_odds=total + np.log(_SCALE_SHARE) - log_likelihood(peaks, np.zeros(1)),
        change=change[:, :, 0],
        covariance=np.sum(shares * spread, axis=0),
    )

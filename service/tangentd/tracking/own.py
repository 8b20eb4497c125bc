"""Each channel's own part of the gain, measured against the spectrum that the other channels saw meanwhile.

That needs no known line, and no change of sample can mislead it, since all channels see the sample alike.
Only differences between channels show, so the usual channel is taken not to have drifted.
"""

import numpy as np

from tangentd.arrays import Floats, Ints, Mask
from tangentd.spectra.templates import scores_against_others
from tangentd.tracking.curve import TERMS, Axis
from tangentd.tracking.kalman import LEVEL, STILL, Filter, Measurement, Model

KERNEL_SIGMAS = 1.5
_BLOCK_EVENTS = (100, 24)  # in all, and more for each channel, that are compared at a time
_LEAST_WEIGHT = 1e-9
_FIRST_FWHM = 0.25  # how far a channel may be from the rest at the start
_MOVING_LOG_ODDS = 5.0  # against a channel that has not drifted, before its drift is corrected
_PLAIN_LOG_ODDS = 7.0


def information(
    gradient: Floats, weight: Floats, terms: Floats, slots: Ints, count: int
) -> tuple[Floats, Floats]:
    """By slot: the sums of gradient times `terms` (n, m), and of weight times their outer product."""
    first = [np.bincount(slots, gradient * column, count) for column in terms.T]
    second = [[np.bincount(slots, weight * one * other, count) for one in terms.T] for other in terms.T]
    return np.array(first, float).T, np.array(second, float).T


def _drifting(log_likelihoods: Floats) -> Mask:
    """By slot, from each model's likelihood. The more channels plainly drift, the less the rest must show."""
    log_odds = log_likelihoods.max(axis=1) - log_likelihoods[:, STILL]
    share = max(np.mean(log_odds > _PLAIN_LOG_ODDS), np.exp(-_MOVING_LOG_ODDS))
    return log_odds > -np.log(share)


class OwnGains:
    """By slot."""

    def __init__(self, axis: Axis, count: int) -> None:
        self._axis = axis
        self.filter = Filter(Model(axis.unit, _FIRST_FWHM), count)
        self.steps = np.zeros((count, TERMS))  # the sum of each one's
        self._drifts = np.full((count, TERMS), np.nan)  # apart from those, when each was last compared
        self._waiting: list[Floats] = []

    def add(self, slots: Ints, energy: Floats, time_s: Floats) -> None:
        """Take events whose energies have been corrected by the present forecasts."""
        self._waiting.append(np.array([slots, energy, time_s]))

    def restart(self, slot: int | None) -> None:
        """After a step of one channel, or of all, the events that are waiting show nothing."""
        self._waiting = [part[:, part[0] != slot] for part in self._waiting if slot is not None]

    def look(self) -> bool:
        """Compare the channels, if enough events have come. Returns whether they were."""
        count = len(self.steps)
        if sum(part.shape[1] for part in self._waiting) < _BLOCK_EVENTS[0] + _BLOCK_EVENTS[1] * count:
            return False
        member, energy, time_s = np.hstack(self._waiting)
        self._waiting = []
        slots = member.astype(np.intp)
        gradient, weight, peak = scores_against_others(self._axis.in_sigmas(energy), slots, KERNEL_SIGMAS)
        # A term that varied across a peak could seem to gain by squeezing it, so each is taken at the middle.
        energy = (
            np.bincount(peak, (weight + _LEAST_WEIGHT) * energy)[peak]
            / np.bincount(peak, weight + _LEAST_WEIGHT)[peak]
        )
        terms = self._axis.terms(energy) * (energy / self._axis.sigma(energy))[:, None]
        first, second = information(gradient, weight, terms, slots, count)
        if not len(rows := np.flatnonzero(second[:, 0, 0] > 0)):
            return False
        when_s = (
            time_s[0]
            + np.bincount(slots, weight * (time_s - time_s[0]))[rows] / np.bincount(slots, weight)[rows]
        )
        level = self.filter.forecast(self.filter.best).at(rows, when_s)
        # A channel that has fallen silent still counts, or the usual channel would change with it.
        self._drifts[rows] = level - self.steps[rows]
        level -= np.median(self._drifts[np.isfinite(self._drifts[:, 0])], axis=0)
        values, vectors = np.linalg.eigh(second[rows])
        roots = np.sqrt(np.maximum(values, 1e-9 * values[:, -1:]))
        design = np.zeros((len(rows), TERMS, 2 * TERMS))
        design[..., LEVEL] = roots[..., None] * vectors.mT
        value = (
            design[..., LEVEL] @ level[..., None] + vectors.mT @ first[rows, :, None] / roots[..., None]
        )[..., 0]
        nothing = np.zeros((len(rows), 2 * TERMS))
        self.filter.update(rows, Measurement(when_s, design, value, nothing, nothing[:, :0]))
        return True

    @property
    def applied_models(self) -> Ints:
        """By slot: the model that does not drift, unless that is likely to be wrong."""
        return np.where(_drifting(self.filter.log_weights), self.filter.best, STILL)

    def wander_in_hindsight(self) -> Ints:
        """By slot: the model that best explains all of its measurements."""
        evidence = self.filter.evidence
        return np.where(_drifting(evidence), evidence.argmax(axis=1), STILL)

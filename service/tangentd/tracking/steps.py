"""Whether the latest events show a step of gain.

Every change of up to 5.5% is tried, and the one that best brings the events onto known peaks is kept. A
change of gain moves every peak, while a new sample or a scanned beam moves some and leaves others. So the
step is accepted only if, with it undone, what we know predicts the *whole* spectrum better than a new sample
would.

Each explanation is a mixture of densities, whose shares are fitted. All have a continuum. A new sample has
unknown peaks, which are learnt as they come: each event is predicted from the ones before it. A step may have
those too, but only if it brings three or more peaks onto known lines.
"""

from typing import NamedTuple

import numpy as np

from tangentd.arrays import Floats, Ints
from tangentd.spectra.templates import Density, shifted_logs
from tangentd.tracking.centroids import Shapes
from tangentd.tracking.curve import FORM, MOST_CHANGE, TERMS, Axis
from tangentd.tracking.lines import BEYOND_CHEMISTRY, References

_BETA_SHARE = 0.12  # of an element's K photons
_CELLS_IN_SIGMA = 1.5
_MOST_CELLS = 1 << 17
_PLAIN = 10.0  # in log likelihood
_LEAST_FWHM = 0.7  # the filter follows a smaller change by itself
_MAJORITY = 2 / 3  # of the other channels, whose spectrum a channel must match
_LEAST_MOVED = 8  # events
_CANDIDATES = 3
_MOST_FREED = 4
_BEFORE_EVENTS = 256
_PHOTON_SIGMAS = 2.0  # how well one event places a peak, in the detector's standard deviations
_TRIALS = np.linspace(-3, 3, 301)  # of a slope or a bend, in its standard deviations
_KERNEL_SIGMAS = np.array([1.0, 2.5])  # for unknown peaks, narrow and broad
_CONTINUUM_SIGMAS = 40.0
_LEAST_PEAK = 3  # events
_PEAK_SIGMAS = 8.0  # a doublet is one peak
_APART = 0.03  # of their energy: nearer peaks, like any element's L-alpha and L-beta, count as one
_ROUNDS = 12  # of fitting a mixture
# The next element's ions give a whole pattern of narrow lines at least this far away, by Moseley's law.
_NEXT_ELEMENT = 0.025


class Pooled(NamedTuple):
    """A sample of every channel's latest events."""

    energy: Floats
    time_s: Floats
    slots: Floats


class Part(NamedTuple):
    """The part of the gain that may have stepped."""

    slot: int | None  # None for the common part
    prior: Floats  # (TERMS,): how far off it may be without a step
    reshaped: bool  # the pulses' shapes show that the gain has changed


class Step(NamedTuple):
    change: Floats  # (TERMS,)
    root: Floats  # (TERMS, TERMS): R, where the events' information on the change is R^T R
    first: int  # of the events, that comes after it
    energy: float  # of the usual event that moved
    shift: float  # in eV, there
    certain: bool  # otherwise it is of one peak, or is small, and may be the sample's


class _Odds(NamedTuple):
    """Log likelihoods, against no change of the gain or of the sample."""

    onto_others: float  # a step onto the other channels' spectrum
    onto_known: float  # a step onto the known lines, the spectrum before it, and the other channels'
    onto_lines: float  # a step onto the known lines, with unknown peaks beside them
    new_sample: float  # no step, but unknown peaks
    as_others: float  # no step, and just the other channels' spectrum


def _log_likelihood(columns: Floats) -> float:
    """Of n events, under the best mixture of some densities (m, n), found by expectation-maximisation."""
    shares = np.full(len(columns), 1 / len(columns))
    for _ in range(_ROUNDS):
        shares *= columns @ (1 / (shares @ columns)) / columns.shape[1]
    return float(np.log(shares @ columns).sum())


def _gaussian(apart: Floats, sigma: Floats | float) -> Floats:
    return np.exp(-0.5 * np.minimum((apart / sigma) ** 2, 100)) / (np.sqrt(2 * np.pi) * sigma)


class StepTest:
    """Densities are for each of the detector's standard deviations, on an even grid of log energy."""

    def __init__(self, axis: Axis, references: References, shapes: Shapes) -> None:
        self._axis = axis
        self._references = references
        span = np.log(axis.high / axis.low)
        self._cell = max(float(axis.sigma(axis.high)) / axis.high / _CELLS_IN_SIGMA, span / _MOST_CELLS)
        energy = axis.low * np.exp(self._cell * (np.arange(int(span / self._cell)) + 0.5))
        self._position = axis.in_sigmas(energy)
        self._flat = 1 / np.ptp(self._position)
        self._broad = any(line.has_width for line in references.lines)
        families = np.zeros((len(references.lines), len(energy)), np.float32)
        for line, alpha in enumerate(references.alpha):
            families[alpha] += shapes.density(line, energy) * (1 if alpha == line else _BETA_SHARE)
        self._families = families[np.unique(references.alpha)] * axis.sigma(energy).astype(np.float32)
        self._known = self._families.mean(axis=0)

    def cells(self, energy: Floats) -> Ints:
        return (np.log(energy / self._axis.low) / self._cell).astype(np.intp).clip(0, len(self._known) - 1)

    def _spectrum(self, energy: Floats) -> Floats:
        """The density of some events' peaks, on the grid."""
        if not len(energy):
            return 0 * self._known
        density = Density(self._axis.in_sigmas(energy), 1)
        heights = density.on_grid() * density.peakiness() / (len(energy) * np.sqrt(2 * np.pi))
        return np.interp(self._position, density.grid, heights)

    def template(self, reference: Floats) -> Floats:
        """The log density on the grid, over a flat one, if half of the events lie in peaks that we know."""
        return np.log((1 + (self._known + self._spectrum(reference)) / self._flat) / 2, dtype=np.float32)

    def find(self, energy: Floats, time_s: Floats, array: Pooled, part: Part) -> Step | None:
        """The step of one part of the gain, from its latest events."""
        other = (array.slots != part.slot) & (part.slot is not None)
        logs = self.template(array.energy[other & (array.time_s >= time_s[0])])
        first, factors = self._candidates(logs, energy)
        # If the slope is in doubt, some lines may be in their places while others are not.
        if not (factors := factors + [0.0] * bool(part.prior[1] > self._axis.unit)):
            return None
        energy, since = energy[first:], array.time_s >= time_s[first]
        _, change, oddness = max(
            (self._refined(logs, energy, each, part.prior) for each in factors), key=lambda fit: fit[0]
        )
        restored = energy * np.exp(-self._axis.log_error(change, energy))
        peak = self._peaks(restored, logs[self.cells(restored)])
        moved = (peak >= 0) & (np.abs(energy / restored - 1) > _LEAST_FWHM * self._axis.fwhm(restored))
        if moved.sum() < _LEAST_MOVED:
            return None
        at = float(np.median(restored[moved]))
        shift = float(np.median((energy - restored)[moved]))
        odds = self._odds(
            energy, restored, array.energy[~since][-_BEFORE_EVENTS:], array.energy[other & since]
        )
        root = np.linalg.qr(self._design(restored[peak >= 0])).R
        enough = max(odds.new_sample + np.log(_MAJORITY) * len(energy), _PLAIN) + oddness
        if odds.onto_others > enough and len(set(array.slots[other & since])) > 1:
            return Step(change, root, first, at, shift, certain=True)

        peaks = 1 + np.count_nonzero(np.diff(np.log(np.sort(restored[moved]))) > _APART)
        lead = max(odds.onto_known, odds.onto_lines if peaks > 2 else 0) - oddness
        ions = not (self._broad or part.reshaped) and abs(shift / at) > _NEXT_ELEMENT
        # A channel that agrees with the others has no step of its own.
        if lead < max(odds.new_sample, _PLAIN) or odds.as_others > odds.new_sample or ions:
            return None
        chemistry = np.interp(at, self._references.energy, self._references.chemistry)
        certain = lead > odds.new_sample + _PLAIN and peaks > 1 and abs(shift) > BEYOND_CHEMISTRY * chemistry
        return Step(change, root, first, at, shift, bool(certain))

    def _candidates(self, logs: Floats, energy: Floats) -> tuple[int, list[float]]:
        """The likeliest first event of a step, and the factors that bring the later events onto peaks."""
        reach = int(MOST_CHANGE / self._cell)
        later = shifted_logs(logs, self.cells(energy), reach)[::-1].cumsum(axis=0)[::-1]
        later -= np.maximum(later[:, reach, None], 0)
        first = int(later.max(axis=1).argmax()) if later.max() > _PLAIN else 0
        gains = later[first]
        factors: list[float] = []
        while len(factors) < _CANDIDATES and gains[best := gains.argmax()] > _PLAIN:
            factors.append((best - reach) * self._cell)
            gains[np.abs(np.arange(len(gains)) - best) < _PEAK_SIGMAS * _CELLS_IN_SIGMA] = 0
        return first, factors

    def _design(self, energy: Floats) -> Floats:
        return self._axis.terms(energy) * (energy / self._axis.sigma(energy) / _PHOTON_SIGMAS)[:, None]

    def _peaks(self, energy: Floats, logs: Floats) -> Ints:
        """For events with these `logs` under a template: which of its peaks each lies in, from 0; or -1."""
        rows = np.flatnonzero(logs > 1)
        rows = rows[np.argsort(energy[rows])]
        group = np.cumsum(np.diff(self._axis.in_sigmas(energy[rows]), prepend=0) > _PEAK_SIGMAS)
        real = np.bincount(group)[group] >= _LEAST_PEAK
        peak = np.full(len(energy), -1)
        peak[rows[real]] = np.unique(group[real], return_inverse=True)[1]
        return peak

    def _refined(
        self, logs: Floats, energy: Floats, factor: float, prior: Floats
    ) -> tuple[float, Floats, float]:
        """The best change, starting from a factor that matches one peak.

        It is sought along whichever direction the peaks that are matched so far leave least certain. Returns
        its log posterior, the change, and minus the log of the prior of its slope and bend.
        """
        change = np.array([factor, 0, 0])
        prior = np.hypot(prior, FORM * max(abs(factor), self._axis.unit))
        restored = energy * np.exp(-factor)
        terms, design = self._axis.terms(restored), self._design(restored) * prior
        cells = np.log(energy / self._axis.low) / self._cell

        def matches(changes: Floats) -> Floats:
            return logs.take((cells - changes @ terms.T / self._cell).astype(np.intp), mode="clip")

        # Then each peak in turn is set free, in case it was matched to the wrong part of a doublet.
        for freed in (-1, -1, *range(_MOST_FREED), -1):
            peak = self._peaks(restored, matches(change))
            if freed > peak.max():
                continue
            pinned = design[(peak >= 0) & (peak != freed)]
            covariance = np.linalg.inv(pinned.T @ pinned + np.eye(TERMS))
            wanted = (
                design[peak == freed].mean(axis=0) if freed >= 0 else np.linalg.eigh(covariance)[1][:, -1]
            )
            direction = covariance @ wanted / np.sqrt(wanted @ covariance @ wanted)
            trials = change + np.outer(_TRIALS, direction * prior)
            posteriors = matches(trials).sum(axis=1) - np.sum((trials / prior) ** 2, axis=1) / 2
            change = trials[posteriors.argmax()]
        return float(posteriors.max()), change, float(np.sum((change / prior)[1:] ** 2) / 2)

    def _odds(self, energy: Floats, restored: Floats, before: Floats, others: Floats) -> _Odds:
        position = self._axis.in_sigmas(energy)
        apart, count = position[:, None] - position, len(position)
        broad = _gaussian(apart, _CONTINUUM_SIGMAS).sum(axis=1) - _gaussian(np.zeros(1), _CONTINUUM_SIGMAS)
        continuum = np.array([(broad + self._flat) / count, np.full(count, self._flat)])
        earlier = np.tri(count, k=-1) / np.maximum(np.arange(count), 1)[:, None]
        unknown = np.sum(earlier * _gaussian(apart, _KERNEL_SIGMAS[:, None, None]), axis=2)
        theirs = self._spectrum(others)
        here, there = self.cells(energy), self.cells(restored)
        unmoved = [self._families[:, here], theirs[here]]
        known = [self._families[:, there], theirs[there], self._spectrum(before)[there]]
        # A peak that is taken for a known line must have that line's shape.
        beside = [known[0], unknown * (self._known[there] < self._flat)]
        mixtures = unmoved, [theirs[there]], known, beside, [*unmoved, unknown], [theirs[here]]
        likelihoods = np.array([_log_likelihood(np.vstack([*parts, continuum])) for parts in mixtures])
        return _Odds(*(likelihoods[1:] - likelihoods[0]))

"""Finding a detector's slow tails, from how its baselines follow the photons before them.

The changes of baseline from one record to the next, which slow drifts do not touch, are fitted as the changes
of a sum of exponentials over the earlier photons. One of those is the fast tail, and any others are slow.
"""

import dataclasses
import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize

from tangentd.arrays import Floats, Mask
from tangentd.bank import Crowding
from tangentd.building.inputs import Series
from tangentd.filtering.by_channel import decaying_sum
from tangentd.filtering.pileup.warmth import Warm, Warmth, heat_terms, heats, onsets_and_tops
from tangentd.records import fold

# The time constants that are tried, in the fall times of a pulse, which a strong slow tail lengthens.
_FAST_FALLS = (0.3, 0.55, 1.0)
_FALL_RANGE = (0.2, 1.3)  # of the fast one
_SLOW_FALLS = np.geomspace(1.5, 150, 9)
_APART = 2.5  # the least ratio of two time constants that can be told apart
_SEARCH_STEP = 0.2  # of their logarithms
_SEARCH_FITS = 20  # for each of them
_SETTLING = 1 / 3  # of the memory: from here on, the fast tail is low enough to be an exponential
_STEP_ERROR = 0.03  # of a change of baseline: a pulse's height does not tell its heat any better
_SIGNIFICANT = 30.0  # in log likelihood, for each slow tail
_WORTHWHILE = 0.015  # and for each record
_LASTING = 3.0  # times what is forgotten, which a slow tail must leave when the fast one has gone
_FADED = 1e-9  # of a pulse: no share may be so large as to make less than this count
_LEAST_RECORDS = 100
_MOST_RECORDS = 8000
_LEAST_LINEAR = 0.1  # of the heat
_WARMEST = 0.9  # the quantile above which pulses show how well the warmth is known
_TWO_SIGMAS = 0.95


class _Fit(NamedTuple):
    cost: float  # minus the log likelihood
    falls: Floats  # the fast one first
    shares: Floats  # of the slow columns
    left: Floats  # of each change


class _History(NamedTuple):
    """Every record of a run, in order."""

    onsets_and_tops: Floats  # (2, n)
    gap: Floats  # (n,)
    baseline: Floats  # (n,): upward
    settled: Mask  # its presamples are whole, and hold only low tails


def each_record(rules: Crowding[float], count: int) -> Crowding[Floats]:
    return Crowding(*(np.broadcast_to(np.float32(value), count) for value in dataclasses.astuple(rules)))


def without_slow_tails(pulse: Floats, rules: Crowding[float]) -> Floats:
    """An upward model pulse (N,), less its own slow tails and the fall of the usual warmth."""
    since = np.maximum(np.arange(len(pulse)) - rules.quiet, 0)
    heat = heats(heat_terms(np.zeros(1), pulse.max(keepdims=True) / rules.height), rules)
    slow = rules.slow_share * np.exp(-since / rules.slow_fall)
    slow += rules.slower_share * np.exp(-since / rules.slower_fall)
    usual = rules.usual_warmth * np.expm1(-(since + rules.quiet / 2) / rules.slow_fall)
    return pulse - (heat * slow + usual) * (since > 0)


def _history(run: Series, rules: Crowding[float], rings: bool) -> _History:
    parts = []
    least_gap = rules.quiet + rules.memory * (1 if rings else _SETTLING)
    for piece in run.everything():
        count = len(piece.places)
        seen = onsets_and_tops(piece.samples, np.arange(count), each_record(rules, count))
        presamples = piece.samples[:, : int(rules.quiet)]
        above_first = (presamples - presamples[:, :1]).view(np.int16).mean(axis=1)
        gap = piece.gaps[:, 0].astype(float)
        settled = (gap > least_gap) & (piece.real[:, 0] == 0)
        parts.append((seen, gap, rules.polarity * (presamples[:, 0] + above_first), settled))
    return _History._make(map(np.hstack, zip(*parts, strict=True)))


class _Changes:
    """The changes of baseline between a run's settled records, and fits to them."""

    def __init__(
        self, history: _History, rules: Crowding[float], noise_variance: float, quantum: float
    ) -> None:
        self.places = np.flatnonzero(history.settled)[:_MOST_RECORDS]
        some = slice(self.places[-1] + 1)
        self._gap = history.gap[some]
        slots = np.zeros(len(self._gap), np.intp)
        self.terms = Warmth(1).terms(
            slots, history.onsets_and_tops[:, some], self._gap, each_record(rules, len(slots))
        )
        self._changes = fold(np.diff(history.baseline[self.places]), quantum)
        self._variance = 2 * noise_variance + (_STEP_ERROR * self._changes) ** 2
        self._fall = rules.fall
        self.needed = max(_SIGNIFICANT, _WORTHWHILE * len(self.places))

    def _column(self, heat: Floats, fall: float) -> Floats:
        opens = np.arange(len(heat)) == 0
        left = decaying_sum(heat, self._gap / fall, opens, np.zeros(1))[self.places]
        return np.diff(np.where(left > _FADED, left, 0))

    def fit(self, slow_heats: Sequence[Floats], falls: Floats) -> _Fit:
        """Positive shares, by reweighted least squares, for errors with Cauchy's distribution."""
        columns = [self._column(term, falls[0]) for term in self.terms]  # it follows the heat in its own way
        columns += [self._column(heat, fall) for fall in falls[1:] for heat in slow_heats]
        design = np.transpose(columns)
        left = np.zeros(len(design))
        for _ in range(3):
            weight = (self._variance + left**2) ** -0.5
            shares = optimize.nnls(design * weight[:, None], self._changes * weight)[0]
            left = self._changes - design @ shares
        return _Fit(float(np.log1p(left**2 / self._variance).sum()), falls, shares[len(self.terms) :], left)

    def best(self, slow_heats: Sequence[Floats], candidates: Iterable[Sequence[float]]) -> _Fit:
        """The fit at the best of some sets of time constants, and then at the best near that."""

        def cost(logs: Floats) -> float:
            falls = np.exp(logs) / self._fall
            allowed = _FALL_RANGE[0] < falls[0] < _FALL_RANGE[1] and falls[-1] < _APART * _SLOW_FALLS[-1]
            allowed &= (falls[1:] > _APART * falls[:-1]).all()
            return self.fit(slow_heats, np.exp(logs)).cost if allowed else np.inf

        start = min(map(np.log, candidates), key=cost)
        simplex = np.vstack([start, start + _SEARCH_STEP * np.eye(len(start))])
        options = {"initial_simplex": simplex, "maxfev": _SEARCH_FITS * len(start), "xatol": 0.01, "fatol": 1}
        return self.fit(
            slow_heats, np.exp(optimize.minimize(cost, start, method="Nelder-Mead", options=options).x)
        )


def with_slow_tails(
    rules: Crowding[float], run: Series, rings: bool, noise_variance: float, flux_quantum: float
) -> tuple[Crowding[float], Warm]:
    """The rules with any slow tails; and the warmth at each of the run's records."""
    none = rules, Warm(*np.zeros((3, run.total)))
    history = _history(run, rules, rings)
    if np.count_nonzero(history.settled) < _LEAST_RECORDS:
        return none
    changes = _Changes(history, rules, noise_variance, flux_quantum)
    fast_falls = rules.fall * np.array(_FAST_FALLS)
    slow_falls = rules.fall * _SLOW_FALLS
    roughly = min(
        changes.fit(list(changes.terms[:1]), np.array([rules.fall, fall])).cost for fall in slow_falls
    )
    if changes.fit([], np.array([rules.fall])).cost - roughly < changes.needed:  # which spares the search
        return none
    plain = changes.best([], itertools.product(fast_falls))
    free = changes.best(list(changes.terms), itertools.product(fast_falls, slow_falls))
    lasting = free.shares @ np.median(changes.terms, axis=1) * np.exp(-rules.memory / free.falls[1])
    if plain.cost - free.cost < changes.needed or lasting < _LASTING * rules.forgotten:
        return none

    linear = max(free.shares[0], _LEAST_LINEAR * free.shares[:3].sum())
    compression, saturation, hidden = (free.shares[1:] / linear).tolist()
    rules = dataclasses.replace(rules, compression=compression, saturation=saturation, hidden=hidden)
    heat = [heats(changes.terms, rules)]
    one = changes.fit(heat, free.falls)
    two = changes.best(heat, ((free.falls[0], *pair) for pair in itertools.combinations(slow_falls, 2)))
    fit = two if one.cost - two.cost > changes.needed and two.shares.all() else one
    rules = dataclasses.replace(
        rules,
        slow_fall=float(fit.falls[1]),
        slow_share=float(fit.shares[0]),
        slower_fall=float(fit.falls[-1]),
        slower_share=float(fit.shares[1:].sum()),
    )
    slots = np.zeros(run.total, np.intp)
    warmth = Warmth(1).at(slots, history.onsets_and_tops, history.gap, each_record(rules, run.total))
    return dataclasses.replace(rules, warmth_error=_error(fit.left, warmth.unsure[changes.places])), warmth


def _error(misses: Floats, unsure: Floats) -> float:
    """The share e in: the variance of what a change of the baseline misses = noise + (e unsure)^2."""
    at_stake = np.hypot(unsure[1:], unsure[:-1])
    warmest = at_stake >= np.quantile(at_stake, _WARMEST)
    warm, cool = (
        np.quantile(np.abs(misses[among]), _TWO_SIGMAS) / 2
        for among in (warmest, at_stake <= np.median(at_stake))
    )
    return float(np.sqrt(max(warm**2 - cool**2, 0) / (np.mean(at_stake[warmest] ** 2) + 1e-9)))

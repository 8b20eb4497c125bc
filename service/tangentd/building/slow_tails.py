"""Finding a detector's slow tails, from how its lone pulses' baselines follow the photons before them."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

from tangentd.arrays import Floats
from tangentd.bank import Crowding
from tangentd.building.preparation import Prepared
from tangentd.filtering.pileup.warmth import Warm, Warmth, decaying_sum, heat_terms, heats, onsets_and_tops
from tangentd.records import fold
from tangentd.robust import robust_sigma

_FALLS = np.geomspace(2, 150, 16)  # that are tried, in fast fall times
_REFINEMENTS = 0.2 * 0.55 ** np.arange(7)  # of their logarithms
_RESTLESS = 1.5  # times their noise: baselines that scatter by less leave nothing to explain
_ONE_TAIL = 0.7  # of the baselines' scatter, which is all that a slow tail may leave
_SECOND_TAIL = 0.85  # and of that, a second one
_LEAST_PULSES = 100
_LEAST_LINEAR = 0.1  # of the heat
_WARMEST = 0.9  # the quantile above which pulses show how well the warmth is known
_TWO_SIGMAS = 0.95


class _Fit(NamedTuple):
    scatter: float
    shares: Floats
    falls: Floats


def each_record(rules: Crowding[float], count: int) -> Crowding[Floats]:
    return Crowding(*(np.broadcast_to(np.float32(value), count) for value in dataclasses.astuple(rules)))


def _fit(steps: Floats, columns: list[Floats], falls: Floats) -> _Fit:
    """Positive least squares on the changes between lone pulses, which slow drifts do not touch."""
    design = np.diff(columns).T
    weight = np.ones(len(steps))
    for _ in range(3):
        shares = optimize.nnls(design * weight[:, None], steps * weight)[0]
        left = steps - design @ shares
        scatter = robust_sigma(left, centre=0)
        weight = 1 / np.hypot(1, left / (2 * scatter + 1e-9))
    return _Fit(scatter, shares, falls)


def _refined(fit: Callable[[Floats], _Fit], candidates: Floats) -> _Fit:
    """The best of some sets of time constants (n, m), and then the best near that."""
    best = min(map(fit, candidates), key=lambda each: each.scatter)
    for step in _REFINEMENTS:
        nudges = itertools.product((-step, 0, step), repeat=candidates.shape[1])
        best = min((fit(best.falls * np.exp(nudge)) for nudge in nudges), key=lambda each: each.scatter)
    return best


def without_slow_tails(pulse: Floats, rules: Crowding[float]) -> Floats:
    """An upward model pulse (N,), less its own slow tails and the fall of the usual warmth."""
    since = np.maximum(np.arange(len(pulse)) - rules.quiet, 0)
    heat = heats(heat_terms(np.zeros(1), pulse.max(keepdims=True) / rules.height), rules)
    slow = rules.slow_share * np.exp(-since / rules.slow_fall)
    slow += rules.slower_share * np.exp(-since / rules.slower_fall)
    usual = rules.usual_warmth * np.expm1(-(since + rules.quiet / 2) / rules.slow_fall)
    return pulse - (heat * slow + usual) * (since > 0)


def with_slow_tails(
    rules: Crowding[float], prepared: Prepared, noise_variance: float, flux_quantum: float
) -> tuple[Crowding[float], Warm]:
    """The rules with any slow tails; and the warmth at each of the run's records."""
    run = prepared.run
    none = rules, Warm(*np.zeros((2, run.total)))
    steps = rules.polarity * fold(np.diff(prepared.pulses.baseline.astype(float)), flux_quantum)
    scatter = robust_sigma(steps, centre=0)
    if len(steps) < _LEAST_PULSES or scatter < _RESTLESS * np.sqrt(2 * noise_variance):
        return none
    seen = []
    gaps = []
    for piece in run.everything():
        count = len(piece.places)
        seen.append(onsets_and_tops(piece.samples, np.arange(count), each_record(rules, count)))
        gaps.append(piece.gaps[:, 0])
    samples = np.hstack(seen)
    gap = np.concatenate(gaps).astype(float)
    slots = np.zeros(len(gap), np.intp)
    opens = np.arange(len(gap)) == 0
    terms = Warmth(1).terms(slots, samples, gap, each_record(rules, len(gap)))

    def left(added: Floats, fall: float) -> Floats:
        return decaying_sum(added, gap / fall, opens, np.zeros(1))[prepared.places]

    def with_free_heat(falls: Floats) -> _Fit:
        return _fit(steps, [left(term, falls[0]) for term in terms[:3]], falls)

    falls = rules.fall * _FALLS
    parts = _refined(with_free_heat, falls[:, None]).shares
    compression, saturation = parts[1:] / max(parts[0], _LEAST_LINEAR * parts.sum(), 1e-9)
    rules = dataclasses.replace(rules, compression=float(compression), saturation=float(saturation))
    heat = heats(terms, rules)

    def with_that_heat(falls: Floats) -> _Fit:
        return _fit(steps, [left(heat, fall) for fall in falls], falls)

    one = _refined(with_that_heat, falls[:, None])
    two = _refined(with_that_heat, np.array(list(itertools.combinations(falls[::2], 2))))
    fit = two if two.scatter < _SECOND_TAIL * one.scatter and two.shares.all() else one
    if fit.scatter > _ONE_TAIL * scatter or fit.shares[0] <= 0:
        return none
    rules = dataclasses.replace(
        rules,
        slow_fall=float(fit.falls[0]),
        slow_share=float(fit.shares[0]),
        slower_fall=float(fit.falls[-1]),
        slower_share=float(fit.shares[1:].sum()),
    )
    warmth = Warmth(1).at(slots, samples, gap, each_record(rules, len(gap)))
    under_lone = Warm._make(part[prepared.places] for part in warmth)
    usual = float(np.median(under_lone.level))
    return dataclasses.replace(rules, usual_warmth=usual, warmth_error=_error(steps, under_lone)), warmth


def _error(steps: Floats, warmth: Warm) -> float:
    """The share e in: the variance of what a step of the baseline misses = noise + (e unsure)^2."""
    misses = np.abs(steps - np.diff(warmth.level))
    at_stake = np.hypot(warmth.unsure[1:], warmth.unsure[:-1])
    warmest = at_stake >= np.quantile(at_stake, _WARMEST)
    warm, cool = (
        np.quantile(misses[among], _TWO_SIGMAS) / 2 for among in (warmest, at_stake <= np.median(at_stake))
    )
    return float(np.sqrt(max(warm**2 - cool**2, 0) / (np.mean(at_stake[warmest] ** 2) + 1e-9)))

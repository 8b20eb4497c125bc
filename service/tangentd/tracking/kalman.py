"""The model of a gain in time: a Kalman filter with a level and a rate, and its smoother.

Each of the curve's terms x has a rate v, which takes a random walk. Over a time t,

    x' = x + v t,    Var[x', v'] = (FORM FWHM)^2 / T^3 [[t^3 / 3, t^2 / 2], [t^2 / 2, t]]

T is about the time in which the gain wanders by one FWHM. Nobody knows it beforehand, so one filter runs for
each of several values, and the one that has lately predicted the measurements best is used. The last has T
infinite: a gain that does not move. The state may also hold an offset for each line that is measured.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tangentd.arrays import Floats, Ints
from tangentd.tracking.curve import FORM, TERMS

WANDER_S = np.append(10 * 4.0 ** np.arange(7), np.inf)  # T
STILL = len(WANDER_S) - 1
LEVEL, RATE, OFFSETS = slice(TERMS), slice(TERMS, 2 * TERMS), slice(2 * TERMS, None)
_LEAST_LOG_WEIGHT = -8.0  # against the best model, so that any other can soon take over
_QUICKEST = 4.0  # in FWHM for each T
_LONGEST_GAP = 30.0  # in units of T: by then nothing is known, and more would only cost precision


class Measurement(NamedTuple):
    """For n gains: `value` (n, k) = `design` (n, k, D) @ state, with independent errors of variance 1."""

    time_s: Floats  # (n,)
    design: Floats
    value: Floats
    jump: Floats  # (n, D): variance that is added to the state just before, as at a step
    kept: Floats  # (n, D - 2 TERMS): the share of each line's offset that lasts until then


class _Belief(NamedTuple):
    mean: Floats  # (..., D)
    covariance: Floats  # (..., D, D)


class Model:
    """Levels are in log gain. `first` is their standard deviation at the start, in units of one FWHM."""

    def __init__(self, unit: float, first: float, offset_sigmas: Sequence[float] | Floats = ()) -> None:
        self.unit = unit
        self._first = first
        self._offset_variances = np.square(offset_sigmas)
        self.size = 2 * TERMS + len(offset_sigmas)

    def at_start(self, wander_s: Floats) -> _Belief:
        variances = np.zeros((*wander_s.shape, self.size))
        variances[..., LEVEL] = np.isfinite(wander_s)[..., None] * (self._first * self.unit * FORM) ** 2
        variances[..., RATE] = (self.unit * FORM / wander_s[..., None]) ** 2
        variances[..., OFFSETS] = self._offset_variances
        return _Belief(np.zeros(variances.shape), variances[..., None] * np.eye(self.size))

    def transition(self, wander_s: Floats, elapsed_s: Floats, jump: Floats, kept: Floats) -> _Belief:
        """The matrix that carries a state forward, and the covariance that is added to it."""
        t = np.minimum(elapsed_s, _LONGEST_GAP * wander_s)[..., None]
        walk = (self.unit * FORM) ** 2 / wander_s[..., None] ** 3
        carry, added = np.zeros((2, *t.shape[:-1], self.size, self.size))
        level, rate, offsets = (np.arange(self.size)[part] for part in (LEVEL, RATE, OFFSETS))
        carry[..., level, level] = carry[..., rate, rate] = 1
        carry[..., level, rate] = t
        carry[..., offsets, offsets] = kept
        added[..., level, level] = walk * t**3 / 3
        added[..., level, rate] = added[..., rate, level] = walk * t**2 / 2
        added[..., offsets, offsets] = (1 - kept**2) * self._offset_variances
        added += jump[..., None] * np.eye(self.size)
        # A rate that is far too quick for its model would run away with the level during a pause.
        quickest = (_QUICKEST * self.unit * FORM / wander_s[..., None]) ** 2
        added[..., rate, rate] = walk * t + np.minimum(jump[..., RATE], quickest)
        return _Belief(carry, added)


def _carried(belief: _Belief, carry: Floats, added: Floats) -> _Belief:
    return _Belief((carry @ belief.mean[..., None])[..., 0], carry @ belief.covariance @ carry.mT + added)


def _updated(belief: _Belief, design: Floats, value: Floats) -> tuple[_Belief, Floats]:
    """The belief after a measurement, and that measurement's log likelihood."""
    mean, covariance = belief
    likelihood = np.zeros(mean.shape[:-1])
    for row in range(design.shape[-2]):
        linked = (covariance @ design[..., row, :, None])[..., 0]
        variance = 1 + np.maximum(np.vecdot(linked, design[..., row, :]), 0)
        miss = value[..., row] - np.vecdot(mean, design[..., row, :])
        gain = linked / variance[..., None]
        mean = mean + gain * miss[..., None]
        covariance = covariance - gain[..., None] * linked[..., None, :]
        likelihood -= (miss**2 / variance + np.log(variance)) / 2
    return _Belief(mean, (covariance + covariance.mT) / 2), likelihood


class Forecast(NamedTuple):
    """For some gains. A rate is followed only for as long as it can be believed."""

    level: Floats  # (n, TERMS)
    rate: Floats
    time_s: Floats  # (n,)
    horizon_s: Floats

    def at(self, rows: Ints | int, time_s: Floats | float) -> Floats:
        ahead_s = np.minimum(np.maximum(time_s - self.time_s[rows], 0), self.horizon_s[rows])
        return self.level[rows] + self.rate[rows] * ahead_s[..., None]


class Filter:
    """Follows `count` gains. Arrays are by gain, and then by model."""

    def __init__(self, model: Model, count: int) -> None:
        self.model = model
        self.mean, self.covariance = model.at_start(np.tile(WANDER_S, (count, 1)))
        self.time_s = np.full(count, np.nan)  # of the last measurement
        self._jumped_s = np.full(count, -np.inf)
        self.log_weights = np.tile(np.arange(-STILL, 1.0), (count, 1))
        self.evidence = np.zeros((count, len(WANDER_S)))  # the log likelihood of all that has been measured
        self.history: list[tuple[Ints, Measurement]] | None = None  # a list, if it is wanted for `smoothed`

    def jump(self, row: int, time_s: float, size: float) -> Floats:
        """The variance to add for a sudden change of this size. Several may be a rate, not yet learnt."""
        jump = np.zeros(self.model.size)
        jump[LEVEL] = (FORM * size) ** 2
        since_s = max(time_s - self._jumped_s[row], WANDER_S[0])
        jump[RATE] = (FORM * min(size, self.model.unit) / since_s) ** 2
        self._jumped_s[row] = time_s
        return jump

    def update(self, rows: Ints, seen: Measurement) -> None:
        """A measurement from before the last one is of the level as it then was."""
        if self.history is not None:
            self.history.append((rows, seen))
        elapsed_s = np.nan_to_num(seen.time_s - self.time_s[rows])[:, None]
        step = self.model.transition(WANDER_S, elapsed_s.clip(0), seen.jump[:, None], seen.kept[:, None])
        design = seen.design.copy()
        design[..., RATE] = design[..., LEVEL] * elapsed_s.clip(max=0)[..., None]
        expected = _carried(_Belief(self.mean[rows], self.covariance[rows]), *step)
        (self.mean[rows], self.covariance[rows]), likelihood = _updated(
            expected, design[:, None], seen.value[:, None]
        )
        self.time_s[rows] = np.fmax(self.time_s[rows], seen.time_s)
        self.evidence[rows] += likelihood
        logs = self.log_weights[rows] + likelihood
        self.log_weights[rows] = np.maximum(logs - logs.max(axis=1, keepdims=True), _LEAST_LOG_WEIGHT)

    @property
    def best(self) -> Ints:
        """Each gain's likeliest model."""
        return self.log_weights.argmax(axis=1)

    def forecast(self, models: Ints) -> Forecast:
        mean = self.mean[np.arange(len(models)), models]
        return Forecast(mean[:, LEVEL], mean[:, RATE], np.fmax(self.time_s, 0), WANDER_S[models])

    def expected(self, row: int, time_s: float) -> _Belief:
        """One gain's state at some time, by its likeliest model."""
        best = self.log_weights[row].argmax()
        elapsed_s = np.fmax(time_s - self.time_s[row], 0)
        step = self.model.transition(WANDER_S[best], elapsed_s, np.zeros(self.model.size), np.ones(1))
        return _carried(_Belief(self.mean[row, best], self.covariance[row, best]), *step)


def smoothed(model: Model, wander_s: float, seen: Measurement) -> Floats:
    """(n, D): one gain's state at each of n measurements, in order of time, given all of them.

    This is the Rauch-Tung-Striebel smoother, in the form of Bryson and Frazier, which inverts nothing.
    """
    elapsed_s = np.diff(seen.time_s, prepend=seen.time_s[0])
    carry, added = model.transition(np.array(wander_s), elapsed_s, seen.jump, seen.kept)
    belief = model.at_start(np.array(wander_s))
    filtered = []
    for at in range(len(elapsed_s)):
        belief = _carried(belief, carry[at], added[at])
        belief = _updated(belief, seen.design[at], seen.value[at])[0]
        filtered.append(belief)
    states = np.empty((len(elapsed_s), model.size))
    pull = np.zeros(model.size)  # the gradient of the later measurements' log likelihood
    for at in reversed(range(len(elapsed_s))):
        states[at] = filtered[at].mean + filtered[at].covariance @ pull
        pull = carry[at].T @ (pull + seen.design[at].T @ (seen.value[at] - seen.design[at] @ states[at]))
    return states

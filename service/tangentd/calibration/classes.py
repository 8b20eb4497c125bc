"""Whether a class of recovered events puts the lines where lone pulses do, and as sharply.

The lone pulses' own spectrum is the template. An event of predicted error sigma, in a class that is biased by
b FWHM and scatters f times as much as predicted, follows that spectrum moved by b and blurred by sqrt(f^2
sigma^2 - sigma_lone^2). The likelihood of (b, f) is summed over the class on a grid.

One class holds too few events to tell much. But classes lie in a row, such as by delay, and neighbours are
alike: from one to the next, b and log f take steps with Cauchy's distribution, which are nearly always small.
That makes a hidden Markov chain, and the forward-backward rule gives each class's (b, f) from all the events.
"""

import numpy as np

from tangentd.arrays import Floats, Ints
from tangentd.events import FWHM_PER_SIGMA
from tangentd.spectra.templates import Density

_BIASES = np.concatenate([-np.geomspace(12, 1.2, 10), np.linspace(-1, 1, 25), np.geomspace(1.2, 12, 10)])
_FACTORS = np.array([1, 1.12, 1.25, 1.5, 1.8, 2.3, 3, 5, 12])
_SMOOTHING = 0.6  # of the lone pulses' sigma: the least blur, without which their spectrum is too ragged
_BLURS = _SMOOTHING * 1.25 ** np.arange(18)
_STRAY_SHARE = 0.1  # of the events, which are taken to lie anywhere near their line
_STRAY_EVENTS = 1.0  # and lone pulses in each sigma, anywhere at all
_MOST_BIAS = 1 / 3  # in FWHM
_MOST_WIDENED_BIAS = 0.5  # which a wider sigma may cover
_MOST_FACTOR = 2.3
_UNSEEN_EXCESS = 1.13  # times the claimed scatter: a little more is let pass, as for lone pulses
_BIAS_STEP = 0.015  # the scales of the steps from class to class
_FACTOR_STEP = 0.003
_SURE = 0.8  # the chance that a class is as good as it is said to be


def _steps(values: Floats, scale: float) -> Floats:
    """(n, n): the chance of going from each of some values to each, by a step of Cauchy's distribution."""
    between = np.concatenate([[-np.inf], (values[1:] + values[:-1]) / 2, [np.inf]])
    return np.diff(np.arctan((between - values[:, None]) / scale)) / np.pi


def smoothed(likelihoods: Floats, trust: Floats) -> Floats:
    """The chances (classes, states) given every class's events, from the `likelihoods` of each one's own.

    On stepping to a class, its `trust` is the chance that the model is simply right again.
    """
    right = np.outer(_FACTORS == 1, np.abs(_BIASES) == np.abs(_BIASES).min()).ravel()
    steps = np.kron(_steps(np.log(_FACTORS), _FACTOR_STEP), _steps(_BIASES, _BIAS_STEP))
    # The chain starts as if it had gone on for ever with no events.
    before = np.linalg.solve(np.eye(len(right)) - (1 - trust[0]) * steps.T, trust[0] * right)
    chances = np.empty_like(likelihoods)
    for number, likelihood in enumerate(likelihoods):
        ahead = (1 - trust[number]) * before @ steps + trust[number] * right
        before = chances[number] = ahead * likelihood / (ahead @ likelihood)
    behind = np.ones(len(right))
    for number in reversed(range(len(likelihoods))):
        chances[number] *= behind / (chances[number] @ behind)
        behind *= likelihoods[number]
        behind = (1 - trust[number]) * (steps @ behind) + trust[number] * (right @ behind)
        behind /= behind.max()
    return chances


def _density(lone: Floats, width: float, at: Floats) -> Floats:
    return Density(lone, width).at(at) / (len(lone) * np.sqrt(2 * np.pi) * width)


class ClassJudge:
    def __init__(self, lone: Floats, energies: Floats, sigma: Floats, lone_sigma: Floats) -> None:
        """`energies` have the predicted errors `sigma`, where lone pulses would have `lone_sigma`."""
        unit = float(np.median(lone_sigma))
        # Where few lone pulses lie, their spectrum says little, and must not rule an event out.
        wide = unit * _BLURS[-1]
        floor = _STRAY_SHARE * _density(lone, wide, energies)[:, None] + _STRAY_EVENTS / (len(lone) * unit)
        moved = energies[:, None] - _BIASES * FWHM_PER_SIGMA * sigma[:, None]
        extra = np.sqrt(np.maximum((_FACTORS * sigma[:, None]) ** 2 - lone_sigma[:, None] ** 2, 0))
        level = np.abs(np.log(np.hypot(extra / unit, _SMOOTHING)[:, :, None] / _BLURS)).argmin(axis=2)
        self._logs = np.empty((len(energies), len(_FACTORS), len(_BIASES)), np.float32)
        for number in np.unique(level):
            rows, factors = np.nonzero(level == number)
            self._logs[rows, factors] = np.log(
                _density(lone, float(unit * _BLURS[number]), moved[rows]) + floor[rows]
            )

    def widenings(self, rows: Ints, classes: Ints, trust: Floats) -> Floats:
        """For the `classes` of some events, the least factor on sigma that surely covers each one.

        It is infinite for a class that is biased, far too wide, or too little known. Each has its `trust`.
        """
        member = classes == np.arange(len(trust))[:, None]
        logs = member.astype(float) @ self._logs[rows].reshape(len(rows), len(_FACTORS) * len(_BIASES))
        chances = smoothed(np.exp(logs - logs.max(axis=1, keepdims=True)), trust)
        factor, bias = (axis.ravel() for axis in np.meshgrid(_FACTORS, np.abs(_BIASES), indexing="ij"))
        widenings = np.full(len(trust), np.inf)
        for widening in _FACTORS[_FACTORS <= _MOST_FACTOR][::-1]:
            most_bias = min(_MOST_BIAS * widening, _MOST_WIDENED_BIAS) - np.diff(_BIASES).min() / 2
            covered = (factor <= _UNSEEN_EXCESS * widening) & (bias < most_bias)
            widenings[chances @ covered >= _SURE] = widening
        return widenings

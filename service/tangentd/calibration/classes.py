"""Whether a class of recovered events puts the lines where lone pulses do, and as sharply.

The lone pulses' own spectrum is the template. An event of predicted error sigma, in a class that is biased by
b FWHM and scatters f times as much as predicted, follows that spectrum moved by b and blurred by sqrt(f^2
sigma^2 - sigma_lone^2). The likelihood of (b, f) is summed over the class on a grid.
"""

from typing import NamedTuple

import numpy as np

from tangentd.arrays import Floats, Ints
from tangentd.calibration.density import Density
from tangentd.events import FWHM_PER_SIGMA

_BIASES = np.concatenate([-np.geomspace(12, 1.2, 10), np.linspace(-1, 1, 25), np.geomspace(1.2, 12, 10)])
_FACTORS = np.array([1, 1.12, 1.25, 1.5, 1.8, 2.3, 3, 5, 12])
_SMOOTHING = 0.6  # of the lone pulses' sigma: the least blur, without which their spectrum is too ragged
_BLURS = _SMOOTHING * 1.25 ** np.arange(18)
_STRAY_SHARE = 0.1  # of the events, which are taken to lie anywhere near their line
_STRAY_EVENTS = 1.0  # and lone pulses in each sigma, anywhere at all
_MOST_BIAS = 1 / 3  # in FWHM
_BIASED = 0.3  # the chance of a greater bias, from which a class is not vouched for
_PLAIN = 5.0  # in log likelihood, for a bias or for a factor over 1: there are many classes
_MOST_FACTOR = 2.3


class Verdict(NamedTuple):
    factor: float  # on the predicted scatter
    biased: bool  # or far too wide
    measured: bool  # well enough to say that it is not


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

    def judge(self, rows: Ints) -> Verdict:
        logs = self._logs[rows].sum(axis=0, dtype=float)
        by_factor = logs.max(axis=1)
        chosen = int(by_factor.argmax()) if by_factor.max() - by_factor[0] > _PLAIN else 0
        chances = np.exp(logs[chosen] - logs[chosen].max()) * np.gradient(_BIASES)
        outside = np.abs(_BIASES) > _MOST_BIAS - np.diff(_BIASES).min() / 2
        chance = chances[outside].sum() / chances.sum()
        plainly = logs[chosen].max() - logs[chosen, len(_BIASES) // 2] > _PLAIN
        return Verdict(
            factor=float(_FACTORS[chosen]),
            biased=bool((chance > _BIASED and plainly) or _FACTORS[chosen] > _MOST_FACTOR),
            measured=bool(chance <= _BIASED),
        )

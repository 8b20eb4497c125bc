"""How far a scale is off, as a smooth function of energy.

    log(measured energy / true energy) = x . [1, u, u^2],    u = E / middle - 1

So x[0] is a common factor, x[1] a slope and x[2] a bend. Beyond the bank's lines, u is held constant.
"""

from collections.abc import Sequence

import numpy as np

from tangentd.arrays import Floats
from tangentd.bank import ChannelFilter
from tangentd.events import FWHM_PER_SIGMA
from tangentd.summary import watched_lines

TERMS = 3
FORM = np.array([1, 0.5, 0.3])  # the usual sizes of a change's factor, slope and bend
MOST_CHANGE = 0.055  # of the gain, that is looked for
_MARGINS = (0.85, 1.12)  # on the lowest and highest lines
_POINTS = 200


class Axis:
    """An array's range of energies, and its usual channel's resolution there. Energies are in eV."""

    def __init__(self, channels: Sequence[ChannelFilter]) -> None:
        trusted = [end for each in channels for end in (each.limits.energy_low, each.limits.energy_high)]
        lines = [line["energy"] for each in channels for line in watched_lines(each.summary)] or trusted
        low, high = _MARGINS[0] * min(lines), _MARGINS[1] * max(lines)
        self._middle = (low + high) / 2
        self._widest = high / self._middle - 1
        self.low = max(min(low, *trusted), low / 2) * (1 - MOST_CHANGE)
        self.high = min(max(high, *trusted), high * 2) * (1 + MOST_CHANGE)
        self._energy = np.linspace(self.low, self.high, _POINTS)
        sigmas = [np.interp(self._energy, each.by_size.energy, each.by_size.sigma) for each in channels]
        self._sigma = np.median(sigmas, axis=0)
        self._in_sigmas = np.cumsum(np.gradient(self._energy) / self._sigma)
        self.unit = float(self.fwhm(self._middle))  # one FWHM in the middle, as a change of gain

    def sigma(self, energy: Floats | float) -> Floats:
        return np.asarray(np.interp(energy, self._energy, self._sigma))

    def fwhm(self, energy: Floats | float) -> Floats:
        """As a fraction of the energy."""
        return FWHM_PER_SIGMA * self.sigma(energy) / energy

    def in_sigmas(self, energy: Floats) -> Floats:
        """Energies on a scale where the detector's standard deviation is 1 everywhere."""
        return np.interp(energy, self._energy, self._in_sigmas)

    def _across(self, energy: Floats) -> Floats:
        return np.fmin(np.fmax(energy / self._middle - 1, -self._widest), self._widest)

    def terms(self, energy: Floats) -> Floats:
        """(..., TERMS): [1, u, u^2] at true energies."""
        across = self._across(energy)
        return np.stack([np.ones_like(across), across, across**2], axis=-1)

    def log_error(self, x: Floats, measured: Floats) -> Floats:
        """(n,): the left side of the equation, for events with the curves x (n, TERMS) or (TERMS,)."""
        across = self._across(measured * np.exp(-x[..., 0]))
        return x[..., 0] + across * (x[..., 1] + across * x[..., 2])

"""How far a channel's scale is off, as a smooth function of energy.

    log(measured energy / true energy) = x . [1, u, u^2],    u = E / middle - 1

So x[0] is a common factor, x[1] a slope and x[2] a bend. Beyond the channel's lines, u is held constant.
"""

from collections.abc import Sequence

import numpy as np

from tangentd.arrays import Floats, Ints
from tangentd.bank import ChannelFilter
from tangentd.summary import watched_lines

TERMS = 3
MOST_CHANGE = 0.055  # of the gain, that is looked for
_MARGINS = (0.85, 1.12)  # on the lowest and highest lines


def _span(channel: ChannelFilter) -> tuple[float, float]:
    if energies := [line["energy"] for line in watched_lines(channel.summary)]:
        return _MARGINS[0] * min(energies), _MARGINS[1] * max(energies)
    return channel.limits.energy_low, channel.limits.energy_high


class Curves:
    """By slot. Energies are in eV."""

    def __init__(self, channels: Sequence[ChannelFilter]) -> None:
        low, high = np.array([_span(channel) for channel in channels]).T
        self._middle = (low + high) / 2
        self._widest = high / self._middle - 1

    def _across(self, slots: Ints, energy: Floats) -> Floats:
        widest = self._widest[slots]
        return np.fmin(np.fmax(energy / self._middle[slots] - 1, -widest), widest)

    def terms(self, slots: Ints, energy: Floats) -> Floats:
        """(..., TERMS): [1, u, u^2] at true energies."""
        return self._across(slots, energy)[..., None] ** np.arange(TERMS)

    def error_sigma(self, covariance: Floats, slots: Ints, energy: Floats) -> Floats:
        """(n,): the standard deviation of `log_error`, for covariances (n, TERMS, TERMS) of x."""
        terms = self.terms(slots, energy)
        return np.sqrt(np.abs(np.einsum("ni,nij,nj->n", terms, covariance, terms)))

    def log_error(self, x: Floats, slots: Ints, measured: Floats) -> Floats:
        """(n,): the left side of the equation, for events with these curves x (n, TERMS)."""
        across = self._across(slots, measured * np.exp(-x[:, 0]))
        return x[:, 0] + across * (x[:, 1] + across * x[:, 2])

"""Telling the trigger's mode from the records, where Dastard has not said it.

Each test holds whatever the rate does. Only `every` gives gaps under a length. Over the next length, gaps
grow rarer as exp(-x gap) after an edge trigger, and stay as common after a single one. Isolated records hold
no second pulse. The log odds of each are summed from interval to interval, and are kept within a bound, so
that a change of mode is soon believed.
"""

import numpy as np

from tangentd.arrays import Floats, Ints
from tangentd.live_time import dead_time
from tangentd.live_time.dead_time import CLOSE, GAPS, NEAR, NEAR_SUM, PILED, PULSES, Mode

_PILES, _NEVER_PILES = 4, 5  # odds are for the first four modes; and for records with second pulses, or none
_CLOSE_ODDS = 5.0  # for each close gap
_MISFITS = 0.005  # the share of isolated records that are taken for pile-up all the same
BOUND = 8.0
# An isolated trigger's load is at most 0.21. Near that, it hardly tells how many photons were hidden.
BUSY = 0.18
_NOT_ISOLATED = 0.35  # a load that chance does not bring such a trigger to


def no_odds() -> Floats:
    return np.zeros(_NEVER_PILES + 1)


def evidence(sums: Floats, span: Floats | float) -> Floats:
    """(..., 6): log likelihoods, summed over the channels of tallies (ROWS, ..., channels)."""
    load = dead_time.load_of(sums, span)
    x = load / (1 - load) + 1e-9
    piles = np.maximum(-np.expm1(-dead_time.USUAL_AFTER * load), _MISFITS)
    lone = sums[PULSES] - sums[PILED]
    zero = np.zeros(load.shape)
    near_gaps = sums[NEAR] * np.log(x / -np.expm1(-x)) - x * sums[NEAR_SUM]  # for exp(-x gap), over flat
    parts = (
        _CLOSE_ODDS * sums[CLOSE] - load * (sums[GAPS] - sums[CLOSE]),
        zero,
        -near_gaps,
        np.where(dead_time.evenly_spaced(sums), 1, -1) * np.maximum(sums[GAPS] - 2, 0),
        zero,
        sums[PILED] * np.log(_MISFITS / piles) + lone * np.log((1 - _MISFITS) / (1 - piles)),
    )
    return np.stack([part.sum(axis=-1) for part in parts], axis=-1)


def bounded(odds: Floats, bound: float = BOUND) -> Floats:
    groups = odds[:_PILES], odds[_PILES:]
    return np.maximum(np.concatenate([group - group.max() for group in groups]), -bound)


def pooled_load(sums: Floats, span: Floats | float) -> Floats:
    """(...): the load of the usual pulse's channel."""
    return np.vecdot(dead_time.load_of(sums, span), sums[PULSES]) / np.maximum(sums[PULSES].sum(axis=-1), 1)


def likeliest(odds: Floats, load: Floats) -> Ints:
    """(...): the `Mode`, for `odds` (..., 6)."""
    mode = odds[..., :_PILES].argmax(axis=-1)
    isolated = np.isin(mode, (Mode.EDGE, Mode.SINGLE)) & (odds[..., _NEVER_PILES] > odds[..., _PILES])
    return np.where(isolated & (load < _NOT_ISOLATED), Mode.ISOLATED, mode)


class ModeWatch:
    """For a stream, interval by interval."""

    def __init__(self) -> None:
        self._odds = no_odds()

    def modes(self, sums: Floats, span: Floats | float, told: Ints, final: bool = True) -> Ints:
        """For a tally (ROWS, channels). `told` is -1 where Dastard has not said. It learns if `final`."""
        odds = self._odds + evidence(sums, span)
        if final:
            self._odds = bounded(odds)
        seen = likeliest(odds, pooled_load(sums, span))
        return np.where((told < 0) | (seen == Mode.PULSED), seen, told)

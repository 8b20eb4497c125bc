"""Telling the trigger's mode from the records, where Dastard has not said it.

Each test holds whatever the rate does. Only `every` gives gaps under a length. Over the next length, gaps
grow rarer as exp(-x gap) after an edge trigger, and stay as common after a single one. Isolated records hold
no second pulse, and their gaps grow rarer faster than their load implies. The log odds of each are summed
from interval to interval, and are kept within a bound, so that a change of mode is soon believed.
"""

import numpy as np

from tangentd.arrays import Floats, Ints
from tangentd.live_time import dead_time
from tangentd.live_time.dead_time import CLOSE, GAPS, NEAR, NEAR_SUM, PILED, PULSES, Mode

# Odds are for the first four modes; for records that hold second pulses, and none; and for gaps that grow
# rarer
# as the load implies, and faster.
_PILES, _NEVER_PILES, _GENTLE, _STEEP = range(4, 8)
_STEEPER = 2.0
_CLOSE_ODDS = 5.0  # for each close gap
_MISFITS = 0.005  # the share of isolated records that are taken for pile-up all the same
BOUND = 8.0
BUSY = 0.15  # a load at which an isolated trigger hides more than can be worked out
# By how much the gaps must favour that, for a trigger to be called isolated: busy, and not.
_ISOLATED_ODDS = (3.0, -5.0)


def no_odds() -> Floats:
    return np.zeros(_STEEP + 1)


def evidence(sums: Floats, span: Floats | float) -> Floats:
    """(..., 8): log likelihoods, summed over the channels of tallies (ROWS, ..., channels)."""
    load = dead_time.load_of(sums, span)
    x = load / (1 - load) + 1e-9
    piles = np.maximum(-np.expm1(-dead_time.USUAL_AFTER * load), _MISFITS)
    lone = sums[PULSES] - sums[PILED]
    zero = np.zeros(load.shape)

    def near_gaps(slope: Floats) -> Floats:
        """For a density of exp(-slope gap), over a flat one."""
        return sums[NEAR] * np.log(slope / -np.expm1(-slope)) - slope * sums[NEAR_SUM]

    parts = (
        _CLOSE_ODDS * sums[CLOSE] - load * (sums[GAPS] - sums[CLOSE]),
        zero,
        -near_gaps(x),
        np.where(dead_time.evenly_spaced(sums), 1, -1) * np.maximum(sums[GAPS] - 2, 0),
        zero,
        sums[PILED] * np.log(_MISFITS / piles) + lone * np.log((1 - _MISFITS) / (1 - piles)),
        near_gaps(x),
        near_gaps(_STEEPER * x),
    )
    return np.stack([part.sum(axis=-1) for part in parts], axis=-1)


def bounded(odds: Floats, bound: float = BOUND) -> Floats:
    groups = odds[:_PILES], odds[_PILES:_GENTLE], odds[_GENTLE:]
    return np.maximum(np.concatenate([group - group.max() for group in groups]), -bound)


def pooled_load(sums: Floats, span: Floats | float) -> Floats:
    """(...): the load of the usual pulse's channel."""
    return np.vecdot(dead_time.load_of(sums, span), sums[PULSES]) / np.maximum(sums[PULSES].sum(axis=-1), 1)


def likeliest(odds: Floats, load: Floats) -> Ints:
    """(...): the `Mode`, for `odds` (..., 8)."""
    mode = odds[..., :_PILES].argmax(axis=-1)
    steep = odds[..., _STEEP] - odds[..., _GENTLE] > np.where(load > BUSY, *_ISOLATED_ODDS)
    isolated = np.isin(mode, (Mode.EDGE, Mode.SINGLE)) & (odds[..., _NEVER_PILES] > odds[..., _PILES])
    return np.where(isolated & steep, Mode.ISOLATED, mode)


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

"""The photons behind one channel's records in one interval, from those records alone.

Photons come at random, x in a record's length. Times here are in record lengths, and the *load* m is records
in one. By the trigger's mode, the photons for each record are:

    every       about 1                 each pulse has a record, as in the contaminated and short modes
    edge        1 / (1 - m)             nothing is recorded for a length after a record
    single      exp(x), m = x exp(-x)   nothing is recorded for a length after any photon
    isolated    likewise, for x (1 + q) and nothing that has a photon in the share q after its trigger
    pulsed      1                       the pulses are evenly spaced, and so are no photons

m = x exp(-x) hardly tells x near 1. But a share exp(-q x) of records hold no second pulse, which does.
"""

import enum
from typing import NamedTuple

import numpy as np

from tangentd.arrays import Floats, Ints, Mask
from tangentd.events import CUT_SHORT, Flag, is_photon


class Mode(enum.IntEnum):
    EVERY = 0
    EDGE = 1
    SINGLE = 2
    PULSED = 3
    ISOLATED = 4


# The rows of a tally. Gaps are CLOSE if under a length, and NEAR if under two.
ROWS = 9
PULSES, GOOD, PILED, GAPS, GAP_SUM, GAP_SQUARES, CLOSE, NEAR, NEAR_SUM = range(ROWS)

USUAL_AFTER = 0.75
LEAST_GAP = 0.97  # triggers differ on where a length ends
_MOST_MERGED = 1 / 32
_UNSEEN = 0.01  # of a record, at its end, in which a second pulse does not yet show
_MOST_LOAD = 0.95
_BY_PILE_UP = (0.2, 0.45)  # between these x, the estimate passes from the load to the second pulses
_EVEN = 0.02  # of a random variance
_X = np.linspace(0, 1, 200)


class Trigger(NamedTuple):
    after: float = USUAL_AFTER  # q
    merged: float = 0.0  # the least gap: pulses that are any closer make one record


def tally(cells: Ints, count: int, flags: Ints, grades: Ints, gaps: Floats) -> Floats:
    """(ROWS, count): sums over the events in each cell. `gaps` are from the channel's last pulse, or 0."""
    photon = is_photon(flags)
    known = photon & (gaps > 0) & np.isfinite(gaps)
    gaps = np.where(known, gaps, 0)
    close = known & (gaps < LEAST_GAP)
    near = known & ~close & (gaps < 2)
    piled = photon & ((flags & Flag.PILEUP.value > 0) | (grades & CUT_SHORT > 0))
    columns = photon, flags == 0, piled, known, gaps, gaps**2, close, near, near * np.maximum(gaps - 1, 0)
    return np.array([np.bincount(cells, column, count) for column in columns], float)


def load_of(sums: Floats, span: Floats | float) -> Floats:
    return np.minimum(sums[PULSES] / np.maximum(span, 1e-9), _MOST_LOAD)


def photons(sums: Floats, span: Floats | float, modes: Ints | int, trigger: Trigger) -> Floats:
    """(..., channels), for tallies (ROWS, ..., channels) of intervals of length `span`.

    The factors are convex, so a few events would give too many photons. Up to one is taken off in the load.
    """
    pulses = sums[PULSES]
    load = load_of(sums, span)

    def fair_load(fewer: Floats | float) -> Floats:
        return load * np.maximum(1 - fewer / np.maximum(pulses, 1), 0)

    def paralysed(dead: float) -> Floats:
        fair = dead * fair_load(1)
        return np.exp(np.interp(fair, _X * np.exp(-_X), _X))

    power = 1 / (trigger.after - _UNSEEN)
    extra = (power + 1) / 2  # added to both counts, so that the power of their ratio is unbiased
    clean = pulses - sums[PILED]
    pooled = power * np.log(
        (pulses.sum(axis=-1, keepdims=True) + 1) / (clean.sum(axis=-1, keepdims=True) + 1)
    )
    weight = np.interp(pooled, _BY_PILE_UP, (0, 1))
    factors = np.broadcast_arrays(
        1 + load * min(trigger.merged, _MOST_MERGED),
        1 / (1 - fair_load(np.where(pulses > 1, 1 - load, 1))),
        (1 - weight) * paralysed(1) + weight * ((pulses + extra) / (clean + extra)) ** power,
        1,
        paralysed(1 + trigger.after),
    )
    return pulses * np.choose(np.asarray(modes), factors)


def live_share(good: Floats, arrived: Floats) -> Floats:
    """It is 1 where no photon came."""
    return np.where(arrived > 0, good / np.maximum(arrived, np.maximum(good, 1e-9)), 1)


def evenly_spaced(sums: Floats) -> Mask:
    """Whether what the gaps have over a length varies far less than it would at random."""
    gaps = np.maximum(sums[GAPS], 1)
    mean = sums[GAP_SUM] / gaps
    return sums[GAP_SQUARES] / gaps - mean**2 <= _EVEN * (mean - 1) ** 2

"""The photons behind one channel's records in one interval, from those records alone.

Photons come at random, x in a record's length. Times here are in record lengths, and the *load* m is records
in one. By the trigger's mode, the photons for each record are:

    every       about 1                 each pulse has a record, as in the contaminated and short modes
    edge        1 / (1 - m)             nothing is recorded for a length after a record
    single      exp(x), m = x exp(-x)   nothing is recorded for a length after any photon
    isolated    likewise, for x (1 + q) and nothing that has a photon in the share q after its trigger
    pulsed      1                       the pulses are evenly spaced, and so are no photons

m = x exp(-x) hardly tells x near 1. But a share exp(-q x) of records hold no second pulse, which does.

A record with no pulse adds to the load if its trigger hid others. A photon that is flagged only for its own
energy adds to the load too, but is not *wanted*, so its loss costs no live time.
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
ROWS = 18
PULSES, GOOD, PILED, GAPS, GAP_SUM, GAP_SQUARES, CLOSE, NEAR, NEAR_SUM = range(9)
EMPTY, EMPTY_CLOSE, EMPTY_SUM, EMPTY_SQUARES = range(9, 13)  # records with no pulse, and their gaps
# Lone pulses; those that are unwanted; and those of them that the model cannot fit either. Then the crowded
# pulses that were fitted, and those of them that are unwanted.
LONE, LONE_UNWANTED, LONE_UNFIT, RECOVERED, RECOVERED_UNWANTED = range(13, ROWS)

_OWN_ENERGY = (Flag.OUT_OF_RANGE | Flag.CLIPPED).value
_MISFIT = (Flag.PILEUP | Flag.TAIL | Flag.CLIPPED | Flag.FLUX_SLIP | Flag.MISTIMED).value
_NOT_LONE = (Flag.TAIL | Flag.FLUX_SLIP).value
_SECONDARY = 0.02  # of records with no pulse: if more are close to others, they are group triggers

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
    """(ROWS, count): sums over each cell's events. `gaps` are those of `FrameGaps`, in record lengths."""
    photon = is_photon(flags)
    gaps = np.where(np.isfinite(gaps), gaps, 0)
    known = photon & (gaps > 0)
    close = (gaps > 0) & (gaps < LEAST_GAP)
    near = known & ~close & (gaps < 2)
    empty = flags & Flag.NO_PULSE.value > 0
    unwanted = flags & _OWN_ENERGY > 0
    unfit = flags & _MISFIT > 0
    lone = photon & (grades == 0) & (flags & _NOT_LONE == 0)
    recovered = photon & ~lone & ~unfit
    # A pulse that is out of range may miss the model, and be flagged, with no second pulse in it.
    piled = photon & (((flags & Flag.PILEUP.value > 0) & ~unwanted) | (grades & CUT_SHORT > 0))

    def counted(rows: Mask, weights: Floats | None = None) -> Floats:
        return np.bincount(cells[rows], None if weights is None else weights[rows], count).astype(float)

    return np.array(
        [
            *map(counted, (photon, flags == 0, piled)),
            *(counted(known, weights) for weights in (None, gaps, gaps**2)),
            *map(counted, (known & close, near)),
            counted(near, np.maximum(gaps - 1, 0)),
            *map(counted, (empty, empty & close)),
            *(counted(empty, weights) for weights in (gaps, gaps**2)),
            *map(counted, (lone, lone & unwanted, lone & unwanted & unfit, recovered, recovered & unwanted)),
        ],
        float,
    )


def wanted(sums: Floats) -> Floats:
    """(..., channels): the pulses whose own energy would have let them be counted.

    A crowded pulse that could not be fitted has no energy to go by. But crowding does not depend on a
    photon's energy, so such pulses are taken to be wanted as often as the array's others are.
    """
    pooled = sums.sum(axis=-1, keepdims=True, dtype=float)
    fittable = 1 - pooled[LONE_UNFIT] / np.maximum(pooled[LONE], 1)
    fitted = pooled[LONE] - pooled[LONE_UNFIT] + pooled[RECOVERED]
    unwanted = pooled[LONE_UNWANTED] - pooled[LONE_UNFIT] + pooled[RECOVERED_UNWANTED]
    in_range = 1 - unwanted / np.maximum(fitted, 1)
    crowded = sums[PULSES] - sums[LONE]
    # Those that are too large to fit are all among the unfitted.
    unfitted = (crowded * fittable - sums[RECOVERED]) * in_range
    return sums[LONE] - sums[LONE_UNWANTED] + sums[RECOVERED] - sums[RECOVERED_UNWANTED] + unfitted


def _hiding(sums: Floats) -> Floats:
    """The records with no pulse, if they are triggers on noise, which hide photons as any other does.

    Auto triggers give way to photons, and are evenly spaced. Group triggers hide none, and come at any gap.
    """
    count, close, total, squares = (float(sums[row].sum()) for row in range(EMPTY, LONE))
    even = count * squares - total**2 <= _EVEN * total**2
    return sums[EMPTY] * (not even and close <= _SECONDARY * count)


def load_of(sums: Floats, span: Floats | float) -> Floats:
    return np.minimum(sums[PULSES] / np.maximum(span, 1e-9), _MOST_LOAD)


def factors(sums: Floats, span: Floats | float, modes: Ints | int, trigger: Trigger) -> Floats:
    """(..., channels): photons for each pulse, for tallies (ROWS, ..., channels) over times `span`.

    The factors are convex, so a few events would give too many photons. Up to one is taken off in the load.
    """
    pulses = sums[PULSES]
    records = pulses + _hiding(sums)
    load = np.minimum(records / np.maximum(span, 1e-9), _MOST_LOAD)

    def fair_load(fewer: Floats | float) -> Floats:
        return load * np.maximum(1 - fewer / np.maximum(records, 1), 0)

    def paralysed(dead: float) -> Floats:
        fair = dead * fair_load(1)
        return np.exp(np.interp(fair, _X * np.exp(-_X), _X))

    power = 1 / (trigger.after - _UNSEEN)
    extra = (power + 1) / 2  # added to both counts, so that the power of their ratio is unbiased
    clean = pulses - sums[PILED]
    pooled = power * np.log(
        (pulses.sum(axis=-1, keepdims=True) + 1) / (clean.sum(axis=-1, keepdims=True) + 1)
    )
    all_triggers = records.sum(axis=-1, keepdims=True) / np.maximum(pulses.sum(axis=-1, keepdims=True), 1)
    weight = np.interp(pooled, _BY_PILE_UP, (0, 1))
    by_mode = np.broadcast_arrays(
        1 + load_of(sums, span) * min(trigger.merged, _MOST_MERGED),
        1 / (1 - fair_load(np.where(records > 1, 1 - load, 1))),
        (1 - weight) * paralysed(1) + weight * ((pulses + extra) / (clean + extra)) ** (power * all_triggers),
        1,
        paralysed(1 + trigger.after),
    )
    return np.choose(np.asarray(modes), by_mode)


def live_share(good: Floats, arrived: Floats) -> Floats:
    """It is 1 where no photon came."""
    return np.where(arrived > 0, good / np.maximum(arrived, np.maximum(good, 1e-9)), 1)


def evenly_spaced(sums: Floats) -> Mask:
    """Whether what the gaps have over a length varies far less than it would at random."""
    gaps = np.maximum(sums[GAPS], 1)
    mean = sums[GAP_SUM] / gaps
    return sums[GAP_SQUARES] / gaps - mean**2 <= _EVEN * (mean - 1) ** 2

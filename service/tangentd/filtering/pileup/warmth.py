"""The slow tails that a channel's earlier photons have left, which are too flat for one record to show.

A pulse rises from a level a to a level b, in units of the tallest pulse, above the level at which the channel
last rested. A TES saturates, so the photon's heat is G(b) - G(a), with G(x) = x + compression x^2 +
saturation x^8. On a tall tail it saturates altogether, and its rise no longer shows its heat, so `hidden` a^3
is added. At a later trigger, in raw units and upward,

    warmth = height * sum over earlier records, and two slow tails k, of share_k heat exp(-time since /
    fall_k)

That last part of the heat is also what is unsure. So the error of the warmth is taken to be
`Crowding.warmth_error` times the same sum, with a^3 for each heat.

At a low rate nearly all warmth is the last photon's, and goes with its fast tail. At a high rate much is
*older*. That part is a term of its own in the model of tails, so that a slow calibration run does not seem
to have measured it.
"""

from typing import NamedTuple

import numpy as np

from tangentd.arrays import Floats, Ints, Samples
from tangentd.bank import Crowding
from tangentd.filtering import cuts
from tangentd.filtering.by_channel import decaying_sum, previous, runs_of
from tangentd.records import fold

RESTING, SLOW, SLOWER, UNSURE, LATEST = range(5)  # kept of a channel: a raw level, three sums, and a warmth


class Warm(NamedTuple):
    level: Floats
    unsure: Floats  # the weighted sum
    older: Floats  # the part of the level that the last photon did not leave


def onsets_and_tops(samples: Samples, rows: Ints, rules: Crowding[Floats]) -> Floats:
    """(2, n): the samples just before each pulse, and where the usual one is tallest."""
    return np.array([samples[rows, at.astype(np.intp)] for at in (rules.quiet - 1, rules.top)], float)


def heat_terms(start: Floats, end: Floats) -> Floats:
    """(4, n): the three parts of G(b) - G(a), and a^3."""
    start = np.clip(start, 0, cuts.HOTTEST)
    end = np.clip(end, start, cuts.HOTTEST)
    return np.array(
        [*(end**power - start**power for power in (1, 2, cuts.SATURATION_POWER)), start**cuts.HIDDEN_POWER]
    )


def heats(terms: Floats, rules: Crowding[Floats] | Crowding[float]) -> Floats:
    """In raw units."""
    return rules.height * (
        terms[0] + rules.compression * terms[1] + rules.saturation * terms[2] + rules.hidden * terms[3]
    )


class Warmth:
    """For records in order of slot. Nothing that it gives depends on how they are batched."""

    def __init__(self, count: int) -> None:
        self.kept = np.zeros((count, 5))  # just after each slot's last trigger

    def inherit(self, other: "Warmth", here: Ints, there: Ints) -> None:
        self.kept[here] = other.kept[there]

    def terms(self, slots: Ints, samples: Floats, gap: Floats, rules: Crowding[Floats]) -> Floats:
        """`heat_terms`, from `onsets_and_tops`. `gap` is the time since the record before."""
        opens, closes = runs_of(slots)
        rested = gap > cuts.RESTED_FALLS * rules.fall
        latest = np.maximum.accumulate(np.where(rested | opens, np.arange(len(slots)), 0))
        resting = np.where(rested, samples[0], self.kept[slots, RESTING])[latest]
        self.kept[slots[closes], RESTING] = resting[closes]
        return heat_terms(*rules.polarity * fold(samples - resting, cuts.SAMPLE_RANGE) / rules.height)

    def at(self, slots: Ints, samples: Floats, gap: Floats, rules: Crowding[Floats]) -> Warm:
        """The warmth under each record, whose heat is then remembered."""
        opens, closes = runs_of(slots)
        terms = self.terms(slots, samples, gap, rules)
        heat = heats(terms, rules)

        def left(which: int, added: Floats, fall: Floats) -> Floats:
            before = decaying_sum(added, gap / fall, opens, self.kept[slots[opens], which])
            self.kept[slots[closes], which] = (before + added)[closes]
            return before

        slow = rules.slow_share * left(SLOW, heat, rules.slow_fall)
        level = slow + rules.slower_share * left(SLOWER, heat, rules.slower_fall)
        at_last_trigger = previous(level, opens, self.kept[slots[opens], LATEST])
        self.kept[slots[closes], LATEST] = level[closes]
        return Warm(
            level=level,
            older=at_last_trigger * np.exp(-gap / rules.slow_fall),
            unsure=(rules.slow_share + rules.slower_share)
            * left(UNSURE, rules.height * terms[3], rules.slower_fall),
        )

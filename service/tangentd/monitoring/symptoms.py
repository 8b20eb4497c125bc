"""What each channel's latest pulses say of its bank, with the causes of misfits kept apart."""

from typing import NamedTuple

import numpy as np

from tangentd.events import Flag
from tangentd.records import Array

STALE_RATIO = 1.25
MEMORY_PULSES = 300  # about how many of a channel's latest records its figures describe
_LEAST_PULSES = 50
_PILED_RATIO = 8  # more noise, or another shape, raises a residual less than another pulse does
_RATIO_BINS = 96
_LOWEST_RATIO = 0.5
_RATIO_STEP = 1.04
_NOTICED_SHARE = 0.1
_ALL_SHARE = 0.97
_LEAST_DISOWNED = 0.3
_SUMMED = ("gain_error", "disowned", "orphan")


class Verdicts(NamedTuple):
    """By slot."""

    residual_ratio: Array  # the median over the build's, of pulses that no other disturbs; NaN with none
    stale: Array
    piled_up: Array  # over half of the pulses are lost to it
    trigger_moved: Array  # 1 if pulses come later in their records than the bank's did, -1 if earlier, or 0
    gain_error: Array  # that the pulses' shapes show, if it has many of them flagged; otherwise 0
    tails_disagree: Array  # recovered events are being flagged, since they disagree with lone ones
    too_short: Array  # most records lack presamples that no close pulse explains


class Symptoms:
    def __init__(self, recovers: Array) -> None:
        """`recovers` is which slots' filters can see other pulses in a record."""
        self._recovers = recovers
        self._ratios = np.zeros((len(recovers), _RATIO_BINS))
        # Decaying sums of: pulses, piled, retimed, of another gain, that gain, disowned, and orphans.
        self._sums = np.zeros((7, len(recovers)))

    def add(self, slots: Array, flags: Array, grades: Array, remarks: Array) -> None:
        count = len(self._recovers)
        ratios = remarks["residual_ratio"]
        pulse = flags & Flag.NO_PULSE.value == 0
        regained = remarks["gain_error"] != 0
        another = (
            (flags & Flag.PILEUP.value > 0)
            & ~(ratios < _PILED_RATIO)
            & ((grades > 0) | ~self._recovers[slots])
        )
        piled = pulse & (another | (flags & Flag.TAIL.value > 0)) & ~remarks["orphan"]
        weights = pulse, piled, np.sign(remarks["retimed"]), regained, *(remarks[name] for name in _SUMMED)
        new = np.array([np.bincount(slots, own, count) for own in weights])
        self._sums = self._sums * np.exp(-new[0] / MEMORY_PULSES) + new
        fair = pulse & ~piled & ~regained & ~remarks["orphan"]
        steps = np.log(np.fmax(ratios[fair], _LOWEST_RATIO) / _LOWEST_RATIO) / np.log(_RATIO_STEP)
        cells = slots[fair] * _RATIO_BINS + np.fmin(steps, _RATIO_BINS - 1).astype(np.intp)
        self._ratios *= np.exp(-new[0, :, None] / MEMORY_PULSES)
        np.add.at(self._ratios.reshape(-1), cells, 1.0)

    def verdicts(self) -> Verdicts:
        pulses, piled, retimed, regained, gain, disowned, orphans = self._sums
        cumulative = self._ratios.cumsum(axis=1)
        fair = cumulative[:, -1]
        rows = np.arange(len(cumulative))
        middle = (cumulative < fair[:, None] / 2).sum(axis=1)
        with np.errstate(invalid="ignore"):
            past = (cumulative[rows, middle] - fair / 2) / self._ratios[rows, middle]
        ratio = _LOWEST_RATIO * _RATIO_STEP ** (middle + 1 - past)
        enough = pulses >= _LEAST_PULSES
        noticed = np.maximum(_NOTICED_SHARE * (pulses - piled), _NOTICED_SHARE * _LEAST_PULSES)
        regaining = enough & (regained > noticed)
        stale = (fair >= _LEAST_PULSES) & (ratio > STALE_RATIO) & ~regaining
        stale |= enough & ~self._recovers & (piled > _ALL_SHARE * pulses)
        return Verdicts(
            residual_ratio=ratio,
            stale=stale,
            piled_up=enough & (2 * piled > pulses) & ~stale & (2 * orphans < pulses),
            trigger_moved=(-np.sign(retimed) * enough * (abs(retimed) > noticed)).astype(int),
            gain_error=np.where(regaining, gain / np.maximum(regained, 1), 0.0),
            tails_disagree=disowned > _LEAST_DISOWNED,
            too_short=enough & (2 * orphans >= pulses),
        )

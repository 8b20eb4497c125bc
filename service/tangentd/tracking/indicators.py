"""Signs of a changed gain that need no line: the baseline, and the pulses' shapes."""

from collections.abc import Sequence

import numpy as np

from tangentd.arrays import Floats, Ints, Mask
from tangentd.bank import ChannelFilter
from tangentd.records import fold

_MEMORY = 100.0  # events
_LEAST_EVENTS = 30.0
_BASELINE_MARGIN = 0.2  # of the range that the bank saw
_CORRECTED_RANGES = 3  # the range of the bank's correction, over the one that it saw
_RESHAPED_SHARE = 0.15  # of pulses that fit their model only at another gain


class Indicators:
    """By slot."""

    def __init__(self, channels: Sequence[ChannelFilter]) -> None:
        limits = [channel.limits for channel in channels]
        self._level = np.array([each.baseline for each in limits])
        self._quantum = np.array([each.flux_quantum for each in limits])
        low, high = np.array([(each.drift_low, each.drift_high) for each in limits]).T
        share = (1 + 2 * _BASELINE_MARGIN) / _CORRECTED_RANGES
        middle = (low + high) / 2
        allowed = share * (high - low) / 2 + 0.5
        # Slow tails lengthen the range to one side, and the usual baseline must stay inside it.
        self._lowest = np.minimum(middle - allowed, share * low)
        self._highest = np.maximum(middle + allowed, share * high)
        self._sums = np.zeros((3, len(channels)))  # decaying: events, their baselines, those of another shape

    def add(self, slots: Ints, baseline: Floats, reshaped: Mask) -> None:
        levels = fold(baseline - self._level[slots], self._quantum[slots])
        new = np.array(
            [np.bincount(slots, weights, len(self._level)) for weights in (None, levels, reshaped)]
        )
        self._sums = self._sums * np.exp(-new[0] / _MEMORY) + new

    @property
    def counting(self) -> Mask:
        return self._sums[0] > _LEAST_EVENTS

    @property
    def baseline_outside(self) -> Mask:
        """Of the range that the bank saw."""
        events, levels, _ = self._sums
        return self.counting & ((levels < self._lowest * events) | (levels > self._highest * events))

    @property
    def reshaped(self) -> Mask:
        events, _, reshaped = self._sums
        return self.counting & (reshaped > _RESHAPED_SHARE * events)

"""Where a pulse starts, to the nearest sample, and moving records so that all start together."""

from collections.abc import Sequence

import numpy as np

from tangentd.bank import Alignment
from tangentd.records import Array

LEVEL_SAMPLES = 6  # before the pulse, which give the level that it rises from


def rising(raw: Array, polarity: Array | int) -> Array:
    """uint16 stretches (n, W) as float32 heights above their first few samples."""
    upward = (raw - raw[:, :1]) * np.reshape(polarity, (-1, 1)).astype(np.int16).view(np.uint16)
    levels = (upward + np.uint16(8192)).astype(np.float32)  # so that a dip does not wrap, nor a tall pulse
    return levels - levels[:, :LEVEL_SAMPLES].mean(axis=1, keepdims=True)


def first_samples(levels: Array, floor: Array | float, fraction: Array | float) -> Array:
    """Each pulse's (n, W) first sample past a threshold, looking back from half-way up to avoid noise."""
    height = levels.max(axis=1)
    places = np.arange(levels.shape[1])
    half = (levels > height[:, None] / 2).argmax(axis=1)
    below = (levels < (floor + fraction * height)[:, None]) & (places < half[:, None])
    return (below * (places + 1)).max(axis=1)


class Aligner:
    """Channels' alignments, stacked by slot."""

    def __init__(self, rules: Sequence[Alignment | None]) -> None:
        self.needed = any(rules)
        self._aligned = np.array([rule is not None for rule in rules])
        self._rules = np.array(
            [rule or np.zeros(len(Alignment._fields)) for rule in rules], np.float32
        ).T.copy()
        self.width = max((rule.stop - rule.start for rule in rules if rule), default=0)

    def delays(self, slots: Array, source: Array, chosen: Array) -> tuple[Array, Array]:
        """For the `chosen` rows of uint16 `source`: their delays in samples, and those less the usual one."""
        by = np.zeros(len(slots), np.intp)
        unusual = np.zeros(len(slots), np.float32)
        if len(some := np.flatnonzero(self._aligned.take(slots))):
            start, stop, polarity, floor, fraction, earliest, latest, usual = self._rules.take(
                slots[some], axis=1
            )
            places = np.minimum(start[:, None] + np.arange(self.width), stop[:, None] - 1).astype(np.intp)
            levels = rising(source[chosen[some, None], places], polarity)
            by[some] = latest - np.clip(start + first_samples(levels, floor, fraction), earliest, latest)
            unusual[some] = by[some] - usual
        return by, unusual


def delay(records: Array, by: Array) -> None:
    """In place. The first samples are baseline, so they can stand in twice; the last ones are lost."""
    for samples in np.unique(by[by != 0]).tolist():
        rows = np.flatnonzero(by == samples)
        if samples > 0:
            records[rows, samples:] = records[rows, :-samples]
        else:
            records[rows, :samples] = records[rows, -samples:]

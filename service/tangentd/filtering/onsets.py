"""Where a pulse starts, to the nearest sample, and moving records so that all start together."""

from collections.abc import Sequence

import numpy as np

from tangentd.arrays import Floats, Ints, Samples
from tangentd.bank import Alignment
from tangentd.filtering import cuts


def rising(raw: Samples, polarity: Floats | int) -> Floats:
    """Stretches (n, W) of records, as upward heights above their first few samples."""
    sign = np.reshape(polarity, (-1, 1)).astype(np.int16).view(np.uint16)
    levels = ((raw - raw[:, :1]) * sign + np.uint16(cuts.ROOM_BELOW_RISE)).astype(np.float32)
    return levels - levels[:, : cuts.LEVEL_SAMPLES].mean(axis=1, keepdims=True)


def first_samples(levels: Floats, floor: Floats | float, fraction: Floats | float) -> Ints:
    """Each pulse's (n, W) first sample past floor + fraction * height.

    It is found by looking back from half-way up, so that noise before the pulse cannot be taken for it.
    """
    height = levels.max(axis=1)
    places = np.arange(levels.shape[1])
    half = (levels > height[:, None] / 2).argmax(axis=1)
    below = (levels < (floor + fraction * height)[:, None]) & (places < half[:, None])
    return (below * (places + 1)).max(axis=1)


class Aligner:
    """Channels' alignments, by slot."""

    def __init__(self, rules: Sequence[Alignment | None]) -> None:
        self.needed = any(rules)
        self._aligned = np.array([rule is not None for rule in rules])
        rows = [rule or np.zeros(len(Alignment._fields)) for rule in rules]
        self._rules = np.array(rows, np.float32).T.copy()
        self._width = max((rule.stop - rule.start for rule in rules if rule), default=0)

    def delays(self, slots: Ints, source: Samples, chosen: Ints) -> tuple[Ints, Floats]:
        """For the `chosen` rows of `source`: their delays in samples, and those less the usual one."""
        delays = np.zeros(len(slots), np.intp)
        unusual = np.zeros(len(slots), np.float32)
        if len(rows := np.flatnonzero(self._aligned.take(slots))):
            start, stop, polarity, floor, fraction, earliest, latest, usual = self._rules[:, slots[rows]]
            places = np.minimum(start[:, None] + np.arange(self._width), stop[:, None] - 1).astype(np.intp)
            levels = rising(source[chosen[rows, None], places], polarity)
            onset = start + first_samples(levels, floor, fraction)
            delays[rows] = latest - np.clip(onset, earliest, latest)
            unusual[rows] = delays[rows] - usual
        return delays, unusual


def delay(records: Samples | Floats, by: Ints) -> None:
    """In place. The first samples are baseline, so they can stand in twice; the last ones are lost."""
    for samples in np.unique(by[by != 0]).tolist():
        rows = np.flatnonzero(by == samples)
        if samples > 0:
            records[rows, samples:] = records[rows, :-samples]
        else:
            records[rows, :samples] = records[rows, -samples:]

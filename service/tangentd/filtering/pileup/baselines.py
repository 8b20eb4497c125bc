"""Each channel's true baseline, as its latest quiet records saw it.

A pulse on a tail hardly shows its own.
"""

from typing import NamedTuple

import numpy as np

from tangentd.arrays import Floats, Ints, Mask
from tangentd.filtering.cuts import BASELINE_MEMORY
from tangentd.filtering.pileup.stitching import runs_of


class Remembered(NamedTuple):
    """Medians over the latest quiet records. Both are NaN until there has been one."""

    level: Floats  # in raw units
    age: Floats  # in frames


class Baselines:
    """Nothing that it gives depends on how records are batched."""

    def __init__(self, count: int) -> None:
        self.known = np.full((count, BASELINE_MEMORY, 2), np.nan)  # level and frame, the latest first

    def inherit(self, other: "Baselines", here: Ints, there: Ints) -> None:
        self.known[here] = other.known[there]

    def recall(self, slots: Ints, levels: Floats, frames: Ints, quiet: Mask, asked: Ints) -> Remembered:
        """The baseline before each of the `asked`, among records in order of slot.

        Then the `quiet` ones' levels are remembered.
        """
        opens, closes = runs_of(slots)
        seen = np.vstack([np.column_stack([levels, frames])[quiet], np.zeros((1, 2))])
        quiet_before: Ints = np.cumsum(quiet) - quiet
        in_channel = quiet_before - np.maximum.accumulate(np.where(opens, quiet_before, 0))
        back = np.arange(BASELINE_MEMORY)

        def latest(rows: Ints, itself: Ints) -> Floats:
            """(n, BASELINE_MEMORY, 2): from this batch as far as it goes, and then from the ones before."""
            count = (in_channel[rows] + itself)[:, None]
            fresh = seen[((quiet_before[rows] + itself)[:, None] - 1 - back).clip(0)]
            older = self.known[slots[rows, None], (back - count).clip(0)]
            return np.where((back < count)[:, :, None], fresh, older)

        known = np.sort(latest(asked, np.zeros(len(asked), np.intp)), axis=1)  # NaN sorts last
        count = np.isfinite(known[:, :, 0]).sum(axis=1)
        level, frame = known[np.arange(len(asked)), np.maximum(count - 1, 0) // 2].T
        changed = np.flatnonzero(closes & (in_channel + quiet > 0))
        self.known[slots[changed]] = latest(changed, quiet[changed].astype(np.intp))
        return Remembered(level, frames[asked] - frame)

"""Each channel's true baseline, as its latest quiet records saw it.

A pulse on a tail hardly shows its own.
"""

import numpy as np

from tangentd.filtering.stitching import runs_of
from tangentd.records import Array

REMEMBERED = 5  # their median shrugs off a tail that passed for quiet


class Baselines:
    """Nothing that it gives depends on how records are batched."""

    def __init__(self, count: int) -> None:
        self.known = np.full((count, REMEMBERED, 2), np.nan)  # level and frame, the latest first

    def inherit(self, other: "Baselines", here: Array, there: Array) -> None:
        self.known[here] = other.known[there]

    def recall(
        self, slots: Array, levels: Array, frames: Array, quiet: Array, asked: Array
    ) -> tuple[Array, Array]:
        """For the `asked` among records in order of slot: the baseline before them, and its age in frames.

        Both are NaN until there has been a quiet record. Then the `quiet` ones' levels are remembered.
        """
        opens, closes = runs_of(slots)
        seen = np.vstack([np.column_stack([levels, frames])[quiet], np.zeros((1, 2))])
        so_far = np.cumsum(quiet) - quiet
        in_batch = so_far - np.maximum.accumulate(np.where(opens, so_far, 0))

        def latest(rows: Array, with_own: Array | int) -> Array:
            back = np.arange(REMEMBERED)
            count = (in_batch[rows] + with_own)[:, None]
            fresh = seen[((so_far[rows] + with_own)[:, None] - 1 - back).clip(0)]
            return np.where(
                (back < count)[:, :, None], fresh, self.known[slots[rows, None], (back - count).clip(0)]
            )

        known = np.sort(latest(asked, 0), axis=1)  # NaN sorts last
        count = np.isfinite(known[:, :, 0]).sum(axis=1)
        level, frame = known[np.arange(len(asked)), np.maximum(count - 1, 0) // 2].T
        changed = np.flatnonzero(closes & (in_batch + quiet > 0))
        self.known[slots[changed]] = latest(changed, quiet[changed])
        return level, frames[asked] - frame

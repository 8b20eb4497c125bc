"""Each channel's true baseline, as its latest quiet records saw it.

A pulse on a tail hardly shows its own.
"""

import numpy as np

from tangentd.arrays import Floats, Ints
from tangentd.bank import Crowding
from tangentd.filtering import cuts
from tangentd.filtering.batch import Batch
from tangentd.filtering.by_channel import runs_of
from tangentd.filtering.cuts import BASELINE_MEMORY

_BACK = np.arange(BASELINE_MEMORY)


class Baselines:
    """Nothing that it gives depends on how records are batched."""

    def __init__(self, count: int) -> None:
        self._known = np.full((2, count, BASELINE_MEMORY), np.nan)  # levels and frames, the oldest first

    def inherit(self, other: "Baselines", here: Ints, there: Ints) -> None:
        self._known[:, here] = other._known[:, there]

    def recall(
        self, batch: Batch, frames: Ints, rules: Crowding[Floats], warmth: Floats, asked: Ints
    ) -> Floats:
        """(2, n): the baseline before each of the `asked` records, without any warmth; and its age in frames.

        Both are medians over the latest quiet records, and are NaN until there has been one. The batch is in
        order of slot. Its own quiet records are then remembered.
        """
        recent = (batch.gap > rules.nearest_gap) & (batch.gap < rules.memory + rules.quiet)
        quiet = (abs(batch.slope) < cuts.QUIET_SIGMAS * rules.slope_noise) & (batch.first == 0) & ~recent
        # One series holds each channel's remembered records, and then its quiet ones from this batch.
        opens, closes = runs_of(batch.slots)
        place = np.cumsum(quiet + BASELINE_MEMORY * opens) - quiet  # that each record has, or would have
        series = np.empty((2, place[-1] + 1))
        present = batch.slots[opens]
        series[:, place[opens, None] - BASELINE_MEMORY + _BACK] = self._known.take(present, axis=1)
        series[:, place[quiet]] = (batch.baseline - rules.polarity * warmth)[quiet], frames[quiet]
        self._known[:, present] = series.take((place + quiet)[closes, None] - BASELINE_MEMORY + _BACK, axis=1)

        latest = np.sort(series.take(place[asked, None] - BASELINE_MEMORY + _BACK, axis=1))  # NaN sorts last
        middle = np.maximum(np.isfinite(latest[0]).sum(axis=1) - 1, 0) // 2
        remembered = np.full((2, len(frames)), np.nan)
        remembered[:, asked] = latest[:, np.arange(len(asked)), middle]
        remembered[1] = frames - remembered[1]
        return remembered

"""Pulses that come at a time in their records that the model never saw, as when the trigger has moved.

Outside the times that it saw, the model can take a pulse for one inside them, so the fitted arrival alone
does not tell. Such a record is delayed by whole samples, and fitted again.
"""

import numpy as np

from tangentd.arrays import Floats, Ints, Mask
from tangentd.filtering import cuts
from tangentd.filtering.batch import Batch, Columns
from tangentd.filtering.by_channel import decaying_sum, runs_of
from tangentd.filtering.fitting import Fitter, blank_columns, put
from tangentd.filtering.pileup.recovery import Past

DELAYS = np.arange(-cuts.MOST_RETIMING, cuts.MOST_RETIMING + 1)
_UNTRIED = {"end": 0, "tail": 0, "widening": 1, "edges": 0, "tried": False}  # in no window


def _fits_at(fitter: Fitter, batch: Batch, delays: Ints) -> Floats:
    """(3, n, delays): the lone fit's unlikeness, its residual, and whether that is over its limit."""
    count = len(batch.rows)
    each = batch.of(np.arange(count).repeat(len(delays))).delayed(np.tile(delays, count))
    fit = fitter.lone.fit(fitter.kernel, each)
    return np.reshape([fit.unlikeness, fit.residual, fit.misfit], (3, count, len(delays)))


def _best_delays(fitter: Fitter, batch: Batch) -> Ints:
    """For each record, the delay at which it is most like a lone pulse, if that halves its unlikeness.

    Most are no better for a delay of one sample either way, and are tried no further.
    """
    best = np.zeros(len(batch.rows), np.intp)
    near = _fits_at(fitter, batch, np.array([0, -1, 1]))[:2]
    if len(rows := near.argmin(axis=2).any(axis=0).nonzero()[0]):
        unlikeness, _, misfit = _fits_at(fitter, batch.of(rows), DELAYS)
        unlikeness[misfit > 0] = np.inf
        unlikeness[:, cuts.MOST_RETIMING] = near[0, rows, 0] / 2
        best[rows] = DELAYS[unlikeness.argmin(axis=1)] * np.isfinite(unlikeness.min(axis=1))
    return best


class Retimer:
    """It remembers the delays that each channel's pulses have needed lately. Batches do not change them."""

    def __init__(self, count: int) -> None:
        # Decaying sums over the records that were retimed: of 1, and of the delay's place in DELAYS.
        self._sums = np.zeros((2, count))

    def inherit(self, other: "Retimer", here: Ints, there: Ints) -> None:
        self._sums[:, here] = other._sums[:, there]

    def __call__(self, fitter: Fitter, batch: Batch, past: Past, crowded: Mask, found: Columns) -> None:
        """Fit again, at other delays, the records that are unlike their model.

        The lone model finds the delay, on records whose pretrigger samples are flat. But it takes a faint
        tail for a misfit, which a delay may hide by chance. So a `crowded` record is moved only if the fit in
        its window is like the model at the new delay, and was not before. One that has shown no delay of its
        own is tried at the whole delays on either side of its channel's usual one.
        """
        recovered = found["end"] > 0
        unlike = found["unlikeness"] > cuts.UNLIKE
        flat = ~batch.short & (batch.slope <= fitter.tables.limits(batch.slots).tail_slope)
        nearly_lone = (found["near_miss"] | recovered) & (found["edges"] == 0)
        needed = np.zeros(len(flat), np.intp)
        if len(rows := (unlike & flat & nearly_lone).nonzero()[0]):
            needed[rows] = _best_delays(fitter, batch.of(rows))
        if len(rows := ((needed != 0) & ~(crowded & recovered)).nonzero()[0]):
            moved = fitter.delayed(batch.of(rows), needed[rows])
            put(found, rows, fitter.lone.read(moved, fitter.lone.fit(fitter.kernel, moved)))
            found["retimed"][rows] = needed[rows]
            for name, value in _UNTRIED.items():
                found[name][rows[~crowded[rows]]] = value

        usual = np.where(needed, needed, self._usual(batch.slots, needed))
        waiting = (crowded | found["tried"]) & (unlike | ~recovered) & (usual != 0)
        if not waiting.any():
            return
        nearer = np.rint(usual)
        for delays in (nearer, np.floor(usual) + np.ceil(usual) - nearer):
            if len(rows := (waiting & (delays != 0)).nonzero()[0]):
                moved = fitter.delayed(batch.of(rows), delays[rows].astype(np.intp))
                again = blank_columns(len(rows))
                fitter.fit_windows(moved, past.of(rows), np.arange(len(rows)), again)
                kept = ((again["end"] > 0) & (again["unlikeness"] <= cuts.UNLIKE)).nonzero()[0]
                put(found, rows[kept], again | {"retimed": delays[rows]}, kept)
                waiting[rows[kept]] = False
            waiting &= usual != nearer

    def _usual(self, slots: Ints, retimed: Ints) -> Floats:
        """For records in order of slot: the mean delay before each one, or 0 if the trigger seems steady.

        Then the delays by which they were `retimed` are remembered.
        """
        usual = np.zeros(len(slots))
        restless = self._sums[0] >= cuts.RETIMINGS_OF_A_MOVE
        restless[slots[retimed != 0]] = True
        self._sums *= np.exp(np.bincount(slots, minlength=len(restless)) * ~restless / -cuts.RETIMING_MEMORY)
        if len(rows := restless.take(slots).nonzero()[0]):
            slots, retimed = slots[rows], retimed[rows]
            opens, closes = runs_of(slots)
            falls = np.full(len(rows), 1 / cuts.RETIMING_MEMORY)
            added = (retimed != 0) * np.array([np.ones(len(rows)), retimed - DELAYS[0]])
            carried = self._sums[:, slots[opens]]
            count, total = sums = np.array(
                [decaying_sum(added[at], falls, opens, carried[at]) for at in (0, 1)]
            )
            self._sums[:, slots[closes]] = (sums + added)[:, closes]
            usual[rows] = np.where(count >= cuts.RETIMINGS_OF_A_MOVE, total / count + DELAYS[0], 0)
        return usual

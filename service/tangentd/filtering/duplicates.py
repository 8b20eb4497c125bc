"""A photon's second record.

With group triggers, a pulse can have a primary record and a secondary one, at or near the same frame. Nothing
marks a secondary, and it comes after all of its block's primaries.
"""

import numpy as np

from tangentd.events import Flag
from tangentd.filtering.measured import Measured
from tangentd.filtering.stitching import runs_of
from tangentd.records import Array

REMEMBERED = 64  # records of each channel
NEAR_FRAMES = 16  # any further off, and the record is flagged as mistimed
_BLOCK_S = 0.25  # a longer step back is a new count of frames
SAME_ONSET = 0.5
SAME_SIGMAS = 6.0
SAME_RESIDUAL = 0.3


class Duplicates:
    """Nothing that it gives depends on how records are batched."""

    def __init__(self, sample_period_s: Array) -> None:
        count = len(sample_period_s)
        self.reach = _BLOCK_S / sample_period_s
        self.same_frame = (
            True  # without group triggers, a record that comes again as it was is being replayed
        )
        self.rings = np.full((count * REMEMBERED, 4), np.nan)  # frame, arrival, energy, residual
        self.written = np.zeros(count, np.intp)
        self.newest = np.full(count, -np.inf)

    def inherit(self, other: "Duplicates", here: Array, there: Array) -> None:
        self.rings.reshape(-1, REMEMBERED, 4)[here] = other.rings.reshape(-1, REMEMBERED, 4)[there]
        self.written[here] = other.written[there]
        self.newest[here] = other.newest[there]

    def flag(self, slots: Array, frames: Array, measured: Measured) -> None:
        """For records in order of slot, and then of arrival."""
        rows = np.flatnonzero((measured.flags == 0) | (measured.flags == Flag.DEGRADED.value))
        if not len(rows):
            return
        own = np.empty((4, len(rows)))
        own[0] = frames[rows]
        own[1] = measured.arrival[rows]
        own[2] = measured.energy[rows]
        own[3] = measured.residual_rms[rows]
        slots = slots[rows]
        own = own.T
        opens, closes = runs_of(slots)
        place = np.arange(len(rows))
        rank = place - np.maximum.accumulate(place * opens)
        before = np.where(opens, self.newest[slots], own[place - 1, 0])
        if (own[:, 0] <= before + NEAR_FRAMES).any():
            measured.flags[rows[self._repeats(slots, own, rank, measured.energy_sigma[rows])]] += (
                Flag.DUPLICATE.value
            )
            self.newest[slots[closes]] = np.nanmax(
                self._keep(slots, own, rank, closes)[slots[closes], :, 0], axis=1
            )
        else:
            self._keep(slots, own, rank, closes)
            self.newest[slots[closes]] = own[closes, 0]

    def _keep(self, slots: Array, own: Array, rank: Array, closes: Array) -> Array:
        self.rings[slots * REMEMBERED + (self.written[slots] + rank) % REMEMBERED] = own
        self.written[slots[closes]] += rank[closes] + 1
        return self.rings.reshape(-1, REMEMBERED, 4)

    def _repeats(self, slots: Array, own: Array, rank: Array, sigma: Array) -> Array:
        """Which records show the same pulse, with the same noise, as one of their channel's last."""
        back = np.arange(1, REMEMBERED + 1)
        stored = slots[:, None] * REMEMBERED + ((self.written[slots] + rank)[:, None] - back) % REMEMBERED
        fresh = len(self.rings) + np.arange(len(own))[:, None] - back
        everything = np.concatenate([self.rings, own])
        places = np.where(back <= rank[:, None], fresh, stored)
        ahead = everything[:, 0].take(places) - own[:, :1]
        current = np.cumsum(ahead > self.reach[slots, None], axis=1) == 0
        rows, columns = np.nonzero((np.abs(ahead) <= NEAR_FRAMES) & current)
        frames, arrival, energy, residual = (everything[places[rows, columns]] - own[rows]).T
        exactness = np.where(frames == 0, 0.01, 1)  # at the same frame, the samples are the same
        same = (np.abs(frames + arrival) < SAME_ONSET) & (
            np.abs(energy) < SAME_SIGMAS * exactness * sigma[rows]
        )
        same &= np.abs(residual) <= SAME_RESIDUAL * exactness * own[rows, 3]
        same &= self.same_frame | (frames != 0)
        # Where many different pulses claim nearly one frame, it is the frames that are wrong.
        alike = np.bincount(rows, same, len(own))
        near = np.bincount(rows, None, len(own))
        return np.flatnonzero((alike > 0) & (2 * alike >= near))

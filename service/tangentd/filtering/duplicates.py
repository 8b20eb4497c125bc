"""A photon's second record.

With group triggers, a pulse can have a primary record and a secondary one, at or near the same frame. Nothing
marks a secondary, and it comes after all of its block's primaries.
"""

import numpy as np

from tangentd.arrays import Floats, Ints, Mask
from tangentd.events import Flag
from tangentd.filtering import cuts
from tangentd.filtering.batch import Columns
from tangentd.filtering.by_channel import runs_of
from tangentd.filtering.cuts import DUPLICATE_MEMORY

FRAME, ARRIVAL, ENERGY, RESIDUAL = range(4)  # what is remembered of a record


class Duplicates:
    """Nothing that it gives depends on how records are batched."""

    def __init__(self, sample_period_s: Floats) -> None:
        count = len(sample_period_s)
        self.reach = cuts.DUPLICATE_BLOCK_S / sample_period_s  # in frames
        # Without group triggers, a record that comes again as it was is being replayed.
        self.same_frame = True
        self.rings = np.full((count * DUPLICATE_MEMORY, 4), np.nan)
        self.written = np.zeros(count, np.intp)
        self.newest = np.full(count, -np.inf)  # frame

    @property
    def _by_slot(self) -> Floats:
        return self.rings.reshape(-1, DUPLICATE_MEMORY, 4)

    def inherit(self, other: "Duplicates", here: Ints, there: Ints) -> None:
        self._by_slot[here] = other._by_slot[there]
        self.written[here] = other.written[there]
        self.newest[here] = other.newest[there]

    def flag(self, slots: Ints, frames: Ints, found: Columns) -> None:
        """For records in order of slot, and then of arrival."""
        rows = np.flatnonzero(found["flags"] & ~Flag.DEGRADED.value == 0)
        if not len(rows):
            return
        columns = frames, found["arrival"], found["energy"], found["residual_rms"]
        entries = np.array([column[rows] for column in columns], float).T
        slots = slots[rows]
        opens, closes = runs_of(slots)
        place = np.arange(len(rows))
        rank = place - np.maximum.accumulate(place * opens)  # among its channel's records in this batch
        before = np.where(opens, self.newest[slots], entries[place - 1, FRAME])
        in_order = (entries[:, FRAME] > before + cuts.DUPLICATE_FRAMES).all()
        if not in_order:
            repeats = self._repeats(slots, entries, rank, found["energy_sigma"][rows])
            found["flags"][rows[repeats]] += Flag.DUPLICATE.value
        self.rings[slots * DUPLICATE_MEMORY + (self.written[slots] + rank) % DUPLICATE_MEMORY] = entries
        touched = slots[closes]
        self.written[touched] += rank[closes] + 1
        if in_order:
            self.newest[touched] = entries[closes, FRAME]
        else:
            self.newest[touched] = np.nanmax(self._by_slot[touched, :, FRAME], axis=1)

    def _repeats(self, slots: Ints, entries: Floats, rank: Ints, sigma: Floats) -> Mask:
        """Which records show the same pulse, with the same noise, as one of their channel's last."""
        back = np.arange(1, DUPLICATE_MEMORY + 1)
        in_ring = ((self.written[slots] + rank)[:, None] - back) % DUPLICATE_MEMORY
        stored = slots[:, None] * DUPLICATE_MEMORY + in_ring
        fresh = len(self.rings) + np.arange(len(entries))[:, None] - back
        everything = np.concatenate([self.rings, entries])
        places = np.where(back <= rank[:, None], fresh, stored)
        ahead = everything[:, FRAME].take(places) - entries[:, FRAME, None]
        same_count = np.cumsum(ahead > self.reach[slots, None], axis=1) == 0
        rows, columns = np.nonzero((np.abs(ahead) <= cuts.DUPLICATE_FRAMES) & same_count)
        frames, arrival, energy, residual = (everything[places[rows, columns]] - entries[rows]).T
        exactness = np.where(frames == 0, cuts.SAME_FRAME_EXACTNESS, 1)
        same = np.abs(frames + arrival) < cuts.SAME_ONSET
        same &= np.abs(energy) < cuts.SAME_SIGMAS * exactness * sigma[rows]
        same &= np.abs(residual) <= cuts.SAME_RESIDUAL * exactness * entries[rows, RESIDUAL]
        same &= self.same_frame | (frames != 0)
        # Where many different pulses claim nearly one frame, it is the frames that are wrong.
        alike = np.bincount(rows, same, len(entries))
        near = np.bincount(rows, None, len(entries))
        return (alike > 0) & (2 * alike >= near)

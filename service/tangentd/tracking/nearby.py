"""Sighting each line where the present gain expects it, and averaging those sightings over several spans."""

from typing import NamedTuple

import numpy as np

from tangentd.arrays import Floats, Ints, Mask
from tangentd.tracking.lines import References
from tangentd.tracking.sighting import BINS, Shapes, Sightings

# A span's memory falls by 1/e in this many photons of any line, or in this many seconds.
SPAN_PHOTONS = 30.0 * 3.0 ** np.arange(5)
_SPAN_S = 2 * SPAN_PHOTONS
_RENEWED = 0.2  # of a span
_FIRST_TRY = 9  # events in a window
_RETRY = 1.3  # times as many
_MOST_COUNTS = 400  # in a window with no line, before it is emptied
_CORE = 0.25  # of a window's reach: about three widths
_LATELY_COUNTS = 150.0  # the memory of the histogram in which a line's purity is judged
_USUALLY_S = 1800.0
_SURGE = 1.5  # times its usual rate: something else has joined the line


class Seen(NamedTuple):
    """Sightings. Each is (n,)."""

    cell: Ints
    time_s: Floats  # the mean of its events'
    offset: Floats  # in log energy, from where it was expected
    variance: Floats


class Nearby:
    """For C slots and L lines.

    Everything is against the present gain, so a change of that must `restart` it.
    """

    def __init__(self, references: References, shapes: Shapes) -> None:
        self._references = references
        self._shapes = shapes
        self._lines = len(references.lines)
        cells = references.sigma.size
        self._centre = (references.energy + references.home).ravel()
        self._windows = np.zeros((cells, BINS), np.float32)
        self._counts = np.zeros(cells)
        self._times = np.zeros(cells)  # summed over those
        self._next_try = np.full(cells, float(_FIRST_TRY))
        self._lately = np.zeros((cells, BINS), np.float32)
        self._rates = np.zeros((cells, 2, 2))  # lately and usually: decaying sums of photons and of seconds
        # Decaying sums of weight, weight * offset and weight * time, by slot, span and line.
        self._sums = np.zeros((3, len(references.sigma), len(SPAN_PHOTONS), self._lines))
        self._summed_s = np.zeros(len(references.sigma))
        self._unjudged = np.zeros(self._sums.shape[1:3])  # photons, by slot and span

    def restart(self, slots: Ints) -> None:
        self._empty((slots[:, None] * self._lines + np.arange(self._lines)).ravel())
        self._lately.reshape(-1, self._lines, BINS)[slots] = 0
        self._sums[:, slots] = 0

    def _empty(self, cells: Ints) -> None:
        self._windows[cells] = 0
        self._counts[cells] = 0
        self._times[cells] = 0
        self._next_try[cells] = _FIRST_TRY

    def add(self, slots: Ints, energy: Floats, time_s: Floats) -> Mask:
        """Take events with the present gain in their energies. Returns which of them lie on a line."""
        above = np.searchsorted(self._references.energy, energy)
        lines = np.stack([above - 1, above])
        cells = slots * self._lines + lines.clip(0, self._lines - 1)
        bins = self._shapes.bins(cells, energy - self._centre[cells])
        inside = (bins >= 0) & (bins < BINS) & (lines >= 0) & (lines < self._lines)
        cells = cells[inside]
        np.add.at(self._windows.reshape(-1), cells * BINS + bins[inside].astype(np.intp), np.float32(1))
        np.add.at(self._counts, cells, 1.0)
        np.add.at(self._times, cells, np.broadcast_to(time_s, inside.shape)[inside])
        return (np.abs(bins - BINS / 2) < _CORE * BINS / 2).any(axis=0)

    def look(self, due: Mask, now_s: float) -> Seen:
        """Sight what can be sighted in the slots that are `due`, and add it to the spans."""
        tried = np.flatnonzero((self._counts >= self._next_try) & np.repeat(due, self._lines))
        if not len(tried):
            return Seen(tried, *np.zeros((3, 0)))
        sightings = self._shapes.sight(tried, self._windows[tried])
        self._next_try[tried] = _RETRY * self._counts[tried]
        cells = tried[sightings.found]
        found = Sightings._make(part[sightings.found] for part in sightings)
        seen = Seen(
            cell=cells,
            time_s=self._times[cells] / self._counts[cells],
            offset=np.log1p(found.offset / self._centre[cells]),
            variance=(found.error / self._centre[cells]) ** 2,
        )
        # What was not the line also counts against its purity.
        done = tried[sightings.found | (self._counts[tried] > _MOST_COUNTS)]
        self._note_purity(done, now_s)
        self._sum(seen, found.counts, now_s)
        self._empty(done)
        return seen

    def _note_purity(self, cells: Ints, now_s: float) -> None:
        counts = self._counts[cells]
        lately = np.exp(-counts / _LATELY_COUNTS)
        self._lately[cells] = self._lately[cells] * lately[:, None] + self._windows[cells]
        # The events' mean time tells how long they took, though the line may have been absent before.
        took_s = np.maximum(2 * (now_s - self._times[cells] / counts), 0)
        kept = np.column_stack([lately, np.exp(-took_s / _USUALLY_S)])
        self._rates[cells] = (
            self._rates[cells] * kept[:, :, None] + np.column_stack([counts, took_s])[:, None]
        )

    def _sum(self, seen: Seen, counts: Floats, now_s: float) -> None:
        slots, lines = np.divmod(seen.cell, self._lines)
        changed, place = np.unique(slots, return_inverse=True)
        photons = np.bincount(place, counts)[:, None]
        elapsed_s = np.abs(now_s - self._summed_s[changed])[:, None]
        self._sums[:, changed] *= np.exp(-photons / SPAN_PHOTONS - elapsed_s / _SPAN_S)[:, :, None]
        self._summed_s[changed] = now_s
        self._unjudged[changed] += photons
        added = np.array([np.ones(len(slots)), seen.offset, seen.time_s]) / seen.variance
        self._sums[:, slots, :, lines] += added.T[:, :, None]

    def renewed(self, slots: Ints) -> Mask:
        """(n, spans): which have gained enough photons to be judged again. They are then taken to be."""
        renewed = self._unjudged[slots] >= _RENEWED * SPAN_PHOTONS
        self._unjudged[slots] *= ~renewed
        return renewed

    def means(self, slots: Ints) -> tuple[Floats, Floats, Floats]:
        """Each line's mean offset, its variance and its mean time, all (n, spans, L)."""
        weight, offset, time_s = self._sums[:, slots]
        # A sighting that has faded to less than one photon's worth is forgotten.
        least = (self._centre / self._shapes.width).reshape(-1, 1, self._lines)[slots] ** 2
        known = weight > least
        known &= known[:, :, self._references.alpha]  # a K-beta comes with its K-alpha
        variance = np.divide(1, weight, out=np.full(weight.shape, np.inf), where=known)
        weight = np.where(known, weight, np.inf)
        return offset / weight, variance, time_s / weight

    def credentials(self, cells: Ints, offset: Floats) -> tuple[Mask, Mask]:
        """Whether the peak at each `offset` has lately been `shapely`; and `pure`, at its usual rate."""
        sightings = self._shapes.sight(cells, self._lately[cells])
        there = np.abs(sightings.offset / self._centre[cells] - offset) < np.abs(offset) / 3
        counts, seconds = self._rates[cells].T
        surging = counts[0] * seconds[1] > _SURGE * counts[1] * seconds[0]
        return sightings.shapely & there, sightings.pure & there & ~surging

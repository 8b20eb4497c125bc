"""Finding the lines again when they have left their windows, among each channel's latest events.

A search is due when the share of events that lie on lines has fallen, as a CUSUM test shows, and now and then
in any case. It takes the events since that fall, finds their peaks, and tries each as every line within
reach.
"""

from typing import NamedTuple

import numpy as np

from tangentd.arrays import Floats, Ints, Mask
from tangentd.tracking.curve import MOST_CHANGE
from tangentd.tracking.lines import References
from tangentd.tracking.sighting import Shapes

_KEPT = 512  # events of each channel
_ROUTINE = 4 * _KEPT  # events between two searches, when nothing has fallen
_WHILE_LOST = _KEPT // 2  # and at the most, while no line is seen
_FALLEN = 0.25  # the CUSUM's alternative: this much of the usual share
_ALARM = 5.0  # in log likelihood
_USUAL_EVENTS = 2000.0  # the memory of the usual share
_SHARES = (0.02, 0.8)  # its bounds
_FIRST_SEARCH = 20  # events after the fall
_RETRY = 1.4  # times as many
_SURELY_AFTER = 0.8  # of the events since the fall: the rest may be from before it
_MOST_SEARCHES = 40  # channels at one look
_MOST_PEAKS = 12
_LEAST_PEAK = 3  # events within two widths, beyond what the background may give
_CLEAR_WIDTHS = 9.0  # a doublet is one peak
_BACKGROUND_WIDTHS = 20.0
PEAKS_OF_A_LINE = 3
_NEIGHBOURHOOD = 0.1  # each way in log energy, over which foreign peaks are counted
_LONELY = 0.2  # foreign peaks that are expected there when none is seen


class Found(NamedTuple):
    """Peaks near the lines of n channels. Each is (n, L, PEAKS_OF_A_LINE), in log energy."""

    offset: Floats  # from where the line is expected
    variance: Floats  # infinite where there is none
    crowding: Floats  # the density of foreign peaks that the rest of the spectrum suggests there
    shapely: Mask
    pure: Mask
    share: Floats  # of the events, in the peak
    time_s: Floats  # (n,): the mean of the events'


class Search:
    def __init__(self, references: References, shapes: Shapes) -> None:
        count = len(references.sigma)
        self._references = references
        self._shapes = shapes
        self._log_width = np.median(shapes.width.reshape(count, -1), axis=0) / references.energy
        self._energy = np.zeros((count, _KEPT), np.float32)  # a ring of each slot's, as measured
        self._time_s = np.zeros((count, _KEPT))
        # (C, L): the density of foreign peaks about each line, at the last search
        self.crowding = np.full(references.sigma.shape, _LONELY / (2 * _NEIGHBOURHOOD))
        self._written = np.zeros(count, np.intp)
        self._usual = np.full(count, _SHARES[1])
        self._cusum = np.zeros(count)
        self._fell_at = np.zeros(count, np.intp)  # these three count the slot's events
        self._searched_at = np.zeros(count, np.intp)
        self._changed_at = np.zeros(count, np.intp)

    def add(self, slots: Ints, measured: Floats, time_s: Floats, on_line: Mask) -> None:
        """Take events in order of slot, and then of time."""
        counts = np.bincount(slots, minlength=len(self._written))
        hits = np.bincount(slots, on_line, len(counts))
        rank = np.arange(len(slots)) - (np.cumsum(counts) - counts)[slots]
        places = slots * _KEPT + (self._written[slots] + rank) % _KEPT
        self._energy.reshape(-1)[places] = measured
        self._time_s.reshape(-1)[places] = time_s
        self._written += counts
        usual = self._usual.clip(*_SHARES)
        missed = np.log((1 - _FALLEN * usual) / (1 - usual))
        self._cusum = np.clip(self._cusum + hits * np.log(_FALLEN) + (counts - hits) * missed, 0, 4 * _ALARM)
        self._fell_at = np.where(self._cusum > 0, self._fell_at, self._written)
        self._usual += (hits - counts * self._usual) / (_USUAL_EVENTS + counts)

    def restart(self, slots: Ints) -> None:
        """The gain has been changed, and earlier events say nothing of the next change."""
        self._cusum[slots] = 0
        self._fell_at[slots] = self._searched_at[slots] = self._changed_at[slots] = self._written[slots]

    def due(self, unconfirmed: Floats) -> Ints:
        """The slots to search now, the longest overdue first. Each has had so many events with no line."""
        fallen = self._cusum > _ALARM
        since_search = self._written - np.maximum(self._searched_at, self._fell_at * fallen)
        tried = np.maximum(self._searched_at - self._fell_at, 0)
        after_fall = np.clip((_RETRY - 1) * tried, _FIRST_SEARCH, _WHILE_LOST)
        overdue = since_search / np.where(
            fallen, after_fall, np.where(unconfirmed > _KEPT, _WHILE_LOST, _ROUTINE)
        )
        slots = np.flatnonzero(overdue >= 1)
        return slots[np.argsort(-overdue[slots], kind="stable")[:_MOST_SEARCHES]]

    def latest(self, slots: Ints) -> tuple[Floats, Floats]:
        """Measured energies (n, m) to search, with NaN for those that a slot lacks; and their mean times."""
        written = self._written[slots]
        since_fall = _SURELY_AFTER * (written - self._fell_at[slots])
        counts = np.where(self._cusum[slots] > _ALARM, since_fall, written - self._changed_at[slots])
        back = np.arange(min(int(counts.max()), _KEPT))
        places = slots[:, None], (written[:, None] - 1 - back) % _KEPT
        held = back < counts[:, None]
        self._searched_at[slots] = written
        return np.where(held, self._energy[places], np.nan), np.mean(self._time_s[places], axis=1, where=held)

    def share_near(self, slots: Ints, measured: Floats, width: Floats, since_s: Floats) -> Floats:
        """The share of each slot's events since a time that lie within two `width`s of an energy; or NaN."""
        recent = self._time_s[slots] >= since_s[..., None]
        near = recent & (np.abs(self._energy[slots] / measured[..., None] - 1) < 2 * width[..., None])
        count = recent.sum(axis=-1)
        return near.sum(axis=-1) / np.where(count >= _FIRST_SEARCH, count, np.nan)

    def find(self, slots: Ints, energy: Floats, present: Floats, time_s: Floats) -> Found:
        """Among `energy` (n, m), which has the gain in it that is `present` (n, L) at the lines."""
        references = self._references
        lines = len(references.lines)
        peaks = self._peaks(np.log(energy))
        expected = references.energy + references.home[slots]
        apart = peaks[:, None] - np.log(expected)[:, :, None]
        around = np.sum(np.abs(apart) < _NEIGHBOURHOOD, axis=2)
        self.crowding[slots] = (_LONELY + (around - 1).clip(0)) / (2 * _NEIGHBOURHOOD)
        apart[~(np.abs(apart + present[:, :, None]) < MOST_CHANGE)] = np.inf
        nearest = np.argsort(np.abs(apart), axis=2)[:, :, :PEAKS_OF_A_LINE]
        row, line, place = np.nonzero(np.isfinite(np.take_along_axis(apart, nearest, axis=2)))
        centre = np.exp(peaks[row, nearest[row, line, place]])
        sightings = self._shapes.sight_among(slots[row] * lines + line, energy[row] - centre[:, None])
        position = np.log(centre + sightings.offset)
        variance = (sightings.error / centre) ** 2

        others = np.sum(np.abs(peaks[row] - position[:, None]) < _NEIGHBOURHOOD, axis=1) - 1
        crowding = (_LONELY + others.clip(0)) / (2 * _NEIGHBOURHOOD)

        def by_line(values: np.ndarray, absent: float) -> np.ndarray:
            table = np.full((len(slots), lines, PEAKS_OF_A_LINE), absent, values.dtype)
            table[row, line, place] = np.where(sightings.found, values, absent)
            return table

        # A K-beta comes with its K-alpha.
        offset = by_line(position - np.log(expected[row, line]), 0)
        of_alpha = np.where(by_line(sightings.found, False), offset, np.nan)[:, references.alpha, None]
        allowed = np.abs(offset) / 2 + _CLEAR_WIDTHS * self._log_width[:, None] / 2
        paired = (np.abs(of_alpha - offset[..., None]) < allowed[..., None]).any(axis=3)
        return Found(
            offset=offset,
            variance=np.where(paired, by_line(variance, np.inf), np.inf),
            crowding=by_line(crowding, 1),
            shapely=by_line(sightings.shapely, False),
            pure=by_line(sightings.pure, False),
            share=by_line(sightings.counts / np.isfinite(energy).sum(axis=1)[row], 0),
            time_s=time_s,
        )

    def _peaks(self, log_energy: Floats) -> Floats:
        """(n, _MOST_PEAKS): the densest places in each row, each clear of the denser ones; or NaN."""
        log_energy = np.sort(log_energy, axis=1)
        width = np.interp(log_energy, np.log(self._references.energy), self._log_width)
        rows = np.arange(len(log_energy))
        # Rows are laid end to end, far apart, so that one search serves them all.
        laid = np.nan_to_num(log_energy, nan=50) + 100 * rows[:, None]
        width = np.nan_to_num(width)

        def within(widths: float) -> Ints:
            low, high = (np.searchsorted(laid.ravel(), laid + side * widths * width) for side in (-1, 1))
            return high - low

        background = (within(_BACKGROUND_WIDTHS) - (near := within(2))) * 2 / (_BACKGROUND_WIDTHS - 2)
        excess = near - background - 3 * np.sqrt(background)
        peaks = np.full((len(rows), _MOST_PEAKS), np.nan)
        for number in range(_MOST_PEAKS):
            at = excess.argmax(axis=1)
            if not (real := excess[rows, at] >= _LEAST_PEAK).any():
                break
            peaks[real, number] = log_energy[rows, at][real]
            excess[np.abs(laid - laid[rows, at, None]) < _CLEAR_WIDTHS * width] = 0
        return peaks

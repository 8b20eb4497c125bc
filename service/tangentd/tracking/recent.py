"""Each channel's latest events, and when they should be searched for a step.

A search is due when the events have become less likely under the spectrum that was expected, as a CUSUM test
shows; and now and then in any case.
"""

import numpy as np

from tangentd.arrays import Floats, Ints

_ROUTINE = 256  # events between two searches, when nothing has fallen
_FALL = 0.7  # the CUSUM's alternative, in standard deviations of one event's log likelihood
_ALARM = 6.0  # in log likelihood
_USUAL_EVENTS = 1000.0  # the memory of the usual log likelihood
_AT_FIRST = 20 * np.array([1, 3, 10])  # as if some events had lain on the lines
_FIRST_SEARCH = 16  # events after the fall


class Recent:
    """For each of `count` rows, a ring of its last `kept` events."""

    def __init__(self, count: int, kept: int) -> None:
        self._ring = np.zeros((3, count, kept))  # energies, times and slots
        self._written = np.zeros(count, np.intp)
        self._moments = np.tile(_AT_FIRST[:, None], count).astype(float)  # decaying sums of 1, l and l^2
        self._cusum = np.zeros(count)
        self._fell_at = np.zeros(count, np.intp)  # these three count the row's events
        self._searched_at = np.zeros(count, np.intp)
        self._first = np.zeros(count, np.intp)

    def add(self, rows: Ints, events: Floats, logs: Floats) -> None:
        """Take `events` (3, n) in order of row and then of time, and their log likelihoods l."""
        counts = np.bincount(rows, minlength=len(self._written))
        new = np.array(
            [counts, np.bincount(rows, logs, len(counts)), np.bincount(rows, logs**2, len(counts))]
        )
        rank = np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]
        self._ring[:, rows, (self._written[rows] + rank) % self._ring.shape[2]] = events
        self._written += counts
        mean, square = self._moments[1:] / self._moments[0]
        fall = (counts * mean - new[1]) / np.sqrt(np.maximum(square - mean**2, 1))
        self._cusum = np.clip(self._cusum + _FALL * (fall - counts * _FALL / 2), 0, 4 * _ALARM)
        self._fell_at = np.where(self._cusum > 0, self._fell_at, self._written)
        self._moments = self._moments * np.exp(-counts / _USUAL_EVENTS) + new

    def restart(self, rows: Ints | slice) -> None:
        """After a step, earlier events say nothing of the next one."""
        self._cusum[rows] = 0
        self._fell_at[rows] = self._searched_at[rows] = self._first[rows] = self._written[rows]

    def due(self) -> Ints:
        """The rows to search now, the longest overdue first. Searches grow rarer as a fall grows old."""
        fallen = self._cusum > _ALARM
        since = self._written - np.maximum(self._searched_at, self._fell_at * fallen)
        after_fall = np.clip((self._searched_at - self._fell_at) / 2, _FIRST_SEARCH, _ROUTINE / 2)
        overdue = since / np.where(fallen, after_fall, _ROUTINE)
        rows = np.flatnonzero(overdue >= 1)
        return rows[np.argsort(-overdue[rows], kind="stable")]

    def latest(self, row: int, most: int) -> Floats:
        """(3, n), in order of time."""
        first = max(self._first[row], self._written[row] - min(most, self._ring.shape[2]))
        return self._ring[:, row, np.arange(first, self._written[row]) % self._ring.shape[2]]

    def search(self, row: int, most: int) -> Floats:
        """The `latest` events, or those since a fall."""
        self._searched_at[row] = self._written[row]
        fallen = self._cusum[row] > _ALARM
        return self.latest(row, min(most, self._written[row] - self._fell_at[row]) if fallen else most)

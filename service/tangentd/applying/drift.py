"""Drift in a run's events. Files come channel by channel, and tracking needs the array in order of time."""

import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from tangentd.bank import Bank
from tangentd.events import EVENT_DTYPE, Flag
from tangentd.formats.linefile import catalogue_of
from tangentd.monitoring.judging import scale_signs
from tangentd.monitoring.timeline import RunHistory
from tangentd.records import Array
from tangentd.spectra.lines import Line
from tangentd.tracking.drift import Drift, check_tracked
from tangentd.tracking.tracker import EPOCH_NS

_BLOCK = 1 << 16
_WATCHED_BLOCK = 256


class RunDrift:
    """Pass a run's events through `follow`."""

    def __init__(self, bank: Bank, tracked: Sequence[Line], scratch: Path | None = None) -> None:
        check_tracked(tracked, list(bank.channels.values()))
        self._bank = bank
        self._tracked = tracked
        self._scratch = scratch
        self._catalogue = catalogue_of(bank.provenance)

    def follow(self, pieces: Iterator[Array], history: RunHistory) -> Iterator[Array]:
        """Each piece must be of one channel."""
        self._history = history
        return self._track(pieces) if self._tracked else self._watch(pieces)

    def _note(self, numbers: Array, drift: Drift, times: Array) -> None:
        self._history.note(scale_signs(numbers, drift.report(), drift.tracks), int(times[0]), int(times[-1]))

    def _watch(self, pieces: Iterator[Array]) -> Iterator[Array]:
        number = None
        drift = None
        for events in pieces:
            if len(good := events[events["flags"] == 0]):
                if drift is None or good["channel"][0] != number:
                    number = int(good["channel"][0])
                    drift = Drift([self._bank.channels[number]], (), self._catalogue)
                for some in np.array_split(good, -(-len(good) // _WATCHED_BLOCK)):
                    some["time_ns"] = some["time_ns"][-1]  # nothing is corrected, so coarse times will do
                    drift.correct(np.zeros(len(some), np.intp), some)
                    self._note(some["channel"][:1], drift, some["time_ns"])
            yield events

    def _track(self, pieces: Iterator[Array]) -> Iterator[Array]:
        """Events wait on disk; only their times stay in memory."""
        numbers = np.array(sorted(self._bank.channels))
        drift = Drift([self._bank.channels[n] for n in numbers], self._tracked, self._catalogue)
        with tempfile.TemporaryFile(dir=self._scratch) as spool:
            for events in pieces:
                spool.write(events.tobytes())
            spool.flush()
            everything = np.memmap(spool, EVENT_DTYPE, "r+")
            rows = np.flatnonzero(everything["flags"] & Flag.UNFILTERED.value == 0)
            rows = rows[np.argsort(everything["time_ns"][rows] // EPOCH_NS, kind="stable")]
            for some in np.array_split(rows, len(rows) // min(_BLOCK, _WATCHED_BLOCK * len(numbers)) + 1):
                events = np.array(everything[some])
                drift.correct(np.searchsorted(numbers, events["channel"]), events)
                everything[some] = events
                self._note(numbers, drift, events["time_ns"])
            for start in range(0, len(everything), _BLOCK):
                yield np.array(everything[start : start + _BLOCK])

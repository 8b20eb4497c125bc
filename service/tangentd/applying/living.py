"""A run's good time intervals, from its files; and its live fraction, as `spectrum` will work it out."""

import itertools
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from tangentd.applying.drops import dropped
from tangentd.applying.states import LONGEST_WAIT_NS, time_span
from tangentd.arrays import Events, Ints, Mask
from tangentd.errors import FormatError
from tangentd.formats.gaps import Gap
from tangentd.formats.ljh import RecordFile
from tangentd.formats.runs import States
from tangentd.live_time import clocks
from tangentd.live_time.exposure import Exposure, Piece
from tangentd.live_time.gaps import runs
from tangentd.live_time.intervals import Interval
from tangentd.live_time.table import LiveTable
from tangentd.monitoring.judging import live_time_signs
from tangentd.monitoring.timeline import RunHistory
from tangentd.monitoring.wording import Sign

_KEPT = np.dtype([("channel", "u4"), ("frame", "i8"), ("time_ns", "i8"), ("flags", "u4"), ("grade", "u1")])
_BLOCK = 1 << 18


def frame_length(file: RecordFile) -> tuple[float, bool]:
    """`clocks.frame_length`, for a file."""
    headers = np.concatenate([file.read(at, at + 1)[0] for at in clocks.probes(file.count).tolist()])
    return clocks.frame_length(headers["frame"], headers["time_ns"], file.geometry.sample_period_s)


class RunLife:
    """Pass all of a run's events through `follow`, which lets the `chosen` times by.

    Then it has their `intervals` and live `fraction`. What makes those less sure goes into the `history`.
    """

    def __init__(
        self,
        files: Sequence[RecordFile],
        states: States | None,
        chosen: Callable[[Ints], Mask],
        history: RunHistory,
        scratch: Path | None = None,
    ) -> None:
        self.intervals: list[Interval] = []
        self.fraction: float | None = None
        self._states = states or States((), ())
        self._chosen = chosen
        self._history = history
        self._scratch = scratch
        self._span_ns = time_span(files)
        largest = max(files, key=lambda file: file.count)
        self._geometry = largest.geometry
        self._frame_s, disagree = frame_length(largest)
        self._stamps_run = not disagree or self._frame_s != self._geometry.sample_period_s
        if disagree:
            speed = self._geometry.sample_period_s / self._frame_s if self._frame_s else 0.0
            history.note([Sign.frames_disagree(speed if self._stamps_run else None)], *self._span_ns)
        self.drops: list[Gap] = []
        uncounted = False
        try:
            self.drops, uncounted = dropped(files)
        except FormatError as error:
            detail = f"{error}; the live time does not allow for its drops"
            history.note([Sign("faulty_file", detail=detail)], *self._span_ns)
        self._dropped = [(gap.after_ns or 0, gap.before_ns or 0) for gap in self.drops]
        for span in self._dropped:
            history.note([Sign("data_dropped", detail=len(self.drops))], *span)
        self._epochs = clocks.Epochs(self._dropped * uncounted)

    def _piece(self, events: Events) -> Piece:
        places = np.searchsorted(self._states.time_ns, events["time_ns"], side="right")
        states = np.array(["", *self._states.labels], object)[places]
        return {name: events[name] for name in _KEPT.names or ()} | {"state": states}

    def follow(self, pieces: Iterator[Events]) -> Iterator[Events]:
        exposure = Exposure()
        with tempfile.TemporaryFile(dir=self._scratch) as spool:
            for events in pieces:
                for rows in runs(events["channel"]):
                    frames, times = events["frame"][rows], events["time_ns"][rows]
                    seconds = frames * self._frame_s if self._frame_s else 1e-9 * times
                    self._epochs.add(int(events["channel"][rows.start]), seconds, times, self._stamps_run)
                wanted = self._chosen(events["time_ns"])
                events = events if wanted.all() else events[wanted]
                spool.write(events[list(_KEPT.names or ())].astype(_KEPT).tobytes())
                exposure.add(self._piece(events), recorded=True)
                yield events
            self.intervals = list(self._find_intervals())
            table = LiveTable(exposure, self.intervals, np.zeros(0, np.int64), self._dropped)
            spool.seek(0)
            while block := spool.read(_BLOCK * _KEPT.itemsize):
                table.add(self._piece(np.frombuffer(block, _KEPT)))
        whole = table.arrivals(), np.arange(len(table.state)), slice(None)
        real_s, live_s = table.times(*whole)
        self.fraction = live_s / real_s if real_s and whole[0].rates.any() else None
        self._history.note(live_time_signs(table.caveats(*whole)), *self._span_ns)

    def _find_intervals(self) -> Iterator[Interval]:
        """The epochs, cut wherever the state changes.

        The states of the first and last records were written for all of their time, dark or not.
        """
        epochs, steps = self._epochs.of_array()
        for time_ns, step_s in steps:
            self._history.note([Sign("clock_stepped", detail=step_s)], time_ns, time_ns)
        changes = np.array(self._states.time_ns, np.int64)
        geometry = self._geometry
        for epoch in epochs:
            start, end = epoch.first_ns, max(epoch.last_ns, epoch.first_ns) + 1
            earlier = changes[(changes <= start) & (changes > start - LONGEST_WAIT_NS)]
            later = changes[(changes >= end) & (changes < end + LONGEST_WAIT_NS)]
            pace = (epoch.last_s - epoch.first_s) / (end - start)
            if self._stamps_run:
                pace = pace or 1e-9
                start = int(earlier[-1]) if len(earlier) and epoch is epochs[0] else start
                end = int(later[0]) if len(later) and epoch is epochs[-1] else end
            edges = np.unique([start, *changes[(changes > start) & (changes < end)], end]).tolist()
            for first, last in itertools.pairwise(edges):
                if self._chosen(np.array([first]))[0]:
                    yield Interval(
                        start_ns=first,
                        end_ns=last,
                        seconds=pace * (last - first),
                        state=self._states.label_at(first),
                        frame_s=self._frame_s,
                        record_s=geometry.samples * geometry.sample_period_s,
                        after=1 - geometry.presamples / geometry.samples,
                    )

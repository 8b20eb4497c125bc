"""The live fraction of a run's events, as `spectrum` will work it out from them."""

import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from tangentd.applying.states import time_span
from tangentd.arrays import Events
from tangentd.formats.data_drops import drops_beside
from tangentd.formats.gaps import Gap
from tangentd.formats.ljh import RecordFile
from tangentd.formats.runs import States
from tangentd.live_time.stored import Exposure, LiveTable, Loss, Piece
from tangentd.monitoring.wording import Sign

_KEPT = np.dtype([("channel", "u4"), ("frame", "i8"), ("time_ns", "i8"), ("flags", "u4"), ("grade", "u1")])
_BLOCK = 1 << 18


def dropped(files: Sequence[RecordFile]) -> list[Gap]:
    """The times for which the readout lost its frames."""
    file = max(files, key=lambda file: file.count)
    if not (drops := drops_beside(file.path)):
        return []
    frames, times = np.hstack([[headers["frame"], headers["time_ns"]] for headers, _ in file.chunks()])
    first, last = time_span(files)
    gaps = []
    for span in drops:
        nearest = np.abs(frames - span[0]).argmin()
        start, end = (
            int(times[nearest]) + round((frame - int(frames[nearest])) * file.geometry.sample_period_s * 1e9)
            for frame in span
        )
        if end > first and start < last:
            gaps.append(Gap("the readout dropped data", after_ns=start, before_ns=end, everything=True))
    return gaps


class RunLife:
    """Pass a run's events through `follow`. Then it has the `fraction`, and what makes that less sure."""

    def __init__(self, states: States | None, gaps: Sequence[Gap], scratch: Path) -> None:
        self.fraction: float | None = None
        self.signs: list[Sign] = []
        self._states = states
        self._losses = [Loss(gap.after_ns or 0, gap.before_ns or 0) for gap in gaps]
        self._scratch = scratch

    def _piece(self, events: Events) -> Piece:
        piece = {name: events[name] for name in _KEPT.names or ()}
        if self._states:
            places = np.searchsorted(self._states.time_ns, events["time_ns"], side="right")
            piece["state"] = np.array(["", *self._states.labels], object)[places]
        return piece

    def follow(self, pieces: Iterator[Events]) -> Iterator[Events]:
        exposure = Exposure()
        with tempfile.TemporaryFile(dir=self._scratch) as spool:
            for events in pieces:
                spool.write(events[list(_KEPT.names or ())].astype(_KEPT).tobytes())
                exposure.add(self._piece(events))
                yield events
            table = LiveTable(exposure, np.zeros(0, np.int64), self._losses)
            spool.seek(0)
            while block := spool.read(_BLOCK * _KEPT.itemsize):
                table.add(self._piece(np.frombuffer(block, _KEPT)))
        whole = table.arrivals(), np.arange(len(table.seconds)), slice(None)
        real_s, live_s = table.times(*whole)
        self.fraction = live_s / real_s if real_s and whole[0].photons.any() else None
        stopped, unsure = table.warnings(*whole)
        self.signs = [Sign("channels_stopped", stopped)] * bool(stopped) + [Sign("live_time_unsure")] * unsure

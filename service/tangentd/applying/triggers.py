"""Each event's time since the last external trigger."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from tangentd.errors import TangentdError
from tangentd.events import COLUMNS, EVENT_DTYPE
from tangentd.formats.external_triggers import read_triggers
from tangentd.formats.ljh import RecordFile
from tangentd.records import Array

TIMED_DTYPE = np.dtype([*EVENT_DTYPE.descr, ("since_trigger_s", "<f8")])
_MOST_ARRIVAL = 16  # samples: further off, the fit is not of this record's pulse


class TriggerClock:
    """Pass a run's events through `follow`; then ask for the `warnings`."""

    def __init__(self, path: Path, files: Sequence[RecordFile]) -> None:
        self._path = path
        self._triggers = read_triggers(path)
        for file in files:
            if not file.counts_frames:
                raise TangentdError(
                    f"{file.path.name} holds no frame counts, so it cannot be timed against triggers"
                )
        stated = {file.subframes[0] for file in files if file.subframes}
        divisions = self._triggers.divisions or (min(stated) if len(stated) == 1 else None)
        if divisions is None:
            raise TangentdError(f"neither {path} nor the records say how many subframes make a frame")
        files = sorted(files, key=lambda file: file.channel)
        self._numbers = np.array([file.channel for file in files])
        self._period_s = np.array([file.geometry.sample_period_s for file in files])
        # Rows are read one after another, so each channel's samples lie a part of a frame later than the
        # count.
        self._lag = np.array(
            [file.subframes[1] / file.subframes[0] if file.subframes else 0.0 for file in files]
        )
        self._origin = int(self._triggers.counts[0]) // divisions if len(self._triggers.counts) else 0
        self._frames = (self._triggers.counts - self._origin * divisions) / divisions
        self._followed = np.array(
            [len(self._frames), -1]
        )  # the first and last trigger that an event came after

    def follow(self, pieces: Iterator[Array]) -> Iterator[Array]:
        for events in filter(len, pieces):
            own = np.searchsorted(self._numbers, events["channel"])
            arrival = np.where(np.abs(events["arrival"]) <= _MOST_ARRIVAL, events["arrival"], 0)
            frames = (events["frame"] - self._origin) + self._lag[own] + arrival
            last = np.searchsorted(self._frames, frames, side="right") - 1
            timed = np.empty(len(events), TIMED_DTYPE)
            after = last >= 0
            timed[list(COLUMNS)] = events
            timed["since_trigger_s"] = np.nan
            timed["since_trigger_s"][after] = (frames[after] - self._frames[last[after]]) * self._period_s[
                own[after]
            ]
            self._followed[:] = min(self._followed[0], last.min()), max(self._followed[1], last.max())
            yield timed

    def warnings(self) -> list[str]:
        warnings = [f"{self._path.name} ends in a partial count, which is left out"] * bool(
            self._triggers.stray_bytes
        )
        if zeros := self._triggers.zeros:
            warnings.append(
                f"{zeros} triggers in {self._path.name} are stored as 0, so events after those are timed "
                "from an earlier one"
            )
        if disordered := self._triggers.disordered:
            warnings.append(
                f"{disordered} triggers in {self._path.name} are out of order: they were sorted, but times "
                "near them may be wrong"
            )
        if not len(self._frames):
            warnings.append(f"{self._path.name} holds no triggers")
        elif self._followed[1] < 0 or self._followed[0] == len(self._frames) - 1 > 0:
            side = "before" if self._followed[1] < 0 else "after"
            warnings.append(f"every event is {side} all the triggers in {self._path.name}: is it this run's?")
        return warnings

"""Events for the records in a run's files."""

import os
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from tangentd.bank import Bank
from tangentd.errors import TangentdError
from tangentd.events import EVENT_DTYPE, MEASURED, Flag
from tangentd.filtering.crosstalk import TRIGGER, CrosstalkCut, is_pulse
from tangentd.filtering.engine import Engine
from tangentd.formats.ljh import RecordFile
from tangentd.formats.runs import open_run
from tangentd.records import Array

_BLOCK = 1 << 18


def obstacle(bank: Bank, file: RecordFile) -> str | None:
    """Why a file's records cannot be filtered, if they cannot."""
    channel = bank.channels.get(file.channel)
    if channel is None:
        reason = f" ({bank.failed[file.channel]})" if file.channel in bank.failed else ""
        return f"channel {file.channel} has no filter in the bank{reason}"
    if not Engine([channel]).fits(np.zeros(1, np.intp), file.read(0, 1)[0])[0]:
        return (
            f"channel {file.channel}'s record geometry is {file.geometry}, "
            f"but its filter is for {channel.geometry}"
        )
    return None


def check_files(bank: Bank, files: Sequence[RecordFile]) -> list[str]:
    """Warnings for the files that cannot be filtered; an error if none can."""
    obstacles = [reason for file in files if (reason := obstacle(bank, file))]
    if len(obstacles) == len(files):
        raise TangentdError("no record can be filtered: " + "; ".join(obstacles[:3]))
    return [f"{reason}: its rows are flagged as unfiltered" for reason in obstacles]


def filter_files(bank: Bank, files: Sequence[RecordFile]) -> Iterator[Array]:
    """A row for each record, in file order and in pieces of bounded size."""
    for file in files:
        engine = None if obstacle(bank, file) else Engine([bank.channels[file.channel]])
        for records in file.batches():
            if engine:
                yield engine.filter(np.zeros(len(records), np.intp), records)[0]
                continue
            events = np.zeros(len(records), EVENT_DTYPE)
            events["channel"], events["channel_index"], events["flags"] = (
                file.channel,
                file.wire_index,
                Flag.UNFILTERED.value,
            )
            events["frame"], events["time_ns"] = records.headers["frame"], records.headers["time_ns"]
            for name in MEASURED:
                events[name] = np.nan
            yield events


def cut_crosstalk(pieces: Iterator[Array], cut: CrosstalkCut, scratch: Path | None = None) -> Iterator[Array]:
    """Flag coincidences. Events wait on disk for the last channel; only their frames stay in memory."""
    with tempfile.TemporaryFile(dir=scratch) as spool:
        places, pulses = [], []
        for events in pieces:
            spool.write(events.tobytes())
            places.append(events[["channel", "frame"]].astype(TRIGGER))
            pulses.append(is_pulse(events))
        filtered = np.concatenate(places)
        triggers = filtered[np.concatenate(pulses)]
        triggers = triggers[np.argsort(triggers["frame"], kind="stable")]
        frames = np.ascontiguousarray(triggers["frame"])
        hit, order = np.zeros(len(filtered), bool), np.argsort(filtered["frame"], kind="stable")
        for start in range(0, len(order), _BLOCK):
            subjects = filtered[rows := order[start : start + _BLOCK]]
            first, last = np.searchsorted(
                frames, subjects["frame"][[0, -1]] + [-cut.window_frames, cut.window_frames + 1]
            )
            hit[rows] = cut.coincident(subjects, triggers[first:last])
        spool.seek(0)
        for start in range(0, len(hit), _BLOCK):
            events = np.frombuffer(bytearray(spool.read(_BLOCK * EVENT_DTYPE.itemsize)), EVENT_DTYPE)
            events["flags"][hit[start : start + _BLOCK]] |= Flag.CROSSTALK.value
            yield events


def apply_bank(
    bank: Bank,
    path: str | os.PathLike[str],
    *,
    crosstalk_window: int | None = None,
    crosstalk_groups: Sequence[Sequence[int]] = (),
) -> Array:
    """Events (`EVENT_DTYPE`) for an LJH file or a run's folder. The window is in frames."""
    files, _ = open_run(Path(path))
    check_files(bank, files)
    pieces = filter_files(bank, files)
    if crosstalk_window is not None:
        pieces = cut_crosstalk(pieces, CrosstalkCut(crosstalk_window, crosstalk_groups))
    return np.concatenate(list(pieces))

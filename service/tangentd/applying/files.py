"""Events for the records in a run's files."""

import os
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from tangentd.applying.drift import RunDrift
from tangentd.bank import Bank
from tangentd.errors import TangentdError
from tangentd.events import EVENT_DTYPE, MEASURED, Flag
from tangentd.filtering.crosstalk import TRIGGER, CrosstalkCut, is_pulse
from tangentd.filtering.engine import Engine
from tangentd.formats.linefile import catalogue_of
from tangentd.formats.ljh import RecordFile
from tangentd.formats.ljh3 import Ljh3File
from tangentd.formats.off import OffFile
from tangentd.formats.runs import open_run
from tangentd.monitoring.advice import misfit_warnings
from tangentd.monitoring.photons import PhotonCounter
from tangentd.monitoring.symptoms import Symptoms, Verdicts
from tangentd.records import Array

_BLOCK = 1 << 18


def obstacle(bank: Bank, file: RecordFile) -> str | None:
    """Why a file's records cannot be filtered, if they cannot."""
    channel = bank.channels.get(file.channel)
    if channel is None:
        reason = f" ({bank.failed[file.channel]})" if file.channel in bank.failed else ""
        return f"channel {file.channel} has no filter in the bank{reason}"
    # A file of whole records that are shorter than the bank's is from other settings, not from the short
    # mode.
    whole = file.geometry.matches(channel.geometry) or isinstance(file, Ljh3File)
    if not whole or not Engine([channel]).fits(np.zeros(1, np.intp), file.headers(1))[0]:
        return (
            f"channel {file.channel}'s record geometry is {file.geometry}, "
            f"but its filter is for {channel.geometry}"
        )
    if isinstance(file, OffFile) and (channel.alignment or not file.spans(channel.weights.projectors)):
        return (
            f"channel {file.channel}'s filter needs more of each record than {file.path.name} keeps: "
            "build a bank from OFF files that have the same projectors"
        )
    return None


def check_files(bank: Bank, files: Sequence[RecordFile]) -> list[str]:
    """Warnings for the files that cannot be filtered; an error if none can."""
    obstacles = [reason for file in files if (reason := obstacle(bank, file))]
    if len(obstacles) == len(files):
        raise TangentdError("no record can be filtered: " + "; ".join(obstacles[:3]))
    obstacles += [
        f"channel {file.channel}'s filter takes no short records"
        for file in files
        if isinstance(file, Ljh3File)
        and file.channel in bank.channels
        and not bank.channels[file.channel].recovery
    ]
    return [f"{reason}: its rows are flagged as unfiltered" for reason in obstacles]


class Findings:
    """What filtering showed at any time in a run, besides the events."""

    def __init__(self) -> None:
        self.photons = 0.0
        self._seen: dict[str, dict[int, Any]] = {name: {} for name in Verdicts._fields[1:]}

    def note(self, channel: int, verdicts: Verdicts) -> None:
        for name, by_channel in self._seen.items():
            if value := getattr(verdicts, name)[0].item():
                by_channel[channel] = value

    def warnings(self) -> list[str]:
        return misfit_warnings(*self._seen.values())


def filter_files(
    bank: Bank, files: Sequence[RecordFile], findings: Findings | None = None
) -> Iterator[Array]:
    """A row for each record, in file order and in pieces of bounded size."""
    findings = findings or Findings()
    for file in files:
        if obstacle(bank, file):
            yield from (_unfiltered(file, records.headers) for records in file.batches())
            continue
        engine = Engine([bank.channels[file.channel]])
        engine.retimes = not isinstance(file, OffFile)
        counter = PhotonCounter(engine.samples, engine.presamples)
        symptoms = Symptoms(engine.recovers)
        missed = 0
        for records in file.batches():
            events = _unfiltered(file, records.headers)
            slots = np.zeros(len(records), np.intp)
            if (fits := engine.fits(slots, records.headers)).any():
                events[fits], remarks = engine.filter(slots[fits], records if fits.all() else records[fits])
                counter.add(slots[fits], remarks)
                counter.photons()
                symptoms.add(slots[fits], events["flags"][fits], events["grade"][fits], remarks)
                findings.note(file.channel, symptoms.verdicts())
            missed += int(np.count_nonzero(~fits))
            yield events
        findings.photons += float(counter.photons()[0] + missed * counter.factors[0])


def _unfiltered(file: RecordFile, headers: Array) -> Array:
    events = np.zeros(len(headers), EVENT_DTYPE)
    events["channel"] = file.channel
    events["channel_index"] = file.wire_index
    events["flags"] = Flag.UNFILTERED.value
    events["frame"] = headers["frame"]
    events["time_ns"] = headers["time_ns"]
    events["gain"] = 1
    for name in MEASURED:
        events[name] = np.nan
    return events


def cut_crosstalk(pieces: Iterator[Array], cut: CrosstalkCut, scratch: Path | None = None) -> Iterator[Array]:
    """Flag coincidences. Events wait on disk for the last channel; only their frames stay in memory."""
    with tempfile.TemporaryFile(dir=scratch) as spool:
        places = []
        pulses = []
        for events in pieces:
            spool.write(events.tobytes())
            places.append(events[["channel", "frame"]].astype(TRIGGER))
            pulses.append(is_pulse(events))
        filtered = np.concatenate(places)
        triggers = filtered[np.concatenate(pulses)]
        triggers = triggers[np.argsort(triggers["frame"], kind="stable")]
        frames = np.ascontiguousarray(triggers["frame"])
        hit = np.zeros(len(filtered), bool)
        order = np.argsort(filtered["frame"], kind="stable")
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
    track: Iterable[str | float] | str = (),
) -> Array:
    """Events (`EVENT_DTYPE`) for a file or a run's folder. The window is in frames; `track` names lines."""
    files, _ = open_run(Path(path))
    check_files(bank, files)
    pieces = filter_files(bank, files)
    if tracked := catalogue_of(bank.provenance).parse_list(track):
        pieces = RunDrift(bank, tracked).follow(pieces)
    if crosstalk_window is not None:
        pieces = cut_crosstalk(pieces, CrosstalkCut(crosstalk_window, crosstalk_groups))
    return np.concatenate(list(pieces))

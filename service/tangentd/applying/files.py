"""Events for the records in a run's files."""

import dataclasses
import functools
import os
import tempfile
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from tangentd.applying.accelerating import choose_kernel, in_threads
from tangentd.applying.drift import RunDrift
from tangentd.applying.living import RunLife, frame_length
from tangentd.applying.states import chosen_times, states_of, time_span
from tangentd.arrays import Events, Ints, Mask, Rows
from tangentd.bank import Bank
from tangentd.checks import checked
from tangentd.errors import TangentdError, TangentdWarning
from tangentd.events import EVENT_DTYPE, MEASURED, Flag
from tangentd.filtering.batch import REMARK_DTYPE
from tangentd.filtering.crosstalk import TRIGGER, CrosstalkCut, is_pulse
from tangentd.filtering.engine import Engine
from tangentd.filtering.kernel import Kernel
from tangentd.formats.event_reading import EventArray
from tangentd.formats.linefile import catalogue_of
from tangentd.formats.ljh import RecordFile
from tangentd.formats.ljh3 import Ljh3File
from tangentd.formats.off import OffFile
from tangentd.formats.runs import open_run
from tangentd.live_time.clocks import true_frames
from tangentd.monitoring.judging import bank_signs, doubts_of, not_recalibrated, pulse_signs
from tangentd.monitoring.symptoms import Symptoms
from tangentd.monitoring.timeline import RunHistory
from tangentd.monitoring.wording import Sign
from tangentd.records import Array
from tangentd.tracking.lines import parse_choice
from tangentd.workers import core_count

_BLOCK = 1 << 18
_JUDGED_TOGETHER = 128  # records: well under what a verdict remembers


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


def check_files(bank: Bank, files: Sequence[RecordFile]) -> list[Sign]:
    """What is the matter with the bank and these files; an error if none of them can be filtered."""
    obstacles = [(file.channel, reason) for file in files if (reason := obstacle(bank, file))]
    if len(obstacles) == len(files):
        raise TangentdError("no record can be filtered: " + "; ".join(reason for _, reason in obstacles[:3]))
    used = [bank.channels[number] for number in sorted({file.channel for file in files} & set(bank.channels))]
    short = {file.channel for file in files if isinstance(file, Ljh3File)}
    obstacles += [
        (channel.channel, f"channel {channel.channel}'s filter takes no short records")
        for channel in used
        if channel.channel in short and not channel.recovery
    ]
    unfiltered = [Sign("unfiltered", [number], reason) for number, reason in obstacles]
    return unfiltered + bank_signs(doubts_of(used), not_recalibrated(bank, used))


class Findings:
    """What a run showed besides its events. Only the times that are `chosen` are judged."""

    def __init__(self, files: Sequence[RecordFile], chosen: Callable[[Ints], Mask] | None = None) -> None:
        self.history = RunHistory()
        self.chosen = chosen or (lambda times: np.ones(len(times), bool))
        self._span_ns = time_span(files)

    def throughout(self, signs: Iterable[Sign]) -> None:
        self.history.note(signs, *self._span_ns)

    def faults(self, texts: Iterable[str]) -> None:
        self.throughout(Sign("faulty_file", detail=text) for text in texts)

    def judge_pulses(self, symptoms: Symptoms, events: Events, remarks: Rows) -> None:
        """Take one channel's next events, and judge them a few at a time, as the service would."""
        rows = np.flatnonzero(self.chosen(events["time_ns"]))
        for start in range(0, len(rows), _JUDGED_TOGETHER):
            some = events[rows[start : start + _JUDGED_TOGETHER]]
            slots = np.zeros(len(some), np.intp)
            symptoms.add(slots, some["flags"], some["grade"], remarks[rows[start : start + _JUDGED_TOGETHER]])
            signs = pulse_signs(some["channel"][:1], symptoms.verdicts())
            self.history.note(signs, int(some["time_ns"][0]), int(some["time_ns"][-1]))


class _Piece(NamedTuple):
    events: Events
    filtered: Mask
    remarks: Rows  # of those
    symptoms: Symptoms  # of its file


def engine_for(bank: Bank, file: RecordFile) -> Engine:
    """For a file that has no `obstacle`."""
    engine = Engine([bank.channels[file.channel]])
    engine.retimes = not isinstance(file, OffFile)
    return engine


def _filter_file(bank: Bank, kernel: Kernel, file: RecordFile) -> Iterator[_Piece]:
    engine = None if obstacle(bank, file) else engine_for(bank, file)
    symptoms = Symptoms(engine.recovers if engine else np.zeros(1, bool))
    if engine:
        engine.kernel = kernel
    frame_s = frame_length(file)[0]
    for records in file.batches():
        events = _unfiltered(file, headers := records.headers)
        as_written = events["frame"].copy()
        headers["frame"] = true_frames(as_written, headers["time_ns"], file.geometry.sample_period_s, frame_s)
        slots = np.zeros(len(records), np.intp)
        fits = engine.fits(slots, records.headers) if engine else np.zeros(len(records), bool)
        remarks = np.zeros(0, REMARK_DTYPE)
        if engine and fits.any():
            events[fits], remarks = engine.filter(slots[fits], records if fits.all() else records[fits])
        events["frame"] = as_written
        yield _Piece(events, fits, remarks, symptoms)


def filter_files(
    bank: Bank,
    files: Sequence[RecordFile],
    findings: Findings | None = None,
    kernel: str = "auto",
    jobs: int | None = None,
) -> Iterator[Events]:
    """A row for each record, in file order and in pieces of bounded size. It uses every core, or `jobs`."""
    filter_file = functools.partial(_filter_file, bank, choose_kernel(kernel, sum(f.count for f in files)))
    jobs = min(jobs or core_count(), len(files))
    pieces = (
        in_threads(filter_file, files, jobs) if jobs > 1 else chain.from_iterable(map(filter_file, files))
    )
    with threadpool_limits(1):
        for events, filtered, remarks, symptoms in pieces:
            if findings:
                findings.judge_pulses(symptoms, events[filtered], remarks)
            yield events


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


@checked
def apply_bank(
    bank: Bank,
    path: str | os.PathLike[str],
    *,
    crosstalk_window: int | None = None,
    crosstalk_groups: Sequence[Sequence[int]] = (),
    track: Iterable[str | float] | str = (),
    causal: bool = False,
    states: Sequence[str] | str = (),
) -> Array:
    """Events (`EVENT_DTYPE`) for a file or a run's folder.

    The window is in frames. `track` is "auto", or names lines. Each condition in the run is raised as a
    `TangentdWarning`.
    """
    files, faults = open_run(Path(path))
    within = chosen_times(files, states)
    findings = Findings(files, within)
    findings.faults(faults)
    findings.throughout(check_files(bank, files))
    labels = states_of(files, lambda text: None, required=False)
    life = RunLife(files, labels, findings.chosen, findings.history)
    catalogue = catalogue_of(bank.provenance)
    drift = RunDrift(bank, parse_choice(track, catalogue), catalogue, causal)
    pieces = drift.follow(filter_files(bank, files, findings), findings.history, findings.chosen)
    if crosstalk_window is not None:
        pieces = cut_crosstalk(pieces, CrosstalkCut(crosstalk_window, crosstalk_groups))
    events = np.concatenate(list(life.follow(pieces)))
    EventArray.remember(events, [dataclasses.replace(each, state="") for each in life.intervals])
    for condition in findings.history.conditions():
        warnings.warn(condition.text, TangentdWarning, stacklevel=3)
    return events

"""Records, events and spectra for Python, as the commands have them."""

import dataclasses
import os
import warnings
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from tangentd.applying.states import chosen_times
from tangentd.arrays import Events, Rows, Samples
from tangentd.checks import checked
from tangentd.errors import ArgumentError, TangentdError, TangentdWarning
from tangentd.events import COLUMNS
from tangentd.formats.event_reading import EventArray, EventSource
from tangentd.formats.eventfiles import RECORDED
from tangentd.formats.runs import open_records, open_run
from tangentd.formats.spectrum_files import Stack
from tangentd.formats.text import format_channels
from tangentd.reports.stacks import Request, make_stack

Spectrum = Stack
PathLike = str | os.PathLike[str]
_HEADER_COLUMNS = ("frame", "time_ns", "presamples", "sample_period_s")


def _warn(texts: Sequence[str]) -> None:
    for text in texts:
        warnings.warn(text, TangentdWarning, stacklevel=4)


def _listed(states: Sequence[str] | str) -> Sequence[str]:
    return [states] if isinstance(states, str) else states


@checked
def read_samples(path: PathLike) -> Samples:
    """All of one file's samples, as uint16 (records, N)."""
    return open_records(Path(path)).read()[1]


@checked
def read_records(path: PathLike, channel: int | None = None, *, states: Sequence[str] | str = ()) -> Rows:
    """One channel of a run, with a row for each record.

    Only the first `length` of a row's `samples` are real. An OFF file gives stand-ins for its records.
    """
    files, faults = open_run(Path(path))
    _warn(faults)
    chosen = [file for file in files if channel in (None, file.channel)]
    if len(chosen) != 1:
        raise TangentdError(
            f"choose a channel of {path}: it has {format_channels(file.channel for file in files)}"
        )
    headers, samples = chosen[0].read()
    layout = [*((name, headers.dtype[name]) for name in _HEADER_COLUMNS), ("length", "<u4")]
    records = np.empty(len(headers), [*layout, ("samples", "<u2", samples.shape[1])])
    for name in _HEADER_COLUMNS:
        records[name] = headers[name]
    records["length"] = headers["samples"]
    records["samples"] = samples
    within = chosen_times(chosen, states)
    return records[within(records["time_ns"])] if within else records


@checked
def read_events(
    path: PathLike, *, states: Sequence[str] | str = (), channels: Collection[int] | None = None
) -> Events:
    """Any event file or recorded folder, with whichever of our columns it has.

    Its gaps and conditions are raised as `TangentdWarning`.
    """
    source = EventSource(path)
    others = [*COLUMNS, "since_trigger_s", *RECORDED]
    events = source.table(["energy"], others, states=_listed(states), channels=channels)
    _warn(source.warnings())
    if source.has_all_intervals:
        wanted = source.named(_listed(states))
        intervals = [
            each for own in source.intervals.values() for each in own if each.state in wanted or not wanted
        ]
        # The array has no file's name, and may have no states, to go by.
        session: dict[str, Any] = {} if "session" in (events.dtype.names or ()) else {"session": ""}
        state: dict[str, Any] = {} if "state" in (events.dtype.names or ()) else {"state": ""}
        EventArray.remember(events, [dataclasses.replace(each, **session, **state) for each in intervals])
    return events


@checked
def make_spectrum(
    events: PathLike | Events,
    low: float,
    high: float,
    bins: int = 1000,
    *,
    column: str = "energy",
    channels: Collection[int] | None = None,
    states: Sequence[str] | str = (),
    grades: Collection[int] | None = None,
    time: tuple[float, float] | None = None,
    by: str | None = None,
    by_time: float | None = None,
    degraded: bool = False,
) -> Spectrum:
    """`tangentd spectrum`. Give it the flagged events too, since the live time comes from them."""
    if by not in (None, "state", "channel") or (by_time is not None and (by or not by_time > 0)):
        raise ArgumentError("give by as 'state' or 'channel', or else by_time in seconds")
    request = Request(
        low=low,
        high=high,
        bins=bins,
        column=column,
        channels=channels,
        states=_listed(states),
        grades=grades,
        times_s=time,
        by="time" if by_time else by,
        slice_s=by_time or 0,
        degraded=degraded,
    )
    source = EventArray(events) if isinstance(events, np.ndarray) else EventSource(events)
    spectrum, texts = make_stack(source, request)
    _warn(texts)
    return spectrum

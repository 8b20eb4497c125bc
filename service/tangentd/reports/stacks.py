"""Spectra of stored events, with their real and live times. It reads the events twice, in bounded memory."""

import dataclasses
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from tangentd.errors import TangentdError
from tangentd.formats.event_reading import Columns, EventSource, changes, good_events
from tangentd.formats.spectrum_files import Stack
from tangentd.formats.text import format_channels
from tangentd.live_time.stored import Exposure, LiveTable, Loss
from tangentd.monitoring.wording import Sign
from tangentd.records import Array

MAX_BINS = 1_000_000
MAX_SPECTRA = 100_000
MAX_CELLS = 50_000_000
_UNIX_S = 1e9  # a later time is counted from 1970, and not from the first event
_OPTIONAL = ("flags", "channel", "frame", "time_ns", "grade", "session")


@dataclass(frozen=True)
class Request:
    low: float
    high: float
    bins: int
    column: str = "energy"
    channels: Collection[int] | None = None
    states: Sequence[str] = ()
    grades: Collection[int] | None = None
    times_s: tuple[float, float] | None = None
    by: str | None = None
    slice_s: float = 0.0  # with `by` "time"

    def __post_init__(self) -> None:
        if not -1e9 < self.low < self.high < 1e9:
            raise TangentdError("low must be below high, in eV")
        if not 1 <= self.bins <= MAX_BINS:
            raise TangentdError(f"bins must be from 1 to {MAX_BINS}")
        if self.times_s and not -9e9 < self.times_s[0] < self.times_s[1] < 9e9:
            raise TangentdError("time must give the start, and then a later end, in seconds")
        if not set(self.grades or ()) <= {0, 1, 2, 3}:
            raise TangentdError("grades are 0, 1, 2 and 3")


class _Rows:
    """Which of the stack's spectra each event belongs to, and when each was being taken."""

    def __init__(self, request: Request, exposure: Exposure) -> None:
        self._request = request
        self.origin_ns, last = exposure.extent or (0, 0)
        self.first = self.origin_ns
        self.end = last + 1
        if request.times_s:
            self.first, self.end = (round(1e9 * t) + self.origin_ns * (t < _UNIX_S) for t in request.times_s)
            if self.first > last or self.end <= self.origin_ns:
                raise TangentdError(
                    f"no event lies in that time: they span {(last - self.origin_ns) / 1e9:.6g} s"
                )
            self.end = min(self.end, last + 1)
        present = set(exposure.columns.numbers.tolist())
        self.keys: Sequence[object] = [None]
        self.bounds = np.array([self.first, self.end])
        if request.by == "time":
            step = max(1, round(1e9 * min(request.slice_s, 9e9)))
            self.keys = range(self.first, self.end, step)
        elif request.by == "state":
            self.keys = [
                state for state in exposure.states() if not request.states or state in request.states
            ]
        elif request.by == "channel":
            self.keys = sorted(present.intersection(request.channels or present))
        if len(self.keys) > min(MAX_SPECTRA, MAX_CELLS // request.bins):
            raise TangentdError(
                f"{len(self.keys)} spectra of {request.bins} bins are too many: the limits are "
                f"{MAX_SPECTRA} spectra and {MAX_CELLS} bins in all"
            )
        if request.by == "time":
            self.bounds = np.array([*self.keys, self.end])
            self.keys = ((self.bounds[:-1] - self.origin_ns) / 1e9).tolist()

    def of(self, columns: Columns) -> Array:
        """-1 for an event outside the time."""
        count = len(columns[self._request.column])
        rows = np.zeros(count, np.intp)
        if self._request.by == "time":
            rows = np.searchsorted(self.bounds, columns["time_ns"], side="right") - 1
        elif self._request.by == "channel":
            rows = np.searchsorted(np.array(self.keys), columns["channel"])
        elif self._request.by == "state":
            starts = changes(columns["state"])
            places = {key: row for row, key in enumerate(self.keys)}
            own = np.array([places.get(state, -1) for state in columns["state"][starts]], np.intp)
            rows = np.repeat(own, np.diff(starts, append=count))
        if self._request.times_s:
            rows[(columns["time_ns"] < self.first) | (columns["time_ns"] >= self.end)] = -1
        return rows

    def parts(self, table: LiveTable) -> list[tuple[Array, Array | slice]]:
        """Each spectrum's slices and columns of the table."""
        request = self._request
        wanted = np.array([not request.states or state in request.states for state in table.states], bool)
        slices = np.flatnonzero(
            wanted[table.state] & (table.first_ns >= self.first) & (table.first_ns < self.end)
        )
        if request.by == "channel":
            return [(slices, table.columns_of(np.array([key]).tolist())) for key in self.keys]
        columns = table.columns_of(request.channels) if request.channels else slice(None)
        if request.by == "state":
            return [
                (slices[table.state[slices] == table.states.index(str(key))], columns) for key in self.keys
            ]
        slices = slices[np.argsort(table.first_ns[slices], kind="stable")]
        edges = np.searchsorted(table.first_ns[slices], self.bounds[1:-1])
        return [(some, columns) for some in np.split(slices, edges)]


def make_stack(source: EventSource, request: Request) -> tuple[Stack, list[str]]:
    """The spectra, and warnings."""
    request = dataclasses.replace(request, states=source.named(request.states))
    needed = [request.column, *["time_ns"] * bool(request.times_s or request.by in ("time", "state"))]
    needed += ["channel"] * (request.by == "channel")
    exposure = Exposure()
    for columns, _ in source.chosen(needed, _OPTIONAL, states=request.states, channels=request.channels):
        if "time_ns" in columns:
            exposure.add(columns)
        elif "channel" in columns:
            exposure.columns.of(columns["channel"])
    if request.by == "state" and not source.states:
        raise TangentdError(f"{source.path} holds no experiment states: have apply write .parquet or .csv")
    rows = _Rows(request, exposure)
    if not (count := len(rows.keys)):
        raise TangentdError(f"{source.path} holds no events")
    table = LiveTable(exposure, rows.bounds, _losses(source, exposure))
    edges = np.linspace(request.low, request.high, request.bins + 1)
    counts = np.zeros((count, request.bins), np.int64)
    for columns, chosen in source.chosen(needed, _OPTIONAL, states=request.states, channels=request.channels):
        counted = good_events(columns)
        if request.grades is not None:
            counted &= np.isin(columns["grade"], list(request.grades))
        if "time_ns" in columns:
            table.add(columns, counted)
        row = rows.of(columns)
        chosen &= counted & (row >= 0)
        cells = np.searchsorted(edges, columns[request.column][chosen], side="right") - 1
        inside = (cells >= 0) & (cells < request.bins)
        np.add.at(counts.reshape(-1), row[chosen][inside] * request.bins + cells[inside], 1)

    arrivals = table.arrivals()
    parts = rows.parts(table)
    real_s, live_s = np.array([table.times(arrivals, *part) for part in parts]).T
    shown = np.unique(np.concatenate([slices for slices, _ in parts]))
    stopped, unsure = table.warnings(
        arrivals, shown, table.columns_of(request.channels or exposure.columns.numbers)
    )
    warnings = source.warnings()
    warnings += [Sign("channels_stopped", stopped).text] * bool(stopped) + [
        Sign("live_time_unsure").text
    ] * unsure
    if absent := set(request.channels or ()) - source.channels:
        warnings.append(f"{source.path} has no events from channels {format_channels(absent)}")
    warnings += [f"the events are from {len(source.banks)} banks"] * (len(source.banks) > 1)
    warnings += ["the events have no times, so real and live time are given as 0"] * (not exposure.extent)
    warnings += ["no good event lies in that range of energy"] * (not counts.any())
    notes = [
        f"good events of {source.path.name}, in {request.column}",
        f"times count from {rows.origin_ns} ns after 1970",
        *warnings,
    ]
    starts_ns = [int(table.first_ns[slices].min()) if len(slices) else rows.first for slices, _ in parts]
    return Stack(edges, counts, real_s, live_s, notes, request.by, rows.keys, starts_ns), warnings


def _losses(source: EventSource, exposure: Exposure) -> list[Loss]:
    """Other shards may have gone on, so a gap counts for no longer than its events would take to come."""
    first, last = exposure.extent or (0, 0)
    every = exposure.count + sum(gap.events or 0 for gap in source.gaps)
    losses = []
    for gap in source.gaps:
        if gap.after_ns and (gap.events or gap.everything):
            usual_ns = (last - first) * (gap.events or 0) / max(every, 1)
            length_ns = max((gap.before_ns or 0) - gap.after_ns, 0) or max(round(usual_ns), 1)
            share = 1 if gap.everything else min(1, usual_ns / length_ns)
            losses.append(Loss(gap.after_ns, gap.after_ns + length_ns, share))
    return losses

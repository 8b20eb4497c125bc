"""Spectra of stored events, with their real and live times. It reads the events twice, in bounded memory."""

import dataclasses
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from tangentd.errors import TangentdError
from tangentd.events import accept_degraded
from tangentd.formats.event_reading import Columns, EventSource, changes, good_events
from tangentd.formats.spectrum_files import Stack
from tangentd.formats.text import format_channels
from tangentd.live_time.exposure import Exposure, by_state
from tangentd.live_time.intervals import Interval, union
from tangentd.live_time.table import LiveTable
from tangentd.monitoring.judging import live_time_signs
from tangentd.records import Array

MAX_BINS = 1_000_000
MAX_SPECTRA = 100_000
MAX_CELLS = 50_000_000
_UNIX_S = 1e9  # a later time is counted from 1970, and not from the first event
_BRIEF_NS = 10**9  # a shorter state has a spectrum only if it has events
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
    degraded: bool = False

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

    def __init__(
        self, request: Request, exposure: Exposure, intervals: Sequence[Interval], seen: set[str]
    ) -> None:
        """`seen` are the states that have events."""
        self._request = request
        self.origin_ns = exposure.first_ns or 0
        stretches = by_state(intervals)
        self.states = [state for state in stretches if not request.states or state in request.states]
        spans = union(span for own in stretches.values() for span in own.tolist())
        self.first, self.end = (int(spans[0, 0]), int(spans[-1, 1])) if len(spans) else (0, 1)
        if request.times_s:
            first, end = (round(1e9 * t) + self.origin_ns * (t < _UNIX_S) for t in request.times_s)
            if first >= self.end or end <= self.first:
                raise TangentdError(
                    f"no event lies in that time: they span {(self.end - self.origin_ns) / 1e9:.6g} s"
                )
            self.first, self.end = first, min(end, self.end)
        present = set(exposure.columns.numbers.tolist())
        self.keys: Sequence[object] = [None]
        self._starts = np.array([self.first])
        if request.by == "time":
            chosen = union(span for state in self.states for span in stretches[state].tolist())
            whole = [[self.first if request.times_s else self.origin_ns, self.end]]
            self._starts = self._slice_starts(
                chosen.clip(self.first, self.end).tolist() if request.states else whole
            )
            self.keys = ((self._starts - self.origin_ns) / 1e9).tolist()
        elif request.by == "state":
            lasting = {state for state, own in stretches.items() if np.ptp(own, axis=1).sum() >= _BRIEF_NS}
            self.keys = [state for state in self.states if state in seen | lasting]
        elif request.by == "channel":
            self.keys = sorted(present.intersection(request.channels or present))
        self._check_count(len(self.keys))
        self.bounds = np.append(self._starts, self.end)

    def _check_count(self, count: int) -> None:
        if count > min(MAX_SPECTRA, MAX_CELLS // self._request.bins):
            raise TangentdError(
                f"{count} spectra of {self._request.bins} bins are too many: the limits are "
                f"{MAX_SPECTRA} spectra and {MAX_CELLS} bins in all"
            )

    def _slice_starts(self, spans: list[list[int]]) -> Array:
        """Each span of time begins a slice, so no slice lies wholly between two spans."""
        step = max(1, round(1e9 * min(self._request.slice_s, 9e9)))
        ranges = [range(start, end, step) for start, end in spans]
        self._check_count(sum(map(len, ranges)))
        return np.array(sorted({start for each in ranges for start in each}), np.int64)

    def of(self, columns: Columns) -> Array:
        """-1 for an event outside the time."""
        count = len(columns[self._request.column])
        rows = np.zeros(count, np.intp)
        if self._request.by == "time":
            rows = np.searchsorted(self._starts[1:], columns["time_ns"], side="right")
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
        wanted = np.array([state in self.states for state in table.states], bool)
        slices = np.flatnonzero(
            wanted[table.state] & (table.first_ns >= self._starts[0]) & (table.first_ns < self.end)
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


def _pieces(source: EventSource, request: Request) -> Iterator[tuple[Columns, Array]]:
    """Every event bears on the live time, chosen or not. Each is given a session."""
    needed = [request.column, *["time_ns"] * bool(request.times_s or request.by in ("time", "state"))]
    needed += ["channel"] * (request.by == "channel")
    choice = source.chosen(
        needed, _OPTIONAL, states=request.states, channels=request.channels, every_row=True
    )
    for columns, chosen in choice:
        columns.setdefault("session", np.broadcast_to(np.array(source.file.name, object), len(chosen)))
        if request.degraded and "flags" in columns:
            columns["flags"] = accept_degraded(columns["flags"])
        yield columns, chosen


def make_stack(source: EventSource, request: Request) -> tuple[Stack, list[str]]:
    """The spectra, and warnings."""
    request = dataclasses.replace(request, states=source.named(request.states))
    exposure = Exposure()
    seen: set[str] = set()
    for columns, _ in _pieces(source, request):
        seen |= source.states
        if "time_ns" in columns:
            exposure.add(columns, recorded=source.file in source.intervals)
        elif "channel" in columns:
            exposure.columns.of(columns["channel"])
    if request.by == "state" and not seen:
        raise TangentdError(f"{source.path} holds no experiment states: have apply write .parquet or .csv")
    # A file with no column of states has all of its time in one.
    recorded = (each for own in source.intervals.values() for each in own if exposure.count)
    exposure.recorded = [each if seen else dataclasses.replace(each, state="") for each in recorded]
    intervals = [*exposure.intervals(), *_losses(source, exposure)]
    rows = _Rows(request, exposure, intervals, seen)
    if not (count := len(rows.keys)):
        raise TangentdError(f"{source.path} holds no events" + " in that time" * bool(request.times_s))
    drops = [(gap.after_ns or 0, gap.before_ns or 0) for gap in source.gaps if gap.everything]
    table = LiveTable(exposure, intervals, rows.bounds, drops)
    edges = np.linspace(request.low, request.high, request.bins + 1)
    counts = np.zeros((count, request.bins), np.int64)
    for columns, chosen in _pieces(source, request):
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
    caveats = table.caveats(arrivals, shown, table.columns_of(request.channels or exposure.columns.numbers))
    warnings = source.warnings() + [sign.text for sign in live_time_signs(caveats)]
    if absent := set(request.channels or ()) - source.channels:
        warnings.append(f"{source.path} has no events from channels {format_channels(absent)}")
    warnings += [f"the events are from {len(source.banks)} banks"] * (len(source.banks) > 1)
    warnings += ["the events have no times, so real and live time are given as 0"] * (not exposure.count)
    if not counts.any():
        nothing_chosen = exposure.count and not real_s.any()
        warnings.append(
            "the chosen channels were not counting in the chosen states and times"
            if nothing_chosen
            else "no good event lies in that range of energy"
        )
    if repeated := exposure.repeated():
        warnings.append(
            f"{' and '.join(repeated)} cover the same channels at the same time. If they hold the same "
            "photons, those are counted twice"
        )
    if exposure.inferred:
        warnings.append(
            f"{source.path} has {'only a partial' if exposure.recorded else 'no'} record of when its "
            "channels were counting, so the exposure is inferred from the events. The live time is wrong if "
            "there was a pause, or if any events have been removed"
        )
    notes = [
        f"good{' and degraded' * request.degraded} events of {source.path.name}, in {request.column}",
        f"times count from {rows.origin_ns} ns after 1970",
        *warnings,
    ]
    starts_ns = [int(table.first_ns[slices].min()) if len(slices) else rows.first for slices, _ in parts]
    return Stack(edges, counts, real_s, live_s, notes, request.by, rows.keys, starts_ns), warnings


def _losses(source: EventSource, exposure: Exposure) -> Iterator[Interval]:
    """The gaps of a known size, in sessions that have no intervals to allow for them already."""
    recorded = {each.session for each in exposure.recorded}
    for gap in source.gaps:
        if gap.after_ns and gap.events and gap.session not in recorded:
            end_ns = max(gap.before_ns or gap.after_ns + _BRIEF_NS, gap.after_ns + 1)
            yield Interval(gap.after_ns, end_ns, 0, lost=gap.events)

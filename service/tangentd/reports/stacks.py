"""Spectra of stored events, with their real and live times. It reads the events twice, in bounded memory."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from tangentd.errors import TangentdError
from tangentd.events import is_photon
from tangentd.formats.event_reading import Columns, EventSource, changes, good_events
from tangentd.formats.spectrum_files import Stack
from tangentd.formats.text import format_channels
from tangentd.monitoring.photons import GAP_BINS, factors_from_gaps, gap_bins
from tangentd.records import Array
from tangentd.reports.exposure import Exposure, FrameGaps, covered_s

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
            raise TangentdError("--low must be below --high, in eV")
        if not 1 <= self.bins <= MAX_BINS:
            raise TangentdError(f"--bins must be from 1 to {MAX_BINS}")
        if self.times_s and not -9e9 < self.times_s[0] < self.times_s[1] < 9e9:
            raise TangentdError("--time must give the start, and then a later end, in seconds")
        if not set(self.grades or ()) <= {0, 1, 2, 3}:
            raise TangentdError("grades are 0, 1, 2 and 3")


class _Rows:
    """Which of the stack's spectra each event belongs to, and when each was being taken."""

    def __init__(self, request: Request, exposure: Exposure) -> None:
        self._request = request
        self._states = exposure.states()
        self._states = {
            state: own for state, own in self._states.items() if not request.states or state in request.states
        }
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
        self.keys: Sequence[object] = [None]
        self._bounds = np.array([self.first, self.end])
        if request.by == "time":
            step = max(1, round(1e9 * min(request.slice_s, 9e9)))
            self.keys = range(self.first, self.end, step)
        elif request.by == "state":
            self.keys = list(self._states)
        elif request.by == "channel":
            self.keys = sorted(exposure.channels.intersection(request.channels or exposure.channels))
        if len(self.keys) > min(MAX_SPECTRA, MAX_CELLS // request.bins):
            raise TangentdError(
                f"{len(self.keys)} spectra of {request.bins} bins are too many: the limits are "
                f"{MAX_SPECTRA} spectra and {MAX_CELLS} bins in all"
            )
        if request.by == "time":
            self._bounds = np.array([*self.keys, self.end])
            self.keys = ((self._bounds[:-1] - self.origin_ns) / 1e9).tolist()

    def of(self, columns: Columns) -> Array:
        """-1 for an event outside the time."""
        count = len(columns[self._request.column])
        rows = np.zeros(count, np.intp)
        if self._request.by == "time":
            rows = np.searchsorted(self._bounds, columns["time_ns"], side="right") - 1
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

    def seconds(self, first: int | None = None, end: int | None = None) -> Array:
        """For each spectrum: how long it was being taken, between these times."""
        bounds = self._bounds.clip(self.first if first is None else first, end)
        if not self._states:
            return np.zeros(len(self.keys))
        groups = (
            self._states.values()
            if self._request.by == "state"
            else [np.concatenate([*self._states.values()])]
        )
        return np.concatenate([covered_s(stretches, bounds) for stretches in groups]) + np.zeros(
            len(self.keys)
        )


def make_stack(source: EventSource, request: Request) -> tuple[Stack, list[str]]:
    """The spectra, and warnings."""
    needed = [request.column, *["time_ns"] * bool(request.times_s or request.by in ("time", "state"))]
    needed += ["channel"] * (request.by == "channel")
    exposure = Exposure()
    for columns, _ in source.chosen(needed, _OPTIONAL, states=request.states, channels=request.channels):
        exposure.add(columns)
    if request.by == "state" and not source.states:
        raise TangentdError(f"{source.path} holds no experiment states: have apply write .parquet or .csv")
    rows = _Rows(request, exposure)
    frame_gaps = FrameGaps()
    if not (count := len(rows.keys)):
        raise TangentdError(f"{source.path} holds no events")
    edges = np.linspace(request.low, request.high, request.bins + 1)
    counts = np.zeros((count, request.bins), np.int64)
    gaps = np.zeros((count, GAP_BINS))
    pulses, good = np.zeros((2, count))
    stored = 0
    for columns, chosen in source.chosen(needed, _OPTIONAL, states=request.states, channels=request.channels):
        row = rows.of(columns)
        since = frame_gaps(columns)
        stored = stored + len(chosen)
        chosen &= row >= 0
        pulses += np.bincount(row[chosen & is_photon(columns.get("flags", 0 * row))], minlength=count)
        known = chosen & (since > 0) & np.isfinite(exposure.least_gap)
        np.add.at(gaps, (row[known], gap_bins(since[known] / exposure.least_gap)), 1)
        chosen &= good_events(columns) & (
            request.grades is None or np.isin(columns["grade"], list(request.grades))
        )
        good += np.bincount(row[chosen], minlength=count)
        cells = np.searchsorted(edges, columns[request.column][chosen], side="right") - 1
        inside = (cells >= 0) & (cells < request.bins)
        np.add.at(counts.reshape(-1), row[chosen][inside] * request.bins + cells[inside], 1)
    real_s = rows.seconds()
    factors = np.concatenate([factors_from_gaps(some) for some in np.array_split(gaps, count // 1000 + 1)])
    live_s = (
        real_s
        * np.where(pulses > 0, good / np.maximum(pulses * factors, 1), 1)
        * _unbroken(source, rows, exposure, stored)
    )
    warnings = source.warnings()
    if absent := set(request.channels or ()) - exposure.channels:
        warnings.append(f"{source.path} has no events from channels {format_channels(absent)}")
    warnings += [f"the events are from {len(source.banks)} banks"] * (len(source.banks) > 1)
    warnings += ["the events have no times, so real and live time are given as 0"] * (not exposure.extent)
    warnings += ["no good event lies in that range of energy"] * (not counts.any())
    notes = [
        f"good events of {source.path.name}, in {request.column}",
        f"times count from {rows.origin_ns} ns after 1970",
        *warnings,
    ]
    return Stack(edges, counts, real_s, live_s, notes, request.by, rows.keys), warnings


def _unbroken(source: EventSource, rows: _Rows, exposure: Exposure, stored: int) -> Array:
    """The share of each spectrum's time that the recorder's gaps leave."""
    real_s = rows.seconds()
    lost_s = np.zeros(len(rows.keys))
    first, last = exposure.extent or (0, 0)
    for gap in source.gaps:
        if gap.events and gap.after_ns:
            # Other shards may have gone on, so a gap counts for no longer than its events would take to come.
            usual_ns = (last - first) * gap.events / (stored + sum(own.events or 0 for own in source.gaps))
            length_ns = max((gap.before_ns or 0) - gap.after_ns, 0) or max(round(usual_ns), 1)
            lost_s += rows.seconds(gap.after_ns, gap.after_ns + length_ns) * min(1, usual_ns / length_ns)
    return np.clip(1 - lost_s / np.maximum(real_s, 1e-9), 0, 1)

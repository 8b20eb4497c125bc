"""The real and live time of stored events, which may come in any order of channels.

They are read twice. `Exposure` finds when they were being taken. `LiveTable` then cuts those times into
slices, in each of which a channel's rate is taken as steady.
"""

import collections
import itertools
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tangentd.arrays import Floats, Ints, Mask
from tangentd.live_time import dead_time, modes
from tangentd.live_time.dead_time import GOOD, PILED, PULSES, Mode, Trigger
from tangentd.live_time.gaps import Columns, FrameGaps, GapCensus

Piece = dict[str, np.ndarray]  # columns of events; any but `time_ns` may be absent

_STEP_BACK_NS = 10**9  # channels are this far out of order at most; further back, a file's next one begins
_SLICE_PULSES = 24  # in each channel
_MOST_SLICES = 50_000
_MOST_CELLS = 2_000_000
_BETWEEN_STATES = 2.0  # the bound on the odds of a mode, where it is likely to be changed
_AFTERS = (dead_time.USUAL_AFTER, 0.5, 0.875)
_PLAINLY_BETTER = 0.5  # of the misfit of the usual one
_SHARE_ROUNDS = 5
_MISSED_PULSES = 25  # that a channel should have had, before it is taken to have stopped


def runs(*labels: np.ndarray) -> list[slice]:
    """The stretches of rows in which no label changes."""
    changed = np.any([each[1:] != each[:-1] for each in labels], axis=0)
    edges = [0, *(np.flatnonzero(changed) + 1).tolist(), len(labels[0])]
    return [slice(*pair) for pair in itertools.pairwise(edges) if pair[1]]


def _column(piece: Piece, name: str) -> np.ndarray:
    count = len(piece["time_ns"])
    if name in ("state", "session"):
        return piece.get(name, np.broadcast_to("", count))
    return piece.get(name, np.zeros(count)).astype(np.int64)


@dataclass
class _Span:
    state: str
    first: int
    last: int


class Exposure:
    def __init__(self) -> None:
        self.columns = Columns()
        self.census = GapCensus()
        self.count = 0
        self._gaps = FrameGaps()
        self._spans: list[_Span] = []
        self._open: dict[str, tuple[_Span, int]] = {}  # by session, with its latest time
        self._periods: list[tuple[int, float]] = []  # of pieces: their events, and seconds in a frame

    def add(self, piece: Piece) -> None:
        times = _column(piece, "time_ns")
        frames = _column(piece, "frame")
        self.count += len(times)
        self.census.add(
            self._gaps(self.columns.of(_column(piece, "channel")), frames, _column(piece, "flags"))
        )
        states = _column(piece, "state")
        sessions = _column(piece, "session")
        stepped_back = np.cumsum(np.diff(times, prepend=times[:1]) < -_STEP_BACK_NS)
        for rows in runs(states, sessions, stepped_back):
            state = str(states[rows.start])
            session = str(sessions[rows.start])
            first = int(times[rows].min())
            last = int(times[rows].max())
            span, latest = self._open.get(session, (None, 0))
            if span and span.state == state and times[rows.start] >= latest - _STEP_BACK_NS:
                span.first = min(span.first, first)
                span.last = max(span.last, last)
            else:
                self._spans.append(span := _Span(state, first, last))
            self._open[session] = span, int(times[rows.stop - 1])
            if elapsed := int(np.ptp(frames[rows])):
                self._periods.append((last - first, 1e-9 * (last - first) / elapsed))

    @property
    def period_s(self) -> float:
        """Of a frame; 0 if it is unknown."""
        return max(self._periods, default=(0, 0.0))[1]

    @property
    def extent(self) -> tuple[int, int] | None:
        return (min(s.first for s in self._spans), max(s.last for s in self._spans)) if self._spans else None

    def states(self) -> dict[str, Ints]:
        """In order of first appearance: each state's stretches (n, 2) in ns, with their ends left out."""
        found = collections.defaultdict[str, list[list[int]]](list)
        for span in sorted(self._spans, key=lambda span: span.first):
            stretches = found[span.state]
            if stretches and span.first <= stretches[-1][1]:
                stretches[-1][1] = max(stretches[-1][1], span.last + 1)
            else:
                stretches.append([span.first, span.last + 1])
        return {state: np.array(stretches, np.int64) for state, stretches in found.items()}


class Loss(NamedTuple):
    """A time in which events are known to be missing."""

    first_ns: int
    end_ns: int
    share: float = 1.0


class Arrivals(NamedTuple):
    """The first three are (slices, columns)."""

    good: Floats
    photons: Floats  # with those that came while a channel had stopped, or in a loss
    stopped: Mask
    unsure: Mask  # (slices,): an isolated trigger hides too much


class LiveTable:
    """Slices are in order of state, and then of time. None crosses one of the `bounds`."""

    def __init__(self, exposure: Exposure, bounds: Ints, losses: Sequence[Loss] = ()) -> None:
        stretches = exposure.states()
        channels = max(len(exposure.columns.numbers), 1)
        wanted = min(exposure.count // (_SLICE_PULSES * channels), _MOST_SLICES, _MOST_CELLS // channels)
        step = sum(int(np.ptp(each, axis=1).sum()) for each in stretches.values()) / max(wanted, 1)
        whole_losses = np.array([loss[:2] for loss in losses if loss.share == 1], np.int64)
        cuts = np.union1d(bounds, whole_losses.ravel())
        slices = {state: _sliced(each, cuts, step) for state, each in stretches.items()}
        counts = list(map(len, slices.values()))
        self.states = list(slices)
        self.state = np.repeat(np.arange(len(slices)), counts)
        self.first_ns, self.end_ns = np.concatenate([np.zeros((0, 2), np.int64), *slices.values()]).T
        self.seconds = 1e-9 * (self.end_ns - self.first_ns)
        self.lost_s = np.zeros(len(self.seconds))
        for first, end, share in losses:
            self.lost_s += 1e-9 * share * (self.end_ns.clip(first, end) - self.first_ns.clip(first, end))
        self.lost_s = np.minimum(self.lost_s, self.seconds)
        # So many slices and channels that they pass the limit share columns.
        self._width = int(np.clip(5 * _MOST_CELLS // max(len(self.seconds), 1), 1, channels))
        self._members = np.bincount(np.arange(channels) % self._width)
        self._rows = dict(zip(slices, itertools.pairwise(np.cumsum([0, *counts]).tolist()), strict=True))
        self._exposure = exposure
        self._length = exposure.census.length
        self._gaps = FrameGaps()
        self._sums = np.zeros((dead_time.ROWS, len(self.seconds) * self._width), np.float32)

    def columns_of(self, channels: Collection[int]) -> Ints:
        known = np.flatnonzero(np.isin(self._exposure.columns.numbers, list(channels)))
        return np.unique(known % self._width)

    def add(self, piece: Piece, counted: Mask | None = None) -> None:
        """Only the `counted` events are taken as good, if those are given."""
        times = _column(piece, "time_ns")
        flags = _column(piece, "flags")
        columns = self._exposure.columns.of(_column(piece, "channel"))
        gaps = self._gaps(columns, _column(piece, "frame"), flags)
        slices = np.zeros(len(times), np.intp)
        states = _column(piece, "state")
        for rows in runs(states):
            first, end = self._rows[str(states[rows.start])]
            slices[rows] = first + np.searchsorted(self.first_ns[first:end], times[rows], side="right") - 1
        cells, places = np.unique(slices * self._width + columns % self._width, return_inverse=True)
        lengths = gaps / self._length if self._length else 0 * gaps
        sums = dead_time.tally(places, len(cells), flags, _column(piece, "grade"), lengths)
        if counted is not None:
            sums[GOOD] = np.bincount(places, counted, len(cells))
        self._sums[:, cells] += sums

    def arrivals(self) -> Arrivals:
        sums = self._sums.reshape(dead_time.ROWS, -1, self._width).astype(float)
        taking_s = self.seconds - self.lost_s
        photons = sums[PULSES]
        unsure = np.zeros(len(taking_s), bool)
        if length_s := self._length * self._exposure.period_s:
            span = (taking_s / length_s)[:, None] * self._members.astype(float)
            load = modes.pooled_load(sums, span)
            mode = modes.likeliest(self._odds(modes.evidence(sums, span)), load)
            merged = self._exposure.census.least / self._length
            trigger = Trigger(_after(sums[:, mode == Mode.SINGLE], span[mode == Mode.SINGLE]), merged)
            photons = dead_time.photons(sums, span, mode[:, None], trigger)
            unsure = (mode == Mode.ISOLATED) & (load > modes.BUSY)
        order = np.argsort(self.first_ns, kind="stable")
        stopped = np.zeros(photons.shape, bool)
        stopped[order], shares = _stopped(sums[PULSES, order])
        counting = np.maximum(~stopped @ shares, 1e-9)
        photons = np.where(stopped, np.outer(photons.sum(axis=1) / counting, shares), photons)
        return Arrivals(good=sums[GOOD], photons=photons, stopped=stopped, unsure=unsure)

    def _odds(self, evidence: Floats) -> Floats:
        """Each slice's own evidence, with what is carried to it from before and from after."""
        total = evidence.copy()
        order = np.argsort(self.first_ns, kind="stable")
        for way in (order, order[::-1]):
            carried = modes.no_odds()
            for row, following in itertools.pairwise(way.tolist()):
                same = self.state[row] == self.state[following]
                carried = modes.bounded(carried + evidence[row], modes.BOUND if same else _BETWEEN_STATES)
                total[following] += carried
        return total

    def times(self, arrivals: Arrivals, slices: Ints, columns: Ints | slice) -> tuple[float, float]:
        """The real and live seconds of some slices and columns together."""
        good, photons = (part[slices][:, columns].sum() for part in arrivals[:2])
        real_s = float(self.seconds[slices].sum())
        return real_s, float((real_s - self.lost_s[slices].sum()) * dead_time.live_share(good, photons))

    def warnings(self, arrivals: Arrivals, slices: Ints, columns: Ints | slice) -> tuple[list[int], bool]:
        """The channels that stopped in some slices, and whether the live time is unsure there."""
        stopped = np.arange(self._width)[columns][arrivals.stopped[slices][:, columns].any(axis=0)]
        numbers = self._exposure.columns.numbers
        return numbers[stopped].tolist() if len(numbers) == self._width else [], bool(
            arrivals.unsure[slices].any()
        )


def _sliced(stretches: Ints, cuts: Ints, step_ns: float) -> Ints:
    """(n, 2): the stretches, cut at the `cuts`, and then evenly into about `step_ns`."""
    slices: list[tuple[int, int]] = []
    for first, end in stretches.tolist():
        inside = cuts[np.searchsorted(cuts, first, side="right") : np.searchsorted(cuts, end)]
        for start, stop in itertools.pairwise([first, *inside.tolist(), end]):
            parts = max(round((stop - start) / step_ns), 1)
            slices += itertools.pairwise(start + (stop - start) * part // parts for part in range(parts + 1))
    return np.array(slices, np.int64)


def _after(sums: Floats, span: Floats) -> float:
    """The usual share q of a record at which a single trigger's load and second pulses agree best."""
    pulses = sums[PULSES].sum(axis=1)
    clean = -np.log((pulses - sums[PILED].sum(axis=1) + 1) / (pulses + 1))
    load = modes.pooled_load(sums, span)
    misfits = np.array([abs(pulses @ (clean / q * np.exp(-clean / q) - load)) for q in _AFTERS])
    misfits[0] *= _PLAINLY_BETTER
    return _AFTERS[int(misfits.argmin())]


def _stopped(counts: Floats) -> tuple[Mask, Floats]:
    """For `counts` (slices in order of time, columns): where each has stopped, and its usual share."""
    totals = counts.sum(axis=1)
    so_far = np.append(0, np.cumsum(totals))
    rows = np.arange(len(counts))[:, None]
    before = np.maximum.accumulate(np.where(counts > 0, rows + 1, 0), axis=0)
    after = np.minimum.accumulate(np.where(counts > 0, rows, len(counts))[::-1], axis=0)[::-1]
    meanwhile = (so_far[after] - so_far[before]) * (counts == 0)
    stopped = np.zeros(counts.shape, bool)
    shares = np.ones(counts.shape[1])
    for _ in range(_SHARE_ROUNDS):  # each share is of the times for which that channel counted
        whole_array = totals / np.maximum(~stopped @ shares, 1e-9)
        shares = counts.sum(axis=0) / np.maximum(whole_array @ ~stopped, 1e-9)
        shares /= max(shares.sum(), 1e-9)
        stopped = meanwhile * shares > _MISSED_PULSES
    return stopped, shares

"""The real and live time of stored events, which may come in any order of channels.

Their intervals are cut into slices, in each of which a channel's rate is taken as steady. A choice of state,
time or channel is a set of slices and columns, and its live time is

    live = (their length) (counted events) / (wanted photons)
"""

import functools
import itertools
import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from tangentd.arrays import Floats, Ints, Mask
from tangentd.live_time import dead_time, modes
from tangentd.live_time.dead_time import EMPTY, GOOD, PILED, PULSES, Mode, Trigger
from tangentd.live_time.exposure import Exposure, Piece, by_state, column
from tangentd.live_time.gaps import FrameGaps, runs
from tangentd.live_time.intervals import UNTOLD, Interval

_SLICE_PULSES = 24  # in each channel
_MOST_SLICES = 50_000
_MOST_CELLS = 700_000
_BETWEEN_STATES = 2.0  # the bound on the odds of a mode, where it is likely to be changed
_AFTERS = (dead_time.USUAL_AFTER, 0.5, 0.875)
_PLAINLY_BETTER = 0.5  # of the misfit of the usual one
_BUSY_SLICES = 7  # over which the load is averaged, in judging whether an isolated trigger hides too much
_SHARE_ROUNDS = 5
_MISSED_PULSES = 25  # that a channel should have had, before it is taken to have stopped
_LONG_SILENCE_S = 5.0
_IDLE_STATE = re.compile("pause|ignore|stop|^end$", re.IGNORECASE)  # in which a silence is expected


class Arrivals(NamedTuple):
    """The first three are (slices, columns), and the rest (slices,)."""

    good: Floats
    rates: Floats  # of wanted photons, with those that were lost, or came while a channel was not counting
    stopped: Mask  # it was meant to be counting
    unsure: Mask  # an isolated trigger hides too much
    silent: Mask  # it has no record, and nothing says why


class Caveats(NamedTuple):
    stopped: list[int]  # channels
    unsure: bool
    silences: list[tuple[int, float]]  # the start of each in ns, and its length in seconds


class LiveTable:
    """Slices are in order of state, and then of time. None crosses one of the `bounds`.

    `drops` are spans in ns, in which the readout ran but gave no data.
    """

    def __init__(
        self,
        exposure: Exposure,
        intervals: Sequence[Interval],
        bounds: Ints,
        drops: Sequence[tuple[int, int]],
    ) -> None:
        stretches = by_state(intervals)
        counting = [each for each in intervals if not each.lost]
        channels = max(len(exposure.columns.numbers), 1)
        wanted = min(exposure.count // (_SLICE_PULSES * channels), _MOST_SLICES, _MOST_CELLS // channels)
        step = sum(int(np.ptp(each, axis=1).sum()) for each in stretches.values()) / max(wanted, 1)
        edges = np.array([*drops, *((each.start_ns, each.end_ns) for each in counting)], np.int64)
        slices = {state: _sliced(each, np.union1d(bounds, edges), step) for state, each in stretches.items()}
        counts = list(map(len, slices.values()))
        self.states = list(slices)
        self.state = np.repeat(np.arange(len(slices)), counts)
        self.first_ns, self.end_ns = np.concatenate([np.zeros((0, 2), np.int64), *slices.values()]).T
        self._rows = dict(zip(slices, itertools.pairwise(np.cumsum([0, *counts]).tolist()), strict=True))
        self._exposure = exposure
        # So many slices and channels that they pass the limit share columns.
        self._width = int(np.clip(2 * _MOST_CELLS // max(len(self.state), 1), 1, channels))
        self._members = np.bincount(np.arange(channels) % self._width)
        self._expose(counting)
        self._kept = 1 - np.minimum(sum(self._share_within(*drop) for drop in drops) + 0 * self.state, 1)
        self._lost = np.zeros(len(self.state))
        for each in (each for each in intervals if each.lost):
            overlap_s = self._share_within(each.start_ns, each.end_ns) * self._seconds.max(axis=1)
            self._lost += each.lost * overlap_s / (overlap_s.sum() or 1)
        self._usual = max(counting, key=lambda each: each.seconds, default=Interval(0, 1, 0))
        self._gaps = FrameGaps()
        self._least_gap = 1.0
        self._sums = np.zeros((dead_time.ROWS, len(self.state) * self._width), np.float32)

    def _expose(self, intervals: Sequence[Interval]) -> None:
        """Find the seconds for which each cell's channels counted, on average; and each slice's trigger."""

        @functools.cache
        def counting(session: str, off: tuple[int, ...]) -> Floats:
            own = np.isin(self._exposure.columns.numbers, list(self._exposure.members[session] - set(off)))
            return np.bincount(own.nonzero()[0] % self._width, minlength=self._width) / self._members

        self._seconds = np.zeros((len(self.state), self._width))
        self._told = np.full(len(self.state), UNTOLD)
        for each in intervals:
            first, end = self._rows[each.state]
            rows = slice(*(first + np.searchsorted(self.first_ns[first:end], [each.start_ns, each.end_ns])))
            shares = (self.end_ns[rows] - self.first_ns[rows]) / (each.end_ns - each.start_ns)
            self._seconds[rows] += np.outer(each.seconds * shares, counting(each.session, each.off))
            self._told[rows] = each.mode if each.mode in list(Mode) else UNTOLD

    def _share_within(self, start_ns: int, end_ns: int) -> Floats:
        inside = self.end_ns.clip(start_ns, end_ns) - self.first_ns.clip(start_ns, end_ns)
        return inside / (self.end_ns - self.first_ns)

    def columns_of(self, channels: Collection[int]) -> Ints:
        known = np.flatnonzero(np.isin(self._exposure.columns.numbers, list(channels)))
        return np.unique(known % self._width)

    def add(self, piece: Piece, counted: Mask | None = None) -> None:
        """Only the `counted` events are taken as good, if those are given."""
        times, flags, states = (column(piece, name) for name in ("time_ns", "flags", "state"))
        columns = self._exposure.columns.of(column(piece, "channel"))
        gaps = self._gaps(columns, column(piece, "frame"), flags) * self._usual.frame_s
        gaps /= self._usual.record_s or np.inf
        self._least_gap = float(gaps.min(initial=self._least_gap, where=gaps > 0))
        slices = np.full(len(times), -1)
        for rows in runs(states):
            if own := self._rows.get(str(states[rows.start])):
                slices[rows] = own[0] + np.searchsorted(
                    self.first_ns[own[0] + 1 : own[1]], times[rows], "right"
                )
        # A gap that is longer than its slice spans a pause, and would hide that a source is pulsed.
        gaps[gaps * self._usual.record_s * 1e9 > np.append(self.end_ns - self.first_ns, 0)[slices]] = np.inf
        cells, places = np.unique(slices * self._width + columns % self._width, return_inverse=True)
        sums = dead_time.tally(places, len(cells), flags, column(piece, "grade"), gaps)
        if counted is not None:
            sums[GOOD] = np.bincount(places, counted, len(cells))
        self._sums[:, cells[cells >= 0]] += sums[:, cells >= 0]

    def arrivals(self) -> Arrivals:
        sums = self._sums.reshape(dead_time.ROWS, -1, self._width)
        taking_s = self._seconds * self._kept[:, None]
        off = taking_s == 0
        photons, unsure = self._photons(sums, np.where(off, np.inf, taking_s * self._members))
        order = np.argsort(self.first_ns, kind="stable")
        absent = np.zeros(photons.shape, bool)
        absent[order], shares = _stopped(sums[PULSES, order], off[order])
        records = (sums[PULSES] + sums[EMPTY]).sum(axis=1)
        whole_array = np.maximum(~absent @ shares, 1e-9)
        photons += (
            np.outer(self._lost / whole_array, shares) * ~absent * photons.sum() / max(records.sum(), 1)
        )
        # Records that came while their channel was said to be off are few, and are spread over the slice.
        longest_s = np.maximum(taking_s.max(axis=1, keepdims=True), 1e-9)
        rates = photons / np.where(off, longest_s, taking_s)
        rates += absent * np.outer((rates * ~absent).sum(axis=1) / whole_array, shares)
        idle = np.array([bool(_IDLE_STATE.search(state)) for state in self.states], bool)[self.state]
        silent = (records == 0) & (self._lost == 0) & ~off.all(axis=1) & ~idle
        return Arrivals(sums[GOOD].astype(float), rates, absent & ~off, unsure, silent)

    def _photons(self, sums: Floats, channel_seconds: Floats) -> tuple[Floats, Mask]:
        """Those of each cell that were wanted; and the slices in which that is not known well."""
        if not self._usual.record_s:
            return dead_time.wanted(sums), np.zeros(len(self.state), bool)
        span = channel_seconds / self._usual.record_s
        load = modes.pooled_load(sums, span)
        seen = modes.likeliest(self._odds(modes.evidence(sums, span)), load)
        mode = np.where((self._told == UNTOLD) | (seen == Mode.PULSED), seen, self._told)
        after = self._usual.after or _after(sums[:, mode == Mode.SINGLE], span[mode == Mode.SINGLE])
        factors = dead_time.factors(sums, span, mode[:, None], Trigger(after, self._least_gap))
        isolated = mode == Mode.ISOLATED
        pulses = sums[PULSES].sum(axis=1, dtype=float)
        around = [
            np.convolve(each, np.ones(_BUSY_SLICES))[_BUSY_SLICES // 2 :][: len(each)]
            for each in (pulses * load, pulses)
        ]
        return dead_time.wanted(sums) * factors, isolated & (around[0] > modes.BUSY * around[1]) & (
            pulses > 0
        )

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
        real_s = self._seconds[slices][:, columns].max(axis=1, initial=0)
        taking_s = real_s * self._kept[slices]
        good, rates = (part[slices][:, columns].sum(axis=1) for part in arrivals[:2])
        return float(real_s.sum()), float(taking_s.sum() * dead_time.live_share(good.sum(), rates @ taking_s))

    def caveats(self, arrivals: Arrivals, slices: Ints, columns: Ints | slice) -> Caveats:
        stopped = np.arange(self._width)[columns][arrivals.stopped[slices][:, columns].any(axis=0)]
        numbers = self._exposure.columns.numbers
        seconds = self._seconds.max(axis=1)
        pulses = self._sums[PULSES].reshape(-1, self._width).sum(axis=1)
        usual = np.bincount(self.state, pulses) / np.maximum(np.bincount(self.state, seconds), 1e-9)
        silent = arrivals.silent & np.isin(np.arange(len(seconds)), slices)
        silences = [
            (int(self.first_ns[rows.start]), length_s)
            for rows in runs(silent, self.state)
            if silent[rows.start]
            and (length_s := float(seconds[rows].sum())) > _LONG_SILENCE_S
            and length_s * usual[self.state[rows.start]] > _MISSED_PULSES
        ]
        named = numbers[stopped].tolist() if len(numbers) == self._width else []
        return Caveats(named, bool(arrivals.unsure[slices].any()), silences)


def _sliced(stretches: Ints, cuts: Ints, step_ns: float) -> Ints:
    """(n, 2): the stretches, cut at the `cuts`, and then evenly into about `step_ns`."""
    slices: list[tuple[int, int]] = []
    for first, end in stretches.tolist():
        inside = cuts[np.searchsorted(cuts, first, side="right") : np.searchsorted(cuts, end)]
        for start, stop in itertools.pairwise([first, *inside.tolist(), end]):
            parts = max(round((stop - start) / max(step_ns, 1)), 1)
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


def _stopped(counts: Floats, off: Mask) -> tuple[Mask, Floats]:
    """For `counts` (slices in order of time, columns): where each is `off` or has stopped; and its share."""
    counts = counts * ~off
    totals = counts.sum(axis=1, dtype=float)
    so_far = np.append(0, np.cumsum(totals))
    rows = np.arange(len(counts))[:, None]
    before = np.maximum.accumulate(np.where(counts > 0, rows + 1, 0), axis=0)
    after = np.minimum.accumulate(np.where(counts > 0, rows, len(counts))[::-1], axis=0)[::-1]
    meanwhile = (so_far[after] - so_far[before]) * (counts == 0)
    stopped = off
    shares = np.ones(counts.shape[1])
    for _ in range(_SHARE_ROUNDS):  # each share is of the times for which that channel counted
        whole_array = totals / np.maximum(~stopped @ shares, 1e-9)
        shares = counts.sum(axis=0) / np.maximum(whole_array @ ~stopped, 1e-9)
        shares /= max(shares.sum(), 1e-9)
        stopped = off | (meanwhile * shares > _MISSED_PULSES)
    return stopped, shares

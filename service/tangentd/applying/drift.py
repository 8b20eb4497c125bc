"""The gain in a run's events.

Files come channel by channel, and tracking needs the array in order of time.
"""

import itertools
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from tangentd.arrays import Events, Floats, Ints, Mask
from tangentd.bank import Bank
from tangentd.events import EVENT_DTYPE, Flag
from tangentd.monitoring.judging import scale_signs, shift_signs, unsure_signs
from tangentd.monitoring.timeline import RunHistory
from tangentd.monitoring.wording import Sign
from tangentd.spectra.catalogue import Catalogue
from tangentd.tracking.gains import Changes
from tangentd.tracking.lines import Choice
from tangentd.tracking.nearby import Seen
from tangentd.tracking.tracker import EPOCH_NS, Tracker, correct, is_telling, over_fwhm

_BLOCK = 1 << 16
_JUDGED_TOGETHER = 128  # events of each channel
_FEW_UNPLACED = 20  # events: so few are flagged about any step that it is no condition


class RunDrift:
    """With `causal`, events get what the service would have given them."""

    def __init__(
        self,
        bank: Bank,
        choice: Choice,
        catalogue: Catalogue,
        causal: bool = False,
        scratch: Path | None = None,
    ) -> None:
        self._numbers = np.array(sorted(bank.channels))
        self._tracker = Tracker([bank.channels[number] for number in self._numbers], choice, catalogue)
        self._causal = causal
        self._scratch = scratch

    def follow(
        self, pieces: Iterator[Events], history: RunHistory, chosen: Callable[[Ints], Mask]
    ) -> Iterator[Events]:
        """Events wait on disk; only their times stay in memory.

        Conditions are noted at the `chosen` times.
        """
        with tempfile.TemporaryFile(dir=self._scratch) as spool:
            for events in pieces:
                spool.write(events.tobytes())
            spool.flush()
            everything = np.memmap(spool, EVENT_DTYPE, "r+")
            rows = np.flatnonzero(everything["flags"] & Flag.UNFILTERED.value == 0)
            rows = rows[np.argsort(everything["time_ns"][rows] // EPOCH_NS, kind="stable")]
            _Pass(self._tracker, self._numbers, everything, history, chosen).run(rows, self._causal)
            for start in range(0, len(everything), _BLOCK):
                yield np.array(everything[start : start + _BLOCK])


class _Spans:
    """The times for which each slot's figure was not 0."""

    def __init__(self, count: int) -> None:
        self._since_s = np.full(count, np.nan)
        self._figures: Floats = np.zeros(count)
        self._ended: list[tuple[int, float, float, float]] = []

    def update(self, figures: Floats, now_s: float) -> None:
        self._ended += self._lasting(figures == 0, now_s)
        self._since_s = np.where(figures != 0, np.fmin(self._since_s, now_s), np.nan)
        self._figures = figures

    def forget(self, slots: Ints) -> None:
        self._since_s[slots] = np.nan

    def _lasting(self, among: Mask | bool, end_s: float) -> list[tuple[int, float, float, float]]:
        slots = np.flatnonzero(among & np.isfinite(self._since_s)).tolist()
        return [(slot, self._since_s[slot], end_s, self._figures[slot]) for slot in slots]

    def all(self) -> list[tuple[int, float, float, float]]:
        """Each one's slot, start, end and last figure."""
        return self._ended + self._lasting(True, np.inf)


class _Pass:
    def __init__(
        self,
        tracker: Tracker,
        numbers: Ints,
        everything: Events,
        history: RunHistory,
        chosen: Callable[[Ints], Mask],
    ) -> None:
        self._tracker = tracker
        self._numbers = numbers
        self._everything = everything
        self._history = history
        self._chosen = chosen
        self._seen: list[Seen] = []
        self._changes: list[Changes] = []
        self._lost = _Spans(len(numbers))
        self._unsure = _Spans(len(numbers))

    def run(self, rows: Ints, causal: bool) -> None:
        """`rows` are in order of time."""
        tracker = self._tracker
        if not causal:
            tracker.on_look = self._remember
        together = min(_BLOCK, _JUDGED_TOGETHER * len(self._numbers))
        for start in range(0, len(rows), together):
            events = np.array(self._everything[rows[start : start + together]])
            tracker.follow(np.searchsorted(self._numbers, events["channel"]), events)
            if causal:
                self._everything[rows[start : start + together]] = events
            self._note(
                scale_signs(self._numbers, tracker.report(), tracker.corrects, causal), events["time_ns"]
            )
        if not causal:
            tracker.finish()
            self._look_back(rows)

    def _note(self, signs: list[Sign], time_ns: Ints) -> None:
        if signs and len(time_ns := time_ns[self._chosen(time_ns)]):
            self._history.note(signs, int(time_ns.min()), int(time_ns.max()))

    def _remember(self, now_s: float, seen: Seen, changes: Changes) -> None:
        self._seen.append(seen)
        self._changes += [changes] * bool(len(changes.slot))
        self._lost.update(self._tracker.lost.astype(float), now_s)
        self._unsure.forget(changes.slot)  # since hindsight mends what a change settles
        self._unsure.update(self._tracker.unsure_shift, now_s)

    def _look_back(self, rows: Ints) -> None:
        for slot, start_s, end_s, shift in self._unsure.all():
            last_ns = self._everything["time_ns"][rows[-1]]
            times_ns = np.linspace(start_s * 1e9, min(end_s * 1e9, last_ns), 100).astype(np.int64)
            self._note(unsure_signs(self._numbers[[slot]], np.array([shift])), times_ns)
        lost = self._lost.all()
        if not (self._changes or lost):
            return
        from tangentd.tracking.hindsight import (
            look_back,
            unplaced_error,
        )  # scipy, which a steady run can do without

        gains = self._tracker.gains
        lines = len(gains.references.lines)
        seen = Seen._make(map(np.concatenate, zip(*self._seen, strict=True)))
        no_change = Changes(np.zeros(0, np.intp), np.zeros(0), np.zeros(0), gains.x[:0], gains.covariance[:0])
        changes = Changes._make(map(np.concatenate, zip(no_change, *self._changes, strict=True)))
        count = len(self._numbers)
        groups = zip(
            _by_slot(np.searchsorted(self._numbers, self._everything["channel"][rows]), None, count),
            _by_slot(seen.cell // lines, seen.time_s, count),
            _by_slot(changes.slot, None, count),
            strict=True,
        )
        for slot, (own_rows, own_seen, own_changes) in enumerate(groups):
            events = np.array(self._everything[rows[own_rows]])
            time_s = events["time_ns"] / 1e9
            flagged = np.zeros(len(events), bool)
            for start_s, end_s in (span[1:3] for span in lost if span[0] == slot):
                flagged |= (time_s > start_s) & (time_s < end_s)
            telling = np.flatnonzero(is_telling(events))
            if len(own_changes) and len(telling):
                telling = telling[np.argsort(time_s[telling], kind="stable")]
                found = look_back(
                    gains,
                    slot,
                    time_s[telling],
                    events["energy"][telling].astype(float),
                    Seen._make(part[own_seen] for part in seen),
                    Changes._make(part[own_changes] for part in changes),
                )
                slots = np.full(len(events), slot)
                step = np.vecdot(unplaced_error(found, time_s), gains.curves.terms(slots, events["energy"]))
                flagged |= over_fwhm(events, step)
                self._apply(slots, events, found.path.at(time_s))
            events["flags"][flagged] |= Flag.GAIN_CHANGED.value
            if flagged.sum() > _FEW_UNPLACED:
                self._note([Sign("gain_unknown", [int(self._numbers[slot])])], events["time_ns"][flagged])
            self._everything[rows[own_rows]] = events

    def _apply(self, slots: Ints, events: Events, x: Floats) -> None:
        tracker = self._tracker
        log_error = tracker.gains.curves.log_error(x, slots, events["energy"])
        if tracker.corrects:
            correct(events, log_error)
            return
        events["flags"][over_fwhm(events, log_error)] |= Flag.GAIN_CHANGED.value
        shift, flagging = tracker.shifts(slots, x)
        for wrong in (False, True):
            when = np.flatnonzero((shift != 0) & (flagging == wrong) & self._chosen(events["time_ns"]))
            if len(when):
                worst = when[[np.abs(shift[when]).argmax()]]
                signs = shift_signs(self._numbers[slots[worst]], shift[worst], flagging[worst])
                self._note(signs, events["time_ns"][when])


def _by_slot(slots: Ints, time_s: Floats | None, count: int) -> list[Ints]:
    """For each slot, its rows: in order of time if that is given, and otherwise as they stand."""
    order = np.argsort(slots, kind="stable") if time_s is None else np.lexsort((time_s, slots))
    edges = np.searchsorted(slots[order], np.arange(count + 1)).tolist()
    return [order[start:end] for start, end in itertools.pairwise(edges)]

"""The gain in a run's events.

Files come channel by channel, and tracking needs the array in order of time.
"""

import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from tangentd.arrays import Events, Floats, Ints, Mask
from tangentd.bank import Bank
from tangentd.events import EVENT_DTYPE, Flag
from tangentd.monitoring.judging import scale_signs, shift_signs, unsure_signs
from tangentd.monitoring.timeline import RunHistory
from tangentd.monitoring.wording import Sign
from tangentd.spectra.catalogue import Catalogue
from tangentd.tracking.hindsight import Hindsight
from tangentd.tracking.lines import Choice
from tangentd.tracking.tracker import EPOCH_NS, Tracker, correct, is_telling, over_fwhm

_BLOCK = 1 << 16
_JUDGED_TOGETHER = 128  # events of each channel
_MOST_PLACING = 2_000_000  # of the events before a step was found, among which it is placed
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
        self._present = set(np.flatnonzero(np.bincount(everything["channel"])).tolist())
        self._history = history
        self._chosen = chosen
        self._lost = _Spans(len(numbers))
        self._unsure = _Spans(1)  # which is of the whole array

    def run(self, rows: Ints, causal: bool) -> None:
        """`rows` are in order of time."""
        tracker = self._tracker
        if not causal:
            tracker.on_look = self._remember
            tracker.gains.keep_history()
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
        signs = [sign._replace(channels=sorted(self._present.intersection(sign.channels))) for sign in signs]
        signs = [sign for sign in signs if sign.channels]
        if signs and len(time_ns := time_ns[self._chosen(time_ns)]):
            self._history.note(signs, int(time_ns.min()), int(time_ns.max()))

    def _remember(self, now_s: float) -> None:
        self._lost.update(self._tracker.lost.astype(float), now_s)
        self._unsure.update(self._tracker.unsure_shift[:1], now_s)

    def _look_back(self, rows: Ints) -> None:
        if not len(rows):
            return
        time_s = self._everything["time_ns"][rows] / 1e9
        slots = np.searchsorted(self._numbers, self._everything["channel"][rows])
        order = np.argsort(slots, kind="stable")
        by_slot = np.split(order, np.searchsorted(slots[order], np.arange(1, len(self._numbers))))

        def read(slot: int | None, start_s: float, end_s: float) -> tuple[Ints, Floats, Floats]:
            among = np.arange(len(rows)) if slot is None else by_slot[slot]
            among = among[(time_s[among] > start_s) & (time_s[among] <= end_s)][-_MOST_PLACING:]
            among = among[np.argsort(time_s[among], kind="stable")]
            events = self._everything[rows[among]]
            telling = is_telling(events)
            return slots[among[telling]], time_s[among[telling]], events["energy"][telling].astype(float)

        found = Hindsight(self._tracker.gains, read, np.array([time_s.min() - 1, time_s.max()]))
        self._note_unsure(found, time_s[-1])
        lost = self._lost.all()
        for slot, among in enumerate(by_slot):
            spans = [span[1:3] for span in lost if span[0] == slot]
            if len(among) and (spans or found.moved(slot)):
                events = np.array(self._everything[rows[among]])
                self._everything[rows[among]] = self._mended(slot, events, found, spans)

    def _note_unsure(self, found: Hindsight, last_s: float) -> None:
        """Tell of the shifts that might have been the gain's, except where hindsight has followed them."""
        gains = self._tracker.gains
        for _, start_s, end_s, shift in self._unsure.all():
            time_s = np.linspace(start_s, min(end_s, last_s), 100)
            followed = found.common.at(time_s) @ gains.common.terms.T * gains.references.energy
            left = np.abs(followed).max(axis=1) < abs(shift) / 2
            signs = unsure_signs(self._numbers, np.full(len(self._numbers), shift))
            self._note(signs, (1e9 * time_s[left]).astype(np.int64))

    def _mended(
        self, slot: int, events: Events, found: Hindsight, lost: Sequence[tuple[float, float]]
    ) -> Events:
        """One channel's events, with their gains, and flagged wherever the gain is unknown."""
        time_s = events["time_ns"] / 1e9
        flagged = np.zeros(len(events), bool)
        for start_s, end_s in lost:
            flagged |= (time_s > start_s) & (time_s < end_s)
        for _, start_s, end_s, change in (each for each in found.unplaced if each.slot in (None, slot)):
            rows = np.flatnonzero((time_s > start_s) & (time_s < end_s))
            flagged[rows] |= over_fwhm(
                events[rows], self._tracker.gains.axis.log_error(change, events["energy"][rows])
            )
        self._apply(events, found.at(np.full(len(events), slot), time_s))
        events["flags"][flagged] |= Flag.GAIN_CHANGED.value
        if flagged.sum() > _FEW_UNPLACED:
            self._note([Sign("gain_unknown", [int(events["channel"][0])])], events["time_ns"][flagged])
        return events

    def _apply(self, events: Events, x: Floats) -> None:
        tracker = self._tracker
        log_error = tracker.gains.axis.log_error(x, events["energy"])
        if tracker.corrects:
            correct(events, log_error)
            return
        events["flags"][over_fwhm(events, log_error)] |= Flag.GAIN_CHANGED.value
        shift, flagging = tracker.shifts(x)
        for wrong in (False, True):
            when = np.flatnonzero((shift != 0) & (flagging == wrong) & self._chosen(events["time_ns"]))
            if len(when):
                worst = when[[np.abs(shift[when]).argmax()]]
                signs = shift_signs(events["channel"][worst], shift[worst], flagging[worst])
                self._note(signs, events["time_ns"][when])

"""Applying the gains to events as they come, so that neither batching nor the order of channels changes them.

Time is cut into epochs on the records' own clock. When enough events have gathered by the end of an epoch,
they are looked at, and the result holds from the epoch after the next. So an event never has a say in its own
energy, and channels may arrive up to an epoch apart.
"""

import zlib
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from tangentd.arrays import Events, Floats, Ints, Mask, Rows
from tangentd.bank import ChannelFilter
from tangentd.events import FWHM_PER_SIGMA, Flag
from tangentd.spectra.catalogue import Catalogue
from tangentd.tracking.curve import TERMS
from tangentd.tracking.gains import Curves, Gains
from tangentd.tracking.indicators import Indicators
from tangentd.tracking.lines import Choice, check_tracked, references

EPOCH_NS = 1_000_000_000
_LEAST_EVENTS = 24  # for a look
_LEAST_EACH = 4  # and for each channel
_MOST_WAITING = 1 << 20  # events, if the clock has stopped
_SET_BACK = 3  # epochs: a clock that goes back by more has been set
_MOVED_FWHM = 0.4  # a shift from which the user is told
_KNOWN_FWHM = 0.25  # and an uncertainty
# If the gain has not been known for this long, and among this many events, tracking is said to be holding.
_HOLDING_S = 15.0
_HOLDING_EVENTS = (500, 2000)  # the second is for lines that come in bursts, as from a pulsed source
_BURST_MEMORY = 0.97  # of the longest wait for a line, from one look that sees one to the next
_UNSURE_S = 15.0  # a shift that is settled sooner is not told
_NEVER = np.iinfo(np.int64).max
# A changed gain gives these flags, so events that have no other still show the lines.
_TELLING = Flag.GAIN_CHANGED | Flag.OUT_OF_RANGE
_WAITING = np.dtype(
    [("slot", "i4"), ("energy", "f4"), ("baseline", "f4"), ("flags", "u4"), ("time_ns", "i8")]
)


class Report(NamedTuple):
    """By slot."""

    gain: Floats  # that is applied in the middle of the lines; 1 without tracking
    line_shift: Floats  # in eV, of the line that has moved most, if by enough to matter; otherwise 0
    baseline_outside: Mask  # of the range that the bank saw
    holding: Mask  # tracked, but no known line shows the gain at the energies that are being measured
    scale_wrong: Mask  # off by over a FWHM and not corrected, so that events are flagged
    gain_unknown: Mask  # `Tracker.lost`
    gain_jump: Floats  # in eV: a correction of the last minute, large enough to have come late
    unsure_shift: Floats  # in eV, of a peak that may or may not be a line that the gain has moved


class _Scale(NamedTuple):
    """What is applied to events."""

    curves: Curves
    lost: Mask  # the shapes show that the gain has changed, and no line says to what
    plain: bool  # there is nothing to apply


def is_telling(events: Events) -> Mask:
    return (events["flags"] & ~np.uint32(_TELLING) == 0) & (events["energy"] > 0)


def correct(events: Events, log_error: Floats) -> None:
    gain = np.exp(-log_error).astype(np.float32)
    for name in ("energy", "energy_optimal", "gain"):
        events[name] *= gain


def over_fwhm(events: Events, log_error: Floats) -> Mask:
    return np.abs(log_error * events["energy"]) > FWHM_PER_SIGMA * events["energy_sigma"]


class Tracker:
    """Unless the `choice` corrects, it changes no energy, and flags the events that it knows to be wrong."""

    def __init__(self, channels: Sequence[ChannelFilter], choice: Choice, catalogue: Catalogue) -> None:
        check_tracked(choice.named, channels)
        self.corrects = choice.corrects
        self.gains = Gains(channels, references(channels, choice.named, catalogue))
        self.on_look: Callable[[float], object] = lambda now_s: None
        self._indicators = Indicators(channels)
        # A gain belongs to one channel's one energy scale.
        self._keys = [f"{c.channel}:{zlib.crc32(c.by_size.energy.tobytes()):08x}" for c in channels]
        self._waiting: list[Rows] = []
        self._waiting_count = 0
        self._epoch: int | None = None  # the newest
        self._look_at = _NEVER  # the first epoch whose events must wait for a look
        self._known_s = self._now_s = np.nan  # when the common gain was last known well enough
        self._events_since_known = 0
        self._longest_wait = 0.0  # in events, lately
        self._reshaped_s = np.full(len(channels), np.inf)  # since when
        self._unsure = 0.0, np.inf  # a shift in eV that may be the gain's or the sample's, and since when
        self._scale = self._earlier_scale = self._present_scale()
        self._scale_from = 0  # the first epoch that gets `_scale`

    def remembered(self) -> dict[str, list[float]]:
        """The gains that differ from the bank's, for `recall`."""
        return {key: x for key, x in zip(self._keys, self._present_x().tolist(), strict=True) if any(x)}

    def _present_x(self) -> Floats:
        return self._scale.curves.at(np.arange(len(self._keys)), np.nan_to_num(self._now_s))

    def recall(self, remembered: Mapping[str, Sequence[float]]) -> None:
        """A channel with a new scale starts afresh, since that scale has the present gain in it."""
        self.gains.recall(np.array([remembered.get(key, [0] * TERMS) for key in self._keys], float))
        self._scale = self._earlier_scale = self._present_scale()

    def successor(self, new: "Tracker") -> "Tracker":
        """The tracker to go on with, when a bank that has the `new` one is loaded."""
        if new._keys == self._keys and new.gains.references.lines == self.gains.references.lines:
            return self
        new.recall(self.remembered())
        return new

    def follow(self, slots: Ints, events: Events) -> None:
        """Take events in about their order of time, and put the gains and flags into them."""
        epochs = events["time_ns"] // EPOCH_NS
        newest = int(epochs.max())
        if newest == self._epoch:
            self._take(slots, events, epochs)
            return
        if self._epoch is not None and newest < self._epoch - _SET_BACK:
            self._look(_NEVER)
            self._scale_from = self._epoch = int(epochs.min())
        if self._epoch is not None and newest <= self._epoch:
            self._take(slots, events, epochs)
            return
        order = np.argsort(epochs, kind="stable")
        ordered = epochs[order]
        telling = ordered[is_telling(events)[order]]
        done = 0
        while done < len(order):
            self._plan(telling[np.searchsorted(telling, ordered[done]) :], newest)
            end = int(np.searchsorted(ordered, self._look_at))
            if end > done:
                rows = order[done:end]
                some = events[rows]
                self._take(slots[rows], some, ordered[done:end])
                events[rows] = some
                done = end
            if done < len(order):
                self._look(self._look_at)
        self._epoch = newest

    def _plan(self, coming: Ints, newest: int) -> None:
        """Set `_look_at`, from the epochs of the waiting events and of those that are `coming`."""
        if self._look_at != _NEVER:
            return
        least = max(_LEAST_EVENTS, _LEAST_EACH * len(self._keys))
        waiting = [part["time_ns"] // EPOCH_NS for part in self._waiting]
        epochs = np.concatenate([*waiting, coming[:least]])
        if len(epochs) >= least:
            enough = int(np.partition(epochs, least - 1)[least - 1])
            # Until its epoch is surely over, later events may bring that moment forward.
            self._look_at = enough + 2 if enough + 2 <= newest else _NEVER

    def _take(self, slots: Ints, events: Events, epochs: Ints) -> None:
        rows = np.flatnonzero(is_telling(events))
        if self._waiting_count < _MOST_WAITING:
            part = np.empty(len(rows), _WAITING)
            part["slot"] = slots[rows]
            for name in ("energy", "baseline", "flags", "time_ns"):
                part[name] = events[name][rows]
            self._waiting.append(part)
            self._waiting_count += len(rows)
        if self._scale.plain and self._earlier_scale.plain:
            return
        late = epochs < self._scale_from
        if late.any():
            for scale, which in ((self._earlier_scale, late), (self._scale, ~late)):
                events[which] = self._scaled(scale, slots[which], events[which])
        else:
            self._scaled(self._scale, slots, events)

    def _scaled(self, scale: _Scale, slots: Ints, events: Events) -> Events:
        log_error = self.gains.axis.log_error(
            scale.curves.at(slots, events["time_ns"] / 1e9), events["energy"]
        )
        wrong = scale.lost[slots]
        if self.corrects:
            correct(events, log_error)
        else:
            wrong |= over_fwhm(events, log_error)
        events["flags"] |= wrong * np.uint32(Flag.GAIN_CHANGED)
        return events

    def finish(self) -> None:
        """Look at what is left, at the end of a run."""
        self._look(_NEVER)

    def _look(self, from_epoch: int) -> None:
        """Learn from the events that are over an epoch older than the first that will get the result."""
        waiting = np.concatenate([np.empty(0, _WAITING), *self._waiting])
        ripe = waiting["time_ns"] // EPOCH_NS <= from_epoch - 2
        self._waiting = [waiting[~ripe]]
        self._waiting_count = len(self._waiting[0])
        self._look_at = _NEVER
        if not ripe.any():
            return
        rows = np.flatnonzero(ripe)
        rows = rows[np.argsort(waiting["slot"][rows].astype(np.uint16), kind="stable")]
        slots = waiting["slot"][rows].astype(np.intp)
        time_s = waiting["time_ns"][rows] / 1e9
        self._now_s = float(time_s.max())
        reshaped = waiting["flags"][rows] & Flag.GAIN_CHANGED.value > 0
        self._indicators.add(slots, waiting["baseline"][rows], reshaped)
        since_s = np.minimum(self._reshaped_s, self._now_s)
        self._reshaped_s = np.where(self._indicators.reshaped, since_s, np.inf)
        self.gains.look(slots, waiting["energy"][rows].astype(float), time_s, self._indicators.reshaped)
        self._assess(len(rows))
        self._earlier_scale = self._scale
        self._scale = self._present_scale()
        self._scale_from = from_epoch
        self.on_look(self._now_s)

    def _assess(self, events: int) -> None:
        """Judge the common gain at the energies where most events now lie."""
        gains = self.gains
        level, covariance = gains.common.level, gains.common.covariance
        energy = gains.usual_energies
        terms = gains.axis.terms(energy) / gains.axis.fwhm(energy)[:, None]
        variance = np.vecdot(terms @ covariance, terms).max()
        self._events_since_known += events
        if np.isnan(self._known_s) or (gains.confirmed_s.min() == self._now_s and variance < _KNOWN_FWHM**2):
            self._longest_wait = max(
                _BURST_MEMORY * self._longest_wait, min(self._events_since_known, _HOLDING_EVENTS[1])
            )
            self._known_s, self._events_since_known = self._now_s, 0
        shift = gains.unsure
        if not (shift or gains.common.moved) and np.abs(terms @ level).max() > _MOVED_FWHM:
            shift = max(gains.axis.terms(energy) @ level * energy, key=abs)
        self._unsure = shift, min(self._unsure[1], self._now_s) if shift else np.inf

    @property
    def lost(self) -> Mask:
        """The slots whose shapes show that the gain has changed, while no line has since said to what."""
        return np.isfinite(self._reshaped_s) & ~(self.gains.confirmed_s >= self._reshaped_s)

    @property
    def unsure_shift(self) -> Floats:
        shift, since_s = self._unsure
        return np.full(len(self._keys), shift * (self._now_s - since_s > _UNSURE_S), float)

    def _present_scale(self) -> _Scale:
        lost, curves = self.lost, self.gains.applied
        return _Scale(
            curves, lost, plain=not (curves.common.level.any() or curves.own.level.any() or lost.any())
        )

    def shifts(self, x: Floats) -> tuple[Floats, Mask]:
        """`Report.line_shift` for the curves x (n, TERMS), and whether it is over a FWHM at any line."""
        energy = self.gains.references.energy
        moved = np.expm1(x @ self.gains.common.terms.T)
        widths = np.max(np.abs(moved) / self.gains.axis.fwhm(energy), axis=1)
        shifts = moved * energy
        return shifts[np.arange(len(x)), np.abs(shifts).argmax(axis=1)] * (widths > _MOVED_FWHM), widths > 1

    def report(self) -> Report:
        gains = self.gains
        shift, over_fwhm = self.shifts(x := self._present_x())
        patience = np.clip(2 * self._longest_wait, *_HOLDING_EVENTS)
        holding = self._now_s - self._known_s > _HOLDING_S and self._events_since_known > patience
        return Report(
            gain=np.exp(-x[:, 0] * self.corrects),
            line_shift=shift,
            baseline_outside=self._indicators.baseline_outside,
            holding=np.full(len(x), holding and self.corrects),
            scale_wrong=over_fwhm & (not self.corrects),
            gain_unknown=self.lost,
            unsure_shift=self.unsure_shift,
            gain_jump=gains.recent_jump(self._now_s) * self.corrects,
        )

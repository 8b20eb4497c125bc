"""Records in, events out. `serve`, `apply` and `build` all use this one computation, with either kernel.

A record that may lie on a tail is fitted in a window, by `pileup`, and any other as a lone pulse. Where one
of those fits fails, the other is tried.
"""

from collections.abc import Callable, Sequence

import numpy as np

from tangentd.arrays import Events, Floats, Ints, Mask, Rows, Samples
from tangentd.bank import ChannelFilter
from tangentd.events import EVENT_DTYPE, MEASURED
from tangentd.filtering.batch import REMARK_DTYPE, Columns
from tangentd.filtering.duplicates import Duplicates
from tangentd.filtering.fitting import Fitter, blank_columns
from tangentd.filtering.pileup.baselines import Baselines
from tangentd.filtering.pileup.recovery import Past, follows_a_pulse, shows_tail
from tangentd.filtering.pileup.stitching import Stitcher
from tangentd.filtering.pileup.warmth import Warmth, onsets_and_tops
from tangentd.filtering.retiming import Retimer
from tangentd.filtering.vouching import Voucher
from tangentd.records import INT16, PERIOD_TOLERANCE, PRESAMPLE_CONVENTION, Records

_PIECE = 8192  # records whose intermediate arrays fit the cache
_REMARKS = REMARK_DTYPE.names or ()


class Engine(Fitter):
    """A fitter that remembers each channel's last record and baseline.

    So give it each channel's records once, in order. A *slot* is a position in `numbers`.
    """

    def __init__(self, channels: Sequence[ChannelFilter], pause: Callable[[], object] = lambda: None) -> None:
        super().__init__(channels, pause)
        self.retimes = True  # not for the stand-in records of an OFF file, which cannot be moved
        self.numbers = np.array([channel.channel for channel in channels], np.uint32)
        self.samples = np.array([channel.geometry.samples for channel in channels])
        self.presamples = np.array([channel.geometry.presamples for channel in channels])
        self.recovers = np.array([channel.recovery is not None for channel in channels])
        self.period_s = np.array([channel.geometry.sample_period_s for channel in channels])
        self._lengths = sorted(set(self.samples.tolist()))
        self._has_slow_tails = any(c.crowding and c.crowding.slow_share for c in channels)
        # These remember each channel's records.
        self._stitch = Stitcher([channel.geometry for channel in channels])
        self._warmth = Warmth(len(channels))
        self._baselines = Baselines(len(channels))
        self._retime = Retimer(len(channels))
        self.duplicates = Duplicates(self.period_s)
        self._vouch = Voucher(channels)

    def inherit(self, other: "Engine") -> None:
        """Go on from where another engine left off."""
        _, here, there = np.intersect1d(self.numbers, other.numbers, return_indices=True)
        for name in ("_stitch", "_warmth", "_baselines", "_retime", "duplicates", "_vouch"):
            getattr(self, name).inherit(getattr(other, name), here, there)

    def fits(self, slots: Ints, headers: Rows) -> Mask:
        """Which records have the geometry that their filter was made for, or are a part of such a record."""
        whole = self.samples.take(slots)
        samples = headers["samples"]
        extra_before = headers["presamples"] - self.presamples.take(slots)
        with np.errstate(invalid="ignore"):
            period_error = abs(headers["sample_period_s"] / self.period_s.take(slots) - 1)
        fits = (samples == whole) & ((extra_before == 0) | (abs(extra_before) == PRESAMPLE_CONVENTION))
        if not fits.all():
            part = (samples < whole) & (headers["presamples"] < samples) & self.recovers.take(slots)
            part &= extra_before <= PRESAMPLE_CONVENTION
            fits |= part & (samples - extra_before <= whole + PRESAMPLE_CONVENTION)
        return fits & (period_error < PERIOD_TOLERANCE)

    def filter(self, slots: Ints, records: Records) -> tuple[Events, Rows]:
        """Events for records that fit, in their order, and `REMARK_DTYPE` rows."""
        source = np.ascontiguousarray(records.samples)
        if source.shape[1] < self._lengths[-1]:  # as from a file of nothing but short records
            source = np.pad(source, ((0, 0), (0, self._lengths[-1] - source.shape[1])))
        order = np.argsort(slots.astype(np.uint16), kind="stable")  # 16-bit keys get a radix sort
        places = np.empty_like(order)
        parts = [blank_columns(0) | dict.fromkeys(_REMARKS, np.zeros(0, bool))] * (not len(slots))
        done = 0
        for length in self._lengths:
            alike = order if len(self._lengths) == 1 else order[self.samples[slots[order]] == length]
            for start in range(0, len(alike), _PIECE):
                rows = alike[start : start + _PIECE]
                places[rows] = np.arange(done, done := done + len(rows))
                with np.errstate(all="ignore"):  # absurd records may overflow; they end up flagged
                    parts.append(
                        self._measure(slots.take(rows), records.headers.take(rows), source, rows, length)
                    )
        events = np.empty(len(records), EVENT_DTYPE)
        remarks = np.empty(len(records), REMARK_DTYPE)
        for table, names in ((events, (*MEASURED, "flags", "grade")), (remarks, _REMARKS)):
            for name in names:
                table[name] = np.concatenate([part[name] for part in parts]).take(places)
        events["channel"] = self.numbers.take(slots)
        events["channel_index"] = records.headers["index"]
        events["frame"] = records.headers["frame"]
        events["time_ns"] = records.headers["time_ns"]
        events["gain"] = 1
        return events, remarks

    def fitted(
        self, slots: Ints, records: Records, rows: Ints, events: Events, remarks: Rows
    ) -> tuple[Floats, Floats]:
        """Some `rows` of records that have been filtered, and their models, to be looked at. Both are (n, N).

        The records are of one length and in order of slot, and the events and remarks are the rows'. Nothing
        is remembered. Levels are NaN where there is no sample, or none was fitted.
        """
        length = int(self.samples[slots[0]])
        source = np.pad(records.samples, ((0, 0), (0, max(length - records.samples.shape[1], 0))))
        whole = self._stitch.fresh()(slots, records.headers, source, np.arange(len(slots)), length)
        with np.errstate(all="ignore"):
            batch = self.batch(slots, records.headers["sample_type"] == INT16, whole)
            return self.models(batch.of(rows), events, remarks)

    def _measure(self, slots: Ints, headers: Rows, source: Samples, rows: Ints, length: int) -> Columns:
        """The whole path of the `rows` of `source`, which are in order of slot, and whole at `length`."""
        records = self._stitch(slots, headers, source, rows, length)
        batch = self.batch(slots, headers["sample_type"] == INT16, records)
        rules = self.recoverer.rules(slots)
        warm = np.zeros((3, len(slots)), np.float32)
        if self._has_slow_tails:
            warm[:] = self._warmth.at(
                slots, onsets_and_tops(records.samples, records.rows, rules), records.gap, rules
            )
        found = blank_columns(len(slots))
        found |= {"gap": records.gap, "borrowed": records.borrowed, "warmth": warm[0]}
        found["orphan"] = (records.first > 0) & (records.gap > length)

        able = self.recovers.take(slots)
        crowded = batch.short | shows_tail(batch, rules) | follows_a_pulse(batch, rules)
        crowded = able & (crowded | (abs(warm[0] - rules.usual_warmth) > rules.forgotten))
        self.fit_lone(batch, (~crowded).nonzero()[0], found)
        asked = (crowded | (able & found["misfit"])).nonzero()[0]
        past = Past(*warm, *self._baselines.recall(batch, headers["frame"], rules, warm[0], asked))
        self.fit_windows(batch, past, asked, found)
        self.fit_lone(batch, (crowded & (found["end"] == 0)).nonzero()[0], found)
        if self.retimes:
            self._retime(self, batch, past, crowded, found)

        unrecovered = found["end"] == 0
        found["grade"] |= found["edges"] * unrecovered
        self.name_defects(batch, found, (found["suspect"] & unrecovered).nonzero()[0])
        self.find_changed_gain(batch, found, able & unrecovered)
        self.duplicates.flag(slots, headers["frame"], found)
        self._vouch(slots, found)
        return found

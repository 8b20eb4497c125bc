"""Records in, events out. `serve`, `apply` and `build` all use this one computation.

Every record is first fitted as a lone pulse. Those that are not one are fitted again, by `pileup`.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from tangentd.arrays import Events, Floats, Ints, Mask, Rows, Samples
from tangentd.bank import ChannelFilter
from tangentd.events import CUT_SHORT, EVENT_DTYPE, MEASURED, ON_TAIL, Flag
from tangentd.filtering import cuts
from tangentd.filtering.defects import diagnose, near_an_end
from tangentd.filtering.duplicates import Duplicates
from tangentd.filtering.kernel_arrays import gather, new_scratch
from tangentd.filtering.lone import LoneFit, LoneFitter
from tangentd.filtering.measured import REMARK_DTYPE, Batch, Measured, in_range, lowest_level
from tangentd.filtering.onsets import Aligner, delay
from tangentd.filtering.pileup.crowded import CrowdedPass, delayed_span
from tangentd.filtering.pileup.stitching import Stitched, Stitcher
from tangentd.filtering.size_tables import Place, SizeTables
from tangentd.filtering.surfaces import Surfaces
from tangentd.filtering.threads import share_out
from tangentd.filtering.vouching import Voucher
from tangentd.records import HEADER, INT16, PERIOD_TOLERANCE, PRESAMPLE_CONVENTION, Records, fold

_PIECE = 8192  # records whose intermediate arrays fit the cache
_DIAGNOSE_ROWS = 256


class Examined(NamedTuple):
    """What a build needs of records that were fitted as lone pulses. Each is (n,), unless it says."""

    size: Floats
    arrival: Floats  # on the surface, in samples
    baseline: Floats
    residual: Floats
    departures: Floats  # (n, K + 1)
    flags: Ints


class _FirstPass(NamedTuple):
    batch: Batch
    fit: LoneFit
    measured: Measured
    suspect: Mask  # it misses its model, or may be clipped
    residual_limit: Floats


class Engine:
    """Channels' filters, side by side for mixed batches. A *slot* is a position in `numbers`.

    It remembers each channel's last record and baseline, so give it each channel's records once, in order.
    """

    def __init__(self, channels: Sequence[ChannelFilter], pause: Callable[[], object] = lambda: None) -> None:
        """`pause` is called between the longer steps, for a caller that builds this beside other work."""
        # `compiled.engine.filter_records`, to use in place of numpy
        self.kernel: Callable[..., None] | None = None
        self.threads = 1  # that the kernel may use for a large batch
        self.retimes = True  # not for the stand-in records of an OFF file, which cannot be moved
        self.numbers = np.array([channel.channel for channel in channels], np.uint32)
        self.samples = np.array([channel.geometry.samples for channel in channels])
        self.presamples = np.array([channel.geometry.presamples for channel in channels])
        self.recovers = np.array([channel.recovery is not None for channel in channels])
        self.period_s = np.array([channel.geometry.sample_period_s for channel in channels])
        self._lengths = sorted(set(self.samples.tolist()))
        self.surfaces = Surfaces([channel.surface for channel in channels], pause)
        self.tables = SizeTables(channels, self.surfaces)
        pause()
        self._aligner = Aligner([channel.alignment for channel in channels])
        self._stitch = Stitcher([channel.geometry for channel in channels])
        self.lone = LoneFitter(channels, self.surfaces, self.tables, pause)
        self.duplicates = Duplicates(self.period_s)
        self.crowded = None
        if self.recovers.any():
            self.crowded = CrowdedPass(channels, self.surfaces, self.tables, pause)
        self._vouch = Voucher(channels)
        self.kernel_arrays = gather(
            channels,
            surfaces=self.surfaces,
            tables=self.tables,
            lone=self.lone,
            crowded=self.crowded,
            stitcher=self._stitch,
            duplicates=self.duplicates,
        )
        self._scratches = {0: self.kernel_arrays.scratch}  # one for each thread

    def inherit(self, other: "Engine") -> None:
        """Go on from where another engine left off."""
        _, here, there = np.intersect1d(self.numbers, other.numbers, return_indices=True)
        self._stitch.inherit(other._stitch, here, there)
        self.duplicates.inherit(other.duplicates, here, there)
        if self.crowded and other.crowded:
            self.crowded.baselines.inherit(other.crowded.baselines, here, there)
            self.crowded.warmth.inherit(other.crowded.warmth, here, there)
        self._vouch.inherit(other._vouch, here, there)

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
        headers = records.headers
        source = records.samples
        events = np.empty(len(records), EVENT_DTYPE)
        remarks = np.zeros(len(records), REMARK_DTYPE)
        order = np.argsort(slots.astype(np.uint16), kind="stable")  # 16-bit keys get a radix sort
        if source.shape[1] < self._lengths[-1]:  # as from a file of nothing but short records
            source = np.pad(source, ((0, 0), (0, self._lengths[-1] - source.shape[1])))
        if self.kernel:
            self._filter_compiled(self.kernel, slots, order, headers, source, events, remarks)
        else:
            self._filter_in_numpy(slots, order, headers, source, events, remarks)
        if self.crowded:
            self._vouch(slots, order, events, remarks)
        return events, remarks

    def _filter_compiled(
        self,
        kernel: Callable[..., None],
        slots: Ints,
        order: Ints,
        headers: Rows,
        source: Samples,
        events: Events,
        remarks: Rows,
    ) -> None:
        given = [array if array.flags.carray else array.copy() for array in (slots, headers, source)]
        switches = self.duplicates.same_frame, self.retimes

        def filter_part(number: int, rows: Ints) -> None:
            if number not in self._scratches:
                self._scratches[number] = new_scratch(self.kernel_arrays.channels, self.kernel_arrays.tails)
            arrays = self.kernel_arrays._replace(scratch=self._scratches[number])
            kernel(*arrays, *switches, rows, *given, events, remarks)

        share_out(filter_part, slots, order, self.threads)

    def _filter_in_numpy(
        self, slots: Ints, order: Ints, headers: Rows, source: Samples, events: Events, remarks: Rows
    ) -> None:
        columns = np.empty((len(Measured._fields), len(slots)), np.float32)
        for length in self._lengths:
            alike = order if len(self._lengths) == 1 else order[self.samples[slots[order]] == length]
            for start in range(0, len(alike), _PIECE):
                rows = alike[start : start + _PIECE]
                columns[:, rows] = self._measure(slots.take(rows), headers.take(rows), source, rows, length)
        measured = dict(zip(Measured._fields, columns, strict=True))
        events["channel"] = self.numbers.take(slots)
        events["channel_index"] = headers["index"]
        events["frame"] = headers["frame"]
        events["time_ns"] = headers["time_ns"]
        events["gain"] = 1
        for name in (*MEASURED, "flags", "grade"):
            events[name] = measured[name]
        for name in measured.keys() & (REMARK_DTYPE.names or ()):
            remarks[name] = measured[name]

    def examine(self, samples: Samples) -> Examined:
        """Fit whole records (n, N) of the first channel as lone pulses, for a build."""
        slots = np.zeros(len(samples), np.intp)
        with np.errstate(all="ignore"):
            first = self._as_lone_pulses(slots, np.zeros(len(samples), HEADER), Stitched.whole(samples))
            self._name_defects(first, np.flatnonzero(first.suspect))
        return Examined(
            size=first.fit.size.astype(float),
            arrival=first.fit.arrival,
            baseline=first.measured.baseline,
            residual=first.fit.residual.astype(float),
            departures=self.lone.departures(slots, first.fit),
            flags=first.measured.flags,
        )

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
        some = Stitched._make([whole.samples, *(part[rows] for part in whole[1:])])
        with np.errstate(all="ignore"):
            first = self._as_lone_pulses(slots[rows], records.headers[rows], some)
            raw = some.samples[some.rows]
            delay(
                raw,
                delays := np.zeros(len(rows), np.intp) if first.batch.delays is None else first.batch.delays,
            )
            levels = events["baseline"][:, None] + np.unwrap(
                fold(raw - events["baseline"][:, None], cuts.SAMPLE_RANGE), period=cuts.SAMPLE_RANGE
            )
            models = self.lone.pulses(slots[rows], first.fit) + first.measured.baseline[:, None]
            span = delayed_span(some.first, some.last, delays, length)
            if self.crowded and len(again := np.flatnonzero(remarks["end"])):
                left = self.crowded.residuals(
                    slots[rows[again]], raw[again], span[0][again], events[again], remarks[again]
                )
                models[again] = levels[again] - left
        place = np.arange(length)
        return np.where((place >= span[0][:, None]) & (place < span[1][:, None]), levels, np.nan), models

    def _measure(self, slots: Ints, headers: Rows, source: Samples, rows: Ints, length: int) -> Measured:
        """The whole path of the `rows` of `source`, which are in order of slot, and whole at `length`."""
        with np.errstate(all="ignore"):  # absurd records may overflow; they end up flagged
            records = self._stitch(slots, headers, source, rows, length)
            first = self._as_lone_pulses(slots, headers, records)
            if self.crowded:
                recovered = self.crowded.improve(first.batch, first.measured)
                first.suspect[recovered] = False
            suspects = np.flatnonzero(first.suspect)
            self._name_defects(first, suspects)
            self._find_changed_gain(first, suspects)
            self.duplicates.flag(slots, headers["frame"], first.measured)
        return first.measured

    def _as_lone_pulses(self, slots: Ints, headers: Rows, records: Stitched) -> _FirstPass:
        limits = self.tables.limits(slots)
        signed = headers["sample_type"] == INT16
        delays = None
        early = np.zeros(len(slots), np.float32)
        if self._aligner.needed:
            delays, aligned_early = self._aligner.delays(slots, records.samples, records.rows)
            early += aligned_early
        fit = self.lone.fit(slots, records.samples, records.rows, delays)
        retimed: Ints = np.zeros(len(slots), np.intp)
        if self.retimes:
            alone = np.flatnonzero(~records.short & (fit.seen.slope <= limits.tail_slope))
            retimed = self.lone.retime(slots, records.samples, records.rows, delays, fit, alone)
        if retimed.any():
            delays = retimed if delays is None else delays + retimed
            early += retimed

        departures = self.lone.departures(slots, fit)
        lowest = lowest_level(signed, limits.signed)
        baseline = in_range(fit.seen.baseline, lowest)
        place = Place(
            size=fit.size,
            arrival=fit.arrival,
            baseline=baseline,
            extra_height=departures[:, 0],
            residual=fit.residual,
        )
        read = self.tables.read(slots, place, limits)
        on_tail = (fit.seen.slope > limits.tail_slope) | (records.first > 0)
        cut = records.last < records.samples.shape[1]
        misfit = ~(fit.residual <= read.within.residual_limit)
        measured = Measured(
            energy=np.where(misfit, read.energy, read.with_departures(fit.size, departures)),
            energy_optimal=read.energy_optimal,
            energy_sigma=read.within.sigma,
            arrival=np.where(read.no_pulse, 0, fit.arrival - early),
            baseline=baseline,
            residual_rms=fit.residual,
            flags=read.flags + on_tail * Flag.TAIL.value + cut * Flag.PILEUP.value,
            grade=(on_tail * ON_TAIL + cut * CUT_SHORT) * self.recovers.take(slots),
            residual_ratio=fit.residual / read.within.residual_typical,
            gap=records.gap,
            orphan=(records.first > 0) & (records.gap > records.samples.shape[1]),
            retimed=retimed,
            gain_error=np.zeros(len(slots), np.float32),
            tried=np.zeros(len(slots), bool),
            end=np.zeros(len(slots), np.float32),
            tail=np.zeros(len(slots), np.float32),
            widening=np.ones(len(slots), np.float32),
            warmth=np.zeros(len(slots), np.float32),
            unsure_warmth=np.zeros(len(slots), np.float32),
            older_warmth=np.zeros(len(slots), np.float32),
            borrowed=records.borrowed,
        )
        batch = Batch(
            slots=slots,
            frames=headers["frame"],
            signed=signed,
            records=records,
            delays=delays,
            early=early,
            slope=fit.seen.slope,
            misfit=misfit,
        )
        suspect = misfit | near_an_end(baseline, lowest, read.table.peak, fit.residual, limits.ceiling)
        return _FirstPass(
            batch=batch,
            fit=fit,
            measured=measured,
            suspect=suspect,
            residual_limit=read.within.residual_limit,
        )

    def _name_defects(self, first: _FirstPass, suspects: Ints) -> None:
        batch = first.batch
        flags = first.measured.flags
        for start in range(0, len(suspects), _DIAGNOSE_ROWS):
            rows = suspects[start : start + _DIAGNOSE_ROWS]
            raw = batch.records.samples[batch.records.rows[rows]]
            limits = self.tables.limits(batch.slots[rows])
            # What pads a short record is flat, and must not pass for a flat top.
            short = batch.records.short[rows]
            on_tail = flags[rows] & Flag.TAIL.value > 0
            flags[rows] |= diagnose(raw, batch.misfit[rows] & ~short, batch.signed[rows], limits)
            flags[rows] |= (batch.misfit[rows] & short & ~on_tail) * Flag.PILEUP.value

    def _find_changed_gain(self, first: _FirstPass, suspects: Ints) -> None:
        """A misfit with no other pulse in sight may not be pile-up after all."""
        measured = first.measured
        slots = first.batch.slots
        alone = self.recovers[slots[suspects]] & (measured.grade[suspects] == 0)
        rows = suspects[alone & (measured.flags[suspects] & Flag.PILEUP.value > 0)]
        if len(rows):
            allowed = first.batch.records.samples.shape[1] * first.residual_limit[rows] ** 2
            errors = self.lone.gain_errors(slots, first.fit, rows, allowed)
            measured.gain_error[rows] = errors
            measured.flags[rows[errors != 0]] ^= (Flag.PILEUP | Flag.GAIN_CHANGED).value

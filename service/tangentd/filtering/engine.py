"""Records in, events out. `serve`, `apply` and `build` all use this one computation.

Every record is first fitted as a lone pulse. Those that are not one are fitted again, by `crowded`.
"""

from collections.abc import Callable, Sequence

import numpy as np

from tangentd.bank import ChannelFilter
from tangentd.events import CUT_SHORT, EVENT_DTYPE, MEASURED, ON_TAIL, Flag
from tangentd.filtering.crowded import CrowdedPass
from tangentd.filtering.defects import diagnose, near_an_end
from tangentd.filtering.duplicates import Duplicates
from tangentd.filtering.lone import LoneFit, LoneFitter
from tangentd.filtering.measured import REMARK_DTYPE, Batch, Measured, in_range
from tangentd.filtering.onsets import Aligner
from tangentd.filtering.projection import Projections
from tangentd.filtering.stacks import gather
from tangentd.filtering.stitching import Stitched, Stitcher
from tangentd.filtering.surfaces import Surfaces, pad
from tangentd.filtering.tables import MOST_RESIDUAL_CORRECTION, Tables, residual_terms
from tangentd.records import HEADER, INT16, PERIOD_TOLERANCE, PRESAMPLE_CONVENTION, Array, Records

_PIECE = 4096  # records whose intermediate arrays fit the cache
_DIAGNOSE_ROWS = 256


class Engine:
    """Channels' filters, stacked for mixed batches. A *slot* is a position in `numbers`.

    It remembers each channel's last record and baseline, so give it each channel's records once, in order.
    """

    def __init__(self, channels: Sequence[ChannelFilter], pause: Callable[[], object] = lambda: None) -> None:
        """`pause` is called between the longer steps, for a caller that builds this beside other work."""
        # `compiled.engine.filter_records`, to use in place of numpy
        self.kernel: Callable[..., None] | None = None
        self.retimes = True  # not for the stand-in records of an OFF file, which cannot be moved
        self.numbers = np.array([channel.channel for channel in channels], np.uint32)
        self._surfaces = Surfaces([channel.surface for channel in channels], pause)
        components = self._surfaces.components
        self._aligner = Aligner([channel.alignment for channel in channels])
        pause()
        self.samples = np.array([channel.geometry.samples for channel in channels])
        self.presamples = np.array([channel.geometry.presamples for channel in channels])
        self._period_s = np.array([channel.geometry.sample_period_s for channel in channels])
        self._lengths = sorted(set(self.samples.tolist()))
        self._response = np.array([pad(channel.optimal_response, components) for channel in channels])
        pause()
        self._tables = Tables(channels)
        self._stitch = Stitcher([channel.geometry for channel in channels])
        self._lone = LoneFitter(channels, self._surfaces, self._tables, pause)
        self.duplicates = Duplicates(self._period_s)
        self.recovers = np.array([channel.recovery is not None for channel in channels])
        self._crowded = (
            CrowdedPass(channels, self._surfaces, self._tables, pause) if self.recovers.any() else None
        )
        parts = self._surfaces, self._tables, self._lone, self._response, self._crowded
        self._stacks = gather(channels, *parts, self._stitch, self.duplicates)

    def inherit(self, other: "Engine") -> None:
        """Go on from where another engine left off."""
        _, here, there = np.intersect1d(self.numbers, other.numbers, return_indices=True)
        self._stitch.inherit(other._stitch, here, there)
        self.duplicates.inherit(other.duplicates, here, there)
        if self._crowded and other._crowded:
            self._crowded.baselines.inherit(other._crowded.baselines, here, there)

    def fits(self, slots: Array, headers: Array) -> Array:
        """Which records have the geometry that their filter was made for, or are a part of such a record."""
        whole = self.samples.take(slots)
        more = headers["presamples"] - self.presamples.take(slots)
        with np.errstate(invalid="ignore"):
            period_error = abs(headers["sample_period_s"] / self._period_s.take(slots) - 1)
        fits = (headers["samples"] == whole) & ((more == 0) | (abs(more) == PRESAMPLE_CONVENTION))
        if not fits.all():
            part = (
                (headers["samples"] < whole)
                & (headers["presamples"] < headers["samples"])
                & self.recovers.take(slots)
            )
            fits |= (
                part
                & (more <= PRESAMPLE_CONVENTION)
                & (headers["samples"] - more <= whole + PRESAMPLE_CONVENTION)
            )
        return fits & (period_error < PERIOD_TOLERANCE)

    def filter(self, slots: Array, records: Records) -> tuple[Array, Array]:
        """Events for records that fit, in their order, and `REMARK_DTYPE` rows."""
        headers = records.headers
        count = len(records)
        source = records.samples
        events = np.empty(count, EVENT_DTYPE)
        remarks = np.empty(count, REMARK_DTYPE)
        order = np.argsort(slots.astype(np.uint16), kind="stable")  # 16-bit keys get a radix sort
        if source.shape[1] < self._lengths[-1]:  # as from a file of nothing but short records
            source = np.pad(source, ((0, 0), (0, self._lengths[-1] - source.shape[1])))
        if self.kernel:
            given = (array if array.flags.carray else array.copy() for array in (slots, headers, source))
            self.kernel(
                *self._stacks, self.duplicates.same_frame, self.retimes, order, *given, events, remarks
            )
            return events, remarks
        measured = Measured(*np.empty((len(Measured._fields), count), np.float32))
        for length in self._lengths:
            alike = order if len(self._lengths) == 1 else order[self.samples[slots[order]] == length]
            for start in range(0, len(alike), _PIECE):
                rows = alike[start : start + _PIECE]
                own = slots.take(rows)
                heads = headers.take(rows)
                with np.errstate(all="ignore"):  # absurd records may overflow; they end up flagged
                    piece = self._measure(own, heads, self._stitch(own, heads, source, rows, length))[0]
                    self.duplicates.flag(own, heads["frame"], piece)
                for whole, part in zip(measured, piece, strict=True):
                    whole[rows] = part
        events["channel"] = self.numbers.take(slots)
        events["channel_index"] = headers["index"]
        events["frame"] = headers["frame"]
        events["time_ns"] = headers["time_ns"]
        events["gain"] = 1
        for name in (*MEASURED, "flags", "grade"):
            events[name] = getattr(measured, name)
        for name in REMARK_DTYPE.names or ():
            remarks[name] = getattr(measured, name)
        return events, remarks

    def _departures(self, slots: Array, seen: Projections, model: Array) -> Array:
        """(n, K + 1): the optimal filter's output and the coefficients, each less the model pulse's."""
        extra_height = seen.height - np.einsum("nk,nk->n", model, self._response.take(slots, axis=0))
        return np.column_stack([extra_height, seen.coefficients - model])

    def examine(self, samples: Array) -> tuple[Array, Array]:
        """Events and departures of the first channel's whole records (n, N), for a build.

        They are only fitted as lone pulses, and `arrival` is the surface's.
        """
        rows = np.arange(count := len(samples))
        slots = 0 * rows
        zeros = np.zeros(count)
        records = Stitched(samples, rows, slots, slots + samples.shape[1], zeros > 0, zeros + np.inf)
        with np.errstate(all="ignore"):
            measured, fit = self._measure(slots, np.zeros(count, HEADER), records)
        events = np.zeros(count, EVENT_DTYPE)
        for name in (*MEASURED, "flags"):
            events[name] = getattr(measured, name)
        events["arrival"] = fit.arrival
        return events, self._departures(slots, fit.seen, fit.model)

    def _measure(self, slots: Array, headers: Array, records: Stitched) -> tuple[Measured, LoneFit]:
        """Measure records that are in order of slot."""
        limits = self._tables.limits(slots)
        signed = headers["sample_type"] == INT16
        samples = records.samples
        rows = records.rows
        delays, early = self._aligner.delays(slots, samples, rows) if self._aligner.needed else (None, 0.0)
        seen, size, arrival, model, _, residual = fit = self._lone.fit(slots, samples, rows, delays)
        recovers = self.recovers.take(slots)
        retimed = np.zeros(len(slots), np.intp)
        span = self._surfaces.arrival_range(slots)
        if self.retimes:
            alone = np.flatnonzero(~records.short & (seen.slope <= limits.tail_slope))
            moved, by = self._lone.retime(slots, samples, rows, delays, fit, alone)
            if len(moved):
                retimed[moved] = by
                delays = retimed if delays is None else delays + retimed
                early = early + retimed

        # The optimal filter gets the model's whole knowledge of how arrival time moves its output.
        departures = self._departures(slots, seen, model)
        lowest_level = np.float32(-32768) * (signed | (limits.signed > 0))
        baseline = in_range(seen.baseline, lowest_level)
        read = self._tables.read(slots, size, arrival, span, baseline, departures[:, 0], limits, residual)
        on_tail = (seen.slope > limits.tail_slope) | (records.first > 0)
        cut = records.last < samples.shape[1]
        misfit = ~(residual <= read.within.residual_limit)
        gain = np.vecdot(residual_terms(read.terms, size, departures), read.residual_gains)
        most = MOST_RESIDUAL_CORRECTION * read.within.sigma
        energy = read.energy + np.where(misfit, 0, np.clip(read.energy * gain, -most, most))
        measured = Measured(
            energy=energy,
            energy_optimal=read.energy_optimal,
            energy_sigma=read.within.sigma,
            arrival=np.where(read.no_pulse, 0, arrival - early),
            baseline=baseline,
            residual_rms=residual,
            flags=read.flags + on_tail * Flag.TAIL.value + cut * Flag.PILEUP.value,
            grade=(on_tail * ON_TAIL + cut * CUT_SHORT) * recovers,
            residual_ratio=residual / read.within.residual_typical,
            gap=records.gap,
            photon=~read.no_pulse,
            watched=np.zeros(len(slots)),
            later=np.zeros(len(slots), bool),
            retimed=retimed,
            gain_error=np.zeros(len(slots), np.float32),
        )
        suspect = misfit | near_an_end(baseline, lowest_level, read.table.peak, residual, limits.ceiling)
        if self._crowded:
            batch = Batch(
                slots, headers["frame"], signed, records, delays, early + 0 * residual, seen.slope, misfit
            )
            suspect[self._crowded.improve(batch, measured)] = False
        suspects = np.flatnonzero(suspect)
        for start in range(0, len(suspects), _DIAGNOSE_ROWS):
            some = suspects[start : start + _DIAGNOSE_ROWS]
            # What pads a short record is flat, and must not pass for a flat top.
            whole = ~records.short[some]
            own = self._tables.limits(slots[some])
            measured.flags[some] |= diagnose(samples[rows[some]], misfit[some] & whole, signed[some], own)
            measured.flags[some] |= (misfit[some] & ~whole & ~on_tail[some]) * Flag.PILEUP.value
        alone = (
            recovers[suspects]
            & (measured.grade[suspects] == 0)
            & (measured.flags[suspects] & Flag.PILEUP.value > 0)
        )
        if len(some := suspects[alone]):
            allowed = samples.shape[1] * read.within.residual_limit[some] ** 2
            measured.gain_error[some] = errors = self._lone.gain_errors(slots, fit, some, allowed)
            measured.flags[some[errors != 0]] ^= (Flag.PILEUP | Flag.GAIN_CHANGED).value
        return measured, fit

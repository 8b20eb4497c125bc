"""Fitting a batch of records, as lone pulses or in windows. Nothing here has any memory of other records."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from tangentd.arrays import Events, Floats, Ints, Mask, Rows, Samples
from tangentd.bank import ChannelFilter
from tangentd.events import CUT_SHORT, MEASURED, ON_TAIL, Flag
from tangentd.filtering import cuts
from tangentd.filtering.batch import Batch, Columns
from tangentd.filtering.defects import diagnose
from tangentd.filtering.kernel import NUMPY
from tangentd.filtering.lone import LoneFitter
from tangentd.filtering.onsets import Aligner
from tangentd.filtering.pileup.crowded import read_fits
from tangentd.filtering.pileup.recovery import Past, Recoverer
from tangentd.filtering.pileup.stitching import Stitched
from tangentd.filtering.size_tables import SizeTables
from tangentd.filtering.surfaces import Surfaces
from tangentd.records import fold

# The columns that the fits fill in, by type.
_FLOATS = *MEASURED, "residual_ratio", "gain_error", "end", "tail", "widening", "unlikeness"
_INTEGERS = "flags", "grade", "edges", "retimed"
_MASKS = "tried", "disowned", "near_miss", "misfit", "within_basis", "suspect"


class Examined(NamedTuple):
    """What a build needs of records that were fitted as lone pulses. Each is (n,), unless it says."""

    size: Floats
    arrival: Floats  # on the surface, in samples
    baseline: Floats
    residual: Floats
    departures: Floats  # (n, K + 1)
    flags: Ints


def blank_columns(count: int) -> Columns:
    found: Columns = {}
    for names, kind in ((_FLOATS, np.float32), (_INTEGERS, np.intp), (_MASKS, bool)):
        found.update(zip(names, np.zeros((len(names), count), kind), strict=True))
    found["widening"][:] = 1
    return found


def put(found: Columns, rows: Ints, columns: Columns, chosen: Ints | slice = slice(None)) -> None:
    """Write the `chosen` values of some `columns` into these `rows`."""
    for name, values in columns.items():
        found[name][rows] = values[chosen]


class Fitter:
    """Channels' filters, side by side for mixed batches. A *slot* is a channel's position among them."""

    def __init__(self, channels: Sequence[ChannelFilter], pause: Callable[[], object] = lambda: None) -> None:
        """`pause` is called between the longer steps, for a caller that builds this beside other work."""
        self.kernel = NUMPY  # it may be changed between any two batches
        surfaces = Surfaces([channel.surface for channel in channels], pause)
        self.tables = SizeTables(channels, surfaces)
        pause()
        self._aligner = Aligner([channel.alignment for channel in channels])
        self.lone = LoneFitter(channels, surfaces, self.tables, pause)
        self.recoverer = Recoverer(channels, surfaces, self.tables, pause)

    def batch(self, slots: Ints, signed: Mask, records: Stitched) -> Batch:
        """Records that are ready to be fitted: aligned, and with their pretrigger samples measured."""
        zeros = np.zeros(len(slots), np.float32)
        batch = Batch(
            samples=np.ascontiguousarray(records.samples),
            rows=records.rows,
            slots=slots,
            first=records.first,
            last=records.last,
            short=records.short,
            signed=signed,
            gap=records.gap.astype(np.float32),
            early=zeros,
            baseline=zeros,
            slope=zeros,
        )
        if self._aligner.needed:
            delays, unusual = self._aligner.delays(slots, batch.samples, batch.rows)
            batch = batch.delayed(delays)._replace(early=unusual)
        return self.lone.with_pretrigger(self.kernel, batch)

    def examine(self, samples: Samples) -> Examined:
        """Fit whole records (n, N) of the first channel as lone pulses, for a build."""
        count = len(samples)
        with np.errstate(all="ignore"):
            batch = self.batch(np.zeros(count, np.intp), np.zeros(count, bool), Stitched.whole(samples))
            fit = self.lone.fit(self.kernel, batch)
            found = self.lone.read(batch, fit)
            self.name_defects(batch, found, found["suspect"].nonzero()[0])
        return Examined(
            size=fit.size.astype(float),
            arrival=fit.arrival,
            baseline=batch.baseline,
            residual=fit.residual.astype(float),
            departures=fit.departures,
            flags=found["flags"],
        )

    def fit_lone(self, batch: Batch, rows: Ints, found: Columns) -> None:
        if len(rows):
            some = batch.of(rows)
            put(found, rows, self.lone.read(some, self.lone.fit(self.kernel, some)))

    def fit_windows(self, batch: Batch, past: Past, rows: Ints, found: Columns) -> None:
        if len(rows):
            crowded = self.recoverer.prepare(self.kernel, batch.of(rows), past.of(rows))
            attempt = self.recoverer.fit(self.kernel, crowded)
            found["tried"][rows] = attempt.tried
            found["edges"][rows] = crowded.edges.earlier * ON_TAIL + crowded.edges.later * CUT_SHORT
            if attempt.accepted.any():
                recovered = read_fits(self.kernel, self.recoverer, crowded, attempt)
                kept = recovered.accepted.nonzero()[0]
                put(found, rows[kept], recovered.columns, kept)

    def delayed(self, batch: Batch, by: Ints) -> Batch:
        return self.lone.with_pretrigger(self.kernel, batch.delayed(by))

    def name_defects(self, batch: Batch, found: Columns, rows: Ints) -> None:
        if len(rows):
            some = batch.of(rows)
            misfit = found["misfit"][rows]
            on_tail = found["flags"][rows] & Flag.TAIL.value > 0
            # What pads a short record is flat, and must not pass for a flat top.
            flags = diagnose(self.kernel, some, misfit & ~some.short, self.tables.limits(some.slots))
            found["flags"][rows] |= flags | (misfit & some.short & ~on_tail) * Flag.PILEUP.value

    def find_changed_gain(self, batch: Batch, found: Columns, among: Mask) -> None:
        """A misfit with no other pulse in sight may not be pile-up after all."""
        alone = among & (found["grade"] == 0) & (found["flags"] & Flag.PILEUP.value > 0)
        if len(rows := (alone & found["within_basis"] & np.isfinite(found["residual_rms"])).nonzero()[0]):
            found["gain_error"][rows] = errors = self.lone.gain_errors(self.kernel, batch.of(rows))
            found["flags"][rows[errors != 0]] ^= (Flag.PILEUP | Flag.GAIN_CHANGED).value

    def models(self, batch: Batch, events: Events, remarks: Rows) -> tuple[Floats, Floats]:
        """The levels of records that gave these events, and their models. Both are (n, N).

        They are NaN where there is no sample, or none was fitted.
        """
        batch = self.delayed(batch._replace(gap=remarks["gap"]), remarks["retimed"].astype(np.intp))
        baseline = events["baseline"][:, None]
        folded = fold(batch.samples - baseline, cuts.SAMPLE_RANGE)
        levels = baseline + np.unwrap(folded, period=cuts.SAMPLE_RANGE)
        models = self.lone.pulses(batch, self.lone.fit(self.kernel, batch))
        if len(rows := remarks["end"].nonzero()[0]):
            slots, warmth = batch.slots[rows], remarks["warmth"][rows]
            rules = self.recoverer.rules(slots)
            cold = events["baseline"][rows] - rules.polarity * warmth
            past = Past(warmth, 0 * warmth, 0 * warmth, cold, 0 * warmth)
            attempt = self.recoverer.fit(
                self.kernel, self.recoverer.prepare(self.kernel, batch.of(rows), past)
            )
            spans = self.recoverer.fitter.span(slots, attempt.window).T
            zeros = levels[rows, rules.quiet.astype(np.intp) - 1]
            models[rows] = np.nan
            for at, (row, (first, last)) in enumerate(zip(rows, spans, strict=True)):
                pulse = self.recoverer.fitter.pulse(slots[at], attempt.coefficients[at])
                models[row, first:last] = zeros[at] + pulse[first:last]
        place = np.arange(batch.length)
        real = (place >= batch.first[:, None]) & (place < batch.last[:, None])
        return np.where(real, levels, np.nan), models

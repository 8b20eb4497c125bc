"""The second fit, for pulses that lie on tails, that have another after them, or whose records are short."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from tangentd.arrays import Events, Floats, Ints, Mask, Rows, Samples
from tangentd.bank import ChannelFilter, Crowding
from tangentd.events import CUT_SHORT, DEGRADED_RATIO, ON_TAIL, Flag
from tangentd.filtering import cuts, defects
from tangentd.filtering.measured import Batch, Measured, in_range, lowest_level
from tangentd.filtering.onsets import delay
from tangentd.filtering.pileup.baselines import Baselines, Remembered
from tangentd.filtering.pileup.edges import Edges, find_edges
from tangentd.filtering.pileup.recovery import Attempt, Recoverer, upward
from tangentd.filtering.pileup.warmth import Warmth, onsets_and_tops
from tangentd.filtering.pileup.windows import ARRIVAL, OFFSET, SWING, TAIL, Prior
from tangentd.filtering.size_tables import Place, SizeTables
from tangentd.filtering.surfaces import Surfaces
from tangentd.records import fold

_MOST_FALLS = 30.0  # going back from what is forgotten: by then a tail may be of any height
_FITTED_SAMPLES = 4 << 20  # at once: the last steps have few records left, and cost as much as the first


class Past(NamedTuple):
    """What each record's first samples, and the time since the last trigger, say of earlier pulses."""

    possible_tail: Mask
    tail_weight: Floats  # `Prior.tail_weight`
    quiet: Mask  # it shows the true baseline


class _Recovered(NamedTuple):
    """Records whose fits were sound."""

    rows: Ints  # in the batch
    raw: Samples
    baseline: Floats
    edges: Edges
    attempt: Attempt
    past: Floats  # (3, n): for `shift_factors`


def past_of(gap: Floats, first: Ints, slope: Floats, warmth: Floats, rules: Crowding[Floats]) -> Past:
    """Where no tail shows, it can be no taller than the last trigger's pulse would have left."""
    whole_start = first == 0
    believed = gap > rules.nearest_gap
    faint = believed & (gap < rules.memory)
    shows = (np.where(rules.swings, abs(slope), slope) > cuts.TAIL_SIGMAS * rules.slope_noise) | ~whole_start
    falls = np.where(faint, np.minimum((rules.memory - gap) / rules.fall, _MOST_FALLS), 0)
    left = rules.forgotten / rules.height * np.exp(falls)
    flat = abs(slope) < cuts.QUIET_SIGMAS * rules.slope_noise
    return Past(
        possible_tail=faint | shows | (abs(warmth - rules.usual_warmth) > rules.forgotten),
        tail_weight=np.where(shows, 0, 1 / (cuts.FAINT_MARGIN * left) ** 2),
        quiet=flat & whole_start & ~(believed & (gap < rules.memory + rules.quiet)),
    )


def surprise(
    point: Floats, prior: Prior, rules: Crowding[Floats] | Crowding[float], quantum: Floats | float
) -> Floats:
    """How much warmer than expected the fitted offsets show channels to be, in units of the tallest pulse."""
    known = (prior.weight > 0) & (rules.slow_share > 0)
    return known * fold(point[:, OFFSET] - prior.offset, quantum) / rules.height


def total_sigma(noise: Floats, shift: Floats, shared_error: Floats | float) -> Floats:
    """The noise's sigma and the shift's, in quadrature.

    But like events share the shift's error, which does not average away. So it must be a small part.
    """
    return np.maximum(np.hypot(noise, shift), shared_error * shift)


def delayed_span(first: Ints, last: Ints, by: Ints, length: int) -> tuple[Ints, Ints]:
    """Where a record's real samples lie once it is delayed. An end that was whole stays so."""
    first = np.where(first > 0, first + by, 0)
    return first, np.where(last < length, np.minimum(last + by, length - 1), last)


class CrowdedPass:
    def __init__(
        self,
        channels: Sequence[ChannelFilter],
        surfaces: Surfaces,
        tables: SizeTables,
        pause: Callable[[], object],
    ) -> None:
        self.recoverer = Recoverer(channels, surfaces, pause)
        self.baselines = Baselines(len(channels))
        self.warmth = Warmth(len(channels))
        self._has_slow_tails = any(c.crowding and c.crowding.slow_share for c in channels)
        self._tables = tables

    def improve(self, batch: Batch, measured: Measured) -> Ints:
        """Replace what can be replaced in `measured`, and return those rows."""
        rules = self.recoverer.rules(batch.slots)
        able = self.recoverer.able.take(batch.slots)
        records = batch.records
        if self._has_slow_tails:
            samples = onsets_and_tops(records.samples, records.rows, rules)
            measured.warmth[:], measured.unsure_warmth[:], measured.older_warmth[:] = self.warmth.at(
                batch.slots, samples, records.gap, rules
            )
        past = past_of(records.gap, records.first, batch.slope, measured.warmth, rules)
        asked = np.flatnonzero(able & (past.possible_tail | batch.misfit | records.short))
        cold = measured.baseline - rules.polarity * measured.warmth
        remembered = self.baselines.recall(batch.slots, cold, batch.frames, past.quiet, asked)
        done: list[Ints] = [asked[:0]]
        at_once = _FITTED_SAMPLES // records.samples.shape[1]
        for start in range(0, len(asked), at_once):
            some = slice(start, start + at_once)
            baselines = Remembered(remembered.level[some], remembered.age[some])
            recovered = self._fit(batch, asked[some], past.tail_weight[asked[some]], baselines, measured)
            if len(recovered.rows):
                done.append(self._accept(batch, recovered, measured))
        return np.concatenate(done)

    def _fit(
        self, batch: Batch, rows: Ints, tail_weight: Floats, remembered: Remembered, measured: Measured
    ) -> _Recovered:
        """Find the other pulses in some records, which is noted in `measured`, and fit between them."""
        slots = batch.slots[rows]
        records = batch.records
        rules = self.recoverer.rules(slots)
        raw = records.samples[records.rows[rows]]
        first = records.first[rows]
        last = records.last[rows]
        if batch.delays is not None:
            delay(raw, batch.delays[rows])
            first, last = delayed_span(first, last, batch.delays[rows], raw.shape[1])
        # The record before a stitched one may begin on its own pulse's rise, which then shows no edge.
        settled = np.where(first > 0, rules.risen - records.gap[rows] + rules.transient, 0)
        levels, reference = upward(raw, rules)
        edges = find_edges(levels, np.maximum(first, settled), last, rules)
        measured.grade[rows] |= edges.earlier * ON_TAIL + edges.later * CUT_SHORT

        known = remembered.age >= 0
        warmth = measured.warmth[rows]
        variance = rules.baseline_variance * (1 + remembered.age / rules.baseline_age)
        variance += (rules.warmth_error * measured.unsure_warmth[rows]) ** 2
        level = rules.polarity * fold(remembered.level - reference, cuts.SAMPLE_RANGE) + warmth
        prior = Prior(
            offset=np.where(known, level, 0),
            weight=np.where(known, 1 / variance, 0),
            tail_weight=tail_weight * ~edges.earlier,
            warmth=(warmth - rules.usual_warmth) / rules.height,
        )
        attempt = self.recoverer.recover(slots, levels, edges, prior, self._tables.residual_limit)
        measured.tried[rows] = attempt.tried
        baseline = reference + rules.polarity * attempt.fit.point[:, OFFSET]
        unexpected = surprise(attempt.fit.point, prior, rules, self._tables.limits(slots).flux_quantum)
        kept = np.flatnonzero(attempt.sound)
        return _Recovered(
            rows=rows[kept],
            raw=raw[kept],
            baseline=baseline[kept],
            edges=edges.of(kept),
            attempt=attempt.of(kept),
            past=np.array([prior.warmth, measured.older_warmth[rows] / rules.height, unexpected])[:, kept],
        )

    def _accept(self, batch: Batch, recovered: _Recovered, measured: Measured) -> Ints:
        """Write the events of fits that the bank can vouch for, and return their rows.

        energy_sigma is dE/dsize times the `total_sigma`.
        """
        rows = recovered.rows
        slots = batch.slots[rows]
        fit = recovered.attempt.fit
        edges = recovered.edges
        limits = self._tables.limits(slots)
        rules = self.recoverer.rules(slots)
        sizes = self.recoverer.fitter.sizes(slots, fit, list(recovered.past))
        lowest = lowest_level(batch.signed[rows], limits.signed)
        baseline = in_range(recovered.baseline, lowest)
        place = Place(
            size=sizes.size,
            arrival=fit.point[:, ARRIVAL],
            baseline=baseline,
            extra_height=fit.height,
            residual=np.zeros(len(rows)),  # it has passed its own window's limit
        )
        read = self._tables.read(slots, place, limits)
        # What the model cannot follow across its tangents, it probably cannot follow along them.
        excess = rules.sigma_scale * np.sqrt(np.maximum(fit.chi_squared / rules.usual_chi_squared, 1))
        per_size = self._tables.slope(slots, sizes.size)
        sigma = total_sigma(excess * sizes.sigma, sizes.shift_sigma, rules.shared_error) * per_size

        sound = sizes.shift_sigma * per_size < cuts.MOST_SHIFT_SIGMA * read.within.sigma
        sound &= np.isfinite(sigma + read.energy + read.energy_optimal)
        peak = read.table.peak + rules.polarity * rules.height * fit.point[:, TAIL]
        near = np.flatnonzero(defects.near_an_end(baseline, lowest, peak, fit.residual, limits.ceiling))
        if len(near):
            sound[near] &= ~self._clipped_in_window(batch, recovered, near)
        if len(stepped := np.flatnonzero(edges.later)):  # what was taken for a later pulse may be a flux slip
            flat_start = batch.slope[rows] < cuts.FLAT_START * limits.flux_quantum
            flat_start &= ~batch.records.short[rows] & ~edges.earlier
            quantum = limits.flux_quantum[stepped]
            sound[stepped] &= ~defects.slipped(recovered.raw[stepped], quantum, flat_start[stepped])

        tail_seen = np.where(
            rules.swings, abs(fit.point[:, TAIL]), fit.point[:, TAIL]
        ) > cuts.SEEN_SIGMAS * np.sqrt(fit.covariance[:, TAIL, TAIL])
        on_tail = tail_seen | (edges.first > 0)
        better = {
            "energy": read.energy,
            "energy_optimal": read.energy_optimal,
            "energy_sigma": sigma,
            "arrival": np.where(read.no_pulse, 0, place.arrival - batch.early[rows]),
            "baseline": baseline,
            "residual_rms": fit.residual,
            "flags": read.flags + (sigma > DEGRADED_RATIO * read.within.sigma) * Flag.DEGRADED.value,
            "grade": on_tail * ON_TAIL + (edges.last < recovered.raw.shape[1]) * CUT_SHORT,
            "residual_ratio": fit.residual / read.within.residual_typical,
            "end": self.recoverer.fitter.ends[slots, recovered.attempt.windows.end],
            "tail": np.hypot(fit.point[:, TAIL], fit.point[:, SWING]),
            "widening": sigma / read.within.sigma,
        }
        for name, values in better.items():
            getattr(measured, name)[rows[sound]] = values[sound]
        return rows[sound]

    def residuals(self, slots: Ints, raw: Samples, first: Ints, events: Events, remarks: Rows) -> Floats:
        """(n, N): what is left of recovered records, in raw units, and NaN outside their windows."""
        rules = self.recoverer.rules(slots)
        fitter = self.recoverer.fitter
        levels, reference = upward(raw, rules)
        edges = find_edges(levels, first, np.full(len(raw), raw.shape[1]), rules)._replace(
            last=remarks["end"]
        )
        prior = Prior(
            offset=rules.polarity * fold(events["baseline"] - reference, cuts.SAMPLE_RANGE),
            weight=1 / rules.baseline_variance,
            tail_weight=np.zeros(len(raw)),
            warmth=(remarks["warmth"] - rules.usual_warmth) / rules.height,
        )
        attempt = self.recoverer.recover(slots, levels, edges, prior, self._tables.residual_limit)
        fitter.fit(slots, levels, attempt.windows, attempt.fit.point, prior)
        place = np.arange(raw.shape[1])
        inside = (place >= fitter.starts[slots, attempt.windows.start, None]) & (
            place < remarks["end"][:, None]
        )
        return np.where(inside, rules.polarity[:, None] * levels, np.nan)

    def _clipped_in_window(self, batch: Batch, recovered: _Recovered, some: Ints) -> Mask:
        """Another pulse may be clipped with no harm to this one, so only this one's samples count."""
        rows = recovered.rows[some]
        slots = batch.slots[rows]
        onset = self.recoverer.rules(slots).quiet
        end = self.recoverer.fitter.ends[slots, recovered.attempt.windows.end[some]]
        places = np.clip(np.arange(recovered.raw.shape[1]), onset[:, None] - 1, end[:, None] - 1)
        raw = recovered.raw[some[:, None], places.astype(np.intp)]
        misfit = np.zeros(len(rows), bool)
        return defects.is_clipped(raw, misfit, batch.signed[rows], self._tables.limits(slots))

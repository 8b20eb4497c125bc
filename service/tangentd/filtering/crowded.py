"""The second fit, for pulses that lie on tails, that have another after them, or whose records are short."""

from collections.abc import Callable, Sequence

import numpy as np

from tangentd.bank import ChannelFilter
from tangentd.events import CUT_SHORT, DEGRADED_RATIO, ON_TAIL, Flag
from tangentd.filtering import defects
from tangentd.filtering.baselines import Baselines
from tangentd.filtering.edges import Edges, find_edges
from tangentd.filtering.measured import Batch, Measured, in_range
from tangentd.filtering.onsets import delay
from tangentd.filtering.recovery import Attempt, Recoverer, upward
from tangentd.filtering.surfaces import Surfaces
from tangentd.filtering.tables import Tables
from tangentd.filtering.windows import ARRIVAL, OFFSET, TAIL, Prior
from tangentd.records import Array, fold

_ROWS = 512
# Of the pretrigger slope.
TAIL_SIGMAS = 3.5
QUIET_SIGMAS = 2.5
FAINT_FALLS = 5.0  # for this many fall times before it is gone, a tail may be too faint to show in that slope
SEEN_SIGMAS = 3.0
MOST_DOUBT = 5.0  # of what the bank learnt of a tail, in a lone pulse's sigmas


class CrowdedPass:
    def __init__(
        self,
        channels: Sequence[ChannelFilter],
        surfaces: Surfaces,
        tables: Tables,
        pause: Callable[[], object],
    ) -> None:
        self.recoverer = Recoverer(channels, surfaces, pause)
        self._surfaces = surfaces
        self._tables = tables
        self.baselines = Baselines(len(channels))

    def improve(self, batch: Batch, measured: Measured) -> Array:
        """Replace what can be replaced in `measured`, and return those rows."""
        slots = batch.slots
        records = batch.records
        rules = self.recoverer.rules(slots)
        able = self.recoverer.able.take(slots)
        # A nearer trigger than this would show in the record, so if it does not, the frames are not to be
        # believed.
        believed = records.gap > np.maximum(rules.memory - FAINT_FALLS * rules.fall, rules.quiet)
        faint = believed & (records.gap < rules.memory)
        on_tail = (batch.slope > TAIL_SIGMAS * rules.slope_noise) | (records.first > 0)
        # Where none shows, a tail can be no taller than the last trigger's pulse would have left.
        tallest = (
            2
            * rules.forgotten
            / rules.height
            * np.exp(np.where(faint, (rules.memory - records.gap) / rules.fall, 0))
        )
        tail_weight = np.where(on_tail, 0, tallest**-2.0)
        quiet = (abs(batch.slope) < QUIET_SIGMAS * rules.slope_noise) & (records.first == 0)
        quiet &= ~(believed & (records.gap < rules.memory + rules.quiet))
        asked = np.flatnonzero(able & (faint | on_tail | batch.misfit | records.short))
        level, age = self.baselines.recall(slots, measured.baseline, batch.frames, quiet, asked)
        measured.watched[:] = able * (records.samples.shape[1] - rules.risen)
        done = [asked[:0]]
        for start in range(0, len(asked), _ROWS):
            some = slice(start, start + _ROWS)
            done.append(
                self._improve(batch, asked[some], tail_weight[asked[some]], level[some], age[some], measured)
            )
        return np.concatenate(done)

    def _improve(
        self, batch: Batch, rows: Array, tail_weight: Array, level: Array, age: Array, measured: Measured
    ) -> Array:
        slots = batch.slots[rows]
        records = batch.records
        rules = self.recoverer.rules(slots)
        raw = records.samples[records.rows[rows]]
        first = records.first[rows]
        last = records.last[rows]
        length = raw.shape[1]
        if batch.delays is not None:
            delay(raw, by := batch.delays[rows])
            first = np.where(first > 0, first + by, 0)
            last = np.where(last < length, np.minimum(last + by, length - 1), last)
        # The record before a stitched one may begin on its own pulse's rise, which then shows no edge.
        settled = np.where(first > 0, rules.risen - records.gap[rows] + rules.transient, 0)
        levels, reference = upward(raw, rules)
        edges = find_edges(levels, np.maximum(first, settled), last, rules)
        measured.photon[rows] = edges.own | (measured.photon[rows] & ~batch.misfit[rows])
        measured.later[rows] = edges.later
        measured.watched[rows] = np.maximum(edges.last - rules.risen, 0)
        measured.grade[rows] |= edges.earlier * ON_TAIL + edges.later * CUT_SHORT

        known = age >= 0
        prior = Prior(
            offset=np.where(known, rules.polarity * fold(level - reference, 65536), 0),
            weight=np.where(known, 1 / (rules.baseline_variance * (1 + age / rules.baseline_age)), 0),
            tail_weight=tail_weight * ~edges.earlier,
        )
        attempt = self.recoverer.recover(slots, levels, edges, prior, self._tables.residual_limit)
        kept = np.flatnonzero(attempt.sound)
        if not len(kept):
            return kept
        baseline = reference + rules.polarity * attempt.fit.point[:, OFFSET]
        return self._accept(
            batch,
            rows[kept],
            raw[kept],
            baseline[kept],
            Edges(*(part[kept] for part in edges)),
            attempt.of(kept),
            measured,
        )

    def _accept(
        self,
        batch: Batch,
        rows: Array,
        raw: Array,
        baseline: Array,
        edges: Edges,
        attempt: Attempt,
        measured: Measured,
    ) -> Array:
        slots = batch.slots[rows]
        fit = attempt.fit
        fitter = self.recoverer.fitter
        limits = self._tables.limits(slots)
        rules = self.recoverer.rules(slots)
        signed = batch.signed[rows]
        size, scatter, doubt = fitter.sizes(slots, fit)
        lowest = np.float32(-32768) * (signed | (limits.signed > 0))
        baseline = in_range(baseline, lowest)
        arrival = fit.point[:, ARRIVAL]
        read = self._tables.read(
            slots, size, arrival, self._surfaces.arrival_range(slots), baseline, fit.height, limits
        )
        # What the model cannot follow across its tangents, it probably cannot follow along them.
        scatter *= rules.scatter * np.sqrt(np.maximum(fit.distance / rules.distance, 1))
        per_size = (self._tables.by_size(slots, size + 1e-3).energy - read.table.energy) * 1e3
        sigma = np.hypot(scatter, doubt) * per_size
        last = fitter.ends[slots, attempt.windows.end]

        sound = (doubt * per_size < MOST_DOUBT * read.within.sigma) & np.isfinite(
            sigma + read.energy + read.energy_optimal
        )
        peak = read.table.peak + rules.polarity * rules.height * fit.point[:, TAIL]
        if len(
            near := np.flatnonzero(defects.near_an_end(baseline, lowest, peak, fit.residual, limits.ceiling))
        ):
            places = np.clip(
                np.arange(raw.shape[1]), rules.quiet[near, None] - 1, last[near, None] - 1
            ).astype(np.intp)
            own = self._tables.limits(slots[near])
            sound[near] &= (
                defects.diagnose(raw[near[:, None], places], np.zeros(len(near), bool), signed[near], own)
                == 0
            )
        if len(stepped := np.flatnonzero(edges.later)):  # what was taken for a later pulse may be a flux slip
            flat_start = (
                (batch.slope[rows] < 0.1 * limits.flux_quantum) & ~batch.records.short[rows] & ~edges.earlier
            )
            sound[stepped] &= ~defects.slipped(
                raw[stepped], limits.flux_quantum[stepped], flat_start[stepped]
            )

        on_tail = (fit.point[:, TAIL] > SEEN_SIGMAS * np.sqrt(fit.covariance[:, TAIL, TAIL])) | (
            edges.first > 0
        )
        better = {
            "energy": read.energy,
            "energy_optimal": read.energy_optimal,
            "energy_sigma": sigma,
            "arrival": np.where(read.no_pulse, 0, arrival - batch.early[rows]),
            "baseline": baseline,
            "residual_rms": fit.residual,
            "flags": read.flags + (sigma > DEGRADED_RATIO * read.within.sigma) * Flag.DEGRADED.value,
            "grade": on_tail * ON_TAIL + (edges.last < raw.shape[1]) * CUT_SHORT,
            "residual_ratio": fit.residual / read.within.residual_typical,
        }
        for name, values in better.items():
            getattr(measured, name)[rows[sound]] = values[sound]
        return rows[sound]

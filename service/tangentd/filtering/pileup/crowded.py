"""From the fits of crowded records to their events."""

from typing import NamedTuple

import numpy as np

from tangentd.arrays import Floats, Ints, Mask
from tangentd.events import CUT_SHORT, DEGRADED_RATIO, ON_TAIL, Flag
from tangentd.filtering import cuts, defects
from tangentd.filtering.batch import Columns, in_range, lowest_level
from tangentd.filtering.kernel import Kernel
from tangentd.filtering.pileup.descent import ARRIVAL, OFFSET, SWING, TAIL
from tangentd.filtering.pileup.recovery import Attempt, Crowded, Recoverer
from tangentd.filtering.pileup.windows import Sizes
from tangentd.filtering.size_tables import Entry, Place, unlikeness
from tangentd.records import fold


class Recovered(NamedTuple):
    columns: Columns  # of the events
    accepted: Mask  # the rest of the columns mean nothing
    sizes: Sizes  # these two are for a build
    entry: Entry


def total_sigma(noise: Floats, shift: Floats, shared_error: Floats | float) -> Floats:
    """The noise's sigma and the shift's, in quadrature.

    But like events share the shift's error, which does not average away. So it must be a small part.
    """
    return np.maximum(np.sqrt(noise**2 + shift**2), shared_error * shift)


def read_fits(kernel: Kernel, recoverer: Recoverer, crowded: Crowded, attempt: Attempt) -> Recovered:
    """The events. energy_sigma is dE/dsize times the `total_sigma`."""
    batch, levels, edges, prior = crowded
    slots = batch.slots
    fit = attempt.fit
    rules = recoverer.rules(slots)
    limits = recoverer.tables.limits(slots)
    # How much warmer than expected the fitted offset shows a channel with slow tails to be.
    unexpected = fold(fit.point[OFFSET] - prior.offset, limits.flux_quantum) / rules.height
    unexpected *= (prior.weight > 0) & (rules.slow_share > 0)
    sizes = recoverer.fitter.sizes(kernel, slots, fit, [prior.warmth, prior.older_warmth, unexpected])
    lowest = lowest_level(batch.signed, limits.signed)
    baseline = in_range(levels.zero + rules.polarity * fit.point[OFFSET], lowest)
    entry = recoverer.tables.at(slots, sizes.size)
    lone_sigma = entry.within.sigma
    no_misfit = np.zeros_like(baseline)  # the residual has passed its own window's limit
    place = Place(sizes.size, fit.point[ARRIVAL], baseline, fit.height, no_misfit)
    read = recoverer.tables.read(slots, place, entry, limits)
    # A fit that misses by more than usual probably errs by more: scale its sigma by sqrt(chi^2 / usual).
    excess = fit.chi_squared / rules.usual_chi_squared
    scatter = sizes.sigma * rules.sigma_scale * np.sqrt(np.maximum(excess, 1))
    sigma = total_sigma(scatter, sizes.shift_sigma, rules.shared_error) * entry.slope

    accepted = attempt.accepted & (sizes.shift_sigma * entry.slope < cuts.MOST_SHIFT_SIGMA * lone_sigma)
    accepted &= np.isfinite(sigma + read.energy + read.energy_optimal)
    end = recoverer.fitter.span(slots, attempt.window)[1]
    peak = entry.table.peak + rules.polarity * rules.height * fit.point[TAIL]
    near = (accepted & defects.near_an_end(baseline, lowest, peak, fit.residual, limits.ceiling)).nonzero()[0]
    if len(near):
        accepted[near] = ~_clipped_in_window(recoverer, crowded, near, end[near])
    if len(stepped := (accepted & edges.later).nonzero()[0]):  # that later pulse may be a flux slip
        flat_start = (batch.slope < cuts.FLAT_START * limits.flux_quantum) & ~batch.short & ~edges.earlier
        quantum = limits.flux_quantum[stepped]
        accepted[stepped] = ~defects.slipped(kernel, batch.of(stepped), quantum, flat_start[stepped])

    tail = np.where(rules.swings, abs(fit.point[TAIL]), fit.point[TAIL])
    on_tail = (tail > cuts.SEEN_SIGMAS * np.sqrt(fit.covariance[TAIL, TAIL])) | (edges.first > 0)
    columns = {
        "energy": read.energy,
        "pulse_size": recoverer.tables.corrected_size(slots, sizes.size, entry, read.energy),
        "energy_optimal": read.energy_optimal,
        "energy_sigma": sigma,
        "arrival": np.where(read.no_pulse, 0, place.arrival - batch.early),
        "baseline": baseline,
        "residual_rms": fit.residual,
        "flags": read.flags + (sigma > DEGRADED_RATIO * lone_sigma) * Flag.DEGRADED.value,
        "grade": on_tail * ON_TAIL + (edges.last < batch.length) * CUT_SHORT,
        "residual_ratio": fit.residual / entry.within.residual_typical,
        "unlikeness": unlikeness(cuts.UNLIKE * excess, place.arrival, entry.within),
        "end": end,
        "tail": np.sqrt(fit.point[TAIL] ** 2 + fit.point[SWING] ** 2),
        "widening": sigma / lone_sigma,
    }
    return Recovered(columns, accepted, sizes, entry)


def _clipped_in_window(recoverer: Recoverer, crowded: Crowded, rows: Ints, end: Ints) -> Mask:
    """Another pulse may be clipped with no harm to this one, so only this one's samples count."""
    batch = crowded.batch.of(rows)
    onset = recoverer.rules(batch.slots).quiet.astype(np.intp)
    places = np.clip(np.arange(batch.length), onset[:, None] - 1, end[:, None] - 1)
    raw = batch.samples[batch.rows[:, None], places]
    return defects.is_clipped(
        raw, np.zeros(len(rows), bool), batch.signed, recoverer.tables.limits(batch.slots)
    )

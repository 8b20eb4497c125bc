"""The second fit: `crowded` and `baselines`."""

import math
from typing import Any, NamedTuple

from tangentd.events import CUT_SHORT, DEGRADED_RATIO, ON_TAIL, Flag
from tangentd.filtering.baselines import REMEMBERED
from tangentd.filtering.compiled.basics import compiled, fold, in_range, real
from tangentd.filtering.compiled.defects import is_clipped, near_an_end, slipped
from tangentd.filtering.compiled.recovery import Edges, find_edges, recover, upward
from tangentd.filtering.compiled.tables import ENERGY, Reading, look_up, read
from tangentd.filtering.compiled.windows import POINT, Prior, sizes
from tangentd.filtering.crowded import FAINT_FALLS, MOST_DOUBT, QUIET_SIGMAS, SEEN_SIGMAS, TAIL_SIGMAS
from tangentd.filtering.stacks import Channel, Models, Scratch, Tails
from tangentd.filtering.windows import ARRIVAL, OFFSET, TAIL
from tangentd.records import Array

_DEGRADED = Flag.DEGRADED.value


class Setting(NamedTuple):
    """Where a record stands among its channel's, and what its first samples show."""

    frame: int
    gap: float
    first: int
    last: int
    short: bool
    signed: bool
    delay: int
    early: float
    baseline: float
    slope: float


@compiled
def lowest_level(own: Channel, signed: bool) -> float:
    return -32768.0 * (signed or own.signed > 0)


@compiled
def _is_believed(own: Channel, gap: float) -> bool:
    return gap > max(own.memory - FAINT_FALLS * own.fall, own.quiet)


@compiled
def shows_tail(own: Channel, at: Setting) -> bool:
    return at.slope > TAIL_SIGMAS * own.slope_noise or at.first > 0


@compiled
def may_have_tail(own: Channel, at: Setting) -> bool:
    return shows_tail(own, at) or (_is_believed(own, at.gap) and at.gap < own.memory)


@compiled
def remember_baseline(own: Channel, known: Array, at: Setting) -> None:
    recent = _is_believed(own, at.gap) and at.gap < own.memory + own.quiet
    if abs(at.slope) < QUIET_SIGMAS * own.slope_noise and at.first == 0 and not recent:
        for row in range(REMEMBERED - 1, 0, -1):
            known[row, 0], known[row, 1] = known[row - 1, 0], known[row - 1, 1]
        known[0, 0] = at.baseline
        known[0, 1] = at.frame


@compiled
def _median(known: Array, column: int) -> float:
    count = 0
    for row in range(REMEMBERED):
        count += math.isfinite(known[row, 0])
    for row in range(REMEMBERED):
        below = level = 0
        for other in range(REMEMBERED):
            below += known[other, column] < known[row, column]
            level += known[other, column] <= known[row, column]
        if below <= (count - 1) // 2 < level:
            return known[row, column]
    return math.nan


@compiled
def write(
    event: Any, remark: Any, reading: Reading, arrival: float, baseline: float, residual: float
) -> None:
    event.energy = reading.energy
    event.energy_optimal = reading.energy_optimal
    event.energy_sigma = reading.sigma
    event.arrival = 0.0 if reading.no_pulse else arrival
    event.baseline = baseline
    event.residual_rms = residual
    event["flags"] = reading.flags
    remark.residual_ratio = residual / reading.residual_typical


@compiled
def improve(
    own: Channel,
    slot: int,
    models: Models,
    tails: Tails,
    scratch: Scratch,
    known: Array,
    raw: Array,
    at: Setting,
    event: Any,
    remark: Any,
) -> tuple[Edges, bool]:
    """For a record that has been delayed. If the fit is sound, it is written to the `event`."""
    first = at.first + at.delay if at.first > 0 else 0
    last = min(at.last + at.delay, own.samples - 1) if at.last < own.samples else at.last
    settled = own.risen - at.gap + own.transient if first > 0 else 0.0
    reference = upward(own, raw, scratch.levels[1])
    edges = find_edges(own, scratch.levels[1], scratch.levels[0], max(real(first), settled), real(last))
    tail_weight = 0.0
    age = at.frame - _median(known, 1)
    if not (shows_tail(own, at) or edges.earlier):
        faded = math.exp((own.memory - at.gap) / own.fall) if may_have_tail(own, at) else 1.0
        tail_weight = (2 * own.forgotten / own.height * faded) ** -2.0
    prior = Prior(0.0, 0.0, tail_weight)
    if age >= 0:
        offset = own.polarity * fold(_median(known, 0) - reference, 65536.0)
        prior = Prior(offset, 1 / (own.baseline_variance * (1 + age / own.baseline_age)), tail_weight)
    fit, end = recover(own, slot, models, tails, scratch, edges, prior)
    if not end:
        return edges, False

    point = scratch.vectors[POINT]
    covariance = scratch.matrix
    lowest = lowest_level(own, at.signed)
    size, scatter, doubt = sizes(own, tails, point, covariance)
    baseline = in_range(reference + own.polarity * point[OFFSET], lowest)
    reading = read(own, slot, models, size, point[ARRIVAL], baseline, fit.height, 0.0)
    scatter *= own.scatter * math.sqrt(max(fit.distance / own.distance, 1.0))
    per_size = (
        look_up(models.by_size, slot, size + 1e-3, ENERGY) - look_up(models.by_size, slot, size, ENERGY)
    ) * 1e3
    sigma = math.sqrt(scatter**2 + doubt**2) * per_size
    sound = doubt * per_size < MOST_DOUBT * reading.sigma and math.isfinite(
        sigma + reading.energy + reading.energy_optimal
    )
    if sound and near_an_end(
        own, baseline, lowest, reading.peak + own.polarity * own.height * point[TAIL], fit.residual
    ):
        seen = scratch.raw[2, : own.samples]
        for place in range(own.samples):
            seen[place] = raw[min(max(place, int(own.quiet) - 1), end - 1)]
        sound = not is_clipped(own, seen, not sound, at.signed)
    flat_start = at.slope < 0.1 * own.flux_quantum and not at.short and not edges.earlier
    if not sound or (edges.later and slipped(raw, own.flux_quantum, flat_start)):
        return edges, False
    write(event, remark, reading, point[ARRIVAL] - at.early, baseline, fit.residual)
    on_tail = point[TAIL] > SEEN_SIGMAS * math.sqrt(covariance[TAIL, TAIL]) or edges.first > 0
    event.energy_sigma = sigma
    event.grade = on_tail * ON_TAIL + (edges.last < own.samples) * CUT_SHORT
    event["flags"] += (sigma > DEGRADED_RATIO * reading.sigma) * _DEGRADED
    return edges, True

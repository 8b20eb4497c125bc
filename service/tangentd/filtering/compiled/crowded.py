"""The second fit: `crowded` and `baselines`."""

import math
from typing import Any, NamedTuple

from tangentd.arrays import Floats, Samples
from tangentd.events import CUT_SHORT, DEGRADED_RATIO, ON_TAIL, Flag
from tangentd.filtering import cuts
from tangentd.filtering.compiled.basics import compiled, double, fold, in_range
from tangentd.filtering.compiled.defects import is_clipped, near_an_end, slipped
from tangentd.filtering.compiled.recovery import Edges, find_edges, recover, upward
from tangentd.filtering.compiled.size_tables import ENERGY, Reading, look_up, read
from tangentd.filtering.compiled.windows import POINT, Prior, sizes
from tangentd.filtering.kernel_arrays import Channel, Models, Scratch, Tails
from tangentd.filtering.pileup.windows import ARRIVAL, OFFSET, SWING, TAIL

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
    warmth: float
    unsure_warmth: float
    older_warmth: float


@compiled
def lowest_level(channel: Channel, signed: bool) -> float:
    return -cuts.HALF_RANGE * (signed or channel.signed > 0)


@compiled
def _is_believed(channel: Channel, gap: float) -> bool:
    return gap > channel.nearest_gap


@compiled
def shows_tail(channel: Channel, at: Setting) -> bool:
    slope = abs(at.slope) if channel.swings else at.slope
    return slope > cuts.TAIL_SIGMAS * channel.slope_noise or at.first > 0


@compiled
def _is_faint(channel: Channel, at: Setting) -> bool:
    return _is_believed(channel, at.gap) and at.gap < channel.memory


@compiled
def may_have_tail(channel: Channel, at: Setting) -> bool:
    warm = abs(at.warmth - channel.usual_warmth) > channel.forgotten
    return shows_tail(channel, at) or _is_faint(channel, at) or warm


@compiled
def remember_baseline(channel: Channel, known: Floats, at: Setting) -> None:
    recent = _is_believed(channel, at.gap) and at.gap < channel.memory + channel.quiet
    if abs(at.slope) < cuts.QUIET_SIGMAS * channel.slope_noise and at.first == 0 and not recent:
        for row in range(cuts.BASELINE_MEMORY - 1, 0, -1):
            known[row, 0], known[row, 1] = known[row - 1, 0], known[row - 1, 1]
        known[0, 0] = at.baseline - channel.polarity * at.warmth
        known[0, 1] = at.frame


@compiled
def _median(known: Floats, column: int) -> float:
    count = 0
    for row in range(cuts.BASELINE_MEMORY):
        count += math.isfinite(known[row, 0])
    for row in range(cuts.BASELINE_MEMORY):
        below = level = 0
        for other in range(cuts.BASELINE_MEMORY):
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
    channel: Channel,
    slot: int,
    models: Models,
    tails: Tails,
    scratch: Scratch,
    known: Floats,
    raw: Samples,
    at: Setting,
    event: Any,
    remark: Any,
) -> tuple[Edges, bool]:
    """For a record that has been delayed. If the fit is sound, it is written to the `event`."""
    first = at.first + at.delay if at.first > 0 else 0
    last = min(at.last + at.delay, channel.samples - 1) if at.last < channel.samples else at.last
    settled = channel.risen - at.gap + channel.transient if first > 0 else 0.0
    reference = upward(channel, raw, scratch.levels[1])
    edges = find_edges(
        channel, scratch.levels[1], scratch.levels[0], max(double(first), settled), double(last)
    )
    tail_weight = 0.0
    age = at.frame - _median(known, 1)
    if not (shows_tail(channel, at) or edges.earlier):
        faded = math.exp((channel.memory - at.gap) / channel.fall) if _is_faint(channel, at) else 1.0
        tail_weight = 1 / (cuts.FAINT_MARGIN * channel.forgotten / channel.height * faded) ** 2
    offset = weight = 0.0
    if age >= 0:
        offset = channel.polarity * fold(_median(known, 0) - reference, cuts.SAMPLE_RANGE) + at.warmth
        variance = channel.baseline_variance * (1 + age / channel.baseline_age)
        weight = 1 / (variance + (channel.warmth_error * at.unsure_warmth) ** 2)
    prior = Prior(offset, weight, tail_weight, (at.warmth - channel.usual_warmth) / channel.height)
    fit, end = recover(channel, slot, models, tails, scratch, edges, prior)
    remark.tried = end >= 0
    if end <= 0:
        return edges, False

    point = scratch.vectors[POINT]
    covariance = scratch.matrix
    lowest = lowest_level(channel, at.signed)
    surprise = fold(point[OFFSET] - offset, channel.flux_quantum) if weight and channel.slow_share else 0.0
    past = prior.warmth, at.older_warmth / channel.height, surprise / channel.height
    size, scatter, shift_sigma = sizes(channel, tails, scratch, past)
    baseline = in_range(reference + channel.polarity * point[OFFSET], lowest)
    reading = read(channel, slot, models, size, point[ARRIVAL], baseline, fit.height, 0.0)
    scatter *= channel.sigma_scale * math.sqrt(max(fit.chi_squared / channel.usual_chi_squared, 1.0))
    larger = look_up(models.by_size, slot, size + cuts.SLOPE_STEP, ENERGY)
    per_size = (larger - look_up(models.by_size, slot, size, ENERGY)) / cuts.SLOPE_STEP
    sigma = max(math.sqrt(scatter**2 + shift_sigma**2), channel.shared_error * shift_sigma) * per_size
    sound = shift_sigma * per_size < cuts.MOST_SHIFT_SIGMA * reading.sigma and math.isfinite(
        sigma + reading.energy + reading.energy_optimal
    )
    if sound and near_an_end(
        channel,
        baseline,
        lowest,
        reading.peak + channel.polarity * channel.height * point[TAIL],
        fit.residual,
    ):
        seen = scratch.raw[2, : channel.samples]
        for place in range(channel.samples):
            seen[place] = raw[min(max(place, int(channel.quiet) - 1), end - 1)]
        sound = not is_clipped(channel, seen, False, at.signed)
    flat_start = at.slope < cuts.FLAT_START * channel.flux_quantum and not at.short and not edges.earlier
    if not sound or (edges.later and slipped(raw, channel.flux_quantum, flat_start)):
        return edges, False
    write(event, remark, reading, point[ARRIVAL] - at.early, baseline, fit.residual)
    tail = abs(point[TAIL]) if channel.swings else point[TAIL]
    on_tail = tail > cuts.SEEN_SIGMAS * math.sqrt(covariance[TAIL, TAIL]) or edges.first > 0
    event.energy_sigma = sigma
    event.grade = on_tail * ON_TAIL + (edges.last < channel.samples) * CUT_SHORT
    event["flags"] += (sigma > DEGRADED_RATIO * reading.sigma) * _DEGRADED
    remark.end = end
    remark.tail = math.hypot(point[TAIL], point[SWING])
    remark.widening = sigma / reading.sigma
    return edges, True

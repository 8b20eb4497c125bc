"""Records in, events out: `engine`."""

from typing import Any

import numba
import numpy as np

from tangentd.events import CUT_SHORT, EVENT_DTYPE, ON_TAIL, Flag
from tangentd.filtering.compiled.basics import OPTIONS, clip, compiled, delay_into, in_range, real
from tangentd.filtering.compiled.crowded import (
    Setting,
    improve,
    lowest_level,
    may_have_tail,
    remember_baseline,
    write,
)
from tangentd.filtering.compiled.defects import diagnose, near_an_end
from tangentd.filtering.compiled.lone import LoneFit, alignment_delay, fit_lone, gain_error, pretrigger
from tangentd.filtering.compiled.memory import flag_duplicate, stitch
from tangentd.filtering.compiled.recovery import Edges
from tangentd.filtering.compiled.tables import EARLIEST, LATEST, LIMIT, PEAK, read, within
from tangentd.filtering.crowded import TAIL_SIGMAS
from tangentd.filtering.lone import EDGE_SIGMA, MOST_RETIMING, UNLIKE
from tangentd.filtering.measured import REMARK_DTYPE
from tangentd.filtering.stacks import Channel, Memory, Models, Scratch, Tails, no_channels
from tangentd.filtering.tables import MOST_RESIDUAL_CORRECTION
from tangentd.records import HEADER, INT16, Array

_PILEUP = Flag.PILEUP.value
_TAIL = Flag.TAIL.value
_GAIN_CHANGED = Flag.GAIN_CHANGED.value


@compiled
def _unlikeness(table: Array, slot: int, fit: LoneFit) -> float:
    early = within(table, slot, fit.size, EARLIEST) - fit.arrival
    outside = max(early, fit.arrival - within(table, slot, fit.size, LATEST), 0.0)
    return fit.distance + (outside / EDGE_SIGMA) ** 2


@compiled
def _may_be_mistimed(own: Channel, table: Array, slot: int, fit: LoneFit) -> bool:
    most = own.near_miss * abs(within(table, slot, fit.size, PEAK))
    near_miss = fit.residual <= max(most, within(table, slot, fit.size, LIMIT))
    return near_miss and _unlikeness(table, slot, fit) > UNLIKE


@compiled
def _retiming(
    own: Channel, slot: int, models: Models, scratch: Scratch, raw: Array, delay: int, fit: LoneFit
) -> int:
    """The further delay at which a pulse is most like the model, or 0."""
    first = _unlikeness(models.by_size, slot, fit)
    best = 0
    to_beat = first / 2
    for direction in (1, -1):
        unlikeness_before = first
        residual_before = fit.residual
        for by in range(direction, direction * (MOST_RETIMING + 1), direction):
            delay_into(raw, delay + by, scratch.raw[1, : own.samples])
            again = fit_lone(own, slot, models, scratch, scratch.raw[1])
            unlikeness = _unlikeness(models.by_size, slot, again)
            if unlikeness < to_beat and again.residual <= within(models.by_size, slot, again.size, LIMIT):
                to_beat = unlikeness
                best = by
            if not (
                (unlikeness < unlikeness_before or again.residual < residual_before) and unlikeness > UNLIKE
            ):
                break
            unlikeness_before = unlikeness
            residual_before = again.residual
    return best


@compiled
def _measure(
    own: Channel,
    slot: int,
    models: Models,
    tails: Tails,
    memory: Memory,
    scratch: Scratch,
    retimes: bool,
    header: Any,
    source: Array,
    event: Any,
    remark: Any,
) -> None:
    stitched = scratch.raw[0, : own.samples]
    raw = scratch.raw[1, : own.samples]
    first, last, gap = stitch(slot, memory, header, source, stitched)
    short = header.samples < own.samples
    signed = header.sample_type == INT16
    levels = scratch.levels[0]
    delay = alignment_delay(own, stitched, levels) if own.aligned else 0
    lowest = lowest_level(own, signed)
    delay_into(stitched, delay, raw)
    baseline, slope = pretrigger(own, models.weights, raw, levels)
    # A record that is plainly crowded is fitted as a lone pulse only if it cannot be recovered.
    plainly = own.recovers != 0 and (short or slope > max(own.tail_slope, TAIL_SIGMAS * own.slope_noise))
    fit = LoneFit(0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    retimed = 0
    if not plainly:
        fit = fit_lone(own, slot, models, scratch, raw)
        alone = not short and slope <= own.tail_slope
        if retimes and alone and _may_be_mistimed(own, models.by_size, slot, fit):
            retimed = _retiming(own, slot, models, scratch, stitched, delay, fit)
            delay_into(stitched, delay + retimed, raw)
            baseline, slope = pretrigger(own, models.weights, raw, levels)
            fit = fit_lone(own, slot, models, scratch, raw)
    early = delay - own.align_mean_delay + retimed
    baseline = in_range(baseline, lowest)
    at = Setting(header.frame, gap, first, last, short, signed, delay + retimed, early, baseline, slope)
    remark.gap = gap
    remark.retimed = retimed
    remark.gain_error = 0.0
    edges = Edges(0.0, real(own.samples), False, False, False)
    sound = False
    misfit = not fit.residual <= within(models.by_size, slot, fit.size, LIMIT)
    asked = own.recovers != 0 and (plainly or misfit or may_have_tail(own, at))
    if asked:
        edges, sound = improve(
            own, slot, models, tails, scratch, memory.baselines[slot], raw, at, event, remark
        )
    if own.recovers:
        remember_baseline(own, memory.baselines[slot], at)
    remark.photon = edges.own
    remark.later = edges.later
    remark.watched = own.recovers * max(edges.last - own.risen, 0.0)
    if sound:
        return

    if plainly:
        fit = fit_lone(own, slot, models, scratch, raw)
    reading = read(own, slot, models, fit.size, fit.arrival, baseline, fit.extra_height, fit.residual)
    misfit = not fit.residual <= reading.residual_limit
    on_tail = slope > own.tail_slope or first > 0
    cut = last < own.samples
    write(event, remark, reading, fit.arrival - early, baseline, fit.residual)
    if not misfit:
        most = MOST_RESIDUAL_CORRECTION * reading.sigma
        gain = reading.residual_gain + fit.departure_gain
        event.energy = reading.energy + clip(reading.energy * gain, -most, most)
    remark.photon = edges.own or not (reading.no_pulse or (asked and misfit))
    grade = ((on_tail or edges.earlier) * ON_TAIL + (cut or edges.later) * CUT_SHORT) * own.recovers
    flags = reading.flags + on_tail * _TAIL + cut * _PILEUP
    if misfit or near_an_end(own, baseline, lowest, reading.peak, fit.residual):
        flags |= (
            diagnose(own, stitched, misfit and not short, signed)
            | (misfit and short and not on_tail) * _PILEUP
        )
        allowed = own.samples * reading.residual_limit**2
        if own.recovers and not grade and flags & _PILEUP and fit.outside < allowed:
            remark.gain_error = gain_error(own, slot, models, scratch, fit, allowed)
            flags ^= (remark.gain_error != 0) * (_PILEUP | _GAIN_CHANGED)
    event["flags"] = flags
    event.grade = grade


@numba.njit(cache=True, nogil=True, **OPTIONS)
def filter_records(
    channels: Array,
    models: Models,
    tails: Tails,
    memory: Memory,
    scratch: Scratch,
    same_frame: bool,
    retimes: bool,
    order: Array,
    slots: Array,
    headers: Array,
    samples: Array,
    events: Array,
    remarks: Array,
) -> None:
    """Fill in the `events` and `remarks` of records that fit, taking them in this `order`."""
    for row in order:
        slot = slots[row]
        header = headers[row]
        event = events[row]
        own = channels[slot]
        event.channel = own.channel
        event.channel_index = header["index"]
        event.gain = 1.0
        event.frame = header.frame
        event.time_ns = header.time_ns
        _measure(
            own, slot, models, tails, memory, scratch, retimes, header, samples[row], event, remarks[row]
        )
        flag_duplicate(own, slot, memory, event, same_frame)


def prepare() -> None:
    """Compile, or load from the cache, by a call with no records."""
    rows = np.zeros(0, np.intp)
    records = (
        np.zeros(0, HEADER),
        np.zeros((0, 0), np.uint16),
        np.zeros(0, EVENT_DTYPE),
        np.zeros(0, REMARK_DTYPE),
    )
    filter_records(*no_channels(), True, True, rows, rows, *records)

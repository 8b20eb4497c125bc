"""Records in, events out: `engine`."""

from typing import Any

import numba
import numpy as np

from tangentd.arrays import Events, Floats, Ints, Rows, Samples
from tangentd.events import CUT_SHORT, EVENT_DTYPE, ON_TAIL, Flag
from tangentd.filtering import cuts
from tangentd.filtering.compiled.basics import OPTIONS, clip, compiled, delay_into, double, in_range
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
from tangentd.filtering.compiled.memory import flag_duplicate, stitch, warmth_at
from tangentd.filtering.compiled.recovery import Edges
from tangentd.filtering.compiled.size_tables import EARLIEST, LATEST, LIMIT, PEAK, read, within
from tangentd.filtering.kernel_arrays import Channel, Memory, Models, Scratch, Tails, no_channels
from tangentd.filtering.measured import REMARK_DTYPE
from tangentd.records import HEADER, INT16

_PILEUP = Flag.PILEUP.value
_TAIL = Flag.TAIL.value
_GAIN_CHANGED = Flag.GAIN_CHANGED.value
_UNFITTED = LoneFit._make([0.0] * len(LoneFit._fields))


@compiled
def _unlikeness(table: Floats, slot: int, fit: LoneFit) -> float:
    early = within(table, slot, fit.size, EARLIEST) - fit.arrival
    outside = max(early, fit.arrival - within(table, slot, fit.size, LATEST), 0.0)
    return fit.chi_squared + (outside / cuts.EDGE_SIGMA) ** 2


@compiled
def _may_be_mistimed(channel: Channel, table: Floats, slot: int, fit: LoneFit) -> bool:
    most = channel.near_miss * abs(within(table, slot, fit.size, PEAK))
    near_miss = fit.residual <= max(most, within(table, slot, fit.size, LIMIT))
    return near_miss and _unlikeness(table, slot, fit) > cuts.UNLIKE


@compiled
def _retiming(
    channel: Channel, slot: int, models: Models, scratch: Scratch, raw: Samples, delay: int, fit: LoneFit
) -> int:
    """The further delay at which a pulse is most like the model, or 0."""
    first = _unlikeness(models.by_size, slot, fit)
    best = 0
    to_beat = first / 2
    for direction in (1, -1):
        unlikeness_before = first
        residual_before = fit.residual
        for by in range(direction, direction * (cuts.MOST_RETIMING + 1), direction):
            delay_into(raw, delay + by, scratch.raw[1, : channel.samples])
            again = fit_lone(channel, slot, models, scratch, scratch.raw[1])
            unlikeness = _unlikeness(models.by_size, slot, again)
            if unlikeness < to_beat and again.residual <= within(models.by_size, slot, again.size, LIMIT):
                to_beat = unlikeness
                best = by
            if not (
                (unlikeness < unlikeness_before or again.residual < residual_before)
                and unlikeness > cuts.UNLIKE
            ):
                break
            unlikeness_before = unlikeness
            residual_before = again.residual
    return best


@compiled
def _measure(
    channel: Channel,
    slot: int,
    models: Models,
    tails: Tails,
    memory: Memory,
    scratch: Scratch,
    retimes: bool,
    header: Any,
    source: Samples,
    event: Any,
    remark: Any,
) -> None:
    stitched = scratch.raw[0, : channel.samples]
    raw = scratch.raw[1, : channel.samples]
    first, last = stitch(slot, memory, header, source, stitched, remark)
    gap = double(remark.gap)
    warmth = unsure_warmth = older_warmth = 0.0
    if channel.slow_share:
        warmth, unsure_warmth, older_warmth = warmth_at(channel, memory.warmth[slot], stitched, gap)
    short = header.samples < channel.samples
    signed = header.sample_type == INT16
    levels = scratch.levels[0]
    delay = alignment_delay(channel, stitched, levels) if channel.aligned else 0
    lowest = lowest_level(channel, signed)
    delay_into(stitched, delay, raw)
    baseline, slope = pretrigger(channel, models.weights, raw, levels)
    # A record that is plainly crowded is fitted as a lone pulse only if it cannot be recovered.
    plainly = channel.recovers != 0 and (
        short or slope > max(channel.tail_slope, cuts.TAIL_SIGMAS * channel.slope_noise)
    )
    fit = _UNFITTED
    retimed = 0
    if not plainly:
        fit = fit_lone(channel, slot, models, scratch, raw)
        alone = not short and slope <= channel.tail_slope
        if retimes and alone and _may_be_mistimed(channel, models.by_size, slot, fit):
            retimed = _retiming(channel, slot, models, scratch, stitched, delay, fit)
            delay_into(stitched, delay + retimed, raw)
            baseline, slope = pretrigger(channel, models.weights, raw, levels)
            fit = fit_lone(channel, slot, models, scratch, raw)
    early = delay - channel.align_mean_delay + retimed
    baseline = in_range(baseline, lowest)
    at = Setting(
        frame=header.frame,
        gap=gap,
        first=first,
        last=last,
        short=short,
        signed=signed,
        delay=delay + retimed,
        early=early,
        baseline=baseline,
        slope=slope,
        warmth=warmth,
        unsure_warmth=unsure_warmth,
        older_warmth=older_warmth,
    )
    remark.warmth = warmth
    remark.tried = False
    remark.end = 0.0
    remark.tail = 0.0
    remark.widening = 1.0
    remark.retimed = retimed
    remark.gain_error = 0.0
    edges = Edges(first=0.0, last=double(channel.samples), earlier=False, later=False, at_trigger=False)
    sound = False
    misfit = not fit.residual <= within(models.by_size, slot, fit.size, LIMIT)
    asked = channel.recovers != 0 and (plainly or misfit or may_have_tail(channel, at))
    if asked:
        edges, sound = improve(
            channel, slot, models, tails, scratch, memory.baselines[slot], raw, at, event, remark
        )
    if channel.recovers:
        remember_baseline(channel, memory.baselines[slot], at)
    remark.orphan = first > 0 and gap > channel.samples
    if sound:
        return

    if plainly:
        fit = fit_lone(channel, slot, models, scratch, raw)
    reading = read(channel, slot, models, fit.size, fit.arrival, baseline, fit.extra_height, fit.residual)
    misfit = not fit.residual <= reading.residual_limit
    on_tail = slope > channel.tail_slope or first > 0
    cut = last < channel.samples
    write(event, remark, reading, fit.arrival - early, baseline, fit.residual)
    if not misfit:
        most = cuts.MOST_RESIDUAL_CORRECTION * reading.sigma
        gain = reading.residual_gain + fit.departure_gain
        event.energy = reading.energy + clip(reading.energy * gain, -most, most)
    grade = ((on_tail or edges.earlier) * ON_TAIL + (cut or edges.later) * CUT_SHORT) * channel.recovers
    flags = reading.flags + on_tail * _TAIL + cut * _PILEUP
    if misfit or near_an_end(channel, baseline, lowest, reading.peak, fit.residual):
        flags |= (
            diagnose(channel, stitched, misfit and not short, signed)
            | (misfit and short and not on_tail) * _PILEUP
        )
        allowed = channel.samples * reading.residual_limit**2
        if channel.recovers and not grade and flags & _PILEUP and fit.outside < allowed:
            remark.gain_error = gain_error(channel, slot, models, scratch, fit, allowed)
            flags ^= (remark.gain_error != 0) * (_PILEUP | _GAIN_CHANGED)
    event["flags"] = flags
    event.grade = grade


@numba.njit(cache=True, nogil=True, **OPTIONS)
def filter_records(
    channels: Rows,
    models: Models,
    tails: Tails,
    memory: Memory,
    scratch: Scratch,
    same_frame: bool,
    retimes: bool,
    order: Ints,
    slots: Ints,
    headers: Rows,
    samples: Samples,
    events: Events,
    remarks: Rows,
) -> None:
    """Fill in the `events` and `remarks` of records that fit, taking them in this `order`."""
    for row in order:
        slot = slots[row]
        header = headers[row]
        event = events[row]
        channel = channels[slot]
        event.channel = channel.channel
        event.channel_index = header["index"]
        event.gain = 1.0
        event.frame = header.frame
        event.time_ns = header.time_ns
        _measure(
            channel, slot, models, tails, memory, scratch, retimes, header, samples[row], event, remarks[row]
        )
        flag_duplicate(channel, slot, memory, event, same_frame)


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

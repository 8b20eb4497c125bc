"""What a channel's earlier records say of this one: `stitching`, `warmth` and `duplicates`."""

import math
from typing import Any

import numpy as np

from tangentd.arrays import Floats, Samples
from tangentd.events import Flag
from tangentd.filtering import cuts
from tangentd.filtering.compiled.basics import clip, compiled, copy, double, fold, index
from tangentd.filtering.kernel_arrays import Channel, Memory
from tangentd.filtering.pileup.stitching import NEVER
from tangentd.filtering.pileup.warmth import LATEST, RESTING, SLOW, SLOWER, UNSURE

_DEGRADED = Flag.DEGRADED.value
_DUPLICATE = Flag.DUPLICATE.value


@compiled
def stitch(
    slot: int, memory: Memory, header: Any, source: Samples, out: Samples, remark: Any
) -> tuple[int, int]:
    """Fills `out` with the record. Gives where its real samples begin and end."""
    frame = max(header.frame, NEVER)
    count = index(double(header.samples), len(source))
    presamples = np.int64(header.presamples)
    ends = memory.ends[slot]
    last = memory.last
    length = len(out)
    remark.gap = double(frame - last[0, slot]) if NEVER < last[0, slot] < frame else math.inf
    kept = len(ends)
    first = 0
    start = 0
    stop = length
    if count < length:
        start = index(double(memory.presamples[slot] - presamples), min(kept, length - 1))
        first = start - (last[1, slot] == frame - presamples) * min(last[2, slot], start)
        stop = max(min(start + count, length), start + 1)
    else:
        memory.presamples[slot] = presamples
    copy(ends[kept - start + first :], out[first:start])
    copy(source, out[start:stop])
    out[:first], out[stop:] = out[first], out[stop - 1]
    last[0, slot] = frame
    last[1, slot] = frame - presamples + count
    last[2, slot] = count
    copy(source[count - min(count, kept) :], ends[kept - min(count, kept) :])
    remark.borrowed = first < start
    return first, stop


@compiled
def _heat(channel: Channel, level: float) -> float:
    return level + channel.compression * level**2 + channel.saturation * level**cuts.SATURATION_POWER


@compiled
def warmth_at(channel: Channel, kept: Floats, raw: Samples, gap: float) -> tuple[float, float, float]:
    """`Warm`. Then this record's heat is added to what is `kept` of the channel."""
    onset = double(raw[int(channel.quiet) - 1])
    if gap > cuts.RESTED_FALLS * channel.fall:
        kept[RESTING] = onset
    scale = channel.polarity / channel.height
    start = clip(scale * fold(onset - kept[RESTING], cuts.SAMPLE_RANGE), 0.0, cuts.HOTTEST)
    end = clip(scale * fold(raw[int(channel.top)] - kept[RESTING], cuts.SAMPLE_RANGE), start, cuts.HOTTEST)
    hidden = channel.height * start**cuts.HIDDEN_POWER
    heat = channel.height * (_heat(channel, end) - _heat(channel, start)) + channel.hidden * hidden
    slow_left = math.exp(-gap / channel.slow_fall)
    slower_left = math.exp(-gap / channel.slower_fall)
    slow = kept[SLOW] * slow_left
    older = kept[LATEST] * slow_left
    slower = kept[SLOWER] * slower_left
    unsure = kept[UNSURE] * slower_left
    kept[SLOW] = slow + heat
    kept[SLOWER] = slower + heat
    kept[UNSURE] = unsure + hidden
    kept[LATEST] = channel.slow_share * slow + channel.slower_share * slower
    return kept[LATEST], (channel.slow_share + channel.slower_share) * unsure, older


@compiled
def flag_duplicate(channel: Channel, slot: int, memory: Memory, event: Any, same_frame: bool) -> None:
    if event["flags"] != 0 and event["flags"] != _DEGRADED:
        return
    ring = memory.rings[slot * cuts.DUPLICATE_MEMORY :]
    written = memory.written[slot]
    frame = double(event.frame)
    newest = frame
    alike = 0
    near = 0
    for back in range(1, 1 + cuts.DUPLICATE_MEMORY * (frame <= memory.newest[slot] + cuts.DUPLICATE_FRAMES)):
        other = ring[(written - back) % cuts.DUPLICATE_MEMORY]
        ahead = other[0] - frame
        if ahead > channel.duplicate_reach:
            break
        if ahead > 0:
            newest = max(newest, other[0])
        if abs(ahead) <= cuts.DUPLICATE_FRAMES:
            exactness = cuts.SAME_FRAME_EXACTNESS if ahead == 0 else 1.0
            near = near + 1
            alike += (
                (same_frame or ahead != 0)
                and abs(ahead + other[1] - event.arrival) < cuts.SAME_ONSET
                and abs(other[2] - event.energy) < cuts.SAME_SIGMAS * exactness * event.energy_sigma
                and abs(other[3] - event.residual_rms) <= cuts.SAME_RESIDUAL * exactness * event.residual_rms
            )
    event["flags"] += (alike > 0 and 2 * alike >= near) * _DUPLICATE
    entry = ring[written % cuts.DUPLICATE_MEMORY]
    memory.written[slot] = written + 1
    memory.newest[slot] = newest
    entry[0] = frame
    entry[1] = event.arrival
    entry[2] = event.energy
    entry[3] = event.residual_rms

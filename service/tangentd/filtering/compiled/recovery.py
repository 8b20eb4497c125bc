"""Where other pulses begin, and the choice of a window: `edges` and `recovery`."""

import math
from typing import NamedTuple

import numpy as np

from tangentd.arrays import Floats, Samples
from tangentd.bank import EDGE_BLOCK, WINDOW_ENDS, WINDOW_STARTS
from tangentd.filtering import cuts
from tangentd.filtering.compiled.basics import clip, compiled, double, index
from tangentd.filtering.compiled.size_tables import LIMIT, within
from tangentd.filtering.compiled.windows import POINT, Fit, Prior, fit_window
from tangentd.filtering.kernel_arrays import Channel, Models, Scratch, Tails
from tangentd.filtering.pileup.windows import ARRIVAL, OFFSET, SIZE, SWING, TAIL


class Edges(NamedTuple):
    first: float
    last: float
    earlier: bool
    later: bool
    at_trigger: bool


@compiled
def upward(channel: Channel, raw: Samples, levels: Floats) -> float:
    reference = raw[int(channel.quiet) - 1]
    sign = np.uint16(int(channel.polarity))
    for at in range(len(raw)):
        levels[at] = np.float32(
            np.uint16(np.uint16(raw[at] - reference) * sign + np.uint16(cuts.ROOM_BELOW_ONSET))
        ) - np.float32(cuts.ROOM_BELOW_ONSET)
    return double(reference)


@compiled
def _block_mean(levels: Floats, start: int) -> np.float32:
    total = np.float32(0)
    for at in range(EDGE_BLOCK):
        total += levels[start + at]
    return total * np.float32(1 / EDGE_BLOCK)


@compiled
def find_edges(channel: Channel, levels: Floats, means: Floats, first: float, last: float) -> Edges:
    count = channel.samples // EDGE_BLOCK
    lag = int(channel.edge_lag)
    height = np.float32(channel.edge_height)
    for block in range(count):
        means[block] = _block_mean(levels, EDGE_BLOCK * block)
    earlier = later = itself = False
    if last < channel.samples:
        last -= channel.guard
    for block in range(lag, count):
        climb = means[block] - means[block - lag]
        if climb > height and (
            block < 2 * lag or climb - (means[block - lag] - means[block - 2 * lag]) > height
        ):
            end = EDGE_BLOCK * (block + 1)
            if end <= channel.quiet:
                earlier = True
                first = max(first, end + channel.transient)
            elif end > channel.risen:
                later = True
                last = min(last, double(EDGE_BLOCK * (block - (lag + 1) // 2)))
                break
            else:
                itself = True
    return Edges(first=first, last=last, earlier=earlier, later=later, at_trigger=itself)


@compiled
def _guess(
    channel: Channel, second_start: float, levels: Floats, edges: Edges, prior: Prior
) -> tuple[float, float, float, float, Prior]:
    """Size, tail, offset and swing."""
    onset = int(channel.quiet) - EDGE_BLOCK
    back = index(max(second_start, edges.first), onset)
    now = double(_block_mean(levels, onset))
    then = double(_block_mean(levels, back))
    growth = max(math.expm1((onset - back) / channel.fall), cuts.LEAST_GROWTH)
    by_fall = (then - now) / growth
    by_baseline = now - prior.offset
    fall_error = channel.edge_height / growth
    agree = abs(by_fall - by_baseline) < cuts.GUESSES_AGREE * abs(by_baseline) + fall_error
    known = prior.weight > 0 and (agree or channel.swings > 0)
    tail = max(by_baseline if known else by_fall - fall_error / 2, -channel.lowest_tail * channel.height)
    tail *= prior.tail_weight == 0
    size = clip(
        levels[index(channel.risen, channel.samples - 1)] / channel.height, cuts.LEAST_GUESSED_SIZE, 1.0
    )
    return (
        size,
        tail / channel.height,
        now - tail,
        (by_fall - tail) / channel.height * channel.swings * (prior.tail_weight == 0),
        prior if known else Prior(now - tail, 0.0, prior.tail_weight, prior.warmth),
    )


@compiled
def recover(
    channel: Channel, slot: int, models: Models, tails: Tails, scratch: Scratch, edges: Edges, prior: Prior
) -> tuple[Fit, int]:
    """The fit, and the end of its window, which is 0 if it is not sound, and -1 if none was tried."""
    levels = scratch.levels[1]
    point = scratch.vectors[POINT]
    covariance = scratch.matrix
    fit = Fit(0.0, 0.0, 0.0)
    size, tail, offset, swing, prior = _guess(channel, double(tails.starts[slot, 1]), levels, edges, prior)
    start = -1
    end = -1
    for number in range(WINDOW_STARTS - 1, -1, -1):
        if tails.starts[slot, number] >= edges.first and tails.tallest[slot, number] >= math.hypot(
            tail, swing
        ):
            start = number
    for number in range(WINDOW_ENDS):
        end += tails.ends[slot, number] <= edges.last
    if start < 0 or end < 0 or not edges.at_trigger:
        return fit, -1
    while True:
        point[SIZE] = size
        point[ARRIVAL] = 0.0
        point[TAIL] = tail
        point[OFFSET] = offset
        point[SWING] = swing
        fit = fit_window(channel, slot, models, tails, scratch, start, end, prior)
        tallest = tails.tallest[slot, start]
        length = tails.ends[slot, end] - tails.starts[slot, start]
        tail_sigma = math.sqrt(covariance[TAIL, TAIL])
        slack = math.sqrt(1 + cuts.SHORT_WINDOW_SLACK * (math.sqrt(channel.samples / length) - 1))
        fits = fit.residual <= slack * within(models.by_size, slot, point[SIZE], LIMIT)
        least = -channel.lowest_tail - cuts.TAIL_UNDERSHOOT * tallest - cuts.TAIL_SLACK_SIGMAS * tail_sigma
        fits = fits and least <= point[TAIL] <= cuts.TAIL_OVERSHOOT * tallest
        room = max(1 - prior.weight * covariance[OFFSET, OFFSET], cuts.LEAST_ROOM)
        moved = prior.weight * (point[OFFSET] - prior.offset) ** 2 > cuts.BASELINE_SIGMAS**2 * room
        if fits and not moved:
            break
        if not fits and start < WINDOW_STARTS - 1:
            start = WINDOW_STARTS - 1
            prior = Prior(prior.offset, prior.weight, 0.0, prior.warmth)
        elif moved:
            prior = Prior(prior.offset, 0.0, prior.tail_weight, prior.warmth)
        else:
            return fit, 0
    opening = index(min(edges.first, channel.quiet), channel.samples - 1)
    level = (levels[opening] - point[OFFSET] + channel.edge_height) / channel.height
    left = level * math.exp(-cuts.SLOWEST_FALL * (channel.quiet - opening) / channel.fall)
    most = cuts.FALL_MARGIN * left + cuts.TAIL_SLACK_SIGMAS * tail_sigma
    real = channel.swings > 0 or level > cuts.LINEAR_TAIL or point[TAIL] < most
    return fit, int(tails.ends[slot, end]) * real

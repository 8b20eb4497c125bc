"""Where other pulses begin, and the choice of a window: `edges` and `recovery`."""

import math
from typing import NamedTuple

import numpy as np

from tangentd.bank import EDGE_BLOCK, WINDOW_ENDS, WINDOW_STARTS
from tangentd.filtering.compiled.basics import clip, compiled, index, real
from tangentd.filtering.compiled.tables import LIMIT, within
from tangentd.filtering.compiled.windows import POINT, Fit, Prior, fit_window
from tangentd.filtering.recovery import BASELINE_SIGMAS, BELOW_ONSET, LINEAR_TAIL, SHORT_WINDOW_SLACK
from tangentd.filtering.stacks import Channel, Models, Scratch, Tails
from tangentd.filtering.windows import ARRIVAL, OFFSET, SIZE, TAIL
from tangentd.records import Array


class Edges(NamedTuple):
    first: float
    last: float
    earlier: bool
    later: bool
    own: bool


@compiled
def upward(own: Channel, raw: Array, levels: Array) -> float:
    reference = raw[int(own.quiet) - 1]
    sign = np.uint16(int(own.polarity))
    for at in range(len(raw)):
        levels[at] = np.float32(
            np.uint16(np.uint16(raw[at] - reference) * sign + np.uint16(BELOW_ONSET))
        ) - np.float32(BELOW_ONSET)
    return real(reference)


@compiled
def _block_mean(levels: Array, start: int) -> np.float32:
    total = np.float32(0)
    for at in range(EDGE_BLOCK):
        total += levels[start + at]
    return total * np.float32(1 / EDGE_BLOCK)


@compiled
def find_edges(own: Channel, levels: Array, means: Array, first: float, last: float) -> Edges:
    count = own.samples // EDGE_BLOCK
    lag = int(own.edge_lag)
    height = np.float32(own.edge_height)
    for block in range(count):
        means[block] = _block_mean(levels, EDGE_BLOCK * block)
    earlier = later = itself = False
    if last < own.samples:
        last -= own.guard
    for block in range(lag, count):
        climb = means[block] - means[block - lag]
        if climb > height and (
            block < 2 * lag or climb - (means[block - lag] - means[block - 2 * lag]) > height
        ):
            end = EDGE_BLOCK * (block + 1)
            if end <= own.quiet:
                earlier = True
                first = max(first, end + own.transient)
            elif end > own.risen:
                later = True
                last = min(last, real(EDGE_BLOCK * (block - (lag + 1) // 2)))
                break
            else:
                itself = True
    return Edges(first, last, earlier, later, itself)


@compiled
def _guess(
    own: Channel, second_start: float, levels: Array, edges: Edges, prior: Prior
) -> tuple[float, float, float, Prior]:
    """Size, tail and offset."""
    onset = int(own.quiet) - EDGE_BLOCK
    back = index(max(second_start, edges.first), onset)
    now = real(_block_mean(levels, onset))
    then = real(_block_mean(levels, back))
    growth = max(math.expm1((onset - back) / own.fall), 0.01)
    by_fall = (then - now) / growth
    by_baseline = now - prior.offset
    known = (
        prior.weight > 0 and abs(by_fall - by_baseline) < 0.6 * abs(by_baseline) + own.edge_height / growth
    )
    tail = max(by_baseline if known else by_fall - own.edge_height / growth / 2, 0.0) * (
        prior.tail_weight == 0
    )
    size = clip(levels[index(own.risen, own.samples - 1)] / own.height, 0.05, 1.0)
    return size, tail / own.height, now - tail, prior if known else Prior(now - tail, 0.0, prior.tail_weight)


@compiled
def recover(
    own: Channel, slot: int, models: Models, tails: Tails, scratch: Scratch, edges: Edges, prior: Prior
) -> tuple[Fit, int]:
    """The fit, and the end of its window, which is 0 if it is not sound."""
    levels = scratch.levels[1]
    point = scratch.vectors[POINT]
    covariance = scratch.matrix
    fit = Fit(0.0, 0.0, 0.0)
    size, tail, offset, prior = _guess(own, real(tails.starts[slot, 1]), levels, edges, prior)
    start = -1
    end = -1
    for number in range(WINDOW_STARTS - 1, -1, -1):
        if tails.starts[slot, number] >= edges.first and tails.tallest[slot, number] >= tail:
            start = number
    for number in range(WINDOW_ENDS):
        end += tails.ends[slot, number] <= edges.last
    if start < 0 or end < 0 or not edges.own:
        return fit, 0
    while True:
        point[SIZE] = size
        point[ARRIVAL] = 0.0
        point[TAIL] = tail
        point[OFFSET] = offset
        fit = fit_window(own, slot, models, tails, scratch, start, end, prior)
        tallest = tails.tallest[slot, start]
        length = tails.ends[slot, end] - tails.starts[slot, start]
        tail_sigma = math.sqrt(covariance[TAIL, TAIL])
        slack = math.sqrt(1 + SHORT_WINDOW_SLACK * (math.sqrt(own.samples / length) - 1))
        fits = fit.residual <= slack * within(models.by_size, slot, point[SIZE], LIMIT)
        fits = fits and -0.1 * tallest - 5 * tail_sigma <= point[TAIL] <= 1.05 * tallest
        room = max(1 - prior.weight * covariance[OFFSET, OFFSET], 1e-4)
        moved = prior.weight * (point[OFFSET] - prior.offset) ** 2 > BASELINE_SIGMAS**2 * room
        if fits and not moved:
            break
        if not fits and start < WINDOW_STARTS - 1:
            start = WINDOW_STARTS - 1
            prior = Prior(prior.offset, prior.weight, 0.0)
        elif moved:
            prior = Prior(prior.offset, 0.0, prior.tail_weight)
        else:
            return fit, 0
    opening = index(min(edges.first, own.quiet), own.samples - 1)
    level = (levels[opening] - point[OFFSET] + own.edge_height) / own.height
    most = 2 * level * math.exp(-0.8 * (own.quiet - opening) / own.fall) + 5 * tail_sigma
    return fit, int(tails.ends[slot, end]) * (level > LINEAR_TAIL or point[TAIL] < most)

"""A pulse on a tail, within a window: `windows`."""

import math
from typing import NamedTuple

import numpy as np

from tangentd.bank import DOUBT_CELLS, SHIFT_TERMS, WINDOW_STARTS
from tangentd.filtering.compiled.basics import clip, compiled, copy, dot, index, invert, real, subtract
from tangentd.filtering.compiled.lone import FREE_ROWS, tangents
from tangentd.filtering.stacks import Channel, Models, Scratch, Tails
from tangentd.filtering.surfaces import SMALLEST_SIZE
from tangentd.filtering.windows import ARRIVAL, LONGEST_STEP, MAX_STEPS, OFFSET, SIZE, TAIL, TOLERANCE
from tangentd.records import Array

# Rows of `Scratch.small`. The coefficients and their four derivatives take five.
_PROJECTIONS, _WHITE, _FITTED, _LOCAL = range(FREE_ROWS, FREE_ROWS + 4)
POINT, _PULL, _STEP = range(3)  # rows of `Scratch.vectors`


class Prior(NamedTuple):
    offset: float
    weight: float
    tail_weight: float


class Fit(NamedTuple):
    """Its point is in `Scratch.vectors`, and its covariance in `Scratch.matrix`."""

    residual: float
    height: float
    distance: float


@compiled
def _local(own: Channel, slot: int, models: Models, tails: Tails, scratch: Scratch) -> None:
    small = scratch.small
    point = scratch.vectors[POINT]
    components = models.patches.shape[2]
    count = tails.constant.shape[1]
    size = clip(point[SIZE], SMALLEST_SIZE, 1.0)
    arrival = clip(point[ARRIVAL], own.arrival_low, own.arrival_high)
    tangents(own, slot, models.patches, models.first_patch, models.knot, size, arrival, small)
    tail = np.float32(point[TAIL])
    span = (components + 1) * count
    flat = tails.mixing[own.place]
    mixed = scratch.wide[0, :span]
    sloped = scratch.wide[1, :span]
    two = np.float32(2)
    three = np.float32(3)
    m0 = flat[:span]
    m1 = flat[span:]
    m2 = flat[2 * span :]
    m3 = flat[3 * span :]
    for at in range(span):
        mixed[at] = m0[at] + tail * (m1[at] + tail * (m2[at] + tail * m3[at]))
    for at in range(span):
        sloped[at] = m1[at] + tail * (two * m2[at] + tail * three * m3[at])
    for k in range(components):
        small[0, k] += (point[SIZE] - size) * small[1, k] + (point[ARRIVAL] - arrival) * small[2, k]
    for number in range(count):
        value = mixed[components * count + number]
        by_tail = sloped[components * count + number]
        by_size = np.float32(0)
        by_arrival = np.float32(0)
        for k in range(components):
            weight = mixed[k * count + number]
            value = value + small[0, k] * weight
            by_size = by_size + small[1, k] * weight
            by_arrival = by_arrival + small[2, k] * weight
            by_tail += small[0, k] * sloped[k * count + number]
        constant = tails.constant[own.place, number]
        small[_LOCAL, number] = value + point[OFFSET] * constant
        small[_LOCAL + 1, number] = by_size
        small[_LOCAL + 2, number] = by_arrival
        small[_LOCAL + 3, number] = by_tail
        small[_LOCAL + 4, number] = constant


@compiled
def _step(small: Array, responses: Array, normal: Array, vectors: Array, prior: Prior) -> bool:
    """One Gauss-Newton step. Returns whether another is needed."""
    count = len(responses)
    point = vectors[POINT]
    pull = vectors[_PULL]
    step = vectors[_STEP]
    l0 = small[_LOCAL]
    l1 = small[_LOCAL + 1]
    l2 = small[_LOCAL + 2]
    l3 = small[_LOCAL + 3]
    l4 = small[_LOCAL + 4]
    for row in range(4):
        pull[row] = 0
        for column in range(4):
            normal[row, column] = 0
    for number in range(count):
        response = responses[number]
        s0 = s1 = s2 = s3 = s4 = np.float32(0)
        for at in range(count):
            weight = response[at]
            s0 = s0 + weight * l0[at]
            s1 = s1 + weight * l1[at]
            s2 = s2 + weight * l2[at]
            s3 = s3 + weight * l3[at]
            s4 = s4 + weight * l4[at]
        slopes = (np.float64(s1), np.float64(s2), np.float64(s3), np.float64(s4))
        miss = np.float64(small[_WHITE, number]) - s0
        for row in range(4):
            pull[row] += slopes[row] * miss
            for column in range(4):
                normal[row, column] += slopes[row] * slopes[column]
    stiffness = 1e-3, 1e-3, 1e-3 + prior.tail_weight, 1e-12 + prior.weight
    for row in range(4):
        normal[row, row] = normal[row, row] * (1 + 1e-10) + stiffness[row]
    pull[TAIL] -= stiffness[TAIL] * point[TAIL]
    pull[OFFSET] += stiffness[OFFSET] * (prior.offset - point[OFFSET])
    invert(normal)
    longest = 1.0
    moving = False
    for row in range(4):
        step[row] = (
            normal[row, 0] * pull[0]
            + normal[row, 1] * pull[1]
            + normal[row, 2] * pull[2]
            + normal[row, 3] * pull[3]
        )
        longest = max(longest, abs(step[row]) / LONGEST_STEP[row])
    for row in range(4):
        step[row] /= longest
        point[row] += step[row]
        moving |= abs(step[row]) > TOLERANCE[row]
    for at in range(count):
        small[_FITTED, at] = (
            l0[at] + step[0] * l1[at] + step[1] * l2[at] + step[2] * l3[at] + step[3] * l4[at]
        )
    return moving


@compiled
def _whiten(own: Channel, tails: Tails, scratch: Scratch, start: int, end: int) -> None:
    """Whiten the projections, and make the responses, which take coefficients to those numbers."""
    overlap = scratch.window[0]
    responses = scratch.window[1]
    triangle = tails.whiteners[own.place, start, end]
    later = tails.overlaps[own.place, WINDOW_STARTS + end]
    earlier = tails.overlaps[own.place, start]
    for row in range(len(later)):
        for column in range(len(later)):
            overlap[row, column] = later[row, column] - earlier[row, column]
    for row in range(len(later)):
        weights = triangle[row * (row + 1) // 2 :][: row + 1]
        scratch.small[_WHITE, row] = dot(weights, scratch.small[_PROJECTIONS])
        for block in range(overlap.shape[1] // 4):  # rows this short go faster in registers than as vectors
            s0 = s1 = s2 = s3 = np.float32(0)
            for at in range(len(weights)):
                weight = weights[at]
                part = overlap[at, 4 * block :]
                s0 = s0 + weight * part[0]
                s1 = s1 + weight * part[1]
                s2 = s2 + weight * part[2]
                s3 = s3 + weight * part[3]
            out = responses[row, 4 * block :]
            out[0] = s0
            out[1] = s1
            out[2] = s2
            out[3] = s3


@compiled
def fit_window(
    own: Channel,
    slot: int,
    models: Models,
    tails: Tails,
    scratch: Scratch,
    start: int,
    end: int,
    prior: Prior,
) -> Fit:
    """Of the upward record in the second row of `Scratch.levels`, from the point in `Scratch.vectors`."""
    first = int(tails.starts[slot, start])
    last = int(tails.ends[slot, end])
    small = scratch.small
    count = tails.constant.shape[1]
    levels = scratch.levels[1, first:last]
    left = scratch.levels[0, first:last]
    weights = tails.weights[own.tails_at + first :]
    for number in range(count):
        small[_PROJECTIONS, number] = (
            dot(levels, weights[number * own.samples :]) if number < own.coefficients else 0
        )
    _whiten(own, tails, scratch, start, end)
    responses = scratch.window[1]
    for _ in range(MAX_STEPS):
        _local(own, slot, models, tails, scratch)
        if not _step(small, responses, scratch.matrix, scratch.vectors, prior):
            break
    copy(levels, left)
    for number in range(own.coefficients):
        subtract(left, small[_FITTED, number], weights[(own.coefficients + number) * own.samples :])
    total = np.float32(0)
    distance = 0.0
    for at in range(len(left)):
        total += left[at]
    for number in range(count):
        distance += (small[_WHITE, number] - dot(responses[number, :count], small[_FITTED])) ** 2
    variance = dot(left, left) / len(left) - (total / len(left)) ** 2
    height = real(dot(left, weights[2 * own.coefficients * own.samples :]))
    return Fit(0.0 if variance < 0 else math.sqrt(variance), height, distance)


@compiled
def _shift(terms: Array, size: float, tail: float) -> float:
    total = 0.0
    for power in range(SHIFT_TERMS[0] - 1, -1, -1):
        across = 0.0
        for column in range(SHIFT_TERMS[1] - 1, -1, -1):
            across = across * (2 * size - 1) + terms[power, column]
        total = (total + across) * tail
    return total


@compiled
def sizes(own: Channel, tails: Tails, point: Array, covariance: Array) -> tuple[float, float, float]:
    terms = tails.shift[own.place]
    size = point[SIZE]
    tail = point[TAIL]
    step = 1e-4
    here = _shift(terms, size, tail)
    by_size = 1 + (_shift(terms, size + step, tail) - here) / step
    by_tail = (_shift(terms, size, tail + step) - here) / step
    variance = (
        by_size**2 * covariance[SIZE, SIZE]
        + 2 * by_size * by_tail * covariance[SIZE, TAIL]
        + by_tail**2 * covariance[TAIL, TAIL]
    )
    doubt = tails.doubt[
        own.place,
        index(math.sqrt(abs(tail)) * DOUBT_CELLS, DOUBT_CELLS - 1),
        index(size * DOUBT_CELLS, DOUBT_CELLS - 1),
    ]
    return size + here, math.sqrt(abs(variance)), abs(tail) * doubt

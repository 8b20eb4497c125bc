"""A pulse on a tail, within a window: `windows`."""

import math
from typing import NamedTuple

import numpy as np

from tangentd.arrays import Floats
from tangentd.bank import SHIFT_CELLS, SHIFT_FACTORS, SHIFT_TERMS, TAIL_POWERS, WINDOW_STARTS
from tangentd.filtering import cuts
from tangentd.filtering.compiled.basics import clip, compiled, copy, dot, double, index, invert, subtract
from tangentd.filtering.compiled.lone import FREE_ROWS, tangents
from tangentd.filtering.kernel_arrays import Channel, Models, Scratch, Tails
from tangentd.filtering.pileup.windows import ARRIVAL, COORDINATES, OFFSET, SIZE, SWING, TAIL

# Rows of `Scratch.small`. The coefficients and their five derivatives take six.
_PROJECTIONS, _WHITE, _FITTED, _LOCAL = range(FREE_ROWS, FREE_ROWS + 4)
POINT, _GRADIENT, _STEP = range(3)  # rows of `Scratch.vectors`


class Prior(NamedTuple):
    offset: float
    weight: float
    tail_weight: float
    warmth: float


class Fit(NamedTuple):
    """Its point is in `Scratch.vectors`, and its covariance in `Scratch.matrix`."""

    residual: float
    height: float
    chi_squared: float


@compiled
def _mix(channel: Channel, flat: Floats, point: Floats, warmth: float, wide: Floats, span: int) -> None:
    """The sum of f_p M_p, and its derivatives by the tail and by the swing, into the rows of `wide`."""
    tail = np.float32(point[TAIL])
    mixed = wide[0, :span]
    by_tail = wide[1, :span]
    by_swing = wide[2, :span]
    copy(flat[(TAIL_POWERS - 1) * span :], mixed)
    by_tail[:] = 0
    for power in range(TAIL_POWERS - 2, -1, -1):  # Horner's rule
        term = flat[power * span :]
        for at in range(span):
            by_tail[at] = by_tail[at] * tail + mixed[at]
            mixed[at] = mixed[at] * tail + term[at]
    for first, value in ((TAIL_POWERS + 2, np.float32(warmth)), (TAIL_POWERS, np.float32(point[SWING]))):
        if channel.swings if first == TAIL_POWERS else channel.slow_share:
            alone = flat[first * span :]
            with_tail = flat[(first + 1) * span :]
            for at in range(span):
                by_swing[at] = alone[at] + tail * with_tail[at]  # the swing's turn comes last
                mixed[at] += value * by_swing[at]
                by_tail[at] += value * with_tail[at]


@compiled
def _model_and_derivatives(
    channel: Channel, slot: int, models: Models, tails: Tails, scratch: Scratch, warmth: float
) -> None:
    """c(x) and its five derivatives, into six rows of `Scratch.small`."""
    small = scratch.small
    point = scratch.vectors[POINT]
    components = models.patches.shape[2]
    count = tails.constant.shape[1]
    size = clip(point[SIZE], cuts.SMALLEST_SIZE, 1.0)
    arrival = clip(point[ARRIVAL], channel.arrival_low, channel.arrival_high)
    tangents(channel, slot, models.patches, models.first_patch, models.knot, size, arrival, small)
    _mix(channel, tails.mixing[channel.place], point, warmth, scratch.wide, (components + 1) * count)
    for k in range(components):
        small[0, k] += (point[SIZE] - size) * small[1, k] + (point[ARRIVAL] - arrival) * small[2, k]
    value = small[_LOCAL, :count]
    by_size = small[_LOCAL + 1 + SIZE, :count]
    by_arrival = small[_LOCAL + 1 + ARRIVAL, :count]
    by_tail = small[_LOCAL + 1 + TAIL, :count]
    by_offset = small[_LOCAL + 1 + OFFSET, :count]
    by_swing = small[_LOCAL + 1 + SWING, :count]
    copy(tails.constant[channel.place], by_offset)
    copy(scratch.wide[0, components * count :], value)
    copy(scratch.wide[1, components * count :], by_tail)
    subtract(value, np.float32(-point[OFFSET]), by_offset)
    by_size[:] = 0
    by_arrival[:] = 0
    by_swing[:] = 0
    for k in range(components):
        mixed = scratch.wide[0, k * count :]
        sloped = scratch.wide[1, k * count :]
        for number in range(count):
            value[number] += small[0, k] * mixed[number]
            by_size[number] += small[1, k] * mixed[number]
            by_arrival[number] += small[2, k] * mixed[number]
            by_tail[number] += small[0, k] * sloped[number]
    if channel.swings:
        copy(scratch.wide[2, components * count :], by_swing)
        for k in range(components):
            subtract(by_swing, -small[0, k], scratch.wide[2, k * count :])


@compiled
def _gauss_newton_step(
    small: Floats, responses: Floats, hessian: Floats, vectors: Floats, prior: Prior
) -> bool:
    """Move the point, and leave its covariance in `hessian`. Returns whether another step is needed."""
    count = len(responses)
    point = vectors[POINT]
    gradient = vectors[_GRADIENT]
    step = vectors[_STEP]
    model = small[_LOCAL]
    by = small[_LOCAL + 1 :]
    gradient[:] = 0
    hessian[:] = 0
    for number in range(count):
        response = responses[number]
        expected = size = arrival = tail = offset = swing = np.float32(0)
        for at in range(count):
            expected += response[at] * model[at]
            size += response[at] * by[SIZE, at]
            arrival += response[at] * by[ARRIVAL, at]
            tail += response[at] * by[TAIL, at]
            offset += response[at] * by[OFFSET, at]
            swing += response[at] * by[SWING, at]
        slopes = (double(size), double(arrival), double(tail), double(offset), double(swing))
        miss = double(small[_WHITE, number]) - expected
        for row in range(COORDINATES):
            gradient[row] += slopes[row] * miss
            for column in range(COORDINATES):
                hessian[row, column] += slopes[row] * slopes[column]
    for row in range(COORDINATES):
        hessian[row, row] += cuts.HESSIAN_RIDGE * hessian[row, row] + cuts.WEAKEST_PRIOR[row]
    for row in (TAIL, SWING):
        hessian[row, row] += prior.tail_weight
        gradient[row] -= (cuts.WEAKEST_PRIOR[row] + prior.tail_weight) * point[row]
    hessian[OFFSET, OFFSET] += prior.weight
    gradient[OFFSET] += (cuts.WEAKEST_PRIOR[OFFSET] + prior.weight) * (prior.offset - point[OFFSET])
    invert(hessian, COORDINATES)
    longest = 1.0
    moving = False
    for row in range(COORDINATES):
        step[row] = 0
        for column in range(COORDINATES):
            step[row] += hessian[row, column] * gradient[column]
        longest = max(longest, abs(step[row]) / cuts.LONGEST_STEP[row])
    copy(model, small[_FITTED, :count])
    for row in range(COORDINATES):
        step[row] /= longest
        point[row] += step[row]
        moving |= abs(step[row]) > cuts.WINDOW_TOLERANCE[row]
        subtract(small[_FITTED, :count], np.float32(-step[row]), by[row])
    return moving


@compiled
def _whiten(channel: Channel, tails: Tails, scratch: Scratch, start: int, end: int) -> None:
    """Whiten the projections, and make the responses, which take coefficients to those numbers."""
    overlap = scratch.window[0]
    responses = scratch.window[1]
    triangle = tails.whiteners[channel.place, start, end]
    later = tails.overlaps[channel.place, WINDOW_STARTS + end]
    earlier = tails.overlaps[channel.place, start]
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
    channel: Channel,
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
    weights = tails.weights[channel.tails_at + first :]
    for number in range(count):
        small[_PROJECTIONS, number] = (
            dot(levels, weights[number * channel.samples :]) if number < channel.coefficients else 0
        )
    _whiten(channel, tails, scratch, start, end)
    responses = scratch.window[1]
    for _ in range(cuts.MAX_WINDOW_STEPS):
        _model_and_derivatives(channel, slot, models, tails, scratch, prior.warmth)
        if not _gauss_newton_step(small, responses, scratch.matrix, scratch.vectors, prior):
            break
    copy(levels, left)
    for number in range(channel.coefficients):
        subtract(left, small[_FITTED, number], weights[(channel.coefficients + number) * channel.samples :])
    total = np.float32(0)
    chi_squared = 0.0
    for at in range(len(left)):
        total += left[at]
    for number in range(count):
        chi_squared += (small[_WHITE, number] - dot(responses[number, :count], small[_FITTED])) ** 2
    variance = dot(left, left) / len(left) - (total / len(left)) ** 2
    height = double(dot(left, weights[2 * channel.coefficients * channel.samples :]))
    return Fit(0.0 if variance < 0 else math.sqrt(variance), height, chi_squared)


@compiled
def _shift_terms(size: float, tail: float, swing: float, warmth: float, terms: Floats) -> None:
    """`shift_terms`, as one row of as many as fit."""
    powers, across = SHIFT_TERMS
    fuller = (swing, swing * tail, swing * swing, warmth, warmth * tail)
    power = 1.0
    for factor in range(len(terms) // across):
        power *= tail
        term = power if factor < powers else fuller[factor - powers]
        for column in range(across):
            terms[factor * across + column] = term
            term *= 2 * size - 1


@compiled
def _shift(shift: Floats, size: float, tail: float, swing: float, warmth: float, terms: Floats) -> float:
    _shift_terms(size, tail, swing, warmth, terms)
    total = 0.0
    for at in range(len(terms)):
        total += terms[at] * shift[at // SHIFT_TERMS[1], at % SHIFT_TERMS[1]]
    return total


@compiled
def sizes(channel: Channel, tails: Tails, scratch: Scratch, warmth: float) -> tuple[float, float, float]:
    shift = tails.shift[channel.place]
    point = scratch.vectors[POINT]
    gradient = scratch.vectors[_GRADIENT]
    fuller = channel.factors > TAIL_POWERS
    terms = scratch.terms[: (SHIFT_FACTORS if fuller else SHIFT_TERMS[0]) * SHIFT_TERMS[1]]
    size = point[SIZE]
    tail = point[TAIL]
    swing = point[SWING]
    step = cuts.SHIFT_STEP
    larger = _shift(shift, size + step, tail, swing, warmth, terms)
    taller = _shift(shift, size, tail + step, swing, warmth, terms)
    swung = _shift(shift, size, tail, swing + step, warmth, terms)
    here = _shift(shift, size, tail, swing, warmth, terms)
    gradient[:] = 0
    gradient[SIZE] = 1 + (larger - here) / step
    gradient[TAIL] = (taller - here) / step
    gradient[SWING] = (swung - here) / step
    variance = 0.0
    for row in range(COORDINATES):
        for column in range(COORDINATES):
            variance += gradient[row] * scratch.matrix[row, column] * gradient[column]
    tail_cell = index(math.sqrt(abs(tail)) * SHIFT_CELLS, SHIFT_CELLS - 1)
    size_cell = index(size * SHIFT_CELLS, SHIFT_CELLS - 1)
    shift_sigma = abs(tail) * tails.shift_sigma[channel.place, tail_cell, size_cell]
    if fuller:
        along = scratch.levels[0, : len(terms)]
        along[:] = 0
        for at in range(len(terms)):
            subtract(along, np.float32(terms[at]), tails.shift_root[channel.place, at])
        shift_sigma += math.sqrt(dot(along, along))
    return size + here, math.sqrt(abs(variance)), shift_sigma

"""A pulse on a tail, within a window: `windows`."""

import math
from typing import NamedTuple

import numpy as np

from tangentd.arrays import Floats
from tangentd.bank import SHIFT_CELLS, SHIFT_TERMS, TAIL_POWERS, WINDOW_STARTS
from tangentd.filtering import cuts
from tangentd.filtering.compiled.basics import clip, compiled, copy, dot, double, index, invert, subtract
from tangentd.filtering.compiled.lone import FREE_ROWS, tangents
from tangentd.filtering.kernel_arrays import Channel, Models, Scratch, Tails
from tangentd.filtering.pileup.windows import ARRIVAL, OFFSET, SIZE, TAIL

# Rows of `Scratch.small`. The coefficients and their four derivatives take five.
_PROJECTIONS, _WHITE, _FITTED, _LOCAL = range(FREE_ROWS, FREE_ROWS + 4)
POINT, _GRADIENT, _STEP = range(3)  # rows of `Scratch.vectors`


class Prior(NamedTuple):
    offset: float
    weight: float
    tail_weight: float


class Fit(NamedTuple):
    """Its point is in `Scratch.vectors`, and its covariance in `Scratch.matrix`."""

    residual: float
    height: float
    chi_squared: float


@compiled
def _model_and_derivatives(
    channel: Channel, slot: int, models: Models, tails: Tails, scratch: Scratch
) -> None:
    """c(x) and its four derivatives, into five rows of `Scratch.small`."""
    small = scratch.small
    point = scratch.vectors[POINT]
    components = models.patches.shape[2]
    count = tails.constant.shape[1]
    size = clip(point[SIZE], cuts.SMALLEST_SIZE, 1.0)
    arrival = clip(point[ARRIVAL], channel.arrival_low, channel.arrival_high)
    tangents(channel, slot, models.patches, models.first_patch, models.knot, size, arrival, small)
    tail = np.float32(point[TAIL])
    span = (components + 1) * count
    flat = tails.mixing[channel.place]
    # The mixing at this tail, sum of tail^p M_p, and its derivative, by Horner's rule.
    mixed = scratch.wide[0, :span]
    sloped = scratch.wide[1, :span]
    copy(flat[(TAIL_POWERS - 1) * span :], mixed)
    sloped[:] = 0
    for power in range(TAIL_POWERS - 2, -1, -1):
        term = flat[power * span :]
        for at in range(span):
            sloped[at] = sloped[at] * tail + mixed[at]
            mixed[at] = mixed[at] * tail + term[at]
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
        constant = tails.constant[channel.place, number]
        small[_LOCAL, number] = value + point[OFFSET] * constant
        small[_LOCAL + 1, number] = by_size
        small[_LOCAL + 2, number] = by_arrival
        small[_LOCAL + 3, number] = by_tail
        small[_LOCAL + 4, number] = constant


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
    by_size = small[_LOCAL + 1]
    by_arrival = small[_LOCAL + 2]
    by_tail = small[_LOCAL + 3]
    by_offset = small[_LOCAL + 4]
    for row in range(4):
        gradient[row] = 0
        for column in range(4):
            hessian[row, column] = 0
    for number in range(count):
        response = responses[number]
        expected = size_slope = arrival_slope = tail_slope = offset_slope = np.float32(0)
        for at in range(count):
            expected += response[at] * model[at]
            size_slope += response[at] * by_size[at]
            arrival_slope += response[at] * by_arrival[at]
            tail_slope += response[at] * by_tail[at]
            offset_slope += response[at] * by_offset[at]
        slopes = (double(size_slope), double(arrival_slope), double(tail_slope), double(offset_slope))
        miss = double(small[_WHITE, number]) - expected
        for row in range(4):
            gradient[row] += slopes[row] * miss
            for column in range(4):
                hessian[row, column] += slopes[row] * slopes[column]
    for row in range(4):
        hessian[row, row] += cuts.HESSIAN_RIDGE * hessian[row, row] + cuts.WEAKEST_PRIOR[row]
    hessian[TAIL, TAIL] += prior.tail_weight
    hessian[OFFSET, OFFSET] += prior.weight
    gradient[TAIL] -= (cuts.WEAKEST_PRIOR[TAIL] + prior.tail_weight) * point[TAIL]
    gradient[OFFSET] += (cuts.WEAKEST_PRIOR[OFFSET] + prior.weight) * (prior.offset - point[OFFSET])
    invert(hessian)
    longest = 1.0
    moving = False
    for row in range(4):
        step[row] = (
            hessian[row, 0] * gradient[0]
            + hessian[row, 1] * gradient[1]
            + hessian[row, 2] * gradient[2]
            + hessian[row, 3] * gradient[3]
        )
        longest = max(longest, abs(step[row]) / cuts.LONGEST_STEP[row])
    for row in range(4):
        step[row] /= longest
        point[row] += step[row]
        moving |= abs(step[row]) > cuts.WINDOW_TOLERANCE[row]
    for at in range(count):
        small[_FITTED, at] = (
            model[at]
            + step[SIZE] * by_size[at]
            + step[ARRIVAL] * by_arrival[at]
            + step[TAIL] * by_tail[at]
            + step[OFFSET] * by_offset[at]
        )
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
        _model_and_derivatives(channel, slot, models, tails, scratch)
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
def _shift(terms: Floats, size: float, tail: float) -> float:
    total = 0.0
    for power in range(SHIFT_TERMS[0] - 1, -1, -1):
        across = 0.0
        for column in range(SHIFT_TERMS[1] - 1, -1, -1):
            across = across * (2 * size - 1) + terms[power, column]
        total = (total + across) * tail
    return total


@compiled
def sizes(channel: Channel, tails: Tails, point: Floats, covariance: Floats) -> tuple[float, float, float]:
    terms = tails.shift[channel.place]
    size = point[SIZE]
    tail = point[TAIL]
    step = cuts.SHIFT_STEP
    here = _shift(terms, size, tail)
    by_size = 1 + (_shift(terms, size + step, tail) - here) / step
    by_tail = (_shift(terms, size, tail + step) - here) / step
    variance = (
        by_size**2 * covariance[SIZE, SIZE]
        + 2 * by_size * by_tail * covariance[SIZE, TAIL]
        + by_tail**2 * covariance[TAIL, TAIL]
    )
    shift_sigma = tails.shift_sigma[
        channel.place,
        index(math.sqrt(abs(tail)) * SHIFT_CELLS, SHIFT_CELLS - 1),
        index(size * SHIFT_CELLS, SHIFT_CELLS - 1),
    ]
    return size + here, math.sqrt(abs(variance)), abs(tail) * shift_sigma

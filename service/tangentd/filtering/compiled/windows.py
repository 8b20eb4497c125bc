"""A pulse on a tail, within a window: `windows`."""

import math
from typing import NamedTuple

import numpy as np

from tangentd.arrays import Floats
from tangentd.bank import SHIFT_CELLS, SHIFT_FACTORS, SHIFT_TERMS, TAIL_POWERS, WINDOW_STARTS
from tangentd.filtering import cuts
from tangentd.filtering.compiled.basics import clip, compiled, dot, double, index, invert
from tangentd.filtering.compiled.lanes import combine, project
from tangentd.filtering.compiled.lone import FREE_ROWS, tangents
from tangentd.filtering.kernel_arrays import Channel, Models, Scratch, Tails
from tangentd.filtering.pileup.windows import ARRIVAL, COORDINATES, OFFSET, SIZE, SWING, TAIL

# Rows of `Scratch.small`. The coefficients and their five derivatives take six, and as many once whitened.
_PROJECTIONS, _WHITE, _FITTED, _FACTORS = range(FREE_ROWS, FREE_ROWS + 4)
_LOCAL = _FACTORS + 2
_SEEN = _LOCAL + 1 + COORDINATES
_OVERLAP, _RESPONSES = range(2)  # rows of `Scratch.window`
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
def _mix(channel: Channel, flat: Floats, point: Floats, warmth: float, scratch: Scratch, span: int) -> None:
    """The sum of f_p M_p, and its derivatives by the tail and by the swing, into the rows of `wide`."""
    tail = point[TAIL]
    factors = scratch.small[_FACTORS]
    by_tail = scratch.small[_FACTORS + 1]
    factors[0] = 1
    by_tail[0] = 0
    for power in range(1, TAIL_POWERS):
        factors[power] = factors[power - 1] * tail
        by_tail[power] = factors[power - 1] * power
    for first, value in ((TAIL_POWERS, point[SWING]), (TAIL_POWERS + 2, warmth)):
        factors[first] = value
        factors[first + 1] = value * tail
        by_tail[first] = 0
        by_tail[first + 1] = value
    combine(factors[: channel.factors], flat, span, scratch.wide[0, :span])
    combine(by_tail[: channel.factors], flat, span, scratch.wide[1, :span])
    if channel.swings:
        combine(factors[:2], flat[TAIL_POWERS * span :], span, scratch.wide[2, :span])


@compiled
def _model_and_derivatives(
    channel: Channel, slot: int, models: Models, tails: Tails, scratch: Scratch, warmth: float
) -> None:
    """c(x) and its five derivatives, into six rows of `Scratch.small`."""
    small = scratch.small
    wide = scratch.wide
    point = scratch.vectors[POINT]
    components = models.patches.shape[2]
    count = tails.constant.shape[1]
    size = clip(point[SIZE], cuts.SMALLEST_SIZE, 1.0)
    arrival = clip(point[ARRIVAL], channel.arrival_low, channel.arrival_high)
    tangents(channel, slot, models.patches, models.first_patch, models.knot, size, arrival, small)
    for k in range(components):
        small[0, k] += (point[SIZE] - size) * small[1, k] + (point[ARRIVAL] - arrival) * small[2, k]
    small[0, components] = 1
    lone = small[0, : components + 1]
    _mix(channel, tails.mixing[channel.place], point, warmth, scratch, (components + 1) * count)
    by = small[_LOCAL + 1 :]
    combine(lone, wide[0], count, small[_LOCAL, :count])
    combine(small[1, :components], wide[0], count, by[SIZE, :count])
    combine(small[2, :components], wide[0], count, by[ARRIVAL, :count])
    combine(lone, wide[1], count, by[TAIL, :count])
    if channel.swings:
        combine(lone, wide[2], count, by[SWING, :count])
    for number in range(count):
        by[SWING, number] = by[SWING, number] if channel.swings else 0
        by[OFFSET, number] = tails.constant[channel.place, number]
        small[_LOCAL, number] += point[OFFSET] * by[OFFSET, number]


@compiled
def _gauss_newton_step(scratch: Scratch, count: int, prior: Prior) -> bool:
    """Move the point, and leave its covariance in `Scratch.matrix`.

    Returns whether another step is needed.
    """
    small = scratch.small
    hessian = scratch.matrix
    point = scratch.vectors[POINT]
    gradient = scratch.vectors[_GRADIENT]
    step = scratch.vectors[_STEP]
    for row in range(1 + COORDINATES):
        combine(small[_LOCAL + row, :count], scratch.window[_RESPONSES], count, small[_SEEN + row, :count])
    jacobian = small[_SEEN + 1 :]
    gradient[:] = 0
    hessian[:] = 0
    for number in range(count):
        miss = double(small[_WHITE, number]) - small[_SEEN, number]
        for row in range(COORDINATES):
            gradient[row] += jacobian[row, number] * miss
            for column in range(COORDINATES):
                hessian[row, column] += double(jacobian[row, number]) * jacobian[column, number]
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
    for row in range(COORDINATES):
        step[row] /= longest
        point[row] += step[row]
        moving |= abs(step[row]) > cuts.WINDOW_TOLERANCE[row]
        small[_FACTORS, 1 + row] = step[row]
    small[_FACTORS, 0] = 1
    moves = small[_FACTORS, : 1 + COORDINATES]
    combine(moves, scratch.flat_small[_LOCAL * small.shape[1] :], small.shape[1], small[_FITTED, :count])
    return moving


@compiled
def _whiten(channel: Channel, tails: Tails, scratch: Scratch, start: int, end: int) -> None:
    """Whiten the projections, and make the responses A^T, which take coefficients to those numbers."""
    count = tails.constant.shape[1]
    overlap = scratch.window[_OVERLAP]
    response = scratch.small[_SEEN, :count]
    triangle = tails.whiteners[channel.place, start, end]
    later = tails.overlaps[channel.place, WINDOW_STARTS + end]
    earlier = tails.overlaps[channel.place, start]
    for at in range(len(overlap)):
        overlap[at] = later[at] - earlier[at]
    for row in range(count):
        weights = triangle[row * (row + 1) // 2 :][: row + 1]
        scratch.small[_WHITE, row] = dot(weights, scratch.small[_PROJECTIONS])
        combine(weights, overlap, count, response)
        for column in range(count):
            scratch.window[_RESPONSES, column * count + row] = response[column]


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
    small[_PROJECTIONS, :count] = 0
    project(levels, weights, channel.samples, small[_PROJECTIONS, : channel.coefficients])
    _whiten(channel, tails, scratch, start, end)
    for _ in range(cuts.MAX_WINDOW_STEPS):
        _model_and_derivatives(channel, slot, models, tails, scratch, prior.warmth)
        if not _gauss_newton_step(scratch, count, prior):
            break
    basis = weights[channel.coefficients * channel.samples :]
    combine(small[_FITTED, : channel.coefficients], basis, channel.samples, left)
    total = np.float32(0)
    chi_squared = 0.0
    for at in range(len(left)):
        left[at] = levels[at] - left[at]
        total += left[at]
    combine(small[_FITTED, :count], scratch.window[_RESPONSES], count, small[_SEEN, :count])
    for number in range(count):
        chi_squared += (small[_WHITE, number] - small[_SEEN, number]) ** 2
    variance = dot(left, left) / len(left) - (total / len(left)) ** 2
    height = double(dot(left, weights[2 * channel.coefficients * channel.samples :]))
    return Fit(0.0 if variance < 0 else math.sqrt(variance), height, chi_squared)


@compiled
def _shift_factors(tail: float, swing: float, past: tuple[float, float, float], out: Floats) -> None:
    """`shift_factors`, into three rows."""
    powers = SHIFT_TERMS[0]
    out[:] = 0
    power = 1.0
    for row in range(powers):
        out[1, row] = (row + 1) * power
        power *= tail
        out[0, row] = power
    for number, state in enumerate((swing, past[0], past[1], past[2])):
        row = powers + 3 * number
        out[0, row] = out[1, row + 1] = state
        out[0, row + 1] = state * tail
        out[0, row + 2] = state**2
    out[2, powers] = 1
    out[2, powers + 1] = tail
    out[2, powers + 2] = 2 * swing


@compiled
def sizes(
    channel: Channel, tails: Tails, scratch: Scratch, past: tuple[float, float, float]
) -> tuple[float, float, float]:
    cubics = tails.shift[channel.place]
    point = scratch.vectors[POINT]
    gradient = scratch.vectors[_GRADIENT]
    fuller = channel.factors > TAIL_POWERS
    count = SHIFT_FACTORS if fuller else SHIFT_TERMS[0]
    factors = scratch.shift_factors
    terms = scratch.small[_FACTORS, : count * SHIFT_TERMS[1]]
    size = point[SIZE]
    tail = point[TAIL]
    _shift_factors(tail, point[SWING], past, factors)
    across = 2 * size - 1
    here = 0.0
    gradient[:] = 0
    gradient[SIZE] = 1
    for row in range(count):
        value = slope = 0.0
        term = factors[0, row]
        for power in range(SHIFT_TERMS[1]):
            slope = slope * across + value
            value = value * across + cubics[row, SHIFT_TERMS[1] - 1 - power]
            terms[row * SHIFT_TERMS[1] + power] = term
            term *= across
        here += factors[0, row] * value
        gradient[SIZE] += 2 * factors[0, row] * slope
        gradient[TAIL] += factors[1, row] * value
        gradient[SWING] += factors[2, row] * value
    variance = 0.0
    for row in range(COORDINATES):
        for column in range(COORDINATES):
            variance += gradient[row] * scratch.matrix[row, column] * gradient[column]
    tail_cell = index(math.sqrt(abs(tail)) * SHIFT_CELLS, SHIFT_CELLS - 1)
    size_cell = index(size * SHIFT_CELLS, SHIFT_CELLS - 1)
    shift_sigma = abs(tail) * tails.shift_sigma[channel.place, tail_cell, size_cell]
    if fuller:
        along = scratch.small[_FACTORS + 1, : len(terms)]
        combine(terms, tails.shift_root[channel.place], len(terms), along)
        shift_sigma += math.sqrt(dot(along, along))
    return size + here, math.sqrt(abs(variance)), shift_sigma

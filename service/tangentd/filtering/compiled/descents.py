"""The loops behind the twins of `Surfaces.nearest` and of `pileup.descent`, which state their equations."""

from typing import Annotated, Any

import numba
import numpy as np

from tangentd.arrays import TINY
from tangentd.bank import SIZE_CELLS, WINDOW_STARTS
from tangentd.filtering.compiled.basics import (
    Floats1,
    Floats2,
    Ints1,
    Ints2,
    OutFloats1,
    Packed2,
    Packed3,
    Packed4,
    loop,
    numba_type,
    part,
)
from tangentd.filtering.compiled.passes import group_end
from tangentd.filtering.compiled.products import multiply, on_stack
from tangentd.filtering.pileup.descent import ARRIVAL, COORDINATES, HESSIAN_RIDGE, OFFSET, SIZE, SWING, TAIL
from tangentd.filtering.surfaces import LEAST_INDEPENDENCE, SMALLEST_SIZE

# The `patches`, `first_patch`, `knot`, `arrival` and `first_order` of `Surfaces`.
_PARTS = numba_type(Packed3), numba.int32[:, ::1], numba_type(Packed2), numba_type(Packed2), numba.bool_[::1]
Surfaces = Annotated[tuple[Any, ...], numba.types.Tuple(_PARTS)]
single: Any = np.float32
double: Any = np.float64
_SEEN = 1 + COORDINATES  # rows: a model or its miss, and its derivatives


@part
def _clip(value: float, low: float, high: float) -> float:
    """NaN becomes `low`, so that no index is ever made from it."""
    return (high if value > high else value) if value > low else low


@part
def _hold(surfaces: Surfaces, slot: int, size: float, arrival: float) -> tuple[float, float]:
    """The nearest point within the model's range."""
    earliest, latest = surfaces[3][0, slot], surfaces[3][1, slot]
    return _clip(size, single(SMALLEST_SIZE), single(1)), _clip(arrival, earliest, latest)


@part
def _tangents(
    surfaces: Surfaces, slot: int, size: float, arrival: float, terms: Packed2, out: Packed2
) -> None:
    patches, first_patch, knots, arrivals, first_order = surfaces
    low, width = arrivals[0, slot], arrivals[2, slot]
    cell = int(size * single(SIZE_CELLS))
    segment = _clip(np.floor((arrival - low) / width), single(0), arrivals[3, slot])
    s = size - knots[slot, cell]
    a = arrival - (low + (segment + single(0.5)) * width)
    s_powers, s_slopes = (single(1), s, s * s, s * s * s), (single(0), single(1), s + s, single(3) * s * s)
    a_powers, a_slopes = (single(1), a, a * a, a * a * a), (single(0), single(1), a + a, single(3) * a * a)
    for i in range(4):
        for j in range(4):
            terms[0, 4 * i + j] = s_powers[i] * a_powers[j]
            terms[1, 4 * i + j] = single(0) if j and first_order[slot] else s_slopes[i] * a_powers[j]
            terms[2, 4 * i + j] = s_powers[i] * a_slopes[j]
    multiply(terms, patches[first_patch[slot, cell] + int(segment)], out[:3, : patches.shape[2]])


@loop
def nearest(
    begin: int,
    end: int,
    scratch: Packed3,
    surfaces: Surfaces,
    first_guess: Packed3,
    slots: Ints1,
    coefficients: Floats2,
    most_steps: int,
    tolerance: Floats1,
    place: Packed2,
    model: Packed2,
) -> None:
    local = scratch[1]
    for record in range(begin, end):
        slot = slots[record]
        size = arrival = single(0)
        for k in range(model.shape[1]):
            size += first_guess[slot, 0, k] * coefficients[record, k]
            arrival += first_guess[slot, 1, k] * coefficients[record, k]
        size, arrival = _hold(surfaces, slot, size, arrival / _hold(surfaces, slot, size, arrival)[0])
        for _ in range(most_steps):
            _tangents(surfaces, slot, size, arrival, scratch[0], local)
            size_squared = single(TINY)
            arrival_squared = crossed = size_seen = arrival_seen = single(0)
            for k in range(model.shape[1]):
                offset = coefficients[record, k] - local[0, k]
                size_squared += local[1, k] * local[1, k]
                arrival_squared += local[2, k] * local[2, k]
                crossed += local[1, k] * local[2, k]
                size_seen += local[1, k] * offset
                arrival_seen += local[2, k] * offset
            overlap = crossed / size_squared
            least = single(LEAST_INDEPENDENCE) * arrival_squared + single(TINY)
            by_arrival = (arrival_seen - overlap * size_seen) / max(
                arrival_squared - overlap * crossed, least
            )
            by_size = size_seen / size_squared - overlap * by_arrival
            place[0, record], place[1, record] = size + by_size, arrival + by_arrival
            next_size, next_arrival = _hold(surfaces, slot, size + by_size, arrival + by_arrival)
            if abs(next_size - size) <= tolerance[0] and abs(next_arrival - arrival) <= tolerance[1]:
                break
            size, arrival = next_size, next_arrival
        for k in range(model.shape[1]):
            model[record, k] = local[0, k] + by_size * local[1, k] + by_arrival * local[2, k]


@part
def _power(base: float, exponent: int) -> float:
    result = single(1)
    for _ in range(exponent):
        result *= base
    return result


@part
def _factors(powers: Ints2, tail: float, swing: float, warmth: float, out: Packed2) -> None:
    """The rows of `out` become f, df/dh and df/ds."""
    for factor in range(len(powers)):
        of_tail, of_swing = powers[factor, 0], powers[factor, 1]
        warm = _power(warmth, powers[factor, 2])
        out[0, factor] = _power(tail, of_tail) * _power(swing, of_swing) * warm
        out[1, factor] = single(of_tail) * _power(tail, of_tail - 1) * _power(swing, of_swing) * warm
        out[2, factor] = single(of_swing) * _power(tail, of_tail) * _power(swing, of_swing - 1) * warm


@part
def _gauss_newton_step(
    seen: Packed2, count: int, weight: Floats1, centre: Floats1, point: Floats1, out: Packed2
) -> None:
    """The first five rows of `out` become H^-1, and the sixth the step."""
    system = on_stack(_SEEN)  # H, with the gradient as its last column
    for i in range(_SEEN):
        for j in range(_SEEN):
            system[i, j] = 0
    for k in range(count):
        for i in range(COORDINATES):
            system[i, COORDINATES] += double(seen[1 + i, k]) * double(seen[0, k])
            for j in range(COORDINATES):
                system[i, j] += double(seen[1 + i, k]) * double(seen[1 + j, k])
    for i in range(COORDINATES):
        system[i, COORDINATES] -= weight[i] * (point[i] - centre[i])
        system[i, i] += HESSIAN_RIDGE * system[i, i] + weight[i]
    for pivot in range(COORDINATES):
        scale = 1 / system[pivot, pivot]
        system[pivot, pivot] = 1
        for j in range(_SEEN):
            system[pivot, j] *= scale
        for i in range(COORDINATES):
            if i != pivot:
                factor = system[i, pivot]
                system[i, pivot] = 0
                for j in range(_SEEN):
                    system[i, j] -= factor * system[pivot, j]
    for i in range(COORDINATES):
        for j in range(_SEEN):
            out[j, i] = system[i, j]


@loop
def descend(
    begin: int,
    end: int,
    scratch: Packed3,
    powers: Ints2,
    mixing: Packed3,
    whiteners: Packed4,
    overlaps: Packed4,
    surfaces: Surfaces,
    slots: Ints1,
    projections: Floats2,
    window: Ints2,
    centre: Floats2,
    weight: Floats2,
    warmth: Floats1,
    most_steps: int,
    tolerance: Floats1,
    longest_step: Floats1,
    points: Packed2,
    covariance: Packed3,
    chi_squared: OutFloats1,
    coefficients: Packed2,
) -> None:
    count = mixing.shape[2]
    components = surfaces[0].shape[2]
    block = (components + 1) * count  # the size of one M_p
    # The last rows of `plain` and `white` are P d and y. The rest are (P B^T)^T and A^T.
    whitener, plain, white, lone, factors = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4]
    local, seen, solution, terms = scratch[5], scratch[6], scratch[7], scratch[8]
    # The sums over p of f_p M_p, and of their two derivatives.
    flat_mixed = scratch[9:].reshape(-1)[: 3 * block].reshape(3, block)
    mixed = flat_mixed.reshape(3, components + 1, count)
    lone[0, components] = 1
    for record in range(begin, end):
        slot, point, start, stop = slots[record], points[:, record], window[0, record], window[1, record]
        matrices, constant = mixing[slot, :-1].reshape(len(powers), block), mixing[slot, -1]
        for i in range(count):
            plain[count, i] = projections[record, i]
            local[1 + OFFSET, i] = constant[i]
            for j in range(i + 1):
                whitener[j, i] = whiteners[slot, start, stop, i * (i + 1) // 2 + j]
            for j in range(count):
                plain[i, j] = overlaps[slot, WINDOW_STARTS + stop, i, j] - overlaps[slot, start, i, j]
        multiply(plain, whitener[:count], white[: count + 1, :count])

        for _ in range(most_steps):
            size, arrival = _hold(surfaces, slot, point[SIZE], point[ARRIVAL])
            _tangents(surfaces, slot, size, arrival, terms, lone)
            past_size, past_arrival, offset = point[SIZE] - size, point[ARRIVAL] - arrival, point[OFFSET]
            for k in range(components):
                lone[0, k] += past_size * lone[1, k] + past_arrival * lone[2, k]
            _factors(powers, point[TAIL], point[SWING], warmth[record], factors)
            multiply(factors, matrices, flat_mixed)
            multiply(lone, mixed[0], local[:3, :count])
            multiply(lone, mixed[1], local[1 + TAIL : 2 + TAIL, :count])
            multiply(lone, mixed[2], local[1 + SWING : 2 + SWING, :count])
            for k in range(count):
                local[0, k] += offset * constant[k]
            multiply(local, white[:count], seen[:_SEEN, :count])
            for k in range(count):
                seen[0, k] = white[count, k] - seen[0, k]
            _gauss_newton_step(seen, count, weight[:, record], centre[:, record], point, solution)
            steps, excess, settled = solution[COORDINATES], single(1), True
            for i in range(COORDINATES):
                excess = max(excess, abs(steps[i]) / longest_step[i])
            for i in range(COORDINATES):
                steps[i] /= excess
                point[i] += steps[i]
                settled &= not abs(steps[i]) > tolerance[i]
            if settled:
                break

        chi_squared[record] = 0
        for k in range(count):
            value, miss = local[0, k], seen[0, k]
            for i in range(COORDINATES):
                value += steps[i] * local[1 + i, k]
                miss -= steps[i] * seen[1 + i, k]
            coefficients[record, k] = value
            chi_squared[record] += miss * miss
        for i in range(COORDINATES):
            for j in range(COORDINATES):
                covariance[i, j, record] = solution[i, j]


@loop
def lengths(
    begin: int,
    end: int,
    products: Packed2,
    matrices: Packed3,
    slots: Ints1,
    vectors: Packed2,
    out: OutFloats1,
) -> None:
    while begin < end:
        after = group_end(slots, begin, end)
        multiply(vectors[begin:after], matrices[slots[begin]], products[: after - begin])
        for member in range(after - begin):
            squares = single(0)
            for k in range(products.shape[1]):
                squares += products[member, k] * products[member, k]
            out[begin + member] = np.sqrt(squares)
        begin = after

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
from tangentd.filtering.compiled.products import multiply, multiply_transposed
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
def _mixing_terms(
    powers: Ints2, lone: Packed2, count: int, point: Floats1, warmth: float, terms: Packed2
) -> None:
    """What multiplies each row of the mixing matrices, for the model and for its five derivatives."""
    tail, swing = point[TAIL], point[SWING]
    for factor in range(len(powers)):
        of_tail, of_swing = powers[factor, 0], powers[factor, 1]
        warm = _power(warmth, powers[factor, 2])
        value = _power(tail, of_tail) * _power(swing, of_swing) * warm
        by_tail = single(of_tail) * _power(tail, of_tail - 1) * _power(swing, of_swing) * warm
        by_swing = single(of_swing) * _power(tail, of_tail) * _power(swing, of_swing - 1) * warm
        own = terms[:, factor * count :]
        for k in range(count):
            own[0, k] = value * lone[0, k]
            own[1 + SIZE, k] = value * lone[1, k]
            own[1 + ARRIVAL, k] = value * lone[2, k]
            own[1 + TAIL, k] = by_tail * lone[0, k]
            own[1 + SWING, k] = by_swing * lone[0, k]
    terms[0, len(powers) * count] = point[OFFSET]


@part
def _gauss_newton_step(seen: Packed2, weight: Floats1, centre: Floats1, point: Floats1, system: Any) -> None:
    """Leaves H^-1 in the first five columns of `system`, which is float64, and the step in the sixth."""
    for i in range(COORDINATES):
        for j in range(i + 2):
            total = 0.0
            for k in range(seen.shape[1]):
                total += double(seen[1 + i, k]) * double(seen[j, k])
            if j:
                system[i, j - 1] = system[j - 1, i] = total
            else:
                system[i, COORDINATES] = total - weight[i] * (point[i] - centre[i])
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
    whitener, lone, terms = scratch[0, :count, :count], scratch[1], scratch[2]
    # The last rows of these two are P d and y. The rest are (P B^T)^T and A^T.
    plain, white = scratch[3, : count + 1, :count], scratch[4, : count + 1, :count]
    local, seen = scratch[5, :_SEEN, :count], scratch[6, :_SEEN, :count]
    system = scratch[7].view(np.float64)
    lone[0, components] = terms[1 + OFFSET, mixing.shape[1] - 1] = 1
    for record in range(begin, end):
        slot, point = slots[record], points[:, record]
        packed = whiteners[slot, window[0, record], window[1, record]]
        before, through = overlaps[slot, window[0, record]], overlaps[slot, WINDOW_STARTS + window[1, record]]
        for i in range(count):
            plain[count, i] = projections[record, i]
            for j in range(i + 1):
                whitener[j, i] = packed[i * (i + 1) // 2 + j]
            for j in range(count):
                plain[i, j] = through[i, j] - before[i, j]
        multiply(plain, whitener, white)

        for _ in range(most_steps):
            size, arrival = _hold(surfaces, slot, point[SIZE], point[ARRIVAL])
            _tangents(surfaces, slot, size, arrival, scratch[8], lone)
            for k in range(components):
                lone[0, k] += (point[SIZE] - size) * lone[1, k] + (point[ARRIVAL] - arrival) * lone[2, k]
            _mixing_terms(powers, lone, components + 1, point, warmth[record], terms)
            multiply(terms, mixing[slot], local)
            multiply(local, white[:count], seen)
            for k in range(count):
                seen[0, k] = white[count, k] - seen[0, k]
            _gauss_newton_step(seen, weight[:, record], centre[:, record], point, system)
            excess = 1.0
            for i in range(COORDINATES):
                excess = max(excess, abs(system[i, COORDINATES]) / longest_step[i])
            settled = True
            for i in range(COORDINATES):
                step = single(system[i, COORDINATES] / excess)
                point[i] += step
                settled &= not abs(step) > tolerance[i]
                for k in range(count):
                    local[0, k] += step * local[1 + i, k]
            if settled:
                break

        multiply(local[:1], white[:count], seen[:1])
        for k in range(count):
            coefficients[record, k] = local[0, k]
            seen[0, k] -= white[count, k]
        multiply_transposed(seen[:1], seen[:1], local[:1, :1])
        chi_squared[record] = local[0, 0]
        for i in range(COORDINATES):
            for j in range(COORDINATES):
                covariance[i, j, record] = system[i, j]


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

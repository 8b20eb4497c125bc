"""A record as a lone pulse: `projection`, `surfaces` and `lone`."""

import math
from typing import NamedTuple

import numpy as np

from tangentd.bank import SIZE_CELLS
from tangentd.filtering.compiled.basics import clip, compiled, dot, index, invert, real, subtract
from tangentd.filtering.compiled.tables import DEPARTURES, correction
from tangentd.filtering.lone import EXPLAINED, MOST_GAIN_ERROR
from tangentd.filtering.onsets import LEVEL_SAMPLES
from tangentd.filtering.stacks import Channel, Models, Scratch
from tangentd.filtering.surfaces import ARRIVAL_TOLERANCE, MAX_STEPS, SIZE_TOLERANCE, SMALLEST_SIZE
from tangentd.filtering.tables import LEAST_RELATIVE_SIZE
from tangentd.records import Array

# Rows of `Scratch.small`. The surface and its two tangents take three.
SURFACE = 0
COEFFICIENTS = 3
INSIDE = 4
MODEL = 5
FREE_ROWS = 6


class LoneFit(NamedTuple):
    size: float
    arrival: float
    outside: float
    residual: float
    extra_height: float
    distance: float  # chi-squared, from the model
    departure_gain: float  # the part of the residual correction that the departures give


@compiled
def alignment_delay(own: Channel, raw: Array, levels: Array) -> int:
    start = int(own.align_start)
    count = int(own.align_stop - own.align_start)
    mean = 0.0
    height = -math.inf
    for at in range(max(count, LEVEL_SAMPLES)):
        step = np.int64(raw[start + min(at, count - 1)]) - np.int64(raw[start])
        levels[at] = (step * int(own.align_polarity) + 8192) & 0xFFFF
        mean += levels[at] / LEVEL_SAMPLES * (at < LEVEL_SAMPLES)
        height = max(height, real(levels[at]))
    first = 0
    for at in range(count):
        if levels[at] - mean > (height - mean) / 2:
            break
        if levels[at] - mean < own.align_floor + own.align_fraction * (height - mean):
            first = at + 1
    return int(own.align_latest - clip(real(start + first), own.align_earliest, own.align_latest))


@compiled
def _relative(own: Channel, raw: Array, data: Array) -> float:
    origin = np.uint16(raw[0] + np.uint16(own.centre))
    for at in range(len(data)):
        data[at] = np.int16(raw[at] - origin)
    return real(origin)


@compiled
def pretrigger(own: Channel, weights: Array, raw: Array, levels: Array) -> tuple[float, float]:
    """The baseline and the slope."""
    data = levels[: own.pretrigger]
    at = own.weights_at + (own.components + 1) * own.samples
    origin = _relative(own, raw, data)
    return origin + real(dot(data, weights[at:])), real(dot(data, weights[at + own.samples :]))


@compiled
def tangents(
    own: Channel,
    slot: int,
    patches: Array,
    first_patch: Array,
    knot: Array,
    size: float,
    arrival: float,
    out: Array,
) -> None:
    cell = index(size * SIZE_CELLS, SIZE_CELLS)
    segment = index((arrival - own.arrival_low) / own.arrival_width, int(own.arrival_last))
    patch = patches[first_patch[slot, cell] + segment]
    s = np.float32(size - knot[slot, cell])
    a = np.float32(arrival - (own.arrival_low + (segment + 0.5) * own.arrival_width))
    two = np.float32(2)
    three = np.float32(3)
    for k in range(patch.shape[1]):
        value = by_size = by_arrival = np.float32(0)
        for power in range(3, -1, -1):
            c0 = patch[4 * power, k]
            c1 = patch[4 * power + 1, k]
            c2 = patch[4 * power + 2, k]
            c3 = patch[4 * power + 3, k]
            by_size = by_size * s + value
            value = value * s + (c0 + a * (c1 + a * (c2 + a * c3)))
            by_arrival = by_arrival * s + (c1 + a * (two * c2 + a * three * c3))
        if own.first_order:
            by_size = patch[4, k] + s * (two * patch[8, k] + s * three * patch[12, k])
        out[0, k] = value
        out[1, k] = by_size
        out[2, k] = by_arrival


@compiled
def _nearest(own: Channel, slot: int, models: Models, small: Array) -> tuple[float, float]:
    count = own.components
    coefficients = small[COEFFICIENTS, :count]
    model = small[MODEL, :count]
    value = small[SURFACE, :count]
    by_size = small[SURFACE + 1, :count]
    by_arrival = small[SURFACE + 2, :count]
    size = clip(real(dot(coefficients, models.start[slot, 0])), SMALLEST_SIZE, 1.0)
    arrival = clip(real(dot(coefficients, models.start[slot, 1])) / size, own.arrival_low, own.arrival_high)
    found_size = size
    found_arrival = arrival
    for _ in range(MAX_STEPS):
        tangents(own, slot, models.patches, models.first_patch, models.knot, size, arrival, small)
        ss = sa = aa = along_size = along_arrival = 0.0
        for k in range(count):
            offset = coefficients[k] - value[k]
            ss = ss + by_size[k] ** 2
            sa = sa + by_size[k] * by_arrival[k]
            aa = aa + by_arrival[k] ** 2
            along_size = along_size + by_size[k] * offset
            along_arrival = along_arrival + by_arrival[k] * offset
        lean = sa / (ss + 1e-12)
        later = (along_arrival - lean * along_size) / max(aa - lean * sa, aa * 1e-5 + 1e-12)
        larger = along_size / (ss + 1e-12) - lean * later
        for k in range(count):
            model[k] = value[k] + larger * by_size[k] + later * by_arrival[k]
        found_size = size + larger
        found_arrival = arrival + later
        next_size = clip(found_size, SMALLEST_SIZE, 1.0)
        next_arrival = clip(found_arrival, own.arrival_low, own.arrival_high)
        if abs(next_size - size) <= SIZE_TOLERANCE and abs(next_arrival - arrival) <= ARRIVAL_TOLERANCE:
            break
        size = next_size
        arrival = next_arrival
    return found_size, found_arrival


@compiled
def fit_lone(own: Channel, slot: int, models: Models, scratch: Scratch, raw: Array) -> LoneFit:
    count = own.components
    samples = own.samples
    small = scratch.small
    data = scratch.levels[0, :samples]
    weights = models.weights[own.weights_at :]
    _relative(own, raw, data)
    for k in range(count):
        small[COEFFICIENTS, count - 1 - k] = dot(data, weights[k * samples :])
    extra_height = real(dot(data, weights[count * samples :]))
    total = np.float32(0)
    for at in range(samples):
        total += data[at]
    mean = np.float32(total / samples)
    for at in range(samples):
        data[at] -= mean
    for k in range(count):  # each direction is used twice while it is in the nearest cache
        direction = weights[(count + 4 + k) * samples :]
        small[INSIDE, k] = dot(data, direction)
        subtract(data, small[INSIDE, k], direction)
    size, arrival = _nearest(own, slot, models, small)
    outside = real(dot(data, data))
    inside = gain = distance = 0.0
    for k in range(count):
        small[INSIDE, k] -= small[MODEL, k] * models.norms[slot, k]
        inside += small[INSIDE, k] ** 2
        extra_height -= small[MODEL, k] * models.response[slot, k]
        departure = small[COEFFICIENTS, k] - small[MODEL, k]
        distance += departure**2 * (not own.first_order)
        gain += departure * correction(models.corrections, slot, size, DEPARTURES + 1 + k)
    gain += extra_height * correction(models.corrections, slot, size, DEPARTURES)
    gain /= clip(size, LEAST_RELATIVE_SIZE, 1.0)
    return LoneFit(
        size, arrival, outside, math.sqrt((outside + inside) / samples), extra_height, distance, gain
    )


@compiled
def gain_error(
    own: Channel, slot: int, models: Models, scratch: Scratch, fit: LoneFit, allowed: float
) -> float:
    """For the record that was last fitted."""
    small = scratch.small
    normal = scratch.matrix
    along = scratch.vectors[0]
    size = clip(fit.size, SMALLEST_SIZE, 1.0)
    arrival = clip(fit.arrival, own.arrival_low, own.arrival_high)
    tangents(own, slot, models.patches, models.first_patch, models.knot, size, arrival, small)
    for row in range(4):
        along[row] = 0
        for column in range(4):
            normal[row, column] = row == column == 3
    before = 0.0
    for k in range(own.components):
        norm = real(models.norms[slot, k])
        inside = real(small[INSIDE, k])
        before += inside**2
        for row in range(3):
            along[row] += small[row, k] * norm * inside
            for column in range(3):
                normal[row, column] += small[row, k] * norm * (small[column, k] * norm)
    invert(normal)
    left = before
    for row in range(3):
        for column in range(3):
            left -= along[row] * normal[row, column] * along[column]
    error = normal[0, 0] * along[0] + normal[0, 1] * along[1] + normal[0, 2] * along[2]
    explained = left + fit.outside < allowed and left < (1 - EXPLAINED) * before
    return error if explained and abs(error) < MOST_GAIN_ERROR else 0.0

"""A record as a lone pulse: `projection`, `surfaces` and `lone`."""

import math
from typing import NamedTuple

import numpy as np

from tangentd.arrays import Floats, Ints, Samples
from tangentd.bank import SIZE_CELLS
from tangentd.filtering import cuts
from tangentd.filtering.compiled.basics import clip, compiled, dot, double, index, invert, subtract
from tangentd.filtering.compiled.lanes import combine, project
from tangentd.filtering.compiled.size_tables import DEPARTURES, correction
from tangentd.filtering.kernel_arrays import Channel, Models, Scratch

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
    chi_squared: float  # from the model
    departure_gain: float  # the part of the residual correction that the departures give


@compiled
def alignment_delay(channel: Channel, raw: Samples, levels: Floats) -> int:
    start = int(channel.align_start)
    count = int(channel.align_stop - channel.align_start)
    mean = 0.0
    height = -math.inf
    for at in range(max(count, cuts.LEVEL_SAMPLES)):
        step = np.int64(raw[start + min(at, count - 1)]) - np.int64(raw[start])
        levels[at] = (step * int(channel.align_polarity) + cuts.ROOM_BELOW_RISE) & 0xFFFF
        mean += levels[at] / cuts.LEVEL_SAMPLES * (at < cuts.LEVEL_SAMPLES)
        height = max(height, double(levels[at]))
    first = 0
    for at in range(count):
        if levels[at] - mean > (height - mean) / 2:
            break
        if levels[at] - mean < channel.align_floor + channel.align_fraction * (height - mean):
            first = at + 1
    return int(
        channel.align_latest - clip(double(start + first), channel.align_earliest, channel.align_latest)
    )


@compiled
def _relative(channel: Channel, raw: Samples, data: Floats) -> float:
    origin = np.uint16(raw[0] + np.uint16(channel.centre))
    for at in range(len(data)):
        data[at] = np.int16(raw[at] - origin)
    return double(origin)


@compiled
def pretrigger(channel: Channel, weights: Floats, raw: Samples, levels: Floats) -> tuple[float, float]:
    """The baseline and the slope."""
    data = levels[: channel.pretrigger]
    at = channel.weights_at + (channel.components + 1) * channel.samples
    origin = _relative(channel, raw, data)
    return origin + double(dot(data, weights[at:])), double(dot(data, weights[at + channel.samples :]))


@compiled
def tangents(
    channel: Channel,
    slot: int,
    patches: Floats,
    first_patch: Ints,
    knot: Floats,
    size: float,
    arrival: float,
    out: Floats,
) -> None:
    """v, dv/dsize and dv/darrival into the first three rows of `out`, by Horner's rule in s and a."""
    cell = index(size * SIZE_CELLS, SIZE_CELLS)
    segment = index((arrival - channel.arrival_low) / channel.arrival_width, int(channel.arrival_last))
    patch = patches[first_patch[slot, cell] + segment]
    s = np.float32(size - knot[slot, cell])
    a = np.float32(arrival - (channel.arrival_low + (segment + 0.5) * channel.arrival_width))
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
        if channel.first_order:
            by_size = patch[4, k] + s * (two * patch[8, k] + s * three * patch[12, k])
        out[0, k] = value
        out[1, k] = by_size
        out[2, k] = by_arrival


@compiled
def tangent_step(
    coefficients: Floats, value: Floats, along_size: Floats, along_arrival: Floats
) -> tuple[float, float]:
    """The moves in size and in arrival: (J^T J)^-1 J^T (coefficients - value)."""
    size_squared = cuts.TINY
    arrival_squared = crossed = size_seen = arrival_seen = 0.0
    for k in range(len(coefficients)):
        offset = coefficients[k] - value[k]
        size_squared += along_size[k] ** 2
        arrival_squared += along_arrival[k] ** 2
        crossed += along_size[k] * along_arrival[k]
        size_seen += along_size[k] * offset
        arrival_seen += along_arrival[k] * offset
    overlap = crossed / size_squared
    independent = max(
        arrival_squared - overlap * crossed, cuts.LEAST_INDEPENDENCE * arrival_squared + cuts.TINY
    )
    arrival = (arrival_seen - overlap * size_seen) / independent
    return size_seen / size_squared - overlap * arrival, arrival


@compiled
def _nearest(channel: Channel, slot: int, models: Models, small: Floats) -> tuple[float, float]:
    """Size and arrival. The model there is left in `small`."""
    count = channel.components
    coefficients = small[COEFFICIENTS, :count]
    model = small[MODEL, :count]
    value = small[SURFACE, :count]
    by_size = small[SURFACE + 1, :count]
    by_arrival = small[SURFACE + 2, :count]
    size = clip(double(dot(coefficients, models.first_guess[slot, 0])), cuts.SMALLEST_SIZE, 1.0)
    arrival = double(dot(coefficients, models.first_guess[slot, 1])) / size
    arrival = clip(arrival, channel.arrival_low, channel.arrival_high)
    found_size = size
    found_arrival = arrival
    for _ in range(cuts.MAX_STEPS):
        tangents(channel, slot, models.patches, models.first_patch, models.knot, size, arrival, small)
        larger, later = tangent_step(coefficients, value, by_size, by_arrival)
        for k in range(count):
            model[k] = value[k] + larger * by_size[k] + later * by_arrival[k]
        found_size = size + larger
        found_arrival = arrival + later
        next_size = clip(found_size, cuts.SMALLEST_SIZE, 1.0)
        next_arrival = clip(found_arrival, channel.arrival_low, channel.arrival_high)
        if (
            abs(next_size - size) <= cuts.SIZE_TOLERANCE
            and abs(next_arrival - arrival) <= cuts.ARRIVAL_TOLERANCE
        ):
            break
        size = next_size
        arrival = next_arrival
    return found_size, found_arrival


@compiled
def fit_lone(channel: Channel, slot: int, models: Models, scratch: Scratch, raw: Samples) -> LoneFit:
    count = channel.components
    samples = channel.samples
    small = scratch.small
    data = scratch.levels[0, :samples]
    weights = models.weights[channel.weights_at :]
    _relative(channel, raw, data)
    project(data, weights, samples, small[MODEL, : count + 1])
    for k in range(count):
        small[COEFFICIENTS, k] = small[MODEL, count - 1 - k]
    extra_height = double(small[MODEL, count])
    total = np.float32(0)
    for at in range(samples):
        total += data[at]
    mean = np.float32(total / samples)
    for at in range(samples):
        data[at] -= mean
    directions = weights[(count + 4) * samples :]
    fitted = scratch.levels[1, :samples]
    project(data, directions, samples, small[INSIDE, :count])
    combine(small[INSIDE, :count], directions, samples, fitted)
    subtract(data, np.float32(1), fitted)
    size, arrival = _nearest(channel, slot, models, small)
    outside = double(dot(data, data))
    inside = gain = chi_squared = 0.0
    for k in range(count):
        small[INSIDE, k] -= small[MODEL, k] * models.norms[slot, k]
        inside += small[INSIDE, k] ** 2
        extra_height -= small[MODEL, k] * models.optimal_response[slot, k]
        departure = small[COEFFICIENTS, k] - small[MODEL, k]
        chi_squared += departure**2 * (not channel.first_order)
        gain += departure * correction(models.corrections, slot, size, DEPARTURES + 1 + k)
    gain += extra_height * correction(models.corrections, slot, size, DEPARTURES)
    gain /= clip(size, cuts.LEAST_RELATIVE_SIZE, 1.0)
    return LoneFit(
        size=size,
        arrival=arrival,
        outside=outside,
        residual=math.sqrt((outside + inside) / samples),
        extra_height=extra_height,
        chi_squared=chi_squared,
        departure_gain=gain,
    )


@compiled
def gain_error(
    channel: Channel, slot: int, models: Models, scratch: Scratch, fit: LoneFit, allowed: float
) -> float:
    """For the record that was last fitted."""
    small = scratch.small
    hessian = scratch.matrix
    along = scratch.vectors[0]
    size = clip(fit.size, cuts.SMALLEST_SIZE, 1.0)
    arrival = clip(fit.arrival, channel.arrival_low, channel.arrival_high)
    tangents(channel, slot, models.patches, models.first_patch, models.knot, size, arrival, small)
    for row in range(4):
        along[row] = 0
        for column in range(4):
            hessian[row, column] = row == column == 3
    before = 0.0
    for k in range(channel.components):
        norm = double(models.norms[slot, k])
        inside = double(small[INSIDE, k])
        before += inside**2
        for row in range(3):
            along[row] += small[row, k] * norm * inside
            for column in range(3):
                hessian[row, column] += small[row, k] * norm * (small[column, k] * norm)
    invert(hessian, 4)
    left = before
    for row in range(3):
        for column in range(3):
            left -= along[row] * hessian[row, column] * along[column]
    error = hessian[0, 0] * along[0] + hessian[0, 1] * along[1] + hessian[0, 2] * along[2]
    explained = left + fit.outside < allowed and left < (1 - cuts.GAIN_EXPLAINS) * before
    return error if explained and abs(error) < cuts.MOST_GAIN_ERROR else 0.0

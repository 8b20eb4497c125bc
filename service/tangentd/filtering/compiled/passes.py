"""The loops behind the twins of `filtering.samples`.

Records of one slot are taken a few together, so that each weight that is fetched serves them all.
"""

import numpy as np

from tangentd.bank import EDGE_BLOCK
from tangentd.filtering.compiled.basics import (
    Floats1,
    Ints1,
    Ints2,
    OutFloats1,
    OutInts2,
    Packed2,
    Packed3,
    Samples1,
    Samples2,
    loop,
    part,
)
from tangentd.filtering.compiled.products import LANES, TILE_ROWS, multiply, multiply_transposed


@part
def group_end(slots: Ints1, first: int, end: int) -> int:
    after = first + 1
    while after < min(end, first + TILE_ROWS) and slots[after] == slots[first]:
        after += 1
    return after


@part
def _levels(samples: Samples2, row: int, zero: np.uint16, room: np.uint16, out: OutFloats1) -> None:
    raw = samples[row]
    lowest = np.uint16(zero - room)
    for at in range(len(out)):
        out[at] = np.float32(np.uint16(raw[at] - lowest)) - np.float32(room)


@part
def _span(window: Ints2, first: int, after: int) -> tuple[int, int]:
    """The samples that hold all of some records' windows, from the start of a vector."""
    low = high = window[0, first]
    for record in range(first, after):
        low, high = min(low, window[0, record]), max(high, window[1, record])
    return low - low % LANES, high


@loop
def project(
    begin: int,
    end: int,
    levels: Packed2,
    weights: Packed2,
    first_rows: Ints1,
    counts: Ints1,
    slots: Ints1,
    samples: Samples2,
    rows: Ints1,
    zero: Samples1,
    room: Samples1,
    window: Ints2,
    products: Packed2,
) -> None:
    while begin < end:
        after = group_end(slots, begin, end)
        for record in range(begin, after):
            own = levels[record - begin]
            _levels(samples, rows[record], zero[record], room[record], own)
            own[: window[0, record]] = 0
            own[window[1, record] :] = 0
        low, high = _span(window, begin, after)
        top, count = first_rows[slots[begin]], counts[slots[begin]]
        matrix = weights[top : top + count, low:]
        multiply_transposed(levels[: after - begin, low:high], matrix, products[begin:after, :count])
        begin = after


@loop
def project_and_subtract(
    begin: int,
    end: int,
    scratch: Packed3,
    weights: Packed2,
    first_rows: Ints1,
    counts: Ints1,
    basis_rows: Ints1,
    slots: Ints1,
    samples: Samples2,
    rows: Ints1,
    zero: Samples1,
    room: Samples1,
    products: Packed2,
    outside: OutFloats1,
) -> None:
    while begin < end:
        after = group_end(slots, begin, end)
        levels, fitted = scratch[0, : after - begin], scratch[1, : after - begin]
        for record in range(begin, after):
            _levels(samples, rows[record], zero[record], room[record], levels[record - begin])
        top, count = first_rows[slots[begin]], counts[slots[begin]]
        multiply_transposed(levels, weights[top : top + count], products[begin:after, :count])
        multiply(products[begin:after], weights[top : top + basis_rows[slots[begin]]], fitted)
        for member in range(after - begin):
            squares = np.float32(0)
            for at in range(levels.shape[1]):
                miss = levels[member, at] - fitted[member, at]
                squares += miss * miss
            outside[begin + member] = squares
        begin = after


@loop
def residual_sums(
    begin: int,
    end: int,
    scratch: Packed3,
    weights: Packed2,
    first_rows: Ints1,
    counts: Ints1,
    slots: Ints1,
    samples: Samples2,
    rows: Ints1,
    zero: Samples1,
    room: Samples1,
    window: Ints2,
    coefficients: Packed2,
    sums: Packed2,
) -> None:
    while begin < end:
        after = group_end(slots, begin, end)
        top = first_rows[slots[begin]]
        filter_row = top + counts[slots[begin]] - 1
        low, high = _span(window, begin, after)
        multiply(
            coefficients[begin:after], weights[top:filter_row, low:], scratch[1, : after - begin, low:high]
        )
        for record in range(begin, after):
            _levels(samples, rows[record], zero[record], room[record], scratch[0, 0])
            first, last = window[0, record], window[1, record]
            levels, fitted = scratch[0, 0, first:last], scratch[1, record - begin, first:last]
            optimal = weights[filter_row, first:last]
            total = squares = height = np.float32(0)
            for at in range(len(levels)):
                miss = levels[at] - fitted[at]
                total += miss
                squares += miss * miss
                height += miss * optimal[at]
            sums[0, record], sums[1, record], sums[2, record] = total, squares, height
        begin = after


@loop
def find_rises(
    begin: int,
    end: int,
    scratch: Packed2,
    samples: Samples2,
    rows: Ints1,
    zero: Samples1,
    room: Samples1,
    polarity: Floats1,
    lags: Ints1,
    least: Floats1,
    span: Ints2,
    found: OutInts2,
) -> None:
    blocks = samples.shape[1] // EDGE_BLOCK
    means, climbs = scratch[0, :blocks], scratch[1, :blocks]
    for record in range(begin, end):
        raw, lowest = samples[rows[record]], np.uint16(zero[record] - room[record])
        scale = polarity[record] / np.float32(EDGE_BLOCK)
        for block in range(blocks):
            total = np.int32(0)
            for at in range(EDGE_BLOCK):
                total = np.int32(total + np.uint16(raw[EDGE_BLOCK * block + at] - lowest))
            means[block] = np.float32(total) * scale
        lag = lags[record]
        climbs[:lag] = 0
        later_means, later_climbs = means[lag:], climbs[lag:]
        for at in range(len(later_means)):
            later_climbs[at] = later_means[at] - means[at]
        opens, closes, height = span[0, record], span[1, record], least[record]
        before, within, after = -1, 0, blocks
        for at in range(len(later_means)):
            block = at + lag
            rises = later_climbs[at] - max(climbs[at], np.float32(0)) > height
            before = max(before, block if rises & (block < opens) else -1)
            within |= rises & (block >= opens) & (block < closes)
            after = min(after, block if rises & (block >= closes) else blocks)
        found[0, record], found[1, record], found[2, record] = before, within, after


@loop
def largest_steps(begin: int, end: int, _: Packed2, samples: Samples2, rows: Ints1, found: OutInts2) -> None:
    for record in range(begin, end):
        raw, following = samples[rows[record]], samples[rows[record], 1:]
        best = total = 0
        for at in range(len(following)):
            step = np.int16(following[at] - raw[at])
            total += int(step)
            # The greatest of these keys is that of the first of the largest steps.
            best = max(best, (int(np.int16(abs(step))) << 32) + len(following) - 1 - at)
        found[0, record], found[1, record] = len(following) - 1 - (best & 0xFFFFFFFF), total

"""The two products of a matrix and a vector.

Left to itself, numba would sum short rows one number at a time.
"""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from tangentd.arrays import Floats
from tangentd.filtering.compiled.basics import compiled

_LANES = 8


@intrinsic(prefer_literal=True)
def _combine_blocks(typing: Any, factors: Any, rows: Any, stride: Any, out: Any, at: Any, blocks: Any) -> Any:
    """`combine`, for a constant number of `blocks` of `_LANES` numbers from `at`, summed side by side.

    A block that would pass the end of `out` is moved back.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        factors, rows, out = (
            context.make_array(signature.args[place])(context, builder, values[place]) for place in (0, 1, 3)
        )
        stride, at = values[2], values[4]
        lanes = ir.VectorType(ir.FloatType(), _LANES)
        last = builder.sub(out.nitems, at.type(_LANES))
        starts = [builder.add(at, at.type(block * _LANES)) for block in range(blocks.literal_value)]
        starts = [builder.select(builder.icmp_signed("<", start, last), start, last) for start in starts]
        totals = [cgutils.alloca_once_value(builder, lanes(None)) for _ in starts]

        def lanes_at(data: Any, offset: Any) -> Any:
            return builder.bitcast(builder.gep(data, [offset]), lanes.as_pointer())

        with cgutils.for_range(builder, factors.nitems) as k:
            factor = builder.load(builder.gep(factors.data, [k.index]))
            in_first = builder.insert_element(lanes(None), factor, ir.IntType(32)(0))
            in_each = builder.shuffle_vector(in_first, in_first, ir.VectorType(ir.IntType(32), _LANES)(None))
            row = builder.gep(rows.data, [builder.mul(k.index, stride)])
            for start, total in zip(starts, totals, strict=True):
                term = builder.fmul(in_each, builder.load(lanes_at(row, start), align=4), flags=["contract"])
                builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)
        for start, total in zip(starts, totals, strict=True):
            builder.store(builder.load(total), lanes_at(out.data, start), align=4)

    return numba.void(factors, rows, numba.intp, out, numba.intp, blocks), emit


@compiled
def combine(factors: Floats, rows: Floats, stride: int, out: Floats) -> None:
    """out[i] = sum over k of factors[k] rows[k stride + i]. All are flat, contiguous and float32."""
    if len(out) < _LANES:
        for at in range(len(out)):
            out[at] = 0
            for k in range(len(factors)):
                out[at] += factors[k] * rows[k * stride + at]
    elif len(factors):
        out[0] = rows[(len(factors) - 1) * stride + len(out) - 1]  # the furthest, for numba's bounds checks
        if len(out) <= 2 * _LANES:
            _combine_blocks(factors, rows, stride, out, 0, 2)
        elif len(out) <= 3 * _LANES:
            _combine_blocks(factors, rows, stride, out, 0, 3)
        else:
            for at in range(0, len(out), 6 * _LANES):
                _combine_blocks(factors, rows, stride, out, at, 6)


@compiled
def project(data: Floats, rows: Floats, stride: int, out: Floats) -> None:
    """out[k] = sum over i of data[i] rows[k stride + i]. Memory gives four rows at once faster than one."""
    last = len(out) - 1
    for first in range(0, len(out), 4):
        a, b, c, d = first, min(first + 1, last), min(first + 2, last), min(first + 3, last)
        row_a, row_b, row_c, row_d = (
            rows[a * stride :],
            rows[b * stride :],
            rows[c * stride :],
            rows[d * stride :],
        )
        sum_a = sum_b = sum_c = sum_d = np.float32(0)
        for at in range(len(data)):
            sum_a += data[at] * row_a[at]
            sum_b += data[at] * row_b[at]
            sum_c += data[at] * row_c[at]
            sum_d += data[at] * row_d[at]
        out[a], out[b], out[c], out[d] = sum_a, sum_b, sum_c, sum_d

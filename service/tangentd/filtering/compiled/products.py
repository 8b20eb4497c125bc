"""Small matrices: two products of float32 ones, whose rows are contiguous; and one on the stack.

Left to itself, numba would sum short rows one number at a time, and BLAS would first copy them. The products
keep a tile of the result in vector registers. A tile that passes the last row repeats it, and one that passes
the last column is masked.
"""

import itertools
from typing import Any

import numba
from llvmlite import binding, ir
from numba.core import cgutils
from numba.extending import intrinsic

TILE_ROWS = 3
# Without AVX-512, a store under a mask is slow, at least on AMD processors.
_MASKS_ARE_QUICK = bool(binding.get_host_cpu_features().get("avx512f"))
LANES = 16 if _MASKS_ARE_QUICK else 8
_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INT = ir.IntType(32)
_INTS = ir.VectorType(_INT, LANES)


class _Matrix:
    """Writes the instructions that read and write one matrix."""

    def __init__(self, context: Any, builder: Any, kind: Any, value: Any) -> None:
        array = context.make_array(kind)(context, builder, value)
        self._builder = builder
        self._data = array.data
        self._stride = builder.extract_value(array.strides, 0)
        self.rows, self.columns = cgutils.unpack_tuple(builder, array.shape)

    def place(self, row: Any, column: Any) -> Any:
        build = self._builder
        row = build.select(build.icmp_signed("<", row, self.rows), row, build.sub(self.rows, row.type(1)))
        return build.gep(cgutils.pointer_add(build, self._data, build.mul(row, self._stride)), [column])

    def _vector_at(self, row: Any, column: Any) -> list[Any]:
        """The address, its alignment, and which lanes lie within the row."""
        build = self._builder
        left = _in_each_lane(build, build.trunc(build.sub(self.columns, column), _INT))
        within = build.icmp_signed("<", _INTS(list(range(LANES))), left)
        return [build.bitcast(self.place(row, column), _FLOATS.as_pointer()), _INT(4), within]

    def load(self, row: Any, column: Any) -> Any:
        arguments = [*self._vector_at(row, column), _FLOATS(None)]
        return _call(self._builder, f"llvm.masked.load.v{LANES}f32.p0", _FLOATS, arguments)

    def store(self, row: Any, column: Any, values: Any) -> None:
        build = self._builder
        address, alignment, within = self._vector_at(row, column)
        if _MASKS_ARE_QUICK:
            _call(
                build,
                f"llvm.masked.store.v{LANES}f32.p0",
                ir.VoidType(),
                [values, address, alignment, within],
            )
            return
        left = build.sub(self.columns, column)
        with build.if_else(build.icmp_signed(">=", left, left.type(LANES))) as (whole, part):
            with whole:
                build.store(values, address, align=4)
            with part, _every(build, 1, left) as (lane, _):
                build.store(build.extract_element(values, lane), self.place(row, build.add(column, lane)))


def _call(builder: Any, name: str, result: Any, arguments: list[Any], fastmath: tuple[str, ...] = ()) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(
        cgutils.get_or_insert_function(builder.module, kind, name), arguments, fastmath=fastmath
    )


def _in_each_lane(builder: Any, value: Any) -> Any:
    in_first = builder.insert_element(ir.VectorType(value.type, LANES)(None), value, _INT(0))
    return builder.shuffle_vector(in_first, in_first, _INTS(None))


def _every(builder: Any, step: int, end: Any) -> Any:
    return cgutils.for_range_slice(builder, end.type(0), end, end.type(step))


def _zero_sums(builder: Any, rows: list[Any], columns: list[Any]) -> list[tuple[Any, Any, Any]]:
    pairs = itertools.product(rows, columns)
    return [(row, column, cgutils.alloca_once_value(builder, _FLOATS(None))) for row, column in pairs]


def _add_product(builder: Any, total: Any, left: Any, right: Any) -> None:
    product = builder.fmul(left, right, flags=["contract"])
    builder.store(builder.fadd(builder.load(total), product, flags=["contract"]), total)


@intrinsic
def multiply(typing: Any, left: Any, right: Any, out: Any) -> Any:
    """out = left @ right. Only as much of `left` is used as the other two call for."""

    def emit(context: Any, build: Any, signature: Any, values: Any) -> None:
        left, right, out = (
            _Matrix(context, build, *each) for each in zip(signature.args, values, strict=True)
        )
        left.rows = out.rows
        with (
            _every(build, TILE_ROWS, out.rows) as (top, _),
            _every(build, 2 * LANES, out.columns) as (start, _),
        ):
            rows = [build.add(top, top.type(down)) for down in range(TILE_ROWS)]
            sums = _zero_sums(build, rows, [start, build.add(start, start.type(LANES))])
            with _every(build, 1, right.rows) as (inner, _):
                for row, column, total in sums:
                    factor = _in_each_lane(build, build.load(left.place(row, inner)))
                    _add_product(build, total, factor, right.load(inner, column))
            for row, column, total in sums:
                out.store(row, column, build.load(total))

    return numba.void(left, right, out), emit


@intrinsic
def multiply_transposed(typing: Any, left: Any, right: Any, out: Any) -> Any:
    """out = left @ right.T. The sum runs over the columns of `left`."""

    def emit(context: Any, build: Any, signature: Any, values: Any) -> None:
        left, right, out = (
            _Matrix(context, build, *each) for each in zip(signature.args, values, strict=True)
        )
        last = build.sub(out.columns, out.columns.type(1))
        with _every(build, TILE_ROWS, out.rows) as (top, _), _every(build, 4, out.columns) as (start, _):
            rows = [build.add(top, top.type(down)) for down in range(TILE_ROWS)]
            columns = [build.add(start, start.type(across)) for across in range(4)]
            sums = _zero_sums(
                build, rows, [build.select(build.icmp_signed("<", c, last), c, last) for c in columns]
            )
            right.columns = left.columns
            with _every(build, LANES, left.columns) as (inner, _):
                for row, column, total in sums:
                    _add_product(build, total, left.load(row, inner), right.load(column, inner))
            for row, column, total in sums:
                lanes = [ir.FloatType()(0), build.load(total)]
                added = _call(
                    build, f"llvm.vector.reduce.fadd.v{LANES}f32", ir.FloatType(), lanes, ("reassoc",)
                )
                build.store(added, out.place(row, column))

    return numba.void(left, right, out), emit


@intrinsic(prefer_literal=True)
def on_stack(typing: Any, side: Any) -> Any:
    """A square float64 matrix that nothing else can overlap, so that it may be kept in registers."""
    kind, count = numba.float64[:, ::1], side.literal_value

    def emit(context: Any, build: Any, signature: Any, values: Any) -> Any:
        array = context.make_array(kind)(context, build)
        data = cgutils.alloca_once(build, ir.DoubleType(), count * count)
        rows, row_bytes, item = (context.get_constant(numba.intp, each) for each in (count, 8 * count, 8))
        context.populate_array(
            array, data=data, shape=[rows, rows], strides=[row_bytes, item], itemsize=item, meminfo=None
        )
        return array._getvalue()

    return kind(side), emit

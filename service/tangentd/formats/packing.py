"""A float32 array in few bytes, and back, exactly.

The array is taken as a matrix, with its last axis as the columns, and is turned so that its rows are long.
Each row becomes whole numbers: multiples of a power of two if it was rounded to one, and otherwise its bits.
Those are differenced up to twice, which makes a smooth row small, and folded as 0, -1, 1, -2... Then their
lowest bytes are put together, and their next, for as long as any is not zero; and all is deflated.
"""

import math
import zlib

import numpy as np

from tangentd.errors import FormatError
from tangentd.records import Array

_BITS = 127  # in place of a row's power of two
_MOST_DIFFERENCES = 2
_WHOLE_BITS = 30
_SAMPLED = 8  # one number in so many chooses how often a row is differenced


def _matrix_shape(shape: tuple[int, ...]) -> tuple[int, int]:
    return math.prod(shape[:-1]), math.prod(shape[-1:])


def _whole_numbers(rows: Array) -> tuple[Array, Array]:
    """The rows as int32, and each one's power of two."""
    largest = np.abs(rows).max(axis=1, keepdims=True)
    power = np.frexp(largest)[1] - _WHOLE_BITS
    with np.errstate(all="ignore"):  # NaN, infinity and the extremes are left as bits
        finest = rows * np.exp2(-power.astype(np.float32))
        whole = finest.astype(np.int32)
    rounded = (whole == finest).all(axis=1, keepdims=True) & (np.abs(power) < _BITS - _WHOLE_BITS)
    rounded &= ((whole != 0) == (rows != 0)).all(axis=1, keepdims=True)
    used = np.bitwise_or.reduce(whole, axis=1, keepdims=True) | 1 << _WHOLE_BITS
    unused = np.frexp(used & -used)[1] - 1
    return np.where(rounded, whole >> unused, rows.view(np.int32)), np.where(rounded, power + unused, _BITS)


def pack(array: Array) -> bytes:
    if not array.size:
        return b""
    matrix = np.asarray(array, np.float32).reshape(_matrix_shape(array.shape))
    whole, power = _whole_numbers(np.ascontiguousarray(matrix.T if len(matrix) > matrix.shape[1] else matrix))
    choices = np.array([whole] * (1 + _MOST_DIFFERENCES))
    for done in range(_MOST_DIFFERENCES):
        np.subtract(choices[done, :, 1:], choices[done, :, :-1], out=choices[done + 1, :, 1:])
    order = np.frexp(choices[:, :, ::_SAMPLED])[1].sum(axis=2).argmin(axis=0)
    small = choices[order, np.arange(len(order))].ravel()
    folded = ((small << 1) ^ (small >> 31)).view(np.uint32)
    packer = zlib.compressobj(strategy=zlib.Z_RLE)
    parts = [packer.compress(np.append(power, order).astype(np.int8).data)]
    for shift in range(0, int(folded.max()).bit_length(), 8):  # each gets a code of its own
        parts += packer.compress((folded >> shift).astype(np.uint8).data), packer.flush(zlib.Z_BLOCK)
    return b"".join([*parts, packer.flush()])


def unpack(packed: bytes, shape: tuple[int, ...]) -> Array:
    count, length = sorted(_matrix_shape(shape))
    if not count:
        return np.zeros(shape, np.float32)
    try:
        data = np.frombuffer(zlib.decompressobj().decompress(packed, count * (2 + 4 * length) + 1), np.uint8)
    except zlib.error as error:
        raise FormatError(f"an array cannot be unpacked ({error})") from error
    if len(data) < 2 * count or (len(data) - 2 * count) % (count * length):
        raise FormatError("an array does not have the size of its shape")
    power, order = data[: 2 * count].view(np.int8).reshape(2, count, 1)
    folded = np.zeros((count, length), np.uint32)
    for plane in data[2 * count :].reshape(-1, count, length)[::-1]:
        folded <<= 8
        folded |= plane
    whole = ((folded >> 1) ^ -(folded & 1)).view(np.int32)
    for row, times in zip(whole, order.ravel().tolist(), strict=True):
        for _ in range(min(times, _MOST_DIFFERENCES)):
            np.add.accumulate(row, out=row)
    with np.errstate(over="ignore"):  # in the rows that are bits
        multiples = whole.astype(np.float32) * np.exp2(power, dtype=np.float32)
    rows = np.where(power == _BITS, whole.view(np.float32), multiples)
    return np.ascontiguousarray(rows if length == math.prod(shape[-1:]) else rows.T).reshape(shape)

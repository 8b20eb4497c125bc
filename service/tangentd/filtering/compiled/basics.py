"""What every compiled function shares.

Nothing checks bounds, so an index that comes from data goes by `index`.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

from tangentd.arrays import Floats, Samples
from tangentd.filtering import cuts

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, but NaN and infinity keep their meaning. With no runtime, arrays cannot be made here,
# and passing one costs no counting of references.
OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy", "_nrt": False}
double: Any = np.float64  # numba's `float` leaves a float32 as it is


def compiled(function: Function) -> Function:
    return cast(Function, numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **OPTIONS)(function))


@compiled
def clip(value: float, low: float, high: float) -> float:
    """NaN becomes `low`."""
    return (high if value > high else value) if value > low else low


@compiled
def index(value: float, last: int) -> int:
    return int(clip(double(value), 0.0, double(last)))


@compiled
def fold(difference: float, period: float) -> float:
    return difference - period * np.rint(difference / period)


@compiled
def in_range(level: float, lowest: float) -> float:
    return level - cuts.SAMPLE_RANGE * np.floor((level - lowest) / cuts.SAMPLE_RANGE)


@compiled
def dot(left: Floats, right: Floats) -> np.float32:
    total = np.float32(0)
    for at in range(len(left)):
        total += left[at] * right[at]
    return total


@compiled
def subtract(values: Floats, factor: np.float32, other: Floats) -> None:
    for at in range(len(values)):
        values[at] -= factor * other[at]


@compiled
def invert(matrix: Floats, size: int) -> None:
    """The first `size` rows and columns, which are positive definite, in place."""
    for pivot in range(size):
        scale = 1 / matrix[pivot, pivot]
        matrix[pivot, pivot] = 1
        for column in range(size):
            matrix[pivot, column] *= scale
        for row in range(size):
            if row != pivot:
                factor = matrix[row, pivot]
                matrix[row, pivot] = 0
                for column in range(size):
                    matrix[row, column] -= factor * matrix[pivot, column]


@compiled
def copy(source: Any, out: Any) -> None:
    for at in range(len(out)):
        out[at] = source[at]


@compiled
def delay_into(raw: Samples, by: int, out: Samples) -> None:
    ahead = index(double(by), len(raw))
    behind = index(double(-by), len(raw))
    copy(raw[behind:], out[ahead : len(raw) - behind])
    copy(raw, out[:ahead])
    copy(raw[len(raw) - behind :], out[len(raw) - behind :])

"""Compiling a loop over records, and sharing its records among threads.

Each loop is compiled once, for the types in its annotations. Nothing checks bounds.
"""

import inspect
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Annotated, Any

import numba
import numpy as np
from numba import types

from tangentd import arrays
from tangentd.records import aligned

# What a loop only reads may have any strides, unless it is to be read in vectors.
Ints1 = Annotated[arrays.Ints, types.Array(numba.intp, 1, "A", readonly=True)]
Ints2 = Annotated[arrays.Ints, types.Array(numba.intp, 2, "A", readonly=True)]
Floats1 = Annotated[arrays.Floats, types.Array(numba.float32, 1, "A", readonly=True)]
Floats2 = Annotated[arrays.Floats, types.Array(numba.float32, 2, "A", readonly=True)]
Samples1 = Annotated[arrays.Samples, types.Array(numba.uint16, 1, "A", readonly=True)]
Samples2 = Annotated[arrays.Samples, types.Array(numba.uint16, 2, "C", readonly=True)]
Packed2 = Annotated[arrays.Floats, numba.float32[:, ::1]]
Packed3 = Annotated[arrays.Floats, numba.float32[:, :, ::1]]
Packed4 = Annotated[arrays.Floats, numba.float32[:, :, :, ::1]]
OutFloats1 = Annotated[arrays.Floats, numba.float32[::1]]
OutInts2 = Annotated[arrays.Ints, numba.intp[:, ::1]]

# Sums may be reordered, but NaN and infinity keep their meaning. Without numba's runtime no array can be
# made, and a slice costs no counting of references.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "_nrt": False,
}
_MOST_THREADS = 4  # by then, receiving and publishing set the pace
_LEAST_RECORDS = 500  # for each thread: fewer are done before another thread would wake
_helpers = ThreadPoolExecutor(_MOST_THREADS - 1, "filter")  # which starts none until it is used


def numba_type(annotation: Any) -> Any:
    return numba.intp if annotation is int else annotation.__metadata__[0]


def part(function: Callable[..., Any]) -> Any:
    """Compile a function that only loops call."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def loop(function: Callable[..., None]) -> Callable[..., None]:
    """Compile `function(begin, end, scratch, ...)`, which does the records from `begin` up to `end`.

    The result takes the number of threads, the number of records and the scratch's shape in their place.
    """
    signature = tuple(numba_type(each.annotation) for each in inspect.signature(function).parameters.values())
    compiled = numba.njit(signature, cache=True, nogil=True, **_OPTIONS)(function)

    def run(threads: int, count: int, shape: tuple[int, ...], *arguments: Any) -> None:
        threads = max(1, min(threads, _MOST_THREADS, count // _LEAST_RECORDS))

        def share(number: int) -> None:
            scratch = aligned(math.prod(shape), np.float32).reshape(shape)
            scratch[:] = 0
            compiled(count * number // threads, count * (number + 1) // threads, scratch, *arguments)

        helped = [_helpers.submit(share, number) for number in range(1, threads)]
        try:
            share(0)
        finally:
            if helped:
                wait(helped)
        for each in helped:
            each.result()

    return run

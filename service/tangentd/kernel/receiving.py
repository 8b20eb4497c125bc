"""The loop of `intake.source` over one socket's messages, calling libzmq with no Python between."""

import ctypes
import errno
import functools
import sys
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import zmq
from llvmlite import ir
from numba.extending import intrinsic

from tangentd.records import Array

_FUNCTIONS = "zmq_recv", "zmq_getsockopt", "zmq_errno"
_MORE = np.intc(zmq.RCVMORE)
_DONT_WAIT = np.intc(zmq.DONTWAIT)
_INTERRUPTED = errno.EINTR

Addresses = tuple[int, int, int]  # of `_FUNCTIONS`: arguments, since code that held them could not be cached


@intrinsic
def _call(typing: Any, address: Any, arguments: Any) -> Any:
    """Call a C function that returns an int."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        given = [builder.extract_value(values[1], place) for place in range(len(arguments))]
        kind = ir.FunctionType(context.get_value_type(numba.intc), [value.type for value in given])
        return builder.call(builder.inttoptr(values[0], kind.as_pointer()), given)

    return numba.intc(address, arguments), emit


@numba.njit
def _frame(libzmq: Addresses, socket: int, into: Array, more: Array, more_bytes: Array) -> tuple[int, bool]:
    """The next frame's true size, or -1 if there is none; and whether another follows."""
    receive, get_option, last_error = libzmq
    while True:
        size = _call(receive, (socket, into.ctypes.data, into.nbytes, _DONT_WAIT))
        if size >= 0:
            _call(get_option, (socket, _MORE, more.ctypes.data, more_bytes.ctypes.data))
            return size, more[0] != 0
        if _call(last_error, ()) != _INTERRUPTED:
            return -1, False


@numba.njit(cache=True)
def _receive_records(
    libzmq: Addresses,
    socket: int,
    headers: Array,
    payloads: Array,
    lengths: Array,
    faults: Array,
    row: int,
    end: int,
) -> tuple[int, bool]:
    """Fill rows from `row` up to `end`. Returns the next free one, and whether more may be waiting.

    `faults` counts the messages that have not two frames, and those whose header has the wrong size.
    """
    answer = np.zeros(1, np.intc)
    answer_bytes = np.full(1, answer.nbytes, np.uintp)
    for _ in range(end - row):
        size, more = _frame(libzmq, socket, headers[row], answer, answer_bytes)
        if size < 0:
            return row, False
        frames = 1
        while more:
            lengths[row], more = _frame(libzmq, socket, payloads[row], answer, answer_bytes)
            frames += 1
        if frames != 2:
            faults[0] += 1
        elif size != headers.shape[1]:
            faults[1] += 1
        else:
            row += 1
    return row, True


def prepare() -> Callable[..., tuple[int, bool]]:
    """Compile, or load from the cache, by a call with no room. It uses the very library that pyzmq does."""
    library = ctypes.CDLL(sys.modules[zmq.backend.Socket.__module__].__file__)
    addresses = tuple(ctypes.cast(getattr(library, name), ctypes.c_void_p).value for name in _FUNCTIONS)
    receive = functools.partial(_receive_records, addresses)
    counts = np.zeros(0, np.int64)
    receive(0, np.zeros((0, 0), np.uint8), np.zeros((0, 0), np.uint16), counts, counts, 0, 0)
    return receive

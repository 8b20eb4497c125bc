"""Giving freed memory back to the system.

glibc keeps what a process has freed, so each reload or spell of overload would leave the service larger.
Worse, each thread that happens to load a bank would get a heap of its own.
"""

import ctypes
import os

_trim = getattr(ctypes.CDLL(None), "malloc_trim", None)  # other C libraries have none
_M_ARENA_MAX = -8
# Passing batches spread over whatever a reload has left free in the heap, so once is not enough.
RELEASE_INTERVAL_S = 10.0


def use_one_heap() -> None:
    """Before any thread starts. It is what MALLOC_ARENA_MAX=1 does, and yields to that variable."""
    if _trim and "MALLOC_ARENA_MAX" not in os.environ:
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)


def release_freed() -> None:
    """It can take tens of milliseconds, during which other threads run."""
    if _trim:
        _trim(ctypes.c_size_t(0))

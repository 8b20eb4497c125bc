"""When freed memory goes back to the system.

glibc keeps what a process has freed, so each reload or spell of overload would leave the service larger.
Worse, each thread that happens to load a bank would get a heap of its own. Yet it gives back a batch's large
arrays at once, and the next batch then spends a fifth of its time in taking them again.
"""

import ctypes
import os

_trim = getattr(ctypes.CDLL(None), "malloc_trim", None)  # other C libraries have none
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
_LARGEST_KEPT_BYTES = 32 << 20  # the most that glibc allows
_MOST_KEPT_BYTES = 256 << 20
# Passing batches spread over whatever a reload has left free in the heap, so once is not enough.
RELEASE_INTERVAL_S = 10.0


def use_one_heap() -> None:
    """Before any thread starts. It is what MALLOC_ARENA_MAX=1 does, and yields to that variable."""
    if _trim and "MALLOC_ARENA_MAX" not in os.environ:
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)


def keep_freed() -> None:
    """Keep what batches free, until `release_freed`."""
    if _trim:
        ctypes.CDLL(None).mallopt(_M_MMAP_THRESHOLD, _LARGEST_KEPT_BYTES)
        ctypes.CDLL(None).mallopt(_M_TRIM_THRESHOLD, _MOST_KEPT_BYTES)


def release_freed() -> None:
    """It can take tens of milliseconds, during which other threads run."""
    if _trim:
        _trim(ctypes.c_size_t(0))

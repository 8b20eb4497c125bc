"""Giving freed memory back to the system.

glibc keeps what a process has freed, so each reload or spell of overload would leave the service larger.
"""

import ctypes

_trim = getattr(ctypes.CDLL(None), "malloc_trim", None)  # other C libraries have none


def release_freed() -> None:
    """It can take tens of milliseconds, during which other threads run."""
    if _trim:
        _trim(ctypes.c_size_t(0))

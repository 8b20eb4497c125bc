"""Pulse records in memory, whether they came from the wire or from a file."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

MAX_SAMPLES = 1 << 20
CACHE_LINE = 64
# Dastard's sample-type codes.
INT16 = 2
UINT16 = 3
PERIOD_TOLERANCE = 1e-3
# Dastard counts three more presamples than earlier programs did for the very same record.
PRESAMPLE_CONVENTION = 3

HEADER = np.dtype(
    [
        ("index", "<u2"),
        ("version", "u1"),
        ("sample_type", "u1"),
        ("presamples", "<u4"),
        ("samples", "<u4"),
        ("sample_period_s", "<f4"),
        ("volts_per_unit", "<f4"),
        ("time_ns", "<i8"),
        ("frame", "<i8"),
    ]
)


@dataclass(frozen=True)
class Geometry:
    """The shape of a channel's records."""

    samples: int
    presamples: int
    sample_period_s: float

    def headers(self, count: int) -> Array:
        """`HEADER` rows for whole, unsigned records."""
        headers = np.zeros(count, HEADER)
        headers["sample_type"] = UINT16
        headers["sample_period_s"] = self.sample_period_s
        headers["presamples"] = self.presamples
        headers["samples"] = self.samples
        return headers

    def matches(self, other: "Geometry") -> bool:
        return (
            self.samples == other.samples
            and abs(self.presamples - other.presamples) in (0, PRESAMPLE_CONVENTION)
            and abs(self.sample_period_s / other.sample_period_s - 1) < PERIOD_TOLERANCE
        )

    def __str__(self) -> str:
        return f"{self.samples} samples ({self.presamples} presamples) at {self.sample_period_s * 1e6:.6g} us"


@dataclass(frozen=True)
class Records:
    """A batch of any mix of channels: `HEADER` rows (n,), and uint16 `samples` (n, width).

    A record shorter than the width is followed by junk; a longer one has been cut short.
    """

    headers: Array
    samples: Array

    def __len__(self) -> int:
        return len(self.headers)

    def __getitem__(self, rows: Array | slice) -> "Records":
        return Records(self.headers[rows], self.samples[rows])

    def passing(self, checks: dict[str, Array], faults: dict[str, int]) -> "Records":
        """The records that pass every check. Each of the others is counted under the first that it fails."""
        passed = np.ones(len(self), bool)
        for reason, check in checks.items():
            if not check.all():
                faults[reason] = int(np.count_nonzero(passed & ~check))
                passed &= check
        return self if passed.all() else self[passed]


def aligned(count: int, dtype: Any) -> Array:
    """An uninitialised array that starts on a cache line, where vector instructions run fastest."""
    raw = np.empty(count * np.dtype(dtype).itemsize + CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % CACHE_LINE
    return raw[start : start + len(raw) - CACHE_LINE].view(dtype)


def fold(difference: Array, period: Array | float) -> Array:
    """Remove whole periods (flux quanta, or the 16-bit range) from a difference of levels."""
    return difference - period * np.rint(difference / period)

"""Named regions of interest: good events between two energies, in total and by the second."""

import collections
import time
from typing import Any

import numpy as np

from tangentd.errors import TangentdError
from tangentd.records import Array

MAX_REGIONS = 32
HISTORY_S = 3600
_RATE_S = 3


class Region:
    def __init__(self, name: str, low: float, high: float) -> None:
        if not 0 < len(name) <= 60 or not name.isprintable():
            raise TangentdError("a region's name must be 1 to 60 printable characters")
        if not 0 <= low < high < 1e9:
            raise TangentdError(f"region {name}: its energies must be from 0 eV up, the low one first")
        self.name = name
        self.low = low
        self.high = high
        self.counts = 0
        self._since = time.time()
        self._marks: collections.deque[tuple[float, int]] = collections.deque(maxlen=HISTORY_S + 1)

    def add(self, good_energies: Array) -> None:
        self.counts += int(np.count_nonzero((good_energies >= self.low) & (good_energies < self.high)))

    def tick(self, unix_time: float) -> None:
        self._marks.append((unix_time, self.counts))

    def describe(self, history_s: int) -> dict[str, Any]:
        """`counts` only ever rises from `since`, so scan software can take differences of it."""
        times, totals = np.array(self._marks, float).reshape(-1, 2).T
        rates = np.diff(totals) / np.maximum(np.diff(times), 1e-3)
        start = max(0, len(rates) - history_s)
        return {
            "name": self.name,
            "low": self.low,
            "high": self.high,
            "channels": "all",
            "since": self._since,
            "counts": self.counts,
            "rate": float(rates[-_RATE_S:].mean()) if len(rates) else 0.0,
            "history": {
                "time": times[1 + start :].round(3).tolist(),
                "rate": rates[start:].round(2).tolist(),
            },
        }

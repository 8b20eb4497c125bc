"""The real and live time behind an accumulating spectrum, by state."""

import collections

import numpy as np

from tangentd.records import Array


class Times:
    def __init__(self) -> None:
        self._sums: dict[str, Array] = collections.defaultdict(lambda: np.zeros(3))  # seconds, good, photons

    def add(self, state: str, seconds: float = 0, good: int = 0, photons: float = 0) -> None:
        self._sums[state] += seconds, good, photons

    def of(self, state: str | None) -> tuple[float, float]:
        """Real and live seconds; None is every state."""
        real_s, good, photons = sum(
            (own for name, own in self._sums.items() if state in (None, name)), np.zeros(3)
        )
        return real_s, real_s * (good / photons if photons else 1)

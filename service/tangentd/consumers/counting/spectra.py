"""The accumulated spectrum, by channel, state, estimator and quality."""

import math
from dataclasses import dataclass

import numpy as np

from tangentd.consumers.counting.histograms import MAX_ENERGY_EV, SparseSpectra
from tangentd.errors import TangentdError
from tangentd.records import Array

MAX_STATES = 255
OTHER_STATES = "(later states)"
MAX_BINS = 5000
ESTIMATORS = ("energy", "energy_optimal")
# A group is: channel, then 8 bits of state, a bit for the estimator, and a bit for being flagged.
_GROUPS_PER_CHANNEL = 1 << 10


@dataclass(frozen=True)
class Selection:
    channel: int | None = None
    state: str | None = None
    good_only: bool = True
    low: float | None = None
    high: float | None = None
    bins: int = 1000  # at most; widths are powers of two

    def __post_init__(self) -> None:
        if not 1 <= self.bins <= MAX_BINS:
            raise TangentdError(f"bins must be from 1 to {MAX_BINS}")
        if (self.low is None) != (self.high is None):
            raise TangentdError("give both low and high, or neither")
        if self.low is not None and self.high is not None and not -1e12 < self.low < self.high < 1e12:
            raise TangentdError("low must be below high")


class Spectra:
    def __init__(self) -> None:
        self.states: dict[str, int] = {}
        self._summed = SparseSpectra(1_000_000)
        self._by_channel = SparseSpectra(6_000_000)

    def name_of(self, state: str) -> str:
        return state if state in self.states or len(self.states) < MAX_STATES else OTHER_STATES

    def add(self, events: Array, state: str) -> None:
        state = self.name_of(state)
        groups = (self.states.setdefault(state, len(self.states)) << 2) | (events["flags"] != 0)
        by_channel = events["channel"].astype(np.int64) * _GROUPS_PER_CHANNEL + groups
        for number, column in enumerate(ESTIMATORS):
            self._summed.add(groups | number << 1, events[column])
            self._by_channel.add(by_channel | number << 1, events[column])

    def histogram(self, wanted: Selection) -> tuple[Array, Array]:
        """Edges (bins + 1,) in eV, and counts (2, bins) for the tangent and the optimal filter."""
        store, first = (
            (self._summed, 0)
            if wanted.channel is None
            else (self._by_channel, wanted.channel * _GROUPS_PER_CHANNEL)
        )
        end = first + _GROUPS_PER_CHANNEL
        if wanted.state is not None:
            first += self.states.get(wanted.state, 0) << 2
            end = first + 4 * (wanted.state in self.states)
        groups, energies, counts = store.select(first, end)
        if wanted.good_only:
            counts[(groups & 1) == 1] = 0
        low, high = (
            _extent(energies, counts)
            if wanted.low is None or wanted.high is None
            else (wanted.low, wanted.high)
        )
        low = min(max(low, 0), MAX_ENERGY_EV)
        high = min(max(high, low + store.bin_ev), 2 * MAX_ENERGY_EV)
        width = max(store.bin_ev, 2.0 ** math.ceil(math.log2((high - low) / wanted.bins)))
        start = math.floor(low / width)
        bins = math.ceil(high / width) - start
        cell = np.floor(energies / width).astype(np.int64) - start
        shown = (cell >= 0) & (cell < bins)
        totals = np.bincount(((groups[shown] >> 1) & 1) * bins + cell[shown], counts[shown], 2 * bins)
        return (start + np.arange(bins + 1)) * width, totals.astype(np.int64).reshape(2, bins)


def _extent(energies: Array, counts: Array) -> tuple[float, float]:
    """A range that holds all but a few stray counts."""
    if not counts.any():
        return 0.0, 1000.0
    coarse = np.bincount((200 * np.log(energies + 1)).astype(np.intp), counts).cumsum()
    low, high = (
        np.exp((np.searchsorted(coarse, np.array([5e-4, 1 - 5e-4]) * coarse[-1]) + np.arange(2)) / 200) - 1
    )
    return float(low - 0.03 * (high - low)), float(high + 0.03 * (high - low))

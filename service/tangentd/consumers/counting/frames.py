"""Frames: stretches of the readout's time, into which events are counted by their own times."""

import enum
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from tangentd.arrays import Events, Floats, Ints, Rows
from tangentd.live_time import dead_time

# `column` stands for the channel, and `gap` is from its last pulse, in record lengths.
PULSE = np.dtype(
    [
        ("time_ns", "<i8"),
        ("energy", "<f4"),
        ("flags", "<u4"),
        ("gap", "<f4"),
        ("column", "<i4"),
        ("grade", "u1"),
    ]
)


class Severity(enum.IntEnum):
    """As EPICS numbers them."""

    NONE = 0
    MINOR = 1
    MAJOR = 2
    INVALID = 3


class Axis(NamedTuple):
    low: float
    high: float
    bins: int

    @property
    def width(self) -> float:
        return (self.high - self.low) / self.bins

    @property
    def centres(self) -> Floats:
        return self.low + (np.arange(self.bins) + 0.5) * self.width


def widened(array: np.ndarray, columns: int, fill: float = 0) -> np.ndarray:
    """With at least so many columns."""
    if array.shape[-1] >= columns:
        return array
    return np.concatenate(
        [array, np.full((*array.shape[:-1], columns - array.shape[-1]), fill, array.dtype)], axis=-1
    )


def _summed(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return widened(one, other.shape[-1]) + widened(other, one.shape[-1])


@dataclass
class Frame:
    """`sums` and `photons` have a column for each channel."""

    axis: Axis
    start_ns: int = 0
    real_s: float = 0.0
    bank: str = ""
    counting: int = 0  # channels
    sums: Floats = field(default_factory=lambda: np.zeros((dead_time.ROWS, 0)))  # a `dead_time.tally`
    photons: Floats = field(default_factory=lambda: np.zeros(0))  # that arrived, and were wanted
    faults: dict[str, Severity] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.spectrum = np.zeros(self.axis.bins, np.int64)

    @property
    def severity(self) -> Severity:
        return max(self.faults.values(), default=Severity.NONE)

    @property
    def pulses(self) -> int:
        """Flagged or not, in range or not."""
        return int(self.sums[dead_time.PULSES].sum())

    @property
    def good(self) -> int:
        return int(self.sums[dead_time.GOOD].sum())

    @property
    def live_s(self) -> float:
        return self.real_s * float(
            dead_time.live_share(np.array(float(self.good)), np.array(self.photons.sum()))
        )

    def count(self, pulses: Rows) -> None:
        energies = pulses["energy"][pulses["flags"] == 0].astype(float)
        inside = energies[(energies >= self.axis.low) & (energies < self.axis.high)]
        cells = ((inside - self.axis.low) / (self.axis.width or 1)).astype(np.intp)
        self.spectrum += np.bincount(np.minimum(cells, self.axis.bins - 1), minlength=self.axis.bins)
        columns = pulses["column"]
        sums = dead_time.tally(
            columns, int(columns.max(initial=0)) + 1, pulses["flags"], pulses["grade"], pulses["gap"]
        )
        self.sums = _summed(self.sums, sums)

    def add(self, other: "Frame") -> None:
        if other.axis == self.axis:
            self.spectrum += other.spectrum
        else:
            self.faults["the energy axis was changed"] = Severity.INVALID
        self.start_ns = self.start_ns or other.start_ns
        self.real_s += other.real_s
        self.bank = other.bank
        self.counting = other.counting
        self.sums = _summed(self.sums, other.sums)
        self.photons = _summed(self.photons, other.photons)
        self.faults |= other.faults


def pulses_of(events: Events, columns: Ints, gaps: Floats) -> Rows:
    pulses = np.empty(len(events), PULSE)
    for name in ("time_ns", "energy", "flags", "grade"):
        pulses[name] = events[name]
    pulses["column"] = columns
    pulses["gap"] = gaps
    return pulses


class Run:
    """Frames back to back. Every event from the first one's start on is counted in exactly one."""

    def __init__(self, start_ns: int) -> None:
        self.first_ns = self.start_ns = start_ns
        self.waiting: list[Rows] = []  # pulses that no frame has taken

    def count_into(self, frame: Frame, end_ns: int) -> None:
        """Count what has come so far for the frame from `start_ns` to `end_ns`."""
        if not self.waiting:
            return
        pulses = np.concatenate(self.waiting)
        later = pulses["time_ns"] >= end_ns
        own = pulses[~later & (pulses["time_ns"] >= self.first_ns)]
        self.waiting = [pulses[later]] * bool(later.any())
        if (own["time_ns"] < self.start_ns).any():
            frame.faults["it holds events that came too late for the frame before"] = Severity.MAJOR
        frame.count(own)

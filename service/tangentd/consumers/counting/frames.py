"""Frames: stretches of the readout's time, into which events are counted by their own times."""

import enum
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from tangentd.events import is_photon
from tangentd.records import Array

PULSE = np.dtype([("time_ns", "<i8"), ("energy", "<f4"), ("good", "?"), ("photon", "?")])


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
    def centres(self) -> Array:
        return self.low + (np.arange(self.bins) + 0.5) * self.width


@dataclass
class Frame:
    axis: Axis
    real_s: float = 0.0
    live_s: float = 0.0
    records: int = 0
    pulses: int = 0  # flagged or not, in range or not
    good: int = 0
    faults: dict[str, Severity] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.spectrum = np.zeros(self.axis.bins, np.int64)

    @property
    def severity(self) -> Severity:
        return max(self.faults.values(), default=Severity.NONE)

    def count(self, pulses: Array) -> None:
        energies = pulses["energy"][pulses["good"]].astype(float)
        self.records = self.records + len(pulses)
        self.good = self.good + len(energies)
        self.pulses += int(np.count_nonzero(pulses["photon"]))
        inside = energies[(energies >= self.axis.low) & (energies < self.axis.high)]
        cells = ((inside - self.axis.low) / (self.axis.width or 1)).astype(np.intp)
        self.spectrum += np.bincount(np.minimum(cells, self.axis.bins - 1), minlength=self.axis.bins)

    def add(self, other: "Frame") -> None:
        if other.axis == self.axis:
            self.spectrum += other.spectrum
        else:
            self.faults["the energy axis was changed"] = Severity.INVALID
        for name in ("real_s", "live_s", "records", "pulses", "good"):
            setattr(self, name, getattr(self, name) + getattr(other, name))
        self.faults |= other.faults


def pulses_of(events: Array) -> Array:
    pulses = np.empty(len(events), PULSE)
    pulses["time_ns"] = events["time_ns"]
    pulses["energy"] = events["energy"]
    pulses["good"] = events["flags"] == 0
    pulses["photon"] = is_photon(events["flags"])
    return pulses


class Run:
    """Frames back to back. Every event from the first one's start on is counted in exactly one."""

    def __init__(self, start_ns: int) -> None:
        self.first_ns = self.start_ns = start_ns
        self.waiting: list[Array] = []  # pulses that no frame has taken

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

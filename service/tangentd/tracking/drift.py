"""A bank's drift: corrected if lines are tracked, and in any case watched for the operator."""

import zlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tangentd.bank import ChannelFilter
from tangentd.errors import TangentdError
from tangentd.events import EVENT_DTYPE, FWHM_PER_SIGMA
from tangentd.records import Array, fold
from tangentd.spectra.catalogue import Catalogue
from tangentd.spectra.lines import Line
from tangentd.tracking.gains import Gains
from tangentd.tracking.tracker import Tracker

MAX_TRACKED = 16
_BASELINE_MEMORY, _BASELINE_EVENTS = 200.0, 30.0
_BASELINE_MARGIN = 0.2  # of the range that the bank saw
_MOVED_FWHM = 0.4
_HOLDING_S = 60.0
_WATCHED_TOGETHER = 4096  # events
_WATCHED_AT_ONCE = 64  # channels a second: watching alone must not hold up the records


class DriftReport(NamedTuple):
    """By slot."""

    gain: Array  # at the middle of the tracked lines; 1 without tracking
    line_shift: Array  # in eV, of the line that has moved most, if by enough to matter; otherwise 0
    baseline_outside: Array  # of the range that the bank saw
    holding: Array  # tracked, but with no line to follow


def calibration_lines(channels: Sequence[ChannelFilter], catalogue: Catalogue) -> tuple[Line, ...]:
    found = {
        line["name"]: line["energy"] for channel in channels for line in channel.summary.get("lines", ())
    }
    lines = []
    for name, energy in found.items():
        try:
            line = catalogue.parse(name)
        except TangentdError:
            line = Line(name, energy)
        lines.append(line if line.components else catalogue.lookalike(line) or line)
    return tuple(sorted(lines, key=lambda line: line.energy)[:: -(-len(lines) // MAX_TRACKED) or 1])


def check_tracked(lines: Sequence[Line], channels: Sequence[ChannelFilter]) -> None:
    if len(lines) > MAX_TRACKED:
        raise TangentdError(f"at most {MAX_TRACKED} lines can be tracked")
    low, high = min(c.limits.energy_low for c in channels), max(c.limits.energy_high for c in channels)
    for line in lines:
        if not low < line.energy < high:
            raise TangentdError(
                f"{line.name} cannot be tracked: the bank is trusted from {low:.0f} to {high:.0f} eV"
            )


class Drift:
    """With no `tracked` lines, it watches those that the channels were calibrated on, and changes nothing."""

    def __init__(
        self, channels: Sequence[ChannelFilter], tracked: Sequence[Line], catalogue: Catalogue
    ) -> None:
        self.tracks, lines = bool(tracked), tracked or calibration_lines(channels, catalogue)
        energies = [line.energy for line in lines]
        self._sigmas = np.array([np.interp(energies, c.by_size.energy, c.by_size.sigma) for c in channels])
        self._tracker = (
            Tracker(
                Gains(
                    lines,
                    np.median(self._sigmas, axis=0).tolist(),
                    len(channels),
                    None if tracked else _WATCHED_AT_ONCE,
                )
            )
            if lines
            else None
        )
        self._allowed_ev = _MOVED_FWHM * FWHM_PER_SIGMA * self._sigmas + [line.uncertainty for line in lines]
        self._scales = np.array(
            [c.channel << 32 | zlib.crc32(c.by_size.energy.tobytes()) for c in channels], np.uint64
        )
        limits = [
            (c.limits.baseline, c.limits.flux_quantum, c.limits.drift_low, c.limits.drift_high)
            for c in channels
        ]
        self._level, self._quantum, low, high = np.array(limits).T
        # The correction's range is three times the one that was seen.
        self._middle, self._allowed = (low + high) / 2, (high - low) / 3 * (0.5 + _BASELINE_MARGIN) + 0.5
        self._recent = np.zeros((2, len(channels)))  # decaying sums of events and of baselines
        self._started = np.nan
        self._unseen = bytearray(), bytearray()  # slots and events

    def inherit(self, other: "Drift") -> None:
        """A channel with a new scale starts afresh, since that scale has the present gain in it."""
        other._catch_up()
        _, here, there = np.intersect1d(self._scales, other._scales, return_indices=True)
        self._recent[:, here] = other._recent[:, there]
        if self._tracker and other._tracker:
            self._tracker.inherit(other._tracker, here, there)

    def correct(self, slots: Array, events: Array) -> None:
        """Take events in about their order of time, and put the tracked gain into them."""
        for pile, values in zip(self._unseen, (slots.astype(np.intp), events), strict=True):
            pile += values.tobytes()
        if self._tracker and self.tracks:
            factors = self._tracker.factors(slots, events)
            self._started = np.fmin(self._started, self._tracker.now_s)
            for name in ("energy", "energy_optimal", "gain"):
                events[name] *= factors
        if len(self._unseen[1]) > _WATCHED_TOGETHER * EVENT_DTYPE.itemsize:
            self._catch_up()

    def _catch_up(self) -> None:
        """Do the watching, which no event has to wait for."""
        slots, events = np.frombuffer(self._unseen[0], np.intp), np.frombuffer(self._unseen[1], EVENT_DTYPE)
        self._unseen = bytearray(), bytearray()
        good, count = events["flags"] == 0, len(self._level)
        own = slots[good]
        levels = fold(events["baseline"][good] - self._level.take(own), self._quantum.take(own))
        new = np.array([np.bincount(own, None, count), np.bincount(own, levels, count)])
        self._recent = self._recent * np.exp(-new[0] / _BASELINE_MEMORY) + new
        if self._tracker and not self.tracks:
            self._tracker.factors(slots, events)

    def report(self) -> DriftReport:
        self._catch_up()
        counts, sums = self._recent
        outside = (counts > _BASELINE_EVENTS) & (
            np.abs(sums / (counts + 1e-9) - self._middle) > self._allowed
        )
        if not self._tracker:
            return DriftReport(np.ones(len(counts)), 0 * counts, outside, outside & False)
        gains = self._tracker.gains
        shifts, errors = gains.shifts()
        shifts *= gains.trusted & (np.abs(shifts) > self._allowed_ev + 2 * errors)
        worst = shifts[np.arange(len(shifts)), np.abs(shifts).argmax(axis=1)]
        unseen_s = self._tracker.now_s - np.maximum(gains.confirmed, self._started)
        holding = (counts > _BASELINE_EVENTS) & (
            unseen_s > np.where(gains.trusted.any(axis=1), 30, 1) * _HOLDING_S
        )
        return DriftReport(1 + gains.state[:, 0] * self.tracks, worst, outside, holding & self.tracks)

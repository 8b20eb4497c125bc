"""From a pulse's place on its model to its energy and its flags."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tangentd import bank
from tangentd.bank import ChannelFilter, Limits, SizeTable
from tangentd.events import Flag
from tangentd.records import Array, fold

ARRIVAL_SLACK = 1.0  # samples beyond the model's range before an event is called mistimed
MOST_STEERING = 2.5  # sigmas: it only takes out noise, so any more would be the model's error
_LIMITS = tuple(field.name for field in dataclasses.fields(Limits))


def correction_terms(
    energy: Array, arrival: Array, baseline: Array, limits: Limits[float] | Limits[Array]
) -> Array:
    """(CORRECTION_TERMS, n): baseline drift, arrival and its square, each with its slope in energy.

    Nothing is extrapolated far beyond the build.
    """
    drift = fold(baseline - limits.baseline, limits.flux_quantum)
    terms = np.empty((3, 2, len(energy)), np.float32)
    terms[0, 0] = np.minimum(np.maximum(drift, limits.drift_low), limits.drift_high)
    terms[1, 0] = arrival
    terms[2, 0] = arrival * arrival
    across = (2 * energy - limits.energy_low - limits.energy_high) / (limits.energy_high - limits.energy_low)
    np.multiply(terms[:, 0], np.minimum(np.maximum(across, -1), 1), out=terms[:, 1])
    return terms.reshape(bank.CORRECTION_TERMS, -1)


def steering_terms(size: Array, departures: Array) -> Array:
    """(n, K + 1, 2): each of a record's departures from its model pulse, and its slope in size.

    They hold nothing of the photon's energy, but where the noise is not as the filter assumed, they foretell
    part of that energy's error.
    """
    size = np.clip(size, 0.05, 1)
    return departures[:, :, None] * np.column_stack([1 / size, 1 - 0.6 / size])[:, None, :]


def _look_up(table: Array, slots: Array, position: Array) -> Array:
    """Interpolate stacked tables (slots * nodes, columns) over 0..1, continuing straight past the ends."""
    scaled = position * bank.TABLE_CELLS
    cell = np.fmin(np.fmax(np.floor(scaled), 0), bank.TABLE_CELLS - 1)
    row = slots * (bank.TABLE_CELLS + 1) + cell.astype(np.intp)
    left = table.take(row, axis=0).T
    return left + (scaled - cell) * (table.take(row + 1, axis=0).T - left)


class Reading(NamedTuple):
    energy: Array
    energy_optimal: Array
    table: SizeTable  # which goes on straight past its ends
    within: SizeTable  # and which does not, as noise levels must not
    no_pulse: Array
    flags: Array


class Tables:
    """Channels' calibrations, stacked by slot."""

    def __init__(self, channels: Sequence[ChannelFilter]) -> None:
        self._limits = np.array(
            [[getattr(c.limits, name) for name in _LIMITS] for c in channels], np.float32
        ).T.copy()
        by_size = np.concatenate([np.transpose(channel.by_size) for channel in channels], dtype=np.float32)
        self.size_rows = np.ascontiguousarray(by_size)
        self.height_rows = np.concatenate([channel.by_height for channel in channels], dtype=np.float32)[
            :, None
        ]
        self.corrections = np.array([channel.corrections for channel in channels], np.float32)

    def limits(self, slots: Array) -> Limits[Array]:
        return Limits(*self._limits.take(slots, axis=1))

    def by_size(self, slots: Array, size: Array) -> SizeTable:
        return SizeTable(*_look_up(self.size_rows, slots, size))

    def residual_limit(self, slots: Array, size: Array) -> Array:
        return self.by_size(slots, np.clip(size, 0, 1)).residual_limit

    def read(
        self,
        slots: Array,
        size: Array,
        arrival: Array,
        span: Array,
        baseline: Array,
        extra_height: Array,
        limits: Limits[Array],
    ) -> Reading:
        """`span` (2, n) is the modelled arrivals'; `extra_height`, the optimal output less the model's."""
        table = within = self.by_size(slots, size)
        if (abs(size - 0.5) > 0.5).any():
            within = self.by_size(slots, np.clip(size, 0, 1))
        optimal = _look_up(self.height_rows, slots, table.height + extra_height)[0]
        held_arrival = np.fmin(np.fmax(arrival, span[0]), span[1])
        terms = correction_terms(table.energy, held_arrival, baseline, limits)
        gain = 1 + np.einsum("nij,jn->in", self.corrections.take(slots, axis=0), terms)
        energy, no_pulse = table.energy * gain[0], size < limits.no_pulse_size
        trusted = (energy >= limits.energy_low) & (energy <= limits.energy_high) & (within.unknown < 0.5)
        flags = (
            no_pulse * Flag.NO_PULSE.value
            + ~trusted * Flag.OUT_OF_RANGE.value
            + (~no_pulse & (abs(arrival - held_arrival) > ARRIVAL_SLACK)) * Flag.MISTIMED.value
        )
        return Reading(energy, optimal * gain[1], table, within, no_pulse, flags)

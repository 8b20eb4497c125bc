"""From a pulse's place on its model to its energy and its flags."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tangentd import bank
from tangentd.bank import ChannelFilter, Limits, SizeTable
from tangentd.events import Flag
from tangentd.filtering.surfaces import pad
from tangentd.records import Array, fold

ARRIVAL_SLACK = 0.1  # samples beyond the arrivals that the model saw, past which a pulse is mistimed
MISFIT_ARRIVAL_SLACK = 1.0  # whatever spoils a record also moves its arrival
MOST_RESIDUAL_CORRECTION = 2.5  # sigmas: it only takes out noise, so any more would be the model's error
LEAST_RELATIVE_SIZE = 0.05  # departures are divided by the size, but by no less than this
_LIMITS = tuple(field.name for field in dataclasses.fields(Limits))


def correction_terms(arrival: Array, baseline: Array, limits: Limits[float] | Limits[Array]) -> Array:
    """(n, CORRECTION_TERMS): 1, the baseline's drift, and the powers of the arrival time.

    The drift is not extrapolated far beyond the build's.
    """
    drift = fold(baseline - limits.baseline, limits.flux_quantum)
    terms = np.ones((bank.CORRECTION_TERMS, len(arrival)), np.float32)
    terms[1] = np.minimum(np.maximum(drift, limits.drift_low), limits.drift_high)
    terms[2] = arrival
    for row in range(3, bank.CORRECTION_TERMS):
        terms[row] = terms[row - 1] * arrival
    return terms.T


def residual_terms(terms: Array, size: Array, departures: Array) -> Array:
    """(n, CORRECTION_TERMS + K + 1): `correction_terms`, then each departure from the model over the size."""
    return np.hstack([terms, departures / np.clip(size, LEAST_RELATIVE_SIZE, 1)[:, None]])


def mistimed(arrival: Array, table: SizeTable, misfit: Array | bool) -> Array:
    slack = np.where(misfit, MISFIT_ARRIVAL_SLACK, ARRIVAL_SLACK)
    return (arrival < table.earliest - slack) | (arrival > table.latest + slack)


def _look_up(table: Array, slots: Array, position: Array, cells: int = bank.TABLE_CELLS) -> Array:
    """Interpolate stacked tables (slots * nodes, columns) over 0..1, continuing straight past the ends."""
    scaled = position * cells
    cell = np.fmin(np.fmax(np.floor(scaled), 0), cells - 1)
    row = slots * (cells + 1) + cell.astype(np.intp)
    left = table.take(row, axis=0).T
    return left + (scaled - cell) * (table.take(row + 1, axis=0).T - left)


class Reading(NamedTuple):
    energy: Array
    energy_optimal: Array
    table: SizeTable  # which goes on straight past its ends
    within: SizeTable  # and which does not, as noise levels must not
    no_pulse: Array
    flags: Array
    terms: Array  # `correction_terms`
    residual_gains: Array  # for `residual_terms`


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
        # Each row has the three tables of `Corrections` side by side, with zeros for missing coefficients.
        width = 2 * bank.CORRECTION_TERMS + max(channel.corrections.residual.shape[1] for channel in channels)
        self.corrections = np.concatenate([pad(np.hstack(c.corrections), width) for c in channels])

    def limits(self, slots: Array) -> Limits[Array]:
        return Limits(*self._limits.take(slots, axis=1))

    def by_size(self, slots: Array, size: Array) -> SizeTable:
        return SizeTable(*_look_up(self.size_rows, slots, size))

    def within(self, slots: Array, size: Array) -> SizeTable:
        """The tables, held at their ends."""
        return self.by_size(slots, np.clip(size, 0, 1))

    def residual_limit(self, slots: Array, size: Array) -> Array:
        return self.within(slots, size).residual_limit

    def read(
        self,
        slots: Array,
        size: Array,
        arrival: Array,
        span: Array,
        baseline: Array,
        extra_height: Array,
        limits: Limits[Array],
        residual: Array | float = 0.0,
    ) -> Reading:
        """`span` (2, n) is the modelled arrivals'; `extra_height`, the optimal output less the model's."""
        table = within = self.by_size(slots, size)
        if (abs(size - 0.5) > 0.5).any():
            within = self.within(slots, size)
        optimal = _look_up(self.height_rows, slots, table.height + extra_height)[0]
        held_arrival = np.fmin(np.fmax(arrival, span[0]), span[1])
        terms = correction_terms(held_arrival, baseline, limits)
        gains = _look_up(self.corrections, slots, np.clip(size, 0, 1), bank.CORRECTION_CELLS).T
        of_tangent, of_optimal, residual_gains = np.split(gains, [terms.shape[1], 2 * terms.shape[1]], axis=1)
        energy = table.energy * (1 + np.vecdot(of_tangent, terms))
        optimal *= 1 + np.vecdot(of_optimal, terms)
        no_pulse = size < limits.no_pulse_size
        trusted = (energy >= limits.energy_low) & (energy <= limits.energy_high) & (within.unknown < 0.5)
        flags = (
            no_pulse * Flag.NO_PULSE.value
            + ~trusted * Flag.OUT_OF_RANGE.value
            + (~no_pulse & mistimed(arrival, within, residual > within.residual_limit)) * Flag.MISTIMED.value
        )
        return Reading(energy, optimal, table, within, no_pulse, flags, terms, residual_gains)

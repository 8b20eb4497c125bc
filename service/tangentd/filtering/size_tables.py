"""From a pulse's place on its model to its energy and its flags, by the bank's tables of size."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tangentd import bank
from tangentd.arrays import Floats, Ints, Mask
from tangentd.bank import ChannelFilter, Limits, SizeTable
from tangentd.events import Flag
from tangentd.filtering import cuts
from tangentd.filtering.surfaces import Surfaces, clip, pad
from tangentd.records import fold

_LIMITS = tuple(field.name for field in dataclasses.fields(Limits))


def correction_terms(arrival: Floats, baseline: Floats, limits: Limits[float] | Limits[Floats]) -> Floats:
    """(n, CORRECTION_TERMS): 1, the baseline's drift, and the powers of the arrival time.

    The drift is in raw units from the calibration's baseline, less whole flux quanta. It is not extrapolated
    far beyond what the build saw.
    """
    drift = fold(baseline - limits.baseline, limits.flux_quantum)
    terms = np.ones((bank.CORRECTION_TERMS, len(arrival)), np.float32)
    terms[1] = np.minimum(np.maximum(drift, limits.drift_low), limits.drift_high)
    terms[2] = arrival
    for row in range(3, bank.CORRECTION_TERMS):
        terms[row] = terms[row - 1] * arrival
    return terms.T


def _look_up(table: Floats, slots: Ints, position: Floats, cells: int = bank.TABLE_CELLS) -> Floats:
    """(columns, n): tables (slots * nodes, columns) over 0..1, interpolated, and straight past the ends."""
    scaled = position * cells
    cell = clip(np.floor(scaled), 0, cells - 1)
    row = slots * (cells + 1) + cell.astype(np.intp)
    left = table.take(row, axis=0).T
    return left + (scaled - cell) * (table.take(row + 1, axis=0).T - left)


class Place(NamedTuple):
    """What a fit says of some pulses. Each is (n,)."""

    size: Floats
    arrival: Floats  # in samples
    baseline: Floats  # in raw units
    extra_height: Floats  # the optimal filter's output, less the model pulse's
    residual: Floats  # rms, in raw units


class Reading(NamedTuple):
    energy: Floats  # in eV
    energy_optimal: Floats
    table: SizeTable  # which goes on straight past its ends
    within: SizeTable  # and which does not, as noise levels must not
    no_pulse: Mask
    flags: Ints
    terms: Floats  # `correction_terms`
    residual_gains: Floats  # `Corrections.residual`, at each pulse's size

    def with_departures(self, size: Floats, departures: Floats) -> Floats:
        """A lone pulse's energy, with what its `departures` (n, K + 1) from the model say of its error.

        It is E (1 + g.[terms, departures / size]), for the `residual_gains` g.
        """
        relative = departures / np.clip(size, cuts.LEAST_RELATIVE_SIZE, 1)[:, None]
        gain = np.vecdot(np.hstack([self.terms, relative]), self.residual_gains)
        most = cuts.MOST_RESIDUAL_CORRECTION * self.within.sigma
        return self.energy + np.clip(self.energy * gain, -most, most)


class SizeTables:
    """Channels' calibrations, side by side, by slot."""

    def __init__(self, channels: Sequence[ChannelFilter], surfaces: Surfaces) -> None:
        self._surfaces = surfaces
        limits = [[getattr(channel.limits, name) for name in _LIMITS] for channel in channels]
        self._limits = np.array(limits, np.float32).T.copy()
        by_size = np.concatenate([np.transpose(channel.by_size) for channel in channels], dtype=np.float32)
        self.size_rows = np.ascontiguousarray(by_size)
        by_height = np.concatenate([channel.by_height for channel in channels], dtype=np.float32)
        self.height_rows = by_height.reshape(-1, 1)
        # Each row has the three tables of `Corrections` side by side, with zeros for missing coefficients.
        width = 2 * bank.CORRECTION_TERMS + max(channel.corrections.residual.shape[1] for channel in channels)
        self.corrections = np.concatenate([pad(np.hstack(c.corrections), width) for c in channels])

    def limits(self, slots: Ints) -> Limits[Floats]:
        return Limits(*self._limits.take(slots, axis=1))

    def by_size(self, slots: Ints, size: Floats) -> SizeTable:
        return SizeTable(*_look_up(self.size_rows, slots, size))

    def within(self, slots: Ints, size: Floats) -> SizeTable:
        """The tables, held at their ends."""
        return self.by_size(slots, np.clip(size, 0, 1))

    def residual_limit(self, slots: Ints, size: Floats) -> Floats:
        return self.within(slots, size).residual_limit

    def slope(self, slots: Ints, size: Floats) -> Floats:
        """dE/dsize, in eV."""
        rise = self.by_size(slots, size + cuts.SLOPE_STEP).energy - self.by_size(slots, size).energy
        return rise / cuts.SLOPE_STEP

    def read(self, slots: Ints, place: Place, limits: Limits[Floats]) -> Reading:
        """E = scale(size) (1 + g(size).terms), for the `correction_terms` and their gains g.

        The optimal filter's energy is the same with its own scale and gains. Its output is taken as the
        model's at the mean arrival, plus `extra_height`, so that arrival time does not move it either.
        """
        size = place.size
        table = within = self.by_size(slots, size)
        if (abs(size - 0.5) > 0.5).any():
            within = self.within(slots, size)
        held_arrival = clip(place.arrival, *self._surfaces.arrival_range(slots))
        terms = correction_terms(held_arrival, place.baseline, limits)
        gains = _look_up(self.corrections, slots, np.clip(size, 0, 1), bank.CORRECTION_CELLS).T
        count = bank.CORRECTION_TERMS
        energy = table.energy * (1 + np.vecdot(gains[:, :count], terms))
        optimal = _look_up(self.height_rows, slots, table.height + place.extra_height)[0]
        optimal *= 1 + np.vecdot(gains[:, count : 2 * count], terms)

        no_pulse = size < limits.no_pulse_size
        trusted = (energy >= limits.energy_low) & (energy <= limits.energy_high) & (within.unknown < 0.5)
        misfit = place.residual > within.residual_limit
        slack = np.where(misfit, cuts.MISFIT_ARRIVAL_SLACK, cuts.ARRIVAL_SLACK)
        mistimed = (place.arrival < within.earliest - slack) | (place.arrival > within.latest + slack)
        flags = no_pulse * Flag.NO_PULSE.value
        flags += ~trusted * Flag.OUT_OF_RANGE.value
        flags += (mistimed & ~no_pulse) * Flag.MISTIMED.value
        return Reading(
            energy=energy,
            energy_optimal=optimal,
            table=table,
            within=within,
            no_pulse=no_pulse,
            flags=flags,
            terms=terms,
            residual_gains=gains[:, 2 * count :],
        )

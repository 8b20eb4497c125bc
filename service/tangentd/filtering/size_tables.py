"""From a pulse's place on its model to its energy and its flags, by the bank's tables of size."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from tangentd import bank
from tangentd.arrays import Floats, Ints, Mask
from tangentd.bank import ChannelFilter, Limits, SizeTable
from tangentd.events import Flag
from tangentd.filtering import cuts
from tangentd.filtering.batch import Constants
from tangentd.filtering.surfaces import Surfaces, clip, pad
from tangentd.records import fold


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


def unlikeness(chi_squared: Floats, arrival: Floats, table: SizeTable) -> Floats:
    """A fit's chi-squared, plus that of any arrival outside those that the model saw."""
    outside = np.maximum(np.maximum(table.earliest - arrival, arrival - table.latest), 0)
    return chi_squared + (outside / cuts.EDGE_SIGMA) ** 2


def _cells(table: Floats, slots: Ints, position: Floats, cells: int) -> tuple[Floats, Floats, Floats]:
    """For tables (slots * nodes, columns) over 0..1: a row at the start of each `position`'s cell, its rise
    across that cell, and how many cells along the position lies."""
    scaled = position * np.float32(cells)
    cell = clip(np.floor(scaled), 0, cells - 1)
    row = slots * (cells + 1) + cell.astype(np.intp)
    start = table.take(row, axis=0)
    return start, table.take(row + 1, axis=0) - start, scaled - cell


class Entry(NamedTuple):
    """The tables of size, at some sizes."""

    table: SizeTable  # which goes on straight past its ends
    within: SizeTable  # and which does not, as noise levels must not
    slope: Floats  # dE/dsize, in eV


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
    no_pulse: Mask
    flags: Ints
    terms: Floats  # `correction_terms`
    residual_gains: Floats  # `Corrections.residual`, at each pulse's size

    def with_departures(self, size: Floats, departures: Floats, sigma: Floats) -> Floats:
        """A lone pulse's energy, with what its `departures` (n, K + 1) from the model say of its error.

        It is E (1 + g.[terms, departures / size]), for the `residual_gains` g.
        """
        by_terms, by_departures = np.split(self.residual_gains, [bank.CORRECTION_TERMS], axis=1)
        gain = np.einsum("nk,nk->n", departures, by_departures) / clip(size, cuts.LEAST_RELATIVE_SIZE, 1)
        gain += np.einsum("nk,nk->n", self.terms, by_terms)
        most = cuts.MOST_RESIDUAL_CORRECTION * sigma
        return self.energy + clip(self.energy * gain, -most, most)


class SizeTables:
    """Channels' calibrations, side by side, by slot."""

    def __init__(self, channels: Sequence[ChannelFilter], surfaces: Surfaces) -> None:
        self._surfaces = surfaces
        self.limits: Callable[[Ints], Limits[Floats]] = Constants([channel.limits for channel in channels])
        by_size = np.concatenate([np.transpose(channel.by_size) for channel in channels], dtype=np.float32)
        self._by_size = np.ascontiguousarray(by_size)
        self._energy = np.concatenate([channel.by_size.energy for channel in channels], dtype=np.float32)
        self._by_height = np.concatenate([channel.by_height for channel in channels], dtype=np.float32)
        # Each row has the three tables of `Corrections` side by side, with zeros for missing coefficients.
        width = 2 * bank.CORRECTION_TERMS + max(channel.corrections.residual.shape[1] for channel in channels)
        self._corrections = np.concatenate([pad(np.hstack(c.corrections), width) for c in channels])

    def at(self, slots: Ints, size: Floats) -> Entry:
        start, rise, along = _cells(self._by_size, slots, size, bank.TABLE_CELLS)
        start = np.ascontiguousarray(start.T)
        rise = np.ascontiguousarray(rise.T)
        return Entry(
            table=SizeTable._make(start + along * rise),
            within=SizeTable._make(start + clip(along, 0, 1) * rise),
            slope=SizeTable._make(rise).energy * bank.TABLE_CELLS,
        )

    def corrected_size(self, slots: Ints, size: Floats, entry: Entry, energy: Floats) -> Floats:
        """The size at which the scale gives a corrected `energy`: two Newton steps from the fitted `size`."""
        size = size + (energy - entry.table.energy) / entry.slope
        start, rise, along = _cells(self._energy, slots, size, bank.TABLE_CELLS)
        return size + ((energy - start) / rise - along) / bank.TABLE_CELLS

    def read(self, slots: Ints, place: Place, entry: Entry, limits: Limits[Floats]) -> Reading:
        """E = scale(size) (1 + g(size).terms), for the `correction_terms` and their gains g.

        The optimal filter's energy is the same with its own scale and gains. Its output is taken as the
        model's at the mean arrival, plus `extra_height`, so that arrival time does not move it either.
        """
        size = place.size
        table, within, _ = entry
        held_arrival = clip(place.arrival, *self._surfaces.arrival_range(slots))
        terms = correction_terms(held_arrival, place.baseline, limits)
        gains, rise, along = _cells(self._corrections, slots, clip(size, 0, 1), bank.CORRECTION_CELLS)
        gains += along[:, None] * rise
        count = bank.CORRECTION_TERMS
        energy = table.energy * (1 + np.einsum("nk,nk->n", gains[:, :count], terms))
        optimal, rise, along = _cells(
            self._by_height, slots, table.height + place.extra_height, bank.TABLE_CELLS
        )
        optimal = (optimal + along * rise) * (1 + np.einsum("nk,nk->n", gains[:, count : 2 * count], terms))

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
            no_pulse=no_pulse,
            flags=flags,
            terms=terms,
            residual_gains=gains[:, 2 * count :],
        )

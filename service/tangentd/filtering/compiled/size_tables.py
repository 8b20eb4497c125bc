"""From a place on the model to an energy: `tables`."""

from typing import NamedTuple

from tangentd.arrays import Floats
from tangentd.bank import CORRECTION_CELLS, CORRECTION_TERMS, TABLE_CELLS
from tangentd.events import Flag
from tangentd.filtering import cuts
from tangentd.filtering.compiled.basics import clip, compiled, fold, index
from tangentd.filtering.kernel_arrays import Channel, Models

ENERGY, SIGMA, HEIGHT, TYPICAL, LIMIT, PEAK, UNKNOWN, EARLIEST, LATEST = range(9)  # as in `SizeTable`
# The first columns of each table of `Corrections`, and of the residual one's departures.
TANGENT, OPTIMAL, RESIDUAL, DEPARTURES = range(0, 4 * CORRECTION_TERMS, CORRECTION_TERMS)
_NO_PULSE = Flag.NO_PULSE.value
_OUT_OF_RANGE = Flag.OUT_OF_RANGE.value
_MISTIMED = Flag.MISTIMED.value


class Reading(NamedTuple):
    energy: float
    energy_optimal: float
    sigma: float
    residual_typical: float
    residual_limit: float
    peak: float
    no_pulse: bool
    flags: int
    residual_gain: float  # the part of the residual correction that `correction_terms` give


@compiled
def look_up(table: Floats, slot: int, position: float, column: int) -> float:
    cell = index(position * TABLE_CELLS, TABLE_CELLS - 1)
    left = table[slot * (TABLE_CELLS + 1) + cell, column]
    right = table[slot * (TABLE_CELLS + 1) + cell + 1, column]
    return left + (position * TABLE_CELLS - cell) * (right - left)


@compiled
def within(table: Floats, slot: int, size: float, column: int) -> float:
    return look_up(table, slot, 0.0 if size < 0 else 1.0 if size > 1 else size, column)


@compiled
def mistimed(table: Floats, slot: int, size: float, arrival: float, residual: float) -> bool:
    slack = cuts.MISFIT_ARRIVAL_SLACK if residual > within(table, slot, size, LIMIT) else cuts.ARRIVAL_SLACK
    earliest = within(table, slot, size, EARLIEST)
    return arrival < earliest - slack or arrival > within(table, slot, size, LATEST) + slack


@compiled
def correction(table: Floats, slot: int, size: float, column: int) -> float:
    position = clip(size, 0.0, 1.0) * CORRECTION_CELLS
    cell = index(position, CORRECTION_CELLS - 1)
    row = slot * (CORRECTION_CELLS + 1) + cell
    return table[row, column] + (position - cell) * (table[row + 1, column] - table[row, column])


@compiled
def read(
    channel: Channel,
    slot: int,
    models: Models,
    size: float,
    arrival: float,
    baseline: float,
    extra_height: float,
    residual: float,
) -> Reading:
    table = models.by_size
    held = clip(arrival, channel.arrival_low, channel.arrival_high)
    energy = look_up(table, slot, size, ENERGY)
    optimal = look_up(models.by_height, slot, look_up(table, slot, size, HEIGHT) + extra_height, 0)
    drift = clip(
        fold(baseline - channel.baseline, channel.flux_quantum), channel.drift_low, channel.drift_high
    )
    gain = optimal_gain = 1.0
    residual_gain = 0.0
    for number, term in enumerate((1.0, drift, held, held**2, held**3, held**4)):
        gain += term * correction(models.corrections, slot, size, TANGENT + number)
        optimal_gain += term * correction(models.corrections, slot, size, OPTIMAL + number)
        residual_gain += term * correction(models.corrections, slot, size, RESIDUAL + number)
    energy = energy * gain
    no_pulse = size < channel.no_pulse_size
    trusted = channel.energy_low <= energy <= channel.energy_high and within(table, slot, size, UNKNOWN) < 0.5
    flags = no_pulse * _NO_PULSE + (not trusted) * _OUT_OF_RANGE
    flags += (not no_pulse and mistimed(table, slot, size, arrival, residual)) * _MISTIMED
    return Reading(
        energy=energy,
        energy_optimal=optimal * optimal_gain,
        sigma=within(table, slot, size, SIGMA),
        residual_typical=within(table, slot, size, TYPICAL),
        residual_limit=within(table, slot, size, LIMIT),
        peak=look_up(table, slot, size, PEAK),
        no_pulse=no_pulse,
        flags=flags,
        residual_gain=residual_gain,
    )

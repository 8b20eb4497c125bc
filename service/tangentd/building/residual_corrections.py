"""The corrections that rest on a lone pulse's departures from its model: to `energy`, and to the rival's."""

from dataclasses import dataclass

import numpy as np

from tangentd.bank import CORRECTION_CELLS, Corrections
from tangentd.calibration.corrections import LonePulses, table_gain
from tangentd.calibration.scale import Scale
from tangentd.calibration.size_functions import NODES, interpolation
from tangentd.calibration.trends import fit_trends
from tangentd.filtering.tables import LEAST_RELATIVE_SIZE, MOST_RESIDUAL_CORRECTION
from tangentd.pulse_model.assembly import GRID, Response
from tangentd.pulse_model.departures import LEAST_HEIGHT_SLOPE, Weighing, weigh_departures
from tangentd.records import Array

_MOST_PULSES = 8000
_CELL_SIZES = np.linspace(0, 1, CORRECTION_CELLS + 1)


@dataclass(frozen=True)
class Departures:
    """What the calibration pulses' departures showed."""

    trends: Array  # (K + 1, NODES, CORRECTION_TERMS): the mean of each, by size, baseline and arrival
    weighing: Weighing | None  # None if the user asked for the filter as it is

    def without_trends(self, departures: Array, pulses: LonePulses) -> Array:
        means = [table_gain(table, pulses.size, pulses.terms) - 1 for table in self.trends]
        return departures - np.transpose(means)

    def size_shift(self, departures: Array, pulses: LonePulses, sigma: Array) -> Array:
        """What filtering will add to each pulse's size. `sigma` is that size's scatter, along `GRID`."""
        if self.weighing is None:
            return np.zeros(len(departures))
        weights = interpolation(pulses.size) @ self.weighing.weights
        most = MOST_RESIDUAL_CORRECTION * np.interp(pulses.size, GRID, sigma)
        return np.clip(np.vecdot(weights, self.without_trends(departures, pulses)), -most, most)


def study_departures(
    departures: Array, pulses: LonePulses, response: Response, noise: Array | None, trusted: bool
) -> Departures:
    """`noise` and `trusted` are as for `weigh_departures`. With no `noise`, only the trends are found."""
    chosen = slice(None, None, -(-len(departures) // _MOST_PULSES))
    departures = departures[chosen].astype(float)
    pulses = pulses.some(chosen)
    found = Departures(fit_trends(departures, pulses.size, pulses.terms), None)
    if noise is None:
        return found
    sample = pulses.size, pulses.arrival, found.without_trends(departures, pulses)
    surface = response.subspace.surface
    optimal_response = response.subspace.basis @ response.weights.optimal
    return Departures(found.trends, weigh_departures(surface, optimal_response, noise, sample, trusted))


def correction_tables(tangent: Array, found: Departures, response: Response, scale: Scale) -> Corrections:
    """The bank's tables. `tangent` (NODES, CORRECTION_TERMS) is the gain that the lines asked for."""
    to_cells = interpolation(_CELL_SIZES)
    size = np.maximum(_CELL_SIZES, LEAST_RELATIVE_SIZE)
    gain_per_size = (scale.slope_at(size) / scale.energy_at(size))[:, None]
    trends = to_cells @ found.trends
    # The rival gets the same corrections, less whatever sets it apart from the tangent on average.
    height_slope = np.interp(size, GRID, np.gradient(response.height, GRID))
    apart = trends[0] / np.maximum(height_slope, LEAST_HEIGHT_SLOPE * height_slope.max())[:, None]
    weights = to_cells @ (found.weighing.weights if found.weighing else np.zeros((len(NODES), len(trends))))
    residual = np.hstack([-np.einsum("sk,kst->st", weights, trends), weights * size[:, None]])
    return Corrections(
        tangent=(to_cells @ tangent).astype(np.float32),
        optimal=(to_cells @ tangent - gain_per_size * apart).astype(np.float32),
        residual=(gain_per_size * residual).astype(np.float32),
    )

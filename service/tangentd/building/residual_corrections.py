"""The corrections that rest on a lone pulse's departures from its model: to both filters' energies."""

from dataclasses import dataclass, replace

import numpy as np

from tangentd.arrays import Floats
from tangentd.bank import CORRECTION_CELLS, Corrections
from tangentd.building.filters import Filters
from tangentd.building.lone_events import LoneEvents
from tangentd.building.noise_sources import NoiseEstimate
from tangentd.building.settings import Settings
from tangentd.calibration.corrections import LonePulses, table_gain
from tangentd.calibration.scale import Scale
from tangentd.calibration.size_functions import NODES, interpolation
from tangentd.calibration.trends import fit_trends
from tangentd.filtering.cuts import LEAST_RELATIVE_SIZE, MOST_RESIDUAL_CORRECTION
from tangentd.pulse_model.assembly import GRID, Response
from tangentd.pulse_model.departures import LEAST_HEIGHT_SLOPE, Weighing, weigh_departures
from tangentd.pulse_model.model import PulseModel

_MOST_PULSES = 8000
_CELL_SIZES = np.linspace(0, 1, CORRECTION_CELLS + 1)


@dataclass(frozen=True)
class Departures:
    """What the calibration pulses' departures showed."""

    trends: Floats  # (K + 1, NODES, CORRECTION_TERMS): the mean of each, by size, baseline and arrival
    weighing: Weighing | None  # None if the user asked for the filter as it is

    def without_trends(self, departures: Floats, pulses: LonePulses) -> Floats:
        means = [table_gain(table, pulses.size, pulses.terms) - 1 for table in self.trends]
        return departures - np.transpose(means)

    def size_shift(self, departures: Floats, pulses: LonePulses, sigma: Floats) -> Floats:
        """What filtering will add to each pulse's size. `sigma` is that size's scatter, along `GRID`."""
        if self.weighing is None:
            return np.zeros(len(departures))
        weights = interpolation(pulses.size) @ self.weighing.weights
        most = MOST_RESIDUAL_CORRECTION * np.interp(pulses.size, GRID, sigma)
        return np.clip(np.vecdot(weights, self.without_trends(departures, pulses)), -most, most)


@dataclass(frozen=True)
class Estimator:
    """What `energy` will be made of, and what it gives for the calibration's pulses."""

    departures: Departures
    response: Response  # with this estimator's predicted scatter
    pulses: LonePulses  # with its sizes


def choose_estimator(
    lone: LoneEvents, model: PulseModel, filters: Filters, noise: NoiseEstimate, settings: Settings
) -> Estimator:
    """The tangent, weighed by the pulses' departures, unless the user asked for a particular filter."""
    as_asked = model.first_order or settings.low_pass_hz or settings.white_noise
    trusted = noise.source != "white" or noise.optimal is None
    response = filters.response
    covariance = None if as_asked else filters.covariance
    studied = _study_departures(lone.departures, lone.pulses, response, covariance, trusted)
    if weighing := studied.weighing:
        response = response.with_variances(NODES, weighing.variance, weighing.variance_optimal)
    shift = studied.size_shift(lone.departures, lone.pulses, response.measures.sigma)
    return Estimator(studied, response, replace(lone.pulses, size=lone.pulses.size + shift))


def _study_departures(
    departures: Floats, pulses: LonePulses, response: Response, noise: Floats | None, trusted: bool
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


def correction_tables(tangent: Floats, found: Departures, response: Response, scale: Scale) -> Corrections:
    """The bank's tables. `tangent` (NODES, CORRECTION_TERMS) is the gain that the lines asked for."""
    to_cells = interpolation(_CELL_SIZES)
    size = np.maximum(_CELL_SIZES, LEAST_RELATIVE_SIZE)
    gain_per_size = (scale.slope_at(size) / scale.energy_at(size))[:, None]
    trends = to_cells @ found.trends
    # The optimal filter gets the same corrections, less whatever sets it apart from the tangent on average.
    height_slope = np.interp(size, GRID, np.gradient(response.height, GRID))
    apart = trends[0] / np.maximum(height_slope, LEAST_HEIGHT_SLOPE * height_slope.max())[:, None]
    weights = to_cells @ (found.weighing.weights if found.weighing else np.zeros((len(NODES), len(trends))))
    residual = np.hstack([-np.einsum("sk,kst->st", weights, trends), weights * size[:, None]])
    return Corrections(
        tangent=(to_cells @ tangent).astype(np.float32),
        optimal=(to_cells @ tangent - gain_per_size * apart).astype(np.float32),
        residual=(gain_per_size * residual).astype(np.float32),
    )

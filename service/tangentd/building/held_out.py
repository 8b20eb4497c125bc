"""The calibration pulses' sizes as new records would get them, by which a build judges itself."""

import numpy as np

from tangentd.arrays import Floats
from tangentd.building.filters import Filters
from tangentd.building.lone_events import LoneEvents
from tangentd.building.preparation import Prepared
from tangentd.building.residual_corrections import Estimator
from tangentd.pulse_model.assembly import GRID
from tangentd.pulse_model.model import PulseModel
from tangentd.pulse_model.unseen import held_out_shifts

_LEAST_HEIGHT_SLOPE = 1e-3  # the optimal filter's output stops growing as a TES saturates


def held_out_sizes(
    lone: LoneEvents, estimator: Estimator, model: PulseModel, prepared: Prepared, filters: Filters
) -> tuple[Floats, Floats]:
    """How much larger each pulse is found by a model that did not see it, and by the optimal filter."""
    response = filters.response
    size = lone.pulses.size
    shifts = np.zeros(prepared.run.total)
    components = response.subspace.surface.components
    shifts[prepared.places[model.clean]] = held_out_shifts(
        model, prepared.pulses, filters.assumed, components
    )

    height_slope = np.interp(size, GRID, np.gradient(response.height, GRID)).clip(_LEAST_HEIGHT_SLOPE)
    extra_height = estimator.departures.without_trends(lone.departures, lone.pulses)[:, 0]
    optimal_size = size + extra_height / height_slope
    return shifts[lone.pulses.place], optimal_size - estimator.pulses.size

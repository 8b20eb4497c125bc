"""Calibrating with each pulse's departures from its model, as far as the lines can show their effect."""

from collections.abc import Sequence

import numpy as np

from tangentd.bank import CORRECTION_TERMS
from tangentd.building.preparation import Prepared, gain_reach
from tangentd.building.settings import Settings
from tangentd.calibration.anchors import Anchor, sharp_counts, sightings
from tangentd.calibration.procedure import Calibration, calibrate
from tangentd.calibration.scale import Measures, Scale
from tangentd.filtering.tables import MOST_STEERING, steering_terms
from tangentd.pulse_model.assembly import GRID
from tangentd.records import Array
from tangentd.robust import robust_sigma

_STEERING_COUNTS = 25  # with fewer sharp counts, a departure's effect could show only if it were false
_USUAL_DEPARTURE = 3.0  # robust standard deviations
_MOST_BOUNDED = 0.01  # of the pulses
_SLOPE_SPAN = 0.2  # in size: lines that lie closer cannot show how that effect changes with it


def calibrate_steered(
    anchors: Sequence[Anchor],
    measures: Measures,
    scale: Scale,
    pulses: tuple[Array, Array],
    terms: Array,
    departures: Array | None,
    prepared: Prepared,
    settings: Settings,
    sigma_known: bool,
) -> Calibration:
    """`pulses` are their places and sizes. The corrections are for `terms`, and then for any steering."""

    def calibrated(steering: Array) -> Calibration:
        every = np.vstack([terms, steering])
        return calibrate(
            anchors, measures, settings.catalogue, pulses, every, prepared.history, gain_reach(settings)
        )

    size = pulses[1]
    if departures is None:
        return calibrated(terms[:0])
    # A few far departures, as from cross-talk, must not set weights that would add noise to every other
    # pulse.
    spread = np.array([robust_sigma(column) for column in departures.T])
    usual = (np.abs(departures - np.median(departures, axis=0)) < _USUAL_DEPARTURE * spread).all(axis=1)
    departures = departures * usual[:, None]
    departures[:, 1:] *= not prepared.whole_records  # there, the noise model already weighs the coefficients
    sharp = sharp_counts(sightings(anchors, settings.catalogue, scale, measures), scale.energy_at(size))
    steering = steering_terms(size, departures).reshape(len(size), -1).T
    steering *= sharp > _STEERING_COUNTS and not settings.low_pass_hz
    steering[1::2] *= np.ptp([anchor.size for anchor in anchors if anchor.listed]) > _SLOPE_SPAN
    result = calibrated(steering)
    # More than filtering would apply must not be taken out here, or it would hide a fault from the checks.
    pull = result.energies * (result.corrections[CORRECTION_TERMS:] @ steering)
    sigma = np.interp(size, GRID, measures.sigma) * scale.slope_at(size)
    if sigma_known and np.mean(np.abs(pull) > MOST_STEERING * sigma) >= _MOST_BOUNDED:
        return calibrated(0 * steering)
    return result

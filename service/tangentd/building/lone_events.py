"""The calibration run's lone pulses, as the filtering engine measures them."""

from dataclasses import dataclass

import numpy as np

from tangentd.arrays import Floats, Ints, Mask
from tangentd.bank import ChannelFilter, Limits
from tangentd.building import limits as bounds
from tangentd.building.preparation import Prepared
from tangentd.building.settings import Settings
from tangentd.calibration.corrections import DRIFT, LonePulses
from tangentd.filtering.fitting import Examined, Fitter
from tangentd.filtering.size_tables import correction_terms
from tangentd.pulse_model.assembly import GRID, Response
from tangentd.pulse_model.model import PulseModel
from tangentd.pulse_model.noise import Noise
from tangentd.pulse_model.pulses import require_enough


@dataclass(frozen=True)
class LoneEvents:
    followed: Mask  # for each lone pulse in order of time, whether it follows the model
    pulses: LonePulses  # those that do
    departures: Floats  # (n, K + 1): theirs
    residuals: bounds.ResidualLevels
    limits: Limits[float]  # with the baselines that they had


def measure_lone_pulses(
    draft: ChannelFilter,
    prepared: Prepared,
    model: PulseModel,
    response: Response,
    noise: Noise,
    settings: Settings,
) -> LoneEvents:
    places, seen = _examine(draft, prepared)
    unflagged = seen.flags == 0
    require_enough(int(unflagged.sum()), prepared.run.count)
    residuals = bounds.residual_levels(seen.size[unflagged], seen.residual[unflagged], model, response)
    followed = unflagged & (seen.residual <= np.interp(seen.size, GRID, residuals.limit))
    seen = Examined._make(column[followed] for column in seen)

    limits = bounds.with_baselines(draft.limits, seen.baseline)
    arrival = np.clip(seen.arrival, *draft.surface.arrival_range)
    if model.first_order:  # the paper has no correction for arrival time
        arrival[:] = 0
    terms = correction_terms(arrival, seen.baseline, limits).astype(float)
    baseline_noise = float(np.sqrt(noise.filter_covariance(draft.weights.baseline.astype(float))))
    if not (settings.drift and bounds.baseline_drifts(terms[:, DRIFT], baseline_noise)):
        terms[:, DRIFT] = 0
    return LoneEvents(
        followed=followed,
        pulses=LonePulses(places[followed], seen.size, terms, prepared.stretches),
        departures=seen.departures,
        residuals=residuals,
        limits=limits,
    )


def _examine(draft: ChannelFilter, prepared: Prepared) -> tuple[Ints, Examined]:
    """The lone records' places in the run, and their fits, in order."""
    fitter = Fitter([draft])
    pieces = [(at, fitter.examine(samples)) for at, samples in prepared.lone_records() if len(at)]
    places = np.concatenate([at for at, _ in pieces])
    order = np.argsort(places, kind="stable")
    columns = zip(*(examined for _, examined in pieces), strict=True)
    return places[order], Examined._make(np.concatenate(column)[order] for column in columns)

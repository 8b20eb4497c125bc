"""Where a channel's filter holds, and what a clean pulse may look like."""

import dataclasses
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from tangentd.arrays import Floats
from tangentd.bank import NEAR_MISS, SIZE_CELLS, Limits
from tangentd.building.settings import Settings
from tangentd.pulse_model.assembly import GRID, Response
from tangentd.pulse_model.model import PulseModel
from tangentd.pulse_model.noise import Noise
from tangentd.pulse_model.pulses import Envelope
from tangentd.pulse_model.screening import Screen
from tangentd.records import fold
from tangentd.robust import circular_level, robust_sigma

_RESIDUAL_SIGMAS = 7.0  # red noise and small glitches give clean residuals a longer upper tail than lower
_DISTURBED_SIGMAS = 5.0
_LEAST_RESIDUAL_RATIO = 1.2
_ARRIVAL_QUANTILES = (0.001, 0.999)
_PAPER_ARRIVAL_ERROR = 0.2  # samples
_MODEL_ALLOWANCE = 0.001  # of the pulse rms: the model's own error, at energies where it saw few pulses
_GAP_ALLOWANCE = 0.5  # and where it saw none: times the product of the distances in size to those either side
TAIL_SIGMAS = 4.5
_SMALL_QUANTILE = 0.1  # of the pulses' sizes. No pulse is:
_NO_PULSE_SHARES = (0.02, 0.4)  # from this share of that, or this many times the noise, up to this share
_NO_PULSE_SIGMAS = 3.0
_CLEAN_POWER = 0.7  # of the limit's ratio: pulses within this set the next limit
_RANGE_QUANTILES = (0.01, 0.99)
_SIZE_FOR_EACH_POWER = 0.2  # that the pulses must span, to show how their arrivals move
_DRIFTING = 0.25  # of the baseline's variance
_RESTLESS = 2.5  # times its noise


def first_limits(
    model: PulseModel, screen: Screen, noise: Noise, response: Response, settings: Settings
) -> Limits[float]:
    """Limits that need no energy scale."""
    slope_sigma = float(np.sqrt(noise.filter_covariance(response.weights.slope.astype(float))))
    low_pulses = float(np.quantile(model.size, _SMALL_QUANTILE)) * model.rms_at_size_one
    no_pulse_rms = float(
        np.clip(_NO_PULSE_SIGMAS * screen.outline.noise, *np.multiply(_NO_PULSE_SHARES, low_pulses))
    )
    return Limits(
        energy_low=0.0,
        energy_high=1.0,
        no_pulse_size=no_pulse_rms / model.rms_at_size_one,
        no_pulse_rms=no_pulse_rms,
        tail_slope=TAIL_SIGMAS * max(slope_sigma, screen.slope_noise),
        baseline=0.0,
        drift_low=0.0,
        drift_high=0.0,
        flux_quantum=float(settings.flux_quantum),
        signed=bool(screen.outline.signed),
        ceiling=screen.ceiling,
        near_miss=NEAR_MISS,
    )


class ResidualLevels(NamedTuple):
    """Of lone pulses' rms residuals, in raw units."""

    typical: Floats  # along `GRID`
    limit: Floats  # likewise: the most that a good event may have
    disturbed: int  # pulses within the limit whose residuals are more than noise alone would give


def residual_levels(size: Floats, residual: Floats, model: PulseModel, response: Response) -> ResidualLevels:
    """The limit is set by the residuals below the median, so it holds even if a third are spoilt."""
    clean = np.ones(len(size), bool)
    for _ in range(4):  # spoilt pulses inflate the first estimates
        envelope = Envelope.of(size[clean], residual[clean])
        ratio = max(_LEAST_RESIDUAL_RATIO, np.exp(_RESIDUAL_SIGMAS * envelope.lower_spread))
        clean = residual < envelope.typical(size) * ratio**_CLEAN_POWER
    unseen = 1 + model.design.freedom.terms / len(model.size)  # the model fits its own pulses a little better
    seen = (np.flatnonzero(np.histogram(model.size, SIZE_CELLS, (0, 1))[0] >= 2) + 0.5) / SIZE_CELLS
    above = np.searchsorted(seen, GRID).clip(1, len(seen) - 1)
    gap = np.maximum((GRID - seen[above - 1]) * (seen[above] - GRID), 0)
    allowance = np.maximum(_MODEL_ALLOWANCE, _GAP_ALLOWANCE * gap) * response.measures.rms
    limit = np.hypot(envelope.typical(GRID) * ratio * unseen, allowance)
    raised = residual > envelope.typical(size) * np.exp(_DISTURBED_SIGMAS * envelope.lower_spread)
    disturbed = np.count_nonzero(raised & (residual <= np.interp(size, GRID, limit)))
    return ResidualLevels(envelope.typical(GRID), limit, int(disturbed))


def arrival_bounds(model: PulseModel) -> tuple[Floats, Floats]:
    """Along `GRID`: the earliest and latest arrivals that the model saw, which move with a pulse's size."""
    if model.first_order:  # its arrivals are only roughly the surface's
        first, last = model.design.arrival_range
        return np.full(len(GRID), first - _PAPER_ARRIVAL_ERROR), np.full(
            len(GRID), last + _PAPER_ARRIVAL_ERROR
        )
    low, high = np.quantile(model.size, _RANGE_QUANTILES)
    degree = int(np.clip((high - low) / _SIZE_FOR_EACH_POWER, 0, 3))  # one line cannot show how they move
    middle = Polynomial.fit(model.size, model.arrival, degree)
    earliest, latest = np.quantile(model.arrival - middle(model.size), _ARRIVAL_QUANTILES)
    along = middle(GRID.clip(low, high))
    first, last = model.design.arrival_range
    return np.maximum(along + earliest, first), np.minimum(along + latest, last)


def with_baselines(limits: Limits[float], baselines: Floats) -> Limits[float]:
    """With the drift correction's zero at the usual baseline, and its range three times the one seen."""
    quantum = limits.flux_quantum
    level = circular_level(baselines.astype(float), quantum)
    level += quantum * float(np.median(np.rint((baselines - level) / quantum)).round())
    low, high = np.quantile(fold(baselines - level, quantum), _RANGE_QUANTILES).tolist()
    return dataclasses.replace(
        limits, baseline=level, drift_low=low - (high - low), drift_high=high + (high - low)
    )


def baseline_drifts(drift: Floats, noise: float) -> bool:
    """Whether the pulses' baselines stand out from their own `noise`: by moving together, or by far more.

    That noise is correlated with the energy's, and a slope learnt from it would be wrong for a real drift.
    """
    ranks = np.argsort(np.argsort(drift, kind="stable")) - (len(drift) - 1) / 2
    together = ranks[1:] @ ranks[:-1] / (ranks @ ranks)
    restless = robust_sigma(drift) > _RESTLESS * noise  # as on the slow tails of earlier pulses
    return bool(np.ptp(drift) and (restless or together > max(_DRIFTING, 3 / np.sqrt(len(drift)))))

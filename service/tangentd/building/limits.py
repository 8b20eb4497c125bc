"""Where a channel's filter holds, and what a clean pulse may look like."""

import dataclasses

import numpy as np

from tangentd.bank import SIZE_CELLS, ChannelFilter, Limits
from tangentd.building.settings import Settings
from tangentd.calibration.anchors import Anchor
from tangentd.calibration.scale import Scale
from tangentd.pulse_model.assembly import GRID, Response
from tangentd.pulse_model.model import PulseModel
from tangentd.pulse_model.noise import Noise
from tangentd.pulse_model.pulses import Envelope, Pulses
from tangentd.pulse_model.screening import Screen
from tangentd.records import Array, fold
from tangentd.robust import circular_level, robust_sigma

_BELOW_LINES, _ABOVE_LINES = 0.85, 1.12  # how far past the outer lines the scale is trusted
_MODEL_ALLOWANCE = 0.001  # of the pulse rms: the model's own error, at energies where it saw few pulses
_GAP_ALLOWANCE = 0.5  # and where it saw none: times the product of the distances in size to those either side
TAIL_SIGMAS = 4.5
_UNKNOWN_FWHM = 10.0  # a scale that is this uncertain between two lines gives no good events there


def first_limits(
    model: PulseModel, screen: Screen, noise: Noise, response: Response, settings: Settings
) -> Limits[float]:
    """Limits that need no energy scale. Until there is one, "energy" is size."""
    slope_sigma = float(np.sqrt(noise.filter_covariance(response.weights.slope.astype(float))))
    low_pulses = float(np.quantile(model.size, 0.1)) * model.rms_at_size_one
    no_pulse_rms = min(max(0.02 * low_pulses, 3 * screen.outline.noise), 0.4 * low_pulses)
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
    )


def residual_levels(events: Array, model: PulseModel, response: Response) -> tuple[Array, Array]:
    """A clean pulse's usual residual along `GRID`, and the most that one may have."""
    size, residual = events["energy"].astype(float), events["residual_rms"].astype(float)
    clean = np.ones(len(events), bool)
    for _ in range(3):  # pile-up inflates the first estimate
        envelope = Envelope.of(size[clean], residual[clean])
        clean = residual < envelope.limit(size, 4, 1.1)
    unseen = 1 + model.design.freedom.terms / len(model.size)  # the model fits its own pulses a little better
    ratio = residual / envelope.typical(size)
    # Red noise and small glitches give clean residuals a longer tail than their core suggests.
    long_tail = np.quantile(ratio[residual < 1.5 * envelope.limit(size, 5, 1.2)], 0.9) ** 3
    taught = (np.flatnonzero(np.histogram(model.size, SIZE_CELLS, (0, 1))[0] >= 2) + 0.5) / SIZE_CELLS
    above = np.searchsorted(taught, GRID).clip(1, len(taught) - 1)
    gap = np.maximum((GRID - taught[above - 1]) * (taught[above] - GRID), 0)
    allowance = np.maximum(_MODEL_ALLOWANCE, _GAP_ALLOWANCE * gap) * response.measures.rms
    limit = np.hypot(envelope.limit(GRID, 5, max(1.2, long_tail)) * unseen, allowance)
    return envelope.typical(GRID), limit


def final_limits(
    limits: Limits[float],
    baselines: Array,
    anchors: list[Anchor],
    scale: Scale,
    least_size: float,
    settings: Settings,
) -> Limits[float]:
    quantum = limits.flux_quantum
    level = circular_level(baselines.astype(float), quantum)
    level += quantum * float(np.median(np.rint((baselines - level) / quantum)).round())
    low, high = np.quantile(fold(baselines - level, quantum), [0.01, 0.99]).tolist()
    listed = [anchor.line.energy for anchor in anchors if anchor.listed]
    lowest, highest = listed[0], listed[-1]
    seen_low, seen_high = scale.energy_at(np.array([least_size, 1])).tolist()
    trusted = (
        max(_BELOW_LINES * lowest, min(0.9 * seen_low, 0.9 * lowest)),
        min(_ABOVE_LINES * highest, max(1.03 * seen_high, 1.03 * highest)),
    )
    energy_low, energy_high = settings.energy_range or trusted
    return dataclasses.replace(
        limits,
        energy_low=float(energy_low),
        energy_high=float(energy_high),
        baseline=level,
        drift_low=low - (high - low),
        drift_high=high + (high - low),
    )


def baseline_drifts(baselines: Array, pulses: Pulses, noise: Noise, channel: ChannelFilter) -> bool:
    """Whether the baseline moves by more than its own noise, which the energy's noise is correlated with."""
    half, limits = pulses.quiet // 2, channel.limits
    halves = pulses.samples[:, : 2 * half].reshape(-1, 2, half).mean(axis=2)
    predicted = np.sqrt(noise.filter_covariance(channel.weights.baseline.astype(float)))
    sigma = min(robust_sigma(halves[:, 0] - halves[:, 1]) / 2, float(predicted))  # a hum inflates the first
    low, high = np.quantile(fold(baselines - limits.baseline, limits.flux_quantum), [0.05, 0.95])
    return bool((high - low) / 3.3 > 2.5 * sigma)


def unknown_sizes(scale: Scale, anchors: list[Anchor], fwhm: Array) -> Array:
    """Along `GRID`: where the lines are too far apart to give a scale."""
    between = (anchors[0].size < GRID) & (anchors[-1].size > GRID)
    return between & (scale.error > np.maximum(_UNKNOWN_FWHM * fwhm, 0.002 * scale.energy))

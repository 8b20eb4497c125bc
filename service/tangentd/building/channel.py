"""One channel's filter, from its files: noise, model, then calibration on the final estimator."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from tangentd.bank import ChannelFilter, Limits
from tangentd.building import inputs
from tangentd.building.describe import Findings, describe
from tangentd.building.settings import Settings
from tangentd.calibration.anchors import Anchor, identify, refine
from tangentd.calibration.corrections import fit_corrections
from tangentd.calibration.matching import Pattern
from tangentd.calibration.scale import Scale
from tangentd.errors import BuildError
from tangentd.filtering.engine import Engine, correction_terms
from tangentd.pulse_model.assembly import GRID, Response, respond, tables, uncalibrated_filter
from tangentd.pulse_model.model import PulseModel, fit_model
from tangentd.pulse_model.noise import Noise
from tangentd.pulse_model.pulses import Envelope, Pulses, prepare, require_enough
from tangentd.records import Array, fold
from tangentd.robust import circular_level, robust_sigma

_BELOW_LINES, _ABOVE_LINES = 0.85, 1.12  # how far past the outer lines the scale is trusted
_MODEL_ALLOWANCE = 0.001  # of the pulse rms: the model's own error, at energies where it saw few pulses
_DRIFT_TERMS = np.array([True, True, False, False, False, False])


@dataclass(frozen=True)
class _Calibrated:
    anchors: list[Anchor]
    scale: Scale
    corrections: Array
    energies: Array


def build_channel(
    files: inputs.ChannelFiles, settings: Settings, pattern: Pattern | None = None
) -> ChannelFilter:
    """Raises `BuildError` or `FormatError` with the reason if the channel can have no filter."""
    run = inputs.PulseRun(files, settings.states)
    geometry, raw = run.file.geometry, run.sample()
    inputs.check_pulses(run, raw, files.noise)
    pulses = prepare(raw)
    require_enough(len(pulses.samples), len(raw))
    if files.noise is None:
        estimate = inputs.noise_from_pulses(pulses, settings)
    else:
        estimate = inputs.noise_from_run(files.noise, run.file, settings)
    model = fit_model(pulses, estimate.noise, paper=settings.method == "paper", knots=settings.knots)
    low_pass = settings.low_pass_hz * geometry.sample_period_s if settings.low_pass_hz else None
    response = respond(model, pulses, estimate.noise, low_pass)

    limits = _first_limits(model, pulses, estimate.noise, response, settings)
    channel = uncalibrated_filter(files.channel, run.file.header.index, geometry, response, limits)
    engine = Engine([channel])
    events = np.concatenate(
        [engine.filter(np.zeros(len(batch), np.intp), batch)[0] for batch in run.batches()]
    )
    events = events[events["flags"] == 0]
    require_enough(len(events), run.count)
    typical, limit = _residual_levels(events, model, response)
    events = events[events["residual_rms"] <= np.interp(events["energy"], GRID, limit)]

    by_hand = settings.peaks_for(files.channel)
    anchors, peaks = identify(
        settings.lines, events["energy"].astype(float), response.measures, by_hand, pattern
    )
    scale = response.measures.scale(anchors)
    limits = _final_limits(limits, events["baseline"], anchors, scale, model, settings)
    drifting = settings.drift and _baseline_drifts(events["baseline"], pulses, limits)
    allowed = np.where(_DRIFT_TERMS, drifting, True)
    arrival = np.clip(events["arrival"], *channel.surface.arrival_range)
    terms = correction_terms(scale.energy_at(events["energy"]), arrival, events["baseline"], limits)
    tangent = _calibrate(
        anchors, response, events["energy"], terms, allowed & (_DRIFT_TERMS | (not model.first_order))
    )
    optimal = _calibrate(anchors, response, events["energy_optimal"], terms, allowed)
    _check_lines(tangent)

    by_size, by_height = tables(response, tangent.scale.energy, optimal.scale.energy, typical, limit)
    channel = dataclasses.replace(
        channel,
        limits=limits,
        by_size=by_size,
        by_height=by_height,
        corrections=np.array([tangent.corrections, optimal.corrections], np.float32),
    )
    findings = Findings(
        run, estimate, pulses, model, response, peaks, tangent.anchors, tangent.scale, tangent.energies
    )
    summary, diagnostics = describe(channel, findings, settings)
    return dataclasses.replace(channel, summary=summary, diagnostics=diagnostics)


def _first_limits(
    model: PulseModel, pulses: Pulses, noise: Noise, response: Response, settings: Settings
) -> Limits[float]:
    """Limits that need no energy scale. Until there is one, "energy" is size."""
    slope_filter = response.weights.slope
    slopes = (pulses.samples @ slope_filter)[model.clean]
    slope_sigma = max(
        robust_sigma(slopes), float(np.sqrt(noise.filter_covariance(slope_filter.astype(float))))
    )
    noise_rms = float(np.median(pulses.samples[:, : pulses.quiet].std(axis=1)))
    low_pulses = float(np.quantile(model.size, 0.1)) * model.rms_at_size_one
    no_pulse_rms = min(max(0.02 * low_pulses, 3 * noise_rms), 0.4 * low_pulses)
    return Limits(
        energy_low=0.0,
        energy_high=1.0,
        no_pulse_size=no_pulse_rms / model.rms_at_size_one,
        no_pulse_rms=no_pulse_rms,
        tail_slope=float(np.median(slopes)) + 6 * slope_sigma,
        baseline=0.0,
        drift_low=0.0,
        drift_high=0.0,
        flux_quantum=float(settings.flux_quantum),
        signed=pulses.signed,
    )


def _residual_levels(events: Array, model: PulseModel, response: Response) -> tuple[Array, Array]:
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
    limit = np.hypot(
        envelope.limit(GRID, 5, max(1.2, long_tail)) * unseen, _MODEL_ALLOWANCE * response.measures.rms
    )
    return envelope.typical(GRID), limit


def _final_limits(
    limits: Limits[float],
    baselines: Array,
    anchors: list[Anchor],
    scale: Scale,
    model: PulseModel,
    settings: Settings,
) -> Limits[float]:
    quantum = limits.flux_quantum
    level = circular_level(baselines.astype(float), quantum)
    level += quantum * float(np.median(np.rint((baselines - level) / quantum)).round())
    low, high = np.quantile(fold(baselines - level, quantum), [0.01, 0.99]).tolist()
    lowest, highest = anchors[0].line.energy, anchors[-1].line.energy
    seen_low, seen_high = scale.energy_at(np.array([model.size.min(), 1])).tolist()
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


def _baseline_drifts(baselines: Array, pulses: Pulses, limits: Limits[float]) -> bool:
    """Whether the baseline moves by more than its own noise, which the energy's noise is correlated with."""
    half = pulses.quiet // 2
    noise = (
        robust_sigma(pulses.samples[:, :half].mean(axis=1) - pulses.samples[:, half : 2 * half].mean(axis=1))
        / 2
    )
    low, high = np.quantile(fold(baselines - limits.baseline, limits.flux_quantum), [0.05, 0.95])
    return bool((high - low) / 3.3 > 2.5 * noise)


def _calibrate(
    anchors: list[Anchor], response: Response, size: Array, terms: Array, allowed: Array
) -> _Calibrated:
    """One estimator's own corrections and scale."""
    scale = response.measures.scale(anchors)
    corrections = fit_corrections(anchors, scale.energy_at(size), terms, allowed)
    gain = 1 + corrections @ terms
    for _ in range(2):
        anchors = refine(anchors, scale, scale.energy_at(size) * gain)
        scale = response.measures.scale(anchors)
    return _Calibrated(anchors, scale, corrections, scale.energy_at(size) * gain)


def _check_lines(result: _Calibrated) -> None:
    """Refuse a scale that could reach its lines only by bending as no detector does."""
    scale, anchors = result.scale, result.anchors
    for anchor in anchors:
        miss = float(scale.energy_at(np.array(anchor.size))) - anchor.line.energy
        if abs(miss) > max(5 * anchor.error, anchor.width):
            raise BuildError(
                "the lines fit no set of peaks: "
                f"the smoothest scale misses {anchor.line.name} by {miss:.1f} eV"
            )

"""One channel's filter, from its files: noise, model, then calibration on the final estimator."""

import dataclasses

import numpy as np

from tangentd.bank import ChannelFilter
from tangentd.building import limits as bounds
from tangentd.building.checks import WIDTH_RATIO
from tangentd.building.crowding import teach
from tangentd.building.describe import describe
from tangentd.building.filters import make_filters
from tangentd.building.findings import Findings
from tangentd.building.inputs import ChannelFiles
from tangentd.building.noise_sources import NoiseEstimate, estimate_noise
from tangentd.building.preparation import Prepared
from tangentd.building.residual_corrections import correction_tables, study_departures
from tangentd.building.settings import Settings
from tangentd.calibration.anchors import scale_through, width_ratio
from tangentd.calibration.corrections import DRIFT, LonePulses
from tangentd.calibration.identify import identify
from tangentd.calibration.matching import Pattern
from tangentd.calibration.procedure import Calibration, calibrate
from tangentd.calibration.size_functions import NODES
from tangentd.filtering.engine import Engine
from tangentd.filtering.tables import correction_terms
from tangentd.pulse_model.assembly import GRID, tables, uncalibrated_filter
from tangentd.pulse_model.departures import Weighing
from tangentd.pulse_model.model import fit_model
from tangentd.pulse_model.pulses import require_enough
from tangentd.pulse_model.screening import Fault
from tangentd.pulse_model.unseen import held_out_shifts
from tangentd.records import Array

_TELLING_KINDS = ("measured", "position", "")  # of lines whose own widths are known, or are taken as none
_CLIPPED_SHARE = 0.01  # from here, a whole line may be lost
_WIDTH_EVIDENCE = 4.5  # in log likelihood: the lines' widths differ from the noise's by three standard errors
_CREDIBLE_EXCESS = (
    2.5  # in variance: pulses that scatter by more than this belie noise that was only inferred
)


def build_channel(files: ChannelFiles, settings: Settings, pattern: Pattern | None = None) -> ChannelFilter:
    """Raises `BuildError` or `FormatError` with the reason if the channel can have no filter."""
    prepared = Prepared(files, settings)
    run = prepared.run
    pulses = prepared.pulses
    noise = estimate_noise(files.noise, run, pulses, settings)
    model = fit_model(pulses, noise.noise, paper=settings.method == "paper", knots=settings.knots)
    filters = make_filters(model, prepared, noise, settings)
    response = filters.response
    limits = bounds.first_limits(model, prepared.screen, noise.noise, response, settings)
    channel = uncalibrated_filter(
        files.channel, run.file.index, run.geometry, response, limits, prepared.alignment
    )

    events, departures = _lone_events(channel, prepared)
    followed = events["flags"] == 0
    require_enough(int(followed.sum()), run.count)
    residuals = bounds.residual_levels(
        events["energy"][followed].astype(float),
        events["residual_rms"][followed].astype(float),
        model,
        response,
    )
    followed &= events["residual_rms"] <= np.interp(events["energy"], GRID, residuals.limit)
    events = events[followed]
    departures = departures[followed]
    places = events["frame"]
    size = events["energy"].astype(float)

    limits = bounds.with_baselines(limits, events["baseline"])
    channel = dataclasses.replace(channel, limits=limits)
    arrival = np.clip(events["arrival"], *channel.surface.arrival_range)
    terms = correction_terms(arrival * (not model.first_order), events["baseline"], limits).astype(float)
    terms[:, DRIFT] *= settings.drift and bounds.baseline_drifts(terms[:, DRIFT])
    lone = LonePulses(places, size, terms, prepared.stretches)

    as_asked = model.first_order or settings.low_pass_hz or settings.white_noise
    trusted = noise.source != "white" or noise.optimal is None
    studied = study_departures(departures, lone, response, None if as_asked else filters.covariance, trusted)
    if studied.weighing:
        response = response.with_variances(
            NODES, studied.weighing.variance, studied.weighing.variance_optimal
        )
    measures = response.measures
    lone = dataclasses.replace(lone, size=size + studied.size_shift(departures, lone, measures.sigma))

    identity = identify(
        settings.lines,
        lone.size * (1 - prepared.stretches.baseline_slope * terms[:, DRIFT]),
        # A wider line would fit any shape.
        dataclasses.replace(measures, sigma=measures.sigma / max(filters.scatter, 1)),
        settings.catalogue,
        by_hand=settings.peaks_for(files.channel),
        pattern=pattern,
        clipped=prepared.faults[Fault.CLIPPED] > _CLIPPED_SHARE * prepared.faults.total(),
    )
    rough = scale_through(identity.anchors, measures)
    limits = bounds.with_energy_range(limits, identity.anchors, rough, model.size.min(), settings)
    calibration = calibrate(identity.anchors, measures, settings.catalogue, lone)
    level_known = _level_known(noise, studied.weighing)
    if not level_known:
        response = response.noisier(_width_ratio(calibration, calibration.energies, level_known))
        calibration = calibrate(calibration.anchors, response.measures, settings.catalogue, lone)
    scale = calibration.scale

    shifts = np.zeros(run.total)
    shifts[prepared.places[model.clean]] = held_out_shifts(
        model, pulses, filters.assumed, channel.surface.components
    )
    unseen = calibration.energies + shifts[places] * scale.slope_at(size)
    height_slope = np.interp(size, GRID, np.gradient(response.height, GRID)).clip(1e-3)
    optimal_size = size + studied.without_trends(departures, lone)[:, 0] / height_slope
    optimal = calibration.energies + (optimal_size - lone.size) * scale.slope_at(size)
    ratio = _width_ratio(calibration, unseen, True)
    response = response.noisier(ratio)

    unknown = bounds.unknown_sizes(scale, calibration.anchors, response.fwhm(scale.energy)[1])
    by_size, by_height = tables(
        response,
        scale.energy,
        residuals.typical,
        residuals.limit,
        unknown * (not settings.energy_range),
        bounds.arrival_bounds(model),
    )
    channel = dataclasses.replace(
        channel,
        limits=limits,
        by_size=by_size,
        by_height=by_height,
        corrections=correction_tables(calibration.gain.table, studied, response, scale),
    )
    tails = None
    if prepared.whole_records:
        channel, tails = teach(channel, prepared, model, noise, calibration, ratio * filters.scatter)
    findings = Findings(
        measures=response.measures,
        identity=identity,
        calibration=calibration,
        followed=followed,
        unseen=unseen,
        optimal=optimal,
        stretches=prepared.stretches,
        records=run.total,
        prepared=prepared,
        noise=noise,
        model=model,
        response=response,
        tails=tails,
        weighing=studied.weighing,
        width_ratio=ratio,
        disturbed=residuals.disturbed,
    )
    summary, diagnostics = describe(channel, findings, settings)
    return dataclasses.replace(channel, summary=summary, diagnostics=diagnostics)


def _level_known(noise: NoiseEstimate, weighing: Weighing | None) -> bool:
    credible = weighing is not None and 1 / _CREDIBLE_EXCESS < weighing.excess < _CREDIBLE_EXCESS
    return noise.measured or (noise.source == "projectors" and credible)


def _width_ratio(calibration: Calibration, energies: Array, level_known: bool) -> float:
    """The factor on `energy_sigma` that the lines ask for. Past `WIDTH_RATIO`, there is a doubt instead."""
    narrow_or_measured = [line for line in calibration.seen if line.anchor.shape.kind in _TELLING_KINDS]
    if not level_known:
        return width_ratio(narrow_or_measured or calibration.seen, energies)[0]
    ratio, evidence = width_ratio(narrow_or_measured, energies)
    return float(np.clip(ratio, 1 / WIDTH_RATIO, WIDTH_RATIO)) if evidence > _WIDTH_EVIDENCE else 1.0


def _lone_events(channel: ChannelFilter, prepared: Prepared) -> tuple[Array, Array]:
    """Lone pulses' events and departures, in order. `frame` is the place in the run."""
    engine = Engine([channel])
    engine.retimes = False
    places, events, departures = (
        np.concatenate(parts)
        for parts in zip(
            *((at, *engine.examine(samples)) for at, samples in prepared.lone_records() if len(at)),
            strict=True,
        )
    )
    events["frame"] = places
    order = np.argsort(places, kind="stable")
    return events[order], departures[order]

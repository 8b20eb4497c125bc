"""One channel's filter, from its files: noise, model, then calibration on the final estimator."""

import dataclasses
from typing import NamedTuple

from tangentd.bank import ChannelFilter
from tangentd.building import limits as bounds
from tangentd.building.crowding import fit_tails, study_crowd
from tangentd.building.describe import describe
from tangentd.building.filters import Filters, make_filters
from tangentd.building.findings import Findings
from tangentd.building.held_out import held_out_energies
from tangentd.building.inputs import ChannelFiles
from tangentd.building.lone_events import LoneEvents, measure_lone_pulses
from tangentd.building.noise_sources import NoiseEstimate, estimate_noise
from tangentd.building.preparation import Prepared
from tangentd.building.residual_corrections import Estimator, choose_estimator, correction_tables
from tangentd.building.settings import Settings
from tangentd.building.sigma import calibrate_with_noise_level, sigma_factor
from tangentd.building.watched import with_watched_lines
from tangentd.calibration.anchors import scale_through
from tangentd.calibration.corrections import DRIFT
from tangentd.calibration.procedure import Calibration
from tangentd.naming.identify import Identity, UnsureMatch, identify
from tangentd.naming.matching import Pattern
from tangentd.pulse_model.assembly import Response, tables, uncalibrated_filter
from tangentd.pulse_model.model import PulseModel, fit_model
from tangentd.pulse_model.screening import Fault

_CLIPPED_SHARE = 0.01  # of the records: from here, a whole line may be lost


class Sized(NamedTuple):
    """A run's lone pulses, measured by a model that has no energy scale yet."""

    prepared: Prepared
    noise: NoiseEstimate
    model: PulseModel
    filters: Filters
    draft: ChannelFilter
    lone: LoneEvents
    estimator: Estimator


def measure_sizes(files: ChannelFiles, settings: Settings) -> Sized:
    prepared = Prepared(files, settings)
    noise = estimate_noise(files.noise, prepared.run, prepared.pulses, settings)
    model = fit_model(prepared.pulses, noise.noise, paper=settings.method == "paper", knots=settings.knots)
    filters = make_filters(model, prepared, noise, settings)
    draft = _draft(files.channel, prepared, noise, model, filters, settings)
    lone = measure_lone_pulses(draft, prepared, model, filters.response, noise.noise, settings)
    estimator = choose_estimator(lone, model, filters, noise, settings)
    return Sized(
        prepared=prepared,
        noise=noise,
        model=model,
        filters=filters,
        draft=draft,
        lone=lone,
        estimator=estimator,
    )


def build_channel(files: ChannelFiles, settings: Settings, pattern: Pattern | None = None) -> ChannelFilter:
    """Raises `BuildError` or `FormatError` with the reason if the channel can have no filter."""
    sized = measure_sizes(files, settings)
    prepared, noise, model, filters, draft, lone, estimator = sized
    identity = name_peaks(sized, settings, pattern)
    crowd = study_crowd(draft, prepared, model, noise.noise) if prepared.whole_records else None
    if crowd and crowd.rules.slow_share and settings.drift:
        warmed = dataclasses.replace(estimator.pulses, warmth=crowd.warm.level - crowd.rules.usual_warmth)
        estimator = dataclasses.replace(estimator, pulses=warmed)
    calibration, response = calibrate_with_noise_level(identity.anchors, estimator, noise, settings.catalogue)

    held_out = held_out_energies(calibration, lone, estimator, model, prepared, filters)
    widening = sigma_factor(calibration, held_out.tangent)
    response = response.noisier(widening)
    channel = _with_scale(draft, lone, estimator, response, calibration, model)
    channel = _with_range(channel, identity, estimator, model, settings)
    tails = None
    if crowd:
        channel, tails = fit_tails(
            channel, crowd, prepared, model, noise, calibration, widening * filters.scatter
        )

    findings = Findings(
        measures=response.measures,
        identity=identity,
        calibration=calibration,
        followed=lone.followed,
        unseen=held_out.tangent,
        optimal=held_out.optimal,
        stretches=prepared.stretches,
        records=prepared.run.total,
        prepared=prepared,
        noise=noise,
        model=model,
        response=response,
        tails=tails,
        weighing=estimator.departures.weighing,
        width_ratio=widening,
        disturbed=lone.residuals.disturbed,
    )
    summary, diagnostics = describe(channel, findings, settings)
    channel = dataclasses.replace(channel, summary=summary, diagnostics=diagnostics)
    return with_watched_lines(channel, findings.unseen, findings.calibration.scale, settings.catalogue)


def _draft(
    number: int,
    prepared: Prepared,
    noise: NoiseEstimate,
    model: PulseModel,
    filters: Filters,
    settings: Settings,
) -> ChannelFilter:
    """A filter that measures sizes, and has no energy scale yet."""
    run = prepared.run
    limits = bounds.first_limits(model, prepared.screen, noise.noise, filters.response, settings)
    return uncalibrated_filter(
        number, run.file.index, run.geometry, filters.response, limits, prepared.alignment
    )


def name_peaks(sized: Sized, settings: Settings, pattern: Pattern | None = None) -> Identity:
    prepared = sized.prepared
    estimator = sized.estimator
    pulses = estimator.pulses
    measures = estimator.response.measures
    steady_size = pulses.size * (1 - prepared.stretches.baseline_slope * pulses.terms[:, DRIFT])
    # A wider line would fit any shape, so noise that a pulse adds is not allowed for.
    sharpest = dataclasses.replace(measures, sigma=measures.sigma / max(sized.filters.scatter, 1))
    try:
        return identify(
            settings.lines,
            steady_size,
            sharpest,
            settings.catalogue,
            by_hand=settings.peaks_for(sized.draft.channel),
            pattern=pattern,
            clipped=prepared.faults[Fault.CLIPPED] > _CLIPPED_SHARE * prepared.faults.total(),
        )
    except UnsureMatch as error:
        if crowded := prepared.too_crowded():
            raise UnsureMatch(f"{crowded}. As it is, {error}") from None
        raise


def _with_scale(
    draft: ChannelFilter,
    lone: LoneEvents,
    estimator: Estimator,
    response: Response,
    calibration: Calibration,
    model: PulseModel,
) -> ChannelFilter:
    scale = calibration.scale
    by_size, by_height = tables(
        response,
        scale.energy,
        typical=lone.residuals.typical,
        limit=lone.residuals.limit,
        unknown=bounds.unknown_sizes(scale, calibration.anchors, response.fwhm(scale.energy)[1]),
        arrivals=bounds.arrival_bounds(model),
    )
    corrections = correction_tables(calibration.gain.table, estimator.departures, response, scale)
    return dataclasses.replace(
        draft, limits=lone.limits, by_size=by_size, by_height=by_height, corrections=corrections
    )


def _with_range(
    channel: ChannelFilter, identity: Identity, estimator: Estimator, model: PulseModel, settings: Settings
) -> ChannelFilter:
    """With its trusted range of energies. A user who gives one vouches for all of it."""
    rough = scale_through(identity.anchors, estimator.response.measures)
    limits = bounds.with_energy_range(channel.limits, identity.anchors, rough, model.size.min(), settings)
    unknown = channel.by_size.unknown * (not settings.energy_range)
    return dataclasses.replace(channel, limits=limits, by_size=channel.by_size._replace(unknown=unknown))

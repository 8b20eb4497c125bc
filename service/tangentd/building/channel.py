"""One channel's filter, from its files: the noise, the pulse model, and then its energy scale."""

import dataclasses
from typing import NamedTuple

import numpy as np

from tangentd.bank import ChannelFilter
from tangentd.building import limits as bounds
from tangentd.building.crowding import fit_tails, study_crowd
from tangentd.building.filters import Filters, make_filters
from tangentd.building.findings import ModelFindings, Predictions, SizedRun
from tangentd.building.held_out import held_out_sizes
from tangentd.building.inputs import ChannelFiles
from tangentd.building.lone_events import LoneEvents, measure_lone_pulses
from tangentd.building.model_summary import with_model_summary
from tangentd.building.noise_sources import NoiseEstimate, estimate_noise
from tangentd.building.preparation import Prepared
from tangentd.building.residual_corrections import Estimator, choose_estimator, correction_tables
from tangentd.building.scaling import Calibrated, make_scale
from tangentd.building.settings import Settings
from tangentd.building.sigma import noise_level
from tangentd.calibration.size_functions import NODES
from tangentd.naming.identify import UnsureMatch
from tangentd.naming.matching import Pattern
from tangentd.pulse_model.assembly import GRID, uncalibrated_filter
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
    run: SizedRun


def measure_sizes(files: ChannelFiles, settings: Settings) -> Sized:
    prepared = Prepared(files, settings)
    noise = estimate_noise(files.noise, prepared.run, prepared.pulses, settings)
    model = fit_model(prepared.pulses, noise.noise, paper=settings.method == "paper", knots=settings.knots)
    filters = make_filters(model, prepared, noise, settings)
    draft = _draft(files.channel, prepared, noise, model, filters, settings)
    lone = measure_lone_pulses(draft, prepared, model, filters.response, noise.noise, settings)
    estimator = choose_estimator(lone, model, filters, noise, settings)
    response = estimator.response
    weighing = estimator.departures.weighing
    run = SizedRun(
        measures=response.measures,
        pulses=estimator.pulses,
        followed=lone.followed,
        records=prepared.run.total,
        predicted=Predictions(
            optimal_ratio=response.sigma_optimal / response.measures.sigma,
            geometric_factor=response.geometric_factor,
            tangent_share=np.interp(GRID, NODES, weighing.tangent_share) if weighing else np.ones(len(GRID)),
        ),
        noise_level=noise_level(noise, weighing),
        pulse_noise=filters.scatter,
        clipped=prepared.faults[Fault.CLIPPED] > _CLIPPED_SHARE * prepared.faults.total(),
    )
    return Sized(
        prepared=prepared,
        noise=noise,
        model=model,
        filters=filters,
        draft=draft,
        lone=lone,
        estimator=estimator,
        run=run,
    )


def build_channel(files: ChannelFiles, settings: Settings, pattern: Pattern | None = None) -> Calibrated:
    """Raises `BuildError` or `FormatError` with the reason if the channel can have no filter."""
    prepared, noise, model, filters, draft, lone, estimator, run = measure_sizes(files, settings)
    crowd = study_crowd(draft, prepared, model, noise.noise) if prepared.whole_records else None
    if crowd and crowd.rules.slow_share and settings.drift:
        warmed = dataclasses.replace(run.pulses, warmth=crowd.warm.level - crowd.rules.usual_warmth)
        run = dataclasses.replace(run, pulses=warmed)
    held_out, optimal = held_out_sizes(lone, estimator, model, prepared, filters)
    run = dataclasses.replace(run, held_out_shift=held_out, optimal_shift=optimal)
    try:
        channel, found = make_scale(_with_limits(draft, lone, model), run, settings, pattern=pattern)
    except UnsureMatch as error:
        if crowded := prepared.too_crowded():
            raise UnsureMatch(f"{crowded}. As it is, {error}") from None
        raise

    # The model's corrections and its pulses on tails are learnt from the lines, so they come after the scale.
    calibration = found.calibration
    corrections = correction_tables(
        calibration.gain.table, estimator.departures, estimator.response, calibration.scale
    )
    channel = dataclasses.replace(channel, corrections=corrections)
    tails = None
    if crowd:
        channel, tails = fit_tails(
            channel, crowd, prepared, model, noise, calibration, found.width_ratio * filters.scatter
        )
    findings = ModelFindings(
        scale=found,
        prepared=prepared,
        noise=noise,
        model=model,
        response=estimator.response,
        tails=tails,
        weighing=estimator.departures.weighing,
        disturbed=lone.residuals.disturbed,
    )
    return Calibrated.of(with_model_summary(channel, findings, settings), found)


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


def _with_limits(draft: ChannelFilter, lone: LoneEvents, model: PulseModel) -> ChannelFilter:
    """With the baselines, residuals and arrival times that the run's lone pulses had."""
    typical, limit, earliest, latest = np.array(
        [lone.residuals.typical, lone.residuals.limit, *bounds.arrival_bounds(model)], np.float32
    )
    by_size = draft.by_size._replace(
        residual_typical=typical, residual_limit=limit, earliest=earliest, latest=latest
    )
    return dataclasses.replace(draft, limits=lone.limits, by_size=by_size)

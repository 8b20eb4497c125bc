"""One channel's filter, from its files: noise, model, then calibration on the final estimator."""

import dataclasses

import numpy as np

from tangentd.bank import CORRECTION_TERMS, ChannelFilter
from tangentd.building import limits as bounds
from tangentd.building.crowding import teach
from tangentd.building.describe import describe
from tangentd.building.findings import Findings
from tangentd.building.inputs import ChannelFiles
from tangentd.building.noise_sources import NoiseEstimate, estimate_noise
from tangentd.building.preparation import Prepared
from tangentd.building.settings import Settings
from tangentd.building.steering import calibrate_steered
from tangentd.calibration.anchors import scale_through, sightings, width_ratio
from tangentd.calibration.identify import identify
from tangentd.calibration.matching import Pattern
from tangentd.calibration.procedure import calibrate_rival
from tangentd.filtering.engine import Engine
from tangentd.filtering.tables import correction_terms
from tangentd.pulse_model.assembly import GRID, Response, respond, tables, uncalibrated_filter
from tangentd.pulse_model.model import PulseModel, fit_model
from tangentd.pulse_model.noise import Noise
from tangentd.pulse_model.pulse_noise import learn_pulse_noise
from tangentd.pulse_model.pulses import require_enough
from tangentd.pulse_model.screening import Fault
from tangentd.pulse_model.unseen import held_out_shifts
from tangentd.records import Array

_DRIFT_TERMS = np.array([True, True, False, False, False, False])[:, None]
_CLIPPED_SHARE = 0.01  # from here, a whole line may be lost


def build_channel(files: ChannelFiles, settings: Settings, pattern: Pattern | None = None) -> ChannelFilter:
    """Raises `BuildError` or `FormatError` with the reason if the channel can have no filter."""
    prepared = Prepared(files, settings)
    run, pulses = prepared.run, prepared.pulses
    noise = estimate_noise(files.noise, run, pulses, settings)
    model = fit_model(pulses, noise.noise, paper=settings.method == "paper", knots=settings.knots)
    response, assumed, scatter = _respond(model, prepared, noise, settings)
    measures, limits = (
        response.measures,
        bounds.first_limits(model, prepared.screen, noise.noise, response, settings),
    )
    channel = uncalibrated_filter(
        files.channel, run.file.index, run.geometry, response, limits, prepared.alignment
    )

    events, departures = _lone_events(channel, prepared)
    followed = events["flags"] == 0
    require_enough(int(followed.sum()), run.count)
    typical, limit = bounds.residual_levels(events[followed], model, response)
    followed &= events["residual_rms"] <= np.interp(events["energy"], GRID, limit)
    events, departures = events[followed], departures[followed]
    places, size = events["frame"], events["energy"].astype(float)

    identity = identify(
        settings.lines,
        size,
        dataclasses.replace(
            measures, sigma=measures.sigma / max(scatter, 1)
        ),  # a wider line would fit any shape
        settings.catalogue,
        by_hand=settings.peaks_for(files.channel),
        pattern=pattern,
        clipped=prepared.faults[Fault.CLIPPED] > _CLIPPED_SHARE * prepared.faults.total(),
    )
    scale = scale_through(identity.anchors, measures)
    limits = bounds.final_limits(
        limits, events["baseline"], identity.anchors, scale, model.size.min(), settings
    )
    channel = dataclasses.replace(channel, limits=limits)
    arrival = np.clip(events["arrival"], *channel.surface.arrival_range)
    terms = correction_terms(scale.energy_at(size), arrival, events["baseline"], limits)
    if not (settings.drift and bounds.baseline_drifts(events["baseline"], pulses, noise.noise, channel)):
        terms *= ~_DRIFT_TERMS
    tangent = calibrate_steered(
        identity.anchors,
        measures,
        scale,
        (places, size),
        terms * _DRIFT_TERMS if model.first_order else terms,
        None if model.first_order else departures,
        prepared,
        settings,
        noise.level_known,
    )
    optimal_scale, optimal_corrections = calibrate_rival(tangent, measures, events["energy_optimal"], terms)
    if not noise.level_known:
        rival = (
            optimal_scale.energy_at(events["energy_optimal"])
            * tangent.steadying
            * (1 + optimal_corrections @ terms)
        )
        ratio, of_rival = (width_ratio(tangent.seen, energies) for energies in (tangent.energies, rival))
        response = response.noisier(ratio, of_rival * measures.sigma / response.sigma_optimal)
        seen = sightings(tangent.anchors, settings.catalogue, tangent.scale, response.measures)
        tangent = dataclasses.replace(tangent, seen=seen)

    unknown = bounds.unknown_sizes(tangent.scale, tangent.anchors, response.fwhm(tangent.scale.energy)[1])
    by_size, by_height = tables(
        response,
        tangent.scale.energy,
        optimal_scale.energy,
        typical,
        limit,
        unknown * (not settings.energy_range),
    )
    corrections, steering = np.split(tangent.corrections.astype(np.float32), [CORRECTION_TERMS])
    channel = dataclasses.replace(
        channel,
        by_size=by_size,
        by_height=by_height,
        corrections=np.array([corrections, optimal_corrections], np.float32),
        steering=steering.reshape(-1, 2) if steering.any() else None,
    )

    channel, tails = (
        teach(channel, prepared, model, noise, tangent, scatter)
        if prepared.whole_records
        else (channel, None)
    )
    shifts = np.zeros(run.total)
    shifts[prepared.places[model.clean]] = held_out_shifts(model, pulses, assumed, channel.surface.components)
    unseen = tangent.energies + shifts[places] * tangent.scale.slope_at(size)
    summary, diagnostics = describe(
        channel,
        Findings(
            response.measures,
            identity,
            tangent,
            followed,
            unseen,
            prepared.history,
            run.total,
            prepared,
            noise,
            model,
            response,
            tails,
        ),
        settings,
    )
    return dataclasses.replace(channel, summary=summary, diagnostics=diagnostics)


def _respond(
    model: PulseModel, prepared: Prepared, noise: NoiseEstimate, settings: Settings
) -> tuple[Response, Noise, float]:
    """The filters; their noise; and the scatter of a stationary filter, over that predicted."""
    low_pass = settings.low_pass_hz * prepared.run.geometry.sample_period_s if settings.low_pass_hz else None
    response = respond(model, prepared.pulses, noise.noise, noise.assumed, low_pass, noise.optimal)
    learns = prepared.whole_records and not model.first_order and noise.source != "white"
    if not learns or (found := learn_pulse_noise(model, prepared.pulses, noise.noise)) is None:
        return response, noise.assumed, 1.0
    scatter = float(np.interp(found.usual, GRID, found.scatter(response, noise.noise, noise.noise)[0]))
    scaled = found.noise(noise.noise)
    response = respond(
        model, prepared.pulses, scaled, scaled, low_pass, response.weights.optimal.astype(float)
    )
    return response.noisier(*found.scatter(response, noise.noise, scaled)), scaled, scatter


def _lone_events(channel: ChannelFilter, prepared: Prepared) -> tuple[Array, Array]:
    """Lone pulses' events and departures, in order. `frame` is the place in the run."""
    engine = Engine([channel])
    places, events, departures = (
        np.concatenate(parts)
        for parts in zip(
            *((at, *engine.examine(samples)) for at, samples in prepared.lone_records() if len(at)),
            strict=True,
        )
    )
    events["frame"], order = places, np.argsort(places, kind="stable")
    return events[order], departures[order]

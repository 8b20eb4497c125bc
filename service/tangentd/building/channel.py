"""One channel's filter, from its files: noise, model, then calibration on the final estimator."""

import dataclasses

import numpy as np

from tangentd.bank import ChannelFilter
from tangentd.building import limits as bounds
from tangentd.building.crowding import teach
from tangentd.building.describe import describe
from tangentd.building.findings import Findings
from tangentd.building.inputs import ChannelFiles
from tangentd.building.noise_sources import noise_before_pulses, noise_from_runs
from tangentd.building.preparation import Prepared, gain_reach
from tangentd.building.settings import Settings
from tangentd.calibration.anchors import scale_through
from tangentd.calibration.identify import identify
from tangentd.calibration.matching import Pattern
from tangentd.calibration.procedure import calibrate, calibrate_rival
from tangentd.filtering.engine import Engine
from tangentd.filtering.onsets import Aligner
from tangentd.filtering.tables import correction_terms
from tangentd.pulse_model.assembly import GRID, respond, tables, uncalibrated_filter
from tangentd.pulse_model.model import fit_model
from tangentd.pulse_model.pulses import require_enough
from tangentd.pulse_model.screening import Fault
from tangentd.pulse_model.unseen import held_out_shifts
from tangentd.records import Array, Records

_DRIFT_TERMS = np.array([True, True, False, False, False, False])[:, None]
_CLIPPED_SHARE = 0.01  # from here, a whole line may be lost


def build_channel(files: ChannelFiles, settings: Settings, pattern: Pattern | None = None) -> ChannelFilter:
    """Raises `BuildError` or `FormatError` with the reason if the channel can have no filter."""
    prepared = Prepared(files, settings)
    run, pulses = prepared.run, prepared.pulses
    noise = (
        noise_from_runs(files.noise, run.file, settings)
        if files.noise
        else noise_before_pulses(pulses, settings)
    )
    model = fit_model(pulses, noise.noise, paper=settings.method == "paper", knots=settings.knots)
    low_pass = settings.low_pass_hz * run.geometry.sample_period_s if settings.low_pass_hz else None
    response = respond(model, pulses, noise.noise, noise.assumed, low_pass)
    measures, limits = (
        response.measures,
        bounds.first_limits(model, prepared.screen, noise.noise, response, settings),
    )
    channel = uncalibrated_filter(
        files.channel, run.file.index, run.geometry, response, limits, prepared.alignment
    )

    events = _lone_events(channel, prepared)
    followed = events["flags"] == 0
    require_enough(int(followed.sum()), run.count)
    typical, limit = bounds.residual_levels(events[followed], model, response)
    followed &= events["residual_rms"] <= np.interp(events["energy"], GRID, limit)
    events = events[followed]
    places, size = events["frame"], events["energy"].astype(float)

    identity = identify(
        settings.lines,
        size,
        measures,
        settings.catalogue,
        by_hand=settings.peaks_for(files.channel),
        pattern=pattern,
        clipped=prepared.faults[Fault.CLIPPED] > _CLIPPED_SHARE * prepared.faults.total(),
    )
    scale = scale_through(identity.anchors, measures)
    limits = bounds.final_limits(limits, events["baseline"], identity.anchors, scale, model, settings)
    channel = dataclasses.replace(channel, limits=limits)
    arrival = np.clip(events["arrival"], *channel.surface.arrival_range)
    terms = correction_terms(scale.energy_at(size), arrival, events["baseline"], limits)
    if not (settings.drift and bounds.baseline_drifts(events["baseline"], pulses, noise.noise, channel)):
        terms *= ~_DRIFT_TERMS
    own_terms = terms * _DRIFT_TERMS if model.first_order else terms
    tangent = calibrate(
        identity.anchors,
        measures,
        settings.catalogue,
        (places, size),
        own_terms,
        prepared.history,
        gain_reach(settings),
    )
    optimal_scale, optimal_corrections = calibrate_rival(tangent, measures, events["energy_optimal"], terms)

    unknown = bounds.unknown_sizes(tangent.scale, tangent.anchors, response.fwhm(tangent.scale.energy)[1])
    by_size, by_height = tables(
        response,
        tangent.scale.energy,
        optimal_scale.energy,
        typical,
        limit,
        unknown * (not settings.energy_range),
    )
    corrections = np.array([tangent.corrections, optimal_corrections], np.float32)
    channel = dataclasses.replace(channel, by_size=by_size, by_height=by_height, corrections=corrections)

    channel, tails = teach(channel, prepared, model, noise, tangent)
    shifts = np.zeros(run.total)
    shifts[prepared.places[model.clean]] = held_out_shifts(
        model, pulses, noise.assumed, channel.surface.components
    )
    unseen = tangent.energies + shifts[places] * tangent.scale.slope_at(size)
    summary, diagnostics = describe(
        channel,
        Findings(prepared, noise, model, response, identity, tangent, followed, unseen, tails),
        settings,
    )
    return dataclasses.replace(channel, summary=summary, diagnostics=diagnostics)


def _lone_events(channel: ChannelFilter, prepared: Prepared) -> Array:
    """Lone pulses' events, in order. `frame` is the place in the run, and `arrival` the surface's."""
    engine, pieces = Engine([channel]), []
    for places, samples in prepared.lone_records():
        headers, slots = channel.geometry.headers(len(places)), np.zeros(len(places), np.intp)
        headers["frame"] = places
        pieces.append(engine.filter(slots, Records(headers, samples))[0])
        pieces[-1]["arrival"] += Aligner([channel.alignment]).delays(slots, samples, np.arange(len(slots)))[1]
    events = np.concatenate(pieces)
    return events[np.argsort(events["frame"], kind="stable")]

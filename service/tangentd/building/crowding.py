"""Fitting a channel's filter to take close pulses, from the calibration run's own.

Tails are in units of the tallest modelled pulse. Times are in samples, and levels in raw units.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from tangentd.arrays import Floats
from tangentd.bank import CLASS_CELLS, EDGE_BLOCK, UNVOUCHED, ChannelFilter, Crowding, Limits
from tangentd.building.limits import TAIL_SIGMAS
from tangentd.building.noise_sources import NoiseEstimate
from tangentd.building.preparation import Prepared
from tangentd.building.slow_tails import with_slow_tails, without_slow_tails
from tangentd.building.tail_records import TailRecords, measured_state, tail_records
from tangentd.building.tail_rounds import LEAST_PULSES, TailFitter
from tangentd.building.vouching import BEYOND_SEEN, class_table, unvouched_share, with_lone_pulses
from tangentd.calibration.procedure import Calibration
from tangentd.calibration.tail_shift import LoneSpectrum
from tangentd.events import DEGRADED_RATIO
from tangentd.filtering import cuts, vouching
from tangentd.filtering.kernel import NUMPY
from tangentd.filtering.pileup.warmth import Warm
from tangentd.pulse_model.model import PulseModel
from tangentd.pulse_model.noise import Noise
from tangentd.pulse_model.pulses import fall_time, rings
from tangentd.pulse_model.tails import TailShapes
from tangentd.robust import robust_sigma
from tangentd.summary import TailSummary

# Each round of fitting reaches further, as far as there are pulses.
_REACHES = (0.01, 0.025, 0.06, 0.12, 0.2, 0.3, 0.42, 0.5, 0.5)
_NEW_GROUND = 0.6  # of a round's reach: it needs pulses on tails above this, or above the last reach
_UNFITTED_REACH = 0.04  # up to here, the first guess of the shapes holds

_EDGE_SIGMAS = 5.5  # of the noise, with hundreds of blocks in every record
_EDGE_SHARE = 0.002  # of the tallest pulse, for the wiggles of a real tail
_GUARD_SAMPLES = 3  # by which a trigger may follow a pulse's start
_TRANSIENT_RISES = 2.0  # rise times from an edge, until that pulse is only a tail
_FALLEN = 0.05  # of its peak: from here, the tallest pulse falls with its time constant
_FORGOTTEN = 0.08  # of the noise: a tail this low moves no energy
_LEAST_CHI_SQUARED = 100.0
_USUAL_CHI_SQUAREDS = 5.0  # times a lone pulse's, since a real one misses the model by more than noise
_SHARED_ERROR = 2.2  # then a third of a FWHM is 1.7 standard errors of the shift
_COMPARED_LONE_PULSES = 150
_WARM = 20.0  # times what is forgotten: a lone pulse this warm shows what a slow tail does

_WANTED_TAIL = 0.2  # that a bank should take; otherwise it says what run would do better
_WANTED_PULSES = 600  # on the taller tails
_MOST_WANTED_SHARE = 0.12  # of the run: more would crowd out the lone pulses

# Telling whether tails swing.
_BARELY_DAMPED = 0.8  # a fall within this share of the transient is near to ringing, however it looks
_LOW_TAIL = 0.2
_FADED_FALLS = 4.0  # before the memory ends, a tail is too faint to tell
_SWINGING_SHARE = 0.85  # of those tails lie within this many sigmas of one curve, if they do not swing:
_SWINGING_SIGMAS = 3.0


class Crowd(NamedTuple):
    """What the run shows of close pulses, before there is an energy scale."""

    rules: Crowding[float]
    warm: Warm  # at each of the run's records
    usual_pulse: Floats  # (N,), upward


def study_crowd(draft: ChannelFilter, prepared: Prepared, model: PulseModel, noise: Noise) -> Crowd | None:
    """None if the records leave no room to recover a pulse."""
    polarity = prepared.screen.outline.polarity
    usual, tallest = polarity * model.pulse(np.array([np.median(model.size), 1.0]))
    rules = _rules(draft, prepared, usual, tallest, noise)
    if rules.quiet < 4 * EDGE_BLOCK or rules.risen + 4 * EDGE_BLOCK > draft.geometry.samples:
        return None
    baseline_noise = float(noise.filter_covariance(draft.weights.baseline.astype(float)))
    rules, warm = with_slow_tails(
        rules, prepared.run, rings(usual), baseline_noise, draft.limits.flux_quantum
    )
    if rules.slow_share:
        rules = dataclasses.replace(rules, usual_warmth=float(np.median(warm.level[prepared.places])))
        rules = _with_fall(rules, prepared, *(without_slow_tails(pulse, rules) for pulse in (usual, tallest)))
    cold = prepared.pulses.baseline - polarity * warm.level[prepared.places]
    rules = dataclasses.replace(rules, baseline_variance=_baseline_variance(cold, baseline_noise))
    return Crowd(rules, warm, usual)


def fit_tails(
    channel: ChannelFilter,
    crowd: Crowd,
    prepared: Prepared,
    model: PulseModel,
    noise: NoiseEstimate,
    calibration: Calibration,
    sigma_scale: float,
) -> tuple[ChannelFilter, TailSummary]:
    """The filter with its `recovery`."""
    rules, warm, usual = crowd
    warmth = warm.level
    limits = _with_warm_baselines(channel.limits, rules, BEYOND_SEEN * float(warmth.max()))
    channel = dataclasses.replace(channel, crowding=rules, limits=limits)
    unusual = np.abs(warmth[prepared.places] - rules.usual_warmth) > _WARM * rules.forgotten
    unusual |= prepared.lone.gaps[:, 0] < rules.memory
    crowded = prepared.crowded.joined(prepared.lone.of(unusual))
    records = tail_records(channel, prepared, calibration, warm, crowded)
    some_lone = prepared.lone.of(slice(None, None, len(prepared.places) // _COMPARED_LONE_PULSES + 1))
    lone = tail_records(channel, prepared, calibration, warm, some_lone)
    swings = rings(usual) or rules.fall < _BARELY_DAMPED * rules.transient or _swings(records, lone, rules)
    rules = dataclasses.replace(rules, swings=float(swings))
    channel = dataclasses.replace(channel, crowding=rules)
    if swings:  # then a rising baseline shows a tail too
        records = tail_records(channel, prepared, calibration, warm, crowded)

    shapes = TailShapes(channel, rules, noise.noise, noise.assumed, model.size)
    spectrum = LoneSpectrum(calibration.energies, max(line.sigma for line in calibration.seen))
    fitter = TailFitter(channel, shapes, records, spectrum)
    reach = (
        _fit_in_rounds(fitter)
        if np.count_nonzero(abs(records.crowded.prior.offset) > rules.edge_height) >= LEAST_PULSES
        else 0
    )
    reach = max(reach, _UNFITTED_REACH)
    fitter.reach_to(reach)
    chi_squared = fitter.recoverer(fitter.channel(reach)).fit(NUMPY, lone.crowded, np.inf).fit.chi_squared
    usual_chi_squared = max(_LEAST_CHI_SQUARED, _USUAL_CHI_SQUAREDS * float(np.median(chi_squared)))
    fitter.rules = dataclasses.replace(
        fitter.rules, sigma_scale=sigma_scale, usual_chi_squared=usual_chi_squared
    )
    held_out = fitter.fit_last_shift(reach)
    channel = fitter.channel(reach)
    plain = np.isin(calibration.gain.place, prepared.places[~unusual])
    places = calibration.gain.place[plain]
    events = with_lone_pulses(
        channel, held_out, calibration.energies[plain], prepared.run.gaps[places, 0], warmth[places]
    )
    classes = class_table(channel, calibration.energies, events)
    unvouched = unvouched_share(channel, classes, held_out)
    channel = dataclasses.replace(channel, classes=classes)
    return channel, _summary(channel, fitter, calibration, prepared.run.count, unvouched)


def _with_warm_baselines(limits: Limits[float], rules: Crowding[float], most_warmth: float) -> Limits[float]:
    """Slow tails raise the baseline, so the drift correction must reach as far as they do."""
    warmest = rules.polarity * (most_warmth - rules.usual_warmth)
    return dataclasses.replace(
        limits, drift_low=min(limits.drift_low, warmest), drift_high=max(limits.drift_high, warmest)
    )


def _swings(records: TailRecords, lone: TailRecords, rules: Crowding[float]) -> bool:
    """Whether low tails of one level have slopes that differ by more than noise."""
    batch, _, edges, prior = records.crowded
    tail, swing = measured_state(records.levels - prior.offset[:, None], rules)
    recent = (batch.gap > 2 * rules.transient) & (batch.gap < rules.memory - _FADED_FALLS * rules.fall)
    low = recent & (edges.first < rules.quiet - rules.fall) & (np.abs(tail) < _LOW_TAIL)
    if low.sum() < LEAST_PULSES:
        return False
    by_level = np.column_stack([np.vander(tail[low], 4), prior.warmth[low]])
    left = swing[low] - by_level @ np.linalg.lstsq(by_level, swing[low])[0]
    noise = robust_sigma(measured_state(lone.levels - lone.crowded.prior.offset[:, None], rules)[1])
    return bool(np.quantile(np.abs(left), _SWINGING_SHARE) > _SWINGING_SIGMAS * noise)


def _fit_in_rounds(fitter: TailFitter) -> float:
    """The tallest tail that was reached, or 0."""
    reached = 0.0
    for reach in _REACHES:
        if fitter.fit_shapes(reach, min(reached, _NEW_GROUND * reach)):
            reached = reach
        elif reached or reach > _UNFITTED_REACH:
            break
    return reached


def _rules(
    channel: ChannelFilter, prepared: Prepared, usual: Floats, tallest: Floats, noise: Noise
) -> Crowding[float]:
    """`usual` and `tallest` (N,) are upward model pulses."""
    shape = prepared.screen.outline
    rise = shape.peak - shape.onset
    height = float(np.abs(channel.by_size.peak).max())
    # A climb is measured over a quarter of the rise.
    lag = int(np.clip(round(rise / (4 * EDGE_BLOCK)), 1, len(usual) // (4 * EDGE_BLOCK)))
    steepening = np.zeros(len(usual))
    for number, weight in enumerate((1, -2, 1)):
        steepening[number * lag * EDGE_BLOCK :][:EDGE_BLOCK] = weight / EDGE_BLOCK
    edge_noise = max(float(np.sqrt(noise.filter_covariance(steepening))), prepared.screen.edge_noise)
    forgotten = _FORGOTTEN * shape.noise
    earliest = channel.alignment.earliest if channel.alignment else shape.onset
    lone_spacing = prepared.run.spacing * float(np.diff(prepared.places).mean())  # in frames
    rules = Crowding(
        polarity=float(shape.polarity),
        quiet=float(shape.quiet),
        risen=float(np.diff(usual).argmax() + EDGE_BLOCK * (2 * lag + 1) + 1),
        edge_lag=float(lag),
        edge_height=_EDGE_SIGMAS * edge_noise + _EDGE_SHARE * height,
        guard=float(max(0, channel.geometry.presamples - earliest) + _GUARD_SAMPLES),
        transient=_TRANSIENT_RISES * rise,
        fall=1.0,
        memory=1.0,
        forgotten=forgotten,
        height=height,
        slope_noise=channel.limits.tail_slope / TAIL_SIGMAS,
        baseline_variance=1.0,  # until the slow tails are known
        baseline_age=2 * cuts.BASELINE_MEMORY * lone_spacing,
        sigma_scale=1.0,
        usual_chi_squared=_LEAST_CHI_SQUARED,
        nearest_gap=float(shape.quiet),
        swings=0.0,
        lowest_tail=0.0,
        top=float(usual.argmax()),
        compression=0.0,
        saturation=0.0,
        hidden=0.0,
        slow_fall=1.0,
        slow_share=0.0,
        slower_fall=1.0,
        slower_share=0.0,
        usual_warmth=0.0,
        warmth_error=0.0,
        shared_error=_SHARED_ERROR,
    )
    return _with_fall(rules, prepared, usual, tallest)


def _with_fall(rules: Crowding[float], prepared: Prepared, usual: Floats, tallest: Floats) -> Crowding[float]:
    fall = fall_time(usual)
    fallen = int(np.flatnonzero(np.abs(tallest) > _FALLEN * tallest.max())[-1])
    further = fall * float(np.log1p(abs(tallest[fallen]) / rules.forgotten))
    return dataclasses.replace(rules, fall=fall, memory=fallen - prepared.screen.outline.onset + further)


def _baseline_variance(levels: Floats, noise_variance: float) -> float:
    """How well the last few lone pulses' `levels` foretell the next one's true baseline."""
    before = np.median(np.lib.stride_tricks.sliding_window_view(levels[:-1], cuts.BASELINE_MEMORY), axis=1)
    variance = robust_sigma(levels[cuts.BASELINE_MEMORY :] - before, centre=0) ** 2 - noise_variance
    return max(variance, noise_variance / 2)


def _summary(
    channel: ChannelFilter, fitter: TailFitter, calibration: Calibration, records: int, unvouched: float
) -> TailSummary:
    """For the middle line."""
    assert channel.crowding and channel.recovery
    rules = channel.crowding
    listed = [line for line in calibration.seen if line.anchor.listed]
    line = listed[len(listed) // 2]
    size = line.anchor.size
    tails = np.geomspace(1e-4, 1, 200) * float(channel.recovery.tallest.max())
    in_sigmas = (
        fitter.shift_sigma(np.full(len(tails), size), tails) * calibration.scale.slope_at(size) / line.sigma
    )

    def tallest_within(limit: float) -> float:
        first_over = int(np.argmax(np.append(in_sigmas > limit, True)))
        return float(tails[max(0, first_over - 1)])

    assert channel.classes is not None
    vouched = (np.flatnonzero(channel.classes[vouching.TAIL] < UNVOUCHED)[-1] + 1) ** 2 / CLASS_CELLS**2
    good = min(tallest_within(np.sqrt(DEGRADED_RATIO**2 - 1)), vouched)
    slow = [rules.slow_fall, rules.slower_fall] if rules.slow_share else []
    # At a rate of one pulse for each fall time, about all would lie on the taller tails.
    rate = min(_WANTED_PULSES / records, _MOST_WANTED_SHARE) / (rules.fall * channel.geometry.sample_period_s)
    return {
        "pulses": fitter.pulses,
        "tallest_good": good * rules.height,
        "tallest": min(tallest_within(cuts.MOST_SHIFT_SIGMA), vouched) * rules.height,
        "pulse_height": abs(float(np.interp(size, calibration.scale.size, channel.by_size.peak))),
        "rate_wanted_hz": rate if good < _WANTED_TAIL else None,
        "unvouched": unvouched,
        "rings": bool(rules.swings),
        "slow_falls_s": sorted({fall * channel.geometry.sample_period_s for fall in slow}),
    }

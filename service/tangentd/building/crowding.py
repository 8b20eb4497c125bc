"""Fitting a channel's filter to take close pulses, from the calibration run's own.

Tails are in units of the tallest modelled pulse. Times are in samples, and levels in raw units.
"""

import dataclasses

import numpy as np

from tangentd.arrays import Floats
from tangentd.bank import EDGE_BLOCK, ChannelFilter, Crowding
from tangentd.building.limits import TAIL_SIGMAS
from tangentd.building.noise_sources import NoiseEstimate
from tangentd.building.preparation import Prepared
from tangentd.building.tail_rounds import LEAST_PULSES, TailFitter, TailRecords, tail_records
from tangentd.calibration.procedure import Calibration
from tangentd.calibration.tail_shift import LoneSpectrum
from tangentd.events import DEGRADED_RATIO
from tangentd.filtering import cuts
from tangentd.filtering.pileup.recovery import Recoverer
from tangentd.filtering.surfaces import Surfaces
from tangentd.pulse_model.model import PulseModel
from tangentd.pulse_model.noise import Noise
from tangentd.pulse_model.pulses import fall_time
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
_COMPARED_LONE_PULSES = 150

_WANTED_TAIL = 0.2  # that a bank should take; otherwise it says what run would do better
_WANTED_PULSES = 600  # on the taller tails
_MOST_WANTED_SHARE = 0.12  # of the run: more would crowd out the lone pulses
_UNDERSHOOT = 0.02  # of a pulse's height: past this, a tail's level no longer tells its course


def fit_tails(
    channel: ChannelFilter,
    prepared: Prepared,
    model: PulseModel,
    noise: NoiseEstimate,
    calibration: Calibration,
    sigma_scale: float,
) -> tuple[ChannelFilter, TailSummary | None]:
    """The filter with its `recovery`, unless its records leave no room for one."""
    polarity = prepared.screen.outline.polarity
    usual, tallest = polarity * model.pulse(np.array([np.median(model.size), 1.0]))
    rules = _rules(channel, prepared, usual, tallest, noise.noise)
    if rules.quiet < 4 * EDGE_BLOCK or rules.risen + 4 * EDGE_BLOCK > channel.geometry.samples:
        return channel, None
    channel = dataclasses.replace(channel, crowding=rules)
    shapes = TailShapes(channel, rules, noise.noise, noise.assumed, model.size)
    records = tail_records(channel, prepared, calibration, prepared.crowded)
    spectrum = LoneSpectrum(calibration.energies, max(line.sigma for line in calibration.seen))
    fitter = TailFitter(channel, shapes, records, spectrum)
    reach = 0.0
    if np.count_nonzero(-records.prior.offset > rules.edge_height) >= LEAST_PULSES:
        reach = _fit_in_rounds(fitter)
    channel = fitter.channel(max(reach, _UNFITTED_REACH))

    some_lone = prepared.lone.of(slice(None, None, len(prepared.places) // _COMPARED_LONE_PULSES + 1))
    lone_misfit = _median_chi_squared(channel, tail_records(channel, prepared, calibration, some_lone))
    usual_chi_squared = max(_LEAST_CHI_SQUARED, _USUAL_CHI_SQUAREDS * lone_misfit)
    rules = dataclasses.replace(rules, sigma_scale=sigma_scale, usual_chi_squared=usual_chi_squared)
    channel = dataclasses.replace(channel, crowding=rules)
    rings = bool(usual[usual.argmax() :].min() - usual[0] < -_UNDERSHOOT * usual.max())
    return channel, _summary(channel, fitter, calibration, prepared.run.count, rings)


def _fit_in_rounds(fitter: TailFitter) -> float:
    """The tallest tail that was reached, or 0."""
    reached = 0.0
    for reach in _REACHES:
        if fitter.fit_shapes(reach, min(reached, _NEW_GROUND * reach)):
            reached = reach
        elif reached or reach > _UNFITTED_REACH:
            break
    if reached:
        fitter.fit_last_shift(reached)
    return reached


def _median_chi_squared(channel: ChannelFilter, records: TailRecords) -> float:
    recoverer = Recoverer([channel], Surfaces([channel.surface]))
    slots = np.zeros(len(records.levels), np.intp)
    attempt = recoverer.recover(
        slots, records.levels, records.edges, records.prior, lambda *_: np.array(np.inf)
    )
    return float(np.median(attempt.fit.chi_squared))


def _rules(
    channel: ChannelFilter, prepared: Prepared, usual: Floats, tallest: Floats, noise: Noise
) -> Crowding[float]:
    """`usual` and `tallest` (N,) are upward model pulses."""
    shape = prepared.screen.outline
    rise = shape.peak - shape.onset
    fall = fall_time(usual)
    height = float(np.abs(channel.by_size.peak).max())
    # A climb is measured over a quarter of the rise.
    lag = int(np.clip(round(rise / (4 * EDGE_BLOCK)), 1, len(usual) // (4 * EDGE_BLOCK)))
    steepening = np.zeros(len(usual))
    for number, weight in enumerate((1, -2, 1)):
        steepening[number * lag * EDGE_BLOCK :][:EDGE_BLOCK] = weight / EDGE_BLOCK
    edge_noise = max(float(np.sqrt(noise.filter_covariance(steepening))), prepared.screen.edge_noise)
    fallen = int(np.flatnonzero(tallest > _FALLEN * tallest.max())[-1])
    forgotten = _FORGOTTEN * shape.noise
    earliest = channel.alignment.earliest if channel.alignment else shape.onset
    baseline_noise = float(noise.filter_covariance(channel.weights.baseline.astype(float)))
    lone_spacing = prepared.run.spacing * float(np.diff(prepared.places).mean())  # in frames
    return Crowding(
        polarity=float(shape.polarity),
        quiet=float(shape.quiet),
        risen=float(np.diff(usual).argmax() + EDGE_BLOCK * (2 * lag + 1) + 1),
        edge_lag=float(lag),
        edge_height=_EDGE_SIGMAS * edge_noise + _EDGE_SHARE * height,
        guard=float(max(0, channel.geometry.presamples - earliest) + _GUARD_SAMPLES),
        transient=_TRANSIENT_RISES * rise,
        fall=fall,
        memory=fallen - shape.onset + fall * float(np.log1p(max(tallest[fallen], 0) / forgotten)),
        forgotten=forgotten,
        height=height,
        slope_noise=channel.limits.tail_slope / TAIL_SIGMAS,
        baseline_variance=_baseline_variance(prepared.pulses.baseline.astype(float), baseline_noise),
        baseline_age=2 * cuts.BASELINE_MEMORY * lone_spacing,
        sigma_scale=1.0,
        usual_chi_squared=_LEAST_CHI_SQUARED,
    )


def _baseline_variance(levels: Floats, noise_variance: float) -> float:
    """How well the last few lone pulses' `levels` foretell the next one's true baseline."""
    before = np.median(np.lib.stride_tricks.sliding_window_view(levels[:-1], cuts.BASELINE_MEMORY), axis=1)
    variance = robust_sigma(levels[cuts.BASELINE_MEMORY :] - before, centre=0) ** 2 - noise_variance
    return max(variance, noise_variance / 2)


def _summary(
    channel: ChannelFilter, fitter: TailFitter, calibration: Calibration, records: int, rings: bool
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

    good = tallest_within(np.sqrt(DEGRADED_RATIO**2 - 1))
    # At a rate of one pulse for each fall time, about all would lie on the taller tails.
    rate = min(_WANTED_PULSES / records, _MOST_WANTED_SHARE) / (rules.fall * channel.geometry.sample_period_s)
    return {
        "pulses": fitter.pulses,
        "tallest_good": good * rules.height,
        "tallest": tallest_within(cuts.MOST_SHIFT_SIGMA) * rules.height,
        "pulse_height": abs(float(np.interp(size, calibration.scale.size, channel.by_size.peak))),
        "rate_wanted_hz": rate if good < _WANTED_TAIL and not rings else None,
        "rings": good < _WANTED_TAIL and rings,
    }

"""Teaching a channel's filter to take close pulses, from the calibration run's own."""

import dataclasses
from typing import NamedTuple

import numpy as np

from tangentd import bank
from tangentd.bank import EDGE_BLOCK, ChannelFilter, Crowding
from tangentd.building.inputs import Piece
from tangentd.building.limits import TAIL_SIGMAS
from tangentd.building.noise_sources import NoiseEstimate
from tangentd.building.preparation import Prepared
from tangentd.calibration.procedure import Calibration
from tangentd.calibration.tail_shift import LoneSpectrum, fit_shift
from tangentd.events import DEGRADED_RATIO
from tangentd.filtering.baselines import REMEMBERED
from tangentd.filtering.crowded import MOST_DOUBT
from tangentd.filtering.edges import Edges, find_edges
from tangentd.filtering.onsets import Aligner, delay
from tangentd.filtering.recovery import Recoverer, upward
from tangentd.filtering.surfaces import Surfaces
from tangentd.filtering.tables import Tables
from tangentd.filtering.windows import ARRIVAL, OFFSET, SIZE, TAIL, Prior, shift_terms
from tangentd.pulse_model.model import PulseModel
from tangentd.pulse_model.noise import Noise
from tangentd.pulse_model.tails import TailShapes, fall_time
from tangentd.records import Array, fold
from tangentd.robust import robust_sigma
from tangentd.summary import TailSummary

# Tails are in units of the tallest pulse. Each round of learning reaches further, as far as there are pulses.
_UNTAUGHT_REACH = 0.04
_REACHES = (0.01, 0.025, 0.06, 0.12, 0.2, 0.3, 0.42, 0.5, 0.5)
_LEAST_PULSES = 12
_MOST_SAMPLES = 8 << 20
_GROWING_SLACK = 4.0  # on the residual limit, while the model is being carried beyond what it was taught
_SHIFT_PRIOR = (
    0.15 * np.outer(1.5 ** np.arange(bank.SHIFT_TERMS[0]), 0.7 ** np.arange(bank.SHIFT_TERMS[1])).ravel()
)
_LEAST_DISTANCE = 100.0
_USUAL_DISTANCES = 5.0
_FORGOTTEN = 0.08  # of the noise: a tail this low moves no energy
_ARRIVAL_PRIOR = 0.02
_WANTED_TAIL = 0.2
_WANTED_PULSES = 600
_UNDERSHOOT = 0.02  # of a pulse's height: past this, a tail's level no longer tells its course


class _Lessons(NamedTuple):
    """Records that may lie on tails, at the run's final gain."""

    levels: Array
    edges: Edges
    prior: Prior
    baseline: Array
    steadying: Array


def _rules(
    channel: ChannelFilter, prepared: Prepared, usual: Array, tallest: Array, noise: Noise
) -> Crowding[float]:
    """`usual` and `tallest` are upward model pulses."""
    shape = prepared.screen.outline
    aligned = channel.alignment
    fall = fall_time(usual)
    height = float(np.abs(channel.by_size.peak).max())
    fallen = int(np.flatnonzero(tallest > 0.05 * tallest.max())[-1])
    lag = int(
        np.clip(round((shape.peak - shape.onset) / (4 * EDGE_BLOCK)), 1, len(usual) // (4 * EDGE_BLOCK))
    )
    bend = np.zeros(len(usual))
    for number, weight in enumerate((1, -2, 1)):
        bend[number * lag * EDGE_BLOCK :][:EDGE_BLOCK] = weight / EDGE_BLOCK
    edge_noise = max(float(np.sqrt(noise.filter_covariance(bend))), prepared.screen.edge_noise)
    variance, age = _baseline_doubt(
        prepared, float(noise.filter_covariance(channel.weights.baseline.astype(float)))
    )
    return Crowding(
        polarity=float(shape.polarity),
        quiet=float(shape.quiet),
        risen=float(np.diff(usual).argmax() + EDGE_BLOCK * (2 * lag + 1) + 1),
        edge_lag=float(lag),
        edge_height=5.5 * edge_noise + 0.002 * height,
        guard=float(max(0, channel.geometry.presamples - (aligned.earliest if aligned else shape.onset)) + 3),
        transient=2.0 * (shape.peak - shape.onset),
        fall=fall,
        memory=fallen
        - shape.onset
        + fall * float(np.log(1 + max(tallest[fallen], 0) / (_FORGOTTEN * shape.noise))),
        forgotten=_FORGOTTEN * shape.noise,
        height=height,
        slope_noise=channel.limits.tail_slope / TAIL_SIGMAS,
        baseline_variance=variance,
        baseline_age=age,
        scatter=1.0,
        distance=_LEAST_DISTANCE,
    )


def _baseline_doubt(prepared: Prepared, noise_variance: float) -> tuple[float, float]:
    """How well the last few lone pulses foretell the next one's baseline, and for how many frames."""
    levels = prepared.pulses.baseline.astype(float)
    before = np.median(np.lib.stride_tricks.sliding_window_view(levels[:-1], REMEMBERED), axis=1)
    variance = robust_sigma(levels[REMEMBERED:] - before, centre=0) ** 2 - noise_variance
    return max(variance, noise_variance / 2), 2.0 * REMEMBERED * prepared.run.spacing * float(
        np.diff(prepared.places).mean()
    )


def _lessons(
    channel: ChannelFilter, prepared: Prepared, calibration: Calibration, rules: Crowding[float], piece: Piece
) -> _Lessons:
    places, raw, _, real = (part[:: -(-piece.samples.size // _MOST_SAMPLES) or 1] for part in piece)
    rows = np.arange(len(raw))
    length = raw.shape[1]
    each = Crowding(*(np.full(len(raw), value, np.float32) for value in dataclasses.astuple(rules)))
    raw, by = raw.copy(), Aligner([channel.alignment]).delays(0 * rows, raw, rows)[0]
    delay(raw, by)
    levels, reference = upward(raw, each)
    first, last = real.T
    edges = find_edges(
        levels,
        np.where(first > 0, first + by + rules.transient, 0),
        np.where(last < length, np.minimum(last + by, length - 1), last),
        each,
    )
    around = np.searchsorted(prepared.places, places)[:, None] + np.arange(-2, 3)
    baseline = np.median(prepared.pulses.baseline.take(around, mode="clip"), axis=1)
    gain = np.exp(-prepared.stretches.log_gain_at(places)).astype(np.float32)
    offset = gain * rules.polarity * fold(baseline - reference, 65536)
    prior = Prior(offset, np.full(len(raw), 1 / rules.baseline_variance), np.zeros(len(raw)))
    return _Lessons(
        levels * gain[:, None], edges, prior, baseline, np.exp(-calibration.gain.log_gain_at(places))
    )


class _Learner:
    def __init__(
        self, channel: ChannelFilter, shapes: TailShapes, lessons: _Lessons, lone: LoneSpectrum
    ) -> None:
        self._channel = channel
        self._shapes = shapes
        self._lessons = lessons
        self._lone = lone
        self._surfaces = Surfaces([channel.surface])
        self._tables = Tables([channel])
        self.shift = np.zeros(len(_SHIFT_PRIOR))
        self.covariance = np.diag(_SHIFT_PRIOR**2)
        self.tails = np.zeros(0)

    def channel(self, reach: float) -> ChannelFilter:
        middles = (np.arange(bank.DOUBT_CELLS) + 0.5) / bank.DOUBT_CELLS
        size, tail = (axis.ravel() for axis in np.meshgrid(middles, middles**2))
        terms = shift_terms(size, tail).reshape(len(size), -1)
        doubt = np.sqrt(np.abs(np.einsum("ij,ij->i", terms @ self.covariance, terms))) / tail
        recovery = self._shapes.recovery(
            reach, self.shift.reshape(bank.SHIFT_TERMS), doubt.reshape(len(middles), -1)
        )
        return dataclasses.replace(self._channel, recovery=recovery)

    def study(self, reach: float, beyond: float, final: bool) -> bool:
        """Fit the pulses on tails up to `reach`, and learn from them. False if too few lie `beyond`."""
        lessons = self._lessons
        tables = self._tables
        recoverer = Recoverer([self.channel(reach)], self._surfaces)
        slack = 1.0 if final else _GROWING_SLACK
        slots = np.zeros(len(lessons.levels), np.intp)
        attempt = recoverer.recover(
            slots,
            lessons.levels,
            lessons.edges,
            lessons.prior,
            lambda *at: slack * tables.residual_limit(*at),
            wary=final,
        )
        rows = np.flatnonzero(
            attempt.sound & (attempt.fit.point[:, SIZE] > self._channel.limits.no_pulse_size)
        )
        if np.count_nonzero(attempt.fit.point[rows, TAIL] > beyond) < _LEAST_PULSES:
            return False
        misfit = (
            attempt.fit.residual[rows]
            / attempt.slack[rows]
            / tables.residual_limit(slots[rows], attempt.fit.point[rows, SIZE])
        )
        rows = rows[misfit < np.maximum(1, 1.5 * _running_median(misfit, attempt.fit.point[rows, TAIL]))]
        fit, windows, *_ = attempt.of(rows)
        slots = slots[rows]
        fitter = recoverer.fitter
        size = fit.point[:, SIZE].astype(float)
        tail = fit.point[:, TAIL].astype(float)

        shifted, scatter, _ = fitter.sizes(slots, fit)
        read = tables.read(
            slots,
            shifted,
            fit.point[:, ARRIVAL],
            self._surfaces.arrival_range(slots),
            lessons.baseline[rows],
            0 * size,
            tables.limits(slots),
        )
        per_size = (tables.by_size(slots, shifted + 1e-3).energy - read.table.energy) * 1e3
        sharp = scatter * per_size < 1.5 * read.within.sigma
        terms = shift_terms(size, tail).reshape(len(rows), -1) * per_size[:, None]
        unshifted = read.energy * lessons.steadying[rows] - terms @ self.shift
        self.tails = tail
        if final:
            self.shift, self.covariance = fit_shift(
                self._lone, unshifted[sharp], terms[sharp], _SHIFT_PRIOR, self.shift
            )
            return True
        # Sizes are first put right by the lines, in arrival too, so that the shapes take the shift into
        # themselves.
        by_arrival = (tail * per_size)[:, None] * np.vander(fit.point[:, ARRIVAL].clip(-1, 1), 4, True)[:, 1:]
        terms = np.hstack([terms, by_arrival, by_arrival * tail[:, None]])
        prior = np.append(_SHIFT_PRIOR, np.full(terms.shape[1] - len(_SHIFT_PRIOR), _ARRIVAL_PRIOR))
        shift, _ = fit_shift(self._lone, unshifted[sharp], terms[sharp], prior, 0 * prior)
        fit.point[:, SIZE] += terms @ shift / per_size
        lone = fitter.lone_coefficients(slots, fit.point)[:, 0].astype(float)
        # Likewise the baseline and the tail's level, which the shapes could otherwise drift away from.
        offset = fit.point[:, OFFSET]
        quiet = int(recoverer.rules(slots[:1]).quiet[0])
        levels = lessons.levels[rows] - (offset - _trend(tail, offset - lessons.prior.offset[rows]))[:, None]
        tail = _trend(
            tail, levels[:, quiet - EDGE_BLOCK : quiet].mean(axis=1) / recoverer.rules(slots).height
        )
        self._shapes.learn(levels, lone, tail, fitter.starts[0, windows.start], fitter.ends[0, windows.end])
        return True


def _trend(tail: Array, values: Array) -> Array:
    """A cubic in `tail` through zero and through most of the `values`."""
    powers = np.vander(tail / np.abs(tail).max(), bank.TAIL_POWERS, True)[:, 1:]
    weights = np.ones(len(tail))
    for _ in range(4):
        fitted = powers @ np.linalg.lstsq(powers * weights[:, None], values * weights)[0]
        weights = 1 / np.hypot(1, (values - fitted) / (3 * robust_sigma(values - fitted, centre=0) + 1e-9))
    return fitted


def _running_median(values: Array, by: Array) -> Array:
    order = np.argsort(by, kind="stable")
    found = np.empty(len(values))
    for group in np.array_split(order, max(1, len(order) // 25)):
        found[group] = np.median(values[group])
    return found


def teach(
    channel: ChannelFilter,
    prepared: Prepared,
    model: PulseModel,
    noise: NoiseEstimate,
    calibration: Calibration,
    scatter: float,
) -> tuple[ChannelFilter, TailSummary | None]:
    """The filter with its `recovery`, unless its records leave no room for one."""
    polarity = prepared.screen.outline.polarity
    pulse, tallest = (polarity * model.pulse(np.array([size]))[0] for size in (np.median(model.size), 1.0))
    rules = _rules(channel, prepared, pulse, tallest, noise.noise)
    if rules.quiet < 4 * EDGE_BLOCK or rules.risen + 4 * EDGE_BLOCK > channel.geometry.samples:
        return channel, None
    channel = dataclasses.replace(channel, crowding=rules)
    shapes = TailShapes(channel, rules, noise.noise, noise.assumed, model.size)
    lessons = _lessons(channel, prepared, calibration, rules, prepared.crowded)
    sigma = max(line.sigma for line in calibration.seen)
    learner = _Learner(channel, shapes, lessons, LoneSpectrum(calibration.energies, sigma))
    taught = 0.0
    for reach in (
        _REACHES if np.count_nonzero(-lessons.prior.offset > rules.edge_height) >= _LEAST_PULSES else ()
    ):
        if learner.study(reach, min(taught, 0.6 * reach), final=False):
            taught = reach
        elif taught or reach > _UNTAUGHT_REACH:
            break
    if taught:
        learner.study(taught, 0, final=True)
    channel = learner.channel(max(taught, _UNTAUGHT_REACH))
    # A real detector's lone pulses miss the model by more than noise, and set the standard for the rest.
    lone = _lessons(
        channel,
        prepared,
        calibration,
        rules,
        prepared.lone.of(slice(None, None, len(prepared.places) // 150 + 1)),
    )
    recoverer = Recoverer([channel], Surfaces([channel.surface]))
    slots = np.zeros(len(lone.levels), np.intp)
    usual = np.median(
        recoverer.recover(
            slots, lone.levels, lone.edges, lone.prior, lambda *_: np.array(np.inf)
        ).fit.distance
    )
    rules = dataclasses.replace(
        rules, scatter=scatter, distance=max(_LEAST_DISTANCE, _USUAL_DISTANCES * float(usual))
    )
    channel = dataclasses.replace(channel, crowding=rules)
    rings = bool(pulse[pulse.argmax() :].min() - pulse[0] < -_UNDERSHOOT * pulse.max())
    return channel, _summary(channel, learner, calibration, prepared.run.count, rings)


def _summary(
    channel: ChannelFilter, learner: _Learner, calibration: Calibration, records: int, rings: bool
) -> TailSummary:
    assert channel.crowding and channel.recovery
    rules = channel.crowding
    listed = [line for line in calibration.seen if line.anchor.listed]
    line = listed[len(listed) // 2]
    tails = np.geomspace(1e-4, 1, 200) * float(channel.recovery.tallest.max())
    terms = shift_terms(np.full(len(tails), line.anchor.size), tails).reshape(len(tails), -1)
    doubt = (
        np.sqrt(np.abs(np.einsum("ij,ij->i", terms @ learner.covariance, terms)))
        * calibration.scale.slope_at(line.anchor.size)
        / line.sigma
    )
    good, most = (
        float(tails[max(0, int(np.argmax(np.append(doubt > limit, True))) - 1)])
        for limit in (np.sqrt(DEGRADED_RATIO**2 - 1), MOST_DOUBT)
    )
    # About this share of pulses lie on the taller tails, at one pulse for each fall time; more would crowd
    # out lone ones.
    share = min(_WANTED_PULSES / records, 0.12)
    return {
        "pulses": len(learner.tails),
        "tallest_good": good * rules.height,
        "tallest": most * rules.height,
        "pulse_height": abs(float(np.interp(line.anchor.size, calibration.scale.size, channel.by_size.peak))),
        "rate_wanted_hz": share / (rules.fall * channel.geometry.sample_period_s)
        if good < _WANTED_TAIL and not rings
        else None,
        "rings": good < _WANTED_TAIL and rings,
    }

"""One round of fitting the model of tails to a calibration run's crowded pulses.

The pulses are fitted with the model as it stands. Their lines show how far a tail moves the size, which is
put right; and then the shapes are fitted to the pulses at those sizes. The last round keeps the shift that is
left, with its covariance.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from tangentd import bank
from tangentd.arrays import Floats, Ints, Mask, Rows
from tangentd.bank import ChannelFilter
from tangentd.building.tail_records import TailRecords, measured_state
from tangentd.calibration.tail_shift import LoneSpectrum, fit_shift
from tangentd.filtering import cuts
from tangentd.filtering.measured import REMARK_DTYPE
from tangentd.filtering.pileup.crowded import surprise, total_sigma
from tangentd.filtering.pileup.recovery import Attempt, Recoverer
from tangentd.filtering.pileup.windows import (
    ARRIVAL,
    COORDINATES,
    OFFSET,
    SIZE,
    SWING,
    TAIL,
    shape_factors,
    shift_terms,
)
from tangentd.filtering.size_tables import Place, SizeTables
from tangentd.filtering.surfaces import Surfaces
from tangentd.pulse_model.tails import Lesson, Shift, TailShapes
from tangentd.robust import robust_sigma

LEAST_PULSES = 12
_GROWING_SLACK = 4.0  # on the residual limit, while the model is being carried beyond what it was fitted to
_UNUSUAL_MISFIT = 1.5  # times the median among like tails: such a record holds something else
_LIKE_TAILS = 25  # pulses
_SHARP = 1.5  # times a lone pulse's sigma: a noisier fit cannot place a line
# The prior sigmas of the shift's terms: larger for higher powers of the tail, and smaller for those of size.
_TAIL_PRIOR = 0.15 * 1.5 ** np.arange(bank.SHIFT_TERMS[0])
_FULLER_PRIOR = (0.15, 0.2, 0.2, 0.1, 0.2, 0.5, 0.03, 0.2, 0.3, 0.5, 1.0)  # of the other `shift_factors`
_SHIFT_PRIOR = np.outer([*_TAIL_PRIOR, *_FULLER_PRIOR], 0.7 ** np.arange(bank.SHIFT_TERMS[1])).ravel()
_FIRST_SWING = 0.02
_FOLDS = 4
_COVERED_STATES = 12
_ARRIVAL_PRIOR = 0.02
_ARRIVAL_POWERS = 3


class HeldOut(NamedTuple):
    """Recovered events, each with shapes and a shift that were fitted without it. Each is (n,)."""

    energy: Floats
    sigma: Floats
    lone_sigma: Floats
    remarks: Rows


class _Round(NamedTuple):
    """The pulses that one round could fit."""

    recoverer: Recoverer
    rows: Ints
    attempt: Attempt
    unshifted: Floats  # (n,): their energies with no shift, in eV
    per_size: Floats  # (n,): dE/dsize
    terms: Floats  # (n, m): `shift_terms`, in eV
    sigma: Floats  # (n,): from the noise, in eV
    lone_sigma: Floats
    sharp: Mask


class TailFitter:
    def __init__(
        self, channel: ChannelFilter, shapes: TailShapes, records: TailRecords, lone: LoneSpectrum
    ) -> None:
        self._channel = channel
        self._shapes = shapes
        self._records = records
        self._lone = lone
        self._surfaces = Surfaces([channel.surface])
        self._tables = SizeTables([channel], self._surfaces)
        fuller = shapes.factors > bank.TAIL_POWERS
        self._factors = bank.SHIFT_FACTORS if fuller else bank.SHIFT_TERMS[0]
        self._prior = _SHIFT_PRIOR[: self._factors * bank.SHIFT_TERMS[1]]
        self._shift: Floats = np.zeros(len(self._prior))
        self._covariance: Floats = np.diag(self._prior**2)
        rules = channel.crowding
        assert rules
        self._rules = rules
        warmest = np.abs(records.prior.warmth).max(initial=0)
        self._states = np.array(
            [[0, _FIRST_SWING * rules.swings, 0], [0, 0, warmest]] if fuller else np.zeros((0, 3))
        )
        self._lesson: Lesson | None = None  # that the shapes were last fitted to
        self._taught: Ints = np.zeros(0, np.intp)  # its rows of the records
        self.pulses = 0  # that the last round fitted

    def shift_sigma(self, size: Floats, tail: Floats) -> Floats:
        """sqrt(t^T C t), in size, for the `shift_terms` t of plain tails, and the shift's covariance C."""
        point = np.zeros((len(size), COORDINATES))
        point[:, SIZE] = size
        point[:, TAIL] = tail
        terms = shift_terms(point, [0 * size] * 3, self._factors)
        return np.sqrt(np.abs(np.vecdot(terms @ self._covariance, terms)))

    def channel(self, reach: float) -> ChannelFilter:
        """The filter, with the model as it stands, for tails up to `reach`."""
        middles = (np.arange(bank.SHIFT_CELLS) + 0.5) / bank.SHIFT_CELLS
        size, tail = (axis.ravel() for axis in np.meshgrid(middles, middles**2))
        sigma = (self.shift_sigma(size, tail) / tail).reshape(bank.SHIFT_CELLS, -1)
        shift = Shift(self._shift.reshape(self._factors, -1), sigma, np.zeros((0, 0)))
        if self._factors == bank.SHIFT_FACTORS:
            values, vectors = np.linalg.eigh(self._covariance)
            shift = shift._replace(sigma=0 * sigma, root=vectors * np.sqrt(values.clip(0)))
        rules = dataclasses.replace(self._rules, lowest_tail=reach * self._rules.swings)
        recovery = self._shapes.recovery(reach, self._states, shift)
        return dataclasses.replace(self._channel, crowding=rules, recovery=recovery)

    def fit_last_shift(self, reach: float) -> HeldOut:
        """Then the events that each fold of the records gets from a model of the other folds."""
        if everything := self._fit_pulses(reach, last=True):
            self._shift, self._covariance = self._shift_from(everything, everything.sharp)
            self.pulses = len(everything.rows)
        parts = [HeldOut._make([*np.zeros((3, 0)), np.zeros(0, REMARK_DTYPE)])]
        for fold_number in range(_FOLDS):
            fitted = everything
            if self._lesson:
                self._shapes.learn(self._lesson.of(self._taught % _FOLDS != fold_number))
                fitted = self._fit_pulses(reach, last=True)
            if fitted:
                parts.append(self._held_out(fitted, fitted.rows % _FOLDS == fold_number))
        if self._lesson:
            self._shapes.learn(self._lesson)
        return HeldOut._make(map(np.concatenate, zip(*parts, strict=True)))

    def _shift_from(self, fitted: _Round, rows: Mask) -> tuple[Floats, Floats]:
        return fit_shift(self._lone, fitted.unshifted[rows], fitted.terms[rows], self._prior, self._shift)

    def _held_out(self, fitted: _Round, held: Mask) -> HeldOut:
        shift, covariance = self._shift_from(fitted, fitted.sharp & ~held)
        terms = fitted.terms[held]
        shift_sigma = np.sqrt(np.abs(np.vecdot(terms @ covariance, terms)))
        remarks = np.zeros(len(terms), REMARK_DTYPE)
        remarks["gap"] = self._records.gap[fitted.rows[held]]
        remarks["tail"] = _amplitude(fitted.attempt)[held]
        remarks["end"] = self._shapes.ends[fitted.attempt.windows.end[held]]
        remarks["warmth"] = self._records.warmth[fitted.rows[held]]
        events = HeldOut(
            energy=fitted.unshifted[held] + terms @ shift,
            sigma=total_sigma(fitted.sigma[held], shift_sigma, self._rules.shared_error),
            lone_sigma=fitted.lone_sigma[held],
            remarks=remarks,
        )
        kept = shift_sigma < cuts.MOST_SHIFT_SIGMA * events.lone_sigma
        return HeldOut._make(part[kept] for part in events)

    def fit_shapes(self, reach: float, beyond: float) -> bool:
        """From the pulses on tails up to `reach`. False, with nothing changed, if too few lie `beyond`."""
        fitted = self._fit_pulses(reach, last=False)
        if fitted is None or np.count_nonzero(_amplitude(fitted.attempt) > beyond) < LEAST_PULSES:
            return False
        records = self._records
        rules = self._rules
        fitter = fitted.recoverer.fitter
        point = fitted.attempt.fit.point
        point[:, SIZE] += self._size_errors(fitted)
        lone = fitter.lone_coefficients(np.zeros(len(point), np.intp), point)[:, 0].astype(float)
        # The baseline and the tail's level are put right too, or the shapes could drift away from them.
        warmth = records.prior.warmth[fitted.rows]
        by_fit = shape_factors(point[:, TAIL].astype(float), point[:, SWING], warmth)[
            :, 1 : self._shapes.factors
        ]
        offset = point[:, OFFSET] - _trend(by_fit, point[:, OFFSET] - records.prior.offset[fitted.rows])
        levels = records.levels[fitted.rows] - offset[:, None]
        tail, swing = (_trend(by_fit, measured) for measured in measured_state(levels, rules))
        states = np.column_stack([tail, swing * rules.swings, warmth])
        windows = fitted.attempt.windows
        self._lesson = Lesson(
            levels=levels,
            lone=lone,
            state=states,
            first=fitter.starts[0, windows.start],
            last=fitter.ends[0, windows.end],
        )
        self._taught = fitted.rows
        self._shapes.learn(self._lesson)
        if len(self._states):
            farthest = np.argsort(np.linalg.norm(states / (np.abs(states).max(axis=0) + 1e-9), axis=1))
            self._states = states[
                farthest[-len(farthest) // 4 :: max(len(farthest) // 4 // _COVERED_STATES, 1)]
            ]
        return True

    def _size_errors(self, fitted: _Round) -> Floats:
        """What to add to each size, as the lines show it: a function of tail, size and arrival."""
        point = fitted.attempt.fit.point
        tail = point[:, TAIL].astype(float)[:, None]
        arrival_powers = np.vander(point[:, ARRIVAL].clip(-1, 1), _ARRIVAL_POWERS + 1, True)[:, 1:]
        by_arrival = fitted.per_size[:, None] * arrival_powers
        terms = np.hstack(
            [fitted.terms, by_arrival * tail, by_arrival * tail**2, by_arrival * point[:, SWING, None]]
        )
        prior = np.append(self._prior, np.full(terms.shape[1] - len(self._prior), _ARRIVAL_PRIOR))
        sharp = fitted.sharp
        shift, _ = fit_shift(self._lone, fitted.unshifted[sharp], terms[sharp], prior, np.zeros(len(prior)))
        return terms @ shift / fitted.per_size

    def _fit_pulses(self, reach: float, last: bool) -> _Round | None:
        records = self._records
        tables = self._tables
        recoverer = Recoverer([self.channel(reach)], self._surfaces)
        slack = 1.0 if last else _GROWING_SLACK
        slots = np.zeros(len(records.levels), np.intp)
        attempt = recoverer.recover(
            slots,
            records.levels,
            records.edges,
            records.prior._replace(tail_weight=records.prior.tail_weight * last),
            lambda *at: slack * tables.residual_limit(*at),
            checks_baseline=last,
        )
        point = attempt.fit.point
        rows = np.flatnonzero(attempt.sound & (point[:, SIZE] > self._channel.limits.no_pulse_size))
        if not len(rows):
            return None
        limit = attempt.slack[rows] * tables.residual_limit(slots[rows], point[rows, SIZE])
        misfit = attempt.fit.residual[rows] / limit
        rows = rows[
            misfit < np.maximum(1, _UNUSUAL_MISFIT * _running_median(misfit, _amplitude(attempt)[rows]))
        ]

        attempt = attempt.of(rows)
        point = attempt.fit.point
        slots = slots[rows]
        prior = records.prior.of(rows)
        past = (
            prior.warmth,
            records.older[rows],
            surprise(point, prior, self._rules, self._channel.limits.flux_quantum),
        )
        sizes = recoverer.fitter.sizes(slots, attempt.fit, past)
        nothing = np.zeros(len(rows))
        place = Place(
            size=sizes.size,
            arrival=point[:, ARRIVAL],
            baseline=records.baseline[rows] + self._rules.polarity * (point[:, OFFSET] - prior.offset),
            extra_height=nothing,
            residual=nothing,
        )
        read = tables.read(slots, place, tables.limits(slots))
        per_size = tables.slope(slots, sizes.size)
        terms = shift_terms(point, past, self._factors) * per_size[:, None]
        return _Round(
            recoverer=recoverer,
            rows=rows,
            attempt=attempt,
            unshifted=read.energy * records.steadying[rows] - terms @ self._shift,
            per_size=per_size,
            terms=terms,
            sigma=sizes.sigma * per_size,
            lone_sigma=read.within.sigma,
            sharp=sizes.sigma * per_size < _SHARP * read.within.sigma,
        )


def _amplitude(attempt: Attempt) -> Floats:
    return np.hypot(attempt.fit.point[:, TAIL], attempt.fit.point[:, SWING])


def _trend(factors: Floats, values: Floats) -> Floats:
    """The sum of `factors` (n, m) that goes through most of the `values`, by reweighted least squares."""
    powers = factors / (np.abs(factors).max(axis=0) + 1e-12)
    weights = np.ones(len(values))
    for _ in range(4):
        fitted = powers @ np.linalg.lstsq(powers * weights[:, None], values * weights)[0]
        weights = 1 / np.hypot(1, (values - fitted) / (3 * robust_sigma(values - fitted, centre=0) + 1e-9))
    return fitted


def _running_median(values: Floats, tail: Floats) -> Floats:
    order = np.argsort(tail, kind="stable")
    medians = np.empty(len(values))
    for group in np.array_split(order, max(1, len(order) // _LIKE_TAILS)):
        medians[group] = np.median(values[group])
    return medians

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
from tangentd.bank import ChannelFilter, Recovery
from tangentd.building.tail_records import TailRecords, measured_state
from tangentd.calibration.tail_shift import LoneSpectrum, fit_shift
from tangentd.filtering.batch import REMARK_DTYPE
from tangentd.filtering.kernel import NUMPY
from tangentd.filtering.pileup.crowded import Recovered, read_fits
from tangentd.filtering.pileup.descent import ARRIVAL, OFFSET, SIZE, SWING, TAIL, lone_coefficients, monomials
from tangentd.filtering.pileup.recovery import Attempt, Recoverer
from tangentd.filtering.pileup.windows import active_factors, shift_terms
from tangentd.filtering.size_tables import SizeTables
from tangentd.filtering.surfaces import Surfaces
from tangentd.pulse_model import rounding
from tangentd.pulse_model.tails import Lesson, TailShapes
from tangentd.robust import robust_sigma

LEAST_PULSES = 12
_GROWING_SLACK = 4.0  # on the residual limit, while the model is being carried beyond what it was fitted to
_UNUSUAL_MISFIT = 1.5  # times the median among like tails: such a record holds something else
_LIKE_TAILS = 25  # pulses
_SHARP = 1.5  # times a lone pulse's sigma: a noisier fit cannot place a line
# The prior sigmas of the shift's terms: larger for higher powers of the tail, and smaller for those of size.
_TAIL_PRIOR = 0.15 * 1.5 ** np.arange(5)
_OTHER_PRIOR = (0.15, 0.2, 0.2, 0.1, 0.2, 0.5, 0.03, 0.2, 0.3, 0.5, 1.0)  # for the rest of `SHIFT_POWERS`
_SHIFT_PRIOR = np.outer([*_TAIL_PRIOR, *_OTHER_PRIOR], 0.7 ** np.arange(bank.SHIFT_TERMS[1])).ravel()
_FIRST_SWING = 0.02
_FOLDS = 4
_COVERED_STATES = 12
_ARRIVAL_PRIOR = 0.02
_ARRIVAL_POWERS = 3
_ROOT_BITS = 12


class HeldOut(NamedTuple):
    """Recovered events, each with shapes and a shift that were fitted without it. Each is (n,)."""

    energy: Floats
    sigma: Floats
    lone_sigma: Floats
    remarks: Rows


class _Round(NamedTuple):
    """One round's fits. The fields after `rows` are for those pulses that it can use."""

    recovery: Recovery  # with no shift
    attempt: Attempt
    rows: Ints
    point: Floats  # (5, n)
    unshifted: Floats  # (n,): their energies with no shift, in eV
    per_size: Floats  # (n,): dE/dsize
    terms: Floats  # (n, m): `shift_terms`, in eV
    sharp: Mask


class TailFitter:
    def __init__(
        self, channel: ChannelFilter, shapes: TailShapes, records: TailRecords, lone: LoneSpectrum
    ) -> None:
        assert channel.crowding
        self.rules = channel.crowding
        self._channel = channel
        self._shapes = shapes
        self._records = records
        self._lone = lone
        self._surfaces = Surfaces([channel.surface])
        self._tables = SizeTables([channel], self._surfaces)
        self._active = active_factors(bank.SHIFT_POWERS, self.rules).repeat(bank.SHIFT_TERMS[1])
        self._prior = _SHIFT_PRIOR[self._active]
        self._shift: Floats = np.zeros(len(self._prior))
        self._covariance: Floats = np.diag(self._prior**2)
        warmest = np.abs(records.crowded.prior.warmth).max(initial=0)
        self._states = np.array([[0, _FIRST_SWING * self.rules.swings, 0], [0, 0, warmest]])
        self._states = self._states[: 2 * bool(self.rules.swings or self.rules.slow_share)]
        self._lesson: Lesson | None = None  # that the shapes were last fitted to
        self._taught: Ints = np.zeros(0, np.intp)  # its rows of the records
        self.pulses = 0  # that the last round fitted

    def shift_sigma(self, size: Floats, tail: Floats) -> Floats:
        """sqrt(t^T C t), in size, for the `shift_terms` t of plain tails, and the shift's covariance C."""
        states = np.zeros((bank.SHIFT_POWERS.shape[1], len(tail)))
        states[0] = tail
        terms = shift_terms(monomials(bank.SHIFT_POWERS, states)[0], size)[:, self._active]
        return np.sqrt(np.abs(np.vecdot(terms @ self._covariance, terms)))

    def channel(self, reach: float) -> ChannelFilter:
        """The filter, with the model as it stands, for tails up to `reach`."""
        return self._with_shift(self._shapes.recovery(reach, self._states), self._shift, self._covariance)

    def _with_shift(self, recovery: Recovery, shift: Floats, covariance: Floats) -> ChannelFilter:
        values, vectors = np.linalg.eigh(covariance)
        size_shift = np.zeros(len(self._active), np.float32)
        size_shift[self._active] = shift
        root = np.zeros((len(self._active), len(values)), np.float32)
        root[self._active] = rounding.to_bits(vectors * np.sqrt(values.clip(0)), _ROOT_BITS)
        recovery = recovery._replace(size_shift=size_shift.reshape(bank.SHIFT_TERMS), shift_root=root)
        return dataclasses.replace(self._channel, crowding=self.rules, recovery=recovery)

    def recoverer(self, channel: ChannelFilter) -> Recoverer:
        return Recoverer([channel], self._surfaces, self._tables)

    def reach_to(self, reach: float) -> None:
        """A tail that swings is modelled as far below the baseline as above it."""
        self.rules = dataclasses.replace(self.rules, lowest_tail=reach * self.rules.swings)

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

    def _read(self, channel: ChannelFilter, attempt: Attempt) -> Recovered:
        return read_fits(NUMPY, self.recoverer(channel), self._records.crowded, attempt)

    @np.errstate(all="ignore")  # in the fits that failed
    def _held_out(self, fitted: _Round, held: Mask) -> HeldOut:
        channel = self._with_shift(fitted.recovery, *self._shift_from(fitted, fitted.sharp & ~held))
        columns, accepted, _, entry = self._read(channel, fitted.attempt)
        rows = fitted.rows[held & accepted[fitted.rows]]
        remarks = np.zeros(len(rows), REMARK_DTYPE)
        remarks["gap"] = self._records.crowded.batch.gap[rows]
        remarks["tail"] = columns["tail"][rows]
        remarks["end"] = columns["end"][rows]
        remarks["warmth"] = self._records.warmth[rows]
        energy = columns["energy"][rows] * self._records.steadying[rows]
        return HeldOut(energy, columns["energy_sigma"][rows], entry.within.sigma[rows], remarks)

    def fit_shapes(self, reach: float, beyond: float) -> bool:
        """From the pulses on tails up to `reach`. False, with nothing changed, if too few lie `beyond`."""
        fitted = self._fit_pulses(reach, last=False)
        if fitted is None or np.count_nonzero(_amplitude(fitted.point) > beyond) < LEAST_PULSES:
            return False
        prior = self._records.crowded.prior
        point = fitted.point
        point[SIZE] += self._size_errors(fitted)
        lone = lone_coefficients(self._surfaces, np.zeros(len(fitted.rows), np.intp), point)[0].T.astype(
            float
        )
        # The baseline and the tail's level are put right too, or the shapes could drift away from them.
        warmth = prior.warmth[fitted.rows]
        by_fit = self._shapes.factors(np.column_stack([point[TAIL], point[SWING], warmth]))[:, 1:]
        offset = point[OFFSET] - _trend(by_fit, point[OFFSET] - prior.offset[fitted.rows])
        levels = self._records.levels[fitted.rows]
        levels -= offset[:, None].astype(np.float32)
        tail, swing = (_trend(by_fit, measured) for measured in measured_state(levels, self.rules))
        states = np.column_stack([tail, swing * self.rules.swings, warmth])
        start, end = fitted.attempt.window[:, fitted.rows]
        self._lesson = Lesson(levels, lone, states, self._shapes.starts[start], self._shapes.ends[end])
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
        point = fitted.point
        tail = point[TAIL].astype(float)[:, None]
        arrival_powers = np.vander(point[ARRIVAL].clip(-1, 1), _ARRIVAL_POWERS + 1, True)[:, 1:]
        by_arrival = fitted.per_size[:, None] * arrival_powers
        terms = np.hstack(
            [fitted.terms, by_arrival * tail, by_arrival * tail**2, by_arrival * point[SWING, :, None]]
        )
        prior = np.append(self._prior, np.full(terms.shape[1] - len(self._prior), _ARRIVAL_PRIOR))
        sharp = fitted.sharp
        shift, _ = fit_shift(self._lone, fitted.unshifted[sharp], terms[sharp], prior, np.zeros(len(prior)))
        return terms @ shift / fitted.per_size

    @np.errstate(all="ignore")
    def _fit_pulses(self, reach: float, last: bool) -> _Round | None:
        crowded = self._records.crowded
        if not len(crowded.batch.rows):
            return None
        self.reach_to(reach)
        recovery = self._shapes.recovery(reach, self._states)
        channel = self._with_shift(recovery, self._shift, self._covariance)
        crowded = crowded._replace(prior=crowded.prior._replace(tail_weight=crowded.prior.tail_weight * last))
        attempt = self.recoverer(channel).fit(
            NUMPY, crowded, 1 if last else _GROWING_SLACK, checks_baseline=last
        )
        point = attempt.fit.point
        rows = np.flatnonzero(attempt.accepted & (point[SIZE] > channel.limits.no_pulse_size))
        if not len(rows):
            return None
        misfit = attempt.misfit[rows]
        rows = rows[
            misfit < np.maximum(1, _UNUSUAL_MISFIT * _running_median(misfit, _amplitude(point)[rows]))
        ]
        columns, _, sizes, entry = self._read(channel, attempt)
        per_size = entry.slope[rows].astype(float)
        terms = sizes.terms[rows][:, self._active] * per_size[:, None]
        return _Round(
            recovery=recovery,
            attempt=attempt,
            rows=rows,
            point=point[:, rows],
            unshifted=columns["energy"][rows] * self._records.steadying[rows] - terms @ self._shift,
            per_size=per_size,
            terms=terms,
            sharp=sizes.sigma[rows] * per_size < _SHARP * entry.within.sigma[rows],
        )


def _amplitude(point: Floats) -> Floats:
    return np.hypot(point[TAIL], point[SWING])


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

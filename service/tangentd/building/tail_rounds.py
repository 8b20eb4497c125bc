"""One round of fitting the model of tails to a calibration run's crowded pulses.

The pulses are fitted with the model as it stands. Their lines show how far a tail moves the size, which is
put right; and then the shapes are fitted to the pulses at those sizes. The last round keeps the shift that is
left, with its covariance.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from tangentd import bank
from tangentd.arrays import Floats, Ints, Mask
from tangentd.bank import EDGE_BLOCK, ChannelFilter, Crowding
from tangentd.building.inputs import Piece
from tangentd.building.preparation import Prepared
from tangentd.calibration.procedure import Calibration
from tangentd.calibration.tail_shift import LoneSpectrum, fit_shift
from tangentd.filtering import cuts
from tangentd.filtering.onsets import Aligner, delay
from tangentd.filtering.pileup.crowded import delayed_span
from tangentd.filtering.pileup.edges import Edges, find_edges
from tangentd.filtering.pileup.recovery import Attempt, Recoverer, upward
from tangentd.filtering.pileup.windows import ARRIVAL, OFFSET, SIZE, TAIL, Prior, shift_terms
from tangentd.filtering.size_tables import Place, SizeTables
from tangentd.filtering.surfaces import Surfaces
from tangentd.pulse_model.tails import TailShapes
from tangentd.records import fold
from tangentd.robust import robust_sigma

LEAST_PULSES = 12
_MOST_SAMPLES = 8 << 20
_GROWING_SLACK = 4.0  # on the residual limit, while the model is being carried beyond what it was fitted to
_UNUSUAL_MISFIT = 1.5  # times the median among like tails: such a record holds something else
_LIKE_TAILS = 25  # pulses
_SHARP = 1.5  # times a lone pulse's sigma: a noisier fit cannot place a line
# The prior sigmas of the shift's terms: larger for higher powers of the tail, and smaller for those of size.
_SHIFT_PRIOR = np.outer(
    0.15 * 1.5 ** np.arange(bank.SHIFT_TERMS[0]), 0.7 ** np.arange(bank.SHIFT_TERMS[1])
).ravel()
_ARRIVAL_PRIOR = 0.02
_ARRIVAL_POWERS = 3


class TailRecords(NamedTuple):
    """Records that may lie on tails, at the run's final gain."""

    levels: Floats  # (n, N), upward
    edges: Edges
    prior: Prior
    baseline: Floats  # (n,): of the lone pulses around each
    steadying: Floats  # (n,): the gain that refers each energy to the run's end


class _Round(NamedTuple):
    """The pulses that one round could fit."""

    recoverer: Recoverer
    rows: Ints
    attempt: Attempt
    unshifted: Floats  # (n,): their energies with no shift, in eV
    per_size: Floats  # (n,): dE/dsize
    terms: Floats  # (n, m): `shift_terms`, in eV
    sharp: Mask


def tail_records(
    channel: ChannelFilter, prepared: Prepared, calibration: Calibration, piece: Piece
) -> TailRecords:
    rules = channel.crowding
    assert rules
    piece = piece.of(slice(None, None, -(-piece.samples.size // _MOST_SAMPLES) or 1))
    raw = piece.samples.copy()
    count, length = raw.shape
    each = Crowding(*(np.full(count, value, np.float32) for value in dataclasses.astuple(rules)))
    by, _ = Aligner([channel.alignment]).delays(np.zeros(count, np.intp), raw, np.arange(count))
    delay(raw, by)
    levels, reference = upward(raw, each)
    first, last = delayed_span(piece.real[:, 0], piece.real[:, 1], by, length)
    edges = find_edges(levels, first + (piece.real[:, 0] > 0) * rules.transient, last, each)
    around = np.searchsorted(prepared.places, piece.places)[:, None] + np.arange(-2, 3)
    baseline = np.median(prepared.pulses.baseline.take(around, mode="clip"), axis=1)
    gain = np.exp(-prepared.stretches.log_gain_at(piece.places)).astype(np.float32)
    offset = gain * rules.polarity * fold(baseline - reference, cuts.SAMPLE_RANGE)
    return TailRecords(
        levels=levels * gain[:, None],
        edges=edges,
        prior=Prior(offset, np.full(count, 1 / rules.baseline_variance), np.zeros(count)),
        baseline=baseline,
        steadying=np.exp(-calibration.gain.log_gain_at(piece.places)),
    )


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
        self._shift: Floats = np.zeros(len(_SHIFT_PRIOR))
        self._covariance: Floats = np.diag(_SHIFT_PRIOR**2)
        self.pulses = 0  # that the last round fitted

    def shift_sigma(self, size: Floats, tail: Floats) -> Floats:
        """sqrt(t^T C t), in size, for the `shift_terms` t and their coefficients' covariance C."""
        terms = shift_terms(size, tail).reshape(len(size), -1)
        return np.sqrt(np.abs(np.vecdot(terms @ self._covariance, terms)))

    def channel(self, reach: float) -> ChannelFilter:
        """The filter, with the model as it stands, for tails up to `reach`."""
        middles = (np.arange(bank.SHIFT_CELLS) + 0.5) / bank.SHIFT_CELLS
        size, tail = (axis.ravel() for axis in np.meshgrid(middles, middles**2))
        sigma = (self.shift_sigma(size, tail) / tail).reshape(bank.SHIFT_CELLS, -1)
        recovery = self._shapes.recovery(reach, self._shift.reshape(bank.SHIFT_TERMS), sigma)
        return dataclasses.replace(self._channel, recovery=recovery)

    def fit_last_shift(self, reach: float) -> None:
        if fitted := self._fit_pulses(reach, 0, last=True):
            sharp = fitted.sharp
            self._shift, self._covariance = fit_shift(
                self._lone, fitted.unshifted[sharp], fitted.terms[sharp], _SHIFT_PRIOR, self._shift
            )

    def fit_shapes(self, reach: float, beyond: float) -> bool:
        """From the pulses on tails up to `reach`. False, with nothing changed, if too few lie `beyond`."""
        fitted = self._fit_pulses(reach, beyond, last=False)
        if fitted is None:
            return False
        records = self._records
        rules = self._channel.crowding
        assert rules
        fitter = fitted.recoverer.fitter
        point = fitted.attempt.fit.point
        point[:, SIZE] += self._size_errors(fitted)
        lone = fitter.lone_coefficients(np.zeros(len(point), np.intp), point)[:, 0].astype(float)
        # The baseline and the tail's level are put right too, or the shapes could drift away from them.
        tail = point[:, TAIL].astype(float)
        offset = point[:, OFFSET] - _trend(tail, point[:, OFFSET] - records.prior.offset[fitted.rows])
        levels = records.levels[fitted.rows] - offset[:, None]
        at_onset = levels[:, int(rules.quiet) - EDGE_BLOCK : int(rules.quiet)].mean(axis=1)
        windows = fitted.attempt.windows
        span = fitter.starts[0, windows.start], fitter.ends[0, windows.end]
        self._shapes.learn(levels, lone, _trend(tail, at_onset / rules.height), *span)
        return True

    def _size_errors(self, fitted: _Round) -> Floats:
        """What to add to each size, as the lines show it: a function of tail, size and arrival."""
        point = fitted.attempt.fit.point
        tail = point[:, TAIL].astype(float)[:, None]
        arrival_powers = np.vander(point[:, ARRIVAL].clip(-1, 1), _ARRIVAL_POWERS + 1, True)[:, 1:]
        by_arrival = tail * fitted.per_size[:, None] * arrival_powers
        terms = np.hstack([fitted.terms, by_arrival, by_arrival * tail])
        prior = np.append(_SHIFT_PRIOR, np.full(2 * _ARRIVAL_POWERS, _ARRIVAL_PRIOR))
        sharp = fitted.sharp
        shift, _ = fit_shift(self._lone, fitted.unshifted[sharp], terms[sharp], prior, np.zeros(len(prior)))
        return terms @ shift / fitted.per_size

    def _fit_pulses(self, reach: float, beyond: float, last: bool) -> _Round | None:
        records = self._records
        tables = self._tables
        recoverer = Recoverer([self.channel(reach)], self._surfaces)
        slack = 1.0 if last else _GROWING_SLACK
        slots = np.zeros(len(records.levels), np.intp)
        attempt = recoverer.recover(
            slots,
            records.levels,
            records.edges,
            records.prior,
            lambda *at: slack * tables.residual_limit(*at),
            checks_baseline=last,
        )
        point = attempt.fit.point
        rows = np.flatnonzero(attempt.sound & (point[:, SIZE] > self._channel.limits.no_pulse_size))
        if np.count_nonzero(point[rows, TAIL] > beyond) < LEAST_PULSES:
            return None
        limit = attempt.slack[rows] * tables.residual_limit(slots[rows], point[rows, SIZE])
        misfit = attempt.fit.residual[rows] / limit
        rows = rows[misfit < np.maximum(1, _UNUSUAL_MISFIT * _running_median(misfit, point[rows, TAIL]))]
        self.pulses = len(rows)

        attempt = attempt.of(rows)
        point = attempt.fit.point
        slots = slots[rows]
        sizes = recoverer.fitter.sizes(slots, attempt.fit)
        nothing = np.zeros(len(rows))
        place = Place(
            size=sizes.size,
            arrival=point[:, ARRIVAL],
            baseline=records.baseline[rows],
            extra_height=nothing,
            residual=nothing,
        )
        read = tables.read(slots, place, tables.limits(slots))
        per_size = tables.slope(slots, sizes.size)
        terms = shift_terms(point[:, SIZE].astype(float), point[:, TAIL].astype(float))
        terms = terms.reshape(len(rows), -1) * per_size[:, None]
        return _Round(
            recoverer=recoverer,
            rows=rows,
            attempt=attempt,
            unshifted=read.energy * records.steadying[rows] - terms @ self._shift,
            per_size=per_size,
            terms=terms,
            sharp=sizes.sigma * per_size < _SHARP * read.within.sigma,
        )


def _trend(tail: Floats, values: Floats) -> Floats:
    """A polynomial in `tail` through zero and through most of the `values`, by reweighted least squares."""
    powers = np.vander(tail / np.abs(tail).max(), bank.TAIL_POWERS, True)[:, 1:]
    weights = np.ones(len(tail))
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

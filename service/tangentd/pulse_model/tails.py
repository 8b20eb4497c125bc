"""The shape of a pulse on a tail: the lone pulse, plus terms in the tail's level.

For each of the factors f of `filtering.pileup.descent`, the terms are linear in the lone pulse's own
coefficients, which already follow its size and arrival:

    record(t) = sum over p of f_p [v(size, arrival), 1] T_p(t)

The T_p start from what one temperature implies, which is that the tail adds its heat to the photon's. They
are then fitted to real pulses by ridge regression about that start.
"""

import itertools
from typing import NamedTuple

import numpy as np

from tangentd import bank
from tangentd.arrays import Floats, Mask
from tangentd.bank import ChannelFilter, Crowding, Recovery
from tangentd.filtering.pileup.descent import monomials
from tangentd.filtering.pileup.windows import active_factors
from tangentd.filtering.surfaces import Surfaces
from tangentd.pulse_model import rounding
from tangentd.pulse_model.noise import Noise
from tangentd.signals import convolve

_LOOKBACKS = (1.0, 0.5, 0.22)  # of the windows, in fall times
# Going back, a tail that swings soon leaves the range in which it is linear.
_SWINGING_LOOKBACKS = (1.5, 0.8, 0.35)
_SWINGING_TALLEST = (0.05, 0.15, 1.0)
_TOP_SHARE = 0.75  # of a usual pulse's height: above this, the earlier pulse is not yet only a tail
_MOST_VECTORS = 7  # beyond the lone pulse's: twice as many change no width by 0.5%
_LEAST_MOVE = 0.4  # in noise units: a direction in which the model moves by less is left out
_SIZE_QUANTILES = (0.02, 0.98)  # of the run's pulses, which are covered
_SIZE_MARGINS = (0.85, 1.1)  # on those
_TAIL_SHARES = np.array([0.2, 0.5, 0.8, 1])  # of the reach, at which the model's directions are found
_COMPRESSION = (0.3, 1.2)  # the bounds of d(area)/dE over area / E
_COMPRESSION_POWER = 1.5  # a warm TES also cools sooner, so its tail adds less than its area says
_SHAPE_PRIOR = 0.3  # of the pulse height, for each term
_SWING, _WARMTH = bank.SHAPE_POWERS[:, 1:].argmax(axis=0)  # among the factors
_BLUR = 1e-3  # added to a window's covariance, so that float32 can hold its inverse
# The overlaps and whiteners are those of the rounded projectors, so coarse ones cost only 0.004% of the
# width.
_PROJECTOR_STEP = 2.0**-5  # of their rms
_OVERLAP_STEP = 0.01  # in noise units, for each coefficient at its largest
_WHITENER_BITS = 12


class Lesson(NamedTuple):
    """Pulses on tails, which the shapes are fitted to."""

    levels: Floats  # (n, N): upward, less their baselines
    lone: Floats  # (n, K + 1): the coefficients that each would have had alone
    state: Floats  # (n, 3): tail, swing and warmth
    first: Floats  # (n,): the window
    last: Floats

    def of(self, rows: Mask) -> "Lesson":
        return Lesson._make(part[rows] for part in self)


def lone_pulses(channel: ChannelFilter) -> Floats:
    """(K, N): the raw pulse for a unit of each coefficient, with no baseline."""
    basis = channel.basis.astype(float)
    return basis - (basis @ channel.weights.baseline)[:, None]


class TailShapes:
    """`terms` (factors, K + 1, N) are upward pulses."""

    def __init__(
        self, channel: ChannelFilter, rules: Crowding[float], noise: Noise, assumed: Noise, sizes: Floats
    ) -> None:
        """`sizes` are those of the calibration run's pulses."""
        self._rules = rules
        self._noise = noise
        self._active = active_factors(bank.SHAPE_POWERS, rules)
        samples = channel.geometry.samples
        quiet = int(rules.quiet)
        lone = rules.polarity * lone_pulses(channel)
        lookbacks = _SWINGING_LOOKBACKS if rules.swings else _LOOKBACKS
        self.starts = np.maximum(quiet - np.maximum(np.array(lookbacks) * rules.fall, 8), 0).astype(int)
        self._assumed = Noise(assumed.autocovariance[: samples - self.starts[0]])
        low, high = np.quantile(sizes, _SIZE_QUANTILES) * _SIZE_MARGINS
        earliest, latest = channel.surface.arrival_range
        size, arrival = (
            axis.ravel()
            for axis in np.meshgrid(np.linspace(low, min(high, 1), 12), np.linspace(earliest, latest, 9))
        )
        local = (
            Surfaces([channel.surface]).tangents(np.zeros(len(size), np.intp), size, arrival).astype(float)
        )
        self._grid = np.column_stack([local[:, 0], np.ones(len(size))])
        self._scale = np.sqrt(np.mean(self._grid**2, axis=0))
        pulses = local[:, 0] @ lone
        slopes = local[:, 1] @ lone
        shortest = min(max(rules.risen, np.median(pulses.argmax(axis=1)) + 4), samples) - quiet
        self.ends = quiet + np.rint(np.geomspace(shortest, samples - quiet, bank.WINDOW_ENDS)).astype(int)
        peak = channel.by_size.peak
        usual = abs(float(np.interp(np.median(sizes), np.linspace(0, 1, len(peak)), peak)))
        self._tallest = _TOP_SHARE * usual / rules.height * np.exp((self.starts - quiet) / rules.fall)
        if rules.swings:
            self._tallest = np.minimum(self._tallest, _SWINGING_TALLEST)
        self._first = np.zeros((len(self._active), len(lone) + 1, samples))
        self._first[0, :-1] = lone
        self._first[1] = self._ridged(
            self._grid, self._added_heat(channel, size, pulses, slopes), 1e-6 * len(size)
        )
        since_onset = np.arange(samples) - quiet
        if rules.swings:  # it has no level at the onset, and falls towards it
            self._first[_SWING, -1] = rules.height * np.expm1(np.maximum(-since_onset, 0) / rules.fall)
        if rules.slow_share:  # the offset has its level among the presamples, and this is its fall
            self._first[_WARMTH, -1] = rules.height * np.expm1(-(since_onset + quiet / 2) / rules.slow_fall)
        self._first[:, :, : self.starts[0]] = 0
        self._first = self._first[self._active]
        self.terms = self._first.copy()

    def factors(self, states: Floats) -> Floats:
        """(n, factors): those f that this detector has, for rows of tail, swing and warmth."""
        return monomials(bank.SHAPE_POWERS[self._active], states.T)[0].T.astype(float)

    def _added_heat(self, channel: ChannelFilter, size: Floats, pulses: Floats, slopes: Floats) -> Floats:
        """What a tail of level 1 adds to each of some pulses, if it acts as more energy would.

        Before the onset it is exp(-t / fall). During the rise it gives way to the pulse. Its remaining area,
        of about one fall time, then appears as a larger pulse, along dv/dsize.
        """
        rules = self._rules
        quiet = int(self._rules.quiet)
        risen = np.maximum.accumulate(pulses, axis=1) / pulses.max(axis=1, keepdims=True)
        area, by_size = (
            rows.sum(axis=1) + rules.fall * rows[:, -8:].mean(axis=1) for rows in (pulses, slopes)
        )
        grid = np.linspace(0, 1, len(channel.by_size.energy))
        energy, per_size = (
            np.interp(size, grid, table)
            for table in (channel.by_size.energy, np.gradient(channel.by_size.energy, grid))
        )
        compression = np.clip(by_size / per_size / (area / energy), *_COMPRESSION) ** _COMPRESSION_POWER
        held = (1 - risen[:, quiet:]).sum(axis=1)
        extra_size = np.maximum(rules.fall - held, 0) * compression / np.maximum(by_size, 0.1 * area)
        added = 1 - risen + extra_size[:, None] * slopes
        added[:, :quiet] = np.exp(np.minimum((quiet - 1 - np.arange(quiet)) / rules.fall, 5))
        return rules.height * added

    def _ridged(self, features: Floats, values: Floats, ridge: float) -> Floats:
        """(X^T X + ridge)^-1 X^T y, with each of the `features` X scaled to its usual size."""
        scale = np.resize(self._scale, features.shape[1])
        scaled = features / scale
        return (
            np.linalg.solve(scaled.T @ scaled + ridge * np.eye(len(scale)), scaled.T @ values)
            / scale[:, None]
        )

    def learn(self, lesson: Lesson) -> None:
        levels, lone, state, first, last = lesson
        powers = self.factors(state)
        quiet = int(self._rules.quiet)
        features = (powers[:, :, None] * lone[:, None]).reshape(len(state), -1)
        left = levels - (features @ self._first.reshape(features.shape[1], -1)).astype(np.float32)
        ridge = self._noise.autocovariance[0] / (_SHAPE_PRIOR * self._rules.height) ** 2
        self.terms = self._first.copy()
        for begin, end in itertools.pairwise(np.unique([*self.starts, quiet, *self.ends]).tolist()):
            rows = (first <= begin) & (last >= end)
            values = left[rows, begin:end].astype(float)
            if end <= quiet:  # the tail cannot know what pulse will come
                some = powers[rows, 1:]
                self.terms[1:, -1, begin:end] += np.linalg.solve(
                    some.T @ some + ridge * np.eye(some.shape[1]), some.T @ values
                )
            else:
                fitted = self._ridged(features[rows, lone.shape[1] :], values, ridge)
                self.terms[1:, :, begin:end] += fitted.reshape(len(self.terms) - 1, lone.shape[1], -1)

    def recovery(self, reach: float, states: Floats) -> Recovery:
        """The model for tails up to `reach`, in the directions in which it moves by more than the noise.

        `states` (m, 3) are some that it must cover, besides plain tails. It has no shift of size yet.
        """
        start = self.starts[0]
        terms = self.terms.reshape(-1, self.terms.shape[2])
        white = self._assumed.whiten(np.vstack([terms[:, start:], np.ones(terms.shape[1] - start)]))
        count = self._grid.shape[1] - 1
        fixed = np.linalg.qr(white[[*range(count), -1]].T)[0].T
        plain = np.outer(reach * _TAIL_SHARES, [1, 0, 0])
        powers = self.factors(np.vstack([plain, states]))
        features = (powers[:, None, :, None] * self._grid[None, :, None]).reshape(-1, len(terms))
        spread = np.linalg.qr(features, mode="r") @ white[:-1] / np.sqrt(len(features))
        _, values, directions = np.linalg.svd(spread - spread @ fixed.T @ fixed, full_matrices=False)
        moving = int(np.clip(np.count_nonzero(values > _LEAST_MOVE), 1, _MOST_VECTORS))
        axes = np.vstack([fixed, directions[:moving]])
        basis, projectors = (
            np.pad(rows, ((0, 0), (start, 0)))
            for rows in (self._assumed.colour(axes), self._assumed.unwhiten_filter(axes))
        )
        projectors = rounding.to_steps(projectors, _PROJECTOR_STEP * rounding.rms(projectors))
        whiteners, overlaps = self._windows(projectors, basis)
        mixing = white[:-1] @ axes.T
        constant = white[-1] @ axes.T
        largest = np.abs(features @ mixing).max(axis=0) + np.abs(constant) * reach * self._rules.height
        noise = float(np.linalg.norm(basis, axis=1).min())
        every_factor = np.zeros((len(self._active), count + 1, len(axes)))
        every_factor[self._active] = mixing.reshape(-1, count + 1, len(axes))
        exact = Recovery(
            starts=self.starts,
            ends=self.ends,
            tallest=np.minimum(self._tallest, reach),
            basis=rounding.to_steps(basis, rounding.shape_steps(largest, noise)),
            projectors=projectors,
            constant=constant,
            mixing=every_factor,
            whiteners=rounding.to_bits(whiteners, _WHITENER_BITS),
            overlaps=rounding.to_steps(overlaps, _OVERLAP_STEP / np.maximum(largest, 1)),
            size_shift=np.zeros(bank.SHIFT_TERMS),
            shift_sigma=np.zeros((bank.SHIFT_CELLS, bank.SHIFT_CELLS)),
            shift_root=np.zeros((np.prod(bank.SHIFT_TERMS), 0)),
        )
        return Recovery._make(np.ascontiguousarray(array, np.float32) for array in exact)

    def _windows(self, projectors: Floats, basis: Floats) -> tuple[Floats, Floats]:
        """`Recovery.whiteners` and `overlaps`, from the `projectors` P and the `basis` B, both (L, N).

        With P cut to a window, its projections have the covariance P R P^T, and the whitener is the inverse
        of that's Cholesky factor. The overlap is P B^T. Both are sums over the pieces between the windows'
        edges.
        """
        edges = np.concatenate([self.starts, self.ends])
        spans = [slice(*pair) for pair in itertools.pairwise(edges)]
        pieces = np.zeros((len(spans), *projectors.shape))
        for piece, span in zip(pieces, spans, strict=True):
            piece[:, span] = projectors[:, span]
        kernel = np.concatenate([self._noise.autocovariance[:0:-1], self._noise.autocovariance])
        coloured = convolve(pieces, kernel)
        between = np.array([coloured[:, :, span] @ projectors[:, span].T for span in spans])
        covariances = np.empty((len(self.starts), len(self.ends), len(basis), len(basis)))
        for start, end in np.ndindex(covariances.shape[:2]):
            held = slice(start, len(self.starts) + end)
            covariances[start, end] = between[held, held].sum(axis=(0, 1))
        covariances += _BLUR * np.trace(covariances[0, -1]) / len(basis) * np.eye(len(basis))
        whiteners = np.linalg.inv(np.linalg.cholesky(covariances))
        overlaps = np.cumsum([projectors[:, span] @ basis[:, span].T for span in (slice(0), *spans)], axis=0)
        # Zero at the first end, so that short windows lose nothing to rounding.
        return whiteners[:, :, *np.tril_indices(len(basis))], overlaps - overlaps[len(self.starts)]

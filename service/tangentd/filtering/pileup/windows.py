"""One fit of crowded records, each in a window of its own: from their samples to their sizes."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from tangentd import bank
from tangentd.arrays import Floats, Ints, Mask
from tangentd.bank import ChannelFilter, Crowding
from tangentd.filtering import cuts
from tangentd.filtering.kernel import Kernel
from tangentd.filtering.pileup.descent import SIZE, SWING, TAIL, Start, TailModels, monomials
from tangentd.filtering.samples import Levels, Weights, round_up
from tangentd.filtering.surfaces import Stopping, Surfaces, clip, cubic_terms

_STOPPING = Stopping(cuts.MAX_WINDOW_STEPS, np.array(cuts.WINDOW_TOLERANCE, np.float32))
_LONGEST_STEP = np.array(cuts.LONGEST_STEP, np.float32)
_SHIFTING = np.array([SIZE, TAIL, SWING])  # the coordinates on which the shift depends


class Fit(NamedTuple):
    """The last axis of each runs over the records."""

    point: Floats  # (5, n): x, with the size before its shift
    covariance: Floats  # (5, 5, n)
    chi_squared: Floats
    residual: Floats  # rms within the window, in raw units
    height: Floats  # the optimal filter's output for that residual


class Sizes(NamedTuple):
    """Each is in units of size."""

    size: Floats  # (n,): that the photon would have had alone
    sigma: Floats  # (n,): from the noise
    shift_sigma: Floats  # (n,): from how well the bank knows what a tail does
    terms: Floats  # (n, m): the `shift_terms`


def active_factors(powers: Ints, rules: Crowding[float]) -> Mask:
    """Which rows of `SHAPE_POWERS` or `SHIFT_POWERS` can be other than zero on a detector."""
    return ((powers[:, 1] == 0) | bool(rules.swings)) & (~powers[:, 2:].any(axis=1) | bool(rules.slow_share))


def shift_terms(factors: Floats, size: Floats) -> Floats:
    """(n, 4 m): what `Recovery.size_shift` multiplies: each of the `factors` (m, n), times powers of size."""
    terms = factors[:, None] * cubic_terms(2 * size - 1)[0]
    return np.ascontiguousarray(terms.reshape(-1, len(size)).T)


class WindowFitter:
    """Channels' windows and weights, by slot. Slots that have no `recovery` must not be asked for."""

    def __init__(
        self, channels: Sequence[ChannelFilter], surfaces: Surfaces, pause: Callable[[], object]
    ) -> None:
        self._surfaces = surfaces
        models = [channel.recovery for channel in channels]
        self._models = TailModels(models, surfaces.components, pause)
        self.coefficient_count = self._models.mixing.shape[2]
        shapes = [(round_up(len(m.basis)), m.basis.shape[1]) if m else (0, 0) for m in models]
        self._projectors = Weights(shapes)
        self._bases = Weights([(count + 1, length) for count, length in shapes])  # then the optimal filter
        self.starts, self.tallest = np.zeros((2, bank.WINDOW_STARTS, len(models)), np.float32)
        self.ends = np.zeros((bank.WINDOW_ENDS, len(models)), np.float32)
        self._shift = np.zeros((*bank.SHIFT_TERMS, len(models)), np.float32)
        self._shift_sigma = np.zeros((len(models), bank.SHIFT_CELLS, bank.SHIFT_CELLS), np.float32)
        rank = max((model.shift_root.shape[1] for model in models if model), default=0)
        self._shift_root = np.zeros((len(models), self._shift[..., 0].size, rank), np.float32)
        for slot, channel in enumerate(channels):
            pause()
            if (model := channel.recovery) and channel.crowding:
                # The models are of upward pulses.
                own = slice(len(model.basis)), slice(channel.geometry.samples)
                self._projectors.matrices[slot][own] = channel.crowding.polarity * np.asarray(
                    model.projectors
                )
                self._bases.matrices[slot][own] = channel.crowding.polarity * np.asarray(model.basis)
                self._bases.matrices[slot][-1, own[1]] = channel.weights.optimal
                self.starts[:, slot] = model.starts
                self.ends[:, slot] = model.ends
                self.tallest[:, slot] = model.tallest
                self._shift[:, :, slot] = model.size_shift
                self._shift_sigma[slot] = model.shift_sigma
                self._shift_root[slot, :, : model.shift_root.shape[1]] = model.shift_root

    def span(self, slots: Ints, window: Ints) -> Ints:
        """(2, n): the first sample of each window, and the one after its last."""
        return np.array([self.starts[window[0], slots], self.ends[window[1], slots]], np.intp)

    def fit(self, kernel: Kernel, slots: Ints, levels: Levels, start: Start) -> tuple[Fit, Floats]:
        """The fit, and its model's coefficients (n, L)."""
        span = self.span(slots, start.window)
        projections = kernel.project(self._projectors, slots, levels, span)
        found = kernel.descend(
            self._models, self._surfaces, slots, projections, start, _STOPPING, _LONGEST_STEP
        )
        total, squares, height = kernel.residual_sums(self._bases, slots, levels, span, found.coefficients)
        length = (span[1] - span[0]).astype(np.float32)
        variance = squares / length - (total / length) ** 2  # as for a lone pulse, a constant is no misfit
        fit = Fit(found.point, found.covariance, found.chi_squared, np.sqrt(np.maximum(variance, 0)), height)
        return fit, found.coefficients

    def pulse(self, slot: int, coefficients: Floats) -> Floats:
        """The levels that some `coefficients` (L,) stand for."""
        basis = self._bases.matrices[slot][:-1]
        return coefficients[: len(basis)] @ basis

    def sizes(self, kernel: Kernel, slots: Ints, fit: Fit, past: Sequence[Floats]) -> Sizes:
        """size + shift(x), which the calibration lines showed, with the fit's errors carried through.

        `past` is the last three states of `SHIFT_POWERS`.
        """
        size, tail, swing = fit.point[_SHIFTING]
        factors = monomials(bank.SHIFT_POWERS, np.array([tail, swing, *past], np.float32))
        across, slopes = cubic_terms(2 * size - 1)
        # The shift and its derivatives by the tail and the swing, as cubics in 2 size - 1.
        cubics = np.einsum("ifn,fjn->ijn", factors, self._shift.take(slots, axis=2))
        gradient = np.einsum("ijn,jn->in", cubics, across)
        shift = gradient[0].copy()
        gradient[0] = 1 + 2 * np.einsum("jn,jn->n", cubics[0], slopes)
        variance = np.einsum(
            "in,ijn,jn->n", gradient, fit.covariance[_SHIFTING[:, None], _SHIFTING], gradient
        )
        terms = shift_terms(factors[0], size)
        cells = clip(np.array([np.sqrt(abs(tail)), size]) * bank.SHIFT_CELLS, 0, bank.SHIFT_CELLS - 1)
        shift_sigma = abs(tail) * self._shift_sigma[slots, *cells.astype(np.intp)]
        shift_sigma += kernel.lengths(self._shift_root, slots, terms)
        return Sizes(size + shift, np.sqrt(np.abs(variance)), shift_sigma, terms)

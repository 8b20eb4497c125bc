"""Choosing how to fit a crowded record, and trying again if that choice proves wrong."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from tangentd.arrays import Floats, Ints, Mask, Samples
from tangentd.bank import EDGE_BLOCK, WINDOW_STARTS, ChannelFilter, Crowding
from tangentd.filtering import cuts
from tangentd.filtering.pileup.edges import Edges
from tangentd.filtering.pileup.windows import (
    COORDINATES,
    OFFSET,
    SIZE,
    SWING,
    TAIL,
    Fit,
    Prior,
    WindowFitter,
    Windows,
)
from tangentd.filtering.surfaces import Surfaces

# For the slots that have no recovery. It only keeps their arithmetic finite.
NO_CROWDING = dataclasses.replace(
    Crowding(*[1.0] * len(dataclasses.fields(Crowding))), slow_share=0.0, slower_share=0.0
)
_LATEST_START = WINDOW_STARTS - 1


class Attempt(NamedTuple):
    """The last fit that was tried on each record. Only `sound` ones mean anything."""

    fit: Fit
    windows: Windows
    tried: Mask
    sound: Mask
    slack: Floats  # the factor by which this window's residual may exceed a whole record's

    def of(self, rows: Ints) -> "Attempt":
        return Attempt(
            self.fit.of(rows), self.windows.of(rows), self.tried[rows], self.sound[rows], self.slack[rows]
        )


def upward(raw: Samples, rules: Crowding[Floats]) -> tuple[Floats, Samples]:
    """Records (n, N) as levels upward from their last quiet sample; and that sample (n,)."""
    reference = raw[np.arange(len(raw)), rules.quiet.astype(np.intp) - 1]
    sign = rules.polarity.astype(np.int16).view(np.uint16)[:, None]
    levels = ((raw - reference[:, None]) * sign + np.uint16(cuts.ROOM_BELOW_ONSET)).astype(np.float32)
    levels -= cuts.ROOM_BELOW_ONSET
    return levels, reference


def _tail_sigma(fit: Fit) -> Floats:
    return np.sqrt(np.abs(fit.covariance[:, TAIL, TAIL]))


def _tail_is_modelled(fit: Fit, tallest: Floats, lowest: Floats) -> Mask:
    least = -lowest - cuts.TAIL_UNDERSHOOT * tallest - cuts.TAIL_SLACK_SIGMAS * _tail_sigma(fit)
    return (fit.point[:, TAIL] >= least) & (fit.point[:, TAIL] <= cuts.TAIL_OVERSHOOT * tallest)


def _baseline_moved(fit: Fit, prior: Prior) -> Mask:
    """Whether a record pulled the baseline further from the remembered one than it could be expected to.

    The variance of that pull is the prior's less the fit's, which is `room` times the prior's.
    """
    room = np.maximum(1 - prior.weight * fit.covariance[:, OFFSET, OFFSET], cuts.LEAST_ROOM)
    return prior.weight * (fit.point[:, OFFSET] - prior.offset) ** 2 > cuts.BASELINE_SIGMAS**2 * room


def _tail_is_real(fit: Fit, levels: Floats, edges: Edges, rules: Crowding[Floats]) -> Mask:
    """No window reaches the record's start, but a real tail is far taller there than at the onset."""
    opening = np.minimum(edges.first, rules.quiet).astype(np.intp)
    above_baseline = levels[np.arange(len(levels)), opening] - fit.point[:, OFFSET]
    level = (above_baseline + rules.edge_height) / rules.height
    left = level * np.exp(-cuts.SLOWEST_FALL * (rules.quiet - opening) / rules.fall)
    most = cuts.FALL_MARGIN * left + cuts.TAIL_SLACK_SIGMAS * _tail_sigma(fit)
    return (rules.swings > 0) | (level > cuts.LINEAR_TAIL) | (fit.point[:, TAIL] < most)


class Recoverer:
    def __init__(
        self,
        channels: Sequence[ChannelFilter],
        surfaces: Surfaces,
        pause: Callable[[], object] = lambda: None,
    ) -> None:
        """At least one channel must have a `recovery`."""
        self.able = np.array([channel.recovery is not None for channel in channels])
        rules = [dataclasses.astuple(c.crowding or NO_CROWDING) for c in channels]
        self._rules = np.array(rules, np.float32).T.copy()
        polarities = Crowding(*self._rules).polarity
        optimal = [c.weights.optimal * polarity for c, polarity in zip(channels, polarities, strict=True)]
        self.fitter = WindowFitter([channel.recovery for channel in channels], optimal, surfaces, pause)

    def rules(self, slots: Ints) -> Crowding[Floats]:
        return Crowding(*self._rules.take(slots, axis=1))

    def recover(
        self,
        slots: Ints,
        levels: Floats,
        edges: Edges,
        prior: Prior,
        residual_limit: Callable[[Ints, Floats], Floats],
        checks_baseline: bool = True,
    ) -> Attempt:
        """Fit upward records (n, N), in order of slot, each in the longest window that its `edges` leave.

        `residual_limit` gives a lone pulse's, by slot and size. If a fit fails, an earlier pulse's top may be
        in its window, so the latest start is tried; failing that, the baseline may have jumped, and is
        forgotten.
        """
        fitter = self.fitter
        rules = self.rules(slots)
        count = len(slots)
        guess, prior = self.first_guess(slots, levels, edges, prior)
        usable = fitter.starts[slots] >= edges.first[:, None]
        usable &= fitter.tallest[slots] >= np.hypot(guess[:, TAIL], guess[:, SWING])[:, None]
        windows = Windows(usable.argmax(axis=1), (fitter.ends[slots] <= edges.last[:, None]).sum(axis=1) - 1)
        fit = Fit(
            guess.copy(), np.zeros((count, COORDINATES, COORDINATES)), *np.zeros((3, count), np.float32)
        )
        sound = np.zeros(count, bool)
        slack = np.ones(count, np.float32)
        possible = usable.any(axis=1) & (windows.end >= 0) & edges.at_trigger
        rows = np.flatnonzero(possible)
        while len(rows):
            chosen = windows.of(rows)
            tried = fitter.fit(slots[rows], levels[rows], chosen, guess[rows], prior.of(rows))
            for whole, part in zip(fit, tried, strict=True):
                whole[rows] = part
            length = fitter.ends[slots[rows], chosen.end] - fitter.starts[slots[rows], chosen.start]
            slack[rows] = np.sqrt(1 + cuts.SHORT_WINDOW_SLACK * (np.sqrt(levels.shape[1] / length) - 1))
            fits = tried.residual <= slack[rows] * residual_limit(slots[rows], tried.point[:, SIZE])
            fits &= _tail_is_modelled(
                tried, fitter.tallest[slots[rows], chosen.start], rules.lowest_tail[rows]
            )
            moved = _baseline_moved(tried, prior.of(rows)) & checks_baseline
            sound[rows] = fits & ~moved

            shorten = ~fits & (chosen.start < _LATEST_START)
            forget = moved & ~shorten
            windows.start[rows[shorten]] = _LATEST_START
            prior.tail_weight[rows[shorten]] = 0
            prior.weight[rows[forget]] = 0
            rows = rows[shorten | forget]
        return Attempt(fit, windows, possible, sound & _tail_is_real(fit, levels, edges, rules), slack)

    def first_guess(self, slots: Ints, levels: Floats, edges: Edges, prior: Prior) -> tuple[Floats, Prior]:
        """A first point (n, 5); and the prior, without any baseline that the fall of the tail belies.

        A tail of level T at the onset was T (1 + growth) some way back, so its fall gives T with no baseline,
        unless it swings.
        """
        rules = self.rules(slots)
        rows = np.arange(len(slots))
        block = np.arange(EDGE_BLOCK)
        onset = rules.quiet.astype(np.intp) - EDGE_BLOCK
        back = np.clip(np.maximum(self.fitter.starts[slots, 1], edges.first), 0, onset).astype(np.intp)
        now = levels[rows[:, None], onset[:, None] + block].mean(axis=1)
        then = levels[rows[:, None], back[:, None] + block].mean(axis=1)
        growth = np.maximum(np.expm1((onset - back) / rules.fall), cuts.LEAST_GROWTH)
        by_fall = (then - now) / growth
        fall_error = rules.edge_height / growth
        by_baseline = now - prior.offset
        agree = np.abs(by_fall - by_baseline) < cuts.GUESSES_AGREE * np.abs(by_baseline) + fall_error
        known = (agree | (rules.swings > 0)) & (prior.weight > 0)
        tail = np.maximum(
            np.where(known, by_baseline, by_fall - fall_error / 2), -rules.lowest_tail * rules.height
        )
        tail *= prior.tail_weight == 0
        top = levels[rows, np.minimum(rules.risen, levels.shape[1] - 1).astype(np.intp)]
        guess = np.zeros((len(slots), COORDINATES), np.float32)
        guess[:, SIZE] = np.clip(top / rules.height, cuts.LEAST_GUESSED_SIZE, 1)
        guess[:, TAIL] = tail / rules.height
        guess[:, OFFSET] = now - tail
        guess[:, SWING] = (by_fall - tail) / rules.height * rules.swings * (prior.tail_weight == 0)
        return guess, Prior(
            offset=np.where(known, prior.offset, guess[:, OFFSET]),
            weight=np.where(known, prior.weight, 0),
            tail_weight=prior.tail_weight.copy(),
            warmth=prior.warmth,
        )

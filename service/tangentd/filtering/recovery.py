"""Choosing how to fit a crowded record, and trying again if that choice proves wrong."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from tangentd import bank
from tangentd.bank import ChannelFilter, Crowding
from tangentd.filtering.edges import Edges
from tangentd.filtering.surfaces import Surfaces
from tangentd.filtering.windows import ARRIVAL, OFFSET, SIZE, TAIL, Fit, Prior, WindowFitter, Windows
from tangentd.records import Array

_FIELDS = tuple(field.name for field in dataclasses.fields(Crowding))
BELOW_ONSET = 16384  # of the 16-bit range, this much is taken to lie below the level at the onset
BASELINE_SIGMAS = 4.5
LINEAR_TAIL = 0.05  # below this, a tail falls with its time constant
SHORT_WINDOW_SLACK = 0.4  # the rms of few samples scatters more


class Attempt(NamedTuple):
    """The last fit that was tried on each record. Only `sound` ones mean anything."""

    fit: Fit
    windows: Windows
    sound: Array
    slack: Array  # the factor by which this window's residual may exceed a whole record's

    def of(self, rows: Array) -> "Attempt":
        fit = Fit(*(part[rows] for part in self.fit))
        windows = Windows(*(part[rows] for part in self.windows))
        return Attempt(fit, windows, self.sound[rows], self.slack[rows])


def upward(raw: Array, rules: Crowding[Array]) -> tuple[Array, Array]:
    """uint16 records (n, N) as float32, upward from their last quiet sample; and that sample."""
    reference = raw[np.arange(len(raw)), rules.quiet.astype(np.intp) - 1]
    sign = rules.polarity.astype(np.int16).view(np.uint16)[:, None]
    levels = ((raw - reference[:, None]) * sign + np.uint16(BELOW_ONSET)).astype(np.float32)
    levels -= BELOW_ONSET
    return levels, reference


class Recoverer:
    def __init__(
        self,
        channels: Sequence[ChannelFilter],
        surfaces: Surfaces,
        pause: Callable[[], object] = lambda: None,
    ) -> None:
        """At least one channel must have a `recovery`."""
        self.able = np.array([channel.recovery is not None for channel in channels])
        rules = [dataclasses.astuple(c.crowding) if c.crowding else np.ones(len(_FIELDS)) for c in channels]
        self._rules = np.array(rules, np.float32).T.copy()
        optimal = [c.weights.optimal * polarity for c, polarity in zip(channels, self._rules[0], strict=True)]
        self.fitter = WindowFitter([channel.recovery for channel in channels], optimal, surfaces, pause)

    def rules(self, slots: Array) -> Crowding[Array]:
        return Crowding(*self._rules.take(slots, axis=1))

    def recover(
        self,
        slots: Array,
        levels: Array,
        edges: Edges,
        prior: Prior,
        limit: Callable[[Array, Array], Array],
        wary: bool = True,
    ) -> Attempt:
        """Fit upward records (n, N), in order of slot.

        `limit` gives a lone pulse's residual limit by slot and size.
        """
        fitter = self.fitter
        rules = self.rules(slots)
        count = len(slots)
        guess, prior = self._guess(slots, levels, edges, prior, rules)
        usable = (fitter.starts[slots] >= edges.first[:, None]) & (
            fitter.tallest[slots] >= guess[:, TAIL, None]
        )
        windows = Windows(usable.argmax(axis=1), (fitter.ends[slots] <= edges.last[:, None]).sum(axis=1) - 1)
        fit = Fit(guess.copy(), np.zeros((count, 4, 4)), *np.zeros((3, count), np.float32))
        sound = np.zeros(count, bool)
        slack = np.ones(count, np.float32)
        rows = np.flatnonzero(usable.any(axis=1) & (windows.end >= 0) & edges.own)
        while len(rows):
            own = Prior(*(part[rows] for part in prior))
            chosen = Windows(*(part[rows] for part in windows))
            tried = fitter.fit(slots[rows], levels[rows], chosen, guess[rows], own)
            for whole, part in zip(fit, tried, strict=True):
                whole[rows] = part
            length = fitter.ends[slots[rows], chosen.end] - fitter.starts[slots[rows], chosen.start]
            slack[rows] = np.sqrt(1 + SHORT_WINDOW_SLACK * (np.sqrt(levels.shape[1] / length) - 1))
            tail = tried.point[:, TAIL]
            tallest = fitter.tallest[slots[rows], chosen.start]
            fits = tried.residual <= slack[rows] * limit(slots[rows], tried.point[:, SIZE])
            fits &= (tail <= 1.05 * tallest) & (
                tail >= -0.1 * tallest - 5 * np.sqrt(tried.covariance[:, TAIL, TAIL])
            )
            # How far the record pulled the baseline, against how far it could be expected to.
            room = np.maximum(1 - own.weight * tried.covariance[:, OFFSET, OFFSET], 1e-4)
            moved = (
                own.weight * (tried.point[:, OFFSET] - own.offset) ** 2 > BASELINE_SIGMAS**2 * room
                if wary
                else np.zeros(len(rows), bool)
            )
            sound[rows] = fits & ~moved
            # An earlier pulse's top may be in the window; failing that, the baseline may have jumped.
            shorten = ~fits & (chosen.start < bank.WINDOW_STARTS - 1)
            forget = moved & ~shorten
            windows.start[rows[shorten]] = bank.WINDOW_STARTS - 1
            prior.tail_weight[rows[shorten]] = 0
            prior.weight[rows[forget]] = 0
            rows = rows[shorten | forget]
        # No window reaches the record's start, but a real tail is far taller there.
        back = rules.quiet - (opening := np.minimum(edges.first, rules.quiet).astype(np.intp))
        level = (levels[np.arange(count), opening] - fit.point[:, OFFSET] + rules.edge_height) / rules.height
        most = 2 * level * np.exp(-0.8 * back / rules.fall) + 5 * np.sqrt(
            np.abs(fit.covariance[:, TAIL, TAIL])
        )
        sound &= (level > LINEAR_TAIL) | (fit.point[:, TAIL] < most)
        return Attempt(fit, windows, sound, slack)

    def _guess(
        self, slots: Array, levels: Array, edges: Edges, prior: Prior, rules: Crowding[Array]
    ) -> tuple[Array, Prior]:
        """A first point; and the prior, without any baseline that the fall of the tail belies."""
        rows = np.arange(len(slots))[:, None]
        onset = rules.quiet.astype(np.intp)
        back = np.clip(
            np.maximum(self.fitter.starts[slots, 1], edges.first), 0, onset - bank.EDGE_BLOCK
        ).astype(np.intp)
        block = np.arange(bank.EDGE_BLOCK)
        now, then = (levels[rows, at[:, None] + block].mean(axis=1) for at in (onset - bank.EDGE_BLOCK, back))
        growth = np.maximum(np.expm1((onset - bank.EDGE_BLOCK - back) / rules.fall), 0.01)
        by_fall = (then - now) / growth
        by_baseline = now - prior.offset
        known = (prior.weight > 0) & (
            np.abs(by_fall - by_baseline) < 0.6 * np.abs(by_baseline) + rules.edge_height / growth
        )
        tail = np.where(known, by_baseline, by_fall - rules.edge_height / growth / 2) * (
            prior.tail_weight == 0
        )
        guess = np.zeros((len(slots), 4), np.float32)
        top = levels[rows[:, 0], np.minimum(rules.risen, levels.shape[1] - 1).astype(np.intp)]
        guess[:, SIZE] = np.clip(top / rules.height, 0.05, 1)
        guess[:, ARRIVAL] = 0
        guess[:, TAIL] = np.maximum(tail, 0) / rules.height
        guess[:, OFFSET] = now - np.maximum(tail, 0)
        return guess, Prior(
            np.where(known, prior.offset, guess[:, OFFSET]),
            np.where(known, prior.weight, 0),
            prior.tail_weight.copy(),
        )

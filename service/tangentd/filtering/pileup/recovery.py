"""Recovering crowded records: finding the other pulses, choosing a window between them, and judging the fit.

Nothing here has any memory. The service and the build both come through it.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from tangentd.arrays import Floats, Ints, Mask
from tangentd.bank import EDGE_BLOCK, WINDOW_STARTS, ChannelFilter, Crowding
from tangentd.filtering import cuts
from tangentd.filtering.batch import Batch, Constants
from tangentd.filtering.kernel import Kernel
from tangentd.filtering.pileup.descent import COORDINATES, OFFSET, SIZE, SWING, TAIL, Start
from tangentd.filtering.pileup.edges import Edges, find_edges
from tangentd.filtering.pileup.windows import Fit, WindowFitter
from tangentd.filtering.samples import Levels
from tangentd.filtering.size_tables import SizeTables
from tangentd.filtering.surfaces import Surfaces, clip
from tangentd.records import fold

# For the slots that have no recovery. It only keeps their arithmetic finite.
NO_CROWDING = dataclasses.replace(
    Crowding(*[1.0] * len(dataclasses.fields(Crowding))), slow_share=0.0, slower_share=0.0
)
_LATEST_START = WINDOW_STARTS - 1
_MOST_FALLS = 30.0  # going back from what is forgotten: by then a tail may be of any height
_WEAKEST_PRIOR = np.array(cuts.WEAKEST_PRIOR, np.float32)[:, None]


class Past(NamedTuple):
    """What a channel's earlier records say of each record. Each is (n,), in raw units."""

    warmth: Floats  # these three are those of `Warm`
    unsure_warmth: Floats
    older_warmth: Floats
    baseline: Floats  # with no warmth; NaN if none is remembered
    age: Floats  # of that, in frames

    def of(self, rows: Ints) -> "Past":
        return Past._make(part[rows] for part in self)


class Prior(NamedTuple):
    """Each is (n,)."""

    offset: Floats  # the expected baseline, upward from the record's zero
    weight: Floats  # the inverse of its variance; 0 if it is unknown
    tail_weight: Floats  # likewise, of a tail that is taken to be about zero
    warmth: Floats  # which is taken as known: less the usual, in units of `Crowding.height`
    older_warmth: Floats  # in those units


class Crowded(NamedTuple):
    """Records that are ready to be fitted. None of this depends on the model of tails."""

    batch: Batch
    levels: Levels  # from each record's last quiet sample
    edges: Edges
    prior: Prior


class Attempt(NamedTuple):
    """The last fit that was tried on each record. Only the `accepted` ones mean anything."""

    fit: Fit
    coefficients: Floats  # (n, L)
    window: Ints  # (2, n), as in `Start`
    tried: Mask
    accepted: Mask
    misfit: Floats  # the residual, over the most that its window may have


def shows_tail(batch: Batch, rules: Crowding[Floats]) -> Mask:
    """Whether the pretrigger samples slope, or some of them are missing."""
    slope = np.where(rules.swings, abs(batch.slope), batch.slope)
    return (slope > cuts.TAIL_SIGMAS * rules.slope_noise) | (batch.first > 0)


def follows_a_pulse(batch: Batch, rules: Crowding[Floats]) -> Mask:
    """Whether the last trigger is so recent that its pulse may have left a tail, however faint."""
    return (batch.gap > rules.nearest_gap) & (batch.gap < rules.memory)


def _tail_sigma(fit: Fit) -> Floats:
    return np.sqrt(np.abs(fit.covariance[TAIL, TAIL]))


def _tail_is_modelled(fit: Fit, tallest: Floats, lowest: Floats) -> Mask:
    least = -lowest - cuts.TAIL_UNDERSHOOT * tallest - cuts.TAIL_SLACK_SIGMAS * _tail_sigma(fit)
    return (fit.point[TAIL] >= least) & (fit.point[TAIL] <= cuts.TAIL_OVERSHOOT * tallest)


def _baseline_moved(fit: Fit, start: Start) -> Mask:
    """Whether a record pulled the baseline further from the remembered one than it could be expected to.

    The variance of that pull is the prior's less the fit's, which is `room` times the prior's.
    """
    weight = start.weight[OFFSET] - _WEAKEST_PRIOR[OFFSET]
    room = np.maximum(1 - weight * fit.covariance[OFFSET, OFFSET], cuts.LEAST_ROOM)
    return weight * (fit.point[OFFSET] - start.centre[OFFSET]) ** 2 > cuts.BASELINE_SIGMAS**2 * room


def _tail_is_real(fit: Fit, crowded: Crowded, rules: Crowding[Floats]) -> Mask:
    """No window reaches the record's start, but a real tail is far taller there than at the onset."""
    opening = np.minimum(crowded.edges.first, rules.quiet).astype(np.intp)
    above_baseline = rules.polarity * crowded.levels.at(opening) - fit.point[OFFSET]
    level = (above_baseline + rules.edge_height) / rules.height
    left = level * np.exp(-cuts.SLOWEST_FALL * (rules.quiet - opening) / rules.fall)
    most = cuts.FALL_MARGIN * left + cuts.TAIL_SLACK_SIGMAS * _tail_sigma(fit)
    return (rules.swings > 0) | (level > cuts.LINEAR_TAIL) | (fit.point[TAIL] < most)


class Recoverer:
    def __init__(
        self,
        channels: Sequence[ChannelFilter],
        surfaces: Surfaces,
        tables: SizeTables,
        pause: Callable[[], object] = lambda: None,
    ) -> None:
        self.rules: Callable[[Ints], Crowding[Floats]] = Constants(
            [c.crowding or NO_CROWDING for c in channels]
        )
        self.fitter = WindowFitter(channels, surfaces, pause)
        self.tables = tables

    def prepare(self, kernel: Kernel, batch: Batch, past: Past) -> Crowded:
        """Find the other pulses in some records, and what is to be expected under their own."""
        rules = self.rules(batch.slots)
        zero = batch.samples[batch.rows, rules.quiet.astype(np.intp) - 1]
        room = np.where(rules.polarity > 0, cuts.ROOM_BELOW_ONSET, 0xFFFF - cuts.ROOM_BELOW_ONSET)
        levels = Levels(batch.samples, batch.rows, zero, room.astype(np.uint16))
        edges = find_edges(kernel, batch, levels, rules)
        known = past.age >= 0
        variance = rules.baseline_variance * (1 + past.age / rules.baseline_age)
        variance += (rules.warmth_error * past.unsure_warmth) ** 2
        level = rules.polarity * fold(past.baseline - zero, cuts.SAMPLE_RANGE) + past.warmth
        # Where no tail shows, it can be no taller than the last trigger's pulse would have left.
        falls = np.where(follows_a_pulse(batch, rules), (rules.memory - batch.gap) / rules.fall, 0)
        left = rules.forgotten / rules.height * np.exp(np.minimum(falls, _MOST_FALLS))
        prior = Prior(
            offset=np.where(known, level, 0),
            weight=np.where(known, 1 / variance, 0),
            tail_weight=~(shows_tail(batch, rules) | edges.earlier) / (cuts.FAINT_MARGIN * left) ** 2,
            warmth=(past.warmth - rules.usual_warmth) / rules.height,
            older_warmth=past.older_warmth / rules.height,
        )
        return Crowded(batch, levels, edges, prior)

    def fit(
        self, kernel: Kernel, crowded: Crowded, slack: float = 1, checks_baseline: bool = True
    ) -> Attempt:
        """Fit each record in the longest window that its edges leave.

        If a fit fails, an earlier pulse's top may be in its window, so the latest start is tried. Failing
        that, the baseline may have jumped, and is forgotten. A build that is still fitting the model gives
        the residual some `slack`, and does not check the baseline.
        """
        fitter = self.fitter
        slots = crowded.batch.slots
        rules = self.rules(slots)
        start, tried = self._start(crowded, rules)
        count = len(slots)
        fit = Fit(
            start.point.copy(),
            np.zeros((COORDINATES, COORDINATES, count), np.float32),
            *np.zeros((3, count), np.float32),
        )
        coefficients = np.zeros((count, fitter.coefficient_count), np.float32)
        accepted = np.zeros(count, bool)
        misfit = np.zeros(count, np.float32)
        rows = tried.nonzero()[0]
        while len(rows):
            own = slots[rows]
            chosen = start.of(rows)
            found, coefficients[rows] = fitter.fit(kernel, own, crowded.levels.of(rows), chosen)
            for whole, part in zip(fit, found, strict=True):
                whole[..., rows] = part
            first, last = fitter.span(own, chosen.window)
            shortness = np.sqrt(crowded.batch.length / (last - first)) - 1
            limit = self.tables.at(own, found.point[SIZE]).within.residual_limit
            misfit[rows] = found.residual / (limit * np.sqrt(1 + cuts.SHORT_WINDOW_SLACK * shortness))
            fits = misfit[rows] <= slack
            fits &= _tail_is_modelled(found, fitter.tallest[chosen.window[0], own], rules.lowest_tail[rows])
            moved = _baseline_moved(found, chosen) & checks_baseline
            accepted[rows] = fits & ~moved

            shorten = ~fits & (chosen.window[0] < _LATEST_START)
            forget = moved & ~shorten
            start.window[0, rows[shorten]] = _LATEST_START
            start.weight[TAIL::2, rows[shorten]] = _WEAKEST_PRIOR[TAIL::2]  # and the swing
            start.weight[OFFSET, rows[forget]] = _WEAKEST_PRIOR[OFFSET]
            rows = rows[shorten | forget]
        return Attempt(
            fit, coefficients, start.window, tried, accepted & _tail_is_real(fit, crowded, rules), misfit
        )

    def _start(self, crowded: Crowded, rules: Crowding[Floats]) -> tuple[Start, Mask]:
        """A first point and window for each record, and whether it has any window.

        A tail of level T at the onset was T (1 + growth) some way back, so its fall gives T with no baseline,
        unless it swings. A remembered baseline that this fall belies is not used.
        """
        batch, levels, edges, prior = crowded
        starts, tallest, ends = (
            table.take(batch.slots, axis=1)
            for table in (self.fitter.starts, self.fitter.tallest, self.fitter.ends)
        )
        onset = rules.quiet - EDGE_BLOCK
        back = np.floor(clip(np.maximum(starts[1], edges.first), 0, onset))
        places = np.array([onset, back], np.intp) + np.arange(EDGE_BLOCK)[:, None, None]
        now, then = rules.polarity * levels.at(places).sum(axis=0) / EDGE_BLOCK
        growth = np.maximum(np.expm1((onset - back) / rules.fall), cuts.LEAST_GROWTH)
        by_fall = (then - now) / growth
        fall_error = rules.edge_height / growth
        by_baseline = now - prior.offset
        agree = np.abs(by_fall - by_baseline) < cuts.GUESSES_AGREE * np.abs(by_baseline) + fall_error
        known = (agree | (rules.swings > 0)) & (prior.weight > 0)
        shown = prior.tail_weight == 0
        tail = np.where(known, by_baseline, by_fall - fall_error / 2)
        tail = np.maximum(tail, -rules.lowest_tail * rules.height) * shown
        top = rules.polarity * levels.at(np.minimum(rules.risen, batch.length - 1).astype(np.intp))

        point, centre, weight = np.zeros((3, COORDINATES, len(top)), np.float32)
        centre[SIZE] = point[SIZE] = clip(top / rules.height, cuts.LEAST_GUESSED_SIZE, 1)
        point[TAIL] = tail / rules.height
        point[OFFSET] = now - tail
        point[SWING] = (by_fall - tail) / rules.height * rules.swings * shown
        centre[OFFSET] = np.where(known, prior.offset, point[OFFSET])
        weight[OFFSET] = known * prior.weight
        weight[TAIL::2] = prior.tail_weight  # and the swing
        usable = (starts >= edges.first) & (tallest >= np.hypot(point[TAIL], point[SWING]))
        window = np.array([usable.argmax(axis=0), (ends <= edges.last).sum(axis=0) - 1])
        start = Start(window, point, centre, weight + _WEAKEST_PRIOR, prior.warmth.astype(np.float32))
        return start, usable.any(axis=0) & (window[1] >= 0) & edges.at_trigger

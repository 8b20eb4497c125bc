"""The gains through a whole run, looking both ways in time.

The filters have already decided whether each part moved, and one that did not is left exactly as it is. Each
step is first put at the event where it happened. Then the measurements are smoothed, by whichever model of
wandering best explains them all.
"""

import collections
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from tangentd.arrays import Floats, Ints
from tangentd.tracking.curve import TERMS
from tangentd.tracking.gains import FoundStep, Gains
from tangentd.tracking.kalman import LEVEL, RATE, STILL, WANDER_S, Measurement, Model, smoothed

_SURE = 3.0  # in log likelihood, for an event's side of a step
_SHOWN = (64, 10.0)  # so many events in a row show the gain, if they have this log likelihood
_INSTANT_S = 1e-4

# The slots, times and measured energies of one slot's events, or of all, between two times and in order.
Reader = Callable[[int | None, float, float], tuple[Ints, Floats, Floats]]


class Unplaced(NamedTuple):
    """A step lies between these times, and no event says where."""

    slot: int | None
    start_s: float
    end_s: float
    change: Floats


class Path(NamedTuple):
    """One part of the gain. It is straight between its knots, and a step is two knots at almost one time."""

    time_s: Floats  # (k,)
    x: Floats  # (k, TERMS)

    def at(self, time_s: Floats) -> Floats:
        return np.column_stack([np.interp(time_s, self.time_s, term) for term in self.x.T])


UNMOVED = Path(np.zeros(1), np.zeros((1, TERMS)))


def _place(gains: Gains, step: FoundStep, time_s: Floats, energy: Floats) -> tuple[float, Unplaced]:
    """The likeliest time of a step, among the events since the one before, which have the old gain taken out.

    They show the old gain, then perhaps for a while no line at all, and then the new gain.
    """
    logs = gains.test.template(step.spectrum)
    old = logs[gains.test.cells(energy)]
    new = logs[gains.test.cells(energy * np.exp(-gains.axis.log_error(step.change, energy)))]
    shown = np.flatnonzero(np.convolve(old - np.maximum(new, 0), np.ones(_SHOWN[0]))[: len(old)] > _SHOWN[1])
    first = max(shown[-1] - 2 * _SHOWN[0], 0) if len(shown) else 0
    before = np.append(0, np.cumsum(old[first:]))
    after = np.append(np.cumsum(new[first:][::-1])[::-1], 0)
    by_end = before + np.maximum.accumulate(after[::-1])[::-1]
    by_start = after + np.maximum.accumulate(before)
    between = np.concatenate(
        [time_s[:1] - _INSTANT_S, (time_s[1:] + time_s[:-1]) / 2, time_s[-1:] + _INSTANT_S]
    )
    ends, starts = (between[first:][each > each.max() - _SURE] for each in (by_end, by_start))
    likeliest = between[first + by_end.argmax() :][
        (before + after)[by_end.argmax() : by_start.argmax() + 1].argmax()
    ]
    return float(likeliest), Unplaced(step.slot, ends[0], starts[-1], step.change)


def _path(model: Model, wander: int, seen: Measurement, moves: dict[float, float], span_s: Floats) -> Path:
    """From all of one part's measurements. The jump at each time in `moves` is put at its earlier time."""
    jump = seen.jump.copy()
    knots, jumps = [span_s[0]], [np.zeros(model.size)]
    for found_s, at_s in moves.items():
        own = np.flatnonzero(seen.time_s == found_s)[0]
        knots += [min(at_s, found_s - _INSTANT_S) + side * _INSTANT_S / 4 for side in (-1, 1)]
        jumps += [0 * jump[own], jump[own].copy()]
        jump[own] = 0
    more = Measurement(
        np.array(knots),
        np.zeros((len(knots), *seen.design.shape[1:])),
        np.zeros((len(knots), seen.value.shape[1])),
        np.array(jumps),
        np.ones((len(knots), seen.kept.shape[1])),
    )
    seen = Measurement._make(map(np.concatenate, zip(seen._replace(jump=jump), more, strict=True)))
    order = np.argsort(seen.time_s, kind="stable")
    states = smoothed(model, WANDER_S[wander], Measurement._make(part[order] for part in seen))
    # The rate is followed beyond the last measurement only as far as a forecast would follow it.
    beyond_s = np.clip(span_s[1] - seen.time_s.max(), 0, WANDER_S[wander])
    last = states[-1, LEVEL] + states[-1, RATE] * beyond_s
    return Path(
        np.append(seen.time_s[order], seen.time_s.max() + beyond_s), np.vstack([states[:, LEVEL], last])
    )


def _by_row(history: Sequence[tuple[Ints, Measurement]] | None) -> dict[int, Measurement]:
    """All of each gain's measurements, from its filter's history."""
    if not history:
        return {}

    def padded(seen: Measurement) -> Measurement:
        """With empty rows, so that a centroid's one value stacks with a step's three."""
        if seen.value.shape[1] == TERMS:
            return seen
        first = np.eye(TERMS, 1)
        return seen._replace(design=first @ seen.design, value=seen.value @ first.T)

    rows = np.concatenate([rows for rows, _ in history])
    parts = list(map(np.concatenate, zip(*(padded(seen) for _, seen in history), strict=True)))
    order = np.argsort(rows, kind="stable")
    present, starts = np.unique(rows[order], return_index=True)
    return {
        row: Measurement._make(part[own] for part in parts)
        for row, own in zip(present.tolist(), np.split(order, starts[1:]), strict=True)
    }


class Hindsight:
    """Made once `gains` has kept its history over a run, which has this span."""

    def __init__(self, gains: Gains, read: Reader, span_s: Floats) -> None:
        self._gains = gains
        self._span_s = span_s
        self._wander = gains.own.wander_in_hindsight()
        self._seen: dict[int | None, Measurement] = dict(_by_row(gains.own.filter.history).items())
        if gains.common.filter.history:
            self._seen[None] = _by_row(gains.common.filter.history)[0]
        # By part: for the time at which each step was seen, the time at which it happened.
        self._moves: dict[int | None, dict[float, float]] = collections.defaultdict(dict)
        for step in gains.steps or ():
            self._moves[step.slot][step.time_s] = step.time_s
        self._paths = {part: self._smooth(part) for part in self._seen}
        self.unplaced: list[Unplaced] = []
        since_s: dict[int | None, float] = {}
        for step in gains.steps or ():
            slots, time_s, measured = read(
                step.slot, since_s.get(step.slot, span_s[0]), step.time_s - _INSTANT_S
            )
            since_s[step.slot] = step.time_s
            if len(slots):
                energy = measured * np.exp(-gains.axis.log_error(self.at(slots, time_s), measured))
                self._moves[step.slot][step.time_s], unplaced = _place(gains, step, time_s, energy)
                self.unplaced.append(unplaced)
                self._paths[step.slot] = self._smooth(step.slot)

    def _smooth(self, part: int | None) -> Path:
        gains, moves = self._gains, self._moves[part]
        if part is None:
            followed, moved = gains.common.filter, gains.common.moved
            wander = int(followed.evidence[0].argmax())
        else:
            followed, wander = gains.own.filter, int(self._wander[part])
            moved = wander != STILL or bool(moves)
        return _path(followed.model, wander, self._seen[part], moves, self._span_s) if moved else UNMOVED

    @property
    def common(self) -> Path:
        return self._paths.get(None, UNMOVED)

    def moved(self, slot: int) -> bool:
        return any(self._paths.get(part, UNMOVED) is not UNMOVED for part in (None, slot))

    def at(self, slots: Ints, time_s: Floats) -> Floats:
        """(n, TERMS): some events' curves."""
        x = self.common.at(time_s)
        order = np.argsort(slots, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(slots[order])) + 1):
            x[rows] += self._paths.get(int(slots[rows[0]]), UNMOVED).at(time_s[rows])
        return x

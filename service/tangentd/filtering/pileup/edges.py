"""Where other pulses begin in a record."""

from typing import NamedTuple

import numpy as np

from tangentd.arrays import Floats, Ints, Mask
from tangentd.bank import EDGE_BLOCK, Crowding

_BLOCK_MEAN = np.full(EDGE_BLOCK, 1 / EDGE_BLOCK, np.float32)


class Edges(NamedTuple):
    """Each is (n,). Places are in samples."""

    first: Floats  # from here on, earlier pulses are only tails
    last: Floats  # and up to here, no later one has begun
    earlier: Mask  # whether an earlier pulse rises within the record
    later: Mask
    at_trigger: Mask  # whether anything rises there

    def of(self, rows: Ints) -> "Edges":
        return Edges._make(part[rows] for part in self)


def edge_strength(smooth: Floats, lag: int) -> Floats:
    """(n, m): how much smoothed upward records (n, m) both climb and steepen. Only a rising pulse does both.

    With the climb c[i] = x[i] - x[i - lag], it is min(c[i], c[i] - c[i - lag]). Near the start it is what
    of that can be known.
    """
    strength = np.zeros_like(smooth)
    climb = smooth[:, lag:] - smooth[:, :-lag]
    strength[:, lag : 2 * lag] = climb[:, :lag]
    strength[:, 2 * lag :] = np.minimum(climb[:, lag:], climb[:, lag:] - climb[:, :-lag])
    return strength


def _block_strengths(levels: Floats, lag: Floats) -> Floats:
    """(n, blocks): `edge_strength` of the records' means over blocks, each record with its own `lag`."""
    blocks = levels.shape[1] // EDGE_BLOCK
    means = levels[:, : blocks * EDGE_BLOCK].reshape(len(levels), blocks, EDGE_BLOCK) @ _BLOCK_MEAN
    lags = np.unique(lag).astype(int).tolist()
    if len(lags) == 1:
        return edge_strength(means, lags[0])
    for step in lags:
        means[lag == step] = edge_strength(means[lag == step], step)
    return means


def find_edges(levels: Floats, first: Floats | Ints, last: Floats | Ints, rules: Crowding[Floats]) -> Edges:
    """For upward records (n, N), of which samples `first` to `last` are real."""
    edge = _block_strengths(levels, rules.edge_lag) > rules.edge_height[:, None]
    ends = EDGE_BLOCK * np.arange(1, edge.shape[1] + 1, dtype=np.float32)
    before = edge & (ends <= rules.quiet[:, None])
    after = edge & (ends > rules.risen[:, None])
    earlier, later, at_trigger = np.any([before, after, edge & ~before & ~after], axis=2)
    last_edge_before = ends[-1] - EDGE_BLOCK * before[:, ::-1].argmax(axis=1)
    # A climb shows about half a lag after it begins.
    next_begins = EDGE_BLOCK * (after.argmax(axis=1) - np.ceil(rules.edge_lag / 2))
    guarded = np.where(last < levels.shape[1], last - rules.guard, last)
    return Edges(
        first=np.maximum(first, earlier * (last_edge_before + rules.transient)),
        last=np.where(later, np.minimum(next_begins, guarded), guarded),
        earlier=earlier,
        later=later,
        at_trigger=at_trigger,
    )

"""Where other pulses begin in a record."""

from typing import NamedTuple

import numpy as np

from tangentd.bank import EDGE_BLOCK, Crowding
from tangentd.records import Array

_BLOCK_MEAN = np.full(EDGE_BLOCK, 1 / EDGE_BLOCK, np.float32)


class Edges(NamedTuple):
    """Places in samples."""

    first: Array  # from here on, earlier pulses are only tails
    last: Array  # and up to here, no later one has begun
    earlier: Array  # whether an earlier pulse rises within the record
    later: Array
    own: Array  # whether anything rises at the trigger


def climbs(levels: Array, lag: Array) -> Array:
    """(n, blocks): for upward records (n, N), how much each block both climbs and steepens.

    A tail does not climb.
    """
    count = levels.shape[1] // EDGE_BLOCK
    means = levels[:, : count * EDGE_BLOCK].reshape(len(levels), count, EDGE_BLOCK) @ _BLOCK_MEAN
    found = np.zeros_like(means)
    lags = np.unique(lag).astype(int).tolist()
    for step in lags:
        rows = slice(None) if len(lags) == 1 else lag == step
        climb = means[rows, step:] - means[rows, :-step]
        found[rows, step : 2 * step] = climb[:, :step]
        found[rows, 2 * step :] = np.minimum(climb[:, step:], climb[:, step:] - climb[:, :-step])
    return found


def find_edges(levels: Array, first: Array, last: Array, rules: Crowding[Array]) -> Edges:
    """For upward records (n, N), of which samples `first` to `last` are real."""
    edge = climbs(levels, rules.edge_lag) > rules.edge_height[:, None]
    ends = EDGE_BLOCK * np.arange(1, edge.shape[1] + 1, dtype=np.float32)
    before = edge & (ends <= rules.quiet[:, None])
    after = edge & (ends > rules.risen[:, None])
    earlier, later, own = np.any([before, after, edge & ~before & ~after], axis=2)
    settled = ends[-1] - EDGE_BLOCK * before[:, ::-1].argmax(axis=1) + rules.transient
    begun = EDGE_BLOCK * (after.argmax(axis=1) - np.ceil(rules.edge_lag / 2))
    last = np.where(last < levels.shape[1], last - rules.guard, last)
    return Edges(
        np.maximum(first, earlier * settled),
        np.where(later, np.minimum(begun, last), last),
        earlier,
        later,
        own,
    )

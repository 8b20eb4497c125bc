"""Where other pulses begin in a record."""

from typing import NamedTuple

import numpy as np

from tangentd.arrays import Floats, Ints, Mask
from tangentd.bank import EDGE_BLOCK, Crowding
from tangentd.filtering.batch import Batch
from tangentd.filtering.kernel import Kernel
from tangentd.filtering.samples import Levels


class Edges(NamedTuple):
    """Each is (n,). Places are in samples."""

    first: Floats  # from here on, earlier pulses are only tails
    last: Floats  # and up to here, no later one has begun
    earlier: Mask  # whether an earlier pulse rises within the record
    later: Mask
    at_trigger: Mask  # whether anything rises there

    def of(self, rows: Ints) -> "Edges":
        return Edges._make(part[rows] for part in self)


def find_edges(kernel: Kernel, batch: Batch, levels: Levels, rules: Crowding[Floats]) -> Edges:
    own_rise = (np.array([rules.quiet, rules.risen]) / EDGE_BLOCK).astype(np.intp)
    rises = kernel.find_rises(
        levels, rules.polarity, rules.edge_lag.astype(np.intp), rules.edge_height, own_rise
    )
    earlier = rises.last_before >= 0
    later = rises.first_after < batch.length // EDGE_BLOCK
    # The record before a stitched one may begin on its own pulse's rise, which then shows no edge.
    first = np.where(batch.first > 0, np.maximum(batch.first, rules.risen - batch.gap + rules.transient), 0)
    last = batch.last - rules.guard * (batch.last < batch.length)
    # A climb shows about half a lag after it begins.
    next_begins = EDGE_BLOCK * (rises.first_after - np.ceil(rules.edge_lag / 2))
    return Edges(
        first=np.maximum(first, earlier * (EDGE_BLOCK * (rises.last_before + 1) + rules.transient)),
        last=np.where(later, np.minimum(next_begins, last), last),
        earlier=earlier,
        later=later,
        at_trigger=rises.within > 0,
    )

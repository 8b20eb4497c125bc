"""Working along each channel's records, in a batch that is sorted by slot."""

import numpy as np

from tangentd.arrays import TINY, Floats, Ints, Mask

_FORGOTTEN_FALLS = 40.0  # after so many, a sum starts again


def runs_of(slots: Ints) -> tuple[Mask, Mask]:
    """For sorted slots: which is the first of its channel, and which the last."""
    changes = np.ones(len(slots) + 1, bool)
    np.not_equal(slots[1:], slots[:-1], out=changes[1:-1])
    return changes[:-1], changes[1:]


def previous(values: Floats, opens: Mask, carried: Floats) -> Floats:
    """Each record's value is replaced by the one before it; or, where a channel `opens`, by the `carried`."""
    before = np.empty_like(values)
    before[..., 1:] = values[..., :-1]
    before[..., opens] = carried
    return before


def decaying_sum(added: Floats, falls: Floats, opens: Mask, carried: Floats) -> Floats:
    """s[i] = (s[i - 1] + added[i - 1]) exp(-falls[i]). Where a channel `opens`, that bracket is `carried`."""
    # The recurrence is a running sum in logarithms, on a clock that jumps wherever a channel opens.
    faded = np.exp(-falls)
    clock = np.cumsum(np.where(opens, _FORGOTTEN_FALLS, np.minimum(falls, _FORGOTTEN_FALLS)))
    total = added.astype(float)
    total[opens] += carried * faded[opens]
    after = np.exp(np.logaddexp.accumulate(np.log(total + TINY) + clock) - clock)
    return previous(after, opens, carried) * faded

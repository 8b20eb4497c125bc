"""What passes between the engine's two fits of a record."""

from typing import NamedTuple

import numpy as np

from tangentd.filtering.stitching import Stitched
from tangentd.records import Array

# What the engine learns of a record besides its event, for the books.
REMARK_DTYPE = np.dtype(
    [
        ("residual_ratio", "<f4"),  # over the build's
        ("gap", "<f4"),  # frames since the channel's last record; infinite if unknown
        ("photon", "?"),  # whether a pulse rose at the trigger
        ("watched", "<f4"),  # samples after that in which another would have been seen
        ("later", "?"),  # whether one was, at the end of those
        ("retimed", "<f4"),  # the delay, in samples, that it needed to fit
        ("gain_error", "<f4"),  # that explains its misfit; otherwise 0
    ]
)


class Measured(NamedTuple):
    """The columns of events, and then of remarks."""

    energy: Array
    energy_optimal: Array
    energy_sigma: Array
    arrival: Array
    baseline: Array
    residual_rms: Array
    flags: Array
    grade: Array
    residual_ratio: Array
    gap: Array
    photon: Array
    watched: Array
    later: Array
    retimed: Array
    gain_error: Array


class Batch(NamedTuple):
    """Records in order of slot, and what fitting them as lone pulses showed."""

    slots: Array
    frames: Array
    signed: Array
    records: Stitched
    delays: Array | None  # that align them
    early: Array  # those, less the usual one
    slope: Array  # of the pretrigger samples
    misfit: Array


def in_range(level: Array, lowest: Array) -> Array:
    """A level as 16 bits from `lowest` would hold it."""
    return level - 65536 * np.floor((level - lowest) / 65536)

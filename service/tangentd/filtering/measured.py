"""What passes between the engine's two fits of a record."""

from typing import NamedTuple

import numpy as np

from tangentd.arrays import Floats, Ints, Mask
from tangentd.filtering import cuts
from tangentd.filtering.pileup.stitching import Stitched

# What the engine learns of a record besides its event, for `vouching` and `monitoring`.
REMARK_DTYPE = np.dtype(
    [
        ("residual_ratio", "<f4"),  # over the build's
        ("gap", "<f4"),  # frames since the channel's last record; infinite if unknown
        ("orphan", "?"),  # whether it lacks presamples, though no record came just before it
        ("retimed", "<f4"),  # the delay, in samples, that it needed to fit
        ("gain_error", "<f4"),  # that explains its misfit; otherwise 0
        ("tried", "?"),  # whether it was fitted in a window
        ("end", "<f4"),  # of that window, if the fit was accepted; otherwise 0
        ("tail", "<f4"),  # of that fit: its level and its swing, in quadrature
        ("widening", "<f4"),  # its `energy_sigma`, over a lone pulse's
        ("warmth", "<f4"),
        ("borrowed", "?"),  # whether some of its samples are the last record's
        ("disowned", "?"),  # whether it is flagged because events like it disagree with lone ones
    ]
)


class Measured(NamedTuple):
    """The columns of events, and then of remarks. Each is (n,)."""

    energy: Floats
    energy_optimal: Floats
    energy_sigma: Floats
    arrival: Floats
    baseline: Floats
    residual_rms: Floats
    flags: Ints
    grade: Ints
    residual_ratio: Floats
    gap: Floats
    orphan: Mask
    retimed: Ints
    gain_error: Floats
    tried: Mask
    end: Floats
    tail: Floats
    widening: Floats
    warmth: Floats
    unsure_warmth: Floats  # these two are no remarks
    older_warmth: Floats
    borrowed: Mask


class Batch(NamedTuple):
    """Records in order of slot, and what fitting them as lone pulses showed."""

    slots: Ints
    frames: Ints
    signed: Mask  # as their headers say
    records: Stitched
    delays: Ints | None  # in samples, that align them
    early: Floats  # those, less the usual one
    slope: Floats  # the fall across the pretrigger samples
    misfit: Mask


def lowest_level(signed: Mask, bank_signed: Floats) -> Floats:
    """Where the 16-bit range starts, if either the record or the calibration run was signed."""
    return np.float32(-cuts.HALF_RANGE) * (signed | (bank_signed > 0))


def in_range(level: Floats, lowest: Floats) -> Floats:
    """A level as 16 bits from `lowest` would hold it."""
    return level - cuts.SAMPLE_RANGE * np.floor((level - lowest) / cuts.SAMPLE_RANGE)

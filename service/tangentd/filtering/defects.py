"""Naming what is wrong with a suspect record, from its samples. Records are (n, N)."""

from typing import NamedTuple

import numpy as np

from tangentd.arrays import Floats, Ints, Mask, Samples
from tangentd.bank import Limits
from tangentd.events import Flag
from tangentd.filtering import cuts
from tangentd.filtering.batch import Batch
from tangentd.filtering.kernel import Kernel
from tangentd.records import fold

SIGN_BIT = 0x8000  # flipping it puts signed samples in order, as unsigned ones
TOP_RAIL = 0xFFFF


class Top(NamedTuple):
    level: Samples  # (n,): the furthest from where each record starts
    repeats: Ints  # (n,): how many samples have it


def reaches_rail(raw: Samples, signed: bool, touching: bool = True) -> Mask:
    """Which records wrap past an end of the range, or touch it, when read as `signed` or not."""
    levels = raw ^ np.uint16(SIGN_BIT) if signed else raw
    low = levels.min(axis=1)
    high = levels.max(axis=1)
    found = touching & ((low == 0) | (high == TOP_RAIL))
    wide = np.flatnonzero(high - low > SIGN_BIT)
    found[wide] |= (np.abs(np.diff(levels[wide].astype(np.int32))) > SIGN_BIT).any(axis=1)
    return found


def furthest(raw: Samples) -> Top:
    excursion = np.abs((raw - raw[:, :1]).view(np.int16))
    rows = np.arange(len(raw))
    at = excursion.argmax(axis=1)
    return Top(raw[rows, at], np.count_nonzero(excursion == excursion[rows, at, None], axis=1))


def near_an_end(baseline: Floats, lowest: Floats, peak: Floats, residual: Floats, ceiling: Floats) -> Mask:
    """Whether a fitted pulse comes near enough to the `ceiling`, or to an end of the range, for a look.

    All are (n,), in raw units. The pulse spans `baseline` to `baseline + peak`; the range starts at `lowest`.
    """
    noise = cuts.NEAR_RESIDUALS * residual
    off_centre = abs(baseline + peak / 2 - (lowest + cuts.HALF_RANGE))
    near_rail = off_centre + (0.5 + cuts.NEAR_RAIL) * abs(peak) + noise > cuts.HALF_RANGE - 1
    from_ceiling = abs(fold(baseline + peak - ceiling, cuts.SAMPLE_RANGE))
    return near_rail | ((ceiling >= 0) & (from_ceiling < cuts.NEAR_CEILING * abs(peak) + noise))


def is_clipped(raw: Samples, misfit: Mask, signed: Mask, limits: Limits[Floats]) -> Mask:
    """Which records reach a rail or the bank's ceiling; or, among the `misfit` ones, have a flat top.

    LJH files do not say whether samples are signed, so a record has wrapped only if it has done so both
    as its header reads and as the calibration run read.
    """
    railed = reaches_rail(raw, False)
    bank_signed = limits.signed > 0
    if signed.any() or bank_signed.any():
        as_signed = reaches_rail(raw, True)
        railed = np.where(signed, as_signed, railed) & np.where(bank_signed, as_signed, railed)
        railed |= (signed | bank_signed) & _rests_on_rail(raw ^ np.uint16(SIGN_BIT))
    top = furthest(raw)
    return railed | (top.level == limits.ceiling) | (misfit & (top.repeats >= cuts.FLAT_TOP_SAMPLES))


def _rests_on_rail(levels: Samples) -> Mask:
    at_rail = (levels == 0) | (levels == TOP_RAIL)
    starts = levels.shape[1] - cuts.RAIL_SAMPLES + 1
    return np.all([at_rail[:, at : at + starts] for at in range(cuts.RAIL_SAMPLES)], axis=0).any(axis=1)


def slipped(kernel: Kernel, batch: Batch, quantum: Floats, flat_start: Mask | bool) -> Mask:
    """A lone jump of about a flux quantum, or a record that settles whole quanta from a `flat_start`."""
    steps = batch.length - 1
    if steps < 2 * cuts.SETTLED_SAMPLES:
        return np.zeros(len(batch.rows), bool)
    at, net = kernel.largest_steps(batch.samples, batch.rows)
    flat = batch.samples.reshape(-1)
    start = batch.rows * batch.length
    places = start + (at + np.array([[-1], [0], [1]])) % steps
    before, largest, after = (flat.take(places + 1) - flat.take(places)).view(np.int16) / quantum
    jump = largest - (before + after) / 2
    sudden = (abs(jump) > cuts.SLIP_MIN_JUMP) & (abs(fold(jump, 1)) < cuts.SLIP_TOLERANCE)
    sudden &= abs(before - after) < cuts.SLIP_MAX_BEND

    net = net / quantum
    drift = (flat.take(start + steps) - flat.take(start + steps - cuts.SETTLED_SAMPLES)).view(
        np.int16
    ) / quantum
    displaced = (abs(net) > cuts.SETTLED_MIN_JUMP) & (abs(fold(net, 1)) < cuts.SETTLED_TOLERANCE)
    return sudden | (displaced & flat_start & (abs(drift) < cuts.SETTLED_MAX_DRIFT))


def diagnose(kernel: Kernel, batch: Batch, misfit: Mask, limits: Limits[Floats]) -> Ints:
    """Flags. `misfit` marks residuals over their limit; one that nothing else explains is pile-up."""
    clipped = is_clipped(batch.samples.take(batch.rows, axis=0), misfit, batch.signed, limits)
    slips = misfit & slipped(kernel, batch, limits.flux_quantum, True)
    piled = misfit & ~clipped & ~slips
    return clipped * Flag.CLIPPED.value + slips * Flag.FLUX_SLIP.value + piled * Flag.PILEUP.value

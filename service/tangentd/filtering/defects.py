"""Naming what is wrong with a suspect record, from its samples."""

import numpy as np

from tangentd.bank import Limits
from tangentd.events import Flag
from tangentd.records import Array, fold

FLAT_TOP_SAMPLES = 6  # saturation short of the 16-bit rails repeats one level exactly
END_SAMPLES = 8


def reaches_rail(raw: Array, signed: bool, touching: bool = True) -> Array:
    """Which uint16 records (n, N) wrap past an end of the range, or touch it, read as signed or not."""
    levels = raw ^ np.uint16(0x8000) if signed else raw
    low = levels.min(axis=1)
    high = levels.max(axis=1)
    found = touching & ((low == 0) | (high == 0xFFFF))
    wide = np.flatnonzero(high - low > 0x8000)
    found[wide] |= (np.abs(np.diff(levels[wide].astype(np.int32))) > 0x8000).any(axis=1)
    return found


def diagnose(raw: Array, misfit: Array, signed: Array, limits: Limits[Array]) -> Array:
    """Flags for uint16 records (n, N). `misfit` marks those whose residual is over its limit.

    LJH files do not say whether samples are signed, so a record has wrapped only if it has done so both
    as its header reads and as the calibration run read.
    """
    railed = reaches_rail(raw, False)
    bank_signed = limits.signed > 0
    if signed.any() or bank_signed.any():
        as_signed = reaches_rail(raw, True)
        railed = np.where(signed, as_signed, railed) & np.where(bank_signed, as_signed, railed)
        railed |= np.where(signed | bank_signed, _rests_on_rail(raw ^ np.uint16(0x8000)), False)
    top, repeats = furthest(raw)
    clipped = railed | (top == limits.ceiling) | (misfit & (repeats >= FLAT_TOP_SAMPLES))
    slips = misfit & slipped(raw, limits.flux_quantum, True)
    piled = misfit & ~clipped & ~slips
    return (clipped * Flag.CLIPPED.value + slips * Flag.FLUX_SLIP.value + piled * Flag.PILEUP.value).astype(
        "<u4"
    )


def near_an_end(baseline: Array, lowest: Array, peak: Array, residual: Array, ceiling: Array) -> Array:
    """Whether a pulse comes near enough to the `ceiling`, or an end of the range, for a look."""
    near_rail = abs(baseline - lowest + peak / 2 - 32768) + 0.52 * abs(peak) + 6 * residual > 32767
    return near_rail | (
        (ceiling >= 0) & (abs(fold(baseline + peak - ceiling, 65536)) < 0.2 * abs(peak) + 6 * residual)
    )


def _rests_on_rail(levels: Array) -> Array:
    at_rail = (levels == 0) | (levels == 0xFFFF)
    return (at_rail[:, :-2] & at_rail[:, 1:-1] & at_rail[:, 2:]).any(axis=1)


def furthest(raw: Array) -> tuple[Array, Array]:
    """Each record's furthest level from where it starts, and how many samples have that level."""
    excursion = np.abs((raw - raw[:, :1]).view(np.int16))
    rows = np.arange(len(raw))
    at = excursion.argmax(axis=1)
    return raw[rows, at], np.count_nonzero(excursion == excursion[rows, at, None], axis=1)


def slipped(raw: Array, quantum: Array, flat_start: Array | bool) -> Array:
    """A lone jump of about a flux quantum, or a record that settles whole quanta from a `flat_start`."""
    steps = np.diff(raw).view(np.int16)
    if steps.shape[1] < 2 * END_SAMPLES:
        return np.zeros(len(steps), bool)
    rows = np.arange(len(steps))
    at = np.abs(steps).argmax(axis=1)
    before, jump, after = (
        steps[rows, (at + shift) % steps.shape[1]].astype(np.float32) for shift in (-1, 0, 1)
    )
    lone = jump - (before + after) / 2
    sudden = (abs(lone) > 0.8 * quantum) & (abs(fold(lone, quantum)) < 0.1 * quantum)
    sudden &= abs(before - after) < 0.25 * quantum
    net = steps.sum(axis=1, dtype=np.int32)
    settled = abs(steps[:, -END_SAMPLES:].sum(axis=1, dtype=np.int32)) < 0.02 * quantum
    return sudden | (
        settled & flat_start & (abs(net) > 0.5 * quantum) & (abs(fold(net, quantum)) < 0.2 * quantum)
    )

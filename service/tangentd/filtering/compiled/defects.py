"""What is wrong with a suspect record: `defects`."""

import numpy as np

from tangentd.events import Flag
from tangentd.filtering.compiled.basics import compiled, fold, real
from tangentd.filtering.defects import END_SAMPLES, FLAT_TOP_SAMPLES
from tangentd.filtering.stacks import Channel
from tangentd.records import Array

_CLIPPED = Flag.CLIPPED.value
_FLUX_SLIP = Flag.FLUX_SLIP.value
_PILEUP = Flag.PILEUP.value
_SIGN = 0x8000


@compiled
def _reaches_rail(raw: Array, flip: int) -> bool:
    low = np.uint16(0xFFFF)
    high = np.uint16(0)
    for at in range(len(raw)):
        level = np.uint16(raw[at] ^ np.uint16(flip))
        low = min(low, level)
        high = max(high, level)
    if low == 0 or high == 0xFFFF:
        return True
    for at in range(1, len(raw) * (high - low > _SIGN)):
        if abs((np.int64(raw[at]) ^ flip) - (np.int64(raw[at - 1]) ^ flip)) > _SIGN:
            return True
    return False


@compiled
def _step(raw: Array, at: int, before: int) -> np.int16:
    return np.int16(raw[at] - raw[before])


@compiled
def is_clipped(own: Channel, raw: Array, misfit: bool, signed: bool) -> bool:
    railed = _reaches_rail(raw, _SIGN * signed) and _reaches_rail(raw, _SIGN * (own.signed > 0))
    resting = 0
    for at in range(len(raw) * (signed or own.signed > 0)):
        resting = resting + 1 if raw[at] == _SIGN or raw[at] == _SIGN - 1 else 0
        railed |= resting >= 3
    if railed or not (misfit or own.ceiling >= 0):
        return railed
    furthest = np.int16(0)
    repeats = np.int32(0)
    origin = raw[0]
    for at in range(len(raw)):
        furthest = max(furthest, np.int16(abs(np.int16(raw[at] - origin))))
    for at in range(len(raw)):
        repeats = np.int32(repeats + np.int32(np.int16(abs(np.int16(raw[at] - origin))) == furthest))
    for at in range(len(raw) * (own.ceiling >= 0)):
        if abs(_step(raw, at, 0)) == furthest:
            railed = raw[at] == own.ceiling
            break
    return railed or (misfit and int(repeats) >= FLAT_TOP_SAMPLES)


@compiled
def slipped(raw: Array, quantum: float, flat_start: bool) -> bool:
    count = len(raw) - 1
    largest = np.int16(0)
    net = np.int32(0)
    later = raw[1:]
    if count < 2 * END_SAMPLES:
        return False
    for at in range(count):
        step = np.int16(later[at] - raw[at])
        largest = max(largest, np.int16(abs(step)))
        net = np.int32(net + np.int32(step))
    for at in range(count * (largest > 0.4 * quantum)):
        if abs(_step(raw, at + 1, at)) == largest:
            previous = (at - 1) % count
            following = (at + 1) % count
            before = real(_step(raw, previous + 1, previous))
            after = real(_step(raw, following + 1, following))
            lone = _step(raw, at + 1, at) - (before + after) / 2
            if (
                abs(lone) > 0.8 * quantum
                and abs(fold(lone, quantum)) < 0.1 * quantum
                and abs(before - after) < 0.25 * quantum
            ):
                return True
            break
    ending = 0
    for at in range(count - END_SAMPLES, count):
        ending += int(_step(raw, at + 1, at))
    settled = flat_start and abs(ending) < 0.02 * quantum
    return settled and abs(real(net)) > 0.5 * quantum and abs(fold(real(net), quantum)) < 0.2 * quantum


@compiled
def diagnose(own: Channel, raw: Array, misfit: bool, signed: bool) -> int:
    clipped = is_clipped(own, raw, misfit, signed)
    slips = misfit and slipped(raw, own.flux_quantum, misfit)
    return clipped * _CLIPPED + slips * _FLUX_SLIP + (misfit and not clipped and not slips) * _PILEUP


@compiled
def near_an_end(own: Channel, baseline: float, lowest: float, peak: float, residual: float) -> bool:
    if abs(baseline - lowest + peak / 2 - 32768) + 0.52 * abs(peak) + 6 * residual > 32767:
        return True
    return (
        own.ceiling >= 0
        and abs(fold(baseline + peak - own.ceiling, 65536.0)) < 0.2 * abs(peak) + 6 * residual
    )

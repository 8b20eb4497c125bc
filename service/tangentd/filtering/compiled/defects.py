"""What is wrong with a suspect record: `defects`."""

import numpy as np

from tangentd.arrays import Samples
from tangentd.events import Flag
from tangentd.filtering import cuts
from tangentd.filtering.compiled.basics import compiled, double, fold
from tangentd.filtering.defects import SIGN_BIT, TOP_RAIL
from tangentd.filtering.kernel_arrays import Channel

_CLIPPED = Flag.CLIPPED.value
_FLUX_SLIP = Flag.FLUX_SLIP.value
_PILEUP = Flag.PILEUP.value


@compiled
def _reaches_rail(raw: Samples, flip: int) -> bool:
    low = np.uint16(TOP_RAIL)
    high = np.uint16(0)
    for at in range(len(raw)):
        level = np.uint16(raw[at] ^ np.uint16(flip))
        low = min(low, level)
        high = max(high, level)
    if low == 0 or high == TOP_RAIL:
        return True
    for at in range(1, len(raw) * (high - low > SIGN_BIT)):
        if abs((np.int64(raw[at]) ^ flip) - (np.int64(raw[at - 1]) ^ flip)) > SIGN_BIT:
            return True
    return False


@compiled
def _step(raw: Samples, at: int, before: int) -> np.int16:
    return np.int16(raw[at] - raw[before])


@compiled
def is_clipped(channel: Channel, raw: Samples, misfit: bool, signed: bool) -> bool:
    railed = _reaches_rail(raw, SIGN_BIT * signed) and _reaches_rail(raw, SIGN_BIT * (channel.signed > 0))
    resting = 0
    for at in range(len(raw) * (signed or channel.signed > 0)):
        resting = resting + 1 if raw[at] == SIGN_BIT or raw[at] == SIGN_BIT - 1 else 0
        railed |= resting >= cuts.RAIL_SAMPLES
    if railed or not (misfit or channel.ceiling >= 0):
        return railed
    furthest = np.int16(0)
    repeats = np.int32(0)
    origin = raw[0]
    for at in range(len(raw)):
        furthest = max(furthest, np.int16(abs(np.int16(raw[at] - origin))))
    for at in range(len(raw)):
        repeats = np.int32(repeats + np.int32(np.int16(abs(np.int16(raw[at] - origin))) == furthest))
    for at in range(len(raw) * (channel.ceiling >= 0)):
        if abs(_step(raw, at, 0)) == furthest:
            railed = raw[at] == channel.ceiling
            break
    return railed or (misfit and int(repeats) >= cuts.FLAT_TOP_SAMPLES)


@compiled
def slipped(raw: Samples, quantum: float, flat_start: bool) -> bool:
    count = len(raw) - 1
    largest = np.int16(0)
    net = np.int32(0)
    later = raw[1:]
    if count < 2 * cuts.SETTLED_SAMPLES:
        return False
    for at in range(count):
        step = np.int16(later[at] - raw[at])
        largest = max(largest, np.int16(abs(step)))
        net = np.int32(net + np.int32(step))
    for at in range(count * (largest > cuts.SLIP_MIN_JUMP / 2 * quantum)):
        if abs(_step(raw, at + 1, at)) == largest:
            previous = (at - 1) % count
            following = (at + 1) % count
            before = double(_step(raw, previous + 1, previous))
            after = double(_step(raw, following + 1, following))
            jump = _step(raw, at + 1, at) - (before + after) / 2
            if (
                abs(jump) > cuts.SLIP_MIN_JUMP * quantum
                and abs(fold(jump, quantum)) < cuts.SLIP_TOLERANCE * quantum
                and abs(before - after) < cuts.SLIP_MAX_BEND * quantum
            ):
                return True
            break
    ending = 0
    for at in range(count - cuts.SETTLED_SAMPLES, count):
        ending += int(_step(raw, at + 1, at))
    settled = flat_start and abs(ending) < cuts.SETTLED_MAX_DRIFT * quantum
    displaced = abs(double(net)) > cuts.SETTLED_MIN_JUMP * quantum
    return settled and displaced and abs(fold(double(net), quantum)) < cuts.SETTLED_TOLERANCE * quantum


@compiled
def diagnose(channel: Channel, raw: Samples, misfit: bool, signed: bool) -> int:
    clipped = is_clipped(channel, raw, misfit, signed)
    slips = misfit and slipped(raw, channel.flux_quantum, misfit)
    return clipped * _CLIPPED + slips * _FLUX_SLIP + (misfit and not clipped and not slips) * _PILEUP


@compiled
def near_an_end(channel: Channel, baseline: float, lowest: float, peak: float, residual: float) -> bool:
    noise = cuts.NEAR_RESIDUALS * residual
    off_centre = abs(baseline + peak / 2 - (lowest + cuts.HALF_RANGE))
    if off_centre + (0.5 + cuts.NEAR_RAIL) * abs(peak) + noise > cuts.HALF_RANGE - 1:
        return True
    from_ceiling = abs(fold(baseline + peak - channel.ceiling, cuts.SAMPLE_RANGE))
    return channel.ceiling >= 0 and from_ceiling < cuts.NEAR_CEILING * abs(peak) + noise

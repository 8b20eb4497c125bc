"""Pulses fit for modelling, and judging one against the others."""

from dataclasses import dataclass

import numpy as np

from tangentd.arrays import Floats, Mask, Samples
from tangentd.errors import BuildError
from tangentd.robust import median, robust_sigma

MIN_PULSES = 40
_NEIGHBOURS = 15  # pulses of like size
_UNLIKE = 3.0  # times their usual distance from their median shape
_RINGS = 0.02  # of the peak, below the baseline
_FALL_LEVELS = (0.08, 0.01)  # of the peak: between these, a TES is linear and the noise is still small
_LONGEST_FALL = 10  # records
_PULSE_SWING = 5.0  # times the swing before the trigger
_ENVELOPE_PULSES = 30  # for each of its points
_ENVELOPE_POINTS = 24
_ENVELOPE_EXCESS = 1.4  # by which a point may pass the middle one's, beyond growing as size squared


@dataclass(frozen=True)
class Pulses:
    """Baseline-subtracted records, and what was learnt from them before any model.

    quiet: how many samples at the start come before any pulse.
    onset: the sample at which pulses start. It is measured, so the header's convention does not matter.
    """

    samples: Floats  # (n, N) float32
    baseline: Floats  # (n,): what was subtracted, reading the samples as unsigned
    quiet: int
    onset: int
    polarity: int

    def rms(self, rows: Floats) -> Floats:
        """The pulse rms (Section V-A) of baseline-subtracted rows (n, N)."""
        after = rows[:, self.onset :]
        return np.sqrt(np.einsum("ij,ij->i", after, after, dtype=float) / after.shape[1])


def unwrap(raw: Samples) -> Floats:
    """uint16 records (n, N) relative to their first samples, with no jumps where 16 bits wrap."""
    levels = (raw - raw[:, :1]).view(np.int16).astype(np.float32)
    tall = np.ptp(levels, axis=1) >= 1 << 15  # only these can have wrapped
    levels[tall, 1:] = np.cumsum(np.diff(raw[tall]).view(np.int16), axis=1, dtype=np.float32)
    return levels


def pulse_share(raw: Samples, presamples: int) -> float:
    """The share of records that swing much further after the trigger than before it."""
    levels = unwrap(raw[:: max(1, len(raw) // 300)])
    before = max(2, presamples - max(4, presamples // 8))
    levels -= levels[:, :before].mean(axis=1, keepdims=True)
    usual = np.median(np.abs(levels[:, :before]).max(axis=1))
    return float(np.mean(np.abs(levels[:, before:]).max(axis=1) > _PULSE_SWING * max(usual, 0.5)))


def rings(pulse: Floats) -> bool:
    """Whether an upward pulse (N,) swings below its baseline."""
    return bool(-1 < pulse[pulse.argmax() :].min() / pulse.max() < -_RINGS)


def fall_time(pulse: Floats) -> float:
    """The time constant of an upward pulse (N,), in samples, as late as it can be measured.

    It is from a straight line through the logarithm of the decay, weighted as for equal noise. For a pulse
    that rings, it is from the ratio of the peak to the trough that follows.
    """
    decay = pulse[pulse.argmax() :] / pulse.max()
    if rings(pulse):
        return float(decay.argmin() / -np.log(-decay.min()))
    high, low = (int(np.argmax(np.append(decay[:-1] < level, True))) for level in _FALL_LEVELS)
    late = np.maximum(decay[min(high, 2 * low // 3) : low + 1], _FALL_LEVELS[1] / 10)
    if len(late) < 3:
        return 1.0
    rate = -np.polyfit(np.arange(len(late)), np.log(late), 1, w=late)[0]
    return float(1 / np.clip(rate, 1 / (_LONGEST_FALL * len(pulse)), 1))


def require_enough(count: int, of: int) -> None:
    if count < MIN_PULSES:
        raise BuildError(
            f"too few pulses: {count} clean ones among {of} records, and {MIN_PULSES} are needed"
        )


def resemble_neighbours(pulses: Pulses, rms: Floats) -> Mask:
    """Which pulses look like the others of about their size. It spares the first fit the worst outliers."""
    distance = np.empty(len(rms))
    usual = np.empty(len(rms))
    for group in np.array_split(np.argsort(rms, kind="stable"), max(1, len(rms) // _NEIGHBOURS)):
        shapes = pulses.samples[group] / rms[group, None].astype(np.float32)
        middle = np.sort(shapes, axis=0)[(len(group) - 1) // 2 : len(group) // 2 + 1].mean(axis=0)
        distance[group] = (shapes - middle).std(axis=1)
        usual[group] = median(distance[group])
    # Small pulses are noisier in proportion. A group that is scattered for no such reason is all pile-up.
    allowed = _UNLIKE * np.median(usual) * np.maximum(1, np.median(rms) / rms)
    return distance < _UNLIKE * np.minimum(usual, allowed)


@dataclass(frozen=True)
class Envelope:
    """How a positive measure of misfit runs with pulse size, among mostly clean pulses."""

    sizes: Floats
    medians: Floats
    spread: float  # of its logarithm, upward
    lower_spread: float  # and downward, which no spoilt pulse adds to

    @classmethod
    def of(cls, size: Floats, values: Floats) -> "Envelope":
        logs = np.log(values + 1e-9)
        groups = np.array_split(
            np.argsort(size, kind="stable"), int(np.clip(len(size) // _ENVELOPE_PULSES, 1, _ENVELOPE_POINTS))
        )
        sizes = np.array([median(size[group]) for group in groups])
        medians = np.array([median(logs[group]) for group in groups])
        # Above the top line there may be nothing but pile-up, which must not set its own standard.
        growth = 2 * np.log(np.maximum(1, sizes / np.median(sizes)))
        medians = np.minimum(medians, np.median(medians) + np.log(_ENVELOPE_EXCESS) + growth)
        excess = logs - np.interp(size, sizes, medians)
        return cls(
            sizes,
            np.exp(medians),
            *(robust_sigma(half, 0) for half in (excess[excess >= 0], excess[excess <= 0])),
        )

    def typical(self, size: Floats) -> Floats:
        return np.interp(size, self.sizes, self.medians)

    def limit(self, size: Floats, sigmas: float, at_least: float) -> Floats:
        return self.typical(size) * max(at_least, float(np.exp(sigmas * self.spread)))

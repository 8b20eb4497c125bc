"""Which records hold one whole pulse on a quiet baseline, judged with no model.

A limit that is learnt from spoilt records lets them through. These tests lean only on medians of the whole
run, on the noise, and on what a lone pulse cannot do, so they hold when most records are spoilt.
"""

import dataclasses
import enum
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from tangentd.bank import NO_CEILING
from tangentd.errors import BuildError
from tangentd.filtering.defects import FLAT_TOP_SAMPLES, furthest, reaches_rail
from tangentd.filtering.onsets import LEVEL_SAMPLES, first_samples, rising
from tangentd.pulse_model.pulses import unwrap
from tangentd.records import Array, fold
from tangentd.robust import robust_sigma

_BLOCK = 512
_SURVEYED = 600
_WIDEST_WANDER = 12  # samples either side of the usual onset
# Of the noise, and of the pulse's own height.
_EDGE_SIGMAS = 6.0
_EDGE_SHARE = 0.005
_TAIL_SIGMAS = 3.5
_KEPT_BY_GAPS = 400


class Fault(enum.IntEnum):
    NONE = 0
    CLIPPED = 1
    NO_PULSE = 2
    SECOND_PULSE = 3
    TAIL = 4
    FLUX_SLIP = 5


@dataclass(frozen=True)
class Outline:
    """The usual pulse's landmarks, in samples. They are measured, so the header's convention is no matter."""

    polarity: int
    signed: bool
    quiet: int  # this many samples come before any pulse
    onset: int
    steepest: int
    peak: int
    fall: float  # the tail's time constant
    height: float
    noise: float  # rms, before the pulses

    @property
    def rise(self) -> slice:
        """A stretch that holds every pulse's rise, and a little before it."""
        return slice(max(0, self.quiet - LEVEL_SAMPLES), self.peak + self.onset - self.quiet + 2)

    def upright(self, raw: Array) -> Array:
        """Records with their pulses upward from zero."""
        levels = unwrap(raw)
        levels -= levels[:, : self.quiet].mean(axis=1, keepdims=True)
        return levels * np.float32(self.polarity)

    def onsets(self, raw: Array) -> Array:
        levels = rising(raw[:, self.rise], self.polarity)
        return self.rise.start + first_samples(levels, 5 * self.noise, 0.01)


def tail_filter(quiet: int) -> Array:
    """How far a record falls across its first `quiet` samples."""
    ramp = np.linspace(0.5, -0.5, quiet)
    return ramp / (ramp @ ramp)


def outline(raw: Array) -> Outline:
    raw = raw[:: max(1, len(raw) // _SURVEYED)]
    wraps = [reaches_rail(raw, signed, touching=False).mean() for signed in (False, True)]
    levels = unwrap(raw)
    swing = np.ptp(levels, axis=1)
    tall = swing >= 0.5 * np.quantile(swing, 0.9)
    typical = np.median(levels[tall], axis=0)
    peak = int(np.abs(typical).argmax())
    polarity = 1 if typical[peak] > 0 else -1
    typical *= polarity
    below = np.flatnonzero(typical[:peak] < 0.02 * typical[peak])
    onset = int(below[-1]) + 1 if len(below) else 0
    quiet = onset - max(4, (peak - onset) // 3)
    if quiet < 4 or onset > raw.shape[1] - 8:
        raise BuildError(f"pulses start at sample {onset} of {raw.shape[1]}, too near an end of the record")
    early = max(quiet // 2, quiet - _WIDEST_WANDER)
    scatter = levels[:, :early].std(axis=1)
    noise = max(float(np.quantile(scatter, 0.2)), 0.3)  # tails raise the rest
    steepest = onset + int(np.diff(typical[onset - 1 : peak + 1]).argmax())
    found = Outline(
        polarity,
        wraps[0] > wraps[1] + 0.25,
        early,
        onset,
        steepest,
        peak,
        _fall(typical[peak:]),
        typical[peak],
        noise,
    )
    calm = raw[(scatter < 3 * noise) & (swing > 30 * noise)]
    earliest = int(np.quantile(found.onsets(calm), 0.02)) if len(calm) else onset
    return dataclasses.replace(found, quiet=max(early, min(quiet, earliest - 3)))


def _fall(decay: Array) -> float:
    """From a pulse after its peak: the time constant over the lowest stretch that can be measured."""
    last = int(np.argmax(np.append(decay[: len(decay) * 9 // 10] < 0.05 * decay[0], True)))
    first = last // 2
    drop = max(decay[first], 1.0) / max(decay[last], 0.02 * decay[0])
    return float((last - first) / np.log(max(drop, 1.05)))


@dataclass(frozen=True)
class Screen:
    outline: Outline
    ceiling: float
    flat_top: int  # this many samples at the top level mean clipping
    edge_noise: float
    slope_noise: float
    remainder: float  # a pulse's level at the record's end, over its level a little earlier
    flux_quantum: float
    gaps: tuple[float, float]  # the fewest frames from the trigger before, and to the next

    def faults(self, raw: Array, gaps: Array) -> Array:
        """A `Fault` for each uint16 record (n, N). `gaps` (n, 2) are the frames to its neighbours."""
        blocks = (slice(start, start + _BLOCK) for start in range(0, max(len(raw), 1), _BLOCK))
        return np.concatenate([self._faults(raw[rows], gaps[rows]) for rows in blocks])

    def _faults(self, raw: Array, gaps: Array) -> Array:
        shape = self.outline
        levels = shape.upright(raw)
        top, repeats = furthest(raw)
        height = levels[:, shape.onset : 2 * shape.peak - shape.onset + 1].mean(axis=1)
        no_pulse = height < max(4 * shape.noise, 0.01 * shape.height)
        earlier, last = _ends(levels, shape)
        step = (last - self.remainder * earlier) / (1 - self.remainder) / self.flux_quantum
        found = {
            Fault.CLIPPED: reaches_rail(raw, shape.signed)
            | (top == self.ceiling)
            | ((repeats >= self.flat_top) & ~no_pulse),
            Fault.SECOND_PULSE: self._second_edges(levels, shape.onsets(raw), height) & ~no_pulse,
            Fault.TAIL: levels[:, : shape.quiet] @ tail_filter(shape.quiet) > _TAIL_SIGMAS * self.slope_noise,
            Fault.NO_PULSE: no_pulse,
            Fault.FLUX_SLIP: (np.abs(step) > 0.5) & (np.abs(fold(step, 1)) < 0.3),
        }
        found[Fault.SECOND_PULSE] |= gaps[:, 1] < self.gaps[1]
        found[Fault.TAIL] |= gaps[:, 0] < self.gaps[0]
        return np.select(list(found.values()), list(found), Fault.NONE)

    def _second_edges(self, levels: Array, onsets: Array, height: Array) -> Array:
        """Only on its own rise does a lone pulse both climb and steepen."""
        shape = self.outline
        climb, span = _climb(levels, shape)
        edge = np.minimum(climb[:, span:], climb[:, span:] - climb[:, :-span])
        ends = np.arange(edge.shape[1]) + 2 * span  # the last sample that each value leans on
        own = (ends >= onsets[:, None] - 2 * span) & (
            ends <= onsets[:, None] + shape.steepest - shape.onset + 3 * span
        )
        return np.where(own, 0, edge).max(axis=1) > _EDGE_SIGMAS * self.edge_noise + _EDGE_SHARE * height


def _climb(levels: Array, shape: Outline) -> tuple[Array, int]:
    span = int(np.clip((shape.peak - shape.onset) // 4, 2, levels.shape[1] // 8))
    smooth = ndimage.uniform_filter1d(levels, span, axis=1, origin=(span - 1) // 2, mode="nearest")
    return smooth[:, span:] - smooth[:, :-span], span


def _ends(levels: Array, shape: Outline) -> tuple[Array, Array]:
    """The mean levels half-way from the peak to the record's end, and at the end."""
    count = max(1, (levels.shape[1] - shape.peak) // 20)
    middle = (shape.peak + levels.shape[1]) // 2
    return levels[:, middle : middle + count].mean(axis=1), levels[:, -count:].mean(axis=1)


def _ceiling(raw: Array, shape: Outline, flat_top: int) -> float:
    """A level that many pulses stop at exactly, some for several samples, and that hardly any pass."""
    top, repeats = furthest(raw)
    flat = top[repeats >= flat_top]
    if len(flat) < 2:
        return NO_CEILING
    level = np.bincount(flat).argmax()
    beyond = shape.polarity * fold(top - float(level), 65536)
    stopped = np.count_nonzero(beyond == 0)
    passing = np.count_nonzero((beyond > 0) & (beyond < 10 * shape.noise))
    return float(level) if stopped >= 2 and passing < 0.2 * stopped else NO_CEILING


def _least_gaps(gaps: Array, shape: Outline) -> tuple[float, float]:
    """Far enough for a tail to sink under the noise, unless too few records would be left.

    The next trigger counts only where its edge would merge with this one's.
    """
    rise = shape.peak - shape.onset
    if np.median(gaps) < 2 * rise:  # these frames do not count samples
        return 0.0, 0.0
    settled = rise + shape.fall * np.log(1 + 30 * shape.height / shape.noise)
    kept = min(0.6, max(0.1, _KEPT_BY_GAPS / len(gaps)))
    return min(settled, float(np.quantile(gaps[:, 0], 1 - kept, method="lower"))), 2.0 * rise


def learn_screen(raw: Array, gaps: Array, flux_quantum: float) -> Screen:
    shape = outline(raw)
    some = raw[:: max(1, len(raw) // _SURVEYED)]
    levels = shape.upright(some)
    slopes = levels[:, : shape.quiet] @ tail_filter(shape.quiet)
    # A tail can only fall, so the records that rise show the noise alone.
    white = shape.noise * float(np.linalg.norm(tail_filter(shape.quiet)))
    climb, span = _climb(levels[:, : max(shape.quiet, 16)], shape)
    rises = slopes[(slopes < 0) & (levels[:, : shape.quiet].std(axis=1) < 3 * shape.noise)]
    earlier, last = _ends(levels, shape)
    unfinished = earlier > 0.02 * shape.height
    # With little noise, a slow top repeats its level by nature.
    flat_top = FLAT_TOP_SAMPLES + int((shape.peak - shape.onset) / (2 * shape.noise))
    return Screen(
        outline=shape,
        ceiling=_ceiling(raw, shape, flat_top),
        flat_top=flat_top,
        edge_noise=max(robust_sigma(climb[:, span:] - climb[:, :-span]), shape.noise / np.sqrt(span)),
        slope_noise=max(white, robust_sigma(rises, centre=0) * (1 + 2 / len(rises)) if len(rises) else 0),
        remainder=float(np.clip(np.median(last[unfinished] / earlier[unfinished]), 0, 0.9))
        if unfinished.mean() > 0.5
        else 0.0,
        flux_quantum=flux_quantum,
        gaps=_least_gaps(gaps, shape),
    )

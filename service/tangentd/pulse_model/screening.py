"""Which records hold one whole pulse on a quiet baseline, judged with no model.

A limit that is learnt from spoilt records lets them through. These tests lean only on medians of the whole
run, on the noise, and on what a lone pulse cannot do, so they hold when most records are spoilt.
"""

import dataclasses
import enum
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from tangentd.arrays import Floats, Ints, Mask, Samples
from tangentd.bank import NO_CEILING
from tangentd.errors import BuildError
from tangentd.filtering.cuts import FLAT_TOP_SAMPLES, LEVEL_SAMPLES, SAMPLE_RANGE
from tangentd.filtering.defects import furthest, reaches_rail
from tangentd.filtering.onsets import first_samples, rising
from tangentd.filtering.samples import edge_strength
from tangentd.pulse_model.pulses import fall_time, unwrap
from tangentd.records import fold
from tangentd.robust import robust_sigma

ONSET_SIGMAS = 5.0  # of the noise, above which a pulse has begun
_BLOCK = 512  # records at a time
_SURVEYED = 600

# The usual pulse.
_TALL_QUANTILE = 0.9  # pulses of over half this one's swing make it
_ONSET_SHARE = 0.02  # of its height
_EARLIEST_QUANTILE = 0.02  # of the onsets
_WIDEST_WANDER = 12  # samples either side of the usual onset
_QUIET_QUANTILE = 0.2  # of the scatter before the pulses, which is the noise: tails raise the rest
LEAST_NOISE = 0.3  # raw units: rounding gives this much
_CALM_SIGMAS = 3.0  # a record that scatters by less before its pulse lies on no tall tail
_CLEAR_SIGMAS = 30.0  # a pulse this tall has a plain onset
_SIGNED_EXCESS = 0.25  # the share of records that wrap only if they are read as unsigned

# Faults.
_NO_PULSE_SIGMAS = 4.0
_NO_PULSE_SHARE = 0.01  # of the usual height
_EDGE_SIGMAS = 6.0  # of the noise
_EDGE_SHARE = 0.005  # of the pulse's own height
_TAIL_SIGMAS = 3.5
_SLIP_TOLERANCE = 0.3  # quanta from a whole number, since the tail's end is only estimated
_MOST_REMAINDER = 0.9
_PASSING_SIGMAS = 10.0  # a level is a ceiling if, within this above it,
_PASSING_SHARE = 0.2  # fewer than this share of as many pulses pass it as stop at it
_SUNK = 30.0  # times below the noise: a tail that no longer matters
_KEPT_BY_GAPS = 400  # records, if that is within these shares of the run:
_KEPT_SHARES = (0.1, 0.6)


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

    @property
    def settled(self) -> float:
        """The samples from a pulse's onset until its tail has sunk under the noise."""
        return self.peak - self.onset + self.fall * float(np.log(1 + _SUNK * self.height / self.noise))

    def upright(self, raw: Samples) -> Floats:
        """Records with their pulses upward from zero."""
        levels = unwrap(raw)
        levels -= levels[:, : self.quiet].mean(axis=1, keepdims=True)
        return levels * np.float32(self.polarity)

    def onsets(self, raw: Samples) -> Ints:
        levels = rising(raw[:, self.rise], self.polarity)
        return self.rise.start + first_samples(levels, ONSET_SIGMAS * self.noise, _ONSET_SHARE / 2)


def tail_filter(quiet: int) -> Floats:
    """How far a record falls across its first `quiet` samples."""
    ramp = np.linspace(0.5, -0.5, quiet)
    return ramp / (ramp @ ramp)


def outline(raw: Samples) -> Outline:
    """From the median of the taller records (n, N)."""
    raw = raw[:: max(1, len(raw) // _SURVEYED)]
    unsigned_wraps, signed_wraps = (
        reaches_rail(raw, signed, touching=False).mean() for signed in (False, True)
    )
    levels = unwrap(raw)
    swing = np.ptp(levels, axis=1)
    typical = np.median(levels[swing >= np.quantile(swing, _TALL_QUANTILE) / 2], axis=0)
    peak = int(np.abs(typical).argmax())
    polarity = 1 if typical[peak] > 0 else -1
    typical *= polarity
    below = np.flatnonzero(typical[:peak] < _ONSET_SHARE * typical[peak])
    onset = int(below[-1]) + 1 if len(below) else 0
    quiet = onset - max(4, (peak - onset) // 3)
    if quiet < 4 or onset > raw.shape[1] - 8:
        raise BuildError(f"pulses start at sample {onset} of {raw.shape[1]}, too near an end of the record")
    surely_quiet = max(quiet // 2, quiet - _WIDEST_WANDER)
    scatter = levels[:, :surely_quiet].std(axis=1)
    noise = max(float(np.quantile(scatter, _QUIET_QUANTILE)), LEAST_NOISE)
    found = Outline(
        polarity=polarity,
        signed=unsigned_wraps > signed_wraps + _SIGNED_EXCESS,
        quiet=surely_quiet,
        onset=onset,
        steepest=onset + int(np.diff(typical[onset - 1 : peak + 1]).argmax()),
        peak=peak,
        fall=fall_time(typical),
        height=typical[peak],
        noise=noise,
    )
    calm = raw[(scatter < _CALM_SIGMAS * noise) & (swing > _CLEAR_SIGMAS * noise)]
    earliest = int(np.quantile(found.onsets(calm), _EARLIEST_QUANTILE)) if len(calm) else onset
    return dataclasses.replace(found, quiet=max(surely_quiet, min(quiet, earliest - 3)))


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

    def faults(self, raw: Samples, gaps: Floats) -> Ints:
        """A `Fault` for each uint16 record (n, N). `gaps` (n, 2) are the frames to its neighbours."""
        blocks = (slice(start, start + _BLOCK) for start in range(0, max(len(raw), 1), _BLOCK))
        return np.concatenate([self._faults(raw[rows], gaps[rows]) for rows in blocks])

    def _faults(self, raw: Samples, gaps: Floats) -> Ints:
        shape = self.outline
        levels = shape.upright(raw)
        top, repeats = furthest(raw)
        height = levels[:, shape.onset : 2 * shape.peak - shape.onset + 1].mean(axis=1)
        no_pulse = height < max(_NO_PULSE_SIGMAS * shape.noise, _NO_PULSE_SHARE * shape.height)
        earlier, last = _ends(levels, shape)
        # A pulse ends at `remainder` times its earlier level. A slip adds the same step to both.
        step = (last - self.remainder * earlier) / (1 - self.remainder) / self.flux_quantum
        found = {
            Fault.CLIPPED: reaches_rail(raw, shape.signed)
            | (top == self.ceiling)
            | ((repeats >= self.flat_top) & ~no_pulse),
            Fault.SECOND_PULSE: self._second_edges(levels, shape.onsets(raw), height) & ~no_pulse,
            Fault.TAIL: levels[:, : shape.quiet] @ tail_filter(shape.quiet) > _TAIL_SIGMAS * self.slope_noise,
            Fault.NO_PULSE: no_pulse,
            Fault.FLUX_SLIP: (np.abs(step) > 0.5) & (np.abs(fold(step, 1)) < _SLIP_TOLERANCE),
        }
        found[Fault.SECOND_PULSE] |= gaps[:, 1] < self.gaps[1]
        found[Fault.TAIL] |= gaps[:, 0] < self.gaps[0]
        return np.select(list(found.values()), list(found), Fault.NONE)

    def _second_edges(self, levels: Floats, onsets: Ints, height: Floats) -> Mask:
        """Only on its own rise does a lone pulse both climb and steepen."""
        shape = self.outline
        smooth, span = _smoothed(levels, shape)
        edge = edge_strength(smooth, span)[:, 2 * span :]
        after_onset = np.arange(2 * span, levels.shape[1]) - onsets[:, None]
        on_rise = (after_onset >= -2 * span) & (after_onset <= shape.steepest - shape.onset + 3 * span)
        return np.where(on_rise, 0, edge).max(axis=1) > _EDGE_SIGMAS * self.edge_noise + _EDGE_SHARE * height


def _smoothed(levels: Floats, shape: Outline) -> tuple[Floats, int]:
    """Each sample's mean with those before it, over a quarter of the rise; and that span."""
    span = int(np.clip((shape.peak - shape.onset) // 4, 2, levels.shape[1] // 8))
    return ndimage.uniform_filter1d(levels, span, axis=1, origin=(span - 1) // 2, mode="nearest"), span


def _ends(levels: Floats, shape: Outline) -> tuple[Floats, Floats]:
    """The mean levels half-way from the peak to the record's end, and at the end."""
    count = max(1, (levels.shape[1] - shape.peak) // 20)
    middle = (shape.peak + levels.shape[1]) // 2
    return levels[:, middle : middle + count].mean(axis=1), levels[:, -count:].mean(axis=1)


def _ceiling(raw: Samples, shape: Outline, flat_top: int) -> float:
    """A level that many pulses stop at exactly, some for several samples, and that hardly any pass."""
    top, repeats = furthest(raw)
    flat = top[repeats >= flat_top]
    if len(flat) < 2:
        return NO_CEILING
    level = np.bincount(flat).argmax()
    beyond = shape.polarity * fold(top - float(level), SAMPLE_RANGE)
    stopped = np.count_nonzero(beyond == 0)
    passing = np.count_nonzero((beyond > 0) & (beyond < _PASSING_SIGMAS * shape.noise))
    return float(level) if stopped >= 2 and passing < _PASSING_SHARE * stopped else NO_CEILING


def _least_gaps(gaps: Floats, shape: Outline) -> tuple[float, float]:
    """Far enough for a tail to sink under the noise, unless too few records would be left.

    The next trigger counts only where its edge would merge with this one's.
    """
    rise = shape.peak - shape.onset
    if np.median(gaps) < 2 * rise:  # these frames do not count samples
        return 0.0, 0.0
    kept = np.clip(_KEPT_BY_GAPS / len(gaps), *_KEPT_SHARES)
    return min(shape.settled, float(np.quantile(gaps[:, 0], 1 - kept, method="lower"))), 2.0 * rise


def learn_screen(raw: Samples, gaps: Floats, flux_quantum: float) -> Screen:
    shape = outline(raw)
    some = raw[:: max(1, len(raw) // _SURVEYED)]
    levels = shape.upright(some)
    slopes = levels[:, : shape.quiet] @ tail_filter(shape.quiet)
    # A tail can only fall, so the records that rise show the noise alone.
    white = shape.noise * float(np.linalg.norm(tail_filter(shape.quiet)))
    smooth, span = _smoothed(levels[:, : max(shape.quiet, 16)], shape)
    steepening = smooth[:, 2 * span :] - 2 * smooth[:, span:-span] + smooth[:, : -2 * span]
    rises = slopes[(slopes < 0) & (levels[:, : shape.quiet].std(axis=1) < _CALM_SIGMAS * shape.noise)]
    earlier, last = _ends(levels, shape)
    unfinished = earlier > _ONSET_SHARE * shape.height
    remainder = np.median(last[unfinished] / earlier[unfinished]) if unfinished.mean() > 0.5 else 0
    # With little noise, a slow top repeats its level by nature.
    flat_top = FLAT_TOP_SAMPLES + int((shape.peak - shape.onset) / (2 * shape.noise))
    return Screen(
        outline=shape,
        ceiling=_ceiling(raw, shape, flat_top),
        flat_top=flat_top,
        edge_noise=max(robust_sigma(steepening), shape.noise / np.sqrt(span)),
        slope_noise=max(white, robust_sigma(rises, centre=0) * (1 + 2 / len(rises)) if len(rises) else 0),
        remainder=float(np.clip(remainder, 0, _MOST_REMAINDER)),
        flux_quantum=flux_quantum,
        gaps=_least_gaps(gaps, shape),
    )

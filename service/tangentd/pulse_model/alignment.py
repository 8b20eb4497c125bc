"""Whether a trigger wanders, and by what rule to bring its pulses together."""

from collections.abc import Sequence

import numpy as np

from tangentd.arrays import Floats, Ints, Samples
from tangentd.bank import Alignment
from tangentd.filtering.onsets import first_samples, rising
from tangentd.pulse_model.screening import ONSET_SIGMAS, Outline

_FRACTIONS = (0.003, 0.03, 0.3)  # the lowest puts a sharp onset's corner at the edge of the modelled times
_STEADY_SAMPLES = 1.4  # a steady trigger leaves pulses spread over one sample
_GROUP = 40  # pulses of like height
_MOST_GROUPS = 12
_TALL_SIGMAS = 40.0  # of the noise: a smaller pulse's onset is too uncertain
_SPREAD_QUANTILES = (0.03, 0.97)
_RANGE_QUANTILES = (0.002, 0.998)
_WANDERING = 1.3  # times the spread that aligning leaves
_HARMLESS = 1.15  # times the spread without aligning
_LEAST_SCATTER = 0.2  # samples, of onsets that are whole numbers
_SHARP_WALK = 0.05  # samples, rms: the move with height that matters for a sharp onset
_SMOOTH_WALK = 0.5


def _half_times(levels: Floats) -> Floats:
    """When each rise (n, W) passes half its height, between samples."""
    half = levels.max(axis=1) / 2
    rows = np.arange(len(levels))
    after = np.maximum((levels > half[:, None]).argmax(axis=1), 1)
    return after - (levels[rows, after] - half) / np.maximum(levels[rows, after] - levels[rows, after - 1], 1)


def _spread(times: Floats, groups: Sequence[Ints]) -> float:
    """Among pulses of like height, since the rise's own shape changes with it."""
    about = np.concatenate([times[group] - np.median(times[group]) for group in groups])
    return float(np.ptp(np.quantile(about, _SPREAD_QUANTILES)))


def choose_alignment(raw: Samples, shape: Outline) -> Alignment | None:
    """From lone pulses (n, N). There is none if the trigger is steady, and fires alike at every height."""
    levels = rising(raw[:, shape.rise], shape.polarity)
    height = levels.max(axis=1)
    floor = ONSET_SIGMAS * shape.noise
    tall = height > min(_TALL_SIGMAS * shape.noise, float(np.median(height)) - 1)
    levels = levels[tall]
    height = height[tall]
    groups = np.array_split(
        np.argsort(height, kind="stable"), int(np.clip(len(height) // _GROUP, 1, _MOST_GROUPS))
    )
    halves = _half_times(levels)
    options = [first_samples(levels, floor, fraction) for fraction in _FRACTIONS]
    spreads = np.array([_spread(halves - onsets, groups) for onsets in options])
    best = int(np.argmax(spreads <= max(_STEADY_SAMPLES, spreads.min())))
    onsets = options[best]
    unaligned = _spread(halves, groups)
    wanders = unaligned > max(_STEADY_SAMPLES, _WANDERING * spreads[best])
    # A level trigger fires later on smaller pulses. That moves a sharp onset's corner about on the surface.
    means = np.array([onsets[group].mean() for group in groups])
    error = max(float(np.mean([onsets[group].std() for group in groups])), _LEAST_SCATTER) / np.sqrt(
        len(groups[0])
    )
    walk = np.sqrt(max(means.var() - 3 * error**2, 0))
    sharp = best == 0 and shape.steepest - shape.onset <= 1
    if not wanders and not (
        walk > (_SHARP_WALK if sharp else _SMOOTH_WALK) and spreads[best] < _HARMLESS * unaligned
    ):
        return None
    low, high = np.quantile(onsets, _RANGE_QUANTILES, method="nearest").tolist()
    start = shape.rise.start
    stop = min(shape.rise.stop, raw.shape[1])
    earliest = max(start, start + low - 1)
    latest = min(stop - 1, start + high + 1)
    usual = latest - float(np.clip(start + onsets, earliest, latest).mean())
    return Alignment(
        start=start,
        stop=stop,
        polarity=shape.polarity,
        floor=floor,
        fraction=_FRACTIONS[best],
        earliest=earliest,
        latest=latest,
        mean_delay=usual,
    )

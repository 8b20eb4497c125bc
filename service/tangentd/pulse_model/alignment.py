"""Whether a trigger wanders, and by what rule to bring its pulses together."""

import numpy as np

from tangentd.bank import Alignment
from tangentd.filtering.onsets import first_samples, rising
from tangentd.pulse_model.screening import Outline
from tangentd.records import Array

_FRACTIONS = (0.003, 0.03, 0.3)  # the lowest puts a sharp onset's corner at the edge of the modelled times
_STEADY_SAMPLES = 1.4  # a steady trigger leaves pulses spread over one sample
_GROUP = 40


def _half_times(levels: Array) -> Array:
    half = levels.max(axis=1) / 2
    rows = np.arange(len(levels))
    after = np.maximum((levels > half[:, None]).argmax(axis=1), 1)
    return after - (levels[rows, after] - half) / np.maximum(levels[rows, after] - levels[rows, after - 1], 1)


def _spread(times: Array, groups: list[Array]) -> float:
    """Among pulses of like height, since the rise's own shape changes with it."""
    about = np.concatenate([times[group] - np.median(times[group]) for group in groups])
    return float(np.ptp(np.quantile(about, [0.03, 0.97])))


def choose_alignment(raw: Array, shape: Outline) -> Alignment | None:
    """From lone pulses (n, N). There is none if the trigger is steady, and fires alike at every height."""
    levels = rising(raw[:, shape.rise], shape.polarity)
    height = levels.max(axis=1)
    floor = 5 * shape.noise
    tall = height > min(40 * shape.noise, float(np.median(height)) - 1)
    levels = levels[tall]
    height = height[tall]
    groups = np.array_split(np.argsort(height, kind="stable"), int(np.clip(len(height) // _GROUP, 1, 12)))
    halves = _half_times(levels)
    options = [first_samples(levels, floor, fraction) for fraction in _FRACTIONS]
    spreads = np.array([_spread(halves - onsets, groups) for onsets in options])
    best = int(np.argmax(spreads <= max(_STEADY_SAMPLES, spreads.min())))
    onsets = options[best]
    unaligned = _spread(halves, groups)
    wanders = unaligned > max(_STEADY_SAMPLES, 1.3 * spreads[best])
    # A level trigger fires later on smaller pulses. That moves a sharp onset's corner about on the surface.
    means = np.array([onsets[group].mean() for group in groups])
    doubt = max(float(np.mean([onsets[group].std() for group in groups])), 0.2) / np.sqrt(len(groups[0]))
    walk = np.sqrt(max(means.var() - 3 * doubt**2, 0))
    sharp = best == 0 and shape.steepest - shape.onset <= 1
    if not wanders and not (walk > (0.05 if sharp else 0.5) and spreads[best] < 1.15 * unaligned):
        return None
    low, high = np.quantile(onsets, [0.002, 0.998], method="nearest").tolist()
    start = shape.rise.start
    stop = min(shape.rise.stop, raw.shape[1])
    earliest = max(start, start + low - 1)
    latest = min(stop - 1, start + high + 1)
    usual = latest - float(np.clip(start + onsets, earliest, latest).mean())
    return Alignment(start, stop, shape.polarity, floor, _FRACTIONS[best], earliest, latest, usual)

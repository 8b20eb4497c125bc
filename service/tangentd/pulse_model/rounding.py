"""Rounding a bank's arrays to the digits that can move an event, so that its file need keep no others.

Each row gets a step that is a power of two. The build calibrates and checks the rounded filter.
"""

import numpy as np

from tangentd.arrays import Floats

# Of a filter's rms. Its output for a tall pulse then moves by a few hundredths of its noise.
_FILTER_STEP = 2.0**-10
_SHAPE_STEP = 0.1  # of the noise, in the tallest pulse that is drawn with that shape
_LEAST_STEP = 1e-30


def _power_of_two(steps: Floats | float) -> Floats:
    return np.exp2(np.floor(np.log2(np.maximum(steps, _LEAST_STEP))))


def to_steps(rows: Floats, steps: Floats | float) -> Floats:
    """To whole multiples of steps no longer than these."""
    step = _power_of_two(steps)
    return np.rint(rows / step) * step


def to_bits(rows: Floats, bits: int) -> Floats:
    """To steps of 2^-bits of each row's largest number."""
    return to_steps(rows, np.abs(rows).max(axis=-1, keepdims=True, initial=0) / 2**bits)


def rms(rows: Floats) -> Floats:
    return np.sqrt(np.mean(rows**2, axis=-1, keepdims=True))


def shape_steps(largest_coefficients: Floats, noise: float) -> Floats:
    """(rows, 1): for shapes that draw pulses, with coefficients up to these."""
    return _SHAPE_STEP * noise / np.maximum(largest_coefficients, 1)[:, None]


def round_filters(rows: Floats, longest_steps: Floats | float = np.inf) -> Floats:
    """It is each filter's running sum that is rounded. Then a level, or a smooth pulse, sees no error."""
    steps = np.minimum(_FILTER_STEP * rms(rows), longest_steps)
    return np.diff(to_steps(np.cumsum(rows, axis=-1, dtype=float), steps), prepend=0)

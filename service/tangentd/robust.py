"""Statistics that outliers hardly move."""

import numpy as np

from tangentd.records import Array, fold


def robust_sigma(values: Array, centre: float | None = None) -> float:
    """The standard deviation of the Gaussian core, from the median absolute deviation."""
    return 1.4826 * float(np.median(np.abs(values - (np.median(values) if centre is None else centre))))


def circular_level(levels: Array, period: float) -> float:
    """The middle of levels that may differ by whole periods, to within one."""
    level = float(np.angle(np.exp(2j * np.pi * levels / period).mean())) * period / (2 * np.pi)
    return level + float(np.median(fold(levels - level, period)))

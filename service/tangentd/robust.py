"""Statistics that outliers hardly move."""

import numpy as np

from tangentd.records import Array, fold


def median(values: Array) -> float:
    """Of all the values. For a few thousand, a sort is several times as fast as numpy's own."""
    ordered = np.sort(values, axis=None)
    if not len(ordered) or np.isnan(ordered[-1]):
        return np.nan
    return (float(ordered[len(ordered) // 2]) + float(ordered[(len(ordered) - 1) // 2])) / 2


def robust_sigma(values: Array, centre: float | None = None) -> float:
    """The standard deviation of the Gaussian core, from the median absolute deviation."""
    return 1.4826 * median(np.abs(values - (median(values) if centre is None else centre)))


def circular_level(levels: Array, period: float) -> float:
    """The middle of levels that may differ by whole periods, to within one."""
    level = float(np.angle(np.exp(2j * np.pi * levels / period).mean())) * period / (2 * np.pi)
    return level + float(np.median(fold(levels - level, period)))

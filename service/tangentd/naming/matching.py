"""The likeliest ways to assign peaks to lines, by position and strength alone.

Every increasing assignment is weighed by how smooth a gain curve it implies. Gain is measured against the
pulse's area, which a TES keeps much nearer to proportion with energy than its height or rms.
"""

from collections.abc import Sequence

import numpy as np

from tangentd.arrays import Floats, Ints
from tangentd.naming.peaks import Peaks
from tangentd.spectra.lines import Line

ABSENT = -1
_BEAM = 1500
# log(energy / area) is a cubic in (energy / the top line's) - 1. These are its coefficients' priors.
_GAIN_MEAN = np.array([0.0, 0.1, 0.0, 0.0])
_GAIN_SIGMA = np.array([10.0, 0.2, 0.1, 0.05])
_SCATTER = 1.5e-3  # of real lines about such a curve
_WEAK_PEAK = 0.1  # of the median's counts
_LEAST_SPAN = 0.5
_LEAST_LISTABLE = -1.5
# Floors on log odds, so that no one surprise decides.
_ODD_BETA = -7.0
_ODD_STRENGTH = -5.0
_ODD_GIVEN = -12.0
_BETA_ALONE = -3.0  # with no K-alpha
_WORST_MISS = 4.5  # standard deviations
_BETA_TO_ALPHA = (np.log(0.14), 0.6)  # mean and standard deviation of the log of the ratio of counts

# What the array's other channels saw, by line energy: the mean and standard deviation of the logarithm
# of the line's share of the counts in all peaks.
Pattern = dict[float, tuple[float, float]]


def log_span(peaks: Peaks, area: Floats) -> float:
    """The log of the range, in log area, over which a peak of no known line could have lain."""
    return float(
        np.log(max(np.ptp(np.log(area[peaks.counts > _WEAK_PEAK * np.median(peaks.counts)])), _LEAST_SPAN))
    )


def _log_gaussian(offset: Floats, variance: Floats | float) -> Floats:
    return -0.5 * (offset**2 / variance + np.log(2 * np.pi * variance))


def _alpha_of(line: Line, lines: Sequence[Line]) -> int | None:
    names = [other.name for other in lines]
    partner = line.name.replace("KBeta", "KAlpha")
    return names.index(partner) if partner != line.name and partner in names else None


def propose(
    lines: Sequence[Line],
    peaks: Peaks,
    area: Floats,
    given: dict[Line, int],
    pattern: Pattern,
    absence: Floats,
) -> tuple[Ints, Floats, Floats]:
    """Assignments (m, lines), the best first; their log odds; and the strengths' part in those.

    It is a beam search along the lines, with a Kalman filter for each assignment's gain curve. `given` fixes
    some lines' peaks, and `absence` is the log odds of each line's having none.
    """
    log_share = np.log(peaks.counts / peaks.counts.sum())
    log_area = np.log(area)
    # People list strong lines, but one very strong line must not make the others seem unlikely.
    listable = np.maximum(0.5 * (log_share - log_share.max()), _LEAST_LISTABLE)
    scatter = _SCATTER**2 + 2 * peaks.width**2 / peaks.counts
    span = log_span(peaks, area)
    chosen = np.zeros((1, 0), int)
    odds = np.zeros(1)
    strengths = np.zeros(1)
    mean = _GAIN_MEAN[None]
    covariance = np.diag(_GAIN_SIGMA**2)[None]
    for line, missing in zip(lines, absence, strict=True):
        powers = (line.energy / lines[-1].energy - 1) ** np.arange(4)
        with_line = covariance @ powers  # the curve's covariance with its value at this line
        variance = (with_line @ powers)[:, None] + scatter
        miss = np.log(line.energy) - log_area - (mean @ powers)[:, None]
        last = chosen.max(axis=1, initial=ABSENT)[:, None]
        gain = np.where(last == ABSENT, 0, _log_gaussian(miss, variance) + span)
        strength = np.broadcast_to(listable, gain.shape)
        if (alpha := _alpha_of(line, lines)) is not None:
            ratio = log_share - log_share[chosen[:, alpha], None] - _BETA_TO_ALPHA[0]
            likely = np.logaddexp(_log_gaussian(ratio, _BETA_TO_ALPHA[1] ** 2), _ODD_BETA) + 1
            strength = np.where(chosen[:, alpha, None] == ABSENT, strength + _BETA_ALONE, likely)
        if line.energy in pattern:
            usual, sigma = pattern[line.energy]
            strength = strength + np.logaddexp(
                _log_gaussian(log_share - usual, sigma**2 + 1 / peaks.counts), _ODD_STRENGTH
            )
        allowed = (np.arange(len(area)) > last) & (miss**2 < _WORST_MISS**2 * variance)
        options = np.column_stack([np.where(allowed, gain + strength, -np.inf), np.full(len(odds), missing)])
        if line in given:  # the user's word outweighs any prior
            options[:] = -np.inf
            options[:, given[line]] = np.where(
                last[:, 0] < given[line], np.maximum(gain[:, given[line]], _ODD_GIVEN), -np.inf
            )
        total = (odds[:, None] + options).ravel()
        best = np.argsort(-total, kind="stable")[: min(_BEAM, np.count_nonzero(np.isfinite(total)))]
        parent, peak = np.divmod(best, len(area) + 1)
        present = peak < len(area)
        peak = np.where(present, peak, ABSENT)
        step = with_line[parent] * (present / variance[parent, peak])[:, None]
        mean = mean[parent] + step * miss[parent, peak][:, None]
        covariance = covariance[parent] - step[:, :, None] * with_line[parent][:, None, :]
        strengths = strengths[parent] + present * strength[parent, peak]
        chosen = np.column_stack([chosen[parent], peak])
        odds = total[best]
    return chosen, odds, strengths

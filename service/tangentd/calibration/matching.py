"""Which peak is which line.

Every increasing assignment of peaks to lines is weighed by how smooth a gain curve it implies and by
how strong its peaks are. Gain is measured against the pulse's area, which a TES keeps much nearer to
proportion with energy than its height or rms. A line is accepted only if the assignments that agree
on it hold nearly all of the probability, so a doubtful pattern is refused and not guessed at.
"""

from collections.abc import Sequence

import numpy as np

from tangentd.calibration.peaks import Peaks
from tangentd.errors import BuildError
from tangentd.records import Array
from tangentd.spectra.lines import LINES, Line

ABSENT = -1
_BEAM = 3000
_AGREEMENT = 0.9
_ABSENT_ODDS = 0.01
# log(energy / area) is a cubic in (energy / the top line's) - 1. These are its coefficients' priors.
_GAIN_MEAN = np.array([0.0, 0.1, 0.0, 0.0])
_GAIN_SIGMA = np.array([10.0, 0.2, 0.1, 0.05])
_SCATTER = 1.5e-3  # of real lines about such a curve
_WORST_MISS = 4.5  # standard deviations
_BETA_TO_ALPHA = (np.log(0.14), 0.6)  # mean and standard deviation of the log of the ratio of counts


class UnsureMatch(BuildError):
    """No assignment stands out, though more knowledge might make one."""


# What the array's other channels saw, by line energy: the mean and standard deviation of the logarithm
# of the line's share of the counts in all peaks.
Pattern = dict[float, tuple[float, float]]


def _log_gaussian(offset: Array, variance: Array | float) -> Array:
    return -0.5 * (offset**2 / variance + np.log(2 * np.pi * variance))


def _alpha_of(line: Line, lines: Sequence[Line]) -> int | None:
    names = [other.name for other in lines]
    partner = line.name.replace("KBeta", "KAlpha")
    return names.index(partner) if partner != line.name and partner in names else None


def _weigh(
    lines: Sequence[Line], listed: Array, peaks: Peaks, area: Array, given: dict[Line, int], pattern: Pattern
) -> tuple[Array, Array]:
    """The likeliest assignments (m, lines) and their log odds against peaks that lie at random.

    It is a beam search along the lines, with a Kalman filter for each assignment's gain curve.
    """
    log_share, log_area = np.log(peaks.counts / peaks.counts.sum()), np.log(area)
    scatter = _SCATTER**2 + 2 * peaks.width**2 / peaks.counts
    log_span = np.log(max(np.ptp(log_area[peaks.counts > 0.1 * peaks.counts.max()]), 0.5))
    chosen, odds = np.zeros((1, 0), int), np.zeros(1)
    mean, covariance = _GAIN_MEAN[None], np.diag(_GAIN_SIGMA**2)[None]
    for number, line in enumerate(lines):
        powers = (line.energy / lines[-1].energy - 1) ** np.arange(4)
        pull = covariance @ powers
        variance = (pull @ powers)[:, None] + scatter
        miss = np.log(line.energy) - log_area - (mean @ powers)[:, None]
        last = chosen.max(axis=1, initial=ABSENT)[:, None]
        gain = np.where(last == ABSENT, 0, _log_gaussian(miss, variance) + log_span)
        strength = np.broadcast_to(log_share, gain.shape)
        if line.energy in pattern:
            usual, sigma = pattern[line.energy]
            spread = sigma**2 + 1 / peaks.counts
            strength = strength + np.logaddexp(_log_gaussian(log_share - usual, spread), -5)
        if (alpha := _alpha_of(line, lines)) is not None:
            ratio = log_share - log_share[chosen[:, alpha], None] - _BETA_TO_ALPHA[0]
            likely = np.logaddexp(_log_gaussian(ratio, _BETA_TO_ALPHA[1] ** 2), -7)
            strength = np.where(
                chosen[:, alpha, None] == ABSENT, strength if listed[number] else -np.inf, likely - 1
            )
        allowed = (np.arange(len(area)) > last) & (miss**2 < _WORST_MISS**2 * variance)
        options = np.column_stack(
            [
                np.where(allowed, gain + strength, -np.inf),
                np.full(len(odds), np.log(_ABSENT_ODDS if listed[number] else 1)),
            ]
        )
        if line in given:  # the user's word outweighs any prior
            options[:] = -np.inf
            options[:, given[line]] = np.where(
                last[:, 0] < given[line], np.maximum(gain[:, given[line]], -12), -np.inf
            )
        total = (odds[:, None] + options).ravel()
        best = np.argsort(-total, kind="stable")[: min(_BEAM, np.count_nonzero(np.isfinite(total)))]
        parent, peak = np.divmod(best, len(area) + 1)
        present = peak < len(area)
        peak = np.where(present, peak, ABSENT)
        step = pull[parent] * (present / variance[parent, peak])[:, None]
        mean = mean[parent] + step * miss[parent, peak][:, None]
        covariance = covariance[parent] - step[:, :, None] * pull[parent][:, None, :]
        chosen, odds = np.column_stack([chosen[parent], peak]), total[best]
    return chosen, odds


def _with_witnesses(lines: Sequence[Line]) -> list[Line]:
    """The lines, and the Kβ of each Kα among them.

    Neighbouring elements' Kα lines are so evenly spaced that a set shifted by one element fits about as
    well. Their Kβ lines do not follow such a shift, so they settle it, though they calibrate nothing.
    """
    betas = [LINES[name] for line in lines if (name := line.name.replace("KAlpha", "KBeta")) in LINES]
    extra = [beta for beta in betas if all(abs(line.energy / beta.energy - 1) > 0.003 for line in lines)]
    return sorted([*lines, *extra], key=lambda line: line.energy)


def match_lines(
    lines: Sequence[Line], peaks: Peaks, area: Array, given: dict[Line, int], pattern: Pattern | None = None
) -> Array:
    """For each line, the number of its peak or `ABSENT`. `given` fixes some; `area` is each peak's."""
    if not len(area):
        raise BuildError("the lines fit no set of peaks: the spectrum has no peaks")
    if any(np.diff([given[line] for line in lines if line in given]) <= 0):
        raise BuildError(
            "the calibration is not monotonic: the peaks given must rise with their lines' energies"
        )
    everything = _with_witnesses(lines)
    listed = np.array([line in lines for line in everything])
    chosen, odds = _weigh(everything, listed, peaks, area, given, pattern or {})
    explained, chosen = chosen[0][chosen[0] != ABSENT], chosen[:, listed]
    # A lone line has no pattern to go by, only the user's belief that it dominates the spectrum.
    sharpened = odds * (3 if len(everything) == 1 else 1)
    weights = np.exp(sharpened - np.logaddexp.reduce(sharpened))
    # Drift can split a line in two, and either half will do as a start.
    halves = np.abs(np.log(peaks.position[chosen] / peaks.position[chosen[0]])) < 4 * peaks.width
    best = np.where(weights @ ((chosen != ABSENT) & halves) > _AGREEMENT, chosen[0], ABSENT)
    found, hoped = int(np.sum(best != ABSENT)), int(np.sum(chosen[0] != ABSENT))

    strongest = np.sort(np.argsort(-peaks.counts)[:12])
    listing = ", ".join(f"{peaks.position[n]:.0f} ({peaks.counts[n]:.0f} counts)" for n in strongest)
    advice = f"Peaks lie at pulse rms {listing}; check the lines, or place one with --peak LINE=RMS"
    if not given and not _convincing(len(lines), hoped, explained, peaks, float(odds[0])):
        raise UnsureMatch(f"the lines fit no set of peaks. {advice}")
    unchecked = len(explained) <= 2 and hoped < len(lines) and not (given or pattern)
    if unchecked or found < min(hoped, max(2, hoped - hoped // 3)):
        raise UnsureMatch(f"the lines fit more than one set of peaks, so the match is ambiguous. {advice}")
    return best


def _convincing(listed: int, found: int, explained: Array, peaks: Peaks, log_odds: float) -> bool:
    """Two peaks fit any two lines and three fit many: the fewer, the more they must stand out."""
    if found < min(listed, max(2, (listed + 1) // 2)):
        return False
    if len(explained) <= 2 or found == 1:
        return bool(peaks.counts[explained].max() > 1.5 * np.delete(peaks.counts, explained).max(initial=0))
    share = peaks.counts[explained].sum() / peaks.counts.sum()
    return bool(share > 0.25 and log_odds > (found - listed) * 2.0 - 1)

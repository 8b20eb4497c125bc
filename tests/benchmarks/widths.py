"""The width of narrow lines by two estimators of the same photons' energies, and the rival's corrections.

It uses nothing of tangentd's, so that it can judge it.
"""

from typing import NamedTuple

import numpy as np

FWHM_PER_SIGMA = np.sqrt(8 * np.log(2))
_RESAMPLES = 60
_RIVAL_FOLDS = 5
_SCALE_SPAN = 0.15  # of a line's energy, each way: wide enough to hold no bend that a line could teach
_SCALE_BINS = 24


class Photons(NamedTuple):
    """Those near some lines. Offsets are in eV from the line, on one local scale."""

    group: np.ndarray  # photons of one line, channel and bank share a centre
    line: np.ndarray  # in eV
    energy: np.ndarray  # offset
    optimal: np.ndarray  # offset
    rival: np.ndarray  # offset, with no correction
    sigma: np.ndarray
    baseline: np.ndarray
    phase: np.ndarray
    time: np.ndarray


def local_slope(energy, height, line):
    """d(energy)/d(height) at a line, from the photons about it. A strong line counts no more than its bin."""
    near = np.abs(energy / line - 1) < _SCALE_SPAN
    energy, height = energy[near], height[near]
    bins = np.digitize(energy, line * (1 + _SCALE_SPAN * np.linspace(-1, 1, _SCALE_BINS + 1)))
    filled = [bins == number for number in np.unique(bins) if np.count_nonzero(bins == number) >= 3]
    if len(filled) < 5:  # one line alone: nothing shows how the scale bends
        return float(np.median(energy / height))
    points = np.array([(np.median(energy[rows]), np.median(height[rows]), rows.sum()) for rows in filled])
    weights = np.sqrt(np.minimum(points[:, 2], 20))
    return float(1 / np.polyfit(points[:, 0] - line, points[:, 1], 2, w=weights)[1])


def centred(values, reach):
    """Less the middle of the peak that lies near zero."""
    centre = 0.0
    for _ in range(5):
        centre = np.median(values[np.abs(values - centre) < 0.6 * reach])
    return values - centre


def peak_fit(offsets, group, reach, weights=1.0):
    """Gaussians of one width, each with its own centre, on a flat background within `reach` of zero.

    Returns the FWHM, and each photon's chance of being in its peak.
    """
    weights = weights * (np.abs(offsets) < reach)
    centres, sigma, share = np.zeros(group.max() + 1), reach / 4, 0.8
    for _ in range(60):
        apart = offsets - centres[group]
        peak = share * np.exp(-0.5 * (apart / sigma) ** 2) / (sigma * np.sqrt(2 * np.pi))
        member = weights * peak / (peak + (1 - share) / (2 * reach) + 1e-300)
        centres = np.bincount(group, member * offsets) / (np.bincount(group, member) + 1e-9)
        sigma = np.sqrt(member @ (offsets - centres[group]) ** 2 / (member.sum() - len(centres)))
        share = member.sum() / weights.sum()
    return FWHM_PER_SIGMA * sigma, member


def _about_groups(values, group, weights):
    return values - (np.bincount(group, weights * values) / (np.bincount(group, weights) + 1e-9))[group]


def corrected_rival(photons, channel, reach):
    """The rival's offsets with the best of several corrections for baseline, arrival and time.

    They are fitted on the measured lines themselves, in each channel, and cross-validated. No calibration
    run could teach them better.
    """
    span = np.ptp(photons.time)
    time = (photons.time - photons.time.min()) / span
    ladder = [
        [photons.baseline],
        [photons.phase, photons.phase**2],
        [time],
        [np.maximum(time - knot, 0) for knot in (0.25, 0.5, 0.75)],
    ]
    choices = [(), (0,), (1,), (0, 1), (0, 2), (0, 1, 2), (0, 2, 3), (0, 1, 2, 3)]
    fold = np.arange(len(time)) % _RIVAL_FOLDS
    results = []
    for choice in choices:
        offsets = photons.rival.copy()
        for _ in range(3 * bool(choice)):
            member = peak_fit(offsets, photons.group, reach)[1]
            columns = [term for rung in choice for term in ladder[rung]]
            terms = np.transpose([_about_groups(term, photons.group, member) for term in columns])
            terms *= photons.line[:, None]
            target = _about_groups(photons.rival, photons.group, member)
            for number, held in np.ndindex(channel.max() + 1, _RIVAL_FOLDS):
                root = np.sqrt(member) * (channel == number) * (fold != held)
                slopes = np.linalg.lstsq(terms * root[:, None], target * root)[0]
                rows = (channel == number) & (fold == held)
                offsets[rows] = photons.rival[rows] - terms[rows] @ slopes
        results.append(offsets)
    return min(results, key=lambda offsets: peak_fit(offsets, photons.group, reach)[0])


class Widths(NamedTuple):
    """FWHM in eV."""

    energy: float
    optimal: float
    rival: float
    ratio_error: float  # of energy / rival, by a bootstrap over the same photons
    claimed: float  # by energy_sigma
    counts: int

    @property
    def ratio(self):
        return self.energy / self.rival


def compare(by_channel, reach):
    """The `Widths` of some channels' `Photons`, pooled."""
    photons = Photons(*map(np.concatenate, zip(*by_channel, strict=True)))
    channel = np.repeat(np.arange(len(by_channel)), [len(some.group) for some in by_channel])
    group = np.unique(channel * 1000 + photons.group, return_inverse=True)[1]
    photons = photons._replace(group=group)
    rival = corrected_rival(photons, channel, reach)
    draws = np.random.default_rng(0).poisson(1, (_RESAMPLES, len(group)))
    ratios = [
        peak_fit(photons.energy, group, reach, draw)[0] / peak_fit(rival, group, reach, draw)[0]
        for draw in draws
    ]
    width, member = peak_fit(photons.energy, group, reach)
    return Widths(
        energy=width,
        optimal=peak_fit(photons.optimal, group, reach)[0],
        rival=peak_fit(rival, group, reach)[0],
        ratio_error=float(np.std(ratios)),
        claimed=FWHM_PER_SIGMA * float(np.sqrt(member @ photons.sigma**2 / member.sum())),
        counts=round(member.sum()),
    )

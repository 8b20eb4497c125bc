"""Aligning newly calibrated channels with each other, on every peak that they share, listed or not.

A channel's scale is pinned at the listed lines, and is a guess between and beyond them. Its events in each
peak are compared with the other channels' spectrum, which gives an offset there, with an error. A smooth
curve goes through these offsets: the mean of a Gaussian process in log gain. The process's length and size
are not known, so many are tried, each with the weight that the whole array's offsets give it. One size is 0,
so the correction shrinks to nothing with its evidence. The mean of the channels does not move.
"""

import numpy as np

from tangentd.arrays import TINY, Floats
from tangentd.bank import ChannelFilter
from tangentd.building.scaling import Calibrated, scaled_by
from tangentd.spectra.templates import scores_against_others
from tangentd.tracking.curve import Axis

_KERNEL_SIGMAS = (3.0, 1.5, 1.5)  # for each round; the first reaches further
_MOST_EVENTS = 3_000_000
_CENTRES = np.linspace(-0.2, 1.2, 29)  # of the curve's Gaussian bumps, across the range of energies
_LENGTHS = (0.06, 0.15, 0.4)  # of a bump, likewise
_SIZES = np.append(0, 0.02 * 2.0 ** np.arange(7))  # of the process, in FWHM
_UNLIKE_SIGMAS = 0.03  # no two pixels give a peak just the same shape, so no offset is known better
_PLAIN = 3.0  # in log likelihood, that the channels differ at all
_ROUNDS = 30  # of fitting the weights


def _bumps(axis: Axis, energy: Floats) -> Floats:
    """(lengths, n, centres). With coefficients of variance 1, their sum has a deviation of one FWHM."""
    across = (energy.clip(axis.low, axis.high) - axis.low) / (axis.high - axis.low)
    bumps = np.exp(-(((across[:, None] - _CENTRES) / np.reshape(_LENGTHS, (-1, 1, 1))) ** 2))
    return axis.unit * bumps / np.linalg.norm(bumps, axis=2, keepdims=True)


def _offsets(axis: Axis, spectra: list[Floats], kernel: float) -> tuple[Floats, Floats, Floats]:
    """Each peak's energy; and by slot and peak, the offset in log gain and the inverse of its variance."""
    energy = np.concatenate(spectra)
    slots = np.repeat(np.arange(len(spectra)), [len(each) for each in spectra])
    gradient, weight, peak = scores_against_others(axis.in_sigmas(energy), slots, kernel)
    totals = np.bincount(peak, weight)
    at = np.bincount(peak, weight * energy)[totals > 0] / totals[totals > 0]
    shape = len(spectra), len(totals)
    gradients, weights = (
        np.bincount(slots * len(totals) + peak, each, np.prod(shape)).reshape(shape)[:, totals > 0]
        for each in (gradient, weight)
    )
    sigma = axis.sigma(at) / at
    return at, sigma * gradients / (weights + TINY), weights / (1 + weights * _UNLIKE_SIGMAS**2) / sigma**2


def _coefficients(bumps: Floats, offsets: Floats, weights: Floats) -> Floats:
    """(lengths, slots, centres): each channel's curve, averaged over the processes."""
    weighted = bumps[:, None].mT * weights[:, None]
    values, vectors = np.linalg.eigh(weighted @ bumps[:, None])
    pulls = (vectors.mT @ weighted @ offsets[..., None])[..., 0]
    variances = _SIZES[:, None, None, None] ** 2
    means = variances * pulls / (1 + variances * values)  # by size, length, slot and eigenvector
    evidence = np.sum(means * pulls - np.log1p(variances * values), axis=-1) / 2
    if evidence.sum(axis=2).max() < _PLAIN and evidence.max() < _PLAIN + np.log(len(offsets)):
        return 0 * pulls
    likelihoods = np.exp(evidence - evidence.max(axis=(0, 1)))
    chances = np.ones_like(likelihoods)
    for _ in range(_ROUNDS):
        chances = chances.mean(axis=2, keepdims=True) * likelihoods
        chances /= chances.sum(axis=(0, 1))
    return (vectors @ np.sum(chances[..., None] * means, axis=0)[..., None])[..., 0]


def aligned(built: dict[int, Calibrated]) -> dict[int, ChannelFilter]:
    channels = {number: built[number].channel for number in sorted(built)}
    counts = [len(own.energies) for own in built.values()]
    if np.count_nonzero(counts) < 2:
        return channels
    axis = Axis(list(channels.values()))
    step = -(-sum(counts) // _MOST_EVENTS)
    spectra = [built[number].energies[::step].astype(float) for number in channels]
    spectra = [energy[(energy > axis.low) & (energy < axis.high)] for energy in spectra]
    grid = np.linspace(axis.low, axis.high, 400)
    curves = np.zeros((len(spectra), len(grid)))  # log(measured / aligned)
    for kernel in _KERNEL_SIGMAS:
        moved = [each / np.exp(np.interp(each, grid, own)) for each, own in zip(spectra, curves, strict=True)]
        at, offsets, weights = _offsets(axis, moved, kernel)
        offsets += [np.interp(at, grid, own) for own in curves]
        offsets -= np.sum(weights * offsets, axis=0) / (weights.sum(axis=0) + TINY)
        curves = np.sum(_coefficients(_bumps(axis, at), offsets, weights) @ _bumps(axis, grid).mT, axis=0)
    return {
        number: scaled_by(own, np.exp(-np.interp(own.by_size.energy, grid, curve))) if curve.any() else own
        for (number, own), curve in zip(channels.items(), curves, strict=True)
    }

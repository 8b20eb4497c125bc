"""Comparing each channel's calibration with the rest of the array, which saw the same spectrum."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Literal

import numpy as np

from tangentd.arrays import Floats
from tangentd.bank import ChannelFilter
from tangentd.naming.matching import Pattern

_MIN_CHANNELS = 3
_NOISY = 2.0
_PATTERN_SLACK = 0.2  # in the logarithm of a line's share, as is the next
_SHARE_SLACK = 0.15
_LEAST_MISPLACEMENT = 0.012  # of a line's pulse rms
_USUALLY_SEEN = 0.6  # of the channels
_MAD_SIGMAS = 1.4826
_Figure = Literal["share", "counts", "pulse_rms", "fwhm_tangent"]


def _table(channels: Sequence[ChannelFilter], energies: Sequence[float], key: _Figure) -> Floats:
    """(channels, lines) of a figure from the summaries; NaN where a channel lacks the line."""
    rows = [{line["energy"]: line[key] for line in channel.summary["lines"]} for channel in channels]
    return np.array([[row.get(energy, np.nan) for energy in energies] for row in rows], float)


def _median(values: Floats, axis: int = 0) -> Floats:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # a line that no channel has
        return np.nanmedian(values, axis=axis)


def _scatter(values: Floats) -> Floats:
    return _MAD_SIGMAS * _median(np.abs(values - _median(values)))


def common_pattern(channels: Sequence[ChannelFilter], energies: Sequence[float]) -> Pattern | None:
    """The lines' usual strengths, if enough channels have been built to tell."""
    if len(channels) < _MIN_CHANNELS - 1:
        return None
    log_share = np.log(_table(channels, energies, "share"))
    usual = zip(
        energies,
        _median(log_share).tolist(),
        np.hypot(_scatter(log_share), _PATTERN_SLACK).tolist(),
        strict=True,
    )
    return {energy: (mean, sigma) for energy, mean, sigma in usual if np.isfinite(mean)}


def compared_with_neighbours(channels: Sequence[ChannelFilter]) -> list[ChannelFilter]:
    """The channels, each with its summary's `warnings` saying how it disagrees with the others."""
    names = {line["energy"]: line["name"] for channel in channels for line in channel.summary["lines"]}
    energies = sorted(names)
    log_share, log_rms = np.log(
        [_table(channels, energies, "share"), _table(channels, energies, "pulse_rms")]
    )
    counts = _table(channels, energies, "counts")
    comparable = np.isfinite(log_share).sum(axis=0) >= _MIN_CHANNELS
    spacing = log_rms - _median(log_rms)
    spacing -= _median(spacing, axis=1)[:, None]  # pixels differ in gain, and that is no fault
    share_sigma = np.sqrt(1 / np.maximum(counts, 1) + _scatter(log_share) ** 2 + _SHARE_SLACK**2)
    faults = {
        "strength": comparable & (np.abs(log_share - _median(log_share)) > 4 * share_sigma),
        "position": comparable & (np.abs(spacing) > np.maximum(6 * _scatter(spacing), _LEAST_MISPLACEMENT)),
        "absence": np.isnan(log_share)
        & (np.isfinite(log_share).mean(axis=0) > _USUALLY_SEEN)
        & (_median(counts) > 20),
    }
    fwhm = _table(channels, energies, "fwhm_tangent")
    noisiness = _median(fwhm / _median(fwhm), axis=1)
    marked = []
    for row, channel in enumerate(channels):
        found = " and ".join(
            f"the {kind} of {', '.join(names[energies[line]] for line in np.flatnonzero(where[row]))}"
            for kind, where in faults.items()
            if where[row].any()
        )
        remarks = []
        if found:
            remarks.append(f"its pattern of lines disagrees with its neighbours' in {found}: check it")
        if len(channels) >= _MIN_CHANNELS and noisiness[row] > _NOISY:
            remarks.append(f"it is noisy: its predicted FWHM is {noisiness[row]:.1f} times the array's")
        marked.append(dataclasses.replace(channel, summary=channel.summary | {"warnings": remarks}))
    return marked

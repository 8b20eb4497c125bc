"""The energies at which a channel's scale is known well enough for its events to be good."""

import dataclasses

import numpy as np

from tangentd.arrays import Floats, Mask
from tangentd.bank import ChannelFilter
from tangentd.building.findings import ScaleFindings
from tangentd.events import FWHM_PER_SIGMA
from tangentd.spectra.templates import Density

# How far past the outer lines the scale may be trusted, since no line can show a bend there.
_BELOW_LINES = 0.85
_ABOVE_LINES = 1.12
# And how far past the pulses seen, if that is nearer.
_BELOW_SEEN = 0.9
_ABOVE_SEEN = 1.03
_PEAK_SIGMAS = 3.0  # of the kernel that finds how far a peak reaches
_TABULATED_ERRORS = 3  # no run can lessen the error of a tabulated energy, and extrapolating multiplies it


def _allowed_error(channel: ChannelFilter, found: ScaleFindings) -> Floats:
    """Along `GRID`: the scale is known where its standard error is under this, which is about a FWHM."""
    tabulated = max(anchor.shape.uncertainty for anchor in found.calibration.anchors)
    return FWHM_PER_SIGMA * channel.by_size.sigma + _TABULATED_ERRORS * tabulated


def _with_whole_peaks(known: Mask, channel: ChannelFilter, energies: Floats) -> Mask:
    """A range that ended inside a peak would move the centre of its good events."""
    density = Density(energies, _PEAK_SIGMAS * float(np.median(channel.by_size.sigma[known])))
    in_peak = np.interp(channel.by_size.energy, density.grid, density.peakiness()) > 0
    peak = np.cumsum(~in_peak)
    return known | (in_peak & np.isin(peak, peak[known & in_peak]))


def with_trusted_range(
    channel: ChannelFilter, found: ScaleFindings, given: tuple[float, float] | None
) -> ChannelFilter:
    """A range that is `given` is trusted throughout. Otherwise it is where the scale is known.

    The listed lines themselves are always trusted: if the scale is poor even there, that is a warning.
    """
    scale = found.calibration.scale
    known = np.ones(len(scale.energy), bool)
    if not given:
        # A sharp line may be narrower than a cell of the table.
        on_lines = [
            line.near(scale.energy) | (np.abs(scale.size - line.anchor.size) < 2 * scale.size[1])
            for line in found.calibration.seen
            if line.anchor.listed
        ]
        known = np.any([scale.error < _allowed_error(channel, found), *on_lines], axis=0)
        known = _with_whole_peaks(known, channel, found.unseen)
    low, high = given or _widest_range(channel, found)
    # An end that lies where the scale is not known moves in, to where it is.
    inside = scale.energy[known & (scale.energy > low) & (scale.energy < high)]
    known_ends = np.interp([low, high], scale.energy, known) == 1
    if inside.size:
        low, high = np.where(known_ends, [low, high], inside[[0, -1]])
    unknown = ~known & (scale.energy > low) & (scale.energy < high)
    return dataclasses.replace(
        channel,
        limits=dataclasses.replace(channel.limits, energy_low=float(low), energy_high=float(high)),
        by_size=channel.by_size._replace(unknown=unknown.astype(np.float32)),
    )


def _widest_range(channel: ChannelFilter, found: ScaleFindings) -> tuple[float, float]:
    """It includes the range of a running scale that served as the prior."""
    lowest, *_, highest = 2 * [anchor.line.energy for anchor in found.calibration.anchors if anchor.listed]
    seen_low, seen_high = found.calibration.scale.energy_at(np.array([found.run.pulses.size.min(), 1]))
    low = max(_BELOW_LINES * lowest, _BELOW_SEEN * min(seen_low, lowest))
    high = min(_ABOVE_LINES * highest, _ABOVE_SEEN * max(seen_high, highest))
    if found.measures.earlier:
        return min(low, channel.limits.energy_low), max(high, channel.limits.energy_high)
    return low, high


def untrusted_spans(channel: ChannelFilter) -> list[tuple[float, float]]:
    """The stretches within the range, in eV, where events are flagged because the scale is not known."""
    edges = np.flatnonzero(np.diff(channel.by_size.unknown > 0, prepend=False, append=False)).reshape(-1, 2)
    return channel.by_size.energy[edges - np.arange(2)].tolist()

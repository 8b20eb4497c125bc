"""Which events show the same line, so that a difference between them is the detector's and not the photons'.

Within one stretch of a run, every peak counts, listed or not. Between stretches only the listed lines do:
two sources' other lines may lie side by side, and a beam may not come back to just the same energy.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from tangentd.arrays import Floats, Ints, Mask
from tangentd.calibration.anchors import Sighting
from tangentd.spectra.peak_shapes import offsets_in_peaks
from tangentd.spectra.templates import Density

_LEAST_EVENTS = 8
_MODE_EVENTS = 50  # with fewer, a doublet's weaker part may pass for its top
_PEAK_WIDTH = 2.5  # in the detector's standard deviations: it does not part a line at its counting noise
_PRESENT_REACH = 1.5e-3  # of a line's energy: how far its gain may differ in a source that shows it
_PRESENT_CONTRAST = 2.0  # of the density there, over that either side


class LineGroups(NamedTuple):
    """For the events that lie in lines. Offsets are in the detector's standard deviations."""

    rows: Ints  # which events these are
    line: Ints  # a number for each one's line: first the listed ones, in order
    cell: Ints  # and for its line and source together
    offset: Floats
    weight: Floats  # the inverse of the offset's variance
    chemistry: Floats  # the standard deviation of its line's true position from one source to another

    def mean_in_line(self, values: Floats) -> Floats:
        return _means(values, self.line)

    def whiten(self, values: Floats) -> Floats:
        """`values` (n, m), as terms or targets of a regression whose errors are independent with variance 1.

        Each line's own position is unknown, and is projected out. Each cell's offset from that has a
        variance of `chemistry` squared, which shrinks the cell's mean (as in a random-effects model).
        """
        information = np.bincount(self.cell, self.weight)[self.cell]
        kept = 1 / np.sqrt(1 + information * self.chemistry**2)
        root = np.sqrt(self.weight)
        white = root[:, None] * (values - (1 - kept)[:, None] * _means(values, self.cell))
        position = (root * kept)[:, None]
        return white - position * _means(position * white, self.line) / _means(position**2, self.line)


def _means(values: Floats, group: Ints) -> Floats:
    """For each row of `values`, the mean of its group's rows."""
    if not len(group):
        return values
    member = sparse.csr_array((1 / np.bincount(group)[group], (group, np.arange(len(group)))))
    return (member @ values)[group]


def _sources_with(line: Sighting, energies: Floats, source: Ints) -> Mask:
    """(sources,): which of them show the line."""
    if not source.any():
        return np.ones(1, bool)
    distance = np.abs(energies - line.centre) / (line.slack + _PRESENT_REACH * line.centre)
    core = np.bincount(source, distance < 1)
    sides = np.bincount(source, (distance > 2) & (distance < 5)) / 3
    return (core >= _LEAST_EVENTS) & (core > _PRESENT_CONTRAST * sides)


def with_listed_lines(energies: Floats, source: Ints, listed: Sequence[Sighting]) -> Mask:
    """Which events are of a source that shows any listed line; or all, if none does."""
    shown = np.any([_sources_with(line, energies, source) for line in listed], axis=0)
    return shown[source] | ~shown.any()


def _jumps(position: Floats, source: Ints, sources: int) -> Floats:
    """(sources,): how far each one's peak lies from the strongest's, if that would split the line in two."""
    counts = np.bincount(source, minlength=sources)
    modes = np.full(sources, np.nan)
    for number in np.flatnonzero(counts >= _MODE_EVENTS):
        density = Density(position[source == number], _PEAK_WIDTH)
        modes[number] = density.grid[density.on_grid().argmax()]
    apart = modes - modes[counts.argmax()]
    return np.where(np.abs(apart) > _PEAK_WIDTH, apart, 0)


def group_events(
    energies: Floats, position: Floats, source: Ints, stretch: Ints, listed: Sequence[Sighting]
) -> LineGroups:
    """`position` is each energy in units of the detector's standard deviation there."""
    line = np.full(len(energies), -1)
    offset, weight, chemistry = np.zeros((3, len(energies)))
    for number, sighting in enumerate(listed):
        shown = _sources_with(sighting, energies, source)[source]
        rows = np.flatnonzero(shown & sighting.near(energies) & (line < 0))
        if len(rows) >= _LEAST_EVENTS:
            about = shown & (np.abs(position - position[rows].mean()) < np.ptp(position[rows]) + 20)
            line[rows] = number
            jump = _jumps(position[rows], source[rows], source.max() + 1)[source]
            jump *= (
                sighting.anchor.shape.kind == "measured"
            )  # any other may be a different line in each source
            together = position - jump
            offset[rows], weight[rows] = offsets_in_peaks(together[about], together[rows], line[rows])
            offset[rows] += jump[rows]
            chemistry[rows] = sighting.anchor.shape.uncertainty / sighting.sigma
    for number in np.unique(stretch):
        spectrum = position[stretch == number]
        rows = np.flatnonzero((stretch == number) & (line < 0))
        peak = Density(spectrum, _PEAK_WIDTH).peaks(position[rows])
        strong = np.bincount(peak)[peak] >= _LEAST_EVENTS
        if strong.any():
            rows = rows[strong]
            peak = peak[strong]
            line[rows] = max(line.max() + 1, len(listed)) + peak
            offset[rows], weight[rows] = offsets_in_peaks(spectrum, position[rows], peak)
    rows = np.flatnonzero(weight > 1e-4)
    cell = np.unique(line[rows] * (source.max() + 1) + source[rows], return_inverse=True)[1]
    return LineGroups(rows, line[rows], cell, offset[rows], weight[rows], chemistry[rows])

"""Placing a known line among the few events of a window about it.

A window is a histogram h of BINS cells. If a share f of its events are the line's, of shape p shifted by s,
and the rest are flat, the log likelihood against no line is

    evidence(s, f) = sum over cells of h log(1 - f + f BINS p(cell - s))

The line is *sighted* at its maximum, if that is high, and the only one.
"""

from typing import NamedTuple

import numpy as np

from tangentd.arrays import Floats, Ints, Mask
from tangentd.spectra.lines import Line
from tangentd.tracking.lines import References

BINS = 64
_SHIFTS = np.arange(-BINS // 4, BINS // 4 + 1)  # in cells
_SHARES = np.array([0.12, 0.35, 0.7, 0.93])
_REACH = 12.0  # each way, in the width with which one photon places the line
_FINE = 5  # points in a cell, for drawing a shape
_BLUR = 1.1  # times the bank's sigma, since real lines are a little wider
_SIGMA_CLASSES = 1.35  # channels share a shape if their sigmas are within this factor
_PLAIN = 12.0  # evidence that a flat background gives in under one window in 10,000
_AMBIGUOUS = 3.0  # another place this near in evidence might be the right one, as with a doublet
_NARROWER = 3.0  # evidence by which a plain narrow peak fits better, and so is not a broad line
_AROUND = 13  # events of a window
_PURE_COUNTS = 80
_PURE_GROUPS = 16
_PURE_DEVIANCE = 33.0  # three standard deviations above what those groups give
_SHAPE_MISFIT = 0.04  # more deviance for each event, since no tabulated shape is exact


class Sightings(NamedTuple):
    """Each is (n,)."""

    found: Mask
    offset: Floats  # in eV, from the window's middle
    error: Floats
    counts: Floats  # in the line
    shapely: Mask  # it looks like the line alone, and not like a narrow peak
    pure: Mask  # that is so beyond doubt


def _density(line: Line, sigma: float, step: float, points: int) -> Floats:
    """The chance of each of 2 `points` + 1 steps about the line's energy."""
    edges = line.energy + (np.arange(-points, points + 2) - 0.5) * step
    natural = sum(
        share * np.diff(np.arctan2(2 * (edges - at), fwhm + 1e-6)) for at, fwhm, share in line.parts
    )
    blur = np.exp(
        -0.5 * (np.arange(-(points // 3), points // 3 + 1) * step / np.hypot(sigma, line.sigma)) ** 2
    )
    density = np.convolve(np.asarray(natural), blur, "same")
    return density / density.sum()


def _photon_width(line: Line, sigma: float) -> float:
    """What one photon tells of the line's place, as a standard deviation: 1 / sqrt(Fisher information)."""
    step = sigma / _FINE
    density = _density(line, sigma, step, 60 * _FINE)
    return float(step / np.sqrt(np.sum(np.gradient(density) ** 2 / (density + 1e-2 * density.max()))))


def _chances(line: Line, sigma: float, cell: float) -> Floats:
    """(BINS, shifts, shares): BINS times each cell's chance."""
    fine = _density(line, sigma, cell / _FINE, BINS * _FINE)
    middles = (np.arange(BINS)[:, None] - _SHIFTS + BINS / 2 + 0.5) * _FINE
    shape = np.interp(middles, np.arange(len(fine)), np.convolve(fine, np.ones(_FINE), "same"))
    return 1 - _SHARES + _SHARES * BINS * (shape / shape.sum(axis=0))[:, :, None]


class Shapes:
    """The lines' shapes in each channel. A *cell* of the array is a slot times L, plus a line."""

    def __init__(self, references: References) -> None:
        usual = np.median(references.sigma, axis=0)
        classes = np.rint(np.log(references.sigma / usual) / np.log(_SIGMA_CLASSES)).astype(int)
        lines = np.broadcast_to(np.arange(len(usual)), classes.shape)
        kinds, kind_of = np.unique(
            np.column_stack([lines.ravel(), classes.ravel()]), axis=0, return_inverse=True
        )
        self._kind_of = kind_of.ravel()
        self._broad = references.broad[kinds[:, 0]]
        widths = []
        logs = []
        for number, wider in kinds.tolist():
            line = references.lines[number]
            sigma = _BLUR * usual[number] * _SIGMA_CLASSES**wider
            widths.append(_photon_width(line, sigma))
            cell = 2 * _REACH * widths[-1] / BINS
            narrow = Line("", line.energy)
            logs.append(np.log([_chances(shape, sigma, cell) for shape in (line, narrow)], dtype=np.float32))
        self.width = np.array(widths)[self._kind_of]  # (cells,): of one photon, in eV
        self.reach = _REACH * self.width
        self._logs = np.array(logs).transpose(0, 2, 1, 4, 3).copy()  # kind, bin, line or narrow, share, shift
        self._matrices = self._logs.reshape(len(kinds), BINS, -1)

    def bins(self, cells: Ints, offsets: Floats) -> Floats:
        """The place in its window of each offset in eV. Those from 0 to BINS are inside."""
        return (offsets / self.reach[cells] + 1) * (BINS / 2)

    def log_density(self, cells: Ints, offsets: Floats) -> Floats:
        """For a run of events: the log of each one's density, with its line over without.

        A line is taken to be there only while most of the events around it in its window lie on it.
        """
        bins = np.clip(self.bins(cells, offsets), 0, BINS - 1).astype(np.intp)
        logs = self._logs[self._kind_of[cells], bins, 0, -1, len(_SHIFTS) // 2]
        present = np.zeros(len(cells), bool)
        inside = np.abs(offsets) < self.reach[cells]
        for cell in np.unique(cells[inside]):
            rows = np.flatnonzero(inside & (cells == cell))
            on_line = np.convolve(logs[rows] > 0, np.ones(_AROUND))[_AROUND // 2 :][: len(rows)]
            present[rows] = on_line > _AROUND / 2
        return (logs - np.log(1 - _SHARES[-1])) * present

    def sight_among(self, cells: Ints, offsets: Floats) -> Sightings:
        """For events at `offsets` (n, m) in eV from the middle of each window."""
        bins = self.bins(cells[:, None], offsets)
        row, column = np.nonzero((bins >= 0) & (bins < BINS))
        windows = np.bincount(row * BINS + bins[row, column].astype(np.intp), minlength=len(cells) * BINS)
        return self.sight(cells, windows.reshape(-1, BINS).astype(np.float32))

    def sight(self, cells: Ints, windows: Floats) -> Sightings:
        """For `windows` (n, BINS) about the lines of these `cells`."""
        kinds = self._kind_of[cells]
        rows = np.arange(len(cells))
        evidence = np.empty((len(cells), self._matrices.shape[2]), np.float32)
        for kind in np.unique(kinds).tolist():
            evidence[kinds == kind] = windows[kinds == kind] @ self._matrices[kind]
        evidence = evidence.reshape(len(cells), *self._logs.shape[2:])
        profile = evidence[:, 0].max(axis=1)
        best = profile.max(axis=1)
        at = profile.argmax(axis=1).clip(1, len(_SHIFTS) - 2)
        share = evidence[rows, 0, :, at].argmax(axis=1)
        narrower = evidence[:, 1].max(axis=(1, 2)) - best

        # A parabola through the maximum. Its error is the larger of the curvature's and the sandwich
        # estimate.
        left, middle, right = (self._logs[kinds, :, 0, share, at + step] for step in (-1, 0, 1))
        score = (right - left) / 2
        curvature = np.maximum(np.vecdot(windows, 2 * middle - left - right), 1e-6)
        shift = _SHIFTS[at] + np.clip(np.vecdot(windows, score) / curvature, -1, 1)
        variance = np.maximum(curvature, np.vecdot(windows, score**2)) / curvature**2
        distant = (_SHIFTS - shift[:, None]) ** 2 > 2 * 4 * _AMBIGUOUS * variance[:, None] + 1
        rivalled = (distant & (profile > best[:, None] - _AMBIGUOUS)).any(axis=1)
        found = (best > _PLAIN) & (profile[rows, at] == best) & ~rivalled & (narrower < _NARROWER)

        counts = windows.sum(axis=1)
        fitted = np.exp(middle + (shift - _SHIFTS[at])[:, None] * score)
        seen, expected = (
            h.reshape(-1, _PURE_GROUPS, BINS // _PURE_GROUPS).sum(axis=2) for h in (windows, fitted)
        )
        expected *= (counts / expected.sum(axis=1))[:, None]
        deviance = 2 * np.vecdot(seen, np.log((seen + 1e-9) / (expected + 1e-9)))
        cell_ev = self.reach[cells] * (2 / BINS)
        fits = found & (deviance < _PURE_DEVIANCE + _SHAPE_MISFIT * counts)
        broad = self._broad[kinds]
        return Sightings(
            found=found,
            offset=shift * cell_ev,
            error=np.sqrt(variance) * cell_ev,
            counts=counts * _SHARES[share],
            shapely=fits & broad & (narrower < -_NARROWER),
            pure=fits & (counts > _PURE_COUNTS) & (~broad | (narrower < -_PLAIN)),
        )

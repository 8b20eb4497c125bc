"""The centroid of a known line among the few events of a window about it.

A window is a histogram h of BINS cells. If a share f of its events are the line's, of shape p shifted by s,
and the rest are flat, the log likelihood against no line is

    evidence(s, f) = sum over cells of h log(1 - f + f BINS p(cell - s))

The line is found at its maximum, if that is high, is the only one, and the events have the line's shape.
"""

from typing import NamedTuple

import numpy as np

from tangentd.arrays import Floats, Ints, Mask
from tangentd.spectra.lines import Line
from tangentd.tracking.lines import References

BINS = 64
_SHIFTS = np.arange(-BINS // 4, BINS // 4 + 1)  # in cells
_SHARES = np.array([0.12, 0.35, 0.7, 0.9, 0.98])
_REACH = 12.0  # each way, in the width with which one photon places the line
_FINE = 5  # points in a cell, for drawing a shape
_BLUR = 1.1  # times the bank's sigma, since real lines are a little wider
_PLAIN = 12.0  # evidence that a flat background gives in under one window in 10,000
# In evidence: another place that is this near may be right, and so may a narrow peak that is this far ahead.
_RIVAL = 3.0
_GROUPS = 16  # of cells, in which the shape is tested
_MOST_DEVIANCE = 33.0  # three standard deviations above what those groups give
_SHAPE_EVENTS = 120  # no tabulated shape is exact, so more events than this do not make the test stricter


class Centroids(NamedTuple):
    """Each is (n,)."""

    found: Mask
    offset: Floats  # in eV, from the window's middle
    error: Floats
    counts: Floats  # in the line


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


def _chances(fine: Floats) -> Floats:
    """(BINS, shares, shifts): BINS times each cell's chance, for a shape that spans two windows."""
    middles = (np.arange(BINS)[:, None] - _SHIFTS + BINS / 2 + 0.5) * _FINE
    shape = np.interp(middles, np.arange(len(fine)), np.convolve(fine, np.ones(_FINE), "same"))
    return 1 - _SHARES[:, None] + _SHARES[:, None] * BINS * (shape / shape.sum(axis=0))[:, None]


class Shapes:
    """L lines as the array's usual channel sees them."""

    def __init__(self, references: References) -> None:
        self._place = references.place
        sigmas = _BLUR * references.sigma
        self.width = np.array(list(map(_photon_width, references.lines, sigmas)))  # (L,), in eV
        self._cell = 2 * _REACH * self.width / BINS
        fine = [
            [_density(shape, sigma, cell / _FINE, BINS * _FINE) for shape in (line, Line("", line.energy))]
            for line, sigma, cell in zip(references.lines, sigmas, self._cell, strict=True)
        ]
        self._fine = [own for own, _ in fine]
        # By line; its own shape or a narrow one; cell; share; and shift.
        self._logs = np.log([[_chances(shape) for shape in pair] for pair in fine], dtype=np.float32)

    def density(self, line: int, energy: Floats) -> Floats:
        """The share of a line's photons in each eV."""
        step = self._cell[line] / _FINE
        at = self._place[line] + step * np.arange(-BINS * _FINE, BINS * _FINE + 1)
        return np.interp(energy, at, self._fine[line] / step, left=0, right=0)

    def windows(self, energy: Floats, *weights: Floats) -> Floats:
        """(1 + weights, L, BINS): the events in each cell about each line; and the sums of any weights."""
        lines = np.searchsorted(self._place, energy) - np.array([[1], [0]])
        real = (lines >= 0) & (lines < len(self._place))
        lines = lines.clip(0, len(self._place) - 1)
        bins = (energy - self._place[lines]) / self._cell[lines] + BINS / 2
        inside = real & (bins >= 0) & (bins < BINS)
        cells, rows = lines[inside] * BINS + bins[inside].astype(np.intp), inside.nonzero()[1]
        columns = [None, *(each[rows] for each in weights)]
        sums = [np.bincount(cells, column, len(self._place) * BINS) for column in columns]
        return np.array(sums, float).reshape(len(sums), -1, BINS)

    def centroids(self, lines: Ints, windows: Floats) -> Centroids:
        """For `windows` (n, BINS) about some `lines`."""
        rows = np.arange(len(lines))
        logs = self._logs[lines]
        own, narrow = np.einsum("nb,nkbfs->knfs", windows.astype(np.float32), logs)
        profile = own.max(axis=1)
        best = profile.max(axis=1)
        at = profile.argmax(axis=1).clip(1, len(_SHIFTS) - 2)
        share = own[rows, :, at].argmax(axis=1)

        # A parabola through the maximum. Its error is from the curvature, or the sandwich estimate if larger.
        left, middle, right = (logs[rows, 0, :, share, at + step] for step in (-1, 0, 1))
        score = (right - left) / 2
        curvature = np.maximum(np.vecdot(windows, 2 * middle - left - right), 1e-6)
        shift = _SHIFTS[at] + np.clip(np.vecdot(windows, score) / curvature, -1, 1)
        variance = np.maximum(curvature, np.vecdot(windows, score**2)) / curvature**2
        distant = (_SHIFTS - shift[:, None]) ** 2 > 2 * 4 * _RIVAL * variance[:, None] + 1
        rivalled = (distant & (profile > best[:, None] - _RIVAL)).any(axis=1)
        rivalled |= narrow.max(axis=(1, 2)) > best + _RIVAL

        counts = windows.sum(axis=1)
        fitted = np.exp(middle + (shift - _SHIFTS[at])[:, None] * score)
        seen, expected = (
            each.reshape(-1, _GROUPS, BINS // _GROUPS).sum(axis=2) for each in (windows, fitted)
        )
        expected *= (counts / expected.sum(axis=1))[:, None]
        deviance = 2 * np.vecdot(seen, np.log((seen + 1e-9) / (expected + 1e-9)))
        misshapen = deviance > _MOST_DEVIANCE * np.maximum(counts / _SHAPE_EVENTS, 1)
        return Centroids(
            found=(best > _PLAIN) & (profile[rows, at] == best) & ~rivalled & ~misshapen,
            offset=shift * self._cell[lines],
            error=np.sqrt(variance) * self._cell[lines],
            counts=counts * _SHARES[share],
        )

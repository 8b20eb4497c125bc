"""Finding a known line among a few events near where it should be."""

from typing import NamedTuple

import numpy as np

from tangentd.records import Array
from tangentd.spectra.lines import Line

BINS = 160
_REACH, _LEAST_REACH_SIGMAS, _MOST_REACH_SIGMAS = 0.012, 12, 60  # each way, as a share of the energy
_STRENGTHS = 0.04 * 2.5 ** np.arange(8)  # the line's counts over the whole window's background
_GROUPS = 10
_FINE = 5


class Sighted(NamedTuple):
    """The likeliest place for the line in each histogram."""

    evidence: Array  # log likelihood, against no line
    offset: Array  # in eV
    counts: Array


class LineWindow:
    """Histograms of offsets from one line, for a detector of standard deviation `sigma` eV."""

    def __init__(self, line: Line, sigma: float) -> None:
        self.line, sigma = line, float(np.hypot(1.1 * sigma, line.sigma))
        core = np.hypot(sigma, 0.4 * sum(fwhm * share for _, fwhm, share in line.parts))
        self.reach = float(
            np.clip(_REACH * line.energy, _LEAST_REACH_SIGMAS * core, _MOST_REACH_SIGMAS * core)
        )
        self.cell = 2 * self.reach / BINS
        fine = self.cell / _FINE
        edges = line.energy + (np.arange(2 * BINS * _FINE - _FINE + 1) - (BINS - 0.5) * _FINE) * fine
        natural = sum(
            share * np.diff(np.arctan2(2 * (edges - at), fwhm + 1e-6)) for at, fwhm, share in line.parts
        )
        blur = np.exp(-0.5 * (np.arange(-BINS // 2 * _FINE, BINS // 2 * _FINE + 1) * fine / sigma) ** 2)
        shape = np.convolve(np.asarray(natural), blur, "same").reshape(-1, _FINE).sum(axis=1)
        shape /= shape.sum()
        # What one photon tells of the line's place, as a standard deviation in eV.
        self.sigma = float(
            self.cell / np.sqrt(np.sum(np.gradient(shape) ** 2 / (shape + 1e-3 * shape.max())))
        )
        self.offsets = (np.arange(BINS) + 0.5) * self.cell - self.reach
        shifted = shape[np.arange(BINS)[:, None] - np.arange(BINS) + BINS - 1]  # by bin, then by shift
        self._logs = (
            np.log1p(BINS * _STRENGTHS[:, None] * shifted[:, None]).reshape(BINS, -1).astype(np.float32)
        )
        self._held = (_STRENGTHS[:, None] * shifted.sum(axis=0)).astype(np.float32)
        self._core = shifted > 0.15 * shape.max()
        self.span = float(np.ptp(np.flatnonzero(shape > 0.05 * shape.max())) * self.cell)
        self._in_core = np.sum(shifted * self._core, axis=0)

    def look(self, histograms: Array, gates: Array) -> tuple[Sighted, Sighted]:
        """In histograms (n, BINS): the best peak within `gates` eV of the middle, and the best anywhere."""
        groups = np.sort(histograms.reshape(len(histograms), _GROUPS, -1).sum(axis=2), axis=1)
        background = _GROUPS * (groups[:, 2 : _GROUPS - 3].mean(axis=1) + 0.3) * 1.15
        logs = (histograms @ self._logs).reshape(len(histograms), -1, BINS)
        evidence = (logs - background[:, None, None] * self._held).max(axis=1)
        padded = np.pad(evidence, ((0, 0), (1, 1)), constant_values=np.inf)
        peaks = np.where((evidence >= padded[:, :-2]) & (evidence >= padded[:, 2:]), evidence, -1.0)

        def best(allowed: Array) -> Sighted:
            rows, at = np.arange(len(allowed)), allowed.argmax(axis=1).clip(1, BINS - 2)
            left, middle, right = (evidence[rows, at + step] for step in (-1, 0, 1))
            past = np.clip(0.5 * (right - left) / np.maximum(2 * middle - left - right, 1e-6), -0.5, 0.5)
            counts = np.sum((histograms - background[:, None] / BINS) * self._core.T[at], axis=1)
            return Sighted(
                allowed.max(axis=1),
                self.offsets[at] + past * self.cell,
                np.maximum(counts / self._in_core[at], 1),
            )

        return best(np.where(np.abs(self.offsets) <= gates[:, None] + self.cell, peaks, -1.0)), best(peaks)

"""Weighing one assignment of peaks to lines by all that the spectrum shows.

Neighbouring elements' K-alpha lines are so evenly spaced that a set shifted by one element lies on as smooth
a gain curve. Their doublets' splittings and their K-beta lines do not follow such a shift.
"""

import dataclasses
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tangentd.calibration import profiles
from tangentd.calibration.anchors import BETA_RATIO, Anchor
from tangentd.calibration.matching import ABSENT, log_span
from tangentd.calibration.peaks import Peaks
from tangentd.calibration.scale import Measures, Scale, fit_scale
from tangentd.records import Array
from tangentd.spectra.catalogue import Catalogue
from tangentd.spectra.lines import Line

# Odds that a listed line has no peak.
ABSENCE = np.log(0.01)
LIKELY_ABSENCE = np.log(0.5)
_STRETCHES = np.exp(np.linspace(-0.5, 0.5, 29))
_SHAPE_COUNTS = 300
_SHAPE_BOUNDS = {"measured": 7.0, "empirical": 1.5}  # the most that one shape can count against a match
_ROUGHNESS = 3e-4  # of a real detector's gain curve, from line to line
_BETA_STRENGTHS = BETA_RATIO * np.array([0.5, 1, 1.7])
# A filter may remove it; the log odds that count.
_BETA_MISSING = 0.05
_BETA_MOST = 6.0
_BETA_FOUND = 4.0
_BETA_BINS = 160
# As fractions of the energy.
_SAME_LINE = 0.001
_UNDER_BETA = 0.006
_NEAR_BETA = 0.025


class _Pairing(NamedTuple):
    """A line on a peak."""

    shape: Line
    size: float
    error: float
    slope: float  # eV for each unit of size, if energy went as area
    stretches: Array  # the log likelihood for each of `_STRETCHES` of that slope, over an unknown line's


@dataclass(frozen=True)
class Reading:
    """A way to read the spectrum."""

    peaks: Array  # for each listed line, or ABSENT
    anchors: list[Anchor]
    scale: Scale
    strays: Array  # the peaks that it leaves unexplained
    evidence: float  # log odds from positions, shapes and K-beta lines, against peaks of unknown lines
    prior: float  # log odds from absent lines and unexplained peaks
    hidden: int  # absent lines that a stronger line's K-beta would hide


class Spectrum:
    """A run's events by size, and its peaks."""

    def __init__(
        self,
        size: Array,
        peaks: Peaks,
        measures: Measures,
        catalogue: Catalogue,
        clipped: bool,
        unlisted: Collection[Line],
    ) -> None:
        self._size = np.sort(size)
        self.peaks = peaks
        self._measures = measures
        self._catalogue = catalogue
        self._clipped = clipped
        self._unlisted = unlisted
        self.peak_sizes = np.interp(peaks.position, measures.rms, measures.size)
        self._area = measures.area if (np.diff(measures.area[4:]) > 0).all() else measures.rms
        self.area = np.interp(self.peak_sizes, measures.size, self._area)
        self._pairings: dict[tuple[Line, int], _Pairing] = {}

    def _pair(self, line: Line, peak: int) -> _Pairing:
        if (line, peak) not in self._pairings:
            self._pairings[line, peak] = self._pairing(line, peak)
        return self._pairings[line, peak]

    def _pairing(self, line: Line, peak: int) -> _Pairing:
        grid = self._measures.size
        size = float(self.peak_sizes[peak])
        growth = np.interp(size, grid, np.gradient(self._area, grid)) / self.area[peak]
        slope = line.energy * max(float(growth), 0.2 / size)
        sigma = slope * float(np.interp(size, grid, self._measures.sigma))
        slack = slope * size * self.peaks.width
        shape = self._catalogue.lookalike(line) or line
        window = profiles.Window(
            shape, slope * (self._size - size), sigma, max(slack, 2 * sigma), _SHAPE_COUNTS
        )
        plain, shifts = window.scan(Line(line.name, line.energy))
        likelihoods = plain
        stretches = np.zeros(len(_STRETCHES))
        if len(shape.parts) > 1:
            widths = profiles.WIDTH_RATIOS[: 2 + int(plain.max(axis=(0, 1, 3)).argmax())][-12::2]
            shaped, finer = window.scan(shape, widths, _STRETCHES)
            best = shaped.max(axis=(1, 2, 3))
            # A rounded energy needs the doublet to show; an exact one is the doublet unless it is seen not to
            # be.
            if shape is line or best.max() - plain.max() > (3 if abs(shape.energy - line.energy) > 1 else -3):
                unknown = np.logaddexp(_log_sum(best) - np.log(len(best)), plain.max() - 1) - np.log(2)
                likelihoods = shaped[best.argmax()]
                shifts = finer / _STRETCHES[best.argmax()]
                stretches = best - unknown
            else:
                shape = line
        shift, error = profiles.position(likelihoods, shifts)
        return _Pairing(shape, size + shift / slope, error + 0.1 * sigma, slope, stretches)

    def variants(self, lines: Sequence[Line], chosen: Array) -> list[Array]:
        """An assignment, and the same without the lines whose peaks may be a stronger line's K-beta."""
        counts = np.where(chosen == ABSENT, 0, self.peaks.counts[chosen])
        shapes = [self._catalogue.lookalike(line) or line for line in lines]
        betas = {
            beta: BETA_RATIO * n
            for shape, n in zip(shapes, counts, strict=True)
            if (beta := self._catalogue.beta_of(shape))
        }
        variants = [
            tuple(
                ABSENT if any(_masks(betas, line, own, reach)) else peak
                for line, own, peak in zip(lines, counts, chosen, strict=True)
            )
            for reach in (_UNDER_BETA, _NEAR_BETA)
        ]
        return [np.array(variant) for variant in dict.fromkeys(variants)]

    def read(self, lines: Sequence[Line], chosen: Array) -> Reading:
        """Raises `BuildError` if no rising scale goes through these peaks."""
        found = {line: peak for line, peak in zip(lines, chosen.tolist(), strict=True) if peak != ABSENT}
        pairs = [self._pair(line, peak) for line, peak in found.items()]
        anchors = [
            Anchor(
                line,
                pair.shape,
                pair.size,
                pair.error,
                1.3 * self.peaks.width * line.energy,
                self.peaks.counts[peak],
            )
            for (line, peak), pair in zip(found.items(), pairs, strict=True)
        ]
        sizes, energies, errors, doubts = np.array(
            [(a.size, a.shape.energy, a.error, a.shape.uncertainty) for a in anchors]
        ).T
        loose = np.sqrt(errors**2 + doubts**2 + (_ROUGHNESS * energies) ** 2)
        scale = fit_scale(self._measures.every(4), sizes, energies, loose, 0 * doubts)
        evidence = scale.evidence + (len(anchors) - 1) * log_span(self.peaks, self.area)
        evidence += sum(_shape_evidence(pair, scale, len(pairs)) for pair in pairs)
        expected = {anchor.shape: anchor.counts for anchor in anchors}
        for alpha in anchors[:]:
            beta = self._catalogue.beta_of(alpha.shape)
            if beta and all(abs(line.energy / beta.energy - 1) > _SAME_LINE for line in found):
                odds, anchor = self._find_beta(beta, alpha, anchors[: len(found)], scale)
                evidence += odds
                expected[beta] = BETA_RATIO * alpha.counts
                if anchor:
                    named = next(
                        (line for line in lines if abs(line.energy / beta.energy - 1) <= _SAME_LINE), None
                    )
                    anchors.append(dataclasses.replace(anchor, line=named or beta, listed=named is not None))
        strays = self._strays(expected, scale, list(found.values()))
        strength = self.peaks.counts[strays] / max(anchor.counts for anchor in anchors)
        prior = -float(np.minimum(np.log1p((strength / 0.6) ** 3), 5).sum())
        weakest = min(anchor.counts for anchor in anchors)
        hidden = 0
        for line in set(lines).difference(self._unlisted, (anchor.line for anchor in anchors)):
            masked = any(_masks(expected, line, weakest, _NEAR_BETA))
            hidden += masked
            prior += (
                LIKELY_ABSENCE
                if masked or (self._clipped and line.energy > 0.97 * scale.energy[-1])
                else ABSENCE
            )
        anchors = [dataclasses.replace(a, listed=False) if a.line in self._unlisted else a for a in anchors]
        anchors.sort(key=lambda anchor: anchor.shape.energy)
        return Reading(chosen, anchors, scale, strays, evidence, prior, hidden)

    def _find_beta(
        self, beta: Line, alpha: Anchor, anchors: list[Anchor], scale: Scale
    ) -> tuple[float, Anchor | None]:
        """The log odds that events lie where this K-beta should, and the line if it can calibrate."""
        doubt = float(np.hypot(scale.error_at(beta.energy), beta.uncertainty + 0.5))
        size = float(scale.size_at(beta.energy))
        sigma = 1.2 * float(np.interp(size, self._measures.size, self._measures.sigma) * scale.slope_at(size))
        low, high = profiles.extent(beta, sigma)
        slack = min(3 * doubt, 0.04 * beta.energy)
        if beta.energy - slack > 1.15 * scale.energy[-1] or (
            self._clipped and beta.energy > scale.energy[-1]
        ):
            return 0.0, None
        cell = max((high - low + 2 * slack) / _BETA_BINS, sigma / 1.5)
        steps = np.arange(-int(slack / cell), int(slack / cell) + 1)
        bins = int((high - low) / cell) + len(steps)
        first = beta.energy + low + steps[0] * cell
        counts = np.histogram(scale.energy_at(self._size) - first + cell / 2, bins, (0, bins * cell))[0]

        def drawn(line: Line, start: float, count: int) -> Array:
            return cell * profiles.density(line, start - line.energy, cell, count, np.array([sigma]))[
                :, 0
            ].mean(axis=0)

        close = [a for a in anchors if first - 0.5 * bins * cell < a.shape.energy < first + 1.5 * bins * cell]
        known = sum((1.1 * a.counts * drawn(a.shape, first, bins) for a in close), np.zeros(bins))
        flat = (
            np.geomspace(0.05, 1, 5)[:, None]
            * (max(counts.sum() - known.sum(), 0.1 * counts.sum()) + 1)
            / bins
        )
        wide = drawn(beta, first + steps[0] * cell, bins + len(steps) - 1)
        moved = np.lib.stride_tricks.sliding_window_view(wide, bins)[::-1]
        line = alpha.counts * _BETA_STRENGTHS[:, None, None, None] * moved[:, None]

        def likelihood(expected: Array) -> Array:
            return (np.log(expected) @ counts - expected.sum(axis=-1)).max(axis=-1)

        ratios = likelihood(known + flat + line) - likelihood(known + flat)
        weights = -0.5 * (steps * cell / doubt) ** 2
        odds = _log_sum(ratios + weights) - _log_sum(weights) - np.log(len(_BETA_STRENGTHS))
        at = int((ratios + weights).max(axis=0).argmax())
        core = moved[at] > 0.15 * moved[at].max()
        seen = (counts - known)[core].sum()
        wanted = BETA_RATIO * alpha.counts * moved[at][core].sum()
        if known[core].sum() > wanted or seen > 2.5 * wanted + 3 * np.sqrt(wanted):
            return 0.0, None  # another line hides it
        size = float(scale.size_at(beta.energy + steps[at] * cell))
        usable = odds > _BETA_FOUND and size < 1 and known[core].sum() < 0.1 * wanted
        anchor = Anchor(
            beta, beta, size, cell + sigma, alpha.width, max(seen / moved[at][core].sum(), 1.0), False
        )
        return float(np.logaddexp(min(odds, _BETA_MOST), np.log(_BETA_MISSING))), anchor if usable else None

    def _strays(self, expected: dict[Line, float], scale: Scale, assigned: list[int]) -> Array:
        """The peaks that are no line's, nor a resolved part of one."""
        energy = scale.energy_at(self.peak_sizes)
        explained = np.zeros(len(self.peak_sizes))
        reach = 3 * self.peaks.width * energy + np.minimum(2 * scale.error_at(energy), 0.02 * energy)
        for line, counts in expected.items():
            centre, fwhm, share = np.array(line.parts).T
            explained += (
                counts
                / share.max() ** 0.5
                * ((np.abs(energy[:, None] - centre) < reach[:, None] + fwhm) @ share)
            )
        stray = self.peaks.counts > 2.5 * explained
        stray[assigned] = False
        return np.flatnonzero(stray)


def _masks(expected: dict[Line, float], line: Line, counts: float, reach: float) -> Iterator[bool]:
    """For each line that is expected: whether it is near `line`, and could make up much of its `counts`."""
    for other, own in expected.items():
        yield _SAME_LINE < abs(other.energy / line.energy - 1) < reach and own > 0.4 * counts


def _shape_evidence(pair: _Pairing, scale: Scale, lines: int) -> float:
    doubt = (0.15, 0.05, 0.025)[min(lines, 3) - 1]  # of the scale's slope
    weights = (
        -0.5 * (np.log(_STRETCHES * pair.slope / max(float(scale.slope_at(pair.size)), 1e-9)) / doubt) ** 2
    )
    odds = _log_sum(pair.stretches + weights) - _log_sum(weights)
    return (
        float(np.logaddexp(odds, -_SHAPE_BOUNDS.get(pair.shape.kind, 3.0))) if pair.stretches.any() else 0.0
    )


def _log_sum(logs: Array) -> float:
    """scipy's `logsumexp` takes thirty times as long on arrays this small."""
    return float(logs.max() + np.log(np.exp(logs - logs.max()).sum()))

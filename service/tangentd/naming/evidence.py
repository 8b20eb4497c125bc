"""Weighing one assignment of peaks to lines by all that the spectrum shows.

Neighbouring elements' K-alpha lines are so evenly spaced that a set shifted by one element lies on as smooth
a gain curve. Their doublets' splittings and their K-beta lines do not follow such a shift.
"""

import dataclasses
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tangentd.arrays import Floats, Ints
from tangentd.calibration import profiles
from tangentd.calibration.anchors import BETA_RATIO, Anchor
from tangentd.calibration.scale import Measures, Scale, fit_scale
from tangentd.naming.matching import ABSENT, log_span
from tangentd.naming.peaks import Peaks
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
_BETA_SHIFT_EV = 0.5  # from chemistry
_BETA_REACH = 0.04  # of its energy: the furthest that one is looked for
_BETA_BEYOND = 1.15  # of the model's top energy: past this, none can be seen
_CORE = 0.15  # of a line's top
_WIDER = 1.2  # than predicted, as real lines are
_NEIGHBOUR_EXCESS = 1.1  # a peak's counts leave out its wings
_EXCESS = 2.5  # times the counts that a line explains: there is another line
_CLEAR = 0.1  # of a K-beta's counts: with less from other lines, it can calibrate
_MASKING = 0.4  # of a line's counts
_PEAK_WIDTH = 1.3  # of a whole peak, over the smoothing that found it
_LEAST_GROWTH = 0.2  # of log area with log size
_PLACING_ERROR = 0.1  # sigmas, from a rough scale
_DOUBLET_EVIDENCE = 3.0  # in log likelihood
_STRONG_STRAY = 0.6  # of the strongest line's counts: from here, an unexplained peak counts against a reading
_WORST_STRAY = 5.0
_CLIPPED_FROM = 0.97  # of the model's top energy
_STRAY_REACH = 0.02  # of the energy: the most that the scale's error can explain
_SLOPE_ERRORS = (0.15, 0.05, 0.025)  # of the scale, from one line, two, or more
_OTHER_SHAPE_BOUND = 3.0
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
    stretches: Floats  # the log likelihood for each of `_STRETCHES` of that slope, over an unknown line's


@dataclass(frozen=True)
class Reading:
    """A way to read the spectrum."""

    peaks: Ints  # for each listed line, or ABSENT
    anchors: list[Anchor]
    scale: Scale
    strays: Ints  # the peaks that it leaves unexplained
    evidence: float  # log odds from positions, shapes and K-beta lines, against peaks of unknown lines
    prior: float  # log odds from absent lines and unexplained peaks
    hidden: int  # absent lines that a stronger line's K-beta would hide


class Spectrum:
    """A run's events by size, and its peaks."""

    def __init__(
        self,
        size: Floats,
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
        slope = line.energy * max(float(growth), _LEAST_GROWTH / size)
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
            if shape is line or best.max() - plain.max() > _DOUBLET_EVIDENCE * (
                1 if abs(shape.energy - line.energy) > 1 else -1
            ):
                unknown = np.logaddexp(_log_sum(best) - np.log(len(best)), plain.max() - 1) - np.log(2)
                likelihoods = shaped[best.argmax()]
                shifts = finer / _STRETCHES[best.argmax()]
                stretches = best - unknown
            else:
                shape = line
        shift, error = profiles.position(likelihoods, shifts)
        return _Pairing(
            shape=shape,
            size=size + shift / slope,
            error=error + _PLACING_ERROR * sigma,
            slope=slope,
            stretches=stretches,
        )

    def variants(self, lines: Sequence[Line], chosen: Ints) -> list[Ints]:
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
                ABSENT if any(_masks(betas, line, seen, reach)) else peak
                for line, seen, peak in zip(lines, counts, chosen, strict=True)
            )
            for reach in (_UNDER_BETA, _NEAR_BETA)
        ]
        return [np.array(variant) for variant in dict.fromkeys(variants)]

    def read(self, lines: Sequence[Line], chosen: Ints) -> Reading:
        """Raises `BuildError` if no rising scale goes through these peaks."""
        found = {line: peak for line, peak in zip(lines, chosen.tolist(), strict=True) if peak != ABSENT}
        pairs = [self._pair(line, peak) for line, peak in found.items()]
        anchors = [
            Anchor(
                line=line,
                shape=pair.shape,
                size=pair.size,
                error=pair.error,
                width=_PEAK_WIDTH * self.peaks.width * line.energy,
                counts=self.peaks.counts[peak],
            )
            for (line, peak), pair in zip(found.items(), pairs, strict=True)
        ]
        sizes, energies, errors, tabulated = np.array(
            [(a.size, a.shape.energy, a.error, a.shape.uncertainty) for a in anchors]
        ).T
        loose = np.sqrt(errors**2 + tabulated**2 + (_ROUGHNESS * energies) ** 2)
        scale = fit_scale(self._measures.every(4), sizes, energies, loose, np.zeros(len(sizes)))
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
        prior = -float(np.minimum(np.log1p((strength / _STRONG_STRAY) ** 3), _WORST_STRAY).sum())
        weakest = min(anchor.counts for anchor in anchors)
        hidden = 0
        for line in set(lines).difference(self._unlisted, (anchor.line for anchor in anchors)):
            masked = any(_masks(expected, line, weakest, _NEAR_BETA))
            hidden += masked
            prior += (
                LIKELY_ABSENCE
                if masked or (self._clipped and line.energy > _CLIPPED_FROM * scale.energy[-1])
                else ABSENCE
            )
        anchors = [dataclasses.replace(a, listed=False) if a.line in self._unlisted else a for a in anchors]
        anchors.sort(key=lambda anchor: anchor.shape.energy)
        return Reading(
            peaks=chosen,
            anchors=anchors,
            scale=scale,
            strays=strays,
            evidence=evidence,
            prior=prior,
            hidden=hidden,
        )

    def _find_beta(
        self, beta: Line, alpha: Anchor, anchors: list[Anchor], scale: Scale
    ) -> tuple[float, Anchor | None]:
        """The log odds that events lie where this K-beta should, and the line if it can calibrate.

        The Poisson likelihood of a histogram with the line is set against that without, and averaged over the
        line's strength and over the places that the scale's error allows.
        """
        error = float(np.hypot(scale.error_at(beta.energy), beta.uncertainty + _BETA_SHIFT_EV))
        size = float(scale.size_at(beta.energy))
        sigma = _WIDER * float(
            np.interp(size, self._measures.size, self._measures.sigma) * scale.slope_at(size)
        )
        low, high = profiles.extent(beta, sigma)
        slack = min(3 * error, _BETA_REACH * beta.energy)
        if beta.energy - slack > _BETA_BEYOND * scale.energy[-1] or (
            self._clipped and beta.energy > scale.energy[-1]
        ):
            return 0.0, None
        cell = max((high - low + 2 * slack) / _BETA_BINS, sigma / 1.5)
        steps = np.arange(-int(slack / cell), int(slack / cell) + 1)
        bins = int((high - low) / cell) + len(steps)
        first = beta.energy + low + steps[0] * cell
        counts = np.histogram(scale.energy_at(self._size) - first + cell / 2, bins, (0, bins * cell))[0]

        def drawn(line: Line, start: float, count: int) -> Floats:
            shapes = profiles.density(line, start - line.energy, cell, count, np.array([sigma]))
            return cell * shapes[:, 0].mean(axis=0)

        close = [a for a in anchors if first - 0.5 * bins * cell < a.shape.energy < first + 1.5 * bins * cell]
        known = sum(
            (_NEIGHBOUR_EXCESS * a.counts * drawn(a.shape, first, bins) for a in close), np.zeros(bins)
        )
        flat = (
            np.geomspace(0.05, 1, 5)[:, None]
            * (max(counts.sum() - known.sum(), 0.1 * counts.sum()) + 1)
            / bins
        )
        wide = drawn(beta, first + steps[0] * cell, bins + len(steps) - 1)
        moved = np.lib.stride_tricks.sliding_window_view(wide, bins)[::-1]
        line = alpha.counts * _BETA_STRENGTHS[:, None, None, None] * moved[:, None]

        def likelihood(expected: Floats) -> Floats:
            return (np.log(expected) @ counts - expected.sum(axis=-1)).max(axis=-1)

        ratios = likelihood(known + flat + line) - likelihood(known + flat)
        weights = -0.5 * (steps * cell / error) ** 2
        odds = _log_sum(ratios + weights) - _log_sum(weights) - np.log(len(_BETA_STRENGTHS))
        at = int((ratios + weights).max(axis=0).argmax())
        core = moved[at] > _CORE * moved[at].max()
        seen = (counts - known)[core].sum()
        wanted = BETA_RATIO * alpha.counts * moved[at][core].sum()
        if known[core].sum() > wanted or seen > _EXCESS * wanted + 3 * np.sqrt(wanted):
            return 0.0, None  # another line hides it
        size = float(scale.size_at(beta.energy + steps[at] * cell))
        usable = odds > _BETA_FOUND and size < 1 and known[core].sum() < _CLEAR * wanted
        anchor = Anchor(
            line=beta,
            shape=beta,
            size=size,
            error=cell + sigma,
            width=alpha.width,
            counts=max(seen / moved[at][core].sum(), 1.0),
            listed=False,
        )
        return float(np.logaddexp(min(odds, _BETA_MOST), np.log(_BETA_MISSING))), anchor if usable else None

    def _strays(self, expected: dict[Line, float], scale: Scale, assigned: list[int]) -> Ints:
        """The peaks that are no line's, nor a resolved part of one."""
        energy = scale.energy_at(self.peak_sizes)
        explained = np.zeros(len(self.peak_sizes))
        reach = 3 * self.peaks.width * energy + np.minimum(2 * scale.error_at(energy), _STRAY_REACH * energy)
        for line, counts in expected.items():
            centre, fwhm, share = np.array(line.parts).T
            explained += (
                counts
                / share.max() ** 0.5
                * ((np.abs(energy[:, None] - centre) < reach[:, None] + fwhm) @ share)
            )
        stray = self.peaks.counts > _EXCESS * explained
        stray[assigned] = False
        return np.flatnonzero(stray)


def _masks(expected: dict[Line, float], line: Line, counts: float, reach: float) -> Iterator[bool]:
    """For each line that is expected: whether it is near `line`, and could make up much of its `counts`."""
    for other, its_counts in expected.items():
        yield _SAME_LINE < abs(other.energy / line.energy - 1) < reach and its_counts > _MASKING * counts


def _shape_evidence(pair: _Pairing, scale: Scale, lines: int) -> float:
    """The log odds of a peak's shape, averaged over the stretches that the scale's slope allows."""
    if not pair.stretches.any():
        return 0.0
    slope = max(float(scale.slope_at(pair.size)), 1e-9)
    weights = -0.5 * (np.log(_STRETCHES * pair.slope / slope) / _SLOPE_ERRORS[min(lines, 3) - 1]) ** 2
    odds = _log_sum(pair.stretches + weights) - _log_sum(weights)
    return float(np.logaddexp(odds, -_SHAPE_BOUNDS.get(pair.shape.kind, _OTHER_SHAPE_BOUND)))


def _log_sum(logs: Floats) -> float:
    """scipy's `logsumexp` takes thirty times as long on arrays this small."""
    return float(logs.max() + np.log(np.exp(logs - logs.max()).sum()))

"""From the final estimator's output on the calibration run to an energy scale and gain corrections."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tangentd.errors import BuildError, FitError
from tangentd.modelling.matching import ABSENT, Pattern, match_lines
from tangentd.modelling.noise import robust_sigma
from tangentd.modelling.peaks import Peaks, find_peaks, peak_position
from tangentd.modelling.scale import Scale, fit_scale
from tangentd.records import Array
from tangentd.spectra.linefit import LineFit, fit_line
from tangentd.spectra.lines import LINES, Line

_HAND_TOLERANCE = 0.04
_FIT_COUNTS = 25  # a known shape is worth fitting from here
_NARROW_FIT_COUNTS = 300
_SIGNIFICANCE, _SLOPE_SIGNIFICANCE = 3.5, 2.0


@dataclass(frozen=True)
class Anchor:
    """A calibration line as one channel saw it. `error` and `width` are in eV."""

    line: Line
    size: float
    error: float
    width: float
    counts: float
    share: float  # of the counts in all peaks


@dataclass(frozen=True)
class Measures:
    """Properties of the model pulse on a grid of size."""

    size: Array
    area: Array
    rms: Array
    length: Array  # along the whitened curve

    def scale(self, anchors: Sequence[Anchor]) -> Scale:
        sizes, energies, errors = np.array([(a.size, a.line.energy, a.error) for a in anchors]).T
        if (np.diff(sizes) <= 0).any():
            raise BuildError("the calibration is not monotonic: two lines fall on the same peak")
        return fit_scale(self.size, np.array([self.area, self.rms, self.length]), sizes, energies, errors)


def identify(
    lines: Sequence[Line], size: Array, measures: Measures, by_hand: dict[str, float], pattern: Pattern | None
) -> tuple[list[Anchor], Peaks]:
    """The lines that are present among events of `size`, roughly placed; and every peak, in pulse rms."""
    rising_rms = np.maximum.accumulate(measures.rms)
    peaks = find_peaks(np.interp(size, measures.size, rising_rms))
    sizes = np.interp(peaks.position, rising_rms, measures.size)
    given = {line: _nearest_peak(peaks, line, by_hand[line.name]) for line in lines if line.name in by_hand}
    area = np.interp(sizes, measures.size, measures.area if (measures.area[1:] > 0).all() else measures.rms)
    anchors = []
    for line, peak in zip(lines, match_lines(lines, peaks, area, given, pattern), strict=True):
        if peak != ABSENT:
            width, counts = 1.3 * peaks.width * line.energy, float(peaks.counts[peak])
            share = counts / float(peaks.counts.sum())
            anchors.append(Anchor(line, float(sizes[peak]), width / 2, width, counts, share))
    return anchors, peaks


def _nearest_peak(peaks: Peaks, line: Line, rms: float) -> int:
    distance = np.abs(np.log(peaks.position / rms))
    if not (distance < _HAND_TOLERANCE).any():
        found = ", ".join(f"{position:.0f}" for position in peaks.position) or "none"
        raise BuildError(
            f"there is no peak near pulse rms {rms:g}, given for {line.name}; the peaks are: {found}"
        )
    # People read positions off a plot, so a strong peak close by beats a faint one closer still.
    return int(np.argmax(np.log(peaks.counts) - 0.5 * (distance / (_HAND_TOLERANCE / 4)) ** 2))


def refine(anchors: Sequence[Anchor], scale: Scale, energies: Array) -> list[Anchor]:
    """Place each line exactly, against its real shape, among event `energies` on `scale`."""
    refined = []
    for anchor in anchors:
        seen, error = _measure(anchor, energies, float(scale.energy_at(np.array(anchor.size))))
        size = float(scale.size_at(seen))
        refined.append(Anchor(anchor.line, size, error, anchor.width, anchor.counts, anchor.share))
    return refined


def _measure(anchor: Anchor, energies: Array, guess: float) -> tuple[float, float]:
    line = anchor.line
    near = energies[np.abs(energies - guess) < max(12 * anchor.width, 0.02 * guess)]
    centre, error = peak_position(near, guess, anchor.width) if len(near) else (guess, anchor.width)
    # An energy given as a number may be a named line's, or a monochromator's: the likelier shape decides.
    shapes = [other for other in LINES.values() if other.components and abs(other.energy - line.energy) < 1]
    if anchor.counts < (_FIT_COUNTS if shapes else _NARROW_FIT_COUNTS):
        return centre, error
    if not line.components:
        shapes.append(line)
    shifted = near + line.energy - centre
    fits: list[LineFit] = []
    for shape in shapes:
        window = (fits[0].edges[0], fits[0].edges[-1]) if fits else None
        try:
            fits.append(fit_line(shifted, shape, window=window))
        except FitError:
            continue
    if not fits:
        return centre, error
    fit = min(fits, key=lambda fit: fit.deviance)
    # A line of unknown shape that is far from Gaussian is better placed by its mode.
    unlike = fit.line not in LINES or not LINES[fit.line].components
    if abs(fit.peak - line.energy) > 1.5 * anchor.width or (
        unlike and fit.deviance > 1.5 * len(fit.observed)
    ):
        return centre, error
    return centre + fit.peak - line.energy, min(fit.peak_error, anchor.width)


def fit_corrections(anchors: Sequence[Anchor], energies: Array, terms: Array, allowed: Array) -> Array:
    """Gain coefficients (m,) for `terms` (m, n) that sharpen the lines; zero unless significant."""
    groups = []
    for anchor in anchors:
        rows = np.flatnonzero(np.abs(energies - anchor.line.energy) < 3 * anchor.width)
        if len(rows) >= 8:
            groups.append((energies[rows] / anchor.line.energy, terms[:, rows].T.astype(float)))
    coefficients = np.zeros(len(terms))
    active: list[int] = []
    remaining = [term for term in range(len(terms)) if allowed[term]]
    while groups and remaining:
        trials = [_regress(groups, [*active, term]) for term in remaining]
        # Terms come in pairs: an effect, then its slope in energy, which is likely once the effect is real.
        needed = [
            _SLOPE_SIGNIFICANCE if term % 2 and term - 1 in active else _SIGNIFICANCE for term in remaining
        ]
        margins = np.array([significance for _, significance in trials]) / needed
        best = int(margins.argmax())
        if margins[best] < 1:
            break
        active.append(remaining.pop(best))
        coefficients[active] = -trials[best][0]
    return coefficients


def _regress(groups: list[tuple[Array, Array]], columns: list[int]) -> tuple[Array, float]:
    """Robust slopes shared by all lines, each about its own centre, and the last slope's significance."""
    slopes = np.zeros(len(columns))
    for _ in range(6):
        curvature, meat = np.zeros((2, len(columns), len(columns)))
        pull = np.zeros(len(columns))
        for gain, terms in groups:
            x = terms[:, columns] - terms[:, columns].mean(axis=0)
            residual = gain - x @ slopes
            sigma = robust_sigma(residual) + 1e-7
            z = (residual - np.median(residual)) / sigma
            weight = 1 / (1 + z**2 / 4)  # Cauchy's: lines have long tails
            x = (x - weight @ x / weight.sum()) / sigma
            stiffness = max(float(np.mean(weight * (2 * weight - 1))), 0.3)
            curvature += stiffness * x.T @ x
            meat += np.mean((weight * z) ** 2) * x.T @ x
            pull += x.T @ (weight * z)
        inverse = np.linalg.pinv(curvature, hermitian=True)
        slopes = slopes + inverse @ pull
    error = np.sqrt((inverse @ meat @ inverse)[-1, -1])
    return slopes, float(abs(slopes[-1]) / error) if error > 0 else 0.0

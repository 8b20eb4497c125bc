"""Finding and placing the calibration lines among a channel's events."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tangentd.calibration.matching import ABSENT, Pattern, match_lines
from tangentd.calibration.peaks import Peaks, find_peaks, peak_position
from tangentd.calibration.scale import Scale, fit_scale
from tangentd.errors import BuildError, FitError
from tangentd.records import Array
from tangentd.spectra.linefit import LineFit, fit_line
from tangentd.spectra.lines import LINES, Line

_HAND_TOLERANCE = 0.04
_FIT_COUNTS = 25  # a known shape is worth fitting from here
_NARROW_FIT_COUNTS = 300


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

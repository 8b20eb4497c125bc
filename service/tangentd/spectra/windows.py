"""Where a line lies among some energies, and the window to fit it in."""

from collections.abc import Iterable

import numpy as np

from tangentd.records import Array
from tangentd.spectra.lines import Line

MIN_COUNTS = 20
_ENOUGH = 20000  # events, to find a line by


def thinned(observed: Array) -> Array:
    return np.rint(observed * min(1, 20000 / observed.sum())).astype(int)


def locate(energies: Array, span: float) -> tuple[float, float]:
    """The strongest peak's rough position and FWHM, among energies from a window `span` wide."""
    ordered = np.sort(energies)
    best = (-np.inf, float(np.median(ordered)), span / 4)
    for width in span / 3 / 1.3 ** np.arange(26):
        inside = np.searchsorted(ordered, ordered + width, side="right") - np.arange(len(ordered))
        at = int(inside.argmax())
        # The window that holds the most for the root of its width is about 1.2 FWHM wide.
        flat = len(ordered) * width / span
        merit = (inside[at] - flat - 2 * np.sqrt(inside[at])) / np.sqrt(width)
        if merit > best[0] and np.sqrt(inside[at]) - np.sqrt(flat) > 2.5:  # five sigma: no chance clump
            best = (merit, float(np.median(ordered[at : at + inside[at]])), float(width / 1.2))
        if ordered[at + inside[at] - 1] == ordered[at]:
            break  # narrower than the data's own steps
    return best[1], best[2]


def _reach(line: Line) -> float:
    return max(0.006 * line.energy, 15.0)


def first_near(pieces: Iterable[Array], line: Line) -> Array:
    """As many of the energies near a line as `fit_window` uses."""
    near = np.zeros(0)
    for piece in pieces:
        if len(near) < _ENOUGH:
            near = np.append(near, piece[np.abs(piece - line.energy) < _reach(line)])
    return near


def fit_window(energies: Array, line: Line) -> tuple[float, float]:
    """A range that holds the line, its tail and some background, and little of its neighbours."""
    reach = _reach(line)
    near = energies[np.abs(energies - line.energy) < reach]
    centre, fwhm = locate(near[:_ENOUGH], 2 * reach) if len(near) >= MIN_COUNTS else (line.energy, reach / 4)
    spread = [energy - line.energy for energy, _, _ in line.parts]
    if line.has_width:
        margin = float(np.clip(2 * fwhm, 20, max(45, reach)))
        return centre + min(spread) - 1.6 * margin, centre + max(spread) + margin
    fwhm = max(fwhm, line.energy * 1e-5)
    below = min(10 * fwhm, max(2 * reach, 4 * fwhm))
    above = min(6 * fwhm, max(reach, 3 * fwhm))
    return centre + min(spread) - below, centre + max(spread) + above

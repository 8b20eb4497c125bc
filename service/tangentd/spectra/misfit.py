"""Whether a line's fit can be trusted, and what may be the matter if not."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage, special

from tangentd.records import Array
from tangentd.spectra.line_model import (
    FWHM,
    HIGH_LENGTH,
    HIGH_SHARE,
    LOW_LENGTH,
    LOW_SHARE,
    OWN,
    SHIFT,
    Fitted,
    LineModel,
    deviances,
)
from tangentd.spectra.lines import Line

_GROUP_COUNTS = 10  # expected in each group of bins that is tested
_GROUPS = 40
_UNLIKELY = 1e-4
_SHAPE_ERROR = 0.03  # of the counts in a group, since no tabulated shape is exact
_NEIGHBOUR_EVIDENCE = 16.0  # in deviance: it is sought in many places
_NEIGHBOUR_SHARE = 0.015  # of the line's counts: any less does not matter
_HEAVY_TAIL = 0.6


def _is_poor(observed: Array, expected: Array) -> bool:
    so_far = np.cumsum(expected)
    groups = int(min(_GROUPS, so_far[-1] // _GROUP_COUNTS))
    cells = np.unique((so_far * groups / so_far[-1]).astype(int).clip(0, groups - 1), return_inverse=True)[1]
    seen, due = (np.bincount(cells, counts) for counts in (observed, expected))
    misfit = np.sum(deviances(seen, due) ** 2 / (1 + _SHAPE_ERROR**2 * due))
    return len(seen) > OWN and bool(special.chdtrc(len(seen) - 4, misfit) < _UNLIKELY)


def _hidden_line(
    lines: Sequence[Line], edges: Array, model: LineModel, plain: Fitted, best: Fitted
) -> float | None:
    """The energy of a narrow line that explains the counts much better. `plain` is the fit without tails."""
    centres = (edges[1:] + edges[:-1]) / 2
    cells = best.parameters[FWHM] / (edges[1] - edges[0]) / 2
    expected = model(plain.parameters, plain.free)[0]
    excess, variance = (
        ndimage.gaussian_filter1d(c, cells) for c in (model.observed - expected, expected + 1)
    )
    energy = float(centres[np.argmax(excess / np.sqrt(variance))])
    other = Line("", energy - best.parameters[SHIFT])
    fuller = LineModel([*lines, other], edges, model.observed, 2 * model.bounds[0, FWHM])
    fuller.bounds[:, :OWN] = model.bounds[:, :OWN]
    start = np.append(best.parameters, [_NEIGHBOUR_SHARE * model.observed.sum(), 0])
    start[HIGH_SHARE] = 0
    free = [place for place in best.free if place not in (HIGH_SHARE, HIGH_LENGTH)]
    fitted = fuller.fit(start, [*free, len(start) - 2, len(start) - 1])
    counts, offset = fitted.parameters[-2:]
    found = other.energy + fitted.parameters[SHIFT] + offset
    apart = min(abs(found - part - fitted.parameters[SHIFT]) for line in lines for part, _, _ in line.parts)
    matters = counts > _NEIGHBOUR_SHARE * model.observed.sum() and apart > fitted.parameters[FWHM] / 2
    return float(found) if matters and best.deviance - fitted.deviance > _NEIGHBOUR_EVIDENCE else None


def doubts_of(
    lines: Sequence[Line], edges: Array, model: LineModel, plain: Fitted, best: Fitted
) -> tuple[str, ...]:
    if (energy := _hidden_line(lines, edges, model, plain, best)) is not None:
        return (
            f"the fit is bad: there seems to be another line near {energy:.1f} eV. Fit it too, with --with "
            f"{energy:.1f}, or leave it out with --range",
        )
    if _is_poor(model.observed, model(best.parameters, best.free)[0]):
        cause = (
            "its shape may differ in this sample" if lines[0].has_width else "it may have a width of its own"
        )
        return (
            "the fit is bad: the counts do not follow it. Channels may be misaligned, the gain may have "
            f"moved, or {cause}",
        )
    if best.parameters[LOW_SHARE] + best.parameters[HIGH_SHARE] > _HEAVY_TAIL:
        length = max(best.parameters[[LOW_LENGTH, HIGH_LENGTH]])
        return (
            f"most of the counts are in a tail of {length:.3g} eV, which may really be background or "
            "another line",
        )
    return ()

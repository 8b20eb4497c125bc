"""Fitting a line's known shape, for the detector's resolution. `line_model` has the model."""

import contextlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tangentd.checks import checked
from tangentd.errors import FitError
from tangentd.records import Array
from tangentd.spectra.catalogue import BUILT_IN, Catalogue
from tangentd.spectra.line_model import (
    BACKGROUND,
    BEND,
    COUNTS,
    FWHM,
    HIGH_SHARE,
    LOW_SHARE,
    OWN,
    SHIFT,
    SLOPE,
    Fitted,
    LineModel,
)
from tangentd.spectra.lines import Line
from tangentd.spectra.misfit import doubts_of
from tangentd.spectra.windows import MIN_COUNTS, first_near, fit_window, locate, thinned

MAX_BINS = 4000
MAX_NEIGHBOURS = 8
_TAIL_COUNTS = 200  # with fewer, a tail takes up any lopsidedness and leaves a falsely narrow Gaussian
# Drops in deviance that are asked for.
_DETECTION = 20.0  # of a line, over its background alone
_SHAPE_EVIDENCE = 6.0  # of a narrow line, over the doublet at its energy
_TAIL_EVIDENCE = {LOW_SHARE: 6.0, HIGH_SHARE: 12.0}  # one that is fitted to nothing narrows the Gaussian
_TERM_EVIDENCE = 6.0  # of the background's slope and bend, and of a neighbour's own shift
_PARAMETERS = (
    "peak",
    "fwhm",
    "counts",
    "background_per_ev",
    "tail_fraction",
    "tail_length",
    "high_tail_fraction",
    "high_tail_length",
    "background_slope",
)


@dataclass(frozen=True)
class LineFit:
    """Energies are in eV, errors are one standard deviation, and `fwhm` is the Gaussian part's."""

    line: str
    peak: float
    peak_error: float
    fwhm: float
    fwhm_error: float
    counts: float
    counts_error: float
    background_per_ev: float
    background_per_ev_error: float
    tail_fraction: float
    tail_fraction_error: float
    tail_length: float
    tail_length_error: float
    deviance: float
    edges: Array
    observed: Array
    expected: Array
    high_tail_fraction: float = 0.0
    high_tail_fraction_error: float = 0.0
    high_tail_length: float = 0.0
    high_tail_length_error: float = 0.0
    background_slope: float = 0.0  # as a share of the background, for each eV
    background_slope_error: float = 0.0
    neighbours: tuple[dict[str, Any], ...] = ()  # each one's line, peak, counts and counts_error
    doubts: tuple[str, ...] = ()  # why the fit may not be trusted

    def figures(self) -> dict[str, Any]:
        """Everything but the histogram."""
        figures = {name: value for name, value in vars(self).items() if not isinstance(value, np.ndarray)}
        return figures | {"bins": len(self.observed)}


def _with_terms(model: LineModel, fitted: Fitted, places: Iterable[int]) -> Fitted:
    """Free each of some parameters that the counts call for."""
    for place in (place for place in places if place not in fitted.free):
        freer = model.fit(fitted.parameters, [*fitted.free, place])
        fitted = freer if fitted.deviance - freer.deviance > _TERM_EVIDENCE else fitted
    return fitted


def _with_tails(model: LineModel, fitted: Fitted, low: bool | None, high: bool | None) -> Fitted:
    tried = set()
    for share, wanted in ((LOW_SHARE, low), (HIGH_SHARE, high), (LOW_SHARE, low)):
        untried = (
            share,
            len(fitted.free),
        ) not in tried and share not in fitted.free  # a high one can hide a low
        tried.add((share, len(fitted.free)))
        if untried and (wanted or (wanted is None and model.observed.sum() >= _TAIL_COUNTS)):
            start = fitted.parameters.copy()
            longest = model.bounds[1, share + 1]
            start[share : share + 2] = 0.1, min(3 * start[FWHM], 2 * longest / 3)
            model.bounds[0, share + 1] = min(start[FWHM], longest) / 2
            tailed = model.fit(start, [*fitted.free, share, share + 1])
            fitted = tailed if wanted or fitted.deviance - tailed.deviance > _TAIL_EVIDENCE[share] else fitted
    return fitted


def _without_needless(model: LineModel, fitted: Fitted, places: Iterable[int]) -> Fitted:
    """A slope may have been standing in for a tail."""
    for place in (place for place in places if place in fitted.free):
        start = fitted.parameters.copy()
        start[place] = 0
        held = model.fit(start, [other for other in fitted.free if other != place])
        fitted = fitted if held.deviance - fitted.deviance > _TERM_EVIDENCE else held
    return fitted


def fit_histogram(
    edges: Array,
    observed: Array,
    line: Line,
    *,
    tail: bool | None = None,
    high_tail: bool | None = None,
    guess: tuple[float, float] | None = None,
    neighbours: Sequence[Line] = (),
    careful: bool = True,
) -> LineFit:
    """Fit counts in even bins. A tail that is left unset is kept if the data call for it.

    `guess` is the line's position and the detector's FWHM, where those are roughly known. Unless it is
    `careful`, the background is flat and nothing is doubted.
    """
    observed = observed.astype(float)
    total = observed.sum()
    span = float(edges[-1] - edges[0])
    width = float(edges[1] - edges[0])
    where = f"from {edges[0]:.1f} to {edges[-1]:.1f} eV"
    if total < MIN_COUNTS:
        raise FitError(f"too few counts to fit {line.name}: {total:.0f} {where}, and {MIN_COUNTS} are needed")
    if len(observed) < 8:
        raise FitError(f"the bins are too coarse to fit {line.name}: there are {len(observed)} {where}")
    if guess is None:
        centre, seen_fwhm = locate(np.repeat((edges[1:] + edges[:-1]) / 2, thinned(observed)), span)
        guess = centre, seen_fwhm / (1 + line.has_width)
    fwhm = max(guess[1], width)
    finest = min(width, fwhm / 4) if line.has_width else fwhm / 4
    lines = [line, *neighbours]
    model = LineModel(lines, edges, observed, finest)
    each = 0.9 * total / len(lines)
    free = [SHIFT, FWHM, COUNTS, BACKGROUND, *range(OWN, OWN + 2 * len(neighbours), 2)]
    starts = np.zeros((len(lines), OWN + 2 * len(neighbours)))
    starts[:, free] = 0, fwhm, each, 0.1 * total / span, *[each] * len(neighbours)
    starts[:, SHIFT] = [guess[0] - strongest.energy for strongest in lines]
    plain = min((model.fit(start, free) for start in starts), key=lambda fitted: fitted.deviance)
    terms = [SLOPE, BEND, *range(OWN + 1, OWN + 2 * len(neighbours), 2)] * careful
    plain = _with_terms(model, plain, terms)
    no_line = plain.parameters.copy()
    no_line[[COUNTS, BACKGROUND]] = 0, total / span
    background = model.fit(no_line, [place for place in plain.free if place not in (SHIFT, FWHM, COUNTS)])
    if background.deviance - plain.deviance < _DETECTION or plain.parameters[FWHM] > span / 2.5:
        raise FitError(f"no line stands out {where}, where {line.name} should be")
    best = _with_tails(model, plain, tail, high_tail)
    if best is not plain:
        best = _with_terms(model, _without_needless(model, best, terms), terms)

    values = best.parameters.copy()
    errors = model.errors(best)
    values[SLOPE] *= 2 / span
    errors[SLOPE] *= 2 / span
    beside = tuple(
        {
            "line": other.name,
            "peak": float(other.energy + values[SHIFT] + values[place + 1]),
            "counts": float(values[place]),
            "counts_error": float(errors[place]),
        }
        for other, place in zip(neighbours, range(OWN, len(values), 2), strict=True)
    )
    values[SHIFT] += line.energy
    figures = dict(zip(_PARAMETERS, values.tolist(), strict=False))
    figures |= {f"{name}_error": error for name, error in zip(_PARAMETERS, errors.tolist(), strict=False)}
    return LineFit(
        line.name,
        deviance=best.deviance,
        edges=edges,
        observed=observed,
        expected=model(best.parameters, best.free)[0],
        neighbours=beside,
        doubts=doubts_of(lines, edges, model, plain, best) if careful else (),
        **figures,
    )


@checked
def fit_line(
    energies: Array,
    line: str | float | Line,
    *,
    window: tuple[float, float] | None = None,
    bin_width: float | None = None,
    tail: bool | None = None,
    high_tail: bool | None = None,
    catalogue: Catalogue = BUILT_IN,
    neighbours: Iterable[str | float | Line] | str = (),
) -> LineFit:
    """Fit a named line's shape, or a narrow line at an energy, to event energies in eV.

    At a known line's energy, that line's shape is fitted, unless a narrow one is clearly the likelier.
    """
    pieces = [np.asarray(energies, float)]
    return fit_pieces(pieces, line, window, bin_width, tail, high_tail, catalogue, neighbours)


def fit_pieces(
    pieces: Sequence[Array],
    line: str | float | Line,
    window: tuple[float, float] | None,
    bin_width: float | None,
    tail: bool | None,
    high_tail: bool | None,
    catalogue: Catalogue,
    neighbours: Iterable[str | float | Line] | str,
) -> LineFit:
    """`fit_line`, for energies that are too many to be put together."""
    line = catalogue.parse(line)
    others = [other for other in catalogue.parse_list(neighbours) if other != line]
    if len(others) > MAX_NEIGHBOURS:
        raise FitError(f"at most {MAX_NEIGHBOURS} other lines can be fitted with it")
    for other in others:
        if window and not window[0] < other.energy < window[1]:
            raise FitError(f"{other.name} lies outside the window")

    def fit(shape: Line, window: tuple[float, float] | None) -> LineFit:
        if not window:
            lows, highs = zip(
                *(fit_window(first_near(pieces, each), each) for each in (shape, *others)), strict=True
            )
            window = min(lows), max(highs)
        edges = _edges(*window, bin_width)
        counts = np.sum([np.histogram(piece.astype(float), edges)[0] for piece in pieces], axis=0)
        return fit_histogram(edges, counts, shape, tail=tail, high_tail=high_tail, neighbours=others)

    if known := catalogue.lookalike(line):
        with contextlib.suppress(FitError):
            shaped = fit(known, window)
            narrow = fit(line, (shaped.edges[0], shaped.edges[-1]))
            if shaped.deviance < narrow.deviance + _SHAPE_EVIDENCE:
                return shaped
    return fit(line, window)


def _edges(low: float, high: float, bin_width: float | None) -> Array:
    if not (np.isfinite([low, high]).all() and low < high):
        raise FitError(f"the window from {low} to {high} eV is empty")
    if bin_width is None:
        bin_width = (high - low) / 200
    elif not bin_width >= (high - low) / MAX_BINS:
        raise FitError(f"the bin width must be positive, and give at most {MAX_BINS} bins")
    return low + bin_width * np.arange(max(1, round((high - low) / bin_width)) + 1)

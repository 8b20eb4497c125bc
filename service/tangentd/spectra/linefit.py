"""Poisson maximum-likelihood fits of a line's known shape, for the detector's resolution.

The response is a Gaussian, part of which is spread to lower energies by an exponential. The model is
built from Fourier transforms and integrated over each bin, so the bin width does not bias it.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft, optimize

from tangentd.errors import FitError
from tangentd.events import FWHM_PER_SIGMA
from tangentd.records import Array
from tangentd.spectra.catalogue import parse_line
from tangentd.spectra.lines import Line

MIN_COUNTS = 20
MAX_BINS = 4000
_TAIL_COUNTS = 200  # with fewer, a tail takes up any lopsidedness and leaves a falsely narrow Gaussian
_DETECTION = 20.0  # the drop in deviance that a line must bring over a flat spectrum
_TAIL_EVIDENCE = 6.0  # and that a tail must bring; one fitted to nothing narrows the Gaussian
_SHIFT, _FWHM, _COUNTS, _BACKGROUND, _TAIL_SHARE, _TAIL_LENGTH = range(6)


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

    def figures(self) -> dict[str, float | str]:
        """Everything but the histogram."""
        figures = {name: value for name, value in vars(self).items() if not isinstance(value, np.ndarray)}
        return figures | {"bins": len(self.observed)}


class _Model:
    """Expected counts in even bins."""

    def __init__(self, line: Line, edges: Array, finest_fwhm: float) -> None:
        self.bins, self.width = len(edges) - 1, float(edges[1] - edges[0])
        self._split = int(np.clip(np.ceil(2.5 * self.width / finest_fwhm), 1, 40))
        self._length = fft.next_fast_len(5 * self.bins * self._split, real=True)  # room for long tails
        self._omega = omega = 2 * np.pi * fft.rfftfreq(self._length, self.width / self._split)
        origin = edges[0] + self.width / 2
        self._shape = (
            self._split
            * np.sinc(omega * self.width / (2 * np.pi))
            * sum(
                share * np.exp(-1j * omega * (energy - origin) - omega * fwhm / 2)
                for energy, fwhm, share in line.components or ((line.energy, 0.0, 1.0),)
            )
        )

    def __call__(self, parameters: Array) -> Array:
        shift, fwhm, counts, background = parameters[:4]
        omega = self._omega
        spectrum = self._shape * np.exp(-1j * omega * shift - 0.5 * (omega * fwhm / FWHM_PER_SIGMA) ** 2)
        if len(parameters) > _TAIL_SHARE:
            share, length = parameters[_TAIL_SHARE:]
            spectrum = spectrum * (1 - share + share / (1 - 1j * omega * length))
        profile = fft.irfft(spectrum, self._length)[: self.bins * self._split : self._split]
        return np.maximum(counts * profile, 0) + background * self.width + 1e-9


def _deviances(observed: Array, expected: Array) -> Array:
    """Signed roots of each bin's Poisson deviance: their least squares is the maximum likelihood."""
    terms = expected - observed + observed * np.log(np.maximum(observed, 1e-300) / expected)
    return np.sign(expected - observed) * np.sqrt(2 * np.maximum(terms, 0))


def _maximise(model: _Model, observed: Array, start: list[float], bounds: Array) -> tuple[Array, float]:
    low, high = bounds[:, : len(start)]
    total, span = observed.sum(), model.bins * model.width
    scale = np.array([start[_FWHM], start[_FWHM], total, total / span, 1, 10 * start[_FWHM]])[: len(start)]
    result = optimize.least_squares(
        lambda scaled: _deviances(observed, model(scaled * scale)),
        np.clip(start, low + 1e-6 * scale, high - 1e-6 * scale) / scale,
        bounds=(low / scale, high / scale),
        ftol=1e-6,
        max_nfev=60,
    )
    return result.x * scale, 2 * float(result.cost)


def _errors(model: _Model, best: Array) -> Array:
    """Standard errors from the Fisher information."""
    expected = model(best)
    steps = 1e-4 * np.maximum(np.abs(best), [best[_FWHM], 0, 0, 1e-3, 1e-2, 0][: len(best)])
    slopes = np.array([(model(best + step) - expected) for step in np.diag(steps)])
    information = (slopes / np.maximum(expected, 1e-3)) @ slopes.T
    norm = np.sqrt(np.diag(information)) + 1e-300
    covariance = np.linalg.inv(information / np.outer(norm, norm) + 1e-12 * np.eye(len(best)))
    return np.sqrt(np.abs(np.diag(covariance))) / norm * steps


def fit_histogram(edges: Array, observed: Array, line: Line, *, tail: bool | None = None) -> LineFit:
    """Fit counts in even bins. With `tail` unset, a tail is kept if the data call for one."""
    observed = observed.astype(float)
    total, span = observed.sum(), float(edges[-1] - edges[0])
    where = f"from {edges[0]:.1f} to {edges[-1]:.1f} eV"
    if total < MIN_COUNTS:
        raise FitError(f"too few counts to fit {line.name}: {total:.0f} {where}, and {MIN_COUNTS} are needed")
    if len(observed) < 8:
        raise FitError(f"the bins are too coarse to fit {line.name}: there are {len(observed)} {where}")
    centre, fwhm = locate(np.repeat((edges[1:] + edges[:-1]) / 2, _thinned(observed)), span)
    width = float(edges[1] - edges[0])
    fwhm = max(fwhm / (2 if line.components else 1), width)
    finest = min(width, fwhm / 4) if line.components else fwhm / 4
    model = _Model(line, edges, finest)
    bounds = np.array(
        [
            [edges[0] - line.energy, finest / 2, 0, 0, 0, fwhm / 2],
            [edges[-1] - line.energy, span, 10 * total, 2 * total / span, 0.8, span / 2],
        ]
    )
    start = [centre - line.energy, fwhm, 0.9 * total, 0.1 * total / span]
    best, deviance = _maximise(model, observed, start, bounds)
    flat = float(np.sum(_deviances(observed, np.full(len(observed), observed.mean())) ** 2))
    if flat - deviance < _DETECTION or best[_FWHM] > span / 2.5:
        raise FitError(f"no line stands out {where}, where {line.name} should be")
    if tail or (tail is None and total >= _TAIL_COUNTS):
        bounds[0, _TAIL_LENGTH] = min(best[_FWHM] / 2, span / 4)
        tailed, tailed_deviance = _maximise(
            model, observed, [*best, 0.1, min(3 * best[_FWHM], span / 3)], bounds
        )
        if tail or deviance - tailed_deviance > _TAIL_EVIDENCE:
            best, deviance = tailed, tailed_deviance
    values, errors = np.zeros((2, 6))
    values[: len(best)], errors[: len(best)] = best, _errors(model, best)
    values[_SHIFT] += line.energy
    paired = np.column_stack([values, errors]).ravel().tolist()
    return LineFit(line.name, *paired, deviance, edges, observed, model(best))  # type: ignore[call-arg,arg-type]


def _thinned(observed: Array) -> Array:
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


def fit_window(energies: Array, line: Line) -> tuple[float, float]:
    """A range that holds the line, its tail and some background, and little of its neighbours."""
    reach = max(0.006 * line.energy, 15.0)
    near = energies[np.abs(energies - line.energy) < reach]
    centre, fwhm = locate(near[:20000], 2 * reach) if len(near) >= MIN_COUNTS else (line.energy, reach / 4)
    if line.components:
        spread = [energy - line.energy for energy, _, _ in line.components]
        margin = float(np.clip(2 * fwhm, 20, 45))
        return centre + min(spread) - 1.6 * margin, centre + max(spread) + margin
    fwhm = max(fwhm, line.energy * 1e-5)
    return centre - min(10 * fwhm, max(2 * reach, 4 * fwhm)), centre + min(6 * fwhm, max(reach, 3 * fwhm))


def fit_line(
    energies: Array,
    line: str | float | Line,
    *,
    window: tuple[float, float] | None = None,
    bin_width: float | None = None,
    tail: bool | None = None,
) -> LineFit:
    """Fit a named line's shape, or a narrow line at an energy, to event energies in eV."""
    line = parse_line(line)
    energies = np.asarray(energies, float)
    low, high = window or fit_window(energies, line)
    if not (np.isfinite([low, high]).all() and low < high):
        raise FitError(f"the window from {low} to {high} eV is empty")
    if bin_width is None:
        bin_width = (high - low) / 200
    elif not bin_width >= (high - low) / MAX_BINS:
        raise FitError(f"the bin width must be positive, and give at most {MAX_BINS} bins")
    edges = low + bin_width * np.arange(max(1, round((high - low) / bin_width)) + 1)
    return fit_histogram(edges, np.histogram(energies, edges)[0], line, tail=tail)

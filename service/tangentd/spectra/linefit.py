"""Poisson maximum-likelihood fits of a line's known shape, for the detector's resolution.

The response is a Gaussian, parts of which are spread to lower and to higher energies by exponentials.
The model is built from Fourier transforms and integrated over each bin, so the bin width does not bias it.
"""

import contextlib
from dataclasses import dataclass

import numpy as np
from scipy import fft, optimize

from tangentd.errors import FitError
from tangentd.events import FWHM_PER_SIGMA
from tangentd.records import Array
from tangentd.spectra.catalogue import BUILT_IN, Catalogue
from tangentd.spectra.lines import Line

MIN_COUNTS = 20
MAX_BINS = 4000
_TAIL_COUNTS = 200  # with fewer, a tail takes up any lopsidedness and leaves a falsely narrow Gaussian
_DETECTION = 20.0  # the drop in deviance that a line must bring over a flat spectrum
_SHAPE_EVIDENCE = 6.0  # and that a narrow line must bring over the doublet at its energy
_SHIFT, _FWHM, _COUNTS, _BACKGROUND, _LOW_SHARE, _LOW_LENGTH, _HIGH_SHARE, _HIGH_LENGTH = range(8)
# Likewise for each tail, by its share's place; one fitted to nothing narrows the Gaussian.
_TAIL_EVIDENCE = {_LOW_SHARE: 6.0, _HIGH_SHARE: 12.0}
_PARAMETERS = (
    "peak",
    "fwhm",
    "counts",
    "background_per_ev",
    "tail_fraction",
    "tail_length",
    "high_tail_fraction",
    "high_tail_length",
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

    def figures(self) -> dict[str, float | str]:
        """Everything but the histogram."""
        figures = {name: value for name, value in vars(self).items() if not isinstance(value, np.ndarray)}
        return figures | {"bins": len(self.observed)}


def transform(line: Line, omega: Array, origin: float) -> Array:
    """The Fourier transform of a line's own shape, with energies counted from `origin`."""
    energy, fwhm, share = np.array(line.parts).T
    parts = np.exp(-omega[..., None] * (1j * (energy - origin) + fwhm / 2))
    return parts @ share * np.exp(-0.5 * (omega * line.sigma) ** 2)


class _Model:
    """Expected counts in even bins."""

    def __init__(self, line: Line, edges: Array, finest_fwhm: float) -> None:
        self.bins = len(edges) - 1
        self.width = float(edges[1] - edges[0])
        self._split = int(np.clip(np.ceil(2.5 * self.width / finest_fwhm), 1, 40))
        self._length = fft.next_fast_len(5 * self.bins * self._split, real=True)  # room for long tails
        self._omega = omega = 2 * np.pi * fft.rfftfreq(self._length, self.width / self._split)
        binning = self._split * np.sinc(omega * self.width / (2 * np.pi))
        self._shape = binning * transform(line, omega, edges[0] + self.width / 2)

    def __call__(self, parameters: Array, free: list[int]) -> tuple[Array, Array]:
        """The counts (bins,), and their derivatives (free, bins)."""
        shift, fwhm, counts, background, low_share, low_length, high_share, high_length = parameters
        turn = 1j * self._omega
        core = self._shape * np.exp(-turn * shift + 0.5 * (turn * fwhm / FWHM_PER_SIGMA) ** 2)
        low = 1 / (1 - turn * low_length)
        high = 1 / (1 + turn * high_length)
        whole = core * (1 + low_share * (low - 1) + high_share * (high - 1))
        spectra = [-turn * whole, turn**2 * fwhm / FWHM_PER_SIGMA**2 * whole, whole, whole]
        if len(free) > _LOW_SHARE:
            spectra += [core * (low - 1), core * low_share * turn * low**2]
            spectra += [core * (high - 1), -core * high_share * turn * high**2]
        rows = fft.irfft([spectra[n] for n in free], self._length)[:, : self.bins * self._split : self._split]
        profile = rows[_COUNTS]
        slopes = counts * rows
        slopes[_COUNTS] = profile
        slopes[_BACKGROUND] = self.width
        return np.maximum(counts * profile, 0) + background * self.width + 1e-9, slopes


def deviances(observed: Array, expected: Array) -> Array:
    """Signed roots of each bin's Poisson deviance: their least squares is the maximum likelihood."""
    terms = expected - observed + observed * np.log(np.maximum(observed, 1e-300) / expected)
    return np.sign(expected - observed) * np.sqrt(2 * np.maximum(terms, 0))


def _maximise(
    model: _Model, observed: Array, start: Array, free: list[int], bounds: Array
) -> tuple[Array, float]:
    """The likeliest parameters, moving only the `free` ones, and their deviance."""
    total = observed.sum()
    fwhm = start[_FWHM]
    best = start.copy()
    scale = np.array([fwhm, fwhm, total, total / (model.bins * model.width), 1, 10 * fwhm, 1, 10 * fwhm])[
        free
    ]
    low, high = bounds[:, free] / scale
    jacobian = np.empty((model.bins, len(free)))

    def misfit(scaled: Array) -> Array:
        best[free] = scaled * scale
        expected, slopes = model(best, free)
        roots = deviances(observed, expected)
        small = np.abs(roots) < 1e-4
        steepness = np.where(small, expected**-0.5, (1 - observed / expected) / np.where(small, 1, roots))
        jacobian[:] = (slopes * steepness).T * scale
        return roots

    result = optimize.least_squares(
        misfit,
        np.clip(start[free] / scale, low + 1e-6, high - 1e-6),
        lambda scaled: jacobian.copy(),  # it is always asked for at the point last evaluated
        bounds=(low, high),
        ftol=1e-5,
        max_nfev=60,
    )
    best[free] = result.x * scale
    return best, 2 * float(result.cost)


def _errors(expected: Array, slopes: Array) -> Array:
    """Standard errors from the Fisher information."""
    information = (slopes / np.maximum(expected, 1e-3)) @ slopes.T
    norm = np.sqrt(np.diag(information)) + 1e-150
    covariance = np.linalg.inv(information / np.outer(norm, norm) + 1e-12 * np.eye(len(slopes)))
    return np.sqrt(np.abs(np.diag(covariance))) / norm


def fit_histogram(
    edges: Array,
    observed: Array,
    line: Line,
    *,
    tail: bool | None = None,
    high_tail: bool | None = None,
    guess: tuple[float, float] | None = None,
) -> LineFit:
    """Fit counts in even bins. A tail that is left unset is kept if the data call for it.

    `guess` is the line's position and the detector's FWHM, where those are roughly known.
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
        centre, seen_fwhm = locate(np.repeat((edges[1:] + edges[:-1]) / 2, _thinned(observed)), span)
        guess = centre, seen_fwhm / (1 + line.has_width)
    fwhm = max(guess[1], width)
    finest = min(width, fwhm / 4) if line.has_width else fwhm / 4
    model = _Model(line, edges, finest)
    free = [_SHIFT, _FWHM, _COUNTS, _BACKGROUND]
    bounds = np.array(
        [
            [edges[0] - line.energy, finest / 2, 0, 0, 0, 0, 0, 0],
            [edges[-1] - line.energy, span, 10 * total, 2 * total / span, 0.8, span / 2, 0.5, span / 2],
        ]
    )
    start = np.array([guess[0] - line.energy, fwhm, 0.9 * total, 0.1 * total / span, 0, 0, 0, 0])
    best, deviance = _maximise(model, observed, start, free, bounds)
    flat = float(np.sum(deviances(observed, np.full(len(observed), observed.mean())) ** 2))
    if flat - deviance < _DETECTION or best[_FWHM] > span / 2.5:
        raise FitError(f"no line stands out {where}, where {line.name} should be")
    tried = set()
    for share, wanted in ((_LOW_SHARE, tail), (_HIGH_SHARE, high_tail), (_LOW_SHARE, tail)):
        untried = (share, len(free)) not in tried and share not in free  # a high tail can hide a low one
        tried.add((share, len(free)))
        if untried and (wanted or (wanted is None and total >= _TAIL_COUNTS)):
            start = best.copy()
            more = [*free, share, share + 1]
            start[share : share + 2] = 0.1, min(3 * best[_FWHM], span / 3)
            bounds[0, share + 1] = min(best[_FWHM] / 2, span / 4)
            tailed, tailed_deviance = _maximise(model, observed, start, more, bounds)
            if wanted or deviance - tailed_deviance > _TAIL_EVIDENCE[share]:
                best = tailed
                deviance = tailed_deviance
                free = more
    expected, slopes = model(best, free)
    errors = np.zeros(len(best))
    errors[free] = _errors(expected, slopes)
    best[_SHIFT] += line.energy
    figures = dict(zip(_PARAMETERS, best.tolist(), strict=True))
    figures |= {f"{name}_error": error for name, error in zip(_PARAMETERS, errors.tolist(), strict=True)}
    return LineFit(line.name, deviance=deviance, edges=edges, observed=observed, expected=expected, **figures)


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
    spread = [energy - line.energy for energy, _, _ in line.parts]
    if line.has_width:
        margin = float(np.clip(2 * fwhm, 20, max(45, reach)))
        return centre + min(spread) - 1.6 * margin, centre + max(spread) + margin
    fwhm = max(fwhm, line.energy * 1e-5)
    below = min(10 * fwhm, max(2 * reach, 4 * fwhm))
    above = min(6 * fwhm, max(reach, 3 * fwhm))
    return centre + min(spread) - below, centre + max(spread) + above


def fit_line(
    energies: Array,
    line: str | float | Line,
    *,
    window: tuple[float, float] | None = None,
    bin_width: float | None = None,
    tail: bool | None = None,
    high_tail: bool | None = None,
    catalogue: Catalogue = BUILT_IN,
) -> LineFit:
    """Fit a named line's shape, or a narrow line at an energy, to event energies in eV.

    At a known line's energy, that line's shape is fitted, unless a narrow one is clearly the likelier.
    """
    line = catalogue.parse(line)
    energies = np.asarray(energies, float)

    def fit(shape: Line, window: tuple[float, float] | None) -> LineFit:
        edges = _edges(*window or fit_window(energies, shape), bin_width)
        return fit_histogram(edges, np.histogram(energies, edges)[0], shape, tail=tail, high_tail=high_tail)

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

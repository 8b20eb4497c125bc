"""How likely some events are under a line's shape, on a grid of shifts, widths, tails and stretches.

A grid needs no starting point and no least number of counts, which a fit does.
"""

import dataclasses
from collections.abc import Iterable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from tangentd.arrays import Floats
from tangentd.spectra.line_model import transform
from tangentd.spectra.lines import Line

WIDTH_RATIOS = 0.75 * 1.17 ** np.arange(16)  # to the predicted width
TAILS = np.array([0.0, 0.2])  # shares of the counts
_TAIL_LENGTH = 0.002  # of the energy
_CELLS = 512
_STRONG_PART = 0.1  # of the strongest
_LOW_MARGIN = 1.3  # times the margin above, for a detector's low tail
_BACKGROUND_SHARES = (0.02, 0.9)
_MOST_EVENTS = 3000
_UNSTRETCHED = np.ones(1)


def extent(line: Line, sigma: float) -> tuple[float, float]:
    """From the line's nominal energy: a range that holds its parts, their wings and some background."""
    energy, fwhm, share = np.array(line.parts).T
    margin = 6 * float(np.hypot(sigma, line.sigma)) + 2 * float(fwhm @ share)
    strong = energy[share > _STRONG_PART * share.max()] - line.energy
    return float(strong.min()) - _LOW_MARGIN * margin, float(strong.max()) + margin


def density(
    line: Line, first: float, cell: float, count: int, sigmas: Floats, tails: Floats = TAILS
) -> Floats:
    """(tails, sigmas, count): share of counts per eV, in cells from `first` eV past the nominal energy.

    It is the line, convolved with a Gaussian and with an exponential tail, as a product of their transforms.
    """
    length = fft.next_fast_len(2 * count, real=True)
    omega = 2 * np.pi * fft.rfftfreq(length, cell)
    spread = 1 + tails[:, None, None] * (1 / (1 - 1j * omega * _TAIL_LENGTH * line.energy) - 1)
    tailed = spread * transform(line, omega, line.energy + first) / cell
    gaussians = np.exp(-0.5 * np.outer(np.maximum(sigmas, cell), omega).astype(np.float32) ** 2)
    return np.maximum(fft.irfft(tailed.astype(np.complex64) * gaussians, length)[..., :count], 0)


def blended(line: Line, others: Iterable[tuple[Line, float]], reach: tuple[float, float]) -> Line:
    """The line with those `others`, each at its relative strength, that lie within `reach` of it."""
    near = [(other, ratio) for other, ratio in others if reach[0] < other.energy - line.energy < reach[1]]
    parts = [(e, fwhm, share * ratio) for one, ratio in [(line, 1.0), *near] for e, fwhm, share in one.parts]
    total = sum(share for _, _, share in parts)
    return (
        dataclasses.replace(line, components=tuple((e, w, share / total) for e, w, share in parts))
        if near
        else line
    )


class Window:
    """The events near a line, as `offsets` in eV from where it is expected to within `slack`."""

    def __init__(self, line: Line, offsets: Floats, sigma: float, slack: float, most: int = 100_000) -> None:
        low, high = extent(line, max(sigma, slack / 3))
        self._low = low - slack
        self._high = high + slack
        self._slack = slack
        self.sigma = sigma
        inside = offsets[(offsets > self._low) & (offsets < self._high)]
        self._offsets = inside[:: max(1, len(inside) // _MOST_EVENTS)]
        self.count = len(inside)
        # No real line has exactly its tabulated shape, so many counts must not make it seem to matter more.
        self._weight = min(len(inside), most) / max(len(self._offsets), 1)
        tenths = np.bincount(
            (10 * (inside - self._low) / (self._high - self._low)).astype(np.intp), minlength=10
        )
        # The three emptiest tenths of the window show the background, but are a little low by chance.
        self._background = float(
            np.clip(8 * np.sort(tenths[:10])[:3].mean() / max(len(inside), 1), *_BACKGROUND_SHARES)
        )

    def scan(
        self, line: Line, ratios: Floats = WIDTH_RATIOS, stretches: Floats = _UNSTRETCHED
    ) -> tuple[Floats, Floats]:
        """Log likelihoods (stretches, TAILS, ratios, shifts) against a flat spectrum, and shifts in eV.

        Each is the sum over events of log(b + (1 - b) p(offset - shift) / flat), for the background's share b
        and the line's density p. All shifts are done at once, as a correlation.
        """
        span = self._high - self._low
        most = float(stretches.max())
        first = most * (self._low - self._slack)
        cell = most * (span + 2 * self._slack) / (_CELLS - 4)
        reach = max(1, int(self._slack / cell))
        shapes = density(line, first - 2 * cell, cell, _CELLS, self.sigma * ratios)
        grid = first + cell * (np.arange(_CELLS) - 2)
        steps = np.arange(-reach, reach + 1)
        # A shift moves counts into the window or out of it, as when a strong neighbour lies at its edge.
        ends = np.searchsorted(grid, np.outer([self._low, self._high], stretches))[..., None] - steps
        below = np.cumsum(shapes, axis=-1).take(ends - 1, axis=-1, mode="clip")
        held = np.moveaxis(below[:, :, 1] - below[:, :, 0], 2, 0) * cell + 1e-9
        mass = held[..., reach]
        relative = (1 - self._background) * span * stretches[:, None, None] / mass
        logs = np.log(relative[..., None].astype(np.float32) * shapes + self._background)
        at = (stretches[:, None] * self._offsets - grid[0]) / cell
        padded = _CELLS + 2 * reach
        cells, past = np.divmod(at + reach + padded * np.arange(len(stretches))[:, None], 1)
        counts = sum(
            np.bincount(cells.astype(np.intp).ravel() + step, share.ravel(), padded * len(stretches))
            for step, share in ((0, 1 - past), (1, past))
        )
        shifted = np.ascontiguousarray(
            sliding_window_view(np.float32(counts).reshape(-1, padded), _CELLS, axis=1)
        )
        likelihoods = (logs.reshape(len(stretches), -1, _CELLS) @ shifted.mT).reshape(held.shape)
        total = (1 - self._background) * held / mass[..., None] + self._background
        return self._weight * (likelihoods - len(self._offsets) * np.log(total)).astype(float), steps * cell


def position(likelihoods: Floats, shifts: Floats) -> tuple[float, float]:
    """The mean and standard deviation of the shift, from `Window.scan`."""
    weights = np.exp(likelihoods - likelihoods.max()).reshape(-1, len(shifts)).sum(axis=0)
    mean = float(weights @ shifts / weights.sum())
    return mean, float(
        np.sqrt(weights @ (shifts - mean) ** 2 / weights.sum() + (shifts[1] - shifts[0]) ** 2 / 12)
    )

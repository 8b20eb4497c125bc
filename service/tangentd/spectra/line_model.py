"""The counts that a line gives in even bins, and their Poisson maximum-likelihood fit.

The response is a Gaussian, parts of which are spread to lower and to higher energies by exponentials. It is
shared by the line and its neighbours. The background is b (1 + slope u + bend (3 u^2 - 1) / 2), where u runs
from -1 to 1 across the window. The model is built from Fourier transforms and integrated over each bin, so
the bin width does not bias it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft

from tangentd.events import FWHM_PER_SIGMA
from tangentd.records import Array
from tangentd.spectra.lines import Line

# The parameters. After these, each neighbour has its counts, and its shift from where the line puts it.
OWN = 10
SHIFT, FWHM, COUNTS, BACKGROUND, LOW_SHARE, LOW_LENGTH, HIGH_SHARE, HIGH_LENGTH, SLOPE, BEND = range(OWN)

_MOST_STEPS = 60
_FIRST_DAMPING = 0.01
_LEAST_DAMPING = 1e-8  # two parameters may do just the same, as in a line that fills one bin
_SETTLED_DEVIANCE = 0.002  # a step that changes it by less moves nothing by a twentieth of its error


class Fitted(NamedTuple):
    parameters: Array
    free: list[int]  # the rest are held
    deviance: float


def transform(line: Line, omega: Array, origin: float) -> Array:
    """The Fourier transform of a line's own shape, with energies counted from `origin`."""
    energy, fwhm, share = np.array(line.parts).T
    parts = np.exp(-omega[..., None] * (1j * (energy - origin) + fwhm / 2))
    return parts @ share * np.exp(-0.5 * (omega * line.sigma) ** 2)


def deviances(observed: Array, expected: Array) -> Array:
    """Signed roots of each bin's Poisson deviance: their least squares is the maximum likelihood."""
    terms = expected - observed + observed * np.log(np.maximum(observed, 1e-300) / expected)
    return np.sign(expected - observed) * np.sqrt(2 * np.maximum(terms, 0))


class LineModel:
    def __init__(self, lines: Sequence[Line], edges: Array, observed: Array, finest_fwhm: float) -> None:
        """The first of the `lines` is the one that is wanted."""
        self.observed = observed
        self._width = width = float(edges[1] - edges[0])
        self._split = int(np.clip(np.ceil(2.5 * width / finest_fwhm), 1, 40))
        self._length = fft.next_fast_len(5 * len(observed) * self._split, real=True)  # room for long tails
        self._omega = omega = 2 * np.pi * fft.rfftfreq(self._length, width / self._split)
        binning = self._split * np.sinc(omega * width / (2 * np.pi))
        self._shapes = np.array([binning * transform(line, omega, edges[0] + width / 2) for line in lines])
        self._across = np.linspace(-1, 1, len(observed))
        total = observed.sum()
        span = float(edges[-1] - edges[0])
        energy = lines[0].energy
        own = [
            (edges[0] - energy, edges[-1] - energy),
            (finest_fwhm / 2, span),
            (0, 10 * total),
            (0, 2 * total / span),
            *[(0, 0.8), (0, span / 2), (0, 0.5), (0, span / 2), (-2, 2), (-1, 2)],
        ]
        self.bounds = np.array([*own, *[(0, 10 * total), (-span / 10, span / 10)] * (len(lines) - 1)]).T

    def __call__(self, parameters: Array, free: list[int]) -> tuple[Array, Array]:
        """The counts (bins,), and their derivatives (free, bins)."""
        shift, fwhm, _, background, low_share, low_length, high_share, high_length, slope, bend = parameters[
            :OWN
        ]
        counts = np.append(parameters[COUNTS], parameters[OWN::2])
        shifts = shift + np.append(0, parameters[OWN + 1 :: 2])
        turn = 1j * self._omega
        cores = self._shapes * np.exp(-turn * shifts[:, None] + 0.5 * (turn * fwhm / FWHM_PER_SIGMA) ** 2)
        low = 1 / (1 - turn * low_length)
        high = 1 / (1 + turn * high_length)
        each = cores * (1 + low_share * (low - 1) + high_share * (high - 1))
        core = counts @ cores
        whole = counts @ each
        spectra = {SHIFT: -turn * whole, FWHM: turn**2 * fwhm / FWHM_PER_SIGMA**2 * whole, COUNTS: each[0]}
        if LOW_SHARE in free:
            spectra |= {LOW_SHARE: core * (low - 1), LOW_LENGTH: core * low_share * turn * low**2}
        if HIGH_SHARE in free:
            spectra |= {HIGH_SHARE: core * (high - 1), HIGH_LENGTH: -core * high_share * turn * high**2}
        for number in range(1, len(counts)):
            place = OWN + 2 * (number - 1)
            spectra |= {place: each[number], place + 1: -turn * counts[number] * each[number]}
        rows = fft.irfft([whole, *spectra.values()], self._length)
        lines, *slopes = rows[:, : len(self.observed) * self._split : self._split]
        bent = 1.5 * self._across**2 - 0.5
        level = self._width * np.maximum(1 + slope * self._across + bend * bent, 0)
        rising = background * self._width * (level > 0)
        by = dict(zip(spectra, slopes, strict=True))
        by |= {BACKGROUND: level, SLOPE: rising * self._across, BEND: rising * bent}
        return np.maximum(lines, 0) + background * level + 1e-9, np.array([by[place] for place in free])

    def fit(self, start: Array, free: list[int]) -> Fitted:
        """The likeliest parameters, moving only the `free` ones, by the Levenberg-Marquardt method.

        A parameter is held at a bound for as long as the gradient presses it there. scipy's general solver
        spends longer on each step than the model does.
        """
        observed = self.observed
        low, high = self.bounds[:, free]
        best = trial = start.copy()
        trial[free] = np.clip(start[free], low, high)
        deviance = np.inf
        damping = _FIRST_DAMPING
        for _ in range(_MOST_STEPS):
            expected, slopes = self(trial, free)
            gain = deviance - (tried := float(np.sum(deviances(observed, expected) ** 2)))
            if gain > 0:
                best = trial
                deviance = tried
                downhill = slopes @ (observed / expected - 1)
                # The mean of the observed and expected informations, which is sound in empty bins too.
                curvature = (slopes * (observed + expected) / (2 * expected**2)) @ slopes.T
            if abs(gain) < _SETTLED_DEVIANCE:
                break
            damping = max(damping / 3, _LEAST_DAMPING) if gain > 0 else 10 * max(damping, _FIRST_DAMPING)
            moving = np.where(downhill > 0, best[free] < high, best[free] > low) & (np.diag(curvature) > 0)
            damped = np.diag(damping * np.diag(curvature) + ~moving) + curvature * np.outer(moving, moving)
            trial = best.copy()
            trial[free] = np.clip(best[free] + np.linalg.solve(damped, downhill * moving), low, high)
        return Fitted(best, free, deviance)

    def errors(self, fitted: Fitted) -> Array:
        """Standard errors from the Fisher information; 0 for what is held."""
        expected, slopes = self(fitted.parameters, fitted.free)
        information = (slopes / np.maximum(expected, 1e-3)) @ slopes.T
        norm = np.sqrt(np.diag(information)) + 1e-150
        covariance = np.linalg.inv(information / np.outer(norm, norm) + 1e-12 * np.eye(len(slopes)))
        errors = np.zeros(len(fitted.parameters))
        errors[fitted.free] = np.sqrt(np.abs(np.diag(covariance))) / norm
        return errors

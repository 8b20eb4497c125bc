"""The paper's linear filters and their predicted resolutions (Sections II and IV), in float64."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from tangentd.arrays import Floats
from tangentd.bank import Bank
from tangentd.checks import checked
from tangentd.errors import BuildError, TangentdError
from tangentd.events import FWHM_PER_SIGMA
from tangentd.filtering.surfaces import Surfaces
from tangentd.pulse_model.noise import Noise


def time_derivative(pulses: Floats) -> Floats:
    """dv/dt for each sample, along the last axis."""
    return np.gradient(pulses, axis=-1)


class Metric:
    """The distance that filters minimise: the noise's, with high frequencies counting less if asked.

    `low_pass` is a one-pole filter's 3 dB frequency in cycles per sample. Smoothing the metric smooths
    each filter by 1 / (1 + (f / low_pass)^2), and keeps it exactly blind to its nuisance terms, which
    smoothing a finished filter would not.
    """

    def __init__(self, noise: Noise, low_pass: float | None = None) -> None:
        if low_pass is not None and not low_pass > 0:
            raise BuildError("a low-pass frequency must be above zero")
        self.noise = noise
        self._low_pass = low_pass

    def _smooth(self, rows: Floats) -> Floats:
        if self._low_pass is None:
            return rows
        frequency = np.arange(rows.shape[-1]) / (2 * rows.shape[-1])
        return fft.idct(fft.dct(rows, norm="ortho") / np.hypot(1, frequency / self._low_pass), norm="ortho")

    def whiten(self, rows: Floats) -> Floats:
        return self.noise.whiten(self._smooth(rows))

    def whiten_without_offset(self, rows: Floats) -> Floats:
        """Whitened rows (n, N), less the part that a constant would explain."""
        white = self.whiten(np.vstack([rows, np.ones(rows.shape[-1])]))
        white, constant = white[:-1], white[-1] / np.linalg.norm(white[-1])
        return white - np.outer(white @ constant, constant)

    def to_filters(self, vectors: Floats) -> Floats:
        return self._smooth(self.noise.unwhiten_filter(vectors))

    def estimator(self, model: Floats) -> Floats:
        """The first row of F^T = [M^T R^-1 M]^-1 M^T R^-1 (Equation 2), for M^T given as (m, N)."""
        if model.shape[-1] != len(self.noise.autocovariance):
            raise BuildError(
                f"the pulse has {model.shape[-1]} samples and the noise {len(self.noise.autocovariance)}"
            )
        white = self.whiten(model)
        lengths = np.linalg.norm(white, axis=1)
        if not lengths.all():
            raise BuildError("the pulse is flat")
        return self.to_filters(np.linalg.pinv(white.T / lengths)[0] / lengths[0])


def _with_nuisance(signal: Floats, pulse: Floats) -> Floats:
    return np.array([signal, time_derivative(pulse), np.ones(len(pulse))], float)


@checked
def optimal_filter(
    pulse: Floats, noise: Noise, *, constrained: bool = True, low_pass: float | None = None
) -> Floats:
    """The filter (N,) that gives 1 for `pulse` (Equation 1).

    If constrained (Equation 2), it is blind to an offset and to dv/dt. `low_pass` is in cycles per sample.
    """
    pulse = np.asarray(pulse, float)
    return Metric(noise, low_pass).estimator(_with_nuisance(pulse, pulse) if constrained else pulse[None])


@checked
def predicted_fwhm(weights: Floats, slope: Floats, noise: Noise) -> float:
    """Any linear filter's resolution in eV, where the pulse changes by `slope` = dv/dE (Equation 7)."""
    return FWHM_PER_SIGMA * float(np.sqrt(noise.filter_covariance(weights)) / abs(weights @ slope))


@dataclass(frozen=True)
class TangentFilter:
    """The filter along the tangent to v(E) at one energy (Section IV)."""

    energy: float
    pulse: Floats
    weights: Floats
    fwhm: float
    geometric_factor: float

    def __call__(self, records: Floats) -> Floats:
        """Energies in eV of records (..., N)."""
        return self.energy + (records - self.pulse) @ self.weights


@checked
def tangent_filter(
    energy: float, pulse: Floats, slope: Floats, noise: Noise, *, low_pass: float | None = None
) -> TangentFilter:
    """The tangent filter (Equation 8) at `energy`, where v(E) is `pulse` and dv/dE is `slope`, both (N,)."""
    pulse = np.asarray(pulse, float)
    slope = np.asarray(slope, float)
    weights = Metric(noise, low_pass).estimator(_with_nuisance(slope, pulse))
    fwhm = predicted_fwhm(weights, slope, noise)
    geometric_factor = fwhm / FWHM_PER_SIGMA * float(np.linalg.norm(noise.whiten(slope)))
    return TangentFilter(
        energy=energy, pulse=pulse, weights=weights, fwhm=fwhm, geometric_factor=geometric_factor
    )


@checked
def model_pulse(bank: Bank, channel: int, energy: float) -> tuple[Floats, Floats]:
    """A channel's v(E) and dv/dE, each (N,), at the mean arrival time and with no baseline."""
    if channel not in bank.channels:
        raise TangentdError(f"the bank has no channel {channel}")
    chosen = bank.channels[channel]
    energies = chosen.by_size.energy.astype(float)
    if not 0 <= energy <= energies[-1]:
        raise TangentdError(f"channel {channel} is modelled from 0 to {energies[-1]:.0f} eV")
    grid = np.linspace(0, 1, len(energies))
    size = np.interp([energy], energies, grid)
    value_and_slope = Surfaces([chosen.surface]).tangents(np.zeros(1, np.intp), size, np.zeros(1))[0, :2]
    shapes = value_and_slope @ chosen.basis.astype(float)
    shapes -= (shapes @ chosen.weights.baseline)[:, None]
    if chosen.alignment:  # the model's records were delayed, and the caller's are not
        samples = np.arange(shapes.shape[1])
        shapes = shapes[:, np.minimum(samples + round(chosen.alignment.mean_delay), samples[-1])]
    return shapes[0], shapes[1] / np.interp(size, grid, np.gradient(energies, grid))

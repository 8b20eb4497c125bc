"""How a pulse changes the noise, learnt from the calibration pulses' residuals.

Whitened by the noise run's model, a record has one independent number for each sample. A pulse scales each
one's variance, by a factor that depends on its place and on the pulse's size.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from tangentd.arrays import Floats
from tangentd.pulse_model.covariances import ScaledNoise
from tangentd.pulse_model.model import PulseModel
from tangentd.pulse_model.noise import Noise
from tangentd.pulse_model.pulses import Pulses

_MOST_SAMPLES = 1 << 21
_SIGMAS = 4.5  # at which a detail is believed: there are thousands to choose from
_LEAST_CHANGE = 0.15  # of a variance; less would cost a filter nothing
_OUTLIER = 30.0  # times the variance
_MEDIAN_POWER = 0.455  # of a unit normal
_ROUNDS = 4
_OTHER_NOISE = 0.7  # in log variance, before the pulse: the noise run is at fault, and the checks say so
_TESTED = 100  # pulses that are held out, to judge the result
_BRIEF = 65  # samples: a change that is over sooner is added noise
_LEAST_SIZE_SPREAD = 0.02  # of the usual size: one line cannot show a slope
_LOG_FACTOR_RANGE = (-4, 8)
_SIZE_STEP = 1e-4  # for a derivative
_ARRIVAL_STEP = 1e-3


@dataclass(frozen=True)
class PulseNoise:
    """Logarithms of the factor for each sample (N,), at the `usual` size, and their slopes in size."""

    usual: float
    level: Floats
    slope: Floats

    def factors(self, size: Floats) -> Floats:
        """(n, N): exp(g(u) (level + slope (u - 1))), with u = size / usual.

        g is u up to 1, so that with no pulse the factors are 1. Above that it rises half as fast.
        """
        relative = np.minimum(size / self.usual, 2)[:, None]
        strength = np.minimum(relative, (1 + relative) / 2)
        return np.exp(np.clip(strength * (self.level + self.slope * (relative - 1)), *_LOG_FACTOR_RANGE))

    def parts(self, size: Floats, stationary: Noise) -> tuple[Floats, Floats]:
        """(n, N) each: the factor on the stationary noise, and the variance of a white noise that is added.

        A slow fall is in the detector's own noise. An excess, as on the rise, does not linger as that
        does.
        """
        factors = self.factors(size)
        slow = PulseNoise(
            self.usual, ndimage.median_filter(self.level, _BRIEF), ndimage.median_filter(self.slope, _BRIEF)
        )
        scale = np.minimum(slow.factors(size), factors).clip(max=1)
        return np.sqrt(scale), (factors - scale) * stationary.fresh_variance

    def noise(self, stationary: Noise) -> Noise:
        """That of the usual pulse."""
        scale, added = self.parts(np.array([self.usual]), stationary)
        return ScaledNoise(stationary, scale[0], added[0])

    def filter_covariance(self, filters: Floats, size: Floats, stationary: Noise) -> Floats:
        """(n, m, m): the covariance of the outputs of `filters` (m, N), for pulses of each size."""
        scales, added = self.parts(size, stationary)
        scaled = [stationary.filter_covariance(filters * scale) for scale in scales]
        return np.array(scaled) + (filters * added[:, None]) @ filters.T


def _shrunk(values: Floats, error: float) -> Floats:
    """Without the detail, at any scale, that `error` in each could explain (an à trous wavelet threshold)."""
    smooth = values
    details = []
    for level in range(int(np.log2(len(values))) - 2):
        padded = np.pad(smooth, 2**level, mode="reflect")
        coarser = (padded[: len(values)] + 2 * smooth + padded[-len(values) :]) / 4
        detail = smooth - coarser
        detail_error = error * 0.62 / 2 ** (0.75 * min(level, 1) + level / 2)  # as white noise gives it
        details.append(detail * (np.abs(detail) > _SIGMAS * detail_error))
        smooth = coarser
    signal = np.sum(smooth**2) / 8 + 1e-12  # about eight independent values are left
    return smooth / (1 + (3 * error) ** 2 / signal) + np.sum(details, axis=0)


def _fitted_directions(model: PulseModel, size: Floats, arrival: Floats, noise: Noise) -> Floats:
    """(n, 3, N): whitened unit vectors along each pulse's size, arrival and offset."""
    design = model.design
    shapes = noise.whiten(np.vstack([model.shapes, np.ones(model.shapes.shape[1])]))
    matrix = design.matrix(size, arrival)
    inward = arrival - _ARRIVAL_STEP * np.sign(arrival + 1e-9)
    directions = np.empty((len(size), 3, shapes.shape[1]), np.float32)
    directions[:, 0] = (matrix - design.matrix(size - _SIZE_STEP, arrival)) @ shapes[:-1]
    directions[:, 1] = (matrix - design.matrix(size, inward)) @ shapes[:-1]
    directions[:, 2] = shapes[-1]
    return directions / (np.sqrt(np.vecdot(directions, directions))[:, :, None] + 1e-30)


def _refitted(residuals: Floats, directions: Floats) -> tuple[Floats, Floats]:
    """(n, N) each: what a fit along `directions` leaves, and the share of each sample's noise it took."""
    solve = np.linalg.inv(directions @ directions.mT + 1e-6 * np.eye(3, dtype=np.float32)) @ directions
    fitted = np.einsum("nk,nkm->nm", np.einsum("nkm,nm->nk", solve, residuals), directions)
    return residuals - fitted, np.einsum("nkm,nkm->nm", solve, directions)


def _improved(last: PulseNoise, power: Floats, size: Floats) -> PulseNoise:
    """From `power` (n, N), the squared residuals over the `last` factors."""
    error = np.sqrt(2 / len(size))
    mean = power.mean(axis=0)
    apart = (size - size.mean()) / last.usual
    slope = last.slope
    if apart.std() > _LEAST_SIZE_SPREAD:
        slope = _shrunk(slope + apart @ power / (apart @ apart) / mean, error / apart.std())
    return PulseNoise(last.usual, _shrunk(last.level + np.log(mean), error), slope)


def learn_pulse_noise(model: PulseModel, pulses: Pulses, noise: Noise) -> PulseNoise | None:
    """None unless it explains pulses that it was not fitted to better than stationary noise does."""
    some = slice(None, None, -(-len(model.size) * pulses.samples.shape[1] // _MOST_SAMPLES))
    size = model.size[some]
    arrival = model.arrival[some]
    modelled = model.design.matrix(size, arrival) @ model.shapes
    residuals = noise.whiten_many(pulses.samples[np.flatnonzero(model.clean)[some]] - modelled)
    directions = _fitted_directions(model, size, arrival, noise)
    not_in_model = max(1 - model.design.freedom.terms / len(model.size), 0.5)  # the share of the noise

    found = PulseNoise(float(np.median(size)), *np.zeros((2, residuals.shape[1])))
    for _ in range(_ROUNDS):
        last = found
        spread = np.sqrt(last.factors(size if last.level.any() else size[:1]), dtype=np.float32)
        left, taken = _refitted(residuals / spread, directions / spread[:, None])
        power = left**2 / not_in_model
        usual_power = np.maximum(np.median(power[:200], axis=0) / _MEDIAN_POWER, 1)
        power = np.minimum(power, _OUTLIER * usual_power) + taken
        found = _improved(last, power, size)
        if np.abs(found.level).max() < max(_LEAST_CHANGE, _SIGMAS / np.sqrt(2 * len(size))):
            return None
    if np.median(found.level[: pulses.quiet]) > _OTHER_NOISE:
        return None

    # A hum is not quietened by a pulse, and a filter that expected it to be would let it through.
    held = np.argsort(np.abs(size - found.usual))[::3][:_TESTED]
    without = _improved(last, np.delete(power, held, axis=0), np.delete(size, held))
    raw = noise.colour((left * spread)[held].astype(float))
    return found if without.noise(noise).surprise(raw) < noise.surprise(raw) else None

"""How a pulse changes the noise, learnt from the calibration pulses' residuals.

Whitened by the noise run's model, a record has one independent number for each sample. A pulse scales each
one's variance, by a factor that depends on its place and on the pulse's size.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from tangentd.filtering.surfaces import Surfaces
from tangentd.pulse_model.assembly import GRID, Response
from tangentd.pulse_model.covariances import ScaledNoise
from tangentd.pulse_model.model import PulseModel
from tangentd.pulse_model.noise import Noise
from tangentd.pulse_model.pulses import Pulses
from tangentd.records import Array

_MOST_SAMPLES = 1 << 21
_SIGMAS = 4.5
_LEAST_CHANGE = 0.15  # of a variance; less would cost a filter nothing
_OUTLIER = 30.0  # times the variance
_ROUNDS, _SIZES = 4, 33
_OTHER_NOISE = 0.7  # in log variance, before the pulse
_TESTED = 100
_BRIEF = 65  # samples


@dataclass(frozen=True)
class PulseNoise:
    """Logarithms of the factor for each sample, at the `usual` size, and their slopes in size."""

    usual: float
    level: Array
    slope: Array

    def factors(self, size: Array) -> Array:
        """(n, N). With no pulse they are 1."""
        share = np.minimum(size / self.usual, 2)[:, None]
        return np.exp(
            np.clip(np.minimum(share, 1 + 0.5 * (share - 1)) * (self.level + self.slope * (share - 1)), -4, 8)
        )

    def parts(self, size: Array, stationary: Noise) -> tuple[Array, Array]:
        """(n, N) each: the factor on the stationary noise, and the variance of a white noise that is added.

        A slow fall is in the detector's own noise. An excess, as on the rise, does not linger as that
        does.
        """
        factors = self.factors(size)
        slow = PulseNoise(
            self.usual, *(ndimage.median_filter(own, _BRIEF) for own in (self.level, self.slope))
        )
        scale = np.minimum(slow.factors(size), factors).clip(max=1)
        return np.sqrt(scale), (factors - scale) * stationary.fresh_variance

    def noise(self, stationary: Noise) -> Noise:
        scale, added = self.parts(np.array([self.usual]), stationary)
        return ScaledNoise(stationary, scale[0], added[0])

    def scatter(self, response: Response, stationary: Noise, assumed: Noise) -> tuple[Array, Array]:
        """Along `GRID`: the tangent and the optimal filter's scatter, over that in the `assumed` noise."""
        subspace, size = response.subspace, np.linspace(0.02, 1, _SIZES)
        tangents = Surfaces([subspace.surface]).tangents(np.zeros(_SIZES, np.intp), size, 0 * size)[:, 1:]
        own = np.linalg.pinv(tangents.transpose(0, 2, 1).astype(float))[:, 0] @ subspace.projectors
        scale, added = self.parts(size, stationary)

        def ratio(filters: Array) -> Array:
            true = np.diag(stationary.filter_covariance(filters * scale)) + np.sum(added * filters**2, axis=1)
            return np.interp(GRID, size, np.sqrt(true / np.diag(assumed.filter_covariance(filters))))

        return ratio(own), ratio(np.tile(response.weights.optimal, (_SIZES, 1)))


def _shrunk(values: Array, error: float) -> Array:
    """Without the detail, at any scale, that `error` in each could explain."""
    smooth, details = values, []
    for level in range(int(np.log2(len(values))) - 2):
        padded = np.pad(smooth, 2**level, mode="reflect")
        coarser = (padded[: len(values)] + 2 * smooth + padded[-len(values) :]) / 4
        detail, smooth = smooth - coarser, coarser
        details.append(
            detail * (np.abs(detail) > _SIGMAS * error * 0.62 / 2 ** (0.75 * min(level, 1) + level / 2))
        )
    return smooth / (1 + (3 * error) ** 2 / (np.sum(smooth**2) / 8 + 1e-12)) + np.sum(details, axis=0)


def learn_pulse_noise(model: PulseModel, pulses: Pulses, noise: Noise) -> PulseNoise | None:
    """None if the pulses show the noise to be stationary."""
    some = slice(None, None, -(-len(model.size) * pulses.samples.shape[1] // _MOST_SAMPLES))
    size, arrival, design = model.size[some], model.arrival[some], model.design
    matrix, usual = design.matrix(size, arrival), float(np.median(size))
    shapes = noise.whiten(np.vstack([model.shapes, np.ones(model.shapes.shape[1])]))
    residuals = noise.whiten_many(pulses.samples[np.flatnonzero(model.clean)[some]] - matrix @ model.shapes)
    steps = [
        design.matrix(size - 1e-4, arrival),
        design.matrix(size, arrival - 1e-3 * np.sign(arrival + 1e-9)),
    ]
    free = np.empty((len(size), 3, residuals.shape[1]), np.float32)
    free[:, 0], free[:, 1], free[:, 2] = *((matrix - step) @ shapes[:-1] for step in steps), shapes[-1]
    free /= np.sqrt(np.vecdot(free, free))[:, :, None] + 1e-30
    unfitted = 1 / max(
        1 - design.freedom.terms / len(model.size), 0.5
    )  # the model has taken up some of the noise
    apart = size / usual - np.mean(size / usual)
    error = np.sqrt(2 / len(size))
    found = PulseNoise(usual, *np.zeros((2, residuals.shape[1])))
    for _ in range(_ROUNDS):
        # Each pulse's own size, arrival and offset take up noise too, most of it on the rise: add that back.
        spread = np.sqrt(found.factors(size if found.level.any() else size[:1]), dtype=np.float32)
        own, left = free / spread[:, None], residuals / spread
        solve = np.linalg.inv(own @ own.transpose(0, 2, 1) + 1e-6 * np.eye(3, dtype=np.float32)) @ own
        left -= np.einsum("nk,nkm->nm", np.einsum("nkm,nm->nk", solve, left), own)
        power = left**2 * unfitted
        power = np.minimum(
            power, _OUTLIER * np.maximum(np.median(power[:200], axis=0) / 0.455, 1)
        ) + np.einsum("nkm,nkm->nm", solve, own)
        mean, slope = power.mean(axis=0), found.slope
        if apart.std() > 0.02:
            slope = _shrunk(slope + apart @ power / (apart @ apart) / mean, error / apart.std())
        found = PulseNoise(usual, _shrunk(found.level + np.log(mean), error), slope)
        if np.abs(found.level).max() < max(_LEAST_CHANGE, _SIGMAS * error / 2):
            return None
    if (
        np.median(found.level[: pulses.quiet]) > _OTHER_NOISE
    ):  # the noise run is at fault, and the checks say so
        return None
    # A hum is not quietened by a pulse, and a filter that expected it to be would let it through.
    near = np.argsort(np.abs(size - usual))[:_TESTED]
    raw = noise.colour((left * spread)[near].astype(float))
    return found if found.noise(noise).surprise(raw) < noise.surprise(raw) else None

"""A pulse model's filters, for the noise that its pulses have."""

from dataclasses import dataclass

import numpy as np

from tangentd.arrays import Floats
from tangentd.building.noise_sources import NoiseEstimate
from tangentd.building.preparation import Prepared
from tangentd.building.settings import Settings
from tangentd.calibration.size_functions import NODES
from tangentd.pulse_model.assembly import Response, respond
from tangentd.pulse_model.filters import Metric
from tangentd.pulse_model.model import PulseModel
from tangentd.pulse_model.noise import Noise
from tangentd.pulse_model.pulse_noise import learn_pulse_noise


@dataclass(frozen=True)
class Filters:
    response: Response
    assumed: Noise  # the noise that they are made for
    covariance: Floats  # (NODES, K + 1, K + 1): of the optimal output and the coefficients, by pulse size
    scatter: float  # of a filter for stationary noise on the usual pulse, over what that noise predicts


def _outputs(response: Response) -> Floats:
    return np.vstack([response.weights.optimal, response.subspace.projectors])


def make_filters(model: PulseModel, prepared: Prepared, noise: NoiseEstimate, settings: Settings) -> Filters:
    pulses = prepared.pulses
    stationary = noise.noise
    low_pass = settings.low_pass_hz * prepared.run.geometry.sample_period_s if settings.low_pass_hz else None
    response = respond(model, pulses, stationary, noise.assumed, low_pass, noise.optimal)
    learns = prepared.whole_records and not model.first_order and noise.source != "white"
    if not learns or (during := learn_pulse_noise(model, pulses, stationary)) is None:
        covariance = np.tile(stationary.filter_covariance(_outputs(response)), (len(NODES), 1, 1))
        return Filters(response, noise.assumed, covariance, 1.0)
    usual = np.array([during.usual])
    plain = Metric(stationary).estimator(
        np.vstack(
            [model.pulse(usual, 1), np.gradient(model.pulse(usual), axis=1), np.ones_like(pulses.samples[:1])]
        )
    )
    variance = during.filter_covariance(plain[None], usual, stationary).item()
    scaled = during.noise(stationary)
    response = respond(model, pulses, scaled, scaled, low_pass, response.weights.optimal.astype(float))
    return Filters(
        response=response,
        assumed=scaled,
        covariance=during.filter_covariance(_outputs(response), NODES, stationary),
        scatter=float(np.sqrt(variance / stationary.filter_covariance(plain))),
    )

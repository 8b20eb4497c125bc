"""Holding `energy_sigma` to the calibration lines' widths, where they can tell more than the noise does."""

import numpy as np

from tangentd.arrays import Floats
from tangentd.building.checks import WIDTH_RATIO
from tangentd.building.noise_sources import NoiseEstimate
from tangentd.building.residual_corrections import Estimator
from tangentd.calibration.anchors import Anchor, Sighting, width_ratio
from tangentd.calibration.procedure import Calibration, calibrate
from tangentd.pulse_model.assembly import Response
from tangentd.spectra.catalogue import Catalogue

_TELLING_KINDS = ("measured", "position", "")  # of lines whose own widths are known, or are taken as none
_WIDTH_EVIDENCE = 4.5  # in log likelihood: the lines' widths differ from the noise's by three standard errors
_CREDIBLE_EXCESS = 2.5  # in variance: pulses that scatter by more belie noise that was only inferred


def calibrate_with_noise_level(
    anchors: list[Anchor], estimator: Estimator, noise: NoiseEstimate, catalogue: Catalogue
) -> tuple[Calibration, Response]:
    """Calibrate. If the noise's level is unknown, take it from the lines, and calibrate again."""
    response = estimator.response
    calibration = calibrate(anchors, response.measures, catalogue, estimator.pulses)
    weighing = estimator.departures.weighing
    credible = weighing is not None and 1 / _CREDIBLE_EXCESS < weighing.excess < _CREDIBLE_EXCESS
    if noise.measured or (noise.source == "projectors" and credible):
        return calibration, response
    ratio, _ = width_ratio(_telling(calibration) or calibration.seen, calibration.energies)
    response = response.noisier(ratio)
    return calibrate(calibration.anchors, response.measures, catalogue, estimator.pulses), response


def sigma_factor(calibration: Calibration, energies: Floats) -> float:
    """The factor on `energy_sigma` that the lines ask for. Past `WIDTH_RATIO`, there is a doubt instead."""
    ratio, evidence = width_ratio(_telling(calibration), energies)
    return float(np.clip(ratio, 1 / WIDTH_RATIO, WIDTH_RATIO)) if evidence > _WIDTH_EVIDENCE else 1.0


def _telling(calibration: Calibration) -> list[Sighting]:
    return [line for line in calibration.seen if line.anchor.shape.kind in _TELLING_KINDS]

"""Holding `energy_sigma` to the calibration lines' widths, where they can tell more than the noise does."""

import numpy as np

from tangentd.arrays import Floats
from tangentd.building.checks import WIDTH_RATIO
from tangentd.building.findings import NoiseLevel
from tangentd.building.noise_sources import NoiseEstimate
from tangentd.calibration.anchors import Sighting, width_ratio
from tangentd.calibration.procedure import Calibration
from tangentd.pulse_model.departures import Weighing

_TELLING_KINDS = ("measured", "position", "")  # of lines whose own widths are known, or are taken as none
_WIDTH_EVIDENCE = 4.5  # in log likelihood: the lines' widths differ from the noise's by three standard errors
_CREDIBLE_EXCESS = 2.5  # in variance: pulses that scatter by more belie noise that was only inferred


def noise_level(noise: NoiseEstimate, weighing: Weighing | None) -> NoiseLevel:
    credible = weighing is not None and 1 / _CREDIBLE_EXCESS < weighing.excess < _CREDIBLE_EXCESS
    known = noise.measured or (noise.source == "projectors" and credible)
    return NoiseLevel.MEASURED if known else NoiseLevel.UNKNOWN


def noise_factor(calibration: Calibration) -> float:
    """The factor on a noise of unknown level that gives the lines their widths."""
    return width_ratio(_telling(calibration) or calibration.seen, calibration.energies)[0]


def sigma_factor(calibration: Calibration, energies: Floats) -> float:
    """The factor on `energy_sigma` that the lines ask for. Past `WIDTH_RATIO`, there is a warning instead."""
    ratio, evidence = width_ratio(_telling(calibration), energies)
    return float(np.clip(ratio, 1 / WIDTH_RATIO, WIDTH_RATIO)) if evidence > _WIDTH_EVIDENCE else 1.0


def _telling(calibration: Calibration) -> list[Sighting]:
    return [line for line in calibration.seen if line.anchor.shape.kind in _TELLING_KINDS]

"""Everything that one channel's build learnt, for its checks and its summary."""

from dataclasses import dataclass

import numpy as np

from tangentd.arrays import Floats, Mask
from tangentd.building.noise_sources import NoiseEstimate
from tangentd.building.preparation import Prepared
from tangentd.calibration.history import Stretches
from tangentd.calibration.procedure import Calibration
from tangentd.calibration.scale import Measures
from tangentd.naming.identify import Identity
from tangentd.pulse_model.assembly import Response
from tangentd.pulse_model.departures import Weighing
from tangentd.pulse_model.model import PulseModel
from tangentd.summary import TailSummary

_STRONG_STRAY = 0.4  # of a usual line's counts
_LEAST_STRAY_COUNTS = 8


@dataclass(frozen=True)
class ScaleFindings:
    """What calibrating shows, with or without pulses in hand."""

    measures: Measures
    identity: Identity
    calibration: Calibration
    followed: Mask  # for each lone pulse in order of time, whether it follows the model
    unseen: Floats  # those pulses' energies, each from a model that did not see it
    optimal: Floats | None  # the optimal filter's, which a build sets beside them
    stretches: Stretches
    records: int

    @property
    def strays(self) -> list[tuple[float, float]]:
        """The energy and counts of each unexplained peak that is strong beside the lines."""
        peaks = self.identity.peaks
        strays = self.identity.strays
        usual = np.median([anchor.counts for anchor in self.calibration.anchors if anchor.listed])
        energy = np.interp(peaks.position, self.measures.rms, self.calibration.scale.energy)
        return [
            (energy[n], peaks.counts[n])
            for n in strays
            if peaks.counts[n] > max(_STRONG_STRAY * usual, _LEAST_STRAY_COUNTS)
        ]

    def gain_history(self, steps: int = 200) -> Floats:
        places = np.linspace(0, self.records - 1, steps).astype(np.intp)
        return np.exp(self.stretches.log_gain_at(places) + self.calibration.gain.log_gain_at(places))


@dataclass(frozen=True)
class Findings(ScaleFindings):
    prepared: Prepared
    noise: NoiseEstimate
    model: PulseModel
    response: Response
    tails: TailSummary | None
    weighing: Weighing | None
    width_ratio: float  # by which the lines' widths have scaled `energy_sigma`
    disturbed: int  # `ResidualLevels.disturbed`

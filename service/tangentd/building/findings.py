"""What passes from a pulse model to its energy scale, and what each one's checks and summary rest on."""

import enum
import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tangentd.arrays import Floats, Mask
from tangentd.building.noise_sources import NoiseEstimate
from tangentd.building.preparation import Prepared
from tangentd.calibration.corrections import LonePulses
from tangentd.calibration.procedure import Calibration
from tangentd.calibration.scale import Measures
from tangentd.naming.identify import Identity
from tangentd.pulse_model.assembly import Response
from tangentd.pulse_model.departures import Weighing
from tangentd.pulse_model.model import PulseModel
from tangentd.summary import TailSummary

_STRONG_STRAY = 0.4  # of a usual line's counts
_LEAST_STRAY_COUNTS = 8


class NoiseLevel(enum.Enum):
    """How well the predicted scatter of size is known, and so how far the lines' widths may change it."""

    SETTLED = enum.auto()  # by an earlier build: it is kept
    MEASURED = enum.auto()  # it is changed a little, if the lines plainly ask for that
    UNKNOWN = enum.auto()  # it is taken from the lines


class Predictions(NamedTuple):
    """A pulse model's figures along `GRID`, for the summary of each line."""

    optimal_ratio: Floats  # of the optimal filter's predicted width to the tangent's
    geometric_factor: Floats
    tangent_share: Floats


@dataclass(frozen=True)
class SizedRun:
    """A calibration run as a pulse model measures it. This is all that an energy scale is made from."""

    measures: Measures
    pulses: LonePulses  # the n lone pulses that follow the model
    followed: Mask  # for each lone pulse in order of time, whether it is among those
    records: int
    predicted: Predictions
    noise_level: NoiseLevel = NoiseLevel.SETTLED
    pulse_noise: float = 1.0  # the factor in `measures.sigma` for noise that a pulse adds
    clipped: bool = False  # whether a whole line may have been lost to clipping
    held_out_shift: Floats | float = 0.0  # (n,): added to each size by a model that did not see the pulse
    optimal_shift: Floats | None = None  # (n,): likewise by the optimal filter, if that is known


@dataclass(frozen=True)
class ScaleFindings:
    run: SizedRun
    measures: Measures  # with the scatter that the lines bear out
    width_ratio: float  # by which the lines' widths have scaled a measured scatter
    identity: Identity
    calibration: Calibration

    def energies(self, shift: Floats | float) -> Floats:
        """The pulses' energies by an estimator that finds their sizes larger by `shift`."""
        return self.calibration.energies + self.calibration.scale.slope_at(self.run.pulses.size) * shift

    @functools.cached_property
    def unseen(self) -> Floats:
        """Each pulse's energy from a model that did not see it."""
        return self.energies(self.run.held_out_shift)

    @property
    def strays(self) -> list[float]:
        """The energy of each unexplained peak that is strong beside the lines."""
        peaks = self.identity.peaks
        usual = np.median([anchor.counts for anchor in self.calibration.anchors if anchor.listed])
        energy = np.interp(peaks.position, self.measures.rms, self.calibration.scale.energy)
        least = max(_STRONG_STRAY * usual, _LEAST_STRAY_COUNTS)
        return [energy[n] for n in self.identity.strays if peaks.counts[n] > least]

    def gain_history(self, steps: int = 200) -> Floats:
        places = np.linspace(0, self.run.records - 1, steps).astype(np.intp)
        return np.exp(
            self.run.pulses.stretches.log_gain_at(places) + self.calibration.gain.log_gain_at(places)
        )


@dataclass(frozen=True)
class ModelFindings:
    scale: ScaleFindings
    prepared: Prepared
    noise: NoiseEstimate
    model: PulseModel
    response: Response
    tails: TailSummary | None
    weighing: Weighing | None
    disturbed: int  # `ResidualLevels.disturbed`

"""A channel's noise: from noise runs, or else from the pulses themselves."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tangentd.building.inputs import Series
from tangentd.building.settings import Settings
from tangentd.errors import BuildError
from tangentd.formats.ljh import RecordFile
from tangentd.pulse_model.noise import Noise, quiet_records
from tangentd.pulse_model.pulses import Pulses, pulse_share, unwrap
from tangentd.records import PERIOD_TOLERANCE

NOISE_SAMPLES = 4 << 20  # past this the estimate no longer improves
_MIN_QUIET_SAMPLES = 32


@dataclass(frozen=True)
class NoiseEstimate:
    noise: Noise  # the best estimate, from which resolutions are predicted
    assumed: Noise  # the one that the filters are made for
    source: str  # "noise run", "pretrigger" or "white"
    used: int
    left_out: int
    rms: float  # of a record about its mean
    notes: tuple[str, ...]


def noise_from_runs(paths: Sequence[Path], pulse_file: RecordFile, settings: Settings) -> NoiseEstimate:
    run = Series(paths)
    theirs, ours = run.geometry, pulse_file.geometry
    if theirs.samples != ours.samples:
        raise BuildError(
            f"the noise run's record length is {theirs.samples} samples, and the pulse run's {ours.samples}"
        )
    if abs(theirs.sample_period_s / ours.sample_period_s - 1) > PERIOD_TOLERANCE:
        periods = (
            f"{theirs.sample_period_s * 1e6:.6g} us, and the pulse run's {ours.sample_period_s * 1e6:.6g} us"
        )
        raise BuildError(f"the noise run's sample period is {periods}")
    raw = run.sample(max(200, NOISE_SAMPLES // ours.samples)).samples
    if pulse_share(raw, ours.presamples) > 0.5:
        raise BuildError(f"the noise run {run.name} is full of pulses: was a pulse run given as the noise?")
    levels = unwrap(raw)
    quiet = quiet_records(levels)
    notes = run.warnings
    if run.file.channel != pulse_file.channel:
        notes.append(f"the noise is channel {run.file.channel}'s, and is assumed to be this channel's too")
    if not quiet.all():
        notes.append(
            f"{np.count_nonzero(~quiet)} of {len(raw)} noise records hold a pulse or a jump, and are left out"
        )
    if quiet.sum() < 50:
        notes.append(f"the noise run is short ({quiet.sum()} records): predicted resolutions are rough")
    noise = Noise.from_records(levels[quiet] + raw[quiet, :1], flux_quantum=settings.flux_quantum)
    rms = float(np.median(levels[quiet].std(axis=1)))
    return NoiseEstimate(noise, noise, "noise run", int(quiet.sum()), int((~quiet).sum()), rms, tuple(notes))


def noise_before_pulses(pulses: Pulses, settings: Settings) -> NoiseEstimate:
    """With no noise run, use the stretches before the pulses. Their own levels hold the slowest noise."""
    samples, rows = pulses.samples.shape[1], slice(max(200, NOISE_SAMPLES // pulses.quiet))
    stretches = pulses.samples[rows, : pulses.quiet]
    quiet = quiet_records(stretches)
    rms = max(float(stretches[quiet].std()), 0.3)
    noise = assumed = Noise.white(rms, samples)
    if pulses.quiet >= _MIN_QUIET_SAMPLES:
        levels = (stretches + pulses.baseline[rows, None])[quiet]
        noise = Noise.from_records(levels, samples, flux_quantum=settings.flux_quantum)
    if settings.white_noise or noise is assumed:
        source, note = "white", f"no noise run: the filters assume white noise, at {rms:.3g} rms"
    else:
        source, assumed = "pretrigger", noise
        note = (
            f"no noise run: the noise is estimated from the {pulses.quiet} pretrigger samples of each pulse"
        )
    return NoiseEstimate(noise, assumed, source, int(quiet.sum()), int((~quiet).sum()), rms, (note,))

"""A channel's noise: from noise runs, or else from the pulses themselves."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tangentd.arrays import Floats
from tangentd.building.inputs import Series
from tangentd.building.settings import Settings
from tangentd.errors import BuildError
from tangentd.formats.ljh import RecordFile
from tangentd.formats.off import OffFile
from tangentd.pulse_model.covariances import ProjectedNoise
from tangentd.pulse_model.noise import Noise, quiet_records
from tangentd.pulse_model.projector_noise import noise_of_projectors
from tangentd.pulse_model.pulses import Pulses, pulse_share, unwrap
from tangentd.pulse_model.screening import LEAST_NOISE
from tangentd.records import PERIOD_TOLERANCE
from tangentd.robust import robust_sigma

NOISE_SAMPLES = 4 << 20  # past this the estimate no longer improves
_MIN_QUIET_SAMPLES = 32


@dataclass(frozen=True)
class NoiseEstimate:
    noise: Noise  # the best estimate, from which resolutions are predicted
    assumed: Noise  # the one that the filters are made for
    source: str  # "noise run", "pretrigger", "projectors" or "white"
    used: int
    left_out: int
    rms: float  # of a record about its mean
    notes: tuple[str, ...]
    optimal: Floats | None = None  # an optimal filter that came with the records
    measured: bool = True  # on noise itself; if not, its level must be checked


def estimate_noise(paths: Sequence[Path], run: Series, pulses: Pulses, settings: Settings) -> NoiseEstimate:
    quiet = Series(paths) if paths else None
    found = noise_from_runs(quiet, run.file, settings) if quiet else noise_before_pulses(pulses, settings)
    if isinstance(run.file, OffFile):
        return _for_coefficients(found, run.file, quiet, pulses)
    if quiet and isinstance(quiet.file, OffFile):
        raise BuildError(f"the noise run {quiet.name} is OFF, which holds too little to filter whole records")
    return found


def _for_coefficients(
    found: NoiseEstimate, file: OffFile, quiet: Series | None, pulses: Pulses
) -> NoiseEstimate:
    projectors = file.projectors
    notes = [*found.notes] if quiet else []
    if quiet is None and (solved := noise_of_projectors(projectors, file.basis, file.noise_rms)):
        found = dataclasses.replace(found, noise=solved, source="projectors")
        notes.append("no noise run: the noise is solved from the OFF file's projectors")
    elif quiet is None:
        found = dataclasses.replace(
            found, noise=Noise.white(found.rms, file.geometry.samples), source="white"
        )
        notes.append("no noise run, and the OFF file's projectors give no noise: it is taken as white")
    covariance = found.noise.filter_covariance(projectors)
    if quiet and isinstance(quiet.file, OffFile):
        if not quiet.file.spans(projectors):
            raise BuildError(f"{quiet.name} and {file.path.name} were written with different projectors")
        levels = unwrap(quiet.sample(NOISE_SAMPLES // file.geometry.samples).samples)
        levels = levels[quiet_records(levels)] @ projectors.T
        if len(levels) < 10 * len(projectors):
            raise BuildError(
                f"the noise run {quiet.name} is too short: {10 * len(projectors)} records are needed"
            )
        covariance = np.cov(levels.T)
    notes.append("built from OFF files: pulses that overlap are flagged, and not recovered")
    noise = ProjectedNoise(found.noise, projectors, covariance)
    optimal = None
    # Where the third projector is blind to a constant and sees the pulse, it is the file's own optimal
    # filter.
    if len(projectors) >= 3 and abs(projectors[2].sum()) < 1e-3 * np.linalg.norm(projectors[2]):
        heights = pulses.samples @ projectors[2]
        rms = pulses.rms(pulses.samples)
        if abs(agreement := np.median(heights / rms)) > 3 * robust_sigma(heights / rms):
            optimal = np.sign(agreement) * projectors[2]
    return dataclasses.replace(
        found, noise=noise, assumed=noise, notes=tuple(notes), optimal=optimal, measured=quiet is not None
    )


def noise_from_runs(run: Series, pulse_file: RecordFile, settings: Settings) -> NoiseEstimate:
    theirs = run.geometry
    ours = pulse_file.geometry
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
    return NoiseEstimate(
        noise=noise,
        assumed=noise,
        source="noise run",
        used=int(quiet.sum()),
        left_out=int((~quiet).sum()),
        rms=rms,
        notes=tuple(notes),
    )


def noise_before_pulses(pulses: Pulses, settings: Settings) -> NoiseEstimate:
    """With no noise run, use the stretches before the pulses. Their own levels hold the slowest noise."""
    samples = pulses.samples.shape[1]
    rows = slice(max(200, NOISE_SAMPLES // pulses.quiet))
    stretches = pulses.samples[rows, : pulses.quiet]
    quiet = quiet_records(stretches)
    rms = max(float(stretches[quiet].std()), LEAST_NOISE)
    noise = assumed = Noise.white(rms, samples)
    if pulses.quiet >= _MIN_QUIET_SAMPLES:
        levels = (stretches + pulses.baseline[rows, None])[quiet]
        noise = Noise.from_records(levels, samples, flux_quantum=settings.flux_quantum)
    if settings.white_noise or noise is assumed:
        source = "white"
        note = f"no noise run: the filters assume white noise, at {rms:.3g} rms"
    else:
        source = "pretrigger"
        assumed = noise
        note = (
            f"no noise run: the noise is estimated from the {pulses.quiet} pretrigger samples of each pulse"
        )
    return NoiseEstimate(
        noise=noise,
        assumed=assumed,
        source=source,
        used=int(quiet.sum()),
        left_out=int((~quiet).sum()),
        rms=rms,
        notes=(note,),
    )

"""One channel's calibration data: reading its files in bounded memory, and refusing ones that cannot work."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tangentd.building.settings import Settings
from tangentd.errors import BuildError
from tangentd.formats.ljh import LjhFile, open_ljh
from tangentd.formats.runs import States
from tangentd.pulse_model.noise import Noise, quiet_records
from tangentd.pulse_model.pulses import MIN_PULSES, Pulses, pulse_share, unwrap
from tangentd.records import PERIOD_TOLERANCE, Array, Records

MAX_BUILD_SAMPLES = 16384  # the covariance is this squared
# Past these the model and the noise no longer improve; the scale and corrections use many more pulses.
MODEL_SAMPLES = 12 << 20
NOISE_SAMPLES = 4 << 20
CALIBRATION_RECORDS = 300_000
_MIN_QUIET_SAMPLES = 32


@dataclass(frozen=True)
class ChannelFiles:
    channel: int
    pulses: Path
    noise: Path | None
    states: States | None = None


class PulseRun:
    """The records of one pulse file that lie in the chosen states."""

    def __init__(self, files: ChannelFiles, states: tuple[str, ...]) -> None:
        self.file = _open(files.pulses)
        if self.file.geometry.samples > MAX_BUILD_SAMPLES:
            raise BuildError(
                f"records have {self.file.geometry.samples} samples; the limit is {MAX_BUILD_SAMPLES}"
            )
        self._rows = np.arange(self.file.count)
        if states and files.states:
            chosen = [files.states.within(states, headers["time_ns"]) for headers, _ in self.file.chunks()]
            self._rows = self._rows[np.concatenate(chosen)]
        self.count = len(self._rows)

    def sample(self) -> Array:
        """Records (n, N) from the whole length of the run, as many as a model can use."""
        return _gather(self.file, _spread(self._rows, max(2000, MODEL_SAMPLES // self.file.geometry.samples)))

    def batches(self) -> Iterator[Records]:
        for headers, samples in _read(self.file, _spread(self._rows, CALIBRATION_RECORDS)):
            yield Records(headers, samples)


def _open(path: Path) -> LjhFile:
    file = open_ljh(path)
    if not file.count:
        raise BuildError(f"{path.name} holds no records")
    return file


def _spread(rows: Array, most: int) -> Array:
    """At most `most` rows, in order. They are drawn at random, since even steps can beat with a scan."""
    return rows if len(rows) <= most else np.sort(np.random.default_rng(0).choice(rows, most, replace=False))


def _read(file: LjhFile, rows: Array) -> Iterator[tuple[Array, Array]]:
    start = 0
    for headers, samples in file.chunks():
        first, last = np.searchsorted(rows, [start, start + len(headers)])
        if last > first:
            yield headers[rows[first:last] - start], samples[rows[first:last] - start]
        start += len(headers)


def _gather(file: LjhFile, rows: Array) -> Array:
    pieces = [samples for _, samples in _read(file, rows)]
    return np.concatenate(pieces) if pieces else np.empty((0, file.geometry.samples), np.uint16)


def holds_pulses(file: LjhFile) -> bool:
    return file.count > 0 and pulse_share(file.read(0, 300)[1], file.geometry.presamples) > 0.5


def check_pulses(run: PulseRun, raw: Array, noise: Path | None) -> None:
    """Refuse a pulse run that is short, dead or all noise."""
    name = run.file.path.name
    if len(raw) and not np.ptp(raw, axis=1).any():
        raise BuildError(f"the channel is dead: every record in {name} is constant")
    if len(raw) and pulse_share(raw, run.file.geometry.presamples) < 0.05:
        if noise is not None and holds_pulses(open_ljh(noise)):
            raise BuildError(
                f"the pulse and noise runs look swapped: {name} holds no pulses, and {noise.name} does"
            )
        raise BuildError(
            f"no pulses stand above the noise in {name}: it is a noise run, or the channel is dead or noisy"
        )
    if len(raw) < MIN_PULSES:
        within = " in the chosen states" if run.count < run.file.count else ""
        raise BuildError(
            f"too few pulses: {name} holds {len(raw)} records{within}, and {MIN_PULSES} are needed"
        )


@dataclass(frozen=True)
class NoiseEstimate:
    noise: Noise
    source: str  # "noise run", "pretrigger" or "white"
    used: int
    left_out: int
    notes: tuple[str, ...]


def noise_from_run(path: Path, pulse_file: LjhFile, settings: Settings) -> NoiseEstimate:
    file = _open(path)
    theirs, ours = file.geometry, pulse_file.geometry
    if theirs.samples != ours.samples:
        raise BuildError(
            f"the noise run's record length is {theirs.samples} samples, and the pulse run's {ours.samples}"
        )
    if abs(theirs.sample_period_s / ours.sample_period_s - 1) > PERIOD_TOLERANCE:
        periods = (
            f"{theirs.sample_period_s * 1e6:.6g} us, and the pulse run's {ours.sample_period_s * 1e6:.6g} us"
        )
        raise BuildError(f"the noise run's sample period is {periods}")
    raw = _gather(file, _spread(np.arange(file.count), max(200, NOISE_SAMPLES // ours.samples)))
    if pulse_share(raw, ours.presamples) > 0.5:
        raise BuildError(f"the noise run {path.name} is full of pulses: was a pulse run given as the noise?")
    levels = unwrap(raw)
    quiet = quiet_records(levels)
    notes = [file.warning] if file.warning else []
    if file.channel != pulse_file.channel:
        notes.append(f"the noise is channel {file.channel}'s, and is assumed to be this channel's too")
    if not quiet.all():
        notes.append(
            f"{np.count_nonzero(~quiet)} of {len(raw)} noise records hold a pulse or a jump, and are left out"
        )
    if quiet.sum() < 50:
        notes.append(f"the noise run is short ({quiet.sum()} records): predicted resolutions are rough")
    noise = Noise.from_records(levels[quiet] + raw[quiet, :1], flux_quantum=settings.flux_quantum)
    return NoiseEstimate(noise, "noise run", int(quiet.sum()), int((~quiet).sum()), tuple(notes))


def noise_from_pulses(pulses: Pulses, settings: Settings) -> NoiseEstimate:
    """With no noise run, use the stretches before the pulses."""
    samples = pulses.samples.shape[1]
    stretches = pulses.samples[: max(200, NOISE_SAMPLES // pulses.quiet), : pulses.quiet]
    quiet = quiet_records(stretches)
    counts = int(quiet.sum()), int((~quiet).sum())
    if settings.white_noise or pulses.quiet < _MIN_QUIET_SAMPLES:
        sigma = max(float(stretches[quiet].std()), 0.3)
        note = (
            f"no noise run: the noise is assumed to be white, at {sigma:.3g} rms; "
            "predicted resolutions are rough"
        )
        return NoiseEstimate(Noise.white(sigma, samples), "white", *counts, (note,))
    note = (
        "no noise run: "
        f"the noise is estimated from the {pulses.quiet} quiet pretrigger samples of each pulse, "
        "and assumed to hold nothing slower"
    )
    return NoiseEstimate(Noise.from_records(stretches[quiet], samples), "pretrigger", *counts, (note,))

"""One channel's calibration data: reading its files in bounded memory, and refusing ones that cannot work."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tangentd.arrays import Floats, Ints, Mask, Samples
from tangentd.errors import BuildError
from tangentd.filtering.pileup.stitching import Stitcher
from tangentd.formats.ljh import RecordFile
from tangentd.formats.off import OffFile
from tangentd.formats.runs import States, open_records
from tangentd.live_time.clocks import frame_length, true_frames
from tangentd.pulse_model.pulses import MIN_PULSES, pulse_share

MAX_BUILD_SAMPLES = 16384  # the covariance is this squared
# Past this the model no longer improves; the scale and corrections use many more pulses.
MODEL_SAMPLES = 12 << 20
CALIBRATION_RECORDS = 300_000


@dataclass(frozen=True)
class ChannelFiles:
    """One channel's file in each run that has it. `states` go with `pulses`, if any were chosen."""

    channel: int
    pulses: tuple[Path, ...]
    noise: tuple[Path, ...] = ()
    states: tuple[States, ...] = ()


class Piece(NamedTuple):
    places: Ints  # (n,): the records' numbers in the whole series
    samples: Samples  # (n, N)
    gaps: Floats  # (n, 2): frames from the trigger before and to the next; infinite where unknown
    real: Ints  # (n, 2): the samples that a short record really has, with those of the record before

    def of(self, rows: Mask | slice) -> "Piece":
        return Piece._make(part[rows] for part in self)

    def joined(self, other: "Piece") -> "Piece":
        return Piece._make(map(np.concatenate, zip(self, other, strict=True)))

    @property
    def whole(self) -> Mask:
        return np.ptp(self.real, axis=1) == self.samples.shape[1]


class Series:
    """The records of some files in order of time, as one run.

    With `states`, only those in the `chosen` ones.
    """

    def __init__(
        self, paths: Sequence[Path], states: Sequence[States] = (), chosen: Sequence[str] = ()
    ) -> None:
        files = [open_records(path) for path in paths]
        if not any(file.count for file in files):
            raise BuildError(f"{paths[0].name} holds no records")
        order = sorted(
            (n for n, f in enumerate(files) if f.count), key=lambda n: files[n].read(0, 1)[0]["time_ns"][0]
        )
        self.files = [files[n] for n in order]
        self.file = self.files[0]
        self.geometry = self.files[0].geometry
        self.name = self.files[0].path.name
        for file in self.files[1:]:
            if not file.geometry.matches(self.geometry):
                raise BuildError(f"{file.path.name} has {file.geometry}, and {self.name} has {self.geometry}")
            if not _alike(file, self.file):
                raise BuildError(
                    f"{file.path.name} and {self.name} do not hold the same projections of records"
                )
        if self.geometry.samples > MAX_BUILD_SAMPLES:
            raise BuildError(
                f"records have {self.geometry.samples} samples; the limit is {MAX_BUILD_SAMPLES}"
            )
        wanted = []
        gaps = []
        for number in order:
            stamps = np.concatenate([headers[["frame", "time_ns"]] for headers, _ in files[number].chunks()])
            wanted.append(
                states[number].within(chosen, stamps["time_ns"]) if states else np.ones(len(stamps), bool)
            )
            frames, times, period_s = stamps["frame"], stamps["time_ns"], self.geometry.sample_period_s
            frame_s = frame_length(frames, times, period_s)[0]
            steps = np.diff(true_frames(frames, times, period_s, frame_s)).astype(float)
            steps[steps <= 0] = np.inf
            gaps.append(
                np.column_stack([np.append(np.inf, steps), np.append(steps, np.inf)]).astype(np.float32)
            )
        self.gaps = np.concatenate(gaps)
        self._places = np.flatnonzero(np.concatenate(wanted))
        known = self.gaps[np.isfinite(self.gaps[:, 0]), 0]
        self.spacing = (
            max(float(np.median(known)) / np.log(2), self.geometry.samples) if len(known) else 1e6
        )  # in frames
        self.count = len(self._places)
        self.total = len(self.gaps)

    @property
    def warnings(self) -> list[str]:
        return [file.warning for file in self.files if file.warning]

    def sample(self, most: int) -> Piece:
        """Records from the whole length of the series."""
        empty = Piece(
            self._places[:0],
            np.empty((0, self.geometry.samples), np.uint16),
            self.gaps[:0],
            np.empty((0, 2), np.intp),
        )
        return Piece(*map(np.concatenate, zip(empty, *self._read(_spread(self._places, most)), strict=True)))

    def model_sample(self) -> Piece:
        return self.sample(max(2000, MODEL_SAMPLES // self.geometry.samples))

    def others(self, sampled: Ints) -> Iterator[Piece]:
        """More records, for the calibration."""
        return self._read(_spread(np.setdiff1d(self._places, sampled), CALIBRATION_RECORDS - len(sampled)))

    def everything(self) -> Iterator[Piece]:
        """Every record, in any state."""
        return self._read(np.arange(self.total))

    def _read(self, places: Ints) -> Iterator[Piece]:
        start = 0
        length = self.geometry.samples
        for file in self.files if len(places) else ():
            stitch = Stitcher([file.geometry])
            for headers, samples in file.chunks():
                rows = np.arange(len(samples))
                records = stitch(0 * rows, headers, samples, rows, length)
                some = places[slice(*np.searchsorted(places, [start, start + len(rows)]))]
                if len(chosen := some - start):
                    real = np.column_stack([records.first[chosen], records.last[chosen]])
                    yield Piece(some, records.samples[chosen], self.gaps[some], real)
                start += len(rows)


def _alike(one: RecordFile, other: RecordFile) -> bool:
    if isinstance(one, OffFile) and isinstance(other, OffFile):
        return one.spans(other.projectors) and other.spans(one.projectors)
    return isinstance(one, OffFile) == isinstance(other, OffFile)


def _spread(rows: Ints, most: int) -> Ints:
    """At most `most` rows, in order. They are drawn at random, since even steps can beat with a scan."""
    return rows if len(rows) <= most else np.sort(np.random.default_rng(0).choice(rows, most, replace=False))


def holds_pulses(file: RecordFile) -> bool:
    headers, samples = file.read(0, 300)
    whole = headers["samples"] == file.geometry.samples  # only close pulses make short records
    return file.count > 0 and (
        whole.mean() < 0.5 or pulse_share(samples[whole], file.geometry.presamples) > 0.5
    )


def check_pulses(run: Series, raw: Samples, noise: Sequence[Path]) -> None:
    """Refuse a pulse run that is short, dead or all noise."""
    name = run.name
    if len(raw) and not np.ptp(raw, axis=1).any():
        raise BuildError(f"the channel is dead: every record in {name} is constant")
    if len(raw) and pulse_share(raw, run.geometry.presamples) < 0.05:
        if noise and holds_pulses(open_records(noise[0])):
            raise BuildError(
                f"the pulse and noise runs look swapped: {name} holds no pulses, and {noise[0].name} does"
            )
        raise BuildError(
            f"no pulses stand above the noise in {name}: it is a noise run, or the channel is dead or noisy"
        )
    if len(raw) < MIN_PULSES:
        within = " in the chosen states" if run.count < run.total else ""
        raise BuildError(
            f"too few pulses: {name} holds {len(raw)} whole records{within}, and {MIN_PULSES} are needed"
        )

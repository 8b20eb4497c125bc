"""What one channel's file shows with no model: its rate, its usual pulse, its noise and its pulse rms."""

from typing import NamedTuple

import numpy as np

from tangentd.arrays import Floats, Ints
from tangentd.building.inputs import holds_pulses
from tangentd.building.settings import Settings
from tangentd.errors import BuildError
from tangentd.formats.ljh import RecordFile
from tangentd.pulse_model.pulses import unwrap
from tangentd.pulse_model.screening import Fault, learn_screen

_PIECES = 60  # of a long file, which are read


class Glimpse(NamedTuple):
    """Of some records from the whole length of a file. Levels are in raw units."""

    file: RecordFile
    span_s: float
    noise_rms: float | None
    noise_density: Floats  # in raw units over root hertz, up to half the sampling rate
    pulse: Floats | None = None  # the usual one, as it is recorded, less its baseline
    time_ns: Ints = np.zeros(0, np.int64)  # of the lone pulses
    rms: Floats = np.zeros(0)
    faults: dict[str, float] | None = None  # the share of records that has each
    problem: str | None = None


def glimpse(file: RecordFile, most: int) -> Glimpse:
    length = -(-min(most, file.count) // _PIECES)
    starts = np.unique(np.linspace(0, file.count - length, _PIECES).astype(int)) if file.count > most else [0]
    pieces = [
        file.read(int(start), int(start) + (length if file.count > most else file.count)) for start in starts
    ]
    headers, raw = (np.concatenate(part) for part in zip(*pieces, strict=True))
    span_s = 1e-9 * float(headers["time_ns"][-1] - headers["time_ns"][0])
    steps = np.diff(headers["frame"]).astype(float)
    steps[steps <= 0] = np.inf
    whole = headers["samples"] == file.geometry.samples
    gaps = np.column_stack([np.append(np.inf, steps), np.append(steps, np.inf)])[whole]
    raw = raw[whole, : file.geometry.samples]
    if not len(raw):
        return Glimpse(file, span_s, None, np.zeros(0), problem="none of its records is whole")
    if not holds_pulses(file):
        return Glimpse(file, span_s, *_noise(unwrap(raw), file), problem="it holds noise, and no pulses")
    try:
        screen = learn_screen(raw, gaps, Settings.flux_quantum)
    except BuildError as error:
        return Glimpse(file, span_s, None, np.zeros(0), problem=str(error))
    shape = screen.outline
    faults = screen.faults(raw, gaps)
    lone = faults == Fault.NONE
    levels = shape.upright(raw[lone] if lone.any() else raw)
    noise_rms, density = _noise(levels[:, : shape.quiet], file)
    return Glimpse(
        file=file,
        span_s=span_s,
        noise_rms=noise_rms,
        noise_density=density,
        pulse=shape.polarity * np.median(levels[:: len(levels) // 500 + 1], axis=0),
        time_ns=headers["time_ns"][whole][lone],
        rms=np.sqrt(np.mean(levels[: lone.sum(), shape.onset :] ** 2, axis=1)),
        faults={fault.name.lower(): float(np.mean(faults == fault)) for fault in Fault if fault},
    )


def _noise(levels: Floats, file: RecordFile) -> tuple[float, Floats]:
    levels = levels[:500] - levels[:500].mean(axis=1, keepdims=True)
    taper = np.hanning(levels.shape[1])
    power = np.median(np.abs(np.fft.rfft(levels * taper)) ** 2, axis=0) / np.log(2)  # the mean, less outliers
    density = np.sqrt(2 * file.geometry.sample_period_s * power / (taper @ taper))
    return float(np.median(levels.std(axis=1))), density

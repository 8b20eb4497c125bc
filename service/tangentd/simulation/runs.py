"""Pulse and noise runs of a simulated array, with the truth behind every record."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tangentd.errors import TangentdError
from tangentd.formats import ljh, ljh3
from tangentd.formats.atomic import atomic_write
from tangentd.records import Array, Geometry, Records
from tangentd.simulation.streams import Cut, cut_records
from tangentd.simulation.tes import PulseTable, Tes
from tangentd.simulation.triggers import MODES, trigger
from tangentd.spectra.catalogue import BUILT_IN
from tangentd.spectra.lines import LINES, Line

K_ALPHA = tuple(LINES[f"{element}KAlpha"] for element in ("Mn", "Fe", "Co", "Ni", "Cu"))

TRUTH_DTYPE = np.dtype(
    [
        ("channel", "<u4"),
        ("frame", "<i8"),
        ("energy", "<f8"),  # of the photon
        ("deposited", "<f8"),  # less what the low-energy tail lost
        ("arrival", "<f8"),  # in samples after the last presample
        ("second_energy", "<f8"),  # 0 without pile-up
        ("second_delay", "<f8"),
        ("crosstalk", "?"),
    ]
)

_BETA_RATIO = 0.13
_BASELINE = 9000.0
_START_NS = 1_750_000_000 * 10**9
_CHUNK = 2000
_MAX_PER_RECORD = 20
_MAX_RECORDS = 50_000_000

_pulse_table = functools.lru_cache(maxsize=8)(PulseTable)


@dataclass(frozen=True)
class Simulation:
    """What to simulate. The detectors depend on the channel alone; `seed` draws the photons and noise."""

    channels: int = 4
    pulses: int = 3000
    noise_records: int = 500
    lines: tuple[Line, ...] = K_ALPHA
    geometry: Geometry = Geometry(1024, 256, 6.4e-6)
    rate_hz: float = 20.0  # for each channel
    continuum: float = 0.08  # share of photons, spread evenly around the lines
    continuum_range: tuple[float, float] | None = None
    pileup: float = 0.0  # share of records with a second photon
    drift: float = 0.0  # peak fractional change of gain; the baseline follows it
    crosstalk: float = 0.0  # a pulse's height as the other channels see it
    tail: float = 0.0  # share of photons that lose energy
    tail_length_ev: float = 15.0
    quieting: float = 0.0  # the share by which the noise falls at the top of the tallest line's pulse
    onset_noise: float = 0.0  # white, at that pulse's steepest rise, in units of the white noise
    trigger: str | None = None  # one of MODES for an unbroken stream, in which `pulses` counts photons
    seed: int = 0
    tes: Tes = dataclasses.field(default_factory=Tes)
    wander: float = 0.0  # like `drift`, but the baseline does not show it: only tracking can

    def __post_init__(self) -> None:
        if min(self.channels, self.pulses, self.noise_records) < 1 or self.seed < 0:
            raise TangentdError(
                "channels, pulses and noise records must be at least 1, and the seed at least 0"
            )
        if self.channels * self.pulses > _MAX_RECORDS or self.channels > 65535:
            raise TangentdError(f"a simulation is limited to 65535 channels and {_MAX_RECORDS} pulses in all")
        if not self.lines:
            raise TangentdError("give at least one line")
        shares = (self.continuum, self.pileup, self.drift, self.crosstalk, self.tail, self.quieting)
        if not all(0 <= share <= 1 for share in shares):
            raise TangentdError(
                "continuum, pile-up, drift, cross-talk, tail and quieting are fractions from 0 to 1"
            )
        if not 0 <= self.onset_noise <= 1000:
            raise TangentdError("the onset's noise must be from 0 to 1000 times the white noise")
        if not 32 <= self.geometry.presamples <= self.geometry.samples - 64 <= 16384:
            raise TangentdError("records need 32 presamples, 64 samples after them, and at most 16384 in all")
        per_record = self.rate_hz * self.geometry.samples * self.geometry.sample_period_s
        if not 0 < per_record < (_MAX_PER_RECORD if self.trigger else 1):
            raise TangentdError(
                f"the rate must be above 0, and below one pulse for each record length ({_MAX_PER_RECORD} "
                "with a trigger mode)"
            )
        if self.trigger not in (None, *MODES):
            raise TangentdError(f"the trigger mode must be one of {', '.join(MODES)}")
        if self.trigger and (self.pileup or self.crosstalk):
            raise TangentdError(
                "with a trigger mode, pile-up comes from the rate, and cross-talk is not simulated"
            )

    def detector(self, channel: int) -> Tes:
        """Channel 1 is the nominal detector; the others differ from it by a few percent."""
        spread = 1 + 0.03 * (channel > 1) * np.random.default_rng(channel).uniform(-1, 1, 3)
        return dataclasses.replace(
            self.tes,
            heat_capacity=self.tes.heat_capacity * spread[0],
            conductance=self.tes.conductance * spread[1],
            full_scale=self.tes.full_scale * spread[2],
        )

    @property
    def _emitted(self) -> dict[Line, float]:
        """Each line's relative intensity. A Kα line brings its Kβ."""
        emitted = dict.fromkeys(self.lines, 1.0)
        return emitted | {beta: _BETA_RATIO for line in self.lines if (beta := BUILT_IN.beta_of(line))}

    @property
    def _max_energy(self) -> float:
        return 1.1 * max(*(line.energy for line in self._emitted), *(self.continuum_range or (0,)))

    def truth(self, channel: int) -> Array:
        """A channel's photons, as `TRUTH_DTYPE` rows. Cross-talk is marked by `records`."""
        rng = np.random.default_rng([self.seed, channel, 0])
        count = self.pulses
        geometry = self.geometry
        truth = np.zeros(count, TRUTH_DTYPE)
        truth["channel"] = channel
        least = 2 if self.trigger else geometry.samples  # so that no two photons share a sample
        gaps = rng.exponential(1 / (self.rate_hz * geometry.sample_period_s) - least, count)
        truth["frame"] = np.cumsum(gaps.astype(np.int64) + least) + geometry.samples * bool(self.trigger)
        truth["energy"] = self._energies(rng, count)
        lost = rng.exponential(self.tail_length_ev, count) * (rng.random(count) < self.tail)
        truth["deposited"] = np.maximum(truth["energy"] - lost, 0)
        # A trigger does not line up with the sample clock, so onsets fall on both sides of a sample.
        truth["arrival"] = rng.uniform(-0.3, 0.7, count)
        piled = rng.random(count) < self.pileup
        latest = geometry.samples - geometry.presamples - 4
        truth["second_energy"] = piled * rng.uniform(0.1, 0.9, count) * self._max_energy
        truth["second_delay"] = piled * np.exp(rng.uniform(np.log(5), np.log(latest), count))
        return truth

    def _energies(self, rng: np.random.Generator, count: int) -> Array:
        parts = np.array(
            [
                (energy, fwhm, share * intensity, line.sigma)
                for line, intensity in self._emitted.items()
                for energy, fwhm, share in line.parts
            ]
        )
        centre, fwhm, _, sigma = parts[rng.choice(len(parts), count, p=parts[:, 2] / parts[:, 2].sum())].T
        energies = centre + fwhm / 2 * rng.standard_cauchy(count)
        if sigma.any():
            energies += sigma * rng.standard_normal(count)
        low, high = self.continuum_range or (0.6 * parts[:, 0].min(), 1.03 * parts[:, 0].max())
        smooth = (rng.random(count) < self.continuum) | (energies < low / 2) | (energies > self._max_energy)
        return np.where(smooth, rng.uniform(low, high, count), energies)

    def records(self, truth: Array, others: Array | None = None) -> Iterator[tuple[Array, Array]]:
        """One channel's (truth, uint16 samples), in pieces. `others`, in frame order, cause cross-talk."""
        channel = int(truth["channel"][0])
        geometry = self.geometry
        tes = self.detector(channel)
        rng = np.random.default_rng([self.seed, channel, 1])
        table = _pulse_table(tes, geometry, self._max_energy)
        for start in range(0, len(truth), _CHUNK):
            rows = truth[start : start + _CHUNK]
            onset = geometry.presamples + rows["arrival"]
            signal = table(rows["deposited"], onset)
            piled = rows["second_energy"] > 0
            if piled.any():
                energies = np.column_stack([rows["deposited"], rows["second_energy"]])
                onsets = np.column_stack([onset, onset + rows["second_delay"]])
                signal[piled] = tes.pulses(geometry, energies[piled], onsets[piled])
            if others is not None and self.crosstalk:
                rows["crosstalk"] = self._add_crosstalk(signal, rows, others, table)
            yield (
                rows,
                self._read_out(signal, tes.noise(geometry, len(rows), rng), rows["frame"][:, None], channel),
            )

    def noise_shape(self, signal: Array, channel: int) -> tuple[Array, Array]:
        """For pulses (n, N): the factor on the stationary noise, and the rms of an added white noise."""
        tes = self.detector(channel)
        onset = np.array([[float(self.geometry.presamples)]])
        tallest = tes.pulses(self.geometry, np.array([[max(line.energy for line in self.lines)]]), onset)[0]
        rise = np.maximum(np.gradient(signal, axis=1), 0) / np.gradient(tallest).max()
        return (1 - self.quieting) ** (signal / tallest.max()), self.onset_noise * tes.white_noise * rise

    def _read_out(self, signal: Array, noise: Array, frames: Array, channel: int) -> Array:
        if self.quieting or self.onset_noise:
            factor, added = self.noise_shape(signal, channel)
            rng = np.random.default_rng(
                [self.seed, channel, 3, *noise[0, :2].astype(np.float32).view(np.uint32)]
            )
            noise = factor * noise + added * rng.standard_normal(noise.shape)
        duration = self.pulses / (self.rate_hz * self.geometry.sample_period_s)
        warmth = self.drift * np.sin(2 * np.pi * 2.5 * frames / duration + channel) if self.drift else 0
        if self.wander:
            signal = signal * (1 + self.wander * np.sin(2 * np.pi * frames / duration))
        return _digitise(signal * (1 - warmth) + 4 * self.detector(channel).full_scale * warmth + noise)

    def triggered(self, photons: Array) -> Iterator[tuple[Array, Records]]:
        """What the trigger makes of one channel's `truth`: in pieces, its rows and their records."""
        channel = int(photons["channel"][0])
        geometry = self.geometry
        chosen, presamples, samples = trigger(photons["frame"], geometry, str(self.trigger))
        truth = photons.copy()
        onsets = photons["frame"] + photons["arrival"]
        delays = np.diff(onsets, append=np.inf)
        piled = delays < geometry.samples - geometry.presamples
        truth["second_energy"] = np.where(piled, np.roll(photons["deposited"], -1), 0)
        truth["second_delay"] = np.where(piled, delays, 0)
        truth = truth[chosen]
        rng = np.random.default_rng([self.seed, channel, 1])
        cut = Cut(truth["frame"], presamples, samples)
        for rows, signal, noise in cut_records(
            self.detector(channel), geometry, photons["deposited"], onsets, cut, rng
        ):
            headers = self._headers(truth["frame"][rows], channel)
            headers["presamples"] = presamples[rows]
            headers["samples"] = samples[rows]
            frames = (headers["frame"] - presamples[rows])[:, None] + np.arange(
                geometry.samples * bool(self.drift or self.wander)
            )
            yield truth[rows], Records(headers, self._read_out(signal, noise, frames, channel))

    def _headers(self, frames: Array, channel: int) -> Array:
        headers = self.geometry.headers(len(frames))
        headers["index"] = channel - 1
        headers["frame"] = frames
        headers["time_ns"] = _START_NS + frames * round(self.geometry.sample_period_s * 1e9)
        return headers

    def _add_crosstalk(self, signal: Array, rows: Array, others: Array, table: PulseTable) -> Array:
        samples = self.geometry.samples
        presamples = self.geometry.presamples
        shape = table(np.array([0.7 * self._max_energy]), np.zeros(1))[0] / (0.7 * self._max_energy)
        reach = samples - presamples
        touched = np.zeros(len(rows), bool)
        firsts, lasts = (np.searchsorted(others["frame"], rows["frame"] + shift) for shift in (-reach, reach))
        for row, (first, last) in enumerate(zip(firsts, lasts, strict=True)):
            for other in others[first:last]:
                if other["channel"] != rows["channel"][row]:
                    lag = np.arange(samples) - (presamples + other["frame"] - rows["frame"][row])
                    signal[row] += self.crosstalk * other["deposited"] * shape[lag.clip(0, samples - 1)]
                    touched[row] = True
        return touched

    def noise(self, channel: int) -> Array:
        rng = np.random.default_rng([self.seed, channel, 2])
        return _digitise(self.detector(channel).noise(self.geometry, self.noise_records, rng))

    def write(self, folder: Path, progress: Callable[[], object] = lambda: None) -> None:
        """Write `pulses/`, `noise/` and `truth.npy`, whose rows are in the order that `apply` gives."""
        for name in ("pulses", "noise", "truth.npy", "photons.npy"):
            if (folder / name).exists():
                raise TangentdError(f"{folder / name} exists already: choose another folder")
        for name in ("pulses", "noise"):
            (folder / name).mkdir(parents=True)
        truths = [self.truth(channel) for channel in range(1, self.channels + 1)]
        everything = np.sort(np.concatenate(truths), order="frame") if self.crosstalk else None
        recorded = [np.empty(0, TRUTH_DTYPE)]
        for channel, truth in enumerate(truths, 1):
            pieces = (
                self.triggered(truth)
                if self.trigger
                else (
                    (rows, Records(self._headers(rows["frame"], channel), samples))
                    for rows, samples in self.records(truth, everything)
                )
            )
            short = self.trigger == "short"
            with atomic_write(folder / "pulses" / f"sim_pulses_chan{channel}.ljh{'3' * short}") as file:
                file.write(self._header(channel, short))
                for rows, records in pieces:
                    recorded.append(rows)
                    file.write(_encode(records, short))
            with atomic_write(folder / "noise" / f"sim_noise_chan{channel}.ljh") as file:
                headers = self._headers(2 * self.geometry.samples * np.arange(self.noise_records), channel)
                file.write(
                    self._header(channel, False) + _encode(Records(headers, self.noise(channel)), False)
                )
            progress()
        for name, parts in {"truth.npy": recorded, "photons.npy": truths if self.trigger else []}.items():
            if parts:
                with atomic_write(folder / name) as file:
                    np.save(file, np.concatenate(parts), allow_pickle=False)

    def _header(self, channel: int, short: bool) -> bytes:
        if short:
            return ljh3.encode_header(channel - 1, self.geometry.sample_period_s)
        return ljh.encode_header(channel, channel - 1, self.geometry)


def _encode(records: Records, short: bool) -> bytes:
    if short:
        return ljh3.encode_records(records.headers, records.samples)
    return ljh.encode_records(records.headers["frame"], records.headers["time_ns"], records.samples)


def _digitise(levels: Array) -> Array:
    return np.clip(np.rint(levels + _BASELINE), 0, 65535).astype("<u2")

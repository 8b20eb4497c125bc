"""Random detectors of two unrelated kinds: the simulator's TES, and a saturating sum of exponentials."""

import dataclasses
from dataclasses import dataclass

import numpy as np
from scipy import signal

from tangentd import Noise, tangent_filter
from tangentd.records import Geometry
from tangentd.simulation.tes import PulseTable, Tes

_CURVES = (np.tanh, lambda x: -np.expm1(-x), lambda x: x / np.hypot(1, x))


@dataclass
class Formula:
    geometry: Geometry
    fall: float
    rise: float
    saturation_ev: float
    curve: object

    def __call__(self, energies, onsets):
        heat = np.zeros((len(energies), self.geometry.samples))
        for energy, onset in zip(energies.T, onsets.T, strict=True):
            rows = np.flatnonzero(energy)
            age = np.maximum(np.arange(self.geometry.samples) - onset[rows, None], 0)
            heat[rows] += energy[rows, None] * (np.exp(-age / self.fall) - np.exp(-age / self.rise))
        return 20_000 * self.curve(heat / self.saturation_ev)


class Electrothermal:
    def __init__(self, geometry, fall, rise, saturation_ev, top_ev):
        usual = Tes()
        tes = dataclasses.replace(
            usual,
            heat_capacity=usual.heat_capacity * saturation_ev / 7000,
            conductance=usual.conductance * saturation_ev / 7000 * 6.4e-6 / geometry.sample_period_s,
            inductance=usual.inductance * rise / 7 * geometry.sample_period_s / 6.4e-6,
        )
        self.geometry, self.tes = geometry, tes.with_fall_time(fall * geometry.sample_period_s)
        self._table = PulseTable(self.tes, geometry, 1.3 * top_ev)

    def __call__(self, energies, onsets):
        records, piled = self._table(energies[:, 0], onsets[:, 0]), energies[:, 1:].any(axis=1)
        if piled.any():
            onsets = np.where(energies > 0, onsets, 2 * self.geometry.samples)
            records[piled] = self.tes.pulses(self.geometry, energies[piled], onsets[piled])
        return records


class Detector:
    """Its resolution at `top_ev` is near `fwhm`. Photons (n, m) are the trigger's first, then any others."""

    def __init__(self, rng, top_ev, fwhm, long_tail=False):
        samples = int(rng.choice([400, 512, 1024]))
        self.geometry = Geometry(
            samples, samples // int(rng.choice([2, 4, 4])), rng.choice([4e-6, 6.4e-6, 8e-6])
        )
        self.fall, rise = rng.uniform(90, 160) if long_tail else rng.uniform(30, 130), rng.uniform(2.5, 7)
        saturation = top_ev * np.exp(rng.uniform(np.log(0.8), np.log(4)))
        if rng.random() < 0.5:
            self.pulses = Electrothermal(self.geometry, self.fall, rise, saturation, top_ev)
        else:
            self.pulses = Formula(self.geometry, self.fall, rise, saturation, _CURVES[rng.integers(3)])
        self.polarity = rng.choice([1, -1])
        self._pole, self._red = rng.uniform(0.7, 0.97), rng.uniform(0.1, 1)
        self.onset = self.geometry.presamples + rng.uniform(-1, 0) * (rng.random() < 0.7)
        pulse, higher = self.pulses(np.array([[1], [1.001]]) * top_ev, np.full((2, 1), self.onset + 0.5))
        unit = self._red**2 * self._pole ** np.arange(samples) + (np.arange(samples) == 0)
        slope = (higher - pulse) / (0.001 * top_ev)
        noise = fwhm / tangent_filter(top_ev, pulse, slope, Noise(unit)).fwhm
        self.scale = rng.uniform(8000, 20_000) / pulse.max()
        self.sigma = max(noise * self.scale, 1.0)

    def noise(self, rng, count):
        white = rng.standard_normal((2, count, self.geometry.samples + 100), np.float32)
        red = signal.lfilter([self._red * np.sqrt(1 - self._pole**2)], [1, -self._pole], white[0])
        return self.sigma * (white[1] + red)[:, 100:]

    def signal(self, energies, onsets):
        return self.scale * self.pulses(energies, onsets)

"""A voltage-biased TES, from its electrothermal equations.

    C dT/dt = I^2 R(T, I) - K (T^n - T_bath^n) - C_2 dT_2/dt
    dT_2/dt = (T - T_2) / tau_2
    L dI/dt = V - I (R_shunt + R(T, I))

A photon raises T by E / C at once. Large pulses drive R toward its normal value, so they flatten and
last longer: this is the change of shape that tangent filtering is for. A second heat capacity C_2 hangs on
the TES, and gives back what it took as a slow tail.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from tangentd.records import Array, Geometry

JOULES_PER_EV = 1.602176634e-19
_STRETCHES = 3000
_REST = np.array([[0.0], [1.0], [0.0]])
_NUDGE = 1e-7


@dataclass(frozen=True)
class Tes:
    """SI units, but for the readout's scale and noise. The defaults are tuned to the paper's Table I."""

    critical_temperature: float = 0.107
    bath_temperature: float = 0.065
    transition_width: float = 1.33e-3
    heat_capacity: float = 0.88e-12
    conductance: float = 204e-12
    exponent: float = 3.4
    normal_resistance: float = 10e-3
    slow_capacity: float = 0.2  # C_2 / C: a slow tail of 1%, if pulses fall in 1 ms
    slow_time_s: float = 7.7e-3  # tau_2
    bias_point: float = 0.2  # of the normal resistance
    shunt_resistance: float = 0.3e-3
    inductance: float = 276e-9
    current_sensitivity: float = 0.8  # d ln R / d ln I at the bias point
    full_scale: float = 20000.0  # the bias current in raw units
    white_noise: float = 5.05
    thermal_noise: float = 2.0
    thermal_noise_corner_hz: float = 1200.0

    @property
    def _rest(self) -> tuple[float, float]:
        """The temperature and the current with no photon."""
        rest = self.critical_temperature + self.transition_width * np.arctanh(2 * self.bias_point - 1)
        heat = self._cooling(rest) * (rest**self.exponent - self.bath_temperature**self.exponent)
        return rest, np.sqrt(heat / (self.bias_point * self.normal_resistance))

    def _cooling(self, rest: float) -> float:
        return float(self.conductance / (self.exponent * rest ** (self.exponent - 1)))

    def _equations(self) -> Callable[[Array], Array]:
        """The rates of change of states (3, n), in the precision of those.

        A state is T and then T_2 as rises in transition widths, with I over the bias current between them.
        """
        rest, bias = self._rest
        resting_power = bias**2 * self.bias_point * self.normal_resistance
        joule = float(resting_power / (self.heat_capacity * self.transition_width))
        resting_depth = float((rest - self.critical_temperature) / self.transition_width)
        by_current = self.current_sensitivity / (2 * (1 - self.bias_point))
        relative_width = float(self.transition_width / rest)
        link = float(self._cooling(rest) * rest**self.exponent / resting_power)
        resting_ohms = self.bias_point * self.normal_resistance
        shunt = self.shunt_resistance / resting_ohms

        def rates(state: Array) -> Array:
            rise, current, second = state
            resistance = (1 + np.tanh(resting_depth + rise + by_current * (current - 1))) / (
                2 * self.bias_point
            )
            cooling = 1 + link * np.expm1(self.exponent * np.log1p(relative_width * rise))
            warming = (rise - second) / self.slow_time_s
            heating = joule * (current**2 * resistance - cooling) - self.slow_capacity * warming
            driving = (1 + shunt - current * (resistance + shunt)) * (resting_ohms / self.inductance)
            return np.array([heating, driving, warming])

        return rates

    @property
    def _rise_per_ev(self) -> float:
        return JOULES_PER_EV / (self.heat_capacity * self.transition_width)

    def _stepper(self) -> Callable[[Array, Array | float], Array]:
        """One Runge-Kutta step."""
        rates = self._equations()

        def advance(state: Array, step_s: Array | float) -> Array:
            k1 = rates(state)
            k2 = rates(state + step_s / 2 * k1)
            k3 = rates(state + step_s / 2 * k2)
            return state + step_s / 6 * (k1 + 2 * k2 + 2 * k3 + rates(state + step_s * k3))

        return advance

    def stream(self, period_s: float, energies: Array, onsets: Array, length: int, memory: int) -> Array:
        """`length` noise-free samples, integrated through every photon. No two `onsets` share a sample.

        The stream is integrated as many stretches at once. Each starts from rest `memory` samples early,
        which is long enough for the detector to forget that.
        """
        advance = self._stepper()
        stride = max(memory // 2, -(-length // _STRETCHES))
        lanes = -(-length // stride)
        interval = np.floor(onsets).astype(int)
        lane = interval[:, None] // stride + np.arange(memory // stride + 2)
        step = interval[:, None] - (lane * stride - memory)
        photon, which = np.nonzero((lane >= 0) & (lane < lanes) & (step >= 0))
        order = np.argsort(step[photon, which], kind="stable")
        photon, lane, step = photon[order], lane[photon, which][order], step[photon, which][order]
        bounds = np.searchsorted(step, np.arange(memory + stride + 1))
        state = np.tile(_REST.astype(np.float32), lanes)
        samples = np.empty((stride, lanes), np.float32)
        for at in range(memory + stride):
            if at >= memory:
                samples[at - memory] = (1 - state[1]) * self.full_scale
            hit = lane[bounds[at] : bounds[at + 1]]
            own = photon[bounds[at] : bounds[at + 1]]
            left = np.full(lanes, period_s, np.float32)
            if len(hit):
                before = (onsets[own] - interval[own]) * period_s
                state[:, hit] = advance(state[:, hit], before)
                state[0, hit] += energies[own] * self._rise_per_ev
                left[hit] -= before
            state = advance(state, left)
        return samples.T.ravel()[:length]

    @property
    def fall_time_s(self) -> float:
        """The slower time constant of small pulses, apart from the slow tail."""
        jacobian = self._equations()(_REST + _NUDGE * np.eye(3)) / _NUDGE
        return float(-1 / np.linalg.eigvals(jacobian[:2, :2]).real.max())

    def pulses(self, geometry: Geometry, energies: Array, onsets: Array) -> Array:
        """Noise-free records (n, N), for photons (n, m) of `energies` in eV at `onsets` in samples.

        The photons of one record must fall in different sample intervals.
        """
        advance = self._stepper()
        state = np.tile(_REST, len(energies))
        records = np.zeros((len(energies), geometry.samples))
        interval = np.floor(onsets).astype(int)
        period = geometry.sample_period_s
        for sample in range(int(interval.min(initial=geometry.samples)), geometry.samples - 1):
            hit = interval == sample
            if hit.any():
                before = ((onsets - sample) * hit).sum(axis=1) * period
                state = advance(state, before)
                state[0] += (energies * hit).sum(axis=1) * self._rise_per_ev
                state = advance(state, period - before)
            else:
                state = advance(state, period)
            if sample >= -1:
                records[:, sample + 1] = (1 - state[1]) * self.full_scale
        return records

    def with_fall_time(self, fall_time_s: float) -> "Tes":
        """The same detector, with small pulses that fall by 1/e in this time.

        A weaker thermal link slows it. A stronger one would make it ring, so it is quickened as a whole.
        """
        if (ratio := self.fall_time_s / fall_time_s) >= 1:
            return dataclasses.replace(
                self, conductance=self.conductance * ratio, inductance=self.inductance / ratio
            )
        weak = 0.05 * ratio * self.conductance
        strong = self.conductance
        for _ in range(30):
            tes = dataclasses.replace(self, conductance=(weak * strong) ** 0.5)
            weak, strong = (
                (tes.conductance, strong) if tes.fall_time_s > fall_time_s else (weak, tes.conductance)
            )
        return tes

    def noise_density(self, frequency_hz: Array, sample_period_s: float) -> Array:
        """Variance for each sample that white noise of the same density would have."""
        corner = self.thermal_noise_corner_hz
        thermal = (
            self.thermal_noise**2 / (np.pi * corner * sample_period_s) / (1 + (frequency_hz / corner) ** 2)
        )
        return self.white_noise**2 + thermal

    def noise(self, geometry: Geometry, count: int, rng: np.random.Generator) -> Array:
        """(count, N) of stationary coloured noise."""
        length = 2 * geometry.samples  # half is thrown away, so that records are not periodic
        density = self.noise_density(
            np.fft.rfftfreq(length, geometry.sample_period_s), geometry.sample_period_s
        )
        white = rng.standard_normal((count, length), np.float32)
        return np.fft.irfft(np.fft.rfft(white) * np.sqrt(density, dtype=np.float32))[:, : geometry.samples]

    def noise_stream(self, period_s: float, length: int, rng: np.random.Generator) -> Array:
        """The same noise, unbroken."""
        density = self.noise_density(np.fft.rfftfreq(1024, period_s), period_s)
        kernel = np.fft.fftshift(np.fft.irfft(np.sqrt(density))).astype(np.float32)
        from scipy import signal  # the command line imports this module for every command

        return signal.oaconvolve(rng.standard_normal(length + len(kernel) - 1, np.float32), kernel, "valid")

    def autocovariance(self, geometry: Geometry) -> Array:
        """(N,): what `noise` really has."""
        frequency = np.fft.rfftfreq(2 * geometry.samples, geometry.sample_period_s)
        return np.fft.irfft(self.noise_density(frequency, geometry.sample_period_s))[: geometry.samples]


class PulseTable:
    """Single pulses in bulk: `Tes.pulses` at Chebyshev nodes, interpolated to far below the noise."""

    _ENERGY_NODES = 40
    _PHASE_NODES = 5

    def __init__(self, tes: Tes, geometry: Geometry, max_energy: float) -> None:
        self._geometry = geometry
        self._max_energy = max_energy
        nodes = chebyshev.chebpts1(self._ENERGY_NODES), chebyshev.chebpts1(self._PHASE_NODES)
        x, y = (grid.ravel() for grid in np.meshgrid(*nodes, indexing="ij"))
        exact = tes.pulses(geometry, (x[:, None] + 1) / 2 * max_energy, (y[:, None] + 1) / 2)
        self._coefficients = np.linalg.solve(self._terms(x, y), exact)

    def _terms(self, x: Array, y: Array) -> Array:
        return chebyshev.chebvander2d(x, y, [self._ENERGY_NODES - 1, self._PHASE_NODES - 1])

    def __call__(self, energies: Array, onsets: Array) -> Array:
        """(n, N) for one photon each; `onsets` lie within the record."""
        whole = np.floor(onsets).astype(int)
        shapes = (
            self._terms(2 * energies / self._max_energy - 1, 2 * (onsets - whole) - 1) @ self._coefficients
        )
        records = np.zeros_like(shapes)
        for delay in np.unique(whole):
            rows = whole == delay
            records[rows, delay:] = shapes[rows, : self._geometry.samples - delay]
        return records

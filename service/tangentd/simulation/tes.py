"""A voltage-biased TES, from its electrothermal equations.

    C dT/dt = I^2 R(T, I) - K (T^n - T_bath^n) - C_2 dT_2/dt
    dT_2/dt = (T - T_2) / tau_2
    L dI/dt = V - I (R_shunt + R(T, I))

A photon raises T by E / C at once. Large pulses drive R toward its normal value, so they flatten and
last longer: this is the change of shape that tangent filtering is for. A second heat capacity C_2 hangs on
the TES, and gives back what it took as a slow tail.
"""

import dataclasses
import itertools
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

    def _equations(self, count: int, precision: type = float) -> Callable[[Array], Array]:
        """The rates of change of states (3, count).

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
        relaxing = resting_ohms / self.inductance
        tail = 1 / self.slow_time_s
        shared = self.slow_capacity * tail
        # The cost of a step is mostly its number of calls, so all the sums are taken as two products.
        # The terms are the state, 1, I R, I^2 R, and the relative rise of T^n. Here R is 1 + tanh(depth).
        terms: Array = np.ones((7, count), precision)
        linear, current, (voltage, power, cooling) = terms[:4], terms[1], terms[4:]
        inner: Array = np.array(
            [[1, by_current, 0, resting_depth - by_current], [relative_width, 0, 0, 0]], precision
        )
        outer: Array = np.array(
            [
                [-shared, 0, shared, -joule, 0, joule / (2 * self.bias_point), -joule * link],
                [0, -relaxing * shunt, 0, relaxing * (1 + shunt), -relaxing / (2 * self.bias_point), 0, 0],
                [tail, 0, -tail, 0, 0, 0, 0],
            ],
            precision,
        )

        def rates(state: Array) -> Array:
            terms[:3] = state
            arguments = inner.dot(linear)
            np.multiply(1 + np.tanh(arguments[0]), current, voltage)
            np.multiply(voltage, current, power)
            np.expm1(self.exponent * np.log1p(arguments[1]), cooling)
            return outer.dot(terms)

        return rates

    @property
    def _rise_per_ev(self) -> float:
        return JOULES_PER_EV / (self.heat_capacity * self.transition_width)

    def _stepper(self, count: int, precision: type = float) -> Callable[[Array, Array | float], Array]:
        """One Runge-Kutta step."""
        rates = self._equations(count, precision)

        def advance(state: Array, step_s: Array | float) -> Array:
            half = step_s / 2
            k1 = rates(state)
            k2 = rates(state + half * k1)
            k3 = rates(state + half * k2)
            return state + step_s / 6 * (k1 + 2 * (k2 + k3) + rates(state + step_s * k3))

        return advance

    def stream(self, period_s: float, energies: Array, onsets: Array, length: int, memory: int) -> Array:
        """`length` noise-free samples, integrated through every photon. No two `onsets` share a sample.

        The stream is integrated as many stretches at once. Each starts from rest `memory` samples early,
        which is long enough for the detector to forget that. A photon splits its sample's step in two, so
        its stretch falls one step behind the others.
        """
        stride = max(memory // 2, -(-length // _STRETCHES))
        lanes = -(-length // stride)
        interval = np.floor(onsets).astype(int)
        lane = interval[:, None] // stride + np.arange(memory // stride + 2)
        step = interval[:, None] - (lane * stride - memory)
        photon, which = np.nonzero((lane >= 0) & (lane < lanes) & (step >= 0))
        lane, step = lane[photon, which], step[photon, which]
        order = np.lexsort((step, lane))
        photon, lane, step = photon[order], lane[order], step[order]
        earlier = np.arange(len(lane)) - np.searchsorted(lane, lane)
        lag = int(earlier.max(initial=0)) + 1
        order = np.argsort(step + earlier, kind="stable")
        photon, lane = photon[order], lane[order]
        bounds = np.searchsorted((step + earlier)[order], np.arange(memory + stride + lag + 1)).tolist()
        before = (onsets[photon] - interval[photon]) * period_s
        rises = energies[photon] * self._rise_per_ev

        advance = self._stepper(lanes, np.float32)
        state = np.tile(_REST.astype(np.float32), lanes)
        currents = np.empty((lanes, lag + stride + lag), np.float32)
        places = np.arange(lanes) * currents.shape[1] + lag - memory
        steps_s = np.full(lanes, period_s, np.float32)
        split = lane[:0]
        for at, (first, last) in enumerate(itertools.pairwise(bounds)):
            if at >= memory:
                currents.put(places + at, state[1])
            places[split] -= 1  # a state in mid-step is overwritten by the next
            split = lane[first:last]
            steps_s[split] = before[first:last]
            state = advance(state, steps_s)
            steps_s.fill(period_s)
            steps_s[split] -= before[first:last]
            state[0][split] += rises[first:last]
        return ((1 - currents[:, lag : lag + stride]) * self.full_scale).ravel()[:length]

    @property
    def fall_time_s(self) -> float:
        """The slower time constant of small pulses, apart from the slow tail."""
        jacobian = self._equations(3)(_REST + _NUDGE * np.eye(3)) / _NUDGE
        return float(-1 / np.linalg.eigvals(jacobian[:2, :2]).real.max())

    def pulses(self, geometry: Geometry, energies: Array, onsets: Array) -> Array:
        """Noise-free records (n, N), for photons (n, m) of `energies` in eV at `onsets` in samples.

        The photons of one record must fall in different sample intervals.
        """
        advance = self._stepper(len(energies))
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
        from scipy import fft  # it takes several rows at once, which numpy's does not

        return fft.irfft(fft.rfft(white) * np.sqrt(density, dtype=np.float32))[:, : geometry.samples]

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

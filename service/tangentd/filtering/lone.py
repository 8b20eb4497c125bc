"""Fitting records as lone pulses; and why one that is alone may still miss its model."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from tangentd.arrays import Floats, Mask
from tangentd.bank import ChannelFilter
from tangentd.events import CUT_SHORT, ON_TAIL, Flag
from tangentd.filtering import cuts
from tangentd.filtering.batch import Batch, Columns, in_range, lowest_level
from tangentd.filtering.defects import near_an_end
from tangentd.filtering.kernel import Kernel
from tangentd.filtering.samples import Levels, Weights, round_up
from tangentd.filtering.size_tables import Entry, Place, SizeTables, unlikeness
from tangentd.filtering.surfaces import LONE_STOPPING, SMALLEST_SIZE, Surfaces, pad


class LoneFit(NamedTuple):
    """Each is (n,), unless it says."""

    size: Floats
    arrival: Floats  # in samples
    entry: Entry  # of the tables, at that size
    model: Floats  # (n, K): the model's raw lengths along the basis
    inside: Floats  # (n, K): the raw residual along the basis
    outside: Floats  # the sum of squares that the basis and a constant leave
    departures: Floats  # (n, K + 1): the optimal filter's output and the coefficients, less the model's
    residual: Floats  # the whole residual's rms, in raw units
    misfit: Mask  # that is over its limit
    unlikeness: Floats


class LoneFitter:
    def __init__(
        self,
        channels: Sequence[ChannelFilter],
        surfaces: Surfaces,
        tables: SizeTables,
        pause: Callable[[], object],
    ) -> None:
        self._surfaces = surfaces
        self._tables = tables
        most = surfaces.components
        self._norms = np.array([pad(channel.norms, most) for channel in channels])
        self._optimal_response = np.array([pad(channel.optimal_response, most) for channel in channels])
        self._recovers = np.array([channel.recovery is not None for channel in channels])
        # A channel's rows are a constant, its K directions, the optimal filter and its K projectors.
        own = np.array([channel.surface.components for channel in channels])
        self._basis_rows = own + 1
        self._weights = Weights(
            [(round_up(2 * c.surface.components + 2), c.geometry.samples) for c in channels]
        )
        for channel, matrix in zip(channels, self._weights.matrices, strict=True):
            pause()
            weights = channel.weights
            constant = np.full(len(weights.optimal), 1 / np.sqrt(len(weights.optimal)))
            rows = np.vstack([constant, weights.directions, weights.optimal, weights.projectors])
            matrix[: len(rows), : rows.shape[1]] = rows
        # Where each channel's products lie. One with fewer coefficients fills in from a column of zeros.
        each = np.arange(most)
        directions = np.where(each < own[:, None], 1 + each, -1)
        projectors = np.where(each < own[:, None], own[:, None] + 2 + each, -1)
        self._columns = np.hstack([directions, own[:, None] + 1, projectors]) % self._weights.most

        filters = [np.array([channel.weights.baseline, channel.weights.slope]) for channel in channels]
        filters = [pair[:, : np.flatnonzero(pair.any(axis=0)).max(initial=0) + 1] for pair in filters]
        self._pretrigger = Weights([pair.shape for pair in filters])
        for pair, matrix in zip(filters, self._pretrigger.matrices, strict=True):
            matrix[:, : pair.shape[1]] = pair
        peaks = np.clip([c.by_size.peak[-1] for c in channels], 1 - cuts.SAMPLE_RANGE, cuts.SAMPLE_RANGE - 1)
        self._centre = np.where(abs(peaks) > cuts.TALL_PULSE, peaks / 2, 0).astype(np.int16).view(np.uint16)

    def _levels(self, batch: Batch) -> Levels:
        """From each record's first sample. A tall pulse is centred in the range, or it would wrap."""
        zero = batch.samples[batch.rows, 0] + self._centre.take(batch.slots)
        return Levels(batch.samples, batch.rows, zero, np.full(len(zero), cuts.HALF_RANGE, np.uint16))

    def with_pretrigger(self, kernel: Kernel, batch: Batch) -> Batch:
        """The batch, with its `baseline` and `slope` measured."""
        levels = self._levels(batch)
        mean, slope = kernel.project(self._pretrigger, batch.slots, levels, None).T
        lowest = lowest_level(batch.signed, self._tables.limits(batch.slots).signed)
        return batch._replace(baseline=in_range(levels.zero + mean, lowest), slope=slope.copy())

    def fit(self, kernel: Kernel, batch: Batch) -> LoneFit:
        """The nearest point on each record's model.

        The basis is orthogonal in raw units too, so the residual's sum of squares is what lies outside the
        basis, plus the squares of the misses along it.
        """
        slots = batch.slots
        count = self._surfaces.components
        products, outside = kernel.project_and_subtract(
            self._weights, self._basis_rows, slots, self._levels(batch)
        )
        places = self._columns.take(slots, axis=0) + products.shape[1] * np.arange(len(slots))[:, None]
        products = products.take(places)
        departures = products[:, count:].copy()
        size, arrival, model = kernel.nearest(self._surfaces, slots, departures[:, 1:].copy(), LONE_STOPPING)
        departures[:, 0] -= np.einsum("nk,nk->n", model, self._optimal_response.take(slots, axis=0))
        departures[:, 1:] -= model
        model = model * self._norms.take(slots, axis=0)
        inside = products[:, :count] - model
        residual = np.sqrt((outside + np.einsum("nk,nk->n", inside, inside)) / batch.length)
        entry = self._tables.at(slots, size)
        # The paper's model follows arrival time only to first order, so every pulse misses it.
        chi_squared = np.einsum("nk,nk->n", departures[:, 1:], departures[:, 1:])
        chi_squared *= ~self._surfaces.first_order.take(slots)
        return LoneFit(
            size=size,
            arrival=arrival,
            entry=entry,
            model=model,
            inside=inside,
            outside=outside,
            departures=departures,
            residual=residual,
            misfit=~(residual <= entry.within.residual_limit),
            unlikeness=unlikeness(chi_squared, arrival, entry.within),
        )

    def read(self, batch: Batch, fit: LoneFit) -> Columns:
        """The events, before any defect is named."""
        limits = self._tables.limits(batch.slots)
        table, within, _ = fit.entry
        place = Place(fit.size, fit.arrival, batch.baseline, fit.departures[:, 0], fit.residual)
        read = self._tables.read(batch.slots, place, fit.entry, limits)
        on_tail = (batch.slope > limits.tail_slope) | (batch.first > 0)
        cut = batch.last < batch.length
        lowest = lowest_level(batch.signed, limits.signed)
        energy = np.where(
            fit.misfit, read.energy, read.with_departures(fit.size, fit.departures, within.sigma)
        )
        return {
            "energy": energy,
            "pulse_size": self._tables.corrected_size(batch.slots, fit.size, fit.entry, energy),
            "energy_optimal": read.energy_optimal,
            "energy_sigma": within.sigma,
            "arrival": np.where(read.no_pulse, 0, fit.arrival - batch.early),
            "baseline": batch.baseline,
            "residual_rms": fit.residual,
            "flags": read.flags + on_tail * Flag.TAIL.value + cut * Flag.PILEUP.value,
            "grade": (on_tail * ON_TAIL + cut * CUT_SHORT) * self._recovers.take(batch.slots),
            "residual_ratio": fit.residual / within.residual_typical,
            "unlikeness": fit.unlikeness,
            "near_miss": fit.residual
            <= np.maximum(limits.near_miss * abs(within.peak), within.residual_limit),
            "misfit": fit.misfit,
            "within_basis": fit.outside < batch.length * within.residual_limit**2,
            "suspect": fit.misfit
            | near_an_end(batch.baseline, lowest, table.peak, fit.residual, limits.ceiling),
        }

    def pulses(self, batch: Batch, fit: LoneFit) -> Floats:
        """(n, N): the model pulses, in raw units, on the records' own baselines."""
        pulses = np.empty((len(batch.slots), batch.length))
        for row, slot in enumerate(batch.slots):
            directions = self._weights.matrices[slot][1 : self._basis_rows[slot], : batch.length]
            pulse = fit.model[row, : len(directions)] @ directions
            mean = self._pretrigger.matrices[slot][0, : batch.length]
            pulses[row] = pulse - pulse[: len(mean)] @ mean + batch.baseline[row]
        return pulses

    def gain_errors(self, kernel: Kernel, batch: Batch) -> Floats:
        """For misfits: the change of gain that brings each one's residual within its limit, or else 0.

        A pulse's shape tells its true energy, so one that is too tall for its shape shows the gain. The raw
        residual is fitted by least squares as gain v + ds dv/dsize + da dv/darrival.
        """
        fit = self.fit(kernel, batch)
        size = np.clip(fit.size, SMALLEST_SIZE, 1)
        arrival = np.clip(fit.arrival, *self._surfaces.arrival_range(batch.slots))
        whitened = self._surfaces.tangents(batch.slots, size, arrival)
        directions = (whitened * self._norms[batch.slots, None]).astype(float)
        inside = fit.inside.astype(float)
        steps = (np.linalg.pinv(directions.mT) @ inside[:, :, None])[:, :, 0]
        left = np.sum((inside - (steps[:, None] @ directions)[:, 0]) ** 2, axis=1)
        explained = left + fit.outside < batch.length * fit.entry.within.residual_limit**2
        explained &= left < (1 - cuts.GAIN_EXPLAINS) * np.sum(inside**2, axis=1)
        return steps[:, 0] * (explained & (abs(steps[:, 0]) < cuts.MOST_GAIN_ERROR))

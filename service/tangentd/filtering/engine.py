"""Records in, events out. `serve`, `apply` and `build` all use this one computation."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from tangentd import bank
from tangentd.bank import ChannelFilter, Limits, SizeTable
from tangentd.events import EVENT_DTYPE, MEASURED, Flag
from tangentd.filtering.defects import diagnose
from tangentd.filtering.onsets import Aligner
from tangentd.filtering.projection import Projector
from tangentd.filtering.surfaces import Surfaces, pad
from tangentd.records import INT16, PERIOD_TOLERANCE, PRESAMPLE_CONVENTION, Array, Records, fold

_PIECE = 4096  # records whose intermediate arrays fit the cache
_DIAGNOSE_ROWS = 256
_ARRIVAL_SLACK = 1.0  # samples beyond the model's range before an event is called mistimed
_LIMITS = tuple(field.name for field in dataclasses.fields(Limits))


class _Measured(NamedTuple):
    energy: Array
    energy_optimal: Array
    energy_sigma: Array
    arrival: Array
    baseline: Array
    residual_rms: Array
    flags: Array
    residual_ratio: Array


def correction_terms(
    energy: Array, arrival: Array, baseline: Array, limits: Limits[float] | Limits[Array]
) -> Array:
    """(CORRECTION_TERMS, n): baseline drift, arrival and its square, each with its slope in energy.

    Nothing is extrapolated far beyond the build.
    """
    drift = fold(baseline - limits.baseline, limits.flux_quantum)
    terms = np.empty((3, 2, len(energy)), np.float32)
    terms[0, 0] = np.minimum(np.maximum(drift, limits.drift_low), limits.drift_high)
    terms[1, 0] = arrival
    terms[2, 0] = arrival * arrival
    across = (2 * energy - limits.energy_low - limits.energy_high) / (limits.energy_high - limits.energy_low)
    np.multiply(terms[:, 0], np.minimum(np.maximum(across, -1), 1), out=terms[:, 1])
    return terms.reshape(bank.CORRECTION_TERMS, -1)


def _look_up(table: Array, slots: Array, position: Array) -> Array:
    """Interpolate stacked tables (slots * nodes, columns) over 0..1, continuing straight past the ends."""
    scaled = position * bank.TABLE_CELLS
    cell = np.fmin(np.fmax(np.floor(scaled), 0), bank.TABLE_CELLS - 1)
    row = slots * (bank.TABLE_CELLS + 1) + cell.astype(np.intp)
    left = table.take(row, axis=0).T
    return left + (scaled - cell) * (table.take(row + 1, axis=0).T - left)


class Engine:
    """Channels' filters, stacked for mixed batches. A *slot* is a position in `numbers`."""

    def __init__(self, channels: Sequence[ChannelFilter], pause: Callable[[], object] = lambda: None) -> None:
        """`pause` is called between the longer steps, for a caller that builds this beside other work."""
        self.numbers = np.array([channel.channel for channel in channels], np.uint32)
        self._limits = np.array(
            [[getattr(c.limits, name) for name in _LIMITS] for c in channels], np.float32
        ).T.copy()
        self._surfaces = Surfaces([channel.surface for channel in channels], pause)
        components = self._surfaces.components
        self._project = Projector(channels, components, pause)
        self._aligner = Aligner([channel.alignment for channel in channels])
        pause()
        self._samples = np.array([channel.geometry.samples for channel in channels])
        self._presamples = np.array([channel.geometry.presamples for channel in channels])
        self._period_s = np.array([channel.geometry.sample_period_s for channel in channels])
        self._lengths = sorted(set(self._samples.tolist()))
        self._norms = np.array([pad(channel.norms, components) for channel in channels])
        self._response = np.array([pad(channel.optimal_response, components) for channel in channels])
        pause()
        self._by_size = np.concatenate([np.transpose(c.by_size) for c in channels], dtype=np.float32).copy(
            "C"
        )
        self._by_height = np.concatenate([channel.by_height for channel in channels], dtype=np.float32)[
            :, None
        ]
        self._corrections = np.array([channel.corrections for channel in channels], np.float32)

    def _limits_of(self, slots: Array) -> Limits[Array]:
        return Limits(*self._limits.take(slots, axis=1))

    def fits(self, slots: Array, headers: Array) -> Array:
        """Which records have the geometry that their filter was made for."""
        shift = abs(headers["presamples"] - self._presamples.take(slots))
        with np.errstate(invalid="ignore"):
            period_error = abs(headers["sample_period_s"] / self._period_s.take(slots) - 1)
        return (
            (headers["samples"] == self._samples.take(slots))
            & ((shift == 0) | (shift == PRESAMPLE_CONVENTION))
            & (period_error < PERIOD_TOLERANCE)
        )

    def filter(self, slots: Array, records: Records) -> tuple[Array, Array]:
        """Events for records that fit, in their order, and each residual as a multiple of the build's."""
        headers, count = records.headers, len(records)
        measured = _Measured(*np.empty((len(_Measured._fields), count), np.float32))
        signed = headers["sample_type"] == INT16
        order = np.argsort(slots.astype(np.uint16), kind="stable")  # 16-bit keys get a radix sort
        for samples in self._lengths:
            alike = order if len(self._lengths) == 1 else order[self._samples[slots[order]] == samples]
            for start in range(0, len(alike), _PIECE):
                rows = alike[start : start + _PIECE]
                with np.errstate(all="ignore"):  # absurd records may overflow; they end up flagged
                    piece = self._measure(
                        slots.take(rows), records.samples[:, :samples], rows, signed.take(rows)
                    )
                for whole, part in zip(measured, piece, strict=True):
                    whole[rows] = part
        events = np.empty(count, EVENT_DTYPE)
        events["channel"] = self.numbers.take(slots)
        events["channel_index"] = headers["index"]
        events["frame"] = headers["frame"]
        events["time_ns"] = headers["time_ns"]
        for name in (*MEASURED, "flags"):
            events[name] = getattr(measured, name)
        return events, measured.residual_ratio

    def _measure(self, slots: Array, samples: Array, rows: Array, signed: Array) -> _Measured:
        """Measure some `rows` of `samples` (n, N), which are in order of slot."""
        limits = self._limits_of(slots)
        delays, early = self._aligner.delays(slots, samples, rows) if self._aligner.needed else (None, 0.0)
        seen = self._project(slots, samples, rows, delays)
        size, arrival, model = self._surfaces.nearest(slots, seen.coefficients)
        table = within = SizeTable(*_look_up(self._by_size, slots, size))
        if (abs(size - 0.5) > 0.5).any():  # energies go on past the tables' ends; noise levels must not
            within = SizeTable(*_look_up(self._by_size, slots, np.clip(size, 0, 1)))

        inside = seen.along_basis - model * self._norms.take(slots, axis=0)
        residual = np.sqrt((seen.outside + np.einsum("nk,nk->n", inside, inside)) / samples.shape[1])

        # The optimal filter gets the model's whole knowledge of how arrival time moves its output.
        modelled_height = np.einsum("nk,nk->n", model, self._response.take(slots, axis=0))
        optimal = _look_up(self._by_height, slots, seen.height - modelled_height + table.height)[0]

        bank_signed = limits.signed > 0
        lowest_level = np.float32(-32768) * (signed | bank_signed)
        baseline = seen.baseline - 65536 * np.floor((seen.baseline - lowest_level) / 65536)
        earliest, latest = self._surfaces.arrival_range(slots)
        held_arrival = np.fmin(np.fmax(arrival, earliest), latest)
        terms = correction_terms(table.energy, held_arrival, baseline, limits)
        gain = 1 + np.einsum("nij,jn->in", self._corrections.take(slots, axis=0), terms)
        energy = table.energy * gain[0]

        no_pulse = size < limits.no_pulse_size
        trusted = (energy >= limits.energy_low) & (energy <= limits.energy_high) & (within.unknown < 0.5)
        flags = (
            no_pulse * Flag.NO_PULSE.value
            + ~trusted * Flag.OUT_OF_RANGE.value
            + (seen.slope > limits.tail_slope) * Flag.TAIL.value
            + (~no_pulse & (abs(arrival - held_arrival) > _ARRIVAL_SLACK)) * Flag.MISTIMED.value
        )
        misfit = ~(residual <= within.residual_limit)
        near_end = _near_rail(baseline - lowest_level, table.peak, residual)
        suspects = np.flatnonzero(
            misfit | near_end | _near_ceiling(baseline, table.peak, residual, limits.ceiling)
        )
        for start in range(0, len(suspects), _DIAGNOSE_ROWS):
            some = suspects[start : start + _DIAGNOSE_ROWS]
            flags[some] |= diagnose(
                samples[rows[some]],
                misfit[some],
                signed[some],
                bank_signed[some],
                limits.flux_quantum[some],
                limits.ceiling[some],
            )
        return _Measured(
            energy=energy,
            energy_optimal=optimal * gain[1],
            energy_sigma=within.sigma,
            arrival=np.where(no_pulse, 0, arrival - early),
            baseline=baseline,
            residual_rms=residual,
            flags=flags,
            residual_ratio=residual / within.residual_typical,
        )


def _near_rail(level: Array, peak: Array, residual: Array) -> Array:
    """Whether a pulse on a baseline `level` above the range's bottom comes near enough an end for a look."""
    return abs(level + peak / 2 - 32768) + 0.52 * abs(peak) + 6 * residual > 32767


def _near_ceiling(baseline: Array, peak: Array, residual: Array, ceiling: Array) -> Array:
    return (ceiling >= 0) & (abs(fold(baseline + peak - ceiling, 65536)) < 0.2 * abs(peak) + 6 * residual)

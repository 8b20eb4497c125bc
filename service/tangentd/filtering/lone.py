"""The first fit of every record, as a lone pulse; and why one that is alone may still miss its model."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from tangentd.arrays import Floats, Ints, Samples
from tangentd.bank import ChannelFilter, SizeTable
from tangentd.filtering import cuts
from tangentd.filtering.projection import Projections, Projector
from tangentd.filtering.size_tables import SizeTables
from tangentd.filtering.surfaces import Surfaces, pad


class LoneFit(NamedTuple):
    seen: Projections
    size: Floats  # (n,)
    arrival: Floats  # (n,), in samples
    model: Floats  # (n, K): the model's whitened coefficients there
    inside: Floats  # (n, K): the raw residual along the basis
    residual: Floats  # (n,): the whole residual's rms, in raw units

    def take_from(self, other: "LoneFit", rows: Ints, chosen: Ints) -> None:
        """Replace these `rows` with the `chosen` ones of another fit."""
        for whole, part in zip((*self.seen, *self[1:]), (*other.seen, *other[1:]), strict=True):
            whole[rows] = part[chosen]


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
        self.project = Projector(channels, surfaces.components, pause)
        self.norms = np.array([pad(channel.norms, surfaces.components) for channel in channels])
        self.optimal_response = np.array([pad(c.optimal_response, surfaces.components) for c in channels])

    def fit(self, slots: Ints, samples: Samples, rows: Ints, delays: Ints | None) -> LoneFit:
        """For the `rows` of `samples` (m, N), which are in order of slot.

        The basis is orthogonal in raw units too, so the residual's sum of squares is what lies outside the
        basis, plus the squares of the misses along it.
        """
        seen = self.project(slots, samples, rows, delays)
        size, arrival, model = self._surfaces.nearest(slots, seen.coefficients)
        inside = seen.along_basis - model * self.norms.take(slots, axis=0)
        residual = np.sqrt((seen.outside + np.vecdot(inside, inside)) / samples.shape[1])
        return LoneFit(seen=seen, size=size, arrival=arrival, model=model, inside=inside, residual=residual)

    def departures(self, slots: Ints, fit: LoneFit) -> Floats:
        """(n, K + 1): the optimal filter's output and the coefficients, each less the model pulse's."""
        extra_height = fit.seen.height - np.vecdot(fit.model, self.optimal_response.take(slots, axis=0))
        return np.column_stack([extra_height, fit.seen.coefficients - fit.model])

    def pulses(self, slots: Ints, fit: LoneFit) -> Floats:
        """(n, N): the model pulses, in raw units from their baselines."""
        lengths = fit.model * self.norms[slots]
        return np.array([self.project.pulse(slot, each) for slot, each in zip(slots, lengths, strict=True)])

    def retime(
        self, slots: Ints, samples: Samples, rows: Ints, delays: Ints | None, fit: LoneFit, alone: Ints
    ) -> Ints:
        """(n,): the further delay that each pulse needs, if it came at a time that the model did not see.

        Outside the times that it saw, the model can take a pulse for one inside them, so the arrival alone
        does not tell. Each of the `alone` pulses that is unlike the model is moved each way for as long as
        that helps, and the best move is kept if it halves the `_unlikeness`. `fit` is changed to suit.
        """
        unlikeness, table = self._unlikeness(slots, fit)
        most = np.maximum(self._tables.limits(slots).near_miss * abs(table.peak), table.residual_limit)
        suspects = alone[((unlikeness > cuts.UNLIKE) & (fit.residual <= most))[alone]]
        to_beat = unlikeness / 2
        best = np.zeros(len(slots), np.intp)
        # Each suspect goes both ways at once, as two rows.
        going = np.repeat(suspects, 2)
        direction = np.resize([1, -1], len(going))
        before = np.array([unlikeness[going], fit.residual[going]])
        for distance in range(1, cuts.MOST_RETIMING + 1):
            if not len(going):
                break
            by = distance * direction
            again = self.fit(
                slots[going], samples, rows[going], by + (0 if delays is None else delays[going])
            )
            unlikeness, table = self._unlikeness(slots[going], again)
            fits = np.flatnonzero((again.residual <= table.residual_limit) & (unlikeness < to_beat[going]))
            np.minimum.at(to_beat, going[fits], unlikeness[fits])
            better = fits[unlikeness[fits] == to_beat[going[fits]]]
            fit.take_from(again, going[better], better)
            best[going[better]] = by[better]
            now = np.array([unlikeness, again.residual])
            helps = (now < before).any(axis=0) & (unlikeness > cuts.UNLIKE)
            going = going[helps]
            direction = direction[helps]
            before = now[:, helps]
        return best

    def _unlikeness(self, slots: Ints, fit: LoneFit) -> tuple[Floats, SizeTable]:
        """The chi-squared from the model, plus that of any arrival outside those that the model saw."""
        table = self._tables.within(slots, fit.size)
        apart = fit.seen.coefficients - fit.model
        # The paper's model follows arrival time only to first order, so every pulse misses it.
        chi_squared = np.vecdot(apart, apart) * ~self._surfaces.first_order[slots]
        outside = np.maximum(np.maximum(table.earliest - fit.arrival, fit.arrival - table.latest), 0)
        return chi_squared + (outside / cuts.EDGE_SIGMA) ** 2, table

    def gain_errors(self, slots: Ints, fit: LoneFit, misfits: Ints, allowed: Floats) -> Floats:
        """For each of the `misfits`: the change of gain that brings its sum of squares within `allowed`, or
        0.

        A pulse's shape tells its true energy, so one that is too tall for its shape shows the gain. The raw
        residual is fitted by least squares as gain v + ds dv/dsize + da dv/darrival.
        """
        errors = np.zeros(len(misfits), np.float32)
        near = np.flatnonzero((fit.seen.outside[misfits] < allowed) & np.isfinite(fit.residual[misfits]))
        if not len(near):
            return errors
        rows = misfits[near]
        size = np.clip(fit.size[rows], cuts.SMALLEST_SIZE, 1)
        arrival = np.clip(fit.arrival[rows], *self._surfaces.arrival_range(slots[rows]))
        whitened = self._surfaces.tangents(slots[rows], size, arrival)
        directions = (whitened * self.norms[slots[rows], None]).astype(float)
        inside = fit.inside[rows].astype(float)
        steps = (np.linalg.pinv(directions.mT) @ inside[:, :, None])[:, :, 0]
        left = np.sum((inside - (steps[:, None] @ directions)[:, 0]) ** 2, axis=1)
        explained = left + fit.seen.outside[rows] < allowed[near]
        explained &= left < (1 - cuts.GAIN_EXPLAINS) * np.sum(inside**2, axis=1)
        errors[near] = steps[:, 0] * (explained & (abs(steps[:, 0]) < cuts.MOST_GAIN_ERROR))
        return errors

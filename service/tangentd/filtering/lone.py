"""The first fit of every record, as a lone pulse; and why one that is alone may still miss its model."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from tangentd.bank import ChannelFilter, SizeTable
from tangentd.filtering.projection import Projections, Projector
from tangentd.filtering.surfaces import SMALLEST_SIZE, Surfaces, pad
from tangentd.filtering.tables import Tables
from tangentd.records import Array

MOST_RETIMING = 4  # samples
UNLIKE = 30.0  # in chi-squared: noise alone hardly gives this much
EDGE_SIGMA = 0.005  # samples: the model fails quickly past the arrivals that it saw
MOST_GAIN_ERROR = 0.1
EXPLAINED = 0.7


class LoneFit(NamedTuple):
    seen: Projections
    size: Array
    arrival: Array
    model: Array  # (n, K)
    inside: Array  # (n, K): the raw residual along the basis
    residual: Array


class LoneFitter:
    def __init__(
        self,
        channels: Sequence[ChannelFilter],
        surfaces: Surfaces,
        tables: Tables,
        pause: Callable[[], object],
    ) -> None:
        self._surfaces = surfaces
        self._tables = tables
        self.project = Projector(channels, surfaces.components, pause)
        self.norms = np.array([pad(channel.norms, surfaces.components) for channel in channels])

    def fit(self, slots: Array, samples: Array, rows: Array, delays: Array | None) -> LoneFit:
        """For the `rows` of `samples`, which are in order of slot."""
        seen = self.project(slots, samples, rows, delays)
        size, arrival, model = self._surfaces.nearest(slots, seen.coefficients)
        inside = seen.along_basis - model * self.norms.take(slots, axis=0)
        residual = np.sqrt((seen.outside + np.vecdot(inside, inside)) / samples.shape[1])
        return LoneFit(seen, size, arrival, model, inside, residual)

    def retime(
        self, slots: Array, samples: Array, rows: Array, delays: Array | None, fit: LoneFit, some: Array
    ) -> tuple[Array, Array]:
        """Move those of `some` pulses that came at a time that the model did not see, by whole samples.

        Outside the times that it saw, the model can take a pulse for one inside them, so the arrival alone
        does not tell. A pulse that is unlike the model is moved each way for as long as that helps, and the
        best move is kept if it halves the `_unlikeness`. `fit` is changed to suit.
        Gives the moved pulses' places, and their further delays.
        """
        unlikeness, table = self._unlikeness(slots, fit)
        most = np.maximum(self._tables.limits(slots).near_miss * abs(table.peak), table.residual_limit)
        some = some[((unlikeness > UNLIKE) & (fit.residual <= most))[some]]
        first = np.array([unlikeness[some], fit.residual[some]])
        to_beat = unlikeness / 2
        best = np.zeros(len(slots), np.intp)
        for direction in (1, -1):
            going = some
            before = first
            for by in range(direction, direction * (MOST_RETIMING + 1), direction):
                if not len(going):
                    break
                moved = np.full(len(going), by) + (0 if delays is None else delays[going])
                again = self.fit(slots[going], samples, rows[going], moved)
                unlikeness, table = self._unlikeness(slots[going], again)
                better = (unlikeness < to_beat[going]) & (again.residual <= table.residual_limit)
                for whole, part in zip((*fit.seen, *fit[1:]), (*again.seen, *again[1:]), strict=True):
                    whole[going[better]] = part[better]
                to_beat[going[better]] = unlikeness[better]
                best[going[better]] = by
                now = np.array([unlikeness, again.residual])
                helps = (now < before).any(axis=0) & (unlikeness > UNLIKE)
                going = going[helps]
                before = now[:, helps]
        return np.flatnonzero(best), best[best != 0]

    def _unlikeness(self, slots: Array, fit: LoneFit) -> tuple[Array, SizeTable]:
        """The chi-squared from the model, plus that of any arrival outside those that the model saw."""
        table = self._tables.within(slots, fit.size)
        apart = fit.seen.coefficients - fit.model
        outside = np.maximum(np.maximum(table.earliest - fit.arrival, fit.arrival - table.latest), 0)
        # The paper's model follows arrival time only to first order, so every pulse misses it.
        return np.vecdot(apart, apart) * ~self._surfaces.first_order[slots] + (
            outside / EDGE_SIGMA
        ) ** 2, table

    def gain_errors(self, slots: Array, fit: LoneFit, some: Array, allowed: Array) -> Array:
        """For `some` misfits: the change of gain that brings the sum of squares within `allowed`, or else 0.

        A pulse's shape tells its true energy, so one that is too tall for its shape shows the gain.
        """
        errors = np.zeros(len(some), np.float32)
        near = np.flatnonzero((fit.seen.outside[some] < allowed) & np.isfinite(fit.residual[some]))
        if len(rows := some[near]):
            size = np.clip(fit.size[rows], SMALLEST_SIZE, 1)
            arrival = np.clip(fit.arrival[rows], *self._surfaces.arrival_range(slots[rows]))
            ways = (
                self._surfaces.tangents(slots[rows], size, arrival) * self.norms[slots[rows], None]
            ).astype(float)
            inside = fit.inside[rows].astype(float)
            steps = (np.linalg.pinv(ways.transpose(0, 2, 1)) @ inside[:, :, None])[:, :, 0]
            left = np.sum((inside - (steps[:, None] @ ways)[:, 0]) ** 2, axis=1)
            explained = (left + fit.seen.outside[rows] < allowed[near]) & (
                left < (1 - EXPLAINED) * np.sum(inside**2, axis=1)
            )
            errors[near] = steps[:, 0] * (explained & (abs(steps[:, 0]) < MOST_GAIN_ERROR))
        return errors

"""The first fit of every record, as a lone pulse; and why one that is alone may still miss its model."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from tangentd.bank import ChannelFilter
from tangentd.filtering.projection import Projections, Projector
from tangentd.filtering.surfaces import SMALLEST_SIZE, Surfaces, pad
from tangentd.filtering.tables import Tables
from tangentd.records import Array

MOST_RETIMING, TRIES = 4, 3  # samples
NEAR_MISS = 0.03  # of the peak: a larger residual is more than timing can explain
MOST_GAIN_ERROR, EXPLAINED = 0.1, 0.7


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
        self._surfaces, self._tables = surfaces, tables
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
        """Of `some` misfits, mend those that fit once moved by whole samples: their trigger has moved.

        Gives their places, and their further delays.
        """
        if len(some):
            some = some[
                fit.residual[some] < NEAR_MISS * abs(self._tables.by_size(slots[some], fit.size[some]).peak)
            ]
        total, arrival, mended = np.zeros(len(slots), np.intp), fit.arrival[some], [some[:0]]
        for _ in range(TRIES):  # far from the model, the arrival is only roughly known
            low, high = self._surfaces.arrival_range(slots[some])
            by = np.where(arrival > high, np.floor(high - arrival), np.ceil(np.maximum(low - arrival, 0)))
            tried = (by != 0) & (abs(total[some] + by) <= MOST_RETIMING)
            if not len(some := some[tried]):
                break
            total[some] += by[tried].astype(np.intp)
            again = self.fit(
                slots[some], samples, rows[some], total[some] + (0 if delays is None else delays[some])
            )
            fits = again.residual <= self._tables.residual_limit(slots[some], again.size)
            for whole, part in zip((*fit.seen, *fit[1:]), (*again.seen, *again[1:]), strict=True):
                whole[some[fits]] = part[fits]
            mended.append(some[fits])
            some, arrival = some[~fits], again.arrival[~fits]
        return (some := np.concatenate(mended)), total[some]

    def gain_errors(self, slots: Array, fit: LoneFit, some: Array, allowed: Array) -> Array:
        """For `some` misfits: the change of gain that brings the sum of squares within `allowed`, or else 0.

        A pulse's shape tells its true energy, so one that is too tall for its shape shows the gain.
        """
        errors, near = (
            np.zeros(len(some), np.float32),
            np.flatnonzero((fit.seen.outside[some] < allowed) & np.isfinite(fit.residual[some])),
        )
        if len(rows := some[near]):
            size, arrival = (
                np.clip(fit.size[rows], SMALLEST_SIZE, 1),
                np.clip(fit.arrival[rows], *self._surfaces.arrival_range(slots[rows])),
            )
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

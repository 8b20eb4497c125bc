"""The compiled kernel's functions, with the signatures of their numpy twins. Importing this compiles them."""

from typing import Any

import numpy as np

from tangentd.arrays import Floats, Ints, Samples
from tangentd.filtering.compiled import descents, passes
from tangentd.filtering.compiled.products import LANES, TILE_ROWS
from tangentd.filtering.kernel import Kernel
from tangentd.filtering.pileup.descent import COORDINATES, Descent, Start, TailModels
from tangentd.filtering.samples import Levels, Rises, Weights
from tangentd.filtering.surfaces import Nearest, Stopping, Surfaces


def _empty(*shape: int) -> Floats:
    return np.empty(shape, np.float32)


def _matrices(weights: Weights) -> tuple[Floats, Ints, Ints]:
    return weights.block, weights.first, weights.counts


def _arrays(surfaces: Surfaces) -> tuple[Any, ...]:
    return surfaces.patches, surfaces.first_patch, surfaces.knot, surfaces.arrival, surfaces.first_order


class Twins:
    """A long batch is shared among up to so many `threads`."""

    def __init__(self, threads: int) -> None:
        self._threads = threads

    def kernel(self) -> Kernel:
        return Kernel._make(getattr(self, name) for name in Kernel._fields)

    def project(self, weights: Weights, slots: Ints, levels: Levels, window: Ints | None) -> Floats:
        length = min(levels.samples.shape[1], weights.block.shape[1])
        window = np.repeat([[0], [length]], len(slots), axis=1) if window is None else window
        products = np.zeros((len(slots), weights.most), np.float32)
        given = *_matrices(weights), slots, *levels, window
        passes.project(self._threads, len(slots), (TILE_ROWS, length), *given, products)
        return products

    def project_and_subtract(
        self, weights: Weights, basis_rows: Ints, slots: Ints, levels: Levels
    ) -> tuple[Floats, Floats]:
        found = np.zeros((len(slots), weights.most), np.float32), _empty(len(slots))
        scratch = 2, TILE_ROWS, levels.samples.shape[1]
        given = *_matrices(weights), basis_rows, slots, *levels
        passes.project_and_subtract(self._threads, len(slots), scratch, *given, *found)
        return found

    def residual_sums(
        self, weights: Weights, slots: Ints, levels: Levels, window: Ints, coefficients: Floats
    ) -> Floats:
        sums = _empty(3, len(slots))
        given = *_matrices(weights), slots, *levels, window, coefficients
        passes.residual_sums(self._threads, len(slots), (2, TILE_ROWS, levels.samples.shape[1]), *given, sums)
        return sums

    def find_rises(self, levels: Levels, polarity: Floats, lag: Ints, least: Floats, span: Ints) -> Rises:
        found = np.empty((3, len(lag)), np.intp)
        scratch = 2, levels.samples.shape[1]
        passes.find_rises(self._threads, len(lag), scratch, *levels, polarity, lag, least, span, found)
        return Rises(*found)

    def largest_steps(self, samples: Samples, rows: Ints) -> Ints:
        found = np.empty((2, len(rows)), np.intp)
        passes.largest_steps(self._threads, len(rows), (0, 0), samples, rows, found)
        return found

    def nearest(self, surfaces: Surfaces, slots: Ints, coefficients: Floats, stopping: Stopping) -> Nearest:
        place, model = _empty(2, len(slots)), _empty(len(slots), surfaces.components)
        scratch = 2, 3, max(surfaces.patches.shape[1:])
        given = _arrays(surfaces), surfaces.first_guess, slots, coefficients, *stopping
        descents.nearest(self._threads, len(slots), scratch, *given, place, model)
        return Nearest(place[0], place[1], model)

    def descend(
        self,
        models: TailModels,
        surfaces: Surfaces,
        slots: Ints,
        projections: Floats,
        start: Start,
        stopping: Stopping,
        longest_step: Floats,
    ) -> Descent:
        count, length = len(slots), models.mixing.shape[2]
        covariance = _empty(COORDINATES, COORDINATES, count)
        found = Descent(start.point.copy(), covariance, _empty(count), _empty(count, length))
        side = max(length, *surfaces.patches.shape[1:]) + 1
        scratch = 12, side, side + -side % LANES
        tails = models.powers, models.mixing, models.whiteners, models.overlaps, _arrays(surfaces)
        given = slots, projections, start.window, start.centre, start.weight, start.warmth
        descents.descend(self._threads, count, scratch, *tails, *given, *stopping, longest_step, *found)
        return found

    def lengths(self, matrices: Floats, slots: Ints, vectors: Floats) -> Floats:
        found = _empty(len(slots))
        descents.lengths(
            self._threads, len(slots), (TILE_ROWS, matrices.shape[2]), matrices, slots, vectors, found
        )
        return found

"""What a model's own pulses say of records that it never saw."""

import numpy as np

from tangentd.arrays import Floats, Ints
from tangentd.filtering.surfaces import Surfaces
from tangentd.pulse_model.filters import Metric
from tangentd.pulse_model.model import PulseModel, make_surface
from tangentd.pulse_model.noise import Noise
from tangentd.pulse_model.pulses import Pulses
from tangentd.pulse_model.splines import normal_matrix

_FOLDS = 8


def held_out_shifts(model: PulseModel, pulses: Pulses, noise: Noise, components: int) -> Floats:
    """How much larger each of the model's pulses seems to a surface that was fitted without it.

    With the design X, the penalty B^T B on bending, and the kept pulses' whitened residuals r about the
    model's shapes m, the refitted shapes are m + (X^T X + B^T B)^-1 (X^T r - B^T B m).
    """
    rows = np.flatnonzero(model.clean)
    metric = Metric(noise)
    matrix = model.design.matrix(model.size, model.arrival)
    folds = [slice(n, None, _FOLDS) for n in range(_FOLDS)]
    # The model's own pulses are taken off first, so that float32 holds what is left exactly enough.
    sums = [
        matrix[fold].T.astype(np.float32)
        @ (pulses.samples[rows[fold]] - (matrix[fold] @ model.shapes).astype(np.float32))
        for fold in folds
    ]
    white_model, *white_sums = np.split(
        metric.whiten_without_offset(np.vstack([model.shapes, *sums])), _FOLDS + 1
    )

    bending = model.design.bending(float(np.linalg.norm(matrix[model.size.argmax()] @ white_model)))
    penalty = bending.T @ bending

    def sizes(kept: Ints, moment: Floats, tested: slice) -> Floats:
        gram = normal_matrix(matrix[kept])
        white = white_model + np.linalg.inv(gram + penalty) @ (moment - penalty @ white_model)
        spread = np.linalg.cholesky(gram).T @ white
        values, turn = np.linalg.eigh(spread @ spread.T)
        axes = (turn[:, -components:] / np.sqrt(np.abs(values[-components:]))).T @ spread
        surfaces = Surfaces([make_surface(model.design, white @ axes.T, model.first_order)])
        seen = pulses.samples[rows[tested]] @ metric.to_filters(axes).T
        return surfaces.nearest(np.zeros(len(seen), np.intp), seen.astype(np.float32)).size

    everything = np.arange(len(rows))
    total = np.sum(white_sums, axis=0)
    shifts = -sizes(everything, total, slice(None)).astype(float)
    for fold, held in zip(folds, white_sums, strict=True):
        shifts[fold] += sizes(np.delete(everything, fold), total - held, fold)
    return shifts

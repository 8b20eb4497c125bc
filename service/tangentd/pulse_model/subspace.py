"""A pulse model as a few whitened coefficients, which is the form that filtering works in."""

from dataclasses import dataclass

import numpy as np

from tangentd.arrays import Floats
from tangentd.bank import Surface
from tangentd.pulse_model.filters import Metric
from tangentd.pulse_model.model import PAPER_BASIS_VECTORS, PulseModel, make_surface
from tangentd.pulse_model.rounding import round_filters
from tangentd.pulse_model.splines import normal_root

_KEPT_VECTORS = 12
_LEAST_MOVE = 0.7  # rms over the pulses, in noise units
_LEAST_PAPER_MOVE = 0.01


@dataclass(frozen=True)
class Subspace:
    """A model reduced to K coefficients: `projectors` (K, N) measure them, `basis` (K, N) draws them."""

    surface: Surface
    projectors: Floats
    basis: Floats
    largest: Floats  # (K,): how large each coefficient gets
    of_pulse: Floats  # (terms, K): the coefficients of the model's shapes


def reduce_model(model: PulseModel, metric: Metric) -> Subspace:
    """Keep the directions in which the model moves by more than the noise.

    They are turned to be orthogonal both whitened and raw, so that a raw residual needs no matrix.
    """
    matrix = model.design.matrix(model.size, model.arrival)
    spread = normal_root(matrix).T @ model.shapes / np.sqrt(len(matrix))
    left, values, _ = np.linalg.svd(Metric(metric.noise).whiten_without_offset(spread), full_matrices=False)
    # The paper's model keeps every direction that matters, since its dv/dt must be exact.
    floor, most = (
        (_LEAST_PAPER_MOVE, 2 * PAPER_BASIS_VECTORS) if model.first_order else (_LEAST_MOVE, _KEPT_VECTORS)
    )
    kept = int(np.clip(np.count_nonzero(values > floor), 2, most))
    raw = (left[:, :kept] / values[:kept]).T @ spread
    raw -= raw.mean(axis=1, keepdims=True)
    turn, lengths, _ = np.linalg.svd(metric.whiten_without_offset(raw), full_matrices=False)
    raw = (turn / lengths).T @ raw
    _, norms, directions = np.linalg.svd(raw, full_matrices=False)
    basis = norms[:, None] * directions
    projectors = round_filters(metric.to_filters(metric.whiten_without_offset(basis)))
    of_pulse = model.shapes @ projectors.T
    return Subspace(
        surface=make_surface(model.design, of_pulse, model.first_order),
        projectors=projectors,
        basis=basis,
        largest=np.abs(matrix @ of_pulse).max(axis=0),
        of_pulse=of_pulse,
    )

"""Gain corrections that sharpen the calibration lines."""

from collections.abc import Sequence

import numpy as np

from tangentd.calibration.anchors import Anchor
from tangentd.records import Array
from tangentd.robust import median, robust_sigma

_SIGNIFICANCE, _SLOPE_SIGNIFICANCE = 3.5, 2.0


def fit_corrections(
    anchors: Sequence[Anchor], energies: Array, terms: Array, likely: int | None = None
) -> Array:
    """Gain coefficients (m,) for `terms` (m, n) that sharpen the lines; zero unless significant.

    The terms from number `likely` on need less evidence.
    """
    groups = []
    for anchor in anchors:
        rows = np.flatnonzero(np.abs(energies - anchor.shape.energy) < 3 * anchor.width)
        if len(rows) >= 8:
            groups.append((energies[rows] / anchor.shape.energy, terms[:, rows].T.astype(float)))
    coefficients = np.zeros(len(terms))
    active: list[int] = []
    remaining = [term for term in range(len(terms)) if terms[term].any()]
    while groups and remaining:
        trials = [_regress(groups, [*active, term]) for term in remaining]
        # Terms come in pairs: an effect, then its slope in energy, which is likely once the effect is real.
        needed = [
            _SLOPE_SIGNIFICANCE
            if (term % 2 and term - 1 in active) or term >= (likely or len(terms))
            else _SIGNIFICANCE
            for term in remaining
        ]
        margins = np.array([significance for _, significance in trials]) / needed
        best = int(margins.argmax())
        if margins[best] < 1:
            break
        active.append(remaining.pop(best))
        coefficients[active] = -trials[best][0]
    return coefficients


def _regress(groups: list[tuple[Array, Array]], columns: list[int]) -> tuple[Array, float]:
    """Robust slopes shared by all lines, each about its own centre, and the last slope's significance."""
    slopes = np.zeros(len(columns))
    centred = [(gain, terms[:, columns] - terms[:, columns].mean(axis=0)) for gain, terms in groups]
    for _ in range(6):
        curvature, meat = np.zeros((2, len(columns), len(columns)))
        pull = np.zeros(len(columns))
        for gain, x in centred:
            residual = gain - x @ slopes
            residual -= median(residual)
            sigma = robust_sigma(residual, 0) + 1e-7
            z = residual / sigma
            weight = 1 / (1 + z**2 / 4)  # Cauchy's: lines have long tails
            x = (x - weight @ x / weight.sum()) / sigma
            stiffness = max(float(np.mean(weight * (2 * weight - 1))), 0.3)
            curvature += stiffness * (gram := x.T @ x)
            meat += np.mean((weight * z) ** 2) * gram
            pull += x.T @ (weight * z)
        inverse = np.linalg.pinv(curvature, hermitian=True)
        slopes = slopes + inverse @ pull
    error = np.sqrt((inverse @ meat @ inverse)[-1, -1])
    return slopes, float(abs(slopes[-1]) / error) if error > 0 else 0.0

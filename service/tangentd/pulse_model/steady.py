"""Using sharp lines to make sure that a pulse's label does not depend on its arrival time."""

import numpy as np

from tangentd.calibration.peaks import find_peaks
from tangentd.pulse_model.splines import Design, least_squares
from tangentd.records import Array
from tangentd.robust import robust_sigma

_MIN_COUNTS = 10


def arrival_bias(design: Design, size: Array, arrival: Array, label_noise: float) -> Array:
    """Coefficients for `design`'s functions: the part of `size` that is an artefact of arrival time.

    The surface's arrival terms were learnt from labels with `label_noise`, so they carry an error of known
    covariance. A line's energy cannot depend on arrival, which measures that error again; the two are
    combined by their precisions. Only arrival terms change, so no line is squeezed.
    """
    matrix, first = design.matrix(size, arrival), design.curve_terms
    curve, terms = matrix[:, :first], matrix[:, first:]
    apart = terms - curve @ least_squares(curve, terms)
    prior = apart.T @ apart / label_noise**2
    prior += 1e-9 * np.trace(prior) * np.eye(len(prior))
    peaks = find_peaks(size)
    lines = [np.flatnonzero(np.abs(size / position - 1) < 3 * peaks.width) for position in peaks.position]
    bias = np.zeros(len(prior))
    for _ in range(5):
        information, pull = prior.copy(), np.zeros(len(prior))
        for rows in (rows for rows in lines if len(rows) >= _MIN_COUNTS):
            corrected = size[rows] - terms[rows] @ bias
            sigma = max(robust_sigma(corrected), 1e-6) * (1 + 10 / len(rows))  # wary of a lucky few
            weight = 1 / (sigma**2 + (corrected - np.median(corrected)) ** 2 / 4)
            centred = terms[rows] - weight @ terms[rows] / weight.sum()
            information += (centred.T * weight) @ centred
            pull += centred.T @ (weight * size[rows])
        bias = np.linalg.solve(information, pull)
    return np.append(np.zeros(first), bias)

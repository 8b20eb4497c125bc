"""How a quantity that holds nothing of the photon's energy runs with size, baseline and arrival time."""

import numpy as np

from tangentd.arrays import Floats
from tangentd.bank import CORRECTION_TERMS
from tangentd.calibration.corrections import CONSTANT, FOLDS, table_gain, term_modes, term_priors
from tangentd.calibration.regression import Family, fit_families
from tangentd.calibration.size_functions import NODES, by_size
from tangentd.robust import robust_sigma
from tangentd.spectra.templates import Density

_OUTLIER_SIGMAS = 5.0
_LINE_WIDTH = 0.003  # in size
_ROUNDS = 3  # until a strong trend is known, the pulses that show it most pass for outliers


def fit_trends(values: Floats, size: Floats, terms: Floats) -> Floats:
    """(m, NODES, CORRECTION_TERMS): for each column of `values` (n, m), the table that predicts it.

    The pulses are in order of time, and each family of terms must predict stretches that it did not see.
    """
    modes = {"mean": np.eye(CORRECTION_TERMS)[:, [CONSTANT]], **term_modes(terms)}
    # Within a line, a pulse's size is mostly its noise, which must not be taken for a trend in size.
    peak = np.unique(Density(size, _LINE_WIDTH).peaks(size), return_inverse=True)[1]
    size = (np.bincount(peak, size) / np.bincount(peak))[peak]
    by_time = np.arange(len(size)) * FOLDS // len(size)
    families = [
        Family(name, by_size(terms @ modes[name], size), term_priors(modes[name].shape[1]), by_time)
        for name in modes
        if (terms @ modes[name]).any()
    ]
    tables = np.zeros((values.shape[1], len(NODES), CORRECTION_TERMS))
    for table, column in zip(tables, values.T, strict=True):
        fitted: Floats = np.zeros(len(size))
        for _ in range(_ROUNDS):
            sigma = robust_sigma(column - fitted, centre=0) + 1e-30
            target = fitted / sigma + np.clip((column - fitted) / sigma, -_OUTLIER_SIGMAS, _OUTLIER_SIGMAS)
            table[:] = 0
            for name, coefficients in fit_families(families, target).coefficients.items():
                table += sigma * (modes[name] @ coefficients.reshape(-1, len(NODES))).T
            fitted = table_gain(table, size, terms) - 1
            if np.quantile(np.abs(column), 0.99) < _OUTLIER_SIGMAS * sigma:
                break
    return tables

"""The noise that a set of projectors was made for, solved from the projectors themselves.

An OFF file lists no noise model. But `mass` makes its first three projectors P by weighing the first three
basis vectors B with the noise, P = M B^T R^-1 for some 3 x 3 matrix M. So each column of R P^T lies in the
span of B. R is Toeplitz, which makes that condition linear in the autocovariance.
"""

import numpy as np
from scipy import linalg

from tangentd.arrays import Floats
from tangentd.pulse_model.noise import Noise

_WEIGHTED = 3  # projectors: for the offset, the arrival time and the height
_SOLVED = 1e-4  # of the equations' size. Weighted projectors leave rounding error, and others over 1e-2.


def noise_of_projectors(projectors: Floats, basis: Floats, residual_rms: float) -> Noise | None:
    """The noise for which `projectors` (K, N) are the best measures of `basis` (K, N), if there is one.

    Its level is set so that noise alone leaves `residual_rms` outside the basis. A constant is left free
    in the autocovariance, and filters that are blind to the baseline do not see it.
    """
    if len(projectors) < _WEIGHTED or (shape := _autocovariance(projectors, basis)) is None:
        return None
    covariance = linalg.toeplitz(shape)
    # The trace of (1 - B^T P) R (1 - B^T P)^T is the residual's expected sum of squares.
    seen = projectors @ covariance
    squares = np.trace(covariance) - 2 * np.vdot(basis, seen) + np.vdot(basis @ basis.T, seen @ projectors.T)
    try:
        linalg.cholesky(covariance, overwrite_a=True)
    except linalg.LinAlgError:
        return None
    return Noise(shape * residual_rms**2 * len(shape) / squares)


def _autocovariance(projectors: Floats, basis: Floats) -> Floats | None:
    """(N,), on any scale: the r for which R(r) p has no part outside the span of B, for each p."""
    samples = projectors.shape[1]
    span = linalg.orth(basis[:_WEIGHTED].T)
    normal = np.zeros((samples, samples))
    for projector in projectors[:_WEIGHTED]:
        # (R p)[i] is the sum over lags k of r[k] (p[i + k] + p[i - k]), in which lag 0 counts once.
        by_lag = linalg.hankel(projector) + linalg.toeplitz(projector, np.zeros(samples))
        by_lag[:, 0] = projector
        by_lag -= span @ (span.T @ by_lag)
        normal += by_lag.T @ by_lag / (projector @ projector + 1e-300)
    # The scale and the constant are free, so fix r at 1 for the first lag and at 0 for the last.
    try:
        inner = linalg.cho_solve(linalg.cho_factor(normal[1:-1, 1:-1]), -normal[1:-1, 0])
    except linalg.LinAlgError:
        return None
    shape = np.concatenate([[1], inner, [0]])
    if not shape @ normal @ shape < _SOLVED**2 * normal[0, 0]:
        return None
    return shape + 1  # a baseline that wanders, as real ones do, keeps R positive definite

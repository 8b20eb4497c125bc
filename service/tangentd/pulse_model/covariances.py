"""Noise that is not the same at every sample."""

from functools import cached_property

import numpy as np
from scipy import linalg

from tangentd.arrays import Floats
from tangentd.pulse_model.noise import Noise

_UNSEEN = 300.0  # times the noise's rms


class ProjectedNoise(Noise):
    """The noise of records of which only some projections were kept.

    Every other direction counts as so noisy that filters made for this are sums of the `projectors` (K, N).
    `of_coefficients` (K, K) is the covariance of what those give.
    """

    def __init__(self, stationary: Noise, projectors: Floats, of_coefficients: Floats) -> None:
        super().__init__(stationary.autocovariance)
        self._projectors = projectors
        self._of_coefficients = of_coefficients

    @cached_property
    def _root(self) -> Floats:
        unseen = linalg.null_space(self._projectors) * _UNSEEN * np.sqrt(self.autocovariance[0])
        values, turn = np.linalg.eigh(self._of_coefficients)
        seen = np.linalg.pinv(self._projectors) @ (turn * np.sqrt(np.maximum(values, 1e-12 * values.max())))
        return linalg.qr(np.hstack([seen, unseen]).T, mode="r")[0].T

    def filter_covariance(self, filters: Floats) -> Floats:
        """Any part of a filter that was not kept sees the stationary noise."""
        sums = np.linalg.lstsq(self._projectors.T, filters.T)[0].T
        rest = filters - sums @ self._projectors
        return sums @ self._of_coefficients @ sums.T + rest @ self.covariance @ rest.T


class ScaledNoise(Noise):
    """Stationary noise times a `scale` for each sample, plus white noise of the `added` variances."""

    def __init__(self, stationary: Noise, scale: Floats, added: Floats) -> None:
        super().__init__(stationary.autocovariance)
        self._root = linalg.cholesky(
            stationary.covariance * scale * scale[:, None] + np.diag(added), lower=True
        )

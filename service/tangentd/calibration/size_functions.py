"""Smooth functions of pulse size, as values at a few nodes with a Gaussian-process prior."""

import functools

import numpy as np

from tangentd.arrays import Floats

NODES = np.linspace(0, 1, 17)
_NEGLIGIBLE = 1e-4  # of the prior's largest eigenvalue


def interpolation(size: Floats) -> Floats:
    """(n, NODES): the weights that interpolate between the nodes, and hold the ends' values past them."""
    return np.maximum(1 - np.abs(np.clip(size, 0, 1)[:, None] - NODES) * (len(NODES) - 1), 0)


def by_size(terms: Floats, size: Floats) -> Floats:
    """(n, m * NODES): columns that give each of `terms` (n, m) a coefficient that depends on size."""
    return (terms[:, :, None] * interpolation(size)[:, None]).reshape(len(size), -1)


@functools.cache
def smooth_prior(length: float) -> Floats:
    """(NODES, k): a root of the covariance exp(-(s - s')^2 / 2 length^2).

    A function with this prior fades to zero within about `length` of the sizes that constrain it.
    """
    values, vectors = np.linalg.eigh(np.exp(-0.5 * ((NODES[:, None] - NODES) / length) ** 2))
    kept = values > _NEGLIGIBLE * values[-1]
    return vectors[:, kept] * np.sqrt(values[kept])

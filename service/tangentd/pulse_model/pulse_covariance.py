"""The covariance of real pulses' coefficients, from how they scatter across the model's tangents.

A TES is quieter during a pulse than at rest. With S(s) the covariance that the noise model gives a pulse of
size s, the precision is taken to be

    C(s)^-1 = S(s)^-1 + G(s) G(s)^T,    G(s) = s G1 + s^2 G2.

Only the scatter across the tangents can be seen without a narrow line. But the tangents turn as the size
grows, so that scatter also shows how the noise along them is correlated with the noise across them, and this
is what a filter can use. The form lets noise only fall. Extra scatter is mostly the model's own misfit, which
says nothing of the energy, and a fit that may follow it widens real lines.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from tangentd.arrays import Floats, Ints, Mask
from tangentd.calibration.regression import NEEDED_GAIN

_POWERS = np.array([1, 2])
_RIDGE = 10.0  # the inverse of the prior variance of each entry of G1 and G2
_START = 0.3  # times the identity: at G = 0 the likelihood is flat


class Cells(NamedTuple):
    """Groups of pulses of like size and arrival time."""

    size: Floats  # (cells,)
    worth: Floats  # (cells,): the number of independent pulses that each is worth
    across: Floats  # (cells, K - 2, K): orthonormal rows, at right angles to both tangents
    scatter: Floats  # (cells, K - 2, K - 2): the covariance seen along those
    precision: Floats  # (cells, K, K): S^-1

    def some(self, rows: Mask) -> "Cells":
        return Cells(*(part[rows] for part in self))


def covariance(quieting: Floats, size: Floats, precision: Floats) -> Floats:
    """(n, K, K): C at each size, from `quieting` (2, K, K), which is G1 and G2, and S^-1 (n, K, K)."""
    root = np.tensordot(size[:, None] ** _POWERS, quieting, 1)
    return np.linalg.inv(precision + root @ root.mT)


def _deviance(quieting: Floats, cells: Cells) -> tuple[float, Floats]:
    """Minus twice the log likelihood of the scatter seen, and its gradient (2, K, K)."""
    powers = cells.size[:, None] ** _POWERS
    seen_part = cells.across @ covariance(quieting, cells.size, cells.precision)
    expected = seen_part @ cells.across.mT
    inverse = np.linalg.inv(expected)
    each = np.linalg.slogdet(expected)[1] + np.einsum("nij,nji->n", inverse, cells.scatter)
    by_expected = inverse - inverse @ cells.scatter @ inverse
    by_root = -2 * seen_part.mT @ by_expected @ seen_part @ np.tensordot(powers, quieting, 1)
    return float(cells.worth @ each), np.tensordot((cells.worth[:, None] * powers).T, by_root, 1)


def _likeliest(cells: Cells) -> Floats:
    start = np.tile(_START * np.eye(cells.precision.shape[1]), (len(_POWERS), 1, 1))

    def cost(flat: Floats) -> tuple[float, Floats]:
        deviance, gradient = _deviance(flat.reshape(start.shape), cells)
        return deviance + _RIDGE * float(flat @ flat), gradient.ravel() + 2 * _RIDGE * flat

    return optimize.minimize(cost, start.ravel(), jac=True, method="L-BFGS-B").x.reshape(start.shape)


def fit_quieting(cells: Cells, band: Ints) -> Floats:
    """G1 and G2, as (2, K, K). They are zero unless each half of the size `band`s predicts the other."""
    none = np.zeros((len(_POWERS), *cells.precision.shape[1:]))
    odd = np.unique(band, return_inverse=True)[1] % 2 == 1
    if not (cells.across.size and odd.any()):
        return none
    gain = 0.0
    for held in (odd, ~odd):
        quieting = _likeliest(cells.some(~held))
        gain += _deviance(none, cells.some(held))[0] - _deviance(quieting, cells.some(held))[0]
    return _likeliest(cells) if gain > NEEDED_GAIN else none

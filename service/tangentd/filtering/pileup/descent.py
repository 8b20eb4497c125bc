"""The model of a pulse on a tail, and the descent that fits it within a window of its record.

What earlier photons leave is told by up to three numbers. The *tail* h is its level at the onset, which is
all for a TES of one time constant. The *swing* s is how its slope departs from that of a plain fall, as when
pulses ring. The *warmth* w is that of the slow tails, which `warmth` knows from the earlier records. The
model is L coefficients of a basis B, as a function of a point x = (size, arrival, h, offset, s):

    c(x) = sum over p of f_p [v(size, arrival), 1] M_p + offset c_1,    f = (1, h, h^2, h^3, s, s h, w, w h)

Here v is the lone pulse's surface, M_p is `Recovery.mixing`, and c_1 is a constant level. A record d, cut to
its window, is projected on L vectors P. W whitens the noise of those projections, so that

    y = W P d    has the mean    A c(x),  A = W P B^T,    and unit covariance.

The fit minimises |y - A c(x)|^2 + sum over i of k_i (x_i - centre_i)^2, for a prior of weights k. Its
covariance is the inverse of that sum's Hessian, and holds for any window and any noise.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from tangentd import bank
from tangentd.arrays import Floats, Ints
from tangentd.bank import Recovery
from tangentd.filtering.samples import round_up, runs
from tangentd.filtering.surfaces import SMALLEST_SIZE, Stopping, Surfaces, clip

COORDINATES = 5
SIZE, ARRIVAL, TAIL, OFFSET, SWING = range(COORDINATES)
HESSIAN_RIDGE = 1e-10  # of its diagonal, against rounding
_PIECE = 2048  # records, whose matrices stay in the cache from step to step


class Start(NamedTuple):
    """What a descent begins from. The last axis of each runs over the records."""

    window: Ints  # (2, n): which of the channel's starts, and which of its ends
    point: Floats  # (5, n): the first guess of x
    centre: Floats  # (5, n): of the prior
    weight: Floats  # (5, n): k
    warmth: Floats  # (n,): w, less the usual one, in units of `Crowding.height`

    def of(self, rows: Ints) -> "Start":
        return Start._make(part.take(rows, axis=-1) for part in self)


class Descent(NamedTuple):
    point: Floats  # (5, n): x
    covariance: Floats  # (5, 5, n)
    chi_squared: Floats  # (n,): |y - A c|^2
    coefficients: Floats  # (n, L): c(x)


class TailModels:
    """Channels' models of tails, side by side by slot, and filled out with zeros to one shape."""

    def __init__(
        self, models: Sequence[Recovery | None], components: int, pause: Callable[[], object] = lambda: None
    ) -> None:
        present = [model for model in models if model]
        count = round_up(max((len(model.constant) for model in present), default=0))
        # A factor that no channel uses would only take time.
        used = np.flatnonzero(sum(model.mixing.any(axis=(1, 2)) for model in present))
        self.powers = bank.SHAPE_POWERS[used]
        # The rows of every M_p, and then c_1.
        self.mixing = np.zeros((len(models), len(used) * (components + 1) + 1, count), np.float32)
        windows = bank.WINDOW_STARTS, bank.WINDOW_ENDS
        self.whiteners = np.zeros((len(models), *windows, count * (count + 1) // 2), np.float32)
        columns, rows = np.tril_indices(count)
        self.triangle = rows * count + columns  # where the numbers of a whitener lie in its transpose
        self.overlaps = np.zeros((len(models), sum(windows), count, count), np.float32)  # transposed
        for slot, model in enumerate(models):
            pause()
            if model:
                own = len(model.constant)
                by_factor = self.mixing[slot, :-1].reshape(len(used), components + 1, count)
                by_factor[:, : model.mixing.shape[1] - 1, :own] = model.mixing[used, :-1]
                by_factor[:, -1, :own] = model.mixing[used, -1]
                self.mixing[slot, -1, :own] = model.constant
                self.whiteners[slot, :, :, : model.whiteners.shape[2]] = model.whiteners
                self.overlaps[slot, :, :own, :own] = np.asarray(model.overlaps).mT


def monomials(powers: Ints, states: Floats) -> Floats:
    """(3, m, n): products of powers of some `states` (k, n); and their derivatives by the first two states.

    Each row of `powers` (m, k) gives one product. The first two states are always the tail and the swing.
    """
    most = int(powers.max())
    table = np.ones((most + 1, *states.shape), np.float32)
    for power in range(most):
        np.multiply(table[power], states, out=table[power + 1])
    each = table[powers, np.arange(len(states))]
    lowered = powers[:, :2, None].astype(np.float32) * table[powers[:, :2] - 1, [0, 1]]
    products = np.empty((3, len(powers), states.shape[1]), np.float32)
    np.multiply(each[:, 0], each[:, 1], out=products[0])
    np.multiply(lowered[:, 0], each[:, 1], out=products[1])
    np.multiply(each[:, 0], lowered[:, 1], out=products[2])
    products *= each[:, 2:].prod(axis=1)
    return products


def lone_coefficients(surfaces: Surfaces, slots: Ints, point: Floats) -> Floats:
    """(3, K + 1, n): [v, 1], and its derivatives by size and arrival. It goes on straight past its edges."""
    size = clip(point[SIZE], SMALLEST_SIZE, 1)
    arrival = clip(point[ARRIVAL], *surfaces.arrival_range(slots))
    lone = np.zeros((3, surfaces.components + 1, len(slots)), np.float32)
    lone[:, :-1] = surfaces.tangents(slots, size, arrival).transpose(1, 2, 0)
    lone[0, -1] = 1
    lone[0] += (point[SIZE] - size) * lone[1] + (point[ARRIVAL] - arrival) * lone[2]
    return lone


def _model_and_derivatives(
    surfaces: Surfaces, powers: Ints, mixing: Floats, slots: Ints, point: Floats, warmth: Floats
) -> Floats:
    """(n, 6, L): c(x), and its derivatives by the five coordinates, for each record's own `mixing`."""
    lone = lone_coefficients(surfaces, slots, point)
    factors = monomials(powers, np.array([point[TAIL], point[SWING], warmth]))[:, :, None]
    terms = np.zeros((1 + COORDINATES, mixing.shape[1], len(slots)), np.float32)
    by_factor = terms[:, :-1].reshape(1 + COORDINATES, len(powers), *lone.shape[1:])
    np.multiply(factors[0], lone[:, None], out=by_factor[: 1 + TAIL])
    np.multiply(factors[1:], lone[0], out=by_factor[1 + TAIL :: SWING - TAIL])
    terms[0, -1] = point[OFFSET]
    terms[1 + OFFSET, -1] = 1
    return np.ascontiguousarray(terms.transpose(2, 0, 1)) @ mixing


def _invert(matrices: Floats) -> None:
    """Positive definite matrices (m, m, n), in place, by Gauss and Jordan's elimination."""
    for pivot in range(len(matrices)):
        scale = 1 / matrices[pivot, pivot]
        column = matrices[:, pivot].copy()
        matrices[:, pivot] = 0
        matrices[pivot, pivot] = 1
        row = matrices[pivot] * scale
        matrices -= column[:, None] * row
        matrices[pivot] = row


def gauss_newton_step(seen: Floats, weight: Floats, from_centre: Floats) -> tuple[Floats, Floats]:
    """The step (5, n), and the covariance H^-1 (5, 5, n). It is a tangent filter in five coordinates.

    `seen` (n, 6, L) holds the miss y - A c(x), and then the rows of J^T = A dc/dx. For the prior's weights k:

        H = J^T J + diag(k),    step = H^-1 (J^T miss - k (x - centre))
    """
    exact = seen.astype(float)
    products = np.ascontiguousarray((exact[:, 1:] @ exact.mT).transpose(1, 2, 0))
    gradient = products[:, 0] - weight * from_centre
    diagonal = products.reshape(-1, len(seen))[1 :: COORDINATES + 2]
    diagonal += HESSIAN_RIDGE * diagonal + weight
    _invert(covariance := products[:, 1:])
    return np.einsum("ijn,jn->in", covariance, gradient), covariance


def descend(
    models: TailModels,
    surfaces: Surfaces,
    slots: Ints,
    projections: Floats,
    start: Start,
    stopping: Stopping,
    longest_step: Floats,
) -> Descent:
    """Fit the `projections` P d (n, L), by steps that are shortened to the `longest_step` (5,)."""
    count = models.mixing.shape[2]
    found = Descent(
        point=start.point.astype(np.float32),
        covariance=np.empty((COORDINATES, COORDINATES, len(slots)), np.float32),
        chi_squared=np.empty(len(slots), np.float32),
        coefficients=np.empty((len(slots), count), np.float32),
    )
    white, responses = _whitened(models, slots, projections, start.window)
    going = np.arange(len(slots))
    for _ in range(stopping.most_steps):
        unsettled = []
        for rows in (going[at : at + _PIECE] for at in range(0, len(going), _PIECE)):
            own = slots.take(rows)
            point = found.point.take(rows, axis=1)
            mixing = models.mixing.take(own, axis=0)
            local = _model_and_derivatives(surfaces, models.powers, mixing, own, point, start.warmth[rows])
            seen = local @ responses.take(rows, axis=0)
            seen[:, 0] = white.take(rows, axis=0) - seen[:, 0]
            step, covariance = gauss_newton_step(
                seen, start.weight.take(rows, axis=1), point - start.centre.take(rows, axis=1)
            )
            step = (step / np.maximum((abs(step) / longest_step[:, None]).max(axis=0), 1)).astype(np.float32)
            found.point[:, rows] = point + step
            found.covariance[:, :, rows] = covariance
            along = np.ascontiguousarray(step.T)[:, None]
            found.coefficients[rows] = local[:, 0] + (along @ local[:, 1:])[:, 0]
            unsettled.append(rows[(abs(step) > stopping.tolerance[:, None]).any(axis=0)])
        if not len(going := np.concatenate(unsettled)):
            break
    miss = white - (found.coefficients[:, None] @ responses)[:, 0]
    np.vecdot(miss, miss, out=found.chi_squared)
    return found


def _whitened(models: TailModels, slots: Ints, projections: Floats, window: Ints) -> tuple[Floats, Floats]:
    """y (n, L) and A^T (n, L, L), for each record's window."""
    count = models.mixing.shape[2]
    start, end = window
    whiteners = np.zeros((len(slots), count, count), np.float32)  # transposed
    whiteners.reshape(len(slots), -1)[:, models.triangle] = models.whiteners[slots, start, end]
    overlaps = models.overlaps[slots, bank.WINDOW_STARTS + end]
    overlaps -= models.overlaps[slots, start]
    return (projections[:, None] @ whiteners)[:, 0], overlaps @ whiteners


def lengths(matrices: Floats, slots: Ints, vectors: Floats) -> Floats:
    """(n,): |t R|, for each of the `vectors` t (n, m) and its slot's matrix R, among `matrices`."""
    products = np.empty((len(slots), matrices.shape[2]), np.float32)
    for rows, slot in runs(slots):
        np.matmul(vectors[rows], matrices[slot], products[rows])
    return np.sqrt(np.vecdot(products, products))

"""What a lone pulse's departures from its model pulse say of the error in its size.

The departures are the optimal filter's output and the K coefficients, each less the model's. They hold
nothing of the photon's energy. If the noise is as the filters assumed, they say nothing of its error either.
Real noise is not, and two things follow.

1. Where pulses are quieter than the noise run (`pulse_covariance`), the best filter is the tangent's
   generalised least-squares row for their own covariance.
2. Where the noise is not as even that predicts, no filter's merit can be predicted. Let z be the optimal
   filter's size less the tangent's, with a predicted scatter sigma_z, and let the scatter that is seen
   differ from this by a share rho. The tangent's error sigma may then be correlated with z by about rho.
   The mixture that does best against the optimal filter in the worst such case keeps a share

       t = 1 - rho sigma / sigma_z

   of the tangent. If the tangent was right after all, this costs at most rho^2 / 2 in width.

Nothing here is fitted to a line's sharpness: on broad lines, such a fit squeezes the line.
"""

from dataclasses import dataclass

import numpy as np

from tangentd.arrays import Floats, Ints
from tangentd.bank import Surface
from tangentd.calibration.size_functions import NODES, interpolation
from tangentd.filtering.surfaces import Surfaces
from tangentd.pulse_model.pulse_covariance import Cells, covariance, fit_quieting
from tangentd.robust import robust_sigma

_OUTLIER_SIGMAS = 4.0
_CELL_PULSES = 30
_ARRIVAL_CELLS = 4
_BAND_WORTH = 200  # pulses: the model's own misfit blurs a band's variances by a tenth, however many it has
_POOLING = 0.1  # in size: the width over which the scatter of z is averaged
_SMALLEST_SIZE = 0.05
_SIZES = np.maximum(NODES, _SMALLEST_SIZE)
_ROUNDING = 1e-6  # of the size's variance
LEAST_HEIGHT_SLOPE = 0.01  # of the greatest: the optimal filter's output stops growing as a TES saturates
_ARRIVALS = np.linspace(0.1, 0.9, 5)  # the quantiles over which a filter is averaged


@dataclass(frozen=True)
class Weighing:
    """At each of the size `NODES`. Variances are in size squared."""

    weights: Floats  # (NODES, K + 1): the size to add for a unit of each departure
    tangent_share: Floats  # t
    variance: Floats  # of the size that results
    variance_optimal: Floats
    quieter: bool  # whether the pulses' own covariance is used
    excess: float  # the variance seen across the tangents, over the noise model's


class _Geometry:
    """The linear maps from the noise in [optimal output, coefficients] at some points of the surface."""

    def __init__(self, surface: Surface, optimal_response: Floats, size: Floats, arrival: Floats) -> None:
        slots = np.zeros(len(size), np.intp)
        self.tangents = Surfaces([surface]).tangents(slots, size, arrival)[:, 1:].astype(float)  # (n, 2, K)
        self.height_slope = self.tangents[:, 0] @ optimal_response
        self.fit = np.linalg.pinv(self.tangents.mT)  # (n, 2, K): to size and arrival
        self.in_plane = self.tangents.mT @ self.fit  # (n, K, K): to the part that the fit takes up
        self.departure = np.tile(np.eye(len(optimal_response) + 1), (len(size), 1, 1))
        self.departure[:, :, 1:] -= (
            np.vstack([optimal_response, np.eye(len(optimal_response))]) @ self.in_plane
        )


def _cells(
    surface: Surface,
    optimal_response: Floats,
    size: Floats,
    arrival: Floats,
    departures: Floats,
    noise: Floats,
) -> tuple[Cells, Ints]:
    """The pulses in `Cells`, and each cell's band of size."""
    geometry = _Geometry(surface, optimal_response, size, arrival)
    band = np.rint(size * (len(NODES) - 1)).astype(int)
    cells = []
    bands = []
    for number in np.flatnonzero(np.bincount(band) >= _CELL_PULSES):
        members = np.flatnonzero(band == number)
        parts = min(len(members) // _CELL_PULSES, _ARRIVAL_CELLS)
        modelled = noise[number, 1:, 1:]
        for rows in np.array_split(members[np.argsort(arrival[members])], parts):
            across = np.linalg.svd(geometry.tangents[rows].mean(axis=0))[2][2:]
            # Each pulse's own fit took up some noise that lies across the cell's mean tangents: put it back.
            left = geometry.departure[rows, 1:, 1:]
            scatter = departures[rows, 1:].T @ departures[rows, 1:] / len(rows)
            scatter += modelled - (left @ modelled @ left.mT).mean(axis=0)
            count = len(rows) / (1 + len(members) / _BAND_WORTH)
            cells.append(
                (size[rows].mean(), count, across, across @ scatter @ across.T, np.linalg.inv(modelled))
            )
            bands.append(number)
    if not cells:
        shapes = (), (), (0, 0), (0, 0), noise[0, 1:, 1:].shape
        return Cells._make(np.zeros((0, *shape)) for shape in shapes), band[:0]
    return Cells(*map(np.array, zip(*cells, strict=True))), np.array(bands)


def _with_optimal(noise: Floats, coefficients: Floats) -> Floats:
    """(n, K + 1, K + 1): `noise`, with the coefficients' covariance replaced. The optimal output follows."""
    follows = noise[:, :, 1:] @ np.linalg.inv(noise[:, 1:, 1:])
    return noise + follows @ (coefficients - noise[:, 1:, 1:]) @ follows.mT


class _Filters:
    """Filters at the size `NODES`, as weights (NODES, K + 1) on departures, averaged over arrival times."""

    def __init__(self, surface: Surface, optimal_response: Floats, arrival: Floats) -> None:
        self._places = [
            _Geometry(surface, optimal_response, _SIZES, np.full(len(_SIZES), at))
            for at in np.quantile(arrival, _ARRIVALS)
        ]
        height_slope = np.mean([place.height_slope for place in self._places], axis=0)
        self.optimal = np.zeros((len(NODES), len(optimal_response) + 1))  # turns the tangent into that filter
        self.optimal[:, 0] = 1 / np.maximum(height_slope, LEAST_HEIGHT_SLOPE * height_slope.max())

    def best(self, covariance: Floats) -> Floats:
        """The size's row of (J^T C^-1 J)^-1 J^T C^-1, less the plain tangent's, for C (NODES, K, K)."""
        weights = np.zeros_like(self.optimal)
        for place in self._places:
            weighted = place.tangents @ np.linalg.inv(covariance)
            row = np.linalg.solve(weighted @ place.tangents.mT, weighted)[:, 0]
            weights[:, 1:] += row - place.fit[:, 0]
        return weights / len(self._places)

    def variance(self, weights: Floats, noise: Floats, with_tangent: bool = False) -> Floats:
        """(NODES,): of the weighted departures, alone or added to the tangent's size."""
        variances = []
        for place in self._places:
            row = np.einsum("ni,nij->nj", weights, place.departure)
            row[:, 1:] += with_tangent * place.fit[:, 0]
            variances.append(np.einsum("ni,nij,nj->n", row, noise, row))
        return np.mean(variances, axis=0)


def _scatter_seen(scaled: Floats, nearness: Floats) -> tuple[Floats, Floats]:
    """(NODES,) each: the rms of values that should have an rms of 1; and rho, beyond its counting error."""
    nearness = nearness / nearness.max(axis=1, keepdims=True).clip(1e-300) + 1e-9
    seen = np.sqrt(nearness @ scaled**2 / nearness.sum(axis=1))
    counting_variance = (nearness**2).sum(axis=1) / nearness.sum(axis=1) ** 2 / 2
    return seen, np.sqrt(np.maximum((seen - 1) ** 2 - 2 * counting_variance, 0))


def _excess(cells: Cells) -> float:
    if not cells.across.size:
        return 1.0
    expected = np.trace(cells.across @ np.linalg.inv(cells.precision) @ cells.across.mT, axis1=1, axis2=2)
    seen = np.trace(cells.scatter, axis1=1, axis2=2)
    return float(cells.worth @ seen / (cells.worth @ expected))


def weigh_departures(
    surface: Surface,
    optimal_response: Floats,
    noise: Floats,
    pulses: tuple[Floats, Floats, Floats],
    trusted: bool = True,
) -> Weighing:
    """`pulses` are sizes (n,), arrivals (n,) and departures (n, K + 1), which must be free of trends.

    `noise` (NODES, K + 1, K + 1) is the modelled covariance of the optimal output and the coefficients.
    If it is not `trusted` at all, the optimal filter is taken.
    """
    spread = np.array([robust_sigma(column) for column in pulses[2].T])
    usual = (np.abs(pulses[2]) <= _OUTLIER_SIGMAS * spread).all(axis=1)
    size, arrival, departures = (part[usual] for part in pulses)
    size = size.clip(_SMALLEST_SIZE, 1)
    nearness = np.exp(-0.5 * ((NODES[:, None] - size) / _POOLING) ** 2)
    pulses_near = nearness.sum(axis=1)

    # 1. The best filter for the pulses' own covariance, fading to the plain tangent where none is near.
    cells, bands = _cells(surface, optimal_response, size, arrival, departures, noise)
    quieting = fit_quieting(cells, bands) * trusted
    quieter = bool(quieting.any())
    of_coefficients = covariance(quieting, _SIZES, np.linalg.inv(noise[:, 1:, 1:]))
    real_noise = _with_optimal(noise, of_coefficients)
    filters = _Filters(surface, optimal_response, arrival)
    best = filters.best(of_coefficients) * (pulses_near / (pulses_near + _CELL_PULSES))[:, None]
    variance = filters.variance(best, real_noise, with_tangent=True)
    if quieter:  # the fit shows how much noise the weights remove, but hardly how much lies along the tangent
        plain = filters.variance(0 * best, noise, with_tangent=True)
        variance = np.max([variance, plain - filters.variance(best, real_noise), plain / 2], axis=0)

    # 2. The share t. Both gains rest on how far the tangent has turned, which the noise model alone tells.
    to_optimal = filters.optimal - best
    variance_z = filters.variance(to_optimal, real_noise) + _ROUNDING * variance
    to_nodes = interpolation(size)
    z = np.vecdot(to_nodes @ to_optimal, departures)
    seen, rho = _scatter_seen(z / (to_nodes @ np.sqrt(variance_z)), nearness)
    turned = filters.variance(filters.optimal, noise)
    if not quieter:
        turned = np.minimum(variance_z, turned)
    share = trusted * np.clip(1 - rho * np.sqrt(variance / (turned + _ROUNDING * variance)), 0, 1)
    variance_z *= np.minimum(seen, 1) ** 2
    return Weighing(
        weights=share[:, None] * best + (1 - share[:, None]) * filters.optimal,
        tangent_share=share,
        variance=variance + (1 - share) ** 2 * variance_z,
        variance_optimal=variance + variance_z,
        quieter=quieter,
        excess=_excess(cells),
    )

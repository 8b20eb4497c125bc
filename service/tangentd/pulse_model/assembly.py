"""Laying a pulse model out as the arrays that the filtering engine runs."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from tangentd import bank
from tangentd.arrays import Floats, Ints
from tangentd.bank import Alignment, ChannelFilter, Corrections, Limits, SizeTable, Weights
from tangentd.calibration.scale import Measures
from tangentd.filtering.surfaces import SMALLEST_SIZE, Surfaces
from tangentd.pulse_model.filters import Metric, optimal_filter
from tangentd.pulse_model.model import PulseModel
from tangentd.pulse_model.noise import Noise
from tangentd.pulse_model.pulses import Pulses
from tangentd.pulse_model.rounding import round_filters, shape_steps
from tangentd.pulse_model.screening import tail_filter
from tangentd.pulse_model.subspace import Subspace, reduce_model
from tangentd.records import Geometry

GRID = np.linspace(0, 1, bank.TABLE_CELLS + 1)
_ARRIVAL_QUANTILES = np.linspace(0.05, 0.95, 10)
_LEAST_SLOPE = 1e-3  # of its greatest: the optimal filter's output stops growing as a TES saturates
_NO_LIMIT = 1e9


@dataclass(frozen=True)
class Response:
    """A model and its filters along `GRID`. Standard deviations are in units of size."""

    subspace: Subspace
    weights: Weights
    measures: Measures
    height: Floats
    peak: Ints
    sigma_optimal: Floats
    geometric_factor: Floats

    def with_variances(self, sizes: Floats, variance: Floats, variance_optimal: Floats) -> "Response":
        measures = dataclasses.replace(self.measures, sigma=np.interp(GRID, sizes, np.sqrt(variance)))
        sigma_optimal = np.interp(GRID, sizes, np.sqrt(variance_optimal))
        return dataclasses.replace(self, measures=measures, sigma_optimal=sigma_optimal)


def respond(
    model: PulseModel,
    pulses: Pulses,
    noise: Noise,
    assumed: Noise,
    low_pass: float | None,
    optimal: Floats | None = None,
) -> Response:
    """Make a model's filters for the `assumed` noise, and predict their resolutions in `noise`.

    `optimal` is the optimal filter, if one is already made. With J = [dv/dsize, dv/darrival] and the
    coefficients' covariance C, the tangent filter f is the first row of J's pseudo-inverse, and its variance
    is f^T C f. The optimal filter's sigma is sqrt(f^T R f) / (f . dv/dsize), as in the paper's Equation 7.
    """
    subspace = reduce_model(model, Metric(assumed, low_pass))
    curve = model.pulse(GRID)
    slope = model.pulse(GRID, 1)
    average = pulses.samples.mean(axis=0, where=model.clean[:, None], dtype=float)
    optimal = optimal_filter(average, assumed, low_pass=low_pass) if optimal is None else optimal
    optimal = optimal / (curve @ optimal).max()

    # The tangent's variance depends a little on arrival time, so take its mean over the real arrivals.
    arrivals = np.zeros(1) if model.first_order else np.quantile(model.arrival, _ARRIVAL_QUANTILES)
    size, arrival = (axis.ravel() for axis in np.meshgrid(np.maximum(GRID, SMALLEST_SIZE), arrivals))
    tangents = (
        Surfaces([subspace.surface])
        .tangents(np.zeros(len(size), np.intp), size, arrival)[:, 1:]
        .astype(float)
    )
    filters = np.linalg.pinv(tangents.transpose(0, 2, 1))[:, 0]
    variance = np.einsum("ij,ij->i", filters @ noise.filter_covariance(subspace.projectors), filters)
    sigma_tangent = np.sqrt(variance.reshape(len(arrivals), -1).mean(axis=0))

    gain = slope @ optimal
    sigma_optimal = np.sqrt(noise.filter_covariance(optimal)) / np.maximum(gain, _LEAST_SLOPE * gain.max())
    speed = np.linalg.norm(tangents[:, 0], axis=1).reshape(len(arrivals), -1).mean(axis=0)
    length = np.append(0, np.cumsum(speed[1:] + speed[:-1]))
    area = pulses.polarity * curve[:, pulses.quiet :].sum(axis=1)
    return Response(
        subspace=subspace,
        weights=_weights(subspace, optimal, pulses),
        measures=Measures(
            size=GRID, area=area, rms=GRID * model.rms_at_size_one, length=length, sigma=sigma_tangent
        ),
        height=model.design.curve(GRID)
        @ subspace.of_pulse[: model.design.curve_terms]
        @ (subspace.basis @ optimal),
        peak=pulses.polarity * (pulses.polarity * curve).max(axis=1),
        sigma_optimal=sigma_optimal,
        geometric_factor=sigma_tangent * np.linalg.norm(noise.whiten(slope), axis=1),
    )


def _weights(subspace: Subspace, optimal: Floats, pulses: Pulses) -> Weights:
    samples = len(optimal)
    quiet = pulses.quiet
    baseline, slope = np.zeros((2, samples))
    baseline[:quiet] = 1 / quiet
    # How far an earlier pulse's tail falls across the pretrigger samples; positive for either polarity.
    slope[:quiet] = pulses.polarity * tail_filter(quiet)
    norms = np.linalg.norm(subspace.basis, axis=1)  # the least is about the noise
    unit = round_filters(subspace.basis / norms[:, None], shape_steps(subspace.largest * norms, norms.min()))
    return Weights(
        *(rows.astype(np.float32) for rows in (subspace.projectors, unit, optimal, baseline, slope))
    )


def _size_by_height(height: Floats) -> Floats:
    """Size on an even grid of the optimal filter's output, from that along `GRID`. It goes on straight."""
    height = np.maximum.accumulate(height) + 1e-9 * GRID
    beyond = GRID[1] / max(height[-1] - height[-2], 1e-4)
    return (np.interp(GRID, height, GRID) + beyond * np.maximum(GRID - height[-1], 0)).astype(np.float32)


def uncalibrated_filter(
    channel: int,
    index: int | None,
    geometry: Geometry,
    response: Response,
    limits: Limits[float],
    alignment: Alignment | None,
) -> ChannelFilter:
    """A filter for `Engine.examine`, whose scale is size itself, and which finds no residual too large."""
    basis = response.subspace.basis
    earliest, latest = response.subspace.surface.arrival_range
    none = np.zeros((bank.CORRECTION_CELLS + 1, bank.CORRECTION_TERMS), np.float32)
    by_size = SizeTable(
        energy=GRID,
        sigma=response.measures.sigma,
        height=response.height,
        residual_typical=np.ones(len(GRID)),
        residual_limit=np.full(len(GRID), _NO_LIMIT),
        peak=response.peak.astype(float),
        unknown=np.zeros(len(GRID)),
        earliest=np.full(len(GRID), earliest - 1),
        latest=np.full(len(GRID), latest + 1),
    )
    return ChannelFilter(
        channel=channel,
        index=index,
        geometry=geometry,
        surface=response.subspace.surface,
        limits=limits,
        weights=response.weights,
        norms=np.linalg.norm(basis, axis=1).astype(np.float32),
        optimal_response=(basis @ response.weights.optimal).astype(np.float32),
        by_size=SizeTable._make(np.array(by_size, np.float32)),
        by_height=_size_by_height(response.height),
        alignment=alignment,
        corrections=Corrections(none, none, np.pad(none, ((0, 0), (0, len(basis) + 1)))),
    )

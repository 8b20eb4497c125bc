"""A filter bank in memory.

A pulse's place on a channel's model is its *size* (0 at no pulse, 1 at the largest pulse modelled)
and its *arrival* (in samples). Tables turn size into energy.
"""

from dataclasses import dataclass, field
from typing import Any

from tangentd.records import Array, Geometry

SIZE_CELLS = 64  # knots lie on multiples of 1/SIZE_CELLS, so that finding a patch is one look-up
TABLE_CELLS = 512
MAX_COMPONENTS = 32
CORRECTION_TERMS = 6

# Columns of ChannelFilter.by_size.
ENERGY, SIGMA, HEIGHT, RESIDUAL_TYPICAL, RESIDUAL_LIMIT, PEAK = range(6)
TABLE_COLUMNS = 6
# Rows of ChannelFilter.weights, counted from the end of the K projectors.
OPTIMAL_ROW, BASELINE_ROW, SLOPE_ROW, BASIS_ROW = range(4)


@dataclass(frozen=True)
class Surface:
    """The noise-free pulse as K whitened coefficients: bicubic patches in size and arrival.

    patches: (size segments, arrival segments, 16, K). Entry 4i + j multiplies
        (size - the segment's first knot)**i * (arrival - the segment's middle)**j.
    size_knots: (size segments + 1,), from 0 to 1.
    arrival_range: (2,), split evenly into the arrival segments.
    start: (2, K), linear first guesses of size and of size * arrival.
    first_order: take the energy tangent at the mean arrival, as the paper does.
    """

    patches: Array
    size_knots: Array
    arrival_range: Array
    start: Array
    first_order: bool = False

    @property
    def components(self) -> int:
        return int(self.patches.shape[-1])


@dataclass(frozen=True)
class Limits:
    """Where a channel's filter holds. Levels are in raw units."""

    energy_low: float
    energy_high: float
    no_pulse_size: float
    no_pulse_rms: float
    tail_slope: float
    baseline: float
    drift_low: float
    drift_high: float
    flux_quantum: float
    signed: bool


@dataclass(frozen=True)
class ChannelFilter:
    """Everything that turns one channel's records into events.

    weights: (2K + 4, N). K projectors onto the surface's coefficients, last first; the constrained
        optimal filter; the pretrigger mean; the pretrigger slope; then K + 1 orthonormal vectors, the
        constant and the model's basis. Channels of different K line up on the four middle rows.
    norms: (K,), the raw length of a unit of each coefficient.
    optimal_response: (K,), the optimal filter's output for a unit of each coefficient.
    by_size: (TABLE_CELLS + 1, TABLE_COLUMNS), on an even grid of size.
    by_height: (TABLE_CELLS + 1,), energy on an even grid of the optimal filter's output, 0 to 1.
    corrections: (2, CORRECTION_TERMS), gain terms for the tangent and the optimal energies.
    summary, diagnostics: what `inspect` and `report` show. Filtering needs neither.
    """

    channel: int
    index: int | None
    geometry: Geometry
    surface: Surface
    limits: Limits
    weights: Array
    norms: Array
    optimal_response: Array
    by_size: Array
    by_height: Array
    corrections: Array
    summary: dict[str, Any] = field(default_factory=dict)
    diagnostics: dict[str, Array] = field(default_factory=dict)

    @property
    def basis(self) -> Array:
        """(K, N): the raw pulse for a unit of each coefficient, with zero mean."""
        return self.weights[self.surface.components + BASIS_ROW + 1 :] * self.norms[:, None]


@dataclass(frozen=True)
class Bank:
    """Filters by channel number, and the reason for each channel that has none.

    `id` comes from the file's checksum, so it is empty until the bank is saved.
    """

    channels: dict[int, ChannelFilter]
    failed: dict[int, str] = field(default_factory=dict)
    provenance: dict[str, Any] = field(default_factory=dict)
    id: str = ""

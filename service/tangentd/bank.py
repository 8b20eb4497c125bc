"""A filter bank in memory.

A pulse's place on a channel's model is its *size* (0 at no pulse, 1 at the largest pulse modelled)
and its *arrival* (in samples). Tables turn size into energy.
"""

from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from tangentd.arrays import Floats
from tangentd.records import Geometry
from tangentd.summary import ChannelSummary, no_summary

SIZE_CELLS = 64  # knots lie on multiples of 1/SIZE_CELLS, so that finding a patch is one look-up
TABLE_CELLS = 512
MAX_COMPONENTS = 32
CORRECTION_CELLS = 64
CORRECTION_TERMS = 6  # 1, the baseline's drift, and four powers of the arrival time
NO_CEILING = -1.0
NEAR_MISS = 0.1  # the usual `Limits.near_miss`
EDGE_BLOCK = 4  # samples that are averaged, in looking for other pulses
WINDOW_STARTS = 3
WINDOW_ENDS = 24
# The factors of the shape of a pulse on a tail, as powers of its tail, its swing and the warmth.
SHAPE_POWERS = np.array(
    [(0, 0, 0), (1, 0, 0), (2, 0, 0), (3, 0, 0), (0, 1, 0), (1, 1, 0), (0, 0, 1), (1, 0, 1)]
)
# The factors of the shift of size that is left. Two more columns are for the older part of the warmth, and
# for how far the fitted baseline lies from the expected one.
SHIFT_POWERS = np.array(
    [
        *((power, 0, 0, 0, 0) for power in range(1, 6)),
        *((0, 1, 0, 0, 0), (1, 1, 0, 0, 0), (0, 2, 0, 0, 0)),
        *((0, 0, 1, 0, 0), (1, 0, 1, 0, 0), (0, 0, 2, 0, 0)),
        *((0, 0, 0, 1, 0), (1, 0, 0, 1, 0), (0, 0, 0, 2, 0)),
        *((0, 0, 0, 0, 1), (1, 0, 0, 0, 1)),
    ]
)
SHIFT_TERMS = len(SHIFT_POWERS), 4  # each factor multiplies a cubic in 2 size - 1
SHIFT_CELLS = 16
CLASS_WAYS = 4
CLASS_CELLS = 64
UNVOUCHED = 100.0

Level = TypeVar("Level", float, Floats)


@dataclass(frozen=True)
class Surface:
    """The noise-free pulse as K whitened coefficients: bicubic patches in size and arrival.

    patches: (size segments, arrival segments, 16, K). Entry 4i + j multiplies
        (size - the segment's first knot)**i * (arrival - the segment's middle)**j.
    size_knots: (size segments + 1,), from 0 to 1.
    arrival_range: (2,), split evenly into the arrival segments.
    first_guess: (2, K), linear first guesses of size and of size * arrival.
    first_order: take the energy tangent at the mean arrival, as the paper does.
    """

    patches: Floats
    size_knots: Floats
    arrival_range: Floats
    first_guess: Floats
    first_order: bool = False

    @property
    def components(self) -> int:
        return int(self.patches.shape[-1])


@dataclass(frozen=True)
class Limits(Generic[Level]):
    """Where a filter holds: numbers for one channel, or arrays over a batch. Levels are in raw units."""

    energy_low: Level  # the trusted range, in eV
    energy_high: Level
    no_pulse_size: Level  # a smaller size is no pulse
    no_pulse_rms: Level  # the same, as the pulse rms in Dastard's summaries
    tail_slope: Level  # a greater fall across the pretrigger samples is a tail
    baseline: Level  # at which the drift correction is zero
    drift_low: Level  # that correction is held constant beyond these distances from `baseline`
    drift_high: Level
    flux_quantum: Level
    signed: Level  # whether the calibration run's samples were
    ceiling: Level  # the level at which pulses were seen to be clipped, read as unsigned; or NO_CEILING
    near_miss: Level  # a residual up to this share of the peak may come from a trigger that has moved


class Weights(NamedTuple):
    """The vectors that a record of N samples is multiplied by."""

    projectors: Floats  # (K, N): onto the surface's coefficients
    directions: Floats  # (K, N): orthonormal, with zero mean; the raw pulse of each coefficient
    optimal: Floats  # (N,): the constrained optimal filter
    baseline: Floats  # (N,): the pretrigger mean
    slope: Floats  # (N,): the fall across the pretrigger samples


class SizeTable(NamedTuple):
    """Functions of size. A bank holds them on an even grid of TABLE_CELLS + 1 points from 0 to 1."""

    energy: Floats
    sigma: Floats  # the predicted standard deviation of `energy`
    height: Floats  # the optimal filter's output for the model pulse
    residual_typical: Floats  # of a clean pulse
    residual_limit: Floats
    peak: Floats  # the model pulse's furthest sample from the baseline, with its sign
    unknown: Floats  # 1 where the lines are too far apart to give a scale, and otherwise 0
    earliest: Floats  # of the arrivals that the model saw
    latest: Floats


class Corrections(NamedTuple):
    """Gains for a unit of each of some terms, on an even grid of CORRECTION_CELLS + 1 sizes from 0 to 1."""

    tangent: Floats  # (sizes, CORRECTION_TERMS): of `energy`, for `correction_terms`
    optimal: Floats  # likewise, of `energy_optimal`
    residual: Floats  # (sizes, CORRECTION_TERMS + K + 1): of a lone pulse's `energy`, for `residual_terms`


class Alignment(NamedTuple):
    """For a wandering trigger: records are delayed by whole samples, until pulses start at `latest`."""

    start: int  # the onset is looked for between these samples
    stop: int
    polarity: int
    floor: float  # a pulse has begun once it passes this level plus this fraction of its height
    fraction: float
    earliest: int
    latest: int
    mean_delay: float  # in the calibration run


@dataclass(frozen=True)
class Crowding(Generic[Level]):
    """How close pulses are found and bounded. Levels are raw and upward; places and times are in samples."""

    polarity: Level
    quiet: Level  # a pulse may start from here on
    risen: Level  # an edge from here on is another pulse's
    edge_lag: Level  # in blocks of EDGE_BLOCK samples: the time over which a climb is measured
    edge_height: Level  # the least climb that is an edge
    guard: Level  # left out at a short record's end, where the next pulse may have begun
    transient: Level  # from an earlier edge until that pulse is only a tail
    fall: Level  # a tail's time constant
    memory: Level  # after this long, the tallest pulse has left nothing that matters
    forgotten: Level  # which is this level
    height: Level  # the unit of `tail`: the tallest modelled pulse's peak
    slope_noise: Level  # of the pretrigger slope
    baseline_variance: Level  # of the baseline that quiet records just before predict
    baseline_age: Level  # by when that variance has doubled
    sigma_scale: Level  # a fit's scatter, over what the noise run predicts: pulses change the noise
    usual_chi_squared: Level  # past this, a fit is not as the noise alone would make it
    nearest_gap: Level  # a trigger any nearer is not believed, unless its pulse shows
    swings: Level  # 1 if a tail's level does not tell its slope, as when pulses ring; otherwise 0
    lowest_tail: Level  # how far below the baseline a tail is modelled, in units of `height`
    # The slow tails, whose shares are 0 if there are none: see `filtering.pileup.warmth`.
    top: Level  # where the usual pulse is tallest
    compression: Level
    saturation: Level
    hidden: Level
    slow_fall: Level
    slow_share: Level
    slower_fall: Level
    slower_share: Level
    usual_warmth: Level  # under the pulses that the lone model is of
    warmth_error: Level  # over `Warm.unsure`
    shared_error: Level  # `energy_sigma` is at least this many times the error that like events share


class Recovery(NamedTuple):
    """A pulse on a tail, as L coefficients, and how to fit it within a window of its record.

    `tail` is the level that earlier pulses leave at the onset, in units of `Crowding.height`.
    """

    starts: Floats  # (WINDOW_STARTS,): the samples at which a window can start, rising
    ends: Floats  # (WINDOW_ENDS,): and end
    tallest: Floats  # (WINDOW_STARTS,): the largest `tail` that is modelled back to each start
    basis: Floats  # (L, N): upward pulses; a record is a sum of these
    projectors: Floats  # (L, N)
    constant: Floats  # (L,): the coefficients of a level of 1
    mixing: Floats  # (shape factors, K + 1, L): from the surface's coefficients and 1
    # (starts, ends, L(L + 1) / 2): lower triangles, by rows, that make a window's projections' noise white
    whiteners: Floats
    # (starts + ends, L, L): an end's less a start's takes coefficients to that window's projections
    overlaps: Floats
    size_shift: Floats  # SHIFT_TERMS: added to size, times `shift_terms`
    shift_root: Floats  # (shift terms, m): R, where the shift's coefficients have the covariance R R^T
    # (SHIFT_CELLS, SHIFT_CELLS): a further error of the shift, over `tail`, by sqrt(tail) and size. It is
    # zero unless the bank is from release 0.2 or 0.3, which could keep this table in place of R.
    shift_sigma: Floats


@dataclass(frozen=True)
class Diagnostics:
    """What the report plots."""

    noise_density: Floats  # at the frequencies of `Noise.spectrum`
    fwhm_optimal: Floats  # on the grid of `SizeTable`
    scale_error: Floats  # likewise: the energy's standard error
    coefficients: Floats  # (n, K), of some calibration pulses
    spectrum: Floats  # the calibration run's good events, in even bins from 0 to the table's last energy
    gain_history: Floats  # its gain over the gain at its end, at even steps through its records


@dataclass(frozen=True)
class ChannelFilter:
    """Everything that turns one channel's records into events.

    Filtering needs neither `summary` nor `diagnostics`.
    """

    channel: int
    index: int | None  # on Dastard's wire
    geometry: Geometry
    surface: Surface
    limits: Limits[float]
    weights: Weights
    norms: Floats  # (K,): the raw length of a unit of each coefficient
    optimal_response: Floats  # (K,): the optimal filter's output for a unit of each coefficient
    by_size: SizeTable
    by_height: Floats  # (TABLE_CELLS + 1,): energy, on an even grid of that output from 0 to 1
    corrections: Corrections
    alignment: Alignment | None = None
    crowding: Crowding[float] | None = None  # without these two, close pulses are only flagged
    recovery: Recovery | None = None
    classes: Floats | None = None  # (CLASS_WAYS, CLASS_CELLS): see `filtering.vouching`
    summary: ChannelSummary = field(default_factory=no_summary)
    diagnostics: Diagnostics | None = None

    @property
    def basis(self) -> Floats:
        """(K, N): the raw pulse for a unit of each coefficient, with zero mean."""
        return self.weights.directions * self.norms[:, None]


@dataclass(frozen=True)
class Bank:
    """Filters by channel number, and the reason for each channel that has none.

    `id` comes from the file's checksum, so it is empty until the bank is saved.
    """

    channels: dict[int, ChannelFilter]
    failed: dict[int, str] = field(default_factory=dict)
    provenance: dict[str, Any] = field(default_factory=dict)
    id: str = ""

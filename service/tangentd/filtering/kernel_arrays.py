"""An engine's arrays, as the compiled path takes them. The large ones are shared, and not copied."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from tangentd import bank
from tangentd.arrays import Floats, Ints, Rows, Samples
from tangentd.bank import Alignment, ChannelFilter, Crowding, Limits
from tangentd.filtering.duplicates import Duplicates
from tangentd.filtering.lone import LoneFitter
from tangentd.filtering.pileup.crowded import CrowdedPass
from tangentd.filtering.pileup.recovery import NO_CROWDING
from tangentd.filtering.pileup.stitching import Stitcher
from tangentd.filtering.pileup.windows import COORDINATES
from tangentd.filtering.size_tables import SizeTables
from tangentd.filtering.surfaces import Surfaces
from tangentd.records import aligned

_COUNTS = (
    "channel",
    "samples",
    "components",
    "weights_at",
    "pretrigger",
    "centre",
    "first_order",
    "aligned",
    "recovers",
    "place",
    "coefficients",
    "factors",
    "tails_at",
)
_LEVELS = (
    *(field.name for kind in (Limits, Crowding) for field in dataclasses.fields(kind)),
    *(f"align_{name}" for name in Alignment._fields),
    *("arrival_low", "arrival_high", "arrival_width", "arrival_last", "duplicate_reach"),
)
CHANNEL = np.dtype([*((name, "i8") for name in _COUNTS), *((name, "f8") for name in _LEVELS)], align=True)
Channel = Any  # one row of those


class Models(NamedTuple):
    """Those of `Projector`, `Surfaces`, `LoneFitter` and `SizeTables`."""

    weights: Floats
    patches: Floats
    first_patch: Ints
    knot: Floats
    first_guess: Floats
    norms: Floats
    optimal_response: Floats
    by_size: Floats
    by_height: Floats
    corrections: Floats


class Tails(NamedTuple):
    """Those of `WindowFitter`."""

    weights: Floats
    starts: Floats
    ends: Floats
    tallest: Floats
    constant: Floats
    mixing: Floats
    whiteners: Floats
    overlaps: Floats
    shift: Floats
    shift_sigma: Floats
    shift_root: Floats


class Memory(NamedTuple):
    """What `Stitcher`, `Baselines`, `Warmth` and `Duplicates` keep of each channel's last records."""

    presamples: Ints
    ends: Samples
    last: Ints
    baselines: Floats
    warmth: Floats
    rings: Floats
    written: Ints
    newest: Floats


class Scratch(NamedTuple):
    raw: Samples  # (3, N)
    levels: Floats  # (2, N)
    small: Floats  # rows of numbers for each coefficient
    flat_small: Floats  # the same, as one row
    wide: Floats  # rows for mixing
    window: Floats  # (2, L L): its overlap and its responses
    matrix: Floats  # (5, 5) float64
    vectors: Floats  # (3, 5) float64
    shift_factors: Floats  # float64


class KernelArrays(NamedTuple):
    channels: Rows  # of `CHANNEL`
    models: Models
    tails: Tails
    memory: Memory
    scratch: Scratch


@functools.cache
def no_channels() -> KernelArrays:
    """Empty arrays of the kinds that every engine has."""

    def empty(kinds: str) -> list[Any]:
        """Each word is a numpy type code and a number of dimensions."""
        return [np.zeros((0,) * int(kind[1]), kind[0]) for kind in kinds.split()]

    return KernelArrays(
        channels=np.zeros(0, CHANNEL),
        models=Models(*empty("f1 f3 i2 f2 f3 f2 f2 f2 f2 f2")),
        tails=Tails(*empty("f1 f2 f2 f2 f2 f2 f4 f3 f3 f3 f2")),
        memory=Memory(*empty("l1 H2 l2 d3 d2 d2 l1 d1")),
        scratch=Scratch(*empty("H2 f2 f2 f1 f2 f2 d2 d2 d2")),
    )


def _channel_rows(channels: Sequence[ChannelFilter]) -> Rows:
    rows = np.zeros(len(channels), CHANNEL)
    levels = []
    for channel in channels:
        crowding = dataclasses.astuple(channel.crowding or NO_CROWDING)
        levels.append(
            [*vars(channel.limits).values(), *crowding, *(channel.alignment or [0] * len(Alignment._fields))]
        )
    for name, column in zip(_LEVELS, np.array(levels, np.float32).T, strict=False):
        rows[name] = column
    for name, value_of in {
        "channel": lambda c: c.channel,
        "samples": lambda c: c.geometry.samples,
        "components": lambda c: c.surface.components,
        "pretrigger": lambda c: len(np.trim_zeros((c.weights.baseline != 0) | (c.weights.slope != 0), "b")),
        "aligned": lambda c: c.alignment is not None,
        "recovers": lambda c: c.recovery is not None,
        "coefficients": lambda c: len(c.recovery.basis) if c.recovery else 0,
        "factors": lambda c: len(c.recovery.mixing) if c.recovery else 0,
    }.items():
        rows[name] = [value_of(channel) for channel in channels]
    return rows


def gather(
    channels: Sequence[ChannelFilter],
    *,
    surfaces: Surfaces,
    tables: SizeTables,
    lone: LoneFitter,
    crowded: CrowdedPass | None,
    stitcher: Stitcher,
    duplicates: Duplicates,
) -> KernelArrays:
    rows = _channel_rows(channels)
    rows["weights_at"] = lone.project.weights.offsets
    rows["centre"] = lone.project.centre
    rows["first_order"] = surfaces.first_order
    rows["duplicate_reach"] = duplicates.reach
    rows["arrival_low"], rows["arrival_high"], rows["arrival_width"], rows["arrival_last"] = surfaces.arrival
    models = Models(
        weights=lone.project.weights.block,
        patches=surfaces.patches,
        first_patch=surfaces.first_patch,
        knot=surfaces.knot,
        first_guess=surfaces.first_guess,
        norms=lone.norms,
        optimal_response=lone.optimal_response,
        by_size=tables.size_rows,
        by_height=tables.height_rows,
        corrections=tables.corrections,
    )
    tails = no_channels().tails
    if crowded:
        fitter = crowded.recoverer.fitter
        rows["place"] = fitter.place
        rows["tails_at"] = fitter.weights.offsets
        tails = Tails(
            weights=fitter.weights.block,
            starts=fitter.starts,
            ends=fitter.ends,
            tallest=fitter.tallest,
            constant=fitter.constant,
            mixing=fitter.mixing.reshape(len(fitter.mixing), -1),
            whiteners=fitter.whiteners,
            overlaps=fitter.overlaps.reshape(*fitter.overlaps.shape[:2], -1),
            shift=fitter.shift,
            shift_sigma=fitter.shift_sigma,
            shift_root=fitter.shift_root.reshape(len(fitter.mixing), -1),
        )
    memory = Memory(
        presamples=stitcher.presamples,
        ends=stitcher.ends,
        last=stitcher.last,
        baselines=crowded.baselines.known if crowded else no_channels().memory.baselines,
        warmth=crowded.warmth.kept if crowded else no_channels().memory.warmth,
        rings=duplicates.rings,
        written=duplicates.written,
        newest=duplicates.newest,
    )
    return KernelArrays(
        channels=rows,
        models=Models._make(map(np.ascontiguousarray, models)),
        tails=Tails._make(map(np.ascontiguousarray, tails)),
        memory=memory,
        scratch=new_scratch(rows, tails),
    )


def new_scratch(channels: Rows, tails: Tails) -> Scratch:
    samples = int(channels["samples"].max())
    width = samples + -samples % 32  # so that every row starts on a cache line
    most = 2 * bank.MAX_COMPONENTS
    small = np.zeros((24, most), np.float32)
    return Scratch(
        raw=aligned(3 * width, np.uint16).reshape(3, -1),
        levels=aligned(2 * width, np.float32).reshape(2, -1),
        small=small,
        flat_small=small.reshape(-1),
        wide=np.zeros((3, most * (bank.MAX_COMPONENTS + 1)), np.float32),
        window=np.zeros((2, tails.constant.shape[1] ** 2), np.float32),
        matrix=np.zeros((COORDINATES, COORDINATES)),
        vectors=np.zeros((3, COORDINATES)),
        shift_factors=np.zeros((3, bank.SHIFT_FACTORS + 1)),
    )

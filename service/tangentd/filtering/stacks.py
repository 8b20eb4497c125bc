"""An engine's arrays, as the compiled path takes them. The large ones are shared, and not copied."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from tangentd import bank
from tangentd.bank import Alignment, ChannelFilter, Crowding, Limits
from tangentd.filtering.crowded import CrowdedPass
from tangentd.filtering.duplicates import Duplicates
from tangentd.filtering.lone import LoneFitter
from tangentd.filtering.stitching import Stitcher
from tangentd.filtering.surfaces import Surfaces
from tangentd.filtering.tables import Tables
from tangentd.records import Array, aligned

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
    weights: Array
    patches: Array
    first_patch: Array
    knot: Array
    start: Array
    norms: Array
    response: Array
    by_size: Array
    by_height: Array
    corrections: Array


class Tails(NamedTuple):
    weights: Array
    starts: Array
    ends: Array
    tallest: Array
    constant: Array
    mixing: Array
    whiteners: Array
    overlaps: Array
    shift: Array
    doubt: Array


class Memory(NamedTuple):
    """What is kept of each channel's last records."""

    presamples: Array
    ends: Array
    last: Array
    baselines: Array
    rings: Array
    written: Array
    newest: Array


class Scratch(NamedTuple):
    raw: Array  # (3, N) uint16
    levels: Array  # (2, N)
    small: Array  # rows of numbers for each coefficient
    wide: Array  # rows for mixing
    window: Array  # (2, L, L rounded up to 4): its overlap and its responses
    matrix: Array  # (4, 4) float64
    vectors: Array  # (3, 4) float64


class Stacks(NamedTuple):
    channels: Array
    models: Models
    tails: Tails
    memory: Memory
    scratch: Scratch


@functools.cache
def no_channels() -> Stacks:
    """Empty arrays of the kinds that every engine has."""

    def empty(kinds: str) -> list[Array]:
        return [np.zeros((0,) * int(kind[1]), kind[0]) for kind in kinds.split()]

    return Stacks(
        np.zeros(0, CHANNEL),
        Models(*empty("f1 f3 i2 f2 f3 f2 f2 f2 f2 f2")),
        Tails(*empty("f1 f2 f2 f2 f2 f2 f4 f4 f3 f3")),
        Memory(*empty("l1 H2 l2 d3 d2 l1 d1")),
        Scratch(*empty("H2 f2 f2 f2 f3 d2 d2")),
    )


def _channel_rows(channels: Sequence[ChannelFilter]) -> Array:
    rows = np.zeros(len(channels), CHANNEL)
    levels = []
    for channel in channels:
        crowding = (
            dataclasses.astuple(channel.crowding)
            if channel.crowding
            else [1] * len(dataclasses.fields(Crowding))
        )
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
    }.items():
        rows[name] = [value_of(channel) for channel in channels]
    return rows


def gather(
    channels: Sequence[ChannelFilter],
    surfaces: Surfaces,
    tables: Tables,
    lone: LoneFitter,
    optimal_response: Array,
    crowded: CrowdedPass | None,
    stitcher: Stitcher,
    duplicates: Duplicates,
) -> Stacks:
    rows = _channel_rows(channels)
    rows["weights_at"] = lone.project.weights.offsets
    rows["centre"] = lone.project.centre
    rows["first_order"] = surfaces.first_order
    rows["duplicate_reach"] = duplicates.reach
    rows["arrival_low"], rows["arrival_high"], rows["arrival_width"], rows["arrival_last"] = surfaces.arrival
    models = Models(
        lone.project.weights.block,
        surfaces.patches,
        surfaces.first_patch,
        surfaces.knot,
        surfaces.start,
        lone.norms,
        optimal_response,
        tables.size_rows,
        tables.height_rows,
        tables.corrections,
    )
    tails = no_channels().tails
    baselines = no_channels().memory.baselines
    if crowded:
        own = crowded.recoverer.fitter
        baselines = crowded.baselines.known
        rows["place"] = own.place
        rows["tails_at"] = own.weights.offsets
        tails = Tails(
            own.weights.block,
            own.starts,
            own.ends,
            own.tallest,
            own.constant,
            own.mixing.reshape(len(own.mixing), -1),
            own.whiteners,
            own.overlaps,
            own.shift,
            own.doubt,
        )
    memory = Memory(
        stitcher.presamples,
        stitcher.ends,
        stitcher.last,
        baselines,
        duplicates.rings,
        duplicates.written,
        duplicates.newest,
    )
    width = (int(rows["samples"].max()) + 31) // 32 * 32
    most = 2 * bank.MAX_COMPONENTS
    scratch = Scratch(
        aligned(3 * width, np.uint16).reshape(3, -1),
        aligned(2 * width, np.float32).reshape(2, -1),
        np.zeros((20, most), np.float32),
        np.zeros((2, most * (bank.MAX_COMPONENTS + 1)), np.float32),
        np.zeros((2, count := tails.constant.shape[1], count + -count % 4), np.float32),
        np.zeros((4, 4)),
        np.zeros((3, 4)),
    )
    return Stacks(
        rows,
        Models(*map(np.ascontiguousarray, models)),
        Tails(*map(np.ascontiguousarray, tails)),
        memory,
        scratch,
    )

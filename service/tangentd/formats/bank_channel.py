"""A channel's filter as JSON and named arrays, and the checks that a stored one must pass."""

import math
from typing import Any, cast

import numpy as np

from tangentd import bank as layout
from tangentd.bank import (
    Alignment,
    ChannelFilter,
    Corrections,
    Crowding,
    Diagnostics,
    Limits,
    Recovery,
    SizeTable,
    Surface,
    Weights,
)
from tangentd.errors import FormatError
from tangentd.formats import bank_keys as keys
from tangentd.formats.left_on_disk import OnDisk
from tangentd.records import MAX_SAMPLES, Array, Geometry
from tangentd.summary import ChannelSummary

DIAGNOSTIC = keys.DIAGNOSTICS.prefix


def require(condition: object, complaint: str) -> None:
    if not condition:
        raise FormatError(complaint)


def flatten(channel: ChannelFilter) -> tuple[dict[str, Any], dict[str, Array]]:
    meta = {
        "channel": channel.channel,
        "index": channel.index,
        "geometry": keys.GEOMETRY.stored(channel.geometry),
        "limits": keys.LIMITS.stored(channel.limits),
        "first_order": channel.surface.first_order,
        "alignment": keys.ALIGNMENT.stored(channel.alignment) or None,
        "crowding": keys.CROWDING.stored(channel.crowding) or None,
        "summary": channel.summary,
    }
    arrays = {
        **keys.FILTER.stored(channel),
        **keys.SURFACE.stored(channel.surface),
        **keys.WEIGHTS.stored(channel.weights),
        **keys.BY_SIZE.stored(channel.by_size),
        **keys.RECOVERY.stored(channel.recovery),
        **keys.CORRECTIONS.stored(channel.corrections),
        **keys.DIAGNOSTICS.stored(channel.diagnostics),
    }
    return meta, arrays | ({} if channel.classes is None else {keys.CLASSES: channel.classes})


def restore(meta: dict[str, Any], arrays: dict[str, Array]) -> ChannelFilter:
    aligned = meta["alignment"] is not None
    recovers = bool(meta.get("crowding"))
    plotted = any(name.startswith(DIAGNOSTIC) for name in arrays)
    channel = ChannelFilter(
        channel=meta["channel"],
        index=meta["index"],
        geometry=Geometry(**keys.GEOMETRY.loaded(meta["geometry"])),
        surface=Surface(**keys.SURFACE.loaded(arrays), first_order=bool(meta["first_order"])),
        limits=Limits(**keys.LIMITS.loaded(meta["limits"])),
        weights=Weights(**keys.WEIGHTS.loaded(arrays)),
        by_size=SizeTable(**keys.BY_SIZE.loaded(arrays)),
        alignment=Alignment(**keys.ALIGNMENT.loaded(meta["alignment"])) if aligned else None,
        corrections=Corrections(**keys.CORRECTIONS.loaded(arrays)),
        crowding=Crowding(**keys.CROWDING.loaded(meta["crowding"])) if recovers else None,
        recovery=Recovery(**keys.RECOVERY.loaded(arrays)) if recovers else None,
        classes=arrays.get(keys.CLASSES),
        summary=cast(ChannelSummary, dict(meta["summary"])),
        diagnostics=Diagnostics(**keys.DIAGNOSTICS.loaded(arrays)) if plotted else None,
        **keys.FILTER.loaded(arrays),
    )
    try:
        _check_numbers(channel)
        _check_arrays(channel)
    except FormatError as error:
        raise FormatError(f"channel {channel.channel}: {error}") from error
    return channel


def _whole(value: object, limit: int) -> bool:
    return type(value) is int and 0 <= value < limit


def _check_numbers(channel: ChannelFilter) -> None:
    geometry = channel.geometry
    limits = channel.limits
    require(_whole(channel.channel, 1 << 32), "its number is out of range")
    require(channel.index is None or _whole(channel.index, 1 << 16), "its index is out of range")
    lengths = _whole(geometry.samples, MAX_SAMPLES + 1) and _whole(geometry.presamples, geometry.samples)
    require(lengths and 0 < geometry.sample_period_s < 1e3, "its record geometry is impossible")
    require(all(abs(value) < 1e30 for value in vars(limits).values()), "its limits hold NaN or infinity")
    require(limits.flux_quantum > 0 and 0 <= limits.energy_low < limits.energy_high, "its limits are absurd")
    if rule := channel.alignment:
        places = rule.start, rule.earliest, rule.latest, rule.stop
        ordered = all(_whole(place, geometry.samples + 1) for place in places) and sorted(places) == [*places]
        require(ordered and rule.start < rule.latest < rule.stop, "its alignment lies outside its records")
        require(all(abs(value) < 1e30 for value in rule), "its alignment holds NaN or infinity")


def _check_arrays(channel: ChannelFilter) -> None:
    surface = channel.surface
    size_segments, arrival_segments, _, components = surface.patches.shape
    require(
        size_segments and arrival_segments and 2 <= components <= layout.MAX_COMPONENTS,
        "its model has a bad shape",
    )
    expected: dict[str, tuple[Array, tuple[int, ...]]] = {
        "patches": (surface.patches, (size_segments, arrival_segments, 16, components)),
        "size_knots": (surface.size_knots, (size_segments + 1,)),
        "arrival_range": (surface.arrival_range, (2,)),
        "start": (surface.first_guess, (2, components)),
        "norms": (channel.norms, (components,)),
        "optimal_response": (channel.optimal_response, (components,)),
        "by_height": (channel.by_height, (layout.TABLE_CELLS + 1,)),
    }
    for name, array in channel.weights._asdict().items():
        rows = (components,) if name in ("projectors", "directions") else ()
        expected[f"weights/{name}"] = array, (*rows, channel.geometry.samples)
    for name, array in channel.by_size._asdict().items():
        expected[f"by_size/{name}"] = array, (layout.TABLE_CELLS + 1,)
    for name, array in channel.corrections._asdict().items():
        terms = layout.CORRECTION_TERMS + (components + 1) * (name == "residual")
        expected[f"corrections/{name}"] = array, (layout.CORRECTION_CELLS + 1, terms)
    if recovery := channel.recovery:
        count = len(recovery.constant)
        samples = channel.geometry.samples
        windows = layout.WINDOW_STARTS, layout.WINDOW_ENDS
        terms = math.prod(layout.SHIFT_TERMS)
        shapes = {
            "starts": windows[:1],
            "ends": windows[1:],
            "tallest": windows[:1],
            "basis": (count, samples),
            "projectors": (count, samples),
            "constant": (count,),
            "mixing": (len(layout.SHAPE_POWERS), components + 1, count),
            "whiteners": (*windows, count * (count + 1) // 2),
            "overlaps": (sum(windows), count, count),
            "size_shift": layout.SHIFT_TERMS,
            "shift_root": (terms, min(recovery.shift_root.shape[-1], terms)),
            "shift_sigma": (layout.SHIFT_CELLS, layout.SHIFT_CELLS),
        }
        expected |= {f"recovery/{name}": (getattr(recovery, name), shape) for name, shape in shapes.items()}
    if channel.classes is not None:
        expected["classes"] = channel.classes, (layout.CLASS_WAYS, layout.CLASS_CELLS)
    for name, (array, shape) in expected.items():
        require(array.shape == shape, f"{name} has shape {array.shape}, not {shape}")
        require(isinstance(array, OnDisk) or np.isfinite(array).all(), f"{name} holds NaN or infinity")
    knots = surface.size_knots
    energy = channel.by_size.energy
    require(knots[0] == 0 and knots[-1] == 1 and (knots[1:] > knots[:-1]).all(), "its knots are out of order")
    require(surface.arrival_range[0] < surface.arrival_range[1], "its arrival range is empty")
    require((energy[1:] > energy[:-1]).all(), "its calibration is not monotonic")
    if channel.recovery and channel.crowding:
        _check_recovery(channel.recovery, channel.crowding, channel.geometry.samples)


def _check_recovery(recovery: Recovery, crowding: Crowding[float], samples: int) -> None:
    require(0 < len(recovery.constant) <= 2 * layout.MAX_COMPONENTS, "its model of tails has a bad shape")
    require(all(abs(value) < 1e30 for value in vars(crowding).values()), "its crowding holds NaN or infinity")
    places = np.concatenate([[0], recovery.starts, [crowding.quiet - 1], recovery.ends, [samples]])
    lag = 1 <= crowding.edge_lag <= samples // (4 * layout.EDGE_BLOCK)
    require(
        (np.diff(places) >= 0).all() and crowding.quiet >= layout.EDGE_BLOCK and lag,
        "its windows lie outside its records",
    )
    require(
        min(crowding.height, crowding.fall, crowding.baseline_variance, crowding.baseline_age) > 0
        and min(crowding.slow_fall, crowding.slower_fall) > 0
        and 0 <= crowding.top < samples,
        "its crowding is absurd",
    )

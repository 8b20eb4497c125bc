"""The `status` reply: the books as plain values, and what in them an operator should act on."""

import collections
import time
from collections.abc import Callable, Mapping, Sequence
from typing import cast

import numpy as np

from tangentd.formats.messages import LiveCounts
from tangentd.formats.status import ChannelStatus, Status, UnfilteredIndex, UpstreamStatus
from tangentd.formats.text import format_channels
from tangentd.monitoring.advice import drift_warnings, misfit_warnings
from tangentd.records import Array
from tangentd.serving.accounting.health import CUT, REASONS, ChannelHealth
from tangentd.serving.accounting.upstream import UpstreamLoss
from tangentd.tracking.drift import DriftReport

_RECENT_S = 60.0
_SILENCE_S = 10.0
_MAX_UNFILTERED = 4096


def _upstream_lost(
    health: ChannelHealth, index_of: Mapping[int, int], upstream: UpstreamLoss
) -> tuple[Array, Array]:
    """By slot: the triggers that Dastard counted, and those of them that never came."""
    indices = np.array([index_of.get(number, -1) for number in health.numbers.tolist()])
    return upstream.triggers[indices] * (indices >= 0), upstream.lost(indices) * (indices >= 0)


def live_counts(health: ChannelHealth, index_of: Mapping[int, int], upstream: UpstreamLoss) -> LiveCounts:
    photons = health.photons(_upstream_lost(health, index_of, upstream)[1])
    return LiveCounts(health.numbers, health.good.copy(), photons)


def channel_rows(
    health: ChannelHealth,
    index_of: Mapping[int, int],
    enabled: Array,
    doubts: Mapping[int, list[str]],
    upstream: UpstreamLoss,
    drift: DriftReport,
) -> tuple[list[ChannelStatus], UpstreamStatus | None, LiveCounts]:
    """Each channel's figures; and their upstream loss and live fraction in all."""
    live = live_counts(health, index_of, upstream)
    triggers, lost = _upstream_lost(health, index_of, upstream)
    columns = health.columns(time.monotonic())
    measured = bool(upstream.triggers.any())
    columns["index"] = [index_of.get(number) for number in columns["channel"]]
    columns["enabled"] = enabled.tolist()
    columns["doubts"] = [doubts.get(number, []) for number in columns["channel"]]
    columns["upstream_lost"] = lost.tolist() if measured else [None] * len(lost)
    columns |= {name: values.tolist() for name, values in drift._asdict().items()}
    columns["photons"] = live.photons.tolist()
    columns["live_fraction"] = [
        good / total if total else None
        for good, total in zip(columns["good"], columns["photons"], strict=True)
    ]
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    totals = UpstreamStatus(triggers=int(triggers.sum()), lost=int(lost.sum())) if measured else None
    return cast(list[ChannelStatus], rows), totals, live


def unfiltered_rows(counts: collections.Counter[int], names: Sequence[str]) -> list[UnfilteredIndex]:
    return [
        {"index": index, "name": names[index][:40] if index < len(names) else None, "records": count}
        for index, count in sorted(counts.most_common(_MAX_UNFILTERED))
    ]


def warnings_for(status: Status, last_trouble: dict[str, float]) -> list[str]:
    source = status["source"]
    dastard = status["dastard"]
    channels = status["channels"]
    recent = [kind for kind, when in last_trouble.items() if time.monotonic() - when < _RECENT_S]
    warnings = []
    if not source["connected"]:
        warnings.append(
            f"the source {source['endpoint']} is not connected"
            + (f": {source['problem']}" if source["problem"] else "")
        )
    elif (
        silence := source["silent_s"] if source["silent_s"] is not None else status["uptime_s"]
    ) > _SILENCE_S:
        warnings.append(f"no records for {silence:.0f} s")
    if 0 < source["sockets_connected"] < source["sockets"] and status["uptime_s"] > _SILENCE_S:
        warnings.append(f"only {source['sockets_connected']} of {source['sockets']} sockets reach the source")
    if "cut" in recent:
        warnings.append(CUT)
    if source["summaries_connected"] is False:
        warnings.append("Dastard's summaries are not connected: the cross-talk cut does not see other shards")
    if dastard and not dastard["state_certain"]:
        warnings.append(
            f"the state {status['state']!r} may be out of date, since the service joined during a run; set "
            "it again"
        )
    if dastard and dastard["group_triggers"]:
        warnings.append(
            "with group triggers, it is unknown whether records are lost before they reach the service"
        )
    if dastard and dastard["data_drops"]:
        warnings.append(
            f"Dastard's hardware has dropped data {dastard['data_drops']} times, and filled in the samples"
        )
    if dastard and dastard["running"] is False:
        warnings.append("Dastard's source is stopped")
    elif dastard and source["connected"] and not dastard["names_confirmed"]:
        basis = (
            "its earlier names, and events are flagged"
            if dastard["names"]
            else "the indices stored in the bank"
        )
        warnings.append(f"Dastard has not named its channels: filters are matched by {basis}")
    if "dropped" in recent:
        warnings.append(f"overloaded: {status['records']['dropped']} records dropped so far; add shards")
    warnings += [f"records are being rejected: {REASONS[kind]}" for kind in recent if kind in REASONS]
    warnings += misfit_warnings(
        [c["channel"] for c in channels if c["stale"]],
        [c["channel"] for c in channels if c["piled_up"]],
        {c["channel"]: c["trigger_moved"] for c in channels if c["trigger_moved"]},
        {c["channel"]: c["gain_error"] for c in channels if c["gain_error"]},
    )
    by_channel: dict[str, Callable[[ChannelStatus], object]] = {
        "records were lost before reaching the service on channels {}": lambda c: c["upstream_lost"],
        "channels {} have fallen silent while the others count": lambda c: c["silent"] and c["enabled"],
        "channels {} of the bank are not among the source's channels": lambda c: c["index"] is None,
    }
    for message, applies in by_channel.items():
        if numbers := [channel["channel"] for channel in channels if applies(channel)]:
            warnings.append(message.format(format_channels(numbers)))
    warnings += drift_warnings(
        status["tracking"],
        {channel["channel"]: channel["line_shift"] for channel in channels if channel["line_shift"]},
        [channel["channel"] for channel in channels if channel["baseline_outside"]],
        [channel["channel"] for channel in channels if channel["holding"]],
    )
    if kept := status["not_recalibrated"]:
        warnings.append(
            f"channels {format_channels(kept)} keep an earlier filter, because their last calibration "
            "failed; 'tangentd inspect --json' says why"
        )
    if doubted := [channel for channel in channels if channel["doubts"]]:
        first = doubted[0]
        listed = format_channels(channel["channel"] for channel in doubted)
        warnings.append(
            f"the bank's build had doubts about channels {listed}, which 'tangentd inspect' lists; "
            f"in channel {first['channel']}, {first['doubts'][0]}"
        )
    return warnings

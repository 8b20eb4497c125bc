"""The `status` reply: the books as plain values, and what in them an operator should act on."""

import collections
import time
from collections.abc import Callable, Mapping, Sequence
from typing import cast

import numpy as np

from tangentd.formats.status import ChannelStatus, Status, UnfilteredIndex, UpstreamStatus
from tangentd.formats.text import format_channels
from tangentd.records import Array
from tangentd.serving.books.health import REASONS, ChannelHealth
from tangentd.serving.books.upstream import UpstreamLoss

_RECENT_S = 60.0
_SILENCE_S = 10.0
_MAX_UNFILTERED = 4096


def channel_rows(
    health: ChannelHealth,
    index_of: Mapping[int, int],
    enabled: Array,
    doubts: Mapping[int, list[str]],
    upstream: UpstreamLoss,
) -> tuple[list[ChannelStatus], UpstreamStatus | None]:
    """Each channel's figures, and their upstream loss in all."""
    columns = health.columns(time.monotonic())
    columns["index"] = [index_of.get(number) for number in columns["channel"]]
    columns["enabled"] = enabled.tolist()
    columns["doubts"] = [doubts.get(number, []) for number in columns["channel"]]
    placed = np.array([index is not None for index in columns["index"]])
    indices = np.array([index or 0 for index in columns["index"]])
    totals = None
    columns["upstream_lost"] = [None] * len(indices)
    if upstream.triggers.any():
        lost = upstream.lost(indices) * placed
        columns["upstream_lost"] = lost.tolist()
        totals = UpstreamStatus(triggers=int(upstream.triggers[indices[placed]].sum()), lost=int(lost.sum()))
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    return cast(list[ChannelStatus], rows), totals


def unfiltered_rows(counts: collections.Counter[int], names: Sequence[str]) -> list[UnfilteredIndex]:
    return [
        {"index": index, "name": names[index][:40] if index < len(names) else None, "records": count}
        for index, count in sorted(counts.most_common(_MAX_UNFILTERED))
    ]


def warnings_for(status: Status, last_trouble: dict[str, float]) -> list[str]:
    source, dastard, channels = status["source"], status["dastard"], status["channels"]
    recent = [kind for kind, when in last_trouble.items() if time.monotonic() - when < _RECENT_S]
    warnings = []
    if not source["connected"]:
        warnings.append(f"the source {source['endpoint']} is not connected")
    elif (
        silence := source["silent_s"] if source["silent_s"] is not None else status["uptime_s"]
    ) > _SILENCE_S:
        warnings.append(f"no records for {silence:.0f} s")
    if source["summaries_connected"] is False:
        warnings.append("Dastard's summaries are not connected: the cross-talk cut does not see other shards")
    if dastard and source["connected"] and not dastard["names_confirmed"]:
        basis = (
            "its earlier names, and events are flagged"
            if dastard["names"]
            else "the indices stored in the bank"
        )
        warnings.append(f"Dastard has not named its channels: filters are matched by {basis}")
    if "dropped" in recent:
        warnings.append(f"overloaded: {status['records']['dropped']} records dropped so far; add shards")
    warnings += [f"records are being rejected: {REASONS[kind]}" for kind in recent if kind in REASONS]
    by_channel: dict[str, Callable[[ChannelStatus], object]] = {
        "the bank looks stale for channels {}: residuals are well above the build's; rebuild it": lambda c: c[
            "stale"
        ],
        "records were lost before reaching the service on channels {}": lambda c: c["upstream_lost"],
        "channels {} of the bank are not among the source's channels": lambda c: c["index"] is None,
    }
    for message, applies in by_channel.items():
        if numbers := [channel["channel"] for channel in channels if applies(channel)]:
            warnings.append(message.format(format_channels(numbers)))
    if doubted := [channel for channel in channels if channel["doubts"]]:
        first, listed = doubted[0], format_channels(channel["channel"] for channel in doubted)
        warnings.append(
            f"the bank's build had doubts about channels {listed}, which 'tangentd inspect' lists; "
            f"in channel {first['channel']}, {first['doubts'][0]}"
        )
    return warnings

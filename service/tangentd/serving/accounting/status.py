"""The `status` reply: the accounts as plain values."""

import collections
import time
from collections.abc import Mapping, Sequence
from typing import cast

import numpy as np

from tangentd.formats.messages import LiveCounts
from tangentd.formats.status import ChannelStatus, UnfilteredIndex, UpstreamStatus
from tangentd.records import Array
from tangentd.serving.accounting.health import ChannelHealth
from tangentd.serving.accounting.upstream import UpstreamLoss
from tangentd.tracking.tracker import Report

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
    drift: Report,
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

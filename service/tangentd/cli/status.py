"""`status` replies, laid out for a person."""

import collections
import datetime
from typing import Any, Literal, cast

from rich.console import Group, RenderableType

from tangentd.cli.display import plain, table
from tangentd.formats.status import ChannelStatus, RecordCounts, Status
from tangentd.monitoring.wording import LABELS

_NOTABLE = 0.1  # of a channel's events
_FATES = tuple(RecordCounts.__annotations__)


def _figure(value: float | None, spec: str) -> str:
    return "-" if value is None else format(value, spec)


def _labels(statuses: list[Status]) -> dict[int, list[str]]:
    """What is the matter with each channel."""
    labels = collections.defaultdict(list)
    for status in statuses:
        for condition in status.get("conditions", ()):
            for number in condition["channels"] if condition["kind"] in LABELS else ():
                labels[number].append(LABELS[condition["kind"]].upper())
        for channel in status["channels"]:
            others = {
                "off": not channel["enabled"],
                "not at the source": channel["index"] is None,
                "losing": channel["upstream_lost"] or channel["dropped"],
                "rejecting": channel["rejected"] and channel["enabled"] and not channel["rate"],
            }
            own = labels[channel["channel"]]
            own += [name for name, holds in others.items() if holds]
            if (shares := channel.get("flag_shares")) and LABELS["channels_flagged"].upper() in own:
                own.append(
                    ", ".join(f"{share:.0%} {name}" for name, share in shares.items() if share > _NOTABLE)
                )
    return labels


def _channel_row(channel: ChannelStatus, labels: list[str]) -> tuple[object, ...]:
    return (
        channel["channel"],
        _figure(channel["index"], "d"),
        _figure(channel["events"], ","),
        _figure(channel["rate"], ".1f"),
        _figure(channel["flagged_share"], ".1%"),
        _figure(channel.get("live_fraction"), ".1%"),
        _figure(channel["baseline"], ".0f"),
        _figure(channel["residual_ratio"], ".2f"),
        _figure(channel["upstream_lost"], ","),
        _figure(channel.get("fwhm"), ".2f"),
        _figure(channel.get("shift") or None, "+.1f"),
        ", ".join(labels),
    )


def _heading(endpoint: str, status: Status) -> list[RenderableType]:
    source = status["source"]
    dastard = status["dastard"]
    shard, shards = status["shard"]
    first = [
        endpoint,
        f"bank {status['bank']}",
        f"up {datetime.timedelta(seconds=round(status['uptime_s']))}",
    ]
    first += [f"shard {shard}/{shards}"] * (shards > 1) + [f"state {status['state']}"] * bool(status["state"])
    second = [f"source {source['endpoint']} {'connected' if source['connected'] else 'NOT CONNECTED'}"]
    if dastard:
        activity = "running" if dastard["running"] else "stopped"
        second.append(f"Dastard {activity if dastard['alive'] else 'silent'}")
    if (live := status.get("live_fraction")) is not None:
        second.append(f"live fraction {live:.1%}")
    if status["upstream"]:
        second.append(f"lost upstream {status['upstream']['lost']:,} of {status['upstream']['triggers']:,}")
    if status["crosstalk"]:
        second.append(f"too late for the cross-talk cut {status['crosstalk']['late']:,}")
    warnings = [plain(f"WARNING: {warning}", "bold yellow") for warning in status["warnings"]]
    return [
        plain(" | ".join(first), "bold"),
        plain(" | ".join(second)),
        *(warnings or [plain("Healthy", "bold green")]),
    ]


def _totals(statuses: list[Status], key: Literal["rejected", "flags"]) -> str:
    names = sorted({name for status in statuses for name in status[key]})
    return ", ".join(f"{name} {sum(status[key].get(name, 0) for status in statuses):,}" for name in names)


def render_status(replies: dict[str, dict[str, Any]], most_channels: int) -> Group:
    parts: list[RenderableType] = []
    for endpoint, reply in replies.items():
        parts += (
            _heading(endpoint, cast(Status, reply))
            if reply["ok"]
            else [plain(f"{endpoint}: {reply['error']}", "bold red")]
        )
    statuses = [cast(Status, reply) for reply in replies.values() if reply["ok"]]
    if not statuses:
        return Group(*parts)
    shards = statuses[0]["shard"][1]
    if len({status["bank"] for status in statuses}) > 1:
        parts.append(plain("WARNING: the shards run different banks", "bold yellow"))
    if (present := len({tuple(status["shard"]) for status in statuses})) < shards:
        parts.append(plain(f"These are {present} of {shards} shards"))
    counts = [
        f"{sum(reply['records'][fate] for reply in replies.values() if reply['ok']):,}" for fate in _FATES
    ]
    rate = f"{sum(status['rates']['published'] for status in statuses):,.0f}"
    waits = [
        max(filter(None, (status["latency_ms"][key] for status in statuses)), default=None)
        for key in ("p50", "p99")
    ]
    headings = (*map(str.capitalize, _FATES), "Events/s", "p50 ms", "p99 ms")
    parts.append(table(headings, [(*counts, rate, *(_figure(wait, ".1f") for wait in waits))], left=()))
    totals = {"Rejected": _totals(statuses, "rejected"), "Flags": _totals(statuses, "flags")}
    parts += [plain(f"{label}: {text}") for label, text in totals.items() if text]
    if strays := [stray for status in statuses for stray in status["unfiltered"]]:
        listed = ", ".join(
            f"{stray['name'] or 'index ' + str(stray['index'])} ({stray['records']:,})"
            for stray in strays[:8]
        )
        parts.append(
            plain(f"Records with no filter: {listed}{f' and {len(strays) - 8} more' * (len(strays) > 8)}")
        )
    labels = _labels(statuses)
    channels = sorted(
        (c for status in statuses for c in status["channels"]),
        key=lambda c: (not labels[c["channel"]], c["channel"]),
    )
    rows = [_channel_row(channel, labels[channel["channel"]]) for channel in channels[:most_channels]]
    parts.append(
        table(
            (
                "Channel",
                "Index",
                "Events",
                "Per s",
                "Flagged",
                "Live",
                "Baseline",
                "Residual",
                "Lost",
                "FWHM",
                "Shift",
                "",
            ),
            rows,
            left=(0, 11),
        )
    )
    if len(channels) > most_channels:
        parts.append(plain(f"and {len(channels) - most_channels} more channels (status --all lists them)"))
    return Group(*parts)

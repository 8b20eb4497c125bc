"""What is the matter with a service's stream, from its status."""

import math
from collections.abc import Iterator, Mapping

from tangentd.formats.status import DastardStatus, Status
from tangentd.monitoring.wording import REASONS, Sign

RECENT_S = 60.0  # a loss is a condition for this long after it last happened
_SILENCE_S = 10.0


class _Growth:
    """Which of some running totals have grown lately."""

    def __init__(self) -> None:
        self._totals: dict[int, int] = {}
        self._grew_s: dict[int, float] = {}

    def lately(self, totals: Mapping[int, int], now_s: float) -> list[int]:
        self._grew_s |= {key: now_s for key, total in totals.items() if total > self._totals.get(key, 0)}
        self._totals = dict(totals)
        return [
            key
            for key, total in totals.items()
            if total and now_s - self._grew_s.get(key, -math.inf) < RECENT_S
        ]


class StreamJudge:
    def __init__(self) -> None:
        self._upstream_lost = _Growth()
        self._data_drops = _Growth()

    def signs(self, status: Status, last_trouble_s: Mapping[str, float], now_s: float) -> Iterator[Sign]:
        """`last_trouble_s` has when records were last "cut", "dropped", or rejected for each reason."""
        yield from _source_signs(status)
        if dastard := status["dastard"]:
            yield from _dastard_signs(status, dastard)
            if self._data_drops.lately({0: dastard["data_drops"]}, now_s):
                yield Sign("data_dropped", detail=dastard["data_drops"])

        recent = [trouble for trouble, when_s in last_trouble_s.items() if now_s - when_s < RECENT_S]
        if "cut" in recent:
            yield Sign("connection_cut")
        if "dropped" in recent:
            yield Sign("overloaded", detail=status["records"]["dropped"])
        if reasons := [REASONS[trouble] for trouble in recent if trouble in REASONS]:
            yield Sign("records_rejected", detail="; ".join(reasons))

        rows = status["channels"]
        lost = {row["channel"]: row["upstream_lost"] or 0 for row in rows}
        by_kind = {
            "upstream_loss": self._upstream_lost.lately(lost, now_s),
            "channels_silent": [
                row["channel"]
                for row in rows
                if row["silent"] and row["enabled"] and row["index"] is not None
            ],
            "channels_absent": [row["channel"] for row in rows if row["index"] is None],
        }
        yield from (Sign(kind, channels) for kind, channels in by_kind.items() if channels)


def _source_signs(status: Status) -> Iterator[Sign]:
    source = status["source"]
    silent_s = status["uptime_s"] if source["silent_s"] is None else source["silent_s"]
    if not source["connected"]:
        problem = f": {source['problem']}" if source["problem"] else ""
        yield Sign("source_disconnected", detail=(source["endpoint"], problem))
    elif silent_s > _SILENCE_S:
        yield Sign("no_records", detail=silent_s)
    if 0 < source["sockets_connected"] < source["sockets"] and status["uptime_s"] > _SILENCE_S:
        yield Sign("sockets_disconnected", detail=(source["sockets_connected"], source["sockets"]))
    if source["summaries_connected"] is False:
        yield Sign("summaries_disconnected")


def _dastard_signs(status: Status, dastard: DastardStatus) -> Iterator[Sign]:
    if unsure := dastard["unsure_state"]:
        detail = f"the service stalled while the state changed, so for a time it is known only as {unsure!r}"
        yield Sign("state_uncertain", detail=detail)
    elif not dastard["state_certain"]:
        detail = f"the state {status['state']!r} may be out of date, since the service joined during a run"
        yield Sign("state_uncertain", detail=detail + "; set it again")
    if dastard["group_triggers"]:
        yield Sign("group_triggers")
    for kind, indices in (
        ("triggers_off", set(dastard["untriggered"])),
        ("auto_triggers_only", set(dastard["auto_triggered"])),
    ):
        if off := [
            row["channel"] for row in status["channels"] if row["enabled"] and row["index"] in indices
        ]:
            yield Sign(kind, off)
    if dastard["frozen"]:
        yield Sign("source_frozen")
    if dastard["running"] is False:
        yield Sign("source_stopped")
    elif status["source"]["connected"] and not dastard["names_confirmed"]:
        flagged = "its earlier names, and events are flagged"
        yield Sign(
            "channels_unnamed", detail=flagged if dastard["names"] else "the indices stored in the bank"
        )

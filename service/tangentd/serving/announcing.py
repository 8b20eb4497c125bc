"""What subscribers are told besides events."""

import time
from typing import Any, cast

import numpy as np

from tangentd.conditions import Condition
from tangentd.formats.messages import HEARTBEAT_TOPIC, RUNNING, Heartbeat, LiveCounts
from tangentd.formats.notices import HEALTH_TOPIC, PROGRESS_TOPIC, Health, Progress
from tangentd.formats.pixel_map import Positions
from tangentd.formats.pulse_samples import PULSES_TOPIC
from tangentd.formats.status import Status
from tangentd.intake.follower import Follower
from tangentd.serving.path.pipeline import Pipeline
from tangentd.serving.path.publisher import Publisher

_PROGRESS_S = 0.02
_IDLE_PROGRESS_S = 0.04
_UNASKED_S = 0.25
_STALL_S = 0.15
_LISTED_DOUBTS = 20
_SHOWN = ("channel", "flag_shares", "shift", "fwhm")
_DEAD_EVENTS = 25  # that most channels have had, when one with none is called dead


class Announcer:
    def __init__(self, publisher: Publisher, pipeline: Pipeline) -> None:
        self._publisher = publisher
        self._pipeline = pipeline
        self.due = 0.0
        self.phase = RUNNING
        self._upstream_lost = 0

    def heartbeat(self, state: str, live: LiveCounts) -> None:
        envelope = self._publisher.envelope(HEARTBEAT_TOPIC, self._pipeline.bank.id, state)
        self._publisher.tell(HEARTBEAT_TOPIC, Heartbeat(*envelope, *self._publisher.sent, live, self.phase))

    def pulses(self, status: Status) -> None:
        sampler = self._pipeline.sampler
        sampler.wanted = self._publisher.is_asked_for(PULSES_TOPIC)
        if samples := sampler.take():
            self._publisher.tell(PULSES_TOPIC, samples)
            named = [
                each["channels"]
                for each in status["conditions"]
                if 2 * len(each["channels"]) < len(sampler.marked)
            ]
            sampler.marked = np.isin(
                self._pipeline.bank.engine.numbers, [n for numbers in named for n in numbers]
            )

    def health(self, status: Status, positions: Positions) -> None:
        bank = self._pipeline.bank
        rows = status["channels"]
        self._upstream_lost = status["upstream"]["lost"] if status["upstream"] else 0
        counting = 2 * sum(row["events"] >= _DEAD_EVENTS for row in rows) >= len(rows)
        doubts = [f"channel {number}: {text}" for number, texts in bank.doubts.items() for text in texts]
        usual = bank.engine.samples.argsort()[len(rows) // 2]
        notice = Health(
            *self._publisher.envelope(HEALTH_TOPIC, bank.id, status["state"]),
            warnings=status["warnings"],
            doubts=doubts[:_LISTED_DOUBTS],
            tracking=status["tracking"],
            shard=status["shard"],
            failed=bank.failed,
            disabled=[row["channel"] for row in rows if not row["enabled"]],
            absent=[row["channel"] for row in rows if row["index"] is None],
            dead=[
                row["channel"]
                for row in rows
                if row["enabled"] and (row["silent"] or (counting and not row["events"]))
            ],
            stale=[row["channel"] for row in rows if row["stale"]],
            doubted=list(bank.doubts),
            conditions=tuple(map(Condition.from_map, status["conditions"])),
            channels=tuple(
                {name: row[name] for name in _SHOWN} | {"position": positions.get(row["channel"])}
                for row in cast(list[dict[str, Any]], rows * self._pipeline.sampler.wanted)
            ),
            lost_records=self._pipeline.ledger.lost + self._upstream_lost,
            samples=int(bank.engine.samples[usual]),
            presamples=int(bank.engine.presamples[usual]),
            sample_period_s=float(bank.engine.period_s[usual]),
            trigger_modes="".join(str(mode % 10) for mode in self._pipeline.health.told_modes.tolist()),
        )
        self._publisher.tell(HEALTH_TOPIC, notice)

    def progress(self, follower: Follower, drained_at: float, connected: bool) -> None:
        """`drained_at` is when the sockets were last found empty."""
        now = time.monotonic()
        ledger = self._pipeline.ledger
        if not self._publisher.is_asked_for(PROGRESS_TOPIC):
            self.due = now + _UNASKED_S
            return
        if now > self.due + _STALL_S:  # ZeroMQ's thread may have stalled too, and have records yet to pass on
            drained_at = min(drained_at, self.due or now)
        self.due = now + (_PROGRESS_S if now - (ledger.last_received or 0) < 1 else _IDLE_PROGRESS_S)
        notice = Progress(
            *self._publisher.envelope(PROGRESS_TOPIC, self._pipeline.bank.id, follower.state),
            *self._publisher.sent,
            waited_s=now - min(drained_at, self._pipeline.waiting_since),
            lost_records=ledger.lost + self._upstream_lost,
            source_running=connected and follower.running is not False,
            data_drops=follower.data_drops,
            count_period_s=follower.count_period_s,
            counted_s=now - follower.counted_at,
        )
        self._publisher.tell(PROGRESS_TOPIC, notice)

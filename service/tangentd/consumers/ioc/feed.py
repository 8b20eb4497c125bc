"""The shards' streams as a scan needs them: events, how far they have got, and what has gone wrong when."""

import asyncio
import collections
import logging
import math
import time
from collections.abc import Callable
from typing import NamedTuple

from tangentd.conditions import CRITICAL
from tangentd.consumers.counting.channels import Channels
from tangentd.consumers.counting.frames import Run, Severity
from tangentd.consumers.counting.timing import ShardTiming, clock_offset
from tangentd.consumers.subscriber import Message, Stream, Subscriber
from tangentd.events import accept_degraded
from tangentd.formats.messages import STOPPED, EventBatch, Heartbeat
from tangentd.formats.notices import HEALTH_TOPIC, PROGRESS_TOPIC, Health, Progress
from tangentd.formats.text import format_channels
from tangentd.records import Array
from tangentd.transport.throttle import Throttle

log = logging.getLogger(__name__)

DEAD_S = 2.5
_TURN_S = 0.01
_REST_S = 0.003
_RECENT_S = 0.5
_FAULT_MEMORY_S = 60.0
_LONGEST_DELAY_S = 1.0
_SUBSCRIBING_S = 0.05
_JOINING_S = 0.5
_SILENCE_CHECK_S = 0.1
_JUMP_S = 2.0
_ONE_FAULT_S = 0.2
_RATE_MEMORY_S = 2.0
# The service's conditions that spoil a point for as long as they hold. Its losses come by their own counts,
# and the live time allows for flagged pile-up.
_SPOILING = {
    "sockets_disconnected",
    "source_frozen",
    "triggers_off",
    "auto_triggers_only",
    "channels_unnamed",
    "bank_stale",
    "trigger_moved",
    "records_too_short",
    "gain_changed",
    "channels_misaligned",
    "lines_moved",
    "scale_wrong",
    "gain_unknown",
    "scale_unsure",
    "baseline_outside",
}


class _Fault(NamedTuple):
    """It bears on photons that arrived between these times of ours."""

    first: float
    last: float
    severity: Severity


class Shard:
    def __init__(self, stream: Stream, now: float) -> None:
        self.stream = stream
        self.timing = ShardTiming()
        self.heard = now
        self.connected_at = math.inf
        self.waited_s = 0.0
        self.stopped = False
        self.bank = self.events_bank = self.state = ""
        self.progress: Progress | None = None
        self.counted_at = -math.inf  # when Dastard last gave its trigger counts
        self.health: Health | None = None
        self.conditions: dict[object, tuple[str, Severity]] = {}  # that spoil points, in their first words
        self.rate = 0.0  # of events, when it last had any
        self.events_at = -math.inf

    def is_dead(self, now: float) -> bool:
        gone = self.stream.heard is not None and not self.stream.link.connected
        return gone or self.stopped or now > self.heard + DEAD_S


class Feed:
    def __init__(self, subscriber: Subscriber, clock_offset_s: float | None, degraded: bool = False) -> None:
        """`clock_offset_s` is the readout's wall clock less ours, if it is known."""
        self._degraded = degraded
        self.subscriber = subscriber.also(HEALTH_TOPIC, PROGRESS_TOPIC)
        self._given_offset_s = clock_offset_s
        self.shards = {stream: Shard(stream, time.monotonic()) for stream in subscriber.streams}
        self.channels = Channels()
        self.stopping = False
        self._silence_checked = time.monotonic()
        self.runs: set[Run] = set()
        self.listeners: set[Callable[[EventBatch], object]] = set()
        self.caught_up = False
        self.turned = asyncio.Event()
        self._recent: collections.deque[tuple[float, Array]] = collections.deque()
        self._faults: dict[str, list[_Fault]] = {}
        self._throttle = Throttle(log)
        self._began = time.monotonic()

    @property
    def offset(self) -> float | None:
        """The readout's clock less our monotonic one."""
        wall = time.time() - time.monotonic()
        if self._given_offset_s is not None:
            return wall + self._given_offset_s
        return clock_offset([shard.timing for shard in self.shards.values()], wall)

    @property
    def bank(self) -> str:
        shard = next(iter(self.shards.values()))
        return shard.events_bank or shard.bank

    def recent(self) -> list[Array]:
        """A record's time can be ahead of its coming, so a run must look at these too."""
        return [pulses for _, pulses in self._recent]

    def faults_between(self, first: float, last: float) -> dict[str, Severity]:
        return {
            text: fault.severity
            for text, own in self._faults.items()
            for fault in own
            if fault.first <= last and fault.last >= first
        }

    async def follow(self) -> None:
        subscriber = self.subscriber
        while True:
            deadline = time.monotonic() + _TURN_S
            self.caught_up = False
            while time.monotonic() < deadline and not self.caught_up:
                missed = subscriber.missed_messages
                restarts = subscriber.restarts
                if heard := subscriber.listen(0):
                    shard = self.shards[heard[0]]
                    now = time.monotonic()
                    if subscriber.restarts > restarts:
                        shard.progress = None
                        shard.stopped = False
                        self._fault(shard, "the service restarted", Severity.INVALID, shard.heard)
                    if subscriber.missed_messages > missed:
                        self._fault(shard, "events were missed", Severity.MAJOR, shard.heard)
                    self._hear(shard, heard[1], now)
                    shard.heard = now
                self.caught_up = not heard
            self._check(time.monotonic())
            self.turned.set()
            self.turned.clear()
            await asyncio.sleep(_REST_S * self.caught_up)

    async def joined(self) -> None:
        """Give running services a moment to be heard, so that a first point is not in alarm for nothing."""
        deadline = self._began + _JOINING_S
        while (now := time.monotonic()) < deadline and any(
            now < s.connected_at + 2 * _SUBSCRIBING_S for s in self.shards.values()
        ):
            await asyncio.sleep(_TURN_S)

    def _hear(self, shard: Shard, message: Message, now: float) -> None:
        shard.state = message.state
        if isinstance(message, EventBatch):
            self._hear_events(shard, message, now)
            return
        shard.bank = message.bank
        if isinstance(message, Heartbeat):
            shard.timing.hear_heartbeat(now)
            shard.stopped = message.phase == STOPPED
            self._hear_channels(shard)
        elif isinstance(message, Progress):
            self._hear_progress(shard, message, now)
        else:
            self._hear_health(shard, message, now)

    def _hear_progress(self, shard: Shard, progress: Progress, now: float) -> None:
        before = shard.progress or progress
        shard.progress = progress
        shard.timing.hear_progress(now, progress.waited_s)
        if progress.lost_records > before.lost_records:
            self._fault(shard, "the service lost records", Severity.MAJOR, shard.heard)
        if progress.data_drops > before.data_drops:
            self._fault(shard, "Dastard's hardware dropped data", Severity.MAJOR, shard.heard)
        shard.waited_s = progress.waited_s
        shard.counted_at = now - progress.counted_s
        if not progress.source_running:
            self._fault(None, "the service's source is not running", Severity.INVALID, now)

    def _hear_health(self, shard: Shard, health: Health, now: float) -> None:
        before = shard.health or health
        shard.health = health
        off = set(health.disabled)
        for word, channels in (("off", off.difference(before.disabled)), ("on", set(before.disabled) - off)):
            if channels:
                self._fault(
                    shard, f"channels {format_channels(channels)} were switched {word}", Severity.MAJOR, now
                )
        if health.trigger_modes != before.trigger_modes and before.trigger_modes.strip("9"):
            self._fault(shard, "Dastard's trigger was changed", Severity.MAJOR, now)
        known = shard.conditions
        shard.conditions = {}
        for condition in health.conditions:
            key = condition.kind, condition.channels
            severity = Severity.MAJOR if condition.severity == CRITICAL else Severity.MINOR
            if condition.kind in _SPOILING:
                shard.conditions[key] = known.get(key, (condition.text, severity))
            elif condition.kind == "gain_jumped" and condition.kind not in (
                c.kind for c in before.conditions
            ):
                self._fault(shard, condition.text, severity, now - _JUMP_S)
        self.channels.hear_geometry(health.samples, health.presamples, health.sample_period_s)
        self._hear_channels(shard)

    def _hear_channels(self, shard: Shard) -> None:
        if (live := shard.stream.live) and (health := shard.health):
            self.channels.hear_shard(live.channel, health.trigger_modes, [*health.disabled, *health.absent])

    def _hear_events(self, shard: Shard, batch: EventBatch, now: float) -> None:
        if not len(batch.events):
            return
        if shard.events_bank not in ("", batch.bank):
            self._fault(shard, "the bank changed", Severity.MAJOR, now)
        shard.events_bank = batch.bank
        pulses = self.channels.take(batch.events)
        if self._degraded:
            pulses["flags"] = accept_degraded(pulses["flags"])
        shard.rate = (
            shard.rate * math.exp((shard.events_at - now) / _RATE_MEMORY_S) + len(pulses) / _RATE_MEMORY_S
        )
        shard.events_at = now
        shard.timing.hear_events(now, pulses["time_ns"], batch.waited_s)
        self._recent.append((now, pulses))
        while self._recent[0][0] < now - _RECENT_S:
            self._recent.popleft()
        for run in self.runs:
            run.waiting.append(pulses)
        for listener in tuple(self.listeners):
            listener(batch)

    def _check(self, now: float) -> None:
        for shard in self.shards.values():
            shard.connected_at = min(shard.connected_at, now) if shard.stream.link.connected else math.inf
            if (self.caught_up and shard.is_dead(now)) or now < shard.connected_at + _SUBSCRIBING_S:
                self._fault(
                    shard, f"no service is heard at {shard.stream.address}", Severity.INVALID, shard.heard
                )
            for text, severity in shard.conditions.values():
                self._fault(None, text, severity, now)
            health = shard.health
            if health and health.shard[1:] > [len(self.shards)]:
                self._fault(
                    None, f"only {len(self.shards)} of {health.shard[1]} shards are read", Severity.MINOR, now
                )
        if len({shard.bank for shard in self.shards.values()} - {""}) > 1:
            self._fault(None, "the shards run different banks", Severity.MAJOR, now)
        if now > self._silence_checked + _SILENCE_CHECK_S:
            self.check_silence(now)
            self._faults = {
                text: own for text, own in self._faults.items() if own[-1].last > now - _FAULT_MEMORY_S
            }

    def check_silence(self, now: float) -> None:
        if silence := self.channels.silence(now - self._silence_checked):
            since = 1e-9 * silence.since_ns - (self.offset or 0)
            self._fault(
                None,
                f"channels {format_channels(silence.channels)} have stopped",
                Severity.MAJOR,
                min(since, now),
            )
        self._silence_checked = now

    def _fault(self, shard: Shard | None, text: str, severity: Severity, since: float) -> None:
        """What is wrong with a shard's events is wrong with photons of a little earlier."""
        now = time.monotonic()
        own = self._faults.setdefault(text, [])
        if shard:
            since -= min(shard.timing.delay(self.offset or 0), _LONGEST_DELAY_S) + shard.waited_s
        if own and since <= own[-1].last + _ONE_FAULT_S:
            since = min(since, own.pop().first)
        elif now > self._began + _JOINING_S:
            self._throttle.warn(text, 1, text)
        own[:] = [
            *(fault for fault in own if fault.last > now - _FAULT_MEMORY_S),
            _Fault(since, now, severity),
        ]

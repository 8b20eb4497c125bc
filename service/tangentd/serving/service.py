"""The service: one asyncio loop that drains sockets, runs the pipeline and answers control requests."""

import asyncio
import contextlib
import gc
import logging
import math
import signal
import time
from pathlib import Path
from typing import Any

import numpy as np
import zmq

from tangentd.errors import TangentdError
from tangentd.formats import dastard, messages
from tangentd.formats.status import Status
from tangentd.formats.text import format_channels
from tangentd.intake.follower import Follower
from tangentd.intake.source import BATCH, Source, affordable, socket_count
from tangentd.monitoring.stream import StreamJudge
from tangentd.monitoring.timeline import Timeline
from tangentd.records import HEADER
from tangentd.serving.accelerating import Accelerator
from tangentd.serving.accounting.upstream import UpstreamLoss
from tangentd.serving.announcing import Announcer
from tangentd.serving.config import Config
from tangentd.serving.control import ControlServer, Handler, Reply
from tangentd.serving.memory import RELEASE_INTERVAL_S, release_freed
from tangentd.serving.path.backlog import Parcel
from tangentd.serving.path.pipeline import Pipeline
from tangentd.serving.path.publisher import Publisher
from tangentd.serving.path.routing import Routing
from tangentd.serving.reloading import Reloader
from tangentd.serving.resuming import LastBank, RunningState
from tangentd.transport import systemd
from tangentd.transport.sockets import Context, Readiness
from tangentd.version import __version__
from tangentd.workers import core_count

log = logging.getLogger(__name__)

# Under overload, receiving gets more time than filtering: a record dropped here is counted, and one
# dropped by Dastard is not.
_DRAINS_PER_BATCH = 3
_SUMMARY_DRAINS = 8
# Even a small batch takes a millisecond or more. So records are gathered until none has come for a moment,
# but for no longer than a few times what the last batch took.
_END_OF_BURST_S = 0.001
_GATHERING_RATIO = 3
_LONGEST_GATHERING_S = 0.02
_TICK_S = 1.0
# A tick waits for the end of a burst, but not for long.
_LULL_S = 0.005
_LONGEST_DELAY_S = 0.12
_LAST_DRAIN_S = 2.0


class Service:
    """Make it, and run it, inside the event loop. `stack` closes what it opens."""

    def __init__(self, config: Config, stack: contextlib.ExitStack) -> None:
        self._last_bank = LastBank(config)
        bank = self._last_bank.first()
        threads = core_count() // config.shard[1]  # the other shards may be on this machine
        self._accelerator = Accelerator(config.kernel, len(bank.engine.numbers), threads)
        self._config = config
        self._started = time.monotonic()
        self._stopping = False
        context: Context = zmq.Context()
        context.set(zmq.MAX_SOCKETS, 4096)
        stack.callback(context.destroy, linger=0)
        self._readiness = readiness = stack.enter_context(contextlib.closing(Readiness()))
        self._publisher = Publisher(config.publish, round(config.reserve_mb * 2**20))
        stack.callback(self._publisher.close)
        self._upstream = UpstreamLoss(lambda *loss: self._pipeline.counting.lose(*loss))
        self._follower = Follower(context, readiness, config.dastard, self._upstream.counted)
        stack.callback(self._follower.close)
        self._pipeline: Pipeline = Pipeline(config, bank, self._publisher, self._follower.history)
        self._running_state = RunningState(config)
        self._running_state.restore(self._pipeline)
        self._reloader = Reloader(config)
        self._stream_judge = StreamJudge()
        self._timeline = Timeline()
        self._announcer = Announcer(self._publisher, self._pipeline)
        self._drained_at = time.monotonic()
        self._reloads = {"succeeded": 0, "failed": 0}
        self._background: set[asyncio.Task[Any]] = set()
        handlers: dict[str, Handler] = {
            "status": lambda request: dict(self.status()),
            "reload": lambda request: self.reload(messages.field(request, "path", str, None)),
            "fetch": self._fetch,
            "enable": lambda request: self._switch(request, on=True),
            "disable": lambda request: self._switch(request, on=False),
        }
        self._control = ControlServer(context, readiness, config.control, config.control_keys, handlers)
        stack.callback(self._control.close)
        if config.metrics:
            from tangentd.serving.accounting.metrics import serve_metrics

            loop = asyncio.get_running_loop()
            stack.callback(
                serve_metrics(
                    *config.metrics, lambda: asyncio.run_coroutine_threadsafe(self._scrape(), loop).result(5)
                )
            )
        own = len(bank.engine.numbers)
        count = config.sockets
        sources = 2 if config.needs_summaries else 1
        self._source = Source(
            context,
            readiness,
            config.source,
            affordable(count, own, sources),
            HEADER.itemsize,
            bank.record_bytes,
        )
        self._summaries = None
        if config.needs_summaries and config.summaries:
            sockets = affordable(count, len(bank.stored_indices) - own, sources)
            self._summaries = Source(
                context, readiness, config.summaries, sockets, dastard.SUMMARY.itemsize, 256
            )
        self._subscribed: Routing | None = None
        self._next_release = 0.0
        self._gathering_s = 0.0
        self._triggers_for: tuple[object, object] = self._follower.trigger_modes, None
        self._subscribe()

    async def run(self) -> None:
        log.info("bank %s: %d channels", self._pipeline.bank.id, len(self._pipeline.enabled))
        log.info("reading %s on %d sockets", self._config.source, self._source.socket_count)
        log.info("ready: events on %s, control on %s", self._publisher.endpoint, self._control.endpoint)
        systemd.notify("READY=1")
        earliest = latest = next_tick = time.monotonic()
        while not self._stopping:
            began = time.monotonic()
            self._follower.history.look(began)
            next_tick = max(next_tick, self._follower.history.settled)  # after a stall, first hear what came
            if began >= next_tick:
                self._tick(began)
                earliest = max(earliest, began - _LONGEST_DELAY_S) + _TICK_S
                next_tick = latest = earliest + _LONGEST_DELAY_S
            if self._step() and began > earliest:
                next_tick = min(time.monotonic() + _LULL_S, latest)
            wait_s = min(self._next_work(), next_tick) - time.monotonic()
            if wait_s <= 0:
                await asyncio.sleep(0)
                continue
            self._reloader.loop_idle.set()
            if wait_s <= _END_OF_BURST_S:
                await asyncio.sleep(wait_s)  # rather than wake for each record of a burst
            else:
                await self._readiness.wait(wait_s)
            self._reloader.loop_idle.clear()
        self._finish()

    def stop(self) -> None:
        self._stopping = True
        self._readiness.wake()

    def _step(self) -> bool:
        """One bounded round of everything. Returns whether any record was filtered."""
        if kernel := self._accelerator.kernel:
            self._pipeline.bank.engine.kernel, self._source.kernel = kernel
        self._receive()
        received_until = time.monotonic()
        self._control.poll()
        waiting = self._pipeline.backlog.oldest
        due = waiting is not None and self._due(waiting) <= received_until
        if waiting and due:
            if waiting.naming is self._follower.naming:
                self._follower.give_up_waiting()
            self._pipeline.group_triggers = self._follower.group_triggers
            self._pipeline.filter_batch()
            self._gathering_s = min(
                _GATHERING_RATIO * (time.monotonic() - received_until), _LONGEST_GATHERING_S
            )
        self._pipeline.release(now := time.monotonic(), received_until)
        if now >= self._announcer.due:
            self._announcer.progress(self._follower, self._drained_at, self._source.link.connected)
        return due

    def _due(self, oldest: Parcel) -> float:
        """When the records that are waiting should be filtered."""
        burst_ends = (self._pipeline.ledger.last_received or 0) + _END_OF_BURST_S
        gathered = min(burst_ends, oldest.arrived + self._gathering_s)
        known = max(oldest.naming.due(oldest.arrived), self._follower.history.settled)
        return max(known, gathered if self._pipeline.backlog.count < BATCH else 0)

    def _receive(self) -> None:
        began = time.monotonic()
        self._readiness.poll()
        self._follower.poll()
        self._subscribe()
        self._follow_triggers()
        for connected in self._source.link.changes():
            log.info("the source %s %s", self._config.source, "is connected" if connected else "has gone")
            self._upstream.restart()
            self._follower.source_connected = connected
            self._follower.poll()
        if cuts := self._source.link.breaks - self._pipeline.ledger.cuts:
            self._pipeline.ledger.cut(cuts)
        for _ in range(_DRAINS_PER_BATCH):
            if not self._source.ready:
                break
            now = time.monotonic()
            drained = self._source.drain()
            if drained.messages:
                self._readiness.poll()
                self._follower.poll()  # a status message that was sent before these records applies to them
                records = self._pipeline.receive(drained, now, self._follower.naming, self._follower.state)
                if self._config.dastard:
                    self._upstream.received(now, records.headers)
            if not drained.full:
                break
        if not self._source.ready:
            self._drained_at = began
        if self._summaries:
            self._summaries.link.changes()
            for _ in range(_SUMMARY_DRAINS):
                if self._summaries.ready:
                    self._pipeline.receive_summaries(self._summaries.drain(), self._follower.naming)

    def _next_work(self) -> float:
        if self._source.ready or self._control.ready or (self._summaries and self._summaries.ready):
            return 0
        waiting = self._pipeline.backlog.oldest
        holding = self._pipeline.holding
        work = self._due(waiting) if waiting else holding.due if holding else math.inf
        return min(
            work,
            self._announcer.due,
            self._follower.due,
            (self._summaries or self._source).link.due,
            self._source.link.due,
        )

    def _subscribe(self) -> None:
        routing = self._pipeline.routing(self._follower.naming.names)
        before = self._subscribed
        if routing is before:
            return
        self._subscribed = routing
        self._upstream.ours = np.array(list(routing.index_of.values()), np.intp)
        self._source.subscribe(routing.prefixes(), routing.index_of.values())
        if self._summaries:
            self._summaries.subscribe(
                {index: dastard.prefix(index) for index in routing.foreign}, routing.foreign
            )
        if before and before.index_of != routing.index_of:
            self._upstream.forget()
            self._pipeline.unfiltered.clear()
        stored = routing.bank.stored_indices
        guessed = [number for number, index in routing.index_of.items() if stored[number] != index]
        if routing.names is None and guessed and not self._config.dastard:
            log.warning(
                "channels %s have no Dastard index of their own: assuming their numbers; use --dastard",
                format_channels(guessed),
            )

    def _follow_triggers(self) -> None:
        """Subscribers are told at once, since a scan's point may be counting."""
        modes = self._follower.trigger_modes
        if self._subscribed and (
            modes is not self._triggers_for[0] or self._subscribed is not self._triggers_for[1]
        ):
            self._triggers_for = modes, self._subscribed
            indices = self._subscribed.index_of
            if self._pipeline.health.tell_modes(
                {number: modes.get(indices[number], "") for number in indices}
            ):
                self._announcer.health(self.status(), self._follower.positions)

    def _tick(self, now: float) -> None:
        self._readiness.mark_all()
        self._pipeline.ledger.tick(now)
        self._pipeline.health.tick(now)
        self._accelerator.tick(self._pipeline.ledger.rates(now)["received"])
        self._upstream.set_blind(self._follower.group_triggers)
        self._upstream.settle(self._drained_at)
        self._running_state.save(self._pipeline)
        self._heartbeat()
        status = self.status()
        self._announcer.pulses(status)
        self._announcer.health(status, self._follower.positions)
        systemd.notify("WATCHDOG=1")
        if now >= self._next_release:
            self._next_release = now + RELEASE_INTERVAL_S
            asyncio.get_running_loop().run_in_executor(None, release_freed)

    def _heartbeat(self) -> None:
        self._announcer.heartbeat(
            self._follower.state, self._pipeline.live_counts(self._follower.naming.names, self._upstream)
        )

    def _finish(self) -> None:
        """Publish everything that has reached us."""
        systemd.notify("STOPPING=1")
        self._announcer.phase = messages.STOPPING
        self._heartbeat()
        pipeline = self._pipeline
        deadline = time.monotonic() + _LAST_DRAIN_S
        while True:
            received = pipeline.ledger.received
            self._receive()
            while pipeline.backlog.count:
                pipeline.filter_batch()
            if pipeline.ledger.received == received or time.monotonic() > deadline:
                break
        pipeline.flush()
        self._running_state.save(pipeline, at_once=True)
        self._announcer.phase = messages.STOPPED
        self._heartbeat()
        log.info(
            "stopped: %s", ", ".join(f"{count} {fate}" for fate, count in self.status()["records"].items())
        )

    async def reload(self, path: str | None = None) -> Reply:
        """The swap happens on the event loop, and so between batches."""
        async with self._reloader.lock:
            try:
                bank = await self._reloader.load(self._pipeline.bank.path if path is None else Path(path))
            except TangentdError as error:
                self._reloads["failed"] += 1
                log.error("reload refused, and bank %s stays: %s", self._pipeline.bank.id, error)
                raise
            await asyncio.to_thread(self._last_bank.loaded, bank)
            warnings = self._pipeline.mismatches(bank, self._follower.naming.names)
            self._pipeline.use(bank)
            self._source.expect(bank.record_bytes)
            self._subscribe()
            self._reloads["succeeded"] += 1
            log.info(
                "bank %s from %s makes message %d onward", bank.id, bank.path, self._publisher.next_sequence
            )
            if (
                self._config.sockets is None
                and socket_count(len(bank.engine.numbers)) > 2 * self._source.socket_count
            ):
                warnings.append(
                    "this bank has far more channels than the first: restart the service to get more sockets"
                )
            for warning in warnings:
                log.warning("%s", warning)
            self._readiness.wake()
            self._next_release = 0.0
            return {"bank": bank.id, "sequence": self._publisher.next_sequence, "warnings": warnings}

    def reload_in_background(self) -> None:
        """The keys, and the bank."""
        self._control.reload_keys()

        async def quietly() -> None:
            with contextlib.suppress(TangentdError):  # it has been logged
                await self.reload()

        if len(self._background) < 2:  # one running and one waiting will see the newest file
            task = asyncio.create_task(quietly())
            self._background.add(task)
            task.add_done_callback(self._background.discard)

    def _switch(self, request: dict[str, Any], on: bool) -> Reply:
        """All of the channels, or none."""
        channels = messages.field(request, "channels", list, None) or [
            messages.field(request, "channel", int)
        ]
        for channel in channels:
            if type(channel) is not int or channel not in self._pipeline.bank.stored_indices:
                raise TangentdError(f"the bank has no channel {channel!r:.40}")
        self._pipeline.switch(tuple(channels), on)
        self._running_state.save(self._pipeline, at_once=True)
        self._announcer.health(self.status(), self._follower.positions)
        log.info("channel %s is switched %s", format_channels(channels), "on" if on else "off")
        return {"disabled": sorted(self._pipeline.disabled), "sequence": self._publisher.next_sequence}

    def _fetch(self, request: dict[str, Any]) -> Reply:
        if messages.field(request, "session", str) != self._publisher.session:
            raise TangentdError("that session is not this service's")
        return self._publisher.reserve.fetch(
            messages.field(request, "sequence", int), messages.field(request, "end", int, None)
        )

    async def _scrape(self) -> Status:
        return self.status()

    def status(self) -> Status:
        now = time.monotonic()
        pipeline = self._pipeline
        config = self._config
        last = pipeline.ledger.last_received
        reserve = self._publisher.reserve
        status: Status = {
            "version": __version__,
            "session": self._publisher.session,
            "uptime_s": now - self._started,
            "bank": pipeline.bank.id,
            "bank_path": str(pipeline.bank.path),
            "kernel": "compiled" if self._accelerator.kernel else "numpy",
            "shard": list(config.shard),
            "publish": self._publisher.endpoint,
            "sequence": self._publisher.next_sequence,
            "state": self._follower.state,
            "reserve": {
                "bytes": reserve.bytes,
                "limit_bytes": reserve.limit_bytes,
                "oldest": reserve.first,
                "next_sequence": self._publisher.sent[0],
                "next_offset": self._publisher.sent[1],
            },
            "reloads": dict(self._reloads),
            "source": {
                "endpoint": config.source,
                "connected": self._source.link.connected,
                "sockets": self._source.socket_count,
                "sockets_connected": self._source.link.up,
                "breaks": pipeline.ledger.cuts,
                "problem": self._source.link.lookup.problem or None,
                "silent_s": None if last is None else now - last,
                "frame_resets": pipeline.frame_resets,
                "summaries_connected": self._summaries.link.connected if self._summaries else None,
            },
            "dastard": self._follower.status(last),
            **pipeline.status(self._follower.naming.names, self._upstream),
            "conditions": [],
            "warnings": [],
        }
        signs = [
            *self._stream_judge.signs(status, pipeline.ledger.last_trouble, now),
            *pipeline.signs(),
            *self._running_state.signs,
            *self._last_bank.signs,
        ]
        conditions = self._timeline.update(signs, time.time_ns())
        status["conditions"] = [condition.as_map() for condition in conditions]
        status["warnings"] = [condition.text for condition in conditions]
        return status


async def serve(config: Config) -> None:
    """Run until SIGTERM or SIGINT. SIGHUP reloads the bank and the keys."""
    loop = asyncio.get_running_loop()
    with contextlib.ExitStack() as stack:
        service: Service
        # The loop cannot call these until we first await, by when the service exists.
        loop.add_signal_handler(signal.SIGHUP, lambda: service.reload_in_background())
        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, lambda: service.stop())
        service = Service(config, stack)
        gc.freeze()  # or the collector would go through every library's objects, between two batches
        release_freed()
        await service.run()

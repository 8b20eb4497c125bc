"""Listening to Dastard, and capturing records for a time or during chosen experiment states."""

import asyncio
import contextlib
import fcntl
import fnmatch
import logging
import math
import shutil
import time
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import numpy as np
import zmq

from tangentd.bank import Bank
from tangentd.building.inputs import MAX_BUILD_SAMPLES
from tangentd.errors import TangentdError
from tangentd.formats import dastard
from tangentd.intake.follower import Follower
from tangentd.intake.source import WATCHED_INDICES, Source, affordable
from tangentd.learning.capture import Capture
from tangentd.records import HEADER, Array
from tangentd.transport import systemd
from tangentd.transport.sockets import Context, Readiness

log = logging.getLogger(__name__)

_USUAL_CHANNELS = 500  # to choose the sockets by, before any are named
_TICK_S = 0.2
_LEAST_DISK_LEFT = 0.5  # of what is free: the recorder may share the disk


@dataclass(frozen=True)
class Plan:
    """With `seconds` it captures once, now. Otherwise it captures during every state that fits a pattern."""

    source: str
    dastard: tuple[str, int] | None
    seconds: float | None
    patterns: Sequence[str]
    limit_bytes: int
    channels: Collection[int] | None


class Taker(Protocol):
    """What is done with captures, as by a `Renewal`."""

    @property
    def folder(self) -> Path: ...

    def earlier(self) -> Bank | None: ...

    def renew(self, capture: Capture) -> object: ...


class Learner:
    """Make it, and run it, inside the event loop. `stack` closes what it opens."""

    def __init__(self, plan: Plan, renewal: Taker, stack: contextlib.ExitStack) -> None:
        self._plan = plan
        self._renewal = renewal
        self._stopping = False
        self._captures = renewal.folder / "captures"
        self._captures.mkdir(parents=True, exist_ok=True)
        try:
            fcntl.flock(
                stack.enter_context((renewal.folder / ".learn.lock").open("w")), fcntl.LOCK_EX | fcntl.LOCK_NB
            )
        except BlockingIOError:
            raise TangentdError(f"another learn is using {renewal.folder}") from None
        context: Context = zmq.Context()
        stack.callback(context.destroy, linger=0)
        self._readiness = stack.enter_context(contextlib.closing(Readiness()))
        self._follower = Follower(context, self._readiness, plan.dastard, lambda counts: None)
        stack.callback(self._follower.close)
        self._source = Source(
            context, self._readiness, plan.source, affordable(None, _USUAL_CHANNELS), HEADER.itemsize, 4096
        )
        self._source.expect(2 * MAX_BUILD_SAMPLES)
        self._stored: dict[int, int | None] = {}
        self._located = self._numbers()
        self._unbuilt: list[Capture] = []
        self._building = asyncio.Lock()

    def stop(self) -> None:
        self._stopping = True
        self._readiness.wake()

    async def run(self) -> None:
        await self._recall_indices()
        systemd.notify("READY=1")
        if self._plan.seconds:
            capture = await self._capture(None)
            if self._stopping:
                raise TangentdError("stopped before the capture was whole")
            await self._renew(capture)
            return
        log.info("ready: waiting for a state like %s", " or ".join(self._plan.patterns))
        tasks: set[asyncio.Task[None]] = set()
        while not self._stopping:
            if not self._wanted(state := self._follower.state):
                await self._turn(None)
            elif (capture := await self._capture(state)) and not self._stopping:
                tasks = {task for task in tasks if not task.done()} | {
                    asyncio.create_task(self._renew_or_tell(capture))
                }
        if tasks := {task for task in tasks if not task.done()}:
            log.info("stopping, once the build in hand is done")
            await asyncio.wait(tasks)

    def _wanted(self, state: str) -> bool:
        return bool(state) and any(fnmatch.fnmatchcase(state, pattern) for pattern in self._plan.patterns)

    async def _recall_indices(self) -> None:
        """Where Dastard names no channels, the bank in use says which is at each index."""
        if earlier := await asyncio.to_thread(self._renewal.earlier):
            self._stored = {number: channel.index for number, channel in earlier.channels.items()}

    def _numbers(self) -> Array:
        """The channel at each index, or -1."""
        numbers = np.full(dastard.INDICES, -1)
        names = self._follower.naming.names
        located = dastard.assumed_indices(self._stored) if names is None else dastard.named_indices(names)
        if names is None and not self._stored:
            located = {index: index for index in range(WATCHED_INDICES)}
        for number, index in located.items():
            numbers[index] = number if self._plan.channels is None or number in self._plan.channels else -1
        return numbers

    async def _capture(self, state: str | None) -> Capture:
        """Only captures that are yet to be built stay on disk beside it, and they count against the limit."""
        for old in set(self._captures.glob("[0-9]*")) - {capture.folder for capture in self._unbuilt}:
            shutil.rmtree(old, ignore_errors=True)
        room = self._plan.limit_bytes - sum(capture.bytes for capture in self._unbuilt)
        room = min(room, int(_LEAST_DISK_LEFT * shutil.disk_usage(self._captures).free))
        while not self._stopping and (naming := self._follower.naming).awaited_s and naming.names is None:
            began = time.monotonic()
            while naming.awaited_s and time.monotonic() < naming.due(began) and not self._stopping:
                await self._turn(None)
            self._follower.give_up_waiting()
        capture = Capture(self._captures / str(time.time_ns()), room)
        names = self._follower.naming.names
        self._unbuilt.append(capture)
        self._located = self._numbers()
        indices = np.flatnonzero(self._located >= 0).tolist()
        guessed = names is None and not self._stored  # then signed records are taken for error signals
        if guessed:
            log.warning(
                "no channel is named, so each is numbered by its index, which may not match its files or "
                "Dastard's name for it: use --dastard, or --into"
            )
        self._source.subscribe(
            {index: dastard.prefix(index, unsigned_only=guessed) for index in indices}, indices
        )
        log.info("capturing %s", f"state {state}" if state else f"for {self._plan.seconds:g} s")
        ends = time.monotonic() + (self._plan.seconds or math.inf)
        while not self._stopping and time.monotonic() < ends and state in (None, self._follower.state):
            await self._turn(capture, state)
            if self._follower.naming.names != names:
                if capture.bytes:
                    log.warning("Dastard's channels have changed, so the capture ends here")
                    break
                self._unbuilt.remove(capture)
                return await self._capture(state)
        self._source.subscribe({}, ())
        capture.flush()
        log.info(
            "captured %d records (%.3g GB), and left out %d",
            capture.counts.total(),
            capture.bytes / 1e9,
            capture.left_out,
        )
        return capture

    async def _turn(self, capture: Capture | None, state: str | None = None) -> None:
        self._readiness.poll()
        self._follower.poll()
        self._source.link.changes()
        if not self._source.ready:
            await self._readiness.wait(_TICK_S)
            self._readiness.mark_all()
            self._follower.poll()
        drained = self._source.drain()
        if (
            capture
            and drained.messages
            and state in (None, self._follower.state)
            and not self._follower.naming.doubtful
        ):
            records = dastard.parse_records(drained.headers, drained.payloads, drained.payload_bytes)[0]
            numbers = self._located.take(records.headers["index"])
            wanted = (numbers >= 0) & (records.headers["samples"] <= MAX_BUILD_SAMPLES)
            capture.add(numbers[wanted], records[wanted])
        await asyncio.sleep(0)

    async def _renew(self, capture: Capture) -> None:
        try:
            async with self._building:
                await asyncio.to_thread(self._renewal.renew, capture)
        finally:
            self._unbuilt.remove(capture)

    async def _renew_or_tell(self, capture: Capture) -> None:
        try:
            await self._renew(capture)
            await self._recall_indices()
        except (TangentdError, OSError) as error:
            log.error("the calibration was not renewed: %s", error)

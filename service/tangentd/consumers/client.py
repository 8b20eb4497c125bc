"""Talking to a running service: its events, and its control socket."""

import dataclasses
import math
import os
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Self, cast

import zmq

from tangentd.errors import ControlError, FormatError
from tangentd.formats import messages
from tangentd.formats.messages import EventBatch, Heartbeat, LiveCounts
from tangentd.formats.status import Status
from tangentd.transport.keys import secure_client
from tangentd.transport.links import Link, Lookup
from tangentd.transport.sockets import DEFAULT_CONTROL, DEFAULT_PUBLISH, Context, connect, endpoint

_LINK_S = 0.05
_LOOKUP_S = 5.0


def _ms_until(deadline: float) -> int:
    return max(0, round(1000 * (deadline - time.monotonic())))


@dataclasses.dataclass
class _Stream:
    """Where we are in one publisher's messages."""

    session: str | None = None
    sequence: int = 0
    offset: int | None = None
    unreported: int = 0
    heard: float | None = None
    live: LiveCounts | None = None


class Subscriber:
    """Event batches from one service, or from several shards as one stream.

    Iterate over it, or call `receive`. It counts what it did not get: `missed_messages`,
    `missed_events`, `restarts` of a service, and `malformed` messages.
    """

    def __init__(self, endpoints: str | Sequence[str] = DEFAULT_PUBLISH) -> None:
        addresses = dict.fromkeys(
            map(endpoint, endpoints.split(",") if isinstance(endpoints, str) else endpoints)
        )
        self.missed_messages = self.missed_events = self.restarts = self.malformed = 0
        self._context: Context = zmq.Context()
        self._poller = zmq.Poller()
        self._streams: dict[Any, _Stream] = {}
        self._by_address: dict[str, _Stream] = {}
        self._ready: list[Any] = []
        self._links: dict[str, Link] = {}
        self._links_due = 0.0
        for address in addresses:
            sock = self._context.socket(zmq.SUB)
            sock.rcvhwm = 4000
            sock.subscribe(messages.EVENTS_TOPIC)
            sock.subscribe(messages.HEARTBEAT_TOPIC)
            sock.maxmsgsize = 2 * messages.MAX_MESSAGE_BYTES
            self._links[address] = Link([sock], address, wait_s=_LOOKUP_S)
            self._poller.register(sock, zmq.POLLIN)
            self._streams[sock] = self._by_address[address] = _Stream()

    def silence(self) -> dict[str, float | None]:
        """Seconds since each endpoint was last heard, events or heartbeat; None if it never has been."""
        now = time.monotonic()
        return {address: stream.heard and now - stream.heard for address, stream in self._by_address.items()}

    def live_counts(self) -> tuple[int, float]:
        """Good events and photons since each service started, as of its last heartbeat."""
        known = [stream.live for stream in self._streams.values() if stream.live]
        return sum(int(live.good.sum()) for live in known), sum(float(live.photons.sum()) for live in known)

    def receive(self, timeout: float | None = None) -> EventBatch | None:
        """The next batch, or None after `timeout` seconds."""
        deadline = math.inf if timeout is None else time.monotonic() + timeout
        while True:
            while not self._ready:
                if (now := time.monotonic()) >= self._links_due:
                    self._links_due = now + _LINK_S
                    for link in self._links.values():
                        link.changes()
                self._ready = [
                    sock for sock, _ in self._poller.poll(_ms_until(min(deadline, now + 4 * _LINK_S)))
                ]
                if not self._ready and not _ms_until(min(deadline, now + 1)):
                    return None
            sock = self._ready.pop()
            try:
                if batch := self._read(self._streams[sock], sock.recv_multipart()):
                    return batch
            except FormatError:
                self.malformed += 1

    def _read(self, stream: _Stream, frames: list[bytes]) -> EventBatch | None:
        if len(frames) != 2:
            raise FormatError("a message does not have two frames")
        if frames[0] == messages.HEARTBEAT_TOPIC:
            beat = Heartbeat.decode(frames[1])
            self._advance(stream, beat.session, beat.next_sequence, beat.next_offset)
            stream.live = beat.live
        if frames[0] != messages.EVENTS_TOPIC:
            return None
        batch = messages.decode_events(frames[1])
        self._advance(stream, batch.session, batch.sequence, batch.offset)
        stream.sequence += 1
        stream.offset = None if batch.offset is None else batch.offset + len(batch.events)
        missed, stream.unreported = stream.unreported, 0
        return dataclasses.replace(batch, missed=missed) if missed else batch

    def _advance(self, stream: _Stream, session: str, sequence: int, offset: int | None) -> None:
        if stream.session is not None:  # what came before we joined was not missed
            if session != stream.session:
                self.restarts += 1
                stream.sequence = stream.offset = 0
            missed = max(0, sequence - stream.sequence)
            stream.unreported += missed
            self.missed_messages += missed
            if offset is not None and stream.offset is not None:
                self.missed_events += max(0, offset - stream.offset)
        stream.session, stream.sequence, stream.offset, stream.heard = (
            session,
            sequence,
            offset,
            time.monotonic(),
        )

    def __iter__(self) -> Iterator[EventBatch]:
        while batch := self.receive():
            yield batch

    def close(self) -> None:
        self._context.destroy(linger=0)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        self.close()


class Control:
    """Requests to one service. A refusal, or silence for `timeout` seconds, raises `ControlError`."""

    def __init__(
        self,
        endpoint: str = DEFAULT_CONTROL,
        *,
        keys: str | os.PathLike[str] | None = None,
        timeout: float = 5.0,
    ) -> None:
        self.endpoint, self._keys, self._timeout = endpoint, keys, timeout

    def request(self, command: str, **arguments: Any) -> dict[str, Any]:
        # A REQ socket that has timed out is unusable, so each request gets its own.
        context: Context = zmq.Context.instance()
        with context.socket(zmq.REQ) as sock:
            sock.maxmsgsize = messages.MAX_MESSAGE_BYTES
            if self._keys is not None:
                secure_client(sock, Path(self._keys))
            deadline, lookup = time.monotonic() + self._timeout, Lookup(self.endpoint)
            lookup.refresh(self._timeout)
            if lookup.problem:
                raise ControlError(f"no answer from {self.endpoint}: {lookup.problem}")
            sock.immediate = True  # the request goes to whichever of the name's addresses answers
            for address in lookup.endpoints:
                connect(sock, address)
            try:
                sock.sndtimeo = _ms_until(deadline)
                sock.send(messages.pack({"command": command, **arguments}))
                sock.rcvtimeo = _ms_until(deadline)
                reply = messages.unpack(sock.recv(), "reply")
            except zmq.Again:
                raise ControlError(
                    f"no answer from {self.endpoint} in {self._timeout:g} s: is the service running there"
                    + (", and does it know this key?" if self._keys else ", and does it need keys?")
                ) from None
        if not reply.get("ok"):
            raise ControlError(str(reply.get("error", "the request was refused")))
        return reply

    def status(self) -> Status:
        return cast(Status, self.request("status"))

    def reload(self, path: str | os.PathLike[str] | None = None) -> dict[str, Any]:
        """The reply gives the new `bank` and the `sequence` of the first message that it makes."""
        return self.request("reload", **({} if path is None else {"path": os.fspath(path)}))

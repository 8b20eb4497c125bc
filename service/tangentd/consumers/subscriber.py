"""Reading the event stream of a service, or of several shards."""

import dataclasses
import math
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

import zmq

from tangentd.errors import FormatError
from tangentd.formats import messages, notices
from tangentd.formats.messages import EventBatch, Heartbeat, LiveCounts
from tangentd.formats.notices import Health, Progress
from tangentd.formats.pulse_samples import PULSES_TOPIC, PulseSamples
from tangentd.transport.links import Link
from tangentd.transport.sockets import DEFAULT_PUBLISH, Context, Socket, endpoint, ms_until, receive_frames

Message = EventBatch | Heartbeat | Health | Progress

_DECODERS: dict[bytes, Callable[[bytes], Message]] = {
    messages.EVENTS_TOPIC: messages.decode_events,
    messages.HEARTBEAT_TOPIC: Heartbeat.decode,
    notices.HEALTH_TOPIC: Health.decode,
    notices.PROGRESS_TOPIC: Progress.decode,
}
_LINK_S = 0.05
_LOOKUP_S = 5.0


@dataclasses.dataclass(eq=False)
class Stream:
    """Where we are in one publisher's messages."""

    address: str
    link: Link
    session: str | None = None
    sequence: int = 0
    offset: int | None = None
    unreported: int = 0
    heard: float | None = None
    live: LiveCounts | None = None
    health: Health | None = None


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
        self._streams: dict[Socket, Stream] = {}
        self._ready: list[Any] = []
        self._links_due = 0.0
        self.on_pulses: Callable[[PulseSamples], object] = lambda samples: None
        for address in addresses:
            sock = self._context.socket(zmq.SUB)
            sock.rcvhwm = 4000
            sock.maxmsgsize = 2 * messages.MAX_MESSAGE_BYTES
            sock.subscribe(messages.EVENTS_TOPIC)
            sock.subscribe(messages.HEARTBEAT_TOPIC)
            self._poller.register(sock, zmq.POLLIN)
            self._streams[sock] = Stream(address, Link([sock], address, wait_s=_LOOKUP_S))
        self.streams = list(self._streams.values())

    def also(self, *topics: bytes) -> Self:
        for sock in self._streams:
            for topic in topics:
                sock.subscribe(topic)
        return self

    def silence(self) -> dict[str, float | None]:
        """Seconds since each endpoint was last heard, events or heartbeat; None if it never has been."""
        now = time.monotonic()
        return {stream.address: stream.heard and now - stream.heard for stream in self.streams}

    def live_counts(self) -> tuple[int, float]:
        """Good events and photons since each service started, as of its last heartbeat."""
        known = [stream.live for stream in self.streams if stream.live]
        return sum(int(live.good.sum()) for live in known), sum(float(live.photons.sum()) for live in known)

    def receive(self, timeout: float | None = None) -> EventBatch | None:
        """The next batch, or None after `timeout` seconds."""
        deadline = math.inf if timeout is None else time.monotonic() + timeout
        while heard := self.listen(deadline):
            if isinstance(heard[1], EventBatch):
                return heard[1]
        return None

    def listen(self, deadline: float) -> tuple[Stream, Message] | None:
        """The next message of any topic, or None if none waits at the monotonic `deadline`."""
        while True:
            while not self._ready:
                if (now := time.monotonic()) >= self._links_due:
                    self._links_due = now + _LINK_S
                    for stream in self.streams:
                        stream.link.changes()
                wait_ms = ms_until(min(deadline, now + 4 * _LINK_S))
                self._ready = [sock for sock, _ in self._poller.poll(wait_ms)]
                if not (self._ready or wait_ms):
                    return None
            stream = self._streams[sock := self._ready.pop()]
            try:
                if len(frames := receive_frames(sock)) != 2:
                    raise FormatError("a message does not have two frames")
                if frames[0].bytes == PULSES_TOPIC:
                    self.on_pulses(PulseSamples.decode(frames[1].bytes))
                elif decode := _DECODERS.get(frames[0].bytes):
                    return stream, self._note(stream, decode(frames[1].bytes))
            except FormatError:
                self.malformed += 1

    def _note(self, stream: Stream, message: Message) -> Message:
        if isinstance(message, Health):
            stream.health = message
        elif isinstance(message, EventBatch):
            self._advance(stream, message.session, message.sequence, message.offset)
            stream.sequence += 1
            stream.offset = None if message.offset is None else message.offset + len(message.events)
            missed = stream.unreported
            stream.unreported = 0
            return dataclasses.replace(message, missed=missed) if missed else message
        else:
            self._advance(stream, message.session, message.next_sequence, message.next_offset)
            stream.live = message.live if isinstance(message, Heartbeat) else stream.live
        return message

    def _advance(self, stream: Stream, session: str, sequence: int, offset: int | None) -> None:
        if stream.session is not None:  # what came before we joined was not missed
            if session != stream.session:
                self.restarts += 1
                stream.sequence = stream.offset = 0
            missed = max(0, sequence - stream.sequence)
            stream.unreported += missed
            self.missed_messages += missed
            if offset is not None and stream.offset is not None:
                self.missed_events += max(0, offset - stream.offset)
        stream.session = session
        stream.sequence = sequence
        stream.offset = offset
        stream.heard = time.monotonic()

    def __iter__(self) -> Iterator[EventBatch]:
        while batch := self.receive():
            yield batch

    def close(self) -> None:
        self._context.destroy(linger=0)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        self.close()

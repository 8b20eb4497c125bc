"""The event stream's sending end."""

import collections
import dataclasses
import logging
import secrets
import time

import zmq

from tangentd.errors import TangentdError
from tangentd.formats.messages import EVENTS_TOPIC, EventBatch, Heartbeat, encode_events
from tangentd.formats.notices import PROGRESS_TOPIC, Health, Progress
from tangentd.formats.pulse_samples import PULSES_TOPIC, PulseSamples
from tangentd.records import Array
from tangentd.serving.path.reserve import Reserve
from tangentd.transport.sockets import Context, bind

log = logging.getLogger(__name__)

EVENTS_PER_MESSAGE = 1024
# A stalled subscriber can pin this many messages, about 100 MB at most; then it alone misses some.
HIGH_WATER_MARK = 2000
_LINGER_S = 5.0
_ON_REQUEST = (PROGRESS_TOPIC, PULSES_TOPIC)


class Publisher:
    """Messages are numbered when they are made, so a reload can name its first while older ones are held."""

    def __init__(self, address: str, reserve_bytes: int) -> None:
        self.session = secrets.token_hex(8)
        self.reserve = Reserve(reserve_bytes)
        self.next_sequence = self._next_offset = 0
        self.sent = (0, 0)  # the sequence and offset of the next event message to leave
        self._notices: collections.Counter[bytes] = collections.Counter()
        self._asked: set[bytes] = set()
        self._context: Context = zmq.Context()  # its own, so that `close` can time the linger
        self._socket = self._context.socket(zmq.XPUB)
        self._socket.sndhwm = HIGH_WATER_MARK
        self._socket.maxmsgsize = 4096  # subscriptions are all that can come in
        try:
            self.endpoint = bind(self._socket, address, "publish", _LINGER_S)
        except TangentdError:
            self._context.destroy(linger=0)
            raise

    def number(self, events: Array, bank: str, state: str) -> list[EventBatch]:
        batches = []
        for start in range(0, len(events), EVENTS_PER_MESSAGE):
            piece = events[start : start + EVENTS_PER_MESSAGE]
            batches.append(
                EventBatch(piece, self.session, self.next_sequence, bank, state, self._next_offset)
            )
            self.next_sequence += 1
            self._next_offset += len(piece)
        return batches

    def send(self, batch: EventBatch, waited_s: float) -> None:
        message = encode_events(dataclasses.replace(batch, waited_s=waited_s))
        self._send(EVENTS_TOPIC, message)
        self.reserve.add(message)
        self.sent = batch.sequence + 1, self.sent[1] + len(batch.events)

    def is_asked_for(self, topic: bytes) -> bool:
        """By its whole name, and not just by a subscriber to everything."""
        while int(self._socket.get(zmq.EVENTS)) & zmq.POLLIN:
            if (change := self._socket.recv())[1:] in _ON_REQUEST:
                (self._asked.add if change[0] else self._asked.discard)(change[1:])
        return topic in self._asked

    def envelope(self, topic: bytes, bank: str, state: str) -> tuple[str, int, str, str]:
        """The fields that the next notice of a topic begins with."""
        return self.session, self._notices[topic], bank, state

    def tell(self, topic: bytes, notice: Heartbeat | Health | Progress | PulseSamples) -> None:
        self._send(topic, notice.encode())
        self._notices[topic] += 1

    def _send(self, topic: bytes, message: bytes) -> None:
        self._socket.send(topic, zmq.SNDMORE)
        self._socket.send(message)

    def close(self) -> None:
        began = time.monotonic()
        self._socket.close()
        self._context.term()
        if time.monotonic() - began > 0.98 * _LINGER_S:
            log.warning("a subscriber did not take the last events in %g s, and has LOST them", _LINGER_S)

"""The event stream's sending end."""

import secrets

import zmq

from tangentd.formats.messages import (
    EVENTS_TOPIC,
    HEARTBEAT_TOPIC,
    EventBatch,
    Heartbeat,
    LiveCounts,
    encode_events,
)
from tangentd.records import Array
from tangentd.transport.sockets import Context, bind

EVENTS_PER_MESSAGE = 1024
# A stalled subscriber can pin this many messages, about 100 MB at most; then it alone misses some.
HIGH_WATER_MARK = 2000
_LINGER_S = 2.0


class Publisher:
    """Messages are numbered when they are made, so a reload can name its first while older ones are held."""

    def __init__(self, context: Context, address: str) -> None:
        self.session = secrets.token_hex(8)
        self.next_sequence = self._next_offset = self._heartbeats = 0
        self._sent = (0, 0)
        self._socket = context.socket(zmq.PUB)
        self._socket.sndhwm = HIGH_WATER_MARK
        self._socket.maxmsgsize = 4096  # subscriptions are all that can come in
        self.endpoint = bind(self._socket, address, "publish", _LINGER_S)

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

    def send(self, batch: EventBatch) -> None:
        self._socket.send_multipart((EVENTS_TOPIC, encode_events(batch)))
        self._sent = batch.sequence + 1, self._sent[1] + len(batch.events)

    def heartbeat(self, bank: str, state: str, live: LiveCounts) -> None:
        beat = Heartbeat(self.session, self._heartbeats, bank, state, *self._sent, live)
        self._socket.send_multipart((HEARTBEAT_TOPIC, beat.encode()))
        self._heartbeats += 1

    def close(self) -> None:
        self._socket.close()

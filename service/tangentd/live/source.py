"""Receiving one of Dastard's per-channel streams over many SUB sockets.

Dastard sends each block as a burst and keeps only 100 messages for each connection, so a single socket
loses most of a large array's records. Here each socket takes the prefixes of a few channels.
"""

import functools
import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import zmq

from tangentd.live.sockets import Context, Link, Readiness, Socket, connect

MAX_SOCKETS = 400
_TURN = 512  # messages from one socket before the next has its turn
_ZMQ_QUEUE_BYTES = 48 << 20
_DRAIN_BYTES = 32 << 20
_NOBLOCK = int(zmq.NOBLOCK)


def socket_count(channels: int) -> int:
    """Enough that a block's burst stays under half of the high-water mark at 100 pulses/s a channel."""
    return min(MAX_SOCKETS, max(16, min(channels, 64), math.ceil(channels / 8)))


class Drained(NamedTuple):
    headers: list[bytes]
    payloads: list[bytes]
    misframed: int  # messages that did not have two frames


class Source:
    def __init__(
        self,
        context: Context,
        readiness: Readiness,
        address: str,
        count: int,
        header_bytes: int,
        message_bytes: int,
    ) -> None:
        self._header_bytes = header_bytes
        self._ready: dict[Socket, None] = {}  # a set that keeps its order
        self._sockets = [context.socket(zmq.SUB) for _ in range(count)]
        self._home: dict[int, Socket] = {}
        self._prefixes: Mapping[int, bytes] = {}
        self.link = Link(self._sockets[0], readiness)
        for sock in self._sockets:
            sock.sndhwm = 0  # subscriptions travel this way, and none may be dropped
            sock.rcvhwm = max(100, _ZMQ_QUEUE_BYTES // (count * message_bytes))
            readiness.watch(sock, functools.partial(self._ready.setdefault, sock))
        self._address = address

    def connect(self) -> None:
        for sock in self._sockets:
            connect(sock, self._address)

    @property
    def socket_count(self) -> int:
        return len(self._sockets)

    @property
    def ready(self) -> bool:
        return bool(self._ready)

    def subscribe(self, prefixes: Mapping[int, bytes], busy: Iterable[int]) -> None:
        """Take exactly these prefixes, by index. The `busy` indices are spread evenly.

        An index never moves to another socket, which could lose its records or bring them twice.
        """
        count = len(self._sockets)
        for position, index in enumerate(sorted(busy)):
            self._home.setdefault(index, self._sockets[position % count])
        for index, prefix in prefixes.items():
            if self._prefixes.get(index) != prefix:
                # Adding index // count also spreads indices that are all odd.
                self._home.setdefault(index, self._sockets[(index + index // count) % count]).subscribe(
                    prefix
                )
        for index, prefix in self._prefixes.items():
            if prefixes.get(index) != prefix:
                self._home[index].unsubscribe(prefix)
        self._prefixes = prefixes
        self._ready.update(dict.fromkeys(self._sockets))

    def drain(self, most: int) -> Drained:
        """Up to about `most` waiting messages. It never blocks."""
        headers: list[bytes] = []
        payloads: list[bytes] = []
        misframed = size = 0
        while self._ready and len(headers) + misframed < most and size < _DRAIN_BYTES:
            sock, start = next(iter(self._ready)), len(payloads)
            del self._ready[sock]
            misframed += self._turn(sock, headers, payloads)
            size += sum(map(len, payloads[start:]))
        return Drained(headers, payloads, misframed)

    def _turn(self, sock: Socket, headers: list[bytes], payloads: list[bytes]) -> int:
        # Asking a socket whether more frames follow costs as much as receiving one. A Frame knows without
        # being asked, so the second is taken as a Frame, and the socket is asked only when something is odd.
        receive, header_bytes, misframed = sock.recv, self._header_bytes, 0
        header: bytes | None = None
        try:
            for _ in range(_TURN):
                header = receive(_NOBLOCK)
                if len(header) != header_bytes and not sock.get(zmq.RCVMORE):
                    misframed, header = misframed + 1, None
                    continue
                frame = receive(_NOBLOCK, False)
                while frame.more:
                    misframed += 1
                    if len(frame) != header_bytes:
                        while frame.more:
                            frame = sock.recv(_NOBLOCK, copy=False)
                        break
                    # A header came alone, and this is the next message's.
                    header, frame = frame.bytes, sock.recv(_NOBLOCK, copy=False)
                else:
                    headers.append(header)
                    payloads.append(frame.bytes)
                header = None
        except zmq.Again:
            return misframed + (header is not None)
        self._ready[sock] = None
        return misframed

"""Receiving one of Dastard's per-channel streams over many SUB sockets.

Dastard sends each block as a burst and keeps only 100 messages for each connection, so a single socket
loses most of a large array's records. Here each socket takes the prefixes of a few channels.
"""

import functools
import logging
import math
import resource
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import numpy as np
import zmq

from tangentd.errors import TangentdError
from tangentd.records import Array
from tangentd.transport.links import Link
from tangentd.transport.sockets import Context, Readiness, Socket, more_probe

log = logging.getLogger(__name__)

BATCH = 8192
WATCHED_INDICES = 4096  # records with no filter are seen, and counted, on indices below this
MAX_SOCKETS = 400
MAX_RECEIVED_BYTES = 16 << 20  # a larger frame cuts its connection; a smaller one is counted
# Itself, its connection, and the two ends of its monitor.
_FILES_A_SOCKET = 4
_OTHER_FILES = 80
_TURN = 512  # messages from one socket before the next has its turn
_ZMQ_QUEUE_BYTES = 32 << 20
_DRAIN_BYTES = 32 << 20
_FAULTS = "frame_count", "header_size"


def socket_count(channels: int) -> int:
    """Enough that a block's burst stays under half of the high-water mark at 100 pulses/s a channel."""
    return min(MAX_SOCKETS, max(16, min(channels, 64), math.ceil(channels / 8)))


def affordable(wanted: int | None, channels: int, sources: int = 1) -> int:
    """Sockets for each source, within the limit on open files.

    Past it, ZeroMQ would connect none, in silence.
    """
    limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    count = wanted or socket_count(channels)
    most = (limit - _OTHER_FILES) // (_FILES_A_SOCKET * sources) if limit >= 0 else count
    if most >= count:
        return count
    needed = (
        f"{count} sockets need {count * _FILES_A_SOCKET * sources + _OTHER_FILES} open files, and the limit "
        f"(ulimit -n) is {limit}"
    )
    if wanted or most < 1:
        raise TangentdError(f"{needed}: raise it, or ask for fewer --sockets")
    log.warning("%s: using %d, so records may be lost upstream", needed, most)
    return most


class Drained(NamedTuple):
    headers: Array  # uint8 (n, header bytes)
    payloads: Array  # uint16 (n, width): as much of each second frame as was expected
    payload_bytes: Array  # (n,): how long it really was
    faults: dict[str, int]  # the other messages, by reason
    full: bool

    @property
    def messages(self) -> int:
        return len(self.headers) + sum(self.faults.values())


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
        self.kernel: Callable[..., tuple[int, bool]] | None = None  # to use in place of `_receive`
        self._faults = np.zeros(len(_FAULTS), np.int64)
        self._payloads = np.empty((0, 0), "<u2")
        self.expect(message_bytes)
        self._ready: dict[Socket, None] = {}  # a set that keeps its order
        self._sockets = [context.socket(zmq.SUB) for _ in range(count)]
        self._home: dict[int, Socket] = {}
        self._prefixes: Mapping[int, bytes] = {}
        self._probes = {sock: more_probe(sock) for sock in self._sockets}
        for sock in self._sockets:
            sock.sndhwm = 0  # subscriptions travel this way, and none may be dropped
            sock.rcvtimeo = 0
            sock.maxmsgsize = MAX_RECEIVED_BYTES
            sock.rcvhwm = max(100, _ZMQ_QUEUE_BYTES // (count * message_bytes))
            readiness.watch(sock, functools.partial(self._ready.setdefault, sock))
        self.link = Link(self._sockets, address, readiness)

    def expect(self, payload_bytes: int) -> None:
        """Make room for second frames of up to this size. Frames are received straight into these rows."""
        width = max(payload_bytes, self._header_bytes) // 2
        if width != self._payloads.shape[1]:
            rows = min(BATCH, _DRAIN_BYTES // (2 * width))
            self._headers = np.empty((rows, self._header_bytes), np.uint8)
            self._payloads = np.empty((rows, width), "<u2")
            self._header_rows = [row.data for row in self._headers]
            self._payload_rows = [row.data for row in self._payloads.view(np.uint8)]
            self._lengths = np.zeros(rows, np.int64)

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

    def drain(self) -> Drained:
        """Up to a batch of waiting messages. It never blocks."""
        count = 0
        faults = self._faults.data
        room = len(self._lengths)
        self._faults[:] = 0
        arrays = self._headers, self._payloads, self._lengths, self._faults
        while self._ready and count + sum(faults) < room:
            sock = next(iter(self._ready))
            end = min(room, count + _TURN)
            del self._ready[sock]
            if self.kernel:
                count, more = self.kernel(sock.underlying, *arrays, count, end)
            else:
                count, more = self._receive(sock, count, end)
            if more:
                self._ready[sock] = None
        return Drained(
            self._headers[:count].copy(),
            self._payloads[:count].copy(),
            self._lengths[:count].copy(),
            dict(zip(_FAULTS, faults, strict=True)),
            count + sum(faults) >= room,
        )

    def _receive(self, sock: Socket, row: int, end: int) -> tuple[int, bool]:
        """Fill rows from one socket. Returns the next free one, and whether more may be waiting."""
        receive = sock.recv_into
        ask, more = self._probes[sock]
        headers = self._header_rows
        payloads = self._payload_rows
        lengths = self._lengths.data
        header_bytes = self._header_bytes
        try:
            for _ in range(end - row):
                size = receive(headers[row])
                ask()
                if more:
                    lengths[row] = receive(payloads[row])
                    ask()
                    if not more:
                        if size == header_bytes:
                            row += 1
                        else:
                            self._faults[1] += 1
                        continue
                while more:
                    receive(headers[row])
                    ask()
                self._faults[0] += 1
        except zmq.Again:
            return row, False
        return row, True

"""Keeping connecting sockets connected.

libzmq cannot be left to do it. It never dials again after a protocol error or an oversized frame; and it
looks a name up at every retry of every socket, on the one thread that also carries all other messages.
"""

import contextlib
import functools
import ipaddress
import math
import re
import socket
import threading
import time
from collections.abc import Sequence
from dataclasses import dataclass

import zmq

from tangentd.transport.sockets import Readiness, Socket, connect, endpoint, monitor, split_address, tcp

_AFTER_LOSS_S = 0.05
# For a handshake, before dialling again.
_FIRST_PATIENCE_S = 1.0
_LAST_PATIENCE_S = 4.0
_BUSY_S = 0.02
_LOOKING_S = 0.2


class Lookup:
    """An endpoint's numeric forms, IPv4 first. A name is looked up in a thread of its own."""

    def __init__(self, address: str) -> None:
        self.endpoints = [address := endpoint(address)]
        self.problem = ""
        self._name: tuple[str, int] | None = None
        self._thread: threading.Thread | None = None
        if address.startswith("tcp://"):
            host, port = split_address(address)
            try:
                ipaddress.ip_address(host)
            except ValueError:
                if re.fullmatch(r"[\w.-]+", host):
                    self._name = (host, port)
                    self.endpoints = []

    @property
    def running(self) -> bool:
        return self._thread is not None and self._thread.is_alive()

    def refresh(self, wait_s: float = 0) -> None:
        if self._name and not self.running:
            self._thread = threading.Thread(target=self._resolve, args=self._name, daemon=True)
            self._thread.start()
            self._thread.join(wait_s)

    def _resolve(self, host: str, port: int) -> None:
        try:
            found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
        except (OSError, UnicodeError):
            self.problem = f"the name {host} is not found"
            return
        found.sort(key=lambda entry: entry[0] != socket.AF_INET)
        self.endpoints = list(dict.fromkeys(tcp(str(e[4][0]), port) for e in found))
        self.problem = ""


@dataclass(eq=False)
class _Line:
    socket: Socket
    monitor: Socket
    dialled: str | None = None
    up: bool = False
    due: float = 0.0
    patience_s: float = _FIRST_PATIENCE_S


class Link:
    """Some sockets' connections to one peer. Call `changes` often, and by the time that `due` gives."""

    def __init__(
        self, sockets: Sequence[Socket], address: str, readiness: Readiness | None = None, wait_s: float = 0.2
    ) -> None:
        """`wait_s` is how long the first look-up may hold up the caller."""
        events = zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED
        self._lines = [_Line(sock, monitor(sock, events)) for sock in sockets]
        self.lookup = Lookup(address)
        self._readiness = readiness
        self.up = 0
        self.due = 0.0
        self._next_lookup = 0.0
        self.breaks = 0  # connections that were cut while the peer stayed
        self._cut = self._turn = 0
        self._signalled: set[_Line] = set()
        if readiness:
            for line in self._lines:
                readiness.watch(line.monitor, functools.partial(self._signalled.add, line))
        self.lookup.refresh(wait_s)
        self._dial(time.monotonic())

    @property
    def connected(self) -> bool:
        return self.up > 0

    @property
    def host(self) -> str | None:
        """The numeric address that has answered."""
        return next(
            (split_address(line.dialled)[0] for line in self._lines if line.up and line.dialled), None
        )

    def changes(self) -> list[bool]:
        """Each time that the peer has come (True) or gone (False) since the last call."""
        changes = []
        now = time.monotonic()
        for line in tuple(self._signalled) if self._readiness else self._lines:
            self._signalled.discard(line)
            while int(line.monitor.get(zmq.EVENTS)) & zmq.POLLIN:
                event = int.from_bytes(line.monitor.recv_multipart()[0][:2], "little")
                if (up := event == zmq.EVENT_HANDSHAKE_SUCCEEDED) != line.up:
                    self._note(line, up, now)
                    changes += [up] * (self.up == up)
        if now >= self.due:
            self._dial(now)
        return changes

    def _note(self, line: _Line, up: bool, now: float) -> None:
        line.up = up
        self.up = self.up + (1 if up else -1)
        if not up:
            line.due = now + _AFTER_LOSS_S
            line.patience_s = _FIRST_PATIENCE_S
            self.due = min(self.due, line.due)
            self._cut = (self._cut + 1) * (self.up > 0)
        elif self._cut:
            self.breaks = self.breaks + 1
            self._cut = self._cut - 1

    def _dial(self, now: float) -> None:
        overdue = [line for line in self._lines if not line.up and line.due <= now]
        answered = next((line.dialled for line in self._lines if line.up), None)
        if (
            not answered
            and now >= self._next_lookup
            and any(line.patience_s > _FIRST_PATIENCE_S for line in overdue)
        ):
            self._turn += any(line.dialled for line in overdue)
            self._next_lookup = now + 0.9 * max(line.patience_s for line in overdue)
            self.lookup.refresh()
        known = self.lookup.endpoints
        target = answered or (known[self._turn % len(known)] if known else None)
        for line in overdue:
            if target is None:
                line.due = now + _LOOKING_S
                line.patience_s = _LAST_PATIENCE_S
            elif line.socket.poll(0):  # hanging up would discard these messages
                line.due = now + _BUSY_S
            else:
                self._redial(line, target)
                line.due = now + line.patience_s
                line.patience_s = min(2 * line.patience_s, _LAST_PATIENCE_S)
        if overdue and self._readiness:
            self._readiness.mark_all()
        self.due = min((line.due for line in self._lines if not line.up), default=math.inf)

    @staticmethod
    def _redial(line: _Line, target: str) -> None:
        if line.dialled:
            with contextlib.suppress(zmq.ZMQError):
                line.socket.disconnect(line.dialled)
        connect(line.socket, target)
        line.dialled = target

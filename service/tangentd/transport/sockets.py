"""Endpoints, and waiting on many ZeroMQ sockets from asyncio without an await for each message."""

import asyncio
import ctypes
import functools
import ipaddress
import re
import secrets
import selectors
import socket
import sys
import time
from collections.abc import Callable

import zmq

from tangentd.errors import TangentdError

Socket = zmq.Socket[bytes]
Context = zmq.Context[Socket]

DEFAULT_SOURCE = "tcp://127.0.0.1:5502"
DEFAULT_PUBLISH = "tcp://127.0.0.1:5600"
DEFAULT_CONTROL = "tcp://127.0.0.1:5601"

MAX_FRAMES = 16

_HOST_PORT = re.compile(r"(\[[0-9A-Fa-f:.]+\]|[^\s:/]*):([0-9]{1,5}|\*)")


def split_address(address: str) -> tuple[str, int]:
    """HOST:PORT. An empty host is loopback; port 0 or * is any free one."""
    match = _HOST_PORT.fullmatch(address.strip().removeprefix("tcp://"))
    if match is None or int(match[2].replace("*", "0")) > 65535:
        raise TangentdError(f"{address!r} is not an address: expected HOST:PORT, as in 127.0.0.1:5600")
    host = "127.0.0.1" if match[1] in ("", "localhost") else match[1].strip("[]")
    return host, int(match[2].replace("*", "0"))


def tcp(host: str, port: int) -> str:
    return f"tcp://[{host}]:{port}" if ":" in host else f"tcp://{host}:{port}"


def endpoint(text: str) -> str:
    """A ZeroMQ endpoint from one, or from HOST:PORT."""
    return text if text.startswith("ipc://") else tcp(*split_address(text))


def is_local(address: str) -> bool:
    if address.startswith("ipc://"):
        return True
    try:
        return ipaddress.ip_address(split_address(address)[0]).is_loopback
    except ValueError:
        return False


def bind(sock: Socket, address: str, purpose: str, linger_s: float = 0) -> str:
    """Bind, and return the endpoint with its real port. Unsent messages get `linger_s` when it closes."""
    address = endpoint(address)
    # Connections keep the value from the time of binding. With ZeroMQ's default, one whose peer dies with
    # messages unsent can wait for ever, and the process with it.
    sock.linger = round(1000 * linger_s)
    sock.ipv6 = "[" in address
    if address.startswith("ipc://"):  # ZeroMQ would take the path from a running service without a word
        with socket.socket(socket.AF_UNIX) as probe:
            if len(address) < 100 and probe.connect_ex(address.removeprefix("ipc://")) == 0:
                raise TangentdError(f"cannot bind the {purpose} socket to {address}: Address already in use")
    try:
        sock.bind(address)
    except zmq.ZMQError as error:
        raise TangentdError(
            f"cannot bind the {purpose} socket to {address}: {zmq.strerror(error.errno or 0)}"
        ) from None
    return sock.getsockopt_string(zmq.LAST_ENDPOINT)


def connect(sock: Socket, address: str) -> None:
    """Once, to a numeric address. `links` looks names up, and keeps sockets connected."""
    address = endpoint(address)
    sock.ipv6 = "[" in address
    sock.linger = 0
    # A peer that loses power sends no goodbye; without keep-alives we would never reconnect.
    sock.tcp_keepalive = 1
    sock.tcp_keepalive_idle = 5
    sock.tcp_keepalive_intvl = 2
    sock.tcp_keepalive_cnt = 3
    try:
        sock.connect(address)
    except zmq.ZMQError as error:
        raise TangentdError(f"cannot connect to {address}: {zmq.strerror(error.errno or 0)}") from None


def ms_until(deadline: float) -> int:
    return max(0, round(1000 * (deadline - time.monotonic())))


def monitor(sock: Socket, events: int) -> Socket:
    """A socket that gets these events of another. Its queue has no end, or ZeroMQ's thread could block."""
    address = f"inproc://monitor-{secrets.token_hex(8)}"
    sock.monitor(address, events)
    watcher: Socket = sock.context.socket(zmq.PAIR)
    watcher.rcvhwm = watcher.linger = 0
    watcher.connect(address)
    return watcher


def more_probe(sock: Socket) -> tuple[Callable[[], object], ctypes.c_int]:
    """A call that finds whether more frames follow, and where it puts the answer.

    pyzmq takes twice as long to ask that as to receive a whole record, so libzmq is asked directly.
    """
    more = ctypes.c_int()
    try:
        ask = ctypes.PyDLL(sys.modules[zmq.backend.Socket.__module__].__file__).zmq_getsockopt
    except (OSError, AttributeError):
        return lambda: setattr(more, "value", sock.get(zmq.RCVMORE)), more
    handle = ctypes.c_void_p.from_param(sock.underlying)
    size = ctypes.c_size_t(ctypes.sizeof(more))
    return functools.partial(ask, handle, int(zmq.RCVMORE), ctypes.byref(more), ctypes.byref(size)), more


def receive_frames(sock: Socket) -> list[zmq.Frame]:
    """A waiting message, or `zmq.Again`. Of one with over `MAX_FRAMES`, only one more than that is kept."""
    frames = [frame := sock.recv(zmq.NOBLOCK, copy=False)]
    while frame.more:
        frame = sock.recv(copy=False)
        frames += [frame] * (len(frames) <= MAX_FRAMES)
    return frames


class Readiness:
    """Tells owners which of their sockets may have something to read.

    A ZeroMQ descriptor signals a change only once. An owner must read until there is nothing left, or
    remember that it has not; and any other call on a socket can swallow the signal.
    """

    def __init__(self) -> None:
        self._selector = selectors.DefaultSelector()
        self._woken = asyncio.Event()

    def watch(self, sock: Socket, mark: Callable[[], object]) -> None:
        self._selector.register(sock.FD, selectors.EVENT_READ, mark)
        mark()

    def poll(self) -> None:
        for key, _ in self._selector.select(0):
            key.data()

    def mark_all(self) -> None:
        for key in self._selector.get_map().values():
            key.data()

    def wake(self) -> None:
        self._woken.set()

    async def wait(self, timeout_s: float) -> None:
        """Sleep until a socket signals, `wake` is called, or the time is up."""
        loop = asyncio.get_running_loop()
        descriptor = self._selector.fileno()
        timer = loop.call_later(timeout_s, self.wake)
        loop.add_reader(descriptor, self.wake)
        try:
            await self._woken.wait()
        finally:
            self._woken.clear()
            loop.remove_reader(descriptor)
            timer.cancel()

    def close(self) -> None:
        self._selector.close()


class Inbox:
    """One low-rate socket under `Readiness`."""

    def __init__(self, sock: Socket, readiness: Readiness) -> None:
        self.socket = sock
        self.ready = True
        readiness.watch(sock, self.mark)

    def mark(self) -> None:
        self.ready = True

    def take(self, most: int = 64) -> list[list[zmq.Frame]]:
        messages: list[list[zmq.Frame]] = []
        while self.ready and len(messages) < most:
            try:
                messages.append(receive_frames(self.socket))
            except zmq.Again:
                self.ready = False
        return messages

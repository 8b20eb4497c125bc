"""The control socket's answering end."""

import asyncio
import logging
from collections.abc import Callable, Coroutine, Mapping
from pathlib import Path
from typing import Any

import zmq

from tangentd.errors import FormatError, TangentdError, suggestion
from tangentd.formats.messages import MAX_REQUEST_BYTES, decode_request, pack
from tangentd.transport.keys import Gate
from tangentd.transport.sockets import MAX_FRAMES, Context, Inbox, Readiness, bind, monitor
from tangentd.transport.throttle import Throttle

log = logging.getLogger(__name__)

Reply = dict[str, Any]
Handler = Callable[[dict[str, Any]], Reply | Coroutine[Any, Any, Reply]]

MAX_PENDING = 32
_ADDRESS_BYTES = 255
_REQUESTS_PER_STEP = 4  # a flood of requests must not starve the records


class ControlServer:
    """A ROUTER, so that a slow request or a vanished client holds up nobody else."""

    def __init__(
        self,
        context: Context,
        readiness: Readiness,
        address: str,
        keys: Path | None,
        handlers: Mapping[str, Handler],
    ) -> None:
        sock = context.socket(zmq.ROUTER)
        sock.maxmsgsize = 16 * MAX_REQUEST_BYTES  # past this the connection is cut; below it, we explain
        sock.sndhwm = 64
        sock.rcvhwm = 4
        self._gate = Gate(context, sock, keys) if keys else None
        self._throttle = Throttle(log)
        # A client that notices the difference first hangs up, and then we are given no reason.
        failures = zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL | (zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL if keys else 0)
        self._strangers = Inbox(monitor(sock, failures), readiness)
        self._inbox = Inbox(sock, readiness)
        self._handlers = handlers
        self._wake = readiness.wake
        self._pending: set[asyncio.Task[None]] = set()
        try:
            self.endpoint = bind(sock, address, "control")
        except TangentdError:
            self.close()
            raise

    @property
    def ready(self) -> bool:
        return self._inbox.ready

    def poll(self) -> None:
        if strangers := len(self._strangers.take()):
            self._throttle.warn(
                "handshake",
                strangers,
                "a control client failed its handshake: it and the service may not have the same use of keys",
            )
        for message in self._inbox.take(_REQUESTS_PER_STEP):
            frames = [frame.bytes for frame in message]
            body = frames.index(b"") + 1 if b"" in frames[:-1] else 1
            if any(len(frame) > _ADDRESS_BYTES for frame in frames[:body]):
                self._throttle.warn("envelope", 1, "dropped a control request whose envelope is oversized")
                continue
            try:
                if self._gate and not self._gate.admits(message[-1]):
                    raise TangentdError("this client's key has been removed")
                if len(frames) > MAX_FRAMES:
                    raise FormatError("a request must be one frame")
                result = self._dispatch(frames[body:])
            except Exception as error:
                self._refuse(frames[:body], error)
                continue
            if isinstance(result, dict):
                self._reply(frames[:body], {"ok": True, **result})
            else:
                task = asyncio.create_task(self._finish(frames[:body], result))
                self._pending.add(task)
                task.add_done_callback(self._pending.discard)

    def _dispatch(self, body: list[bytes]) -> Reply | Coroutine[Any, Any, Reply]:
        if len(body) != 1:
            raise FormatError("a request must be one frame")
        request = decode_request(body[0])
        command = request["command"][:100]
        if command not in self._handlers:
            raise FormatError(f"unknown command {command!r}{suggestion(command, self._handlers)}")
        result = self._handlers[command](request)
        if not isinstance(result, dict) and len(self._pending) >= MAX_PENDING:
            result.close()
            raise TangentdError(f"busy: {MAX_PENDING} requests are waiting already")
        return result

    async def _finish(self, envelope: list[bytes], work: Coroutine[Any, Any, Reply]) -> None:
        try:
            self._reply(envelope, {"ok": True, **await work})
        except Exception as error:
            self._refuse(envelope, error)

    def _refuse(self, envelope: list[bytes], error: Exception) -> None:
        if not isinstance(error, TangentdError):
            log.error("a control request failed; please report this", exc_info=error)
        self._reply(envelope, {"ok": False, "error": str(error) or type(error).__name__})

    def _reply(self, envelope: list[bytes], reply: Reply) -> None:
        self._inbox.socket.send_multipart([*envelope, pack(reply)])
        self._inbox.mark()
        self._wake()

    def reload_keys(self) -> None:
        if self._gate:
            self._gate.reload()

    def close(self) -> None:
        for task in self._pending:
            task.cancel()
        if self._gate:
            self._gate.close()
            self._gate = None

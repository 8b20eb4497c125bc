"""Talking to a running service's control socket."""

import os
import time
from pathlib import Path
from typing import Any, cast

import zmq

from tangentd.errors import ControlError
from tangentd.formats import messages
from tangentd.formats.status import Status
from tangentd.transport.keys import secure_client
from tangentd.transport.links import Lookup
from tangentd.transport.sockets import DEFAULT_CONTROL, Context, connect, ms_until


class Control:
    """Requests to one service. A refusal, or silence for `timeout` seconds, raises `ControlError`."""

    def __init__(
        self,
        endpoint: str = DEFAULT_CONTROL,
        *,
        keys: str | os.PathLike[str] | None = None,
        timeout: float = 5.0,
    ) -> None:
        self.endpoint = endpoint
        self._keys = keys
        self._timeout = timeout

    def request(self, command: str, **arguments: Any) -> dict[str, Any]:
        # A REQ socket that has timed out is unusable, so each request gets its own.
        context: Context = zmq.Context.instance()
        with context.socket(zmq.REQ) as sock:
            sock.maxmsgsize = messages.MAX_MESSAGE_BYTES
            if self._keys is not None:
                secure_client(sock, Path(self._keys))
            deadline = time.monotonic() + self._timeout
            lookup = Lookup(self.endpoint)
            lookup.refresh(self._timeout)
            if lookup.problem:
                raise ControlError(f"no answer from {self.endpoint}: {lookup.problem}")
            sock.immediate = True  # the request goes to whichever of the name's addresses answers
            for address in lookup.endpoints:
                connect(sock, address)
            try:
                sock.sndtimeo = ms_until(deadline)
                sock.send(messages.pack({"command": command, **arguments}))
                sock.rcvtimeo = ms_until(deadline)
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

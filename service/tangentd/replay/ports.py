"""A stand-in for Dastard's status and control ports, for replays."""

import contextlib
import json
import random
import socket
import socketserver
import threading
from typing import Any

import zmq

from tangentd.errors import TangentdError
from tangentd.formats import dastard
from tangentd.transport.sockets import Context, bind, tcp


class StatusPorts:
    """Publishes status, and repeats it when asked. It answers no other call. `stack` closes it."""

    def __init__(self, context: Context, host: str, base_port: int, stack: contextlib.ExitStack) -> None:
        self._socket = context.socket(zmq.PUB)
        bind(self._socket, tcp(host, base_port + dastard.STATUS_PORT), "status")
        self._latest: dict[str, bytes] = {}
        self._asked = asked = threading.Event()

        class Handler(socketserver.StreamRequestHandler):
            timeout = 5

            def handle(self) -> None:
                with contextlib.suppress(OSError, ValueError, AttributeError):
                    request = json.loads(self.request.recv(1 << 16))
                    known = request.get("method") == "SourceControl.SendAllStatus"
                    reply = {
                        "id": request.get("id"),
                        "result": False,
                        "error": None if known else "unknown method",
                    }
                    if known:
                        asked.set()
                    self.wfile.write(json.dumps(reply).encode() + b"\n")

        class Server(socketserver.ThreadingTCPServer):
            address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
            allow_reuse_address = daemon_threads = True

        try:
            server = stack.enter_context(Server((host.strip("*"), base_port + dastard.RPC_PORT), Handler))
        except (OSError, OverflowError) as error:
            raise TangentdError(f"cannot bind the control port {base_port}: {error}") from None
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        stack.callback(server.shutdown)

    def publish(self, topic: str, body: Any) -> None:
        self._latest[topic] = json.dumps(body).encode()
        self._socket.send_multipart((topic.encode(), self._latest[topic]))

    def answer(self) -> None:
        """Repeat the last message of each topic, in any order as Dastard does, if anyone has asked."""
        if self._asked.is_set():
            self._asked.clear()
            for topic, body in random.sample(list(self._latest.items()), len(self._latest)):
                self._socket.send_multipart((topic.encode(), body))

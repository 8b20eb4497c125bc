"""CURVE keys for the control socket, as ZeroMQ certificate files in one folder."""

import logging
import os
from pathlib import Path

import zmq
import zmq.auth
from zmq.auth.thread import ThreadAuthenticator

from tangentd.errors import TangentdError
from tangentd.transport.sockets import Context, Socket
from tangentd.transport.throttle import Throttle

log = logging.getLogger(__name__)

_NAMES = ("server", "client")


def make_keys(folder: Path) -> list[Path]:
    paths = [folder / f"{name}.{kind}" for name in _NAMES for kind in ("key", "key_secret")]
    for path in paths:
        if os.path.lexists(path):
            raise TangentdError(f"{path} exists already, and keys are never overwritten")
    mask = os.umask(0o077)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name in _NAMES:
            zmq.auth.create_certificates(folder, name)
    finally:
        os.umask(mask)
    return paths


def _load(path: Path) -> tuple[bytes, bytes]:
    try:
        public, secret = zmq.auth.load_certificate(path)
    except (OSError, ValueError) as error:
        raise TangentdError(f"cannot read the key {path}: {error}") from None
    if len(public) != 40 or (path.suffix == ".key_secret" and len(secret or b"") != 40):
        raise TangentdError(f"{path} is not a CURVE key")
    return public, secret or b""


class Gate:
    """Admits only clients whose public key is a `*.key` file in the folder, and logs the others."""

    def __init__(self, context: Context, sock: Socket, folder: Path) -> None:
        sock.curve_publickey, sock.curve_secretkey = _load(folder / "server.key_secret")
        self._folder = folder
        self._throttle = Throttle(log)
        self._keys = {_load(path)[0] for path in self._files()}
        if not self._keys:
            raise TangentdError(f"{folder} holds no client's public key (client.key)")
        sock.curve_server = True
        self._authenticator = ThreadAuthenticator(context)
        self._authenticator.start()
        self._authenticator.configure_curve_callback(credentials_provider=self)

    def _files(self) -> list[Path]:
        return [path for path in self._folder.glob("*.key") if path.name != "server.key"]

    def reload(self) -> None:
        """A file that cannot be read admits nobody, and keeps no other from being added or removed."""
        keys = set()
        for path in self._files():
            try:
                keys.add(_load(path)[0])
            except TangentdError as error:
                log.error("%s", error)
        self._keys = keys
        log.info("the control socket admits %d keys", len(keys))

    def callback(self, domain: str, key: bytes) -> bool:
        """pyzmq calls this at each handshake."""
        if key not in self._keys:
            self._throttle.warn(
                "key", 1, f"refused a control client: its key {key.decode()} is not in {self._folder}"
            )
        return key in self._keys

    def admits(self, frame: zmq.Frame) -> bool:
        """A connection outlives its handshake, so each request is checked too."""
        return self.callback("", str(frame.get("User-Id")).encode())

    def close(self) -> None:
        self._authenticator.stop()


def secure_client(sock: Socket, folder: Path) -> None:
    sock.curve_publickey, sock.curve_secretkey = _load(folder / "client.key_secret")
    sock.curve_serverkey = _load(folder / "server.key")[0]

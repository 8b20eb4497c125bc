"""CURVE keys for the control socket, as ZeroMQ certificate files in one folder."""

import os
from pathlib import Path

import zmq
import zmq.auth
from zmq.auth.thread import ThreadAuthenticator

from tangentd.errors import TangentdError
from tangentd.transport.sockets import Context, Socket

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


class _Clients:
    def __init__(self, keys: set[bytes]) -> None:
        self._keys = keys

    def callback(self, domain: str, key: bytes) -> bool:
        return key in self._keys


def secure_server(context: Context, sock: Socket, folder: Path) -> ThreadAuthenticator:
    """Admit only clients whose public key is a `*.key` file in `folder`. Stop the result when done."""
    sock.curve_publickey, sock.curve_secretkey = _load(folder / "server.key_secret")
    clients = {_load(path)[0] for path in folder.glob("*.key") if path.name != "server.key"}
    if not clients:
        raise TangentdError(f"{folder} holds no client's public key (client.key)")
    sock.curve_server = True
    authenticator = ThreadAuthenticator(context)
    authenticator.start()
    authenticator.configure_curve_callback(credentials_provider=_Clients(clients))
    return authenticator


def secure_client(sock: Socket, folder: Path) -> None:
    sock.curve_publickey, sock.curve_secretkey = _load(folder / "client.key_secret")
    sock.curve_serverkey = _load(folder / "server.key")[0]

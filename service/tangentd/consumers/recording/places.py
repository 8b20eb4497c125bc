"""How far each session has been saved in a folder, and which recorder has each stream.

It is all in the names of empty files, which appear whole, and which readers of the folder pass over.
"""

import fcntl
import hashlib
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from tangentd.errors import TangentdError

OPEN, LEFT, ENDED = range(3)  # being recorded; the recorder stopped; the session is over
_NAME = re.compile(r"([0-9a-f]{16})_([0-9]+)_([0-9]+)?_([012])_(-?[0-9]+)?_([0-9a-f]{16})?")


def key_of(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:16]


@dataclass
class Place:
    sequence: int  # of the next message
    offset: int | None
    stage: int = OPEN
    time_ns: int | None = None  # of the last event
    address: str | None = None  # the key of the endpoint that it came from


class Places:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._home = folder / ".streams"
        self._home.mkdir(exist_ok=True)
        self._locks: dict[str, BinaryIO] = {}

    def claim(self, name: str, address: str) -> None:
        """Take an endpoint or a session for this recorder alone."""
        if name not in self._locks:
            self._locks[name] = lock = (self._home / f"{key_of(name)}.lock").open("ab")
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise TangentdError(
                    f"another recorder is already saving the events of {address} in {self._folder}"
                ) from None

    def release(self, name: str) -> None:
        if lock := self._locks.pop(name, None):
            lock.close()

    def _stored(self, pattern: str) -> list[tuple[str, Place, Path]]:
        found = []
        for path in self._home.glob(pattern):
            if match := _NAME.fullmatch(path.name):
                sequence, offset, stage, time_ns = (
                    None if n is None else int(n) for n in match.groups()[1:5]
                )
                found.append((match[1], Place(sequence or 0, offset, stage or OPEN, time_ns, match[6]), path))
        return sorted(found, key=lambda item: (item[1].sequence, item[1].stage))

    def read(self) -> dict[str, Place]:
        """By the session's key."""
        places: dict[str, Place] = {}
        for key, place, _ in self._stored("*"):
            place.address = place.address or (places[key].address if key in places else None)
            places[key] = place
        return places

    def advance(self, key: str, place: Place) -> None:
        if all(own.sequence < place.sequence for _, own, _ in self._stored(f"{key}_*")):
            self.write(key, place)

    def write(self, key: str, place: Place) -> None:
        """Once all before `place` is on disk."""
        earlier = self._stored(f"{key}_*")
        address = place.address or next((own.address for _, own, _ in earlier if own.address), None)
        parts = key, place.sequence, place.offset, place.stage, place.time_ns, address
        (new := self._home / "_".join("" if part is None else str(part) for part in parts)).touch()
        sync_folder(self._home)
        for _, own, path in earlier:
            if path != new and own.sequence <= place.sequence:
                path.unlink(missing_ok=True)


def sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)

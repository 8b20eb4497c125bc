"""The bank file: a preamble, sections of JSON and float32 arrays, and a SHA-256 of all that.

One section for each channel lets a reader check and keep them one at a time, so that loading never
holds the interpreter for long and never allocates more than the file really holds.
"""

import contextlib
import hashlib
import json
import math
import os
import stat
import struct
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from tangentd.bank import Bank, ChannelFilter
from tangentd.checks import checked
from tangentd.errors import FormatError
from tangentd.formats import bank_v1, bank_v2
from tangentd.formats.atomic import atomic_write
from tangentd.formats.bank_channel import DIAGNOSTIC, flatten, require, restore
from tangentd.formats.left_on_disk import Read, leave_on_disk
from tangentd.records import Array

MAGIC = b"TANGENTD BANK\r\n\x1a"
VERSION = 3
_UPGRADES = (bank_v1.upgrade, bank_v2.upgrade)  # from each format to the next
MAX_BYTES = 4 << 30
MAX_JSON_BYTES = 16 << 20
MAX_CHANNELS = 1 << 16

_PREAMBLE = struct.Struct("<16sIIQ")  # magic, version, channels, bytes in the whole file
_SECTION = struct.Struct("<II")  # bytes of JSON, bytes of arrays
_DIGEST_BYTES = 32
_ID_DIGITS = 16


@checked
def save_bank(bank: Bank, path: str | os.PathLike[str]) -> str:
    """Write a bank atomically, and return its id. Equal banks give equal files."""
    head = {"provenance": bank.provenance, "failed": {str(n): why for n, why in sorted(bank.failed.items())}}
    pieces = list(_section(head, {}))
    for number in sorted(bank.channels):
        pieces += _section(*flatten(bank.channels[number]))
    size = _PREAMBLE.size + sum(piece.nbytes for piece in pieces) + _DIGEST_BYTES
    if size > MAX_BYTES:
        raise FormatError(f"the bank would take {size} bytes; the limit is {MAX_BYTES}")
    digest = hashlib.sha256()
    with atomic_write(Path(path)) as file:
        for piece in [memoryview(_PREAMBLE.pack(MAGIC, VERSION, len(bank.channels), size)), *pieces]:
            digest.update(piece)
            file.write(piece)
        file.write(digest.digest())
    return digest.hexdigest()[:_ID_DIGITS]


def _section(meta: dict[str, Any], arrays: dict[str, Array]) -> Iterator[memoryview]:
    shapes = [[name, list(array.shape)] for name, array in arrays.items()]
    text = json.dumps({**meta, "arrays": shapes}, sort_keys=True, allow_nan=False).encode()
    yield memoryview(_SECTION.pack(len(text), 4 * sum(array.size for array in arrays.values())) + text)
    for array in arrays.values():
        yield np.ascontiguousarray(array, "<f4").reshape(-1).data


@checked
def load_bank(path: str | os.PathLike[str]) -> Bank:
    """Read and check a bank file. Raises `FormatError` with the reason if it is not sound."""
    return open_bank(Path(path))


def open_bank(path: Path, *, details: bool = True) -> Bank:
    """`load_bank`, with or without what only reports need."""
    with _opened(path) as file:
        return read_bank(file, details=details)


@contextlib.contextmanager
def bank_for_engine(path: Path, pause: Callable[[], object]) -> Iterator[Bank]:
    """For the service: see `leave_on_disk`. It can `pause` between channels."""
    with _opened(path) as file:
        yield read_bank(file, details=False, pause=pause, on_disk=True)


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[BinaryIO]:
    try:
        if not stat.S_ISREG(path.stat().st_mode):  # opening a pipe would wait for ever
            raise FormatError("it is not a regular file")
        with path.open("rb") as file:
            yield file
    except OSError as error:
        raise FormatError(f"cannot read bank {path}: {error.strerror}") from error
    except FormatError as error:
        raise FormatError(f"cannot use bank {path}: {error}") from error


def read_bank(
    file: BinaryIO, *, details: bool = True, pause: Callable[[], object] = lambda: None, on_disk: bool = False
) -> Bank:
    version, count, size = _read_preamble(file)
    bank_id = _verify_checksum(file, size, pause)
    file.seek(_PREAMBLE.size)
    end = size - _DIGEST_BYTES
    channels: dict[int, ChannelFilter] = {}
    try:
        head, _ = _read_section(file, end, details, [])
        for _ in range(count):
            pause()
            read: list[Read] = []
            section = _read_section(file, end, details, read)
            for upgrade in _UPGRADES[version - 1 :]:
                section = upgrade(*section)
            channel = restore(*section)
            require(channel.channel not in channels, f"channel {channel.channel} appears twice")
            channels[channel.channel] = leave_on_disk(channel, file, read) if on_disk else channel
        failed = {int(number): str(reason) for number, reason in head["failed"].items()}
        provenance = dict(head["provenance"])
    except (
        KeyError,
        TypeError,
        ValueError,
        AttributeError,
        IndexError,
        OverflowError,
        RecursionError,
    ) as error:
        raise FormatError(f"its contents are malformed ({type(error).__name__}: {error})") from error
    require(file.tell() == end, "it holds more than its channels")
    return Bank(channels, failed, provenance, bank_id)


def _read_preamble(file: BinaryIO) -> tuple[int, int, int]:
    actual = file.seek(0, os.SEEK_END)
    file.seek(0)
    preamble = file.read(_PREAMBLE.size)
    require(preamble, "the file is empty")
    require(MAGIC.startswith(preamble[: len(MAGIC)]), "it is not a tangentd bank")
    require(len(preamble) == _PREAMBLE.size, "it is truncated")
    _, version, count, size = _PREAMBLE.unpack(preamble)
    require(version <= VERSION, f"its format version {version} is newer than {VERSION}: upgrade tangentd")
    require(version >= 1, f"it is corrupt: there is no format version {version}")
    require(size <= MAX_BYTES, f"it claims {size} bytes; the limit is {MAX_BYTES}")
    require(0 < count <= MAX_CHANNELS, f"it claims {count} channels; a bank holds 1 to {MAX_CHANNELS}")
    require(actual >= size, f"it is truncated or still being written: {actual} of {size} bytes")
    require(actual == size >= _PREAMBLE.size + _DIGEST_BYTES, f"it is corrupt: {actual} bytes, not {size}")
    return version, count, size


def _verify_checksum(file: BinaryIO, size: int, pause: Callable[[], object]) -> str:
    digest = hashlib.sha256()
    file.seek(0)
    end = size - _DIGEST_BYTES
    block = 1 << 20
    for start in range(0, end, block):
        pause()
        digest.update(file.read(min(block, end - start)))
    require(file.read(_DIGEST_BYTES) == digest.digest(), "it is corrupt: the checksum does not match")
    return digest.hexdigest()[:_ID_DIGITS]


def _read_section(
    file: BinaryIO, end: int, details: bool, read: list[Read]
) -> tuple[dict[str, Any], dict[str, Array]]:
    """Its arrays are also added to `read`."""
    require(file.tell() + _SECTION.size <= end, "a section is missing")
    text_bytes, array_bytes = _SECTION.unpack(file.read(_SECTION.size).ljust(_SECTION.size, b"\xff"))
    fits = text_bytes <= MAX_JSON_BYTES and file.tell() + text_bytes + array_bytes <= end
    require(fits, "a section claims more bytes than the file holds")
    meta = json.loads(file.read(text_bytes))
    arrays = {}
    for name, shape in meta["arrays"]:
        require(len(shape) <= 4 and all(type(n) is int and n >= 0 for n in shape), f"{name} has a bad shape")
        size = 4 * math.prod(shape)
        array_bytes -= size
        require(array_bytes >= 0, f"{name} claims more bytes than the file holds")
        if details or not name.startswith(DIAGNOSTIC):
            arrays[name] = np.frombuffer(file.read(size), "<f4").reshape(shape)
            read.append(Read(arrays[name], file.tell() - size))
        else:
            file.seek(size, os.SEEK_CUR)
    require(array_bytes == 0, "a section holds more than its arrays")
    return meta, arrays

"""The bank file: a preamble, sections of JSON and packed float32 arrays, and a SHA-256 of all that.

One section for each channel lets a reader check and keep them one at a time, so that loading never
holds the interpreter for long.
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
from tangentd.formats import bank_v1, bank_v2, bank_v3
from tangentd.formats.atomic import atomic_write
from tangentd.formats.bank_channel import DIAGNOSTIC, flatten, require, restore
from tangentd.formats.left_on_disk import LARGE, OnDisk
from tangentd.formats.packing import pack, unpack
from tangentd.records import Array

MAGIC = b"TANGENTD BANK\r\n\x1a"
VERSION = 4
_UPGRADES = (bank_v1.upgrade, bank_v2.upgrade, bank_v3.upgrade)  # from each format to the next
MAX_BYTES = 4 << 30  # of the file, and of its arrays once they are unpacked
MAX_ARRAY_BYTES = 16 << 20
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
    pieces = _section(head, {})
    unpacked = 0
    for number in sorted(bank.channels):
        meta, arrays = flatten(bank.channels[number])
        pieces += _section(meta, arrays)
        unpacked += _unpacked_bytes(arrays)
    size = _PREAMBLE.size + sum(map(len, pieces)) + _DIGEST_BYTES
    if max(size, unpacked) > MAX_BYTES:
        raise FormatError(f"the bank would take {max(size, unpacked)} bytes; the limit is {MAX_BYTES}")
    digest = hashlib.sha256()
    with atomic_write(Path(path)) as file:
        for piece in [_PREAMBLE.pack(MAGIC, VERSION, len(bank.channels), size), *pieces]:
            digest.update(piece)
            file.write(piece)
        file.write(digest.digest())
    return digest.hexdigest()[:_ID_DIGITS]


def _unpacked_bytes(arrays: dict[str, Array]) -> int:
    return 4 * sum(math.prod(array.shape) for array in arrays.values())


def _section(meta: dict[str, Any], arrays: dict[str, Array]) -> list[bytes]:
    packed = {name: pack(array) for name, array in arrays.items()}
    listed = [[name, list(array.shape), len(packed[name])] for name, array in arrays.items()]
    text = json.dumps({**meta, "arrays": listed}, sort_keys=True, allow_nan=False).encode()
    return [_SECTION.pack(len(text), sum(map(len, packed.values()))) + text, *packed.values()]


@checked
def load_bank(path: str | os.PathLike[str]) -> Bank:
    """Read and check a bank file. Raises `FormatError` with the reason if it is not sound."""
    with _opened(Path(path)) as file:
        return read_bank(file)


def id_of(path: Path) -> str:
    """A bank's id, from its checksum alone."""
    with _opened(path) as file:
        return _verify_checksum(file, _read_preamble(file)[2], lambda: None)


@contextlib.contextmanager
def bank_for_engine(path: Path, pause: Callable[[], object]) -> Iterator[Bank]:
    """For the service: see `OnDisk`. It can `pause` between channels."""
    with _opened(path) as file:
        yield read_bank(file, for_engine=True, pause=pause)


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
    file: BinaryIO, *, for_engine: bool = False, pause: Callable[[], object] = lambda: None
) -> Bank:
    version, count, size = _read_preamble(file)
    bank_id = _verify_checksum(file, size, pause)
    file.seek(_PREAMBLE.size)
    end = size - _DIGEST_BYTES
    channels: dict[int, ChannelFilter] = {}
    try:
        head, _ = _read_section(file, end, MAX_BYTES, for_engine)
        room = MAX_BYTES
        for _ in range(count):
            pause()
            section = _read_section(file, end, room, for_engine)
            room -= _unpacked_bytes(section[1])
            for upgrade in _UPGRADES[version - 1 :]:
                section = upgrade(*section)
            channel = restore(*section)
            require(channel.channel not in channels, f"channel {channel.channel} appears twice")
            channels[channel.channel] = channel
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


def _as_it_is(stored: bytes, shape: tuple[int, ...]) -> Array:
    return np.frombuffer(stored, "<f4").reshape(shape)


def _read_section(
    file: BinaryIO, end: int, room: int, for_engine: bool
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Its arrays may take `room` bytes. An engine needs no diagnostics, and copies the large ones itself."""
    require(file.tell() + _SECTION.size <= end, "a section is missing")
    text_bytes, array_bytes = _SECTION.unpack(file.read(_SECTION.size).ljust(_SECTION.size, b"\xff"))
    fits = text_bytes <= MAX_JSON_BYTES and file.tell() + text_bytes + array_bytes <= end
    require(fits, "a section claims more bytes than the file holds")
    meta = json.loads(file.read(text_bytes))
    arrays: dict[str, Array | OnDisk] = {}
    for name, shape, *packed in meta["arrays"]:  # those of formats 1 and 2 are not packed
        counts = all(type(n) is int and n >= 0 for n in [*shape, *packed])
        require(counts and len(shape) <= 4, f"{name} has a bad shape")
        unpacked = 4 * math.prod(shape)
        size = packed[0] if packed else unpacked
        array_bytes -= size
        room -= unpacked
        require(array_bytes >= 0, f"{name} claims more bytes than the file holds")
        require(unpacked <= MAX_ARRAY_BYTES and room >= 0, f"{name} claims more bytes than a bank may take")
        decode = unpack if packed else _as_it_is
        if for_engine and name.startswith(DIAGNOSTIC):
            file.seek(size, os.SEEK_CUR)
        elif for_engine and name in LARGE:
            arrays[name] = OnDisk(file, size, tuple(shape), decode)
        else:
            arrays[name] = decode(file.read(size), tuple(shape))
    require(array_bytes == 0, "a section holds more than its arrays")
    return meta, arrays

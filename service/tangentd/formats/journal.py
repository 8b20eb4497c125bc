"""The recorder's journal: event messages appended as they come, which survive a crash of any kind.

Parquet is unreadable until its footer is written, so events go here first. Each entry is its length,
its CRC-32 and one event message.
"""

import mmap
import struct
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO

from tangentd.formats.messages import MAX_MESSAGE_BYTES, EventBatch, decode_events, encode_events

PATTERN = ".events-*.journal"

_ENTRY = struct.Struct("<II")
_FIRST_KEY = b"\xa7version"  # of every message, after one byte that opens the map


def parquet_of(journal: Path) -> Path:
    return journal.with_name(f"{journal.stem[1:]}.parquet")


def encode_entry(batch: EventBatch) -> bytes:
    message = encode_events(batch)
    return _ENTRY.pack(len(message), zlib.crc32(message)) + message


def read_entries(
    file: BinaryIO, damaged: Callable[[int], object] = lambda size: None
) -> Iterator[EventBatch]:
    """Every sound entry. `damaged` gets the size of each stretch that is passed over, but for a torn end."""
    data: bytes | mmap.mmap
    try:
        data = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    except (OSError, ValueError):  # it is empty, or cannot be mapped
        data = file.read()
    at = 0
    while (start := at + _ENTRY.size) <= len(data):
        length, checksum = _ENTRY.unpack_from(data, at)
        message = data[start : start + length] if length <= MAX_MESSAGE_BYTES else b""
        if message and zlib.crc32(message) == checksum:
            yield decode_events(message)
            at = start + length
        elif (key := data.find(_FIRST_KEY, start + 2)) >= 0:
            damaged((following := key - 1 - _ENTRY.size) - at)
            at = following
        else:
            whole = start + length <= len(data) or zlib.crc32(data[start:]) == checksum
            if whole and data[start:].strip(b"\0"):
                damaged(len(data) - at)
            return

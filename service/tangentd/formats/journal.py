"""The recorder's journal: event messages appended as they come, which survive a crash of any kind.

Parquet is unreadable until its footer is written, so events go here first. Each entry is its length,
its CRC-32 and one event message.
"""

import struct
import zlib
from collections.abc import Iterator
from typing import BinaryIO

from tangentd.formats.messages import MAX_MESSAGE_BYTES, EventBatch, decode_events, encode_events

_ENTRY = struct.Struct("<II")


def encode_entry(batch: EventBatch) -> bytes:
    message = encode_events(batch)
    return _ENTRY.pack(len(message), zlib.crc32(message)) + message


def read_entries(file: BinaryIO) -> Iterator[EventBatch]:
    """Every whole entry. The file is left at the end of the last, before any torn one."""
    while len(head := file.read(_ENTRY.size)) == _ENTRY.size:
        length, checksum = _ENTRY.unpack(head)
        message = file.read(length) if length <= MAX_MESSAGE_BYTES else b""
        if not message or zlib.crc32(message) != checksum:
            file.seek(-len(head) - len(message), 1)
            return
        yield decode_events(message)
    file.seek(-len(head), 1)

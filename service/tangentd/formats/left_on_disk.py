"""A bank's largest arrays, left in its file until an engine copies them, so that none is held twice."""

import dataclasses
import os
import zlib
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from tangentd.arrays import Floats
from tangentd.bank import ChannelFilter
from tangentd.errors import FormatError


class OnDisk:
    """To numpy it is an array, which is read each time that it is asked for."""

    def __init__(self, file: BinaryIO, offset: int, array: Floats) -> None:
        self.shape = array.shape
        self._file = file
        self._offset = offset
        self._bytes = array.nbytes
        self._checksum = zlib.crc32(array.data)

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        data = os.pread(self._file.fileno(), self._bytes, self._offset)
        if zlib.crc32(data) != self._checksum:
            raise FormatError("it changed while it was being read")
        return np.frombuffer(data, "<f4").reshape(self.shape)


class Read(NamedTuple):
    array: Floats
    offset: int


def leave_on_disk(channel: ChannelFilter, file: BinaryIO, read: list[Read]) -> ChannelFilter:
    """The channel is then fit only to make an `Engine` or a `Tracker`, and only while the `file` is open."""
    offsets = {id(array): offset for array, offset in read}

    def left(part: Any, names: str) -> dict[str, Any]:
        arrays = {name: getattr(part, name) for name in names.split()}
        return {name: OnDisk(file, offsets[id(a)], a) for name, a in arrays.items() if id(a) in offsets}

    recovery = channel.recovery
    large = "basis projectors whiteners overlaps shift_root"
    return dataclasses.replace(
        channel,
        surface=dataclasses.replace(channel.surface, **left(channel.surface, "patches")),
        weights=channel.weights._replace(**left(channel.weights, "projectors directions")),
        recovery=recovery and recovery._replace(**left(recovery, large)),
    )

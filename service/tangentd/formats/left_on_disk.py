"""A bank's largest arrays, left in its file until an engine copies them, so that none is held twice."""

import os
import zlib
from collections.abc import Callable
from typing import Any, BinaryIO

import numpy as np

from tangentd.arrays import Floats
from tangentd.errors import FormatError

LARGE = {"patches", "weights/projectors", "weights/directions"} | {
    f"recovery/{name}" for name in ("basis", "projectors", "whiteners", "overlaps", "shift_root")
}


class OnDisk:
    """To numpy it is an array, which is read and checked each time that it is asked for.

    A channel that has these is fit only to make an `Engine` or a `Tracker`, and only while the file is open.
    """

    def __init__(
        self,
        file: BinaryIO,
        size: int,
        shape: tuple[int, ...],
        decode: Callable[[bytes, tuple[int, ...]], Floats],
    ) -> None:
        """It is the file's next `size` bytes."""
        self.shape = shape
        self._file = file
        self._offset = file.tell()
        self._size = size
        self._checksum = zlib.crc32(file.read(size))
        self._decode = decode

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        stored = os.pread(self._file.fileno(), self._size, self._offset)
        if zlib.crc32(stored) != self._checksum:
            raise FormatError("it changed while it was being read")
        if not np.isfinite(array := self._decode(stored, self.shape)).all():
            raise FormatError("its weights hold NaN or infinity")
        return array

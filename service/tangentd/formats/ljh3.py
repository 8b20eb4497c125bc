"""LJH3 pulse files, whose records each have their own length."""

import array
import json
import struct
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO

import numpy as np

from tangentd.errors import FormatError
from tangentd.formats.ljh import (
    CHANNEL_IN_NAME,
    MAX_HEADER_BYTES,
    MAX_TIME_US,
    RecordFile,
    open_ljh,
    subframes_in,
)
from tangentd.records import MAX_SAMPLES, Array, Geometry

_STAMP = np.dtype([("samples", "<i4"), ("first_rising", "<i4"), ("frame", "<i8"), ("time_us", "<i8")])
_LENGTHS = struct.Struct("<ii")
_END = b"\n}\n"


@dataclass(frozen=True)
class Ljh3File(RecordFile):
    """`geometry` is that of a whole record: the most presamples, and the most samples after them."""

    offsets: Array = field(repr=False, compare=False)  # of each record, and of the end of the last

    def read(self, start: int = 0, stop: int | None = None) -> tuple[Array, Array]:
        offsets = self.offsets[start : None if stop is None else stop + 1]
        if len(offsets) < 2:
            return self.headers(0), np.empty((0, self.geometry.samples), "<u2")
        words = np.fromfile(self.path, "<u2", (offsets[-1] - offsets[0]) // 2, offset=int(offsets[0]))
        if 2 * len(words) < offsets[-1] - offsets[0]:
            raise FormatError(f"{self.path}: the file shrank while it was being read")
        stamp = _STAMP.itemsize // 2
        windows = np.lib.stride_tricks.sliding_window_view(
            np.pad(words, (0, self.geometry.samples)), stamp + self.geometry.samples
        )
        rows = windows[(offsets[:-1] - offsets[0]) // 2]
        stamps = rows[:, :stamp].copy().view(_STAMP)[:, 0]
        headers = self.headers(len(rows))
        headers["samples"] = stamps["samples"]
        headers["presamples"] = stamps["first_rising"] - 1
        headers["frame"] = stamps["frame"]
        headers["time_ns"] = stamps["time_us"].clip(-MAX_TIME_US, MAX_TIME_US) * 1000
        return headers, rows[:, stamp:]


def _header(data: bytes) -> tuple[float, int | None, tuple[int, int] | None, int]:
    """The sample period, the index and the subframes if there are any, and the header's size."""
    end = data.find(_END)
    try:
        header = json.loads(data[: end + len(_END)])
        period = float(header["frameperiod"])
        index = header.get("ChannelIndex")
    except (ValueError, TypeError, KeyError, AttributeError, OverflowError, RecursionError):
        raise FormatError(
            "not an LJH3 file: it does not start with JSON that gives a frameperiod"
            if data
            else "the file is empty"
        ) from None
    if not 1e-12 <= period <= 1:
        raise FormatError(f"the LJH3 header's frameperiod is {period:g} s")
    return (
        period,
        index if type(index) is int and 0 <= index < 1 << 16 else None,
        subframes_in(header.get("TDM")),
        end + len(_END),
    )


def _index_beside(path: Path) -> int | None:
    """Dastard writes no index in LJH3, but can write the whole records as LJH beside it."""
    try:
        return open_ljh(path.with_suffix(".ljh")).index
    except FormatError:
        return None


def open_ljh3(path: Path) -> Ljh3File:
    named = CHANNEL_IN_NAME.search(path.name)
    if named is None:
        raise FormatError(f"{path}: an LJH3 file's channel is given only by its name, as in run_chan7.ljh3")
    try:
        with path.open("rb") as stream:
            period, index, subframes, start = _header(stream.read(MAX_HEADER_BYTES))
            size = stream.seek(0, 2)
            offsets, before, after, damaged = _walk(stream, start, size)
    except OSError as error:
        raise FormatError(f"cannot read {path}: {error.strerror}") from error
    except FormatError as error:
        raise FormatError(f"{path}: {error}") from error
    if damaged and len(offsets) < 3:
        raise FormatError(f"{path}: misframed records: their lengths make no sense")
    geometry = Geometry(max(before + after, 1), before, period)
    index = _index_beside(path) if index is None else index
    return Ljh3File(
        path,
        geometry,
        int(named[1]),
        index,
        len(offsets) - 1,
        size - offsets[-1],
        damaged,
        np.array(offsets),
        subframes=subframes,
    )


def _walk(stream: BinaryIO, at: int, size: int) -> tuple[Sequence[int], int, int, bool]:
    """The records' offsets, the most samples before and after a trigger, and whether nonsense ended them."""
    offsets = array.array("q", [at])
    before = 0
    after = 0
    while at + _STAMP.itemsize <= size:
        stream.seek(at)
        samples, first_rising = _LENGTHS.unpack(stream.read(_LENGTHS.size))
        if not 0 < first_rising <= samples + 1 <= MAX_SAMPLES:
            return offsets, before, after, True
        if (at := at + _STAMP.itemsize + 2 * samples) <= size:
            offsets.append(at)
            before = max(before, first_rising - 1)
            after = max(after, samples + 1 - first_rising)
    return offsets, before, after, False


def encode_header(index: int, sample_period_s: float) -> bytes:
    header = {
        "frameperiod": sample_period_s,
        "File Format": "LJH3",
        "File Format Version": "3.0.0",
        "ChannelIndex": index,
    }
    return json.dumps(header, indent=4).encode() + b"\n"


def encode_each(headers: Array, samples: Array) -> list[memoryview]:
    """Records from `HEADER` rows, to follow `encode_header`."""
    stamps = np.empty(len(headers), _STAMP)
    stamps["samples"] = headers["samples"]
    stamps["first_rising"] = headers["presamples"] + 1
    stamps["frame"] = headers["frame"]
    stamps["time_us"] = headers["time_ns"] // 1000
    stamp_bytes = stamps.view(np.uint8).reshape(-1, _STAMP.itemsize)
    rows = np.hstack([stamp_bytes, np.ascontiguousarray(samples, "<u2").view(np.uint8)])
    lengths = _STAMP.itemsize + 2 * headers["samples"].astype(np.intp)
    return [row.data[:length] for row, length in zip(rows, lengths.tolist(), strict=True)]


def encode_records(headers: Array, samples: Array) -> bytes:
    return b"".join(encode_each(headers, samples))

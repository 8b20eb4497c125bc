"""LJH pulse files, versions 2.0 to 2.2."""

import abc
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from tangentd.errors import FormatError
from tangentd.records import MAX_SAMPLES, Array, Geometry, Records

MAX_HEADER_BYTES = 1 << 20
CHUNK_BYTES = 8 << 20
CHANNEL_IN_NAME = re.compile(r"_?chan(\d{1,9})(?=\.[^.]*$)", re.IGNORECASE)

_END = re.compile(rb"(\r\n|\r|\n)#end of header", re.IGNORECASE)
_DESCRIPTION = re.compile(r"^[^\n:]*description of this file:.*?^#end of description", re.I | re.M | re.S)
MAX_TIME_US = np.iinfo(np.int64).max // 1000


@dataclass(frozen=True)
class LjhHeader:
    version: tuple[int, int]
    geometry: Geometry
    channel: int | None
    index: int | None
    subframe_divisions: int  # 0 from a source that counts no frames
    subframe_offset: int
    time_offset_s: float
    size: int  # bytes before the first record

    @property
    def record_dtype(self) -> np.dtype:
        samples = ("samples", "<u2", (self.geometry.samples,))
        if self.version >= (2, 2):
            return np.dtype([("subframe", "<i8"), ("time_us", "<i8"), samples])
        return np.dtype([("ticks", "u1"), ("unused", "u1"), ("time_ms", "<u4"), samples])


def parse_header(data: bytes) -> LjhHeader:
    """Read the header from the first bytes of a file."""
    if not data.removeprefix(b"\xef\xbb\xbf").lstrip()[:4].upper() == b"#LJH":
        raise FormatError("not an LJH file" if data else "the file is empty")
    end = _END.search(data[:MAX_HEADER_BYTES])
    if end is None:
        raise FormatError("the LJH header has no '#End of Header' line")
    # The first binary byte may look like a line end, so take exactly the kind that the line before used.
    used = (end[1], b"\r\n", b"\n", b"\r", b"")
    line_end = next(ending for ending in used if data.startswith(ending, end.end()))
    keys = _keys(data[: end.start()])
    version = _version(keys)
    if _number(keys, "digitized word size in bytes", 0, 64, 2) != 2:
        raise FormatError("only LJH files of 2-byte samples are supported")
    samples = int(_number(keys, "total samples", 1, MAX_SAMPLES))
    period = _number(keys, "timebase", 1e-12, 1) * _number(keys, "number of samples per point", 1, 1e6, 1)
    rows = _optional(keys, "number of rows", 1 << 20) or 1
    row = next((_optional(keys, key, 1 << 20) for key in keys if key.startswith("row number")), None)
    divisions = _optional(keys, "subframe divisions", 1 << 20)
    offset = _optional(keys, "subframe offset", 1 << 20)
    return LjhHeader(
        version=version,
        geometry=Geometry(samples, int(_number(keys, "presamples", 0, samples - 1)), period),
        channel=_optional(keys, "channel", 1 << 32),
        index=_optional(keys, "channelindex (in dastard)", 1 << 16),
        subframe_divisions=rows if divisions is None else divisions,
        subframe_offset=(row or 0) if offset is None else offset,
        time_offset_s=_number(keys, "timestamp offset (s)", -9e9, 9e9, 0) if version < (2, 2) else 0,
        size=end.end() + len(line_end),
    )


def _keys(header: bytes) -> dict[str, list[str]]:
    text = re.sub(r"\r\n?", "\n", header.decode("latin-1"))
    if "#end of description" in text.lower():
        text = _DESCRIPTION.sub("", text)
    keys: dict[str, list[str]] = {}
    for line in text.split("\n"):
        key, colon, value = line.partition(":")
        if colon:
            keys.setdefault(" ".join(key.lower().split()), []).append(value.strip())
    return keys


def _version(keys: dict[str, list[str]]) -> tuple[int, int]:
    text = keys.get("save file format version", ["(none given)"])[0]
    match = re.match(r"2\.([012])(\.|$)", text)
    if match is None:
        raise FormatError(f"LJH version {text[:20]} is not supported; 2.0, 2.1 and 2.2 are")
    return 2, int(match[1])


def _numbers(keys: dict[str, list[str]], key: str) -> Iterator[float]:
    """A repeated key's numeric values, last first: free text comes before the real settings."""
    for text in reversed(keys.get(key, [])):
        try:
            yield float(text)
        except ValueError:
            continue


def _number(
    keys: dict[str, list[str]], key: str, low: float, high: float, default: float = math.nan
) -> float:
    value = next(_numbers(keys, key), default)
    if math.isnan(value):
        raise FormatError(f"the LJH header gives no number for '{key}'")
    if not low <= value <= high:
        raise FormatError(f"the LJH header's '{key}' is {value:g}, outside {low:g} to {high:g}")
    return value


def _optional(keys: dict[str, list[str]], key: str, limit: int) -> int | None:
    return next((int(value) for value in _numbers(keys, key) if 0 <= value < limit), None)


def subframes_in(readout: Any) -> tuple[int, int] | None:
    """From the part of an LJH3 or OFF header that describes the readout. Older files count rows."""
    if not isinstance(readout, dict):
        return None
    divisions = readout.get("SubframeDivisions", readout.get("NumberOfRows"))
    offset = readout.get("SubframeOffset", readout.get("RowNum", readout.get("Row", 0)))
    return (
        (divisions, offset)
        if type(divisions) is type(offset) is int and 0 <= offset < divisions <= 1 << 20
        else None
    )


@dataclass(frozen=True)
class RecordFile(abc.ABC):
    """One channel's whole records at the time that their file was opened. It holds no file handle."""

    path: Path
    geometry: Geometry
    channel: int
    index: int | None
    count: int
    stray_bytes: int
    damaged: bool  # whether those are nonsense, and not just a record that is still being written
    subframes: tuple[int, int] | None = field(default=None, kw_only=True)  # in a frame; and this channel's

    @property
    def counts_frames(self) -> bool:
        """Otherwise its frames are worked out from its times."""
        return True

    @property
    def wire_index(self) -> int:
        """Files from before Dastard name no index; their channel number played that part."""
        return self.channel & 0xFFFF if self.index is None else self.index

    @property
    def warning(self) -> str | None:
        if self.damaged:
            return (
                f"{self.path.name} is damaged after record {self.count}: its last {self.stray_bytes} bytes "
                "are left out"
            )
        if not self.stray_bytes:
            return None
        return f"{self.path.name} ends in a partial record ({self.stray_bytes} bytes), which is left out"

    def headers(self, count: int) -> Array:
        """`HEADER` rows for whole records, with no times."""
        headers = self.geometry.headers(count)
        headers["index"] = self.wire_index
        headers["volts_per_unit"] = 1 / 65535
        return headers

    @abc.abstractmethod
    def read(self, start: int = 0, stop: int | None = None) -> tuple[Array, Array]:
        """Records `start` to `stop`, as `HEADER` rows (n,) and uint16 samples (n, N).

        Junk follows a short one.
        """

    def chunks(self) -> Iterator[tuple[Array, Array]]:
        """The whole file as `read` gives it, a few megabytes at a time."""
        step = max(1, CHUNK_BYTES // (2 * self.geometry.samples))
        for start in range(0, self.count, step):
            yield self.read(start, start + step)

    def batches(self) -> Iterator[Records]:
        return (Records(*chunk) for chunk in self.chunks())


@dataclass(frozen=True)
class LjhFile(RecordFile):
    header: LjhHeader

    @property
    def counts_frames(self) -> bool:
        return self.header.version >= (2, 2) and self.header.subframe_divisions > 0

    def read(self, start: int = 0, stop: int | None = None) -> tuple[Array, Array]:
        rows = self._rows(start, self.count if stop is None else stop)
        headers = self.headers(len(rows))
        headers["frame"], headers["time_ns"] = self._times(rows)
        return headers, rows["samples"]

    def _rows(self, start: int, stop: int) -> Array:
        dtype = self.header.record_dtype
        count = max(0, min(stop, self.count) - start)
        rows = np.fromfile(self.path, dtype, count, offset=self.header.size + start * dtype.itemsize)
        if len(rows) < count:
            raise FormatError(f"{self.path}: the file shrank while it was being read")
        return rows

    def _times(self, rows: Array) -> tuple[Array, Array]:
        header = self.header
        if header.version >= (2, 2):
            time_ns = np.clip(rows["time_us"], -MAX_TIME_US, MAX_TIME_US) * 1000
            if header.subframe_divisions:
                return (rows["subframe"] - header.subframe_offset) // header.subframe_divisions, time_ns
            return time_ns // max(1, round(header.geometry.sample_period_s * 1e9)), time_ns
        elapsed_us = rows["time_ms"].astype(np.int64) * 1000
        if header.version == (2, 1):
            elapsed_us += rows["ticks"].astype(np.int64) * 4
        frame = np.rint(elapsed_us * 1e-6 / header.geometry.sample_period_s).astype(np.int64)
        return frame, (elapsed_us + round(header.time_offset_s * 1e6)) * 1000

    def misframed(self) -> bool:
        """Whether samples stand where the time stamps should, at the file's start or its end."""
        ends = (self._rows(0, 24), self._rows(max(0, self.count - 12), self.count))
        return any(len(rows) >= 4 and self._stamps_are_samples(rows) for rows in ends)

    def _stamps_are_samples(self, rows: Array) -> bool:
        if self.header.version >= (2, 2):
            time_us = rows["time_us"].astype(float)
            return bool(np.mean(np.abs(np.diff(time_us)) > 1e14) > 0.5)  # years between neighbours
        time_ms = rows["time_ms"].astype(np.int64)
        halves = np.abs((time_ms >> 16) - (time_ms & 0xFFFF))
        return bool(np.mean(np.diff(time_ms) < 0) > 0.2 and np.median(halves) < 1000 < np.ptp(time_ms) / 60)


def open_ljh(path: str | Path) -> LjhFile:
    """Open an LJH file. The channel's number comes from the file's name, or else from its header."""
    path = Path(path)
    try:
        with path.open("rb") as stream:
            head = stream.read(1 << 13)
            if not _END.search(head[:-2]):
                head += stream.read(MAX_HEADER_BYTES)
            header = parse_header(head)
            count, stray = divmod(stream.seek(0, 2) - header.size, header.record_dtype.itemsize)
    except OSError as error:
        raise FormatError(f"cannot read {path}: {error.strerror}") from error
    except FormatError as error:
        raise FormatError(f"{path}: {error}") from error
    named = CHANNEL_IN_NAME.search(path.name)
    channel = int(named[1]) if named else header.channel
    if channel is None:
        raise FormatError(
            f"{path}: neither the file's name (..._chan<number>.ljh) nor its header gives a channel"
        )
    subframes = (header.subframe_divisions, header.subframe_offset) if header.subframe_divisions else None
    file = LjhFile(
        path, header.geometry, channel, header.index, count, stray, False, header, subframes=subframes
    )
    if file.misframed():
        raise FormatError(
            f"{path}: misframed records: they are not the length that the header gives "
            f"({header.geometry.samples} samples), so their time stamps make no sense"
        )
    return file


def encode_header(channel: int, index: int, geometry: Geometry) -> bytes:
    """An LJH 2.2 header in which a subframe is a frame."""
    lines = [
        "#LJH Memorial File Format",
        "Save File Format Version: 2.2.1",
        "Software Version: tangentd simulator",
        f"Channel name: chan{channel}",
        f"Channel: {channel}",
        f"ChannelIndex (in dastard): {index}",
        "Subframe divisions: 1",
        "Subframe offset: 0",
        "Digitized Word Size In Bytes: 2",
        f"Presamples: {geometry.presamples}",
        f"Total Samples: {geometry.samples}",
        "Number of samples per point: 1",
        "Timestamp offset (s): 0",
        f"Timebase: {geometry.sample_period_s:.6e}",
        "#End of Header",
    ]
    return "".join(line + "\n" for line in lines).encode()


def encode_records(frame: Array, time_ns: Array, samples: Array) -> bytes:
    """LJH 2.2 records to follow `encode_header`."""
    rows = np.empty(
        len(samples), [("subframe", "<i8"), ("time_us", "<i8"), ("samples", "<u2", samples.shape[1:])]
    )
    rows["subframe"] = frame
    rows["time_us"] = time_ns // 1000
    rows["samples"] = samples
    return rows.tobytes()

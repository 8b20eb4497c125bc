"""The bank file: a preamble, sections of JSON and float32 arrays, and a SHA-256 of all that.

One section for each channel lets a reader check and keep them one at a time, so that loading never
holds the interpreter for long and never allocates more than the file really holds.
"""

import dataclasses
import hashlib
import json
import math
import os
import stat
import struct
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, BinaryIO, cast

import numpy as np

from tangentd import bank as layout
from tangentd.bank import Bank, ChannelFilter, Diagnostics, Limits, SizeTable, Surface, Weights
from tangentd.errors import FormatError
from tangentd.formats.atomic import atomic_write
from tangentd.records import MAX_SAMPLES, Array, Geometry
from tangentd.summary import ChannelSummary, no_summary

MAGIC = b"TANGENTD BANK\r\n\x1a"
VERSION = 1
MAX_BYTES = 4 << 30
MAX_JSON_BYTES = 16 << 20
MAX_CHANNELS = 1 << 16

_PREAMBLE = struct.Struct("<16sIIQ")  # magic, version, channels, bytes in the whole file
_SECTION = struct.Struct("<II")  # bytes of JSON, bytes of arrays
_DIGEST_BYTES = 32
_ID_DIGITS = 16
_SURFACE_ARRAYS = ("patches", "size_knots", "arrival_range", "start")
_FILTER_ARRAYS = ("norms", "optimal_response", "by_height", "corrections")
_DIAGNOSTIC = "diagnostics/"


def save_bank(bank: Bank, path: str | os.PathLike[str]) -> str:
    """Write a bank atomically, and return its id. Equal banks give equal files."""
    head = {"provenance": bank.provenance, "failed": {str(n): why for n, why in sorted(bank.failed.items())}}
    pieces = list(_section(head, {}))
    for number in sorted(bank.channels):
        pieces += _channel_section(bank.channels[number])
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


def _channel_section(channel: ChannelFilter) -> Iterator[memoryview]:
    meta = {
        "channel": channel.channel,
        "index": channel.index,
        "geometry": dataclasses.asdict(channel.geometry),
        "limits": dataclasses.asdict(channel.limits),
        "first_order": channel.surface.first_order,
        "summary": channel.summary,
    }
    weights, samples = channel.weights, channel.geometry.samples
    middle = weights.optimal, weights.baseline, weights.slope, np.full(samples, samples**-0.5)
    arrays = {"weights": np.vstack([weights.projectors[::-1], *middle, weights.directions])}
    arrays |= {name: getattr(channel, name) for name in _FILTER_ARRAYS}
    arrays["by_size"] = np.transpose(channel.by_size)
    arrays |= {name: getattr(channel.surface, name) for name in _SURFACE_ARRAYS}
    if channel.diagnostics:
        arrays |= {_DIAGNOSTIC + name: array for name, array in vars(channel.diagnostics).items()}
    return _section(meta, arrays)


def load_bank(path: str | os.PathLike[str]) -> Bank:
    """Read and check a bank file. Raises `FormatError` with the reason if it is not sound."""
    return open_bank(Path(path))


def open_bank(path: Path, *, details: bool = True, pause: Callable[[], object] = lambda: None) -> Bank:
    """`load_bank` for the service: it can leave out what only reports need, and pause between channels."""
    try:
        if not stat.S_ISREG(path.stat().st_mode):  # opening a pipe would wait for ever
            raise FormatError("it is not a regular file")
        with path.open("rb") as file:
            return read_bank(file, details=details, pause=pause)
    except OSError as error:
        raise FormatError(f"cannot read bank {path}: {error.strerror}") from error
    except FormatError as error:
        raise FormatError(f"cannot use bank {path}: {error}") from error


def read_bank(file: BinaryIO, *, details: bool = True, pause: Callable[[], object] = lambda: None) -> Bank:
    count, size = _read_preamble(file)
    bank_id = _verify_checksum(file, size, pause)
    file.seek(_PREAMBLE.size)
    end = size - _DIGEST_BYTES
    channels: dict[int, ChannelFilter] = {}
    try:
        head, _ = _read_section(file, end, details)
        for _ in range(count):
            pause()
            channel = _channel_from(*_read_section(file, end, details), details)
            _require(channel.channel not in channels, f"channel {channel.channel} appears twice")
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
    _require(file.tell() == end, "it holds more than its channels")
    return Bank(channels, failed, provenance, bank_id)


def _require(condition: object, complaint: str) -> None:
    if not condition:
        raise FormatError(complaint)


def _read_preamble(file: BinaryIO) -> tuple[int, int]:
    actual = file.seek(0, os.SEEK_END)
    file.seek(0)
    preamble = file.read(_PREAMBLE.size)
    _require(preamble, "the file is empty")
    _require(MAGIC.startswith(preamble[: len(MAGIC)]), "it is not a tangentd bank")
    _require(len(preamble) == _PREAMBLE.size, "it is truncated")
    _, version, count, size = _PREAMBLE.unpack(preamble)
    _require(version <= VERSION, f"its format version {version} is newer than {VERSION}: upgrade tangentd")
    _require(version == VERSION, f"it is corrupt: there is no format version {version}")
    _require(size <= MAX_BYTES, f"it claims {size} bytes; the limit is {MAX_BYTES}")
    _require(0 < count <= MAX_CHANNELS, f"it claims {count} channels; a bank holds 1 to {MAX_CHANNELS}")
    _require(actual >= size, f"it is truncated or still being written: {actual} of {size} bytes")
    _require(actual == size >= _PREAMBLE.size + _DIGEST_BYTES, f"it is corrupt: {actual} bytes, not {size}")
    return count, size


def _verify_checksum(file: BinaryIO, size: int, pause: Callable[[], object]) -> str:
    digest = hashlib.sha256()
    file.seek(0)
    end, block = size - _DIGEST_BYTES, 1 << 20
    for start in range(0, end, block):
        pause()
        digest.update(file.read(min(block, end - start)))
    _require(file.read(_DIGEST_BYTES) == digest.digest(), "it is corrupt: the checksum does not match")
    return digest.hexdigest()[:_ID_DIGITS]


def _read_section(file: BinaryIO, end: int, details: bool) -> tuple[dict[str, Any], dict[str, Array]]:
    _require(file.tell() + _SECTION.size <= end, "a section is missing")
    text_bytes, array_bytes = _SECTION.unpack(file.read(_SECTION.size).ljust(_SECTION.size, b"\xff"))
    fits = text_bytes <= MAX_JSON_BYTES and file.tell() + text_bytes + array_bytes <= end
    _require(fits, "a section claims more bytes than the file holds")
    meta = json.loads(file.read(text_bytes))
    arrays = {}
    for name, shape in meta["arrays"]:
        _require(len(shape) <= 4 and all(type(n) is int and n >= 0 for n in shape), f"{name} has a bad shape")
        size = 4 * math.prod(shape)
        array_bytes -= size
        _require(array_bytes >= 0, f"{name} claims more bytes than the file holds")
        if details or not name.startswith(_DIAGNOSTIC):
            arrays[name] = np.frombuffer(file.read(size), "<f4").reshape(shape)
        else:
            file.seek(size, os.SEEK_CUR)
    _require(array_bytes == 0, "a section holds more than its arrays")
    return meta, arrays


def _channel_from(meta: dict[str, Any], arrays: dict[str, Array], details: bool) -> ChannelFilter:
    patches, size_knots, arrival_range, start = (arrays[name] for name in _SURFACE_ARRAYS)
    projectors, (optimal, baseline, slope, _), directions = np.split(
        arrays["weights"], [patches.shape[-1], patches.shape[-1] + 4]
    )
    plotted = {k.removeprefix(_DIAGNOSTIC): v for k, v in arrays.items() if k.startswith(_DIAGNOSTIC)}
    channel = ChannelFilter(
        channel=meta["channel"],
        index=meta["index"],
        geometry=Geometry(**meta["geometry"]),
        surface=Surface(patches, size_knots, arrival_range, start, bool(meta["first_order"])),
        limits=Limits(**meta["limits"]),
        weights=Weights(projectors[::-1], directions, optimal, baseline, slope),
        by_size=SizeTable(*arrays["by_size"].T),
        summary=cast(ChannelSummary, dict(meta["summary"])) if details else no_summary(),
        diagnostics=Diagnostics(**plotted) if plotted else None,
        **{name: arrays[name] for name in _FILTER_ARRAYS},
    )
    try:
        _check_numbers(channel)
        _check_arrays(channel)
    except FormatError as error:
        raise FormatError(f"channel {channel.channel}: {error}") from error
    return channel


def _whole(value: object, limit: int) -> bool:
    return type(value) is int and 0 <= value < limit


def _check_numbers(channel: ChannelFilter) -> None:
    geometry, limits = channel.geometry, channel.limits
    _require(_whole(channel.channel, 1 << 32), "its number is out of range")
    _require(channel.index is None or _whole(channel.index, 1 << 16), "its index is out of range")
    lengths = _whole(geometry.samples, MAX_SAMPLES + 1) and _whole(geometry.presamples, geometry.samples)
    _require(lengths and 0 < geometry.sample_period_s < 1e3, "its record geometry is impossible")
    _require(all(abs(value) < 1e30 for value in vars(limits).values()), "its limits hold NaN or infinity")
    _require(limits.flux_quantum > 0 and 0 <= limits.energy_low < limits.energy_high, "its limits are absurd")


def _check_arrays(channel: ChannelFilter) -> None:
    surface = channel.surface
    size_segments, arrival_segments, _, components = surface.patches.shape
    _require(surface.patches.size and 2 <= components <= layout.MAX_COMPONENTS, "its model has a bad shape")
    expected: dict[str, tuple[Array, tuple[int, ...]]] = {
        "patches": (surface.patches, (size_segments, arrival_segments, 16, components)),
        "size_knots": (surface.size_knots, (size_segments + 1,)),
        "arrival_range": (surface.arrival_range, (2,)),
        "start": (surface.start, (2, components)),
        "norms": (channel.norms, (components,)),
        "optimal_response": (channel.optimal_response, (components,)),
        "by_height": (channel.by_height, (layout.TABLE_CELLS + 1,)),
        "corrections": (channel.corrections, (2, layout.CORRECTION_TERMS)),
    }
    for name, array in channel.weights._asdict().items():
        rows = (components,) if name in ("projectors", "directions") else ()
        expected[f"weights/{name}"] = array, (*rows, channel.geometry.samples)
    for name, array in channel.by_size._asdict().items():
        expected[f"by_size/{name}"] = array, (layout.TABLE_CELLS + 1,)
    for name, (array, shape) in expected.items():
        _require(array.shape == shape, f"{name} has shape {array.shape}, not {shape}")
        _require(np.isfinite(array).all(), f"{name} holds NaN or infinity")
    knots, energy = surface.size_knots, channel.by_size.energy
    _require(
        knots[0] == 0 and knots[-1] == 1 and (knots[1:] > knots[:-1]).all(), "its knots are out of order"
    )
    _require(surface.arrival_range[0] < surface.arrival_range[1], "its arrival range is empty")
    _require((energy[1:] > energy[:-1]).all(), "its calibration is not monotonic")

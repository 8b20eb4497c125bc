"""Dastard's messages: records, summaries and status."""

import datetime
import json
import re
import struct
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tangentd.errors import FormatError
from tangentd.records import HEADER, INT16, MAX_SAMPLES, UINT16, Array, Records

BASE_PORT = 5500
# Counted from the base port.
RPC_PORT = 0
STATUS_PORT = 1
RECORD_PORT = 2
SUMMARY_PORT = 4
INDICES = 1 << 16
MAX_FRAME_BYTES = 2 * MAX_SAMPLES
MAX_STATUS_BYTES = 4 << 20
MAX_LABEL = 200

SUMMARY = np.dtype(
    [
        ("index", "<u2"),
        ("version", "<u2"),
        ("presamples", "<u4"),
        ("samples", "<u4"),
        ("pretrigger_mean", "<f4"),
        ("peak", "<f4"),
        ("rms", "<f4"),
        ("average", "<f4"),
        ("residual", "<f4"),
        ("time_ns", "<i8"),
        ("frame", "<i8"),
    ]
)

STATUS_REQUEST = b'{"method": "SourceControl.SendAllStatus", "params": ["dummy"], "id": 1}\n'
STATUS_TOPICS = (
    "CHANNELNAMES",
    "TRIGGERRATE",
    "STATUS",
    "ALIVE",
    "STATELABEL",
    "WRITING",
    "DATADROP",
    "TRIGGER",
    "TESMAP",
    "GROUPTRIGGER",
    "NEWDASTARD",
)
TRIGGER_MODES = ("every", "edge", "single", "isolated", "auto", "off")

_CHANNEL_NAME = re.compile(r"chan([0-9]{1,9})")
_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)


def prefix(index: int, *, unsigned_only: bool = False) -> bytes:
    """The subscription for one index. The longer form leaves out int16, and so TDM error signals."""
    return struct.pack("<HBB", index, 0, UINT16) if unsigned_only else struct.pack("<H", index)


def parse_records(headers: Array, samples: Array, payload_bytes: Array) -> tuple[Records, dict[str, int]]:
    """The sound records among received ones, and a count of the others by reason.

    `headers` is uint8 (n, 36) and `samples` uint16 (n, width). `payload_bytes` (n,) is how long each second
    frame really was.
    """
    faults: dict[str, int] = {}
    fields = headers.reshape(-1).view(HEADER)
    checks = {
        "header_version": fields["version"] == 0,
        "sample_type": (fields["sample_type"] == UINT16) | (fields["sample_type"] == INT16),
        "too_large": payload_bytes <= MAX_FRAME_BYTES,
        "payload_size": payload_bytes == 2 * fields["samples"].astype(np.int64),
    }
    return Records(fields, samples).passing(checks, faults), faults


def summarise(headers: Array, samples: Array) -> Array:
    """`SUMMARY` rows for records (n, N). As in Dastard, one with no presamples gets NaN."""
    summaries = np.zeros(len(headers), SUMMARY)
    for name in ("index", "presamples", "samples", "time_ns", "frame"):
        summaries[name] = headers[name]
    levels = (samples - samples[:, :1]).view(np.int16).astype(np.float32)
    places = np.arange(samples.shape[1])
    before = places < headers["presamples"][:, None]
    after = ~before & (places < headers["samples"][:, None])
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = (levels * before).sum(axis=1) / before.sum(axis=1, dtype=np.float32)
        pulse = (levels - mean[:, None]) * after
        count = after.sum(axis=1)
        summaries["pretrigger_mean"] = mean + samples[:, 0]
        summaries["peak"] = pulse.max(axis=1)
        summaries["average"] = pulse.sum(axis=1) / count
        summaries["rms"] = np.sqrt(np.sum(pulse**2, axis=1) / count)
    return summaries


def assumed_indices(stored: Mapping[int, int | None]) -> dict[int, int]:
    """Wire indices by channel number, when Dastard has not named its channels.

    A stored index stands unless another channel has it too. Otherwise the number serves, if it is free.
    """
    claims = Counter(stored.values())
    known = {number: index for number, index in stored.items() if index is not None and claims[index] == 1}
    taken = set(known.values())
    return known | {
        number: number
        for number in stored
        if number not in known and number not in taken and number < INDICES
    }


def named_indices(names: Sequence[str]) -> dict[int, int]:
    """Wire indices by channel number, from `CHANNELNAMES`. A name that occurs twice is no use."""
    found = [
        (int(match[1]), index) for index, name in enumerate(names) if (match := _CHANNEL_NAME.fullmatch(name))
    ]
    claims = Counter(number for number, _ in found)
    return {number: index for number, index in found if claims[number] == 1}


@dataclass(frozen=True)
class TriggerCounts:
    """Primary triggers by index, in the window that ends at `end_ns`."""

    end_ns: int
    duration_ns: int
    counts: Array

    def encode(self) -> dict[str, Any]:
        end = _EPOCH + datetime.timedelta(microseconds=self.end_ns // 1000)
        return {
            "HiTime": end.isoformat().replace("+00:00", "Z"),
            "Duration": self.duration_ns,
            "CountsSeen": self.counts.tolist(),
        }


def parse_status(topic: str, body: bytes) -> Any:
    """What we use of a status message: names, `TriggerCounts`, a label, a flag or a count, by topic."""
    if len(body) > MAX_STATUS_BYTES:
        raise FormatError(f"a {topic} message is larger than {MAX_STATUS_BYTES} bytes")
    try:
        return _status_value(topic, json.loads(body))
    except (ValueError, TypeError, KeyError, AttributeError, OverflowError, RecursionError) as error:
        raise FormatError(f"a {topic} message is malformed ({type(error).__name__})") from None


def _typed(value: Any, kind: type) -> Any:
    if type(value) is not kind:
        raise TypeError
    return value


def _label(value: Any) -> str:
    return str(_typed(value, str)[:MAX_LABEL].encode(errors="replace").decode())


def _trigger_mode(settings: dict[str, Any]) -> str:
    """One of `TRIGGER_MODES`; or "other", whose dead time only the records can show."""
    if settings.get("EdgeMulti"):
        if settings.get("EdgeMultiMakeShortRecords") or settings.get("EdgeMultiMakeContaminatedRecords"):
            return "every"
        return "single" if settings.get("EdgeMultiMakeSingleRecords") else "isolated"
    if settings["EdgeTrigger"]:
        return "edge"
    return "other" if settings.get("LevelTrigger") else "auto" if settings.get("AutoTrigger") else "off"


def _status_value(topic: str, value: Any) -> Any:
    match topic:
        case "CHANNELNAMES":
            return tuple(_typed(name, str) for name in _typed(value or [], list)[:INDICES])
        case "TRIGGERRATE":
            end = datetime.datetime.fromisoformat(value["HiTime"]) - _EPOCH
            counts = np.array([_typed(count, int) for count in value["CountsSeen"][:INDICES]], np.int32)
            end_ns, duration_ns = np.array(
                [end // datetime.timedelta(microseconds=1) * 1000, _typed(value["Duration"], int)], np.int64
            ).tolist()
            if duration_ns <= 0 or end_ns < 0 or (counts < 0).any():
                raise ValueError
            return TriggerCounts(end_ns, duration_ns, counts)
        case "STATELABEL":
            return _label(value)
        case "WRITING":
            return _typed(value["Active"], bool), _label(value.get("ExperimentStateLabel", ""))
        case "STATUS" | "ALIVE":
            return _typed(value["Running"], bool)
        case "TESMAP":  # a pixel's channel is its place in the list, from 1
            pixels = () if isinstance(value, str) else (value["Pixels"] or [])[:INDICES]
            return {number: (float(int(p["X"])), float(int(p["Y"]))) for number, p in enumerate(pixels, 1)}
        case "TRIGGER":
            return {
                _typed(index, int): _trigger_mode(group)
                for group in _typed(value or [], list)
                for index in group["ChannelIndices"]
            }
        case "GROUPTRIGGER":
            return any((value["Connections"] or {}).values())
        case "DATADROP":
            return int(np.int64(_typed(value["TotalObserved"], int)))
    return None

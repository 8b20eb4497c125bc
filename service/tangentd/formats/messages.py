"""Our own messages: the event stream and the control socket."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import msgpack
import numpy as np

from tangentd.errors import FormatError
from tangentd.events import COLUMNS, EVENT_DTYPE, LATER_COLUMNS
from tangentd.live_time.intervals import Interval
from tangentd.records import Array

VERSION = 1
EVENTS_TOPIC = b"events"
HEARTBEAT_TOPIC = b"heartbeat"
MAX_MESSAGE_BYTES = 64 << 20
MAX_REQUEST_BYTES = 64 << 10

RUNNING = "running"
STOPPING = "stopping"
STOPPED = "stopped"

_MAX_ITEMS = 1 << 17
_KINDS = {
    int: "a whole number",
    float: "a number",
    bool: "true or false",
    str: "text",
    list: "a list",
    dict: "a map",
    bytes: "binary",
}


@dataclass(frozen=True)
class EventBatch:
    """One message of the stream. `events` is a structured array of `EVENT_DTYPE`.

    offset: how many events this session had published before these.
    missed: messages that a `Subscriber` missed just before this one.
    waited_s: how long the newest of these records was in the service.
    intervals: when the session's channels were counting, since its last message. None before release 0.4.
    """

    events: Array
    session: str
    sequence: int
    bank: str
    state: str = ""
    offset: int | None = None
    missed: int = 0
    waited_s: float | None = None
    intervals: tuple[Interval, ...] | None = None


def pack(message: dict[str, Any]) -> bytes:
    return bytes(msgpack.packb(message, unicode_errors="backslashreplace"))


def unpack(data: bytes, what: str, limit: int = MAX_MESSAGE_BYTES) -> dict[str, Any]:
    """A msgpack map. No length in it may claim more than the message holds."""
    if len(data) > limit:
        raise FormatError(f"the {what} is {len(data)} bytes; the limit is {limit}")
    items = min(len(data), _MAX_ITEMS if limit > MAX_REQUEST_BYTES else 4096)
    try:
        message = msgpack.unpackb(data, max_array_len=items, max_map_len=items)
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException):
        raise FormatError(f"the {what} is not valid msgpack") from None
    if not isinstance(message, dict):
        raise FormatError(f"the {what} is not a msgpack map")
    return message


def field(message: dict[str, Any], name: str, kind: type, *default: Any) -> Any:
    """A field of the right type. If a default is given, the field may be absent."""
    value = message.get(name)
    if value is None and default:
        return default[0]
    if type(value) is not kind or (isinstance(value, int) and not 0 <= value < 1 << 63):
        raise FormatError(f"'{name}' must be {_KINDS[kind]}")
    return value


def encode_events(batch: EventBatch) -> bytes:
    return pack(
        {
            "version": VERSION,
            "session": batch.session,
            "sequence": batch.sequence,
            "bank": batch.bank,
            "state": batch.state,
            "offset": batch.offset,
            "waited_s": batch.waited_s,
            "intervals": None if batch.intervals is None else [each.as_map() for each in batch.intervals],
            "count": len(batch.events),
            "columns": {
                name: {"dtype": EVENT_DTYPE[name].str, "data": batch.events[name].tobytes()}
                for name in COLUMNS
            },
        }
    )


def envelope(data: bytes, what: str) -> dict[str, Any]:
    message = unpack(data, what)
    if field(message, "version", int) != VERSION:
        raise FormatError(
            f"the {what} has version {message['version']}; this tangentd reads version {VERSION}"
        )
    return message


def _column(columns: dict[str, Any], name: str, dtype: np.dtype, count: int) -> Array:
    column = field(columns, name, dict)
    if column.get("dtype") != dtype.str or len(field(column, "data", bytes)) != count * dtype.itemsize:
        raise FormatError(f"the column '{name}' is not {count} values of {dtype.str}")
    return np.frombuffer(column["data"], dtype)


def decode_events(data: bytes) -> EventBatch:
    """Columns and fields that this version does not know are passed over."""
    message = envelope(data, "event message")
    count = field(message, "count", int)
    columns = field(message, "columns", dict)
    arrays = {
        name: _column(columns, name, EVENT_DTYPE[name], count)
        for name in COLUMNS
        if name in columns or name not in LATER_COLUMNS
    }
    intervals = field(message, "intervals", list, None)
    events = np.empty(count, EVENT_DTYPE)
    for name, values in (LATER_COLUMNS | arrays).items():
        events[name] = values
    return EventBatch(
        events,
        field(message, "session", str),
        field(message, "sequence", int),
        field(message, "bank", str),
        field(message, "state", str, ""),
        field(message, "offset", int, None),
        waited_s=field(message, "waited_s", float, None),
        intervals=None if intervals is None else tuple(map(Interval.from_map, intervals)),
    )


class LiveCounts(NamedTuple):
    """By channel, since the service started."""

    channel: Array
    good: Array
    photons: Array  # as estimated, with those that had no record

    @property
    def fraction(self) -> float | None:
        return float(self.good.sum() / total) if (total := self.photons.sum()) > 0 else None


_LIVE_DTYPES = {"channel": "<u4", "good": "<i8", "photons": "<f8"}


@dataclass(frozen=True)
class Heartbeat:
    """Sent every second, so that silence and a missed last message can be told from a dead service."""

    session: str
    sequence: int
    bank: str
    state: str
    next_sequence: int  # of the next event message
    next_offset: int
    live: LiveCounts | None = None
    phase: str = RUNNING  # STOPPED marks the service's last word

    def encode(self) -> bytes:
        message = {"version": VERSION, **vars(self), "live_fraction": self.live and self.live.fraction}
        if self.live:
            columns = zip(_LIVE_DTYPES.items(), self.live, strict=True)
            message["live"] = {
                name: {"dtype": dtype, "data": values.astype(dtype).tobytes()}
                for (name, dtype), values in columns
            }
        return pack(message)

    @classmethod
    def decode(cls, data: bytes) -> "Heartbeat":
        message = envelope(data, "heartbeat")
        live = None
        if columns := field(message, "live", dict, None):
            count = len(field(field(columns, "channel", dict), "data", bytes)) // 4
            live = LiveCounts(
                *(_column(columns, name, np.dtype(dtype), count) for name, dtype in _LIVE_DTYPES.items())
            )
        plain = {
            name: field(message, name, kind)
            for name, kind in cls.__annotations__.items()
            if name not in ("live", "phase")
        }
        return cls(**plain, live=live, phase=field(message, "phase", str, RUNNING))


def decode_request(data: bytes) -> dict[str, Any]:
    request = unpack(data, "request", MAX_REQUEST_BYTES)
    field(request, "command", str)
    return request

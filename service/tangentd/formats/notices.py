"""What the event socket says besides events and heartbeats: the service's health, and its progress."""

import dataclasses
from dataclasses import dataclass
from typing import Any, Self

from tangentd.errors import FormatError
from tangentd.formats.messages import VERSION, envelope, field, pack

HEALTH_TOPIC = b"health"
PROGRESS_TOPIC = b"progress"
CONDITIONS = ("failed", "disabled", "absent", "dead", "stale", "doubted")


@dataclass(frozen=True)
class _Notice:
    session: str
    sequence: int
    bank: str
    state: str

    def encode(self) -> bytes:
        return pack({"version": VERSION, **vars(self)})

    @classmethod
    def decode(cls, data: bytes) -> Self:
        message = envelope(data, "notice")
        return cls(**{own.name: _checked(message, own.name, own.type) for own in dataclasses.fields(cls)})


def _checked(message: dict[str, Any], name: str, kind: Any) -> Any:
    value = field(message, name, getattr(kind, "__origin__", kind))
    if isinstance(value, list) and any(type(item) is not kind.__args__[0] for item in value):
        raise FormatError(f"'{name}' holds an item of the wrong kind")
    return value


@dataclass(frozen=True)
class Health(_Notice):
    """Sent every second. The last six are channels, by condition."""

    warnings: list[str]
    doubts: list[str]  # the first few of the bank's
    tracking: bool
    shard: list[int]
    failed: list[int]  # to build
    disabled: list[int]
    absent: list[int]  # from the source
    dead: list[int]  # silent, lately or always, while the others count
    stale: list[int]
    doubted: list[int]


@dataclass(frozen=True)
class Progress(_Notice):
    """Sent many times a second: every record that came over `waited_s` ago has been dealt with."""

    next_sequence: int
    next_offset: int
    waited_s: float
    lost_records: int  # so far: dropped, spoilt, or known to be lost upstream
    source_running: bool  # connected, and not said by Dastard to be stopped

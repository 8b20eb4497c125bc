"""What the event socket says besides events and heartbeats: the service's health, and its progress."""

import dataclasses
import json
from dataclasses import dataclass
from typing import Any, Self

from tangentd.conditions import Condition
from tangentd.errors import FormatError
from tangentd.formats.messages import VERSION, envelope, field, pack

HEALTH_TOPIC = b"health"
PROGRESS_TOPIC = b"progress"
CHANNEL_LISTS = ("failed", "disabled", "absent", "dead", "stale", "doubted")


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
        # Earlier releases do not send the fields that have defaults.
        fields = (
            each
            for each in dataclasses.fields(cls)
            if each.name not in ("conditions", "channels")
            and (each.default is dataclasses.MISSING or each.name in message)
        )
        return cls(
            **{each.name: _checked(message, each.name, each.type) for each in fields}, **cls._nested(message)
        )

    @staticmethod
    def _nested(message: dict[str, Any]) -> dict[str, Any]:
        return {}


def _checked(message: dict[str, Any], name: str, kind: Any) -> Any:
    value = field(message, name, getattr(kind, "__origin__", kind))
    if isinstance(value, list) and any(type(item) is not kind.__args__[0] for item in value):
        raise FormatError(f"'{name}' holds an item of the wrong kind")
    return value


@dataclass(frozen=True)
class Health(_Notice):
    """Sent every second. `CHANNEL_LISTS` names the fields that list channels."""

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
    conditions: tuple[Condition, ...] = ()
    lost_records: int = 0  # as in `Progress`
    # The bank's usual record, and Dastard's trigger for it. Each channel's mode is a digit: a `Mode`, or 9.
    samples: int = 0
    presamples: int = 0
    sample_period_s: float = 0.0
    trigger_modes: str = ""  # in the order of the heartbeat's channels
    # For the page, while it asks for pulses: each one's channel, flag_shares, shift, fwhm and position.
    channels: tuple[dict[str, Any], ...] = ()

    def encode(self) -> bytes:
        return pack(
            {"version": VERSION, **vars(self), "conditions": [each.as_map() for each in self.conditions]}
        )

    @staticmethod
    def _nested(message: dict[str, Any]) -> dict[str, Any]:
        try:
            channels = tuple(row | {"channel": int(row["channel"])} for row in message.get("channels", ()))
            json.dumps(channels, allow_nan=False)  # as the page will be given them
            return {
                "conditions": tuple(map(Condition.from_map, message.get("conditions", ()))),
                "channels": channels,
            }
        except (KeyError, TypeError, ValueError, AttributeError, OverflowError):
            raise FormatError("'conditions' or 'channels' holds something else") from None


@dataclass(frozen=True)
class Progress(_Notice):
    """Sent many times a second: every record that came over `waited_s` ago has been dealt with."""

    next_sequence: int
    next_offset: int
    waited_s: float
    lost_records: int  # so far: dropped, spoilt, or known to be lost upstream
    source_running: bool  # connected, and not said by Dastard to be stopped
    data_drops: int = 0  # that Dastard has told of
    count_period_s: float = 0.0  # between Dastard's trigger counts, if it sends them
    counted_s: float = 0.0  # since the last of those

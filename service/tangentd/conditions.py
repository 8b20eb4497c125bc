"""A condition: something that an operator should know, and since when."""

import dataclasses
import time
from dataclasses import dataclass
from typing import Any

WARNING = "warning"  # energies or counts may be affected
CRITICAL = "critical"  # photons are being lost, or energies are known to be wrong


@dataclass(frozen=True)
class Condition:
    kind: str  # a stable word, from `monitoring.wording.KINDS`
    severity: str
    channels: tuple[int, ...]  # empty if it is not a matter of some channels
    since_ns: int
    text: str
    until_ns: int | None = None  # when it was last seen, in a run or a recording; None while it lasts

    def as_map(self) -> dict[str, Any]:
        return dataclasses.asdict(self) | {"channels": list(self.channels)}

    @classmethod
    def from_map(cls, fields: dict[str, Any]) -> "Condition":
        """Raises KeyError, TypeError or ValueError if it is not one."""
        until_ns = fields.get("until_ns")
        return cls(
            kind=str(fields["kind"]),
            severity=str(fields["severity"]),
            channels=tuple(map(int, fields["channels"])),
            since_ns=int(fields["since_ns"]),
            text=str(fields["text"]),
            until_ns=None if until_ns is None else int(until_ns),
        )


def format_time(time_ns: int) -> str:
    return time.strftime("%Y-%m-%d %H:%M:%S UTC", time.gmtime(time_ns // 10**9))


def format_span(condition: Condition) -> str:
    return (
        f"from {format_time(condition.since_ns)} to {format_time(condition.until_ns or condition.since_ns)}"
    )

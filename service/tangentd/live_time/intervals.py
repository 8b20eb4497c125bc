"""Good time intervals: when channels were counting, as written down by whoever knew.

An interval is placed by the readout's time stamps, which events share. Its length comes from the frames. So
where the clock was put back two intervals overlap, and a time within both has the exposure of both.
"""

import dataclasses
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from tangentd.arrays import Ints
from tangentd.errors import FormatError

UNTOLD = -1  # in place of a trigger's `Mode`
_LATEST_NS = 2**63 - 1


@dataclass(frozen=True)
class Interval:
    """A time for which a session's channels counted; or, if records were `lost`, the time of that loss."""

    start_ns: int
    end_ns: int
    seconds: float
    state: str = ""
    off: tuple[int, ...] = ()  # the channels that were not counting
    lost: int = 0
    session: str = ""
    frame_s: float = 0.0  # this and the next two are 0 where they are unknown
    record_s: float = 0.0
    after: float = 0.0  # the share of a record that follows its trigger
    mode: int = UNTOLD

    def as_map(self) -> dict[str, Any]:
        fields = dataclasses.fields(self)
        return {each.name: value for each in fields if (value := getattr(self, each.name)) != each.default}

    @classmethod
    def from_map(cls, given: Any) -> "Interval":
        """Fields that this release does not know are passed over."""
        try:
            kinds: dict[str, Any] = cls.__annotations__ | {"off": lambda numbers: tuple(map(int, numbers))}
            found = cls(**{name: kind(given[name]) for name, kind in kinds.items() if name in given})
        except (TypeError, ValueError, OverflowError):
            raise FormatError("a good time interval is damaged") from None
        amounts = found.seconds, found.lost, found.frame_s, found.record_s, found.after
        if not (-_LATEST_NS <= found.start_ns < found.end_ns <= _LATEST_NS) or not all(
            0 <= amount < math.inf for amount in amounts
        ):
            raise FormatError("a good time interval is impossible")
        return found


def joined(intervals: Iterable[Interval]) -> list[Interval]:
    """Each that goes straight on from its session's last, with nothing changed, is made one with it."""
    found: list[Interval] = []
    latest: dict[str, int] = {}
    for each in intervals:
        if not each.lost:
            if (at := latest.get(each.session)) is not None and found[at].end_ns == each.start_ns:
                before = found[at]
                longer = dataclasses.replace(
                    each, start_ns=before.start_ns, seconds=before.seconds + each.seconds
                )
                if longer == dataclasses.replace(before, end_ns=longer.end_ns, seconds=longer.seconds):
                    found[at] = longer
                    continue
            latest[each.session] = len(found)
        found.append(each)
    return found


def union(spans: Iterable[tuple[int, int]]) -> Ints:
    """(n, 2): the times that any of some spans covers, in order."""
    merged: list[list[int]] = []
    for start, end in sorted(spans):
        if merged and start <= merged[-1][1]:
            merged[-1][1] = max(merged[-1][1], end)
        else:
            merged.append([start, end])
    return np.array(merged, np.int64).reshape(-1, 2)

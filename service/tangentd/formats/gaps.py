"""Stretches in which events are missing.

In a recording, each is a Parquet file with no rows, so that it travels with the events and troubles no reader
of the folder. Those of one file from `apply` are listed beside it.
"""

import dataclasses
import json
import secrets
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from tangentd.formats.atomic import atomic_write
from tangentd.formats.eventfiles import RECORDED, write_parquet

KEY = "tangentd.gap"


@dataclass(frozen=True)
class Gap:
    """Counts and times are None where they are unknown. The times are of the events on either side."""

    cause: str
    session: str = ""
    sequence: int | None = None  # of the first missing message
    messages: int | None = None
    events: int | None = None
    after_ns: int | None = None
    before_ns: int | None = None
    everything: bool = False  # between those times is missing

    def __str__(self) -> str:
        count = "events may be missing" if self.events is None else f"{self.events} events are missing"
        if self.everything:
            count = f"{((self.before_ns or 0) - (self.after_ns or 0)) / 1e9:.3g} s are missing"
        when = (
            time.strftime(" after %Y-%m-%d %H:%M:%S UTC", time.gmtime(self.after_ns / 1e9))
            if self.after_ns
            else ""
        )
        return f"{count}{when}: {self.cause}"

    def save(self, folder: Path) -> None:
        name = f"gap-{time.strftime('%Y%m%dT%H%M%SZ', time.gmtime())}-{secrets.token_hex(3)}.parquet"
        with atomic_write(folder / name) as file:
            write_parquet(file, [], RECORDED, {KEY: json.dumps(dataclasses.asdict(self))})

    @classmethod
    def decode(cls, text: bytes) -> "Gap":
        fields = json.loads(text)
        return cls(**{own.name: fields.get(own.name) for own in dataclasses.fields(cls)})


def list_of(events: Path) -> Path:
    return events.with_name(f"{events.name}.gaps")


def save_list(gaps: Sequence[Gap], events: Path) -> None:
    """A line of JSON for each. With none, any list of an earlier file's is removed."""
    if not gaps:
        list_of(events).unlink(missing_ok=True)
        return
    with atomic_write(list_of(events)) as file:
        file.writelines(json.dumps(dataclasses.asdict(gap)).encode() + b"\n" for gap in gaps)


def describe(gaps: Sequence[Gap], folder: Path) -> str:
    known = sum(gap.events or 0 for gap in gaps)
    more = " or more" * any(gap.events is None for gap in gaps)
    if len(gaps) == 1:
        return f"{folder} has a gap, where {gaps[0]}"
    size = f", of {known} events{more} in all" * bool(known)
    return f"{folder} has {len(gaps)} gaps{size}; in the first, {gaps[0]}"

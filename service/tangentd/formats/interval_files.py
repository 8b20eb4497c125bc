"""Good time intervals on disk: within a Parquet file of events, or beside a file of another kind."""

import dataclasses
import json
from collections.abc import Iterable, Sequence
from pathlib import Path

from tangentd.errors import FormatError
from tangentd.formats.atomic import atomic_write
from tangentd.formats.messages import EventBatch
from tangentd.live_time.intervals import Interval, joined

KEY = "tangentd.intervals"
_VERSION = 1


def encode(intervals: Iterable[Interval], **more: int) -> str:
    return json.dumps(
        {"version": _VERSION, **more, "intervals": [each.as_map() for each in joined(intervals)]}
    )


def decode(text: bytes, events_bytes: int | None = None) -> list[Interval] | None:
    """None if they were written beside a file of another size, which has since been replaced."""
    try:
        stored = json.loads(text)
        if stored["version"] != _VERSION:
            raise ValueError(f"its good time intervals have version {stored['version']!r:.20}")
        return (
            list(map(Interval.from_map, stored["intervals"])) if stored.get("bytes") == events_bytes else None
        )
    except (KeyError, TypeError, FormatError, RecursionError, json.JSONDecodeError):
        raise ValueError("its good time intervals are damaged") from None


def of_batches(batches: Iterable[EventBatch]) -> list[Interval] | None:
    """Those that some messages carry, with their sessions; None if any is from before release 0.4."""
    found = []
    for batch in batches:
        if batch.intervals is None:
            return None
        found += [dataclasses.replace(each, session=batch.session) for each in batch.intervals]
    return found


def beside(events: Path) -> Path:
    return events.with_name(f"{events.name}.gti")


def save_beside(intervals: Sequence[Interval], events: Path) -> None:
    with atomic_write(beside(events)) as file:
        file.write(encode(intervals, bytes=events.stat().st_size).encode())


def load_beside(events: Path) -> list[Interval] | None:
    return decode(beside(events).read_bytes(), events.stat().st_size) if beside(events).is_file() else None

"""The conditions during a recording.

Like a gap, they are kept in a Parquet file with no rows, which troubles no reader of the folder.
"""

import json
from collections.abc import Iterator, Sequence
from pathlib import Path

from tangentd.conditions import Condition, format_time
from tangentd.formats.atomic import atomic_write
from tangentd.formats.eventfiles import RECORDED, write_parquet
from tangentd.formats.text import format_channels

KEY = "tangentd.conditions"


def save(conditions: Sequence[Condition], path: Path) -> None:
    with atomic_write(path) as file:
        write_parquet(file, [], RECORDED, {KEY: json.dumps([each.as_map() for each in conditions])})


def decode(text: bytes) -> list[Condition]:
    try:
        return [Condition.from_map(fields) for fields in json.loads(text)]
    except (KeyError, TypeError, AttributeError) as error:
        raise ValueError(f"its list of conditions is damaged ({error})") from None


def describe(conditions: Sequence[Condition]) -> Iterator[str]:
    """A sentence for each kind: when it held, and the words of its longest stretch."""
    for kind in dict.fromkeys(condition.kind for condition in conditions):
        alike = [condition for condition in conditions if condition.kind == kind]
        spans = sorted((each.since_ns, each.until_ns or each.since_ns) for each in alike)
        longest = max(alike, key=lambda each: (each.until_ns or 0) - each.since_ns)
        when = f"from {format_time(spans[0][0])} to {format_time(max(end for _, end in spans))}"
        if len(alike) == 1:
            yield f"{when}, {longest.text}"
            continue
        channels = format_channels({channel for each in alike for channel in each.channels})
        where = f", on channels {channels}" if channels else ""
        start = format_time(longest.since_ns)
        yield f"in {len(alike)} stretches {when}{where}; in the longest, from {start}, {longest.text}"

"""Writing events to disk: `.npy`, `.csv` and `.parquet`."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from tangentd.errors import TangentdError, require_extra
from tangentd.events import EVENT_DTYPE
from tangentd.formats import interval_files
from tangentd.formats.atomic import atomic_write, check_writable
from tangentd.formats.event_csv import cell
from tangentd.formats.runs import States
from tangentd.live_time.intervals import Interval
from tangentd.records import Array

SUFFIXES = (".npy", ".csv", ".parquet")
LABELS = {"bank": "string", "state": "string"}
RECORDED = LABELS | {"session": "string", "sequence": "int64"}
_ROW_GROUP = 1 << 18

Intervals = Callable[[], Sequence[Interval] | None]  # asked for once the last event has been taken


def suffix_of(path: Path) -> str:
    suffix = path.suffix.lower()
    if suffix not in SUFFIXES:
        raise TangentdError(f"{path}: an events file must end in {', '.join(SUFFIXES)}")
    if suffix == ".parquet":
        require_extra("parquet", "pyarrow")
    return suffix


def check_output(path: Path) -> None:
    suffix_of(path)
    check_writable(path)


def _labelled(
    pieces: Iterable[Array], bank_id: str, states: States | None
) -> Iterator[tuple[Array, dict[str, Any]]]:
    """The pieces, cut wherever the state changes."""
    for piece in filter(len, pieces):
        spans = np.searchsorted(states.time_ns if states else [], piece["time_ns"], side="right")
        for start, end in itertools.pairwise([0, *(np.flatnonzero(np.diff(spans)) + 1), len(piece)]):
            state = states.label_at(piece["time_ns"][start]) if states else ""
            yield piece[start:end], {"bank": bank_id, "state": state}


def write_events(
    path: Path,
    pieces: Iterable[Array],
    count: int,
    bank_id: str,
    states: States | None = None,
    dtype: np.dtype = EVENT_DTYPE,
    intervals: Intervals = lambda: None,
) -> None:
    """Write `count` events that come in pieces, holding few of them at a time."""
    suffix = suffix_of(path)
    names = dtype.names or ()
    with atomic_write(path) as file:
        if suffix == ".npy":
            header = {"descr": dtype.descr, "fortran_order": False, "shape": (count,)}
            np.lib.format.write_array_header_1_0(file, header)
            file.writelines(piece.tobytes() for piece in pieces)
        elif suffix == ".csv":
            row = ",".join({"f": "%.9g", "d": "%.12g"}.get(dtype[name].char, "%d") for name in names)
            file.write((",".join([*names, *LABELS]) + "\n").encode())
            for piece, labels in _labelled(pieces, bank_id, states):
                end = "".join(f",{cell(text)}" for text in labels.values()) + "\n"
                file.write("".join([row % values + end for values in piece.tolist()]).encode())
        else:
            write_parquet(
                file, _labelled(pieces, bank_id, states), LABELS, {"tangentd.bank": bank_id}, dtype, intervals
            )
    if suffix != ".parquet" and (known := intervals()) is not None:
        interval_files.save_beside(known, path)


def write_parquet(
    file: BinaryIO,
    pieces: Iterable[tuple[Array, dict[str, Any]]],
    extra: dict[str, str],
    metadata: dict[str, str],
    dtype: np.dtype = EVENT_DTYPE,
    intervals: Intervals = lambda: None,
) -> None:
    """Each piece comes with its one value for each `extra` column; `extra` gives those columns' types."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    fields = [(name, pa.from_numpy_dtype(dtype[name])) for name in dtype.names or ()]
    schema = pa.schema([*fields, *extra.items()], metadata={"tangentd.version": "1", **metadata})
    group: list[tuple[Array, dict[str, Any]]] = []

    def flush() -> None:
        events = np.concatenate([piece for piece, _ in group])
        origin = np.repeat(np.arange(len(group)), [len(piece) for piece, _ in group])
        columns = [np.ascontiguousarray(events[name]) for name in dtype.names or ()]
        columns += [
            pa.array([values[name] for _, values in group], kind).take(origin) for name, kind in extra.items()
        ]
        writer.write_table(pa.Table.from_arrays(columns, schema=schema))
        group.clear()

    with pq.ParquetWriter(
        file, schema, use_dictionary=["channel", "channel_index", "flags", "grade", "gain", *extra]
    ) as writer:
        rows = 0
        for piece in pieces:
            group.append(piece)
            rows += len(piece[0])
            if rows >= _ROW_GROUP:
                flush()
                rows = 0
        if group:
            flush()
        if (known := intervals()) is not None:
            writer.add_key_value_metadata({interval_files.KEY: interval_files.encode(known)})

"""Events on disk: `.npy`, `.csv` and `.parquet`."""

import csv
import os
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from tangentd.errors import FormatError, TangentdError, require_extra, suggestion
from tangentd.events import COLUMNS, EVENT_DTYPE, LATER_COLUMNS
from tangentd.formats.atomic import atomic_write, check_writable
from tangentd.formats.text import encoding_of
from tangentd.records import Array

SUFFIXES = (".npy", ".csv", ".parquet")
_ROW_GROUP = 1 << 18


def _suffix(path: Path) -> str:
    suffix = path.suffix.lower()
    if suffix not in SUFFIXES:
        raise TangentdError(f"{path}: an events file must end in {', '.join(SUFFIXES)}")
    if suffix == ".parquet":
        require_extra("parquet", "pyarrow")
    return suffix


def check_output(path: Path) -> None:
    _suffix(path)
    check_writable(path)


def write_events(path: Path, pieces: Iterable[Array], count: int, bank_id: str) -> None:
    """Write `count` events that come in pieces, holding few of them at a time."""
    suffix = _suffix(path)
    with atomic_write(path) as file:
        if suffix == ".npy":
            header = {"descr": EVENT_DTYPE.descr, "fortran_order": False, "shape": (count,)}
            np.lib.format.write_array_header_1_0(file, header)
            file.writelines(piece.tobytes() for piece in pieces)
        elif suffix == ".csv":
            row = ",".join("%.9g" if EVENT_DTYPE[name].kind == "f" else "%d" for name in COLUMNS) + "\n"
            file.write((",".join(COLUMNS) + "\n").encode())
            file.writelines("".join([row % values for values in piece.tolist()]).encode() for piece in pieces)
        else:
            write_parquet(file, ((piece, {}) for piece in pieces), {}, {"tangentd.bank": bank_id})


def write_parquet(
    file: BinaryIO,
    pieces: Iterable[tuple[Array, dict[str, Any]]],
    extra: dict[str, str],
    metadata: dict[str, str],
) -> None:
    """Each piece comes with its one value for each `extra` column; `extra` gives those columns' types."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    fields = [(name, pa.from_numpy_dtype(EVENT_DTYPE[name])) for name in COLUMNS]
    schema = pa.schema([*fields, *extra.items()], metadata={"tangentd.version": "1", **metadata})
    group: list[tuple[Array, dict[str, Any]]] = []

    def flush() -> None:
        events = np.concatenate([piece for piece, _ in group])
        origin = np.repeat(np.arange(len(group)), [len(piece) for piece, _ in group])
        columns = [np.ascontiguousarray(events[name]) for name in COLUMNS]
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


def _files(path: Path) -> list[Path]:
    if not path.exists():
        raise TangentdError(f"{path}: no such file or folder")
    files = sorted(path.glob("[!.]*.parquet")) if path.is_dir() else [path]
    if not files:
        raise TangentdError(f"{path} holds no *.parquet files")
    return files


def read_made_by(
    path: Path, needed: Sequence[str], bank_id: str | None, states: Sequence[str] = ()
) -> dict[str, Array]:
    """Columns of the events that a bank, or any, made in `states`. Only Parquet files say which did."""
    parts, banks, seen = [], set(), set()
    for file in _files(path):
        columns, labels = read_columns(file, needed), _labels(file) if _suffix(file) == ".parquet" else {}
        if states and "state" not in labels:
            raise TangentdError(
                f"{file} holds no experiment states: only events from record do; give --states to apply"
            )
        chosen = np.ones(len(columns[needed[0]]), bool) & (
            bank_id is None or labels.get("bank", bank_id) == bank_id
        )
        banks |= set(np.unique(labels.get("bank", bank_id or "")).tolist())
        if states:
            seen |= set(np.unique(labels["state"][chosen]).tolist())
            chosen &= np.isin(labels["state"], states)
        parts.append({name: values[chosen] for name, values in columns.items()})
    if bank_id and bank_id not in banks:
        raise TangentdError(
            f"{path} holds no events from bank {bank_id}, only from {', '.join(sorted(banks))}"
        )
    if missing := [state for state in states if state not in seen]:
        raise TangentdError(f"{path} has no events in the state {missing[0]!r}{suggestion(missing[0], seen)}")
    return {name: np.concatenate([part[name] for part in parts]) for name in needed}


def _labels(path: Path) -> dict[str, Any]:
    """Each row's bank and state, or the whole file's bank."""
    import pyarrow.parquet as pq

    stored = (pq.read_schema(path).metadata or {}).get(b"tangentd.bank")
    columns = _read_parquet(path, ("bank", "state"))[1]
    return ({"bank": stored.decode(errors="replace")} if stored else {}) | columns


def read_columns(
    path: str | os.PathLike[str], needed: Sequence[str], optional: Sequence[str] = ()
) -> dict[str, Array]:
    """Numeric columns of an events file, or of a folder of recorded Parquet files."""
    parts = []
    for file in _files(Path(path)):
        reader = {".npy": _read_npy, ".csv": _read_csv, ".parquet": _read_parquet}[_suffix(file)]
        try:
            names, columns = reader(file, [*dict.fromkeys([*needed, *optional])])
        except (ValueError, EOFError, OSError, csv.Error) as error:
            raise FormatError(f"{file} is not a readable events file: {error}") from None
        rows = len(next(iter(columns.values()), ()))
        later = {name: value for name, value in LATER_COLUMNS.items() if name in (*needed, *optional)}
        columns |= {
            name: np.full(rows, later[name], EVENT_DTYPE[name]) for name in later if name not in columns
        }
        for name in needed:
            if name not in columns:
                raise FormatError(f"{file} has no column {name!r}{suggestion(name, names)}")
        for name, column in columns.items():
            if column.dtype.kind not in "iuf" or column.ndim != 1:
                raise FormatError(f"{file}: the column {name!r} does not hold numbers")
        parts.append(columns)
    return {
        name: np.concatenate([part[name] for part in parts])
        for name in parts[0]
        if all(name in p for p in parts)
    }


def _read_npy(path: Path, wanted: Sequence[str]) -> tuple[Sequence[str], dict[str, Array]]:
    events = np.lib.format.open_memmap(path, mode="r")
    names = events.dtype.names or ()
    return names, {name: np.array(events[name]) for name in wanted if name in names}


def _read_parquet(path: Path, wanted: Sequence[str]) -> tuple[Sequence[str], dict[str, Array]]:
    import pyarrow.parquet as pq

    file = pq.ParquetFile(path)
    names = file.schema_arrow.names
    table = file.read([name for name in wanted if name in names])
    return names, {name: table[name].to_numpy() for name in table.column_names}


def _read_csv(path: Path, wanted: Sequence[str]) -> tuple[Sequence[str], dict[str, Array]]:
    """Also as a spreadsheet saves it again: other separators, decimal commas, quotes, blanks, a title."""
    with path.open("rb") as start:
        encoding = encoding_of(start.read(2))
    with path.open(encoding=encoding, errors="replace") as file:
        names: list[str] = []
        for _, line in zip(range(20), file, strict=False):
            separator = max(
                ";,\t|", key=line.count
            )  # with one column there is none, and a comma is a decimal's
            found = [name.strip().strip('"').lower() for name in line.split(separator)]
            names = max(names, found, key=len)
            if present := [name for name in wanted if name in found]:
                break
        else:
            return names, {}

        def number(text: str) -> float:
            return (
                float(text.replace(",", ".") if separator != "," or "." not in text else text)
                if text.strip()
                else np.nan
            )

        rows = (line for line in file if line.strip(f'{separator} \n"\x1a'))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # a header with no rows under it
            columns = [found.index(name) for name in present]
            table = np.loadtxt(
                rows, delimiter=separator, usecols=columns, quotechar='"', converters=number, ndmin=2
            )
    return found, dict(zip(present, table.T, strict=True))


def good_events(columns: dict[str, Array]) -> Array:
    """Which rows have no flags. A file without the column has only good events."""
    return columns["flags"] == 0 if "flags" in columns else np.ones(len(next(iter(columns.values()))), bool)

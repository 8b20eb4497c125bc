"""Reading events: a file from `apply`, or a folder that `record` wrote or is still writing."""

import contextlib
import csv
import io
import os
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from tangentd.conditions import Condition
from tangentd.errors import FormatError, TangentdError, suggestion
from tangentd.events import COLUMNS, EVENT_DTYPE, LATER_COLUMNS
from tangentd.formats import condition_files, gaps, journal
from tangentd.formats.event_csv import read_csv
from tangentd.formats.eventfiles import LABELS, RECORDED, suffix_of
from tangentd.formats.runs import named_states
from tangentd.formats.text import format_channels
from tangentd.records import Array

Columns = dict[str, Array]
_Pieces = Iterator[tuple[Sequence[str], Columns]]

_TEXTS = (*LABELS, "session")
_ROWS = 1 << 20


class EventSource:
    """The events that are at `path` when this is made. Reading them fills in what else was found there."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = path = Path(path)
        if not path.exists():
            raise TangentdError(f"{path}: no such file or folder")
        self.banks: set[str] = set()
        self.states: set[str] = set()
        self.channels: set[int] = set()
        self._gaps: dict[object, gaps.Gap] = {}
        self._conditions: dict[Path, list[Condition]] = {}
        self._journals: dict[Path, bytes] = {}
        # Journals come first: one that goes meanwhile has become a file that the listing then holds.
        for name in sorted(path.glob(journal.PATTERN)) if path.is_dir() else ():
            with contextlib.suppress(FileNotFoundError):
                self._journals[journal.parquet_of(name)] = name.read_bytes()
        self._files = sorted({*path.glob("[!.]*.parquet"), *self._journals}) if path.is_dir() else [path]
        if (listed := gaps.list_of(path.absolute())).is_file():
            try:
                self._gaps |= dict(enumerate(map(gaps.Gap.decode, listed.read_bytes().splitlines())))
            except (ValueError, AttributeError):
                raise FormatError(f"{listed} is not a list of gaps") from None
        if not self._files:
            raise TangentdError(f"{path} holds no *.parquet files")

    @property
    def gaps(self) -> list[gaps.Gap]:
        return list(self._gaps.values())

    @property
    def conditions(self) -> list[Condition]:
        """Those that the service had while the events were recorded, in order of time."""
        stored = (condition for conditions in self._conditions.values() for condition in conditions)
        return sorted(stored, key=lambda condition: condition.since_ns)

    def warnings(self) -> list[str]:
        lost = [gaps.describe(self.gaps, self.path)] if self._gaps else []
        return [*lost, *condition_files.describe(self.conditions)]

    def pieces(self, needed: Sequence[str], optional: Sequence[str] = ()) -> Iterator[Columns]:
        """Some columns, a bounded number of rows at a time."""
        wanted = [*dict.fromkeys([*needed, *optional])]
        for file in self._files:
            try:
                for names, columns in self._read(file, wanted):
                    yield _completed(file, names, columns, needed, optional)
            except (ValueError, EOFError, OSError, csv.Error) as error:
                raise FormatError(f"{file} is not a readable events file: {error}") from None

    def chosen(
        self,
        needed: Sequence[str],
        optional: Sequence[str] = (),
        *,
        bank_id: str | None = None,
        states: Sequence[str] = (),
        channels: Collection[int] | None = None,
    ) -> Iterator[tuple[Columns, Array]]:
        """Each piece, and which of its rows were asked for. In the end, what is absent is an error."""
        states = self.named(states)
        for columns in self.pieces([*needed, *["channel"] * bool(channels)], [*optional, *LABELS]):
            rows = np.ones(len(columns[needed[0]]), bool)
            if "bank" in columns:
                self.banks.update(columns["bank"][changes(columns["bank"])])
                rows &= bank_id is None or columns["bank"] == bank_id
            if "state" in columns:
                self.states.update((own := columns["state"][rows])[changes(own)])
            elif states:
                raise TangentdError(
                    f"{self.path} holds no experiment states: give --states to apply, or have it write "
                    ".parquet or .csv"
                )
            if states:
                rows &= np.any([columns["state"] == state for state in states], axis=0)
            if channels:
                self.channels.update(np.unique(columns["channel"]).astype(int).tolist())
                rows &= np.isin(columns["channel"], list(channels))
            yield columns, rows
        if bank_id and self.banks and bank_id not in self.banks:
            raise TangentdError(
                f"{self.path} holds no events from bank {bank_id}, only from {', '.join(sorted(self.banks))}"
            )
        for state in (state for state in states if state not in self.states):
            hint = suggestion(state, self.states) if self.states - {""} else ": it holds no experiment states"
            raise TangentdError(f"{self.path} has no events in the state {state!r}{hint}")
        if channels and self.channels.isdisjoint(channels):
            raise TangentdError(
                f"{self.path} has no events from channel {format_channels(channels)}, "
                f"only from {format_channels(self.channels) or 'none'}"
            )

    def named(self, states: Sequence[str]) -> list[str]:
        """The states that a user's lists mean."""
        known: set[str] = set()
        for columns in self.pieces([], ["state"]) if any("," in text for text in states) else ():
            known.update(columns["state"][changes(columns["state"])] if "state" in columns else ())
        return named_states(states, known)

    def read(self, needed: Sequence[str], optional: Sequence[str] = (), **choice: Any) -> Columns:
        """The `chosen` rows, in memory."""
        parts = [
            {name: columns[name][rows] for name in (*needed, *optional) if name in columns}
            for columns, rows in self.chosen(needed, optional, **choice)
        ]
        shared = [name for name in parts[0] if all(name in part for part in parts)]
        return {name: np.concatenate([part[name] for part in parts]) for name in shared}

    def _read(self, file: Path, wanted: Sequence[str]) -> _Pieces:
        if file in self._journals:
            return _read_journal(self._journals[file], wanted)
        if (suffix := suffix_of(file)) == ".parquet":
            return self._read_parquet(file, wanted)
        return _read_npy(file, wanted) if suffix == ".npy" else read_csv(file, wanted, _TEXTS)

    def _read_parquet(self, path: Path, wanted: Sequence[str]) -> _Pieces:
        import pyarrow.parquet as pq

        file = pq.ParquetFile(path)
        names = file.schema_arrow.names
        metadata = file.schema_arrow.metadata or {}
        if gap := metadata.get(gaps.KEY.encode()):
            self._gaps[path] = gaps.Gap.decode(gap)
        if conditions := metadata.get(condition_files.KEY.encode()):
            self._conditions[path] = condition_files.decode(conditions)
        present = [name for name in wanted if name in names]
        bank = metadata.get(b"tangentd.bank")
        for table in (
            file.iter_batches(_ROWS, columns=present) if file.metadata.num_rows else [file.read(present)]
        ):
            columns = {name: np.asarray(table[name]) for name in present}
            if bank and "bank" in wanted:
                columns.setdefault("bank", np.full(len(table), bank.decode(errors="replace"), object))
            yield names, columns


class EventArray(EventSource):
    """Events that are already in memory."""

    def __init__(self, events: Array) -> None:
        self.path = Path("the array")
        self.banks = set()
        self.states = set()
        self.channels = set()
        self._gaps = {}
        self._conditions = {}
        self._files = [self.path]
        self._events = events

    def _read(self, file: Path, wanted: Sequence[str]) -> _Pieces:
        names = self._events.dtype.names or ()
        yield names, {name: self._events[name] for name in wanted if name in names}


def changes(labels: Array) -> Array:
    """The rows at which a label begins."""
    return np.flatnonzero(np.append(True, labels[1:] != labels[:-1])[: len(labels)])


def _completed(
    file: Path, names: Sequence[str], columns: Columns, needed: Sequence[str], optional: Sequence[str]
) -> Columns:
    rows = len(next(iter(columns.values()), ()))
    for name in LATER_COLUMNS.keys() & {*needed, *optional} - columns.keys():
        columns[name] = np.full(rows, LATER_COLUMNS[name], EVENT_DTYPE[name])
    for name in needed:
        if name not in columns:
            raise FormatError(f"{file} has no column {name!r}{suggestion(name, names)}")
    for name, column in columns.items():
        if (column.dtype.kind not in "iuf" or column.ndim != 1) and (name in needed or name not in _TEXTS):
            raise FormatError(f"{file}: the column {name!r} does not hold numbers")
    return columns


def _read_npy(path: Path, wanted: Sequence[str]) -> _Pieces:
    events = np.lib.format.open_memmap(path, mode="r")
    names = events.dtype.names or ()
    for start in range(0, max(events.size, 1), _ROWS):
        yield names, {name: np.array(events[name][start : start + _ROWS]) for name in wanted if name in names}


def _read_journal(data: bytes, wanted: Sequence[str]) -> _Pieces:
    batches = list(journal.read_entries(io.BytesIO(data)))
    events = np.concatenate([np.empty(0, EVENT_DTYPE), *(batch.events for batch in batches)])
    columns = {name: events[name] for name in wanted if name in COLUMNS}
    counts = [len(b.events) for b in batches]
    for name in RECORDED.keys() & wanted:
        values = np.array([getattr(batch, name) for batch in batches], object if name in _TEXTS else np.int64)
        columns[name] = np.repeat(values, counts)
    yield [*COLUMNS, *RECORDED], columns


def good_events(columns: Columns) -> Array:
    """Which rows have no flags. A file without the column has only good events."""
    return columns["flags"] == 0 if "flags" in columns else np.ones(len(next(iter(columns.values()))), bool)

"""Reading events: a file from `apply`, or a folder that `record` wrote or is still writing."""

import contextlib
import csv
import dataclasses
import io
import os
import weakref
from collections.abc import Callable, Collection, Iterator, Sequence
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from numpy.lib.recfunctions import repack_fields

from tangentd.conditions import Condition
from tangentd.errors import FormatError, TangentdError, suggestion
from tangentd.events import COLUMNS, EVENT_DTYPE, LATER_COLUMNS
from tangentd.formats import condition_files, gaps, interval_files, journal
from tangentd.formats.event_csv import read_csv
from tangentd.formats.eventfiles import LABELS, RECORDED, suffix_of
from tangentd.formats.messages import EventBatch
from tangentd.formats.runs import named_states
from tangentd.formats.text import format_channels
from tangentd.live_time.intervals import Interval
from tangentd.records import Array

Columns = dict[str, Array]
_Pieces = Iterator[tuple[Sequence[str], Columns]]

_TEXTS = (*LABELS, "session")
_ROWS = 1 << 18


class EventSource:
    """The events that are at `path` when this is made. Reading them fills in what else was found there."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._begin(path := Path(path))
        if not path.exists():
            raise TangentdError(f"{path}: no such file or folder")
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

    def _begin(self, path: Path) -> None:
        self.path = path
        self.banks: set[str] = set()
        self.states: set[str] = set()
        self.channels: set[int] = set()
        self.file = path  # that the latest piece came from
        self.intervals: dict[Path, list[Interval]] = {}  # of the files that have them
        self._gaps: dict[object, gaps.Gap] = {}
        self._conditions: dict[Path, list[Condition]] = {}
        self._journals: dict[Path, bytes] = {}
        self._wanted_states: Collection[str] = ()  # if there are any, the others may be left unread

    def _note_intervals(self, intervals: Sequence[Interval] | None) -> None:
        """Those with no session are of their file's channels."""
        if intervals is not None:
            self.intervals[self.file] = [
                dataclasses.replace(each, session=each.session or self.file.name) for each in intervals
            ]

    @property
    def has_all_intervals(self) -> bool:
        """Whether those that have been read give the events' whole exposure, with no gap to allow for."""
        notes = {*self._gaps, *self._conditions}
        dropped = any(gap.everything for gap in self.gaps)
        return not dropped and all(file in self.intervals or file in notes for file in self._files)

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
            self.file = file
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
        every_row: bool = False,
    ) -> Iterator[tuple[Columns, Array]]:
        """Each piece, and which of its rows were asked for. In the end, what is absent is an error.

        Parts of a file that hold only other states are not read, unless `every_row` is wanted.
        """
        states = self.named(states)
        self._wanted_states = () if every_row else states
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
                starts = changes(columns["state"])
                wanted = np.array([state in states for state in columns["state"][starts]], bool)
                rows &= np.repeat(wanted, np.diff(starts, append=len(rows)))
            if channels:
                self.channels.update(np.unique(columns["channel"]).astype(int).tolist())
                rows &= np.isin(columns["channel"], list(channels))
            yield columns, rows
        self._wanted_states = ()
        self.states.update(each.state for own in self.intervals.values() for each in own if every_row)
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
        for columns in self.pieces([], ["state"]) if any(set(text) & set(",*?[") for text in states) else ():
            known.update(columns["state"][changes(columns["state"])] if "state" in columns else ())
        return named_states(states, known)

    def read(
        self,
        needed: Sequence[str],
        optional: Sequence[str] = (),
        *,
        thin: Callable[[Array], Array] | None = None,
        **choice: Any,
    ) -> Columns:
        """The `chosen` rows, in memory. They are views of one table, which is `table`'s."""
        table = self.table(needed, optional, thin=thin, **choice)
        return {name: table[name] for name in table.dtype.names or ()}

    def table(
        self,
        needed: Sequence[str],
        optional: Sequence[str] = (),
        *,
        thin: Callable[[Array], Array] | None = None,
        **choice: Any,
    ) -> Array:
        """The `chosen` rows, with the columns that every file has. It grows in place, and is never copied.

        `thin` is given the table after each piece, and returns it, or those rows that are to be kept.
        """
        table = None
        for columns, rows in self.chosen(needed, optional, **choice):
            names = [name for name in dict.fromkeys([*optional, *needed]) if name in columns]
            if table is None:
                kinds = [
                    (name, EVENT_DTYPE[name] if name in COLUMNS else columns[name].dtype) for name in names
                ]
                table = np.empty(0, kinds)
            if (shared := [name for name in table.dtype.names or () if name in names]) != list(
                table.dtype.names or ()
            ):
                table = repack_fields(table[shared])
            start = len(table)
            table.resize(start + np.count_nonzero(rows), refcheck=False)
            for name in shared:
                values = columns[name][rows]
                if (
                    table.dtype[name].kind in "iu"
                    and values.dtype.kind == "f"
                    and not np.isfinite(values).all()
                ):
                    raise FormatError(f"{self.file}: the column {name!r} has empty cells")
                table[name][start:] = values
            table = thin(table) if thin else table
        assert table is not None  # every file gives a piece, if only an empty one
        return table

    def _read(self, file: Path, wanted: Sequence[str]) -> _Pieces:
        if file in self._journals:
            batches = list(journal.read_entries(io.BytesIO(self._journals[file])))
            self._note_intervals(interval_files.of_batches(batches))
            return _read_batches(batches, wanted)
        if (suffix := suffix_of(file)) == ".parquet":
            return self._read_parquet(file, wanted)
        self._note_intervals(interval_files.load_beside(file))
        return _read_npy(file, wanted) if suffix == ".npy" else read_csv(file, wanted, _TEXTS)

    def _read_parquet(self, path: Path, wanted: Sequence[str]) -> _Pieces:
        import pyarrow.parquet as pq

        layout = pq.read_metadata(path)
        texts = [name for name in _TEXTS if name in layout.schema.names]
        file = pq.ParquetFile(path, metadata=layout, read_dictionary=texts)
        names = file.schema_arrow.names
        metadata = (layout.metadata or {}) | (file.schema_arrow.metadata or {})
        if gap := metadata.get(gaps.KEY.encode()):
            self._gaps[path] = gaps.Gap.decode(gap)
        if conditions := metadata.get(condition_files.KEY.encode()):
            self._conditions[path] = condition_files.decode(conditions)
        if intervals := metadata.get(interval_files.KEY.encode()):
            self._note_intervals(interval_files.decode(intervals))
        present = [name for name in wanted if name in names]
        bank = metadata.get(b"tangentd.bank")
        groups = [at for at in range(layout.num_row_groups) if self._may_be_wanted(layout, at)]
        tables = (table for at in groups for table in file.iter_batches(_ROWS, [at], present))
        for table in tables if groups else [file.read_row_groups([], present)]:
            columns = {name: _values(table[name]) for name in present}
            if bank and "bank" in wanted:
                columns.setdefault("bank", np.full(len(table), bank.decode(errors="replace"), object))
            yield names, columns

    def _may_be_wanted(self, layout: Any, group: int) -> bool:
        """Whether a group of a Parquet file's rows has any, and they are not all in one unwanted state."""
        rows = layout.row_group(group)
        if self._wanted_states and "state" in layout.schema.names:
            known = rows.column(layout.schema.names.index("state")).statistics
            if (
                known
                and known.has_min_max
                and known.min == known.max
                and known.min not in self._wanted_states
            ):
                self.states.add(known.min)
                return False
        return bool(rows.num_rows)


def _values(column: Any) -> Array:
    """An Arrow column. The rows that have one text share it, where each would otherwise get its own copy."""
    if hasattr(column, "dictionary"):
        return np.array([*column.dictionary.to_pylist(), None], object)[
            np.asarray(column.indices.fill_null(-1))
        ]
    return np.asarray(column)


class EventArray(EventSource):
    """Events that are already in memory."""

    _known: ClassVar[dict[int, Sequence[Interval]]] = {}  # by the id of an array, for as long as it exists

    def __init__(self, events: Array) -> None:
        self._begin(Path("the array"))
        self._files = [self.path]
        self._events = events

    @classmethod
    def remember(cls, events: Array, intervals: Sequence[Interval]) -> None:
        """An array cannot hold its intervals. They are this very array's, and not a part's or a copy's."""
        cls._known[id(events)] = intervals
        weakref.finalize(events, cls._known.pop, id(events), None)

    def _read(self, file: Path, wanted: Sequence[str]) -> _Pieces:
        self._note_intervals(self._known.get(id(self._events)))
        return _pieces_of(self._events, wanted)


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


def _pieces_of(events: Array, wanted: Sequence[str]) -> _Pieces:
    names = events.dtype.names or ()
    for start in range(0, max(events.size, 1), _ROWS):
        yield names, {name: np.array(events[name][start : start + _ROWS]) for name in wanted if name in names}


def _read_npy(path: Path, wanted: Sequence[str]) -> _Pieces:
    """Each piece is mapped afresh, since the pages of one long mapping would all count as our memory."""
    for start in range(0, max(np.lib.format.open_memmap(path, mode="r").size, 1), _ROWS):
        yield from _pieces_of(np.lib.format.open_memmap(path, mode="r")[start : start + _ROWS], wanted)


def _read_batches(batches: Sequence[EventBatch], wanted: Sequence[str]) -> _Pieces:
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

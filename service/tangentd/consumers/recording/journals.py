"""Appending events to a journal, and turning finished journals into Parquet files."""

import collections
import contextlib
import dataclasses
import fcntl
import io
import logging
import os
import secrets
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from tangentd.consumers.recording.places import Place, Places, key_of, sync_folder
from tangentd.errors import TangentdError
from tangentd.formats import interval_files
from tangentd.formats.atomic import atomic_write
from tangentd.formats.eventfiles import RECORDED, write_parquet
from tangentd.formats.gaps import Gap
from tangentd.formats.journal import PATTERN, encode_entry, parquet_of, read_entries
from tangentd.formats.messages import EventBatch
from tangentd.records import Array
from tangentd.transport.throttle import Throttle

log = logging.getLogger(__name__)

MAX_UNSAVED_BYTES = 256 << 20  # what is kept in memory while the disk is full
_QUIET_S = 3.0
_JOURNAL_BYTES = 256 << 20


def _open_locked(path: Path, mode: str) -> BinaryIO | None:
    """The journal, unless a running recorder has it."""
    file: BinaryIO = open(path, mode, buffering=0)  # type: ignore[assignment]  # noqa: SIM115
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        file.close()
        return None
    return file


def place_after(batch: EventBatch) -> Place:
    offset = None if batch.offset is None else batch.offset + len(batch.events)
    return Place(
        batch.sequence + 1, offset, time_ns=int(batch.events["time_ns"].max()) if len(batch.events) else None
    )


def journalled_places(folder: Path) -> dict[str, Place]:
    """Of the journals that are still there, which another recorder may be converting just now."""
    last: dict[str, EventBatch] = {}
    for journal in sorted(folder.glob(PATTERN)):
        with contextlib.suppress(OSError, TangentdError):
            last |= {batch.session: batch for batch in read_entries(io.BytesIO(journal.read_bytes()))}
    return {key_of(session): place_after(batch) for session, batch in last.items()}


class Converter:
    def __init__(self, folder: Path, places: Places, on_gap: Callable[[Gap], object]) -> None:
        self._folder = folder
        self._places = places
        self._on_gap = on_gap
        self._throttle = Throttle(log)

    def convert_all(self) -> bool:
        """Every journal that no recorder is writing, an earlier run's too. Returns whether all went well."""
        sound = True
        for journal in sorted(self._folder.glob(PATTERN)):
            try:
                if file := _open_locked(journal, "r+b"):
                    with file:
                        self._convert(journal, file)
            except FileNotFoundError:
                continue  # another recorder in this folder got there first
            except (TangentdError, OSError) as error:
                sound = False
                self._throttle.warn(
                    "convert", 1, f"{error}; the events stay in {journal.name} for the next try"
                )
        return sound

    def _convert(self, journal: Path, file: BinaryIO) -> None:
        """It is safe to be killed in this, and to do it again."""
        target = parquet_of(journal)
        last = dict[str, EventBatch]()
        damaged: list[int] = []
        told: list[EventBatch] = []  # the messages, without their events

        def pieces() -> Iterator[tuple[Array, dict[str, Any]]]:
            for batch in read_entries(file, damaged.append):
                last[batch.session] = batch
                told.append(dataclasses.replace(batch, events=np.empty(0)))
                yield batch.events, {name: getattr(batch, name) for name in RECORDED}

        if target.exists():
            collections.deque(pieces(), 0)
        elif os.fstat(file.fileno()).st_size:
            for leftover in self._folder.glob(f".{target.name}.*.partial"):
                leftover.unlink()
            with atomic_write(target, replace=False) as output:
                write_parquet(
                    output, pieces(), RECORDED, {}, intervals=lambda: interval_files.of_batches(told)
                )
            log.info("wrote %s", target)
        sync_folder(self._folder)
        for session, batch in last.items():
            self._places.advance(key_of(session), place_after(batch))
        if damaged:
            kept = journal.rename(journal.with_suffix(".damaged"))
            self._on_gap(Gap(f"{sum(damaged)} bytes of a journal were damaged; it is kept as {kept.name}"))
        journal.unlink(missing_ok=True)


class Journal:
    """The one being written. What the disk refuses waits in memory."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._throttle = Throttle(log)
        self.saved = self.unsaved_events = 0
        self._unsaved = bytearray()
        self._journal: BinaryIO | None = None
        self._opened = self._written = 0.0

    @property
    def full(self) -> bool:
        return len(self._unsaved) > MAX_UNSAVED_BYTES

    def add(self, batch: EventBatch) -> None:
        if len(batch.events):
            self._unsaved += encode_entry(batch)
            self.unsaved_events += len(batch.events)

    def save(self) -> None:
        if not self._unsaved:
            return
        try:
            self._append()
        except OSError as error:
            message = (
                f"cannot write to {self._folder}: {error.strerror} (is the disk full?); "
                f"holding {self.unsaved_events} events in memory"
            )
            self._throttle.warn("disk", 1, message)
            return
        self.saved += self.unsaved_events
        self._unsaved = bytearray()
        self.unsaved_events = 0
        self._written = time.monotonic()

    def _append(self) -> None:
        while self._journal is None:
            seconds, fraction = divmod(time.time_ns() // 10**6, 1000)
            stamp = f"{time.strftime('%Y%m%dT%H%M%S', time.gmtime(seconds))}.{fraction:03d}Z"
            # It takes its real name only once it is locked, or a converter could find it empty and remove it.
            scratch = self._folder / f".events-{stamp}-{secrets.token_hex(3)}.new"
            self._journal = _open_locked(scratch, "xb")
            self._opened = time.monotonic()
            scratch.rename(scratch.with_suffix(".journal"))
            sync_folder(self._folder)
        start = self._journal.tell()
        try:
            while (done := self._journal.tell() - start) < len(self._unsaved):
                self._journal.write(self._unsaved[done : done + (4 << 20)])
            os.fsync(self._journal.fileno())
        except OSError:
            self._journal.seek(start)
            self._journal.truncate()
            raise

    def is_finished(self, rotate_s: float) -> bool:
        now = time.monotonic()
        return self._journal is not None and (
            now - self._opened > rotate_s
            or now - self._written > _QUIET_S
            or self._journal.tell() > _JOURNAL_BYTES
        )

    def close(self) -> None:
        if self._journal:
            self._journal.close()
            self._journal = None

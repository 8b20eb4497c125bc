"""Saving the event stream as Parquet files, by way of a journal."""

import concurrent.futures
import fcntl
import logging
import os
import secrets
import threading
import time
from pathlib import Path
from typing import BinaryIO

from tangentd.consumers.subscriber import Subscriber
from tangentd.errors import TangentdError
from tangentd.formats.atomic import atomic_write, check_writable
from tangentd.formats.eventfiles import write_parquet
from tangentd.formats.journal import encode_entry, read_entries
from tangentd.formats.messages import EventBatch
from tangentd.transport import systemd
from tangentd.transport.throttle import Throttle

log = logging.getLogger(__name__)

MAX_UNSAVED_BYTES = 256 << 20  # what is kept in memory while the disk is full
_SYNC_S = 0.25
_QUIET_S = 3.0
_JOURNAL_BYTES = 256 << 20
_EXTRA_COLUMNS = {"bank": "string", "state": "string", "session": "string", "sequence": "int64"}


def _open_locked(path: Path, mode: str) -> BinaryIO | None:
    """The journal, unless a running recorder has it."""
    file: BinaryIO = open(path, mode, buffering=0)  # type: ignore[assignment]  # noqa: SIM115
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        file.close()
        return None
    return file


def _convert(journal: Path) -> None:
    """Turn a journal into its Parquet file. It is safe to be killed in this, and to do it again."""
    file = _open_locked(journal, "r+b")
    if file is None:
        return
    with file:
        target, size = journal.with_name(f"{journal.stem[1:]}.parquet"), os.fstat(file.fileno()).st_size
        if size and not target.exists():
            for leftover in journal.parent.glob(f".{target.name}.*.partial"):
                leftover.unlink()
            damaged: list[int] = []
            pieces = (
                (batch.events, {name: getattr(batch, name) for name in _EXTRA_COLUMNS})
                for batch in read_entries(file, damaged.append)
            )
            with atomic_write(target, replace=False) as output:
                write_parquet(output, pieces, _EXTRA_COLUMNS, {})
            log.info("wrote %s", target)
            if damaged:
                kept = journal.rename(journal.with_suffix(".damaged"))
                log.error(
                    "%d bytes of events were damaged, and are LOST; the journal is kept as %s",
                    sum(damaged),
                    kept,
                )
                return
        _sync_folder(journal.parent)
        journal.unlink(missing_ok=True)


def _sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


class Recorder:
    """Starts a new file every `rotate_s`, and whenever the stream goes quiet."""

    def __init__(self, folder: Path, rotate_s: float) -> None:
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise TangentdError(f"cannot write to {folder}: {error.strerror}") from None
        check_writable(folder / "events.parquet")
        self._folder, self._rotate_s, self._throttle = folder, rotate_s, Throttle(log)
        self.stop = threading.Event()
        self.saved = self.lost = 0
        self._unsaved, self._unsaved_events = bytearray(), 0
        self._journal: BinaryIO | None = None
        self._opened = self._written = 0.0
        self._converter = concurrent.futures.ThreadPoolExecutor(1)

    def run(self, subscriber: Subscriber) -> None:
        """Record until `stop` is set. Raises if, in the end, events could not be saved."""
        self._convert_all()
        log.info("recording to %s", self._folder)
        systemd.notify("READY=1")
        missed = restarts = malformed = 0
        while True:
            stopping, deadline = self.stop.is_set(), time.monotonic() + _SYNC_S
            while (left := deadline - time.monotonic()) > 0 and (batch := subscriber.receive(left)):
                self._keep(batch)
            if subscriber.missed_messages > missed:
                totals = subscriber.missed_messages - missed, subscriber.missed_events
                log.warning("gap in the sequence: %d messages missed (%d events missed in all)", *totals)
            if subscriber.restarts > restarts:
                log.warning("the service restarted: a new session begins")
            if subscriber.malformed > malformed:
                self._throttle.warn(
                    "malformed", subscriber.malformed - malformed, "unreadable messages were passed over"
                )
            missed, restarts, malformed = (
                subscriber.missed_messages,
                subscriber.restarts,
                subscriber.malformed,
            )
            self._save()
            systemd.notify("WATCHDOG=1")
            if stopping:
                break
            if self._journal and self._is_finished(self._journal):
                self._close_journal()
                self._converter.submit(self._convert_all)
        self._finish()

    def _keep(self, batch: EventBatch) -> None:
        if len(self._unsaved) > MAX_UNSAVED_BYTES:
            self.lost += len(batch.events)
            self._throttle.warn(
                "lost", len(batch.events), "events are being LOST: the disk takes none, and memory is full"
            )
        elif len(batch.events):
            self._unsaved += encode_entry(batch)
            self._unsaved_events += len(batch.events)

    def _save(self) -> None:
        if not self._unsaved:
            return
        try:
            self._append()
        except OSError as error:
            message = (
                f"cannot write to {self._folder}: {error.strerror} (is the disk full?); "
                f"holding {self._unsaved_events} events in memory"
            )
            self._throttle.warn("disk", 1, message)
            return
        self.saved += self._unsaved_events
        self._unsaved, self._unsaved_events, self._written = bytearray(), 0, time.monotonic()

    def _append(self) -> None:
        while self._journal is None:
            seconds, fraction = divmod(time.time_ns() // 10**6, 1000)
            stamp = f"{time.strftime('%Y%m%dT%H%M%S', time.gmtime(seconds))}.{fraction:03d}Z"
            # It takes its real name only once it is locked, or a converter could find it empty and remove it.
            scratch = self._folder / f".events-{stamp}-{secrets.token_hex(3)}.new"
            self._journal, self._opened = _open_locked(scratch, "xb"), time.monotonic()
            scratch.rename(scratch.with_suffix(".journal"))
            _sync_folder(self._folder)
        start = self._journal.tell()
        try:
            while (done := self._journal.tell() - start) < len(self._unsaved):
                self._journal.write(self._unsaved[done : done + (4 << 20)])
            os.fsync(self._journal.fileno())
        except OSError:
            self._journal.seek(start)
            self._journal.truncate()
            raise

    def _is_finished(self, journal: BinaryIO) -> bool:
        now = time.monotonic()
        return (
            now - self._opened > self._rotate_s
            or now - self._written > _QUIET_S
            or journal.tell() > _JOURNAL_BYTES
        )

    def _close_journal(self) -> None:
        if self._journal:
            self._journal.close()
            self._journal = None

    def _convert_all(self) -> bool:
        """Every journal that no recorder is writing, an earlier run's too. Returns whether all went well."""
        sound = True
        for journal in sorted(self._folder.glob(".events-*.journal")):
            try:
                _convert(journal)
            except FileNotFoundError:
                continue  # another recorder in this folder got there first
            except (TangentdError, OSError) as error:
                sound = False
                self._throttle.warn(
                    "convert", 1, f"{error}; the events stay in {journal.name} for the next try"
                )
        return sound

    def _finish(self) -> None:
        self._close_journal()
        self._converter.shutdown()
        converted = self._convert_all()
        if lost := self.lost + self._unsaved_events:
            raise TangentdError(
                f"{lost} events were not saved, "
                f"because {self._folder} could not be written (is the disk full?)"
            )
        if not converted:
            raise TangentdError(
                f"some events are still in journals in {self._folder}: make room, and run record there again"
            )
        log.info("stopped: %d events saved", self.saved)

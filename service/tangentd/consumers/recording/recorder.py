"""The recorder's loop."""

import collections
import concurrent.futures
import logging
import threading
import time
from collections.abc import Sequence
from pathlib import Path

from tangentd.consumers.recording.conditions import ConditionNotes
from tangentd.consumers.recording.continuity import Continuity
from tangentd.consumers.recording.fetching import Fetcher
from tangentd.consumers.recording.journals import Converter, Journal, journalled_places
from tangentd.consumers.recording.losses import ServiceLosses
from tangentd.consumers.recording.parting import Parting
from tangentd.consumers.recording.places import Places
from tangentd.consumers.subscriber import Subscriber
from tangentd.errors import TangentdError
from tangentd.formats.atomic import check_writable
from tangentd.formats.gaps import Gap, describe
from tangentd.formats.messages import EventBatch, Heartbeat
from tangentd.formats.notices import HEALTH_TOPIC, Health
from tangentd.transport import systemd
from tangentd.transport.throttle import Throttle

log = logging.getLogger(__name__)

_SYNC_S = 0.25


class Recorder:
    """Starts a new file every `rotate_s`, and whenever the stream goes quiet."""

    def __init__(
        self,
        subscriber: Subscriber,
        folder: Path,
        rotate_s: float,
        controls: Sequence[str],
        keys: Path | None,
    ) -> None:
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise TangentdError(f"cannot write to {folder}: {error.strerror}") from None
        check_writable(folder / "events.parquet")
        places = Places(folder)
        for stream in subscriber.streams:
            places.claim(stream.address, stream.address)
        self._subscriber = subscriber.also(HEALTH_TOPIC)
        self._conditions = ConditionNotes(folder)
        self._losses = ServiceLosses()
        self._folder = folder
        self._rotate_s = rotate_s
        self._throttle = Throttle(log)
        self.stop = threading.Event()
        self._parting = Parting()
        self._failures: list[Gap] = []
        self._unstored: collections.deque[Gap] = collections.deque()
        self._refused = 0  # events since memory was last full, which count as a gap once there is room
        self._journal = Journal(folder)
        self._converter = Converter(folder, places, self._note_gap)
        self._continuity = Continuity(
            places,
            journalled_places(folder),
            self._journal,
            Fetcher(controls, keys),
            self._note_gap,
            self._save,
        )

    def run(self) -> None:
        """Record until `stop` is set. Raises if, in the end, any event is not on disk."""
        self._converter.convert_all()
        self._continuity.begin([stream.address for stream in self._subscriber.streams])
        self._save()
        log.info("recording to %s", self._folder)
        systemd.notify("READY=1")
        with concurrent.futures.ThreadPoolExecutor(1) as background:
            try:
                while True:
                    stopping = self.stop.is_set()
                    caught_up = self._gather()
                    self._save()
                    systemd.notify("WATCHDOG=1")
                    if stopping and self._parting.is_over(time.monotonic(), caught_up):
                        break
                    if self._journal.is_finished(self._rotate_s):
                        self._journal.close()
                        background.submit(self._converter.convert_all)
                self._continuity.leave(self._parting.cut_short())
            finally:
                self._save()
                self._journal.close()
        self._finish()

    def _gather(self) -> bool:
        """Take messages until it is time to sync. Returns whether there was a moment with none waiting."""
        subscriber = self._subscriber
        deadline = time.monotonic() + _SYNC_S
        caught_up = False
        malformed = subscriber.malformed
        while time.monotonic() < deadline:
            if not (heard := subscriber.listen(0)):
                caught_up = True
                if not (heard := subscriber.listen(deadline)):
                    break
            stream, message = heard
            if isinstance(message, Heartbeat):
                self._parting.hear(stream, message.phase, time.monotonic())
            elif isinstance(message, Health) and self._journal.saved:  # before any event, none is affected
                self._conditions.hear(stream.address, message, time.time_ns())
                for gap in self._losses.hear(stream.address, message, time.time_ns()):
                    self._note_gap(gap, failure=False)
            if self._journal.full:
                self._refused += (count := len(message.events) if isinstance(message, EventBatch) else 0)
                self._throttle.warn(
                    "lost", count, "events are being LOST: the disk takes none, and memory is full"
                )
            elif isinstance(message, EventBatch | Heartbeat):
                self._continuity.take(stream.address, message)
                self._refused = 0
        if subscriber.malformed > malformed:
            self._throttle.warn(
                "malformed", subscriber.malformed - malformed, "unreadable messages were passed over"
            )
        return caught_up

    def _note_gap(self, gap: Gap, failure: bool = True) -> None:
        if gap.messages:
            log.warning(
                "gap in the sequence: %d messages missed (%s events): %s", gap.messages, gap.events, gap.cause
            )
        else:
            log.warning("gap: %s", gap)
        self._unstored.append(gap)
        self._failures += [gap] * failure

    def _save(self, last: bool = False) -> None:
        """Gaps go first: once later events are on disk, nothing else would show them."""
        try:
            while self._unstored:
                self._unstored[0].save(self._folder)
                self._unstored.popleft()
            self._journal.save()
            if not self._journal.unsaved_events:
                self._continuity.note_places()
            self._conditions.save(at_once=last)
        except (TangentdError, OSError) as error:
            self._journal.save()
            self._throttle.warn("notes", 1, f"{error} (is the disk full?)")

    def _finish(self) -> None:
        converted = self._converter.convert_all()
        if lost := self._refused + self._journal.unsaved_events:
            raise TangentdError(
                f"{lost} events were not saved, because {self._folder} could not be written (is the disk "
                "full?)"
            )
        if not converted:
            raise TangentdError(
                f"some events are still in journals in {self._folder}: make room, and run record there again"
            )
        self._unstored.extend(self._losses.unfinished())
        self._save(last=True)
        log.info("stopped: %d events saved", self._journal.saved)
        if self._failures:
            raise TangentdError(describe(self._failures, self._folder))

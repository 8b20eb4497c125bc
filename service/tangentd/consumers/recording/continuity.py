"""Following each session from where the folder's record of it ends, so that no message is saved twice."""

import logging
from collections.abc import Callable, Collection

from tangentd.consumers.recording.fetching import Fetcher
from tangentd.consumers.recording.journals import Journal, place_after
from tangentd.consumers.recording.places import ENDED, LEFT, OPEN, Place, Places, key_of
from tangentd.formats.gaps import Gap
from tangentd.formats.messages import STOPPED, EventBatch, Heartbeat

log = logging.getLogger(__name__)

_NO_LAST_WORD = "the service ended, and its last word never came"


class Continuity:
    """`on_gap` gets each gap, and whether it counts as a failure of this recorder."""

    def __init__(
        self,
        places: Places,
        journalled: dict[str, Place],
        journal: Journal,
        fetcher: Fetcher,
        on_gap: Callable[[Gap, bool], object],
        save: Callable[[], object],
    ) -> None:
        self._places = places
        self._journal = journal
        self._fetcher = fetcher
        self._on_gap = on_gap
        self._known = places.read()
        self._save = save
        for key, place in journalled.items():
            if key not in self._known or place.sequence > self._known[key].sequence:
                place.address = self._known[key].address if key in self._known else None
                self._known[key] = place
        self._sessions: dict[str, str] = {}  # by endpoint
        self._unwritten: set[str] = set()

    def begin(self, addresses: Collection[str]) -> None:
        """In a folder that is new to these endpoints, mark the start, in case we are killed at once."""
        if not {key_of(address) for address in addresses} & {place.address for place in self._known.values()}:
            for session, start in self._fetcher.running.items():
                if (key := key_of(session)) not in self._known:
                    self._known[key] = Place(*start)
                    self._unwritten.add(key)

    def take(self, address: str, message: EventBatch | Heartbeat) -> None:
        if isinstance(message, EventBatch):
            sequence = message.sequence
            offset = message.offset
        else:
            sequence = message.next_sequence
            offset = message.next_offset
        if self._sessions.get(address) != message.session:
            self._join(address, message, Place(sequence, offset))
        place = self._known[key := key_of(message.session)]
        if sequence > place.sequence:
            self._fill(message, place, sequence)
        self._skip_to(message, place, sequence, offset)
        if isinstance(message, EventBatch):
            self._keep(message, place)
        elif message.phase == STOPPED:
            place.stage = ENDED
            self._unwritten.add(key)

    def _join(self, address: str, message: EventBatch | Heartbeat, here: Place) -> None:
        self._places.claim(message.session, address)
        if self._sessions.get(address, message.session) != message.session:
            self._places.release(self._sessions[address])
        key = key_of(message.session)
        origin = key_of(address)
        heard = address in self._sessions
        earlier = {other: own for other, own in self._known.items() if own.address == origin and other != key}
        for other, place in earlier.items():
            if place.stage != ENDED:
                cause = _NO_LAST_WORD if heard else "the service ended while no recorder ran"
                self._on_gap(
                    Gap(cause, self._sessions.get(address, ""), place.sequence, after_ns=place.time_ns),
                    place.stage == OPEN and not heard,
                )
                place.stage = ENDED
                self._unwritten.add(other)
        if heard:
            log.warning("the service restarted: a new session begins")
        if key not in self._known:
            # What came before a folder's first recorder began is not the folder's.
            first = self._fetcher.beginning(message.session)
            self._known[key] = Place(0, 0) if earlier else Place(*first) if first else here
        self._known[key].address = origin
        self._known[key].stage = OPEN
        self._sessions[address] = message.session
        self._unwritten.add(key)

    def _fill(self, message: EventBatch | Heartbeat, place: Place, end: int) -> None:
        fetched = 0
        for batches in self._fetcher.fetch(message.session, place.sequence, end):
            for batch in batches:
                self._skip_to(batch, place, batch.sequence, batch.offset)
                self._keep(batch, place)
                fetched += len(batch.events)
            self._save()
            if self._journal.full:
                break
        if fetched:
            log.info("fetched %d missed events", fetched)

    def _skip_to(
        self, message: EventBatch | Heartbeat, place: Place, sequence: int, offset: int | None
    ) -> None:
        if sequence > place.sequence:
            events = None if offset is None or place.offset is None else offset - place.offset
            times = message.events["time_ns"] if isinstance(message, EventBatch) else ()
            before_ns = int(min(times)) if len(times) else None
            gap = Gap(
                self._fetcher.problem,
                message.session,
                place.sequence,
                sequence - place.sequence,
                events,
                place.time_ns,
                before_ns,
            )
            self._on_gap(gap, True)
            place.sequence = sequence
            place.offset = offset
            self._unwritten.add(key_of(message.session))

    def _keep(self, batch: EventBatch, place: Place) -> None:
        if batch.sequence >= place.sequence:
            self._journal.add(batch)
            after = place_after(batch)
            place.sequence = after.sequence
            place.offset = after.offset
            place.time_ns = after.time_ns or place.time_ns

    def leave(self, cut_short: list[str]) -> None:
        """`cut_short` are the endpoints at which a service's last word was due and never came."""
        for address, session in self._sessions.items():
            if (place := self._known[key_of(session)]).stage != ENDED:
                place.stage = ENDED if address in cut_short else LEFT
                self._unwritten.add(key_of(session))
                if address in cut_short:
                    self._on_gap(Gap(_NO_LAST_WORD, session, place.sequence, after_ns=place.time_ns), True)

    def note_places(self) -> None:
        """Call it when all that has been taken is on disk."""
        for key in tuple(self._unwritten):
            self._places.write(key, self._known[key])
            self._unwritten.remove(key)

"""Following Dastard's status: channel names, the experiment state, trigger counts and restarts.

We are a guest on someone's experiment. The one thing ever sent to Dastard is `SendAllStatus`, once for
each time that its status port accepts our connection, or that it announces a restart and gives no names.
"""

import asyncio
import contextlib
import logging
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import zmq

from tangentd.errors import FormatError
from tangentd.formats import dastard
from tangentd.formats.status import DastardStatus
from tangentd.intake.history import History, Setting
from tangentd.intake.states import ExperimentState
from tangentd.transport.links import Link
from tangentd.transport.sockets import Context, Inbox, Readiness, tcp
from tangentd.transport.throttle import Throttle

log = logging.getLogger(__name__)

NAMES_WAIT_S = 3.0  # how long records wait for names that are due
_FIRST_WAIT_S = 0.5  # and for a status port that may not exist
_SUBSCRIPTION_DELAY_S = 0.15  # the answer comes by the status port, so that must be listening first
_LAST_RECORDS_S = 0.3  # word that a source has stopped can overtake its last records
_RPC_TIMEOUT_S = 3.0
_HEARTBEAT_S = 10.0
_FROZEN_PERIODS = 3
_STALE_ALIVE_S = 3.0  # after a STATUS, for which ALIVE may still say the opposite
_UNSURE_S = 60.0  # for which a state that a stall left unknown is told of


@dataclass(eq=False)
class Naming:
    """The channel names for one stretch of records. While they are awaited, it holds the last known."""

    names: tuple[str, ...] | None = None
    awaited_s: float = 0.0

    def due(self, arrived: float) -> float:
        """When records that came at `arrived` may be filtered."""
        return arrived + self.awaited_s

    @property
    def doubtful(self) -> bool:
        """Names that Dastard gave before a restart, and has not given since."""
        return self.names is not None and self.awaited_s > 0


class Follower:
    """With no address, it follows nothing: there are no names and no state."""

    def __init__(
        self,
        context: Context,
        readiness: Readiness,
        address: tuple[str, int] | None,
        on_counts: Callable[[dastard.TriggerCounts], object],
    ) -> None:
        self.naming = Naming(awaited_s=_FIRST_WAIT_S if address else 0)
        self._states = ExperimentState()
        self.history = History()
        self.source_connected = True  # the records' port, which others follow
        self._address = address
        self._on_counts = on_counts
        self.group_triggers = False
        self.trigger_modes: dict[int, str] = {}  # by index
        self.positions: dict[int, tuple[float, float]] = {}  # of the pixels, by channel
        self.data_drops = 0  # that it has told us of, through its restarts
        self.count_period_s = 0.0  # between its trigger counts, if it sends them
        self.counted_at = -math.inf
        self._counted_ns = 0
        self.running: bool | None = None
        self._writing: bool | None = None
        self._heard: float | None = None
        self._restarts = self._data_drops = self._malformed = 0
        self._asking: asyncio.Task[None] | None = None
        self._asked = -math.inf
        self._names_expire = math.inf
        self._status_heard = -math.inf
        self._untriggered: frozenset[int] = frozenset()
        self._throttle = Throttle(log)
        if address:
            sock = context.socket(zmq.SUB)
            for topic in dastard.STATUS_TOPICS:
                sock.subscribe(topic)
            sock.maxmsgsize = 4 * dastard.MAX_STATUS_BYTES
            self._inbox = Inbox(sock, readiness)
            self._link = Link([sock], tcp(address[0], address[1] + dastard.STATUS_PORT), readiness)

    @property
    def due(self) -> float:
        return self._link.due if self._address else math.inf

    @property
    def state(self) -> str:
        return self._states.label(time.monotonic())

    def poll(self) -> None:
        self.history.look(time.monotonic())
        if self._address:
            self._poll_status(self._address)
        self._note_setting()

    def _note_setting(self) -> None:
        running = self.source_connected and self.running is not False
        self.history.note(time.monotonic(), Setting(self.state, running, self._untriggered))

    def _set_modes(self, modes: dict[int, str]) -> None:
        self.trigger_modes = modes
        self._untriggered = frozenset(index for index, mode in modes.items() if mode in ("auto", "off"))

    def _poll_status(self, address: tuple[str, int]) -> None:
        if time.monotonic() > self._names_expire:
            self._doubt_names()
        changes = self._link.changes()
        if changes and not changes[0]:
            self._read()  # the last words of the Dastard that has gone
        for connected in changes:
            log.info("Dastard's status port %s", "is connected" if connected else "has gone")
            self._doubt_names()
            if connected:
                self._states.forget()
                self._set_modes({})
                self._restarts += self._asking is not None
                self.close()
                self._asking = asyncio.create_task(self._ask(*address))
        self._read()

    def _read(self) -> None:
        for message in self._inbox.take(1024):
            frames = [frame.bytes for frame in message]
            topic = frames[0].decode(errors="replace")
            try:
                if len(frames) != 2:
                    raise FormatError("a status message does not have two frames")
                if topic in dastard.STATUS_TOPICS:
                    self._hear(topic, dastard.parse_status(topic, frames[1]), frames[1])
                    self._note_setting()
            except FormatError as error:
                self._malformed += 1
                self._throttle.warn("status", 1, f"ignored Dastard's status: {error}")

    def _hear(self, topic: str, value: Any, body: bytes) -> None:
        self._heard = time.monotonic()
        match topic:
            case "CHANNELNAMES" if value:
                self._learn_names(value)
            case "TRIGGERRATE":
                self._hear_counts(value)
            case "TESMAP":
                self.positions = value
            case "TRIGGER":
                self._set_modes(self.trigger_modes | value)
            case "STATELABEL":
                self._states.hear_label(self._heard, value)
            case "WRITING":
                self._writing = value[0]
                self._states.hear_writing(self._heard, body, *value)
            case "STATUS":
                if self.running and not value:
                    self._names_expire = self._heard + _LAST_RECORDS_S
                self._states.hear_source(value)
                self._status_heard = self._heard
                self.running = value
            case "ALIVE" if self._heard > self._status_heard + _STALE_ALIVE_S:
                self.running = value
            case "GROUPTRIGGER":
                self.group_triggers = value
            case "DATADROP":
                self.data_drops += value > 0 and value != self._data_drops and not self._repeating
                self._data_drops = value
            case "NEWDASTARD" if not self._repeating:
                self._restarts += 1
                self._set_modes({})
                self._states = ExperimentState()
                self._doubt_names()
                if self._address and time.monotonic() > self._asked + _HEARTBEAT_S:
                    self._asking = asyncio.create_task(self._ask(*self._address, only_in_doubt=True))

    def _hear_counts(self, counts: dastard.TriggerCounts) -> None:
        """A window that is only repeated is no sign of life."""
        self._on_counts(counts)
        if counts.end_ns != self._counted_ns:
            now = time.monotonic()
            period_s = counts.duration_ns * 1e-9
            regular = abs(now - self.counted_at - period_s) < period_s / 2
            self.count_period_s = period_s if regular else self.count_period_s
            self.history.hear_counts(now, counts.end_ns)
            self.counted_at = now
            self._counted_ns = counts.end_ns

    @property
    def _repeating(self) -> bool:
        """Dastard is repeating old messages at our request, in any order: they are not news."""
        return self._asking is not None and not self._asking.done()

    def _doubt_names(self) -> None:
        self._names_expire = math.inf
        if self.naming.awaited_s:
            self.naming.awaited_s = NAMES_WAIT_S
        else:
            self.naming = Naming(self.naming.names, NAMES_WAIT_S)

    def _learn_names(self, names: tuple[str, ...]) -> None:
        self._names_expire = math.inf
        if names != self.naming.names:
            log.info("Dastard names %d channels", len(names))
        if self.naming.awaited_s:  # these are the names of the records that are waiting
            self.naming.names = names
            self.naming.awaited_s = 0
        elif names != self.naming.names:
            self.naming = Naming(names)

    async def _ask(self, host: str, base_port: int, only_in_doubt: bool = False) -> None:
        await asyncio.sleep(_SUBSCRIPTION_DELAY_S * (4 if only_in_doubt else 1))
        if only_in_doubt:
            if not self.naming.awaited_s:
                return
            self._asked = time.monotonic()
        try:
            async with asyncio.timeout(_RPC_TIMEOUT_S):
                reader, writer = await asyncio.open_connection(
                    self._link.host or host, base_port + dastard.RPC_PORT
                )
                with contextlib.closing(writer):
                    writer.write(dastard.STATUS_REQUEST)
                    await reader.read(1 << 16)
            await asyncio.sleep(2 * _SUBSCRIPTION_DELAY_S)
        except OSError as error:
            log.warning("could not ask Dastard for its status: %s", error.strerror or "no answer")

    def give_up_waiting(self) -> None:
        """Names that have never come are not waited for again."""
        if self.naming.names is None and self.naming.awaited_s:
            log.warning("no channel names from Dastard: using the indices stored in the bank")
            self.naming.awaited_s = 0

    def status(self, last_record: float | None) -> DastardStatus | None:
        if not self._address:
            return None
        silence = None if self._heard is None else time.monotonic() - self._heard
        lifeless_s = time.monotonic() - max(
            self.counted_at, last_record or 0, self.history.resumed, self._status_heard
        )
        overdue = 0 < _FROZEN_PERIODS * self.count_period_s < lifeless_s
        unsure_at, unsure = self.history.unsure
        return {
            "connected": self._link.connected,
            "alive": self._link.connected and silence is not None and silence < _HEARTBEAT_S,
            "running": self.running,
            "writing": self._writing,
            "names": len(self.naming.names or ()),
            "names_confirmed": self.naming.names is not None and not self.naming.doubtful,
            "state_certain": self._states.certain,
            "unsure_state": unsure if time.monotonic() - unsure_at < _UNSURE_S else None,
            "group_triggers": self.group_triggers,
            "restarts": self._restarts,
            "data_drops": self._data_drops,
            "frozen": overdue and self._link.connected and self.running is not False,
            "untriggered": [index for index, mode in self.trigger_modes.items() if mode == "off"],
            "auto_triggered": [index for index, mode in self.trigger_modes.items() if mode == "auto"],
            "malformed": self._malformed,
        }

    def close(self) -> None:
        if self._asking:
            self._asking.cancel()

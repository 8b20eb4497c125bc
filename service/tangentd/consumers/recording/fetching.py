"""Getting missed messages from the services' reserves."""

import contextlib
import logging
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from tangentd.consumers.client import Control
from tangentd.errors import ControlError, FormatError
from tangentd.formats.messages import EventBatch, decode_events
from tangentd.transport import systemd

log = logging.getLogger(__name__)

_TIMEOUT_S = 5.0
_GREETING_S = 1.0
_REST_S = 20.0  # waiting again and again for a service that does not answer would itself make gaps


class Fetcher:
    def __init__(self, endpoints: Sequence[str], keys: Path | None) -> None:
        self._controls = [Control(endpoint, keys=keys, timeout=_TIMEOUT_S) for endpoint in endpoints]
        self._resting: dict[Control, float] = {}
        self.problem = "the recorder did not get them, and has no --control to fetch them from"
        self._began = time.monotonic()
        self._keys = keys
        self.running: dict[str, tuple[int, int | None]] = {}  # where each session was when we began
        for endpoint in endpoints:
            try:
                reply = Control(endpoint, keys=keys, timeout=_GREETING_S).request("status")
                self.running[reply["session"]] = (
                    reply["reserve"]["next_sequence"],
                    reply["reserve"]["next_offset"],
                )
            except (ControlError, KeyError) as error:
                log.warning("nothing can be fetched from %s yet: %s", endpoint, error)

    def beginning(self, session: str) -> tuple[int, int | None] | None:
        """A session's sequence and offset when the recorder began, if that can be found out."""
        for control in self._controls if session not in self.running else ():
            with contextlib.suppress(ControlError):
                status = Control(control.endpoint, keys=self._keys, timeout=_GREETING_S).status()
                if (
                    status["session"] == session
                    and status["uptime_s"] < time.monotonic() - self._began + _GREETING_S
                ):
                    return 0, 0
        return self.running.get(session)

    def fetch(self, session: str, sequence: int, end: int) -> Iterator[list[EventBatch]]:
        """What is left of these messages, in order. If that is not all, `problem` says why."""
        for control in list(self._controls):
            if time.monotonic() < self._resting.get(control, 0):
                continue
            began = time.monotonic()
            try:
                while sequence < end:
                    systemd.notify("WATCHDOG=1")
                    began = time.monotonic()
                    reply = control.request("fetch", session=session, sequence=sequence, end=end)
                    self.problem = "the service no longer had them (see serve --reserve-mb)"
                    batches = [
                        batch for batch in map(decode_events, reply["messages"]) if batch.sequence >= sequence
                    ]
                    if not batches:
                        break
                    yield batches
                    sequence = batches[-1].sequence + 1
            except (ControlError, FormatError) as error:
                self.problem = f"they could not be fetched: {error}"
                if time.monotonic() - began > 0.9 * _TIMEOUT_S:
                    self._resting[control] = time.monotonic() + _REST_S
            else:
                self._controls.sort(key=lambda other: other is not control)
                return

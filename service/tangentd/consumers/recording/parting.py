"""When a recorder that has been told to stop may do so.

A service may be stopping too, with events to come.
"""

import math

from tangentd.consumers.subscriber import Stream
from tangentd.formats.messages import RUNNING, STOPPED, STOPPING

_TOGETHER_S = 0.5  # signals that are meant for both come within this time
_SILENCE_S = 8.0
_LONGEST_S = 45.0


class Parting:
    def __init__(self) -> None:
        self._beats: dict[Stream, tuple[float, str]] = {}
        self._asked = self._caught_up = math.inf

    def hear(self, stream: Stream, phase: str, now: float) -> None:
        self._beats[stream] = now, phase

    def is_over(self, now: float, caught_up: bool) -> bool:
        """Ask from the time of the signal on. `caught_up` is whether no message is waiting."""
        self._asked = min(self._asked, now)
        self._caught_up = min(self._caught_up, now if caught_up else math.inf)
        if now > self._asked + _LONGEST_S:
            return True
        return now > self._caught_up and all(self._is_done(stream, now, caught_up) for stream in self._beats)

    def _is_done(self, stream: Stream, now: float, caught_up: bool) -> bool:
        heard, phase = self._beats[stream]
        if phase == STOPPED or (phase == RUNNING and heard > max(self._caught_up, self._asked + _TOGETHER_S)):
            return True
        return caught_up and (
            not stream.link.connected or (phase == RUNNING and now > (stream.heard or 0) + _SILENCE_S)
        )

    def cut_short(self) -> list[str]:
        """The endpoints whose last word is due, and has not come."""
        return [
            stream.address
            for stream, (_, phase) in self._beats.items()
            if phase == STOPPING or (phase == RUNNING and not stream.link.connected)
        ]

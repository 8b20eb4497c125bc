"""Records that a service lost, and so never made events of, as gaps in the recording."""

import dataclasses

from tangentd.formats.gaps import Gap
from tangentd.formats.notices import Health

_LONGEST_NS = 60 * 10**9  # of one gap, while the loss goes on


class ServiceLosses:
    def __init__(self) -> None:
        self._last: dict[str, tuple[Health, int]] = {}  # by stream, with when it was heard
        self._open: dict[str, Gap] = {}

    def hear(self, stream: str, health: Health, now_ns: int) -> list[Gap]:
        """The gap that has just ended, if one has."""
        before, then_ns = self._last.get(stream, (health, now_ns))
        self._last[stream] = health, now_ns
        lost = health.lost_records - before.lost_records if health.session == before.session else 0
        gap = self._open.pop(stream, None)
        if lost > 0:
            gap = gap or Gap("the service lost their records", health.session, after_ns=then_ns)
            gap = dataclasses.replace(gap, events=(gap.events or 0) + lost, before_ns=now_ns)
            if now_ns - (gap.after_ns or 0) < _LONGEST_NS:
                self._open[stream] = gap
                return []
        return [gap] if gap else []

    def unfinished(self) -> list[Gap]:
        return list(self._open.values())

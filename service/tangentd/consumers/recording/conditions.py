"""Keeping the services' conditions with their events."""

import dataclasses
import math
import secrets
import time
from pathlib import Path

from tangentd.conditions import Condition
from tangentd.formats import condition_files
from tangentd.formats.notices import Health

_LEAST_INTERVAL_S = 2.0  # between two writings of a change
_REFRESH_S = 30.0  # how far out of date a lasting condition's end may be, after a crash
_STRETCHES_IN_A_FILE = 500
# A service has these for a moment as it starts, or after a stall, with nothing wrong at the source.
_PASSING = "source_disconnected", "sockets_disconnected", "channels_unnamed", "no_records"
_PASSES_NS = 2_500_000_000


class ConditionNotes:
    """A *stretch* is a time for which one kind of condition held on one set of channels."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._path = self._new_path()
        self._ended: list[Condition] = []
        self._open: dict[str, dict[str, Condition]] = {}  # by stream, then by kind
        self._changed = False
        self._saved_s = -math.inf
        # By stream and kind: when a condition began, by the service's clock and by ours.
        self._heard: dict[tuple[str, str], tuple[int, int]] = {}

    def _new_path(self) -> Path:
        stamp = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
        return self._folder / f"conditions-{stamp}-{secrets.token_hex(3)}.parquet"

    def hear(self, stream: str, health: Health, now_ns: int) -> None:
        before = self._open.get(stream, {})
        present = {}
        for condition in health.conditions:
            since_ns = condition.since_ns
            if (
                condition.kind in _PASSING
                and self._first_heard(stream, condition, now_ns) > now_ns - _PASSES_NS
            ):
                continue
            if (earlier := before.get(condition.kind)) and earlier.channels == condition.channels:
                since_ns = before.pop(condition.kind).since_ns
            else:
                self._changed = True
                since_ns = now_ns if earlier else since_ns
            until_ns = max(now_ns, since_ns)
            present[condition.kind] = dataclasses.replace(condition, since_ns=since_ns, until_ns=until_ns)
        self._ended += before.values()
        self._changed |= bool(before)
        self._open[stream] = present

    def _first_heard(self, stream: str, condition: Condition, now_ns: int) -> int:
        """On our clock, which may not be the service's."""
        if self._heard.get(key := (stream, condition.kind), (None,))[0] != condition.since_ns:
            self._heard[key] = condition.since_ns, now_ns
        return self._heard[key][1]

    def save(self, at_once: bool = False) -> None:
        lasting = [condition for by_kind in self._open.values() for condition in by_kind.values()]
        interval_s = _LEAST_INTERVAL_S if self._changed else _REFRESH_S
        due = at_once or time.monotonic() - self._saved_s > interval_s
        if not (due and (self._changed or lasting)):
            return
        if len(self._ended) > _STRETCHES_IN_A_FILE:
            condition_files.save(self._ended, self._path)
            self._ended = []
            self._path = self._new_path()
        condition_files.save([*self._ended, *lasting], self._path)
        self._changed = False
        self._saved_s = time.monotonic()

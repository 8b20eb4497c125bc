"""What the page says of the stream and of the services behind it."""

import collections
import math
from typing import Any

import numpy as np

from tangentd.conditions import CRITICAL
from tangentd.consumers.subscriber import Subscriber
from tangentd.formats.notices import CHANNEL_LISTS, Health
from tangentd.formats.text import format_channels

STOPPED_S = 3.0
_GAP_SHOWN_S = 60.0
_LIVE_TICKS = 10
_CONDITION_TEXTS = {
    "dead": ("warning", "Channels {} are dead: they have no events while the others count"),
    "failed": ("note", "Channels {} failed to build, and have no filter"),
    "disabled": ("note", "Channels {} are switched off"),
}


class Watch:
    def __init__(self) -> None:
        self.last_event: float | None = None
        self.missed_messages = self.missed_events = self._restarts = 0
        self._silence: dict[str, float | None] = {}
        self._health: list[Health] = []
        self._live: collections.deque[tuple[int, float]] = collections.deque(maxlen=_LIVE_TICKS)
        self._last_gap = self._last_restart = self._last_tick = -math.inf

    def note(self, subscriber: Subscriber, now: float) -> None:
        if subscriber.missed_messages > self.missed_messages:
            self._last_gap = now
        if subscriber.restarts > self._restarts:
            self._last_restart = now
        self.missed_messages = subscriber.missed_messages
        self.missed_events = subscriber.missed_events
        self._restarts = subscriber.restarts
        self._silence = subscriber.silence()
        self._health = [s.health for s in subscriber.streams if s.health and s.health.session == s.session]
        if now - self._last_tick >= 1:
            self._live.append(subscriber.live_counts())
            self._last_tick = now

    def flowing(self, now: float) -> bool:
        return self.last_event is not None and now - self.last_event <= STOPPED_S

    def conditions(self) -> dict[str, list[int]]:
        return {
            name: sorted(n for health in self._health for n in getattr(health, name))
            for name in CHANNEL_LISTS
        }

    def summary(self, now: float) -> dict[str, Any]:
        good, photons = np.subtract(self._live[-1], self._live[0]) if self._live else (0, 0)
        known = photons >= 1 and good >= 0 and self.flowing(now)
        return {
            "live_fraction": min(1.0, float(good / photons)) if known else None,
            "tracking": all(health.tracking for health in self._health) if self._health else None,
            "doubts": [doubt for health in self._health for doubt in health.doubts],
            "conditions": self.conditions(),
            "missed_messages": self.missed_messages,
            "missed_events": self.missed_events,
        }

    def alerts(self, now: float) -> list[tuple[str, str]]:
        """Levels and texts."""
        alerts = [alert] if (alert := self._stream_alert(now)) else []
        if now - self._last_gap < _GAP_SHOWN_S:
            missed = f"{self.missed_messages} messages ({self.missed_events} events)"
            alerts.append(("warning", f"Gaps in the stream: {missed} never reached this page"))
        if now - self._last_restart < _GAP_SHOWN_S:
            alerts.append(("warning", "The service restarted: records sent while it was down are missing"))
        if len({health.bank for health in self._health}) > 1:
            alerts.append(("warning", "The shards run different banks"))
        warnings = dict.fromkeys(warning for health in self._health for warning in health.warnings)
        critical = {c.text for health in self._health for c in health.conditions if c.severity == CRITICAL}
        alerts += [("danger" if text in critical else "warning", f"Service: {text}") for text in warnings]
        conditions = self.conditions()
        told = {
            n
            for health in self._health
            for c in health.conditions
            if c.kind == "channels_silent"
            for n in c.channels
        }
        conditions["dead"] = [number for number in conditions["dead"] if number not in told]
        return alerts + [
            (level, text.format(format_channels(conditions[name])))
            for name, (level, text) in _CONDITION_TEXTS.items()
            if conditions[name]
        ]

    def _stream_alert(self, now: float) -> tuple[str, str] | None:
        unheard = ", ".join(
            address for address, silence in self._silence.items() if silence is None or silence > STOPPED_S
        )
        if self.last_event is None:
            return (
                "warning",
                f"Waiting for the service at {unheard}" if unheard else "Waiting for the first events",
            )
        if unheard:
            return "danger", f"The stream has stopped: nothing from {unheard}"
        if not self.flowing(now):
            quiet_s = now - self.last_event
            return (
                "danger",
                f"The stream has stopped: the service is running, but has had no events for {quiet_s:.0f} s",
            )
        return None

"""Logging faults that may come by the thousand."""

import logging
import time


class Throttle:
    """Logs each kind of fault at once, then at most every `interval_s`, with how many there were."""

    def __init__(self, log: logging.Logger, interval_s: float = 10.0) -> None:
        self._log = log
        self._interval_s = interval_s
        self._kinds: dict[str, tuple[float, int]] = {}

    def warn(self, kind: str, count: int, message: str) -> None:
        now = time.monotonic()
        due, unreported = self._kinds.get(kind, (now, 0))
        if now >= due:
            self._log.warning("%s (%d since the last report)", message, unreported + count)
            self._kinds[kind] = now + self._interval_s, 0
        else:
            self._kinds[kind] = due, unreported + count

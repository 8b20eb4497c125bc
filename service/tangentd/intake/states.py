"""The experiment state, from Dastard's messages and the times at which they were heard.

Any client can make Dastard repeat the last message of each topic, at once and in any order. A repeated
`WRITING` is the same, byte for byte, as the last. A repeated `STATELABEL` looks just like the same label
being set again, and is known only by the repeated `WRITING` beside it.
"""

import math

BURST_S = 0.1  # the messages of one repeat come within this time


class ExperimentState:
    def __init__(self) -> None:
        self.certain = True  # but for a late joiner that was given two labels, and cannot tell the later
        self._label = ""
        self._running = True
        self.forget()

    def forget(self) -> None:
        """Messages may have been missed, so the next of each topic may be old or new."""
        self._writing: tuple[bytes, bool, str] | None = None
        self._last_label: str | None = None
        self._held: tuple[float, str] | None = None
        self._repeated = self._first_writing = self._first_label = -math.inf

    def label(self, now: float) -> str:
        if self._held and now > self._held[0] + BURST_S:
            self._set(self._held[1])
        return self._label if self._running else ""

    def _set(self, label: str, certain: bool = True) -> None:
        self._label = label
        self.certain = certain
        self._held = None

    def hear_source(self, running: bool) -> None:
        """Stopping the source ends the run, with no `WRITING` to say so."""
        if running != self._running:
            self._set("")
        self._running = running

    def hear_writing(self, now: float, body: bytes, active: bool, label: str) -> None:
        self.label(now)
        before = self._writing
        self._writing = (body, active, label)
        if before == self._writing:
            self._repeated = now
            self._held = None
            return
        if before is None:
            self._first_writing = now
            if self._last_label is not None and now < self._first_label + BURST_S:
                self._join(active, label, self._last_label)
                return
        self._set(label if active else "")

    def hear_label(self, now: float, label: str) -> None:
        self.label(now)
        before = self._last_label
        self._last_label = label
        if before is None or self._writing is None:
            self._first_label = now
        if self._writing is None or before not in (None, label):
            self._set(label)
        elif before is None and now < self._first_writing + BURST_S:
            self._join(*self._writing[1:], label)
        elif before is None and self._writing[1:] == (True, ""):
            self._set(label)
        elif now > self._repeated + BURST_S:
            self._held = now, label

    def _join(self, active: bool, written: str, label: str) -> None:
        self._set(label if active else "", certain=not active or written in ("", label))

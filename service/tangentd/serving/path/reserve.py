"""The latest event messages, kept for recorders that missed them."""

from typing import Any

_ENTRY_BYTES = 120  # Python's own objects
_REPLY_BYTES = 4 << 20


class Reserve:
    def __init__(self, limit_bytes: int) -> None:
        self.limit_bytes, self.bytes = limit_bytes, 0
        self.first = 0  # the oldest sequence that is kept
        self._messages: dict[int, bytes] = {}

    def add(self, sequence: int, message: bytes) -> None:
        self._messages[sequence] = message
        self.bytes += len(message) + _ENTRY_BYTES
        while self.bytes > self.limit_bytes:
            self.bytes -= len(self._messages.pop(self.first)) + _ENTRY_BYTES
            self.first += 1

    def fetch(self, sequence: int, end: int | None) -> dict[str, Any]:
        """The first few megabytes of what is left from `sequence` up to `end`."""
        messages, size, at = [], 0, max(sequence, self.first)
        while at in self._messages and size < _REPLY_BYTES and (end is None or at < end):
            messages.append(self._messages[at])
            size, at = size + len(messages[-1]), at + 1
        return {"oldest": self.first, "messages": messages}

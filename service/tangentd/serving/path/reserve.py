"""The latest event messages, kept for recorders that missed them."""

import collections
import itertools
from typing import Any

_OVERHEAD_BYTES = 48  # that Python needs to hold a message
_REPLY_BYTES = 4 << 20


class Reserve:
    def __init__(self, limit_bytes: int) -> None:
        self.limit_bytes = limit_bytes
        self.bytes = 0
        self.first = 0  # the oldest sequence that is kept
        self._messages: collections.deque[bytes] = collections.deque()

    def add(self, message: bytes) -> None:
        """Every message, in order of sequence from 0."""
        self._messages.append(message)
        self.bytes += len(message) + _OVERHEAD_BYTES
        while self.bytes > self.limit_bytes:
            self.bytes -= len(self._messages.popleft()) + _OVERHEAD_BYTES
            self.first += 1

    def fetch(self, sequence: int, end: int | None) -> dict[str, Any]:
        """The first few megabytes of what is left from `sequence` up to `end`."""
        passed = min(max(sequence - self.first, 0), len(self._messages))
        messages = []
        size = 0
        for at, message in enumerate(itertools.islice(self._messages, passed, None), self.first + passed):
            if size >= _REPLY_BYTES or (end is not None and at >= end):
                break
            messages.append(message)
            size += len(message)
        return {"oldest": self.first, "messages": messages}

"""The latest event messages, kept for recorders that missed them.

They are joined into large blocks, so that the heap does not hold a long-lived object for each one.
"""

import collections
import itertools
from array import array
from collections.abc import Iterator
from typing import Any

_BLOCKS = 64
_MOST_BLOCK_BYTES = 2 << 20
_EDGE_BYTES = 8
_REPLY_BYTES = 4 << 20


class Reserve:
    def __init__(self, limit_bytes: int) -> None:
        self.limit_bytes = limit_bytes
        self.bytes = 0
        self.first = 0  # the oldest sequence that is kept
        self._blocks: collections.deque[tuple[bytes, array[int]]] = collections.deque()  # and their edges
        self._newest: list[bytes] = []
        self._newest_bytes = 0

    def add(self, message: bytes) -> None:
        """Every message, in order of sequence from 0."""
        self._newest.append(message)
        self._newest_bytes += len(message)
        self.bytes += len(message) + _EDGE_BYTES
        if self._newest_bytes >= min(self.limit_bytes // _BLOCKS, _MOST_BLOCK_BYTES):
            edges = array("q", itertools.accumulate(map(len, self._newest), initial=0))
            self._blocks.append((b"".join(self._newest), edges))
            self._newest = []
            self._newest_bytes = 0
        while self.bytes > self.limit_bytes and self._blocks:
            data, edges = self._blocks.popleft()
            self.bytes -= len(data) + _EDGE_BYTES * (len(edges) - 1)
            self.first += len(edges) - 1

    def _after(self, passed: int) -> Iterator[bytes]:
        for data, edges in self._blocks:
            yield from (data[start:end] for start, end in itertools.pairwise(edges[passed:]))
            passed = max(0, passed - (len(edges) - 1))
        yield from self._newest[passed:]

    def fetch(self, sequence: int, end: int | None) -> dict[str, Any]:
        """The first few megabytes of what is left from `sequence` up to `end`."""
        messages = []
        size = 0
        start = max(sequence, self.first)
        for at, message in enumerate(self._after(start - self.first), start):
            if size >= _REPLY_BYTES or (end is not None and at >= end):
                break
            messages.append(message)
            size += len(message)
        return {"oldest": self.first, "messages": messages}

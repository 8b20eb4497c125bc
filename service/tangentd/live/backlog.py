"""Records waiting to be filtered. The queue is bounded in bytes; when it is full, the oldest go."""

import collections
import itertools
from dataclasses import dataclass

import numpy as np

from tangentd.live.follower import Naming
from tangentd.records import Records

_OVERHEAD_BYTES = 100  # the header, and Python's own for each record


@dataclass(frozen=True)
class Parcel:
    """Records received together, with the names and the experiment state of that moment."""

    records: Records
    arrived: float
    naming: Naming
    state: str


def _bytes(records: Records) -> int:
    return 2 * int(records.headers["samples"].sum(dtype=np.int64)) + _OVERHEAD_BYTES * len(records)


class Backlog:
    def __init__(self, limit_bytes: int) -> None:
        self.limit_bytes, self.bytes, self.count = limit_bytes, 0, 0
        self._parcels: collections.deque[tuple[Parcel, int]] = collections.deque()

    @property
    def oldest(self) -> Parcel | None:
        return self._parcels[0][0] if self._parcels else None

    def add(self, parcel: Parcel) -> list[Records]:
        """Queue a parcel, and return what had to be dropped for it."""
        self._count_in(parcel)
        dropped = []
        while self.bytes > self.limit_bytes:
            excess, old = self.bytes - self.limit_bytes, self._pop()
            sizes = np.cumsum(2 * old.records.headers["samples"].astype(np.int64) + _OVERHEAD_BYTES)
            cut = int(np.searchsorted(sizes, excess)) + 1
            dropped.append(old.records.slice(0, cut))
            if cut < len(old.records):
                self._count_in(
                    Parcel(old.records.slice(cut, None), old.arrived, old.naming, old.state), front=True
                )
        return dropped

    def take(self, most: int) -> Parcel:
        """The oldest parcels as one, for as long as their names and state agree."""
        parcels = [first := self._pop()]
        count = len(first.records)
        while (following := self.oldest) and count + len(following.records) <= most:
            if following.naming is not first.naming or following.state != first.state:
                break
            parcels.append(self._pop())
            count += len(following.records)
        if len(parcels) == 1:
            return first
        headers = np.concatenate([parcel.records.headers for parcel in parcels])
        payloads = list(itertools.chain.from_iterable(parcel.records.payloads for parcel in parcels))
        return Parcel(Records(headers, payloads), first.arrived, first.naming, first.state)

    def _count_in(self, parcel: Parcel, front: bool = False) -> None:
        size = _bytes(parcel.records)
        (self._parcels.appendleft if front else self._parcels.append)((parcel, size))
        self.bytes += size
        self.count += len(parcel.records)

    def _pop(self) -> Parcel:
        parcel, size = self._parcels.popleft()
        self.bytes -= size
        self.count -= len(parcel.records)
        return parcel

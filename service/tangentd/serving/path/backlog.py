"""Records waiting to be filtered. The queue is bounded in bytes; when it is full, the oldest go."""

import collections
import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from tangentd.intake.follower import Naming
from tangentd.records import Records

_PARCEL_BYTES = 1000  # Python's own objects


@dataclass(frozen=True)
class Parcel:
    """Records received together, with the names and the experiment state of that moment."""

    records: Records
    arrived: float
    naming: Naming
    state: str
    spread_s: float = 0.0  # from `arrived` until the last of them came


def _bytes(records: Records) -> int:
    return records.samples.nbytes + records.headers.nbytes + _PARCEL_BYTES


class Backlog:
    def __init__(self, limit_bytes: int) -> None:
        self.limit_bytes = limit_bytes
        self.bytes = 0
        self.count = 0
        self._parcels: collections.deque[tuple[Parcel, int]] = collections.deque()

    @property
    def oldest(self) -> Parcel | None:
        return self._parcels[0][0] if self._parcels else None

    def add(self, parcel: Parcel) -> list[Records]:
        """Queue a parcel, and return what had to be dropped for it."""
        self._count_in(parcel)
        dropped = []
        while self.bytes > self.limit_bytes:
            excess = self.bytes - self.limit_bytes
            old = self._pop()
            cut = math.ceil(excess / (old.records.samples[0].nbytes + old.records.headers.itemsize))
            dropped.append(old.records[:cut])
            if cut < len(old.records):
                self._count_in(dataclasses.replace(old, records=old.records[cut:]), front=True)
        return dropped

    def take(self, most: int) -> Parcel:
        """The oldest parcels as one, for as long as their names and state agree."""
        parcels = [first := self._pop()]
        count = len(first.records)
        while (following := self.oldest) and count + len(following.records) <= most:
            alike = following.records.samples.shape[1] == first.records.samples.shape[1]
            if not (alike and following.naming is first.naming and following.state == first.state):
                break
            parcels.append(self._pop())
            count += len(following.records)
        if len(parcels) == 1:
            return first
        headers = np.concatenate([parcel.records.headers for parcel in parcels])
        samples = np.concatenate([parcel.records.samples for parcel in parcels])
        return dataclasses.replace(
            first, records=Records(headers, samples), spread_s=parcels[-1].arrived - first.arrived
        )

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

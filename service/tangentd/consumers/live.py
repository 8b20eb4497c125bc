"""How many photons each record stands for, from the services' heartbeats."""

import collections

from tangentd.formats.messages import Heartbeat

_LEAST_RECORDS = 2000
_LEAST_BEATS = 2
_MOST_BEATS = 60


class PhotonsPerRecord:
    """The service's estimate is revised as records come, so it is taken over a few thousand of them."""

    def __init__(self) -> None:
        self._beats: dict[str, collections.deque[tuple[str, int, float]]] = {}

    def hear(self, address: str, beat: Heartbeat) -> None:
        beats = self._beats.setdefault(address, collections.deque(maxlen=_MOST_BEATS))
        if beats and beats[-1][0] != beat.session:
            beats.clear()
        if beat.live and not (beats and beats[-1][1] == beat.next_offset):
            beats.append((beat.session, beat.next_offset, float(beat.live.photons.sum())))
        while len(beats) > _LEAST_BEATS + 1 and beats[-1][1] - beats[1][1] >= _LEAST_RECORDS:
            beats.popleft()

    @property
    def value(self) -> float | None:
        ends = [(own[0], own[-1]) for own in self._beats.values() if own]
        records = sum(last[1] - first[1] for first, last in ends)
        photons = sum(last[2] - first[2] for first, last in ends)
        return photons / records if records > 0 and photons > 0 else None

    def photons(self, records: int, pulses: int, good: int) -> float:
        """That arrived, for some events."""
        return max(records * factor if (factor := self.value) else pulses, good)

"""What the page shows of each channel: its figures, where it lies, and a few of its records."""

import collections
import time
from typing import Any

import numpy as np

from tangentd.arrays import Floats
from tangentd.consumers.subscriber import Subscriber
from tangentd.events import Flag
from tangentd.formats.pixel_map import Positions, for_channels
from tangentd.formats.pulse_samples import PulseSamples
from tangentd.monitoring.reasons import chief_flag, reason
from tangentd.monitoring.wording import LABELS

_KEPT_SAMPLES = 4_000_000
_OF_A_KIND = 2  # for each channel
_SHOWN = 4
_MOST_POINTS = 2048


def _points(levels: Floats) -> list[float | None]:
    levels = levels[:: -(-len(levels) // _MOST_POINTS)]
    return np.where(np.isfinite(levels), levels.astype(float).round(1), None).tolist()  # type: ignore[call-overload]


class Pulses:
    """The latest records of each channel and kind."""

    def __init__(self) -> None:
        self._kept: collections.OrderedDict[tuple[int, int], list[tuple[float, PulseSamples]]] = (
            collections.OrderedDict()
        )

    def add(self, samples: PulseSamples) -> None:
        for row, event in enumerate(samples.events):
            key = int(event["channel"]), chief_flag(int(event["flags"])).value
            one = PulseSamples(samples.events[[row]], samples.records[[row]], samples.models[[row]])
            self._kept[key] = [(time.monotonic(), one), *self._kept.pop(key, [])][:_OF_A_KIND]
        while len(self._kept) * _OF_A_KIND * samples.records.shape[1] > _KEPT_SAMPLES:
            self._kept.popitem(last=False)

    def chosen(self, channel: int | None, flag: str) -> list[dict[str, Any]]:
        """With a `flag`'s name, or "good", only such records. Damaged ones come first, and then good ones."""
        wanted = Flag.__members__.get(flag.upper(), Flag(0)).value
        found = [
            (age, kind in (Flag.PILEUP, Flag.TAIL, Flag.DEGRADED), kind == 0, -heard, one)
            for (number, kind), records in self._kept.items()
            for age, (heard, one) in enumerate(records)
            if channel in (None, number) and (not flag or one.events["flags"][0] & wanted or kind == wanted)
        ]
        return [
            self._described(each[-1], -each[-2])
            for each in sorted(found, key=lambda each: each[:-1])[:_SHOWN]
        ]

    @staticmethod
    def _described(one: PulseSamples, heard: float) -> dict[str, Any]:
        (event,) = one.events
        return {
            "channel": int(event["channel"]),
            "age_s": time.monotonic() - heard,
            "energy": float(event["energy"]) if np.isfinite(event["energy"]) else None,
            "flags": [str(flag.name).lower() for flag in Flag if event["flags"] & flag.value],
            "reason": reason(int(event["flags"]), int(event["grade"])),
            "record": _points(one.records[0]),
            "model": _points(one.models[0]),
        }


class ChannelFigures:
    """From the services' health."""

    def __init__(self, positions: Positions | None) -> None:
        self._positions = positions
        self.rows: dict[int, dict[str, Any]] = {}

    def note(self, subscriber: Subscriber) -> None:
        rows: dict[int, dict[str, Any]] = {}
        for stream in subscriber.streams:
            if not (stream.health and stream.health.session == stream.session):
                continue
            rows |= {row["channel"]: dict(row) for row in stream.health.channels}
            for condition in stream.health.conditions:
                for number in condition.channels if condition.kind in LABELS else ():
                    rows.setdefault(number, {}).setdefault("faults", []).append(LABELS[condition.kind])
        self.rows = rows

    def add_to(self, channels: list[dict[str, Any]]) -> None:
        given = for_channels(self._positions or {}, [row["channel"] for row in channels])
        for row in channels:
            row |= self.rows.get(row["channel"], {})
            if self._positions:
                row["position"] = given.get(row["channel"])

"""When stored events were being taken, and how close a channel's records can be."""

import collections
from dataclasses import dataclass

import numpy as np

from tangentd.events import is_photon
from tangentd.formats.event_reading import Columns, changes
from tangentd.records import Array

_STEP_BACK_NS = (
    10**9
)  # channels are this far out of order at most; further back, a file's next channel begins
_LEAST_SHARE = 0.8  # of the mean gap: records that are all as far apart as that were not triggered by photons


class FrameGaps:
    """The frames since each pulse's channel last had one; 0 where that is unknown."""

    def __init__(self) -> None:
        self._last: dict[int, int] = {}

    def __call__(self, columns: Columns) -> Array:
        gaps = np.zeros(len(next(iter(columns.values()))))
        if {"frame", "channel", "flags"} <= columns.keys() and len(
            rows := np.flatnonzero(is_photon(columns["flags"]))
        ):
            rows = rows[np.argsort(columns["channel"][rows], kind="stable")]
            channels = columns["channel"][rows]
            frames = columns["frame"][rows]
            before = np.roll(frames, 1)
            firsts = changes(channels)
            before[firsts] = [
                self._last.get(*pair)
                for pair in zip(channels[firsts].tolist(), frames[firsts].tolist(), strict=True)
            ]
            self._last.update(zip(channels[firsts - 1].tolist(), frames[firsts - 1].tolist(), strict=True))
            gaps[rows] = np.maximum(frames - before, 0)
        return gaps


@dataclass
class _Span:
    labels: tuple[str, str]  # state and session
    first: int
    last: int


class Exposure:
    def __init__(self) -> None:
        self.channels: set[int] = set()
        self._spans: list[_Span] = []
        self._open: dict[str, tuple[_Span, int]] = {}  # by session, with its latest time
        self._gaps = FrameGaps()
        self._least = np.inf
        self._sum = 0.0
        self._count = 0

    def add(self, columns: Columns) -> None:
        self.channels.update(np.unique(columns.get("channel", ())).astype(int).tolist())
        if len(gaps := (gaps := self._gaps(columns))[gaps > 0]):
            self._least = min(self._least, gaps.min())
            self._sum = self._sum + gaps.sum()
            self._count = self._count + len(gaps)
        if not len(times := columns.get("time_ns", np.zeros(0))):
            return
        labels = [columns.get(name, np.full(len(times), "")) for name in ("state", "session")]
        starts = np.unique(
            np.concatenate([*map(changes, labels), np.flatnonzero(np.diff(times) < -_STEP_BACK_NS) + 1])
        )
        bounds = (
            starts,
            np.append(starts[1:], len(times)) - 1,
            np.minimum.reduceat(times, starts),
            np.maximum.reduceat(times, starts),
        )
        for start, end, first, last in zip(*(part.astype(np.int64).tolist() for part in bounds), strict=True):
            own = str(labels[0][start]), str(labels[1][start])
            span, latest = self._open.get(own[1], (None, 0))
            if span and span.labels == own and times[start] >= latest - _STEP_BACK_NS:
                span.first = min(span.first, first)
                span.last = max(span.last, last)
            else:
                self._spans.append(span := _Span(own, first, last))
            self._open[own[1]] = span, int(times[end])

    @property
    def least_gap(self) -> float:
        """In frames; infinite if it tells nothing of the trigger."""
        return self._least if self._count and self._least < _LEAST_SHARE * self._sum / self._count else np.inf

    @property
    def extent(self) -> tuple[int, int] | None:
        return (min(s.first for s in self._spans), max(s.last for s in self._spans)) if self._spans else None

    def states(self) -> dict[str, Array]:
        """In order of first appearance: each state's stretches (n, 2) in ns, which may overlap."""
        found = collections.defaultdict(list)
        for span in sorted(self._spans, key=lambda span: span.first):
            found[span.labels[0]].append((span.first, span.last))
        return {state: np.array(spans, np.int64) for state, spans in found.items()}


def covered_s(stretches: Array, bounds: Array) -> Array:
    """The seconds of the `stretches` (n, 2) that lie between each of the rising `bounds` and the next."""
    stretches = (stretches[np.argsort(stretches[:, 0])] - bounds[0]) * 1e-9
    ends = np.maximum.accumulate(stretches[:, 1])
    starts = np.maximum(stretches[:, 0], np.append(-np.inf, ends[:-1]))
    so_far = np.cumsum(ends - starts)
    corners = (
        np.column_stack([starts, ends]).ravel(),
        np.column_stack([so_far - (ends - starts), so_far]).ravel(),
    )
    return np.diff(np.interp((bounds - bounds[0]) * 1e-9, *corners))

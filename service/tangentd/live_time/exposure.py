"""What stored events were exposed to: their recorded intervals, or else ones inferred from the events."""

import collections
from collections.abc import Sequence

import numpy as np

from tangentd.arrays import Ints
from tangentd.live_time.clocks import stepped
from tangentd.live_time.gaps import Columns, FrameGaps, GapCensus, runs
from tangentd.live_time.intervals import Interval, joined, union

Piece = dict[str, np.ndarray]  # columns of events; any but `time_ns` may be absent

_STEP_BACK_NS = 10**9  # channels are this far out of order at most; further back, a file's next one begins
_ROUGH_RATE = 0.1  # how well a few seconds of stamps give the length of a frame


def column(piece: Piece, name: str) -> np.ndarray:
    count = len(piece["time_ns"])
    if name in ("state", "session"):
        return piece.get(name, np.broadcast_to("", count))
    return piece.get(name, np.zeros(count)).astype(np.int64)


class Exposure:
    """Give it every event. A *session* is a set of channels that share their intervals."""

    def __init__(self) -> None:
        self.columns = Columns()
        self.census = GapCensus()
        self.count = 0
        self.first_ns: int | None = None  # of any event
        self.members: dict[str, set[int]] = collections.defaultdict(set)  # each session's channels
        self.recorded: list[Interval] = []
        self.inferred: dict[tuple[str, str], list[list[int]]] = collections.defaultdict(list)  # spans, in ns
        self._gaps = FrameGaps()
        self._latest: dict[str, tuple[str, int, int]] = {}  # by session: its last state, time and frame
        self._frame_s = 0, 0.0  # the longest span so far, and the length of a frame that it showed

    def add(self, piece: Piece, recorded: bool) -> None:
        """Unless their intervals are `recorded`, each run of events in one state is taken as one."""
        times, frames, channels = (column(piece, name) for name in ("time_ns", "frame", "channel"))
        if not len(times):
            return
        self.count += len(times)
        self.first_ns = int(times.min() if self.first_ns is None else min(times.min(), self.first_ns))
        columns = self.columns.of(channels)
        sessions = column(piece, "session")
        for rows in runs(sessions):
            present = self.columns.numbers[np.bincount(columns[rows]).nonzero()[0]]
            self.members[str(sessions[rows.start])].update(present.tolist())
        if not recorded:
            self.census.add(self._gaps(columns, frames, column(piece, "flags"), pulses_only=True))
            self._infer(times, frames, column(piece, "state"), sessions)

    def _infer(self, times: Ints, frames: Ints, states: np.ndarray, sessions: np.ndarray) -> None:
        lag = max(len(times) // 20, 1)
        spans_ns, counted = times[lag:] - times[:-lag], frames[lag:] - frames[:-lag]
        frame_s = (
            1e-9 * float(np.median(spans_ns[counted != 0] / counted[counted != 0])) if counted.any() else 0
        )

        def apart(later_ns: np.ndarray, later_frames: np.ndarray) -> np.ndarray:
            jumped = stepped(1e-9 * later_ns, frame_s * later_frames, _ROUGH_RATE)
            return (later_ns < -_STEP_BACK_NS) | (jumped & (frame_s > 0))

        breaks = apart(np.diff(times, prepend=times[:1]), np.diff(frames, prepend=frames[:1]))
        for rows in runs(states, sessions, np.cumsum(breaks)):
            state, session = str(states[rows.start]), str(sessions[rows.start])
            first, end = int(times[rows].min()), int(times[rows].max()) + 1
            spans = self.inferred[session, state]
            before, time_ns, frame = self._latest.get(session, (None, 0, 0))
            if before == state and not apart(times[rows.start] - time_ns, frames[rows.start] - frame):
                spans[-1] = [min(spans[-1][0], first), max(spans[-1][1], end)]
            else:
                spans.append([first, end])
            self._latest[session] = state, times[rows.stop - 1], frames[rows.stop - 1]
            if elapsed := int(np.ptp(frames[rows])):
                self._frame_s = max(self._frame_s, (end - first, 1e-9 * (end - first) / elapsed))

    def repeated(self) -> tuple[str, ...]:
        """Two sessions in which one channel was counting at one time, if there are any."""
        latest: dict[str, Interval] = {}
        for each in sorted(self.recorded, key=lambda each: each.start_ns):
            for session, earlier in latest.items():
                overlap_ns = min(earlier.end_ns, each.end_ns) - each.start_ns
                shared = session != each.session and self.members[session] & self.members[each.session]
                if overlap_ns > _STEP_BACK_NS and shared:
                    return session, each.session
            latest[each.session] = each
            latest = {name: own for name, own in latest.items() if own.end_ns > each.start_ns}
        return ()

    def intervals(self) -> list[Interval]:
        frame_s = self._frame_s[1]
        record_s = self.census.length * frame_s if self.inferred else 0
        return joined(self.recorded) + [
            Interval(
                start, end, 1e-9 * (end - start), state, session=session, frame_s=frame_s, record_s=record_s
            )
            for (session, state), spans in self.inferred.items()
            for start, end in union((start, end) for start, end in spans).tolist()
        ]


def by_state(intervals: Sequence[Interval]) -> dict[str, Ints]:
    """In order of first appearance: each state's spans (n, 2), in ns."""
    spans = collections.defaultdict(list)
    for each in sorted(intervals, key=lambda each: each.start_ns):
        if not each.lost:
            spans[each.state].append((each.start_ns, each.end_ns))
    return {state: union(own) for state, own in spans.items()}

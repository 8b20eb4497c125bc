"""The readout's two clocks. Frames count its samples; stamps are the computer's time, which can be set."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tangentd.arrays import Floats, Ints, Mask
from tangentd.live_time.gaps import runs
from tangentd.records import PERIOD_TOLERANCE

STEP_S = 0.5  # stamps jitter by up to an eighth of a second, each way
_WRONG_RATE = 0.01
_MOST_PARTS = 0.8  # of a run, in which the two must part the same way: a step shows in one alone
_PROBES = 33
_BLOCK_NS = 150_000_000  # the longest of Dastard's blocks, with its jitter


def stepped(
    by_stamps_s: Floats | float, by_frames_s: Floats | float, drift: float = PERIOD_TOLERANCE
) -> Mask:
    """Whether two measures of one span differ by more than jitter and drift explain."""
    return np.abs(by_stamps_s - by_frames_s) > STEP_S + drift * np.abs(by_frames_s)


def probes(count: int) -> Ints:
    """A few of so many records, which are enough for `frame_length`."""
    return np.unique(np.linspace(0, count - 1, _PROBES).astype(np.intp))


def frame_length(frames: Ints, times_ns: Ints, period_s: float) -> tuple[float, bool]:
    """The seconds in one count of a channel's frames, and whether its stamps disagree with that `period_s`.

    If they do, and they advance, they are believed: no computer's clock runs so far off. The length is 0
    if the frames stand still.
    """
    rows = probes(len(frames))
    by_frames = np.diff(frames[rows].astype(float)) * period_s
    by_stamps = np.diff(times_ns[rows].astype(float)) * 1e-9
    excess = by_stamps - by_frames
    one_way = np.sign(excess) * (abs(excess) > _WRONG_RATE * abs(by_frames))
    if len(excess) < 3 or abs(one_way.mean()) < _MOST_PARTS or abs(excess.sum()) < 2 * STEP_S:
        return period_s, False
    if np.median(by_stamps) <= 0:
        return period_s, True
    return period_s * float(np.median(by_stamps / by_frames)) if (by_frames > 0).all() else 0.0, True


def true_frames(frames: Ints, times_ns: Ints, period_s: float, frame_s: float) -> Ints:
    """Frames as counts of the `period_s`, given their `frame_length`."""
    if frame_s == period_s:
        return frames
    return np.rint(frames * (frame_s / period_s) if frame_s else times_ns * (1e-9 / period_s)).astype(
        np.int64
    )


@dataclass
class Epoch:
    """A time in which the stamps kept pace with the frames."""

    first_ns: int
    last_ns: int
    first_s: float  # by the frames
    last_s: float

    def agrees(self, other: "Epoch") -> bool:
        """Whether one that begins no sooner lies on the same line, as judged from our nearer end."""
        late = 2 * other.first_ns > self.first_ns + self.last_ns
        time_ns, seconds = (self.last_ns, self.last_s) if late else (self.first_ns, self.first_s)
        return not stepped(1e-9 * (other.first_ns - time_ns), other.first_s - seconds)

    def extend(self, other: "Epoch") -> None:
        if other.first_s < self.first_s:
            self.first_ns, self.first_s = other.first_ns, other.first_s
        if other.last_s > self.last_s:
            self.last_ns, self.last_s = other.last_ns, other.last_s


class Epochs:
    """Finds a run's epochs from its records, which come channel by channel.

    `uncounted` are the spans (start and end, in ns) of drops that the frames left out. They are put back.
    """

    def __init__(self, uncounted: Sequence[tuple[int, int]] = ()) -> None:
        self._drops = np.array(sorted(uncounted), np.int64).reshape(-1, 2).T
        self._found: list[Epoch] = []
        self._channel = -1

    def add(self, channel: int, seconds: Floats, times_ns: Ints, stamps_run: bool = True) -> None:
        """One channel's next records, with their frames in `seconds`."""
        starts, ends = self._drops
        begun = np.searchsorted(starts, times_ns)
        clear = begun == np.searchsorted(ends + _BLOCK_NS, times_ns)  # one block's frames do count a drop
        seconds = (seconds + 1e-9 * np.append(0, np.cumsum(ends - starts))[begun])[clear]
        times_ns = times_ns[clear]
        breaks = stepped(
            1e-9 * np.diff(times_ns, prepend=times_ns[:1]), np.diff(seconds, prepend=seconds[:1])
        )
        for rows in runs(np.cumsum(breaks & stamps_run)):
            first, last = rows.start, rows.stop - 1
            own = Epoch(
                int(times_ns[first]), int(times_ns[last]), float(seconds[first]), float(seconds[last])
            )
            goes_on = channel == self._channel and not first and self._found[-1].agrees(own)
            if goes_on or (self._found and not stamps_run):
                self._found[-1].extend(own)
            else:
                self._found.append(own)
            self._channel = channel

    def of_array(self) -> tuple[list[Epoch], list[tuple[int, float]]]:
        """The epochs of all channels together, in order of frame; and each step's time and size in seconds.

        The frames between the records on either side of a step were counted too, and each epoch gets half.
        """
        epochs: list[Epoch] = []
        for own in sorted(self._found, key=lambda each: each.first_ns):
            near = (each for each in reversed(epochs) if each is epochs[-1] or own.first_ns <= each.last_ns)
            if same := next((each for each in near if each.agrees(own)), None):
                same.extend(own)
            else:
                epochs.append(own)
        # A lone record whose stamp or frame is absurd is no epoch.
        epochs = (
            sorted((e for e in epochs if e.last_s > e.first_s), key=lambda each: each.first_s) or epochs[:1]
        )
        steps = []
        for before, after in itertools.pairwise(epochs):
            if (between_s := after.first_s - before.last_s) >= 0:
                steps.append((before.last_ns, 1e-9 * (after.first_ns - before.last_ns) - between_s))
                before.last_ns += round(0.5e9 * between_s)
                after.first_ns -= round(0.5e9 * between_s)
                before.last_s = after.first_s = before.last_s + between_s / 2
        return epochs, steps

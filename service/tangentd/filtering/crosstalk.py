"""The cross-talk cut (paper, Section V-B): which pulses coincide with one in another channel."""

from collections.abc import Sequence

import numpy as np

from tangentd.arrays import Events, Ints, Mask, Rows
from tangentd.errors import TangentdError
from tangentd.events import Flag

MAX_WINDOW_FRAMES = 1 << 30
TRIGGER = np.dtype([("channel", "<u4"), ("frame", "<i8")])


def is_pulse(events: Events) -> Mask:
    """Which events could disturb a neighbour. Secondary records with no pulse in them cannot."""
    return (events["flags"] & (Flag.NO_PULSE | Flag.UNFILTERED).value) == 0


def triggers_of(events: Events) -> Rows:
    return events[["channel", "frame"]][is_pulse(events)].astype(TRIGGER)


class CrosstalkCut:
    """Coincidence within `window_frames`, among channels that share a group. No groups means one of all."""

    def __init__(self, window_frames: int, groups: Sequence[Sequence[int]] = ()) -> None:
        if not 0 <= window_frames <= MAX_WINDOW_FRAMES:
            raise TangentdError(f"the cross-talk window must be 0 to {MAX_WINDOW_FRAMES} frames")
        self.window_frames = window_frames
        pairs = sorted({(channel, number) for number, group in enumerate(groups) for channel in group})
        self._members, self._groups = np.array(pairs, np.int64).reshape(-1, 2).T

    def coincident(self, subjects: Rows, triggers: Rows) -> Mask:
        """For each subject, whether a neighbour is among the triggers. Both have `channel` and `frame`."""
        if not len(subjects) or not len(triggers):
            return np.zeros(len(subjects), bool)
        # Ranks stand in for frames, so that a label and a time fit one sortable integer.
        order = np.argsort(triggers["frame"], kind="stable")
        frames = triggers["frame"].take(order)
        channels = triggers["channel"].take(order).astype(np.int64)
        bounds = np.iinfo(np.int64)
        at = np.clip(subjects["frame"], bounds.min + self.window_frames, bounds.max - self.window_frames)
        first = np.searchsorted(frames, at - self.window_frames, side="left")
        last = np.searchsorted(frames, at + self.window_frames, side="right")
        subject_channels = subjects["channel"].astype(np.int64)
        same_channel = _count(channels, np.arange(len(frames)), subject_channels, first, last)
        if not len(self._members):
            return last - first > same_channel
        ranks, trigger_groups = self._memberships(channels)
        rows, groups = self._memberships(subject_channels)
        found = np.zeros(len(subjects), bool)
        found[rows[_count(trigger_groups, ranks, groups, first[rows], last[rows]) > same_channel[rows]]] = (
            True
        )
        return found

    def _memberships(self, channels: Ints) -> tuple[Ints, Ints]:
        """One (position in `channels`, group) pair for each group that each channel is in."""
        first = np.searchsorted(self._members, channels, side="left")
        counts = np.searchsorted(self._members, channels, side="right") - first
        rows = np.repeat(np.arange(len(channels)), counts)
        return rows, self._groups[first[rows] + np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]]


def _count(labels: Ints, ranks: Ints, wanted: Ints, first: Ints, last: Ints) -> Ints:
    """How many items carry each wanted label and a rank from `first` up to `last`."""
    keys = np.sort((labels << 31) + ranks)
    return np.searchsorted(keys, (wanted << 31) + last) - np.searchsorted(keys, (wanted << 31) + first)

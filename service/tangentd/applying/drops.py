"""When a run's data drops were. Each of Dastard's sources numbers them in its own way.

A TDM source gives the first frame after a drop. Only the next block's frames count the drop, so from then on
the stamps are ahead of the frames by its length. A µMUX source fills the drop, and its frames run on. It
gives the first frame of the block, and a count summed over groups of channels: a multiple of the length.
"""

import math
from collections.abc import Sequence

import numpy as np

from tangentd.formats.data_drops import drops_beside
from tangentd.formats.gaps import Gap
from tangentd.formats.ljh import RecordFile

_FILES = 16  # the largest, whose records show how long the array was silent
_BLOCK_S = 0.1


def dropped(files: Sequence[RecordFile]) -> tuple[list[Gap], bool]:
    """The times for which the readout lost its data; and whether its frames leave those times out."""
    largest = sorted(files, key=lambda file: -file.count)[:_FILES]
    if not (drops := drops_beside(largest[0].path)):
        return [], False
    period_ns = 1e9 * largest[0].geometry.sample_period_s
    block = round(1e9 * _BLOCK_S / period_ns)
    stamps = [np.hstack([[h["frame"], h["time_ns"]] for h, _ in file.chunks()]) for file in largest]
    frames, times = stamps[0]
    reached = np.maximum.accumulate(frames)

    def record_before(frame: int) -> int:
        return max(int(np.searchsorted(reached, frame, side="right")) - 1, 0)

    def stamp_of(frame: int, row: int) -> int:
        return int(times[row]) + round((frame - int(frames[row])) * period_ns)

    slipped_ns = 0
    drops = [
        (frame, count)
        for frame, count in drops
        if count and frames[0] < frame + count and frame - count < reached[-1]
    ]
    for frame, count in drops:
        later = min(record_before(frame + 2 * block) + 1, len(frames) - 1)
        slipped_ns += stamp_of(frame, later) - stamp_of(frame, record_before(frame - count))
    uncounted = 2 * slipped_ns > period_ns * sum(count for _, count in drops)
    every = np.concatenate([[-math.inf], np.sort(np.hstack(stamps)[0]), [math.inf]])
    gaps = []
    for frame, count in drops:
        start = frame - count
        if not uncounted:
            # The drop lies in the longest silence that touches its block.
            near = every[np.searchsorted(every, frame) - 1 : np.searchsorted(every, frame + block) + 1]
            opens, closes = near[np.diff(near).argmax() :][:2]
            count //= max(math.ceil(count / max(closes - opens, 1)), 1)
            start = int(min(max(frame, opens), closes - count))
        start_ns = stamp_of(start, record_before(start))
        end_ns = start_ns + round(count * period_ns)
        gaps.append(Gap("the readout dropped data", after_ns=start_ns, before_ns=end_ns, everything=True))
    return gaps, uncounted

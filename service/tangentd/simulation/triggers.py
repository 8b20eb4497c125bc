"""Which records Dastard's triggers make of a train of pulses."""

import numpy as np

from tangentd.records import Array, Geometry

MODES = ("edge", "isolated", "single", "contaminated", "short")
_MERGED = 3  # pulses closer than this make one edge


def trigger(frames: Array, geometry: Geometry, mode: str) -> tuple[Array, Array, Array]:
    """For pulses at rising `frames`: which get a record, with each record's presamples and samples."""
    whole = geometry.samples
    before = geometry.presamples
    seen = np.flatnonzero(np.diff(frames, prepend=-whole) >= _MERGED)
    gaps = np.diff(frames[seen], prepend=-2 * whole, append=frames[-1] + 2 * whole)
    last = gaps[:-1]
    following = gaps[1:]
    if mode == "short":
        presamples = np.clip(last - (whole - before), 0, before)
        return seen, presamples, presamples + np.minimum(following, whole - before)
    if mode == "edge":
        kept = np.zeros(len(seen), bool)
        free = -whole
        for number, frame in enumerate(frames[seen].tolist()):
            if frame >= free:
                kept[number] = True
                free = frame + whole
    else:
        kept = (last >= whole * (mode != "contaminated")) & (
            following >= (whole - before) * (mode == "isolated")
        )
    return seen[kept], np.full(kept.sum(), before), np.full(kept.sum(), whole)

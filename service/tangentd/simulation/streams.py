"""A channel as one unbroken stream, with photons at random times, cut into records by a trigger."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tangentd.records import Array, Geometry
from tangentd.simulation.tes import Tes

_MEMORY_FALLS = 14  # after this many fall times, a pulse has sunk to a fiftieth of the noise
_SLOW_MEMORY_FALLS = 6  # and after this many of its own, a slow tail of 1% to a tenth of it
_PIECE_SAMPLES = 16 << 20


class Cut(NamedTuple):
    """Where records lie in a stream."""

    frames: Array
    presamples: Array
    samples: Array


def cut_records(
    tes: Tes, geometry: Geometry, energies: Array, onsets: Array, cut: Cut, rng: np.random.Generator
) -> Iterator[tuple[slice, Array, Array]]:
    """In pieces: which records, their signal and their noise, each (n, N) with junk after a short one's end.

    `onsets` are in frames. Records that overlap or touch share their samples exactly.
    """
    period = geometry.sample_period_s
    slow_s = tes.slow_time_s * bool(tes.slow_capacity)
    memory = int(max(_MEMORY_FALLS * tes.fall_time_s, _SLOW_MEMORY_FALLS * slow_s) / period) + 100
    # Nothing happens in the middle of a long gap, so it is left out.
    longest = max(memory, geometry.samples) + geometry.presamples + 2
    skipped = np.cumsum(np.maximum(np.diff(np.floor(onsets), prepend=0) - longest, 0)).astype(np.int64)
    starts = (
        cut.frames
        - cut.presamples
        - skipped[np.searchsorted(onsets, cut.frames - 1).clip(max=len(onsets) - 1)]
    )
    onsets = onsets - skipped
    first = 0
    held = np.zeros(0, np.float32)
    noise_start = int(starts[0]) if len(starts) else 0
    while first < len(starts):
        rows = slice(first, max(first + 1, int(np.searchsorted(starts, starts[first] + _PIECE_SAMPLES))))
        begin = int(starts[first])
        length = int(starts[rows][-1] - starts[first]) + geometry.samples
        signal = tes.stream(period, energies, onsets - begin, length, memory)
        held = held[begin - noise_start :][:length]
        noise_start = begin
        held = np.append(held, tes.noise_stream(period, max(length - len(held), 1), rng))
        for start in range(first, rows.stop, 2000):
            some = slice(start, min(start + 2000, rows.stop))
            places = starts[some, None] - begin + np.arange(geometry.samples)
            yield some, signal[places], held[places]
        first = rows.stop

"""A fly scan's frames, as the int32 words of `FLY_DATA`.

They are the number of the first frame, a count of bytes, and those bytes: a msgpack list of frames, each a
msgpack map that zlib has compressed.
"""

import zlib
from collections.abc import Sequence
from typing import Any

import msgpack
import numpy as np

from tangentd.arrays import Ints

MOST_WORDS = 1 << 18


def encode(figures: dict[str, Any]) -> bytes:
    return zlib.compress(msgpack.packb(figures, default=lambda array: array.tolist()), 1)


def as_words(first: int, frames: Sequence[bytes]) -> Ints:
    data = msgpack.packb(list(frames))
    return np.append(
        np.array([first, len(data)], np.int32), np.frombuffer(data + bytes(-len(data) % 4), "<i4")
    )


def from_words(words: Ints) -> tuple[int, list[dict[str, Any]]]:
    data = np.asarray(words[2:], "<i4").tobytes()[: words[1]]
    return int(words[0]), [msgpack.unpackb(zlib.decompress(frame)) for frame in msgpack.unpackb(data)]

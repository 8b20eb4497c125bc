"""Dastard's map of pixels: a line `spacing: N`, and then `number x y name` for each."""

import math
from collections.abc import Collection
from pathlib import Path

from tangentd.errors import FormatError
from tangentd.formats.text import read_text

Positions = dict[int, tuple[float, float]]


def read_map(path: Path) -> Positions:
    positions = {}
    for number, line in enumerate(read_text(path).splitlines(), 1):
        words = line.replace(",", " ").split()
        if not words or words[0].lower().startswith(("#", "spacing")):
            continue
        try:
            positions[int(words[0])] = x, y = float(words[1]), float(words[2])
            if not math.isfinite(x + y):
                raise ValueError
        except (ValueError, IndexError):
            raise FormatError(
                f"{path}, line {number}: expected 'number x y name', found {line[:60]!r}"
            ) from None
    if not positions:
        raise FormatError(f"{path} holds no pixels")
    return positions


def for_channels(positions: Positions, channels: Collection[int]) -> Positions:
    """Old maps count 1, 3, 5..., for channels that Dastard now numbers 1, 2, 3..."""
    old = list(positions) == list(range(1, 2 * len(positions), 2))
    if old and any(number % 2 == 0 for number in channels):
        return {(number + 1) // 2: place for number, place in positions.items()}
    return positions

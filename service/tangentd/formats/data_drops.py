"""Dastard's `*_data_drop.txt`: a frame and a count for each drop, whose meaning depends on the source."""

from pathlib import Path

from tangentd.errors import FormatError
from tangentd.formats.runs import stem_of
from tangentd.formats.text import read_text


def drops_beside(file: Path) -> list[tuple[int, int]]:
    """Each drop's frame and count, for the run that a file of records belongs to."""
    path = (stem := stem_of(file)).with_name(f"{stem.name}_data_drop.txt")
    drops = []
    for number, line in enumerate(read_text(path).splitlines() if path.is_file() else (), 1):
        if line.strip() and not line.lstrip().startswith("#"):
            words = line.replace(",", " ").split()
            if len(words) != 2 or not all(
                word.isascii() and word.isdigit() and len(word) < 19 for word in words
            ):
                raise FormatError(f"{path}, line {number}: expected a frame and a count, found {line[:60]!r}")
            drops.append((int(words[0]), int(words[1])))
    return drops

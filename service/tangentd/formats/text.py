"""Text as people save and type it."""

import codecs
import re
from collections.abc import Iterable
from pathlib import Path

from tangentd.errors import FormatError

MAX_TEXT_BYTES = 16 << 20
MAX_LISTED_CHANNELS = 1 << 17


def encoding_of(start: bytes) -> str:
    """The encoding that a byte-order mark declares, or UTF-8."""
    return "utf-16" if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"


def read_text(path: Path) -> str:
    """UTF-8, or UTF-16 with a byte-order mark, or else Windows' Western code page; any line ends."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_TEXT_BYTES + 1)
    except OSError as error:
        raise FormatError(f"cannot read {path}: {error.strerror}") from error
    if len(data) > MAX_TEXT_BYTES:
        raise FormatError(f"{path} is larger than the limit of {MAX_TEXT_BYTES >> 20} MB")
    try:
        text = data.decode(encoding_of(data))
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def parse_channels(text: str) -> tuple[int, ...]:
    """Channel numbers from a list such as `1-8,12`."""
    numbers: list[int] = []
    for part in filter(None, re.split(r"[,\s]+", re.sub(r"(?<=[0-9])\s{0,9}-\s{0,9}", "-", text))):
        match = re.fullmatch(r"([0-9]{1,9})(?:-([0-9]{1,9}))?", part)
        span = range(int(match[1]), int(match[2] or match[1]) + 1) if match else range(0)
        if not 0 < len(span) <= MAX_LISTED_CHANNELS - len(numbers):
            raise FormatError(f"{part[:40]!r} is not a channel or a range: expected a list such as 1-8,12")
        numbers += span
    return tuple(numbers)


def format_channels(numbers: Iterable[int], most: int = 8) -> str:
    """The reverse, for people: at most `most` ranges are spelt out."""
    spans: list[list[int]] = []
    for number in sorted(numbers):
        if spans and spans[-1][1] == number - 1:
            spans[-1][1] = number
        else:
            spans.append([number, number])
    parts = [str(first) if first == last else f"{first}-{last}" for first, last in spans]
    return ",".join(parts[:most]) + (" and more" if len(parts) > most else "")

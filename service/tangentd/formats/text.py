"""Small text files as people save them."""

import codecs
from pathlib import Path

from tangentd.errors import FormatError

MAX_TEXT_BYTES = 16 << 20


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

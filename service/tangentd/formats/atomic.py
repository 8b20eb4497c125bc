"""Files that appear whole or not at all."""

import contextlib
import os
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from tangentd.errors import TangentdError


def _scratch_name(path: Path) -> Path:
    return path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}.partial")


def check_writable(path: Path) -> None:
    """Fail now, and not after minutes of work, if `path` cannot be written."""
    if path.exists() and not path.is_file():
        raise TangentdError(f"cannot write {path}: it is a folder or a device, not a file")
    probe = _scratch_name(path)
    try:
        probe.touch(exist_ok=False)
        probe.unlink()
    except OSError as error:
        raise TangentdError(f"cannot write {path}: {error.strerror}") from error


@contextlib.contextmanager
def atomic_write(path: Path, *, replace: bool = True) -> Iterator[BinaryIO]:
    """Write beside `path` under a hidden name, and move into place once it is all on disk."""
    check_writable(path)
    scratch = _scratch_name(path)
    try:
        with scratch.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if not replace and os.path.lexists(path):
            raise TangentdError(f"cannot write {path}: it exists already")
        scratch.replace(path)
    except OSError as error:
        if error.filename not in (None, str(scratch)):
            raise  # the caller's trouble with some other file
        raise TangentdError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        scratch.unlink(missing_ok=True)

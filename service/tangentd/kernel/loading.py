"""Getting the compiled kernel.

numba takes some seconds to compile it, so that is done once for a kind of processor, in another process.
"""

import contextlib
import fcntl
import functools
import hashlib
import importlib.metadata
import os
import platform
import shutil
import subprocess
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

from tangentd.errors import TangentdError
from tangentd.filtering.kernel import Kernel

_PACKAGE = Path(__file__).parents[1]
_SOURCES = "filtering/**/*.py", "kernel/*.py", "arrays.py", "bank.py"
_SHIPPED = Path(sys.prefix) / "share/tangentd"  # a cache that came with the installation, as in the image
_CHECKSUM = "checksum"  # of numba's files, written once they are whole


class Compiled(NamedTuple):
    filtering: Kernel
    receive_records: Callable[..., tuple[int, bool]]


def _digest(paths: Iterable[Path]) -> str:
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(paths))).hexdigest()


@functools.cache
def _cache_name() -> str:
    """numba notices a change in only one source file, so each state of them all gets a folder."""
    from llvmlite import binding

    processor = platform.machine(), binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten()
    versions = sys.version, *map(importlib.metadata.version, ("numba", "numpy"))
    sources = str(_PACKAGE), _digest(path for pattern in _SOURCES for path in _PACKAGE.glob(pattern))
    state = processor, versions, sources, os.environ.get("NUMBA_BOUNDSCHECK", "")
    return f"kernel-{hashlib.sha256(str(state).encode()).hexdigest()[:16]}"


def cache_folder() -> Path:
    usual = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "tangentd"
    return Path(os.environ.get("CACHE_DIRECTORY", "").split(":")[0] or usual) / _cache_name()


def _is_whole(folder: Path) -> bool:
    try:
        return (folder / _CHECKSUM).read_bytes() == _digest(folder.rglob("*.nb?")).encode()
    except OSError:
        return False


def is_compiled() -> bool:
    return _is_whole(cache_folder()) or _is_whole(_SHIPPED / _cache_name())


def start_compiling() -> subprocess.Popen[bytes]:
    """The process ends by itself, and is left to, so that even a short run of the service speeds the next."""
    try:
        cache_folder().mkdir(0o700, parents=True, exist_ok=True)
    except OSError as error:
        raise TangentdError(f"{error.filename} cannot be written: set XDG_CACHE_HOME") from None
    quiet = subprocess.DEVNULL
    return subprocess.Popen(
        [sys.executable, "-m", "tangentd.kernel"], stdin=quiet, stdout=quiet, stderr=quiet
    )


def _start_afresh(folder: Path) -> None:
    """Damaged code could crash the process that loads it."""
    for path in folder.rglob("*.nb?"):
        path.unlink()
    if _is_whole(shipped := _SHIPPED / folder.name):
        for path in shipped.rglob("*.nb?"):
            (copy := folder / path.relative_to(shipped)).parent.mkdir(exist_ok=True)
            shutil.copyfile(path, copy)


def load(threads: int = 1) -> Compiled:
    """From the cache; or else it is compiled here and now. It may share a batch among so many `threads`."""
    try:
        (folder := cache_folder()).mkdir(0o700, parents=True, exist_ok=True)
        import numba

        with (folder / "lock").open("ab") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)  # shards start together
            if not _is_whole(folder):
                _start_afresh(folder)
            usual = numba.config.CACHE_DIR
            numba.config.CACHE_DIR = str(folder)
            try:
                from tangentd.filtering.compiled.twins import Twins
                from tangentd.kernel import receiving
            finally:
                numba.config.CACHE_DIR = usual
            kernel = Compiled(Twins(threads).kernel(), receiving.prepare())
            if not _is_whole(folder) and (files := list(folder.rglob("*.nb?"))):
                with contextlib.suppress(OSError):
                    (folder / _CHECKSUM).write_text(_digest(files))
    except Exception as error:  # numba has many kinds
        raise TangentdError(f"the compiled kernel cannot be used: {error!s:.300}") from None
    return kernel

"""Getting the compiled kernel.

numba takes many seconds to compile it, so that is done once, in another process.
"""

import fcntl
import hashlib
import importlib.metadata
import os
import platform
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from tangentd.errors import TangentdError

_PACKAGE = Path(__file__).parents[1]
_SOURCES = "filtering/**/*.py", "kernel/*.py", "bank.py", "events.py", "records.py"
_DONE = "compiled"


class Kernel(NamedTuple):
    filter_records: Callable[..., None]
    receive_records: Callable[..., tuple[int, bool]]


def cache_folder() -> Path:
    """numba notices a change in only one source file, so each state of them all gets a folder."""
    usual = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "tangentd"
    sources = sorted(path for pattern in _SOURCES for path in _PACKAGE.glob(pattern))
    state = [sys.version, platform.node(), *map(importlib.metadata.version, ("numba", "numpy"))]
    state += [os.environ.get("NUMBA_BOUNDSCHECK", "")]
    state += [f"{path} {path.stat().st_mtime_ns}" for path in sources]
    home = Path(os.environ.get("CACHE_DIRECTORY", "").split(":")[0] or usual)
    return home / f"kernel-{hashlib.sha256(str(state).encode()).hexdigest()[:16]}"


def is_compiled() -> bool:
    return (cache_folder() / _DONE).exists()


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


def load() -> Kernel:
    """From the cache; or else it is compiled here and now."""
    try:
        (folder := cache_folder()).mkdir(0o700, parents=True, exist_ok=True)
        import numba

        with (folder / "lock").open("ab") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)  # shards start together
            usual = numba.config.CACHE_DIR
            numba.config.CACHE_DIR = str(folder)
            try:
                from tangentd.filtering.compiled import engine
                from tangentd.kernel import receiving
            finally:
                numba.config.CACHE_DIR = usual
            engine.prepare()
            kernel = Kernel(engine.filter_records, receiving.prepare())
        (folder / _DONE).touch()
    except Exception as error:  # numba has many kinds
        raise TangentdError(f"the compiled kernel cannot be used: {error!s:.300}") from None
    return kernel

"""When the service takes up the compiled kernel. Until then, or without it, numpy does the same work."""

import asyncio
import gc
import logging
import subprocess

from tangentd.errors import TangentdError, installed, require_extra
from tangentd.kernel import loading

log = logging.getLogger(__name__)

# Below both, numpy keeps up easily, and numba's time to load and its memory are saved.
_MANY_CHANNELS = 32
_BUSY_RATE = 5000


class Accelerator:
    def __init__(self, choice: str, channels: int, threads: int) -> None:
        self.kernel: loading.Compiled | None = None
        self._threads = threads
        self._possible = choice == "auto" and installed("numba")
        self._compiling: subprocess.Popen[bytes] | None = None
        self._loading: asyncio.Future[None] | None = None
        if choice == "compiled":
            require_extra("compiled", "numba")
            self.kernel = loading.load(threads)
        elif self._possible and channels >= _MANY_CHANNELS:
            (self._load if loading.is_compiled() else self._compile)()

    def tick(self, rate: float) -> None:
        """`rate` is of records a second."""
        if self._possible and rate > _BUSY_RATE:
            self._compile()
        if self._compiling and self._compiling.poll() is not None:
            self._compiling = None
            if loading.is_compiled():
                self._loading = asyncio.get_running_loop().run_in_executor(None, self._load)
            else:
                log.warning("the kernel could not be compiled, so numpy goes on; --kernel compiled says why")

    def _compile(self) -> None:
        self._possible = False
        try:
            self._compiling = loading.start_compiling()
            log.info("filtering with numpy until the compiled kernel is ready")
        except TangentdError as error:
            log.warning("numpy goes on filtering, since %s", error)

    def _load(self) -> None:
        self._possible = False
        try:
            self.kernel = loading.load(self._threads)
            gc.freeze()  # numba's objects would make each full collection a long stall
            log.info("filtering with the compiled kernel")
        except TangentdError as error:
            log.warning("numpy goes on filtering, since %s", error)

"""Loading another bank beside the running service."""

import asyncio
import dataclasses
import os
import threading
import time
from pathlib import Path

from tangentd.errors import TangentdError
from tangentd.serving.config import Config
from tangentd.serving.path.routing import LoadedBank, load

_LONGEST_PAUSE_S = 0.01
_SLICE_S = 0.002


class Reloader:
    def __init__(self, config: Config) -> None:
        start = config.bank.absolute()
        self.lock = asyncio.Lock()
        # The loading thread works only while the event loop has nothing to do. Sharing the interpreter
        # would make the loop wait for it after every numpy call.
        self.loop_idle = threading.Event()
        self._slice_ends = 0.0
        self._home = start.parent
        self._original = Path(os.path.realpath(start))
        self._config = config
        self._folders = [Path(os.path.realpath(folder)) for folder in (start.parent, *config.reload_folders)]

    async def load(self, path: Path) -> LoadedBank:
        """A relative path is taken from the folder of the bank given at start."""
        return await asyncio.to_thread(self._load, self._home / path)

    def _load(self, path: Path) -> LoadedBank:
        try:
            real = Path(os.path.realpath(path))
        except ValueError:
            raise TangentdError("the path holds characters that no file name can") from None
        if real != self._original and not any(real.is_relative_to(folder) for folder in self._folders):
            allowed = ", ".join(map(str, self._folders))
            raise TangentdError(f"{path} lies outside the folders that reload may read ({allowed})")
        # The name is kept as given, so that a later reload follows a link that has been moved.
        return dataclasses.replace(load(real, self._config, self._pause), path=path)

    def _pause(self) -> None:
        """Give way to a busy loop, but take a slice now and then: overload must not block a reload."""
        if time.monotonic() > self._slice_ends and not self.loop_idle.wait(_LONGEST_PAUSE_S):
            self._slice_ends = time.monotonic() + _SLICE_S

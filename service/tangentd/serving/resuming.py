"""What the service remembers from one start to the next, in two small files."""

import contextlib
import json
import logging
import math
import os
import time
from pathlib import Path

import numpy as np

from tangentd.errors import TangentdError
from tangentd.formats.atomic import atomic_write
from tangentd.monitoring.wording import Sign
from tangentd.serving.config import Config
from tangentd.serving.path.pipeline import Pipeline
from tangentd.serving.path.routing import LoadedBank, load
from tangentd.tracking.curve import TERMS

log = logging.getLogger(__name__)

_SAVE_S = 5.0


def _state_file(config: Config, suffix: str) -> Path:
    """Beside the configured bank, or in the state folder that systemd gives."""
    bank = config.bank.absolute()
    folder = Path(os.environ.get("STATE_DIRECTORY", "").split(":")[0] or bank.parent)
    return folder / f".{bank.name}.{config.shard[0]}.{suffix}"


class RunningState:
    """The gains that were found and the channels that were switched, which `--resume` keeps."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._path = _state_file(config, "state")
        self._saved: dict[str, object] = {"gains": {}, "off": [], "on": []}
        self._saved_s = -math.inf
        self.signs: list[Sign] = []

    def restore(self, pipeline: Pipeline) -> None:
        if not (self._config.resume and self._path.exists()):
            return
        try:
            state = json.loads(self._path.read_bytes())
            off, on = (tuple(map(int, state[key])) for key in ("off", "on"))
            gains = {str(key): np.array(x, float).reshape(TERMS) for key, x in state["gains"].items()}
            if not all((np.abs(x) < 1).all() for x in gains.values()):
                raise ValueError("a gain is impossible")
        except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
            log.warning("the gains and switches in %s cannot be resumed: %s", self._path, error)
            return
        pipeline.bank.tracker.recall({key: x.tolist() for key, x in gains.items()})
        pipeline.switch(off, on=False)
        pipeline.switch(on, on=True)
        self._saved = state
        kept = len(pipeline.bank.tracker.remembered())
        log.info(
            "resumed the gains of %d channels, and %d that are switched off", kept, len(pipeline.disabled)
        )

    def save(self, pipeline: Pipeline, at_once: bool = False) -> None:
        """Switches are kept as changes from the configuration, so that a new configuration still counts."""
        if not (self._config.resume and (at_once or time.monotonic() - self._saved_s > _SAVE_S)):
            return
        self._saved_s = time.monotonic()
        configured = set(self._config.disabled_channels)
        state: dict[str, object] = {
            "gains": pipeline.bank.tracker.remembered(),
            "off": sorted(pipeline.disabled - configured),
            "on": sorted(configured - pipeline.disabled),
        }
        if state == self._saved:
            return
        try:
            with atomic_write(self._path) as file:
                file.write(json.dumps(state).encode())
            self._saved = state
            self.signs = []
        except (OSError, TangentdError) as error:
            self.signs = [Sign("state_not_saved", detail=str(error))]


class LastBank:
    """Which bank was last loaded, so that a restart does not silently go back to an older one."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._configured = config.bank.absolute()
        self._note = _state_file(config, "last")
        self.signs: list[Sign] = []

    def first(self) -> LoadedBank:
        """The bank to start with."""
        bank = load(self._configured, self._config)
        self._configured_id, last = bank.id, self._read()
        # A configured bank that has been replaced since is the newer one.
        if not last or last["configured"] != bank.id or last["id"] == bank.id:
            return bank
        problem = "reload it, or set --resume"
        if self._config.resume:
            try:
                return load(Path(last["path"]), self._config)
            except TangentdError as error:
                problem = f"it cannot be resumed: {error}"
        sign = Sign("older_bank", detail=(last["id"], last["path"], problem))
        # Another service may share the bank's file, and its reloads are no fault in this one.
        if self._config.resume or last["control"] == self._config.control:
            self.signs = [sign]
        log.warning("%s", sign.text)
        return bank

    def _read(self) -> dict[str, str] | None:
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
            note = json.loads(self._note.read_bytes())
            return {key: str(note[key]) for key in ("configured", "id", "path", "control")}
        return None

    def loaded(self, bank: LoadedBank) -> None:
        self.signs = []
        if bank.path == self._configured:
            self._configured_id = bank.id
        note = {
            "configured": self._configured_id,
            "id": bank.id,
            "path": str(bank.path),
            "control": self._config.control,
        }
        try:
            if bank.id == self._configured_id:
                self._note.unlink(missing_ok=True)
            else:
                with atomic_write(self._note) as file:
                    file.write(json.dumps(note).encode())
        except (OSError, TangentdError) as error:
            # Without --resume, the configured bank is the one that a restart is meant to have.
            if self._config.resume and (bank.id != self._configured_id or self._note.exists()):
                self.signs = [Sign("reload_not_noted", detail=(self._configured, str(error)))]
            elif bank.id != self._configured_id:
                log.info("a restart will go back to %s", self._configured)

"""Remembering which bank was last loaded, so that a restart does not silently go back to an older one."""

import contextlib
import json
import logging
import os
from pathlib import Path

from tangentd.errors import TangentdError
from tangentd.formats.atomic import atomic_write
from tangentd.monitoring.wording import Sign
from tangentd.serving.config import Config
from tangentd.serving.path.routing import LoadedBank, load

log = logging.getLogger(__name__)


class LastBank:
    """A small file beside the configured bank, or in the state folder that systemd gives."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._configured = config.bank.absolute()
        folder = Path(os.environ.get("STATE_DIRECTORY", "").split(":")[0] or self._configured.parent)
        self._note = folder / f".{self._configured.name}.{config.shard[0]}.last"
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
            self.signs = [Sign("reload_not_noted", detail=(self._configured, str(error)))]

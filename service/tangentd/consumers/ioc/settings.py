"""Keeping what clients have set, across restarts."""

import json
import logging
import os
from pathlib import Path
from typing import Any
from urllib.parse import quote

from tangentd.consumers.ioc.channel_access import Variable
from tangentd.errors import TangentdError
from tangentd.formats.atomic import atomic_write

log = logging.getLogger(__name__)


def usual_path(prefix: str) -> Path:
    home = Path(os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")) / "tangentd"
    folder = Path(os.environ.get("STATE_DIRECTORY", "").split(":")[0] or home)
    return folder / f"ioc-{quote(prefix, safe='')}.json"


class Settings:
    """`problem` is why they cannot be kept, or could not be restored, if so."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._values: dict[str, Any] = {}
        self.problem = ""

    async def keep(self, variables: dict[str, Variable]) -> None:
        """Put the stored values into the variables that are settings, and store their new ones."""
        kept = {name: variable for name, variable in reversed(variables.items()) if variable.is_setting}
        try:
            stored = json.loads(self._path.read_bytes()) if self._path.exists() else {}
            for name, value in stored.items():
                if name in kept and (put := kept[name].put):
                    await put(kept[name].preprocess_value(value))
                    self._values[name] = value
        except (OSError, ValueError, TypeError, AttributeError, TangentdError) as error:
            self.problem = f"the settings in {self._path} could not all be restored: {error}"
            log.warning("%s", self.problem)
        names = {id(variable): name for name, variable in kept.items()}
        for variable in kept.values():
            variable.on_set = lambda changed: self._store(names[id(changed)], changed.value)

    def _store(self, name: str, value: Any) -> None:
        value = value.item() if hasattr(value, "item") else value
        if self._values.get(name) == value and not self.problem:
            return
        self._values[name] = value
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            with atomic_write(self._path) as file:
                file.write(json.dumps(self._values, indent=1).encode())
            self.problem = ""
        except (OSError, TangentdError) as error:
            if not self.problem:
                log.warning("the settings cannot be kept: %s", error)
            self.problem = f"a restart would lose the settings: {error}"

"""The regions that were set on the page, kept for the next viewer of the same stream."""

import hashlib
import json
import logging
import os
from collections.abc import Sequence
from pathlib import Path

from tangentd.consumers.counting.regions import MAX_REGIONS, Region
from tangentd.errors import TangentdError
from tangentd.formats.atomic import atomic_write
from tangentd.formats.text import read_text
from tangentd.transport.sockets import endpoint

log = logging.getLogger(__name__)


def default_path(endpoints: Sequence[str]) -> Path:
    """In the state folder that systemd gives, or else the user's."""
    home = Path(os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")) / "tangentd"
    key = hashlib.sha256(",".join(sorted(map(endpoint, endpoints))).encode()).hexdigest()[:12]
    return Path(os.environ.get("STATE_DIRECTORY", "").split(":")[0] or home) / f"regions-{key}.json"


class StoredRegions:
    """With no path, nothing is kept. Trouble with the file is a `problem`, and stops nothing."""

    def __init__(self, path: Path | None) -> None:
        self._path = path
        self.problem = ""
        self.regions: dict[str, Region] = {}
        if path and path.exists():
            try:
                for entry in json.loads(read_text(path))["regions"][:MAX_REGIONS]:
                    self.regions[entry["name"]] = Region(
                        entry["name"], float(entry["low"]), float(entry["high"])
                    )
            except (
                TangentdError,
                ValueError,
                LookupError,
                TypeError,
                AttributeError,
                RecursionError,
            ) as error:
                self._path = None
                self._complain(
                    f"{path} is no list of regions ({error}), so it is left alone, and none are kept"
                )

    def set(self, name: str, region: Region | None) -> None:
        self.regions = {key: own for key, own in (self.regions | {name: region}).items() if own}
        if self._path:
            entries = [{"name": own.name, "low": own.low, "high": own.high} for own in self.regions.values()]
            try:
                self._path.parent.mkdir(parents=True, exist_ok=True)
                with atomic_write(self._path) as file:
                    file.write(json.dumps({"version": 1, "regions": entries}, indent=1).encode())
                self.problem = ""
            except (TangentdError, OSError) as error:
                self._complain(f"Regions will not survive a restart: {error}")

    def _complain(self, problem: str) -> None:
        self.problem = problem
        log.warning("%s", problem)

"""Dastard's `*_external_trigger.bin`: a line of text, and then subframe counts on the records' clock."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tangentd.errors import FormatError
from tangentd.records import Array

_DIVISIONS = re.compile(rb"\((?:subframeDivisions|nrow)\s*=\s*([0-9]{1,7})\s*\)", re.I)


@dataclass(frozen=True)
class ExternalTriggers:
    counts: Array  # rising
    divisions: int | None  # of a frame, if the file says
    stray_bytes: int
    zeros: int  # that were left out: some versions of Dastard write 0 for a share of the counts
    disordered: int  # counts that are below the one before


def read_triggers(path: Path) -> ExternalTriggers:
    try:
        with path.open("rb") as file:
            line = file.readline(4096)
            if not (line.startswith(b"#") and line.endswith(b"\n")):
                raise FormatError(
                    f"{path} is no file of external triggers: it does not start with a line of '#' and text"
                )
            count, stray = divmod(path.stat().st_size - len(line), 8)
            counts = np.fromfile(file, "<i8", count)
    except OSError as error:
        raise FormatError(f"cannot read {path}: {error.strerror}") from None
    real = counts[counts > 0]
    stated = _DIVISIONS.search(line)
    return ExternalTriggers(
        counts=np.sort(real),
        divisions=(int(stated[1]) or None) if stated else None,
        stray_bytes=stray,
        zeros=len(counts) - len(real),
        disordered=int(np.count_nonzero(np.diff(real) < 0)),
    )

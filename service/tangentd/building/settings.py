"""What a user may choose about a build."""

import dataclasses
import itertools
from dataclasses import dataclass, field
from typing import Any

from tangentd.errors import TangentdError
from tangentd.spectra.catalogue import BUILT_IN, Catalogue
from tangentd.spectra.lines import Line

METHODS = ("surface", "paper")
MAX_LINES = 40
MAX_KNOTS = 24


@dataclass(frozen=True)
class Settings:
    """`peaks` maps (channel or None for all, line name) to a pulse rms. `lines` are in order of energy."""

    lines: tuple[Line, ...]
    method: str = "surface"
    low_pass_hz: float | None = None
    knots: int | None = None
    drift: bool = True
    flux_quantum: float = 4096.0
    white_noise: bool = False
    energy_range: tuple[float, float] | None = None
    states: tuple[str, ...] = ()
    peaks: dict[tuple[int | None, str], float] = field(default_factory=dict)
    catalogue: Catalogue = BUILT_IN

    def __post_init__(self) -> None:
        if not 1 <= len(self.lines) <= MAX_LINES:
            raise TangentdError(f"give from 1 to {MAX_LINES} calibration lines")
        for low, high in itertools.pairwise(self.lines):
            if high.energy < low.energy * 1.001:
                raise TangentdError(f"the lines {low.name} and {high.name} are too close to tell apart")
        if self.method not in METHODS:
            raise TangentdError(f"the method must be one of {', '.join(METHODS)}")
        if self.low_pass_hz is not None and not 0 < self.low_pass_hz < 1e12:
            raise TangentdError("the low-pass frequency must be above 0 Hz")
        if self.knots is not None and not 0 <= self.knots <= MAX_KNOTS:
            raise TangentdError(f"the number of knots must be from 0 to {MAX_KNOTS}")
        if not 16 <= self.flux_quantum <= 65536:
            raise TangentdError("the flux quantum must be from 16 to 65536 raw units")
        if self.energy_range and not 0 <= self.energy_range[0] < self.energy_range[1] < 1e9:
            raise TangentdError("the energy range must be LOW,HIGH in eV, with LOW below HIGH")
        for (_, name), rms in self.peaks.items():
            if name not in {line.name for line in self.lines}:
                raise TangentdError(f"a peak is given for {name}, which is not among the lines")
            if not 0 < rms < 65536:
                raise TangentdError(f"the peak of {name} must be a pulse rms between 0 and 65536")

    def peaks_for(self, channel: int) -> dict[str, float]:
        return {
            name: rms
            for scope in (None, channel)
            for (where, name), rms in self.peaks.items()
            if where == scope
        }

    def as_json(self) -> dict[str, Any]:
        plain = {
            item.name: getattr(self, item.name)
            for item in dataclasses.fields(self)
            if item.name not in ("lines", "catalogue")
        }
        peaks = {
            name if where is None else f"{where}:{name}": rms for (where, name), rms in self.peaks.items()
        }
        return plain | {"peaks": peaks}

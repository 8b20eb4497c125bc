"""Named x-ray lines."""

import json
import math
from dataclasses import dataclass
from importlib import resources

from tangentd.errors import TangentdError, suggestion

MAX_ENERGY_EV = 1e8


@dataclass(frozen=True)
class Line:
    """A line's peak energy in eV, and its Lorentzians as (energy, FWHM, share) where they are known."""

    name: str
    energy: float
    components: tuple[tuple[float, float, float], ...] = ()


# The soft lines' shapes depend on the sample's chemistry, so only their peaks are given.
_SOFT = {
    "CKAlpha": 277.0,
    "NKAlpha": 392.4,
    "OKAlpha": 524.9,
    "FeLAlpha": 704.8,
    "NiLAlpha": 851.47,
    "CuLAlpha": 929.68,
}
_SHAPES = json.loads(resources.files("tangentd.spectra").joinpath("shapes.json").read_text("utf-8"))["lines"]

LINES = {name: Line(name, energy) for name, energy in _SOFT.items()} | {
    name: Line(name, shape["peak"], tuple(map(tuple, shape["components"]))) for name, shape in _SHAPES.items()
}
_BY_KEY = {name.lower(): line for name, line in LINES.items()}


def parse_line(text: str | float | Line) -> Line:
    """A line from its name, in any case, or from an energy in eV."""
    if isinstance(text, Line):
        return text
    text = str(text).strip()
    key = text.lower().replace("α", "alpha").replace("β", "beta").replace(" ", "").replace("_", "")
    if key in _BY_KEY:
        return _BY_KEY[key]
    try:
        energy = float(key.removesuffix("ev"))
    except ValueError:
        raise TangentdError(
            f"unknown line {text!r}{suggestion(key, LINES)}; give any other line as its energy in eV"
        ) from None
    if not (math.isfinite(energy) and 0 < energy < MAX_ENERGY_EV):
        raise TangentdError(f"a line's energy must be above 0 and below {MAX_ENERGY_EV:g} eV, not {text}")
    return Line(f"{energy:.10g} eV", energy)

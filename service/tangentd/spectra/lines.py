"""X-ray and gamma-ray lines: their energies, their shapes, and how well those are known."""

import json
from dataclasses import dataclass
from importlib import resources

MAX_ENERGY_EV = 1e8

# What each kind of entry is, and the uncertainty that it gets if its source gives none: in eV, plus a share
# of its energy. These allowances are our own.
KINDS = {
    "measured": ("a published fit", 0.05, 0.0),
    "unpublished": ("a laboratory's own figures", 0.2, 1e-5),
    "empirical": ("a fit to a TES spectrum, which depends on chemistry", 1.5, 0.0),
    "approximate": ("no measured shape", 0.3, 2e-5),
    "position": ("an energy with no width", 0.05, 5e-6),
}

Component = tuple[float, float, float]  # a Lorentzian's energy, FWHM and share of the counts


@dataclass(frozen=True)
class Line:
    """Energies and widths are in eV. A line given only as an energy has no components and no kind."""

    name: str
    energy: float  # nominal: of a doublet, its stronger part
    components: tuple[Component, ...] = ()
    sigma: float = 0.0  # of a Gaussian that the components are convolved with
    uncertainty: float = 0.0
    kind: str = ""
    source: str = ""

    @property
    def parts(self) -> tuple[Component, ...]:
        """The components, taking a line of unknown shape as narrow."""
        return self.components or ((self.energy, 0.0, 1.0),)

    @property
    def has_width(self) -> bool:
        return bool(self.sigma) or any(fwhm for _, fwhm, _ in self.components)


def usual_uncertainty(kind: str, energy: float) -> float:
    _, absolute, relative = KINDS[kind]
    return absolute + relative * energy


_TABLE = json.loads(resources.files("tangentd.spectra").joinpath("shapes.json").read_text("utf-8"))
CAVEAT: str = _TABLE["about"]
LINES = {
    name: Line(
        name,
        entry["peak"],
        tuple(map(tuple, entry["components"])),
        entry.get("sigma", 0.0),
        entry.get("uncertainty", usual_uncertainty(entry["kind"], entry["peak"])),
        entry["kind"],
        _TABLE["sources"][entry["source"]],
    )
    for name, entry in _TABLE["lines"].items()
}

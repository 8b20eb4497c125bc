"""Calibration lines as one channel saw them, and placing them exactly."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tangentd.arrays import Floats, Mask
from tangentd.calibration import profiles
from tangentd.calibration.scale import Measures, Scale, fit_scale
from tangentd.errors import FitError
from tangentd.events import FWHM_PER_SIGMA
from tangentd.spectra.catalogue import Catalogue
from tangentd.spectra.linefit import LineFit, fit_histogram
from tangentd.spectra.lines import Line
from tangentd.spectra.peak_shapes import peak_position

BETA_RATIO = 0.13
_FIT_COUNTS = 250  # with fewer, a grid places a line as well as a fit does
CHEMICAL_SHIFT_EV = 0.3  # K-beta lines move with the sample's chemistry
_BINS = 100
_GUESSED_WIDTH = 1.2  # times the predicted
_MISSHAPEN_BINS = 1.5  # a fit whose deviance is over this for each bin,
_MISSHAPEN_COUNTS = 0.02  # plus this for each count, is not of this line
_WIDTH_RATIOS = 1.05 ** np.arange(-28, 38)  # from a quarter to six
_BLENDED = 2.0  # times the detector's width: a narrow line that seems wider than this has a neighbour


@dataclass(frozen=True)
class Anchor:
    """Energies are in eV."""

    line: Line  # as it was listed
    shape: Line  # the known line that a bare energy proved to be; otherwise the same
    size: float  # of a photon of the shape's nominal energy
    error: float
    width: float  # of the whole peak, roughly, as a standard deviation
    counts: float
    listed: bool = True
    untied: float = 0.0  # the error from steps of gain since the line was seen, which no line could show


def scale_through(anchors: Sequence[Anchor], measures: Measures, roughness: float = 0) -> Scale:
    rows = [
        (
            a.size,
            a.shape.energy,
            np.hypot(a.error, 0 if a.listed else CHEMICAL_SHIFT_EV),
            np.hypot(a.shape.uncertainty, a.untied),
        )
        for a in sorted(anchors, key=lambda anchor: anchor.shape.energy)
    ]
    sizes, energies, errors, tabulated = np.array(rows).T
    return fit_scale(measures, sizes, energies, errors, tabulated, roughness)


class Sighting:
    """One line among a run's events, with any K-beta that lies under it."""

    def __init__(
        self,
        anchor: Anchor,
        anchors: Sequence[Anchor],
        catalogue: Catalogue,
        scale: Scale,
        measures: Measures,
    ) -> None:
        self.anchor = anchor
        self.centre = float(scale.energy_at(np.array(anchor.size)))
        self.sigma = float(
            np.interp(anchor.size, measures.size, measures.sigma) * scale.slope_at(anchor.size)
        )
        self.slack = max(2 * self.sigma, 0.5 * anchor.width, 3 * anchor.error)
        low, high = profiles.extent(anchor.shape, max(self.sigma, self.slack / 3))
        self._reach = low - self.slack, high + self.slack
        known = {other.shape: other.counts for other in anchors}
        known = {beta: BETA_RATIO * known[one] for one in known if (beta := catalogue.beta_of(one))} | known
        others = [(other, counts / anchor.counts) for other, counts in known.items() if other != anchor.shape]
        self.shape = profiles.blended(anchor.shape, others, (2 * self._reach[0], 2 * self._reach[1]))

    def near(self, energies: Floats) -> Mask:
        return (energies > self.centre + self._reach[0]) & (energies < self.centre + self._reach[1])

    def scan(self, energies: Floats, most: int = 100_000) -> tuple[Floats, Floats]:
        window = profiles.Window(self.anchor.shape, energies - self.centre, self.sigma, self.slack, most)
        return window.scan(self.shape)

    def fit(self, energies: Floats, tail: bool | None = None) -> LineFit | None:
        """Its energies are moved so that the line is expected at its nominal one."""
        edges = self.shape.energy + np.linspace(*self._reach, _BINS + 1)
        counts = np.histogram(energies + (self.shape.energy - self.centre), edges)[0]
        guess = self.shape.energy, _GUESSED_WIDTH * FWHM_PER_SIGMA * self.sigma
        try:
            return fit_histogram(
                edges, counts, self.shape, tail=tail, high_tail=False, guess=guess, careful=False
            )
        except FitError:
            return None

    def place(self, energies: Floats) -> tuple[float, float]:
        """Where the line's nominal energy lies, and the error of that."""
        energies = energies[self.near(energies)]
        energy, error = self._place(energies)
        return energy, max(error, self.sigma / np.sqrt(len(energies) + 1))

    def _place(self, energies: Floats) -> tuple[float, float]:
        fit = self.fit(energies) if len(energies) >= _FIT_COUNTS else None
        if fit is None or abs(fit.peak - self.shape.energy) > self.slack:
            shift, error = profiles.position(*self.scan(energies))
            return self.centre + shift, error
        misshapen = fit.deviance > _MISSHAPEN_BINS * _BINS + _MISSHAPEN_COUNTS * len(energies)
        if not self.shape.has_width and (misshapen or fit.fwhm > _BLENDED * FWHM_PER_SIGMA * self.sigma):
            return peak_position(energies, self.centre, self.anchor.width, self.sigma)  # take its mode
        return self.centre + fit.peak - self.shape.energy, min(fit.peak_error, self.anchor.width)


def sightings(
    anchors: Sequence[Anchor], catalogue: Catalogue, scale: Scale, measures: Measures
) -> list[Sighting]:
    return [Sighting(anchor, anchors, catalogue, scale, measures) for anchor in anchors]


def width_ratio(seen: Sequence[Sighting], energies: Floats) -> tuple[float, float]:
    """How much wider than predicted the lines are, and the log likelihood of that over a ratio of 1."""
    ratios = _WIDTH_RATIOS
    likelihood = np.zeros(len(ratios))
    for one in seen:
        window = profiles.Window(one.anchor.shape, energies - one.centre, one.sigma, one.slack, 1000)
        likelihood += window.scan(one.shape, ratios)[0].max(axis=(0, 1, 3))
    return float(ratios[likelihood.argmax()]), float(likelihood.max() - np.interp(1, ratios, likelihood))


def refine(seen: Sequence[Sighting], scale: Scale, energies: Floats) -> list[Anchor]:
    """Place each line exactly, against its real shape, among event `energies` on `scale`."""
    places = [sighting.place(energies) for sighting in seen]
    return [
        dataclasses.replace(sighting.anchor, size=float(scale.size_at(energy)), error=error)
        for sighting, (energy, error) in zip(seen, places, strict=True)
    ]

"""From a run's clean events to an energy scale, referred to the gain at the run's end."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tangentd.calibration.anchors import Anchor, Sighting, refine, scale_through, sightings
from tangentd.calibration.corrections import fit_corrections
from tangentd.calibration.history import History, fit_history, sources_of
from tangentd.calibration.scale import Measures, Scale
from tangentd.errors import BuildError
from tangentd.records import Array
from tangentd.robust import robust_sigma
from tangentd.spectra.catalogue import Catalogue

_LEAST_PAIRS = 3
_STRAY_SIGMAS = 4.0


@dataclass(frozen=True)
class Calibration:
    anchors: list[Anchor]
    seen: list[Sighting]  # of the same lines
    scale: Scale
    corrections: Array  # gain for each term
    history: History  # what was left to find in the events
    steadying: Array  # (n,): the gain that refers each event to the run's end
    energies: Array  # (n,), with every correction


def calibrate(
    anchors: Sequence[Anchor],
    measures: Measures,
    catalogue: Catalogue,
    events: tuple[Array, Array],
    terms: Array,
    earlier: History,
    reach: float,
) -> Calibration:
    """`events` are rising places in the run, and sizes. The gain may depend on any `terms` (m, n).

    `earlier` has been taken out of the sizes already, and no change of gain beyond `reach` is looked for.
    """
    (places, size), scale = events, scale_through(anchors, measures)
    energy = scale.energy_at(size)
    corrections = fit_corrections(anchors, energy, terms)
    corrected = energy * (1 + corrections @ terms)
    on_lines = np.any([one.near(corrected) for one in sightings(anchors, catalogue, scale, measures)], axis=0)
    logs = np.log(np.maximum(corrected, 1e-3))
    history = fit_history(
        places[on_lines], logs[on_lines], reach / 4, None, earlier, sources_of(logs)[on_lines]
    )
    steadying = np.exp(-history.at(places))
    if earlier.change or history.change:  # a change of gain may be larger at one end of the spectrum
        change, centred = (
            earlier.at(places) + history.at(places),
            np.log(energy / np.median(energy[on_lines])),
        )
        both = np.vstack([terms, change, change * centred])
        corrections, slopes = np.split(
            fit_corrections(anchors, energy * steadying, both, likely=len(terms)), [len(terms)]
        )
        steadying *= 1 + slopes @ both[len(terms) :]
    gain = steadying * (1 + corrections @ terms)
    for _ in range(2):
        anchors = refine(sightings(anchors, catalogue, scale, measures), scale, scale.energy_at(size) * gain)
        anchors = _without_stray_companions(anchors, measures)
        before, scale = scale, scale_through(anchors, measures)
        if all(abs(before.slope_at(a.size) / scale.slope_at(a.size) - 1) < 0.01 for a in anchors):
            break
    for anchor in anchors:  # refuse a scale that could reach its lines only by bending as no detector does
        miss = float(scale.energy_at(np.array(anchor.size))) - anchor.shape.energy
        if abs(miss) > max(5 * anchor.error, anchor.width):
            raise BuildError(
                f"the lines fit no set of peaks: the smoothest scale misses {anchor.line.name} by "
                f"{miss:.1f} eV"
            )
    end = history.error * scale.energy
    scale = dataclasses.replace(scale, error=np.hypot(scale.error, end))
    seen = sightings(anchors, catalogue, scale, measures)
    return Calibration(
        list(anchors), seen, scale, corrections, history, steadying, scale.energy_at(size) * gain
    )


def _without_stray_companions(anchors: list[Anchor], measures: Measures) -> list[Anchor]:
    """A K-beta that nobody listed may help the scale, but must not bend it."""

    def surprise(anchor: Anchor) -> float:
        try:
            scale = scale_through([other for other in anchors if other is not anchor], measures.every(4))
        except BuildError:
            return 0.0
        miss = float(scale.energy_at(np.array(anchor.size))) - anchor.shape.energy
        return abs(miss) / float(np.hypot(anchor.error + 0.3, scale.error_at(anchor.shape.energy)))

    while (
        max(surprises := [0.0 if anchor.listed else surprise(anchor) for anchor in anchors]) > _STRAY_SIGMAS
    ):
        anchors = [anchor for number, anchor in enumerate(anchors) if number != np.argmax(surprises)]
    return anchors


def calibrate_rival(best: Calibration, measures: Measures, size: Array, terms: Array) -> tuple[Scale, Array]:
    """Another estimator's own scale and corrections. Its lines are placed by pairing its events."""
    energy = best.scale.energy_at(size) * best.steadying
    corrections, anchors = fit_corrections(best.anchors, energy, terms), []
    energy *= 1 + corrections @ terms
    for sighting in best.seen:
        apart, anchor = (energy - best.energies)[sighting.near(best.energies)], sighting.anchor
        if len(apart) >= _LEAST_PAIRS:
            error = np.hypot(anchor.error, 1.25 * robust_sigma(apart) / np.sqrt(len(apart)))
            place = float(best.scale.size_at(sighting.centre + np.median(apart)))
            anchor = dataclasses.replace(anchor, size=place, error=error)
        anchors.append(anchor)
    return scale_through(anchors, measures), corrections

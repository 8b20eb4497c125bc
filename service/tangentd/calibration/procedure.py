"""From a run's clean events to an energy scale, referred to the gain at the run's end."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tangentd.arrays import Floats
from tangentd.calibration.anchors import CHEMICAL_SHIFT_EV, Anchor, Sighting, refine, scale_through, sightings
from tangentd.calibration.corrections import GainModel, LonePulses, fit_gain, table_gain
from tangentd.calibration.scale import Measures, Scale
from tangentd.errors import BuildError
from tangentd.spectra.catalogue import Catalogue

_STRAY_SIGMAS = 4.0
_MOST_PLACINGS = 4
_SETTLED_SLOPE = 0.01  # a greater change in the scale's slope would stretch a line's shape
_MISSED_SIGMAS = 5.0


@dataclass(frozen=True)
class Calibration:
    anchors: list[Anchor]
    seen: list[Sighting]  # of the same lines
    scale: Scale
    gain: GainModel
    energies: Floats  # (n,), with every correction


def calibrate(
    anchors: Sequence[Anchor], measures: Measures, catalogue: Catalogue, pulses: LonePulses
) -> Calibration:
    """Correct the pulses' gain, and then place the roughly known `anchors` exactly."""
    size = pulses.size
    scale = scale_through(anchors, measures)
    rough = sightings(anchors, catalogue, scale, measures)
    model = fit_gain(pulses, scale, measures, rough)
    gain = model.steadying * table_gain(model.table, size, pulses.terms)
    anchors = [
        dataclasses.replace(_moved(line, scale, size, gain), untied=untied * line.anchor.shape.energy)
        for line, untied in zip(rough, model.untied, strict=True)
    ]
    for _ in range(_MOST_PLACINGS):
        seen = sightings(anchors, catalogue, scale, measures)
        anchors = refine(seen, scale, scale.energy_at(size) * gain)
        near = all(
            abs(scale.energy_at(np.array(a.size)) - one.centre) < one.slack / 2
            for a, one in zip(anchors, seen, strict=True)
        )
        anchors = _without_stray_companions(anchors, measures)
        before = scale
        scale = scale_through(anchors, measures)
        if near and all(
            abs(before.slope_at(a.size) / scale.slope_at(a.size) - 1) < _SETTLED_SLOPE for a in anchors
        ):
            break
    for anchor in anchors:  # refuse a scale that could reach its lines only by bending as no detector does
        miss = float(scale.energy_at(np.array(anchor.size))) - anchor.shape.energy
        if abs(miss) > max(_MISSED_SIGMAS * anchor.error, anchor.width):
            raise BuildError(
                f"the lines fit no set of peaks: the smoothest scale misses {anchor.line.name} by "
                f"{miss:.1f} eV"
            )
    end = model.end_error * scale.energy
    scale = dataclasses.replace(scale, error=np.hypot(scale.error, end))
    seen = sightings(anchors, catalogue, scale, measures)
    return Calibration(
        anchors=list(anchors), seen=seen, scale=scale, gain=model, energies=scale.energy_at(size) * gain
    )


def _moved(line: Sighting, scale: Scale, size: Floats, gain: Floats) -> Anchor:
    """A line, where the `gain` of each pulse takes the events that made its peak."""
    in_peak = np.abs(scale.energy_at(size) - line.centre) < line.slack
    factor = float(np.median(gain[in_peak])) if in_peak.any() else 1.0
    return dataclasses.replace(line.anchor, size=float(scale.size_at(line.centre * factor)))


def _without_stray_companions(anchors: list[Anchor], measures: Measures) -> list[Anchor]:
    """A K-beta that nobody listed may help the scale, but must not bend it."""

    def surprise(anchor: Anchor) -> float:
        try:
            scale = scale_through([other for other in anchors if other is not anchor], measures.every(4))
        except BuildError:
            return 0.0
        miss = float(scale.energy_at(np.array(anchor.size))) - anchor.shape.energy
        return abs(miss) / float(
            np.hypot(anchor.error + CHEMICAL_SHIFT_EV, scale.error_at(anchor.shape.energy))
        )

    while (
        max(surprises := [0.0 if anchor.listed else surprise(anchor) for anchor in anchors]) > _STRAY_SIGMAS
    ):
        anchors = [anchor for number, anchor in enumerate(anchors) if number != np.argmax(surprises)]
    return anchors

"""From a run's clean events to an energy scale, referred to the gain at the run's end."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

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
_ROUGHNESSES = 1e-4 * 3 ** np.arange(4)  # of the log gain, that are tried
_ROUGH_EVIDENCE = 5  # in log odds over a smooth scale
_ALLOWED_EVIDENCE = 2  # below the best: two standard errors


class Bend(NamedTuple):
    """The line that disagrees most with a smooth scale, when the lines as a whole reject one."""

    anchor: Anchor
    miss: float  # in eV: where a smooth scale through the others puts it, less its energy
    matters: bool  # whether that is over the standard deviation of an event's energy

    def describe(self) -> str:
        return f"{self.anchor.line.name} lies {self.miss:+.1f} eV from a smooth scale through the other lines"


@dataclass(frozen=True)
class Calibration:
    anchors: list[Anchor]
    seen: list[Sighting]  # of the same lines
    scale: Scale
    gain: GainModel
    energies: Floats  # (n,), with every correction
    bend: Bend | None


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
    strays: list[Anchor] = []
    for _ in range(_MOST_PLACINGS):
        seen = sightings(anchors, catalogue, scale, measures)
        anchors = refine(seen, scale, scale.energy_at(size) * gain)
        near = all(
            abs(scale.energy_at(np.array(a.size)) - one.centre) < one.slack / 2
            for a, one in zip(anchors, seen, strict=True)
        )
        anchors, more = _part_stray_companions(anchors, measures)
        strays += more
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
    scale, bend = _allowing_for_bends(scale, [*anchors, *strays], measures)
    scale = dataclasses.replace(scale, error=np.hypot(scale.error, model.end_error * scale.energy))
    seen = sightings(anchors, catalogue, scale, measures)
    return Calibration(
        anchors=list(anchors),
        seen=seen,
        scale=scale,
        gain=model,
        energies=scale.energy_at(size) * gain,
        bend=bend,
    )


def _moved(line: Sighting, scale: Scale, size: Floats, gain: Floats) -> Anchor:
    """A line, where the `gain` of each pulse takes the events that made its peak."""
    in_peak = np.abs(scale.energy_at(size) - line.centre) < line.slack
    factor = float(np.median(gain[in_peak])) if in_peak.any() else 1.0
    return dataclasses.replace(line.anchor, size=float(scale.size_at(line.centre * factor)))


def _left_out(anchor: Anchor, anchors: list[Anchor], measures: Measures) -> tuple[float, float]:
    """By how many eV a smooth scale through the other lines misses one, and by how many standard errors."""
    try:
        scale = scale_through([other for other in anchors if other is not anchor], measures.every(4))
    except BuildError:
        return 0.0, 0.0
    miss = float(scale.energy_at(np.array(anchor.size))) - anchor.shape.energy
    own = anchor.error + CHEMICAL_SHIFT_EV * (not anchor.listed)
    return miss, abs(miss) / float(np.hypot(own, scale.error_at(anchor.shape.energy)))


def _part_stray_companions(anchors: list[Anchor], measures: Measures) -> tuple[list[Anchor], list[Anchor]]:
    """The lines to keep, and the strays. A K-beta that nobody listed may help the scale, but not bend it."""
    kept = list(anchors)
    strays = []
    while max(pulls := [0 if a.listed else _left_out(a, kept, measures)[1] for a in kept]) > _STRAY_SIGMAS:
        strays.append(kept.pop(int(np.argmax(pulls))))
    return kept, strays


def _allowing_for_bends(scale: Scale, anchors: list[Anchor], measures: Measures) -> tuple[Scale, Bend | None]:
    """If the lines are far likelier on a rough scale, the smooth one's error covers the gap between the two.

    The lines cannot tell a kink in the detector's response from a misplaced line, so the scale stays smooth.
    A kink is in one place, and roughness is everywhere, so the most roughness that the lines allow is taken.
    """
    loose = [dataclasses.replace(a, error=np.hypot(a.error, a.shape.uncertainty)) for a in anchors]
    try:
        smooth, *rough = (scale_through(loose, measures.every(4), each) for each in (0, *_ROUGHNESSES))
    except BuildError:
        return scale, None
    best = max(each.evidence for each in rough)
    if best - smooth.evidence < _ROUGH_EVIDENCE:
        return scale, None
    roughest = [each for each in rough if each.evidence > best - _ALLOWED_EVIDENCE][-1]
    apart = np.hypot(roughest.energy - scale.energy_at(roughest.size), roughest.error)
    error = np.maximum(scale.error, np.interp(scale.size, roughest.size, apart))
    anchor = max(anchors, key=lambda a: abs(scale.energy_at(np.array(a.size)) - a.shape.energy) - a.error)
    miss = _left_out(anchor, anchors, measures)[0]
    sigma = np.interp(anchor.size, measures.size, measures.sigma) * scale.slope_at(anchor.size)
    return dataclasses.replace(scale, error=error), Bend(anchor, miss, bool(abs(miss) > sigma))

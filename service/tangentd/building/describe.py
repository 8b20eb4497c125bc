"""What a build found and assumed, as a bank keeps it for `inspect` and `report`."""

from dataclasses import dataclass

import numpy as np

from tangentd.bank import ChannelFilter, Diagnostics
from tangentd.building.inputs import CALIBRATION_RECORDS, NoiseEstimate, PulseRun
from tangentd.building.settings import Settings
from tangentd.calibration.anchors import Anchor
from tangentd.calibration.peaks import Peaks
from tangentd.calibration.scale import Scale
from tangentd.pulse_model.assembly import GRID, Response
from tangentd.pulse_model.model import PulseModel
from tangentd.pulse_model.pulses import Pulses
from tangentd.records import Array
from tangentd.summary import ChannelSummary, LineSummary

_FEW_COUNTS = 10
_PLOTTED_PULSES = 400
_SPECTRUM_BINS = 1000


@dataclass(frozen=True)
class Findings:
    run: PulseRun
    noise: NoiseEstimate
    pulses: Pulses
    model: PulseModel
    response: Response
    peaks: Peaks
    anchors: list[Anchor]
    scale: Scale
    energies: Array  # of the run's good events


def describe(
    channel: ChannelFilter, found: Findings, settings: Settings
) -> tuple[ChannelSummary, Diagnostics]:
    """A channel's `summary` and `diagnostics`."""
    fwhm, freedom, limits = (
        found.response.fwhm(found.scale.energy),
        found.model.design.freedom,
        channel.limits,
    )
    trusted = np.linspace(limits.energy_low, limits.energy_high, 200)
    scale_error = float(np.interp(trusted, found.scale.energy, found.scale.error).max())
    summary: ChannelSummary = {
        "method": settings.method,
        "low_pass_hz": settings.low_pass_hz,
        "polarity": found.pulses.polarity,
        "records": found.run.count,
        "good_records": len(found.energies),
        "modelled_pulses": len(found.model.size),
        "noise": {
            "source": found.noise.source,
            "records": found.noise.used,
            "left_out": found.noise.left_out,
        },
        "model": {
            "basis_vectors": channel.surface.components,
            "size_degree": freedom.size[0],
            "knots": len(found.model.design.size_knots) - 2,
            "arrival_terms": sum(freedom.arrival),
        },
        "drift_corrected": bool(channel.corrections[0, :2].any()),
        "scale_error": scale_error,
        "lines": [_line(anchor, found, fwhm) for anchor in found.anchors],
        "notes": _notes(channel, found, settings, scale_error),
        "warnings": [],
    }
    step = max(1, len(found.model.size) // _PLOTTED_PULSES)
    plotted = found.pulses.samples[np.flatnonzero(found.model.clean)[::step]]
    diagnostics = {
        "noise_density": found.noise.noise.spectrum(channel.geometry.sample_period_s)[1],
        "fwhm_optimal": fwhm[0],
        "scale_error": found.scale.error,
        "coefficients": plotted @ found.response.subspace.projectors.T,
        "spectrum": np.histogram(found.energies, _SPECTRUM_BINS, (0, found.scale.energy[-1]))[0],
    }
    return summary, Diagnostics(**{name: array.astype(np.float32) for name, array in diagnostics.items()})


def _line(anchor: Anchor, found: Findings, fwhm: Array) -> LineSummary:
    def at_line(table: Array) -> float:
        return float(np.interp(anchor.size, GRID, table))

    return {
        "name": anchor.line.name,
        "energy": anchor.line.energy,
        "fwhm_optimal": at_line(fwhm[0]),
        "fwhm_tangent": at_line(fwhm[1]),
        "geometric_factor": at_line(found.response.geometric_factor),
        "pulse_rms": at_line(found.response.measures.rms),
        "counts": round(anchor.counts),
        "share": anchor.share,
        "residual": at_line(found.scale.energy) - anchor.line.energy,
        "error": float(anchor.error),
    }


def _notes(channel: ChannelFilter, found: Findings, settings: Settings, scale_error: float) -> list[str]:
    notes = [*found.noise.notes, *filter(None, [found.run.file.warning])]
    present = {anchor.line for anchor in found.anchors}
    notes += [f"{line.name} was not found, and is left out" for line in settings.lines if line not in present]
    notes += [
        f"{a.line.name} is weak: about {a.counts:.0f} counts" for a in found.anchors if a.counts < _FEW_COUNTS
    ]
    rms = np.maximum.accumulate(found.response.measures.rms)
    anchored = np.array([anchor.line.energy for anchor in found.anchors])
    strong = found.peaks.position[found.peaks.counts > 0.4 * max(anchor.counts for anchor in found.anchors)]
    unlisted = [
        e
        for e in np.interp(strong, rms, found.scale.energy)
        if np.abs(anchored / e - 1).min() > 4 * found.peaks.width
    ]
    if unlisted:
        notes.append(
            f"strong peaks that were not listed lie near {', '.join(f'{e:.0f}' for e in unlisted)} eV"
        )
    span = (
        f"trusted from {channel.limits.energy_low:.0f} to {channel.limits.energy_high:.0f} eV, "
        f"to about {scale_error:.2g} eV"
    )
    if len(anchored) == 1:
        notes.append(
            "only one line: its identity is taken on trust, "
            f"and energy is assumed to go as pulse area; {span}"
        )
    elif len(anchored) == 2:
        notes.append(
            f"only two lines: nothing checks their identity, and gain is assumed to be linear; {span}"
        )
    if len(found.energies) < 0.7 * found.run.count <= 0.7 * CALIBRATION_RECORDS:
        notes.append(f"only {len(found.energies)} of {found.run.count} records are clean pulses")
    return notes

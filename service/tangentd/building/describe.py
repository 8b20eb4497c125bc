"""What a build found and assumed, as a bank keeps it for `inspect` and `report`."""

from typing import NamedTuple

import numpy as np

from tangentd.arrays import Floats, Ints
from tangentd.bank import ChannelFilter, Diagnostics
from tangentd.building.checks import doubts
from tangentd.building.findings import Findings, ScaleFindings
from tangentd.building.settings import Settings
from tangentd.calibration.anchors import Anchor
from tangentd.calibration.corrections import DRIFT
from tangentd.calibration.size_functions import NODES
from tangentd.pulse_model.assembly import GRID
from tangentd.pulse_model.rounding import to_steps
from tangentd.pulse_model.screening import Fault
from tangentd.spectra.linefit import LineFit
from tangentd.summary import ChannelSummary, LineSummary

_FEW_COUNTS = 10
_MOSTLY = 0.5
_MANY_UNVOUCHED = 0.15
_USUAL_CLEAN_SHARE = 0.7
_NOTED_CLIPPED_SHARE = 0.01
_WIDTH_COUNTS = 60  # fewer cannot measure a width
_PLOTTED_PULSES = 400
_PLOTTED_STEP = 0.125  # of the noise
_SPECTRUM_BINS = 2000


class Predictions(NamedTuple):
    """Along `GRID`."""

    fwhm_optimal: Floats
    fwhm_tangent: Floats
    geometric_factor: Floats
    tangent_share: Floats


def describe(
    channel: ChannelFilter, found: Findings, settings: Settings
) -> tuple[ChannelSummary, Diagnostics]:
    model = found.model
    calibration = found.calibration
    scale = calibration.scale
    freedom = model.design.freedom
    fwhm = found.response.fwhm(calibration.scale.energy)
    scale_error = worst_error(channel, found)
    fits = line_fits(found, found.unseen)
    share = np.interp(GRID, NODES, found.weighing.tangent_share) if found.weighing else GRID**0
    summary: ChannelSummary = {
        "method": settings.method,
        "low_pass_hz": settings.low_pass_hz,
        "polarity": found.prepared.pulses.polarity,
        "records": found.prepared.run.count,
        "good_records": len(found.unseen),
        "modelled_pulses": len(model.size),
        "noise": {
            "source": found.noise.source,
            "records": found.noise.used,
            "left_out": found.noise.left_out,
        },
        "model": {
            "basis_vectors": channel.surface.components,
            "size_degree": freedom.size[0],
            "knots": len(model.design.size_knots) - 2,
            "arrival_terms": sum(freedom.arrival),
        },
        "drift_corrected": bool(channel.corrections.tangent[:, DRIFT].any()),
        "scale_error": scale_error,
        "lines": line_summaries(
            found, fits, Predictions(fwhm[0], fwhm[1], found.response.geometric_factor, share)
        ),
        "watched": [],
        "companions": [anchor.line.name for anchor in calibration.anchors if not anchor.listed],
        "left_out": {
            fault.name.lower(): count for fault, count in sorted(found.prepared.faults.items()) if fault
        },
        "gain_change": float(np.ptp(found.gain_history())),
        "tails": found.tails,
        "doubts": doubts(channel, found, fits),
        "notes": _notes(channel, found, settings, scale_error),
        "warnings": [],
    }
    plotted = found.prepared.pulses.samples[
        np.flatnonzero(model.clean)[:: max(1, len(model.size) // _PLOTTED_PULSES)]
    ]
    diagnostics = {
        "noise_density": found.noise.noise.spectrum(channel.geometry.sample_period_s)[1],
        "fwhm_optimal": fwhm[0],
        "scale_error": scale.error,
        "coefficients": to_steps(plotted @ found.response.subspace.projectors.T, _PLOTTED_STEP),
        "spectrum": spectrum(found),
        "gain_history": found.gain_history(),
    }
    return summary, Diagnostics(**{name: array.astype(np.float32) for name, array in diagnostics.items()})


def spectrum(found: ScaleFindings) -> Ints:
    return np.histogram(found.unseen, _SPECTRUM_BINS, (0, found.calibration.scale.energy[-1]))[0]


def worst_error(channel: ChannelFilter, found: ScaleFindings) -> float:
    trusted = np.linspace(channel.limits.energy_low, channel.limits.energy_high, 200)
    return float(found.calibration.scale.error_at(trusted).max())


def line_fits(found: ScaleFindings, energies: Floats) -> list[LineFit | None]:
    return [
        line.fit(energies) if line.anchor.listed and line.near(energies).sum() >= _WIDTH_COUNTS else None
        for line in found.calibration.seen
    ]


def line_summaries(
    found: ScaleFindings, fits: list[LineFit | None], predicted: Predictions
) -> list[LineSummary]:
    """`fits` are to the unseen energies."""
    rivals = [None] * len(fits) if found.optimal is None else line_fits(found, found.optimal)
    each = zip(found.calibration.anchors, fits, rivals, strict=True)
    return [_line(anchor, fit, optimal, found, predicted) for anchor, fit, optimal in each if anchor.listed]


def _line(
    anchor: Anchor, fit: LineFit | None, optimal: LineFit | None, found: ScaleFindings, predicted: Predictions
) -> LineSummary:
    def at_line(table: Floats) -> float:
        return float(np.interp(anchor.size, GRID, table))

    def telling(fit: LineFit | None) -> LineFit | None:
        """Unless the line's own width hides the detector's."""
        return fit if fit and fit.fwhm_error < 0.5 * max(fit.fwhm, at_line(predicted.fwhm_tangent)) else None

    fit = telling(fit)
    optimal = telling(optimal)
    return {
        "name": anchor.line.name,
        "energy": anchor.line.energy,
        "fwhm_optimal": at_line(predicted.fwhm_optimal),
        "fwhm_tangent": at_line(predicted.fwhm_tangent),
        "fwhm_observed": fit.fwhm if fit else None,
        "fwhm_observed_error": fit.fwhm_error if fit else None,
        "fwhm_observed_optimal": optimal.fwhm if optimal else None,
        "fwhm_observed_optimal_error": optimal.fwhm_error if optimal else None,
        "tangent_share": at_line(predicted.tangent_share),
        "geometric_factor": at_line(predicted.geometric_factor),
        "pulse_rms": at_line(found.measures.rms),
        "counts": round(anchor.counts),
        "share": float(anchor.counts / found.identity.peaks.counts.sum()),
        "residual": at_line(found.calibration.scale.energy) - anchor.shape.energy,
        "error": float(anchor.error),
    }


def _estimator_notes(found: Findings, anchors: list[Anchor]) -> list[str]:
    notes = []
    if found.width_ratio != 1:
        notes.append(f"energy_sigma is {found.width_ratio:.1f} times the noise's, as the lines' widths show")
    if weighing := found.weighing:
        shares = np.interp([anchor.size for anchor in anchors], NODES, weighing.tangent_share)
        if weighing.quieter and shares.max() >= _MOSTLY:
            notes.append("pulses are quieter than the noise at rest, and the filter allows for that")
        if names := [a.line.name for a, share in zip(anchors, shares, strict=True) if share < _MOSTLY]:
            where = "" if len(names) == len(anchors) else f" near {', '.join(names)}"
            notes.append(
                f"the tangent could not be shown to be as good as the optimal filter{where}, "
                "so energy is mostly that filter's"
            )
    return notes


def _notes(channel: ChannelFilter, found: Findings, settings: Settings, scale_error: float) -> list[str]:
    prepared = found.prepared
    anchors = [anchor for anchor in found.calibration.anchors if anchor.listed]
    notes = [*found.noise.notes, *prepared.run.warnings]
    present = {anchor.line for anchor in anchors}
    notes += [f"{line.name} was not found, and is left out" for line in settings.lines if line not in present]
    notes += [
        f"{a.line.name} is weak: about {a.counts:.0f} counts" for a in anchors if a.counts < _FEW_COUNTS
    ]
    notes += [
        f"{a.line.name} is taken as {a.shape.name}, at {a.shape.energy:.2f} eV"
        for a in anchors
        if a.shape != a.line
    ]
    if strays := found.strays:
        notes.append(
            f"strong peaks that were not listed lie near {', '.join(f'{e:.0f}' for e, _ in strays)} eV"
        )
    if (
        prepared.faults[Fault.NONE] < _USUAL_CLEAN_SHARE * prepared.faults.total()
        or prepared.faults[Fault.CLIPPED] > _NOTED_CLIPPED_SHARE * prepared.faults.total()
    ):
        notes.append(f"{prepared.spoilt()}; those are left out")
    notes += _estimator_notes(found, anchors)
    if prepared.alignment:
        notes.append("the trigger's timing varies, so records are shifted by whole samples")
    if change := float(np.ptp(found.gain_history())):
        notes.append(f"the gain moved by {change:.2%} within the run; the bank is for the gain at its end")
    if (tails := found.tails) and tails["slow_falls_s"]:
        falls = " and ".join(f"{1e3 * fall:.2g}" for fall in tails["slow_falls_s"])
        notes.append(f"its pulses have a slow tail of {falls} ms, which is followed from photon to photon")
    if tails and tails["unvouched"] > _MANY_UNVOUCHED:
        notes.append(
            f"{tails['unvouched']:.0%} of its recovered pulses are of kinds that could not be shown to put "
            "the "
            "lines in their places, and pulses like those are flagged"
        )
    if tails and tails["rate_wanted_hz"]:
        share, rate = (
            float(f"{value:.1g}")
            for value in (100 * tails["tallest_good"] / tails["pulse_height"], tails["rate_wanted_hz"])
        )
        notes.append(
            f"the run taught tails only up to about {share:g}% of a pulse's height, so pulses on taller "
            f"ones are flagged; a run at about {rate:g} pulses/s would teach more"
        )
    span = (
        f"trusted from {channel.limits.energy_low:.0f} to {channel.limits.energy_high:.0f} eV, "
        f"to about {scale_error:.2g} eV"
    )
    if len(anchors) <= 2:
        basis = {1: "energy is assumed to go as pulse area", 2: "gain is assumed to be linear"}
        notes.append(
            f"only {('one line', 'two lines')[len(anchors) - 1]}: little checks the identity, and "
            f"{basis.get(len(found.calibration.anchors), 'K-beta lines help the scale')}; {span}"
        )
    return notes

"""What a build found and assumed of its pulse model, as a bank keeps it for `inspect` and `report`."""

import dataclasses

import numpy as np

from tangentd.bank import ChannelFilter, Diagnostics
from tangentd.building.checks import model_warnings
from tangentd.building.findings import ModelFindings
from tangentd.building.scale_summary import scale_plots
from tangentd.building.settings import Settings
from tangentd.calibration.corrections import DRIFT
from tangentd.calibration.size_functions import NODES
from tangentd.pulse_model.rounding import to_steps
from tangentd.pulse_model.screening import Fault
from tangentd.summary import warnings_of, with_warnings

_MOSTLY = 0.5
_MANY_UNVOUCHED = 0.15
_USUAL_CLEAN_SHARE = 0.7
_NOTED_CLIPPED_SHARE = 0.01
_PLOTTED_PULSES = 400
_PLOTTED_STEP = 0.125  # of the noise


def with_model_summary(channel: ChannelFilter, found: ModelFindings, settings: Settings) -> ChannelFilter:
    """The `channel` has its scale's summary already."""
    model = found.model
    freedom = model.design.freedom
    summary = channel.summary | {
        "method": settings.method,
        "low_pass_hz": settings.low_pass_hz,
        "polarity": found.prepared.pulses.polarity,
        "records": found.prepared.run.count,
        "good_records": len(found.scale.unseen),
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
        "left_out": {
            fault.name.lower(): count for fault, count in sorted(found.prepared.faults.items()) if fault
        },
        "tails": found.tails,
        "notes": _notes(found) + channel.summary["notes"],
        "warnings": [],
    }
    summary = with_warnings(summary, warnings_of(summary) + model_warnings(channel, found))
    plotted = found.prepared.pulses.samples[
        np.flatnonzero(model.clean)[:: max(1, len(model.size) // _PLOTTED_PULSES)]
    ]
    plots = Diagnostics(
        noise_density=found.noise.noise.spectrum(channel.geometry.sample_period_s)[1].astype(np.float32),
        coefficients=to_steps(plotted @ found.response.subspace.projectors.T, _PLOTTED_STEP).astype(
            np.float32
        ),
        **scale_plots(channel, found.scale),
    )
    return dataclasses.replace(channel, summary=summary, diagnostics=plots)


def _estimator_notes(found: ModelFindings) -> list[str]:
    anchors = [anchor for anchor in found.scale.calibration.anchors if anchor.listed]
    notes = []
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


def _notes(found: ModelFindings) -> list[str]:
    prepared = found.prepared
    notes = [*found.noise.notes, *prepared.run.warnings]
    if (
        prepared.faults[Fault.NONE] < _USUAL_CLEAN_SHARE * prepared.faults.total()
        or prepared.faults[Fault.CLIPPED] > _NOTED_CLIPPED_SHARE * prepared.faults.total()
    ):
        notes.append(f"{prepared.spoilt()}; those are left out")
    notes += _estimator_notes(found)
    if prepared.alignment:
        notes.append("the trigger's timing varies, so records are shifted by whole samples")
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
    return notes

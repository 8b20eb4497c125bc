"""What making a scale found and assumed, as a bank keeps it for `inspect` and `report`."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from tangentd.arrays import Floats
from tangentd.bank import ChannelFilter
from tangentd.building.findings import ScaleFindings
from tangentd.building.settings import Settings
from tangentd.building.trusted_range import untrusted_spans
from tangentd.calibration.anchors import Anchor
from tangentd.events import FWHM_PER_SIGMA
from tangentd.pulse_model.assembly import GRID
from tangentd.spectra.linefit import LineFit
from tangentd.summary import LineSummary

_FEW_COUNTS = 10
_WIDTH_COUNTS = 60  # fewer cannot measure a width
_SPECTRUM_BINS = 2000


def line_fits(found: ScaleFindings, energies: Floats) -> list[LineFit | None]:
    return [
        line.fit(energies) if line.anchor.listed and line.near(energies).sum() >= _WIDTH_COUNTS else None
        for line in found.calibration.seen
    ]


def with_scale_summary(
    channel: ChannelFilter, found: ScaleFindings, fits: list[LineFit | None], settings: Settings
) -> ChannelFilter:
    """`fits` are of the calibration's lines, to the unseen energies."""
    scale = found.calibration.scale
    anchors = found.calibration.anchors
    fwhm = FWHM_PER_SIGMA * channel.by_size.sigma
    shift = found.run.optimal_shift
    rivals = [None] * len(fits) if shift is None else line_fits(found, found.energies(shift))
    each = zip(anchors, fits, rivals, strict=True)
    span = np.linspace(channel.limits.energy_low, channel.limits.energy_high, len(GRID))
    trusted = np.interp(span, scale.energy, channel.by_size.unknown) == 0
    summary = channel.summary | {
        "scale_error": float(scale.error_at(span[trusted]).max()),
        "lines": [_line(anchor, fit, rival, found, fwhm) for anchor, fit, rival in each if anchor.listed],
        "companions": [anchor.line.name for anchor in anchors if not anchor.listed],
        "gain_change": float(np.ptp(found.gain_history())),
        "notes": list(_notes(channel, found, settings)),
    }
    plots = channel.diagnostics and dataclasses.replace(channel.diagnostics, **scale_plots(channel, found))
    return dataclasses.replace(channel, summary=summary, diagnostics=plots)


def scale_plots(channel: ChannelFilter, found: ScaleFindings) -> dict[str, Floats]:
    """The fields of `Diagnostics` that depend on the scale."""
    scale = found.calibration.scale
    plots = {
        "fwhm_optimal": FWHM_PER_SIGMA * channel.by_size.sigma * found.run.predicted.optimal_ratio,
        "scale_error": scale.error,
        "spectrum": np.histogram(found.unseen, _SPECTRUM_BINS, (0, scale.energy[-1]))[0],
        "gain_history": found.gain_history(),
    }
    return {name: array.astype(np.float32) for name, array in plots.items()}


def _line(
    anchor: Anchor, fit: LineFit | None, optimal: LineFit | None, found: ScaleFindings, fwhm: Floats
) -> LineSummary:
    def at_line(table: Floats) -> float:
        return float(np.interp(anchor.size, GRID, table))

    def telling(fit: LineFit | None) -> LineFit | None:
        """Unless the line's own width hides the detector's."""
        return fit if fit and fit.fwhm_error < 0.5 * max(fit.fwhm, at_line(fwhm)) else None

    predicted = found.run.predicted
    fit = telling(fit)
    optimal = telling(optimal)
    return {
        "name": anchor.line.name,
        "energy": anchor.line.energy,
        "fwhm_optimal": at_line(fwhm * predicted.optimal_ratio),
        "fwhm_tangent": at_line(fwhm),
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


def _notes(channel: ChannelFilter, found: ScaleFindings, settings: Settings) -> Iterator[str]:
    anchors = [anchor for anchor in found.calibration.anchors if anchor.listed]
    present = {anchor.line for anchor in anchors}
    yield from (
        f"{line.name} was not found, and is left out" for line in settings.lines if line not in present
    )
    yield from (
        f"{a.line.name} is weak: about {a.counts:.0f} counts" for a in anchors if a.counts < _FEW_COUNTS
    )
    yield from (
        f"{a.line.name} is taken as {a.shape.name}, at {a.shape.energy:.2f} eV"
        for a in anchors
        if a.shape != a.line
    )
    if strays := found.strays:
        yield f"strong peaks that were not listed lie near {', '.join(f'{e:.0f}' for e in strays)} eV"
    if (bend := found.calibration.bend) and not bend.matters:
        yield f"{bend.describe()}, and the scale's uncertainty allows for that"
    if found.width_ratio != 1:
        yield f"energy_sigma is {found.width_ratio:.1f} times the noise's, as the lines' widths show"
    if change := float(np.ptp(found.gain_history())):
        yield f"the gain moved by {change:.2%} within the run; the bank is for the gain at its end"
    if spans := untrusted_spans(channel):
        where = " and ".join(f"from {low:.0f} to {high:.0f}" for low, high in spans)
        yield (
            f"the scale is uncertain by over a FWHM {where} eV, so events there are flagged; add a line "
            "there, or give --range to accept them"
        )
    if len(anchors) <= 2 and not found.measures.earlier:
        basis = {1: "energy is assumed to go as pulse area", 2: "gain is assumed to be linear"}
        yield (
            f"only {('one line', 'two lines')[len(anchors) - 1]}: little checks the identity, and "
            f"{basis.get(len(found.calibration.anchors), 'K-beta lines help the scale')}; trusted from "
            f"{channel.limits.energy_low:.0f} to {channel.limits.energy_high:.0f} eV"
        )

"""The checks of a new scale and of a new pulse model. A failure is a warning, with a cause and a remedy."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import special

from tangentd.bank import ChannelFilter
from tangentd.building.findings import ModelFindings, ScaleFindings
from tangentd.calibration.anchors import Sighting
from tangentd.calibration.profiles import WIDTH_RATIOS
from tangentd.events import FWHM_PER_SIGMA
from tangentd.spectra.line_model import deviances
from tangentd.spectra.linefit import LineFit
from tangentd.spectra.peak_shapes import offsets_in_peaks
from tangentd.summary import BankWarning, Concern

WIDTH_RATIO = 1.4  # real detectors are often a third wider than their noise alone would make them
# In log likelihood.
_POOLED_EVIDENCE = 4.0
_LINE_EVIDENCE = 7.0
_SHAPE_MISFIT = {"measured": 0.04, "position": 0.08, "unpublished": 0.08}  # deviance for each count
_UNKNOWN_SHAPE_MISFIT = 0.3
_RESIDUAL_RATIO = 1.6
_LEAST_ARRIVAL_SPAN = 0.6  # samples: photons that come at random cover about one
_UNLIKE_SHARE = 0.25
_DISTURBED_SHARE = 0.05  # real detectors without cross-talk have up to 2%
_CHANCE = 1e-3
_SHAPE_CHANCE = 1e-4  # there are several lines to try
_ENDING_CHANCE = 1e-5  # and a dozen endings
_MISSING_SHARE = 0.3  # of the usual events on lines
_MOST_USUAL_SHARE = 0.9
_HIDDEN_EV = {"measured": 0.0, "empirical": 3.5}  # the width that a poorly known shape may hide
_HIDDEN_SHARE = 0.6  # or else this share of its own
_MOVING_FWHM = 0.6
_MOVING_SIGMAS = 5.0
_SHAPE_SCATTER = 0.002  # of the pulse rms
# The scale's error that is allowed between the lines, and past them.
_BETWEEN_FWHM = 0.42
_BEYOND_FWHM = 3.0
# The gain's change in the last tenth of the run, and its error at the end.
_LATE_FWHM = 1.2
_END_FWHM = 0.17
_PART_COUNTS = 30
_MOST_PARTS = 8


def scale_warnings(
    channel: ChannelFilter, found: ScaleFindings, fits: Sequence[LineFit | None], range_given: bool
) -> list[BankWarning]:
    """`fits` are of the calibration's lines, to the unseen energies."""
    untied = list(_untied(found))  # which also explains an uncertain scale
    uncertain = list(_disagreement(found)) or _uncertainty(channel, found, range_given)
    texts = {
        Concern.LINES: [*_identity(found), *_widths(found), *_shapes(found, fits)],
        Concern.GAIN: [*_positions(found), *(list(_ending(found)) or untied)],
        Concern.PRECISION: [*_settling(found), *(() if untied else uncertain)],
    }
    return [BankWarning(concern, text) for concern in texts for text in texts[concern]]


def model_warnings(channel: ChannelFilter, found: ModelFindings) -> list[BankWarning]:
    return [BankWarning(Concern.PULSE_MODEL, text) for text in _residuals(channel, found)]


def _identity(found: ScaleFindings) -> Iterator[str]:
    identity = found.identity
    if identity.alternative:
        rms = np.interp([a.size for a in identity.alternative], found.measures.size, found.measures.rms)
        other = ", ".join(
            f"{a.line.name}={at:.0f}" for a, at in zip(identity.alternative, rms, strict=True) if a.listed
        )
        yield (
            f"the lines fit another set of peaks nearly as well ({other} in pulse rms, with a chance of "
            f"{1 - identity.certainty:.0%}): check the report, then list more lines or place one with --peak"
        )
    if strays := found.strays:
        yield (
            f"strong peaks near {', '.join(f'{energy:.0f}' for energy in strays)} eV match no listed "
            "line, so the list may be wrong: check the report, and list those lines too ('tangentd lines' "
            "has the names)"
        )


def _allowed_ratio(seen: Sighting) -> float:
    """Width that a poorly known shape may hide is not held against the detector."""
    shape = seen.anchor.shape
    fwhm = FWHM_PER_SIGMA * seen.sigma
    natural = sum(width * share for _, width, share in shape.parts)
    hidden = _HIDDEN_EV.get(shape.kind, _HIDDEN_SHARE * natural if shape.kind else fwhm)
    return float(np.hypot(WIDTH_RATIO, hidden / fwhm))


def _widths(found: ScaleFindings) -> Iterator[str]:
    """By the likelihood ratio of widths above the allowed one to those below, for each line and for all."""
    lines = found.calibration.seen
    steps = np.arange(-6, 8)
    by_width = [line.scan(found.unseen, most=3000)[0].max(axis=(0, 1, 3)) for line in lines]
    limits = [int(np.abs(np.log(WIDTH_RATIOS / _allowed_ratio(line))).argmin()) for line in lines]
    about_limit = np.array(
        [row.take(limit + steps, mode="clip") for row, limit in zip(by_width, limits, strict=True)]
    )
    rows = np.vstack([about_limit, about_limit.sum(axis=0)])
    *each, pooled = rows[:, steps > 0].max(axis=1) - rows[:, steps <= 0].max(axis=1)
    if pooled > _POOLED_EVIDENCE or max(each) > _LINE_EVIDENCE:
        worst = lines[int(np.argmax(each))]
        predicted = FWHM_PER_SIGMA * worst.sigma
        ratio = WIDTH_RATIOS[by_width[int(np.argmax(each))].argmax()]
        natural = (
            "" if worst.shape.has_width else "; if it is broad by nature, give its name or a --line-file"
        )
        yield (
            f"{worst.anchor.line.name} is about {ratio * predicted:.2g} eV wide where {predicted:.2g} is "
            "predicted, so energy_sigma is too small: look for cross-talk, an unsteady gain or trigger, or "
            f"noise that has changed, and take new runs{natural}"
        )


def _shapes(found: ScaleFindings, fits: Sequence[LineFit | None]) -> Iterator[str]:
    misshapen = []
    for line, fit in zip(found.calibration.seen, fits, strict=True):
        if fit and line.anchor.listed:
            # Bins of equal expectation, so that the deviance follows chi-squared.
            count = int(np.clip(fit.observed.sum() // 15, 4, 40))
            group = np.minimum(
                count * (fit.expected.cumsum() - fit.expected / 2) / fit.expected.sum(), count - 1
            ).astype(int)
            observed = np.bincount(group, fit.observed)
            expected = np.bincount(group, fit.expected) + 1e-9
            misfit = _SHAPE_MISFIT.get(line.shape.kind, _UNKNOWN_SHAPE_MISFIT) * observed.sum()
            if np.sum(deviances(observed, expected) ** 2) > special.chdtri(count, _SHAPE_CHANCE) + misfit:
                misshapen.append(line.anchor.line.name)
    if misshapen:
        yield (
            f"the peak of {', '.join(misshapen)} does not have the line's shape: it may be another line, "
            "overlap one, or be split by a change of gain; check the report and the list, or choose steady "
            "--states"
        )


def _positions(found: ScaleFindings) -> Iterator[str]:
    moving = []
    for line in found.calibration.seen:
        energies = found.unseen[line.near(found.unseen)]
        if (parts := min(len(energies) // _PART_COUNTS, _MOST_PARTS)) >= 2:
            offsets, weight = offsets_in_peaks(
                energies, energies, np.zeros(len(energies), np.intp), line.sigma
            )
            worst = max(abs(part.mean()) for part in np.array_split(offsets, parts))
            if worst > max(
                _MOVING_SIGMAS * np.sqrt(parts / weight.sum()), _MOVING_FWHM * FWHM_PER_SIGMA * line.sigma
            ):
                moving.append(line.anchor.line.name)
    if moving:
        yield (
            f"{', '.join(moving)} still moves within the run after the gain's history is taken out: "
            "let the detector settle and calibrate again, or choose a steady stretch with --states"
        )


def _untied(found: ScaleFindings) -> Iterator[str]:
    loose = [
        line.anchor
        for line in found.calibration.seen
        if line.anchor.listed and line.anchor.untied > _allowed_error(line)
    ]
    if loose:
        yield (
            f"{', '.join(anchor.line.name for anchor in loose)} and the end of the run were seen at "
            "different times, and no shared line ties the gain between them, so the scale may be off by "
            f"{max(anchor.untied for anchor in loose):.2g} eV or more: keep one line in view throughout, or "
            "go through the sources several times"
        )


def _allowed_error(line: Sighting) -> float:
    return float(np.hypot(_BETWEEN_FWHM * FWHM_PER_SIGMA * line.sigma, line.anchor.shape.uncertainty))


def _ending(found: ScaleFindings) -> Iterator[str]:
    on_lines = found.run.followed.copy()
    on_lines[found.run.followed] = np.any(
        [line.near(found.unseen) for line in found.calibration.seen], axis=0
    )
    last = np.unique(np.geomspace(8, max(8, len(on_lines) // 3), 12).astype(int))
    seen = np.cumsum(on_lines[::-1])[last - 1]
    usual = min(on_lines.mean(), _MOST_USUAL_SHARE)
    if ((seen < _MISSING_SHARE * usual * last) & (special.bdtr(seen, last, usual) < _ENDING_CHANCE)).any():
        yield (
            "the lines are missing from the end of the run, so the gain may have jumped there: "
            "calibrate again, or if the source was taken away, choose its stretch with --states"
        )


def _settling(found: ScaleFindings) -> Iterator[str]:
    sharpest = min(FWHM_PER_SIGMA * line.sigma / line.centre for line in found.calibration.seen)
    late = np.ptp(found.gain_history()[-20:])
    error = found.calibration.gain.end_error
    if late > _LATE_FWHM * sharpest or error > _END_FWHM * sharpest:
        yield (
            f"the gain moved by {np.ptp(found.gain_history()):.2%} within the run, and too few steady "
            "pulses end it to pin the gain there: let the detector settle, and calibrate for longer"
        )


def _residuals(channel: ChannelFilter, found: ModelFindings) -> Iterator[str]:
    measures = found.scale.measures
    good = len(found.scale.unseen)
    sizes = [anchor.size for anchor in found.scale.calibration.anchors]
    typical = np.interp(sizes, measures.size, channel.by_size.residual_typical)
    # A tall pulse's shape varies a little from one photon to the next, in any real detector.
    expected = np.hypot(found.noise.rms, _SHAPE_SCATTER * np.interp(sizes, measures.size, measures.rms))
    if (typical > _RESIDUAL_RATIO * expected).any():
        yield (
            f"clean pulses miss the model by {typical.max() / found.noise.rms:.1f} times the noise, so "
            "pile-up may pass as good: take a noise run under the same conditions, and pulses at a lower "
            "rate"
        )
    lone = len(found.scale.run.followed)
    if good < (1 - _UNLIKE_SHARE) * lone:
        yield (
            f"{lone - good} of {lone} lone pulses do not follow the model, and such pulses "
            "will be flagged: look for cross-talk; or, if the detector changed state during the run, choose "
            "a steady stretch with --states"
        )
    elif special.bdtrc(found.disturbed - 1, good, _DISTURBED_SHARE) < _CHANCE:
        yield (
            f"{found.disturbed} of {good} good pulses hold more than noise, though too little "
            "to be flagged, so their energies may be off by more than energy_sigma says: look for "
            "cross-talk, and cut it with --crosstalk-window"
        )
    if (span := float(np.ptp(found.model.arrival))) < _LEAST_ARRIVAL_SPAN:
        yield (
            f"the pulses all arrive within {span:.2f} of a sample, as if locked to the sample clock, so "
            "pulses that arrive at other times will be flagged: calibrate with a source that is not locked"
        )


def _disagreement(found: ScaleFindings) -> Iterator[str]:
    if (bend := found.calibration.bend) and bend.matters:
        yield (
            f"{bend.describe()}, so energies between the lines near it may be off by as much or more: if no "
            "other line overlaps it, the detector's response has a kink there, so add lines on both sides"
        )


def _uncertainty(channel: ChannelFilter, found: ScaleFindings, range_given: bool) -> Iterator[str]:
    """A range that the user gave is checked throughout. Any other holds only where the scale is known."""
    scale = found.calibration.scale
    anchors = found.calibration.anchors
    limits = channel.limits
    listed = np.array([anchor.shape.energy for anchor in anchors if anchor.listed])
    energy = np.linspace(limits.energy_low, limits.energy_high, 400)[1:] if range_given else listed
    between = (energy >= listed[0]) & (energy <= listed[-1])
    tabulated = max(anchor.shape.uncertainty for anchor in anchors)  # no remedy would lessen this
    fwhm = FWHM_PER_SIGMA * np.interp(energy, scale.energy, channel.by_size.sigma)
    allowed = np.hypot(fwhm, 2 * tabulated) * np.where(between, _BETWEEN_FWHM, _BEYOND_FWHM) + tabulated
    error = scale.error_at(energy)
    if (error > allowed).any():
        worst = int((error / allowed).argmax())
        remedy = "add a line near there, or leave out --range" if range_given else "take more pulses"
        yield f"the energy scale is uncertain by {error[worst]:.3g} eV near {energy[worst]:.0f} eV: {remedy}"

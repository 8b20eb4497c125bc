"""Naming a run's peaks for a new scale: afresh, or beside the running scale."""

import contextlib

import numpy as np
from scipy import special

from tangentd.bank import ChannelFilter
from tangentd.building.findings import SizedRun
from tangentd.building.settings import Settings
from tangentd.calibration.corrections import DRIFT
from tangentd.calibration.scale import Scale, change_chi_squared
from tangentd.errors import BuildError
from tangentd.events import FWHM_PER_SIGMA
from tangentd.naming.identify import Identity, UnsureMatch, identify
from tangentd.naming.matching import Pattern
from tangentd.summary import watched_lines
from tangentd.tracking.curve import MOST_CHANGE

PATTERN_LINES = 3  # fewer fit any element's K-alpha and K-beta
_BORNE_OUT = 6  # in log odds for each line: a pattern that is one element out does not reach this
_CHANGE_CHANCE = 1e-4  # lines that a change of gain would move so unevenly less often than this are others


class OtherSource(BuildError):
    """The running scale shows that the peaks are not the listed lines."""


def name_peaks(
    run: SizedRun, settings: Settings, by_hand: dict[str, float], pattern: Pattern | None = None
) -> Identity:
    """`by_hand` has the pulse rms of any lines that are placed already, by name."""
    pulses = run.pulses
    steady_size = pulses.size * (1 - pulses.stretches.baseline_slope * pulses.terms[:, DRIFT])
    # A wider line would fit any shape, so noise that a pulse adds is not allowed for.
    sharpest = run.measures.noisier(1 / max(run.pulse_noise, 1))
    return identify(
        settings.lines,
        steady_size,
        sharpest,
        settings.catalogue,
        by_hand=by_hand,
        pattern=pattern,
        clipped=run.clipped,
    )


def name_peaks_again(
    channel: ChannelFilter, run: SizedRun, settings: Settings, prior: Scale
) -> tuple[Identity, Scale | None]:
    """The peaks' names; and the `prior`, if a change of gain can take it to them.

    If none can, either the prior or the names are wrong. Three lines, or the user's word, outweigh the prior.
    One or two lines fit almost any peaks, so they are refused.
    """
    by_hand = settings.peaks_for(channel.channel)
    identity = _near_prior(run, settings, by_hand, prior)
    listed = [anchor for anchor in identity.anchors if anchor.listed]
    found_at = prior.energy_at(np.array([anchor.size for anchor in listed]))
    moved = np.abs(found_at / [anchor.shape.energy for anchor in listed] - 1)
    within_reach = moved.max() < MOST_CHANGE
    if by_hand or len(listed) >= PATTERN_LINES:
        return identity, prior if within_reach else None
    if within_reach and _moved_together(channel, run, identity, prior):
        return identity, prior
    line = listed[moved.argmax()].line
    raise OtherSource(
        f"the source seems to be another: the peak that would be {line.name} lies at "
        f"{found_at[moved.argmax()]:.1f} eV on the present scale, {moved.max():.1%} from its place, and a "
        "change of gain does not explain that. Check the lines; if they are right, place one with --peak"
    )


def _near_prior(run: SizedRun, settings: Settings, by_hand: dict[str, float], prior: Scale) -> Identity:
    """Mostly every line is where the prior expects it, and the spectrum bears that out.

    Otherwise the peaks are named afresh. Where that is left open, the prior places the first line.
    """
    rms = run.measures.rms
    expected = {line.name: float(np.interp(line.energy, prior.energy, rms)) for line in settings.lines}
    if len(expected) >= PATTERN_LINES and not by_hand:
        with contextlib.suppress(BuildError):
            same = name_peaks(run, settings, expected)
            found = sum(anchor.listed for anchor in same.anchors)
            if found == len(expected) and same.log_odds > _BORNE_OUT * found:
                return same
    try:
        return name_peaks(run, settings, by_hand)
    except UnsureMatch as unsure:
        first = settings.lines[0].name
        try:
            return name_peaks(run, settings, {first: expected[first]} | by_hand)
        except BuildError:
            raise unsure from None


def _moved_together(channel: ChannelFilter, run: SizedRun, identity: Identity, prior: Scale) -> bool:
    """Whether one smooth change of gain explains the named peaks, and any of the prior's lines that stayed.

    A change of gain moves the whole spectrum. A peak that is wrongly named moves alone.
    """
    rows = [(anchor.size, anchor.shape.energy, anchor.shape.uncertainty) for anchor in identity.anchors]
    strays = np.interp(identity.peaks.position[identity.strays], run.measures.rms, run.measures.size)
    for line in watched_lines(channel.summary):
        fwhm = FWHM_PER_SIGMA * np.interp(line["energy"], prior.energy, channel.by_size.sigma)
        stayed = strays[np.abs(prior.energy_at(strays) - line["energy"]) < fwhm]
        rows += [(size, line["energy"], fwhm) for size in stayed[:1]]
    sizes, energies, errors = np.array(rows).T
    errors = np.hypot(errors, np.interp(sizes, prior.size, channel.by_size.sigma))
    return bool(
        change_chi_squared(prior, sizes, energies, errors) < special.chdtri(len(rows), _CHANGE_CHANCE)
    )

"""Which peak is which line. A doubtful pattern is refused, or reported, and never guessed at in silence."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tangentd.arrays import Floats, Ints
from tangentd.calibration.anchors import Anchor
from tangentd.calibration.scale import Measures
from tangentd.errors import BuildError
from tangentd.naming.evidence import ABSENCE, Reading, Spectrum
from tangentd.naming.matching import ABSENT, Pattern, propose
from tangentd.naming.peaks import Peaks, find_peaks
from tangentd.spectra.catalogue import Catalogue
from tangentd.spectra.lines import Line

_HAND_TOLERANCE = 0.04
_MOST_READINGS = 14
_LEAST_ODDS = -18.0
# Below the first a rival is reported, and below the second it is refused.
_AGREEMENT = 0.98
_LEAST_AGREEMENT = 0.8
_PLAIN_EVIDENCE = 9.0  # in log odds, as are the next five
_PAIR_EVIDENCE = 5.0  # for two lines out of a longer list
_LEAST_PAIR_EVIDENCE = -6.0
_NEAR_VARIATION = 5.0  # of the best of like assignments
_CLIPPED_ABSENCE = -1.5
_SAME_SCALE_SHARE = 0.6
_DISPUTED = 0.1  # the chance that a line is on another peak
_DOMINANT = 1.5  # one or two lines must be this much stronger than any other peak
_MOST_STRAY_SHARE = 0.75


class UnsureMatch(BuildError):
    """No assignment stands out, though more knowledge might make one."""


@dataclass(frozen=True)
class Identity:
    anchors: list[Anchor]  # roughly placed, in order of energy
    peaks: Peaks  # in pulse rms
    strays: Ints  # the peaks that no line explains
    alternative: list[Anchor] | None  # another reading, if one is nearly as likely
    certainty: float
    log_odds: float  # of these lines, against peaks of unknown ones


def _nearest_peak(peaks: Peaks, line: Line, rms: float) -> int:
    distance = np.abs(np.log(peaks.position / rms))
    if not (distance < _HAND_TOLERANCE).any():
        found = ", ".join(f"{position:.0f}" for position in peaks.position) or "none"
        raise BuildError(
            f"there is no peak near pulse rms {rms:g}, given for {line.name}; the peaks are: {found}"
        )
    # People read positions off a plot, so a strong peak close by beats a faint one closer still.
    return int(np.argmax(np.log(peaks.counts) - 0.5 * (distance / (_HAND_TOLERANCE / 4)) ** 2))


def _differ(one: Ints, other: Ints) -> bool:
    """Whether two assignments share no line's peak, or disagree on most that both place."""
    both = (one != ABSENT) & (other != ABSENT)
    return bool(2 * np.count_nonzero(both & (one == other)) <= np.count_nonzero(both))


def _shortlist(assignments: Ints, odds: Floats) -> list[int]:
    """The best few, but only a few variations on any one, so that wholly different ones get their turn."""
    rows: list[int] = []
    for row in np.flatnonzero((odds > odds[0] + _LEAST_ODDS) & (assignments != ABSENT).any(axis=1))[
        :400
    ].tolist():
        alike = [other for other in rows if not _differ(assignments[row], assignments[other])]
        if not alike or (len(alike) < 4 and odds[row] > odds[alike[0]] - _NEAR_VARIATION):
            rows.append(row)
        if len(rows) == _MOST_READINGS:
            break
    return rows


def identify(
    lines: Sequence[Line],
    size: Floats,
    measures: Measures,
    catalogue: Catalogue,
    *,
    by_hand: dict[str, float],
    pattern: Pattern | None = None,
    clipped: bool = False,
) -> Identity:
    """Find `lines` among events of `size`.

    `by_hand` has pulse rms by name; `clipped`, that large pulses are lost.
    """
    peaks = find_peaks(np.interp(size, measures.size, measures.rms))
    if not len(peaks.counts):
        raise BuildError("the lines fit no set of peaks: the spectrum has no peaks")
    given = {line: _nearest_peak(peaks, line, by_hand[line.name]) for line in lines if line.name in by_hand}
    if any(np.diff(list(given.values())) <= 0):
        raise BuildError(
            "the calibration is not monotonic: the peaks given must rise with their lines' energies"
        )
    strongest = np.sort(np.argsort(-peaks.counts)[:12])
    listing = ", ".join(f"{peaks.position[n]:.0f} ({peaks.counts[n]:.0f} counts)" for n in strongest)
    advice = f"Peaks lie at pulse rms {listing}; check the lines, or place one with --peak LINE=RMS"
    no_match = UnsureMatch(f"the lines fit no set of peaks. {advice}")
    ambiguous = UnsureMatch(f"the lines fit more than one set of peaks, so the match is ambiguous. {advice}")

    mates = catalogue.source_mates(lines)
    sought = sorted([*lines, *mates], key=lambda line: line.energy)
    absence = np.array([0 if line in mates else _CLIPPED_ABSENCE if clipped else ABSENCE for line in sought])
    spectrum = Spectrum(size, peaks, measures, catalogue, clipped, mates)
    totals = []
    readings: list[Reading] = []
    assignments, odds, strengths = propose(sought, peaks, spectrum.area, given, pattern or {}, absence)
    for row in _shortlist(assignments, odds):
        for chosen in spectrum.variants(sought, assignments[row]):
            if not any((chosen == reading.peaks).all() for reading in readings):
                with contextlib.suppress(BuildError):
                    readings.append(reading := spectrum.read(sought, chosen))
                    totals.append(reading.evidence + reading.prior + strengths[row])
    if not readings:
        raise no_match
    weights = np.exp(totals - np.logaddexp.reduce(totals))
    best = readings[int(weights.argmax())]
    found = sum(anchor.listed for anchor in best.anchors) + best.hidden
    plain = bool(given) or best.evidence > _PLAIN_EVIDENCE + 2 * (len(lines) - found)
    if not found or (not plain and not _convincing(best, found, len(lines), peaks, clipped)):
        raise no_match if len(lines) > 2 else ambiguous
    if not plain and found <= 2 and found < len(lines) and not pattern and best.evidence < _PAIR_EVIDENCE:
        raise ambiguous
    agree = np.array([_same_scale(best, reading, peaks) for reading in readings])
    if (certainty := float(weights @ agree)) < _LEAST_AGREEMENT:
        raise ambiguous
    alternative = readings[int((weights * ~agree).argmax())].anchors if certainty < _AGREEMENT else None
    return Identity(
        anchors=_agreed(best, readings, weights * agree / certainty, peaks),
        peaks=peaks,
        strays=best.strays,
        alternative=alternative,
        certainty=certainty,
        log_odds=best.evidence + best.prior,
    )


def _same_scale(best: Reading, other: Reading, peaks: Peaks) -> bool:
    """Whether they agree on the energies of most of the counts in the best one's lines."""
    sizes, counts = np.array([(anchor.size, anchor.counts) for anchor in best.anchors]).T
    energy = best.scale.energy_at(sizes)
    allowed = 3 * peaks.width * energy + 3 * other.scale.error_at(energy) * (
        not _differ(best.peaks, other.peaks)
    )
    return bool(
        np.sqrt(counts) @ (np.abs(other.scale.energy_at(sizes) - energy) < allowed)
        > _SAME_SCALE_SHARE * np.sqrt(counts).sum()
    )


def _agreed(best: Reading, readings: list[Reading], weights: Floats, peaks: Peaks) -> list[Anchor]:
    """Without any line that might as well be on another peak."""

    def disputed(anchor: Anchor) -> bool:
        elsewhere = [
            any(
                a.line == anchor.line and abs(a.size / anchor.size - 1) > 3 * peaks.width
                for a in reading.anchors
            )
            for reading in readings
        ]
        return bool(weights @ elsewhere > _DISPUTED)

    kept = [anchor for anchor in best.anchors if not disputed(anchor)]
    return kept if any(anchor.listed for anchor in kept) else best.anchors


def _convincing(best: Reading, found: int, listed: int, peaks: Peaks, clipped: bool) -> bool:
    """Two peaks fit any two lines and three fit many: the fewer, the more they must stand out."""
    if found < min(listed, max(2, 0 if clipped else (listed + 1) // 2)):
        return False
    stray = peaks.counts[best.strays]
    if found <= 2:
        strongest = max(anchor.counts for anchor in best.anchors)
        return bool(
            strongest > _DOMINANT * stray.max(initial=0)
            and stray.sum() < peaks.counts.sum() / 2
            and best.evidence > _LEAST_PAIR_EVIDENCE
        )
    # Any few of many peaks can be made to fit.
    ways = 0.5 * np.log(float(math.comb(found + len(stray), found)))
    return bool(
        stray.sum() < _MOST_STRAY_SHARE * peaks.counts.sum() and best.evidence > ways + listed - found
    )

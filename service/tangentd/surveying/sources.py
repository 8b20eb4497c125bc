"""Which of the usual calibration sources a spectrum shows, if any.

Each source is put to the same test that `build` makes of a list of lines, and they share the probability by
their odds. Whatever else the spectrum may be keeps a share too.
"""

import contextlib
import dataclasses
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tangentd.building.channel import Sized
from tangentd.building.line_naming import name_peaks
from tangentd.building.settings import Settings
from tangentd.errors import BuildError
from tangentd.naming.identify import Identity
from tangentd.naming.matching import ABSENT, propose
from tangentd.naming.peaks import Peaks, find_peaks
from tangentd.spectra.lines import LINES

SOFT_MIX = ("CKAlpha", "NKAlpha", "OKAlpha", "FeLAlpha", "NiLAlpha", "CuLAlpha")
_IRON_55 = "Fe-55, or manganese", ("MnKAlpha", "MnKBeta")
_SOURCES = {
    "the soft x-ray mix": SOFT_MIX,
    "Gd-153": ("Gd153_97", "Gd153_103"),
    "Co-57": ("Co57_122", "Co57_136"),
    "Am-241": ("Am241_26", "Am241_60"),
    "Ho-166m": ("Ho166m_81", "Ho166m_184"),
}
_METALS = ("Sc", "Ti", "V", "Cr", "Mn", "Fe", "Co", "Ni", "Cu", "Zn")
_LIGHT = ("Mg", "Al", "Si", "Cl", "K", "Ca")  # that are often among a wheel's targets
_METAL_LISTS = 5
# Log odds before looking, against a spectrum of other lines. Fe-55 is as common as all of those together.
_NAMED_ODDS = -3.0
_METALS_ODDS = -5.0
_LEAST_EXPLAINED = 0.5  # of the counts in peaks
_WORDS = ((0.995, "sure"), (0.9, "likely"))


class Suggestion(NamedTuple):
    source: str
    lines: list[str]
    pulse_rms: list[float]
    confidence: str  # "sure" or "likely"
    log_odds: float


def _metal_lists(sized: Sized, peaks: Peaks) -> Iterator[tuple[str, ...]]:
    """The likeliest sets of K-alpha lines by their places alone; and each metal alone, if few peaks show."""
    names = [f"{element}K{kind}" for element in (*_LIGHT, *_METALS) for kind in ("Alpha", "Beta")]
    lines = sorted((LINES[name] for name in names if name in LINES), key=lambda line: line.energy)
    measures = sized.estimator.response.measures
    area = np.interp(peaks.position, measures.rms, measures.area)
    assignments = propose(lines, peaks, area, {}, {}, np.zeros(len(lines)))[0]
    lists = (
        tuple(
            line.name
            for line, peak in zip(lines, row, strict=True)
            if peak != ABSENT and "Alpha" in line.name
        )
        for row in assignments[:300]
    )
    yield from itertools.islice((each for each in dict.fromkeys(lists) if len(each) > 1), _METAL_LISTS)
    if np.sort(peaks.counts)[-2:].sum() > _LEAST_EXPLAINED * peaks.counts.sum():
        yield from ((f"{metal}KAlpha", f"{metal}KBeta") for metal in _METALS if metal != "Mn")


def _same_scale(one: Identity, other: Identity) -> bool:
    """Whether most of one's lines are on the same peaks in the other."""
    sizes = {anchor.line: anchor.size for anchor in other.anchors}
    same = [abs(sizes.get(anchor.line, 0) / anchor.size - 1) < 3 * one.peaks.width for anchor in one.anchors]
    return 2 * sum(same) >= len(same)


def suggest(sized: Sized, settings: Settings) -> Suggestion | None:
    measures = sized.estimator.response.measures
    peaks = find_peaks(np.interp(sized.estimator.pulses.size, measures.size, measures.rms))
    if len(peaks.counts) < 2:
        return None
    candidates = [(*_IRON_55, 0.0), *((name, lines, _NAMED_ODDS) for name, lines in _SOURCES.items())]
    candidates += [("x-ray fluorescence", lines, _METALS_ODDS) for lines in _metal_lists(sized, peaks)]
    found = []
    for name, lines, prior in candidates:
        with contextlib.suppress(BuildError):
            identity = name_peaks(
                sized.run, dataclasses.replace(settings, lines=settings.catalogue.parse_list(lines)), {}
            )
            explained = 1 - identity.peaks.counts[identity.strays].sum() / identity.peaks.counts.sum()
            if explained > _LEAST_EXPLAINED and sum(anchor.listed for anchor in identity.anchors) > 1:
                found.append((identity.log_odds + prior, name, identity))
    if not found:
        return None
    odds, name, best = max(found, key=lambda each: each[0])
    agreeing = [each for each, _, identity in found if _same_scale(identity, best)]
    total = np.logaddexp.reduce([0, *(each for each, _, _ in found)])
    chance = best.certainty * float(np.exp(np.logaddexp.reduce(agreeing) - total))
    listed = [anchor for anchor in best.anchors if anchor.listed]
    words = [word for least, word in _WORDS if chance > least]
    if not words:
        return None
    return Suggestion(
        source=name,
        lines=[anchor.line.name for anchor in listed],
        pulse_rms=np.interp([anchor.size for anchor in listed], measures.size, measures.rms).tolist(),
        confidence=words[0],
        log_odds=odds,
    )

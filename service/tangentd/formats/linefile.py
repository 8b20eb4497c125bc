"""A user's own lines, from JSON."""

import difflib
import json
import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from tangentd.errors import FormatError, suggestion
from tangentd.formats.text import read_text
from tangentd.spectra.catalogue import BUILT_IN, Catalogue
from tangentd.spectra.lines import KINDS, MAX_ENERGY_EV, Line, usual_uncertainty

MAX_LINES = 5000
MAX_COMPONENTS = 64
_LISTS = ("energy_eV", "fwhm_eV", "intensity")
_KEYS = (*_LISTS, "peak_eV", "gaussian_sigma_eV", "uncertainty_eV", "kind", "citation")
_REMARKS = ("note", "reference_gaussian_fwhm_eV", "shape_maximum_eV")
_MISSPELT = 0.7  # a key that is less like any of ours is the user's own remark


def read_catalogue(paths: Iterable[Path]) -> Catalogue:
    """The built-in lines and those of the files. Of two with one name, the later stands."""
    return Catalogue(line for path in paths for line in _read(path))


def own_lines(provenance: dict[str, Any]) -> dict[str, Line]:
    """The lines that came from a user's files, in a build and in those that it kept channels of."""
    earlier = own_lines(provenance["previous"]) if "previous" in provenance else {}
    return earlier | {
        name: parse_entry(name, entry) for name, entry in provenance.get("own_lines", {}).items()
    }


def catalogue_of(provenance: dict[str, Any]) -> Catalogue:
    return Catalogue(own.values()) if (own := own_lines(provenance)) else BUILT_IN


def _read(path: Path) -> list[Line]:
    try:
        document = json.loads(read_text(path))
    except (ValueError, RecursionError) as error:
        raise FormatError(f"{path} is not valid JSON: {error}") from None
    entries = document.get("lines") if isinstance(document, dict) else None
    if not isinstance(entries, dict) or not 0 < len(entries) <= MAX_LINES:
        raise FormatError(f'{path}: expected {{"lines": {{NAME: {{...}}}}}} with 1 to {MAX_LINES} lines')
    lines = []
    for name, entry in entries.items():
        try:
            lines.append(parse_entry(name, entry, document.get("citation", "")))
        except FormatError as error:
            raise FormatError(f"{path}: the line {name[:60]!r}: {error}") from None
    return lines


def _number(value: Any, key: str) -> float:
    if type(value) not in (int, float) or not 0 <= value < MAX_ENERGY_EV:
        raise FormatError(f"{key} must be a number from 0 to {MAX_ENERGY_EV:g}, not {str(value)[:30]}")
    return float(value)


def parse_entry(name: str, entry: Any, citation: Any = "") -> Line:
    if not (name[:1].isalpha() and name.isprintable() and len(name) <= 60) or set(name) & set(",;:="):
        raise FormatError("a name starts with a letter, and has up to 60 characters, none of them , ; : or =")
    if not isinstance(entry, dict) or "peak_eV" not in entry:
        raise FormatError("it has no peak_eV")
    for key in entry.keys() - {*_KEYS, *_REMARKS}:
        if difflib.get_close_matches(key.lower(), [known.lower() for known in _KEYS], cutoff=_MISSPELT):
            raise FormatError(f"{key[:60]!r} is no key of a line{suggestion(key, _KEYS)}")
    peak = _number(entry["peak_eV"], "peak_eV")
    lists = [entry.get(key) for key in _LISTS] if entry.keys() & _LISTS else [[peak], [0], [1]]
    columns = [
        [_number(value, key) for value in values] if isinstance(values, list) else []
        for key, values in zip(_LISTS, lists, strict=True)
    ]
    energies, widths, shares = columns
    if not 0 < len(energies) == len(widths) == len(shares) <= MAX_COMPONENTS:
        raise FormatError(f"{', '.join(_LISTS)} must be lists of one length, from 1 to {MAX_COMPONENTS}")
    if not (peak and sum(shares)):
        raise FormatError("peak_eV and the summed intensity must be above 0")
    if max(abs(energy / peak - 1) for energy in energies) > 0.2:
        raise FormatError("every energy_eV must lie within 20% of peak_eV: are they all in eV?")
    kind = str(entry.get("kind", "unpublished" if any(widths) else "position"))
    if kind not in KINDS:
        raise FormatError(f"kind must be one of {', '.join(KINDS)}{suggestion(kind, KINDS)}")
    total = 1 if math.isclose(sum(shares), 1, abs_tol=1e-4) else sum(shares)
    return Line(
        name,
        peak,
        tuple(zip(energies, widths, [share / total for share in shares], strict=True)),
        _number(entry.get("gaussian_sigma_eV", 0), "gaussian_sigma_eV"),
        _number(entry.get("uncertainty_eV", usual_uncertainty(kind, peak)), "uncertainty_eV"),
        kind,
        str(entry.get("citation", citation))[:300],
    )


def entry_of(line: Line) -> dict[str, Any]:
    """A line as a file would give it."""
    return {
        "peak_eV": line.energy,
        **dict(zip(_LISTS, map(list, zip(*line.parts, strict=True)), strict=True)),
        "gaussian_sigma_eV": line.sigma,
        "uncertainty_eV": line.uncertainty,
        "kind": line.kind,
        "citation": line.source,
    }

"""The lines that can show a bank's gain, and how far each can be relied on."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tangentd.arrays import Floats, Ints
from tangentd.bank import ChannelFilter
from tangentd.errors import TangentdError
from tangentd.events import FWHM_PER_SIGMA
from tangentd.spectra.catalogue import Catalogue
from tangentd.spectra.lines import Line
from tangentd.summary import watched_lines

MAX_TRACKED = 16
AUTO = "auto"
_MOST_CALIBRATION_LINES = 32
_CLEAR = 0.006  # of its energy: a K-beta any nearer to another line is left out
_SAME = 1e-3  # of its energy: a tracked line this near to a calibration line takes its place
# The rms shift of a line from one sample to another, in eV.
_VALENCE_SHIFT = 1.0  # a soft line, which comes from the bonding electrons; or a peak of unknown origin
_CORE_SHIFT = 0.6
_NO_SHIFT = 0.02  # a gamma ray, an ion's line, or a peak that the user has named
BEYOND_CHEMISTRY = 3.0  # times those: no sample moves a line so far
_SHAPE_ERROR = 0.06  # of a line's width: how well its tabulated shape can place it


class Choice(NamedTuple):
    """What `--track` asks for."""

    corrects: bool  # otherwise the gain is only watched
    named: tuple[Line, ...]


def parse_choice(track: Iterable[str | float] | str, catalogue: Catalogue) -> Choice:
    items = [part for item in ([track] if isinstance(track, str) else track) for part in _parts(item)]
    named = catalogue.parse_list([item for item in items if str(item).strip().lower() != AUTO])
    return Choice(corrects=any(str(item).strip() for item in items), named=named)


def _parts(item: str | float) -> list[str | float]:
    return list(item.split(",")) if isinstance(item, str) else [item]


def check_tracked(lines: Sequence[Line], channels: Sequence[ChannelFilter]) -> None:
    if len(lines) > MAX_TRACKED:
        raise TangentdError(f"at most {MAX_TRACKED} lines can be tracked")
    low = min(channel.limits.energy_low for channel in channels)
    high = max(channel.limits.energy_high for channel in channels)
    for line in lines:
        if not low < line.energy < high:
            raise TangentdError(
                f"{line.name} cannot be tracked: the bank is trusted from {low:.0f} to {high:.0f} eV"
            )


@dataclass(frozen=True)
class References:
    """L lines, in order of energy, as an array sees them. Each array is (L,), and energies are in eV."""

    lines: tuple[Line, ...]
    names: tuple[str, ...]  # as the bank has them
    energy: Floats
    chemistry: Floats  # the rms shift in a sample whose chemistry moves the line
    alpha: Ints  # for a K-beta, which line is its K-alpha; for any other, itself
    sigma: Floats  # the usual channel's standard deviation
    place: Floats  # where the bank's scale put the line's centroid
    place_error: Floats


def _calibration_lines(channels: Sequence[ChannelFilter], catalogue: Catalogue) -> dict[str, Line]:
    """By their names in the bank."""
    listed = {line["name"]: line["energy"] for c in channels for line in watched_lines(c.summary)}
    names = sorted(listed, key=listed.__getitem__)
    lines = {}
    for name in names[:: -(-len(names) // _MOST_CALIBRATION_LINES) or 1]:
        try:
            line = catalogue.parse(name)
        except TangentdError:
            line = Line(name, listed[name])
        lines[name] = catalogue.lookalike(line) or line
    return lines


def _all_lines(
    channels: Sequence[ChannelFilter], named: Sequence[Line], catalogue: Catalogue
) -> dict[str, Line]:
    lines = _calibration_lines(channels, catalogue)
    for line in (catalogue.lookalike(line) or line for line in named):
        same = [name for name, other in lines.items() if abs(other.energy / line.energy - 1) < _SAME]
        if not (same and lines[same[0]].components):
            lines[same[0] if same else line.name] = line
    highest = max(channel.limits.energy_high for channel in channels)
    for beta in filter(None, [catalogue.beta_of(line) for line in lines.values()]):
        if beta.energy < highest and all(abs(beta.energy / o.energy - 1) > _CLEAR for o in lines.values()):
            lines[beta.name] = beta
    return dict(sorted(lines.items(), key=lambda item: item[1].energy))


def _chemistry(line: Line, named: Sequence[Line]) -> float:
    if line.has_width:
        return _VALENCE_SHIFT if line.kind == "empirical" else _CORE_SHIFT
    fixed = line.kind or any(abs(other.energy / line.energy - 1) < _SAME for other in named)
    return _NO_SHIFT if fixed else _VALENCE_SHIFT


def references(channels: Sequence[ChannelFilter], named: Sequence[Line], catalogue: Catalogue) -> References:
    """The calibration lines, the `named` ones, and the K-beta of each K-alpha."""
    by_name = _all_lines(channels, named, catalogue)
    lines = tuple(by_name.values())
    energy = np.array([line.energy for line in lines])
    sigma = np.median([np.interp(energy, c.by_size.energy, c.by_size.sigma) for c in channels], axis=0)
    scale_error = np.median([channel.summary.get("scale_error", 0) for channel in channels])
    place = energy.copy()
    error = np.hypot([line.uncertainty for line in lines], scale_error / 2)
    watched = [line for channel in channels for line in watched_lines(channel.summary)]
    for number, (name, line) in enumerate(by_name.items()):
        if seen := [each for each in watched if each["name"] == name]:
            place[number] += np.mean([each["residual"] for each in seen])
            error[number] = np.mean([each["error"] for each in seen]) / np.sqrt(len(seen))
            if not line.has_width:  # then any width that it has is in what was observed
                observed = np.median([each["fwhm_observed"] or 0 for each in seen]) / FWHM_PER_SIGMA
                sigma[number] = max(sigma[number], observed)
    natural = np.array([sum(fwhm * share for _, fwhm, share in line.parts) for line in lines])
    alphas = {catalogue.beta_of(line): number for number, line in enumerate(lines)}
    return References(
        lines=lines,
        names=tuple(by_name),
        energy=energy,
        chemistry=np.array([_chemistry(line, named) for line in lines]),
        alpha=np.array([alphas.get(line, number) for number, line in enumerate(lines)]),
        sigma=sigma,
        place=place,
        place_error=np.hypot(error, _SHAPE_ERROR * np.hypot(sigma, natural / 2)),
    )

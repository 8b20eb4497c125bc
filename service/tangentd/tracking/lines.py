"""The lines that can show a bank's gain, and how far each can be relied on."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tangentd.arrays import Floats, Ints, Mask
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
_NO_SHIFT = 0.02  # a gamma ray, an ion's line, or a peak that the user vouches for
_STRANGER_SHARE = 0.1  # the chance that another line of the catalogue is in the spectrum
_STRANGER_WIDTHS = 1.0  # how well the shape of one line places another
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
    """L lines, in order of energy, for C channels. Energies are in eV."""

    lines: tuple[Line, ...]
    names: tuple[str, ...]  # as the bank has them
    energy: Floats  # (L,)
    chemistry: Floats  # (L,): the rms shift from one sample to another
    broad: Mask  # (L,): it has a width of its own, unlike a beam
    known: Mask  # (L,): its shape is the same in any sample, so that a peak of that shape is this line
    alpha: Ints  # (L,): for a K-beta, which line is its K-alpha; for any other, itself
    sigma: Floats  # (C, L): the detector's standard deviation
    home: Floats  # (C, L): where the bank's scale put the line, less its energy
    home_error: Floats  # (C, L)
    strangers: Floats  # the energies of the catalogue's other lines, broad or narrow as these are

    def stranger_density(self, log_energy: Floats, width: Floats) -> Floats:
        """The density of foreign peaks that the catalogue suggests, near a line of this `width`."""
        spread = _STRANGER_WIDTHS * width[..., None]
        apart = (log_energy[..., None] - np.log(self.strangers)) / spread
        density = np.exp(-0.5 * np.minimum(apart**2, 100)) / (np.sqrt(2 * np.pi) * spread)
        return _STRANGER_SHARE * density.sum(axis=-1)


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


def _chemistry(line: Line, vouched_for: bool) -> float:
    if line.has_width:
        return _VALENCE_SHIFT if line.kind == "empirical" else _CORE_SHIFT
    return _NO_SHIFT if line.kind or vouched_for else _VALENCE_SHIFT


def references(channels: Sequence[ChannelFilter], named: Sequence[Line], catalogue: Catalogue) -> References:
    """The calibration lines, the `named` ones, and the K-beta of each K-alpha."""
    by_name = _all_lines(channels, named, catalogue)
    lines = tuple(by_name.values())
    energy = np.array([line.energy for line in lines])
    vouched_for = [any(abs(other.energy / line.energy - 1) < _SAME for other in named) for line in lines]
    sigma = np.array([np.interp(energy, c.by_size.energy, c.by_size.sigma) for c in channels])
    home = np.zeros(sigma.shape)
    error = np.zeros(sigma.shape)
    for slot, channel in enumerate(channels):
        seen = {line["name"]: line for line in watched_lines(channel.summary)}
        for column, (name, line) in enumerate(by_name.items()):
            if name not in seen:
                error[slot, column] = np.hypot(line.uncertainty, channel.summary.get("scale_error", 0) / 2)
                continue
            home[slot, column] = seen[name]["residual"]
            error[slot, column] = seen[name]["error"]
            if not line.has_width:  # then any width that it has is in what was observed
                observed = (seen[name]["fwhm_observed"] or 0) / FWHM_PER_SIGMA
                sigma[slot, column] = max(sigma[slot, column], observed)
    natural = np.array([sum(fwhm * share for _, fwhm, share in line.parts) for line in lines])
    chemistry = np.array(list(map(_chemistry, lines, vouched_for)))
    alphas = {catalogue.beta_of(line): number for number, line in enumerate(lines)}
    natures = {line.has_width for line in lines}
    strangers = [line for line in catalogue.lines if line not in lines and line.has_width in natures]
    return References(
        lines=lines,
        names=tuple(by_name),
        energy=energy,
        chemistry=chemistry,
        broad=np.array([line.has_width for line in lines]),
        known=chemistry < _VALENCE_SHIFT,
        alpha=np.array([alphas.get(line, number) for number, line in enumerate(lines)]),
        sigma=sigma,
        home=home,
        home_error=np.hypot(error, _SHAPE_ERROR * np.hypot(sigma, natural / 2)),
        strangers=np.array([line.energy for line in strangers]),
    )

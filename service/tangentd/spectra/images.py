"""An image of channel against energy, in which a misaligned channel stands out."""

from typing import NamedTuple

import numpy as np

from tangentd.arrays import Floats, Ints

_REACH = 0.008  # each way from the strongest line, as a share of its energy
_LEAST_REACH_EV = 15.0


class Image(NamedTuple):
    channels: Ints
    edges: Floats
    counts: Floats  # (channels, bins)


def around_strongest(energies: Floats) -> tuple[float, float]:
    if not len(energies := energies[(energies > 1) & (energies < 1e8)]):
        return 0.0, 1000.0
    counts = np.bincount((np.log(energies) / (_REACH / 4)).astype(np.intp))
    energy = float(np.exp((counts.argmax() + 0.5) * _REACH / 4))
    reach = max(_REACH * energy, _LEAST_REACH_EV)
    return energy - reach, energy + reach


def channel_image(
    numbers: Ints, channels: Ints, energies: Floats, span: tuple[float, float], bins: int
) -> Image:
    """`numbers` are the rising channels to show, and `channels` are the events'."""
    edges = np.linspace(*span, bins + 1)
    inside = (energies >= edges[0]) & (energies < edges[-1]) & np.isin(channels, numbers)
    cells = (
        np.searchsorted(numbers, channels[inside]) * bins
        + np.searchsorted(edges, energies[inside], "right")
        - 1
    )
    return Image(
        numbers, edges, np.bincount(cells, minlength=len(numbers) * bins).reshape(-1, bins).astype(float)
    )

"""Where the tracker itself sees a channel's lines in the calibration run.

No tabulated shape is exact, so that is a little off their energies. Later sightings are compared with these.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

from tangentd.arrays import Floats
from tangentd.bank import ChannelFilter
from tangentd.calibration.scale import Scale
from tangentd.spectra.catalogue import Catalogue
from tangentd.summary import WatchedLine, watched_lines
from tangentd.tracking.lines import references
from tangentd.tracking.sighting import Shapes

_OWN_WIDTHS = 1.0  # a sighting any further off is of something else


def with_watched_lines(
    channel: ChannelFilter,
    energies: Floats,
    scale: Scale,
    catalogue: Catalogue,
    earlier: Sequence[WatchedLine] = (),
) -> ChannelFilter:
    """`earlier` lines are from a calibration before this one, and stay watched."""
    carried = [line | {"residual": 0.0, "error": float(scale.error_at(line["energy"]))} for line in earlier]
    listed = watched_lines(channel.summary | {"watched": []})
    known = list({line["name"]: line for line in (*carried, *listed)}.values())
    found = references(
        [dataclasses.replace(channel, summary=channel.summary | {"watched": known})], (), catalogue
    )
    shapes = Shapes(found)
    cells = np.arange(len(found.lines))
    sightings = shapes.sight_among(cells, energies - (found.energy + found.home[0])[:, None])
    by_name = {line["name"]: line for line in known}
    for cell in cells[sightings.found & (np.abs(sightings.offset) < _OWN_WIDTHS * shapes.width)]:
        name = found.names[cell]
        by_name[name] = {
            "name": name,
            "energy": float(found.energy[cell]),
            "residual": float(found.home[0, cell] + sightings.offset[cell]),
            "error": float(sightings.error[cell]),
            "fwhm_observed": by_name[name]["fwhm_observed"] if name in by_name else None,
        }
    return dataclasses.replace(channel, summary=channel.summary | {"watched": list(by_name.values())})

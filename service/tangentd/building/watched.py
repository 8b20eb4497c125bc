"""Where the tracker itself sees a channel's lines in the calibration run.

No tabulated shape is exact, so that is a little off their energies. Later ones are compared with it.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

from tangentd.arrays import Floats
from tangentd.bank import ChannelFilter
from tangentd.calibration.scale import Scale
from tangentd.spectra.catalogue import Catalogue
from tangentd.summary import WatchedLine, watched_lines
from tangentd.tracking.centroids import Shapes
from tangentd.tracking.lines import references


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
    centroids = shapes.centroids(np.arange(len(found.lines)), shapes.windows(energies)[0])
    by_name = {line["name"]: line for line in known}
    for number in np.flatnonzero(centroids.found & (np.abs(centroids.offset) < shapes.width)):
        name = found.names[number]
        by_name[name] = {
            "name": name,
            "energy": float(found.energy[number]),
            "residual": float(found.place[number] - found.energy[number] + centroids.offset[number]),
            "error": float(centroids.error[number]),
            "fwhm_observed": by_name[name]["fwhm_observed"] if name in by_name else None,
        }
    return dataclasses.replace(channel, summary=channel.summary | {"watched": list(by_name.values())})

"""Mixed batches."""

import numpy as np

from altering import assert_same_energies
from tangentd.filtering.engine import Engine
from tangentd.formats.ljh import open_ljh
from tangentd.records import Records


def test_channels_of_different_geometry_share_a_batch(sim, bessy, aps):
    runs = [
        (sim.bank.channels[2], sim.file(2)),
        (bessy.bank.channels[4219], bessy.pulses),
        (aps.bank.channels[1], aps.pulses),
    ]
    headers, samples = zip(*(open_ljh(path).read(0, 100) for _, path in runs), strict=True)
    order = np.argsort(np.sort(np.random.default_rng(0).random((3, 100))).ravel())  # each channel's in turn
    padded = [np.pad(rows, ((0, 0), (0, 1024 - rows.shape[1]))) for rows in samples]
    records = Records(np.concatenate(headers), np.concatenate(padded))[order]
    events, _ = Engine([channel for channel, _ in runs]).filter(order // 100, records)
    assert_same_energies(
        events, np.concatenate([sim.events[1500:1600], bessy.events[:100], aps.events[:100]])[order]
    )

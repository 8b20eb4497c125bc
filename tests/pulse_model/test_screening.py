"""Spoilt records are known with no model, even when they are most of the run."""

import numpy as np
import pytest

from tangentd.pulse_model.screening import Fault, learn_screen
from tangentd.simulation.runs import Simulation

SAMPLE = np.arange(1024)
RNG = np.random.default_rng(0)
DAMAGE = {
    Fault.SECOND_PULSE: lambda rows: (
        rows + [0.2 * np.roll(row - 9000, RNG.integers(30, 700)) for row in rows]
    ),
    Fault.TAIL: lambda rows: rows + RNG.uniform(60, 3000, (len(rows), 1)) * np.exp(-SAMPLE / 150),
    Fault.FLUX_SLIP: lambda rows: rows - 4096 * (SAMPLE > 258),
    Fault.CLIPPED: lambda rows: np.minimum(9000 + 2 * (rows - 9000), 25_000),
}


@pytest.mark.parametrize("fault", DAMAGE, ids=lambda fault: fault.name)
def test_seven_records_in_ten_are_spoilt(fault):
    simulation = Simulation(1, 1000, continuum=0)
    records, spoilt = next(simulation.records(simulation.truth(1)))[1].astype(float), np.arange(1000) % 10 < 7
    records[spoilt] = DAMAGE[fault](records[spoilt])
    raw, gaps = np.rint(records).astype(np.uint16), np.full((1000, 2), np.inf)
    screen = learn_screen(raw, gaps, 4096)
    faults = screen.faults(raw, gaps)
    assert (faults[spoilt] != Fault.NONE).all() and np.mean(faults[spoilt] == fault) > 0.95
    assert np.mean(faults[~spoilt] == Fault.NONE) > 0.98 and not screen.outline.signed

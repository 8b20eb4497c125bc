"""The gain's history within a calibration run."""

import numpy as np

from tangentd.bank import CORRECTION_TERMS
from tangentd.calibration.anchors import Anchor
from tangentd.calibration.corrections import LonePulses
from tangentd.calibration.history import Stretches
from tangentd.calibration.procedure import calibrate
from tangentd.calibration.scale import Measures
from tangentd.pulse_model.assembly import GRID
from tangentd.spectra.catalogue import BUILT_IN


def test_a_step_that_no_line_spans_leaves_the_uncertainty_finite():
    rng = np.random.default_rng(0)
    lines = BUILT_IN.parse_list("1000 1500 2000 2500")
    on_lines = rng.choice([line.energy for line in lines], 2000) + rng.standard_normal(2000)
    size = np.append(on_lines, rng.uniform(100, 900, 100)) / 3000
    stretches = Stretches(np.array([0, 2000]), np.array([0, 1]), np.array([0.003, 0]))
    pulses = LonePulses(np.arange(len(size)), size, np.zeros((len(size), CORRECTION_TERMS)), stretches)
    anchors = [Anchor(line, line, line.energy / 3000, 0.2, 2, 500) for line in lines]
    found = calibrate(anchors, Measures(GRID, GRID, GRID, GRID, 0 * GRID + 1 / 3000), BUILT_IN, pulses)
    assert np.abs(found.energies - 3000 * size).max() < 1
    assert found.scale.error_at(2000) < 0.01 * 2000

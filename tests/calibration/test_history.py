"""A calibration run's stretches, from the sizes of its pulses alone."""

import numpy as np
import pytest

from accuracy import drawn
from tangentd.calibration.history import find_stretches
from tangentd.simulation.runs import K_ALPHA

COUNT = 2200
PLACES = np.arange(COUNT)
THROUGH = np.linspace(0, 1, COUNT)
STEPS = {
    "one": 0.005 * (THROUGH < 0.4),
    "two": 0.02 * (THROUGH < 0.2) - 0.006 * (THROUGH < 0.7),
}


def logs(seed, mixed=True):
    rng = np.random.default_rng(seed)
    energies = np.concatenate([rng.permutation(drawn(line, 4, 400, rng)) for line in K_ALPHA])
    return np.log(np.abs(rng.permutation(energies) if mixed else energies))


@pytest.mark.parametrize("steps", STEPS)
def test_steps_are_found_against_the_end(steps):
    error = find_stretches(PLACES, logs(0) + STEPS[steps], 0.03).log_gain_at(PLACES) - STEPS[steps]
    assert error[-1] == 0 and np.quantile(np.abs(error), 0.9) < 4e-4


@pytest.mark.parametrize("mixed", [True, False], ids=["one source", "one after another"])
def test_no_step_is_invented_in_a_steady_run(mixed):
    assert not any(find_stretches(PLACES, logs(seed, mixed), 0.03).steps for seed in range(20))


def test_a_step_that_the_baseline_explains_is_left_to_the_drift_correction():
    baseline = 200.0 * (THROUGH < 0.4)
    found = find_stretches(PLACES, logs(1) + 2.5e-5 * baseline, 0.03, baseline)
    assert not found.steps and found.baseline_slope == pytest.approx(2.5e-5, rel=0.1)


def test_a_neighbouring_elements_lines_are_no_change_of_gain():
    rng, count = np.random.default_rng(0), 4000
    first, second = (rng.choice(lines, count) for lines in ([8.6, 8.8, 9.1], [8.61, 8.81, 9.11]))
    changing = np.where(np.arange(count) < 2000, first, second)
    values = np.where(rng.random(count) < 0.6, rng.choice([8.3, 8.47], count), changing)
    assert not find_stretches(np.arange(count), values + 5e-4 * rng.standard_normal(count), 0.03).steps


def test_a_broad_peak_that_moves_a_little_is_no_step():
    """The sharp lines of another source set the width by which a step is judged."""
    steps = 0
    for seed in range(20):
        rng = np.random.default_rng(seed)
        sharp = rng.choice([8.3, 8.47, 8.6], 2000) + 5e-4 * rng.standard_normal(2000)
        broad = [rng.normal(centre, 3e-3, 150) for centre in (7.001, 7.0)]
        values = np.concatenate([broad[0], sharp, broad[1]])
        steps += find_stretches(np.arange(len(values)), values, 0.03).steps
    assert steps == 0

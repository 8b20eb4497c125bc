"""The gain's history, from energies alone."""

import numpy as np
import pytest

from accuracy import drawn
from tangentd.calibration.history import STEADY, fit_history
from tangentd.simulation.runs import K_ALPHA

COUNT = 2200
PLACES, THROUGH = np.arange(COUNT), np.linspace(0, 1, COUNT)
PATHS = {
    "step": 0.005 * (THROUGH < 0.4),
    "drift": 0.003 * (THROUGH - 1),
    "two steps": 0.02 * (THROUGH < 0.2) - 0.004 * (THROUGH < 0.7),
    "settling": 0.004 * (np.exp(-5 * THROUGH) - np.exp(-5)),
}


def logs(seed, mixed=True):
    rng = np.random.default_rng(seed)
    energies = np.concatenate([rng.permutation(drawn(line, 4, 400, rng)) for line in K_ALPHA])
    return np.log(np.abs(rng.permutation(energies) if mixed else energies))


@pytest.mark.parametrize("path", PATHS)
def test_the_path_is_found_and_ends_at_zero(path):
    error = fit_history(PLACES, logs(0) + PATHS[path], 0.03).at(PLACES) - PATHS[path]
    assert error[-1] == pytest.approx(0, abs=1e-12) and np.quantile(np.abs(error), 0.9) < 2.5e-4


@pytest.mark.parametrize("mixed", [True, False], ids=["one source", "one after another"])
def test_a_steady_run_is_left_alone(mixed):
    assert sum(fit_history(PLACES, logs(seed, mixed), 0.03) is not STEADY for seed in range(20)) <= 1


def test_what_the_baseline_explains_is_left_to_the_drift_correction():
    baseline = 50 * np.sin(20 * THROUGH)
    history = fit_history(PLACES, logs(1) + 2e-5 * baseline + PATHS["step"], 0.03, baseline)
    assert np.quantile(np.abs(history.at(PLACES) - PATHS["step"]), 0.9) < 2.5e-4


def test_a_neighbouring_elements_lines_are_no_change_of_gain():
    rng, count = np.random.default_rng(0), 4000
    own = np.where(
        np.arange(count) < 2000,
        *(rng.choice(lines, count) for lines in ([8.6, 8.8, 9.1], [8.61, 8.81, 9.11])),
    )
    values = np.where(
        rng.random(count) < 0.6, rng.choice([8.3, 8.47], count), own
    ) + 5e-4 * rng.standard_normal(count)
    assert np.abs(fit_history(np.arange(count), values, 0.03).at(np.arange(count))).max() < 3e-4

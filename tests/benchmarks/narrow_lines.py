"""A real night's drift, and noise that changes during a pulse. With --write, it fills docs/results.md."""

import argparse
import os
import tempfile
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from scipy import linalg

from accuracy import DATA, built, unseen
from real_runs import K_ALPHAS, RUNS
from tables import markdown, publish
from tangentd import Flag, apply_bank, build_bank
from tangentd.calibration.profiles import Window, blended, position
from tangentd.simulation.runs import Simulation
from tangentd.spectra.catalogue import BUILT_IN

EBIT_2018, EBIT_2024 = RUNS["EBIT 2018"].pulses[0], RUNS["EBIT 2024"].pulses[0]


def night(bank, track, causal=False):
    """Each K-alpha's error in eV over EBIT 2024's last two and a half hours."""
    events = apply_bank(bank, DATA / EBIT_2024, track=track, causal=causal)
    events = events[events["flags"] & ~np.uint32(Flag.GAIN_CHANGED) == 0]  # to show the drift that is flagged
    late = events["energy"][events["time_ns"] > events["time_ns"][-1] - 9000e9]
    lines = [BUILT_IN.parse(name) for name in K_ALPHAS]
    betas = [(BUILT_IN.beta_of(line), 0.2) for line in lines if BUILT_IN.beta_of(line)]  # V's lies under Cr
    windows = [Window(line, late - line.energy, 1.8, 22) for line in lines]
    scans = [
        w.scan(blended(line, betas, (-25, 25)) if line.energy > 3000 else line, np.ones(1))
        for w, line in zip(windows, lines, strict=True)
    ]
    return np.array([position(*scan) for scan in scans])


def tracking():
    bank = build_bank(DATA / EBIT_2024, None, K_ALPHAS, states=("START",))
    rows = [
        (name, *(f"{error:+.1f} ± {doubt:.1f}" for error, doubt in both))
        for name, *both in zip(
            K_ALPHAS, night(bank, ()), night(bank, "auto", True), night(bank, "auto"), strict=True
        )
    ]
    return markdown(("Line", "Without tracking", "`--track auto --causal`", "`--track auto`"), rows)


CHANGING = {
    "Stationary": {},
    "Falls to a third at the top": {"quieting": 0.67},
    "Five times the white noise added on the rise": {"onset_noise": 5},
    "Both": {"quieting": 0.67, "onset_noise": 5},
}


def true_bound(simulation, energy):
    """The least standard deviation possible, from the simulator's true covariance during a pulse."""
    geometry, variances = simulation.geometry, []
    stationary = linalg.toeplitz(simulation.tes.autocovariance(geometry))
    for onset in geometry.presamples + np.linspace(-0.2, 0.6, 5):
        pulses = simulation.tes.pulses(
            geometry, energy + np.array([[0], [1], [0]]), onset + np.array([[0], [0], [1e-3]])
        )
        (factor,), (added,) = simulation.noise_shape(pulses[:1], 1)
        covariance = stationary * np.outer(factor, factor) + np.diag(added**2 + 1 / 12)
        free = np.vstack([pulses[1:] - pulses[0], np.ones(geometry.samples)])
        variances.append(np.linalg.inv(free @ linalg.solve(covariance, free.T, assume_a="pos"))[0, 0])
    return float(np.sqrt(np.mean(variances)))


def in_changing_noise(options, energies=(5899, 6930, 8048), pulses=10_000, count=6000):
    """At each energy: the scatter over the bound, over `energy_sigma`, and over the optimal filter's."""
    with tempfile.TemporaryDirectory() as scratch:
        bank = built(Simulation(1, pulses, **options), Path(scratch))
    rows = []
    for energy in energies:
        simulation = Simulation(
            1, count, continuum=1, continuum_range=(energy - 30, energy + 30), seed=energy, **options
        )
        truth, events = unseen(bank, simulation)
        own, rival = ((events[name] - truth["energy"]).std() for name in ("energy", "energy_optimal"))
        rows.append(own / np.array([true_bound(simulation, energy), events["energy_sigma"].mean(), rival]))
    return np.transpose(rows)


def changing_noise():
    rows = [
        (name, *(", ".join(f"{value:.2f}" for value in row) for row in in_changing_noise(options)))
        for name, options in CHANGING.items()
    ]
    return markdown(("Noise", "Over the bound", "Over `energy_sigma`", "Over the optimal filter's"), rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (tracking, changing_noise)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)} (default: all)")
    parser.add_argument("--write", action="store_true", help="put the results into docs/")
    options = parser.parse_args()
    for part in options.parts or parts:
        publish("results.md", part, parts[part](), options.write)

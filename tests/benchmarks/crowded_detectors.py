"""Recovery on random detectors: time constants, ringing, saturation, record lengths and the two rates."""

import argparse
import dataclasses
import multiprocessing
import os
import tempfile
from pathlib import Path
from typing import NamedTuple

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

import crowding
from accuracy import built
from tables import markdown, publish
from tangentd import Flag, TangentdError
from tangentd.events import FWHM_PER_SIGMA
from tangentd.records import Geometry
from tangentd.simulation.runs import Simulation
from tangentd.simulation.tes import Tes

PERIOD_S = 6.4e-6
LEAST_EVENTS = 20  # in a class


class Outcome(NamedTuple):
    refused: bool = False
    doubted: bool = False
    good: float = 0.0  # of the photons
    out: float = 0.0  # of the good events, by over 4 sigma
    bias: float = 0.0  # in FWHM, of the worst class, beyond twice its counting error


def drawn(seed):
    """A calibration run, and an experiment at up to ten times its rate."""
    rng, usual = np.random.default_rng([22, seed]), Tes()
    larger = np.exp(rng.uniform(np.log(0.85), np.log(2.5)))  # and so the less saturated
    tes = Tes(
        heat_capacity=usual.heat_capacity * larger,
        conductance=usual.conductance * larger,
        inductance=usual.inductance * rng.uniform(0.5, 1.15),
        slow_capacity=rng.choice([0, 0.3, 0.6, 1.2]),
        slow_time_s=rng.uniform(500, 1500) * PERIOD_S,
    )
    if rng.random() < 0.7:  # otherwise it is left to ring, more or less
        tes = tes.with_fall_time(rng.uniform(50, 220) * PERIOD_S)
    samples, rate = int(rng.choice([512, 768, 1024])), rng.choice([10, 30, 100])
    calibration = Simulation(
        channels=1,
        pulses=5000,
        geometry=Geometry(samples, samples // 4, PERIOD_S),
        rate_hz=rate,
        trigger=str(rng.choice(["contaminated", "short"])),
        continuum_range=(5500, 8900),
        tes=tes,
        seed=seed,
    )
    faster = min(rate * rng.choice([1, 3, 10]), 200)
    return calibration, dataclasses.replace(calibration, rate_hz=faster, pulses=6000, seed=seed + 1000)


def outcome(seed):
    calibration, experiment = drawn(seed)
    with tempfile.TemporaryDirectory() as scratch:
        try:
            channel = built(calibration, Path(scratch)).channels[1]
        except TangentdError:
            return Outcome(refused=True)
    return judged(channel, experiment)


def judged(channel, experiment):
    truth, records = crowding.recorded(experiment)
    events, _ = crowding.filtered(channel, records)
    pull = (events["energy"] - truth["energy"]) / events["energy_sigma"]
    good, degraded = events["flags"] == 0, events["flags"] == Flag.DEGRADED.value
    gaps = np.diff(truth["frame"], prepend=-(10**6), append=10**12)
    biases = [0]
    for labels in (events["grade"], np.log2(gaps[:-1]) // 0.25, np.log2(gaps[1:]) // 0.5):
        for among in ((labels == label) & kind for label in np.unique(labels) for kind in (good, degraded)):
            if among.sum() >= LEAST_EVENTS:
                biases.append((abs(np.median(pull[among])) - 2.5 / among.sum() ** 0.5) / FWHM_PER_SIGMA)
    return Outcome(
        doubted=bool(channel.summary["doubts"]),
        good=float(good.sum() / experiment.pulses),
        out=float(np.sum(abs(pull[good]) > 4) / max(good.sum(), 1)),
        bias=float(max(biases)),
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=100)
    parser.add_argument("--write", action="store_true", help="put the results into docs/")
    options = parser.parse_args()
    seeds, outcomes = range(options.first, options.first + options.count), []
    with multiprocessing.Pool() as workers:
        for seed, each in zip(seeds, workers.imap(outcome, seeds), strict=True):
            print(seed, *(f"{name} {value:.3g}" for name, value in each._asdict().items()), flush=True)
            outcomes.append(each)
    refused, _, good, out, bias = np.array(outcomes).T
    cells = {
        "Detectors": len(outcomes),
        "Builds refused": int(refused.sum()),
        "Median share of photons that are good": f"{np.median(good):.0%}",
        "With a class biased by over a third of a FWHM": f"{np.sum(bias > 1 / 3)} (worst: {bias.max():.2f})",
        "With over 1% of good events 4 sigma out": f"{np.sum(out > 0.01)} (worst: {out.max():.1%})",
    }
    publish("results.md", "crowded_detectors", markdown(cells, [cells.values()]), options.write)

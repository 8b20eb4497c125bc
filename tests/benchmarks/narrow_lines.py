"""Narrow real lines beside mass2's figures. With --write, it regenerates the tables in docs/results.md."""

import argparse
import os
import tempfile
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from scipy import linalg, optimize

from accuracy import DATA, built, unseen
from tables import markdown, met, publish
from tangentd import apply_bank, build_bank
from tangentd.calibration.profiles import Window, blended, position
from tangentd.events import FWHM_PER_SIGMA
from tangentd.formats.off import OffFile
from tangentd.formats.runs import open_records, states_beside
from tangentd.simulation.runs import Simulation
from tangentd.spectra.catalogue import BUILT_IN

EBIT_2018, EBIT_2024 = "ebit/20181205_BCDEFGHI_chan1.off", "ebit/20240722_run0006_chan1.off"
K_ALPHAS = [f"{element}KAlpha" for element in ("Mg", "Al", "Cl", "Sc", "V", "Cr", "Mn", "Co", "Cu")]
TRACKED = ("AlKAlpha", "ScKAlpha", "MnKAlpha", "CuKAlpha")
# Each line, and the experiment states in which it is measured.
NARROW_2018 = dict.fromkeys((922.02, 1021.8), "B") | dict.fromkeys(
    (1562.9, 1629.8, 1764.6, 2112.2, 2179.7), "CG"
)
NARROW_2024 = dict.fromkeys((1562.9, 1764.6, 2179.7), "A") | dict.fromkeys((1621, 1792, 1832, 2260), "CD")
# Pulses, noise, calibration lines, narrow lines, folds, half of the window, mass2's width and the target.
RUNS = {
    "EBIT 2018": (
        EBIT_2018,
        None,
        (922.02, 1021.8, 1562.9, 1764.6, 2112.2, 2179.7, 2878.2, 3139.58),
        NARROW_2018,
        2,
        8,
        "4.08 ± 0.08",
        1.03 * 4.08,
    ),
    "EBIT 2024": (EBIT_2024, None, K_ALPHAS, NARROW_2024, 2, 8, "4.13 ± 0.09", 1.03 * 4.13),
    "APS": (
        "aps/regress_chan1.ljh",
        "aps/regress_noise_chan1.ljh",
        (600,),
        {600: ""},
        10,
        3,
        "1.27 ± 0.07",
        1.30,
    ),
}
# Most of this run's peaks are not in its list, so two are placed by their pulse rms.
PLACED = {Path(EBIT_2018).name: {(None, "922.02"): 1528, (None, "2179.7"): 3537}}


def held_out(pulses, noise, lines, folds):
    """Events from banks that never saw them, less the history of gain that each bank found."""
    file, data = open_records(pulses), pulses.read_bytes()
    start, dtype = (
        (file.header_bytes, file.record_dtype)
        if isinstance(file, OffFile)
        else (file.header.size, file.header.record_dtype)
    )
    rows, places, events = np.frombuffer(data, dtype, file.count, start), np.arange(file.count), []
    with tempfile.TemporaryDirectory() as scratch:
        for fold in range(folds):
            (part := Path(scratch) / pulses.name).write_bytes(
                data[:start] + rows[places % folds != fold].tobytes()
            )
            bank = build_bank(part, noise, lines, peaks=PLACED.get(pulses.name, {}))
            own, history = apply_bank(bank, pulses), bank.channels[file.channel].diagnostics.gain_history
            for name in ("energy", "energy_optimal"):
                own[name] /= np.interp(places, np.linspace(0, file.count, len(history)), history)
            events.append(own[fold::folds])
    events = np.concatenate(events)
    return events[events["flags"] == 0]


def pooled_width(energies, lines, reach):
    """The FWHM of Gaussians of one width on flat backgrounds, within `reach` of each line."""
    groups = []
    for line in lines:
        for _ in range(3):
            line = np.median(energies[np.abs(energies - line) < reach * 0.6])
        groups.append(energies[np.abs(energies - line) < reach].astype(float) - line)

    def cost(sigma):
        total = 0.0
        for offsets in groups:
            centre, share = 0.0, 0.8
            for _ in range(30):
                peak = share * np.exp(-0.5 * ((offsets - centre) / sigma) ** 2) / (sigma * np.sqrt(2 * np.pi))
                own = peak / (both := peak + (1 - share) / (2 * reach) + 1e-300)
                centre, share = own @ offsets / own.sum(), own.mean()
            total -= np.log(both).sum()
        return total

    return (
        FWHM_PER_SIGMA
        * optimize.minimize_scalar(cost, bounds=(reach / 20, reach / 2.5), options={"xatol": 1e-3}).x
    )


def compared(name, resamples=30):
    """Both estimators' widths; bootstrap errors of those and of their difference; and the width claimed."""
    pulses, noise, lines, narrow, folds, reach, _, _ = RUNS[name]
    events = held_out(DATA / pulses, noise and DATA / noise, lines, folds)
    states, near = states_beside(DATA / pulses), np.zeros(len(events), bool)
    for line, chosen in narrow.items():
        then = states.within(list(chosen), events["time_ns"]) if chosen else True
        near |= then & (np.abs(events["energy"] - line) < 1.5 * reach)
    events = events[near]
    draws = [events, *np.random.default_rng(0).choice(events, (resamples, len(events)))]
    widths = np.array(
        [[pooled_width(d[c], narrow, reach) for c in ("energy", "energy_optimal")] for d in draws]
    )
    sigma = FWHM_PER_SIGMA * np.median(events["energy_sigma"])
    return widths[0], widths[1:].std(axis=0), (widths[1:, 0] - widths[1:, 1]).std(), sigma


def narrow_lines():
    rows = []
    for name, (*_, theirs, target) in RUNS.items():
        widths, errors, paired, claimed = compared(name)
        rows.append(
            (
                name,
                *(f"{width:.2f} ± {error:.2f}" for width, error in zip(widths, errors, strict=True)),
                f"{widths[0] - widths[1]:+.2f} ± {paired:.2f}",
                theirs,
                f"{target:.2f}: {met(widths[0] <= target)}",
                f"{claimed:.2f}",
            )
        )
    return markdown(
        ("Data", "`energy`", "`energy_optimal`", "Difference", "mass2", "Target", "From `energy_sigma`"), rows
    )


def night(bank, track):
    """Each K-alpha's error in eV over EBIT 2024's last two and a half hours."""
    events = apply_bank(bank, DATA / EBIT_2024, track=track)
    events = events[events["flags"] == 0]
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
        (name + " (tracked)" * (name in TRACKED), *(f"{error:+.1f} ± {doubt:.1f}" for error, doubt in both))
        for name, *both in zip(K_ALPHAS, night(bank, ()), night(bank, TRACKED), strict=True)
    ]
    return markdown(("Line", "Without tracking", "With"), rows)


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
    parts = {part.__name__: part for part in (narrow_lines, tracking, changing_noise)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)} (default: all)")
    parser.add_argument("--write", action="store_true", help="put the results into docs/")
    options = parser.parse_args()
    for part in options.parts or parts:
        publish("results.md", part, parts[part](), options.write)

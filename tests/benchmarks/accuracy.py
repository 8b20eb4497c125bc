"""Resolution and bias. With --write, it regenerates the tables in docs/results.md."""

import argparse
import dataclasses
import os
import tempfile
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from scipy.interpolate import PchipInterpolator

from tables import markdown, publish
from tangentd import Flag, Noise, apply_bank, build_bank, describe_bank, fit_line
from tangentd.events import FWHM_PER_SIGMA
from tangentd.filtering.engine import Engine
from tangentd.formats.ljh import open_ljh
from tangentd.records import Records
from tangentd.simulation.runs import K_ALPHA, Simulation
from tangentd.spectra.catalogue import parse_line

DATA = Path(os.environ.get("TANGENTD_DATA", Path(__file__).resolve().parents[3] / "shared" / "data"))
LINES = [line.name for line in K_ALPHA]
SOFT_LINES = ["CKAlpha", "NKAlpha", "OKAlpha", "FeLAlpha", "NiLAlpha", "CuLAlpha"]
ENERGIES = (5899, 6150, 6404, 6670, 6930, 7200, 7478, 7760, 8048, 8330, 8600)  # on the lines, and between
# Table I of the paper: predicted optimal and tangent, then observed optimal and tangent.
PAPER = [
    (3.38, 3.19, 4.58, 4.14),
    (3.56, 3.29, 4.76, 4.36),
    (3.78, 3.42, 4.53, 4.17),
    (4.10, 3.56, 4.72, 3.99),
    (4.36, 3.69, 4.92, 4.20),
]


def built(simulation, folder, **options):
    if not (folder / "pulses").exists():
        simulation.write(folder)
    return build_bank(folder / "pulses", folder / "noise", LINES, **options)


def unseen(bank, simulation):
    """The truth and the events for channel 1 of a simulation, which never touches the disk."""
    engine, truth = Engine([bank.channels[1]]), simulation.truth(1)
    pieces = (
        Records(simulation.geometry.headers(len(rows)), samples)
        for rows, samples in simulation.records(truth)
    )
    return truth, np.concatenate([engine.filter(np.zeros(len(piece), np.intp), piece)[0] for piece in pieces])


def bound(simulation, energy):
    """The least standard deviation possible, from the simulator's true pulses and noise."""
    geometry, noise = simulation.geometry, Noise(simulation.tes.autocovariance(simulation.geometry))
    onsets = geometry.presamples + np.linspace(-0.25, 0.65, 10)
    steps = np.array([(0, 0), (1, 0), (0, 1e-3)]).repeat(len(onsets), axis=0)
    pulses = simulation.tes.pulses(
        geometry, energy + steps[:, :1], np.tile(onsets, 3)[:, None] + steps[:, 1:]
    )
    variances = []
    for pulse, higher, later in pulses.reshape(3, len(onsets), -1).transpose(1, 0, 2):
        white = noise.whiten(np.array([higher - pulse, later - pulse, np.ones(len(pulse))]))
        variances.append(np.linalg.inv(white @ white.T)[0, 0])
    return float(np.sqrt(np.mean(variances)))


def performance(bank, energy, count=4000, column="energy"):
    """Scatter over the bound, bias in eV, and d(estimate)/d(truth), for new records near `energy`."""
    simulation = Simulation(
        1, count, continuum=1, continuum_range=(energy - 30, energy + 30), seed=1000 + energy
    )
    truth, events = unseen(bank, simulation)
    error = events[column] - truth["energy"]
    return (
        error.std() / bound(simulation, energy),
        error.mean(),
        np.polyfit(truth["energy"], events[column], 1)[0],
    )


def plus_minus(value, error):
    return f"{value:.2f} ± {error:.2f}"


def case_study(folder):
    effects = Simulation(4, 12_000, drift=1e-3, crosstalk=0.002, tail=0.2, rate_hz=25)
    banks = (
        built(effects, folder / "effects"),
        built(effects, folder / "effects", method="paper", low_pass_hz=12e3),
    )
    dataclasses.replace(effects, pulses=60_000, noise_records=1, seed=1).write(folder / "measured")
    window = effects.geometry.samples - effects.geometry.presamples
    surface, paper = (apply_bank(bank, folder / "measured/pulses", crosstalk_window=window) for bank in banks)
    surface, paper = surface[surface["channel"] == 1], paper[paper["channel"] == 1]
    good, uncut = surface["flags"] == 0, (surface["flags"] | Flag.CROSSTALK.value) == Flag.CROSSTALK.value
    rows = []
    for line, theirs in zip(describe_bank(banks[0])["channels"][0]["lines"], PAPER, strict=True):
        samples = (
            surface["energy_optimal"][good],
            surface["energy"][good],
            paper["energy"][paper["flags"] == 0],
            surface["energy"][uncut],
        )
        fits = [fit_line(energies, line["name"], tail=True) for energies in samples]
        ours = (
            f"{line['fwhm_optimal']:.2f}",
            f"{line['fwhm_tangent']:.2f}",
            *(plus_minus(fit.fwhm, fit.fwhm_error) for fit in fits),
        )
        rows.append(
            (
                line["name"],
                f"{fits[1].counts:.0f}",
                *(f"{a} ({b:.2f})" for a, b in zip(ours, theirs, strict=False)),
                *ours[4:],
            )
        )
    headings = (
        "Line",
        "Counts",
        "Predicted optimal",
        "Predicted tangent",
        "Observed optimal",
        "Observed tangent",
        "Tangent, paper's method",
        "Tangent, no cut",
    )
    return markdown(headings, rows)


def against_bound(folder):
    quiet = Simulation(1, 10_000)
    bank, paper = built(quiet, folder / "quiet"), built(quiet, folder / "quiet", method="paper")
    smoothed = built(quiet, folder / "quiet", method="paper", low_pass_hz=12e3)
    rows = []
    for energy in ENERGIES:
        ratio, bias, slope = performance(bank, energy)
        others = (
            performance(bank, energy, column="energy_optimal"),
            performance(paper, energy),
            performance(smoothed, energy),
        )
        ours = (
            f"{FWHM_PER_SIGMA * bound(quiet, energy):.2f}",
            f"{ratio:.3f}",
            f"{bias:+.2f}",
            f"{slope:.3f}",
        )
        rows.append((energy, *ours, *(f"{other[0]:.2f}" for other in others)))
    headings = (
        "Energy (eV)",
        "Bound (FWHM, eV)",
        "Scatter / bound",
        "Bias (eV)",
        "Slope",
        "Optimal filter",
        "Paper's method",
        "Paper's, 12 kHz",
    )
    return markdown(headings, rows)


def second_pulses(bank, energy, delays, count):
    """The share flagged or unharmed, with a second photon of `energy` within a range of `delays`."""
    simulation, rng = Simulation(1, count, continuum=0, seed=7), np.random.default_rng(7)
    truth = simulation.truth(1)
    truth["second_energy"], truth["second_delay"] = energy, rng.uniform(*delays, count)
    samples = np.concatenate([samples for _, samples in simulation.records(truth)])
    events, _ = Engine([bank.channels[1]]).filter(
        np.zeros(count, np.intp), Records(simulation.geometry.headers(count), samples)
    )
    right = np.abs(events["energy"] - truth["energy"]) < 4 * events["energy_sigma"]
    return np.mean((events["flags"] & Flag.PILEUP.value != 0) | (right & (events["grade"] >= 2)))


def pileup(folder):
    bank, rows = built(Simulation(1, 10_000), folder / "quiet"), []
    for energy, delays in ((1000, (5, 6)), (1000, (5, 765)), (6000, (5, 765))):
        share = second_pulses(bank, energy, delays, 4000)
        rows.append(
            (
                f"Second pulse of {energy} eV, {delays[0]} to {delays[1]} samples later",
                f"{share:.2%}",
            )
        )
    _, clean = unseen(bank, Simulation(1, 20_000, seed=8))
    share = np.mean(clean["flags"] & ~np.uint32(Flag.OUT_OF_RANGE) != 0)
    return markdown(
        ("Records", "Share"),
        [*rows, ("Clean pulses that have any flag but range", f"{share:.2%}")],
    )


def held_out(pulses, noise, lines, folder, folds=10):
    """Energies (3, n) by pulse rms, the optimal and the tangent filter, from banks that never saw them."""
    file = open_ljh(pulses)
    head, rows = (
        pulses.read_bytes()[: file.header.size],
        np.fromfile(pulses, file.header.record_dtype, offset=file.header.size),
    )
    before, after = np.split(rows["samples"].astype(float), [file.geometry.presamples], axis=1)
    baseline = before[:, :-5].mean(axis=1)
    rms = np.sqrt(np.mean((after - baseline[:, None]) ** 2, axis=1))
    energies = np.full((3, len(rows)), np.nan)
    for fold in range(folds):
        tested = np.arange(len(rows)) % folds == fold
        (folder / pulses.name).write_bytes(head + rows[~tested].tobytes())
        bank = build_bank(folder / pulses.name, noise, lines)
        events, found = apply_bank(bank, pulses), describe_bank(bank)["channels"][0]["lines"]
        good = (events["flags"] == 0) & (events["grade"] == 0)  # pulse rms can take only lone pulses
        # Pulse rms gets a smooth scale through the lines, and a drift correction if the bank has one.
        by_rms = PchipInterpolator(
            [0, *(line["pulse_rms"] for line in found)], [0, *(line["energy"] for line in found)]
        )(rms)
        drift = baseline - np.median(baseline)
        at = np.array([line["energy"] for line in found])
        error = by_rms / at[np.abs(by_rms[:, None] - at).argmin(axis=1)] - 1
        used = good & ~tested & (np.abs(error) < 0.015)
        if describe_bank(bank)["channels"][0]["drift_corrected"]:
            by_rms *= 1 - np.polyfit(drift[used], error[used], 1)[0] * drift
        energies[:, tested & good] = np.array([by_rms, events["energy_optimal"], events["energy"]])[
            :, tested & good
        ]
    return energies[:, np.isfinite(energies[0])]


def widths(energies, centre, reach=10):
    """Counts, and FWHM (3,) with bootstrap errors, of the records whose median energy is near a line."""
    near = energies[:, np.abs(np.median(energies, axis=0) - centre) < reach]
    resampled = near[:, np.random.default_rng(0).integers(near.shape[1], size=(2000, near.shape[1]))]
    return (
        near.shape[1],
        FWHM_PER_SIGMA * near.std(axis=1, ddof=1),
        FWHM_PER_SIGMA * resampled.std(axis=2, ddof=1).std(axis=1),
    )


def drawn(line, fwhm, count, rng, tail=0.0):
    """Energies from a line's Lorentzians, a Gaussian, an exponential tail and a flat background."""
    centre, natural, share = np.array(line.parts).T
    part = rng.choice(len(share), count, p=share / share.sum())
    energies = (
        centre[part]
        + natural[part] / 2 * rng.standard_cauchy(count)
        + rng.normal(0, np.hypot(fwhm / FWHM_PER_SIGMA, line.sigma), count)
    )
    energies -= rng.exponential(10, count) * (rng.random(count) < tail)
    reach = max(150, 15 * fwhm)
    return np.append(energies, rng.uniform(line.energy - reach, line.energy + reach, count // 10))


def coverage(line, fwhm, count, trials, tail=0.0, bin_width=None):
    """The fitted widths' mean and its standard error, and how often one and two error bars hold the truth."""
    rng, line = np.random.default_rng(1), parse_line(line)
    fits = [fit_line(drawn(line, fwhm, count, rng, tail), line, bin_width=bin_width) for _ in range(trials)]
    found, errors = np.array([(fit.fwhm, fit.fwhm_error) for fit in fits]).T
    pulls = np.abs(found - fwhm) / errors
    return found.mean(), found.std() / np.sqrt(trials), np.mean(pulls < 1), np.mean(pulls < 2)


def fits(folder):
    rows = []
    for line, fwhm, count, tail, bin_width in [
        ("MnKAlpha", 4.0, 5000, 0, None),
        ("MnKAlpha", 4.0, 5000, 0, 2.0),
        ("MnKAlpha", 4.0, 500, 0, None),
        ("CuKAlpha", 4.0, 5000, 0.2, None),
        (600, 1.5, 2000, 0, None),
        (600, 1.5, 2000, 0, 1.0),
    ]:
        mean, error, one, two = coverage(line, fwhm, count, 400, tail, bin_width)
        rows.append(
            (
                parse_line(line).name,
                count,
                f"{tail:.0%}",
                bin_width or "default",
                fwhm,
                f"{mean:.3f} ± {error:.3f}",
                f"{one:.0%}",
                f"{two:.0%}",
            )
        )
    return markdown(
        ("Line", "Counts", "Tail", "Bins (eV)", "True FWHM", "Mean fitted", "Within 1σ", "Within 2σ"), rows
    )


PARTS = {part.__name__: part for part in (case_study, against_bound, pileup, fits)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)} (default: all)")
    parser.add_argument("--write", action="store_true", help="put the tables into docs/results.md")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        for part in options.parts or PARTS:
            if part == "real_data" and not DATA.is_dir():
                print(f"real_data: skipped, since there is no {DATA}")
            else:
                publish("results.md", part, PARTS[part](Path(scratch)), options.write)

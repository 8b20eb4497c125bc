"""Pulses that overlap. With --write, it regenerates the tables and the plot in docs/results.md."""

import argparse
import dataclasses
import multiprocessing
import os
import tempfile
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from accuracy import DATA, bound, built
from sharing import shared_channel
from tables import DOCS, markdown, publish
from tangentd import Flag, apply_bank, build_bank
from tangentd.events import FWHM_PER_SIGMA, GRADES
from tangentd.filtering.engine import Engine
from tangentd.live_time.running import PhotonCounter
from tangentd.records import Records
from tangentd.robust import robust_sigma
from tangentd.simulation.runs import Simulation
from tangentd.simulation.tes import Tes

RATES, FALLS = (10, 30, 100, 200, 400), (50, 150)
METHODS = ("Recovery", "Flagging", "Subtraction")


def stream(fall, mode="contaminated", rate=100, photons=10_000, seed=0, slow=Tes.slow_capacity):
    """Five K-alpha lines with their K-beta, and a continuum that stays among them."""
    tes = Tes(slow_capacity=slow)
    tes = tes.with_fall_time(fall * 6.4e-6) if fall else tes  # as it is, it rings
    return Simulation(
        1, photons, rate_hz=rate, trigger=mode, seed=seed, tes=tes, continuum_range=(5500, 8900)
    )


def recorded(simulation):
    truth, records = zip(*simulation.triggered(simulation.truth(1)), strict=True)
    headers, samples = (
        np.concatenate([getattr(r, name) for r in records]) for name in ("headers", "samples")
    )
    return np.concatenate(truth), Records(headers, samples)


def filtered(channel, records):
    """The events, and the estimate of how many photons arrived."""
    engine, slots = Engine([channel]), np.zeros(len(records), np.intp)
    events, remarks = engine.filter(slots, records)
    counter = PhotonCounter(engine.samples, engine.presamples)
    for rows in np.array_split(np.arange(len(slots)), len(slots) // 50 + 1):
        counter.add(slots[rows], events["flags"][rows], events["grade"][rows], remarks["gap"][rows])
    return events, counter.photons()[0]


def subtracted(channel, records, fall):
    """The rival: each record less an exponential tail, which is fitted to its presamples.

    It is given the true fall time and baseline, and later the best correction that is linear in the tail's
    level.
    """
    quiet, levels = int(channel.crowding.quiet), records.samples - 9000.0
    decay = np.exp((quiet - np.arange(levels.shape[1])) / fall)
    level = levels[:, :quiet] @ decay[:quiet] / (decay[:quiet] @ decay[:quiet])
    samples = np.rint(records.samples - np.outer(level, decay)).clip(0, 65535).astype(np.uint16)
    return filtered(
        dataclasses.replace(channel, crowding=None, recovery=None, classes=None),
        Records(records.headers, samples),
    )[0], level


def figures(events, truth, photons):
    """The share of photons that are good events within 5 eV; their FWHM; and the share beyond 4 sigma."""
    good, error = events["flags"] == 0, events["energy"] - truth["energy"]
    beyond = np.mean(np.abs(error[good]) > 4 * events["energy_sigma"][good])
    return (
        np.sum(good & (np.abs(error) < 5)) / photons,
        FWHM_PER_SIGMA * error[good & (np.abs(error) < 15)].std(),
        beyond,
    )


def lone_bound(simulation):
    return FWHM_PER_SIGMA * bound(simulation, 6930)


@shared_channel
def taught(fall, mode="contaminated", slow=Tes.slow_capacity):
    with tempfile.TemporaryDirectory() as scratch:
        return built(stream(fall, mode, slow=slow), Path(scratch)).channels[1]


DETECTORS = {
    "Fall 150, with a slow tail": (150, Tes.slow_capacity),
    "Fall 150": (150, 0),
    "Fall 75": (75, 0),
    "Ringing": (None, 0),
}


def _shares(job):
    (fall, slow), mode = DETECTORS[job[0]], job[1]
    simulation = stream(fall, mode, photons=20_000, seed=1, slow=slow)
    truth, records = recorded(simulation)
    events, _ = filtered(taught(fall, mode, slow), records)
    kept, fwhm, beyond = figures(events, truth, simulation.pulses)
    degraded = np.sum(events["flags"] == Flag.DEGRADED.value) / simulation.pulses
    records = "short" if mode == "short" else "whole"
    return (
        job[0],
        records,
        f"{kept:.1%}",
        f"{fwhm / lone_bound(simulation):.2f}",
        f"{beyond:.2%}",
        f"{degraded:.1%}",
    )


def crowded_shares(pool):
    return markdown(
        ("Detector", "Records", "Good, within 5 eV", "FWHM over the bound", "Beyond 4 sigma", "`DEGRADED`"),
        pool.map(_shares, [(name, mode) for name in DETECTORS for mode in ("contaminated", "short")]),
    )


def _by_rate(fall):
    channel, rows = taught(fall), []
    for rate in RATES:
        simulation = stream(fall, rate=rate, seed=rate)
        truth, records = recorded(simulation)
        less_tails, level = subtracted(channel, records, fall)
        good, error = less_tails["flags"] == 0, less_tails["energy"] - truth["energy"]
        if good.sum() > 10:  # at the highest rates it may keep none
            tallest = good & (level > np.quantile(level[good], 0.9))
            less_tails["energy"] -= level * np.median((error / level)[tallest])
        flagged = filtered(dataclasses.replace(channel, crowding=None, recovery=None, classes=None), records)[
            0
        ]
        rows.append(
            [
                figures(events, truth, simulation.pulses)[:2]
                for events in (filtered(channel, records)[0], flagged, less_tails)
            ]
        )
    return np.array(rows), lone_bound(simulation)


def _plot(results):
    from matplotlib.figure import Figure

    figure = Figure((9, 3.4), dpi=100, layout="constrained")
    kept, widths = figure.subplots(1, 2)
    for fall, (rows, least), style in zip(FALLS, results, ("--", "-"), strict=True):
        for number, method in enumerate(METHODS):
            kept.semilogx(
                RATES, 100 * rows[:, number, 0], f"C{number}o{style}", ms=3, label=f"{method}, fall {fall}"
            )
            enough = np.where(rows[:, number, 0] > 0.01, rows[:, number, 1], np.nan)  # events for a width
            widths.semilogx(RATES, enough / least, f"C{number}o{style}", ms=3)
    for axes, label in (
        (kept, "Good events within 5 eV (% of photons)"),
        (widths, "FWHM over a lone pulse's bound"),
    ):
        axes.set(xlabel="Photons a second", ylabel=label, xticks=RATES, xticklabels=RATES)
        axes.minorticks_off()
    kept.legend(fontsize=8, frameon=False)
    figure.savefig(DOCS / "crowding.png", metadata={"Software": None})


def crowded_rates(pool):
    _plot(pool.map(_by_rate, FALLS))
    return "![Good events and their width, against the rate](crowding.png)"


def real_grades(path, line=97_431):
    """By grade: the good events near the strongest line, their median's offset, and their FWHM."""
    events = apply_bank(build_bank(path, None, [line]), path)
    near = events[(events["flags"] == 0) & (np.abs(events["energy"] - line) < 300)]
    own = [near["energy"][near["grade"] == grade] - line for grade in range(len(GRADES))]
    return [(len(values), float(np.median(values)), FWHM_PER_SIGMA * robust_sigma(values)) for values in own]


def crowded_real(pool):
    rows = [
        (
            f"{grade}, {name}",
            count,
            f"{peak:+.0f} ± {0.53 * fwhm / count**0.5:.0f}",
            f"{fwhm:.0f} ± {1.17 * fwhm / count**0.5:.0f}",
        )
        for grade, (name, (count, peak, fwhm)) in enumerate(
            zip(GRADES, real_grades(DATA / "odd/regress_chan3.ljh"), strict=True)
        )
    ]
    return markdown(("Grade", "Good events", "Median (eV)", "Width (eV)"), rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (crowded_shares, crowded_rates, crowded_real)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)} (default: all)")
    parser.add_argument("--write", action="store_true", help="put the results into docs/")
    options = parser.parse_args()
    with multiprocessing.Pool() as workers:
        for part in options.parts or parts:
            if part == "crowded_real" and not DATA.is_dir():
                print(f"{part}: skipped, since there is no {DATA}")
            else:
                publish("results.md", part, parts[part](workers), options.write)

"""Every real run, built in each ordinary way, and measured on photons that its bank did not see.

Banks and events come from the `build` and `apply` commands, and nothing is taken out of the events.
With --write, it regenerates the tables in docs/results.md.
"""

import argparse
import contextlib
import io
import json
import os
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

import recasting
import widths
from accuracy import DATA, SOFT_LINES
from tables import markdown, publish
from tangentd import Noise, optimal_filter
from tangentd.cli import main
from tangentd.formats.off import OffFile
from tangentd.formats.runs import open_records, states_beside

K_ALPHAS = [f"{element}KAlpha" for element in ("Mg", "Al", "Cl", "Sc", "V", "Cr", "Mn", "Co", "Cu")]
EBIT_LINES = ["922.02", "1021.8", "1562.9", "1764.6", "2112.2", "2179.7", "2878.2", "3139.58"]
SCANS = tuple(f"SCAN{number}" for number in range(1, 7))
SCANNED_FROM_EV = 797  # below this, cobalt's own emission lies under the elastic line


class Narrow(NamedTuple):
    """Lines that are measured together: each one's energy, and the states that hold it."""

    name: str
    lines: dict
    reach: float  # in eV, each way
    scanned: bool = False


class Way(NamedTuple):
    """How a bank is built. Where its states hold a measured line, the records are split into `folds`."""

    name: str
    states: tuple = ()
    folds: int = 1
    noise: bool = True  # if the run has one
    whole: bool = False
    listed: tuple = ()
    track: bool = False  # also measure with --track
    without: str = ""  # a file that this way does not suit


class Run(NamedTuple):
    pulses: tuple
    noise: str | None
    lines: list
    tracked: str
    narrow: tuple
    ways: tuple
    options: tuple = ()


RUNS = {
    "NSLS-II": Run(
        ("nsls2_scan/20240405_run0002_chan4.off",),
        "nsls2_scan/20240405_run0000_chan4.ljh",
        SOFT_LINES,
        "OKAlpha,CuLAlpha",
        (Narrow("750 eV", {748.5: ("SCAN1",)}, 4),),
        (
            Way("OFF, noise run", ("CAL0",), track=True),
            Way("OFF", ("CAL0",), noise=False),
            Way("OFF, halves", ("CAL0",), folds=2, noise=False),
            Way("OFF, two states", ("CAL0", "SCAN1"), folds=2),
            Way("OFF, line listed", ("CAL0", "SCAN1"), folds=2, listed=("748.5",)),
            Way("whole, noise run", ("CAL0",), whole=True, track=True),
            Way("whole", ("CAL0",), whole=True, noise=False),
        ),
    ),
    "SSRL": Run(
        tuple(f"ssrl/20200219_chan{number}.off" for number in (1, 7, 9, 15)),
        None,
        SOFT_LINES,
        "OKAlpha",
        (Narrow("1000 eV", {1002: ("CAL0",)}, 7), Narrow("scanned", {800: SCANS}, 5, scanned=True)),
        (
            Way("OFF", ("CAL0",), folds=2, track=True),
            Way("OFF, line listed", ("CAL0",), folds=2, listed=("1000",)),
            # Channel 9 is another detector by CAL3: its gain and its pulses' shape have changed by 3%.
            Way("OFF, two states", ("CAL0", "CAL3"), folds=2, without="ssrl/20200219_chan9.off"),
            Way("whole, noise run", ("CAL0",), folds=2, whole=True),
        ),
    ),
    "EBIT 2018": Run(
        ("ebit/20181205_BCDEFGHI_chan1.off",),
        None,
        EBIT_LINES,
        "1021.8,1562.9,2112.2,2179.7",
        (
            Narrow(
                "7 lines",
                dict.fromkeys((922.02, 1021.8), "B")
                | dict.fromkeys((1562.9, 1629.8, 1764.6, 2112.2, 2179.7), "CG"),
                8,
            ),
        ),
        (
            Way("OFF", folds=2, track=True),
            Way("OFF, four states", tuple("BCEG"), folds=2),
            Way("whole", folds=2, whole=True, noise=False),
        ),
        # Most of this run's peaks are not in its list, so two are placed by their pulse rms.
        ("--peak", "922.02=1528", "--peak", "2179.7=3537"),
    ),
    "EBIT 2024": Run(
        ("ebit/20240722_run0006_chan1.off",),
        None,
        K_ALPHAS,
        "AlKAlpha,ScKAlpha,MnKAlpha,CuKAlpha",
        (
            Narrow(
                "7 lines",
                dict.fromkeys((1562.9, 1764.6, 2179.7), "A") | dict.fromkeys((1621, 1792, 1832, 2260), "CD"),
                8,
            ),
        ),
        (
            Way("OFF, first state", ("START",), track=True),
            Way("OFF, all states", folds=2),
            Way("whole, noise run", ("START",), whole=True),
        ),
    ),
    "APS": Run(
        ("aps/regress_chan1.ljh",),
        "aps/regress_noise_chan1.ljh",
        ["600"],
        "600",
        (Narrow("600 eV", {600: ()}, 3),),
        (Way("whole, noise run", folds=5, track=True), Way("whole", folds=5, noise=False)),
    ),
}


def command(*words):
    """Run a tangentd command in this process, and give its JSON."""
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.redirect_stderr(io.StringIO()) as err:
        code = main([*map(str, words), "--json"])
    if code:
        raise RuntimeError(err.getvalue())
    return json.loads(out.getvalue())


def rival_outputs(path, noise_path):
    """The optimal filter's output for each record, its arrival phase, and its pretrigger mean."""
    file = open_records(path)
    if isinstance(file, OffFile):
        rows = file.rows()
        _, lag, height = rows["coefficients"].astype(float).T[:3]
        return height, lag / height, rows["mean"].astype(float)
    records = file.read()[1].astype(float)
    baseline = records[:, : file.geometry.presamples - 8].mean(axis=1)
    pulse = np.median(records - baseline[:, None], axis=0)
    slope = np.gradient(pulse)
    height = records @ optimal_filter(pulse, Noise.from_records(open_records(noise_path).read()[1]))
    lag = (records - baseline[:, None] - height[:, None] * pulse) @ slope / (slope @ slope)
    return height, lag / height, baseline


def monochromator(path, time_ns):
    """The beam's energy at each time, or NaN while it moves."""
    start, end, energy = np.loadtxt(path.with_name("mono.txt")).T
    row = np.searchsorted(start, time_ns / 1e9) - 1
    return np.where(time_ns / 1e9 < end[row], energy[row], np.nan)


def photons_of(path, narrow, rival, banks_events):
    """`banks_events` has each bank's events for the whole file, and which of them it did not see."""
    height, phase, baseline = rival
    groups = []
    for events, unseen in banks_events:
        good, energy = events["flags"] == 0, events["energy"].astype(float)
        for line, states in narrow.lines.items():
            chosen = good & unseen
            if states:
                chosen &= states_beside(path).within(list(states), events["time_ns"])
            expected = np.full(len(events), float(line))
            if narrow.scanned:
                expected = monochromator(path, events["time_ns"])
                chosen &= expected > SCANNED_FROM_EV
            # The scale is not what is judged here, so the line is taken from where it is found.
            chosen &= np.abs(energy - expected) < 3 * narrow.reach
            offsets = (energy - expected)[chosen]
            crowd = (np.abs(offsets[:, None] - offsets) < 0.4 * narrow.reach).sum(axis=1)
            expected += offsets[crowd.argmax()]
            chosen &= np.abs(energy - expected) < 2 * narrow.reach
            slope = widths.local_slope(energy[good], height[good], line)
            estimates = (energy, events["energy_optimal"], slope * height)
            offsets = [(estimate - expected)[chosen] for estimate in estimates]
            offsets = [own - np.median(own - offsets[0]) for own in offsets]
            groups.append(
                widths.Photons(
                    np.full(chosen.sum(), len(groups)),
                    expected[chosen],
                    *(widths.centred(own, narrow.reach) for own in offsets),
                    sigma=events["energy_sigma"][chosen],
                    baseline=baseline[chosen],
                    phase=phase[chosen],
                    time=events["time_ns"][chosen] / 1e9,
                )
            )
    return widths.Photons(*map(np.concatenate, zip(*groups, strict=True)))


def _inputs(run, way, path, folder):
    """The pulse file, and the options that give any noise run."""
    noise = run.noise and DATA / run.noise
    if way.whole and path.suffix == ".off":
        noise = noise or recasting.drawn_noise(path, recasting.likely_noise(path), folder / "noise")
        path = recasting.whole_records(path, noise, folder / "whole")
    return path, ["--noise", noise] if noise and way.noise else []


def banks_of(run, way, path, folder):
    """The file that is filtered; and for each bank, its path, its description and the records it saw."""
    path, noise = _inputs(run, way, path, folder)
    file = open_records(path)
    times = np.concatenate([headers["time_ns"] for headers, _ in file.chunks()])
    in_states = states_beside(path).within(way.states, times) if way.states else np.ones(file.count, bool)
    options = [*noise, "--lines", ",".join([*run.lines, *way.listed]), *run.options, "-j", 1]
    options += ["--states", ",".join(way.states)] * bool(way.states)
    banks = []
    for fold in range(way.folds):
        kept = (np.arange(file.count) % way.folds != fold) | (way.folds == 1)
        part = recasting.some_records(path, kept & in_states, folder / "part")
        bank = folder / f"{fold}.bank"
        described = command("build", "--pulses", part, *options, "-o", bank)["channels"][0]
        banks.append((bank, described, kept & in_states))
    return path, banks


def events_of(bank, path, *options):
    command("apply", bank, path, "-o", bank.with_suffix(".npy"), *options)
    return np.load(bank.with_suffix(".npy"))


class Result(NamedTuple):
    run: str
    line: str
    way: str
    widths: widths.Widths
    doubted: bool
    disagreement: float | None  # rms, between two halves' banks at their lines, over its counting error


def disagreement(descriptions, banks_events):
    """How far two banks put the same photons apart, at each of their lines, in standard errors."""
    (one, _), (other, _) = banks_events
    errors = [{line["energy"]: line["error"] for line in own["lines"]} for own in descriptions]
    good = (one["flags"] == 0) & (other["flags"] == 0)
    apart = []
    for line in errors[0].keys() & errors[1].keys():
        near = good & (np.abs(one["energy"] + other["energy"] - 2 * line) < 0.01 * line)
        shift = np.median((one["energy"] - other["energy"])[near])
        apart.append(abs(shift) / np.hypot(errors[0][line], errors[1][line]))
    return apart


def measure(name, way, files=slice(None), keep=None):
    """A `Result` for each of a run's narrow lines, and again with --track if the way asks for it."""
    run = RUNS[name]
    applied = {way.name: ()}
    if way.track:
        applied[f"{way.name}, `--track`"] = "--track", run.tracked
    photons = {(label, narrow.name): [] for label in applied for narrow in run.narrow}
    doubted, apart = False, []
    for source in (DATA / file for file in run.pulses[files] if file != way.without):
        rival = rival_outputs(source, run.noise and DATA / run.noise)
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(keep or scratch) / f"{name} {way.name} {source.stem}"
            path, banks = banks_of(run, way, source, folder)
            descriptions = [described for _, described, _ in banks]
            doubted |= any(described["doubts"] for described in descriptions)
            for label, options in applied.items():
                banks_events = [(events_of(bank, path, *options), ~seen) for bank, _, seen in banks]
                if way.folds == 2 and not options:
                    apart.extend(disagreement(descriptions, banks_events))
                for narrow in run.narrow:
                    photons[label, narrow.name].append(photons_of(source, narrow, rival, banks_events))
    return [
        Result(
            name,
            narrow.name,
            label,
            widths.compare(photons[label, narrow.name], narrow.reach),
            doubted,
            float(np.sqrt(np.mean(np.square(apart)))) if apart else None,
        )
        for narrow in run.narrow
        for label in applied
    ]


def table(results):
    headings = ("Line", "Built from", "`energy`", "Rival", "Ratio", "`energy_optimal`", "From `energy_sigma`")
    rows = [
        (
            f"{result.run}, {result.line}",
            result.way,
            f"{result.widths.energy:.2f}",
            f"{result.widths.rival:.2f}",
            f"{result.widths.ratio:.3f} ± {result.widths.ratio_error:.3f}",
            f"{result.widths.optimal:.2f}",
            f"{result.widths.claimed:.2f}" + ", doubted" * result.doubted,
            "" if result.disagreement is None else f"{result.disagreement:.1f}",
        )
        for result in sorted(results, key=lambda result: (list(RUNS).index(result.run), result.line))
    ]
    return markdown((*headings, "Halves apart"), rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help="words of 'RUN: WAY' that choose rows (default: all)")
    parser.add_argument("--keep", type=Path, help="leave the files here")
    parser.add_argument("--write", action="store_true", help="put the table into docs/results.md")
    options = parser.parse_args()
    jobs = [
        (name, way, slice(None), options.keep)
        for name, run in RUNS.items()
        for way in run.ways
        if any(words in f"{name}: {way.name}." for words in options.only or [""])
    ]
    with ProcessPoolExecutor() as pool:
        found = [result for results in pool.map(measure, *zip(*jobs, strict=True)) for result in results]
    publish("results.md", "real_runs", table(found), options.write)

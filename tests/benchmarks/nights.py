"""Random nights: samples, scans, shutters, rates, drifts, steps and array sizes, with a known gain.

Most are drawn as events, and go through the code of `apply`. With --live, some are made as pulses, and go
through the running service. With --write, it regenerates the table in docs/results.md.
"""

import argparse
import collections
import contextlib
import dataclasses
import multiprocessing
import os
import sys
import tempfile
import warnings
from pathlib import Path
from typing import NamedTuple

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
sys.path.insert(0, str(Path(__file__).parents[1]))

import numpy as np

import harness
from sharing import shared_bank
from tables import markdown, publish
from tangentd import EVENT_DTYPE, build_bank, save_bank
from tangentd.applying.drift import RunDrift
from tangentd.events import FWHM_PER_SIGMA
from tangentd.monitoring.timeline import RunHistory
from tangentd.records import Geometry
from tangentd.simulation.runs import TRUTH_DTYPE, Simulation
from tangentd.simulation.tes import Tes
from tangentd.spectra.catalogue import BUILT_IN
from tangentd.tracking.lines import parse_choice

START_NS = 1_750_000_000 * 10**9
OF_THE_SCALE = {"lines_moved", "scale_wrong", "scale_unsure", "gain_unknown", "gain_held", "gain_jumped"}


class Beamline(NamedTuple):
    lines: tuple  # of the calibration
    others: tuple  # that a sample may also have
    continuum: tuple
    chemistry: float  # the largest shift, in eV
    tes: Tes


def _alphas(elements):
    return tuple(f"{element}KAlpha" for element in elements.split())


def _table(low, high):
    """Every line of the table in a range. A K-beta comes with its K-alpha."""
    return tuple(
        line.name for line in BUILT_IN.lines if low < line.energy < high and "KBeta" not in line.name
    )


_SOFT_TES = Tes(heat_capacity=Tes().heat_capacity / 7, conductance=Tes().conductance / 7)
BEAMLINES = {
    "hard": Beamline(
        _alphas("Cr Mn Fe Co Cu"), (*_alphas("Ti V Ni Zn") * 2, *_table(4500, 9500)), (5000, 8600), 1.5, Tes()
    ),
    "soft": Beamline(
        (*_alphas("C N O"), "FeLAlpha", "NiLAlpha"),
        (*("677", "776", "FeLl", "CuLAlpha") * 4, *_table(250, 950)),
        (250, 900),
        2.0,
        dataclasses.replace(_SOFT_TES, white_noise=15, thermal_noise=6),
    ),
}


@shared_bank
def _bank_of(run, lines):
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
        run.write(Path(scratch))
        return build_bank(f"{scratch}/pulses", f"{scratch}/noise", lines)


def calibrated(name):
    """A beamline's simulated detector, and its bank of one channel."""
    beamline = BEAMLINES[name]
    lines = tuple(map(BUILT_IN.parse, beamline.lines))
    run = Simulation(1, 5000, lines=lines, geometry=Geometry(512, 128, 6.4e-6), tes=beamline.tes)
    return run, _bank_of(run, tuple(beamline.lines))


def drawn(rng, source, count):
    """A source is a line's name, with any shift in eV; or the two ends of a band."""
    if not isinstance(source[0], str):
        return rng.uniform(*source, count)
    line = BUILT_IN.parse(source[0])
    at, fwhm, share = np.array(line.parts).T
    part = rng.choice(len(at), count, p=share / share.sum())
    natural = fwhm[part] / 2 * np.tan(rng.uniform(-1.55, 1.55, count)) + line.sigma * rng.standard_normal(
        count
    )
    return at[part] + source[1] + natural


def element(name, rate, shift=0.0):
    """A line's rate, with that of its K-beta, which chemistry moves too."""
    beta = BUILT_IN.beta_of(BUILT_IN.parse(name))
    return {(name, shift): rate} | ({(beta.name, shift): 0.13 * rate} if beta else {})


def photons(rng, stretches, brightness):
    """Slots, times and energies, in order of time. A stretch is its seconds, and each source's rate."""
    parts, start = [np.zeros((3, 0))], 0.0
    for seconds, sources in stretches:
        for source, rate in sources.items():
            slots = np.repeat(np.arange(len(brightness)), rng.poisson(rate * seconds * brightness))
            parts.append([slots, start + seconds * rng.random(len(slots)), drawn(rng, source, len(slots))])
        start += seconds
    slots, time_s, energy = (table := np.hstack(parts))[:, np.argsort(table[1])]
    return slots.astype(np.intp), time_s, energy


def _sample(rng, beamline):
    """Rates that add up to about 1."""
    names = [*rng.choice(beamline.lines, rng.integers(4) + (rng.random() < 0.8), replace=False)]
    names += [*rng.choice(beamline.others, rng.integers(3), replace=False)]
    sources = {beamline.continuum: rng.uniform(0.03, 0.5)}
    for name, rate in zip(names, rng.dirichlet(np.full(len(names), 2)), strict=True):
        sources |= element(str(name), rate, (rng.random() < 0.2) * rng.uniform(-1, 1) * beamline.chemistry)
    return sources


def _stretches(rng, beamline, seconds):
    stretches = []
    while sum(length for length, _ in stretches) < seconds:
        length, sample, kind = rng.uniform(0.08, 0.35) * seconds, _sample(rng, beamline), rng.random()
        near = BUILT_IN.parse(str(rng.choice(beamline.lines))).energy
        reach, beam = rng.choice([10, 40]), rng.uniform(0.2, 2)
        if kind < 0.25:
            scanned = near + reach * np.linspace(-1, 1, points := rng.integers(30, 120))
            stretches += [(length / points, sample | {(at, at): beam}) for at in scanned]
        elif kind < 0.4:
            stretches.append((length, sample | {(at := near + reach * rng.uniform(-1, 1), at): beam}))
        else:
            stretches.append((length, sample))
        stretches += [(rng.uniform(0.01, 0.1) * seconds, {})] * (rng.random() < 0.4)
    return stretches


class Night(NamedTuple):
    beamline: str
    kind: str
    track: str
    slots: np.ndarray
    time_s: np.ndarray
    energy: np.ndarray
    log_gain: np.ndarray


def night(seed, most_photons=60_000):
    rng = np.random.default_rng(seed)
    beamline = BEAMLINES[name := str(rng.choice(list(BEAMLINES)))]
    channels, rate = rng.choice([1, 1, 2, 4, 8, 16]), np.exp(rng.uniform(np.log(3), np.log(40)))
    seconds = min(most_photons / channels, rng.uniform(6000, 25_000)) / rate
    brightness = rate * rng.uniform(0.5, 1.2, channels)
    slots, time_s, energy = photons(rng, _stretches(rng, beamline, seconds), brightness)
    kind, through = (
        str(rng.choice(["steady", "steady", "drift", "step", "drift and step"])),
        time_s / time_s[-1],
    )
    log_gain = np.zeros(len(slots))
    for _ in range(("drift" in kind) * 1):
        size = (
            rng.choice([-1, 1])
            * np.exp(rng.uniform(np.log(5e-4), np.log(1e-2)))
            * rng.normal(1, 0.3, channels)
        )
        log_gain += size[slots] * np.sin(rng.uniform(1, 5) * through)
    for _ in range(("step" in kind) * rng.integers(1, 3)):
        size = rng.choice([-1, 1]) * np.exp(rng.uniform(np.log(1e-3), np.log(0.024)))
        stepping = rng.random(channels) < rng.choice([0.3, 1]) + (channels == 1)
        log_gain += size * stepping[slots] * (through > rng.uniform(0.1, 0.8))
    log_gain *= 1 + rng.choice([0, 0.5]) * (energy / np.mean(beamline.continuum) - 1)
    track = "auto" if rng.random() < 0.5 else ",".join(rng.choice(beamline.lines, 2, replace=False))
    return Night(name, kind, track, slots, time_s, energy, log_gain)


def as_events(bank, slots, time_s, measured, rng):
    table = bank.channels[1].by_size
    events = np.zeros(len(slots), EVENT_DTYPE)
    events["channel"], events["time_ns"], events["gain"] = slots + 1, START_NS + (time_s * 1e9).astype(int), 1
    events["energy_sigma"] = np.interp(measured, table.energy, table.sigma)
    events["energy"] = measured + events["energy_sigma"] * rng.standard_normal(len(slots))
    events["baseline"] = bank.channels[1].limits.baseline
    return events


def applied(bank, events, track, causal=False):
    """The events as `apply` would leave them, and its conditions."""
    if len(bank.channels) == 1:
        bank = harness.cloned(bank, int(events["channel"].max()))
    drift, history = RunDrift(bank, parse_choice(track, BUILT_IN), BUILT_IN, causal), RunHistory()
    pieces = drift.follow(iter([events]), history, lambda times: np.ones(len(times), bool))
    return np.concatenate(list(pieces)), history.conditions()


def _served(run, bank, chosen, folder):
    """The same through pulses and the service, which is told of a condition only while it lasts."""
    count = chosen.slots.max() + 1
    truth = np.zeros(len(chosen.slots), TRUTH_DTYPE)
    truth["channel"], truth["deposited"] = (
        1,
        (chosen.energy * np.exp(chosen.log_gain)).clip(1, run._max_energy),
    )
    truth["arrival"] = np.random.default_rng(0).uniform(-0.3, 0.7, len(truth))
    headers = run.geometry.headers(len(truth))
    headers["index"], headers["frame"] = chosen.slots, 10_000 * np.arange(len(truth))
    headers["time_ns"] = START_NS + (chosen.time_s * 1e9).astype(int)
    samples = np.concatenate([samples for _, samples in run.records(truth)])
    save_bank(harness.cloned(bank, count), folder / "bank")
    pieces, kinds = [], set()
    with contextlib.ExitStack() as stack:
        feed = stack.enter_context(contextlib.closing(harness.Feed(harness.free_port())))
        service = harness.Service(
            folder / "bank", "--source", feed.endpoint, "--track", chosen.track, "--sockets", 1
        )
        stack.callback(service.close)
        listener = stack.enter_context(harness.Listener(service.events)).ready()
        feed.await_indices(range(count))
        for rows in np.array_split(np.arange(len(truth)), len(truth) // 200):
            feed.send((headers[row].tobytes(), samples[row].tobytes()) for row in rows)
            pieces.append(listener.events(len(rows)))
            kinds |= {condition["kind"] for condition in service.status()["conditions"]}
    events = np.concatenate(pieces)
    return events[np.argsort(events["frame"])], kinds


class Outcome(NamedTuple):
    seed: int
    kind: str
    word: str
    worse: bool  # than with no tracking
    worst: float  # the largest median error of any part, in FWHM
    rms: float  # of the scale's error, in the detector's sigmas
    false_flags: float  # the share of events that are flagged, though within half a FWHM


def judged(seed, chosen, events, kinds, tracking):
    """A *part* is one channel's twelfth of the night, in one third of the spectrum."""
    good, fwhm = events["flags"] == 0, FWHM_PER_SIGMA * events["energy_sigma"]
    untracked = np.expm1(chosen.log_gain) * chosen.energy / fwhm
    error = (np.exp(chosen.log_gain) * events["gain"] - 1) * chosen.energy / fwhm
    third = np.searchsorted(np.quantile(chosen.energy, [1 / 3, 2 / 3]), chosen.energy)
    part = (chosen.slots * 12 + (11.999 * chosen.time_s / chosen.time_s[-1]).astype(int)) * 3 + third
    medians = [np.median(error[rows]) for n in np.unique(part) if (rows := good & (part == n)).sum() >= 20]
    worst, steady = np.abs([0, *medians]).max(), not chosen.log_gain.any()
    rms, plain_rms = (
        FWHM_PER_SIGMA * np.sqrt(np.sum(values[good] ** 2) / max(good.sum(), 1))
        for values in (error, untracked)
    )
    flagged = events["flags"] & 4096 > 0
    right = worst < (0.6 if tracking else 1.2)
    word = "right" if right else "warned" if kinds & OF_THE_SCALE else "WRONG"
    worse = worst > 0.2 or rms > 0.14 if steady else rms > np.hypot(1.05 * plain_rms, 0.14)
    return Outcome(
        seed, chosen.kind, word, worse and tracking, worst, rms, np.mean(flagged & (abs(error) < 0.5))
    )


WAYS = {"`apply --track`": (True, False), "`apply --track --causal`": (True, True), "`apply`": (False, False)}


def outcomes(seed):
    chosen = night(seed)
    bank = calibrated(chosen.beamline)[1]
    measured = chosen.energy * np.exp(chosen.log_gain)
    events = as_events(bank, chosen.slots, chosen.time_s, measured, np.random.default_rng(seed))
    found = []
    for tracking, causal in WAYS.values():
        after, conditions = applied(bank, events, chosen.track * tracking, causal)
        found.append(judged(seed, chosen, after, {condition.kind for condition in conditions}, tracking))
    return found


def live_outcome(seed):
    chosen = night(seed, 20_000)
    with tempfile.TemporaryDirectory() as scratch:
        return judged(seed, chosen, *_served(*calibrated(chosen.beamline), chosen, Path(scratch)), True)


def _row(way, found):
    words = collections.Counter(outcome.word for outcome in found)
    for outcome in found:
        if outcome.word == "WRONG" or outcome.worse or outcome.false_flags > 0.02:
            print(
                way,
                *(f"{value:.2f}" if isinstance(value, float | np.floating) else value for value in outcome),
            )
    steady = [outcome for outcome in found if outcome.kind == "steady"]
    moved = sum(outcome.rms > 0 or outcome.false_flags > 0 for outcome in steady)
    worse = sum(outcome.worse for outcome in found)
    return (
        way,
        len(found),
        words["right"],
        words["warned"],
        words["WRONG"],
        worse,
        f"{moved} of {len(steady)}",
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="seed")
    parser.add_argument("--count", type=int, default=300)
    parser.add_argument("--live", type=int, default=0, metavar="COUNT")
    parser.add_argument("--write", action="store_true", help="put the table into docs/results.md")
    options = parser.parse_args()
    for name in BEAMLINES:
        calibrated(name)
    with multiprocessing.get_context("fork").Pool() as pool:
        results = pool.map(outcomes, range(options.first, options.first + options.count), 1)
    rows = [_row(way, found) for way, found in zip(WAYS, zip(*results, strict=True), strict=True)]
    if options.live:
        rows.append(_row("`serve --track`", [live_outcome(options.first + n) for n in range(options.live)]))
    headings = "Command", "Nights", "Right", "Warned", "Silently wrong", "Made worse", "Steady nights touched"
    publish("results.md", "nights", markdown(headings, rows), options.write)

"""Random builds from imperfect runs: is each bank right, or does it say that it is not?

With --write, it regenerates the table in docs/results.md. A seed fixes a trial; --first chooses fresh ones.
"""

import argparse
import collections
import functools
import itertools
import multiprocessing
import os
import tempfile
from pathlib import Path
from typing import NamedTuple

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from detectors import Detector
from tables import markdown, publish
from tangentd import BuildError, apply_bank, build_bank
from tangentd.formats import ljh
from tangentd.spectra.catalogue import BUILT_IN, parse_line

METALS = [f"{element}KAlpha" for element in ("Sc", "Ti", "V", "Cr", "Mn", "Fe", "Co", "Ni", "Cu", "Zn")]
SOFT = ["CKAlpha", "NKAlpha", "OKAlpha", "FeLAlpha", "NiLAlpha", "CuLAlpha"]
CONDITIONS = (
    "second pulses",
    "high rate",
    "short run",
    "flux slips",
    "gain step",
    "gain drift",
    "rail",
    "flat tops",
    "trigger wander",
    "level trigger",
    "lines by energy",
    "long gap",
    "absent element",
    "one strong line",
    "no noise run",
)
_ON_METALS = {"lines by energy", "long gap", "absent element", "rail", "flat tops"}
_EXCLUSIVE = ({"rail", "flat tops"}, {"short run", "one strong line"})
_TESTED = 150  # records at each energy


def conditions_of(seed):
    """Of every ten trials, three have nothing the matter, four have one condition, and three have two."""
    if seed % 10 < 3:
        return ()
    if seed % 10 < 7:
        return (CONDITIONS[(seed // 10 * 4 + seed % 10 - 3) % len(CONDITIONS)],)
    pairs = [pair for pair in itertools.combinations(CONDITIONS, 2) if set(pair) not in _EXCLUSIVE]
    return pairs[np.random.default_rng([seed, 1]).integers(len(pairs))]


def _mix(rng, conditions):
    """The source's lines and their strengths, the list that the user gives, and a fitting resolution."""
    kind = (
        "metals" if _ON_METALS & set(conditions) else rng.choice(["metals"] * 4 + ["soft", "beam", "gamma"])
    )
    if "short run" in conditions and kind != "metals" and rng.random() < 0.5:
        return {"MnKAlpha": 1}, ["MnKAlpha", "MnKBeta"][: rng.integers(1, 3)], rng.uniform(3, 6)
    if kind == "gamma":
        source = {"EuKAlpha": rng.uniform(1, 4), "Gd153_70": 0.1, "Gd153_97": 1, "Gd153_103": 0.7}
        return source, list(source), rng.uniform(40, 90)
    if kind == "metals":
        count = rng.integers(4, 7)
        first = rng.integers(len(METALS) - count)
        names = METALS[first : first + count]
        names = (
            [*METALS[rng.integers(2) : 5], METALS[rng.integers(8, 10)]] if "long gap" in conditions else names
        )
    else:
        names = SOFT if kind == "soft" else [str(e) for e in np.cumsum(rng.integers(80, 160, 6)) + 300]
    source = dict(zip(names, np.exp(rng.uniform(-0.5, 0.5, len(names))), strict=True))
    listed = list(names)
    if "absent element" in conditions:
        unused = [name for name in METALS[METALS.index(names[0]) :] if name not in names]
        listed = [*names[rng.integers(2) :], unused[0]]
    if "lines by energy" in conditions:
        listed = [f"{parse_line(name).energy:.1f}" for name in listed]
    return source, listed, rng.uniform(2.5, 6) if kind == "metals" else rng.uniform(1.2, 2.5)


class Trial:
    def __init__(self, seed, conditions=None, most_pulses=20_000):
        self.rng = rng = np.random.default_rng(seed)
        self.conditions = has = conditions_of(seed) if conditions is None else conditions
        self.source, self.listed, fwhm = _mix(rng, has)
        self.energies = np.array([parse_line(name).energy for name in self.source])
        self.detector = Detector(rng, self.energies[-1], fwhm, "high rate" in has)
        least, most = (150, 450) if "short run" in has else (450, most_pulses)
        self.pulses = int(np.exp(rng.uniform(np.log(least), np.log(most))))
        if "one strong line" in has:
            self.source[rng.choice(list(self.source))] *= 100
            self.pulses = max(self.pulses, 3500)
        self.continuum, self.tail = rng.uniform(0, 0.12), rng.choice([0, 0, 0.15])
        self.wander = rng.uniform(3, 6) if "trigger wander" in has else 1
        self.level = (
            rng.uniform(0.2, 0.7) * self._height(self.energies[0]) if "level trigger" in has else None
        )
        self.top, self.baseline = np.inf, rng.uniform(5000, 9000)
        if {"rail", "flat tops"} & set(has):
            above = rng.integers(1, len(self.energies) - 2)
            self.top = self._height(np.interp(-above - 0.5, range(-len(self.energies), 0), self.energies))
            self.energies = self.energies[:-above]
            self.baseline = 65535 - round(self.top) if "rail" in has else self.baseline

    def _height(self, energy):
        return self.detector.signal(np.array([[energy]]), np.array([[self.detector.onset]])).max()

    def photons(self, count):
        rng, lines = self.rng, {parse_line(name): strength for name, strength in self.source.items()}
        lines |= {beta: 0.13 * lines[line] for line in lines if (beta := BUILT_IN.beta_of(line))}
        parts = np.array([(*part, line.sigma, lines[line]) for line in lines for part in line.parts])
        chance = parts[:, 2] * parts[:, 4]
        centre, fwhm, _, sigma, _ = parts[rng.choice(len(parts), count, p=chance / chance.sum())].T
        energy = centre + fwhm / 2 * rng.standard_cauchy(count).clip(-60, 60) + rng.normal(0, sigma)
        energy -= (rng.random(count) < self.tail) * rng.exponential(0.002 * energy)
        smooth = rng.uniform(0.6 * parts[:, 0].min(), 1.03 * parts[:, 0].max(), count)
        return np.where(rng.random(count) < self.continuum, smooth, energy)

    def records(self, energy, gain=1.0, second=0.0, slips=0.0, rate_hz=None):
        """Samples and frames. `second` and `slips` are shares of the records."""
        rng, detector, count = self.rng, self.detector, len(energy)
        geometry = detector.geometry
        onset, frames = detector.onset + self.wander * rng.random(count), 30_000 * np.arange(1, count + 1)
        if self.level:
            rise = detector.signal(energy[:, None], np.full((count, 1), float(geometry.presamples)))
            after = np.argmax(rise > np.minimum(self.level, 0.9 * rise.max(axis=1))[:, None], axis=1)
            before, past = rise[np.arange(count), after - 1], rise[np.arange(count), after]
            onset -= after - np.clip((past - self.level) / (past - before), 0, 1) - geometry.presamples
        energies, onsets = [energy], [onset]
        if second:
            energies.append(rng.permutation(energy) * (rng.random(count) < second))
            onsets.append(onset + rng.uniform(3, geometry.samples - geometry.presamples - 8, count))
        if rate_hz:
            times = np.cumsum(1.5 + rng.exponential(1 / (rate_hz * geometry.sample_period_s), count))
            frames = np.rint(times - onset).astype(int) + 2 * geometry.samples
            for step in (-3, -2, -1, 1, 2, 3, 4):
                delay = np.roll(times, step) - times
                energies.append(
                    np.roll(energy, step) * (-9 * detector.fall < delay) * (delay < geometry.samples)
                )
                onsets.append(onset + delay)
        levels = detector.signal(np.column_stack(energies), np.column_stack(onsets)) * np.reshape(
            gain, (-1, 1)
        )
        levels = np.minimum(levels + detector.noise(rng, count), round(min(self.top, 1e6)))
        slipped = (rng.random(count) < slips)[:, None] & (np.arange(geometry.samples) > onset[:, None] + 2)
        return self._digitised(levels - 4096 * slipped), frames

    def _digitised(self, levels):
        levels = np.rint(levels + round(self.baseline)).clip(0, 65535)
        return levels if self.detector.polarity > 0 else 65535 - levels

    def _write(self, path, samples, frames):
        geometry = self.detector.geometry
        time_ns = 17 * 10**17 + frames * round(geometry.sample_period_s * 1e9)
        path.write_bytes(ljh.encode_header(1, 0, geometry) + ljh.encode_records(frames, time_ns, samples))
        return path

    def calibration(self, folder):
        """The pulse run and the noise run. The gain ends at 1."""
        rng, has, through = self.rng, self.conditions, np.linspace(0, 1, self.pulses)
        gain = 1 + ("gain drift" in has) * rng.choice([-1, 1]) * rng.uniform(0.001, 0.005) * (1 - through)
        step = ("gain step" in has) * rng.choice([-1, 1]) * rng.uniform(0.002, 0.008)
        pulses = self.records(
            self.photons(self.pulses),
            gain + step * (through < rng.uniform(0.15, 0.85)),
            ("second pulses" in has) * rng.uniform(0.25, 0.45),
            ("flux slips" in has) * rng.uniform(0.03, 0.1),
            ("high rate" in has) * 100,
        )
        noise = self._digitised(self.detector.noise(rng, 400)), 30_000 * np.arange(400)
        return (
            self._write(folder / "pulses_chan1.ljh", *pulses),
            None if "no noise run" in has else self._write(folder / "noise_chan1.ljh", *noise),
        )

    def measurement(self, folder):
        """New records at the listed lines and midway between two; and spoilt ones, which need not be good.

        Returns their file, their energies, and which of them must be good.
        """
        has, rng = self.conditions, self.rng
        listed = np.array([parse_line(name).energy for name in self.listed])
        at = self.energies[np.abs(self.energies[:, None] - listed).min(axis=1) < 1]
        at = np.append(at, at[-2:].mean())
        true = np.repeat(at, _TESTED)
        sets = [(true, {})]
        sets += [(rng.choice(at, 300), {"second": 1})] * ("second pulses" in has)
        sets += [(rng.choice(at, 300), {"slips": 1})] * ("flux slips" in has)
        sets += [(rng.choice(at, 900), {"rate_hz": 100})] * ("high rate" in has)
        sets += [(rng.uniform(1, 1.2, 300) * at.max(), {})] * bool(self.top < np.inf)
        samples, frames = [], [np.zeros(1, int)]
        for energy, damage in sets:
            some, when = self.records(energy, **damage)
            samples.append(some)
            frames.append(when + frames[-1][-1] + 30_000)
        energies = np.concatenate([energy for energy, _ in sets])
        path = self._write(folder / "data_chan1.ljh", np.concatenate(samples), np.concatenate(frames[1:]))
        return path, energies, np.arange(len(energies)) < len(true)


class Verdict(NamedTuple):
    seed: int
    conditions: tuple
    word: str  # right, warned, refused or WRONG
    doubts: list
    detail: str


def judge(seed, conditions=None, most_pulses=20_000):
    """Right: 90% of clean photons are good, their median error is under 2 eV, and at most 3% are 4 sigma out.

    Above 8 keV the 2 eV grow in proportion to energy.
    """
    trial = Trial(seed, conditions, most_pulses)
    about = f"{trial.pulses} pulses, {type(trial.detector.pulses).__name__}, {','.join(trial.listed)}"
    with tempfile.TemporaryDirectory() as scratch:
        try:
            bank = build_bank(*trial.calibration(Path(scratch)), trial.listed)
        except BuildError as error:
            return Verdict(seed, trial.conditions, "refused", [str(error)], about)
        path, true, clean = trial.measurement(Path(scratch))
        events = apply_bank(bank, path)
    good, error = events["flags"] == 0, events["energy"] - true
    share, wrong = (
        good[clean].mean(),
        np.sum(good & ~(abs(error) < 4 * events["energy_sigma"])) / max(good.sum(), 1),
    )
    bias = np.median(error[good]) if good.any() else np.nan
    right = share >= 0.9 and abs(bias) < 2 * max(1, np.median(true) / 8000) and wrong <= 0.03
    doubts = bank.channels[1].summary["doubts"]
    word = "right" if right else "warned" if doubts else "WRONG"
    return Verdict(
        seed, trial.conditions, word, doubts, f"{share:.0%} good, {bias:+.1f} eV, {wrong:.0%} wrong; {about}"
    )


def table(verdicts):
    names = "Nothing the matter", "One fault", "Two at once"
    groups = [(name, [one for one in verdicts if len(one.conditions) == n]) for n, name in enumerate(names)]
    rows = []
    for name, some in groups:
        words = collections.Counter(verdict.word for verdict in some)
        doubted = sum(verdict.word == "right" and bool(verdict.doubts) for verdict in some)
        rows.append(
            (name, len(some), words["right"], doubted, words["warned"], words["refused"], words["WRONG"])
        )
    headings = (
        "Calibration run",
        "Builds",
        "Right",
        "Of those, doubted",
        "Warned",
        "Refused",
        "Silently wrong",
    )
    return f"{markdown(headings, rows)}\n\nThe seeds are {verdicts[0].seed} to {verdicts[-1].seed}."


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=300)
    parser.add_argument("--most-pulses", type=int, default=20_000)
    parser.add_argument("--write", action="store_true", help="put the table into docs/results.md")
    options, verdicts = parser.parse_args(), []
    with multiprocessing.Pool() as pool:
        seeds = range(options.first, options.first + options.count)
        for verdict in pool.imap(functools.partial(judge, most_pulses=options.most_pulses), seeds):
            verdicts.append(verdict)
            if verdict.word != "right" or verdict.doubts:
                print(*verdict[:3], verdict.detail, *verdict.doubts, sep=" | ", flush=True)
    publish("results.md", "hard_builds", table(verdicts), options.write)

"""Counts over live time in random shifts, by `apply` and `spectrum`. With --write, it fills the manual."""

import argparse
import contextlib
import dataclasses
import io
import json
import multiprocessing
import os
import tempfile
from pathlib import Path
from typing import NamedTuple

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

import crowding
from tables import markdown, publish
from tangentd import Bank, save_bank
from tangentd.cli import main
from tangentd.formats import ljh, ljh3
from tangentd.records import Records
from tangentd.simulation.runs import TRUTH_DTYPE
from tangentd.simulation.triggers import MODES

PERIOD_S, START_NS, CHANNELS = 6.4e-6, 1_750_000_000 * 10**9, 3
WANTED, TOO_LOW, TOO_HIGH = (5950, 7950), (2500, 3500), (11_000, 14_000)
BLOCK = round(0.05 / PERIOD_S)
MISHAPS = "none", "clock step", "source stopped", "TDM drop", "µMUX drop", "dead channel"


class Stretch(NamedTuple):
    state: str
    seconds: float
    rate: float  # of wanted photons in each channel
    others: float = 0.0  # the rate of those that are out of range...
    other_range: tuple = TOO_LOW  # ...and their energies


@dataclasses.dataclass(frozen=True)
class Shift:
    """The `mishap` comes at `at_s`, and lasts `lasts_s`. A step of the clock may be negative."""

    stretches: tuple
    mode: str = "edge"
    mishap: str = "none"
    at_s: float = 0.0
    lasts_s: float = 0.0
    seed: int = 0

    @property
    def edges_s(self):
        return np.cumsum([0, *(each.seconds for each in self.stretches)])

    def photons(self, channel):
        rng, parts = np.random.default_rng([self.seed, channel]), []
        for start, each in zip(self.edges_s, self.stretches, strict=False):
            for rate, energies in ((each.rate, WANTED), (each.others, each.other_range)):
                parts.append(part := np.zeros(count := rng.poisson(rate * each.seconds), TRUTH_DTYPE))
                part["frame"] = (start + each.seconds * rng.random(count)) / PERIOD_S
                part["energy"] = part["deposited"] = rng.uniform(*energies, count)
        photons = np.concatenate(parts)
        photons = photons[np.unique(photons["frame"] // 2, return_index=True)[1]]
        photons["frame"] += 1024 - photons["frame"] % 2
        photons["channel"], photons["arrival"] = 1, rng.uniform(-0.3, 0.7, len(photons))
        return photons

    def true_rates(self):
        """By state: the wanted photons that came to the array in a second."""
        photons = np.concatenate([self.photons(channel) for channel in range(1, CHANNELS + 1)])
        wanted = photons[(photons["energy"] >= WANTED[0]) & (photons["energy"] <= WANTED[1])]
        counts = np.histogram((wanted["frame"] - 1024) * PERIOD_S, self.edges_s)[0]
        states, seconds = np.array([each.state for each in self.stretches]), np.diff(self.edges_s)
        return {state: counts[states == state].sum() / seconds[states == state].sum() for state in states}

    def stamps_ns(self, seconds):
        jump_s = self.lasts_s * (self.mishap in ("clock step", "source stopped"))
        return START_NS + np.rint(1e9 * (seconds + jump_s * (seconds > self.at_s))).astype(np.int64)

    def records(self, channel):
        simulation = crowding.stream(150, self.mode, slow=0, seed=1000 * self.seed + channel)
        pieces = [records for _, records in simulation.triggered(self.photons(channel))]
        headers = np.concatenate([piece.headers for piece in pieces])
        headers["index"] = channel - 1
        seconds = (headers["frame"] - 1024) * PERIOD_S
        jitter_ns = np.random.default_rng(self.seed).integers(-(10**7), 10**7, 100_000)
        headers["time_ns"] = self.stamps_ns(seconds) + jitter_ns[headers["frame"] // BLOCK % 100_000]
        lost = "drop" in self.mishap or (self.mishap == "dead channel" and channel == 2)
        kept = ~(lost & (seconds > self.at_s) & (seconds < self.at_s + self.lasts_s))
        if self.mishap == "TDM drop":
            headers["frame"][seconds > self.at_s + self.lasts_s + 0.05] -= round(self.lasts_s / PERIOD_S)
        return Records(headers, np.concatenate([piece.samples for piece in pieces]))[kept]

    def write(self, folder):
        folder.mkdir()
        geometry = crowding.stream(150).geometry
        for channel in range(1, CHANNELS + 1):
            headers, samples = dataclasses.astuple(self.records(channel))
            if self.mode == "short":
                stored = ljh3.encode_header(channel - 1, PERIOD_S) + ljh3.encode_records(headers, samples)
            else:
                stored = ljh.encode_header(channel, channel - 1, geometry)
                stored += ljh.encode_records(headers["frame"], headers["time_ns"], samples)
            (folder / f"run_chan{channel}.ljh{'3' * (self.mode == 'short')}").write_bytes(stored)
        labels = zip(
            self.stamps_ns(self.edges_s), [each.state for each in self.stretches] + ["STOP"], strict=True
        )
        (folder / "run_experiment_state.txt").write_text("".join(f"{at}, {label}\n" for at, label in labels))
        first, count = 1024 + round(self.at_s / PERIOD_S), round(self.lasts_s / PERIOD_S)
        if "drop" in self.mishap:
            line = (first + count, count) if self.mishap == "TDM drop" else (first - first % BLOCK, 4 * count)
            (folder / "run_data_drop.txt").write_text("# frame, count\n{} {}\n".format(*line))
        return folder


def drawn(seed):
    rng, stretches = np.random.default_rng(seed), []
    kinds = {}
    for state in "AB":
        rate = float(np.exp(rng.uniform(np.log(5), np.log(80))))
        kinds[state] = rate, rate * rng.choice([0, 0.3, 0.7]), (TOO_LOW, TOO_HIGH)[rng.integers(2)]
    for state in "ABAB"[: rng.integers(2, 5)]:
        stretches.append(Stretch(state, rng.uniform(500, 900) / kinds[state][0], *kinds[state]))
        stretches += [Stretch("PAUSE", rng.uniform(2, 30), 0)] * (rng.random() < 0.4)
    mishap, first = MISHAPS[seed % len(MISHAPS)], stretches[0].seconds
    lasts_s = {"clock step": rng.choice([3600, 5, -0.15 * first]), "source stopped": 20}.get(
        mishap, 0.3 * first
    )
    return Shift(tuple(stretches), MODES[seed % len(MODES)], mishap, 0.4 * first, float(lasts_s), seed)


def save_array_bank(path):
    channel = crowding.taught(150, "short", 0)
    numbers = range(1, CHANNELS + 1)
    save_bank(Bank({n: dataclasses.replace(channel, channel=n, index=n - 1) for n in numbers}), path)
    return path


def ask(*arguments):
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.redirect_stderr(io.StringIO()):
        assert main([*map(str, arguments), "--json"]) == 0
    return json.loads(out.getvalue())


def spectra(events, *options):
    """By key, each spectrum of the wanted energies; and the warnings."""
    span = f"--low={WANTED[0] - 200}", f"--high={WANTED[1] + 200}"
    said = ask("spectrum", events, *span, "-o", events.with_suffix(".csv"), *options)
    return {each["key"]: each for each in said["spectra"]}, said["warnings"]


def judged(shift, bank, *options):
    """For each lit state: the error of counts over live time, the counting error, and whether it warns."""
    with tempfile.TemporaryDirectory() as scratch:
        ask(
            "apply",
            bank,
            shift.write(Path(scratch) / "run"),
            "-o",
            events := Path(scratch) / "e.parquet",
            "-j1",
        )
        found, warnings = spectra(events, "--by=state", *options)
    unsure = any("not known well" in text for text in warnings)
    return [
        (
            found[state]["counts"] / found[state]["live_time_s"] / rate - 1,
            found[state]["counts"] ** -0.5,
            unsure,
        )
        for state, rate in shift.true_rates().items()
        if rate
    ]


def _row(name, results):
    error, _, unsure = np.concatenate(results).T
    sure = unsure == 0
    failed = sum(any(abs(e) > 0.01 + 3 * s and not u for e, s, u in result) for result in results)
    mean = f"{100 * error[sure].mean():+.2f} ± {100 * error[sure].std() / sure.sum() ** 0.5:.2f}"
    return name, len(results), mean, sum(result[0][2] for result in results), failed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shifts", type=int, default=200)
    parser.add_argument("--first", type=int, default=0, help="the first shift's seed")
    parser.add_argument("--write", action="store_true", help="put the results into docs/")
    options = parser.parse_args()
    shifts = [drawn(seed) for seed in range(options.first, options.first + options.shifts)]
    with tempfile.TemporaryDirectory() as scratch, multiprocessing.Pool() as workers:
        bank = save_array_bank(Path(scratch) / "bank")
        results = workers.starmap(judged, [(shift, bank) for shift in shifts], 1)
    groups = {"All": results}
    for shift, result in zip(shifts, results, strict=True):
        groups.setdefault(f"Trigger: {shift.mode}", []).append(result)
        groups.setdefault(f"Mishap: {shift.mishap}", []).append(result)
        if any(abs(error) > 0.01 + 3 * sigma and not unsure for error, sigma, unsure in result):
            print(shift.seed, shift.mode, shift.mishap, np.round(result, 3).tolist())
    headings = "Shifts", "Count", "Mean error (%)", "Said to be unsure", "Wrong"
    publish(
        "results.md",
        "shifts",
        markdown(headings, [_row(*each) for each in sorted(groups.items())]),
        options.write,
    )

"""Banks and streams for the speed benchmarks, and the earlier releases beside the present code."""

import dataclasses
import functools
import os
import subprocess
import sys
from pathlib import Path

import numpy as np

import harness
from tangentd import build_bank, save_bank
from tangentd.formats.runs import open_run
from tangentd.simulation.runs import K_ALPHA, Simulation
from tangentd.simulation.tes import Tes

RELEASES = {"0.1": "4d9fe6a", "0.2": "b333616", "0.3": "9cc8ba6"}
LINES = [line.name for line in K_ALPHA]
TRACK = "--track", "MnKAlpha,CoKAlpha,CuKAlpha"
DETECTORS, SIZES = 4, (8, 240, 1000)
_LAP_RECORDS = 60_000
_CROWDED = Simulation(DETECTORS, 10_000, rate_hz=100, tes=Tes().with_fall_time(150 * 6.4e-6), drift=1e-3)
CALIBRATIONS = {
    "lone": Simulation(DETECTORS, 4000, drift=1e-3, pileup=0.02),
    "whole": dataclasses.replace(_CROWDED, trigger="contaminated"),
}
_OLD_BANKS = """
import dataclasses, itertools, sys, tangentd as td
run, lines, release = sys.argv[1:4]
bank = td.build_bank(run + "/pulses", run + "/noise", lines)
for count in map(int, sys.argv[4:]):
    own = itertools.cycle(bank.channels.values())
    channels = {n: dataclasses.replace(next(own), channel=n, index=n - 1) for n in range(1, count + 1)}
    td.save_bank(td.Bank(channels, {}, bank.provenance), f"{run}/{release}-{count}.bank")
"""


class Stream:
    """An endless array's records, in order of time. Each channel plays its own stretch of an unseen run.

    Only the first shard's are sent.
    """

    def __init__(self, run, channels, shards=1):
        files, each, parts = (
            [file.read() for file in open_run(run)[0]],
            min(_LAP_RECORDS // channels, 4000),
            [],
        )
        for index in range(0, channels, shards):
            headers, samples = files[index % DETECTORS]
            first = index // DETECTORS * 37 % (len(headers) - each)
            own = headers[first : first + each].copy()
            own["index"], own["frame"] = index, own["frame"] - own["frame"][0] + 1024 + index * 7 % 1500
            parts.append((own, samples[first : first + each]))
        headers, samples = (np.concatenate(part) for part in zip(*parts, strict=True))
        # A lap ends while every channel is still counting, or nearly so.
        self._lap_frames = int(np.quantile([own["frame"][-1] for own, _ in parts], 0.1))
        order = np.argsort(headers["frame"], kind="stable")[: np.sum(headers["frame"] < self._lap_frames)]
        self.headers, self.samples = headers[order], samples[order]
        self._payloads = [
            row[:count].tobytes() for row, count in zip(self.samples, self.headers["samples"], strict=True)
        ]
        self.sent = 0

    def take(self, count):
        """The next headers, and their rows of `samples`."""
        laps, rows = np.divmod(self.sent + np.arange(count), len(self.headers))
        headers, self.sent = self.headers[rows], self.sent + count
        headers["frame"] += laps * (self._lap_frames + 2048)
        headers["time_ns"] = 1_750_000_000 * 10**9 + headers["frame"] * 6400
        return headers, rows

    def messages(self, count):
        headers, rows = self.take(count)
        return list(
            zip(headers.view("V36").tolist(), map(self._payloads.__getitem__, rows.tolist()), strict=True)
        )


class Workload:
    """Everything is made when it is first asked for."""

    def __init__(self, folder):
        self.folder = folder

    def environment(self, release):
        """That in which `import tangentd` gives a release; or the present code, for ""."""
        if not release:
            return None
        (home := self.folder / RELEASES[release]).mkdir(parents=True, exist_ok=True)
        environment = os.environ | {"PYTHONPATH": str(home / "service")}
        if not any(home.iterdir()):
            archive = subprocess.check_output(
                ["git", "archive", RELEASES[release], "service"], cwd=Path(__file__).parents[2]
            )
            subprocess.run(["tar", "x", "-C", home], input=archive, check=True)
            if release != "0.1":
                subprocess.run([sys.executable, "-m", "tangentd.kernel"], env=environment, check=True)
        return environment

    def _run(self, kind):
        if not (run := self.folder / kind).exists():
            (simulation := CALIBRATIONS[kind]).write(run)
            dataclasses.replace(simulation, pulses=6000, noise_records=1, seed=1).write(run / "unseen")
        return run

    def bank(self, kind, channels, release=""):
        run = self._run(kind)
        if not (path := run / f"{release}-{channels}.bank").exists():
            if release:
                command = [sys.executable, "-c", _OLD_BANKS, run, ",".join(LINES), release, *map(str, SIZES)]
                subprocess.run(command, env=self.environment(release), check=True)
            else:
                bank = build_bank(run / "pulses", run / "noise", LINES)
                for count in SIZES:
                    save_bank(harness.cloned(bank, count), run / f"-{count}.bank")
        return path

    @functools.cache  # noqa: B019
    def stream(self, kind, channels, shards=1):
        return Stream(self._run(kind) / "unseen/pulses", channels, shards)

"""Counts over live time at each point of a scan whose rate jumps tenfold, in each trigger mode."""

import argparse
import dataclasses
import multiprocessing
import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

import crowding
from tables import markdown, publish
from tangentd.consumers.counting.channels import Channels
from tangentd.consumers.counting.frames import Axis, Frame
from tangentd.live_time.dead_time import Mode
from tangentd.simulation.runs import Simulation
from tangentd.simulation.triggers import MODES

PERIOD_S, RATES = 6.4e-6, (10, 100)
TOLD = dict.fromkeys(MODES, Mode.EVERY) | {
    "edge": Mode.EDGE,
    "single": Mode.SINGLE,
    "isolated": Mode.ISOLATED,
}


def jumping_frames(rng, points, point_s):
    """Photons at each of the `RATES` in turn."""
    counts = rng.poisson(np.resize(RATES, points) * point_s)
    times = np.sort(np.repeat(np.arange(points), counts) + rng.random(counts.sum())) * point_s
    return np.unique((times / PERIOD_S / 2).astype(np.int64)) * 2


def scan(events, points, point_s, told=None):
    """The IOC's frames, for events whose times count from 0. `told` is the mode that Dastard says."""
    channels, numbers = Channels(), np.unique(events["channel"])
    channels.hear_geometry(1024, 256, PERIOD_S)
    channels.hear_shard(numbers, "" if told is None else str(int(told)) * len(numbers), ())
    events = np.sort(events, order="time_ns", kind="stable")
    edges = np.searchsorted(events["time_ns"], np.arange(1, points + 1) * point_s * 1e9)
    frames = []
    for some in np.split(events, edges)[:-1]:
        frames.append(frame := Frame(Axis(0, 1, 1), real_s=point_s))
        frame.count(channels.take(some))
        channels.finish(frame)
    return frames


def rates(frames):
    return np.array([frame.good / frame.live_s if frame.live_s else np.nan for frame in frames])


@dataclasses.dataclass(frozen=True)
class Jumping(Simulation):
    def truth(self, channel):
        frames = jumping_frames(np.random.default_rng([self.seed, channel]), 100, 1) + 1024
        truth = super().truth(channel)[: len(frames)]
        truth["frame"] = frames
        return truth


def _row(mode):
    """Eight channels of 100 points, through the engine."""
    steady = crowding.stream(150, mode, photons=7000, slow=0)
    parts, arrived = [], np.zeros(100)
    for number in range(1, 9):
        run = Jumping(**vars(steady) | {"seed": number})
        events = crowding.filtered(crowding.taught(150, "contaminated", 0), crowding.recorded(run)[1])[0]
        events["channel"], events["time_ns"] = number, (events["frame"] - 1024) * PERIOD_S * 1e9
        arrived += np.bincount(((run.truth(1)["frame"] - 1024) * PERIOD_S).astype(int), minlength=100)
        parts.append(events)
    cells = []
    for told in (TOLD[mode], None):
        found = rates(scan(np.concatenate(parts), 100, 1, told))
        errors = [found[first::2] / arrived[first::2] - 1 for first in (0, 1)]
        cells += [
            f"{100 * error.mean():+.1f} ± {100 * error.std() / len(error) ** 0.5:.1f}" for error in errors
        ]
    return mode.capitalize(), *cells


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="put the results into docs/")
    write = parser.parse_args().write
    headings = "Trigger", "Told, 10/s", "Told, 100/s", "Not told, 10/s", "Not told, 100/s"
    with multiprocessing.Pool() as workers:
        publish("results.md", "live_times", markdown(headings, workers.map(_row, MODES, 1)), write)

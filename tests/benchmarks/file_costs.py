"""The parts of `speed` that measure `build`, `apply` and `learn`. Each gives a table, headings first."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import harness
from host import peak_mb
from tables import spread
from tangentd import describe_bank, load_bank
from tangentd.simulation.runs import Simulation
from workload import LINES, TRACK

_REPLAY_RATE = 4000
_LINES = "--lines", ",".join(LINES)
_WARM_BUILD = """
import sys, time, tangentd
for _ in range(2):
    start = time.process_time()
    tangentd.build_bank(*sys.argv[1:])
print(time.process_time() - start)
"""


def _run(workload, channels, pulses):
    if not (run := workload.folder / f"{channels}x{pulses}").exists():
        Simulation(channels, pulses).write(run)
    return run


def _cost(*arguments, env=None):
    """A command's CPU seconds, and its peak memory in MB."""
    command, peak = [*harness.PROGRAM, *map(str, arguments)], 0
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, env=env) as process:
        while not (ended := os.wait4(process.pid, os.WNOHANG))[0]:
            peak = max(peak, peak_mb(process.pid))
            time.sleep(0.01)
    assert ended[1] == 0, command
    return ended[2].ru_utime + ended[2].ru_stime, peak


def _build(run, env=None):
    files = "--pulses", run / "pulses", "--noise", run / "noise", "-o", run / "bank"
    return _cost("build", *files, *_LINES, "-j", 1, env=env)


def _warm_build(run, env):
    command = [sys.executable, "-c", _WARM_BUILD, run / "pulses", run / "noise", _LINES[1]]
    return (float(subprocess.check_output(command, env=env)),)


def _apply(run):
    return _cost("apply", run / "bank", run / "pulses", *TRACK, "-o", run / "events.npy")


def _learn(run, channels, pulses):
    base, folder = harness.free_port(), tempfile.mkdtemp(dir=run)
    source, dastard = harness.local(base + 2), f"127.0.0.1:{base}"
    replay = harness.Process("replay", run / "pulses", "--bind", source, "--rate", _REPLAY_RATE)
    try:
        plan = (
            "--dastard",
            dastard,
            "--seconds",
            channels * pulses / _REPLAY_RATE + 5,
            "--noise",
            run / "noise",
        )
        cost = _cost("learn", *plan, *_LINES, "-j", 1, "-o", folder)
        (bank,) = Path(folder).glob("*.bank")
        used = sum(channel["records"] for channel in describe_bank(load_bank(bank))["channels"])
        assert used > 0.99 * channels * pulses, "the capture lost records"
        return cost
    finally:
        ended = replay.popen.poll()
        replay.close()
        shutil.rmtree(folder)
        assert ended == 0, "the capture ended before the run did"


def building(workload, host):
    yield "CPU time of", "Seconds", "Times as fast as 0.1"
    run = _run(workload, 1, 3000)
    for name, measure in (("The command", _build), ("The channel alone, after imports", _warm_build)):
        rounds = [
            [host.undisturbed(measure, run, env)[0] for env in (workload.first_release, None)]
            for _ in range(7)
        ]
        old, new = np.transpose(rounds)
        yield (
            name,
            f"{np.median(new):.1f}",
            spread(old / new),
        )


def scaling(workload, host):
    yield "Command", "2 channels of 10,000 records", "Ten times the records", "Ten times the channels"
    sizes = (2, 10_000), (2, 100_000), (20, 10_000)
    for name, measure in {
        "`build`": lambda size: _build(_run(workload, *size)),
        "`apply --track`": lambda size: _apply(_run(workload, *size)),
        "`learn`": lambda size: _learn(_run(workload, *size), *size),
    }.items():
        (seconds, memory), *larger = (host.undisturbed(measure, size) for size in sizes)
        ratios = [
            f"{more / seconds:.1f} × the time, {peak / memory:.2f} × the memory" for more, peak in larger
        ]
        yield name, f"{seconds:.1f} s, {memory:.0f} MB", *ratios


PARTS = (scaling,)
COMPARISONS = (building,)

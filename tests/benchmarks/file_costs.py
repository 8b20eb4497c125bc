"""The parts of `speed` that measure `build`, `apply` and `learn`. Each gives a table, headings first."""

import contextlib
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import harness
from driving import Case, Rig
from host import peak_mb
from tables import spread
from tangentd import apply_bank, load_bank
from tangentd.simulation.runs import Simulation
from workload import DETECTORS, LINES, TRACK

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


def building(workload, host):
    yield "CPU time of", "Seconds", "Times as fast as 0.3"
    run = _run(workload, 1, 3000)
    for name, measure in (("The command", _build), ("The channel alone, after imports", _warm_build)):
        rounds = [
            [host.undisturbed(measure, run, env)[0] for env in (workload.environment("0.3"), None)]
            for _ in range(7)
        ]
        old, new = np.transpose(rounds)
        yield (
            name,
            f"{np.median(new):.1f}",
            spread(old / new),
        )


def scaling(workload, host):
    yield "Command", "1 channel of 10,000 records", "Ten times the records", "Ten times the channels"
    sizes = (1, 10_000), (1, 100_000), (10, 10_000)
    for name, measure in {
        "`build`": lambda size: _build(_run(workload, *size)),
        "`apply --track`": lambda size: _apply(_run(workload, *size)),
    }.items():
        (seconds, memory), *larger = (host.undisturbed(measure, size) for size in sizes)
        ratios = [
            f"{more / seconds:.1f} × the time, {peak / memory:.2f} × the memory" for more, peak in larger
        ]
        yield name, f"{seconds:.1f} s, {memory:.0f} MB", *ratios


def _seconds(*arguments, env=None):
    start = time.monotonic()
    subprocess.run([*harness.PROGRAM, *map(str, arguments)], capture_output=True, env=env, check=True)
    return time.monotonic() - start


def _captured_share(workload, release, rate=20_000, seconds=8):
    """Of 1000 crowded channels' records, beside a service that filters them too."""
    with contextlib.ExitStack() as stack:
        rig = Rig(workload, Case("compiled", 1000, "whole"), stack)
        folder = stack.enter_context(tempfile.TemporaryDirectory(dir=workload.folder))
        plan = "--source", rig.feed.endpoint, "--seconds", seconds + 6, *_LINES, "-j", 1, "-o", folder
        learn = harness.Process("learn", *plan, env=workload.environment(release))
        stack.callback(learn.close)
        learn.wait_for_log("capturing")
        time.sleep(2)
        rig.waits_ms(seconds, rate=rate)
        learn.wait_for_log("captured")
        return int(re.search(r"captured (\d+)", learn.log)[1]) / (rate * seconds)


def _calibrating_s(workload, channels=1000, each=1500):
    bank = workload.bank("lone", channels)
    four = apply_bank(load_bank(bank), bank.parent / "unseen/pulses").reshape(DETECTORS, -1)[:, :each]
    events = np.resize(four, (channels, each))
    events["channel"] = 1 + np.arange(channels)[:, None]
    np.save(path := workload.folder / "array.npy", events.ravel())
    (calibrated := workload.folder / "calibrated.bank").unlink(missing_ok=True)
    return _seconds("calibrate", bank, path, *_LINES, "-o", calibrated)


def _applying_s(workload, release, channels=48):
    bank = workload.bank("whole", 240, release)
    with tempfile.TemporaryDirectory(dir=workload.folder) as folder:
        files = sorted((bank.parent / "pulses").iterdir())
        for number in range(channels):
            (Path(folder) / f"run_chan{number + 1}{files[0].suffix}").symlink_to(files[number % DETECTORS])
        return _seconds("apply", bank, folder, "-o", f"{folder}/e.npy", env=workload.environment(release))


def arrays(workload, host):
    yield "Command", "Result"
    yield "`apply`, 480,000 crowded records", f"{_applying_s(workload, ''):.0f} s"
    yield "`learn` at 20,000 records/s, beside the service", f"takes {_captured_share(workload, ''):.1%}"
    yield "`calibrate`, 1000 channels of 1500 events", f"{_calibrating_s(workload):.0f} s"


def arrays_beside_release(workload, host):
    yield "Release", "`apply`", "`learn` takes"
    for release in ("0.2", ""):
        yield (
            release or "This",
            f"{_applying_s(workload, release):.0f} s",
            f"{_captured_share(workload, release):.1%}",
        )


PARTS = scaling, arrays
COMPARISONS = building, arrays_beside_release

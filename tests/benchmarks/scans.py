"""What the IOC adds to a scan. Run `python tests/benchmarks/scans.py [--write]`; see docs/performance.md."""

import contextlib
import sys
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

import epics_env  # noqa: F401

# isort: split
import numpy as np
import psutil
from bluesky import RunEngine, plans
from ophyd.mca import EpicsMCA

from beamline import Beam, Ioc
from tables import markdown, publish

POINTS, SECONDS = 100, 0.113  # which is no whole number of blocks


def scan(name, **stream):
    with contextlib.closing(Beam(**stream)) as beam, contextlib.closing(Ioc(beam.feed.endpoint)) as ioc:
        mca, points, severities = EpicsMCA(f"{ioc.prefix}mca1", name="mca"), [], []
        mca.wait_for_connection(timeout=10)
        mca.preset_real_time.put(SECONDS, wait=True)
        time.sleep(1)

        def note(kind, document):
            points.append((time.monotonic(), document["data"]["mca_spectrum"].sum()))
            severities.append(mca.spectrum.alarm_severity)

        (process := psutil.Process(ioc.popen.pid)).cpu_percent()
        RunEngine()(plans.count([mca], POINTS), {"event": note})
        times, counts = np.transpose(points)
        overhead_ms = 1e3 * (np.diff(times) - SECONDS)
        return (
            name,
            f"{np.median(overhead_ms):.0f} ms ({overhead_ms.max():.0f})",
            f"{np.sum(abs(counts - beam.rate * SECONDS) < 0.5)} of {POINTS}",
            sum(map(bool, severities)),
            f"{process.cpu_percent():.0f}%",
        )


if __name__ == "__main__":
    rows = [
        scan("100,000 events/s, 50 to 100 ms late", rate=100_000),
        scan("2000 events/s, with the readout's clock 3 s ahead", clock_s=3),
        scan("No events", rate=0),
    ]
    headings = "Stream", "Overhead a point (worst)", "Exact points", "In alarm", "The IOC's CPU"
    publish("performance.md", "scans", markdown(headings, rows), "--write" in sys.argv)

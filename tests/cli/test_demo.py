"""`demo`."""

import os
import re
import urllib.request

import numpy as np
import pytest

from harness import Process, free_port, wait_for


@pytest.mark.slow
def test_the_demo_runs_and_cleans_up(own, tmp_path):
    port = free_port()
    demo = own(
        Process(
            "demo", "--seconds", 2, "--http", f"127.0.0.1:{port}", env=os.environ | {"TMPDIR": str(tmp_path)}
        )
    )
    wait_for(lambda: "Watch the spectrum" in demo.log or demo.popen.poll() is not None, 120)
    with urllib.request.urlopen(f"http://127.0.0.1:{port}/") as page:
        assert b"tangentd" in page.read()
    assert demo.popen.wait(60) == 0 and not list(tmp_path.iterdir())
    assert "24,000 records: 24,000 published" in demo.log and "CuKAlpha" in demo.log
    kept, lone = map(int, re.search(r"(\d+)% of the photons.* (\d+)% would", demo.log).groups())
    widths = np.array(
        [re.findall(r"([\d.]+) \+-", line) for line in demo.log.splitlines() if "+-" in line], float
    )
    optimal, tangent, untracked = widths.mean(axis=0)
    assert kept > 75 > 55 > lone and tangent < 0.95 * optimal and tangent < 0.9 * untracked

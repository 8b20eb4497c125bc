"""Speed and memory. Run `python tests/benchmarks/speed.py [--write] [PART ...]`; see docs/performance.md."""

import argparse
import contextlib
import os
import sys
import tempfile
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
sys.path.insert(0, str(Path(__file__).parents[1]))

import file_costs
import service_costs
from host import Host
from tables import markdown, publish
from tangentd.kernel import loading
from workload import Workload

PARTS = {part.__name__: part for part in (*service_costs.PARTS, *file_costs.PARTS)}
# These set the code beside an earlier commit. They are printed, and are no part of the manual.
COMPARISONS = {part.__name__: part for part in (*service_costs.COMPARISONS, *file_costs.COMPARISONS)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts",
        nargs="*",
        metavar="PART",
        help=f"of {', '.join(PARTS)} (the default); or {', '.join(COMPARISONS)}",
    )
    parser.add_argument("--write", action="store_true", help="put the tables into docs/performance.md")
    parser.add_argument(
        "--keep", type=Path, metavar="DIR", help="keep the simulated runs and banks for next time"
    )
    options = parser.parse_args()
    loading.load()
    with contextlib.nullcontext(options.keep) if options.keep else tempfile.TemporaryDirectory() as scratch:
        shared = Workload(Path(scratch))
        for part in options.parts or PARTS:
            headings, *rows = (PARTS | COMPARISONS)[part](shared, host := Host())
            publish("performance.md", part, markdown(headings, rows), options.write and part in PARTS)
            print(f"The machine's host took at most {max(host.stolen, default=0):.0f}% of the CPU time.")

"""The width of a line that is summed over an array, against its pixels' own. With --write, it fills the docs.

Every width is of photons that had no say in any alignment or tracking.
"""

import argparse
import os
import sys
import tempfile
import warnings
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
sys.path.insert(0, str(Path(__file__).parents[1]))

import numpy as np

import nights
import recasting
from accuracy import DATA, SOFT_LINES
from tables import markdown, publish
from tangentd import Flag, apply_bank, build_bank
from tangentd.formats.runs import open_records
from widths import centred, peak_fit

ELASTIC_EV = 7300.0


def widths(events, energy, reach):
    """The FWHM of a line about each pixel's own centre, and about one centre for all."""
    events = events[np.abs(events["energy"] - energy) < 2 * reach]
    offsets = centred(events["energy"].astype(float) - energy, reach)
    pixel = np.unique(events["channel"], return_inverse=True)[1]
    return peak_fit(offsets, pixel, reach)[0], peak_fit(offsets, 0 * pixel, reach)[0]


def tracked_by_the_rest(bank, events, held, causal=False):
    """The `held` events that are good, with the gains that the others showed. A flag hides them meanwhile."""
    events = events.copy()
    events["flags"][held] |= Flag.CROSSTALK.value
    after = nights.applied(bank, events, "auto", causal)[0][held]
    return after[after["flags"] == Flag.CROSSTALK]


def ssrl():
    """Rows for the unlisted elastic line. Each half of the records is measured with the other half's bank."""
    paths, found = sorted((DATA / "ssrl").glob("*.off")), {"plain": [], "tracked": []}
    for fold in range(2):
        with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
            for path in paths:
                recasting.some_records(path, np.arange(open_records(path).count) % 2 != fold, Path(scratch))
            bank = build_bank(scratch, None, SOFT_LINES, states="CAL0")
            events = np.concatenate([apply_bank(bank, path) for path in paths])
        held = np.concatenate([np.arange(open_records(path).count) % 2 == fold for path in paths])
        late = events["time_ns"] > events["time_ns"].min() + 5 * 3600e9
        events["flags"] &= ~np.uint32(Flag.GAIN_CHANGED)
        plain = events[held & ~late & (events["flags"] == 0)]
        tracked = tracked_by_the_rest(bank, events, held & late)
        for way, some in zip(found, (plain, tracked), strict=True):
            # The two banks' mean scales may differ, which is no part of either's width.
            some = some[np.abs(some["energy"] - 1002) < 14]
            some["energy"] = centred(some["energy"] - np.median(some["energy"]), 7)
            found[way].append(some)
    names = "SSRL at 1000 eV, during the calibration", "The same, six hours later, `--track auto`"
    return [(name, *widths(np.concatenate(found[way]), 0, 7)) for name, way in zip(names, found, strict=True)]


def drifting_array(count=64, hours=8.0, rate=1.0, seed=0):
    """Rows for pixels of unlike brightness and resolution, whose factors and slopes each wander by 0.1%."""
    rng, bank = np.random.default_rng(seed), nights.calibrated("hard")[1]
    samples = ["MnKAlpha", "NiKAlpha", "FeKAlpha", "ZnKAlpha", "VKAlpha", "CuKAlpha"]
    shared = {(5000, 8600): 0.2 * rate, (ELASTIC_EV, ELASTIC_EV): 0.2 * rate}
    stretches = [(3600 * hours / len(samples), shared | nights.element(name, 0.5 * rate)) for name in samples]
    slots, time_s, energy = nights.photons(rng, stretches, rng.uniform(0.4, 1.6, count))
    knots = np.cumsum(rng.normal(0, 1e-3 / 4, (2, count, 17)), axis=2)
    place = 16 * time_s / (3600 * hours)
    before = place.astype(int)
    factor, slope = knots[:, slots, before] + np.diff(knots)[:, slots, before] * (place - before)
    events = nights.as_events(bank, slots, time_s, energy * np.exp(factor + slope * (energy / 6800 - 1)), rng)
    events["energy"] += (
        events["energy_sigma"] * rng.uniform(0, 0.8, count)[slots] * rng.normal(size=len(slots))
    )
    undrifted = events.copy()
    undrifted["energy"] /= np.exp(factor + slope * (energy / 6800 - 1))
    held = rng.random(len(events)) < 0.1
    own = widths(undrifted[held], ELASTIC_EV, 12)[0]
    ways = {
        "without tracking": events[held],
        "`--track auto --causal`": tracked_by_the_rest(bank, events, held, causal=True),
        "`--track auto`": tracked_by_the_rest(bank, events, held),
    }
    return [
        (f"{count} drifting pixels, {way}", own, widths(some, ELASTIC_EV, 12 + 30 * ("without" in way))[1])
        for way, some in ways.items()
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="put the table into docs/results.md")
    rows = [
        (name, f"{own:.2f}", f"{summed:.2f}", f"{summed / own:.2f}")
        for name, own, summed in (*ssrl(), *drifting_array())
    ]
    headings = "Line", "Pixels' own FWHM (eV)", "Summed", "Ratio"
    publish("results.md", "summed", markdown(headings, rows), parser.parse_args().write)

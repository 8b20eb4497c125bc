"""The manual's three drawings. Run `python tests/benchmarks/pictures.py`."""

import itertools

import numpy as np
from matplotlib.figure import Figure

import crowding
from tables import DOCS
from tangentd.filtering.engine import Engine
from tangentd.filtering.pileup.descent import OFFSET
from tangentd.filtering.pileup.recovery import Past
from tangentd.filtering.pileup.stitching import Stitched

ARROW = {"arrowstyle": "->", "color": "0.25"}


def _save(figure, name):
    figure.savefig(DOCS / name, metadata={"Software": None})


def data_path():
    figure = Figure((9, 3), dpi=100, layout="constrained")
    axes = figure.subplots()
    axes.set(xlim=(-0.45, 4.45), ylim=(-0.45, 2.4))
    axes.set_axis_off()
    places = {
        "TES array": (0, 1),
        "Dastard": (1, 1),
        "run files": (1, 2),
        "bank": (2.4, 2),
        "build": (1.7, 2),
        "apply": (3.1, 2),
        "serve": (2.4, 1),
        "ctl": (2.4, 0),
        "record": (3.4, 1),
        "view": (3.4, 0.4),
        "ioc": (3.4, -0.2),
        "event files": (4.15, 2),
        "browser": (4.15, 0.4),
        "bluesky": (4.15, -0.2),
    }
    commands = {"build", "apply", "serve", "ctl", "record", "view", "ioc"}
    boxes = {}
    for name, place in places.items():
        box = {"boxstyle": "round,pad=0.4", "fc": "#cfe3f5" if name in commands else "w", "ec": "0.4"}
        boxes[name] = axes.text(*place, name, ha="center", va="center", bbox=box).get_bbox_patch()
    chains = (
        ("TES array", "Dastard", "serve", "record", "event files"),
        ("Dastard", "run files", "build", "bank", "apply", "event files"),
        ("bank", "serve", "view", "browser"),
        ("ctl", "serve", "ioc", "bluesky"),
    )
    for chain in chains:
        for start, end in itertools.pairwise(chain):
            ends = {"patchA": boxes[start], "patchB": boxes[end]}
            axes.annotate("", places[end], places[start], arrowprops=ARROW | ends)
    for text, x in (("currents", 0.52), ("records", 1.7), ("events", 2.9)):
        axes.text(x, 1.07, text, ha="center", style="italic", size=9)
    _save(figure, "path.png")


def tangent():
    """A sketch: a real curve bends in many dimensions, and by less."""
    figure = Figure((6.4, 4), dpi=100, layout="constrained")
    axes = figure.subplots()
    axes.set(xlim=(-0.1, 1.5), ylim=(-0.08, 0.98), aspect="equal")
    axes.set_axis_off()
    angle = np.linspace(0, 1.55, 100)
    axes.plot(0.9 * np.sin(angle), 0.9 * (1 - np.cos(angle)), "k", lw=2)
    at = 1.15
    pulse = 0.9 * np.array([np.sin(at), 1 - np.cos(at)])
    record = pulse + np.array([-0.02, 0.26])
    lines = (
        (
            "optimal filter:\nthe line through v(E)",
            pulse / np.hypot(*pulse),
            (-0.98, 0.35),
            "C1",
            (1.08, 0.6),
        ),
        (
            "tangent filter:\nalong dv/dE",
            np.array([np.cos(at), np.sin(at)]),
            (-0.3, 0.44),
            "C0",
            (1.02, 0.88),
        ),
    )
    for name, direction, span, colour, label_at in lines:
        axes.plot(*(pulse + np.outer(span, direction)).T, colour)
        foot = pulse + direction * ((record - pulse) @ direction)
        axes.plot(*np.transpose([record, foot]), colour, ls=":", marker="o", ms=4)
        axes.text(*label_at, name, color=colour)
    axes.plot(*np.transpose([(0, 0), pulse, record]), "ko")
    axes.text(-0.05, -0.06, "no pulse")
    axes.text(*(pulse + np.array([0.02, -0.05])), "v(E)")
    axes.text(*record, "a record of a  \nlarger photon  ", ha="right")
    axes.text(0.5, 0.1, "the curve of noise-free pulses")
    _save(figure, "tangent.png")


def piled_up():
    truth, records = crowding.recorded(crowding.stream(100, photons=1500, seed=5, slow=0))
    channel = crowding.taught(100, slow=0)
    engine = Engine([channel])
    slots = np.zeros(len(records), np.intp)
    nothing = np.zeros(len(records))
    batch = engine.batch(slots, slots > 0, Stitched.whole(records.samples))
    crowded = engine.recoverer.prepare(engine.kernel, batch, Past(*[nothing] * 3, nothing + 9000, nothing))
    edges, attempt = crowded.edges, engine.recoverer.fit(engine.kernel, crowded)
    events, _ = crowding.filtered(channel, records)
    both = (events["flags"] == 0) & (events["grade"] == 3) & edges.earlier & (edges.last > 550)
    row = np.flatnonzero(both & attempt.accepted)[0]
    start, end = engine.recoverer.fitter.span(slots, attempt.window)[:, row]
    samples = records.samples[row].astype(float)
    baseline = crowded.levels.zero[row] + attempt.fit.point[OFFSET, row]
    onset = int(channel.crowding.quiet)

    figure = Figure((8, 3.4), dpi=100, layout="constrained")
    axes = figure.subplots()
    axes.plot(samples, "k", lw=1)
    axes.axvspan(start, end, color="C0", alpha=0.15)
    axes.axhline(baseline, color="0.5", ls="--")
    top = 1.14 * samples.max()
    axes.set(xlabel="Sample", ylabel="Raw level", xlim=(0, len(samples)), ylim=(baseline - 1500, top))
    measured = f"{events['energy'][row]:.1f} ± {events['energy_sigma'][row]:.1f} eV"
    about = f"window of the fit: {measured}\n(truly {truth['energy'][row]:.1f} eV)"
    axes.text((start + end) / 2, 0.99 * top, about, ha="center", va="top", color="C0")
    axes.annotate("", (onset, baseline), (onset, samples[onset]), arrowprops=ARROW | {"arrowstyle": "<->"})
    axes.text(onset + 8, (baseline + samples[onset]) / 2, "tail at the onset", va="center")
    axes.text(len(samples) - 10, baseline - 900, "remembered baseline", ha="right", color="0.4")
    axes.text(10, samples[:onset].max() + 300, "earlier pulse")
    axes.text(edges.last[row] + 70, samples[int(edges.last[row]) :].max(), "later pulse")
    _save(figure, "pileup.png")


if __name__ == "__main__":
    data_path()
    tangent()
    piled_up()

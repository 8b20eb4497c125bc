"""The pictures of `fit`, `spectrum` and `pulses`."""

import textwrap
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from tangentd.formats.atomic import atomic_write
from tangentd.formats.pulse_samples import PulseSamples
from tangentd.formats.spectrum_files import Stack
from tangentd.monitoring.reasons import reason
from tangentd.reports.figures import GREY, OPTIMAL, TANGENT, label
from tangentd.spectra.line_model import deviances
from tangentd.spectra.linefit import LineFit

_MOST_CURVES = 8
_MOST_PIXELS = 2000
_COLUMNS = 3


def save(figure: Figure, path: Path) -> None:
    with atomic_write(path) as file:
        figure.savefig(file, format=path.suffix.lower()[1:])


def line_fit(fit: LineFit) -> Figure:
    figure = Figure((9, 6), dpi=110, layout="constrained")
    counts, misses = figure.subplots(2, sharex=True, height_ratios=(3, 1))
    centres = (fit.edges[1:] + fit.edges[:-1]) / 2
    counts.stairs(fit.observed, fit.edges, color=TANGENT, label="good events")
    counts.plot(centres, fit.expected, color=OPTIMAL, label="fit")
    title = f"{fit.line}: FWHM {fit.fwhm:.2f} ± {fit.fwhm_error:.2f} eV, "
    title += f"peak {fit.peak:.2f} ± {fit.peak_error:.2f} eV"
    label(counts, title, "", f"Counts per {fit.edges[1] - fit.edges[0]:.2g} eV")
    words = textwrap.fill(" ".join(fit.doubts), 42)
    counts.text(
        0.01, 0.98, words, transform=counts.transAxes, va="top", color="crimson", size=9, parse_math=False
    )
    misses.stairs(-deviances(fit.observed, fit.expected), fit.edges, color=GREY, fill=True)
    label(misses, "", "Energy (eV)", "Data − fit (σ)")
    return figure


def spectrum(stack: Stack, name: str) -> Figure:
    """A few spectra are curves, and many are an image."""
    figure = Figure((11, 5), dpi=110, layout="constrained")
    axes = figure.subplots()
    width = f"{stack.edges[1] - stack.edges[0]:.3g} eV"
    if len(stack.counts) <= _MOST_CURVES:
        for key, counts in zip(stack.keys, stack.counts, strict=True):
            axes.stairs(
                counts, stack.edges, label=f"{stack.by} {key}".replace("$", r"\$") if stack.by else None
            )
        times = f": {stack.real_s[0]:.6g} s, of which {stack.live_s[0]:.6g} s live" * (not stack.by)
        label(axes, name + times, "Energy (eV)", f"Counts per {width}")
        return figure
    extent = stack.edges[0], stack.edges[-1], -0.5, len(stack.counts) - 0.5
    image = stack.counts
    for axis, length in enumerate(image.shape):
        image = np.add.reduceat(image, np.arange(0, length, -(-length // _MOST_PIXELS)), axis)
    drawn = axes.imshow(image, aspect="auto", origin="lower", extent=extent, norm=PowerNorm(0.5))
    rows = np.unique(np.linspace(0, len(stack.keys) - 1, 12).astype(int))
    keys = (stack.keys[row] for row in rows)
    axes.set_yticks(rows, [key if isinstance(key, str) else f"{key:g}" for key in keys], parse_math=False)
    figure.colorbar(drawn, label="Counts")
    label(axes, name, "Energy (eV)", "Time (s)" if stack.by == "time" else str(stack.by).capitalize())
    return figure


def pulses(samples: Sequence[PulseSamples]) -> Figure:
    """Each record with its model, over its residual."""
    each = [one for some in samples for one in zip(some.events, some.records, some.models, strict=True)]
    columns = min(_COLUMNS, len(each))
    rows = -(-len(each) // columns)
    figure = Figure((4.4 * columns, 3.7 * rows), dpi=100, layout="constrained")
    grid = figure.add_gridspec(2 * rows, columns, height_ratios=(2.5, 1) * rows)
    for number, (event, record, model) in enumerate(each):
        row, column = divmod(number, columns)
        levels = figure.add_subplot(grid[2 * row, column])
        left = figure.add_subplot(grid[2 * row + 1, column], sharex=levels)
        levels.plot(record, color=TANGENT, lw=1, label="record" if not number else None)
        levels.plot(model, "--", color=OPTIMAL, lw=1, label="model" if not number else None)
        left.plot(record - model, color=GREY, lw=0.6)
        words = textwrap.fill(reason(int(event["flags"]), int(event["grade"])), 58)
        label(levels, "", "", "Raw units")
        levels.set_title(
            f"Channel {event['channel']}, frame {event['frame']}: {event['energy']:.1f} eV\n{words}",
            loc="left",
            size=8.5,
        )
        levels.tick_params(labelbottom=False)
        label(left, "", "Sample", "Residual")
    return figure

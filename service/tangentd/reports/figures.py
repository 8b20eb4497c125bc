"""The report's plots, as PNG bytes."""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from tangentd.bank import ChannelFilter, Diagnostics
from tangentd.events import FWHM_PER_SIGMA
from tangentd.filtering.surfaces import Surfaces
from tangentd.records import Array
from tangentd.reports.summary import LineMedians
from tangentd.spectra.images import Image
from tangentd.spectra.linefit import LineFit
from tangentd.spectra.lines import LINES
from tangentd.summary import ChannelDescription

TANGENT = "#0b6fb8"
OPTIMAL = "#e07b00"
GREY = "#6b7785"


def panels(rows: int, columns: int, height: float = 3.0) -> tuple[Figure, list[Axes]]:
    figure = Figure((12.5, height * rows), dpi=96, layout="constrained")
    each = list(figure.subplots(rows, columns, squeeze=False).ravel())
    for axes in each:
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=8.5)
    return figure, each


def label(axes: Axes, title: str, x: str, y: str) -> None:
    axes.set_title(title, loc="left", fontsize=10.5, fontweight="bold", parse_math=False)
    axes.set_xlabel(x, fontsize=9)
    axes.set_ylabel(y, fontsize=9)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(fontsize=8, frameon=False)


def as_png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", metadata={"Software": None})
    return buffer.getvalue()


def overview(channels: Sequence[ChannelDescription], line: LineMedians) -> bytes:
    figure, (widths, gains, rms) = panels(1, 3)
    rows = [(c["channel"], one) for c in channels for one in c["lines"] if one["energy"] == line["energy"]]
    numbers = [number for number, _ in rows]
    widths.plot(numbers, [one["fwhm_optimal"] for _, one in rows], "s", ms=4, color=OPTIMAL, label="optimal")
    widths.plot(numbers, [one["fwhm_tangent"] for _, one in rows], "o", ms=4, color=TANGENT, label="tangent")
    widths.set_ylim(0, 1.1 * widths.get_ylim()[1])
    widths.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    label(widths, f"Predicted FWHM at {line['name']}", "Channel", "eV")
    for channel in channels:
        lines = channel["lines"]
        odd = bool(channel["warnings"])
        style: dict[str, Any] = {
            "color": "crimson" if odd else TANGENT,
            "alpha": max(0.15, odd, len(channels) ** -0.4),
            "ms": 3,
            "lw": 1,
        }
        energies = [one["energy"] for one in lines]
        gains.plot(energies, [one["fwhm_tangent"] / one["fwhm_optimal"] for one in lines], "o-", **style)
        rms.plot(energies, [one["pulse_rms"] / one["energy"] for one in lines], "o-", **style)
    gains.axhline(1, color=GREY, lw=0.8)
    label(gains, "Tangent FWHM over optimal", "Energy (eV)", "Ratio")
    label(rms, "Gain curves (red: unlike the others)", "Energy (eV)", "Pulse rms per eV")
    return as_png(figure)


def channel_image(image: Image) -> bytes:
    figure, (axes,) = panels(1, 1, float(np.clip(len(image.channels) / 60, 3, 9)))
    shares = image.counts / np.maximum(image.counts.sum(axis=1, keepdims=True), 1)
    extent = image.edges[0], image.edges[-1], -0.5, len(shares) - 0.5
    axes.imshow(
        np.sqrt(shares), "Blues", aspect="auto", origin="lower", extent=extent, interpolation="nearest"
    )
    rows = np.arange(0, len(shares), -(-len(shares) // 25))
    axes.set_yticks(rows, image.channels[rows])
    label(axes, "Each channel at the strongest line", "Energy (eV)", "Channel")
    return as_png(figure)


def model(channel: ChannelFilter, seen: Diagnostics) -> bytes:
    """Noise, pulses, the curve, resolution, the gain's history and the calibration's residuals."""
    figure, (noise, pulses, curve, resolution, history, residuals) = panels(2, 3)
    geometry = channel.geometry
    lines = channel.summary["lines"]
    energy = channel.by_size.energy
    grid = np.linspace(0, 1, len(channel.by_size.energy))
    line_energies = np.array([line["energy"] for line in lines])
    trusted = (energy >= channel.limits.energy_low) & (energy <= channel.limits.energy_high)

    def points(size: Array) -> Array:
        return Surfaces([channel.surface]).tangents(np.zeros(len(size), np.intp), size, np.zeros(len(size)))

    frequency = np.linspace(0, 0.5 / geometry.sample_period_s, geometry.samples)[1::2]
    noise.loglog(frequency, np.sqrt(seen.noise_density), color=TANGENT, lw=1)
    label(
        noise,
        f"Noise (from the {channel.summary['noise']['source']})".replace("from the white", "assumed white"),
        "Frequency (Hz)",
        "Raw units / √Hz",
    )

    at_lines = points(np.interp(line_energies, energy, grid))
    shapes = at_lines[:, 0] @ channel.basis
    shapes -= (shapes @ channel.weights.baseline)[:, None]
    visible = np.flatnonzero(np.abs(shapes[-1]) > 0.005 * np.abs(shapes[-1]).max())
    shown = slice(max(0, visible[0] - 20), visible[-1] + 20)
    time_ms = 1e3 * geometry.sample_period_s * (np.arange(geometry.samples) - geometry.presamples)
    for shape, at, colour in zip(
        shapes, line_energies, colormaps["viridis"](np.linspace(0, 0.9, len(lines))), strict=True
    ):
        pulses.plot(
            time_ms[shown],
            shape[shown],
            color=colour,
            lw=1,
            label=f"{at:.0f} eV" if len(lines) <= 10 else None,
        )
    label(pulses, "Model pulses", "Time (ms)", "Raw units")

    _curve(curve, points(grid)[:, 0], seen.coefficients, at_lines[-1], line_energies[-1])

    resolution.plot(energy[trusted], seen.fwhm_optimal[trusted], color=OPTIMAL, label="optimal")
    resolution.plot(
        energy[trusted], FWHM_PER_SIGMA * channel.by_size.sigma[trusted], color=TANGENT, label="tangent"
    )
    resolution.plot(line_energies, [line["fwhm_tangent"] for line in lines], "o", ms=4, color=TANGENT)
    observed = np.array([(line["fwhm_observed"], line["fwhm_observed_error"]) for line in lines], float).T
    if np.isfinite(observed).any():
        resolution.errorbar(
            line_energies, observed[0], observed[1], fmt="s", ms=4, color="black", label="tangent, observed"
        )
    widest = np.nanmax([*observed[0], *(max(line["fwhm_optimal"], line["fwhm_tangent"]) for line in lines)])
    resolution.set_ylim(0, 1.4 * widest)
    label(resolution, "Resolution", "Energy (eV)", "FWHM (eV)")

    history.plot(np.linspace(0, 100, len(seen.gain_history)), 100 * (seen.gain_history - 1), color=TANGENT)
    history.set_ylim(history.get_ylim()[0] - 0.02, history.get_ylim()[1] + 0.02)
    label(history, "Gain within the calibration run", "Records (%)", "Against its end (%)")

    doubt = seen.scale_error[trusted]
    residuals.fill_between(
        energy[trusted], -doubt, doubt, color=TANGENT, alpha=0.15, lw=0, label="uncertainty of the scale"
    )
    residuals.errorbar(
        line_energies,
        [line["residual"] for line in lines],
        [line["error"] for line in lines],
        fmt="o",
        ms=4,
        color=TANGENT,
    )
    residuals.axhline(0, color=GREY, lw=0.8)
    label(residuals, "Calibration residuals", "Energy (eV)", "Measured − true (eV)")
    return as_png(figure)


def calibration_run(channel: ChannelFilter, seen: Diagnostics) -> bytes:
    """The whole spectrum that the channel was calibrated on, with each line named on its peak."""
    figure, (axes,) = panels(1, 1, 4.6)
    limits = channel.limits
    summary = channel.summary
    counts = seen.spectrum
    edges = np.linspace(0, channel.by_size.energy[-1], len(counts) + 1)
    top = max(float(counts.max()), 2.0)
    axes.stairs(counts, edges, color=TANGENT, fill=True)
    axes.stairs(counts, edges, color=TANGENT, lw=0.7)
    axes.set_yscale("symlog", linthresh=2, linscale=0.5)
    axes.set_ylim(0, top**1.45 * 2)
    axes.set_xlim(
        0.9 * min(edges[(counts > 0).argmax()], limits.energy_low), 1.02 * max(edges[-1], limits.energy_high)
    )
    axes.axvspan(0, limits.energy_low, color=GREY, alpha=0.12, lw=0, label="outside the trusted range")
    axes.axvspan(limits.energy_high, axes.get_xlim()[1], color=GREY, alpha=0.12, lw=0)
    marks = [(line["name"], line["energy"], "black") for line in summary["lines"]]
    marks += [(name, LINES[name].energy, GREY) for name in summary["companions"] if name in LINES]
    for name, energy, colour in marks:
        height = counts[np.abs(edges[:-1] - energy) < max(0.003 * energy, 2 * edges[1])].max(initial=1)
        axes.annotate(
            name if name.endswith("eV") else f"{name} {energy:.0f}",
            (energy, height),
            (0, 14),
            textcoords="offset points",
            arrowprops={"arrowstyle": "-", "color": colour, "lw": 0.8},
            color=colour,
            fontsize=8.5,
            ha="center",
            va="bottom",
            rotation=90,
            parse_math=False,
        )
    label(axes, "Calibration run", "Energy (eV)", f"Counts per {edges[1]:.2g} eV")
    axes.legend(fontsize=8, frameon=False, loc="upper left")
    return as_png(figure)


def _curve(axes: Axes, curve: Array, pulses: Array, local: Array, energy: float) -> None:
    """The paper's Figure 2, in the plane that holds most of the whitened curve."""
    plane = np.linalg.svd(curve, full_matrices=False)[2][:2].T
    plane *= np.sign(curve[-1] @ plane)
    point = local[0] @ plane
    slope = local[1] @ plane
    axes.plot(*(pulses @ plane).T, ".", ms=3, color=GREY, alpha=0.5, label="pulses")
    axes.plot(*(curve @ plane).T, color="black", lw=1.2, label="model")
    axes.plot(*np.outer(point, [0, 1.1]), ":", color=OPTIMAL, lw=1.6, label=f"secant at {energy:.0f} eV")
    axes.plot(*(point[:, None] + np.outer(slope, [-0.25, 0.08])), "--", color=TANGENT, label="tangent")
    label(axes, "The curve v(E)", "First component (noise σ)", "Second component")


def spectra(
    energy: Array, optimal: Array, span: tuple[float, float], fits: Sequence[tuple[LineFit, LineFit | None]]
) -> list[bytes]:
    """The good events' whole spectrum, and then the line fits."""
    figure, (whole,) = panels(1, 1, 2.6)
    edges = np.linspace(*span, int(np.clip(len(energy) // 2, 200, 1500)))
    for values, colour, name in ((optimal, OPTIMAL, "optimal"), (energy, TANGENT, "tangent")):
        whole.stairs(np.histogram(values, edges)[0], edges, color=colour, lw=0.9, label=name)
    whole.set_yscale("symlog", linthresh=1, linscale=0.3)
    label(whole, "Good events", "Energy (eV)", f"Counts per {edges[1] - edges[0]:.2g} eV")
    images = [as_png(figure)]
    if fits:
        figure, each = panels(-(-len(fits) // 3), 3, 2.6)
        for axes, pair in zip(each, fits, strict=False):
            for fit, colour, name in zip(pair, (TANGENT, OPTIMAL), ("tangent", "optimal"), strict=True):
                if fit:
                    merge = next(n for n in (1, 2, 4, 8) if n == 8 or n * fit.expected.max() > 15)
                    starts = np.arange(0, len(fit.observed), merge)
                    axes.stairs(
                        np.add.reduceat(fit.observed, starts),
                        np.append(fit.edges[starts], fit.edges[-1]),
                        color=colour,
                        alpha=0.45,
                    )
                    legend = f"{name} {fit.fwhm:.2f} ± {fit.fwhm_error:.2f} eV"
                    axes.plot(
                        (fit.edges[1:] + fit.edges[:-1]) / 2,
                        merge * fit.expected,
                        color=colour,
                        lw=1.2,
                        label=legend,
                    )
            label(axes, pair[0].line, "Energy (eV)", "Counts")
        for axes in each[len(fits) :]:
            axes.set_visible(False)
        images.append(as_png(figure))
    return images

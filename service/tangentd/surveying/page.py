"""A survey as one self-contained HTML file."""

from typing import Any

import numpy as np

from tangentd.formats.off import OffFile
from tangentd.reports import figures
from tangentd.reports.figures import GREY, TANGENT, label, panels
from tangentd.reports.report import as_image, render
from tangentd.surveying.survey import Survey

_MOST_DRAWN = 64
_MOST_STATES = 12
_BINS = 700


def _channels(found: Survey) -> bytes:
    figure, (pulses, noise, rates) = panels(1, 3)
    some = found.channels[:: -(-len(found.channels) // _MOST_DRAWN)]
    style: dict[str, Any] = {"color": TANGENT, "lw": 1, "alpha": len(some) ** -0.5}
    for seen in some:
        geometry = seen.file.geometry
        if seen.pulse is not None:
            pulses.plot(
                1e3 * geometry.sample_period_s * (np.arange(geometry.samples) - geometry.presamples),
                seen.pulse,
                **style,
            )
        if len(density := seen.noise_density) > 3 and not isinstance(seen.file, OffFile):
            noise.loglog(
                np.linspace(0, 0.5 / geometry.sample_period_s, len(density))[2:], density[2:], **style
            )
    timed = [seen for seen in found.channels if seen.span_s > 0]
    rates.plot(
        [seen.file.channel for seen in timed],
        [seen.file.count / seen.span_s for seen in timed],
        "o",
        ms=4,
        color=TANGENT,
    )
    rates.set_ylim(0, 1.1 * rates.get_ylim()[1])
    label(pulses, "Each channel's usual pulse", "Time (ms)", "Raw units")
    label(
        noise,
        "Noise" if noise.lines else "Noise (which OFF files do not keep)",
        "Frequency (Hz)",
        "Raw units / √Hz",
    )
    noise.tick_params(axis="x", which="minor", labelbottom=False)
    label(rates, "Rates", "Channel", "Records a second")
    return figures.as_png(figure)


def _spectra(found: Survey) -> bytes:
    by_state = {name: rms for name, rms in found.state_rms().items() if len(rms)}
    shown = sorted(by_state, key=lambda name: (name not in found.calibration_states, -len(by_state[name])))[
        :_MOST_STATES
    ]
    figure, axes = panels(len(shown), 1, 2.2)
    edges = np.linspace(0, 1.1 * np.quantile(found.leading.rms, 0.998), _BINS + 1)
    for each, name in zip(axes, shown, strict=True):
        each.stairs(np.histogram(by_state[name], edges)[0], edges, color=TANGENT, fill=True)
        label(
            each,
            f"Channel {found.leading.file.channel}" + f", state {name}" * bool(name),
            "Pulse rms",
            "Lone pulses",
        )
    if suggestion := found.suggestion:
        for line, rms in zip(suggestion.lines, suggestion.pulse_rms, strict=True):
            axes[0].axvline(rms, color=GREY, lw=0.6, ls=":")
            axes[0].text(
                rms,
                1,
                line,
                transform=axes[0].get_xaxis_transform(),
                rotation=90,
                ha="right",
                va="top",
                size=8,
            )
    return figures.as_png(figure)


def survey_page(found: Survey, described: dict[str, Any], verdict: str) -> str:
    images = [_channels(found), *([_spectra(found)] if len(found.leading.rms) else [])]
    return render("survey.html", survey=described, verdict=verdict, images=list(map(as_image, images)))

"""A bank in plain values, for `inspect` and `report`."""

from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np

from tangentd.bank import Bank
from tangentd.checks import checked
from tangentd.summary import BankDescription, ChannelDescription, Failure, LineSummary

_NOTICEABLE = 0.03  # of a width


class LineMedians(LineSummary):
    """A line's median figures over the `channels` that have it."""

    channels: int


@checked
def describe_bank(bank: Bank) -> BankDescription:
    """What `inspect --json` prints."""
    channels: list[ChannelDescription] = [
        {
            "channel": channel.channel,
            "index": channel.index,
            "samples": channel.geometry.samples,
            "presamples": channel.geometry.presamples,
            "sample_period_s": channel.geometry.sample_period_s,
            "energy_range": [channel.limits.energy_low, channel.limits.energy_high],
            **channel.summary,
        }
        for channel in bank.channels.values()
    ]
    failed = [Failure(channel=number, reason=reason) for number, reason in bank.failed.items()]
    return {"id": bank.id, "provenance": bank.provenance, "channels": channels, "failed": failed}


def line_medians(description: BankDescription) -> list[LineMedians]:
    by_line: dict[tuple[float, str], list[LineSummary]] = {}
    for channel in description["channels"]:
        for line in channel["lines"]:
            by_line.setdefault((line["energy"], line["name"]), []).append(line)
    return [
        cast(
            LineMedians,
            {figure: _median(lines, figure) for figure in LineSummary.__annotations__ if figure != "name"}
            | {"name": name, "energy": energy, "channels": len(lines)},
        )
        for (energy, name), lines in sorted(by_line.items())
    ]


def _median(lines: Sequence[Mapping[str, Any]], figure: str) -> float | None:
    known = [line[figure] for line in lines if line[figure] is not None]
    return float(np.median(known)) if known else None


def _measured(medians: list[LineMedians]) -> str:
    """The two filters' observed widths, at the line where the tangent's gain should show best."""
    for line in sorted(medians, key=lambda line: -_predicted_gain(line) / _observed_error(line)):
        if (tangent := line["fwhm_observed"]) and (optimal := line["fwhm_observed_optimal"]):
            return (
                f"Measured at {line['name']}, on records that the model did not see: a FWHM of "
                f"{tangent:.2f} +- {line['fwhm_observed_error']:.2f} eV, against the optimal filter's "
                f"{optimal:.2f} +- {line['fwhm_observed_optimal_error']:.2f} eV."
            )
    return "The two filters' widths were not compared: that needs a build, with a line of known shape."


def _predicted_gain(line: LineMedians) -> float:
    return 1 - line["fwhm_tangent"] / line["fwhm_optimal"]


def _observed_error(line: LineMedians) -> float:
    return (line["fwhm_observed_error"] or np.inf) / line["fwhm_tangent"]


def _predicted(medians: list[LineMedians]) -> str:
    best = max(medians, key=_predicted_gain)
    worst = min(medians, key=_predicted_gain)
    text = f"Predicted from the noise: no gain of over {_NOTICEABLE:.0%} on the optimal filter at these lines"
    if _predicted_gain(best) > _NOTICEABLE:
        text = (
            f"Predicted from the noise: at {best['name']}, {best['fwhm_tangent']:.2f} eV against the optimal "
            f"filter's {best['fwhm_optimal']:.2f} eV ({_predicted_gain(best):.0%} narrower); real detectors "
            "usually gain less than is predicted"
        )
    if _predicted_gain(worst) < -_NOTICEABLE:
        text += f"; at {worst['name']}, the tangent is predicted to be {-_predicted_gain(worst):.0%} wider"
    return f"{text}."


def verdict(medians: list[LineMedians]) -> str:
    """Whether tangent filtering pays on this detector: what was measured, and then what is predicted."""
    return f"{_measured(medians)} {_predicted(medians)}"

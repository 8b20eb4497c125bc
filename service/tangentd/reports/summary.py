"""A bank in plain values, for `inspect` and `report`."""

from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np

from tangentd.bank import Bank
from tangentd.summary import BankDescription, ChannelDescription, Failure, LineSummary


class LineMedians(LineSummary):
    """A line's median figures over the `channels` that have it."""

    channels: int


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


def verdict(medians: list[LineMedians]) -> str:
    """Whether tangent filtering pays on this detector, in a sentence."""
    best = min(medians, key=lambda line: line["fwhm_tangent"] / line["fwhm_optimal"])
    gain = 1 - best["fwhm_tangent"] / best["fwhm_optimal"]
    if gain < 0.03:
        return "Pulse shapes hardly change over these lines: tangent filtering is predicted to gain under 3%."
    return (
        f"Tangent filtering {'pays' if gain > 0.08 else 'gains a little'} here: "
        f"at {best['name']} the predicted FWHM is "
        f"{best['fwhm_tangent']:.2f} eV, "
        f"against the optimal filter's {best['fwhm_optimal']:.2f} eV ({gain:.0%} narrower)."
    )

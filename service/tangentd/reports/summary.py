"""A bank in plain values, for `inspect` and `report`."""

import dataclasses
from typing import Any

import numpy as np

from tangentd.bank import Bank


def describe_bank(bank: Bank) -> dict[str, Any]:
    """What `inspect --json` prints."""
    channels = [
        {
            "channel": channel.channel,
            "index": channel.index,
            **dataclasses.asdict(channel.geometry),
            "energy_range": [channel.limits.energy_low, channel.limits.energy_high],
            **channel.summary,
        }
        for channel in bank.channels.values()
    ]
    failed = [{"channel": number, "reason": reason} for number, reason in bank.failed.items()]
    return {"id": bank.id, "provenance": bank.provenance, "channels": channels, "failed": failed}


def line_medians(description: dict[str, Any]) -> list[dict[str, Any]]:
    """For each line, the median figures over the channels that have it."""
    by_line: dict[tuple[float, str], list[dict[str, Any]]] = {}
    for channel in description["channels"]:
        for line in channel["lines"]:
            by_line.setdefault((line["energy"], line["name"]), []).append(line)
    figures = ("fwhm_optimal", "fwhm_tangent", "geometric_factor", "pulse_rms", "counts", "residual")
    return [
        {"name": name, "energy": energy, "channels": len(lines)}
        | {figure: float(np.median([line[figure] for line in lines])) for figure in figures}
        for (energy, name), lines in sorted(by_line.items())
    ]


def verdict(medians: list[dict[str, Any]]) -> str:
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

"""A bank, laid out for a person."""

import collections
import statistics
from collections.abc import Iterable
from pathlib import Path

from tangentd.bank import Bank
from tangentd.cli import display
from tangentd.formats.text import format_channels
from tangentd.reports.summary import LineMedians, describe_bank, line_medians, verdict
from tangentd.summary import ChannelDescription

_CHANNEL_HEADINGS = (
    "Channel",
    "Index",
    "Samples",
    "Records",
    "Clean",
    "Lines",
    "Trusted (eV)",
    "Scale +- (eV)",
    "Knots",
    "Drift",
)
_LINE_HEADINGS = (
    "Line",
    "Energy",
    "Pulse rms",
    "Counts",
    "Predicted\noptimal",
    "Predicted\ntangent",
    "Observed\noptimal",
    "Observed\ntangent",
    "Geometric\nfactor",
)
_STYLES = {"Note": "", "Warning": "yellow", "No filter": "red"}


def _channel_row(channel: ChannelDescription) -> tuple[object, ...]:
    return (
        channel["channel"],
        "-" if channel["index"] is None else channel["index"],
        channel["samples"],
        channel["records"],
        channel["good_records"],
        len(channel["lines"]),
        "{:.0f}-{:.0f}".format(*channel["energy_range"]),
        f"{channel['scale_error']:.1f}",
        channel["model"]["knots"],
        "corrected" if channel["drift_corrected"] else "-",
    )


def _observed(fwhm: float | None, error: float | None) -> str:
    return "-" if fwhm is None or error is None else f"{fwhm:.2f} +- {error:.2f}"


def _line_row(line: LineMedians) -> tuple[object, ...]:
    return (
        line["name"],
        f"{line['energy']:.2f}",
        f"{line['pulse_rms']:.0f}",
        f"{line['counts']:.0f}",
        f"{line['fwhm_optimal']:.2f}",
        f"{line['fwhm_tangent']:.2f}",
        _observed(line["fwhm_observed_optimal"], line["fwhm_observed_optimal_error"]),
        _observed(line["fwhm_observed"], line["fwhm_observed_error"]),
        f"{line['geometric_factor']:.3f}",
    )


def by_text(pairs: Iterable[tuple[int, str]]) -> list[str]:
    """Remarks on channels, with the channels that share one named together."""
    numbers = collections.defaultdict(list)
    for number, text in pairs:
        numbers[text].append(number)
    return [
        f"channel{'s' * (len(own) > 1)} {format_channels(own, 1000)}: {text}" for text, own in numbers.items()
    ]


def doubts_of(bank: Bank) -> list[str]:
    return by_text(
        (number, text) for number, channel in bank.channels.items() for text in channel.summary["doubts"]
    )


def show_bank(bank: Bank, path: Path, most_channels: int) -> None:
    description = describe_bank(bank)
    channels = description["channels"]
    medians = line_medians(description)
    console = display.console()
    failed = f", and {len(bank.failed)} with no filter" if bank.failed else ""
    display.say(f"{path}: bank {bank.id}, {len(channels)} channel{'s' * (len(channels) > 1)}{failed}", "bold")
    if len(channels) <= most_channels:
        console.print(display.table(_CHANNEL_HEADINGS, map(_channel_row, channels)))
    display.say("FWHM in eV" + (", median over channels" if len(channels) > 1 else ""))
    console.print(display.table(_LINE_HEADINGS, map(_line_row, medians)))
    display.say(verdict(medians))
    worst = max(channels, key=lambda channel: channel["scale_error"])
    where = f", in channel {worst['channel']}" * (len(channels) > 1)
    display.say(
        f"The energy scale's uncertainty within the trusted range is at most {worst['scale_error']:.1f} "
        f"eV{where}."
    )
    if moved := bank.provenance.get("moved"):
        number, move = max(moved.items(), key=lambda item: abs(item[1]["by"]))
        display.say(
            f"Against the earlier bank, the scale moved furthest at {move['at']:.0f} eV"
            f"{f' in channel {number}' * (len(moved) > 1)}, by {move['by']:+.1f} eV."
        )
    if shares := [tails["tallest_good"] / tails["pulse_height"] for c in channels if (tails := c["tails"])]:
        display.say(
            f"Pulses are recovered on tails of up to {statistics.median(shares):.1%} of their height."
        )
    remarks = {
        "Note": by_text((c["channel"], text) for c in channels for text in c["notes"]),
        "Warning": by_text((c["channel"], text) for c in channels for text in c["warnings"] + c["doubts"]),
        "No filter": by_text(bank.failed.items()),
    }
    for kind, texts in remarks.items():
        for text in texts:
            display.say(f"{kind}, {text}", _STYLES[kind])

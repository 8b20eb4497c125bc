"""`build`, `inspect` and `report`."""

import argparse
import dataclasses
from pathlib import Path

from tangentd.bank import Bank
from tangentd.building.settings import METHODS
from tangentd.cli import arguments, display
from tangentd.cli.arguments import Commands, Options, add_command
from tangentd.cli.bank_display import doubts_of, show_bank
from tangentd.errors import TangentdError, require_extra
from tangentd.formats.atomic import atomic_write, check_writable
from tangentd.formats.bankfile import load_bank, save_bank
from tangentd.formats.linefile import read_catalogue
from tangentd.formats.text import format_channels
from tangentd.reports.summary import describe_bank
from tangentd.workers import core_count

_LISTED_CHANNELS = 16


def _peak(text: str) -> tuple[int | None, str, float]:
    place, _, rms = text.partition("=")
    channel, _, line = place.rpartition(":")
    try:
        return int(channel) if channel else None, line, float(rms)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected [CHANNEL:]LINE=RMS, not {text!r}") from None


def add_commands(commands: Commands) -> None:
    parser = add_command(
        commands,
        "build",
        _build,
        "Make a filter bank from a calibration run. "
        "Every channel that can have a filter gets one; the others are listed with the reason.",
        json=True,
    )
    add = parser.add_argument
    add(
        "--pulses",
        type=Path,
        action="append",
        required=True,
        metavar="PATH",
        help="the calibration run; repeatable",
    )
    add(
        "--noise",
        type=Path,
        action="append",
        default=[],
        metavar="PATH",
        help="the noise run; repeatable (default: use the pretrigger samples)",
    )
    add(
        "--lines",
        action="append",
        required=True,
        metavar="L1,L2,...",
        help="names (see 'tangentd lines') or energies",
    )
    arguments.add_line_file(parser)
    add("-o", "--output", type=Path, required=True, metavar="BANK", help="the bank to write")
    add(
        "--states",
        action="append",
        default=[],
        metavar="S1,S2,...",
        help="use only records from these experiment states",
    )
    arguments.add_channels(parser, "build only these, as in 1-8,12")
    add(
        "--into", type=Path, metavar="BANK", help="keep this bank's other channels; it may also be the output"
    )
    add(
        "--peak",
        type=_peak,
        action="append",
        default=[],
        metavar="[CHANNEL:]LINE=RMS",
        help="place a line by its pulse rms; repeatable",
    )
    add(
        "--range",
        type=arguments.energy_range,
        metavar="LOW,HIGH",
        help="flag energies outside this (default: near the lines)",
    )
    add(
        "--method",
        choices=METHODS,
        default="surface",
        help="tangents to a surface in energy and arrival time (default), or the paper's dv/dt term",
    )
    add(
        "--low-pass",
        type=arguments.positive,
        metavar="HZ",
        help="smooth the filters with one pole at this frequency",
    )
    add("--knots", type=int, metavar="N", help="spline knots in energy (default: by cross-validation)")
    add("--no-drift", action="store_true", help="never correct gain from the baseline")
    add(
        "--flux-quantum",
        type=arguments.positive,
        default=4096.0,
        metavar="UNITS",
        help="the size of baseline jumps (default: 4096)",
    )
    add("--white-noise", action="store_true", help="with no noise run, assume that the noise is white")
    add("--strict", action="store_true", help="write no bank, and fail, if any channel has doubts")
    add("-j", "--jobs", type=int, default=core_count(), metavar="N", help="processes (default: every core)")
    add("--scheduler", metavar="ADDRESS", help="spread channels over this Dask cluster")

    parser = add_command(
        commands, "inspect", _inspect, "Show what a bank holds, and its predicted resolutions.", json=True
    )
    add = parser.add_argument
    add("bank", type=Path, metavar="BANK")
    arguments.add_channels(parser, "show only these, as in 1-8,12")

    parser = add_command(
        commands, "report", _report, "Write one HTML file of plots and tables for judging a bank."
    )
    add = parser.add_argument
    add("bank", type=Path, metavar="BANK")
    add(
        "events",
        type=Path,
        nargs="?",
        metavar="EVENTS",
        help="events from apply or record, for spectra and line fits",
    )
    add("-o", "--output", type=Path, required=True, metavar="FILE.html", help="the report to write")
    arguments.add_channels(parser, "plot only these in detail (default: all)")


def _build(options: Options) -> None:
    from tangentd.building.array import build_bank

    parse = read_catalogue(options.line_file).parse
    check_writable(options.output)
    arguments.refuse_overwriting(options.output, *options.pulses, *options.noise, *options.line_file)
    with display.progress("Building channels") as advance:
        bank = build_bank(
            options.pulses,
            options.noise,
            options.lines,
            line_files=options.line_file,
            channels=options.channels,
            into=load_bank(options.into) if options.into else None,
            jobs=options.jobs,
            scheduler=options.scheduler,
            progress=advance,
            method=options.method,
            low_pass_hz=options.low_pass,
            knots=options.knots,
            drift=not options.no_drift,
            flux_quantum=options.flux_quantum,
            white_noise=options.white_noise,
            energy_range=options.range,
            states=tuple(arguments.items(*options.states)),
            peaks=arguments.last_of(
                "--peak", (((n, parse(line).name), rms) for n, line, rms in options.peak)
            ),
        )
    if options.strict and (doubts := doubts_of(bank)):
        raise TangentdError("\n  ".join(["no bank is written, since --strict allows no doubts:", *doubts]))
    bank = dataclasses.replace(bank, id=save_bank(bank, options.output))
    for number, reason in bank.provenance.get("not_rebuilt", {}).items():
        display.warn(f"channel {number} keeps its earlier filter: {reason}")
    _show(bank, options.output, options.json, _LISTED_CHANNELS)
    if options.json:
        for doubt in doubts_of(bank):
            display.warn(doubt)
    elif doubted := [number for number, channel in bank.channels.items() if channel.summary["doubts"]]:
        display.warn(
            f"there are doubts about channel{'s' * (len(doubted) > 1)} {format_channels(doubted)}: see above"
        )


def _chosen(bank: Bank, channels: list[int] | None) -> list[int]:
    chosen = [number for number in bank.channels if channels is None or number in channels]
    if not chosen:
        raise TangentdError(f"the bank has filters only for channels {format_channels(bank.channels)}")
    return chosen


def _inspect(options: Options) -> None:
    bank = load_bank(options.bank)
    bank = dataclasses.replace(
        bank, channels={number: bank.channels[number] for number in _chosen(bank, options.channels)}
    )
    _show(bank, options.bank, options.json, len(bank.channels))


def _show(bank: Bank, path: Path, as_json: bool, most_channels: int) -> None:
    if as_json:
        display.print_json(describe_bank(bank))
    else:
        show_bank(bank, path, most_channels)


def _report(options: Options) -> None:
    require_extra("report", "matplotlib", "jinja2")
    from tangentd.formats.eventfiles import read_columns
    from tangentd.reports.report import EVENT_COLUMNS, make_report

    check_writable(options.output)
    arguments.refuse_overwriting(options.output, options.bank, options.events)
    bank = load_bank(options.bank)
    events = read_columns(options.events, EVENT_COLUMNS) if options.events else None
    with display.progress("Plotting channels") as advance:
        page = make_report(bank, events, _chosen(bank, options.channels), core_count(), advance)
    with atomic_write(options.output) as file:
        file.write(page.encode(errors="replace"))
    display.say(f"Wrote {options.output}")

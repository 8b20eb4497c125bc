"""`build`, `inspect` and `report`."""

import dataclasses
import functools
from pathlib import Path

import numpy as np

from tangentd.bank import Bank
from tangentd.cli import arguments, display
from tangentd.cli.arguments import Commands, Options, add_command
from tangentd.cli.bank_display import doubts_of, show_bank
from tangentd.cli.build_options import add_build_options, add_scale_options, build_settings, peaks_of
from tangentd.errors import TangentdError, require_extra
from tangentd.formats.atomic import atomic_write, check_writable
from tangentd.formats.bankfile import load_bank, save_bank
from tangentd.formats.linefile import read_catalogue
from tangentd.formats.text import format_channels
from tangentd.reports.summary import describe_bank
from tangentd.workers import core_count

_LISTED_CHANNELS = 16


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
    add("-o", "--output", type=Path, required=True, metavar="BANK", help="the bank to write")
    arguments.add_states(parser, "use")
    add_build_options(parser)

    about = "Make a new energy scale from a bank's events, keeping its pulse models."
    parser = add_command(commands, "calibrate", _calibrate, about, json=True)
    add = parser.add_argument
    add("bank", type=Path, metavar="BANK")
    add("events", type=Path, metavar="EVENTS", help="a file from apply, or a folder from record")
    add(
        "-o", "--output", type=Path, required=True, metavar="NEW", help="the bank to write; it must not exist"
    )
    arguments.add_states(parser, "use")
    arguments.add_channels(parser, "calibrate only these; the others keep their scales")
    add("--sound-only", action="store_true", help="a channel with doubts keeps its earlier scale")
    add_scale_options(parser)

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
    arguments.add_channels(
        parser, "plot only these in detail (default: all of a small array, or the worst few)"
    )


def _build(options: Options) -> None:
    from tangentd.building.array import build_bank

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
            states=tuple(options.states),
            **build_settings(options),
        )
    _save(bank, options)


def _calibrate(options: Options) -> None:
    from tangentd.building.rescaling import COLUMNS, rescale_bank, thinned_for
    from tangentd.building.settings import Settings
    from tangentd.formats.event_reading import EventSource

    check_writable(options.output)
    if options.output.exists():
        raise TangentdError(
            f"{options.output} exists: banks are kept, so that each event's can still be found"
        )
    bank = load_bank(options.bank)
    channels = _chosen(bank, options.channels)
    catalogue = read_catalogue(options.line_file)
    settings = Settings(
        catalogue.parse_list(options.lines),
        energy_range=options.range,
        peaks=peaks_of(options),
        catalogue=catalogue,
    )
    source = EventSource(options.events)
    events = source.read(
        COLUMNS, thin=functools.partial(thinned_for, bank), bank_id=bank.id, states=options.states
    )
    display.warn(*source.warnings())
    with display.progress("Calibrating channels") as advance:
        bank = rescale_bank(bank, events, settings, options.jobs, advance, options.sound_only, channels)
    _save(bank, options)


def _save(bank: Bank, options: Options) -> None:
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
    from tangentd.formats.event_reading import EventSource
    from tangentd.reports.report import EVENT_COLUMNS, Sample, make_report

    check_writable(options.output)
    arguments.refuse_overwriting(options.output, options.bank, options.events)
    bank = load_bank(options.bank)
    events = None
    warnings = []
    if options.events:
        source = EventSource(options.events)
        events = source.read(EVENT_COLUMNS, ["energy_sigma"], thin=(sample := Sample()))
        warnings = source.warnings()
        if sample.share < 1:
            warnings.append(
                f"{options.events} is large, so a random {sample.share:.2%} of its events is shown"
            )
        if others := sorted(source.banks - {bank.id}):
            warnings.append(
                f"{options.events} holds events that another bank made ({', '.join(others[:4])}), "
                f"which say nothing of bank {bank.id}"
            )
        elif strays := set(np.unique(events["channel"][events["flags"] == 0]).astype(int).tolist()) - set(
            bank.channels
        ):
            warnings.append(
                f"{options.events} must be another bank's: this one has no filter for channels "
                f"{format_channels(strays)}"
            )
        display.warn(*warnings)
    with display.progress("Plotting channels") as advance:
        detailed = options.channels and _chosen(bank, options.channels)
        page = make_report(bank, events, detailed, core_count(), advance, warnings)
    with atomic_write(options.output) as file:
        file.write(page.encode(errors="replace"))
    display.say(f"Wrote {options.output}")

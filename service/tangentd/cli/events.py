"""`apply` and `fit`."""

import collections
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from tangentd.applying.drift import RunDrift
from tangentd.applying.files import Findings, check_files, cut_crosstalk, filter_files
from tangentd.applying.living import RunLife
from tangentd.applying.states import in_states, states_of
from tangentd.applying.triggers import TIMED_DTYPE, TriggerClock
from tangentd.cli import arguments, display
from tangentd.cli.arguments import Commands, Options, add_command
from tangentd.conditions import format_span
from tangentd.errors import TangentdError
from tangentd.events import EVENT_DTYPE, GRADES, count_flags, count_grades
from tangentd.filtering.crosstalk import CrosstalkCut
from tangentd.formats import eventfiles, gaps
from tangentd.formats.bankfile import load_bank
from tangentd.formats.event_reading import EventSource, good_events
from tangentd.formats.linefile import catalogue_of, read_catalogue
from tangentd.formats.runs import open_run
from tangentd.formats.text import format_channels
from tangentd.records import Array
from tangentd.tracking.lines import parse_choice

_TAILS = {"auto": None, "yes": True, "no": False}


def add_commands(commands: Commands) -> None:
    about = "Filter files as the service would. The output has a row for each record, in file order."
    parser = add_command(commands, "apply", _apply, about, json=True)
    add = parser.add_argument
    add("bank", type=Path, metavar="BANK")
    add("path", type=Path, metavar="PATH", help="a file of records or a run's folder")
    add("-o", "--output", type=Path, required=True, metavar="EVENTS", help="a .npy, .csv or .parquet file")
    add(
        "--kernel",
        choices=("auto", "compiled", "numpy"),
        default="auto",
        help="default: the compiled one for a large run, if it is installed",
    )
    add(
        "-j",
        "--jobs",
        type=int,
        metavar="N",
        help="files to filter at once (default: every core)",
    )
    add(
        "--crosstalk-window",
        type=int,
        metavar="FRAMES",
        help="flag events this near to another channel's pulse",
    )
    add(
        "--crosstalk-group",
        type=arguments.channels,
        action="append",
        default=[],
        metavar="CHANNELS",
        help="channels that are neighbours, as in 1-8,12; repeatable (default: all)",
    )
    add(
        "--track",
        action="append",
        default=[],
        metavar="L1,L2,...",
        help="correct the gain, by the bank's lines ('auto') and any that are named",
    )
    add("--causal", action="store_true", help="judge the gain from earlier events only, as the service does")
    arguments.add_states(parser, "write")
    add(
        "--external-triggers",
        type=Path,
        metavar="FILE",
        help="add since_trigger_s from the run's *_external_trigger.bin; Dastard has these only in files",
    )
    arguments.add_line_file(parser)

    about = "Fit a line's shape for the resolution. It uses the good events, by Poisson maximum likelihood."
    parser = add_command(commands, "fit", _fit, about, json=True)
    add = parser.add_argument
    arguments.add_line_file(parser)
    add("events", type=Path, metavar="EVENTS", help="a file from apply, or a folder from record")
    add("--line", required=True, metavar="NAME", help="a line's name, or the energy in eV of a narrow line")
    arguments.add_states(parser, "use")
    add("--column", default="energy", metavar="NAME", help="the column to fit (default: energy)")
    arguments.add_channels(parser, "only these channels (default: all, summed)")
    add(
        "--range",
        type=arguments.energy_range,
        metavar="LOW,HIGH",
        help="the window in eV (default: around the line)",
    )
    add("--bin-width", type=arguments.positive, metavar="EV", help="default: 1/200 of the window")
    add(
        "--tail",
        choices=_TAILS,
        default="auto",
        help="fit a low-energy tail (default: if the data call for one)",
    )
    add(
        "--with",
        dest="neighbours",
        action="append",
        default=[],
        metavar="L1,L2,...",
        help="fit these neighbouring lines too",
    )
    add("--plot", type=Path, metavar="FILE.png", help="draw the fit")
    add("--high-tail", choices=_TAILS, default="auto", help="likewise, a high-energy tail")


def _apply(options: Options) -> None:
    eventfiles.check_output(options.output)
    arguments.refuse_overwriting(options.output, options.bank, options.path, options.external_triggers)
    if options.crosstalk_group and options.crosstalk_window is None:
        raise TangentdError("cross-talk groups have no effect without --crosstalk-window")
    cut = (
        None
        if options.crosstalk_window is None
        else CrosstalkCut(options.crosstalk_window, options.crosstalk_group)
    )
    bank = load_bank(options.bank)
    catalogue = read_catalogue(options.line_file) if options.line_file else catalogue_of(bank.provenance)
    drift = RunDrift(
        bank, parse_choice(options.track, catalogue), catalogue, options.causal, options.output.parent
    )
    files, faults = open_run(options.path)
    signs = check_files(bank, files)
    clock = TriggerClock(options.external_triggers, files) if options.external_triggers else None
    states = states_of(files, faults.append, required=bool(options.states))
    total = sum(file.count for file in files)
    counts = collections.Counter[str]()
    within, written = in_states(files, states, options.states) if states and options.states else (None, total)

    findings = Findings(files, within)
    findings.faults(faults)
    findings.throughout(signs)
    life = RunLife(files, states, findings.chosen, findings.history, options.output.parent)
    known_early = findings.history.conditions()
    display.warn(*(condition.text for condition in known_early))
    grades = np.zeros(len(GRADES), int)

    def tallied(pieces: Iterator[Array]) -> Iterator[Array]:
        for events in pieces:
            counts.update(count_flags(events["flags"]), good=int(np.count_nonzero(events["flags"] == 0)))
            grades[:] += count_grades(events["grade"][events["flags"] == 0])
            yield events

    def watched(pieces: Iterator[Array]) -> Iterator[Array]:
        done = 0
        for events in pieces:
            advance(done := done + len(events), total)
            yield events

    with display.progress("Filtering records") as advance:
        pieces = filter_files(bank, files, findings, options.kernel, options.jobs)
        pieces = drift.follow(watched(pieces), findings.history, findings.chosen)
        pieces = cut_crosstalk(pieces, cut, options.output.parent) if cut else pieces
        pieces = clock.follow(pieces) if clock else pieces
        eventfiles.write_events(
            options.output,
            tallied(life.follow(pieces)),  # it chooses the states last, since the other records bear on these
            written,
            bank.id,
            states,
            TIMED_DTYPE if clock else EVENT_DTYPE,
            lambda: life.intervals,
        )
    gaps.save_list(life.drops, options.output)
    findings.faults(clock.warnings() if clock else [])
    conditions = findings.history.conditions()
    for condition in conditions[len(known_early) :]:
        display.warn(f"{condition.text} ({format_span(condition)})")
    good = counts.pop("good")
    live = life.fraction
    if options.json:
        display.print_json(
            {
                "bank": bank.id,
                "events": written,
                "good": good,
                "flags": counts,
                "grades": grades.tolist(),
                "live_fraction": live,
                "conditions": [condition.as_map() for condition in conditions],
                "warnings": [condition.text for condition in conditions],
            }
        )
    else:
        flagged = (
            "; flagged " + ", ".join(f"{name} {count}" for name, count in counts.items()) if counts else ""
        )
        display.say(f"{options.output}: {written} events, {good} good{flagged}")
        if live:
            kinds = ", ".join(f"{count} {name}" for name, count in zip(GRADES, grades, strict=True) if count)
            display.say(f"The good events are {live:.1%} of the photons in range: {kinds}")


def _fit(options: Options) -> None:
    from tangentd.spectra.linefit import fit_pieces

    if options.plot:
        arguments.check_picture(options.plot)
    catalogue = read_catalogue(options.line_file)
    line = catalogue.parse(options.line)
    source = EventSource(options.events)
    chosen = source.chosen([options.column], ["flags"], states=options.states, channels=options.channels)
    energies = [columns[options.column][rows & good_events(columns)] for columns, rows in chosen]
    warnings = source.warnings()
    if absent := set(options.channels or ()) - source.channels:
        warnings.append(f"{options.events} has no events from channels {format_channels(absent)}")
    display.warn(*warnings)
    fit = fit_pieces(
        energies,
        line,
        window=options.range,
        bin_width=options.bin_width,
        tail=_TAILS[options.tail],
        high_tail=_TAILS[options.high_tail],
        catalogue=catalogue,
        neighbours=options.neighbours,
    )
    display.warn(*fit.doubts)
    warnings += fit.doubts
    if options.plot:
        from tangentd.reports import pictures

        pictures.save(pictures.line_fit(fit), options.plot)
    figures = fit.figures()
    if options.json:
        display.print_json(
            figures | {"conditions": [each.as_map() for each in source.conditions], "warnings": warnings}
        )
        return
    display.say(f"{fit.line} in {options.column}, from {fit.edges[0]:.1f} to {fit.edges[-1]:.1f} eV", "bold")
    labels = {
        "fwhm": "Gaussian FWHM (eV)",
        "peak": "Peak (eV)",
        "counts": "Counts",
        "background_per_ev": "Background (per eV)",
    }
    for key, label in (("tail", "Tail"), ("high_tail", "High tail")):
        if figures[f"{key}_fraction"]:
            labels |= {f"{key}_fraction": f"{label} fraction", f"{key}_length": f"{label} length (eV)"}
    rows = [(label, f"{figures[key]:.2f}", f"{figures[key + '_error']:.2f}") for key, label in labels.items()]
    if fit.background_slope:
        rows.append(
            (
                "Its slope (% per eV)",
                f"{100 * fit.background_slope:+.2f}",
                f"{100 * fit.background_slope_error:.2f}",
            )
        )
    rows += [
        (
            f"Counts in {each['line']}, at {each['peak']:.2f}",
            f"{each['counts']:.2f}",
            f"{each['counts_error']:.2f}",
        )
        for each in fit.neighbours
    ]
    display.console().print(display.table(("", "Value", "Error"), rows))
    display.say(f"Deviance {fit.deviance:.0f} over {len(fit.observed)} bins.")
    fitted = line if fit.line == line.name else catalogue.parse(fit.line)
    if not fitted.has_width:
        display.say("The line is taken as narrow, so the FWHM includes its natural width.")
    elif fitted.kind in ("empirical", "approximate"):
        display.say(f"The FWHM is no better than the line's shape, which is {fitted.kind}.")

"""`spectrum`."""

from pathlib import Path

from tangentd.cli import arguments, display
from tangentd.cli.arguments import Commands, Options, add_command
from tangentd.formats import spectrum_files
from tangentd.formats.atomic import atomic_write, check_writable
from tangentd.formats.event_reading import EventSource
from tangentd.reports.stacks import Request, make_stack


def add_commands(commands: Commands) -> None:
    about = (
        "Write a histogram of the good events, or a stack of them. It has the energy axis, and real and "
        "live time."
    )
    parser = add_command(commands, "spectrum", _spectrum, about, json=True)
    add = parser.add_argument
    stacking = parser.add_mutually_exclusive_group().add_argument
    add("events", type=Path, metavar="EVENTS", help="a file from apply, or a folder from record")
    add("--low", type=float, required=True, metavar="EV", help="the first bin's lower edge")
    add("--high", type=float, required=True, metavar="EV", help="the last bin's upper edge")
    add("--bins", type=int, default=1000, metavar="N", help="default: 1000")
    add(
        "-o",
        "--output",
        type=Path,
        required=True,
        metavar="FILE",
        help=".mca (SPEC), .h5 (NeXus), .csv or .png",
    )
    add("--column", default="energy", metavar="NAME", help="the column to count (default: energy)")
    arguments.add_channels(parser, "only these channels (default: all, summed)")
    arguments.add_states(parser, "count")
    arguments.add_degraded(parser)
    add(
        "--grades",
        type=arguments.channels,
        action="extend",
        metavar="LIST",
        help="only these grades, as in 0,1",
    )
    add(
        "--time",
        type=arguments.span("START,END in seconds"),
        metavar="START,END",
        help="seconds from the first event, or Unix times",
    )
    stacking("--by", choices=("state", "channel"), help="a spectrum for each")
    stacking(
        "--by-time", type=arguments.positive, metavar="SECONDS", help="a spectrum for each slice of time"
    )


def _spectrum(options: Options) -> None:
    drawn = options.output.suffix.lower() in arguments.PICTURES
    if drawn:
        arguments.check_picture(options.output)
    else:
        spectrum_files.check_suffix(options.output.suffix)
    check_writable(options.output)
    arguments.refuse_overwriting(options.output, options.events)
    request = Request(
        options.low,
        options.high,
        options.bins,
        options.column,
        options.channels,
        options.states,
        options.grades,
        options.time,
        "time" if options.by_time else options.by,
        options.by_time or 0,
        options.degraded,
    )
    stack, warnings = make_stack(EventSource(options.events), request)
    if drawn:
        from tangentd.reports import pictures

        pictures.save(pictures.spectrum(stack, options.events.name), options.output)
    else:
        with atomic_write(options.output) as file:
            file.write(spectrum_files.encode(stack, options.output.suffix))
    display.warn(*warnings)
    totals = stack.counts.sum(axis=1)
    if options.json:
        rows = zip(stack.keys, totals.tolist(), stack.real_s.tolist(), stack.live_s.tolist(), strict=True)
        spectra = [
            dict(zip(("key", "counts", "real_time_s", "live_time_s"), row, strict=True)) for row in rows
        ]
        display.print_json({"by": stack.by, "spectra": spectra, "warnings": warnings})
    elif stack.by:
        display.say(f"{options.output}: {totals.sum()} counts in {len(totals)} spectra, by {stack.by}")
    else:
        display.say(
            f"{options.output}: {totals[0]} counts in {stack.real_s[0]:.6g} s, of which "
            f"{stack.live_s[0]:.6g} s live"
        )

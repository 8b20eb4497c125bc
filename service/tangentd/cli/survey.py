"""`survey`."""

import asyncio
import contextlib
import shlex
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tangentd.cli import arguments, display
from tangentd.cli.arguments import Commands, Options, add_command
from tangentd.cli.services import allow_many_sockets
from tangentd.errors import TangentdError, require_extra
from tangentd.formats.atomic import atomic_write, check_writable
from tangentd.serving.config import SETTINGS, make_config

_LISTED = 24
_CAPTURE_BYTES = 4 * 10**9


def add_commands(commands: Commands) -> None:
    about = "Describe a run, with no bank. It suggests the calibration lines, and the command to build with."
    parser = add_command(commands, "survey", _survey, about, json=True)
    add = parser.add_argument
    where = parser.add_mutually_exclusive_group(required=True).add_argument
    where("path", type=Path, nargs="?", metavar="PATH", help="a file of records or a run's folder")
    for name in ("dastard", "source"):
        where(f"--{name}", metavar=SETTINGS[name]["metavar"], help="listen to this in place of files")
    add(
        "--seconds",
        type=arguments.positive,
        default=10.0,
        metavar="N",
        help="for which to listen (default: 10)",
    )
    add("-o", "--output", type=Path, metavar="FILE.html", help="also write a page with pictures")


@dataclass
class _Listening:
    """Keeps one capture as it is."""

    folder: Path
    captured: Path | None = None

    def earlier(self) -> None:
        return None

    def renew(self, capture: Any) -> None:
        kinds = [kind for kind in ("pulses", "noise") if capture.channels(kind)]
        self.captured = capture.folder / kinds[0] if kinds else None


def _listen(options: Options, folder: Path) -> Path:
    from tangentd.learning.learner import Learner, Plan

    stream = make_config(None, {"bank": str(folder), "dastard": options.dastard, "source": options.source})
    listening = _Listening(folder)

    async def run() -> None:
        with contextlib.ExitStack() as stack:
            plan = Plan(stream.source, stream.dastard, options.seconds, (), _CAPTURE_BYTES, None)
            await Learner(plan, listening, stack).run()

    allow_many_sockets()
    asyncio.run(run())
    if not listening.captured:
        raise TangentdError(
            f"no record came from {stream.source} in {options.seconds:g} s: is it triggering?"
        )
    return listening.captured


def _command(options: Options, survey: dict[str, Any]) -> str | None:
    if not survey["suggested_lines"]:
        return None
    lines = "--lines", ",".join(survey["suggested_lines"])
    if not options.path:
        stream = ("--dastard", options.dastard) if options.dastard else ("--source", options.source)
        return shlex.join(["tangentd", "learn", *stream, "--seconds", "60", *lines, "-o", "banks"])
    pulses = str(options.path) if options.path.is_file() else survey["run"]
    noise = ["--noise", survey["noise_run"]] if survey["noise_run"] else []
    states = [f"--states={state}" for state in survey["suggested_states"]]
    return shlex.join(["tangentd", "build", "--pulses", pulses, *noise, *states, *lines, "-o", "array.bank"])


def _verdict(survey: dict[str, Any]) -> str:
    if not any(channel["pulse_height"] for channel in survey["channels"]):
        return "No pulses were found, so no lines are suggested."
    if not survey["suggested_lines"]:
        return (
            "None of the usual sources is recognised for certain, so no lines are suggested. If you know "
            "them, "
            "give them to build, and place one with --peak."
        )
    state = "".join(f" in the state {name}" for name in survey["suggested_states"])
    how_sure = "almost surely" if survey["confidence"] == "sure" else "probably, but not surely,"
    caution = " Two lines can hardly tell one element from the next, so check that this is your source."
    caution *= len(survey["suggested_lines"]) == 2
    return f"Channel {survey['examined_channel']}{state} {how_sure} shows {survey['source']}.{caution} Try:"


def _figure(value: float | None, spec: str) -> str:
    return "-" if value is None else format(value, spec)


def _show(survey: dict[str, Any]) -> None:
    channels = survey["channels"]
    first = channels[0]
    display.say(
        f"{survey['run']}: {sum(c['records'] for c in channels):,} records in {len(channels)} "
        f"channel{'s' * (len(channels) > 1)}, of {first['samples']} samples at "
        f"{1e6 * first['sample_period_s']:.4g} us",
        "bold",
    )
    rows = [
        (
            c["channel"],
            c["records"],
            _figure(c["rate"], ".3g"),
            _figure(c["lone_share"], ".0%"),
            _figure(c["pulse_height"], ".0f"),
            _figure(c["noise_rms"], ".1f"),
            c["problem"] or " ".join(f"{rms:.0f}" for rms in c["peaks_rms"]),
        )
        for c in sorted(channels, key=lambda c: not c["problem"])[:_LISTED]
    ]
    headings = "Channel", "Records", "Per s", "Lone", "Height", "Noise", "Peaks, in pulse rms"
    display.console().print(display.table(headings, rows, left=(0, 6)))
    if len(channels) > _LISTED:
        display.say(f"and {len(channels) - _LISTED} more channels, which --json and -o give")
    if states := survey["states"]:
        cells = [
            (s["name"], f"{s['seconds']:.0f}", s["records"], "calibration" * s["calibration"]) for s in states
        ]
        display.console().print(
            display.table(("State", "Seconds", f"Records in channel {survey['examined_channel']}", ""), cells)
        )
    display.say(_verdict(survey))
    if survey["command"]:
        display.say(f"  {survey['command']}")


def _survey(options: Options) -> None:
    from tangentd.surveying.survey import as_map, survey

    if options.output:
        require_extra("report", "matplotlib", "jinja2")
        check_writable(options.output)
        arguments.refuse_overwriting(options.output, options.path)
    with tempfile.TemporaryDirectory(prefix="tangentd-") as scratch:
        path = options.path or _listen(options, Path(scratch))
        with display.progress("Reading channels") as advance:
            found = survey(path, advance)
        described = as_map(found)
    described["command"] = _command(options, described)
    if not options.path:
        described["run"] = options.dastard or options.source
    display.warn(*found.warnings)
    if options.output:
        from tangentd.surveying.page import survey_page

        with atomic_write(options.output) as file:
            file.write(survey_page(found, described, _verdict(described)).encode(errors="replace"))
    if options.json:
        display.print_json(described)
    else:
        _show(described)

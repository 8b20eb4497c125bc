"""`learn`."""

import asyncio
import contextlib
import os
import signal
from pathlib import Path

from tangentd.bank import Bank
from tangentd.building.settings import Settings
from tangentd.cli import arguments
from tangentd.cli.arguments import Commands, Options, add_command
from tangentd.cli.build_options import add_build_options, build_settings
from tangentd.cli.services import allow_many_sockets
from tangentd.errors import TangentdError
from tangentd.formats.linefile import read_catalogue
from tangentd.formats.runs import find_runs
from tangentd.serving.config import SETTINGS, make_config
from tangentd.transport.sockets import endpoint


def add_commands(commands: Commands) -> None:
    about = (
        "Capture a calibration from the stream, build a bank, and reload the service. It runs at low "
        "priority. With no --noise, it uses any pulse-free records that it captures."
    )
    parser = add_command(commands, "learn", _learn, about)
    add = parser.add_argument
    when = parser.add_mutually_exclusive_group(required=True).add_argument
    when("--seconds", type=arguments.positive, metavar="N", help="capture for this long, now, and exit")
    when(
        "--states",
        action="append",
        default=[],
        metavar="PATTERN",
        help="learn after every such state, as in 'CAL*'",
    )
    add(
        "-o", "--output", type=Path, required=True, metavar="DIR", help="the folder for banks and the capture"
    )
    for name in ("dastard", "source"):
        add(f"--{name}", metavar=SETTINGS[name]["metavar"], help=SETTINGS[name]["help"])
    add(
        "--control",
        action="append",
        default=[],
        metavar="EP",
        help="a service to reload; repeat it for shards",
    )
    add("--keys", type=Path, metavar="DIR", help="CURVE keys for those services")
    add(
        "--disk-gb",
        type=arguments.positive,
        default=20.0,
        metavar="GB",
        help="the most that captures may take (default: 20)",
    )
    add_build_options(parser)


def _learn(options: Options) -> None:
    from tangentd.building.array import build_bank
    from tangentd.learning.learner import Learner, Plan
    from tangentd.learning.renewal import Renewal

    # Whatever is wrong with the options must show now, and not after the calibration.
    stream = make_config(
        None, {"bank": str(options.output), "dastard": options.dastard, "source": options.source}
    )
    catalogue = read_catalogue(options.line_file)
    settings = build_settings(options)
    calibration = Settings(catalogue.parse_list(options.lines), catalogue=catalogue, **settings)
    for path in options.noise:
        find_runs(path, noise=True)
    if options.noise and options.white_noise:
        raise TangentdError("give a noise run or assume white noise, not both")
    if options.states and not stream.dastard:
        raise TangentdError("--states needs --dastard, whose status gives the experiment state")

    def build(pulses: Path, noise: Path | None, channels: set[int]) -> Bank:
        spread = {"jobs": options.jobs, "scheduler": options.scheduler, "line_files": options.line_file}
        return build_bank(
            pulses, options.noise or noise, options.lines, channels=channels, **spread, **settings
        )

    services = [endpoint(text) for text in arguments.items(*options.control)]
    own_noise = not (options.noise or options.white_noise)
    renewal = Renewal(
        folder=options.output.absolute(),
        build=build,
        uses_captured_noise=own_noise,
        services=services,
        keys=options.keys,
        into=options.into,
        strict=options.strict,
        settings=calibration,
        jobs=options.jobs,
    )
    plan = Plan(
        stream.source,
        stream.dastard,
        options.seconds,
        arguments.items(*options.states),
        int(options.disk_gb * 1e9),
        options.channels,
    )

    async def run() -> None:
        with contextlib.ExitStack() as stack:
            learner = Learner(plan, renewal, stack)
            for number in (signal.SIGINT, signal.SIGTERM):
                asyncio.get_running_loop().add_signal_handler(number, learner.stop)
            await learner.run()

    allow_many_sockets()
    os.nice(19)
    asyncio.run(run())

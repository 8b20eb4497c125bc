"""The commands that keep running: `serve`, `replay`, `view` and `record`."""

import argparse
import asyncio
import contextlib
import gc
import logging
import resource
import signal
import sys
from collections.abc import Callable
from pathlib import Path

from threadpoolctl import threadpool_limits

from tangentd.cli import arguments, display
from tangentd.cli.arguments import Commands, Options, add_command
from tangentd.errors import require_extra
from tangentd.formats.linefile import read_catalogue
from tangentd.formats.off import OffFile
from tangentd.formats.pixel_map import read_map
from tangentd.formats.runs import open_run, states_beside
from tangentd.serving import config
from tangentd.transport import systemd
from tangentd.transport.sockets import DEFAULT_PUBLISH, DEFAULT_SOURCE, split_address

log = logging.getLogger(__name__)

DEFAULT_HTTP = "127.0.0.1:5602"
_OPEN_FILES = 4096


def _region(text: str) -> tuple[str, tuple[float, float]]:
    name, equals, span = text.rpartition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"expected NAME=LOW,HIGH, not {text!r}")
    return name, arguments.energy_range(span)


def add_commands(commands: Commands) -> None:
    about = (
        "Filter Dastard's records and publish their energies. SIGHUP reloads the bank; "
        "SIGTERM and Ctrl-C publish "
        "what is queued and exit. An endpoint EP is tcp://HOST:PORT or ipc://PATH."
    )
    add = add_command(commands, "serve", _serve, about).add_argument
    add("--config", type=Path, metavar="FILE.toml", help="read settings from a file; flags override it")
    for name, setting in config.SETTINGS.items():
        if setting["metavar"]:
            action = "append" if setting["flag"] or name == "disabled_channels" else "store"
            add(
                config.flag_of(name),
                dest=name,
                action=action,
                metavar=setting["metavar"],
                help=setting["help"],
            )
        else:
            add(config.flag_of(name), dest=name, action=argparse.BooleanOptionalAction, help=setting["help"])

    about = (
        "Publish files as Dastard would. Status and summaries go on the neighbouring ports, as with Dastard."
    )
    parser = add_command(commands, "replay", _replay, about)
    add = parser.add_argument
    pace = parser.add_mutually_exclusive_group().add_argument
    add("path", type=Path, metavar="PATH", help="a file of records or a run's folder")
    add(
        "--bind",
        default=DEFAULT_SOURCE,
        metavar="EP",
        help="where to publish records (default: %(default)s)",
    )
    pace(
        "--speed",
        type=arguments.positive,
        metavar="X",
        help="times real time (default: 1, or enough to finish in 10 s)",
    )
    pace("--rate", type=arguments.positive, metavar="N", help="records a second")
    add("--loop", action="store_true", help="go on until interrupted")
    add("--no-wait", action="store_true", help="start without waiting for a subscriber")
    add("--no-status", action="store_true", help="publish records only")

    events = f"the service's event stream; repeat it for shards (default: {DEFAULT_PUBLISH})"
    parser = add_command(commands, "view", _view, "Serve the live spectrum page.")
    add = parser.add_argument
    add(
        "--lines",
        action="append",
        default=[],
        metavar="L1,L2,...",
        help="the lines to mark (default: the usual ones)",
    )
    arguments.add_line_file(parser)
    arguments.add_degraded(parser)
    add("--events", action="append", metavar="EP", help=events)
    add(
        "--map",
        type=Path,
        metavar="FILE",
        help="Dastard's file of pixel positions (default: the map that it has loaded)",
    )
    add("--http", default=DEFAULT_HTTP, metavar="HOST:PORT", help="where to serve it (default: %(default)s)")
    add(
        "--allow-host",
        action="append",
        default=[],
        metavar="NAME",
        help="another name that the page is reached by; repeatable",
    )
    add(
        "--region",
        type=_region,
        action="append",
        default=[],
        metavar="NAME=LOW,HIGH",
        help="a region of interest in eV; repeatable",
    )
    add(
        "--regions-file",
        type=Path,
        metavar="FILE.json",
        help="where regions set on the page are kept (default: in ~/.local/state/tangentd)",
    )

    about = (
        "Save the event stream as Parquet files. Nothing is overwritten, and a restart recovers from a crash."
    )
    parser = add_command(commands, "record", _record, about)
    add = parser.add_argument
    arguments.add_list(parser, "--control", "EP", "fetch whatever was missed from this service; repeatable")
    add("--keys", type=Path, metavar="DIR", help="the folder with client.key_secret and server.key")
    add("--events", action="append", metavar="EP", help=events)
    add("-o", "--output", type=Path, required=True, metavar="DIR", help="the folder to write in")
    add(
        "--rotate",
        type=arguments.positive,
        default=60.0,
        metavar="S",
        help="seconds in each file (default: 60)",
    )


def allow_many_sockets() -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= soft < _OPEN_FILES:
        resource.setrlimit(
            resource.RLIMIT_NOFILE, (_OPEN_FILES if hard < 0 else min(_OPEN_FILES, hard), hard)
        )


def on_stop_signals(stop: Callable[[], object]) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop())


def _streams(options: Options) -> list[str]:
    return arguments.items(*options.events or [DEFAULT_PUBLISH])


def _serve(options: Options) -> None:
    from tangentd.serving.memory import keep_freed, use_one_heap
    from tangentd.serving.service import serve

    use_one_heap()
    keep_freed()
    settings = config.make_config(options.config, vars(options))
    logging.getLogger("tangentd").setLevel(settings.log_level)
    allow_many_sockets()
    sys.setswitchinterval(0.0005)  # the longest that a reload or a scrape can hold up the loop at a time
    gc.freeze()  # a full collection need not walk the imported modules
    with threadpool_limits(1):
        asyncio.run(serve(settings))


def _replay(options: Options) -> None:
    from tangentd.replay.player import Pace, Replay

    files, warnings = open_run(options.path)
    if any(isinstance(file, OffFile) for file in files):
        warnings.append(
            "OFF files hold no samples: only a bank built from such files can filter these records"
        )
    for warning in warnings:
        display.warn(warning)
    allow_many_sockets()
    with contextlib.ExitStack() as stack:
        replay = Replay(
            files, options.bind, states_beside(files[0].path), stack, status=not options.no_status
        )
        on_stop_signals(replay.stop.set)
        log.info(
            "%d records on %s%s",
            replay.count,
            replay.endpoint,
            "" if options.no_wait else "; waiting for a subscriber",
        )
        pace = Pace(options.speed, options.rate, options.loop, not options.no_wait)
        with display.progress("Publishing records") as advance:
            sent = replay.run(pace, lambda count: advance(count, None if options.loop else replay.count))
    display.say(f"Published {sent} records")


def _view(options: Options) -> None:
    require_extra("view", "aiohttp", "plotly")
    from tangentd.consumers.counting.regions import Region
    from tangentd.consumers.viewer.server import viewing
    from tangentd.consumers.viewer.stored_regions import default_path

    async def run() -> None:
        stopped = asyncio.Event()
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, stopped.set)
        regions = [
            Region(name, *span) for name, span in arguments.last_of("--region", options.region).items()
        ]
        catalogue = read_catalogue(options.line_file)
        marked = catalogue.parse_list(options.lines)
        async with viewing(
            _streams(options),
            *split_address(options.http),
            regions,
            catalogue,
            marked,
            arguments.items(*options.allow_host),
            options.regions_file or default_path(_streams(options)),
            options.map and read_map(options.map),
            options.degraded,
        ) as url:
            log.info("the live spectrum is at %s", url)
            systemd.notify("READY=1")
            await stopped.wait()

    asyncio.run(run())


def _record(options: Options) -> None:
    require_extra("parquet", "pyarrow")
    from tangentd.consumers.recording.recorder import Recorder
    from tangentd.consumers.subscriber import Subscriber

    with Subscriber(_streams(options)) as subscriber:
        recorder = Recorder(subscriber, options.output, options.rotate, options.control, options.keys)
        on_stop_signals(recorder.stop.set)
        recorder.run()

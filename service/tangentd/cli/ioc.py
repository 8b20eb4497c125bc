"""`ioc`."""

import asyncio
from pathlib import Path

from tangentd.cli import arguments
from tangentd.cli.arguments import Commands, Options, add_command
from tangentd.errors import TangentdError, require_extra
from tangentd.formats.linefile import read_catalogue
from tangentd.transport.sockets import DEFAULT_PUBLISH, endpoint


def add_commands(commands: Commands) -> None:
    about = (
        "Serve spectra to a beamline's scans over EPICS. It has NSLS-II's TES variables, and an mca record."
    )
    parser = add_command(commands, "ioc", _ioc, about)
    add = parser.add_argument
    arguments.add_list(
        parser, "--events", "EP", f"the event stream; repeat it for shards (default: {DEFAULT_PUBLISH})"
    )
    add("--prefix", required=True, metavar="P", help="what every name starts with, as in 'XF:07ID{TES}:'")
    arguments.add_list(parser, "--listen", "ADDRESS", "default: EPICS_CAS_INTF_ADDR_LIST, or else loopback")
    add(
        "--clock-offset",
        type=float,
        metavar="S",
        help="the readout's clock less this one (default: found from the events)",
    )
    add(
        "--lines",
        action="append",
        default=[],
        metavar="L1,L2,...",
        help="the lines that MAKE_CAL calibrates on",
    )
    arguments.add_line_file(parser)
    arguments.add_degraded(parser)
    arguments.add_list(parser, "--control", "EP", "the service that MAKE_CAL reloads; repeat it for shards")
    add(
        "--settings",
        type=Path,
        metavar="FILE",
        help="where the axis, times and regions are kept (default: in $XDG_STATE_HOME/tangentd)",
    )
    add("--keys", type=Path, metavar="DIR", help="CURVE keys for those services")
    add(
        "--banks", type=Path, metavar="DIR", help="where MAKE_CAL writes (default: beside the service's bank)"
    )


def _ioc(options: Options) -> None:
    require_extra("epics", "caproto", "psutil")
    from tangentd.consumers.ioc.calibrating import Recipe
    from tangentd.consumers.ioc.program import run_ioc
    from tangentd.consumers.ioc.settings import usual_path
    from tangentd.consumers.subscriber import Subscriber

    if not (options.prefix.isascii() and options.prefix.isprintable()) or set(options.prefix) & set(" .\"'$"):
        raise TangentdError("a prefix must be ASCII, with no space, dot, quote or dollar sign")
    if not abs(options.clock_offset or 0) < 4e9:
        raise TangentdError("--clock-offset must be a number of seconds")
    read_catalogue(options.line_file).parse_list(options.lines)  # a misspelt line must show now
    recipe = Recipe(
        options.lines, options.line_file, list(map(endpoint, options.control)), options.keys, options.banks
    )
    settings = options.settings or usual_path(options.prefix)
    with Subscriber(options.events or DEFAULT_PUBLISH) as subscriber:
        asyncio.run(
            run_ioc(
                subscriber,
                options.prefix,
                options.listen,
                options.clock_offset,
                recipe,
                settings,
                options.degraded,
            )
        )

"""`ctl` and `keygen`."""

import argparse
import concurrent.futures
import contextlib
import sys
import time
from pathlib import Path
from typing import Any

from rich.console import Group
from rich.live import Live

from tangentd.cli import arguments, display
from tangentd.cli.arguments import Commands, Options, add_command
from tangentd.cli.status import render_status
from tangentd.consumers.client import Control
from tangentd.errors import ControlError
from tangentd.transport.sockets import DEFAULT_CONTROL

_TIMEOUT_S = 5.0
_RELOAD_TIMEOUT_S = 60.0
_SHORT_LIST = 16


def _add_common(parser: argparse.ArgumentParser, place: str = "") -> None:
    """These may come before or after the command. argparse would let the later ones replace the earlier."""
    add = parser.add_argument
    absent = argparse.SUPPRESS
    add(
        "--control",
        dest=f"control{place}",
        action="append",
        default=absent,
        metavar="EP",
        help=f"repeat it for shards (default: {DEFAULT_CONTROL})",
    )
    add(
        "--keys",
        dest=f"keys{place}",
        type=Path,
        default=absent,
        metavar="DIR",
        help="the folder with client.key_secret and server.key",
    )
    add(
        "--timeout",
        dest=f"timeout{place}",
        type=arguments.positive,
        default=absent,
        metavar="S",
        help="how long to wait (default: 5; 60 for a reload)",
    )
    add("--json", action="store_true", default=absent, help="print the reply as JSON")


def add_commands(commands: Commands) -> None:
    parser = add_command(
        commands, "ctl", _ctl, "Talk to the control socket of a service, or of all its shards."
    )
    _add_common(parser)
    parser.set_defaults(control=[], keys=None, timeout=None, json=False, watch=False, all=False)
    requests = parser.add_subparsers(dest="request", metavar="COMMAND", required=True)
    status = requests.add_parser("status", help="show health, counts and channels")
    status.add_argument("--watch", action="store_true", help="keep the display up to date")
    status.add_argument(
        "--all", action="store_true", help="list every channel, not just the first and the troubled ones"
    )
    reload = requests.add_parser("reload", help="swap the bank without losing a record")
    reload.add_argument(
        "path", nargs="?", type=Path, metavar="BANK", help="default: read the present bank's file again"
    )
    for name, state in (("disable", "off"), ("enable", "on")):
        requests.add_parser(name, help=f"switch channels {state}").add_argument(
            "channels", type=arguments.channels, metavar="CHANNELS"
        )
    for request in requests.choices.values():
        _add_common(request, "_after")

    add = add_command(commands, "keygen", _keygen, "Make CURVE keys for the control socket.").add_argument
    add("-o", "--output", type=Path, required=True, metavar="DIR", help="the folder for the four key files")


def _send(options: Options, endpoint: str) -> dict[str, Any]:
    control = Control(endpoint, keys=options.keys, timeout=options.timeout or _TIMEOUT_S)
    try:
        if options.request == "status":
            return dict(control.status())
        if options.request == "reload":
            control.status()  # find out quickly whether anyone is there
            # A file that exists here means that file; any other name is for the service to find.
            path = options.path.absolute() if options.path and options.path.exists() else options.path
            return Control(endpoint, keys=options.keys, timeout=options.timeout or _RELOAD_TIMEOUT_S).reload(
                path
            )
        if not options.channels:
            return {"ok": False, "error": "no channels were given"}
        return control.request(options.request, channel=options.channels[0], channels=options.channels)
    except ControlError as error:
        return {"ok": False, "error": str(error)}


def _send_all(options: Options) -> dict[str, dict[str, Any]]:
    endpoints = list(dict.fromkeys(arguments.items(*options.control or [DEFAULT_CONTROL])))
    with concurrent.futures.ThreadPoolExecutor(32) as pool:
        return dict(
            zip(endpoints, pool.map(lambda endpoint: _send(options, endpoint), endpoints), strict=True)
        )


def _combined(replies: dict[str, dict[str, Any]]) -> dict[str, Any]:
    """One service's reply as it is; several shards' with their totals."""
    if len(replies) == 1:
        return next(iter(replies.values()))
    combined = {
        "ok": all(reply["ok"] for reply in replies.values()),
        "shards": [{"control": ep, **r} for ep, r in replies.items()],
    }
    counts = [reply["records"] for reply in replies.values() if "records" in reply]
    return combined | (
        {"records": {fate: sum(count[fate] for count in counts) for fate in counts[0]}} if counts else {}
    )


def _gather_common(options: Options) -> None:
    options.control = [*options.control, *getattr(options, "control_after", [])]
    for name in ("keys", "timeout"):
        before = getattr(options, name)
        setattr(options, name, after := getattr(options, f"{name}_after", before))
        if before not in (None, after):
            arguments.warn_overridden(f"--{name}", before, after)


def _ctl(options: Options) -> int:
    _gather_common(options)
    if options.watch:
        with contextlib.suppress(KeyboardInterrupt):
            _watch(options)
        return 0
    replies = _send_all(options)
    answered = {endpoint: reply for endpoint, reply in replies.items() if reply["ok"]}
    if options.json:
        display.print_json(_combined(replies))
    elif options.request == "status" and answered:
        display.console().print(render_status(replies, sys.maxsize if options.all else _SHORT_LIST))
    else:
        for endpoint, reply in answered.items():
            if options.request == "reload":
                display.say(f"{endpoint}: bank {reply['bank']} makes message {reply['sequence']} onward")
                for warning in reply.get("warnings", ()):
                    display.warn(warning)
            else:
                display.say(
                    f"{endpoint}: channels switched off: {', '.join(map(str, reply['disabled'])) or 'none'}"
                )
    for endpoint, reply in replies.items():
        if not reply["ok"]:
            display.complain(f"{f'{endpoint}: ' if len(replies) > 1 else ''}{reply['error']}")
    return int(len(answered) < len(replies))


def _watch(options: Options) -> None:
    console = display.console()
    options.timeout = options.timeout or 2.0
    on_screen = console.is_terminal and not options.json
    with (
        Live(Group(), console=console, auto_refresh=False, screen=True)
        if on_screen
        else contextlib.nullcontext() as live
    ):
        while True:
            replies = _send_all(options)
            if options.json:
                display.print_json(_combined(replies))
            elif live:
                live.update(
                    render_status(replies, max(3, console.height - 15 - 3 * len(replies))), refresh=True
                )
            else:
                console.print(render_status(replies, _SHORT_LIST))
            sys.stdout.flush()
            time.sleep(1)


def _keygen(options: Options) -> None:
    from tangentd.transport.keys import make_keys

    make_keys(options.output)
    display.say(f"Wrote keys to {options.output}.")
    display.say("The service needs server.key_secret and client.key: tangentd serve --control-keys DIR")
    display.say("A client needs client.key_secret and server.key: tangentd ctl --keys DIR status")

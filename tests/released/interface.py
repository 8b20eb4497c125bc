"""Every name that a user's program can depend on, as a sorted list of lines.

To list a new release, run `python tests/released/interface.py > tests/stored/interface-VERSION.txt` with that
release installed. It uses only the command line and the public API, so that it runs against any release.
"""

import argparse
import contextlib
import dataclasses
import enum
import inspect
import json
import re
import shutil
import sys
import tempfile
import urllib.request
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

import msgpack
import numpy as np
import zmq

import harness
import tangentd
from tangentd.cli import _parser

STORED = Path(__file__).parents[1] / "stored"
BANK, RECORDS = STORED / "version1.bank", STORED / "sim_chan1.ljh"
MANUAL = Path(__file__).parents[2] / "docs/python.md"


def _arguments(name, function):
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        if parameter.kind is parameter.POSITIONAL_OR_KEYWORD:
            yield f"python {name} argument {position} {parameter.name}"
        yield f"python {name} keyword {parameter.name}"
        if parameter.default is not parameter.empty:
            yield f"python {name} optional {parameter.name}"


def python_names():
    """The public names and their arguments; of a class's members, those that the manual mentions."""
    quoted = re.findall(r"`([^`\n]+)`", MANUAL.read_text("utf-8"))
    documented = {*re.findall(r"\w+", " ".join(quoted)), "__call__", "__iter__", "__enter__"}
    for name in tangentd.__all__:
        value = getattr(tangentd, name)
        yield f"python {name}"
        if isinstance(value, np.dtype):
            yield from (f"column {n} {column} {value[column].str}" for n, column in enumerate(value.names))
        elif isinstance(value, enum.EnumType):
            yield from (f"flag {member.name} {member.value}" for member in value)
        elif inspect.isclass(value) and issubclass(value, Exception):
            yield from (f"python {name} is {base.__name__}" for base in value.__mro__)
        else:
            yield from _arguments(name, value)
            fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
            yield from (f"python {name}.{field.name}" for field in fields)
            for member in documented.intersection(vars(value)) if inspect.isclass(value) else ():
                yield f"python {name}.{member}"
                if callable(getattr(value, member)):
                    yield from _arguments(f"{name}.{member}", getattr(value, member))
    with tangentd.Subscriber(harness.local(harness.free_port())) as subscriber:
        yield from (f"python Subscriber.{name}" for name in documented.intersection(vars(subscriber)))
    yield from (f"python Noise.{name}" for name in vars(tangentd.Noise.white(1, 8)))


def command_line(parser=None, command="tangentd"):
    positionals = 0
    for action in (parser or _parser())._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, subparser in action.choices.items():
                yield from command_line(subparser, f"{command} {name}")
            continue
        positionals += not action.option_strings
        for flag in action.option_strings or [f"positional {positionals}"]:
            yield f"command {command} {flag} takes {'nothing' if action.nargs == 0 else 'a value'}"
            yield from (f"command {command} {flag} {choice}" for choice in action.choices or ())
            if not action.required:
                yield f"command {command} {flag} optional"


def keys(where, value):
    """The paths into a reply."""
    if isinstance(value, dict):
        for key, inner in value.items():
            yield f"{where}.{key}"
            yield from keys(f"{where}.{key}", inner)
    elif isinstance(value, list):
        for inner in value:
            yield from keys(f"{where}[]", inner)


def _printed(*arguments):
    result = harness.run(*arguments, "--json")
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)


def printed_results(folder, printed):
    made = printed("simulate", "-o", folder / "sim", "--channels", 1, "--pulses", 600, "--pileup", 0.1)
    runs = "--pulses", made["pulses"], "--noise", made["noise"], "--lines", ",".join(made["lines"])
    yield from keys("json simulate", made)
    yield from (f"column truth {name}" for name in np.load(made["truth"]).dtype.names)
    yield from keys("json build", printed("build", *runs, "-o", folder / "bank"))
    yield from keys("json inspect", printed("inspect", BANK))
    applied = printed("apply", folder / "bank", made["pulses"], "-o", folder / "e.npy")
    yield from keys("json apply", applied | {"flags": {}})
    yield from keys("json fit", printed("fit", folder / "e.npy", "--line", "MnKAlpha"))


def _fetch(url):
    with contextlib.suppress(OSError), urllib.request.urlopen(url) as reply:
        return reply.read().decode()


def _messages(stack, service, dastard):
    sock = stack.enter_context(zmq.Context.instance().socket(zmq.SUB))
    sock.rcvtimeo, sock.linger = 1000 * harness.PATIENCE_S, 0
    sock.subscribe(b"")
    sock.connect(service.events)
    for topic in (b"heartbeat", b"events"):
        while (frames := sock.recv_multipart())[0] != topic:
            pass
        yield from keys(f"message {topic.decode()}", msgpack.unpackb(frames[1]))
        dastard.records.send(harness.messages(RECORDS, 2) + harness.messages(RECORDS, 1, index=9))


def running_service(folder):
    """Messages, replies, metrics and routes, with every optional part switched on."""
    with contextlib.ExitStack() as stack:

        def own(thing):
            return stack.enter_context(contextlib.closing(thing))

        metrics, page = (f"127.0.0.1:{harness.free_port()}" for _ in range(2))
        dastard = own(harness.FakeDastard(harness.free_port(), [("CHANNELNAMES", ["chan1"])]))
        flags = "--dastard", dastard.address, "--metrics", metrics, "--crosstalk-window", 0
        service = own(harness.Service(shutil.copy(BANK, folder), *flags))
        own(harness.Process("view", "--events", service.events, "--http", page, "--region", "r=1,2"))
        dastard.answer()
        dastard.records.await_prefixes([b"\0\0", b"\x09\0\0\3"])
        yield from _messages(stack, service, dastard)
        yield from keys("reply status", service.settled(6) | {"flags": {}})
        yield from keys("reply reload", service.control.reload(BANK.name))
        for command in ("disable", "enable"):
            yield from keys(f"reply {command}", service.control.request(command, channel=1))
        for name, kind in re.findall(r"# TYPE (tangentd_\w+) (\w+)", _fetch(f"http://{metrics}/metrics")):
            yield f"metric {name} {kind}"
        for route in ("regions", "spectrum"):
            reply = harness.wait_for(lambda route=route: _fetch(f"http://{page}/api/{route}"))
            yield from keys(f"route /api/{route}", json.loads(reply))
        yield f"route /api/spectrum.csv {_fetch(f'http://{page}/api/spectrum.csv').split()[0]}"


def listing(folder, printed=_printed):
    return sorted(
        {*python_names(), *command_line(), *printed_results(folder, printed), *running_service(folder)}
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        print(*listing(Path(scratch)), sep="\n")

"""What holds for every command."""

import argparse
import subprocess
import sys

import pytest

from harness import free_port, local
from tangentd.cli import _parser


@pytest.mark.parametrize(
    "command",
    [
        "demo",
        "simulate",
        "build",
        "inspect",
        "apply",
        "serve",
        "replay",
        "ctl",
        "fit",
        "report",
        "view",
        "record",
        "keygen",
        "lines",
    ],
)
def test_every_command_has_help(cli, command):
    result = cli(command, "--help")
    assert result.code == 0 and f"usage: tangentd {command}" in result.out


def test_serve_imports_nothing_heavy():
    code = "import sys, tangentd.cli, tangentd.serving.service; tangentd.cli._parser(); print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "zmq" in loaded and not loaded & {
        "scipy",
        "matplotlib",
        "pyarrow",
        "aiohttp",
        "distributed",
        "pandas",
    }


def _valued_options(parser, words=()):
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, subparser in action.choices.items():
                yield from _valued_options(subparser, (*words, name))
        elif action.option_strings and action.nargs != 0:
            yield parser, action


def test_no_repeated_option_is_dropped_in_silence(capsys):
    options = list(_valued_options(_parser()))
    assert len(options) > 80
    for parser, action in options:
        namespace = argparse.Namespace()
        for value in ("first", "second"):
            action(parser, namespace, [value], action.option_strings[0])
        kept, said = str(getattr(namespace, action.dest)), capsys.readouterr().err
        assert "second" in kept and ("first" in kept) != ("first'] is ignored" in said), action


def test_ctl_takes_services_from_both_sides_of_its_command(cli):
    first, second = (local(free_port()) for _ in range(2))
    result = cli("ctl", "--control", first, "--timeout", 9, "status", "--control", second, "--timeout", 0.1)
    assert first in result.err and second in result.err and "9.0 is ignored" in result.err

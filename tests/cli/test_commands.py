"""What holds for every command."""

import subprocess
import sys

import pytest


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

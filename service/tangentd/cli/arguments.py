"""Pieces that several commands' arguments share."""

import argparse
import math
from collections.abc import Callable
from pathlib import Path
from typing import TypeAlias

from tangentd.errors import TangentdError
from tangentd.formats.text import parse_channels

Commands: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"
Options = argparse.Namespace


def add_command(
    commands: Commands, name: str, run: Callable[[Options], int | None], about: str, *, json: bool = False
) -> argparse.ArgumentParser:
    """`about` starts with the one sentence that the list of commands shows."""
    summary = about.split(". ")[0].rstrip(".")
    parser = commands.add_parser(
        name, help=summary[0].lower() + summary[1:], description=about, allow_abbrev=False
    )
    parser.set_defaults(run=run)
    if json:
        parser.add_argument("--json", action="store_true", help="print the result as JSON")
    return parser


def add_line_file(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--line-file",
        type=Path,
        action="append",
        default=[],
        metavar="FILE.json",
        help="more lines, as 'tangentd lines --json' prints them; repeatable",
    )


def positive(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 < value < 1e12:
        raise argparse.ArgumentTypeError(f"expected a number above zero, not {text!r}")
    return value


def energy_range(text: str) -> tuple[float, float]:
    try:
        low, high = map(float, text.replace(":", ",").split(","))
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected LOW,HIGH in eV, not {text!r}") from None
    return low, high


def channels(text: str) -> tuple[int, ...]:
    try:
        return parse_channels(text)
    except TangentdError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def items(*texts: str) -> list[str]:
    """The entries of comma-separated lists."""
    return [item.strip() for text in texts for item in text.split(",") if item.strip()]


def refuse_overwriting(output: Path, *inputs: Path | None) -> None:
    """A slip of the hand must not cost a run that cannot be repeated."""
    if output.suffix.lower() in (".ljh", ".noi") or (
        output.exists() and any(p and p.exists() and output.samefile(p) for p in inputs)
    ):
        raise TangentdError(f"cannot write {output}: that would replace or look like input data")

"""Pieces that several commands' arguments share."""

import argparse
import math
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

from tangentd.cli import display
from tangentd.errors import TangentdError, require_extra
from tangentd.formats.atomic import check_writable
from tangentd.formats.runs import SUFFIXES
from tangentd.formats.text import parse_channels

Commands: TypeAlias = "argparse._SubParsersAction[Parser]"
Options = argparse.Namespace
Key = TypeVar("Key")
Value = TypeVar("Value")
PICTURES = (".png", ".pdf", ".svg")


class _Last(argparse.Action):
    """For an option that takes one value. Scripts override defaults by repeating it, so the last stands."""

    def __call__(
        self, parser: argparse.ArgumentParser, namespace: Options, value: Any, flag: str | None = None
    ) -> None:
        given = vars(namespace).setdefault("_given", {})
        if given.setdefault(self.dest, value) != value:
            warn_overridden(str(flag), given[self.dest], value)
            given[self.dest] = value
        setattr(namespace, self.dest, value)


def warn_overridden(flag: str, old: object, new: object) -> None:
    display.warn(f"{flag} takes one value, and was given twice: {old} is ignored, and {new} is used")


class Parser(argparse.ArgumentParser):
    """No repeated option is dropped in silence."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        for name in (None, "store"):
            self.register("action", name, _Last)


def last_of(flag: str, pairs: Iterable[tuple[Key, Value]]) -> dict[Key, Value]:
    """For an option that is repeated for different names."""
    found: dict[Key, Value] = {}
    for name, value in pairs:
        if found.setdefault(name, value) != value:
            warn_overridden(f"{flag} for one name", found[name], value)
            found[name] = value
    return found


def add_channels(parser: argparse.ArgumentParser, about: str) -> None:
    parser.add_argument("--channels", type=channels, action="extend", metavar="LIST", help=about)


def add_list(parser: argparse.ArgumentParser, flag: str, metavar: str, about: str) -> None:
    """An option whose comma-separated items add up when it is repeated."""
    parser.add_argument(flag, type=items, action="extend", default=[], metavar=metavar, help=about)


def add_states(parser: argparse.ArgumentParser, verb: str) -> None:
    about = f"{verb} only these states, or patterns such as 'SCAN*'; give a name that has a comma by itself"
    parser.add_argument("--states", action="append", default=[], metavar="S1,S2,...", help=about)


def add_degraded(parser: argparse.ArgumentParser) -> None:
    about = "also count the events that are flagged only DEGRADED, with the live time to match"
    parser.add_argument("--degraded", action="store_true", help=about)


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


def span(expected: str) -> Callable[[str], tuple[float, float]]:
    def parse(text: str) -> tuple[float, float]:
        try:
            low, high = map(float, text.replace(":", ",").split(","))
        except ValueError:
            raise argparse.ArgumentTypeError(f"expected {expected}, not {text!r}") from None
        return low, high

    return parse


energy_range = span("LOW,HIGH in eV")


def channels(text: str) -> tuple[int, ...]:
    try:
        return parse_channels(text)
    except TangentdError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def items(*texts: str) -> list[str]:
    """The entries of comma-separated lists."""
    return [item.strip() for text in texts for item in text.split(",") if item.strip()]


def check_picture(path: Path) -> None:
    if path.suffix.lower() not in PICTURES:
        raise TangentdError(f"{path}: a picture must end in {', '.join(PICTURES)}")
    require_extra("report", "matplotlib")
    check_writable(path)


def refuse_overwriting(output: Path, *inputs: Path | None) -> None:
    """A slip of the hand must not cost a run that cannot be repeated."""
    if output.suffix.lower() in SUFFIXES or (
        output.exists() and any(p and p.exists() and output.samefile(p) for p in inputs)
    ):
        raise TangentdError(f"cannot write {output}: that would replace or look like input data")

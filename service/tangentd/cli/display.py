"""Tables, progress bars and JSON. Users' text is never read as markup."""

import contextlib
import json
import logging
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress
from rich.table import Table
from rich.text import Text

_PROGRESS_LINE_S = 10.0


def console() -> Console:
    return Console(markup=False, highlight=False, emoji=False, width=None if sys.stdout.isatty() else 160)


def plain(text: object, style: str = "") -> Text:
    """Text that cannot steer a terminal."""
    return Text("".join(char if char.isprintable() else "?" for char in str(text)), style)


def say(text: str, style: str = "") -> None:
    console().print(plain(text, style), soft_wrap=True)


def escaped(text: str) -> str:
    """Text that can neither steer a terminal nor forge a line: only an indented one may follow."""
    return "\n  ".join(
        "".join(char if char.isprintable() else repr(char)[1:-1] for char in line)
        for line in text.split("\n  ")
    )


class LogFormat(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        return escaped(super().formatMessage(record))


def complain(text: object) -> None:
    print(escaped(f"tangentd: {text}"), file=sys.stderr)


def warn(*texts: str) -> None:
    for text in texts:
        complain(f"warning: {text}")


def table(headings: Sequence[str], rows: Iterable[Sequence[object]], left: Sequence[int] = (0,)) -> Table:
    result = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for number, heading in enumerate(headings):
        result.add_column(heading, justify="left" if number in left else "right")
    for row in rows:
        result.add_row(*map(plain, row))
    return result


def print_json(value: Any) -> None:
    print(json.dumps(value, indent=2))


@contextlib.contextmanager
def progress(description: str) -> Iterator[Callable[[float, float | None], None]]:
    """A bar on a terminal's stderr, or else a line now and then. It gives the function of (done, total)."""
    if not sys.stderr.isatty():
        due = [time.monotonic() + _PROGRESS_LINE_S]

        def tell(done: float, total: float | None) -> None:
            if total and time.monotonic() > due[0]:
                due[0] = time.monotonic() + _PROGRESS_LINE_S
                print(f"{description}: {done:.0f} of {total:.0f}", file=sys.stderr, flush=True)

        yield tell
        return
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(description, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)

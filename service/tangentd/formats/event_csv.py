"""Events as CSV, also as a spreadsheet saves it again: other separators, decimal commas, quotes, a title."""

import csv
import itertools
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

import numpy as np

from tangentd.errors import FormatError
from tangentd.formats.text import encoding_of
from tangentd.records import Array

_FORMULA_STARTS = tuple("=+-@\t\r'")
_TITLE_LINES = 20
_ROWS = 1 << 16


def cell(text: str) -> str:
    """Text as a field that no spreadsheet takes for a formula."""
    text = "'" * text.startswith(_FORMULA_STARTS) + text
    return '"' + text.replace('"', '""') + '"' if any(char in text for char in ',;|"\t\r\n') else text


def _number(text: str) -> float:
    text = text.strip()
    if "," in text:  # where both marks occur, the last is the decimal one
        text = (
            text.replace(",", "")
            if text.rfind(".") > text.rfind(",")
            else text.replace(".", "").replace(",", ".")
        )
    return float(text) if text else np.nan


def _numbers(texts: list[str], lines: list[int], path: Path, name: str) -> Array:
    for kind in (np.int64, np.float64):  # times in ns need every digit
        try:
            return np.array(texts, kind)
        except (ValueError, OverflowError):
            continue
    values = np.empty(len(texts))
    for row, text in enumerate(texts):
        try:
            values[row] = _number(text)
        except ValueError:
            raise FormatError(
                f"{path}, line {lines[row]}, column {name!r}: {text[:40]!r} is not a number"
            ) from None
    return values


def read_csv(
    path: Path, wanted: Sequence[str], texts: Collection[str]
) -> Iterator[tuple[Sequence[str], dict[str, Array]]]:
    """In one piece or more: every column's name, and those of the `wanted` columns that occur."""
    with path.open("rb") as start:
        encoding = encoding_of(start.read(2))
    with path.open(encoding=encoding, errors="replace") as file:
        names: list[str] = []
        for skipped, line in enumerate(itertools.islice(file, _TITLE_LINES), 1):  # noqa: B007
            separator = max(
                ";,\t|", key=line.count
            )  # with one column there is none, and a comma is a decimal's
            found = [name.strip().strip('"').lower() for name in line.split(separator)]
            names = max(names, found, key=len)
            if present := {name: found.index(name) for name in wanted if name in found}:
                break
        else:
            yield names, {}
            return
        reader = csv.reader(file, delimiter=separator)
        filled = ((skipped + reader.line_num, row) for row in reader if "".join(row).strip(" \t\x1a"))
        named = max(place for place, name in enumerate(found) if name) + 1
        while True:
            piece = list(itertools.islice(filled, _ROWS))
            for number, row in piece:
                if len(row) <= max(present.values()) or "".join(row[named:]).strip():
                    hint = "; are its decimal commas unquoted?" * (separator == "," and len(row) > named)
                    raise FormatError(
                        f"{path}, line {number}: {len(row)} columns, where the header has {named}{hint}"
                    )
            lines = [number for number, _ in piece]
            columns = {}
            for name, place in present.items():
                values = [row[place] for _, row in piece]
                columns[name] = (
                    np.array([value.removeprefix("'") for value in values], object)
                    if name in texts
                    else _numbers(values, lines, path, name)
                )
            yield found, columns
            if len(piece) < _ROWS:
                return

"""Runs on disk: which files a path means, and the experiment states beside them."""

import csv
import fnmatch
import itertools
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tangentd.errors import FormatError, TangentdError, suggestion
from tangentd.formats.ljh import CHANNEL_IN_NAME, RecordFile, open_ljh
from tangentd.formats.ljh3 import open_ljh3
from tangentd.formats.off import open_off
from tangentd.formats.text import read_text
from tangentd.records import Array

_PULSES = (".ljh", ".ljh3")
_NOISE = (".noi",)
_COEFFICIENTS = (".off",)
SUFFIXES = (*_PULSES, *_NOISE, *_COEFFICIENTS)
_ERROR_SIGNAL = re.compile(r"_err[0-9]+$")  # written beside a TDM channel's file; it holds no photons
_LONGEST_LABEL = 10_000
_STATE_SUFFIX = "_experiment_state.txt"


@dataclass(frozen=True)
class Run:
    """One file for each channel. `stem` is their common path, up to `_chan`."""

    stem: Path
    files: dict[int, Path]


def open_records(path: Path) -> RecordFile:
    suffix = path.suffix.lower()
    return open_ljh3(path) if suffix == ".ljh3" else open_off(path) if suffix == ".off" else open_ljh(path)


def find_runs(path: Path, *, noise: bool = False, coefficients: bool = False) -> list[Run]:
    """The runs that `path` could mean: a file, a folder, or a folder and the start of the files' names.

    Where `.ljh` and `.noi` files lie together, `noise` chooses between them. OFF files are taken only
    where there are no LJH files, which hold more, or if `coefficients` asks for them.
    """
    if path.is_file():
        return [Run(stem_of(path), {_channel(path): path})]
    folder, prefix = (path, "") if path.is_dir() else (path.parent, path.name)
    listing = sorted(folder.iterdir()) if folder.is_dir() else []
    # Names that start with a dot are editors' and macOS's side files.
    found = [
        p for p in listing if p.name.startswith(prefix) and not p.name.startswith(".") and not p.is_dir()
    ]
    found = [p for p in found if not _ERROR_SIGNAL.search(p.stem)]
    # LJH leaves out short records, so where a channel has both, the LJH3 file is the one that holds them all.
    fuller = {p.with_suffix("") for p in found if p.suffix.lower() == ".ljh3"}
    found = [p for p in found if p.suffix.lower() != ".ljh" or p.with_suffix("") not in fuller]
    kinds = (_NOISE, _PULSES, _COEFFICIENTS) if noise else (_PULSES, _COEFFICIENTS, _NOISE)
    for suffixes in (_COEFFICIENTS,) if coefficients else kinds:
        runs: dict[Path, dict[int, Path]] = {}
        for file in (p for p in found if p.suffix.lower() in suffixes):
            try:
                channel = _channel(file)
            except FormatError:
                continue  # neither its name nor its contents make it a channel's file
            other = runs.setdefault(stem_of(file), {}).setdefault(channel, file)
            if other != file:
                raise TangentdError(f"{other.name} and {file.name} in {folder} are the same channel")
        if runs:
            exact = [Run(stem, files) for stem, files in runs.items() if stem.name == prefix]
            return exact or _merge_if_disjoint([Run(stem, files) for stem, files in runs.items()])
    if path.is_dir():
        raise TangentdError(f"{path} holds no LJH files (*.ljh, *.ljh3 or *.noi), and no OFF files")
    raise TangentdError(f"{path}: no such file or folder")


def _merge_if_disjoint(runs: list[Run]) -> list[Run]:
    files = {channel: file for run in runs for channel, file in run.files.items()}
    return [Run(runs[0].stem, files)] if len(files) == sum(len(run.files) for run in runs) else runs


def only_run(runs: Sequence[Run]) -> Run:
    if len(runs) > 1:
        names = ", ".join(run.stem.name for run in runs)
        raise TangentdError(
            f"{runs[0].stem.parent} holds several runs ({names}): name one, as in {runs[-1].stem}"
        )
    return runs[0]


def open_run(path: Path) -> tuple[list[RecordFile], list[str]]:
    """The files of a run that hold records, in channel order, and warnings about the others."""
    return open_files(only_run(find_runs(path)))


def open_files(run: Run) -> tuple[list[RecordFile], list[str]]:
    files = []
    faults = []
    for _, name in sorted(run.files.items()):
        try:
            file = open_records(name)
        except FormatError as error:
            faults.append(str(error))
            continue
        if file.count:
            files.append(file)
        else:
            faults.append(f"{name}: no records")
    if not files:
        raise FormatError("; ".join(faults[:3]))
    return files, faults + [file.warning for file in files if file.warning]


def stem_of(file: Path) -> Path:
    named = CHANNEL_IN_NAME.search(file.name)
    return file.parent / ((file.name[: named.start()] if named else file.stem) or "chan")


def _channel(file: Path) -> int:
    named = CHANNEL_IN_NAME.search(file.name)
    return int(named[1]) if named else open_records(file).channel


def named_states(given: Sequence[str], known: Collection[str]) -> list[str]:
    """Each of the `given` is a list of names or patterns, parted by commas, unless all of it is a name."""
    parts = ([text] if text in known else filter(None, map(str.strip, text.split(","))) for text in given)
    return [
        label
        for name in itertools.chain.from_iterable(parts)
        for label in ([name] if name in known else sorted({*fnmatch.filter(known, name)}) or [name])
    ]


@dataclass(frozen=True)
class States:
    """Each label holds from its time until the next one's."""

    time_ns: tuple[int, ...]
    labels: tuple[str, ...]

    def label_at(self, time_ns: int) -> str:
        position = int(np.searchsorted(self.time_ns, time_ns, side="right"))
        return self.labels[position - 1] if position else ""

    def within(self, chosen: Sequence[str], time_ns: Array) -> Array:
        """Which of the times fall in any of the chosen states."""
        chosen = named_states(chosen, self.labels)
        wanted = np.array([False, *(label in chosen for label in self.labels)])
        return wanted[np.searchsorted(self.time_ns, time_ns, side="right")]

    def check(self, chosen: Sequence[str]) -> None:
        for label in named_states(chosen, self.labels):
            if label not in self.labels:
                known = ", ".join(dict.fromkeys(self.labels))
                raise TangentdError(
                    f"the run has no state {label!r}{suggestion(label, self.labels)}; it has {known}"
                )


def states_beside(file: Path) -> States | None:
    """The experiment states of the run that an LJH file belongs to, if there is a file of them."""
    stem = stem_of(file)
    path = stem.with_name(stem.name + _STATE_SUFFIX)
    if not path.is_file():
        others = list(stem.parent.glob("*" + _STATE_SUFFIX))
        if len(others) != 1 or any(stem.parent.glob(others[0].name.removesuffix(_STATE_SUFFIX) + "_chan*")):
            return None
        path = others[0]
    rows = []
    lines = read_text(path).splitlines()
    # A label may hold commas, unless the heading names more columns, or every row has more.
    heading = next((line for line in lines if line.lstrip().startswith("#")), "")
    entries = [line.rstrip(", \t") for line in lines if line.strip() and not line.lstrip().startswith("#")]
    more_columns = heading.rstrip(", \t").count(",") > 1 or all(line.count(",") > 1 for line in entries)
    for number, line in enumerate(lines, 1):
        if line.strip() and not line.lstrip().startswith("#"):
            time, comma, label = (part.strip() for part in line.partition(","))
            if not (comma and time.isascii() and time.isdigit() and len(time) < 20 and int(time) < 1 << 63):
                raise FormatError(f"{path}, line {number}: expected 'time in ns, label', found {line[:60]!r}")
            if label.startswith('"') or more_columns:
                label = next(csv.reader([label[:_LONGEST_LABEL] + ","]))[0]
            rows.append((int(time), label.rstrip(", \t")))  # a spreadsheet adds commas for its empty columns
    rows.sort(key=lambda row: row[0])
    return States(tuple(time for time, _ in rows), tuple(label for _, label in rows))

"""A bank for a whole array: every channel that can have a filter, and a reason for each that cannot."""

import collections
import dataclasses
import os
import warnings
from collections.abc import Callable, Collection, Iterable, Sequence
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from tangentd.bank import Bank, ChannelFilter
from tangentd.building.alignment import aligned
from tangentd.building.channel import build_channel
from tangentd.building.inputs import ChannelFiles, holds_pulses
from tangentd.building.neighbours import common_pattern, compared_with_neighbours
from tangentd.building.scaling import Calibrated
from tangentd.building.settings import Settings
from tangentd.checks import checked
from tangentd.errors import ArgumentError, BuildError, FormatError, TangentdError, TangentdWarning, suggestion
from tangentd.formats.linefile import entry_of, read_catalogue
from tangentd.formats.runs import Run, States, find_runs, only_run, open_records, states_beside
from tangentd.formats.text import format_channels
from tangentd.naming.identify import UnsureMatch
from tangentd.naming.matching import Pattern
from tangentd.version import __version__
from tangentd.workers import cluster_workers, local_workers

_GENERATIONS = 4

PathLike = str | os.PathLike[str]


class NothingBuilt(BuildError):
    def __init__(self, failed: dict[int, str]) -> None:
        super().__init__(explain(failed))
        self.failed = failed


@checked
def build_bank(
    pulses: PathLike | Sequence[PathLike],
    noise: PathLike | Sequence[PathLike] | None,
    lines: Iterable[str | float] | str,
    *,
    channels: Collection[int] | None = None,
    into: Bank | None = None,
    line_files: Iterable[PathLike] = (),
    jobs: int = 1,
    scheduler: str | None = None,
    progress: Callable[[int, int], object] = lambda done, total: None,
    **options: Any,
) -> Bank:
    """Build filters from a pulse run and a noise run, each an LJH file, a folder, or a list of those.

    With `into`, the result keeps that bank's other channels. `options` are `method`, `low_pass_hz`,
    `knots`, `drift`, `flux_quantum`, `white_noise`, `energy_range`, `states` and `peaks`.
    Raises `BuildError` if no channel can be built. Each doubt, and each channel that failed, is a
    `TangentdWarning`.
    """
    for name in options.keys() - (known_options := {each.name for each in dataclasses.fields(Settings)}):
        raise ArgumentError(f"build_bank has no option {name!r}{suggestion(name, known_options)}")
    catalogue = read_catalogue(map(Path, line_files))
    if isinstance(options.get("states"), str):
        options["states"] = (options["states"],)
    peaks = {(n, catalogue.parse(name).name): rms for (n, name), rms in options.pop("peaks", {}).items()}
    settings = Settings(catalogue.parse_list(lines), catalogue=catalogue, peaks=peaks, **options)
    if settings.white_noise and noise:
        raise TangentdError("give a noise run or assume white noise, not both")
    pulse_paths = _paths(pulses)
    noise_paths = _paths(noise)
    if not pulse_paths:
        raise TangentdError("give at least one pulse run")
    pulse_runs = [_choose_run(path, wanted_pulses=True) for path in pulse_paths]
    noise_runs = [_choose_run(path, wanted_pulses=False) for path in noise_paths]
    numbers = {number for run in pulse_runs for number in run.files}
    if len(numbers) == 1 and all(path.is_file() for path in (*pulse_paths, *noise_paths)):
        # Files named outright are meant as a pair, whatever their numbers.
        noise_runs = [Run(run.stem, dict.fromkeys(numbers, *run.files.values())) for run in noise_runs]
    work, failed = _plan(pulse_runs, noise_runs, channels, settings)
    built: dict[int, Calibrated] = {}
    paths = [path for files in work for path in (*files.pulses, *files.noise)]
    with cluster_workers(scheduler, paths) if scheduler else local_workers(min(jobs, len(work))) as run:
        pending = work
        pattern = None
        for _ in range(2):  # unsure channels get a second try, with what their neighbours saw
            unsure = set()
            for number, result in run(_attempt, [(files, settings, pattern) for files in pending]):
                if isinstance(result, Calibrated):
                    built[number] = result
                    failed.pop(number, None)
                else:
                    failed[number] = str(result)
                    unsure |= {number} if isinstance(result, UnsureMatch) else set()
                progress(sum(files.channel in built or files.channel in failed for files in work), len(work))
            known = (into.channels if into else {}) | {n: own.channel for n, own in built.items()}
            pattern = common_pattern(
                [known[n] for n in sorted(known)], [line.energy for line in settings.lines]
            )
            pending = [files for files in work if files.channel in unsure and pattern]
    provenance = {
        "version": __version__,
        "pulses": _described(pulse_runs, [files.pulses for files in work]),
        "noise": _described(noise_runs, [files.noise for files in work]) if noise_runs else None,
        "lines": [{"name": line.name, "energy": line.energy} for line in settings.lines],
        "own_lines": {line.name: entry_of(line) for line in settings.lines if line in catalogue.extra},
        "settings": settings.as_json(),
    }
    bank = finish_bank(built, failed, provenance, into)
    for text in _misgivings(built, failed):
        warnings.warn(text, TangentdWarning, stacklevel=3)
    return bank


def _misgivings(built: dict[int, Calibrated], failed: dict[int, str]) -> list[str]:
    """Each doubt and failure once, with the channels that share it."""
    by_text = collections.defaultdict(list)
    for number, (channel, _) in built.items():
        for doubt in channel.summary["doubts"]:
            by_text[doubt].append(number)
    for number, reason in failed.items():
        by_text[f"no new filter: {reason}"].append(number)
    return [f"channel {format_channels(numbers)}: {text}" for text, numbers in by_text.items()]


def _attempt(
    files: ChannelFiles, settings: Settings, pattern: Pattern | None
) -> tuple[int, Calibrated | TangentdError]:
    # One BLAS thread makes the result the same wherever it is computed; the cores go to other channels.
    with threadpool_limits(1):
        try:
            return files.channel, build_channel(files, settings, pattern)
        except TangentdError as error:
            return files.channel, error.with_traceback(None)
        except (OSError, ArithmeticError, ValueError, IndexError, MemoryError) as error:
            return files.channel, BuildError(
                f"its data could not be modelled ({type(error).__name__}: {error})"
            )


def _paths(given: PathLike | Sequence[PathLike] | None) -> list[Path]:
    return [Path(path) for path in ([given] if isinstance(given, str | os.PathLike) else given or ())]


def _choose_run(path: Path, wanted_pulses: bool) -> Run:
    """If a folder holds one run of pulses and one of noise, their contents tell which is which."""
    runs = find_runs(path, noise=not wanted_pulses)
    if len(runs) > 1:
        suitable = [run for run in runs if _has_pulses(run) == wanted_pulses]
        runs = suitable if len(suitable) == 1 else runs
    return only_run(runs)


def _has_pulses(run: Run) -> bool:
    votes = []
    for path in list(run.files.values())[:: max(1, len(run.files) // 7)]:
        try:
            votes.append(holds_pulses(open_records(path)))
        except FormatError:
            continue
    return 3 * sum(votes) > len(votes)


def _files_of(runs: Sequence[Run], number: int) -> dict[int, Path]:
    """A channel's files by their runs' positions. One that is named twice counts once."""
    found = {
        run.files[number].resolve(): position for position, run in enumerate(runs) if number in run.files
    }
    return {position: runs[position].files[number].absolute() for position in found.values()}


def _states_of(runs: Sequence[Run], chosen: Sequence[str]) -> list[States]:
    states = []
    for run in runs if chosen else ():
        if (beside := states_beside(next(iter(run.files.values())))) is None:
            raise TangentdError(f"states were chosen, but there is no {run.stem}_experiment_state.txt")
        states.append(beside)
    States((), tuple(label for of_run in states for label in of_run.labels)).check(chosen)
    return states


def _plan(
    pulses: Sequence[Run], noise: Sequence[Run], channels: Collection[int] | None, settings: Settings
) -> tuple[list[ChannelFiles], dict[int, str]]:
    states = _states_of(pulses, settings.states)
    work = []
    failed = {}
    for number in sorted(
        {n for run in (*pulses, *noise) for n in run.files} if channels is None else set(channels)
    ):
        files = _files_of(pulses, number)
        quiet = tuple(_files_of(noise, number).values())
        if not files:
            failed[number] = "the pulse run has no file for this channel"
        elif noise and not quiet:
            failed[number] = "the noise run has no file for this channel"
        else:
            work.append(
                ChannelFiles(number, tuple(files.values()), quiet, tuple(states[n] for n in files if states))
            )
    for channel, name in settings.peaks:
        if channel is not None and not _files_of(pulses, channel):
            raise TangentdError(
                f"a peak is given for {name} in channel {channel}, which the pulse run does not have"
            )
    return work, failed


def explain(failed: dict[int, str]) -> str:
    by_reason = collections.defaultdict(list)
    for number, reason in sorted(failed.items()):
        by_reason[reason].append(number)
    commonest = sorted(by_reason.items(), key=lambda item: -len(item[1]))
    rows = [
        f"channel {numbers[0]}{f' and {len(numbers) - 1} more' * (len(numbers) > 1)}: {why}"
        for why, numbers in commonest
    ]
    if len(rows) == 1:
        return rows[0]
    return "\n  ".join(["no channel could be built", *rows[:5], *["and others"] * (len(rows) > 5)])


def _described(runs: Sequence[Run], used: Sequence[Sequence[Path]]) -> dict[str, Any]:
    sizes: collections.Counter[str] = collections.Counter()
    for path in (path for paths in used for path in paths if path.exists()):
        sizes[path.name] += path.stat().st_size
    stems = list(dict.fromkeys(str(run.stem.absolute()) for run in runs))
    return {"run": stems[0], "runs": stems, "bytes": dict(sizes)}


def _shortened(provenance: dict[str, Any], generations: int) -> dict[str, Any]:
    """A week of calibrations must not nest without end. The last that is kept still names its parent."""
    if not isinstance(earlier := provenance.get("previous"), dict):
        return provenance
    return provenance | {
        "previous": _shortened(earlier, generations - 1) if generations > 1 else {"id": earlier.get("id")}
    }


def finish_bank(
    built: dict[int, Calibrated], failed: dict[int, str], provenance: dict[str, Any], into: Bank | None
) -> Bank:
    """The end of every build and calibration, where the newly calibrated channels first meet."""
    if not built:
        raise NothingBuilt(failed)
    return assemble(aligned(built), failed, provenance, into)


def assemble(
    built: dict[int, ChannelFilter], failed: dict[int, str], provenance: dict[str, Any], into: Bank | None
) -> Bank:
    if into is not None:
        provenance |= {
            "rebuilt": sorted(built),
            "not_rebuilt": {
                str(number): why for number, why in sorted(failed.items()) if number in into.channels
            },
            "previous": _shortened({"id": into.id, **into.provenance}, _GENERATIONS),
        }
        built = into.channels | built
        failed = {number: why for number, why in (into.failed | failed).items() if number not in built}
    marked = compared_with_neighbours([built[number] for number in sorted(built)])
    return Bank({channel.channel: channel for channel in marked}, dict(sorted(failed.items())), provenance)

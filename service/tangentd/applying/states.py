"""The experiment states of a run's records."""

import functools
from collections.abc import Callable, Sequence

from tangentd.errors import TangentdError
from tangentd.formats.ljh import RecordFile
from tangentd.formats.runs import States, states_beside
from tangentd.records import Array

LONGEST_WAIT_NS = 86_400 * 10**9  # from the last change of state to the first record


def states_of(files: Sequence[RecordFile], warn: Callable[[str], object], required: bool) -> States | None:
    """Unless they are `required`, a state file that is of no use costs only a warning."""
    try:
        if states := states_beside(files[0].path):
            _check_times(states, files)
    except TangentdError as error:
        if required:
            raise
        warn(f"{error}; the events are given no state")
        return None
    if required and not states:
        raise TangentdError(
            f"states were chosen, but there is no *_experiment_state.txt beside {files[0].path}"
        )
    return states


def time_span(files: Sequence[RecordFile]) -> tuple[int, int]:
    """The times of a run's first and last records, in ns."""
    first = min(int(file.read(0, 1)[0]["time_ns"][0]) for file in files)
    last = max(int(file.read(file.count - 1, file.count)[0]["time_ns"][0]) for file in files)
    return first, last


def _check_times(states: States, files: Sequence[RecordFile]) -> None:
    first, last = time_span(files)
    if (len(states.time_ns) > 1 and states.time_ns[-1] < first - LONGEST_WAIT_NS) or min(
        states.time_ns, default=0
    ) > last:
        raise TangentdError("the state file's times miss the run: do they belong to it, and are they in ns?")


def chosen_times(files: Sequence[RecordFile], chosen: Sequence[str] | str) -> Callable[[Array], Array] | None:
    """What tells which times lie in the `chosen` states, if there are any."""
    states = states_of(files, lambda text: None, required=True) if chosen else None
    return in_states(files, states, [chosen] if isinstance(chosen, str) else chosen)[0] if states else None


def in_states(
    files: Sequence[RecordFile], states: States, chosen: Sequence[str]
) -> tuple[Callable[[Array], Array], int]:
    """What tells which times lie in the `chosen` states, and how many of the files' records do."""
    states.check(chosen)
    within = functools.partial(states.within, chosen)
    count = sum(int(within(headers["time_ns"]).sum()) for file in files for headers, _ in file.chunks())
    if not count:
        raise TangentdError(
            f"no record lies in {', '.join(chosen)}: do the state file's times belong to this run?"
        )
    return within, count

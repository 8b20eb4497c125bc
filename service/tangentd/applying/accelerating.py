"""Filtering several files at once, with the quickest kernel that the run is worth."""

import collections
import concurrent.futures
import itertools
import logging
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

from tangentd.errors import TangentdError, installed, require_extra
from tangentd.filtering.kernel import NUMPY, Kernel
from tangentd.kernel import loading

log = logging.getLogger(__name__)

# Records, for which numpy would take as long.
_WORTH_LOADING = 100_000
_WORTH_COMPILING = 2_000_000

Item = TypeVar("Item")
Result = TypeVar("Result")


def choose_kernel(choice: str, records: int) -> Kernel:
    """For `Engine.kernel`."""
    if choice == "compiled":
        require_extra("compiled", "numba")
        return loading.load().filtering
    if choice == "numpy" or records < _WORTH_LOADING or not installed("numba"):
        return NUMPY
    try:
        return loading.load().filtering if records > _WORTH_COMPILING or loading.is_compiled() else NUMPY
    except TangentdError as error:
        log.warning("numpy does the filtering, since %s", error)
        return NUMPY


def in_threads(
    function: Callable[[Item], Iterable[Result]], items: Iterable[Item], jobs: int
) -> Iterator[Result]:
    """Each item's results in turn, while up to `jobs` items are worked on."""
    stopping = False

    def gathered(item: Item) -> list[Result]:
        return list(itertools.takewhile(lambda _: not stopping, function(item)))

    with concurrent.futures.ThreadPoolExecutor(jobs) as pool:
        ahead: collections.deque[concurrent.futures.Future[list[Result]]] = collections.deque()
        try:
            for item in items:
                ahead.append(pool.submit(gathered, item))
                if len(ahead) > jobs:
                    yield from ahead.popleft().result()
            while ahead:
                yield from ahead.popleft().result()
        finally:
            stopping = True

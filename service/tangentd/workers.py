"""Running a job for each channel: here, on every core, or on a Dask cluster."""

import concurrent.futures
import contextlib
import multiprocessing
import os
import signal
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from tangentd.errors import TangentdError, require_extra

# Takes a function and its arguments for each call; yields the results in any order.
Mapper = Callable[[Callable[..., Any], Sequence[tuple[Any, ...]]], Iterator[Any]]

_CONNECT_TIMEOUT_S = 10


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _in_process(function: Callable[..., Any], calls: Sequence[tuple[Any, ...]]) -> Iterator[Any]:
    return (function(*arguments) for arguments in calls)


@contextlib.contextmanager
def local_workers(jobs: int) -> Iterator[Mapper]:
    if jobs <= 1:
        yield _in_process
        return
    # Workers leave Ctrl-C to their parent.
    pool = concurrent.futures.ProcessPoolExecutor(
        jobs,
        multiprocessing.get_context("spawn"),
        initializer=signal.signal,
        initargs=(signal.SIGINT, signal.SIG_IGN),
    )

    def run(function: Callable[..., Any], calls: Sequence[tuple[Any, ...]]) -> Iterator[Any]:
        for future in concurrent.futures.as_completed(
            [pool.submit(function, *arguments) for arguments in calls]
        ):
            yield future.result()

    try:
        yield run
    except concurrent.futures.BrokenExecutor:
        raise TangentdError("a worker process died, perhaps for lack of memory: try fewer --jobs") from None
    finally:
        pool.shutdown(cancel_futures=True)


@contextlib.contextmanager
def cluster_workers(address: str) -> Iterator[Mapper]:
    """The cluster's workers must have this version of tangentd, and see the files at the same paths."""
    require_extra("dask", "distributed")
    import distributed

    try:
        client = distributed.Client(address, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise TangentdError(f"cannot reach the Dask scheduler at {address}: {error}") from None

    def run(function: Callable[..., Any], calls: Sequence[tuple[Any, ...]]) -> Iterator[Any]:
        futures = [client.submit(function, *arguments, pure=False) for arguments in calls]
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                yield future.result()
            except Exception as error:
                raise TangentdError(f"the Dask cluster failed: {error}") from None

    with client:
        try:
            client.wait_for_workers(1, timeout=6 * _CONNECT_TIMEOUT_S)
        except TimeoutError:
            raise TangentdError(f"the Dask scheduler at {address} has no workers") from None
        yield run

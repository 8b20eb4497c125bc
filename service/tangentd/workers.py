"""Running a job for each channel: here, on every core, or on a Dask cluster."""

import concurrent.futures
import contextlib
import importlib
import logging
import multiprocessing
import os
import signal
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from tangentd.errors import TangentdError, require_extra
from tangentd.version import __version__

log = logging.getLogger(__name__)

# Takes a function and its arguments for each call; yields the results in any order.
Mapper = Callable[[Callable[..., Any], Sequence[tuple[Any, ...]]], Iterator[Any]]

_CONNECT_TIMEOUT_S = 10
_WORKER_WAIT_S = 60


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


def _unfit_workers(client: Any, paths: Sequence[Path]) -> dict[str, str | None]:
    """Why each worker cannot build, or None if it can."""
    sizes = {str(path): path.stat().st_size for path in paths if path.is_file()}
    ours = __version__

    def fault() -> str | None:  # nested, so that it is sent whole, and runs under any version
        if (theirs := importlib.import_module("tangentd").__version__) != ours:
            return f"it has tangentd {theirs}, and this is {ours}"
        for name, size in sizes.items():
            try:
                with open(name, "rb") as file:
                    if file.seek(0, 2) < size:
                        return f"its {name} is shorter than the one here"
            except OSError as error:
                return f"it cannot read {name}: {error.strerror}"
        return None

    return {worker: why and str(why) for worker, why in client.run(fault, on_error="return").items()}


@contextlib.contextmanager
def cluster_workers(address: str, paths: Sequence[Path]) -> Iterator[Mapper]:
    """Only workers that have this version of tangentd, and can read all the `paths`, are used."""
    require_extra("dask", "distributed")
    import distributed

    try:
        client = distributed.Client(address, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise TangentdError(f"cannot reach the Dask scheduler at {address}: {error}") from None

    def run(function: Callable[..., Any], calls: Sequence[tuple[Any, ...]]) -> Iterator[Any]:
        waiting = {client.submit(function, *arguments, pure=False, workers=fit) for arguments in calls}
        while waiting:
            try:
                done, waiting = distributed.wait(waiting, _CONNECT_TIMEOUT_S, "FIRST_COMPLETED")
                results = [future.result() for future in done]
            except TimeoutError:
                if not client.nthreads().keys() & set(fit):
                    raise TangentdError(
                        "the Dask cluster has lost all of the workers that could build"
                    ) from None
            except Exception as error:
                raise TangentdError(f"the Dask cluster failed: {error}") from None
            else:
                yield from results

    with client, client.as_current():
        if not client.nthreads():
            log.warning("the Dask scheduler has no workers: waiting %d s for one", _WORKER_WAIT_S)
        try:
            client.wait_for_workers(1, timeout=_WORKER_WAIT_S)
        except TimeoutError:
            raise TangentdError(f"the Dask scheduler at {address} has no workers") from None
        faults = _unfit_workers(client, paths)
        if not (fit := [worker for worker, why in faults.items() if not why]):
            raise TangentdError(f"no Dask worker can build: {next(iter(faults.values()), 'they have gone')}")
        for worker in faults.keys() - fit:
            log.warning("the Dask worker %s is not used: %s", worker, faults[worker])
        yield run

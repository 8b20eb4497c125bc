"""Costly results that are made once in a run of pytest, by whichever worker needs them first."""

import fcntl
import functools
import hashlib
import pickle
import tempfile
from pathlib import Path

folder = None  # the same for all the workers; outside pytest there is none


def shared(make):
    """Like `functools.cache`, for arguments that their `repr` tells apart and a result that pickles."""

    @functools.cache
    @functools.wraps(make)
    def get(*arguments, **options):
        if folder is None:
            return make(*arguments, **options)
        key = hashlib.sha256(repr((make.__module__, arguments, options)).encode()).hexdigest()[:16]
        with (folder / f"{make.__name__}-{key}.pickle").open("a+b") as file:
            fcntl.flock(file, fcntl.LOCK_EX)
            if not file.seek(0, 2):
                file.write(pickle.dumps(make(*arguments, **options)))
            file.seek(0)
            return pickle.load(file)

    return get


@shared
def written(simulation):
    """The folder of a simulated run, which tests must not change."""
    simulation.write(path := Path(tempfile.mkdtemp(prefix="run", dir=folder)))
    return path

"""Costly results that are made once in a run of pytest, by whichever worker needs them first."""

import fcntl
import functools
import hashlib
import tempfile
from pathlib import Path

import numpy as np

from tangentd import Bank, load_bank, save_bank
from tangentd.records import Records

folder = None  # the same for all the workers; outside pytest there is none


def _shared(save, load):
    def decorate(make):
        """Like `functools.cache`, for arguments that their `repr` tells apart."""

        @functools.cache
        @functools.wraps(make)
        def get(*arguments, **options):
            if folder is None:
                return make(*arguments, **options)
            key = hashlib.sha256(repr((make.__module__, arguments, options)).encode()).hexdigest()[:16]
            path = folder / f"{make.__name__}-{key}.npz"
            with path.with_suffix(".lock").open("ab") as lock:
                fcntl.flock(lock, fcntl.LOCK_EX)
                if not path.exists():
                    save(make(*arguments, **options), path)
                return load(path)

        return get

    return decorate


def _load_records(path):
    truth, *records = np.load(path).values()
    return truth, Records(*records)


shared_bank = _shared(save_bank, load_bank)
shared_channel = _shared(
    lambda own, path: save_bank(Bank({1: own}), path), lambda path: load_bank(path).channels[1]
)
shared_records = _shared(
    lambda run, path: np.savez(path, run[0], run[1].headers, run[1].samples), _load_records
)


@_shared(lambda run, path: path.symlink_to(run), Path.readlink)
def written(simulation):
    """The folder of a simulated run, which tests must not change."""
    simulation.write(path := Path(tempfile.mkdtemp(prefix="run", dir=folder)))
    return path

"""Some of a run's records, with their events and fitted models."""

from collections.abc import Callable

import numpy as np

from tangentd.applying.files import engine_for
from tangentd.arrays import Ints, Mask
from tangentd.bank import Bank
from tangentd.events import Flag
from tangentd.formats.ljh import RecordFile
from tangentd.formats.pulse_samples import PulseSamples
from tangentd.monitoring.reasons import chief_flag


def examples(bank: Bank, file: RecordFile, wanted: Callable[[Ints], Mask], count: int) -> list[PulseSamples]:
    """The first `count` whose flags are `wanted`. Each kind of flag has its turn."""
    engine = engine_for(bank, file)
    found: list[PulseSamples] = []
    for records in file.batches():
        records = records[engine.fits(np.zeros(len(records), np.intp), records.headers)]
        if not len(records):
            continue
        slots = np.zeros(len(records), np.intp)
        events, remarks = engine.filter(slots, records)
        rows = np.flatnonzero(wanted(events["flags"]))
        rows = np.sort(rows[in_turn(events["flags"][rows])[:count]])
        if len(rows):
            fitted = engine.fitted(slots, records, rows, events[rows], remarks[rows])
            found += [
                PulseSamples(events[[row]], *(each[[n]] for each in fitted)) for n, row in enumerate(rows)
            ]
        if len(found) >= count:
            break
    return found


def in_turn(flags: Ints) -> Ints:
    """An order in which the first of each kind comes before the second of any."""
    seen: dict[Flag, int] = {}
    turns = []
    for kind in map(chief_flag, flags.tolist()):
        turns.append(seen.setdefault(kind, 0))
        seen[kind] += 1
    return np.argsort(turns, kind="stable")

"""Checking recovered events on the calibration lines, class by class: see `filtering.vouching`."""

from collections.abc import Iterator

import numpy as np

from tangentd.arrays import Floats, Ints
from tangentd.bank import CLASS_CELLS, CLASS_WAYS, UNVOUCHED, ChannelFilter
from tangentd.building.tail_rounds import HeldOut
from tangentd.calibration.classes import ClassJudge, Verdict
from tangentd.filtering import vouching
from tangentd.filtering.measured import REMARK_DTYPE

_LEAST_EVENTS = 40  # in a class
_MOST_CLASSES = 30
# So small a tail moves an energy too little to need measuring, in units of the tallest pulse. The delay and
# the window's end alone move none.
_HARMLESS_TAIL = 0.003
BEYOND_SEEN = 1.5  # times the warmth that was seen, to which its effect is taken to go on straight


def _classes(judge: ClassJudge, rows: Ints, cells: Ints) -> Iterator[tuple[slice, Verdict]]:
    """Runs of the `cells` of these `rows`, each grown until it has a verdict. The last may have none."""
    first = int(cells.min())
    wanted = step = max(_LEAST_EVENTS, len(cells) // _MOST_CLASSES)
    for last in np.unique(cells).tolist():
        among = rows[(cells >= first) & (cells <= last)]
        left = np.count_nonzero(cells > last)
        if (len(among) >= wanted and left >= step) or not left:
            verdict = judge.judge(among)
            wanted = len(among) + step // 2
            if verdict.measured or verdict.biased or not left:
                yield slice(first, last + 1), verdict
                first = last + 1
                wanted = step


def class_table(
    channel: ChannelFilter, lone: Floats, events: HeldOut | None, most_warmth: float
) -> tuple[Floats, float]:
    """`ChannelFilter.classes`, and the share of the `events` that it flags.

    `lone` are the lone pulses' energies, and `most_warmth` is the run's.
    """
    rules = channel.crowding
    assert rules
    geometry = rules.fall, channel.geometry.samples, rules.height
    limits = np.zeros(1, REMARK_DTYPE)
    limits["gap"] = rules.memory
    limits["tail"] = _HARMLESS_TAIL
    limits["warmth"] = BEYOND_SEEN * most_warmth
    last = vouching.class_cells(limits, *geometry)[:, 0]
    table = np.ones((CLASS_WAYS, CLASS_CELLS), np.float32)
    table[vouching.TAIL, last[vouching.TAIL] + 1 :] = UNVOUCHED
    table[vouching.WARMTH, last[vouching.WARMTH] + 1 :] = UNVOUCHED
    if events is None:
        return table, 0.0
    judge = ClassJudge(lone, events.energy, events.sigma, events.lone_sigma)
    cells = vouching.class_cells(events.remarks, *geometry)
    standing = np.ones(len(events.energy), bool)
    # Each way is judged on the events that the ways before it have left.
    for way in (vouching.TAIL, vouching.DELAY, vouching.END):
        rows = np.flatnonzero(standing & (cells[way] < CLASS_CELLS - 1))
        for span, verdict in _classes(judge, rows, cells[way, rows]) if len(rows) else ():
            if verdict.biased:
                table[way, span] = UNVOUCHED
            elif verdict.measured:
                table[way, span] = verdict.factor
        standing &= table[way, cells[way]] < UNVOUCHED
    table[vouching.TAIL, 0] = 1  # which is that of lone pulses too
    return table, float(1 - standing.mean())

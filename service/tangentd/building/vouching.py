"""Checking events on the calibration lines, class by class: see `filtering.vouching`."""

import numpy as np

from tangentd.arrays import Floats, Ints, Rows
from tangentd.bank import CLASS_CELLS, CLASS_WAYS, UNVOUCHED, ChannelFilter
from tangentd.building.tail_rounds import HeldOut
from tangentd.calibration.classes import ClassJudge
from tangentd.filtering import vouching
from tangentd.filtering.measured import REMARK_DTYPE

# A model fails first at the edge of what it saw, where there are too few events to show it. So this many of
# the tallest tails, the shortest delays and the greatest warmths are left outside.
_OUTERMOST = 8
_HARMLESS_TAIL = 0.003  # of the tallest pulse: for this, the first guess of the shapes needs no measuring
BEYOND_SEEN = 2.0  # times that warmth: its effect is smooth, and `energy_sigma` grows as it is carried on
_WARMEST = 0.4  # of a flux quantum: the drift correction takes over half of one for a slip
# Cutting a record short, or warming it a little, hardly changes the lone model. Such classes pass unless
# events speak against them.
_TRUST = {vouching.TAIL: 0.03, vouching.DELAY: 0.03, vouching.WARMTH: 0.2, vouching.END: 0.2}
_MOST_LONE_PULSES = 2000


def with_lone_pulses(
    channel: ChannelFilter, events: HeldOut, energy: Floats, gap: Floats, warmth: Floats
) -> HeldOut:
    """Pulses that need no second fit are of the classes too."""
    some = slice(None, None, len(energy) // _MOST_LONE_PULSES + 1)
    remarks = np.zeros(len(energy), REMARK_DTYPE)
    remarks["gap"] = gap
    remarks["warmth"] = warmth
    sigma = np.interp(energy, channel.by_size.energy, channel.by_size.sigma)
    lone = HeldOut(energy, sigma, sigma, remarks)
    return HeldOut._make(np.append(old, new[some]) for old, new in zip(events, lone, strict=True))


def _cells(channel: ChannelFilter, remarks: Rows) -> Ints:
    rules = channel.crowding
    assert rules
    return vouching.class_cells(remarks, rules.fall, channel.geometry.samples, rules.height)


def _within_what_was_seen(channel: ChannelFilter, remarks: Rows) -> Floats:
    """A table that flags only the classes past the run's outermost events."""
    rules = channel.crowding
    assert rules
    inward = min(_OUTERMOST, len(remarks) - 1)
    harmless_gap = rules.memory - rules.fall * np.log(_HARMLESS_TAIL * rules.height / rules.forgotten)
    edge = np.zeros(1, REMARK_DTYPE)
    edge["gap"] = min(np.sort(remarks["gap"])[inward], harmless_gap)
    edge["tail"] = max(np.sort(remarks["tail"])[-1 - inward], _HARMLESS_TAIL)
    edge["warmth"] = min(
        BEYOND_SEEN * np.sort(remarks["warmth"])[-1 - inward], _WARMEST * channel.limits.flux_quantum
    )
    last = _cells(channel, edge)[:, 0]
    table = np.ones((CLASS_WAYS, CLASS_CELLS), np.float32)
    table[vouching.DELAY, : last[vouching.DELAY]] = UNVOUCHED
    table[vouching.TAIL, last[vouching.TAIL] + 1 :] = UNVOUCHED
    table[vouching.WARMTH, min(last[vouching.WARMTH] + 1, CLASS_CELLS - 1) :] = UNVOUCHED
    return table


def _factors(table: Floats, cells: Ints) -> Floats:
    return np.take_along_axis(table, cells, axis=1).max(axis=0)


def class_table(channel: ChannelFilter, lone: Floats, events: HeldOut) -> Floats:
    """`ChannelFilter.classes`. `lone` are the lone pulses' energies."""
    table = _within_what_was_seen(channel, events.remarks)
    judge = ClassJudge(lone, events.energy, events.sigma, events.lone_sigma)
    cells = _cells(channel, events.remarks)
    flagged = np.ones_like(table)
    # Each way is judged on the events that the ways before it have left.
    for way, trust in _TRUST.items():
        rows = np.flatnonzero(_factors(flagged, cells) < UNVOUCHED)
        flagged[way] = np.minimum(judge.widenings(rows, cells[way, rows], CLASS_CELLS, trust), UNVOUCHED)
    table = np.maximum(table, flagged)
    # These are the classes of lone pulses, whose scatter the bank has already.
    table[vouching.TAIL, 0] = table[vouching.WARMTH, 0] = 1
    table[vouching.DELAY, -1] = table[vouching.END, -1] = 1
    return table


def unvouched_share(channel: ChannelFilter, table: Floats, events: HeldOut) -> float:
    flagged = _factors(table, _cells(channel, events.remarks)) >= UNVOUCHED
    return np.count_nonzero(flagged) / max(len(flagged), 1)

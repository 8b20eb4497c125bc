"""Checking events on the calibration lines, class by class: see `filtering.vouching`."""

import numpy as np

from tangentd.arrays import Floats, Ints, Mask, Rows
from tangentd.bank import CLASS_CELLS, CLASS_WAYS, UNVOUCHED, ChannelFilter
from tangentd.building.tail_rounds import HeldOut
from tangentd.calibration.classes import ClassJudge
from tangentd.filtering import vouching
from tangentd.filtering.batch import REMARK_DTYPE

# A model fails first at the edge of what it saw, where there are too few events to show it. So this many of
# the tallest tails, the shortest delays and the greatest warmths are left outside.
_OUTERMOST = 8
_HARMLESS_TAIL = 0.003  # of the tallest pulse: for this, the first guess of the shapes needs no measuring
BEYOND_SEEN = 2.0  # times that warmth: its effect is smooth, and `energy_sigma` grows as it is carried on
_WARMEST = 0.4  # of a flux quantum: the drift correction takes over half of one for a slip
# A class that needs the model of tails must be shown to be right. Cutting a record short, or warming it a
# little, hardly changes the lone model, so such classes pass unless events speak against them.
_LITTLE_TRUST = 0.03
_MUCH_TRUST = 0.2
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


def _harmless(channel: ChannelFilter) -> Rows:
    """An event's remarks, with the tallest tail and the shortest delay that need no measuring."""
    rules = channel.crowding
    assert rules
    edge = np.zeros(1, REMARK_DTYPE)
    edge["gap"] = rules.memory - rules.fall * np.log(_HARMLESS_TAIL * rules.height / rules.forgotten)
    edge["tail"] = _HARMLESS_TAIL
    return edge


def _within_what_was_seen(channel: ChannelFilter, remarks: Rows) -> Floats:
    """A table that flags only the classes past the run's outermost events."""
    edge = _harmless(channel)
    if len(remarks) > _OUTERMOST:
        edge["gap"] = np.minimum(edge["gap"], np.sort(remarks["gap"])[_OUTERMOST])
        edge["tail"] = np.maximum(edge["tail"], np.sort(remarks["tail"])[-1 - _OUTERMOST])
        warmest = BEYOND_SEEN * np.sort(remarks["warmth"])[-1 - _OUTERMOST]
        edge["warmth"] = min(warmest, _WARMEST * channel.limits.flux_quantum)
    last = _cells(channel, edge)[:, 0]
    table = np.ones((CLASS_WAYS, CLASS_CELLS), np.float32)
    table[vouching.DELAY, : last[vouching.DELAY]] = UNVOUCHED
    table[vouching.TAIL, last[vouching.TAIL] + 1 :] = UNVOUCHED
    table[vouching.WARMTH, min(last[vouching.WARMTH] + 1, CLASS_CELLS - 1) :] = UNVOUCHED
    return table


def _on_tails(channel: ChannelFilter) -> Mask:
    """(CLASS_WAYS, CLASS_CELLS): the classes that need the model of tails."""
    harmless = _cells(channel, _harmless(channel))[:, 0]
    on_tails = np.zeros((CLASS_WAYS, CLASS_CELLS), bool)
    on_tails[vouching.TAIL, harmless[vouching.TAIL] + 1 :] = True
    on_tails[vouching.DELAY, : harmless[vouching.DELAY]] = True
    return on_tails


def _factors(table: Floats, cells: Ints) -> Floats:
    return np.take_along_axis(table, cells, axis=1).max(axis=0)


def class_table(channel: ChannelFilter, lone: Floats, events: HeldOut) -> Floats:
    """`ChannelFilter.classes`. `lone` are the lone pulses' energies."""
    table = _within_what_was_seen(channel, events.remarks)
    judge = ClassJudge(lone, events.energy, events.sigma, events.lone_sigma)
    cells = _cells(channel, events.remarks)
    trust = np.where(_on_tails(channel), _LITTLE_TRUST, _MUCH_TRUST)
    flagged = np.ones_like(table)
    # Each way is judged on the events that the ways before it have left.
    for way in (vouching.TAIL, vouching.DELAY, vouching.WARMTH, vouching.END):
        rows = np.flatnonzero(_factors(flagged, cells) < UNVOUCHED)
        flagged[way] = np.minimum(judge.widenings(rows, cells[way, rows], trust[way]), UNVOUCHED)
    table = np.maximum(table, flagged)
    # These are the classes of lone pulses, whose scatter the bank has already.
    table[vouching.TAIL, 0] = table[vouching.WARMTH, 0] = 1
    table[vouching.DELAY, -1] = table[vouching.END, -1] = 1
    return table


def unvouched_share(channel: ChannelFilter, table: Floats, events: HeldOut) -> float:
    flagged = _factors(table, _cells(channel, events.remarks)) >= UNVOUCHED
    return np.count_nonzero(flagged) / max(len(flagged), 1)

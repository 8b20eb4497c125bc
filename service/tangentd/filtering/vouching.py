"""Holding each event to what the build saw of events like it.

Events are classed four ways: by the delay since the last trigger, by the tail under them, by where their
window ends, and by the slow tails' warmth. For each class the bank has the scatter that was seen over the
predicted one, or `UNVOUCHED` if it was biased or could not be measured. After that, `agreement` keeps
checking.
"""

from collections.abc import Sequence

import numpy as np

from tangentd.arrays import Floats, Ints, Mask, Rows
from tangentd.bank import CLASS_CELLS, CLASS_WAYS, UNVOUCHED, ChannelFilter
from tangentd.events import DEGRADED_RATIO, ON_TAIL, Flag
from tangentd.filtering.batch import Columns
from tangentd.filtering.by_channel import previous, runs_of
from tangentd.filtering.pileup.agreement import IGNORED, LONE, TAILS, Agreement

DELAY, TAIL, END, WARMTH = range(CLASS_WAYS)
_NEAREST = 0.125  # the shortest delay that is classed, in fall times
_OCTAVES = 9.0  # of delay
_WARMEST = 0.25  # of the tallest pulse
_MOST_WIDENING = 4.0  # of a lone pulse's sigma: a looser fit strays past where its tangents hold
_VALID = ~Flag.DEGRADED.value
_DAMAGED = (Flag.CLIPPED | Flag.FLUX_SLIP).value


def class_cells(
    remarks: Rows | Columns, fall: Floats | float, samples: Floats | int, height: Floats | float
) -> Ints:
    """(CLASS_WAYS, n): each event's cell in each way. A lone pulse has no tail, and its window has no end."""
    shares = np.array(
        [
            np.log2(remarks["gap"] / (_NEAREST * fall)) / _OCTAVES,
            np.sqrt(remarks["tail"]),
            np.where(remarks["end"], remarks["end"] / samples, 1),
            np.sqrt(remarks["warmth"] / (_WARMEST * height)),
        ]
    )
    return np.fmin(np.fmax(shares * CLASS_CELLS, 0), CLASS_CELLS - 1).astype(np.intp)


class Voucher:
    def __init__(self, channels: Sequence[ChannelFilter]) -> None:
        """Channels of banks that have no classes are left as they are."""
        self._vouches = np.array([channel.classes is not None for channel in channels])
        plain = np.ones((CLASS_WAYS, CLASS_CELLS), np.float32)
        self._factors = np.array([plain if c.classes is None else c.classes for c in channels]).ravel()
        rules = [channel.crowding for channel in channels]
        self._fall, self._height, self._memory = np.array(
            [(each.fall, each.height, each.memory) if each else (1, 1, 0) for each in rules], np.float32
        ).T
        self._samples = np.array([channel.geometry.samples for channel in channels], np.float32)
        self._spoilt = np.zeros(len(channels), bool)  # each slot's last record
        self._agreement = Agreement(len(channels))
        self._fingerprints = np.array([c.recovery.mixing.sum() if c.recovery else 0 for c in channels])

    def inherit(self, other: "Voucher", here: Ints, there: Ints) -> None:
        """A new model of tails is not blamed for the old one's faults."""
        self._spoilt[here] = other._spoilt[there]
        same = self._fingerprints[here] == other._fingerprints[there]
        self._agreement.inherit(other._agreement, here[same], there[same])

    def __call__(self, slots: Ints, found: Columns) -> None:
        """For records in order of slot."""
        recovered = found["end"] > 0
        self._flag_spoilt_loans(slots, found, recovered)
        self._hold_to_classes(slots, found, recovered)
        classes = np.where(found["grade"] == 0, LONE, np.searchsorted(TAILS, found["tail"]))
        classes[found["flags"] & _VALID > 0] = IGNORED
        rows = np.flatnonzero(self._agreement.disowns(slots, found["energy"], found["energy_sigma"], classes))
        found["disowned"][rows] = True
        found["flags"][rows] |= np.where(found["grade"][rows] & ON_TAIL, Flag.TAIL.value, Flag.PILEUP.value)

    def _flag_spoilt_loans(self, slots: Ints, found: Columns, recovered: Mask) -> None:
        """A short record's first samples are no better than the record that it borrowed them from."""
        spoilt = (found["flags"] & _DAMAGED > 0) | (found["tried"] & ~recovered)
        if found["borrowed"].any():
            opens = runs_of(slots)[0]
            before = previous(spoilt, opens, self._spoilt[slots[opens]])
            found["flags"][before & found["borrowed"]] |= Flag.TAIL.value
        self._spoilt[slots] = spoilt

    def _hold_to_classes(self, slots: Ints, found: Columns, recovered: Mask) -> None:
        flags = found["flags"]
        grade = found["grade"]
        cells = class_cells(found, self._fall[slots], self._samples[slots], self._height[slots])
        factors = self._factors.take(
            cells + CLASS_CELLS * (CLASS_WAYS * slots + np.arange(CLASS_WAYS)[:, None])
        )
        recent = found["gap"] < self._memory[slots]
        vouches = self._vouches[slots]
        # A trigger just before that has left no tail was no photon's.
        factors[DELAY, recent & (found["tail"] < TAILS[0]) & (grade & ON_TAIL == 0)] = 1
        # A lone pulse's fit takes no account of a tail that may be there, however well it fits.
        factors[TAIL, vouches & ~recovered & recent & found["tried"]] = UNVOUCHED
        loose = vouches & (found["widening"] > _MOST_WIDENING)
        factors[np.where(grade[loose] & ON_TAIL, TAIL, END), loose] = UNVOUCHED
        factor = factors.max(axis=0)
        rows = np.flatnonzero((factor > 1) & (flags & _VALID == 0))
        refused = factor[rows] >= UNVOUCHED
        by_end = factors[END, rows] >= UNVOUCHED
        found["energy_sigma"][rows] *= np.where(refused, 1, factor[rows])
        degraded = ~refused & (found["widening"][rows] * factor[rows] > DEGRADED_RATIO)
        reason = np.where(by_end, Flag.PILEUP.value, Flag.TAIL.value) * refused
        flags[rows] |= reason + degraded * Flag.DEGRADED.value
        grade[rows[refused & ~by_end]] |= ON_TAIL

"""Whether recovered events go on putting lines where lone pulses do. It needs no list of lines.

Each recovered event is compared with the lone ones just before and after it, so that drifts and scans
cancel. If both come from one spectrum, the differences d of their energies peak at zero. Then for a tolerance
t and any width W, the score

    s = (pairs with t < d < t + W) - (pairs with t - W < d < t)

cannot be positive on average. It is summed for each class of event, on each side of zero, for three widths,
and starts again whenever it falls below zero. A class disagrees while some sum is far above its own noise.
"""

import numpy as np

from tangentd.arrays import Floats, Ints, Mask
from tangentd.events import FWHM_PER_SIGMA

LONE, IGNORED = -1, -2  # in place of a class
TAILS = np.array([0.001, 0.01, 0.05, 0.2])  # between the classes, in units of the tallest pulse
_CLASSES = len(TAILS) + 1
_BLOCK = 256  # of a channel's records, which are judged together; the verdict holds for the next block
_PARTNERS = np.arange(-3, 3)  # lone events, from the first one after
_TOLERANCE = 1 / 3  # t, in FWHM
_WIDTHS = np.array([1.5, 5, 20], np.float32)  # W
_KEPT = 0.97  # of the sums, from one block to the next
_BEGINS = 6.0  # in standard deviations: noise gives this in about one hour in a hundred, on 1000 channels
_ENDS = 3.0
_JUDGED_TOGETHER = 16  # channels


def scores(energy: Floats, sigma: Floats, classes: Ints) -> tuple[Floats, Floats]:
    """For blocks (n, _BLOCK): the sums of s, and their variances. Both are (n, classes, tests)."""
    lone = classes == LONE
    lone_count = lone.sum(axis=1)
    first_lone = np.cumsum(lone_count) - lone_count
    block, place = np.nonzero((classes >= 0) & (lone_count >= len(_PARTNERS))[:, None])
    middle = np.clip(lone.cumsum(axis=1)[block, place], -_PARTNERS[0], lone_count[block] + _PARTNERS[0])
    partners = energy[lone][first_lone[block] + middle + _PARTNERS[:, None]]
    difference = (energy[block, place] - partners) / (FWHM_PER_SIGMA * sigma[block, place])
    beyond = np.array([difference, -difference]) - _TOLERANCE
    each = (np.sign(beyond) * (np.abs(beyond) < _WIDTHS[:, None, None, None])).sum(axis=2)
    each = each.reshape(2 * len(_WIDTHS), -1).T
    member = block * _CLASSES + classes[block, place] == np.arange(len(energy) * _CLASSES)[:, None]
    # Events that share their partners share those partners' luck.
    sharing = 1 + member.sum(axis=1) / np.repeat(lone_count.clip(1), _CLASSES)
    shape = len(energy), _CLASSES, each.shape[1]
    return (member @ each).reshape(shape), (sharing[:, None] * (member @ each**2)).reshape(shape)


class Agreement:
    """Nothing that it gives depends on how records are batched."""

    def __init__(self, count: int) -> None:
        self._blocks = np.zeros((3, count, _BLOCK), np.float32)  # energy, sigma and class
        self._filled = np.zeros(count, np.intp)
        self._sums = np.zeros((2, count, _CLASSES, 2 * len(_WIDTHS)))  # of s, and its variance
        self._disagrees = np.zeros((count, _CLASSES), bool)

    def inherit(self, other: "Agreement", here: Ints, there: Ints) -> None:
        self._blocks[:, here] = other._blocks[:, there]
        self._filled[here] = other._filled[there]
        self._sums[:, here] = other._sums[:, there]
        self._disagrees[here] = other._disagrees[there]

    def disowns(self, slots: Ints, energy: Floats, sigma: Floats, classes: Ints) -> Mask:
        """For events in order of slot: which are of a class that disagrees. Then they are counted."""
        counts = np.bincount(slots, minlength=len(self._filled))
        rank = np.arange(len(slots)) - (np.cumsum(counts) - counts)[slots]
        turn, place = np.divmod(self._filled[slots] + rank, _BLOCK)
        self._filled = (self._filled + counts) % _BLOCK
        disowned = np.zeros(len(slots), bool)
        for number in range(int(turn.max()) + 1):
            rows = np.flatnonzero(turn == number)
            if self._disagrees.any():
                disowned[rows] = self._disagrees[slots[rows], classes[rows].clip(0)] & (classes[rows] >= 0)
            self._blocks[:, slots[rows], place[rows]] = energy[rows], sigma[rows], classes[rows]
            full = slots[rows[place[rows] == _BLOCK - 1]]
            for start in range(0, len(full), _JUDGED_TOGETHER):
                self._judge(full[start : start + _JUDGED_TOGETHER])
        return disowned

    def _judge(self, slots: Ints) -> None:
        energy, sigma, classes = self._blocks[:, slots]
        score, variance = scores(energy, sigma, classes.astype(np.intp))
        score += _KEPT * self._sums[0, slots]
        variance += _KEPT**2 * self._sums[1, slots]
        self._sums[:, slots] = np.array([score, variance]) * (score > 0)
        needed = np.where(self._disagrees[slots], _ENDS, _BEGINS)
        self._disagrees[slots] = (score > needed[:, :, None] * np.sqrt(variance)).any(axis=2)

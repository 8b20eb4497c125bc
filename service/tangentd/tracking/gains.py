"""An array's gains: the common part and each channel's own, with the steps that either has taken."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tangentd.arrays import Floats, Ints, Mask
from tangentd.bank import ChannelFilter
from tangentd.tracking.centroids import Shapes
from tangentd.tracking.common import CommonGain
from tangentd.tracking.curve import FORM, MOST_CHANGE, TERMS, Axis
from tangentd.tracking.kalman import LEVEL, Forecast, Measurement
from tangentd.tracking.lines import References
from tangentd.tracking.own import OwnGains
from tangentd.tracking.recent import Recent
from tangentd.tracking.steps import Part, Pooled, Step, StepTest

_SEARCHED = 160  # of a channel's latest events, or of the array's
_POOLED = 1024  # of the array's latest events, that are kept; and a look adds at most an eighth of those
_MOST_SEARCHES = 8  # at one look, besides those that find a step
_MOST_STEPS = 40
_RECENT_S = 60.0
_MOST_DOUBT = 0.01 * FORM  # after a long pause, a freer curve could bring any peaks onto the lines
_STEP_PHOTONS = 20  # a step is placed no better than by so many, since chemistry may have moved the lines too


class Curves(NamedTuple):
    """What is known of every channel's gain at one look."""

    common: Forecast
    own: Forecast

    def at(self, slots: Ints, time_s: Floats | float) -> Floats:
        """(n, TERMS)."""
        return self.common.at(0, time_s) + self.own.at(slots, time_s)


class FoundStep(NamedTuple):
    slot: int | None  # None for the whole array
    time_s: float  # the mean of the events that showed it
    change: Floats
    spectrum: Floats  # those events, with the step undone


class Gains:
    """By slot."""

    def __init__(self, channels: Sequence[ChannelFilter], references: References) -> None:
        count = len(channels)
        self.references = references
        self.axis = Axis(channels)
        shapes = Shapes(references)
        self.common = CommonGain(self.axis, references, shapes)
        self.own = OwnGains(self.axis, count)
        self.test = StepTest(self.axis, references, shapes)
        self.steps: list[FoundStep] | None = None  # a list, if they are wanted for hindsight
        self.confirmed_s = np.full(count, np.nan)  # when the gain was last measured
        self.unsure = 0.0  # in eV: a peak's shift from a line, if it may be a step of the common gain
        self.jump = np.zeros(count)  # in eV: the last steps, and when they were found
        self.jumped_s = np.full(count, -np.inf)
        self.usual_energies = references.energy[[0, -1]]  # between which most of the latest events lie
        self._unsettled = np.zeros(count + 1)  # the size of each slot's last step, and of the array's
        self._channels = Recent(count, _SEARCHED)
        self._pooled = Recent(1, _POOLED)
        self._expected = self.test.template(np.zeros(0))
        self._until_refresh = _POOLED // 4
        self._forecast()

    def _forecast(self) -> None:
        """`applied` has only the parts that are known to have moved. The others are exactly 0."""
        common, own = self.common.filter, self.own.filter
        self._curves = Curves(common.forecast(common.best), own.forecast(own.best))
        unmoved = self._curves.common._replace(level=np.zeros((1, TERMS)), rate=np.zeros((1, TERMS)))
        self.applied = Curves(
            self._curves.common if self.common.moved else unmoved, own.forecast(self.own.applied_models)
        )

    def recent_jump(self, now_s: float) -> Floats:
        """In eV: the sum of the steps that each slot has just taken."""
        return self.jump * (np.abs(now_s - self.jumped_s) < _RECENT_S)

    def keep_history(self) -> None:
        """From now on, keep what `hindsight` needs."""
        self.steps, self.common.filter.history, self.own.filter.history = [], [], []

    def recall(self, x: Floats) -> None:
        """Start from the curves x (count, TERMS), as they were before a restart."""
        common = np.median(x, axis=0)
        self.common.filter.mean[..., LEVEL] = common
        self.common.moved = bool(common.any())
        self.own.steps = x - common
        self.own.filter.mean[..., LEVEL] = self.own.steps[:, None]
        self._forecast()

    def look(self, slots: Ints, measured: Floats, time_s: Floats, reshaped: Mask) -> None:
        """Learn from more events, in order of slot and then of time. Some slots' pulses are `reshaped`."""
        axis, now_s = self.axis, float(time_s.max())
        energy = measured * np.exp(-axis.log_error(self._curves.at(slots, time_s), measured))
        inside = (energy > axis.low) & (energy < axis.high)
        if not inside.any():
            return
        slots, energy, time_s = slots[inside], energy[inside], time_s[inside]
        if np.isnan(self.common.filter.time_s[0]):
            self.common.filter.time_s[:] = self.own.filter.time_s[:] = time_s.min()
        self.common.add(energy, time_s, np.vecdot(self._curves.common.at(0, time_s), axis.terms(energy)))
        events, logs = np.array([energy, time_s, slots]), self._expected[self.test.cells(energy)]
        sample = np.arange(0, len(slots), -(-8 * len(slots) // _POOLED))
        sample = sample[np.argsort(time_s[sample], kind="stable")]
        self._pooled.add(0 * sample, events[:, sample], logs[sample])
        if len(self.jump) > 1:
            self._channels.add(slots, events, logs)
            self.own.add(slots, energy, time_s)
        stepped, compared, seen = self._search(now_s, reshaped), self.own.look(), self.common.look(now_s)
        if seen:
            self.confirmed_s[:] = now_s
        if stepped or compared or seen:
            self._forecast()
        self._until_refresh -= len(sample)
        if self._until_refresh <= 0 and len(latest := self._pooled.latest(0, _POOLED)[0]):
            self._until_refresh = _POOLED // 4
            self._expected = self.test.template(latest[:-_SEARCHED])
            self.usual_energies = np.quantile(latest[-_POOLED // 4 :], [0.15, 0.85])

    def _search(self, now_s: float, reshaped: Mask) -> bool:
        """Returns whether there was a step. The array comes first, since it shows a common one soonest."""
        searches = steps = 0
        for slot in [*[None] * len(self._pooled.due()), *self._channels.due().tolist()]:
            energy, time_s, _ = (self._pooled if slot is None else self._channels).search(
                slot or 0, _SEARCHED
            )
            part = Part(
                slot, self._prior(slot), bool(reshaped.mean() > 0.5 if slot is None else reshaped[slot])
            )
            step = self.test.find(energy, time_s, Pooled(*self._pooled.latest(0, _POOLED)), part)
            if slot is None:
                self.unsure = step.shift if step and not step.certain else 0.0
            taken = step and step.certain and self._take(slot, step, energy, time_s, now_s)
            steps += bool(taken)
            searches += not taken
            if (taken and slot is None) or steps == _MOST_STEPS or searches == _MOST_SEARCHES:
                break
        return bool(steps)

    def _prior(self, slot: int | None) -> Floats:
        """How far off each term may be. A step may have been misjudged, so it counts for a few searches."""
        followed = self.common.filter if slot is None else self.own.filter
        covariance = followed.covariance[slot or 0, followed.best[slot or 0], LEVEL, LEVEL]
        self._unsettled[row := -1 if slot is None else slot] /= 2
        return np.hypot(np.minimum(np.sqrt(np.diag(covariance)), _MOST_DOUBT), FORM * self._unsettled[row])

    def _take(self, slot: int | None, step: Step, energy: Floats, time_s: Floats, now_s: float) -> bool:
        """Put a step into its part's filter, unless it would take the gain beyond reach."""
        energy, when_s = energy[step.first :], float(time_s[step.first :].mean())
        slots = np.arange(len(self.jump)) if slot is None else np.array([slot])
        if abs(np.median(self._curves.at(slots, when_s)[:, 0]) + step.change[0]) > MOST_CHANGE:
            return False
        part, row = (self.common, 0) if slot is None else (self.own, slot)
        before = self._curves[slot is not None].at(row, when_s)
        size = part.filter.model.size
        design = np.zeros((1, TERMS, size))
        design[0, :, LEVEL] = step.root * min(np.sqrt(_STEP_PHOTONS / len(energy)), 1)
        jump = part.filter.jump(row, when_s, np.abs(step.change).max())[None]
        value = design[..., LEVEL] @ (before + step.change)
        kept = np.zeros((1, size - 2 * TERMS))
        part.filter.update(np.array([row]), Measurement(np.array([when_s]), design, value, jump, kept))
        if slot is None:
            self.common.restart(before + step.change, step.energy)
            self._pooled.restart(slice(None))
        else:
            self.own.steps[slot] += step.change
        self._unsettled[-1 if slot is None else slot] = np.abs(step.change).max()
        self.own.restart(slot)
        self._channels.restart(slots)
        self.jump[slots] = self.recent_jump(now_s)[slots] + step.shift
        self.confirmed_s[slots] = self.jumped_s[slots] = now_s
        if self.steps is not None:
            restored = energy * np.exp(-self.axis.log_error(step.change, energy))
            self.steps.append(FoundStep(slot, when_s, step.change, restored))
        return True

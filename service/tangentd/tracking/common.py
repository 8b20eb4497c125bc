"""The part of the gain that all channels share, from the centroids of known lines in their events together.

A line's centroid is measured at z = x . terms + d, in log energy, where d is the line's own offset in the
present sample. Chemistry moves a line by up to about 1 eV, so d is part of the filter's state. A centroid
that jumps is put down partly to a new d and partly to the gain, until other lines tell which it was.

The gain is left exactly as it is until the lines have moved further than chemistry is likely to move them.
"""

import numpy as np

from tangentd.arrays import Floats
from tangentd.tracking.centroids import BINS, Shapes
from tangentd.tracking.curve import TERMS, Axis
from tangentd.tracking.kalman import LEVEL, OFFSETS, RATE, Filter, Measurement, Model
from tangentd.tracking.lines import BEYOND_CHEMISTRY, References

_ROW = np.zeros(1, np.intp)
_CHEMICAL_SHARE = 0.3  # the chance that a sample's chemistry has moved a line
_SAMPLE_PHOTONS = 5000  # in the lines, over which their offsets are taken to last
_FIRST_FWHM = 0.5  # how far off the gain may be at the start, or after a centroid jumps
_JUMP_SIGMAS = 3.5
_NEEDED_LOG_ODDS = 15.0  # that the gain has moved; a chemical shift of 1 eV in the only line gives about 7
# A line is placed from this many events. It takes fewer while the gain is uncertain, or if they are slow.
_LEAST_EVENTS, _USUAL_EVENTS, _MOST_EVENTS = 9, 50, 400
_SHAPE_EVENTS = 100
_SLOW_S = 20.0
_RETRY = 1.3  # times as many events, if the line was not found
_RECENT_PHOTONS = 500  # in the lines, for which one that was seen is taken to be in the present sample


class CommonGain:
    def __init__(self, axis: Axis, references: References, shapes: Shapes) -> None:
        self._axis = axis
        self._references = references
        self._shapes = shapes
        energy = references.energy
        self.terms = axis.terms(energy)  # (L, TERMS)
        self._chemistry = references.chemistry / energy
        self._place_error = references.place_error / energy
        self._offset_sigma = np.hypot(np.sqrt(_CHEMICAL_SHARE) * self._chemistry, self._place_error)
        self.filter = Filter(Model(axis.unit, _FIRST_FWHM, self._offset_sigma), 1)
        self.moved = False  # whether the gain is known to have
        # A line that is further off than this needs a step.
        self._reach = np.maximum(axis.fwhm(energy), BEYOND_CHEMISTRY * self._chemistry)
        self._design = np.hstack([self.terms, 0 * self.terms, np.eye(len(energy))])
        # By line and cell: events, and the sums of their times and of the corrections that they were given.
        self._windows = np.zeros((3, len(energy), BINS))
        self._lately = np.zeros((len(energy), BINS))  # events, with a longer memory
        self._next_try = np.full(len(energy), float(_LEAST_EVENTS))
        self._photons_since = np.full(len(energy), np.inf)  # each line was last seen
        self._origin_s = np.nan
        # These three are as they were when a line was last seen.
        self.level: Floats = np.zeros(TERMS)
        self.covariance: Floats = np.zeros((TERMS, TERMS))
        self._variance: Floats = np.ones(len(energy))  # at each line

    def add(self, energy: Floats, time_s: Floats, corrected_by: Floats) -> None:
        """Take events whose energies have been corrected by this part's forecast, as a log gain."""
        self._origin_s = np.fmin(self._origin_s, time_s[0]) if not self._windows.any() else self._origin_s
        self._windows += self._shapes.windows(energy, time_s - self._origin_s, corrected_by)

    def restart(self, level: Floats, energy: float) -> None:
        """After a step to this `level`, as seen at an `energy`, the events that are waiting show nothing."""
        reach = np.interp(energy, self._references.energy, self._reach)
        self.moved |= bool(abs(self._axis.terms(np.array(energy)) @ level) > reach)
        self._windows[:] = self._lately[:] = 0
        self._next_try[:] = _LEAST_EVENTS
        self._variance[:] = 1

    def look(self, now_s: float) -> bool:
        """Measure the lines that have enough events. Returns whether any was seen."""
        counts, times_s, _ = self._windows.sum(axis=2)
        if not (ready := counts >= self._next_try).any():
            return False
        ready &= (
            (counts >= _USUAL_EVENTS)
            | (counts * self._variance > (self._shapes.width / self._references.energy) ** 2)
            | (times_s < counts * (now_s - self._origin_s - _SLOW_S / 2))
        )
        if not len(lines := np.flatnonzero(ready)):
            return False
        found, offset, error, photons = self._shapes.centroids(lines, self._windows[0, lines])
        # A few events cannot show that a beam has joined a line, but the last hundred can.
        lately = self._lately[lines] * np.exp(-counts[lines, None] / _SHAPE_EVENTS) + self._windows[0, lines]
        done = found | (counts[lines] > _MOST_EVENTS)
        self._lately[lines[done]] = lately[done]
        found &= self._shapes.centroids(lines, lately).found
        core = self._windows[:, lines, 3 * BINS // 8 : 5 * BINS // 8].sum(axis=2)
        time_s, corrected_by = core[1:] / np.maximum(core[0], 1)
        offset, error = np.array([offset, error]) / self._references.energy[lines]
        seen = False
        for row in np.flatnonzero(found & (np.abs(offset) < self._reach[lines] + 2 * error)):
            line = lines[row]
            alpha = self._references.alpha[line]
            if alpha == line or self._photons_since[alpha] < _RECENT_PHOTONS:
                when_s = self._origin_s + time_s[row]
                self._measure(line, when_s, offset[row] + corrected_by[row], error[row], photons[row])
                seen = True
        self._windows[:, lines[done]] = 0
        self._next_try[lines] = np.where(done, _LEAST_EVENTS, _RETRY * counts[lines])
        if seen:
            self._review(now_s)
        return seen

    def _measure(self, line: int, time_s: float, offset: float, error: float, photons: float) -> None:
        error = max(error, self._shapes.width[line] / self._references.energy[line] / np.sqrt(_MOST_EVENTS))
        photons = min(photons, _USUAL_EVENTS)
        design = self._design[line]
        mean, covariance = self.filter.expected(0, time_s)
        jump: Floats = np.zeros(len(design))
        kept = np.full(len(self.terms), np.exp(-photons / _SAMPLE_PHOTONS))
        if (offset - design @ mean) ** 2 > _JUMP_SIGMAS**2 * (design @ covariance @ design + error**2):
            jump = self.filter.jump(0, time_s, _FIRST_FWHM * self._axis.unit)
            jump[OFFSETS][line] = self._chemistry[line] ** 2
            kept[line] = 0
        seen = [time_s], [[design / error]], [[offset / error]], [jump], [kept]
        self.filter.update(_ROW, Measurement._make(map(np.array, seen)))
        self._photons_since += photons
        self._photons_since[line] = 0

    def _review(self, now_s: float) -> None:
        mean, covariance = self.filter.expected(0, now_s)
        self.level, self.covariance = mean[LEVEL], covariance[LEVEL, LEVEL]
        self._variance = np.vecdot(self.terms @ self.covariance, self.terms)
        self.moved = self.moved or self._log_odds_of_moving(mean, covariance) > _NEEDED_LOG_ODDS

    def _log_odds_of_moving(self, mean: Floats, covariance: Floats) -> float:
        """That the gain has moved the lines which are in view, against chemistry alone."""
        offset = self._design @ mean
        variance = np.vecdot(self._design @ covariance, self._design) + self._place_error**2

        def likelihood(miss: Floats) -> Floats:
            variances = np.array([variance, variance + self._chemistry**2])
            shares = np.log([[1 - _CHEMICAL_SHARE], [_CHEMICAL_SHARE]])
            return np.logaddexp.reduce(shares - (miss**2 / variances + np.log(variances)) / 2)

        in_view = (self._photons_since < _RECENT_PHOTONS) & (self._references.alpha == np.arange(len(offset)))
        # Chemistry moves a line all at once, so a steady rate is further evidence.
        rate_variance = np.vecdot(self.terms @ covariance[RATE, RATE], self.terms)
        by_rate = np.max(in_view * (self.terms @ mean[RATE]) ** 2 / np.maximum(rate_variance, 1e-30)) / 2
        return float(in_view @ (likelihood(offset - self.terms @ mean[LEVEL]) - likelihood(offset)) + by_rate)

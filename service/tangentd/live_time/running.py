"""Each channel's photons since a service started."""

import numpy as np

from tangentd.arrays import Floats, Ints
from tangentd.live_time import dead_time
from tangentd.live_time.dead_time import EMPTY, EMPTY_SUM, GAP_SUM, GAPS, PULSES, Trigger
from tangentd.live_time.modes import ModeWatch

_INTERVAL_GAPS = 24  # a channel's rate is taken as steady over this many


class PhotonCounter:
    """By slot."""

    def __init__(self, samples: Ints, presamples: Ints) -> None:
        self.told = np.full(len(samples), -1)  # the `Mode` that Dastard has said
        self.factors = np.ones(len(samples))  # wanted photons for each record, lately
        self._unhidden = np.ones(len(samples))  # and for each wanted pulse
        self._samples = samples
        self._trigger = Trigger(after=float(np.median(1 - presamples / samples)), merged=1.0)
        self._open = np.zeros((dead_time.ROWS, len(samples)))
        self._settled = np.zeros(len(samples))
        self._watch = ModeWatch()

    def inherit(self, other: "PhotonCounter", here: Ints, there: Ints) -> None:
        self._open[:, here] = other._open[:, there]
        self._settled[here] = other._settled[there]
        self.factors[here] = other.factors[there]
        self._unhidden[here] = other._unhidden[there]
        self.told[here] = other.told[there]
        self._watch = other._watch
        self._trigger = self._trigger._replace(merged=other._trigger.merged)

    def add(self, slots: Ints, flags: Ints, grades: Ints, gap_frames: Floats) -> None:
        gaps = gap_frames / self._samples[slots]
        self._trigger = self._trigger._replace(merged=float(gaps.min(initial=self._trigger.merged)))
        self._open += dead_time.tally(slots, len(self._samples), flags, grades, gaps)
        if len(full := np.flatnonzero(self._open[GAPS] >= _INTERVAL_GAPS)):
            sums = self._open[:, full]
            records = sums[PULSES] + sums[EMPTY]
            span = (sums[GAP_SUM] + sums[EMPTY_SUM]) * records / (sums[GAPS] + sums[EMPTY])
            mode = self._watch.modes(sums, span, self.told[full])
            self._unhidden[full] = dead_time.factors(sums, span, mode, self._trigger)
            arrived = dead_time.wanted(sums) * self._unhidden[full]
            self._settled[full] += arrived
            self.factors[full] = arrived / records
            self._open[:, full] = 0

    def photons(self) -> Floats:
        return self._settled + dead_time.wanted(self._open) * self._unhidden

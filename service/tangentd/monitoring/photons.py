"""How many photons arrived, counting those that had no record.

Photons arrive at random, so the gaps between records and the pulses seen inside them give the true rate, and
show by which rule the trigger passed some over. Nothing needs to be known of Dastard's settings.
"""

import functools

import numpy as np

from tangentd.records import Array

_STEPS = 32  # to a record's length, in working out the gaps' distributions
_EDGES = np.concatenate([np.arange(1, 3, 0.125), np.arange(3, 6, 0.5), np.arange(6, 13)])  # in record lengths
_RATES = np.geomspace(2e-3, 8, 160)  # photons in a record's length
_NEVER = 1e-5  # the chance of what a trigger cannot do
# The rate is taken as steady for this many records. An isolated trigger shows it so faintly that it needs
# more.
_EPOCH_RECORDS = 20_000
_ISOLATED_EPOCH_RECORDS = 300_000
_NEWS = 1.03  # a slot's rate is judged again when its records have grown by this much
_RECORDS, _LATER, _WATCHED, _CLOSE, _FIRST_BIN = range(5)


@functools.cache
def _triggers(after: float) -> tuple[Array, Array]:
    """For the edge, single and isolated triggers, by rate: log chances of each gap; photons a record.

    `after` is the share of a record that follows its trigger.
    """
    step = 1 / _STEPS
    rate = _RATES[:, None]
    time = (np.arange(round(_EDGES[-1] * _STEPS)) + 0.5) * step
    # How densely records follow a given one. Each needs a quiet stretch before it, and if isolated, after it
    # too.
    single = (time > 1) * rate * np.exp(-rate)
    isolated = (time > 1) * rate * np.exp(-rate * np.minimum(time, 1 + after))
    following = np.array([single, isolated]) * step
    first = np.zeros((2, len(_RATES), len(time)))
    for at in range(_STEPS, len(time)):  # the renewal equation gives the first to follow
        first[:, :, at] = following[:, :, at] - np.vecdot(first[:, :, :at], following[:, :, at - 1 :: -1])
    passed = np.cumsum(first, axis=2)[:, :, np.rint(_EDGES * _STEPS).astype(int) - 1]
    passed = np.concatenate([[1 - np.exp(-rate * (_EDGES - 1))], passed])
    chances = np.diff(passed, append=1)
    return np.log(np.maximum(chances, _NEVER)), np.array(
        [1 + _RATES, np.exp(_RATES), np.exp(_RATES * (1 + after))]
    )


def _mean_factors(likelihood: Array, factors: Array) -> Array:
    """From log likelihoods (n, triggers, rates). The floor spares the slow arithmetic of underflow."""
    logs = likelihood.reshape(len(likelihood), factors.size)
    weights = np.exp(np.maximum(logs - logs.max(axis=1, keepdims=True), -50, dtype=np.float32))
    return weights.sum(axis=1) / (weights @ (1 / factors.ravel()).astype(np.float32))


class PhotonCounter:
    """By slot. It takes the engine's remarks."""

    def __init__(self, samples: Array, presamples: Array) -> None:
        self._samples = samples
        self._after = np.round(1 - presamples / samples, 2)
        self._sums = np.zeros((len(samples), _FIRST_BIN + len(_EDGES)))
        self._earlier = np.zeros(len(samples))
        self._closest = samples.astype(float)
        self.factors = np.ones(len(samples))  # photons for each record, lately
        self._judged = np.zeros(len(samples))  # the records that gave them

    def inherit(self, other: "PhotonCounter", here: Array, there: Array) -> None:
        self._sums[here] = other._sums[there]
        self._earlier[here] = other._earlier[there]
        self._closest[here] = other._closest[there]
        self.factors[here] = other.factors[there]

    def add(self, slots: Array, remarks: Array) -> None:
        slots = slots[remarks["photon"]]
        remarks = remarks[remarks["photon"]]
        count = len(self._samples)
        lengths = self._samples[slots]
        for column, values in (
            (_RECORDS, None),
            (_LATER, remarks["later"]),
            (_WATCHED, remarks["watched"] / lengths),
        ):
            self._sums[:, column] += np.bincount(slots, values, count)
        known = np.isfinite(remarks["gap"])
        slots = slots[known]
        gaps = remarks["gap"][known]
        width = len(_EDGES) + 1
        bins = np.searchsorted(_EDGES, (gaps + 4) / lengths[known])  # triggers differ on where a length ends
        self._sums[:, _CLOSE:] += np.bincount(slots * width + bins, minlength=count * width).reshape(
            count, width
        )
        np.minimum.at(self._closest, slots, gaps.astype(float))  # unlike types take a slow path

    def photons(self) -> Array:
        """The estimate for each slot so far."""
        records = self._sums[:, _RECORDS]
        due = records > _NEWS * self._judged
        for after in np.unique(self._after[due]).tolist():
            rows = np.flatnonzero((self._after == after) & due)
            self.factors[rows] = self._factors(rows, after)
            self._judged[rows] = records[rows]
        isolated = self._sums[:, _LATER] + self._sums[:, _CLOSE] < 0.01 * records * (self.factors - 1)
        total = self._earlier + records * self.factors
        full = records >= np.where(isolated, _ISOLATED_EPOCH_RECORDS, _EPOCH_RECORDS)
        self._earlier[full] = total[full]
        self._sums[full] = 0
        self._judged[full] = 0
        return total

    def _factors(self, rows: Array, after: float) -> Array:
        sums = self._sums[rows]
        chances, factors = _triggers(after)
        later = sums[:, _LATER, None]
        watched = sums[:, _WATCHED, None]
        likelihood = (sums[:, _FIRST_BIN:] @ chances.reshape(-1, chances.shape[2]).T).reshape(
            len(rows), 3, -1
        )
        likelihood[:, :2] += (later * np.log(_RATES) - watched * _RATES)[:, None]
        likelihood[:, 2] += later * np.log(100 * _NEVER) - 3
        likelihood -= _RATES  # with few records, take the rate as low
        apart = _mean_factors(likelihood, factors)
        # A trigger that gives records closer than their length misses only the pulses that it cannot part.
        close = sums[:, _CLOSE]
        gaps = np.maximum(sums[:, _CLOSE:].sum(axis=1), 1)
        rate = -np.log1p(-np.minimum(close / gaps, 0.999))
        return np.where(close > 1e-3 * gaps, 1 + rate * self._closest[rows] / self._samples[rows], apart)


GAP_BINS = len(_EDGES) + 1


def gap_bins(gaps: Array) -> Array:
    """For gaps between a channel's records, in units of the least that the trigger allows."""
    return np.searchsorted(_EDGES, gaps, side="right").clip(1)


def factors_from_gaps(counts: Array) -> Array:
    """Photons for each record, from `gap_bins` counts (n, GAP_BINS) alone, as stored events must do with.

    An isolated trigger cannot be told from these, and is taken for one that hides fewer photons.
    """
    chances, factors = (table[:2] for table in _triggers(0.75))
    likelihood = (counts[:, 1:] @ chances.reshape(-1, chances.shape[2]).T).reshape(
        len(counts), 2, -1
    ) - _RATES
    return np.where(counts.sum(axis=1) >= 20, _mean_factors(likelihood, factors), 1)

"""What passes between the stages of the filter: records, their channels' constants, and the results."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from tangentd.arrays import Floats, Ints, Mask, Samples
from tangentd.filtering import cuts
from tangentd.filtering.onsets import delay

# What the engine learns of a record besides its event, for `vouching` and `monitoring`.
REMARK_DTYPE = np.dtype(
    [
        ("residual_ratio", "<f4"),  # over the build's
        ("gap", "<f4"),  # frames since the channel's last record; infinite if unknown
        ("orphan", "?"),  # whether it lacks presamples, though no record came just before it
        ("retimed", "<f4"),  # the delay, in samples, that it needed to fit
        ("gain_error", "<f4"),  # that explains its misfit; otherwise 0
        ("tried", "?"),  # whether it was fitted in a window
        ("end", "<f4"),  # of that window, if the fit was accepted; otherwise 0
        ("tail", "<f4"),  # of that fit: its level and its swing, in quadrature
        ("widening", "<f4"),  # its `energy_sigma`, over a lone pulse's
        ("warmth", "<f4"),
        ("borrowed", "?"),  # whether some of its samples are the last record's
        ("disowned", "?"),  # whether it is flagged because events like it disagree with lone ones
    ]
)

Columns = dict[str, Any]  # of events and remarks, by name. Each is an array (n,).


class Constants:
    """One dataclass of numbers for each slot. Calling it gives the like for each of some records."""

    def __init__(self, by_slot: Sequence[Any]) -> None:
        names = [field.name for field in dataclasses.fields(by_slot[0])]
        self._columns = {
            name: np.array([getattr(each, name) for each in by_slot], np.float32) for name in names
        }

    def __call__(self, slots: Ints) -> Any:
        return _Fetched(self._columns, slots)


class _Fetched:
    """A field is fetched for the records when it is first used, since most stages need only a few."""

    def __init__(self, columns: dict[str, Floats], slots: Ints) -> None:
        self._columns = columns
        self._slots = slots

    def __getattr__(self, name: str) -> Floats:
        setattr(self, name, values := self._columns[name].take(self._slots))
        return values


class Batch(NamedTuple):
    """Records of one length N, made whole and aligned. Each field but `samples` is (n,)."""

    samples: Samples  # (m, N)
    rows: Ints  # of `samples`
    slots: Ints
    first: Ints  # only the samples from here up to `last` are real; the rest repeat the ends
    last: Ints
    short: Mask  # it came with fewer than N samples
    signed: Mask  # as its header says
    gap: Floats  # frames since the channel's last record; infinite if that is unknown
    early: Floats  # the samples by which it has been delayed, less the usual delay
    baseline: Floats  # the mean of the pretrigger samples, in raw units
    slope: Floats  # their fall

    @property
    def length(self) -> int:
        return int(self.samples.shape[1])

    def of(self, chosen: Ints) -> "Batch":
        return Batch._make([self.samples, *(part.take(chosen) for part in self[1:])])

    def delayed(self, by: Ints) -> "Batch":
        """A copy, with each record later by some samples. An end that was whole stays so."""
        samples = self.samples.take(self.rows, axis=0)
        delay(samples, by)
        return self._replace(
            samples=samples,
            rows=np.arange(len(by)),
            first=np.where(self.first > 0, np.maximum(self.first + by, 1), 0),
            last=np.where(self.last < self.length, np.minimum(self.last + by, self.length - 1), self.last),
            early=self.early + by.astype(np.float32),
        )


def lowest_level(signed: Mask, bank_signed: Floats) -> Floats:
    """Where the 16-bit range starts, if either the record or the calibration run was signed."""
    return np.float32(-cuts.HALF_RANGE) * (signed | (bank_signed > 0))


def in_range(level: Floats, lowest: Floats) -> Floats:
    """A level as 16 bits from `lowest` would hold it."""
    return level - cuts.SAMPLE_RANGE * np.floor((level - lowest) / cuts.SAMPLE_RANGE)

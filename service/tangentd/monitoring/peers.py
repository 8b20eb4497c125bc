"""Each channel beside the rest of its array, which all see one spectrum. It needs no list of lines.

The array's summed spectrum p is the template. A channel's events E have the log likelihood sum of log p(log E
- s), for a relative shift s, with p blurred further by any extra width. The shift is sought on a coarse grid
and then a fine one, and the blur at that shift.
"""

from typing import NamedTuple

import numpy as np

from tangentd.arrays import Floats, Ints, Mask
from tangentd.events import FWHM_PER_SIGMA, Flag

LEAST_CHANNELS = 5
FLAGS = tuple(Flag)
FLAG_NAMES = tuple(str(flag.name).lower() for flag in FLAGS)
_LEAST_EVENTS = 40
_CELLS_IN_SIGMA = 3
_MOST_CELLS = 1 << 17
_MOST_SHIFT = 0.03
_COARSE_STEPS = 40  # each way
_BLURS = np.array(
    [0.5, 1.0, 1.5, 2.1, 3.0, 4.5, 7.0]
)  # in the usual channel's sigmas; the first only smooths
_FLOOR = 0.3  # of the mean density
_PLAIN = 12.0  # in log likelihood

# How far from the usual channel one must be, to be marked.
_MISALIGNED_FWHM = 0.7
WIDE = 1.6
_DIM = 0.3
_PLAIN_SIGMAS = 5.0
# In the share of events that have a flag. Those of pile-up go with the rate, which differs across any array.
_CROWDING = Flag.PILEUP | Flag.TAIL | Flag.DEGRADED | Flag.OUT_OF_RANGE | Flag.MISTIMED | Flag.CROSSTALK
_EXTRA_SHARES = np.array([0.3 if flag in _CROWDING else 0.1 for flag in FLAGS])


def is_comparable(flags: Ints) -> Mask:
    """A changed gain flags events that are otherwise good."""
    return flags & ~np.uint32(Flag.GAIN_CHANGED) == 0


def flag_counts(columns: Ints, flags: Ints, count: int) -> Floats:
    """(count, FLAGS)."""
    flagged = np.flatnonzero(flags)
    kinds = flags[flagged]
    columns = columns[flagged]
    return np.array(
        [np.bincount(columns[kinds & flag.value > 0], minlength=count) for flag in FLAGS], float
    ).T


class Placing(NamedTuple):
    """For some channels, in eV at the array's usual energy. They are NaN where there are too few events."""

    shift: Floats  # 0 unless it is plain
    fwhm: Floats  # the predicted one, or more if the spectrum shows more


class Template:
    def __init__(self, energies: Floats, relative_sigmas: Floats) -> None:
        """`energies` (channels, n) are NaN where a channel has fewer. The sigmas are each one's predicted."""
        self._energies = energies
        self._sigmas = relative_sigmas
        self._enough = np.isfinite(energies).sum(axis=1) >= _LEAST_EVENTS
        self._logs: Floats | None = None
        logs = np.log(energies[np.isfinite(energies)])
        self.energy = float(np.exp(np.median(logs[:: len(logs) // 5000 + 1]))) if len(logs) else np.nan
        if self._enough.sum() < LEAST_CHANNELS:
            return
        self._sigma = float(np.median(relative_sigmas[self._enough]))
        if not self._sigma > 0:
            return
        self._low = float(logs.min()) - 2 * _MOST_SHIFT
        span = float(logs.max()) + 2 * _MOST_SHIFT - self._low
        self._cell = max(self._sigma / _CELLS_IN_SIGMA, span / _MOST_CELLS)
        length = 1 << int(span / self._cell).bit_length()
        counts = np.bincount(((logs - self._low) / self._cell).astype(np.intp), minlength=length)
        self._stride = max(int(_MOST_SHIFT / self._cell / _COARSE_STEPS), 1)
        widths = np.append(_BLURS * self._sigma / self._cell, self._stride / 2 + 1)
        kernels = np.exp(-2 * (np.pi * widths[:, None] * np.fft.rfftfreq(length)) ** 2)
        densities = np.fft.irfft(np.fft.rfft(counts) * kernels)
        self._logs = np.log(np.maximum(densities, 0) + _FLOOR * len(logs) * self._cell / span).astype(
            np.float32
        )

    def place(self, rows: Ints) -> Placing:
        shift = np.full(len(rows), np.nan)
        sigma = np.where(self._enough[rows], self._sigmas[rows], np.nan)
        for place in np.flatnonzero(self._enough[rows]) if self._logs is not None else ():
            shift[place], seen = self._place(self._energies[rows[place]])
            sigma[place] = max(sigma[place], seen)
        return Placing(self.energy * shift, self.energy * FWHM_PER_SIGMA * sigma)

    def _place(self, energies: Floats) -> tuple[float, float]:
        """The relative shift and sigma."""
        assert self._logs is not None
        cells = ((np.log(energies[np.isfinite(energies)]) - self._low) / self._cell).astype(np.intp)

        def best(logs: Floats, shifts: Ints) -> int:
            return int(shifts[logs.take(cells - shifts[:, None], mode="clip").sum(axis=1).argmax()])

        coarse = best(self._logs[-1], self._stride * np.arange(-_COARSE_STEPS, _COARSE_STEPS + 1))
        fine = best(self._logs[1], coarse + np.arange(-self._stride, self._stride + 1))
        here, there = (self._logs[:-1].take(cells - by, axis=1, mode="clip").sum(axis=1) for by in (0, fine))
        plain = there.max() - here.max() > _PLAIN / (1 + (abs(fine) < 2 * _CELLS_IN_SIGMA))
        by_blur = there if plain else here
        blur = _BLURS[by_blur.argmax()] if by_blur.max() - by_blur[0] > _PLAIN / 2 else 0
        return fine * self._cell * plain, self._sigma * float(np.hypot(1, blur)) * bool(blur)


class Oddities(NamedTuple):
    """By channel."""

    misaligned: Mask
    wide: Mask
    dim: Mask
    flagged: Mask  # (channels, FLAGS): far more often than the others


def oddities(counts: Floats, flags: Floats, placing: Placing) -> Oddities:
    """From each channel's events in one stretch of time, its `flag_counts`, and its placing."""
    counting = counts > 0
    if counting.sum() < LEAST_CHANNELS:
        nothing = np.zeros(len(counts), bool)
        return Oddities(nothing, nothing, nothing, np.zeros(flags.shape, bool))
    usual_count = np.median(counts[counting])
    usual_fwhm = np.nanmedian(placing.fwhm) if np.isfinite(placing.fwhm).any() else np.inf
    shares = flags / np.maximum(counts, 1)[:, None]
    usual_shares = np.median(shares[counting], axis=0)
    scatter = np.sqrt((usual_shares + _EXTRA_SHARES / 2) / np.maximum(counts, 1)[:, None])
    return Oddities(
        misaligned=np.abs(placing.shift) > _MISALIGNED_FWHM * np.fmax(usual_fwhm, placing.fwhm),
        wide=placing.fwhm > WIDE * usual_fwhm,
        dim=counting & (counts < min(_DIM * usual_count, usual_count - _PLAIN_SIGMAS * np.sqrt(usual_count))),
        flagged=shares - usual_shares > np.maximum(_EXTRA_SHARES, _PLAIN_SIGMAS * scatter),
    )


def gathered(columns: Ints, energies: Floats, into: Floats, filled: Ints) -> None:
    """Add each channel's energies to its row of `into`, as far as there is room. `filled` is moved on."""
    order = np.argsort(columns.astype(np.uint16), kind="stable")
    columns = columns[order]
    counts = np.bincount(columns, minlength=len(filled))
    places = filled[columns] + np.arange(len(columns)) - (np.cumsum(counts) - counts)[columns]
    room = places < into.shape[1]
    into[columns[room], places[room]] = energies[order[room]]
    filled += counts

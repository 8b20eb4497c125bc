"""The array, as a scan's frames need it: which channels count, and the photons behind their records."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from tangentd.arrays import Events, Floats, Ints, Mask, Rows
from tangentd.consumers.counting.frames import Frame, Severity, pulses_of, widened
from tangentd.live_time import dead_time, modes
from tangentd.live_time.dead_time import Mode, Trigger
from tangentd.live_time.gaps import Columns, FrameGaps

_MISSED = 18.0  # events that a silent channel should have had: chance gives this once in 60 million
_DISORDER_S = 0.15  # between channels, which arrive a block at a time
_MEMORY = 300.0  # about the events of each channel that give its share
_UNTOLD = -1


class Silence(NamedTuple):
    channels: list[int]
    since_ns: int


class Channels:
    """A column for each."""

    def __init__(self) -> None:
        self.columns = Columns()
        self._gaps = FrameGaps()
        self._watch = modes.ModeWatch()
        self._samples = 0  # in a record; 0 until a service has said
        self._length_s = 0.0
        self._trigger = Trigger(merged=1.0)
        self._told: Ints = np.zeros(0, np.int64)
        self._off: Mask = np.zeros(0, bool)
        self._silent: Mask = np.zeros(0, bool)
        self._last_ns: Ints = np.zeros(0, np.int64)
        # Decaying sums of its own events, and of all channels' while it counted; and all since its last.
        self._counts = np.zeros((3, 0))
        self._lately = np.zeros(0)

    def _columns_of(self, channels: Ints) -> Ints:
        columns = self.columns.of(channels)
        count = len(self.columns.numbers)
        self._told = widened(self._told, count, _UNTOLD)
        for name in ("_off", "_silent", "_last_ns", "_counts", "_lately"):
            setattr(self, name, widened(getattr(self, name), count))
        return columns

    def hear_geometry(self, samples: int, presamples: int, period_s: float) -> None:
        if 0 <= presamples < samples and 0 < period_s < 1:
            self._samples = samples
            self._length_s = samples * period_s
            self._trigger = self._trigger._replace(after=1 - presamples / samples)

    def hear_shard(self, channels: Ints, trigger_modes: str, off: Collection[int]) -> None:
        """`trigger_modes` has a digit for each of the `channels`, or is empty."""
        columns = self._columns_of(channels)
        digits = np.frombuffer(trigger_modes.encode().ljust(len(columns))[: len(columns)], np.uint8) - ord(
            "0"
        )
        self._told[columns] = np.where(digits < len(Mode), digits.astype(int), _UNTOLD)
        self._off[columns] = np.isin(channels, list(off))
        self._counts[2, self._off] = 0
        self._silent &= ~self._off

    def take(self, events: Events) -> Rows:
        columns = self._columns_of(events["channel"])
        gaps = self._gaps(columns, events["frame"], events["flags"]) / (self._samples or np.inf)
        least = gaps.min(initial=self._trigger.merged, where=gaps > 0)
        self._trigger = self._trigger._replace(merged=float(least))
        np.maximum.at(self._last_ns, columns, events["time_ns"])
        self._lately += np.bincount(columns, minlength=len(self._lately))
        return pulses_of(events, columns, gaps)

    def silence(self, elapsed_s: float) -> Silence | None:
        """The channels that have had nothing while the others counted. `elapsed_s` is since the last call."""
        own, meanwhile, since = self._counts
        total = self._lately.sum()
        heard = self._lately > 0
        meanwhile += np.where(heard, np.where(self._silent, 0, since) + total, 0)
        own += self._lately
        self._counts[:2] /= np.maximum(own / _MEMORY, 1)
        since[:] = np.where(heard | self._off, 0, since + total)
        self._lately[:] = 0
        on_its_way = total * min(_DISORDER_S / max(elapsed_s, 1e-3), 1)
        # A share that few events have shown may be too high.
        share = np.maximum(own - 2 * np.sqrt(own), 0) / np.maximum(meanwhile, 1)
        self._silent = (since - on_its_way) * share > _MISSED
        if not self._silent.any():
            return None
        return Silence(
            sorted(self.columns.numbers[self._silent].tolist()), int(self._last_ns[self._silent].max())
        )

    @property
    def counting(self) -> Mask:
        return ~self._off & ~self._silent & (self._last_ns > 0)

    def finish(self, frame: Frame, learn: bool = True) -> None:
        """Work out the photons behind a frame's records."""
        frame.counting = int(self.counting.sum())
        frame.sums = sums = widened(frame.sums, len(self._told))
        frame.photons = dead_time.wanted(sums)
        if not (self._length_s and frame.real_s and frame.pulses):
            return
        span = frame.real_s / self._length_s
        mode = self._watch.modes(sums, span, self._told, learn)
        frame.photons *= dead_time.factors(sums, span, mode, self._trigger)
        isolated = (mode == Mode.ISOLATED) & (frame.photons > 0)
        if (isolated & (self._told >= 0)).any() or (
            isolated.any() and modes.pooled_load(sums, span) > modes.BUSY
        ):
            frame.faults["the trigger takes only isolated pulses, so the live time is not sure"] = (
                Severity.MINOR
            )

    def figures(self, frame: Frame) -> tuple[Ints, Floats, Floats]:
        """In order of channel: their numbers, good events and live times."""
        count = len(self._told)
        good = widened(frame.sums, count)[dead_time.GOOD]
        photons = widened(frame.photons, count)
        live_s = frame.real_s * dead_time.live_share(good, photons) * (self.counting | (photons > 0))
        order = np.argsort(self.columns.numbers)
        return self.columns.numbers[order], good[order], live_s[order]

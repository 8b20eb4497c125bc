"""Records from the stream, as one LJH3 file of pulses and one of noise for each channel."""

import collections
import logging
from pathlib import Path

import numpy as np

from tangentd.formats import ljh3
from tangentd.records import Array, Records

log = logging.getLogger(__name__)

_BUFFER_BYTES = 16 << 20
_MOST_NOISE_RECORDS = 4000  # of a channel; more would teach nothing
_QUIET_SWING = 2.5


def pulse_free(records: Records) -> Array:
    """Which records swing hardly further after their trigger than before it."""
    headers = records.headers
    place = np.arange(records.samples.shape[1])
    levels = np.abs((records.samples - records.samples[:, :1]).view(np.int16).astype(np.int32))
    before = headers["presamples"].astype(np.intp)[:, None] * 7 // 8
    early = levels.max(axis=1, where=place < before, initial=0)
    late = levels.max(axis=1, where=place < headers["samples"][:, None], initial=0)
    return (before[:, 0] >= 8) & (late <= _QUIET_SWING * np.maximum(early, 1))


class Capture:
    """It takes no more once `limit_bytes` are on disk, or the disk refuses."""

    def __init__(self, folder: Path, limit_bytes: int) -> None:
        self.folder = folder
        self._limit = limit_bytes
        self.bytes = 0
        self.left_out = 0
        self.counts: collections.Counter[tuple[str, int]] = collections.Counter()  # by kind and channel
        self._buffers: dict[Path, bytearray] = collections.defaultdict(bytearray)
        self._buffered = 0
        self._full = False
        self._usual_swing: dict[int, float] = {}
        for kind in ("pulses", "noise"):
            (folder / kind).mkdir(parents=True)

    def add(self, numbers: Array, records: Records) -> None:
        """`numbers` are the records' channels."""
        if self._full:
            self.left_out += len(records)
            return
        records = Records(records.headers, records.samples[:, : records.headers["samples"].max(initial=8)])
        quiet = pulse_free(records)
        order = np.argsort(numbers, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1) if len(order) else ():
            number = int(numbers[rows[0]])
            free = quiet[rows]
            if (
                free.any()
            ):  # a small pulse on a tall tail also swings little further, but the tail is no noise
                swings = np.ptp(
                    (records.samples[rows] - records.samples[rows, :1]).view(np.int16)[:, :8].astype(int),
                    axis=1,
                )
                usual = self._usual_swing[number] = min(
                    self._usual_swing.get(number, np.inf), float(np.median(swings))
                )
                free &= swings <= 8 * max(usual, 1)
            self._write("pulses", number, records[rows[~free]])
            room = max(0, _MOST_NOISE_RECORDS - self.counts["noise", number])
            self._write("noise", number, records[rows[free][:room]])
        if self._buffered > _BUFFER_BYTES:
            self.flush()

    def _write(self, kind: str, number: int, records: Records) -> None:
        if not len(records):
            return
        data = ljh3.encode_records(records.headers, records.samples)
        first = records.headers[0]
        if not self.counts[kind, number]:
            data = ljh3.encode_header(int(first["index"]), float(f"{first['sample_period_s']:.7g}")) + data
        if self._full or self.bytes + len(data) > self._limit:
            self._stop(f"it has reached its limit of {self._limit / 1e9:.3g} GB")
            self.left_out += len(records)
            return
        self._buffers[self.folder / kind / f"{kind}_chan{number}.ljh3"] += data
        self.counts[kind, number] += len(records)
        self.bytes = self.bytes + len(data)
        self._buffered = self._buffered + len(data)

    def _stop(self, why: str) -> None:
        if not self._full:
            log.warning("the capture takes no more records, since %s", why)
        self._full = True

    def flush(self) -> None:
        try:
            for path, data in self._buffers.items():
                with path.open("ab") as file:
                    file.write(data)
        except OSError as error:
            self._stop(f"{self.folder} cannot be written: {error.strerror}")
        self._buffers.clear()
        self._buffered = 0

    def channels(self, kind: str, least: int = 1) -> set[int]:
        return {number for (own, number), count in self.counts.items() if own == kind and count >= least}

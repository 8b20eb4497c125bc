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
_START = 8  # samples
_STEEPEST_START = 20.0  # times the noise


def pulse_free(records: Records) -> Array:
    """Which records swing hardly further after their trigger than before it, and lie on no tall tail."""
    headers = records.headers
    place = np.arange(records.samples.shape[1], dtype=np.int16)
    signed = (records.samples - records.samples[:, :1]).view(np.int16)
    levels = np.abs(signed).view(np.uint16)
    before = headers["presamples"].astype(np.intp) * 7 // 8
    early = (levels * (place < before.astype(np.int16)[:, None])).max(axis=1)
    late = (levels * (place < headers["samples"].astype(np.int16)[:, None])).max(axis=1)
    # A small pulse on a tall tail also swings little further, but the tail is smooth, and is no noise.
    start = signed[:, :_START].astype(float)
    noise = np.abs(np.diff(start, 2)).mean(axis=1)
    level = np.ptp(start, axis=1) <= _STEEPEST_START * np.maximum(noise, 1)
    return (before >= _START) & (late <= _QUIET_SWING * np.maximum(early, 1)) & level


def _file_header(first: Array) -> bytes:
    return ljh3.encode_header(int(first["index"]), float(f"{first['sample_period_s']:.7g}"))


class Capture:
    """It takes no more once `limit_bytes` are on disk, or the disk refuses."""

    def __init__(self, folder: Path, limit_bytes: int) -> None:
        self.folder = folder
        self._limit = limit_bytes
        self.bytes = 0
        self.left_out = 0
        self.counts: collections.Counter[tuple[str, int]] = collections.Counter()  # by kind and channel
        self._buffers: dict[tuple[str, int], bytearray] = collections.defaultdict(bytearray)
        self._buffered = 0
        self._full = False
        for kind in ("pulses", "noise"):
            (folder / kind).mkdir(parents=True)

    def add(self, numbers: Array, records: Records) -> None:
        """`numbers` are the records' channels."""
        if self._full or not len(records):
            self.left_out += len(records)
            return
        records = Records(
            records.headers, records.samples[:, : records.headers["samples"].max(initial=_START)]
        )
        encoded = ljh3.encode_each(records.headers, records.samples)
        kinds = np.where(pulse_free(records), "noise", "pulses").tolist()
        for row, (file, data) in enumerate(
            zip(zip(kinds, numbers.tolist(), strict=True), encoded, strict=True)
        ):
            count = self.counts[file]
            if file[0] == "noise" and count >= _MOST_NOISE_RECORDS:
                continue
            head = b"" if count else _file_header(records.headers[row])
            size = len(head) + len(data)
            if self.bytes + size > self._limit:
                self._stop(f"it has reached its limit of {self._limit / 1e9:.3g} GB")
                self.left_out += len(records) - row
                break
            self._buffers[file] += head + data
            self.counts[file] += 1
            self.bytes += size
            self._buffered += size
        # The file that has waited longest goes first, so that no one call takes long.
        while self._buffered > _BUFFER_BYTES:
            self._write(next(iter(self._buffers)))

    def _stop(self, why: str) -> None:
        if not self._full:
            log.warning("the capture takes no more records, since %s", why)
        self._full = True

    def _write(self, file: tuple[str, int]) -> None:
        kind, number = file
        data = self._buffers.pop(file)
        self._buffered -= len(data)
        try:
            with open(f"{self.folder}/{kind}/{kind}_chan{number}.ljh3", "ab") as output:
                output.write(data)
        except OSError as error:
            self._stop(f"{self.folder} cannot be written: {error.strerror}")
            self._buffers.clear()
            self._buffered = 0

    def flush(self) -> None:
        while self._buffers:
            self._write(next(iter(self._buffers)))

    def channels(self, kind: str, least: int = 1) -> set[int]:
        return {number for (own, number), count in self.counts.items() if own == kind and count >= least}

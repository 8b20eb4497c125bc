"""Publishing LJH files as Dastard would: in bursts, with summaries and status."""

import contextlib
import itertools
import logging
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import zmq

from tangentd.errors import TangentdError
from tangentd.formats import dastard
from tangentd.formats.ljh import RecordFile
from tangentd.formats.runs import States
from tangentd.records import Array
from tangentd.replay.ports import StatusPorts
from tangentd.transport.sockets import Context, Socket, bind, split_address, tcp

log = logging.getLogger(__name__)

BLOCK_S = 0.05
_DEFAULT_PASS_S = 10.0
_DEFAULT_MAX_RATE = 20_000.0
_SETTLE_S = 0.5  # subscribers connect their sockets one by one
_READ_AHEAD = 64
_HIGH_WATER_MARK = 100_000  # unlike Dastard's, large enough that a replay loses nothing
_LINGER_S = 10.0


@dataclass(frozen=True)
class Pace:
    """`speed` times real time, or `rate` records a second; else real time, but at most 10 s a pass."""

    speed: float | None = None
    rate: float | None = None
    loop: bool = False
    wait: bool = True


class _Cursor:
    """Reads one file in order, a little at a time."""

    def __init__(self, file: RecordFile, index: int) -> None:
        self._file = file
        self._index = index
        self._start = 0
        self._headers, self._samples = file.read(0, 0)

    def take(self, start: int, count: int) -> tuple[Array, Array]:
        if not self._start <= start <= start + count <= self._start + len(self._headers):
            self._start = start
            self._headers, self._samples = self._file.read(start, start + max(count, _READ_AHEAD))
            self._headers["index"] = self._index
        rows = slice(start - self._start, start - self._start + count)
        return self._headers[rows].copy(), self._samples[rows]


def _indices(files: Sequence[RecordFile]) -> list[int]:
    assumed = dastard.assumed_indices({file.channel: file.index for file in files})
    free = (index for index in range(dastard.INDICES) if index not in set(assumed.values()))
    return [assumed[file.channel] if file.channel in assumed else next(free) for file in files]


class Replay:
    """Binds at once; `run` publishes. Status goes on Dastard's neighbouring ports, where those are free."""

    def __init__(
        self,
        files: Sequence[RecordFile],
        address: str,
        states: States | None,
        stack: contextlib.ExitStack,
        *,
        status: bool = True,
    ) -> None:
        self._files = files
        self._states = states
        self._indices = _indices(files)
        self.stop = threading.Event()
        self._context: Context = zmq.Context()
        stack.callback(lambda: self._context.destroy(0 if self.stop.is_set() else None))
        self._records = self._publisher(zmq.XPUB)
        self.endpoint = bind(self._records, address, "records", _LINGER_S)
        self._summaries: Socket | None = None
        self._status: StatusPorts | None = None
        self.base_port: int | None = None
        if status and self.endpoint.startswith("tcp://"):
            self._bind_neighbours(stack)
        stamps = [np.concatenate([h[["time_ns", "frame"]] for h, _ in file.chunks()]) for file in files]
        # A clock that steps back must not reorder a file.
        self._times = [np.maximum.accumulate(stamp["time_ns"]) for stamp in stamps]
        self.count = sum(file.count for file in files)

    def _publisher(self, kind: int) -> Socket:
        sock = self._context.socket(kind)
        sock.sndhwm = _HIGH_WATER_MARK
        sock.rcvhwm = 0
        return sock

    def _bind_neighbours(self, stack: contextlib.ExitStack) -> None:
        host, port = split_address(self.endpoint)
        base = port - dastard.RECORD_PORT
        try:
            self._status = StatusPorts(self._context, host, base, stack)
            summaries = self._publisher(zmq.PUB)
            bind(summaries, tcp(host, base + dastard.SUMMARY_PORT), "summaries", _LINGER_S)
            self._summaries = summaries
            self.base_port = base
        except TangentdError as error:
            log.warning("%s; records are published all the same", error)

    def _tell(self, topic: str, body: object) -> None:
        if self._status:
            self._status.publish(topic, body)

    def _announce(self) -> None:
        names = [f"unused{index}" for index in range(max(self._indices) + 1)]
        for file, index in zip(self._files, self._indices, strict=True):
            names[index] = f"chan{file.channel}"
        self._tell("CHANNELNAMES", names)
        self._tell_source(running=True)
        self._tell("WRITING", {"Active": self._states is not None, "ExperimentStateLabel": ""})

    def _tell_source(self, running: bool) -> None:
        geometry = self._files[0].geometry
        sizes = {
            "Nchannels": max(self._indices) + 1,
            "Nsamples": geometry.samples,
            "Npresamp": geometry.presamples,
        }
        self._tell("STATUS", {"Running": running, "SourceName": "tangentd replay", **sizes})

    def _tell_state(self, label: str, time_ns: int) -> None:
        """Dastard tells of a run's start and end only by `WRITING`, and of others only by `STATELABEL`."""
        if label in ("START", "STOP", ""):
            label, active = label.replace("STOP", ""), label != "STOP"
            self._tell(
                "WRITING",
                {"Active": active, "ExperimentStateLabel": label, "ExperimentStateLabelUnixNano": time_ns},
            )
        else:
            self._tell("STATELABEL", label)

    def _await_subscribers(self) -> None:
        last = None
        while not self.stop.is_set() and (last is None or time.monotonic() - last < _SETTLE_S):
            if self._status:
                self._status.answer()
            if self._records.poll(20):
                self._records.recv()
                last = time.monotonic()

    def _blocks(self, pace: Pace) -> Iterator[tuple[int, Array]]:
        """For each block of one pass: the data's time at its end, and each file's records up to then."""
        times = np.sort(np.concatenate(self._times))
        span_s = float(times[-1] - times[0]) * 1e-9
        rate = pace.rate
        if (
            rate is None
            and pace.speed is None
            and not len(times) / _DEFAULT_MAX_RATE <= span_s <= _DEFAULT_PASS_S
        ):
            rate = min(_DEFAULT_MAX_RATE, len(times) / max(min(span_s, _DEFAULT_PASS_S), BLOCK_S))
        owners = np.repeat(np.arange(len(self._times)), [len(own) for own in self._times])
        owners = owners[np.argsort(np.concatenate(self._times), kind="stable")]
        sent = 0
        totals = np.zeros(len(self._times), np.intp)
        for block in itertools.count(1):
            if rate is None:
                end_ns = min(int(times[0]) + round(block * BLOCK_S * (pace.speed or 1) * 1e9), int(times[-1]))
                upto = int(np.searchsorted(times, end_ns, side="right"))
            else:
                upto = min(len(times), int(np.ceil(block * BLOCK_S * rate)))
                end_ns = int(times[upto - 1])
            totals = totals + np.bincount(owners[sent:upto], minlength=len(totals))
            yield end_ns, totals
            if (sent := upto) == len(times):
                return

    def run(self, pace: Pace, progress: Callable[[int], object] = lambda count: None) -> int:
        """Publish until the files end or `stop` is set. Returns how many records were sent."""
        self._announce()
        if pace.wait:
            self._await_subscribers()
        cursors = [_Cursor(file, index) for file, index in zip(self._files, self._indices, strict=True)]
        first_ns = min(int(t[0]) for t in self._times)
        last_ns = max(int(t[-1]) for t in self._times)
        counts = np.zeros(max(self._indices) + 1, np.int64)
        window_ns = first_ns - 1000
        due = reported = time.monotonic()
        total = 0
        state = ""
        block_ns = round(BLOCK_S * (pace.speed or 1) * 1e9)
        lap_ns = (
            max(1, -((first_ns - last_ns) // block_ns)) + 2
        ) * block_ns  # its blocks, and a pause of two
        for lap in itertools.count() if pace.loop else [0]:
            # Each lap follows on from the last, so that time and frames never step back.
            shift_ns = lap * lap_ns
            shift_frames = round(1e-9 * shift_ns / self._files[0].geometry.sample_period_s)
            due += 2 * BLOCK_S * (lap > 0)
            before = np.zeros(len(cursors), np.intp)
            for end_ns, after in self._blocks(pace):
                if self.stop.wait(max(0, due - time.monotonic())):
                    return total
                due = max(due + BLOCK_S, time.monotonic() - 1)
                if self._states and (label := self._states.label_at(end_ns)) != state:
                    self._tell_state(state := label, end_ns + shift_ns)
                for number in np.flatnonzero(after > before):
                    headers, samples = cursors[number].take(before[number], after[number] - before[number])
                    headers["time_ns"] += shift_ns
                    headers["frame"] += shift_frames
                    self._send(headers, samples)
                counts[self._indices] += after - before
                total += int((after - before).sum())
                progress(total)
                before = after
                if self._status:
                    self._status.answer()
                if time.monotonic() - reported >= 1 and end_ns + shift_ns > window_ns:
                    self._tell(
                        "TRIGGERRATE",
                        dastard.TriggerCounts(
                            end_ns + shift_ns, end_ns + shift_ns - window_ns, counts
                        ).encode(),
                    )
                    self._tell("ALIVE", {"Running": True})
                    counts[:] = 0
                    window_ns = end_ns + shift_ns
                    reported = time.monotonic()
        # Status overtakes records, so leave the last of them time to arrive under this run's state.
        self.stop.wait(_SETTLE_S)
        self._tell_source(running=False)
        return total

    def _send(self, headers: Array, samples: Array) -> None:
        for header, row in zip(headers, samples, strict=True):
            self._records.send_multipart((header.tobytes(), row[: header["samples"]].tobytes()))
        if self._summaries:
            for summary in dastard.summarise(headers, samples):
                self._summaries.send_multipart((summary.tobytes(), b""))

"""Feeding a service, or a rival, and timing what comes back."""

import contextlib
import subprocess
import sys
import time
from dataclasses import dataclass

import msgpack
import numpy as np
import psutil
import zmq

import harness
import rivals
from workload import TRACK

IN_FLIGHT = 40_000  # records sent but not yet answered for: enough to saturate, too few to overflow
RATE, BURST_S = 20_000, 0.05


@dataclass(frozen=True)
class Case:
    """`program` is "compiled", "numpy", or one of `rivals`. Crowded streams are tracked."""

    program: str
    channels: int
    stream: str = "lone"
    shards: int = 1
    release: str = ""


class Rig:
    """A feed, the program, and a socket with its output."""

    def __init__(self, workload, case, stack):
        bank = workload.bank(case.stream, case.channels, "0.1" if case.program == "plain" else case.release)
        self.stream = workload.stream(case.stream, case.channels, case.shards)
        self.feed = stack.enter_context(contextlib.closing(harness.Feed(harness.free_port())))
        if case.program in ("compiled", "numpy"):
            flags = (
                "--shard",
                f"0/{case.shards}",
                *("--kernel", case.program) * (case.release != "0.1"),
                *TRACK * (case.stream != "lone"),
            )
            environment = workload.environment(case.release)
            self.service = harness.Service(bank, "--source", self.feed.endpoint, *flags, env=environment)
            events = stack.enter_context(contextlib.closing(self.service)).events
            popen = self.service.popen
        else:
            events = harness.local(harness.free_port())
            command = [sys.executable, rivals.__file__, case.program, bank, self.feed.endpoint, events]
            stack.callback((popen := stack.enter_context(subprocess.Popen(command))).kill)
        self._process = psutil.Process(popen.pid)
        self.output = stack.enter_context(zmq.Context.instance().socket(zmq.SUB))
        self.output.rcvhwm = 0
        self.output.subscribe(b"events")
        self.output.connect(events)
        self.feed.await_indices(range(0, case.channels, case.shards))
        time.sleep(0.5)

    def send(self, count):
        send, sock = zmq.backend.Socket.send, self.feed.socket  # the publisher must not be the bottleneck
        for header, payload in self.stream.messages(count):
            send(sock, header, 2)
            send(sock, payload)

    def cpu_s(self):
        """The processor time that the whole program has taken so far."""
        return sum(self._process.cpu_times()[:2])

    def saturated(self, seconds=3.0):
        """Records a second, and the program's processor time for each, in µs."""
        sent, done, marks, start = 0, 0, [], time.perf_counter()
        while time.perf_counter() - start < seconds + 1:
            if sent - done < IN_FLIGHT:
                self.send(1000)
                sent += 1000
            while self.output.poll(0 if sent - done < IN_FLIGHT else 1000):
                done += msgpack.unpackb(self.output.recv_multipart()[1])["count"]
                if time.perf_counter() - start > 1:
                    marks.append((time.perf_counter(), done, self.cpu_s()))
        times, counts, spent = np.transpose(marks)
        return np.polyfit(times, counts, 1)[0], 1e6 * np.polyfit(counts, spent, 1)[0]

    def waits_ms(self, seconds, interval_s=BURST_S, rate=RATE):
        """Send in blocks. Each record's time is that of its sending."""
        send, sock, size = zmq.backend.Socket.send, self.feed.socket, round(rate * interval_s)
        waits, start = [], time.monotonic()
        for block in range(round(seconds / interval_s)):
            for header, payload in self.stream.messages(size):
                send(sock, header[:20] + time.monotonic_ns().to_bytes(8, "little") + header[28:], 2)
                send(sock, payload)
            while (left := start + (block + 1) * interval_s - time.monotonic()) > 0 or self.output.poll(0):
                if self.output.poll(max(1, int(1000 * left))):
                    now, columns = (
                        time.monotonic_ns(),
                        msgpack.unpackb(self.output.recv_multipart()[1])["columns"],
                    )
                    waits.append(
                        ((now - np.frombuffer(columns["time_ns"]["data"], "<i8")) / 1e6).astype("f4")
                    )
        return np.concatenate(waits)


def saturated(workload, case):
    with contextlib.ExitStack() as stack:
        return Rig(workload, case, stack).saturated()


def worst_wait_ms(workload, case, interval_s=BURST_S, rate=RATE):
    """The 99th percentile, from send to receipt."""
    with contextlib.ExitStack() as stack:
        (rig := Rig(workload, case, stack)).waits_ms(2, interval_s, rate)
        return np.quantile(rig.waits_ms(10, interval_s, rate), 0.99)


def paced_costs(workload, case, rate, interval_s=BURST_S, seconds=6):
    """At a steady rate: the share of a core that the service takes, and the median and 99% waits in ms."""
    with contextlib.ExitStack() as stack:
        (rig := Rig(workload, case, stack)).waits_ms(2, interval_s, rate)
        before, start = rig.cpu_s(), time.monotonic()
        waits = rig.waits_ms(seconds, interval_s, rate)
        return (rig.cpu_s() - before) / (time.monotonic() - start), *np.quantile(waits, [0.5, 0.99])

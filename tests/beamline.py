"""Event streams in real time, as a service would publish them, for the IOC's tests and benchmarks."""

import secrets
import threading
import time

import numpy as np
from caproto.threading.client import Context

from harness import FakeDastard, Feed, Process, free_port, wait_for
from tangentd import EVENT_DTYPE, EventBatch
from tangentd.formats.dastard import TriggerCounts
from tangentd.formats.ljh import open_ljh
from tangentd.formats.messages import Heartbeat, encode_events
from tangentd.formats.notices import Progress

BLOCK_NS = 50_000_000


class Beam:
    """One shard. Photons come evenly, and are published in blocks, `late_s` after each block's end.

    `energy` maps their true times in ns to energies.
    """

    def __init__(self, rate=2000, clock_s=0.0, late_s=0.05, held_s=0.0, progress=True):
        self.feed, self.session, self.bank, self.skip = Feed(free_port()), secrets.token_hex(4), "bank", 0
        self.rate, self.clock_s, self.late_s, self.held_s, self.progress = (
            rate,
            clock_s,
            late_s,
            held_s,
            progress,
        )
        self.energy = lambda times: np.full(len(times), 500.5)
        self._stop, self._thread = threading.Event(), threading.Thread(target=self._run)
        self._thread.start()

    def _run(self):
        start, sequence, offset, beat = time.time_ns(), 0, 0, 0
        while not self._stop.wait(0.005):
            while time.time_ns() > start + BLOCK_NS + 1e9 * (self.late_s + self.held_s):
                count = self.rate * BLOCK_NS // 10**9
                times, start = start + np.arange(count) * BLOCK_NS // max(count, 1), start + BLOCK_NS
                events = np.zeros(count, EVENT_DTYPE)
                events["time_ns"], events["energy"] = times + round(1e9 * self.clock_s), self.energy(times)
                for some in np.array_split(events, count // 1024 + 1) if count else ():
                    waited_s = self.held_s if self.progress else None
                    batch = EventBatch(some, self.session, sequence, self.bank, "", offset, waited_s=waited_s)
                    sequence, offset, skipped, self.skip = sequence + 1, offset + len(some), self.skip, 0
                    self.feed.send([(b"events", encode_events(batch))] * (not skipped))
            envelope = self.session, 0, self.bank, "", sequence, offset
            if self.progress:
                self.feed.send([(b"progress", Progress(*envelope, self.held_s, 0, True).encode())])
            if beat != (beat := int(time.time())):
                self.feed.send([(b"heartbeat", Heartbeat(*envelope).encode())])

    def close(self):
        self._stop.set()
        self._thread.join()
        self.feed.close()


class Client:
    def __init__(self, ioc):
        self.prefix, self._context, self._kept = ioc.prefix, Context(timeout=30), []

    def pv(self, name):
        return self._context.get_pvs(self.prefix + name)[0]

    def get(self, name):
        data = self.pv(name).read().data
        return (
            data.tobytes().decode().strip("\0")
            if getattr(data, "itemsize", 0) == 1
            else data[0]
            if len(data) == 1
            else data
        )

    def put(self, **values):
        for name, value in values.items():
            reply = self.pv(name.replace("_dot_", ".")).write([value])
        return reply.status.success

    def severity(self, name):
        return self.pv(name).read(data_type="time").metadata.severity

    def monitor(self, name, seen):
        def note(subscription, response):
            seen.append((name, response.data.sum(), response.metadata.severity))

        self._kept.append(note)
        self.pv(name).subscribe(data_type="time").add_callback(note)
        wait_for(lambda: any(entry[0] == name for entry in seen))

    def count_through(self, change, seconds):
        """Take one point, and make a `change` while it counts."""
        done = []
        self.put(mca1_dot_PRTM=seconds)
        self.pv("mca1EraseStart").write([1], wait=False, callback=done.append)
        wait_for(lambda: self.get("mca1.ACQG"))
        change()
        wait_for(lambda: done)

    def point(self, seconds=0.2):
        """Its counts, and its faults."""
        self.put(mca1_dot_PRTM=seconds, mca1EraseStart=1)
        faults = self.get("mca1Faults")
        assert bool(faults) == bool(self.severity("mca1.VAL")) == bool(self.get("mca1.SEVR"))
        return self.get("mca1.VAL").sum(), faults

    def healthy(self):
        wait_for(lambda: self.get("HEALTH") == 2 and self.get("RATE"))
        return self

    def close(self):
        self._context.disconnect()


class Readout:
    """Dastard, in real time, with evenly spaced pulses from a file for each channel."""

    RATE = 100

    def __init__(self, files, rows):
        """Each channel goes round its own `rows`."""
        names = [f"chan{number + 1}" for number in range(len(files))]
        self.dastard = FakeDastard(free_port(), [("CHANNELNAMES", names)])
        self.dead, self.frozen, self.spoilt, self.beats, self._words = set(), False, False, 0, []
        self._runs = [open_ljh(file).read() for file in files]
        self._rows = rows
        self._stop, self._thread = threading.Event(), threading.Thread(target=self._run)
        self._thread.start()

    def say(self, topic, body):
        self._words.append((topic, body))

    def _run(self):
        first = tick = time.time_ns() // 10**7
        counts = np.zeros(len(self._runs), int)  # so that no record seems to be lost
        while not self._stop.wait(0.03) and not self.frozen:
            while (tick := tick + 1) * 10**7 < time.time_ns():
                for index in set(range(len(counts))) - self.dead:
                    row = self._rows[index][[tick % len(self._rows[index])]]
                    headers, samples = (part[row] for part in self._runs[index])
                    headers["time_ns"], headers["frame"] = tick * 10**7, (tick - first) * 1562.5
                    self.dastard.records.send([(headers.tobytes(), samples[0, int(self.spoilt) :].tobytes())])
                if tick % 100 == 0 and self.dastard.calls:
                    self.say("TRIGGERRATE", TriggerCounts(tick * 10**7, 10**9, counts).encode())
                    self.beats += 1
            tick -= 1
            while self._words and self.beats > 1:
                self.dastard.tell(*self._words.pop(0))

    def close(self):
        self._stop.set()
        self._thread.join()
        self.dastard.close()


class Ioc(Process):
    def __init__(self, *streams, flags=(), prefix=None, **options):
        self.prefix = prefix or f"XF:{{TES:{secrets.token_hex(3)}}}"
        super().__init__("ioc", "--prefix", self.prefix, "--events", ",".join(streams), *flags, **options)
        self.wait_for_log("ready")

"""Event streams in real time, as a service would publish them, for the IOC's tests and benchmarks."""

import secrets
import threading
import time

import numpy as np

from harness import Feed, Process, free_port
from tangentd import EVENT_DTYPE, EventBatch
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


class Ioc(Process):
    def __init__(self, *streams, flags=()):
        self.prefix = f"XF:{{TES:{secrets.token_hex(3)}}}"
        super().__init__("ioc", "--prefix", self.prefix, "--events", ",".join(streams), *flags)
        self.wait_for_log("ready")

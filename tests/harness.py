"""Real processes and sockets on loopback, for tests and benchmarks."""

import base64
import contextlib
import dataclasses
import itertools
import json
import os
import socket
import socketserver
import subprocess
import sys
import tempfile
import threading
import time

import numpy as np
import zmq

from tangentd import EVENT_DTYPE, Bank, Control, ControlError, Subscriber
from tangentd.formats.dastard import parse_records
from tangentd.formats.ljh import open_ljh

PROGRAM = [sys.executable, "-m", "tangentd"]
# `learn` and the IOC's calibration take the lowest priority, at which other tests would starve them.
UNYIELDING = [
    sys.executable,
    "-c",
    "import os, sys, tangentd.cli; os.nice = os.setpriority = lambda *_: 0; sys.exit(tangentd.cli.main())",
]
PATIENCE_S = 30
# Below the ports that the system hands to outgoing connections, so that none is taken before it is bound.
# Each of pytest's workers has its own, since a port is anyone's until its process has started.
_WORKER = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
_WORKERS = int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", "1"))
_PORTS = itertools.cycle(np.roll(np.arange(12000, 32000, 8)[_WORKER::_WORKERS], os.getpid() * 37).tolist())


def free_port():
    """The first of eight free ports."""
    for base in _PORTS:
        with contextlib.suppress(OSError), contextlib.ExitStack() as stack:
            for port in range(base, base + 8):
                stack.enter_context(socket.socket()).bind(("127.0.0.1", port))
            return base


def local(port):
    return f"tcp://127.0.0.1:{port}"


def wait_for(condition, timeout=PATIENCE_S):
    """A long wait asks less often, since each question may take time from the process that it waits for."""
    start = time.monotonic()
    while not (value := condition()):
        waited = time.monotonic() - start
        assert waited < timeout, "timed out waiting for a condition"
        time.sleep(min(0.01 + waited / 50, 0.05))
    return value


def run(*arguments):
    return subprocess.run([*PROGRAM, *map(str, arguments)], capture_output=True, text=True, timeout=300)


def cloned(bank, count):
    """A bank of `count` channels, numbered from 1 at indices from 0, that takes `bank`'s filters in turn."""
    originals = itertools.cycle(bank.channels.values())
    channels = {n: dataclasses.replace(next(originals), channel=n, index=n - 1) for n in range(1, count + 1)}
    return Bank(channels, {}, bank.provenance)


def messages(path, count=None, **fields):
    """A file's records as Dastard's two frames, with some header fields replaced."""
    headers, samples = open_ljh(path).read(0, count)
    for name, value in fields.items():
        headers[name] = value
    return [(header.tobytes(), row.tobytes()) for header, row in zip(headers, samples, strict=True)]


def captured(data, name):
    return [json.loads(line) for line in (data / "dastard" / name).read_text().splitlines()]


def captured_frames(data, name):
    return [[base64.b64decode(frame) for frame in message["frames"]] for message in captured(data, name)]


def parsed(many, width):
    """The records and faults among messages whose first frames are 36 bytes long."""
    headers = np.frombuffer(b"".join(header for header, _ in many), np.uint8).reshape(-1, 36)
    samples = b"".join(payload[: 2 * width].ljust(2 * width, b"\0") for _, payload in many)
    lengths = np.array([len(payload) for _, payload in many], int)
    return parse_records(headers, np.frombuffer(samples, "<u2").reshape(-1, width), lengths)


class Process:
    """A `tangentd` command in the background."""

    def __init__(self, *arguments, program=PROGRAM, **options):
        self._log = tempfile.TemporaryFile("a+")  # noqa: SIM115
        self.popen = subprocess.Popen(
            [*program, *map(str, arguments)], stdout=self._log, stderr=self._log, **options
        )

    @property
    def log(self):
        return os.pread(self._log.fileno(), 1 << 24, 0).decode()

    def wait_for_log(self, text):
        wait_for(lambda: text in self.log or self.popen.poll() is not None)
        assert text in self.log, self.log

    def end(self, number):
        self.popen.send_signal(number)
        return self.popen.wait(PATIENCE_S)

    def close(self):
        self.popen.kill()
        self.popen.wait()
        log = self.log
        self._log.close()
        assert "Traceback" not in log, log


class Learner(Process):
    def __init__(self, *flags):
        super().__init__("learn", *flags, program=UNYIELDING)


class Service(Process):
    def __init__(self, bank, *flags, keys=None, **options):
        port = free_port()
        self.events, self.control = local(port), Control(local(port + 1), keys=keys, timeout=PATIENCE_S)
        super().__init__(
            "serve",
            "--bank",
            bank,
            "--publish",
            self.events,
            "--control",
            self.control.endpoint,
            *flags,
            **options,
        )

    def status(self):
        status = self.control.status()
        records = status["records"]
        assert records["received"] == sum(
            records[fate] for fate in ("published", "rejected", "dropped", "queued")
        )
        return status

    def settled(self, received):
        """The status once `received` messages have come and none is queued."""

        def ready():
            status = self.status()
            return status["records"]["received"] >= received and not status["records"]["queued"] and status

        return wait_for(ready)

    def refusal(self, *arguments, **fields):
        try:
            self.control.request(*arguments, **fields)
        except ControlError as error:
            return str(error)
        raise AssertionError("the request was accepted")


class Listener(Subscriber):
    def ready(self):
        wait_for(lambda: self.receive(0.01) is None and None not in self.silence().values())
        return self

    def batches(self, count):
        batches = []
        while count > 0:
            batches.append(self.receive(PATIENCE_S))
            assert batches[-1], f"{count} events never came"
            count -= len(batches[-1].events)
        return batches

    def events(self, count):
        return np.concatenate([np.empty(0, EVENT_DTYPE), *(batch.events for batch in self.batches(count))])


class Feed:
    """A publisher that knows who has subscribed."""

    def __init__(self, port, high_water_mark=0):
        self.endpoint, self._context, self.prefixes = local(port), zmq.Context(), set()
        self.socket = self._context.socket(zmq.XPUB)
        self.socket.sndhwm, self.socket.rcvhwm, self.socket.linger = high_water_mark, 0, 0
        self.socket.bind(self.endpoint)

    def await_prefixes(self, prefixes):
        def subscribed():
            while self.socket.poll(0):
                message = self.socket.recv()
                (self.prefixes.add if message[0] else self.prefixes.discard)(message[1:])
            return self.prefixes >= set(prefixes)

        wait_for(subscribed)

    def await_indices(self, indices):
        self.await_prefixes([index.to_bytes(2, "little") for index in indices])

    def send(self, many):
        for frames in many:
            self.socket.send_multipart(frames)

    def close(self):
        self._context.destroy(linger=0)


class FakeDastard:
    """Dastard's four ports. `calls` holds every request that its control port got."""

    def __init__(self, base, repeated=()):
        self.address, self.calls, self.repeated = f"127.0.0.1:{base}", [], list(repeated)
        fake = self

        class Handler(socketserver.StreamRequestHandler):
            def handle(self):
                for line in self.rfile:
                    fake.calls.append(json.loads(line))
                    self.wfile.write(b'{"id":1,"result":false,"error":null}\n')

        class Server(socketserver.ThreadingTCPServer):
            allow_reuse_address = daemon_threads = True

        self._server = Server(("127.0.0.1", base), Handler)
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()
        self.status, self.records, self.summaries = Feed(base + 1), Feed(base + 2), Feed(base + 4)

    def tell(self, topic, body):
        self.status.send([(topic.encode(), json.dumps(body).encode())])

    def answer(self):
        """Wait to be asked, and then repeat the status."""
        wait_for(lambda: self.calls)
        self.status.await_prefixes([b"CHANNELNAMES"])
        for topic, body in self.repeated:
            self.tell(topic, body)

    def close(self):
        self._server.shutdown()
        self._server.server_close()
        for feed in (self.status, self.records, self.summaries):
            feed.close()

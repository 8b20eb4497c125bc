"""Speed and memory. Run `python tests/benchmarks/speed.py [--write] [PART ...]`; see docs/performance.md."""

import argparse
import contextlib
import os
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"
sys.path.insert(0, str(Path(__file__).parents[1]))

import msgpack
import numpy as np
import psutil
import zmq

import harness
import rivals
from host import Host, stolen_since
from tables import markdown, met, publish
from tangentd import EVENT_DTYPE, EventBatch, build_bank, load_bank, save_bank
from tangentd.consumers.counting.spectra import Selection
from tangentd.consumers.viewer.board import Board
from tangentd.filtering.engine import Engine
from tangentd.formats.ljh import open_ljh
from tangentd.formats.messages import decode_events
from tangentd.simulation.runs import K_ALPHA, Simulation

LINES = [line.name for line in K_ALPHA]
DETECTORS = 4
IN_FLIGHT = 40_000  # records sent but not yet answered for: enough to saturate, too few to overflow
REPEATS = 7
RATE, BURST_S = 20_000, 0.05


class Workload:
    """Banks built from simulated runs with drift, and unseen records, interleaved by channel."""

    def __init__(self, folder):
        self.folder = folder
        Simulation(channels=DETECTORS, pulses=4000, drift=1e-3, pileup=0.02).write(folder / "calibration")
        Simulation(channels=DETECTORS, pulses=1000, drift=1e-3, pileup=0.02, noise_records=1, seed=1).write(
            folder / "run"
        )
        bank = build_bank(folder / "calibration/pulses", folder / "calibration/noise", LINES)
        for channels in (240, 1000):
            save_bank(harness.cloned(bank, channels), self.bank(channels))

    def bank(self, channels):
        return self.folder / f"{channels}.bank"

    def messages(self, channels, count=12_000):
        files = [open_ljh(path).read() for path in sorted((self.folder / "run/pulses").iterdir())]
        made = []
        for number in range(count):
            headers, samples = files[number % channels % DETECTORS]
            header = headers[number // DETECTORS % len(headers)].copy()
            header["index"], header["frame"] = number % channels, number // channels
            made.append((header.tobytes(), samples[number // DETECTORS % len(headers)].tobytes()))
        return made


@contextlib.contextmanager
def consumer(kind, bank, channels):
    """A feed, a socket with the consumer's output, and the consumer's process."""
    with contextlib.ExitStack() as stack:
        feed = stack.enter_context(contextlib.closing(harness.Feed(harness.free_port())))
        if kind == "service":
            process = stack.enter_context(
                contextlib.closing(harness.Service(bank, "--source", feed.endpoint))
            )
            events = process.events
        else:
            events = harness.local(harness.free_port())
            process = stack.enter_context(
                subprocess.Popen([sys.executable, rivals.__file__, kind, bank, feed.endpoint, events])
            )
            stack.callback(process.kill)
        output = stack.enter_context(zmq.Context.instance().socket(zmq.SUB))
        output.rcvhwm = 0
        output.subscribe(b"events")
        output.connect(events)
        feed.await_indices(range(channels))
        time.sleep(0.5)
        yield feed, output, process


def sender(feed):
    send, sock = zmq.backend.Socket.send, feed.socket  # the publisher must not be the bottleneck

    def send_all(many):
        for header, payload in many:
            send(sock, header, 2)
            send(sock, payload)

    return send_all


def saturated_rate(kind, workload, channels, seconds=3.0):
    many = workload.messages(channels)
    with consumer(kind, workload.bank(channels), channels) as (feed, output, _):
        send, sent, done, marks = sender(feed), 0, 0, []
        start = time.perf_counter()
        while time.perf_counter() - start < seconds + 1:
            if sent - done < IN_FLIGHT:
                send(many[sent % len(many) :][:1000])
                sent += 1000
            while output.poll(0 if sent - done < IN_FLIGHT else 1000):
                done += msgpack.unpackb(output.recv_multipart()[1])["count"]
                if time.perf_counter() - start > 1:
                    marks.append((time.perf_counter(), done))
        return np.polyfit(*np.transpose(marks), 1)[0]


def throughput(workload, host):
    runs = [("plain", 240), ("drain", 240), ("service", 240), ("service", 1000), ("unfiltered", 240)]
    rates = np.array(
        [
            [host.undisturbed(saturated_rate, kind, workload, channels) for kind, channels in runs]
            for _ in range(REPEATS)
        ]
    ).T
    plain, drain, small, large, free = rates
    names = (
        "(a) plain service, 240 channels",
        "(b) drain only, 240 channels",
        "tangentd, 240 channels",
        "tangentd, 1000 channels",
    )
    rows = [
        (name, f"{np.median(rate):,.0f} records/s", "", "") for name, rate in zip(names, rates, strict=False)
    ]
    for name, ratio, target in (
        ("240 channels over (a)", small / plain, 5),
        ("240 channels over (b)", small / drain, 0.5),
        ("1000 channels over 240", large / small, 0.7),
    ):
        rows.append(
            (
                name,
                f"{np.median(ratio):.2f} ({ratio.min():.2f} to {ratio.max():.2f})",
                f"at least {target}",
                met(np.median(ratio) >= target),
            )
        )
    return [
        *rows,
        ("240 channels, if filtering cost nothing", f"{np.median(free / small):.2f} times the rate", "", ""),
    ]


def filtering(workload, host):
    bank = load_bank(workload.bank(240))
    engine, filters = Engine(list(bank.channels.values())), rivals.plain_filters(bank)
    many = workload.messages(240, 8192)
    records, _ = harness.parsed(many, 1024)
    slots = records.headers["index"].astype(np.intp)
    pairs = [(slot, payload) for slot, (_, payload) in zip(slots.tolist(), many, strict=True)]
    tasks = {
        "batch": (lambda: engine.filter(slots, records), len(slots)),
        "projection": (lambda: [rivals.project_one(filters, *pair) for pair in pairs], len(slots)),
        "whole": (
            lambda: [engine.filter(slots[n : n + 1], records[n : n + 1]) for n in range(300)],
            300,
        ),
    }

    def microseconds(task, count):
        start = time.perf_counter()
        task()
        return 1e6 * (time.perf_counter() - start) / count

    rounds = host.undisturbed(lambda: [[microseconds(*task) for task in tasks.values()] for _ in range(15)])
    cost = dict(zip(tasks, np.median(rounds, axis=0), strict=True))
    ratio = cost["projection"] / cost["batch"]
    return [
        ("Batches of 8192, 240 channels", f"{cost['batch']:.2f} µs a record", "", ""),
        (
            "Against a loop that only projects and takes a residual",
            f"{ratio:.1f} times as fast",
            "at least 8",
            met(ratio >= 8),
        ),
        (
            "Against the whole computation, record by record",
            f"{cost['whole'] / cost['batch']:.0f} times as fast",
            "",
            "",
        ),
    ]


def stream(feed, output, many, seconds, interval_s):
    """Send at `RATE`, stamping each record as it goes. Returns the waits until its event is back, in ms."""
    sock, send, waits, size, sent = feed.socket, zmq.backend.Socket.send, [], round(RATE * interval_s), 0
    start = time.monotonic()
    for block in range(round(seconds / interval_s)):
        for header, payload in many[sent % len(many) : sent % len(many) + size]:
            send(sock, header[:20] + time.monotonic_ns().to_bytes(8, "little") + header[28:], 2)
            send(sock, payload)
        sent += size
        while (left := start + (block + 1) * interval_s - time.monotonic()) > 0 or output.poll(0):
            if output.poll(max(1, int(1000 * left))):
                now, events = time.monotonic_ns(), decode_events(output.recv_multipart()[1]).events
                waits.append(((now - events["time_ns"]) / 1e6).astype(np.float32))
    return np.concatenate(waits)


STATUS_PROBE = """
import sys, time, msgpack, zmq
sock = zmq.Context().socket(zmq.REQ); sock.connect(sys.argv[1])
request = msgpack.packb({"command": "status"})
sock.send(request); sock.recv(); waits, end = [], time.monotonic() + float(sys.argv[2])
while (start := time.monotonic()) < end:
    sock.send(request); sock.recv(); waits.append(time.monotonic() - start); time.sleep(0.23)
print(1000 * max(waits))
"""


def _waits(kind, workload, channels, interval_s):
    """The 99th percentile in ms: from send to receipt, and within the service."""
    many = workload.messages(channels)
    with consumer(kind, workload.bank(channels), channels) as (feed, output, service):
        stream(feed, output, many, 1, interval_s)
        worst = np.quantile(stream(feed, output, many, 10, interval_s), 0.99)
        return worst, service.status()["latency_ms"]["p99"] if kind == "service" else None


def _waits_during_reloads(workload, interval_s, seconds=15):
    """As `_waits`, with the slowest `status` in ms and the usual reload in seconds."""
    many, ended, reloads = workload.messages(1000), threading.Event(), []
    with consumer("service", workload.bank(1000), 1000) as (feed, output, service):

        def reload_again_and_again():
            while not ended.is_set():
                start = time.monotonic()
                service.control.reload()
                reloads.append(time.monotonic() - start)

        stream(feed, output, many, 1, interval_s)
        reloader = threading.Thread(target=reload_again_and_again)
        reloader.start()
        asking = [sys.executable, "-c", STATUS_PROBE, service.control.endpoint, str(seconds - 1)]
        with subprocess.Popen(asking, stdout=subprocess.PIPE) as probe:
            worst = np.quantile(stream(feed, output, many, seconds, interval_s), 0.99)
            slowest = float(probe.stdout.read())
        ended.set()
        reloader.join()
        return worst, service.status()["latency_ms"]["p99"], slowest, statistics.median(reloads)


def latency(workload, host):
    def typical(*measurement):
        return np.median(np.array([host.undisturbed(*measurement) for _ in range(3)], float), axis=0)

    def row(name, outside, inside):
        return f"99% of events, {name}", f"{outside:.1f} ms ({inside:.1f})", "under 10", met(outside < 10)

    rows = []
    for pattern, interval_s in (("evenly", 0.002), ("in bursts", BURST_S)):
        for channels in (240, 1000):
            rows.append(
                row(
                    f"{channels} channels, {pattern}",
                    *typical(_waits, "service", workload, channels, interval_s),
                )
            )
        outside, inside, slowest, reload_s = typical(_waits_during_reloads, workload, interval_s)
        rows += [
            row(f"1000 channels, {pattern}, during unending reloads", outside, inside),
            ("Slowest `status` meanwhile", f"{slowest:.0f} ms", "under 50", met(slowest < 50)),
            ("One of those reloads", f"{reload_s:.1f} s", "", ""),
        ]
    floor, _ = typical(_waits, "unfiltered", workload, 1000, BURST_S)
    return [
        *rows,
        ("99% of events, 1000 channels, in bursts, if filtering cost nothing", f"{floor:.1f} ms", "", ""),
    ]


def soak(workload, host, minutes=10):
    many, sizes, total = workload.messages(1000), [], 60 * minutes * RATE
    with consumer("service", workload.bank(1000), 1000) as (feed, output, service):
        process = psutil.Process(service.popen.pid)
        idle = process.cpu_percent(10)
        before = psutil.cpu_times()
        for minute in range(minutes):
            if minute % 3 == 0:
                service.control.reload()
            stream(feed, output, many, 60, BURST_S)
            sizes.append(process.memory_info().rss / 1e6)
        host.stolen.append(stolen_since(before))
        records, soaked_peak = service.settled(total)["records"], _peak_mb(process.pid)
        flood = sender(feed)
        while service.status()["records"]["dropped"] < records["dropped"] + 200_000:
            for _ in range(5):
                flood(many)
        flooded_peak = _peak_mb(process.pid)
        stream(feed, output, many, 20, BURST_S)
        recovered = process.memory_info().rss / 1e6
    growth = np.median(sizes[-3:]) / np.median(sizes[:3]) - 1
    return [
        (
            "Resident, 1000 channels at 20,000 records/s",
            f"{max(sizes):.0f} MB",
            "under 500",
            met(max(sizes) < 500),
        ),
        (
            f"Growth from the first three minutes to the last three of {minutes}, with reloads",
            f"{growth:+.1%}",
            "flat",
            met(abs(growth) < 0.03),
        ),
        ("Records published in that soak", f"{records['published']:,} of {total:,}", "", ""),
        (
            "Peak, with two banks held during a reload",
            f"{soaked_peak:.0f} MB",
            "under 500",
            met(soaked_peak < 500),
        ),
        (
            "Peak, in a flood that overflows the queue",
            f"{flooded_peak:.0f} MB",
            "under 500",
            met(flooded_peak < 500),
        ),
        ("Resident 20 s after the flood", f"{recovered:.0f} MB", "", ""),
        ("CPU when idle", f"{idle:.1f}% of a core", "near zero", met(idle < 2)),
    ]


def _peak_mb(pid):
    fields = dict(line.split(":", 1) for line in Path(f"/proc/{pid}/status").read_text().splitlines())
    return int(fields.get("VmHWM", "0").split()[0]) * 1024 / 1e6


def measure(*arguments):
    """A command's seconds and peak memory in MB."""
    start, peak = time.perf_counter(), 0
    with subprocess.Popen([*harness.PROGRAM, *map(str, arguments)], stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            peak = max(peak, _peak_mb(process.pid))
            time.sleep(0.01)
    assert process.returncode == 0
    return time.perf_counter() - start, peak


def offline(workload, host):
    rows, folder = [], workload.folder

    def build(run, *flags):
        return host.undisturbed(
            measure,
            "build",
            "--pulses",
            run / "pulses",
            "--noise",
            run / "noise",
            "--lines",
            ",".join(LINES),
            "-o",
            run / "bank",
            *flags,
        )

    costs = {}
    for pulses in (10_000, 100_000):
        Simulation(channels=1, pulses=pulses).write(run := folder / f"one{pulses}")
        costs["build", pulses] = build(run)
        costs["apply", pulses] = host.undisturbed(
            measure, "apply", run / "bank", run / "pulses", "-o", run / "events.npy"
        )
    for command in ("build", "apply"):
        (short, small), (long, large) = costs[command, 10_000], costs[command, 100_000]
        rows.append((f"`{command}`, 10,000 pulses, with start-up", f"{short:.1f} s, {small:.0f} MB", "", ""))
        rows.append(
            (
                f"`{command}`, ten times as many",
                f"{long / short:.1f} times the time, {large / small:.2f} times the memory",
                "time at most 10",
                met(long / short <= 10),
            )
        )
    Simulation(channels=8, pulses=10_000).write(run := folder / "eight")
    rows.append(
        (
            f"`build`, 8 channels: {os.cpu_count()} cores over one",
            f"{build(run, '-j', 1)[0] / build(run)[0]:.2f} times as fast",
            "",
            "",
        )
    )
    return rows


def _viewer_share(seconds=300):
    """The share of a core that 50,000 events/s from 1000 channels take, with one page open."""
    rng, board, events = np.random.default_rng(0), Board(), np.zeros(5000, EVENT_DTYPE)
    spent = 0.0
    for tenth in range(10 * seconds):
        events["channel"] = rng.integers(1, 1001, len(events))
        events["energy"] = events["energy_optimal"] = rng.uniform(200, 10_000, len(events))
        start = time.perf_counter()
        board.add([EventBatch(events, "session", tenth, "bank")])
        if tenth % 10 == 0:
            board.histogram(Selection()), board.summary(), board.residuals(None)
        spent += time.perf_counter() - start
    return spent / seconds


def viewer(workload, host):
    share = host.undisturbed(_viewer_share)
    return [
        ("`view` at 50,000 events/s, flat spectrum", f"{share:.0%} of a core", "keeps up", met(share < 1))
    ]


PARTS = {part.__name__: part for part in (throughput, filtering, latency, offline, viewer, soak)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)} (default: all)")
    parser.add_argument("--write", action="store_true", help="put the tables into docs/performance.md")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        shared = Workload(Path(scratch))
        for part in options.parts or PARTS:
            rows = PARTS[part](shared, host := Host())
            stolen = max(host.stolen)
            rows.append(("CPU time taken by the machine's host, at most", f"{stolen:.0f}%", "", ""))
            publish(
                "performance.md", part, markdown(("Measure", "Result", "Target", ""), rows), options.write
            )

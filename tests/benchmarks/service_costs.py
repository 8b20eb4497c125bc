"""The parts of `speed` that measure the service and the viewer. Each gives a table, headings first."""

import contextlib
import functools
import itertools
import subprocess
import sys
import threading
import time

import numpy as np
import psutil

from driving import BURST_S, RATE, Case, Rig, paced_costs, saturated, worst_wait_ms
from host import peak_mb, stolen_since
from tables import spread
from tangentd import EVENT_DTYPE, EventBatch
from tangentd.consumers.counting.spectra import Selection
from tangentd.consumers.viewer.board import Board

ROUNDS, KERNELS = 3, ("compiled", "numpy")
STREAMS = {"lone": "Lone", "whole": "Crowded"}
GOAL, KEEPING_UP_MS = 100_000, 250
HEADINGS = "Measure", "Result"


def _rounds(host, measure, workload, cases, rounds=ROUNDS):
    """By case, its result in each round. A round measures every case once."""
    results = [[host.undisturbed(measure, workload, case) for case in cases] for _ in range(rounds)]
    return dict(zip(cases, np.swapaxes(results, 0, 1), strict=True))


def throughput(workload, host):
    yield "Stream", "Program", "Records/s", "Over plain"
    plain = Case("plain", 1000)
    own = [Case(kernel, 1000, stream) for stream in STREAMS for kernel in KERNELS]
    rates = {case: each[:, 0] for case, each in _rounds(host, saturated, workload, [plain, *own]).items()}
    for case, rate in rates.items():
        ratio = spread(rate / rates[plain]) if case in own else ""
        yield STREAMS[case.stream], case.program, f"{np.median(rate):,.0f}", ratio


def releases(workload, host):
    yield "1000 channels", "Records/s", "Over 0.3", "µs a record", "Quicker than 0.3"
    for stream, kernel in itertools.product(STREAMS, KERNELS):
        cases = [Case(kernel, 1000, stream, release=each) for each in ("0.3", "")]
        old, new = (each.T for each in _rounds(host, saturated, workload, cases).values())
        rate, cost = np.median(new, axis=1)
        ratios = spread(new[0] / old[0]), spread(old[1] / new[1])
        yield f"{STREAMS[stream]}, {kernel}", f"{rate:,.0f}", ratios[0], f"{cost:.1f}", ratios[1]


def small_arrays(workload, host):
    """Crowded records at 100 a second in each channel, with the kernel that `--kernel auto` would take."""
    yield "Channels", "Blocks", "Release", "Share of a core", "Median wait", "99% wait"
    for (channels, kernel), block_s in itertools.product(((8, "numpy"), (240, "compiled")), (BURST_S, 0.01)):
        cases = [Case(kernel, channels, "whole", release=each) for each in ("0.3", "")]
        measure = functools.partial(paced_costs, rate=100 * channels, interval_s=block_s)
        for case, costs in _rounds(host, measure, workload, cases, 2).items():
            share, usual, worst = np.median(costs, axis=0)
            waits = f"{usual:.1f} ms", f"{worst:.1f} ms"
            yield channels, f"{1000 * block_s:g} ms", case.release or "This", f"{share:.0%}", *waits


def shards(workload, host):
    """The first of N shards gets its share of the goal, at the pace at which it would come."""
    yield "Kernel", "Shards", "99% of events, with that many"
    for kernel, least in zip(KERNELS, (2, 6), strict=True):
        for count in range(least, 17):
            case = Case(kernel, 1000, "whole", count)
            if (
                wait := host.undisturbed(worst_wait_ms, workload, case, BURST_S, GOAL // count)
            ) < KEEPING_UP_MS:
                break
        yield kernel, count if wait < KEEPING_UP_MS else f"over {count}", f"{wait:.0f} ms"


def _cpu_of_a_batch_us(workload, case, count=1500):
    """The whole process's, when each record comes alone and is waited for."""
    with contextlib.ExitStack() as stack:
        rig = Rig(workload, case, stack)
        spent = []
        for _ in range(2):  # the first warms it up
            for _ in range(count):
                rig.send(1)
                rig.output.recv_multipart()
            spent.append(rig.cpu_s())
        return 1e6 * (spent[1] - spent[0]) / count


_ONE_RECORD = """
import sys, time, numpy as np, tangentd
from tangentd.filtering.engine import Engine
from tangentd.records import HEADER, Records
engine, given = Engine(list(tangentd.load_bank(sys.argv[1]).channels.values())), np.load(sys.argv[2])
if sys.argv[3] == "compiled":
    from tangentd.kernel.loading import load
    engine.kernel = load().filtering
records, spent = Records(given["headers"].view(HEADER), given["samples"]), []
for at, slot in enumerate(records.headers["index"].astype(np.intp)[:, None]):
    one, start = records[at : at + 1], time.perf_counter()
    engine.filter(slot, one)
    spent.append(time.perf_counter() - start)
print(1e6 * np.median(spent))
"""


def _filtering_a_batch_us(workload, case):
    stream = workload.stream(case.stream, case.channels)
    np.savez(
        path := workload.folder / "few.npz", headers=stream.headers[:2000], samples=stream.samples[:2000]
    )
    command = [
        sys.executable,
        "-c",
        _ONE_RECORD,
        workload.bank(case.stream, case.channels, case.release),
        path,
        case.program,
    ]
    return float(subprocess.check_output(command, env=workload.environment(case.release)))


def batches(workload, host):
    yield HEADINGS
    old, *own = cases = [Case("numpy", 240, release="0.1"), *(Case(kernel, 240) for kernel in KERNELS)]
    for name, measure in (("Filtering", _filtering_a_batch_us), ("The whole service", _cpu_of_a_batch_us)):
        costs = _rounds(host, measure, workload, cases, 3)
        yield f"{name}, 0.1", f"{np.median(costs[old]):.0f} µs"
        for case in own:
            yield f"{name}, {case.program}, over 0.1", spread(costs[case] / costs[old])


_STATUS_PROBE = """
import sys, time, msgpack, zmq
sock = zmq.Context().socket(zmq.REQ); sock.connect(sys.argv[1])
request = msgpack.packb({"command": "status"})
sock.send(request); sock.recv(); waits, end = [], time.monotonic() + float(sys.argv[2])
while (start := time.monotonic()) < end:
    sock.send(request); sock.recv(); waits.append(time.monotonic() - start); time.sleep(0.23)
print(1000 * max(waits))
"""


def _during_reloads(workload, case, seconds=15):
    """The 99th percentile and the slowest `status` in ms, and the usual reload in seconds."""
    ended, reloads = threading.Event(), []
    with contextlib.ExitStack() as stack:
        (rig := Rig(workload, case, stack)).waits_ms(1)

        def reload_again_and_again():
            while not ended.is_set():
                start = time.monotonic()
                rig.service.control.reload()
                reloads.append(time.monotonic() - start)

        (reloader := threading.Thread(target=reload_again_and_again)).start()
        asking = [sys.executable, "-c", _STATUS_PROBE, rig.service.control.endpoint, str(seconds - 1)]
        with subprocess.Popen(asking, stdout=subprocess.PIPE) as probe:
            worst, slowest = np.quantile(rig.waits_ms(seconds), 0.99), float(probe.stdout.read())
        ended.set()
        reloader.join()
        return worst, slowest, np.median(reloads)


def latency(workload, host):
    yield HEADINGS
    floor, *own = cases = [Case(name, 1000) for name in ("unfiltered", *KERNELS)]
    waits = _rounds(host, worst_wait_ms, workload, cases, 2)
    yield "If filtering cost nothing", f"{np.median(waits[floor]):.0f} ms"
    for case in own:
        yield f"{case.program.capitalize()}, over that", spread(waits[case] / waits[floor])
    worst, slowest, reload_s = host.undisturbed(_during_reloads, workload, own[0])
    yield f"Compiled, during unending reloads of {reload_s:.1f} s each", f"{worst:.0f} ms"
    yield "The slowest `status` meanwhile", f"{slowest:.0f} ms"


def soak(workload, host, minutes=5):
    yield HEADINGS
    with contextlib.ExitStack() as stack:
        rig = Rig(workload, Case("compiled", 1000, "whole"), stack)
        service, process, sizes = rig.service, psutil.Process(rig.service.popen.pid), []
        idle, fresh, before = process.cpu_percent(10), process.memory_info().rss / 1e6, psutil.cpu_times()
        for minute in range(minutes):
            if minute:
                service.control.reload()
            rig.waits_ms(60)
            sizes.append(process.memory_info().rss / 1e6)
        host.stolen.append(stolen_since(before))
        total = 60 * minutes * RATE
        records, reloading = service.settled(total)["records"], peak_mb(process.pid)
        flooded = 0
        while service.status()["records"]["dropped"] < records["dropped"] + 100_000:
            rig.send(50_000)
            flooded = max(flooded, process.memory_info().rss / 1e6)
        rig.waits_ms(20)
        recovered = process.memory_info().rss / 1e6
    growth = sizes[-1] / sizes[2] - 1  # the reserve is full by the third minute
    yield "Resident at the start", f"{fresh:.0f} MB"
    yield "Resident at the end of any minute", f"{max(sizes):.0f} MB"
    yield (
        f"Growth from minute 3 to minute {minutes}",
        f"{growth:+.1%}",
    )
    yield "Records published", f"{records['published']:,} of {total:,}"
    yield "Added by a reload, for a moment", f"{reloading - max(sizes):.0f} MB"
    yield (
        "In a flood that overflows the queue, and 20 s later",
        f"{flooded:.0f} and {recovered:.0f} MB",
    )
    yield "CPU when idle", f"{idle:.1f}% of a core"


def _reloaded_mb(workload, case, reloads=8):
    """Resident at first and after each reload; and the most that one added."""
    with contextlib.ExitStack() as stack:
        (rig := Rig(workload, case, stack)).waits_ms(1)
        process, sizes = psutil.Process(rig.service.popen.pid), []
        for _ in range(reloads):
            sizes.append(process.memory_info().rss / 1e6)
            rig.service.control.reload()
            rig.waits_ms(1.5, rate=200)
        return sizes, peak_mb(process.pid) - max(sizes)


def reloads(workload, host):
    yield "Release", "Bank's file", "Added by a reload", "Resident before each"
    for release in ("0.2", ""):
        sizes, added = _reloaded_mb(workload, Case("compiled", 1000, "whole", release=release))
        size = workload.bank("whole", 1000, release).stat().st_size / 1e6
        yield release or "This", f"{size:.0f} MB", f"{added:.0f} MB", " ".join(f"{mb:.0f}" for mb in sizes)


def _viewer_share(seconds=300):
    """The share of a core that 50,000 events/s from 1000 channels take, with one page open."""
    rng, board, events = np.random.default_rng(0), Board(), np.zeros(5000, EVENT_DTYPE)
    spent = 0.0
    for tenth in range(10 * seconds):
        events["channel"] = rng.integers(1, 1001, len(events))
        events["energy"] = events["energy_optimal"] = rng.uniform(200, 10_000, len(events))
        events["time_ns"] = tenth * 10**8
        start = time.perf_counter()
        board.add([EventBatch(events, "session", tenth, "bank")])
        if tenth % 10 == 0:
            board.histogram(Selection()), board.summary(), board.residuals(None)
        spent += time.perf_counter() - start
    return spent / seconds


def viewer(workload, host):
    yield HEADINGS
    yield (
        "`view` at 50,000 events/s, with a flat spectrum",
        f"{host.undisturbed(_viewer_share):.0%} of a core",
    )


PARTS = throughput, shards, latency, soak, viewer
COMPARISONS = releases, small_arrays, reloads, batches

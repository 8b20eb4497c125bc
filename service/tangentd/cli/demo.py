"""`demo`: the whole chain in one process, so that nothing can be left running."""

import asyncio
import contextlib
import dataclasses
import logging
import signal
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from tangentd.cli import arguments, display
from tangentd.cli.arguments import Commands, Options, add_command
from tangentd.cli.services import DEFAULT_HTTP, allow_many_sockets
from tangentd.consumers.subscriber import Subscriber
from tangentd.errors import FitError, TangentdError, installed, require_extra
from tangentd.events import EVENT_DTYPE
from tangentd.formats.bankfile import save_bank
from tangentd.formats.runs import open_run
from tangentd.formats.status import Status
from tangentd.records import Array
from tangentd.serving.config import Config
from tangentd.simulation.runs import Simulation
from tangentd.transport.sockets import split_address
from tangentd.workers import core_count, local_workers

if TYPE_CHECKING:
    from tangentd.replay.player import Replay

_CALIBRATION = Simulation(channels=4, pulses=4000, rate_hz=100, trigger="contaminated")
_MEASUREMENT = dataclasses.replace(_CALIBRATION, pulses=10_000, noise_records=1, seed=1, wander=8e-4)
_TRACKED = tuple(line.name for line in _CALIBRATION.lines[::2])
_ANY_PORT = "tcp://127.0.0.1:0"
_RATE_LIMITS = (1000.0, 12_000.0)


def add_commands(commands: Commands) -> None:
    about = "Simulate, build, serve and show the results, with no files or hardware."
    add = add_command(commands, "demo", _demo, about, json=True).add_argument
    add(
        "--seconds",
        type=arguments.positive,
        default=10.0,
        metavar="N",
        help="how long to stream (default: 10)",
    )
    add(
        "--http",
        metavar="HOST:PORT",
        help=f"the live page, with the 'view' extra (default: {DEFAULT_HTTP}, or a free port)",
    )


def _demo(options: Options) -> None:
    from tangentd.building.array import build_bank
    from tangentd.reports.summary import describe_bank, line_medians

    say = (lambda text: None) if options.json else display.say
    logging.getLogger("tangentd").setLevel(logging.WARNING)
    allow_many_sockets()
    with tempfile.TemporaryDirectory(prefix="tangentd-demo-") as name:
        folder = Path(name)
        say(
            f"Simulating {_CALIBRATION.channels} TES pixels at {_CALIBRATION.rate_hz:g} photons/s: "
            "a calibration run, and a measurement in which the gain wanders"
        )
        runs = [(_CALIBRATION, folder / "calibration"), (_MEASUREMENT, folder / "measurement")]
        with local_workers(min(core_count(), len(runs))) as run:
            list(run(Simulation.write, runs))
        say("Building a filter bank from the calibration run")
        with display.progress("Building channels") as advance:
            lines = [line.name for line in _CALIBRATION.lines]
            bank = build_bank(
                folder / "calibration/pulses",
                folder / "calibration/noise",
                lines,
                progress=advance,
                jobs=core_count(),
            )
        save_bank(bank, folder / "demo.bank")
        events, sent, status = asyncio.run(_stream(folder, options, say))
    results: list[dict[str, Any]] = [
        dict(line) | _observed(events, line["name"]) for line in line_medians(describe_bank(bank))
    ]
    records = status["records"]
    kept = status["live_fraction"] or 0.0
    lone = kept * status["grades"][0] / max(sum(status["grades"]), 1)
    if options.json:
        shares = {"live_fraction": kept, "lone_fraction": lone}
        display.print_json({"sent": sent, "records": records, "lines": results, **shares})
        return
    say(
        f"Sent {sent:,} records: {records['published']:,} published, "
        f"{records['rejected']} rejected, {records['dropped']} dropped"
    )
    say(f"{kept:.0%} of the photons became good events; without recovery, {lone:.0%} would have")
    say(f"Resolution (FWHM, eV) on pulses that the bank never saw, tracking {', '.join(_TRACKED)}")
    rows = [
        (
            line["name"],
            *(f"{line[f'fwhm_{kind}']:.2f}" for kind in ("optimal", "tangent")),
            *(
                "{fwhm:.2f} +- {fwhm_error:.2f}".format(**fit) if fit else "-"
                for fit in (line[f"energy_{kind}"] for kind in ("optimal", "tangent", "untracked"))
            ),
        )
        for line in results
    ]
    headings = ("Line", "Predicted\noptimal", "Predicted\ntangent", "Observed\noptimal", "Observed\ntangent")
    display.console().print(display.table((*headings, "Tangent,\nnot tracked"), rows))


def _observed(events: Array, line: str) -> dict[str, Any]:
    from tangentd.spectra.linefit import fit_line

    good = events[events["flags"] == 0]
    energies = {
        "energy_tangent": good["energy"],
        "energy_optimal": good["energy_optimal"],
        "energy_untracked": good["energy"] / good["gain"],
    }
    fits: dict[str, Any] = dict.fromkeys(energies)
    for key, values in energies.items():
        with contextlib.suppress(FitError):
            fits[key] = fit_line(values, line).figures()
    return fits


def _collect(
    subscriber: Subscriber, most: int, listening: threading.Event, finished: threading.Event
) -> Array:
    """The first `most` events. Later laps repeat the same records, and would fake precision."""
    pieces = [np.empty(0, EVENT_DTYPE)]
    count = 0
    while (batch := subscriber.receive(0.1)) or not finished.is_set():
        if None not in subscriber.silence().values():
            listening.set()
        if batch and count < most:
            pieces.append(batch.events)
            count += len(batch.events)
    return np.concatenate(pieces)[:most]


async def _show_page(stack: contextlib.AsyncExitStack, events: str, address: str | None) -> str:
    if not (address or installed("aiohttp", "plotly")):
        return "Install the 'view' extra to watch the spectrum grow in a browser"
    require_extra("view", "aiohttp", "plotly")
    from tangentd.consumers.counting.regions import Region
    from tangentd.consumers.viewer.server import viewing

    regions = [
        Region(line.name, round(line.energy - 30), round(line.energy + 12))
        for line in _CALIBRATION.lines[::4]
    ]
    try:
        url = await stack.enter_async_context(
            viewing([events], *split_address(address or DEFAULT_HTTP), regions)
        )
    except TangentdError:
        if address:
            raise
        url = await stack.enter_async_context(viewing([events], *split_address(_ANY_PORT), regions))
    return f"Watch the spectrum at {url}"


async def _publish(replay: "Replay", seconds: float) -> int:
    from tangentd.replay.player import Pace

    loop = asyncio.get_running_loop()
    rate = float(np.clip(replay.count / seconds, *_RATE_LIMITS))
    for number in (signal.SIGINT, signal.SIGTERM):
        loop.add_signal_handler(number, replay.stop.set)
    with display.progress("Streaming records") as advance:

        def progress(sent: int) -> None:
            advance(sent, round(rate * seconds))
            if sent >= round(rate * seconds):
                replay.stop.set()

        return await asyncio.to_thread(replay.run, Pace(rate=rate, loop=True), progress)


async def _stream(folder: Path, options: Options, say: Callable[[str], object]) -> tuple[Array, int, Status]:
    from tangentd.replay.player import Replay
    from tangentd.serving.service import Service

    listening = threading.Event()
    finished = threading.Event()
    async with contextlib.AsyncExitStack() as outer:
        stack = outer.enter_context(contextlib.ExitStack())
        replay = Replay(open_run(folder / "measurement/pulses")[0], _ANY_PORT, None, stack)
        stack.callback(replay.stop.set)
        dastard = ("127.0.0.1", replay.base_port) if replay.base_port else None
        endpoints = replay.endpoint, _ANY_PORT, _ANY_PORT
        config = Config(folder / "demo.bank", dastard, *endpoints, track=_TRACKED, kernel="numpy")
        service = Service(config, stack)
        stream = service.status()["publish"]
        page = await _show_page(outer, stream, options.http)
        serving = asyncio.create_task(service.run())
        subscriber = stack.enter_context(Subscriber(stream))
        collecting = asyncio.create_task(
            asyncio.to_thread(_collect, subscriber, replay.count, listening, finished)
        )
        try:
            say(f"Streaming the measurement through the service for {options.seconds:g} s")
            say(page)
            await asyncio.to_thread(listening.wait, 5)
            sent = await _publish(replay, options.seconds)
            await asyncio.sleep(0.2)  # the last burst is still on its way
        finally:
            replay.stop.set()
            service.stop()
            await serving
            finished.set()
            events = await collecting
        return events, sent, service.status()

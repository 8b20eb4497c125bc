"""`MAKE_CAL`: a new energy scale from the next pulses, loaded by every shard."""

import asyncio
import logging
import os
import sys
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tangentd.consumers.client import Control
from tangentd.consumers.counting.frames import Severity
from tangentd.consumers.ioc.channel_access import Integer, Text, Variable
from tangentd.consumers.ioc.feed import Feed
from tangentd.errors import TangentdError
from tangentd.events import EVENT_DTYPE, is_photon
from tangentd.formats.bankfile import id_of
from tangentd.formats.eventfiles import write_events
from tangentd.formats.messages import EventBatch

log = logging.getLogger(__name__)

MAX_PULSES = 20_000_000
_PROGRESS = "Calibrating channels: "  # as `calibrate` begins those lines
_LONGEST_LINE = 16 << 20
_QUIET_S = 60.0
_RELOAD_TIMEOUT_S = 120.0


@dataclass(frozen=True)
class Recipe:
    lines: Sequence[str]
    line_files: Sequence[Path]
    controls: Sequence[str]
    keys: Path | None
    folder: Path | None  # for new banks; otherwise the present one's


class Calibrator:
    def __init__(self, feed: Feed, recipe: Recipe) -> None:
        self._feed = feed
        self._recipe = recipe
        self._task: asyncio.Task[None] | None = None
        self._request = Integer(self._put, value=0)
        self._status = Text()
        self.variables: dict[str, Variable] = {"MAKE_CAL": self._request, "CAL_STATUS": self._status}

    async def _put(self, count: Any) -> None:
        recipe = self._recipe
        busy = self._task and not self._task.done()
        if not count:
            if busy and self._task:
                self._task.cancel()
                await self._status.post("cancelled")
            await self._request.post(0)
            return
        refusals = {
            "the IOC was started without --lines and --control": not (recipe.lines and recipe.controls),
            f"it takes 1 to {MAX_PULSES} pulses": not 0 < count <= MAX_PULSES,
            "a calibration is running; 0 cancels it": busy,
        }
        if reason := next((text for text, holds in refusals.items() if holds), None):
            await self._status.post(f"refused: {reason}", Severity.MAJOR)
            raise TangentdError(reason)
        await self._request.post(count)
        self._task = asyncio.create_task(self._run(int(count)))
        await asyncio.wait([self._task])  # the put completes with the calibration

    async def _run(self, count: int) -> None:
        try:
            outcome, severity = await self._calibrate(count)
        except (TangentdError, OSError) as error:
            outcome = f"failed: {error}"
            severity = Severity.MAJOR
        log.log(logging.WARNING if severity else logging.INFO, "calibration %s", outcome)
        await self._status.post(outcome, severity)
        await self._request.post(0, severity)

    async def _calibrate(self, count: int) -> tuple[str, Severity]:
        recipe = self._recipe
        await self._status.post(f"collecting {count} pulses")
        with tempfile.TemporaryDirectory(prefix="tangentd-") as scratch:
            events = Path(scratch) / "events.npy"
            bank_id = await self._collect(count, events)
            statuses = [
                await asyncio.to_thread(Control(own, keys=recipe.keys).status) for own in recipe.controls
            ]
            if any(status["bank"] != bank_id for status in statuses):
                raise TangentdError("the pulses are not from the bank that the service has")
            if len({status["shard"][0] for status in statuses}) < statuses[0]["shard"][1]:
                raise TangentdError("every shard needs a --control")
            await self._status.post("calibrating")
            bank = Path(statuses[0]["bank_path"])
            new = (
                recipe.folder or bank.parent
            ).absolute() / f"{time.strftime('%Y%m%dT%H%M%SZ', time.gmtime())}-cal.bank"
            warnings = await self._rescale(bank, bank_id, events, new)
        return await asyncio.shield(asyncio.to_thread(self._load, new, warnings))

    async def _collect(self, count: int, path: Path) -> str:
        """Write the events of the next pulses, and return their bank's id."""
        batches: asyncio.Queue[EventBatch] = asyncio.Queue()
        self._feed.listeners.add(batches.put_nowait)
        banks = set()
        left = count
        try:
            with tempfile.TemporaryFile(dir=path.parent) as spool:
                while left:
                    batch = await asyncio.wait_for(batches.get(), _QUIET_S)
                    pulses = batch.events[is_photon(batch.events["flags"])][:left]
                    left -= spool.write(pulses.tobytes()) // EVENT_DTYPE.itemsize
                    banks.add(batch.bank)
                    if len(banks) > 1:
                        raise TangentdError("the bank changed while pulses were collected")
                self._feed.listeners.discard(batches.put_nowait)
                spool.seek(0)
                blocks = iter(lambda: spool.read(EVENT_DTYPE.itemsize << 16), b"")
                await asyncio.to_thread(
                    write_events, path, (np.frombuffer(b, EVENT_DTYPE) for b in blocks), count, batch.bank
                )
        except TimeoutError:
            raise TangentdError(f"no pulse came for {_QUIET_S:g} s") from None
        finally:
            self._feed.listeners.discard(batches.put_nowait)
        return batch.bank

    async def _rescale(self, bank: Path, bank_id: str, events: Path, new: Path) -> list[str]:
        """In a process of its own, at low priority, so that scans and the service go on."""
        if await asyncio.to_thread(id_of, bank) != bank_id:
            raise TangentdError(f"{bank} is no longer the bank that the service runs")
        words = [
            f"--lines={','.join(self._recipe.lines)}",
            *(f"--line-file={path}" for path in self._recipe.line_files),
        ]
        process = await asyncio.create_subprocess_exec(
            *(
                sys.executable,
                "-m",
                "tangentd",
                "calibrate",
                "--sound-only",
                *words,
                f"--output={new}",
                "--",
                str(bank),
                str(events),
            ),
            stdout=asyncio.subprocess.DEVNULL,
            stderr=asyncio.subprocess.PIPE,
            limit=_LONGEST_LINE,
        )
        try:
            os.setpriority(os.PRIO_PROCESS, process.pid, 19)
            said = []
            assert process.stderr
            while line := await process.stderr.readline():
                text = line.decode(errors="replace").replace("tangentd: ", "").strip()
                if text.startswith(_PROGRESS):
                    await self._status.post(f"calibrating: {text.removeprefix(_PROGRESS)}")
                else:
                    said.append(text)
            await process.wait()
        finally:
            if process.returncode is None:
                process.terminate()
        if process.returncode:
            raise TangentdError(" ".join(said) or f"calibrate ended with {process.returncode}")
        return said

    def _load(self, new: Path, warnings: list[str]) -> tuple[str, Severity]:
        refusals = []
        for endpoint in self._recipe.controls:
            try:
                reply = Control(endpoint, keys=self._recipe.keys, timeout=_RELOAD_TIMEOUT_S).reload(new)
            except TangentdError as error:
                refusals.append(f"{endpoint}: {error}")
        if refusals:
            raise TangentdError(f"{new} was written, but not loaded by {'; '.join(refusals)}")
        return "; ".join(
            [f"done: bank {reply['bank']}", *warnings]
        ), Severity.MINOR if warnings else Severity.NONE

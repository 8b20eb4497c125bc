"""The EPICS mca record, with the extras of `mca.db`, as ophyd's `EpicsMCA` needs it."""

import asyncio
import math
from typing import Any

import numpy as np

from tangentd.consumers.counting.frames import Frame, Severity
from tangentd.consumers.ioc.channel_access import (
    Choice,
    Double,
    Integer,
    Server,
    String,
    Text,
    Variable,
    setting,
)
from tangentd.consumers.ioc.counter import Counter
from tangentd.consumers.ioc.feed import Feed
from tangentd.consumers.ioc.nsls2 import LATE, LONGEST_S, MAX_BINS, ChannelVariables, EnergyAxis, as_int32
from tangentd.errors import TangentdError
from tangentd.records import Array

REGIONS = 32
_USUAL_S = 1.0
# How often a long count is posted, and a region's preset looked at.
_SHOWN_S = 1.0
_PRESET_CHECK_S = 0.1
_LIVE_TOLERANCE = 1e-3
_LEAST_LIVE = 0.02  # below this share, waiting for a live time would hang the scan
_DUMMIES = (
    "CheckACQG",
    "ClientWait",
    "EnableWait",
    "Read",
    "SetClientWait",
    "Status",
    "WhenAcqStops",
    "Why1",
    "Why2",
    "Why3",
    "Why4",
    ".READ",
)
_ALARMS = "NO_ALARM", "MINOR", "MAJOR", "INVALID"


class Region:
    """Its limits are bins, and both are inside it. A negative one switches it off."""

    def __init__(self, record: "McaRecord") -> None:
        self.low, self.high, self.beside = (
            setting(Integer(value=-1), then=record.post_regions) for _ in range(3)
        )
        self.sum = Double(value=0.0)
        self.net = Double(value=0.0)
        self.preset = setting(Double(value=0.0))
        self.is_preset = setting(Choice(("N", "Y")))
        self.variables: dict[str, Variable] = {
            "": self.sum,
            "N": self.net,
            "LO": self.low,
            "HI": self.high,
            "BG": self.beside,
            "P": self.preset,
            "IP": self.is_preset,
            "NM": setting(String(value="")),
        }

    def measure(self, spectrum: Array) -> tuple[slice, Array]:
        """Its bins, and the line under them through the mean counts around each end."""
        low = int(self.low.value)
        high = min(int(self.high.value), len(spectrum) - 1)
        beside = int(self.beside.value)
        if not 0 <= low <= high:
            return slice(0), np.zeros(0)
        ends = [
            spectrum[max(at - beside, 0) : at + beside + 1].mean() if beside >= 0 else 0 for at in (low, high)
        ]
        return slice(low, high + 1), np.linspace(ends[0], ends[1], high + 1 - low)


class McaRecord:
    def __init__(self, feed: Feed, axis: EnergyAxis, channels: ChannelVariables, server: Server) -> None:
        self._channels = channels
        self._real_time_was_set = False
        self._restarting = 0  # puts that are about to begin a count
        self._feed = feed
        self._axis = axis
        self._server = server
        self._total = Frame(axis())
        self._counter: Counter | None = None
        self._task: asyncio.Task[None] | None = None
        self._late: asyncio.Task[None] | None = None
        self._regions = [Region(self) for _ in range(REGIONS)]
        spectrum, background = (
            Integer(value=as_int32(self._total.spectrum), max_length=MAX_BINS) for _ in range(2)
        )
        self.variables: dict[str, Variable] = {
            "": spectrum,
            ".VAL": spectrum,
            ".BG": background,
            ".PRTM": setting(Double(value=_USUAL_S, units="s"), 0, LONGEST_S, self._note_real_time),
            ".PLTM": setting(Double(value=0.0, units="s"), 0, LONGEST_S, self._note_live_time),
            **{name: Double(value=0.0, units="s") for name in (".ERTM", ".ELTM")},
            ".DTIM": Double(value=0.0, units="%"),
            ".MODE": Choice(("PHA", "MCS", "List"), self._put_mode),
            ".ACQG": Choice(("Done", "Acquire")),
            ".SEVR": Choice(_ALARMS),
            ".NMAX": Integer(value=MAX_BINS),
            ".NUSE": axis.bins,
            ".EGU": String(value="eV"),
            ".CALO": Double(value=float(axis().centres[0]), units="eV"),
            ".CALS": Double(value=axis().width, units="eV"),
            ".CALQ": Double(value=0.0),
            "Faults": Text(),
            **{name: setting(Integer(value=0)) for name in _DUMMIES},
        }
        for name in _DUMMIES:
            self.variables[name].is_setting = False
        for names, action in (
            (("EraseStart", ".ERST"), self._erase_start),
            (("Start", ".STRT"), self._start),
            (("Stop", ".STOP"), self._stop),
            (("Erase", ".ERAS"), self._erase),
        ):
            self.variables |= dict.fromkeys(names, Integer(action, value=0))
        for number, region in enumerate(self._regions):
            self.variables |= {f".R{number}{name}": variable for name, variable in region.variables.items()}
        axis.on_change.append(self._follow_axis)

    async def _note_real_time(self) -> None:
        self._real_time_was_set = True

    async def _note_live_time(self) -> None:
        """A real time that nobody asked for must not cut a live time short."""
        if not self._real_time_was_set:
            await self.variables[".PRTM"].post(0.0 if self.variables[".PLTM"].value else _USUAL_S)

    async def _put_mode(self, mode: str) -> None:
        if mode != "PHA":
            raise TangentdError("only PHA is possible")
        await self.variables[".MODE"].post(mode)

    async def _follow_axis(self) -> None:
        await self.variables[".CALO"].post(float(self._axis().centres[0]))
        await self.variables[".CALS"].post(self._axis().width)
        if self._total.axis != self._axis() and not self._counter:
            await self._erase(1)

    async def _erase(self, value: Any) -> None:
        if value:
            running = self._counter is not None
            await self._stop(1)
            self._total = Frame(self._axis())
            await self._post()
            if running:
                self._begin()

    async def _erase_start(self, value: Any) -> None:
        """The empty spectrum is not posted, lest a client that monitors take it for a point's."""
        if not value:
            return
        self._restarting += 1
        try:
            while self._counter and self._task:
                self._counter.abandoned = True
                self._counter.stop()
                await asyncio.shield(self._task)
        finally:
            self._restarting -= 1
        self._total = Frame(self._axis())
        await self._start(1)

    async def _start(self, value: Any) -> None:
        """It completes with the last count, however often that is begun again.

        A client that resumes puts again while its first put is pending, and takes either reply for the end.
        """
        if value and not self._counter:
            self._begin()
        while value and self._task and (self._counter or self._restarting):
            await asyncio.shield(self._task)
            await asyncio.sleep(0)

    async def _stop(self, value: Any) -> None:
        if value and self._counter and self._task:
            self._counter.stop()
            await asyncio.shield(self._task)

    def _begin(self) -> asyncio.Task[None]:
        self._counter = Counter(self._feed, self._axis, lambda: self._on_late(task))
        self._task = task = asyncio.create_task(self._count(self._counter))
        return task

    async def _count(self, counter: Counter) -> None:
        try:
            with counter:
                await self.variables[".ACQG"].post("Acquire")
                seconds = self._next_seconds()
                while seconds:
                    self._total.add(await counter.frame(seconds))
                    if seconds := 0 if counter.stopped else self._next_seconds():
                        await self._post()
            if not counter.abandoned:
                await self._post()
                await self._server.flushed()
        finally:
            self._counter = None
            if not counter.abandoned:
                await self.variables[".ACQG"].post("Done")

    def _next_seconds(self) -> float:
        """How much longer to count before looking again; 0 once a preset is reached."""
        total = self._total
        real_s, live_s = (float(self.variables[name].value) for name in (".PRTM", ".PLTM"))
        presets = [region for region in self._regions if region.is_preset.value == "Y"]
        if any(self._sums(region)[1] >= region.preset.value for region in presets):
            return 0
        left_s = real_s - total.real_s if real_s else math.inf
        if live_s:
            share = max(total.live_s / total.real_s, _LEAST_LIVE) if total.real_s else 1
            left_s = min(
                left_s, (live_s - total.live_s) / share * (total.live_s < (1 - _LIVE_TOLERANCE) * live_s)
            )
            if left_s > 0 and total.real_s * _LEAST_LIVE > live_s:
                total.faults["the live time was not reached, since almost no event is good"] = Severity.MAJOR
                return 0
        if presets and not real_s and total.severity == Severity.INVALID:
            return 0
        step_s = _PRESET_CHECK_S if presets else _SHOWN_S
        return 0 if left_s < 1e-6 else left_s if left_s < 1.5 * step_s else step_s

    def _sums(self, region: Region) -> tuple[float, float]:
        bins, background = region.measure(self._total.spectrum)
        return float(total := self._total.spectrum[bins].sum()), float(total - background.sum())

    def _on_late(self, task: asyncio.Task[None]) -> None:
        if task is self._task:
            self._total.faults |= LATE
            self._late = asyncio.create_task(self._post())

    async def _post(self) -> None:
        total = self._total
        severity = self._total.severity
        values = {
            "Faults": "; ".join(total.faults),
            ".SEVR": _ALARMS[severity],
            ".VAL": as_int32(total.spectrum),
            ".ERTM": total.real_s,
            ".ELTM": total.live_s,
            ".DTIM": 100 * (1 - total.live_s / total.real_s) if total.real_s else 0.0,
        }
        await self._channels.post(total)
        for name, value in values.items():
            await self.variables[name].post(value, severity)
        await self.post_regions()

    async def post_regions(self) -> None:
        background = np.zeros(len(self._total.spectrum))
        severity = self._total.severity
        for region in self._regions:
            bins, line = region.measure(self._total.spectrum)
            background[bins] = line
            beyond = max(region.low.value, region.high.value) >= len(background)
            if len(line) or beyond or region.sum.value or region.sum.alarm.severity:
                for variable, value in zip((region.sum, region.net), self._sums(region), strict=True):
                    await variable.post(value, Severity.INVALID if beyond else severity)
        await self.variables[".BG"].post(as_int32(background.round()))

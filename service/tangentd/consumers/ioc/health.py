"""The services' health as variables."""

import asyncio
import time

from tangentd.consumers.counting.frames import Axis, Frame, Run, Severity
from tangentd.consumers.ioc.channel_access import Choice, Double, Integer, String, Text, Variable
from tangentd.consumers.ioc.feed import Feed
from tangentd.consumers.ioc.nsls2 import as_int32
from tangentd.consumers.ioc.settings import Settings
from tangentd.transport import systemd

_TICK_S = 0.5


class HealthVariables:
    def __init__(self, feed: Feed, settings: Settings) -> None:
        self._feed = feed
        self._settings = settings
        self.variables: dict[str, Variable] = {
            "HEALTH": Choice(("Dead", "Warning", "Healthy")),
            "WARNINGS": Text(),
            "BANK": String(value=""),
            "STATE": String(value=""),
            "RATE": Double(value=0.0, units="1/s"),
            "LIVE_FRACTION": Double(value=0.0),
            "MISSED": Integer(value=0),
            "CLOCK_OFFSET": Double(value=0.0, units="s"),
        }

    async def follow(self) -> None:
        feed = self._feed
        feed.runs.add(run := Run(0))
        while True:
            before = time.monotonic()
            await asyncio.sleep(_TICK_S)
            now = time.monotonic()
            shards = list(feed.shards.values())
            records = sum(map(len, run.waiting))
            run.count_into(lately := Frame(Axis(0, 1, 1), real_s=now - before), 2**63 - 1)
            feed.channels.finish(lately, learn=len(feed.runs) == 1)
            told = (text for shard in shards if shard.stream.health for text in shard.stream.health.warnings)
            warnings = list(dict.fromkeys([*feed.faults_between(before, now), *told]))
            warnings += filter(None, [self._settings.problem])
            dead = any(shard.is_dead(now) or not shard.stream.heard for shard in shards)
            health, severity = (
                ("Dead", Severity.INVALID)
                if dead
                else ("Warning", Severity.MINOR)
                if warnings
                else ("Healthy", Severity.NONE)
            )
            await self.variables["HEALTH"].show(health, severity)
            await self.variables["WARNINGS"].show("; ".join(warnings), severity)
            offset = feed.offset
            for name, value in {
                "BANK": shards[0].bank or shards[0].events_bank,
                "STATE": shards[0].state,
                "RATE": records / (now - before),
                "LIVE_FRACTION": lately.live_s / lately.real_s * bool(records),
                "MISSED": int(as_int32(feed.subscriber.missed_events)),
                "CLOCK_OFFSET": 0.0 if offset is None else round(offset + now - time.time(), 2),
            }.items():
                await self.variables[name].show(value, Severity.INVALID if dead else Severity.NONE)
            systemd.notify("WATCHDOG=1")

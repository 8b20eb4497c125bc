"""The IOC, put together."""

import asyncio
import logging
import signal
from collections.abc import Sequence
from pathlib import Path

import caproto as ca

from tangentd.consumers.ioc.calibrating import Calibrator, Recipe
from tangentd.consumers.ioc.channel_access import Server
from tangentd.consumers.ioc.feed import Feed
from tangentd.consumers.ioc.flying import Flyer
from tangentd.consumers.ioc.health import HealthVariables
from tangentd.consumers.ioc.mca import McaRecord
from tangentd.consumers.ioc.nsls2 import ChannelVariables, EnergyAxis, Frames
from tangentd.consumers.ioc.settings import Settings
from tangentd.consumers.subscriber import Subscriber
from tangentd.errors import TangentdError
from tangentd.transport import systemd

log = logging.getLogger(__name__)

_LAST_POINT_S = 0.2  # for a point that a stop cuts short to reach its client


async def run_ioc(
    subscriber: Subscriber,
    prefix: str,
    interfaces: Sequence[str],
    clock_offset_s: float | None,
    recipe: Recipe,
    settings_path: Path,
    degraded: bool,
) -> None:
    """Until SIGTERM or SIGINT."""
    stopped = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stopped.set)
    try:
        feed = Feed(subscriber, clock_offset_s, degraded)
        axis = EnergyAxis()
        server = Server(interfaces)
        settings = Settings(settings_path)
        health = HealthVariables(feed, settings)
        channels = ChannelVariables(feed)
        variables = axis.variables | channels.variables | health.variables
        for part in (Frames(feed, axis, channels, server), Flyer(feed, axis), Calibrator(feed, recipe)):
            variables |= part.variables
        record = McaRecord(feed, axis, channels, server)
        variables |= {f"mca1{name}": variable for name, variable in record.variables.items()}
        await settings.keep(variables)
        server.serve(prefix, variables)

        async def ready(library: object) -> None:
            await server.hear_broadcasts()
            log.info(
                "ready: %sACQUIRE, %smca1 and the rest, on %s port %d",
                prefix,
                prefix,
                ", ".join(server.interfaces),
                server.port,
            )
            systemd.notify("READY=1")

        following = asyncio.create_task(feed.follow())
        await feed.joined()
        work = (health.follow(), channels.follow(), server.run(startup_hook=ready), stopped.wait())
        done, _ = await asyncio.wait(
            [following, *map(asyncio.create_task, work)], return_when=asyncio.FIRST_COMPLETED
        )
        for task in done:
            task.result()
        feed.stopping = True
        await asyncio.sleep(_LAST_POINT_S)
    except (ca.CaprotoError, OSError) as error:
        raise TangentdError(f"cannot serve Channel Access: {error.__cause__ or error}") from None

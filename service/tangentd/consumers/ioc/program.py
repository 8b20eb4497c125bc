"""The IOC, put together."""

import asyncio
import logging
import signal
from collections.abc import Sequence

import caproto as ca

from tangentd.consumers.ioc.calibrating import Calibrator, Recipe
from tangentd.consumers.ioc.channel_access import Server
from tangentd.consumers.ioc.feed import Feed
from tangentd.consumers.ioc.health import HealthVariables
from tangentd.consumers.ioc.mca import McaRecord
from tangentd.consumers.ioc.nsls2 import EnergyAxis, Frames
from tangentd.consumers.subscriber import Subscriber
from tangentd.errors import TangentdError
from tangentd.transport import systemd

log = logging.getLogger(__name__)


async def run_ioc(
    subscriber: Subscriber,
    prefix: str,
    interfaces: Sequence[str],
    clock_offset_s: float | None,
    recipe: Recipe,
) -> None:
    """Until SIGTERM or SIGINT."""
    stopped = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stopped.set)
    try:
        feed = Feed(subscriber, clock_offset_s)
        axis = EnergyAxis()
        server = Server(interfaces)
        health = HealthVariables(feed)
        server.serve(
            prefix,
            axis.variables
            | Frames(feed, axis, server).variables
            | Calibrator(feed, recipe).variables
            | health.variables,
        )
        server.serve(f"{prefix}mca1", McaRecord(feed, axis, server).variables)

        async def ready(library: object) -> None:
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
        work = (health.follow(), server.run(startup_hook=ready), stopped.wait())
        done, _ = await asyncio.wait(
            [following, *map(asyncio.create_task, work)], return_when=asyncio.FIRST_COMPLETED
        )
        for task in done:
            task.result()
    except (ca.CaprotoError, OSError) as error:
        raise TangentdError(f"cannot serve Channel Access: {error.__cause__ or error}") from None

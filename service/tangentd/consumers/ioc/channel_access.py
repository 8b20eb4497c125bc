"""Process variables, and a Channel Access server whose monitors are sent before a put completes.

caproto holds monitors back to send them in batches, so that a put's reply overtakes the data that it
announces, and a client that reads by monitors gets the point before.
"""

import asyncio
import ipaddress
import logging
import os
import socket
import time
from collections.abc import Awaitable, Callable, Sequence
from typing import Any

import caproto as ca
import psutil
from caproto.asyncio import server

from tangentd.consumers.counting.frames import Severity
from tangentd.errors import TangentdError

log = logging.getLogger(__name__)

Put = Callable[[Any], Awaitable[object]]

LOOPBACK = "127.0.0.1"
TEXT_BYTES = 2000
_STUCK_S = 0.5  # a client that takes nothing for this long is not waited for
_CALLBACKS_S = 0.015  # clients run monitors' callbacks and puts' in different threads


class _Variable(ca.ChannelData):
    """Without `put`, clients can only read it. `put` must post the value, or raise `TangentdError`."""

    def __init__(self, put: Put | None = None, **settings: Any) -> None:
        super().__init__(**settings)
        self.put = put
        self.name = ""
        self.is_setting = False
        self.on_set: Callable[[Any], object] = lambda variable: None  # by a client

    def check_access(self, hostname: str, username: str) -> Any:
        return ca.AccessRights.READ | (ca.AccessRights.WRITE if self.put else 0)

    async def write(self, value: Any, **metadata: Any) -> Any:
        assert self.put
        try:
            await self.put(self.preprocess_value(value))
        except TangentdError as error:
            log.warning("%s refused: %s", self.name, error)
            await self.post(self.value, Severity.MAJOR, ca.AlarmStatus.WRITE)
            return ca.CAStatus.ECA_PUTFAIL
        self.on_set(self)
        return None

    async def post(
        self, value: Any, severity: Severity = Severity.NONE, status: int = ca.AlarmStatus.READ
    ) -> None:
        await super().write(
            value, verify_value=False, severity=int(severity), status=status if severity else 0
        )

    async def show(self, value: Any, severity: Severity = Severity.NONE) -> None:
        """Post it if it is news."""
        if value != self.value or severity != self.alarm.severity:
            await self.post(value, severity, ca.AlarmStatus.STATE)


class Integer(_Variable, ca.ChannelInteger):
    pass


class Double(_Variable, ca.ChannelDouble):
    def __init__(self, put: Put | None = None, **settings: Any) -> None:
        super().__init__(put, precision=4, **settings)


class String(_Variable, ca.ChannelString):
    def preprocess_value(self, value: Any) -> Any:
        text = super().preprocess_value(value)
        return str(text).encode("ascii", "replace").decode()[:39]


class Text(_Variable, ca.ChannelChar):
    def __init__(self) -> None:
        super().__init__(value="", max_length=TEXT_BYTES)

    async def post(self, value: Any, *alarm: Any) -> None:
        await super().post(value.encode("ascii", "replace").decode()[: TEXT_BYTES - 1], *alarm)


class Choice(_Variable, ca.ChannelEnum):
    def __init__(self, names: Sequence[str], put: Put | None = None) -> None:
        super().__init__(put, value=names[0], enum_strings=names)

    def preprocess_value(self, value: Any) -> Any:
        value = super().preprocess_value(value)
        names = self._data["enum_strings"] if hasattr(self, "_data") else ()
        if isinstance(value, str):
            return value
        if not 0 <= value < len(names):
            raise TangentdError(f"it takes 0 to {len(names) - 1}")
        return names[value]


Variable = Integer | Double | String | Text | Choice


def setting(
    variable: Variable,
    low: float | None = None,
    high: float | None = None,
    then: Callable[[], Awaitable[object]] | None = None,
) -> Any:
    """Let clients set a variable, within any limits."""

    async def put(value: Any) -> None:
        if low is not None and high is not None and not low <= value <= high:
            raise TangentdError(f"it takes {low:g} to {high:g}, not {value:g}")
        await variable.post(value)
        if then:
            await then()

    variable.put = put
    variable.is_setting = True
    return variable


class _Circuit(server.VirtualCircuit):
    busy_since: float | None = None

    async def get_from_sub_queue(self, timeout: float | None = None) -> Any:
        """caproto asks with a timeout for more to send with what it has, and with none once that is sent."""
        if timeout is not None:
            return None if self.subscription_queue.empty() else self.subscription_queue.get_nowait()
        self.busy_since = None
        update = await self.subscription_queue.get()
        self.busy_since = time.monotonic()
        return update


class Server(server.Context):
    CircuitClass = _Circuit

    def __init__(self, interfaces: Sequence[str]) -> None:
        """Unless `interfaces` or the environment say otherwise, nothing leaves loopback."""
        automatic = os.environ.setdefault("EPICS_CAS_AUTO_BEACON_ADDR_LIST", "NO").lower() == "yes"
        if not (automatic or os.environ.get("EPICS_CAS_BEACON_ADDR_LIST", "").strip()):
            os.environ["EPICS_CAS_BEACON_ADDR_LIST"] = LOOPBACK  # with an empty list, caproto would broadcast
        # Beacons fail wherever no repeater listens, which does no harm.
        logging.getLogger("caproto.ctx").addFilter(lambda record: "send beacon" not in str(record.msg))
        told = os.environ.get("EPICS_CAS_INTF_ADDR_LIST", "").strip()
        super().__init__({}, list(interfaces) or (None if told else [LOOPBACK]))

    async def hear_broadcasts(self) -> None:
        """A socket that is bound to one address misses the searches that are broadcast to its network."""
        for addresses in psutil.net_if_addrs().values():
            for each in addresses:
                if each.family == socket.AF_INET and each.address in self.interfaces and each.netmask:
                    network = ipaddress.IPv4Interface(f"{each.address}/{each.netmask}").network
                    if network.num_addresses > 2:
                        try:
                            await self._create_broadcaster_transport(str(network.broadcast_address))
                        except OSError as error:
                            log.warning(
                                "searches that are broadcast on %s will be missed: %s", network, error
                            )

    def serve(self, prefix: str, variables: dict[str, Variable]) -> None:
        for name, variable in variables.items():
            variable.name = variable.name or prefix + name
            self.pvdb[prefix + name] = variable

    async def flushed(self) -> None:
        """Returns once all that has been posted has gone to the clients that monitor it."""
        while not self.subscription_queue.empty() or any(
            self._is_sending(circuit) for circuit in self.circuits
        ):
            await asyncio.sleep(0.001)
        await asyncio.sleep(_CALLBACKS_S)

    @staticmethod
    def _is_sending(circuit: _Circuit) -> bool:
        if circuit.busy_since is None:
            return bool(circuit.connected and not circuit.subscription_queue.empty())
        return time.monotonic() < circuit.busy_since + _STUCK_S

"""Import this before any EPICS library: their defaults broadcast."""

import os

from harness import free_port

_PORT = free_port()
os.environ.update(
    dict.fromkeys(("EPICS_CA_AUTO_ADDR_LIST", "EPICS_CAS_AUTO_BEACON_ADDR_LIST"), "NO"),
    **dict.fromkeys(
        ("EPICS_CA_ADDR_LIST", "EPICS_CAS_INTF_ADDR_LIST", "EPICS_CAS_BEACON_ADDR_LIST"), "127.0.0.1"
    ),
    EPICS_CA_SERVER_PORT=str(_PORT),
    EPICS_CA_REPEATER_PORT=str(_PORT + 1),
    EPICS_CAS_BEACON_PORT=str(_PORT + 2),
)
os.environ.setdefault("OPHYD_CONTROL_LAYER", "caproto")

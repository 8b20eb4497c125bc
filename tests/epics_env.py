"""Import this before any EPICS library: their defaults broadcast."""

import atexit
import os
import shutil
import tempfile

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
os.environ["XDG_STATE_HOME"] = tempfile.mkdtemp()  # for the IOCs' settings
atexit.register(shutil.rmtree, os.environ["XDG_STATE_HOME"], ignore_errors=True)
os.environ.setdefault("OPHYD_CONTROL_LAYER", "caproto")

"""Pauses and aborts scans at each moment of a point, and prints the counts of the points that follow.

It is a program, since ophyd's control layer is chosen when it is imported.
"""

import contextlib
import os
import sys
import threading

from bluesky import RunEngine, plans
from bluesky.utils import RunEngineInterrupted
from ophyd.mca import EpicsMCA

from tangentd.scans import Spectrometer

if __name__ == "__main__":
    engine = RunEngine(context_managers=[])
    tes, mca = Spectrometer(sys.argv[1], name="point"), EpicsMCA(f"{sys.argv[1]}mca1", name="point")
    engine.subscribe(lambda _, event: print(event["data"]["point_spectrum"].sum(), flush=True), "event")
    for device in (tes, mca):
        device.wait_for_connection(timeout=30)
        tes.set_exposure(0.2)
        for number, after_s in enumerate((0.03, 0.1, 0.19, 0.24, 0.29, 0.33, 0.06, 0.27)):
            threading.Timer(after_s, engine.request_pause).start()
            with contextlib.suppress(RunEngineInterrupted):
                engine(plans.count([device], 3))
            if number < 6:
                engine.resume()
            else:
                engine.abort()
                engine(plans.count([device], 2))
    os._exit(0)  # pyepics can hang as it tidies up

"""Scans as a beamline runs them: paused, restarted, flown, and with things going wrong at the readout."""

import os
import signal
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path

import caproto as ca
import numpy as np
import pytest
from bluesky import RunEngine, plan_stubs, plans, preprocessors
from bluesky.utils import FailedStatus

from beamline import Beam, Client, Ioc, Readout
from harness import Service, wait_for
from tangentd.scans import Spectrometer


@pytest.fixture
def tes(own):
    beam = own(Beam())
    ioc = own(Ioc(beam.feed.endpoint))
    device = Spectrometer(ioc.prefix, name="tes")
    device.wait_for_connection(timeout=30)
    device.client, device.ioc, device.beam = own(Client(ioc)).healthy(), ioc, beam
    yield device
    device.destroy()


def points(plan):
    found = []
    RunEngine()(plan, lambda name, document: found.append((name, document)))
    pages = [document["data"] for name, document in found if name == "event_page"]
    rows = [dict(zip(page, row, strict=True)) for page in pages for row in zip(*page.values(), strict=True)]
    return rows + [document["data"] for name, document in found if name == "event"]


@pytest.mark.slow
@pytest.mark.parametrize("layer", ["caproto", "pyepics"])
def test_a_pause_or_an_abort_at_any_moment_spoils_no_later_point(tes, layer):
    script = Path(__file__).with_name("pausing.py")
    done = subprocess.run(
        [sys.executable, script, tes.ioc.prefix],
        env=os.environ | {"OPHYD_CONTROL_LAYER": layer},
        capture_output=True,
        text=True,
        timeout=200,
    )
    counts = [int(line) for line in done.stdout.splitlines() if line.isdigit()]
    assert done.returncode == 0 and len(counts) > 30 and set(counts) == {400}, done.stdout + done.stderr


def test_settings_outlast_a_restart_which_fails_the_point_in_hand(tes, own):
    tes.set_axis(450.5, 550.5, 50)
    tes.client.put(mca1_dot_R3LO=20, mca1_dot_R3HI=30, mca1_dot_R3NM="oxygen", mca1_dot_PRTM=30)
    killer = threading.Thread(
        target=lambda: wait_for(lambda: tes.client.get("mca1.ACQG")) and tes.ioc.popen.kill()
    )
    killer.start()
    with pytest.raises(FailedStatus):
        points(plans.count([tes]))
    killer.join()
    client = own(Client(again := own(Ioc(tes.beam.feed.endpoint, prefix=tes.ioc.prefix)))).healthy()
    assert [client.get(name) for name in ("LLIM", "ULIM", "NBINS", "mca1.PRTM")] == [450.5, 550.5, 50, 30]
    assert client.point() == (400, "") and (client.get("mca1.R3"), client.get("mca1.R3NM")) == (
        400,
        b"oxygen",
    )
    seen, done = [], []
    client.put(mca1_dot_PRTM=30)
    client.monitor("mca1.VAL", seen)
    client.pv("mca1EraseStart").write([1], wait=False, callback=done.append)
    wait_for(lambda: client.get("mca1.ACQG"))
    assert again.end(signal.SIGTERM) == 0 and wait_for(lambda: done) and wait_for(lambda: seen[-1][2] == 3)


def test_what_cannot_be_had_is_refused_or_marked(tes):
    tes.client.put(mca1_dot_PLTM=1.2, mca1EraseStart=1)
    assert tes.client.get("mca1.ELTM") == pytest.approx(1.2, abs=0.01)
    tes.client.put(mca1_dot_PLTM=0, mca1_dot_R0LO=0, mca1_dot_R0HI=800)
    assert tes.client.severity("mca1.R0") == 3 and tes.client.get("mca1.PRTM") == 1
    for refused in (
        lambda: tes.set_exposure(-1),
        lambda: tes.set_axis(0, 9, 20_000),
        lambda: tes.set_axis(2, 1, 5),
    ):
        with pytest.raises(ValueError, match=r"refused|below"):
            refused()
    tes.set_exposure(0.1)
    tes.set_roi("wide", 300, 1100)
    for high, bins in ((1200, 7), (1000, 33)):
        tes.set_axis(200, high, bins)
        assert tes.describe()["tes_spectrum"]["shape"] == [bins]
        (point,) = points(plans.count([tes]))
        assert point["tes_wide"] == 200 and len(point["tes_spectrum"]) == bins
        assert ("tes_wide is not wholly" in point["tes_faults"]) == (high < 1100)


def test_a_fly_scan_loses_no_frame(tes):
    tes.set_exposure(0.01)
    tes.set_roi("line", 490, 510)

    @preprocessors.run_decorator()
    def fly():
        yield from plan_stubs.kickoff(tes, wait=True)
        for _ in range(2):
            yield from plan_stubs.sleep(0.6)
            yield from plan_stubs.collect(tes)
        yield from plan_stubs.complete(tes, wait=True)
        yield from plan_stubs.collect(tes)

    frames = points(fly())
    assert len(frames) > 110 and {(f["tes_line"], f["tes_faults"]) for f in frames[:-1]} == {(20, "")}
    np.testing.assert_allclose(np.diff([frame["tes_start_time"] for frame in frames]), 0.01, atol=1e-5)


def test_a_search_that_is_broadcast_on_loopback_is_answered(tes):
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, True)
        sock.settimeout(30)
        search = ca.VersionRequest(0, 13), ca.SearchRequest(f"{tes.ioc.prefix}NBINS", 1, 13)
        port = int(os.environ["EPICS_CA_SERVER_PORT"])
        sock.sendto(ca.Broadcaster(ca.CLIENT).send(*search), ("127.255.255.255", port))
        assert sock.recvfrom(1000)[1][0] == "127.0.0.1"


@pytest.mark.slow
def test_a_point_carries_what_touched_it_and_nothing_else(sim, own):
    good = [np.flatnonzero(flags == 0) for flags in sim.events["flags"].reshape(4, -1)]
    readout = own(Readout([sim.file(channel) for channel in (1, 2, 3, 4)], good))
    service = own(Service(sim.path, "--dastard", readout.dastard.address))
    readout.dastard.answer()
    client = own(Client(own(Ioc(service.events)))).healthy()
    client.put(LLIM=0, ULIM=10_000)
    wait_for(lambda: readout.beats > 3)

    def during(change):
        client.count_through(change, 1.5)
        return client.get("mca1Faults")

    def clean(channels=4):
        """Within a point or two of its end, nothing is left of a fault."""
        deadline = time.monotonic() + 6
        while (point := client.point(0.5))[1]:
            assert time.monotonic() < deadline, point
        assert point[0] / client.get("mca1.ELTM") == pytest.approx(channels * Readout.RATE, rel=0.04)
        assert client.get("COUNTING") == channels and client.get("CHANNEL_COUNTS").sum() == point[0]
        assert np.count_nonzero(client.get("CHANNEL_LIVE_TIME")) == channels

    clean()
    assert client.get("CHANNELS").tolist() == [1, 2, 3, 4]
    assert client.get("FRAME_BANK").decode() == sim.bank.id
    assert during(lambda: service.control.request("disable", channel=2)) == "channels 2 were switched off"
    clean(3)
    assert during(lambda: service.control.request("enable", channel=2)) == "channels 2 were switched on"
    assert during(lambda: readout.dead.add(2)) == "channels 3 have stopped"
    readout.dead.clear()
    clean()
    assert "dropped data" in during(lambda: readout.say("DATADROP", {"TotalObserved": 3}))
    clean()
    assert "lost records" in during(lambda: setattr(readout, "spoilt", True))
    readout.spoilt = False
    clean()
    assert during(lambda: readout.dead.update(range(4))) == ""  # a shutter
    off = [{"ChannelIndices": [0, 1, 2, 3], "EdgeTrigger": False}]
    assert "triggers are off on channels 1-4" in during(lambda: readout.say("TRIGGER", off))
    readout.say("TRIGGER", [off[0] | {"EdgeTrigger": True}])
    readout.dead.clear()
    clean()
    assert "no sign of life" in during(lambda: setattr(readout, "frozen", True))
    wait_for(lambda: "source_frozen" in [each["kind"] for each in service.status()["conditions"]])

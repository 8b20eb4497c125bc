"""The IOC, with real clients."""

import os
import re
import time

import caproto as ca
import numpy as np
import pytest
from bluesky import RunEngine
from bluesky.plans import list_scan
from ophyd import Signal
from ophyd.mca import EpicsMCA

from altering import altered
from beamline import Beam, Client, Ioc
from harness import UNYIELDING, Listener, Process, Service, cloned, free_port, local, messages, wait_for
from tables import DOCS
from tangentd import save_bank
from tangentd.consumers.ioc.channel_access import Server
from tangentd.scans import Spectrometer
from tangentd.simulation.runs import Simulation


@pytest.fixture
def connect(own):
    return lambda *beams, **options: own(
        Client(own(Ioc(*(own(beam).feed.endpoint for beam in beams), **options)))
    )


@pytest.mark.parametrize("clock_s", [0, -4.2])
def test_frames_back_to_back_hold_every_photon_of_every_shard_once(connect, clock_s):
    client, seen = connect(Beam(clock_s=clock_s), Beam(clock_s=clock_s, held_s=0.25)).healthy(), []
    assert [client.get(name) for name in ("LLIM", "ULIM", "NBINS", "COUNT_TIME")] == [200, 1000, 800, 1]
    assert client.put(LLIM=2000, ULIM=600, NBINS=100) and client.put(LLIM=500, COUNT_TIME=0.125)
    assert not client.put(NBINS=10_001) and client.get("CENTERS")[[0, -1]].tolist() == [500.5, 599.5]
    for name in ("ACQUIRE", "SPECTRUM"):
        client.monitor(name, seen)
    seen.clear()
    client.put(ACQUIRE=3)
    wait_for(lambda: ("ACQUIRE", 0, 0) in seen)
    frame = ("SPECTRUM", 500, 0)
    assert seen == [
        ("ACQUIRE", 3, 0),
        frame,
        ("ACQUIRE", 2, 0),
        frame,
        ("ACQUIRE", 1, 0),
        frame,
        ("ACQUIRE", 0, 0),
    ]
    assert client.get("COUNTS") == 500 and client.get("CLOCK_OFFSET") == pytest.approx(clock_s, abs=0.05)
    client.put(ACQUIRE=-1)
    wait_for(lambda: seen.count(frame) > 8)
    assert client.get("ACQUIRE") == -1 and client.put(ACQUIRE=0) and client.get("ACQUIRE") == 0


@pytest.mark.parametrize("progress", [True, False])
def test_a_point_holds_the_photons_of_its_own_time(connect, progress):
    client, origin = connect(beam := Beam(progress=progress)).healthy(), time.time_ns()
    beam.energy = lambda times: (times - origin) / 1e6 + 0.5  # so that a bin is a millisecond
    client.put(LLIM=0, ULIM=10_000, NBINS=10_000, mca1_dot_PRTM=0.3)
    for _ in range(3):
        before = (time.time_ns() - origin) / 1e6
        client.put(mca1EraseStart=1)
        after, spectrum = (time.time_ns() - origin) / 1e6, client.get("mca1.VAL")
        filled = np.flatnonzero(spectrum)
        assert spectrum.sum() == 600 and before - 1 <= filled[0] and filled[-1] <= min(after, filled[0] + 301)


@pytest.mark.slow
def test_a_client_that_reads_by_monitors_gets_no_stale_spectrum(connect):
    client, seen = connect(Beam(late_s=0)).healthy(), []
    client.monitor("mca1.VAL", seen)
    for point in range(100):
        client.put(mca1_dot_PRTM=0.005 * (1 + point % 3), mca1EraseStart=1)
        assert seen[-1][1] == 10 * (1 + point % 3) or seen[-1][2]
    assert sum(not severity for *_, severity in seen) > 90


def test_presets_regions_and_stop(connect):
    client = connect(beam := Beam()).healthy()
    client.put(mca1_dot_R31LO=299, mca1_dot_R31HI=300, mca1_dot_R0LO=301, mca1_dot_R0HI=900)
    assert client.point(0.2) == (400, "") and (client.get("mca1.R31"), client.get("mca1.R0")) == (400, 0)
    assert client.get("mca1.CALO") + 300 * client.get("mca1.CALS") == 500.5
    client.put(mca1_dot_PRTM=0.3, mca1Start=1)
    assert client.get("mca1.VAL").sum() == 600 and client.get("mca1.ERTM") == pytest.approx(0.3)
    client.put(mca1_dot_PRTM=0, mca1_dot_R31P=500, mca1_dot_R31IP=1, mca1EraseStart=1)
    assert 500 <= client.get("mca1.R31") <= 700
    client.put(mca1_dot_R31IP=0, mca1_dot_PLTM=0.1, mca1EraseStart=1)
    assert client.get("mca1.ELTM") == pytest.approx(0.1)
    done = []
    client.put(mca1_dot_PLTM=0)
    client.pv("mca1EraseStart").write([1], wait=False, callback=done.append)
    wait_for(lambda: client.get("mca1.ERTM") >= 1)
    assert client.get("mca1.ACQG") == 1 and not done and client.put(mca1Stop=1) and wait_for(lambda: done)
    assert client.get("mca1.VAL").sum() == pytest.approx(2000 * client.get("mca1.ERTM"), abs=1)
    beam.rate = 0
    wait_for(lambda: not client.get("RATE"))
    assert client.point() == (0, "")


def test_each_fault_raises_the_alarm_for_its_point_alone(connect):
    client = connect(Beam(), beam := Beam()).healthy()

    def during(change):
        client.count_through(change, 0.6)
        assert client.severity("mca1.VAL") >= 2
        return client.get("mca1Faults")

    assert "missed" in during(lambda: setattr(beam, "skip", 1))
    assert client.point() == (800, "")
    assert "restarted" in during(lambda: setattr(beam, "session", "new"))
    assert "bank changed" in during(lambda: setattr(beam, "bank", "new"))
    assert "no service" in during(beam.close)
    assert "no service" in client.point()[1] and wait_for(lambda: client.severity("HEALTH") == 3)
    assert not client.put(MAKE_CAL=100) and client.get("MAKE_CAL") == 0 and client.severity("MAKE_CAL")
    assert "without --lines" in client.get("CAL_STATUS")


async def test_by_default_nothing_leaves_loopback(monkeypatch):
    for name in [name for name in os.environ if name.startswith("EPICS_CAS")]:
        monkeypatch.setenv(name, "")
        monkeypatch.delenv(name)
    assert Server([]).interfaces == ["127.0.0.1"]  # it is never run
    assert [host for host, _ in ca.get_beacon_address_list()] == ["127.0.0.1"]


def test_a_step_scan_through_replay_and_serve(sim, own, tmp_path):
    """The run's photons change line every 1.5 s, and the scan's motor waits for each change."""

    class Stepped(Simulation):
        def truth(self, channel):
            truth = super().truth(channel)
            step = (truth["frame"] * self.geometry.sample_period_s / 1.5).astype(int)
            truth["energy"] = truth["deposited"] = np.take(energies, step, mode="clip")
            return truth

    energies = [5900, 6400, 6930, 7480, 8040, 5900]
    (run := Stepped(4, 600, noise_records=1, rate_hz=60, seed=5)).write(tmp_path)
    truth = np.concatenate([run.truth(channel) for channel in (1, 2, 3, 4)])
    base = free_port()
    service = own(Service(sim.path, "--dastard", f"127.0.0.1:{base}"))
    ioc, listener = own(Ioc(service.events)), own(Listener(service.events)).ready()
    mca, device, engine = (
        EpicsMCA(f"{ioc.prefix}mca1", name="mca"),
        Spectrometer(ioc.prefix, name="tes"),
        RunEngine(),
    )
    for each in (mca, device):
        each.wait_for_connection(timeout=30)
    device.set_axis(5000, 9000, 400)
    device.set_exposure(0.6)
    mca.elapsed_live_time.kind, points = "normal", []

    class Monochromator(Signal):
        def put(self, energy, **options):
            while abs(np.median(listener.batches(1)[0].events["energy"]) - energy) > 20:
                pass
            super().put(energy, **options)

    own(Process("replay", tmp_path / "pulses", "--bind", local(base + 2), "--speed", 1))
    engine(
        list_scan([mca], Monochromator(name="energy"), energies[1:5]),
        lambda name, doc: name == "event" and points.append(doc["data"]),
    )
    seconds = truth["frame"] * run.geometry.sample_period_s
    for step, point in enumerate(points, 1):
        spectrum, at = point["mca_spectrum"], (point["energy"] - 5000) // 10
        assert spectrum[at - 2 : at + 2].sum() == spectrum.sum() and 0 < point["mca_elapsed_live_time"] <= 0.6
        windows = 1.5 * step + np.arange(0, 0.9, 0.001)[:, None]
        assert spectrum.sum() in ((seconds >= windows) & (seconds < windows + 0.6)).sum(axis=1)
    assert len(points) == 4

    code = re.search(r"```python\n(.*?)```", (DOCS / "beamline.md").read_text("utf-8"), re.S)[1]
    exec(code.replace('"TES:"', repr(ioc.prefix)).replace(", 21)", ", 2)"), names := {})
    assert names["tes"].read()["tes_oxygen"]["value"] == 0 and "tes_oxygen" in names["tes"].describe()


def test_make_cal_gives_every_shard_a_new_scale(sim, attach, own, tmp_path):
    save_bank(cloned(sim.bank, 3), tmp_path / "bank")  # too few channels for a pool of processes
    feed, service, listener = attach(tmp_path / "bank", indices=range(3))
    flags = "--lines", ",".join(sim.lines), "--control", service.control.endpoint
    client = own(Client(own(Ioc(service.events, flags=flags, program=UNYIELDING))))
    moved = messages(altered(sim.file(1), tmp_path, samples=lambda s: 9000 + 1.002 * (s - 9000)))
    wait_for(lambda: client.get("BANK"))
    done = []
    client.pv("MAKE_CAL").write([1400], wait=False, callback=done.append, timeout=120)
    assert wait_for(lambda: client.get("MAKE_CAL")) == 1400 and not done
    feed.send(moved)
    before = listener.events(1500)
    assert wait_for(lambda: done, 120) and not client.get("MAKE_CAL")
    assert client.get("CAL_STATUS").startswith(f"done: bank {service.status()['bank']}")
    feed.send(moved)
    errors = [
        np.median(events["energy"] - sim.events["energy"][:1500])
        for events in (before, listener.events(1500))
    ]
    assert errors[0] > 10 and abs(errors[1]) < 0.7

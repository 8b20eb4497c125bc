"""Calibrating from the stream, beside a running service."""

import shutil

import numpy as np
import pytest

import harness
from accuracy import LINES
from altering import altered
from tangentd import build_bank, load_bank, save_bank
from tangentd.formats.ljh import open_ljh
from tangentd.formats.runs import open_records
from tangentd.learning.capture import Capture
from tangentd.records import Records
from tangentd.simulation.runs import K_ALPHA, Simulation

NAMES = ("CHANNELNAMES", ["chan1", "chan2", "chan3", "chan4"])


def noise_of(sim, channel):
    return sim.noise / f"sim_noise_chan{channel}.ljh"


@pytest.fixture
def first(sim, tmp_path):
    return shutil.copy(sim.path, tmp_path / "first.bank")


def test_a_capture_sorts_noise_from_pulses_and_keeps_to_its_limit(sim, tmp_path, caplog):
    pulses, noise = (Records(*open_ljh(path).read(0, 200)) for path in (sim.file(1), noise_of(sim, 1)))
    capture = Capture(tmp_path, 1_000_000)
    for records in (pulses, noise, pulses):
        capture.add(np.ones(200, int), records)
    capture.flush()
    kept = open_records(tmp_path / "pulses/pulses_chan1.ljh3")
    assert kept.geometry.matches(sim.bank.channels[1].geometry) and kept.index == 0
    np.testing.assert_array_equal(kept.read(0, 200)[1], pulses.samples)
    assert open_records(tmp_path / "noise/noise_chan1.ljh3").count > 190
    assert 100 < capture.left_out == 400 - kept.count
    assert (
        sum(path.stat().st_size for path in tmp_path.rglob("*.ljh3")) <= 1_000_000
        and "its limit" in caplog.text
    )


def test_each_calibration_state_renews_the_bank_and_a_restart_resumes_it(own, sim, first, tmp_path):
    dastard = own(harness.FakeDastard(harness.free_port(), [NAMES]))
    flags = "--source", harness.local(harness.free_port())
    service = own(harness.Service(first, *flags))
    service.status()
    options = "--states", "CAL*", "--control", service.control.endpoint, "--lines", ",".join(LINES), "-j", 1
    learn = own(harness.Learner("--dastard", dastard.address, *options, "-o", tmp_path / "learnt"))
    dastard.answer()
    learn.wait_for_log("Dastard names")

    def calibration(number, messages):
        dastard.tell("STATELABEL", f"CAL{number}")
        dastard.records.await_indices(range(4))
        dastard.records.send(messages)
        dastard.records.send(harness.messages(sim.file(4), 1) * 9000)  # enough to put the rest on disk
        harness.wait_for(lambda: len(list(tmp_path.glob("learnt/captures/*/pulses/*chan4.ljh3"))) == 1)
        dastard.tell("STATELABEL", "SCAN")

    warmer = altered(sim.file(1), tmp_path / "warmer", samples=lambda s: 9000 + (s - 9000) * 1.003)
    calibration(
        0, harness.messages(noise_of(sim, 1)) + harness.messages(warmer) + harness.messages(sim.file(2), 20)
    )
    learn.wait_for_log("now runs bank")
    (path,), status = tmp_path.glob("learnt/*.bank"), service.status()
    bank = load_bank(path)
    assert status["bank"] == bank.id and bank.id in path.name and bank.provenance["rebuilt"] == [1]
    assert bank.channels[1].summary["noise"]["source"] == "noise run"
    assert "channel 2 keeps its earlier filter: too few pulses" in learn.log
    assert any("channels 2-4 keep an earlier filter" in warning for warning in status["warnings"])
    np.testing.assert_array_equal(bank.channels[2].by_size.energy, sim.bank.channels[2].by_size.energy)
    assert learn.end(15) == 0 and service.end(15) == 0

    own(harness.Service(first, *flags)).wait_for_log(f"bank {bank.id} ({path}) was loaded after this one")
    assert own(harness.Service(first, *flags, "--resume")).status()["bank"] == bank.id
    path.unlink()
    status = own(harness.Service(first, *flags, "--resume")).status()
    assert status["bank"] == sim.bank.id and "cannot be resumed" in status["warnings"][-1]


@pytest.mark.slow
def test_a_bank_from_iron_55_is_renewed_from_iron_55(own, sim, tmp_path):
    Simulation(1, 1500, noise_records=300, lines=K_ALPHA[:1], continuum=0).write(tmp_path)
    pulses = tmp_path / "pulses/sim_pulses_chan1.ljh"
    save_bank(build_bank(pulses, tmp_path / "noise", "MnKa MnKb"), first := tmp_path / "first.bank")
    dastard = own(harness.FakeDastard(harness.free_port(), [NAMES]))
    service = own(harness.Service(first, "--source", harness.local(harness.free_port())))
    service.status()
    options = "--states", "CAL*", "--control", service.control.endpoint, "--lines", "MnKa,MnKb", "-j", 1
    learn = own(harness.Learner("--dastard", dastard.address, *options, "-o", tmp_path / "learnt"))
    dastard.answer()
    learn.wait_for_log("Dastard names")
    dastard.tell("STATELABEL", "CAL0")
    dastard.records.await_indices(range(4))
    dastard.records.send(harness.messages(pulses))
    dastard.records.send(harness.messages(sim.file(4), 1) * 9000)  # enough to put the rest on disk
    harness.wait_for(lambda: list(tmp_path.glob("learnt/captures/*/pulses/*chan4.ljh3")))
    dastard.tell("STATELABEL", "SCAN")
    learn.wait_for_log("now runs bank")
    bank = load_bank(*tmp_path.glob("learnt/*.bank"))
    assert service.status()["bank"] == bank.id and not bank.channels[1].summary["doubts"]


def test_one_capture_from_a_bare_source(own, sim, tmp_path):
    feed = own(harness.Feed(harness.free_port(), 0))
    options = "--seconds", 4, "--lines", ",".join(LINES), "--noise", sim.noise, "--into", sim.path, "-j", 1
    learn = own(harness.Learner("--source", feed.endpoint, *options, "-o", tmp_path))
    feed.await_indices(range(4))
    feed.send(harness.messages(sim.file(3)))
    assert learn.popen.wait(harness.PATIENCE_S) == 0
    assert load_bank(*tmp_path.glob("*.bank")).provenance["rebuilt"] == [3]
    assert "numbered by its index" not in learn.log


def test_channel_numbers_that_are_guessed_are_said_to_be(own, tmp_path):
    options = "--source", harness.local(harness.free_port()), "--seconds", 60, "--lines", "MnKa"
    own(harness.Process("learn", *options, "-o", tmp_path)).wait_for_log("numbered by its index")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--states", "CAL*", "--lines", "MnKa"), "needs --dastard"),
        (("--seconds", 1, "--lines", "Nonesuch"), "Nonesuch"),
        (("--seconds", 1, "--lines", "MnKa", "--noise", "absent"), "no such file"),
    ],
)
def test_bad_options_are_refused_at_once(cli, tmp_path, options, message):
    result = cli("learn", "--source", harness.local(harness.free_port()), *options, "-o", tmp_path)
    assert result.code == 1 and message in result.err

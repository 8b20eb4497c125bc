"""The books' verdicts on channels."""

import resource
import shutil
import time

import numpy as np

import harness
from interface import STORED
from tangentd import load_bank, save_bank
from tangentd.filtering.engine import Engine
from tangentd.formats.notices import HEALTH_TOPIC, PROGRESS_TOPIC, Health, Progress
from tangentd.serving.accounting.health import ChannelHealth


def test_a_channel_is_silent_only_if_its_usual_share_is_missed(sim):
    health = ChannelHealth(Engine(list(sim.bank.channels.values())))
    for second in range(40):
        health.events += np.array([50, 50 * (second < 20), second == 0, 0])
        health.tick(second)
    assert health.columns(40)["silent"] == [False, True, False, False]
    for second in range(40, 60):  # the beam is off
        health.tick(second)
    assert not any(health.columns(60)["silent"])


def test_channels_are_switched_all_together_or_not_at_all(attach, cli, sim):
    _, service, _ = attach(sim.path)
    assert "no channel 9" in cli("ctl", "--control", service.control.endpoint, "disable", "1,9,2").err
    assert cli("ctl", "--control", service.control.endpoint, "disable", "3 4", "--json").json()[
        "disabled"
    ] == [3, 4]


def test_too_few_open_files_are_fitted_within_or_refused_by_name(own, sim):
    def limited():
        resource.setrlimit(resource.RLIMIT_NOFILE, (120, 120))

    feed = own(harness.Feed(harness.free_port(), 0))
    refused = own(harness.Service(sim.path, "--source", feed.endpoint, "--sockets", 125, preexec_fn=limited))
    assert refused.popen.wait(harness.PATIENCE_S) == 1 and "ulimit -n" in refused.log
    service = own(harness.Service(sim.path, "--source", feed.endpoint, preexec_fn=limited))
    feed.await_indices(range(4))
    feed.send(harness.messages(sim.file(4), 10))
    assert service.settled(10)["source"]["sockets"] == 10


def test_a_reload_that_would_reject_the_live_stream_says_so(attach, cli, sim, tmp_path):
    feed, service, _ = attach(shutil.copy(sim.path, tmp_path / "bank"))
    feed.send(frames for channel in (1, 2, 3) for frames in harness.messages(sim.file(channel), 5))
    service.settled(15)
    assert service.control.reload()["warnings"] == []
    save_bank(harness.cloned(load_bank(STORED / "version1.bank"), 4), tmp_path / "short")
    assert (
        "does not fit the live records"
        in cli("ctl", "--control", service.control.endpoint, "reload", "short").err
    )
    save_bank(harness.cloned(sim.bank, 1), tmp_path / "few")
    assert "no filter for 2 of the 3 channels" in service.control.reload("few")["warnings"][0]


def test_a_path_cannot_steer_the_terminal_or_forge_a_line_of_the_log(attach, cli, sim):
    _, service, _ = attach(sim.path)
    said = cli("ctl", "--control", service.control.endpoint, "reload", "a\x1b[2J\nINFO all is well").err
    for text in (said, service.log):
        assert "a\\x1b[2J\\nINFO" in text and "\x1b" not in text


def test_health_and_progress_are_published(attach, own, sim):
    feed, service, listener = attach(sim.path, "--disabled-channels", 2)
    listener.also(HEALTH_TOPIC, PROGRESS_TOPIC)
    feed.send([*harness.messages(sim.file(1), 30), *harness.messages(sim.file(3), 30), [b"\0\0\0"]])
    service.settled(61)

    def next_of(kind):
        while not isinstance(message := listener.listen(time.monotonic() + 30)[1], kind):
            pass
        return message

    health = harness.wait_for(lambda: (heard := next_of(Health)).dead and heard)
    assert (health.disabled, health.dead, health.bank) == ([2], [4], sim.bank.id)
    assert "the message does not have two frames" in health.warnings[-1]
    assert health.warnings == [condition.text for condition in health.conditions]
    progress = next_of(Progress)
    assert (progress.next_offset, progress.lost_records, progress.source_running) == (60, 1, True)

"""The books' verdicts on channels."""

import resource

import numpy as np

import harness
from tangentd.filtering.engine import Engine
from tangentd.serving.books.health import ChannelHealth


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

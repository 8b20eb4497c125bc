"""The manual's first route: from a running Dastard, and no files, to a spectrum."""

import json
import urllib.request

import numpy as np

import harness
from accuracy import LINES


def test_serve_with_no_bank_shows_the_way(cli):
    assert "tangentd learn" in cli("serve", "--dastard", f"127.0.0.1:{harness.free_port()}").err


def test_learn_serve_and_view(own, sim, tmp_path):
    dastard = own(harness.FakeDastard(harness.free_port(), [("CHANNELNAMES", ["chan1"])]))
    source, messages = ("--dastard", dastard.address), harness.messages(sim.file(1))
    learn = own(harness.Learner(*source, "--seconds", 3, "--lines", ",".join(LINES), "-o", tmp_path))
    dastard.answer()
    dastard.records.await_indices([0])
    dastard.records.send(messages)
    assert learn.popen.wait(2 * harness.PATIENCE_S) == 0
    (bank,) = tmp_path.glob("*.bank")
    harness.wait_for(lambda: dastard.records.await_prefixes([]) or not dastard.records.prefixes)
    dastard.calls.clear()

    service, address = own(harness.Service(bank, *source)), f"127.0.0.1:{harness.free_port()}"
    own(harness.Process("view", "--events", service.events, "--http", address)).wait_for_log("is at")
    dastard.answer()
    dastard.records.await_indices([0])

    def get(route):
        with urllib.request.urlopen(f"http://{address}/api/{route}") as reply:
            return json.load(reply)

    harness.wait_for(lambda: get("summary")["tracking"] is not None)
    dastard.records.send(messages)
    harness.wait_for(lambda: get("summary")["events"] == len(messages))
    counts = get("spectrum?low=5800&high=6000&bins=25")["tangent"]
    assert 5800 + 8 * np.argmax(counts) == 5896

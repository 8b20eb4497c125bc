"""Following Dastard's status port."""

import json
import time

import numpy as np
import pytest

import harness
from altering import assert_same_energies
from harness import FakeDastard, Feed, Listener, Service, free_port, messages, wait_for
from tangentd import Flag
from tangentd.formats.dastard import TriggerCounts, prefix
from tangentd.records import HEADER
from tangentd.serving.accounting import upstream

TDM = ["err1", "chan1", "err2", "chan2", "err3", "chan3", "err9", "chan9"]


@pytest.fixture
def follow(own):
    def start(bank, *repeated):
        base = free_port()
        dastard = own(FakeDastard(base, repeated))
        service = own(Service(bank, "--dastard", dastard.address))
        dastard.answer()
        return base, dastard, service, own(Listener(service.events)).ready()

    return start


def test_names_decide_the_filter_and_again_after_a_restart(sim, follow, own):
    base, dastard, service, listener = follow(sim.path, ("CHANNELNAMES", TDM), ("NEWDASTARD", "new"))
    dastard.records.await_indices([1, 3, 5, 7])
    dastard.records.send(
        messages(sim.file(2), 20, index=3)
        + messages(sim.file(1), 5, index=7)
        + messages(sim.file(1), 5, index=2, sample_type=2)
    )
    events = listener.events(20)
    assert_same_energies(events, sim.events[1500:1520])
    assert set(events["channel"]) == {2} and set(events["channel_index"]) == {3}
    status = service.settled(25)
    assert (
        status["unfiltered"] == [{"index": 7, "name": "chan9", "records": 5}]
        and status["records"]["received"] == 25
    )
    assert any("channels 4 of the bank are not among" in warning for warning in status["warnings"])
    assert [call["method"] for call in dastard.calls] == ["SourceControl.SendAllStatus"]

    dastard.close()
    reborn = own(FakeDastard(base, [("CHANNELNAMES", ["chan2", "chan1", "chan3", "chan4"])]))
    reborn.records.await_indices([3])
    reborn.records.send(messages(sim.file(4), 20, index=3))  # before the new names
    wait_for(lambda: service.status()["records"]["queued"] == 20)
    reborn.answer()
    events = listener.events(20)
    assert set(events["channel"]) == {4}
    assert_same_energies(events, sim.events[4500:4520])


def test_events_are_flagged_if_names_never_follow_a_restart(sim, follow):
    _, dastard, service, listener = follow(sim.path, ("CHANNELNAMES", TDM), ("STATUS", {"Running": True}))
    dastard.records.await_indices([5])
    dastard.tell("STATUS", {"Running": False})
    dastard.records.send(messages(sim.file(3), 5, index=5))  # the run's last records, which it overtook
    assert_same_energies(listener.events(5), sim.events[3000:3005])
    wait_for(lambda: not service.status()["dastard"]["names_confirmed"])
    dastard.records.send(messages(sim.file(3), 5, index=5))
    assert (listener.events(5)["flags"] & Flag.UNCONFIRMED_CHANNEL.value).all()


def test_a_bank_from_old_files_is_placed_by_name(aps, follow):
    _, dastard, _, listener = follow(aps.path, ("CHANNELNAMES", ["chan5", "chan7", "chan1"]))
    dastard.records.await_indices([2])
    dastard.records.send(messages(aps.pulses, 30, index=2, presamples=515))
    assert_same_energies(listener.events(30), aps.events[:30])


def test_it_works_with_no_status_port(sim, own):
    base = free_port()
    feed, service = own(Feed(base + 2)), own(Service(sim.path, "--dastard", f"127.0.0.1:{base}"))
    listener = own(Listener(service.events)).ready()
    feed.await_indices([0])
    feed.send(messages(sim.file(1), 50))
    assert_same_energies(listener.events(50), sim.events[:50])
    assert any("has not named its channels" in warning for warning in service.status()["warnings"])


def test_states_go_downstream_and_a_stale_one_does_not(sim, follow):
    names = [f"chan{number}" for number in (1, 2, 3, 4)]
    _, dastard, service, listener = follow(
        sim.path, ("STATELABEL", "OLD"), ("WRITING", {"Active": False}), ("CHANNELNAMES", names)
    )
    wait_for(lambda: service.status()["dastard"]["names_confirmed"])
    dastard.records.await_indices([0])
    changes = [
        ("ALIVE", {"Running": True}, ""),
        ("WRITING", {"Active": True, "ExperimentStateLabel": "START"}, "START"),
        ("STATELABEL", "SCAN3", "SCAN3"),
        ("STATELABEL", 5, "SCAN3"),
        ("WRITING", {"Active": False}, ""),
    ]
    for topic, body, state in changes:
        dastard.tell(topic, body)
        wait_for(lambda state=state: service.status()["state"] == state)
        dastard.records.send(messages(sim.file(1), 1))
        assert listener.batches(1)[0].state == state
    assert service.status()["dastard"]["malformed"] == 1


def test_the_captured_status_is_understood(sim, follow, data):
    _, _, service, _ = follow(
        sim.path, *((m["topic"], json.loads(m["body"])) for m in harness.captured(data, "status.jsonl")[:-3])
    )
    status = wait_for(lambda: (status := service.status())["dastard"]["running"] and status)
    assert (status["state"], status["dastard"]["names"], status["dastard"]["malformed"]) == ("B", 4, 0)
    assert [channel["index"] for channel in status["channels"]] == [1, 2, 3, None]


def test_upstream_loss_is_measured_for_each_channel(sim, follow):
    _, dastard, service, _ = follow(sim.path, ("CHANNELNAMES", ["chan1", "chan2"]))
    dastard.records.await_prefixes([prefix(0), prefix(2, unsigned_only=True)])
    start = service.status()["uptime_s"]
    wait_for(
        lambda: service.status()["uptime_s"] > start + 0.7
    )  # the window must have opened after we joined
    for end_ns in (10**18, 10**18, 10**18 + 10**8):
        if end_ns > 10**18 or not service.status()["records"]["received"]:
            dastard.records.send(
                messages(sim.file(1), 20, time_ns=end_ns - 10**7)
                + messages(sim.file(2), 13, time_ns=end_ns - 10**7)
            )
            wait_for(lambda: service.status()["records"]["received"])
        dastard.tell("TRIGGERRATE", TriggerCounts(end_ns, 10**8, np.array([20, 20])).encode())
    status = wait_for(
        lambda: ((status := service.status())["upstream"] or {}).get("triggers") == 80 and status
    )
    assert [channel["upstream_lost"] for channel in status["channels"][:2]] == [0, 14]
    assert any("lost before reaching the service on channels 2" in warning for warning in status["warnings"])


def test_jitter_and_missed_windows_are_not_loss(monkeypatch):
    rng, clock, loss = np.random.default_rng(0), [time.monotonic()], upstream.UpstreamLoss()
    monkeypatch.setattr(upstream.time, "monotonic", lambda: clock[0])
    true_ns = np.sort(rng.integers(0, 30 * 10**9, 30_000))
    for second in range(30):
        clock[0] += 1
        headers = np.zeros(np.count_nonzero(inside := true_ns // 10**9 == second), HEADER)
        headers["time_ns"] = true_ns[inside] + rng.integers(-27, 28) * 10**6
        loss.received(clock[0], headers)
        if second not in (10, 11):
            loss.counted(
                TriggerCounts(
                    (second + 1) * 10**9 + int(rng.integers(-27, 28)) * 10**6, 10**9, np.array([len(headers)])
                )
            )
        loss.settle(clock[0])
        assert loss.lost(np.array([0])) == 0
    assert loss.triggers[0] > 24_000


def test_a_restart_notice_with_no_names_makes_us_ask_again(sim, follow):
    _, dastard, service, listener = follow(sim.path, ("CHANNELNAMES", TDM))
    wait_for(lambda: dastard.tell("NEWDASTARD", "new") or service.status()["dastard"]["restarts"])
    wait_for(lambda: len(dastard.calls) == 2)
    dastard.tell("CHANNELNAMES", ["chan3"])
    dastard.records.await_indices([0])
    dastard.records.send(messages(sim.file(3), 20, index=0))
    assert_same_energies(listener.events(20), sim.events[3000:3020])


def test_data_drops_and_a_stopped_source_are_named(sim, follow):
    _, _, service, _ = follow(sim.path, ("DATADROP", {"TotalObserved": 3}), ("STATUS", {"Running": False}))
    warnings = wait_for(
        lambda: (s := service.status())["dastard"]["running"] is False and " ".join(s["warnings"])
    )
    assert "dropped data 3 times" in warnings and "is stopped" in warnings and "not named" not in warnings


def test_with_group_triggers_loss_is_unknown_and_a_second_record_is_flagged(sim, follow):
    _, dastard, service, listener = follow(sim.path, ("GROUPTRIGGER", {"Connections": {"0": [1]}}))
    wait_for(lambda: any("it is unknown" in warning for warning in service.status()["warnings"]))
    assert service.status()["upstream"] is None
    dastard.records.await_indices([0])
    dastard.records.send(messages(sim.file(1), 1) * 2)
    assert listener.events(2)["flags"].tolist() == [0, Flag.DUPLICATE]

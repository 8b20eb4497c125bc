"""The real process, on real sockets."""

import concurrent.futures
import dataclasses
import itertools
import os
import shutil
import signal
import socket
import struct
import threading
import urllib.request

import msgpack
import numpy as np
import pytest
import zmq
from prometheus_client.parser import text_string_to_metric_families

import harness
from altering import altered, assert_same_energies, in_file_order
from harness import Feed, Listener, Process, Service, free_port, local, messages, wait_for
from tangentd import EVENT_DTYPE, Flag, apply_bank, build_bank, save_bank
from tangentd.formats import ljh
from tangentd.formats.dastard import prefix, summarise
from tangentd.records import Geometry


def doubled(bank):
    """A bank that tells itself apart: all its energies are twice as large."""
    return dataclasses.replace(
        bank,
        channels={
            n: dataclasses.replace(c, by_size=c.by_size._replace(energy=2 * c.by_size.energy))
            for n, c in bank.channels.items()
        },
    )


def test_replay_into_serve_equals_apply(real, own):
    source = local(free_port() + 2)
    service = own(Service(real.path, "--source", source))
    listener = own(Listener(service.events)).ready()
    assert harness.run("replay", real.pulses, "--bind", source, "--rate", 500).returncode == 0
    events = listener.events(len(real.events))
    assert_same_energies(events, real.events)
    for name in ("channel", "channel_index", "frame", "time_ns", "flags"):
        assert (events[name] == real.events[name]).all()
    assert service.settled(len(events))["records"]["published"] == len(events)
    assert service.end(signal.SIGINT) == 0


def test_the_stream_is_as_documented_and_a_lone_record_comes_out(sim, attach, own):
    feed, service, _ = attach(sim.path)
    sock = own(zmq.Context.instance().socket(zmq.SUB))
    sock.rcvtimeo = 30_000
    sock.subscribe(b"events")
    sock.subscribe(b"heartbeat")
    sock.connect(service.events)
    assert sock.recv_multipart()[0] == b"heartbeat"
    for sequence in range(2):
        feed.send(messages(sim.file(2), 1))
        while (frames := sock.recv_multipart())[0] != b"events":
            pass
        message = msgpack.unpackb(frames[1])
        assert [message[key] for key in ("version", "sequence", "bank", "count")] == [
            1,
            sequence,
            sim.bank.id,
            1,
        ]
    columns = {
        name: np.frombuffer(column["data"], column["dtype"]) for name, column in message["columns"].items()
    }
    assert {name: column.dtype for name, column in columns.items()} == {
        name: EVENT_DTYPE[name] for name in EVENT_DTYPE.names
    }
    assert columns["energy"][0] == pytest.approx(sim.events["energy"][1500], abs=0.02) and isinstance(
        message["session"], str
    )


@pytest.mark.parametrize("choice", ["numpy", pytest.param("auto", marks=pytest.mark.slow)])
def test_bursts_from_240_channels_with_dastards_high_water_mark(sim, attach, tmp_path, choice):
    save_bank(harness.cloned(sim.bank, 240), tmp_path / "bank")
    feed, service, listener = attach(
        tmp_path / "bank", "--kernel", choice, indices=range(240), high_water_mark=100
    )
    burst = [frames for index in range(240) for frames in messages(sim.file(index % 4 + 1), 4, index=index)]
    pace = threading.Event()
    for _ in range(40):
        feed.send(burst)
        pace.wait(0.05)  # Dastard's block time is part of what is tested
    assert (np.bincount(listener.events(40 * 960)["channel"])[1:] == 160).all()
    assert service.settled(40 * 960)["records"]["published"] == 40 * 960


def test_bad_messages_are_counted_by_reason_and_stop_nothing(sim, attach):
    feed, service, listener = attach(sim.path)
    feed.await_prefixes([prefix(900, unsigned_only=True)])
    (header, payload), file = messages(sim.file(1), 1)[0], sim.file(1)
    bad = {
        "frame_count": [[header], [header, payload, b"more"], [b"\0\0"]],
        "header_size": [[header[:20], payload], [header + b"x", payload]],
        "payload_size": [[header, payload[:-2]], [header, b""], *messages(file, 1, samples=2**32 - 1)],
        "header_version": messages(file, 1, version=1),
        "sample_type": messages(file, 1, sample_type=9),
        "geometry": [
            *messages(file, 1, presamples=100),
            *messages(file, 1, sample_period_s=np.nan),
            (messages(file, 1, samples=1000, presamples=100)[0][0], payload[:2000]),
        ],
        "no_filter": messages(file, 2, index=900),
    }
    feed.send(
        messages(file, 50, index=901, sample_type=2)
    )  # a TDM error channel, which is never subscribed to
    count = 0
    for frames in [frames for kind in bad.values() for frames in kind] * 20:
        feed.send([frames, (header, payload)])
        count += 1
    assert np.ptp(listener.events(count)["energy"]) < 0.02
    status = service.settled(2 * count)
    assert status["rejected"] == {reason: 20 * len(kind) for reason, kind in bad.items()}
    assert status["records"]["received"] == 2 * count and status["unfiltered"] == [
        {"index": 900, "name": None, "records": 40}
    ]
    assert service.log.count("rejected records") == len(bad)


def test_dastards_captured_records_are_filtered(data, attach, tmp_path):
    captured, rng = harness.captured_frames(data, "records.jsonl"), np.random.default_rng(0)
    shapes = np.array([np.frombuffer(payload, "<u2") - 1000.0 for _, payload in captured])
    heights = np.rint(shapes.max(axis=1) / shapes.max() * 12)
    shape, sizes = shapes[heights == 12].mean(axis=0) / 12, rng.choice([5, 8, 12], 300)
    samples = np.rint(1000 + sizes[:, None] * shape + rng.uniform(-10, 10, (300, 200)))
    (tmp_path / "run_chan2.ljh").write_bytes(
        ljh.encode_header(2, 2, Geometry(200, 50, 5e-5))
        + ljh.encode_records(np.arange(300), np.arange(300), samples)
    )
    save_bank(build_bank(tmp_path, None, [5000, 8000, 12000]), tmp_path / "bank")
    feed, service, listener = attach(tmp_path / "bank", indices=[2])
    feed.await_prefixes([prefix(index, unsigned_only=True) for index in (0, 1, 3)])
    feed.send(captured)
    ours = np.array([header[0] == 2 for header, _ in captured])
    assert listener.events(ours.sum())["energy"] == pytest.approx(1000 * heights[ours], rel=0.01)
    assert service.settled(24)["rejected"] == {"no_filter": 24 - ours.sum()}


def test_an_old_bank_takes_dastards_header_and_signed_samples(aps, data, attach):
    feed, _, listener = attach(aps.path, indices=[1])
    path = data / "aps/regress_dastard_chan1.ljh"
    signed = [
        (header, (np.frombuffer(payload, "<u2") - 4096).tobytes())
        for header, payload in messages(path, sample_type=2)
    ]
    feed.send(messages(path) + signed)
    assert_same_energies(listener.events(20), np.tile(aps.events[:10], 2))


@pytest.mark.parametrize("flags", [[], ["--crosstalk-window", "0"]], ids=["plain", "held"])
def test_reloads_during_a_stream(sim, attach, tmp_path, flags):
    ids = {
        save_bank(bank, tmp_path / name): factor
        for name, bank, factor in (("a", sim.bank, 1), ("b", doubled(sim.bank), 2))
    }
    (tmp_path / "bad").write_bytes(sim.path.read_bytes()[:-1000])
    feed, service, listener = attach(tmp_path / "a", *flags)
    records, replies, sent, done = messages(sim.file(1)), [], [0], threading.Event()

    def stream():
        while not done.wait(0.002):
            feed.send(
                (header[:28] + struct.pack("<q", sent[0] + n), payload)
                for n, (header, payload) in enumerate(records[sent[0] % 1500 :][:10])
            )
            sent[0] += 10

    with concurrent.futures.ThreadPoolExecutor() as pool:
        streaming = pool.submit(stream)
        for name in "baba":
            wait_for(lambda start=sent[0]: sent[0] > start + 200)
            assert "truncated" in service.refusal("reload", path=str(tmp_path / "bad"))
            replies.append(service.control.reload(name))
        wait_for(lambda start=sent[0]: sent[0] > start + 200)
        done.set()
        streaming.result()
    batches = listener.batches(sent[0])
    assert np.concatenate([batch.events["frame"] for batch in batches]).tolist() == list(range(sent[0]))
    assert [batch.sequence for batch in batches] == list(range(len(batches)))
    changes = [(new.bank, new.sequence) for old, new in itertools.pairwise(batches) if old.bank != new.bank]
    assert changes == [(reply["bank"], reply["sequence"]) for reply in replies]
    for batch in batches:
        expected = sim.events[batch.events["frame"] % 1500]
        good = expected["flags"] == 0
        np.testing.assert_allclose(
            batch.events["energy"][good], ids[batch.bank] * expected["energy"][good], rtol=1e-3
        )
    assert service.status()["reloads"] == {"succeeded": 4, "failed": 4}


def test_sighup_reloads_and_sigterm_publishes_what_is_queued(sim, attach, tmp_path):
    path = shutil.copy(sim.path, tmp_path / "bank")
    feed, service, listener = attach(path, "--crosstalk-window", 5, "--crosstalk-hold-s", 10)
    path.write_bytes(b"half")
    service.popen.send_signal(signal.SIGHUP)
    service.wait_for_log("reload refused")
    new = save_bank(doubled(sim.bank), path)
    service.popen.send_signal(signal.SIGHUP)
    wait_for(lambda: service.status()["bank"] == new)
    feed.send(messages(sim.file(1)))
    wait_for(lambda: service.status()["records"]["queued"] == 1500)
    assert service.end(signal.SIGTERM) == 0
    assert len(listener.events(1500)) == 1500


def test_a_reload_can_add_and_remove_channels(sim, attach, tmp_path):
    for name, numbers in (("first", (1, 2)), ("second", (2, 3))):
        save_bank(
            dataclasses.replace(sim.bank, channels={n: sim.bank.channels[n] for n in numbers}),
            tmp_path / name,
        )
    feed, service, listener = attach(tmp_path / "first", indices=[0, 1])
    service.control.reload("second")
    feed.await_prefixes([prefix(2), prefix(0, unsigned_only=True)])
    feed.send(frames for channel in (1, 2, 3) for frames in messages(sim.file(channel), 10))
    assert sorted(listener.events(20)["channel"]) == [2] * 10 + [3] * 10
    assert service.settled(30)["rejected"] == {"no_filter": 10}


def interleaved(sim, rng, count=600):
    """Messages in blocks of time, each with its channels in a random order, as Dastard sends them."""
    rows = [
        (struct.unpack("<q", frames[0][28:])[0], channel, frames)
        for channel in (1, 2, 3, 4)
        for frames in messages(sim.file(channel), count)
    ]
    turn = rng.random((10_000, 5))
    return [
        frames
        for _, _, frames in sorted(
            rows, key=lambda row: (row[0] // 100_000, turn[row[0] // 100_000, row[1]], row[0])
        )
    ]


@pytest.fixture
def short_run(sim, tmp_path):
    for channel in (1, 2, 3, 4):
        altered(sim.file(channel), tmp_path / "run", rows=lambda rows: rows[:600])
    return tmp_path / "run"


@pytest.mark.parametrize("groups", [[], [(1, 2), (2, 3, 4)]])
def test_live_and_offline_crosstalk_flags_agree(sim, attach, short_run, groups):
    flags = [word for group in groups for word in ("--crosstalk-group", ",".join(map(str, group)))]
    feed, service, listener = attach(sim.path, "--crosstalk-window", 300, "--crosstalk-hold-s", 1, *flags)
    feed.send(interleaved(sim, np.random.default_rng(0)))
    offline = apply_bank(sim.bank, short_run, crosstalk_window=300, crosstalk_groups=groups)
    assert 0.05 < np.mean(offline["flags"] & Flag.CROSSTALK.value != 0) < 0.4
    assert (in_file_order(listener.events(2400))["flags"] == offline["flags"]).all()
    assert service.status()["crosstalk"]["late"] == 0


def test_late_records_are_counted_and_a_new_frame_count_starts_afresh(sim, attach):
    feed, service, listener = attach(sim.path, "--crosstalk-window", 10, "--crosstalk-hold-s", 0.05)

    def crosstalk(channel, frame):
        feed.send(messages(sim.file(channel), 1, frame=frame))
        return bool(listener.events(1)["flags"][0] & Flag.CROSSTALK.value)

    assert [crosstalk(1, 1000), crosstalk(2, 1010), crosstalk(3, 1021)] == [False, True, False]
    assert [crosstalk(4, 10**7), crosstalk(4, 1005)] == [False, False]
    status = service.status()
    assert (status["crosstalk"]["late"], status["source"]["frame_resets"]) == (1, 1)


def test_a_secondary_record_disturbs_nobody(sim, attach):
    feed, _, listener = attach(sim.path, "--crosstalk-window", 10)
    feed.send(messages(sim.file(1), 1, frame=5) + messages(sim.noise / "sim_noise_chan2.ljh", 1, frame=5))
    pulse, secondary = in_file_order(listener.events(2))["flags"]
    assert not pulse & Flag.CROSSTALK.value and secondary & Flag.NO_PULSE.value


def test_shards_share_the_channels_and_the_crosstalk_cut(sim, own, short_run, cli):
    port = free_port()
    feed, summaries = own(Feed(port)), own(Feed(port + 2))
    flags = "--source", feed.endpoint, "--crosstalk-window", 300, "--crosstalk-hold-s", 1
    shards = [own(Service(sim.path, "--shard", f"{number}/2", *flags)) for number in range(2)]
    listener = own(Listener([shard.events for shard in shards])).ready()
    feed.await_indices(range(4))
    summaries.await_indices(range(4))
    feed.send(interleaved(sim, np.random.default_rng(1)))
    summaries.send(
        (row.tobytes(), b"")
        for channel in (1, 2, 3, 4)
        for row in summarise(*ljh.open_ljh(sim.file(channel)).read(0, 600))
    )
    assert (
        in_file_order(listener.events(2400))["flags"]
        == apply_bank(sim.bank, short_run, crosstalk_window=300)["flags"]
    ).all()
    assert [shard.settled(1200)["records"]["received"] for shard in shards] == [
        1200,
        1200,
    ] and not listener.missed_messages
    both = [word for shard in shards for word in ("--control", shard.control.endpoint)]
    assert cli("ctl", *both, "status", "--json").json()["records"]["published"] == 2400
    assert cli("ctl", *both, "reload").out.count(sim.bank.id) == 2
    assert "2,400" in cli("ctl", *both, "status").out


def test_channels_switch_off_and_on(sim, attach, cli):
    feed, service, listener = attach(sim.path, "--disabled-channels", 4)
    control = "ctl", "--control", service.control.endpoint
    assert "2, 4" in cli(*control, "disable", 2).out and "no channel 77" in cli(*control, "disable", 77).err
    feed.send(messages(sim.file(2), 5) + messages(sim.file(4), 5))
    assert service.settled(10)["rejected"] == {"disabled": 10}
    assert cli(*control, "enable", "2").code == 0
    feed.send(messages(sim.file(2), 3))
    assert listener.events(3)["channel"].tolist() == [2, 2, 2]


def test_status_and_metrics_show_a_stale_bank(sim, attach, cli, tmp_path):
    port = free_port()
    feed, service, _ = attach(sim.path, "--metrics", f"127.0.0.1:{port}")
    slower = altered(sim.file(2), tmp_path, samples=lambda s: s + 0.02 * (np.roll(s, 30, axis=1) - 9000))
    feed.send(messages(sim.file(1), 400) + messages(slower, 400))
    status = service.settled(800)
    fresh, stale, idle, _ = status["channels"]
    assert (fresh["events"], fresh["stale"], stale["stale"], idle["residual_ratio"]) == (
        400,
        False,
        True,
        None,
    )
    assert fresh["residual_ratio"] == pytest.approx(1, abs=0.05)
    assert fresh["flagged_share"] == pytest.approx(np.mean(sim.events["flags"][:400] != 0), abs=0.02)
    assert fresh["baseline"] == pytest.approx(sim.events["baseline"][:400].mean(), abs=25)
    assert 0 < status["latency_ms"]["p50"] <= status["latency_ms"]["p99"]
    assert "stale for channels 2:" in cli("ctl", "status", "--control", service.control.endpoint).out
    with urllib.request.urlopen(f"http://127.0.0.1:{port}/metrics") as reply:
        samples = {
            (s.name, *s.labels.values()): s.value
            for family in text_string_to_metric_families(reply.read().decode())
            for s in family.samples
        }
    assert samples["tangentd_records_published_total",] == 800 and samples["tangentd_stale_channels",] == 1
    assert (
        samples["tangentd_channel_events_total", "2"] == 400
        and samples["tangentd_bank_info", sim.bank.id] == 1
    )


def test_watch_keeps_showing_the_status(sim, attach, own):
    _, service, _ = attach(sim.path)
    watch = own(Process("ctl", "--control", service.control.endpoint, "status", "--watch"))
    wait_for(lambda: watch.log.count(sim.bank.id) >= 2)
    assert watch.end(signal.SIGINT) == 0


def test_systemd_hears_ready_watchdog_and_stopping(sim, own, tmp_path_factory):
    sock = own(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
    sock.settimeout(30)
    sock.bind(path := str(tmp_path_factory.mktemp("n") / "s"))
    service = own(Service(sim.path, "--source", local(free_port()), env=os.environ | {"NOTIFY_SOCKET": path}))
    assert [sock.recv(99) for _ in range(3)] == [b"READY=1", b"WATCHDOG=1", b"WATCHDOG=1"]
    assert service.end(signal.SIGTERM) == 0
    assert b"STOPPING=1" in iter(lambda: sock.recv(99), None)

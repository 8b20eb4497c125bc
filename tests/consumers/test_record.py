import resource
import signal

import numpy as np
import pandas as pd
import polars as pl
import pytest
import zmq

from harness import Feed, Process, free_port, local, messages, wait_for
from tangentd import EVENT_DTYPE, EventBatch, Subscriber, TangentdError
from tangentd.consumers.recording.recorder import Recorder
from tangentd.formats.event_reading import EventSource
from tangentd.formats.journal import encode_entry, read_entries
from tangentd.formats.messages import decode_events, encode_events
from tangentd.serving.path import publisher


def batch(sequence, state="SCAN"):
    events = np.zeros(100, EVENT_DTYPE)
    events["frame"], events["energy"] = 100 * sequence + np.arange(100), 5898.8
    return b"events", encode_events(EventBatch(events, "session", sequence, "bank-id", state, 100 * sequence))


@pytest.fixture
def record(own, tmp_path):
    def start(*flags, **options):
        feed = own(Feed(free_port()))
        recorder = own(Process("record", "--events", feed.endpoint, "-o", tmp_path, *flags, **options))
        recorder.wait_for_log("recording to")
        feed.await_prefixes([b"events"])
        return feed, recorder

    return start


def stored(folder):
    """The sorted frames in a folder, finished or not, and its gaps."""
    if not any(folder.glob("*events*")):
        return [], []
    source = EventSource(folder)
    return sorted(source.read(["frame"])["frame"].tolist()), source.gaps


def journalled(folder):
    count = 0
    for path in folder.glob(".*.journal"):
        with path.open("rb") as file:
            count += len(list(read_entries(file)))
    return count


def test_pandas_and_polars_open_the_folder_as_it_is(record, tmp_path, cli):
    feed, recorder = record("--rotate", 0.1)
    feed.send([batch(0, "CAL")])
    wait_for(lambda: list(tmp_path.glob("*.parquet")))
    first = {path: path.read_bytes() for path in tmp_path.glob("*.parquet")}
    feed.send([batch(1), batch(4)])
    recorder.wait_for_log("gap in the sequence: 2 messages missed (200 events")
    assert recorder.end(signal.SIGTERM) == 1
    table = pd.read_parquet(tmp_path)
    assert (
        table["frame"].tolist()
        == pl.read_parquet(tmp_path)["frame"].to_list()
        == [*range(200), *range(400, 500)]
    )
    assert table["state"].tolist() == ["CAL"] * 100 + ["SCAN"] * 200 and set(table["bank"]) == {"bank-id"}
    assert all(table[name].dtype == EVENT_DTYPE[name] for name in EVENT_DTYPE.names)
    assert all(path.read_bytes() == content for path, content in first.items())
    assert cli("fit", tmp_path, "--line", "CuKAlpha").err.count("too few counts") == 1
    assert "gap, where 200 events are missing" in cli("fit", tmp_path, "--line", 5898.8).err


def test_nothing_is_lost_or_doubled_by_a_kill(record, tmp_path):
    feed, recorder = record()
    feed.send(map(batch, range(50)))
    wait_for(lambda: journalled(tmp_path) == 50)
    recorder.end(signal.SIGKILL)
    (journal,) = tmp_path.glob(".*.journal")
    torn = journal.read_bytes() + b"\x10\0\0\0half of an e"
    for _ in range(
        2
    ):  # the second time, as if killed between writing the Parquet file and removing the journal
        journal.write_bytes(torn)
        _, recorder = record()
        assert pd.read_parquet(tmp_path)["frame"].tolist() == list(range(5000))
        assert recorder.end(signal.SIGINT) == 0 and not journal.exists()


@pytest.mark.parametrize("room_returns", [True, False])
def test_a_full_disk_is_reported_and_events_wait_for_room(record, tmp_path, room_returns):
    feed, recorder = record()
    resource.prlimit(recorder.popen.pid, resource.RLIMIT_FSIZE, (3000, -1))
    feed.send(map(batch, range(20)))
    recorder.wait_for_log("is the disk full?")
    if room_returns:
        resource.prlimit(recorder.popen.pid, resource.RLIMIT_FSIZE, (-1, -1))
        assert recorder.end(signal.SIGTERM) == 0
        assert pd.read_parquet(tmp_path)["frame"].tolist() == list(range(2000))
    else:
        assert recorder.end(signal.SIGTERM) == 1 and "2000 events were not saved" in recorder.log


@pytest.mark.parametrize("place", [0.2, 0.2 + 1e-4, 0.53, 0.91, 0.99])
def test_one_flipped_bit_costs_one_message_and_is_told(caplog, tmp_path, place):
    data = bytearray(b"".join(encode_entry(decode_events(batch(number)[1])) for number in range(10)))
    data[int(place * len(data))] ^= 8
    (tmp_path / ".events-1.journal").write_bytes(data)
    with Subscriber(local(free_port())) as subscriber:
        recorder = Recorder(subscriber, tmp_path, 60, (), None)
        recorder.stop.set()
        with pytest.raises(TangentdError):
            recorder.run()
    assert len(pd.read_parquet(tmp_path)) == 900 and "were damaged" in caplog.text
    assert "were damaged" in str(*stored(tmp_path)[1])
    assert (tmp_path / ".events-1.damaged").read_bytes() == data


def test_a_second_recorder_of_a_stream_is_refused_under_any_name(record, own, tmp_path):
    feed, _ = record()
    other, _ = record()
    feed.send([batch(0)])
    wait_for(lambda: stored(tmp_path)[0])
    same = own(Process("record", "--events", feed.endpoint, "-o", tmp_path))
    assert same.popen.wait(30) == 1 and "another recorder" in same.log
    alias, second = record()
    alias.send([batch(0)])
    assert second.popen.wait(30) == 1 and "another recorder" in second.log
    assert stored(tmp_path) == (list(range(100)), []) and other.prefixes


def test_a_restarted_recorder_stores_the_gap(record, tmp_path):
    for first, ending in ((0, signal.SIGKILL), (7, signal.SIGTERM)):
        feed, recorder = record()
        feed.send(map(batch, range(first, first + 2)))
        wait_for(lambda first=first: 100 * first + 199 in stored(tmp_path)[0])
        code = recorder.end(ending)
    (gap,) = stored(tmp_path)[1]
    assert (code, gap.sequence, gap.messages, gap.events) == (1, 2, 5, 500)


@pytest.mark.parametrize("reserve_mb", [160, 0.1])
def test_what_was_missed_is_fetched_once_and_the_last_word_is_awaited(sim, attach, own, tmp_path, reserve_mb):
    feed, service, listener = attach(sim.path, "--reserve-mb", reserve_mb)
    command = "record", "--events", service.events, "--control", service.control.endpoint, "-o", tmp_path
    feed.send(messages(sim.file(4), 10))  # before the folder's time
    listener.events(10)
    recorder = own(Process(*command))
    recorder.wait_for_log("recording to")
    feed.send(messages(sim.file(1), 100))
    wait_for(lambda: len(stored(tmp_path)[0]) == 100)
    recorder.end(signal.SIGKILL)
    feed.send(messages(sim.file(1))[100:] + messages(sim.file(2)))
    service.settled(3010)
    recorder = own(Process(*command))
    recorder.wait_for_log("fetched")
    service.popen.send_signal(signal.SIGSTOP)
    feed.send(messages(sim.file(3), 200))
    for process, number in ((recorder, signal.SIGTERM), (service, signal.SIGCONT)):
        process.popen.send_signal(number)
    service.settled(3210)
    assert service.end(signal.SIGTERM) == 0
    code, (frames, gaps) = recorder.popen.wait(30), stored(tmp_path)
    assert len(frames) + sum(gap.events for gap in gaps) == 3200
    assert (code, len(gaps)) == ((0, 0) if reserve_mb > 1 else (1, 1))
    assert gaps or frames == sorted(sim.events["frame"][:3200].tolist())
    assert len(pl.read_parquet(tmp_path)) == len(frames)


def test_a_linger_that_runs_out_is_logged(monkeypatch, caplog, own):
    monkeypatch.setattr(publisher, "_LINGER_S", 0.2)
    sender, stalled = publisher.Publisher(local(free_port()), 0), own(zmq.Context.instance().socket(zmq.SUB))
    stalled.rcvhwm, stalled.rcvbuf = 1, 4096
    stalled.subscribe(b"")
    stalled.connect(sender.endpoint)

    def send(count):
        for each in sender.number(np.zeros(count, EVENT_DTYPE), "bank", ""):
            sender.send(each, 0.0)

    wait_for(lambda: send(1) or stalled.poll(10))
    send(500_000)
    sender.close()
    assert "has LOST them" in caplog.text

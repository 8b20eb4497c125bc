import resource
import signal

import numpy as np
import pandas as pd
import polars as pl
import pytest

from harness import Feed, Process, free_port, wait_for
from tangentd import EVENT_DTYPE, EventBatch
from tangentd.formats.journal import encode_entry, read_entries
from tangentd.formats.messages import decode_events, encode_events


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
    assert recorder.end(signal.SIGTERM) == 0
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


@pytest.mark.parametrize("place", [0.2, 0.2 + 1e-4, 0.53, 0.9, 0.99])
def test_one_flipped_bit_costs_one_message_and_is_told(record, tmp_path, place):
    data = bytearray(b"".join(encode_entry(decode_events(batch(number)[1])) for number in range(10)))
    data[int(place * len(data))] ^= 8
    (tmp_path / ".events-1.journal").write_bytes(data)
    _, recorder = record()
    assert len(pd.read_parquet(tmp_path)) == 900 and "were damaged" in recorder.log
    assert (tmp_path / ".events-1.damaged").read_bytes() == data

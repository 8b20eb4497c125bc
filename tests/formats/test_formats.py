"""Parsers: Dastard's captured bytes, damaged banks, and arbitrary input."""

import contextlib
import dataclasses
import io
import json
import struct
import tracemalloc

import msgpack
import numpy as np
import pytest
import zmq
from hypothesis import given
from hypothesis import strategies as st

from altering import DAMAGED, sealed
from harness import Feed, captured, captured_frames, free_port, parsed, wait_for
from tangentd import EVENT_DTYPE, Bank, EventBatch, FormatError, TangentdError, load_bank, save_bank
from tangentd.filtering.engine import Engine
from tangentd.formats import bankfile, dastard, journal, ljh, messages
from tangentd.formats.atomic import atomic_write
from tangentd.formats.event_reading import EventSource
from tangentd.formats.runs import open_run
from tangentd.formats.text import parse_channels
from tangentd.intake.source import Source
from tangentd.records import Geometry, Records
from tangentd.transport.sockets import Readiness


def test_captured_records_equal_the_file_that_dastard_wrote(data):
    records, faults = parsed(captured_frames(data, "records.jsonl"), 200)
    assert not faults and len(records) == 24 and set(records.headers["index"]) == {0, 1, 2, 3}
    headers, samples = ljh.open_ljh(data / "dastard/sim_chan2.ljh").read()
    live = records[(records.headers["index"] == 2) & np.isin(records.headers["frame"], headers["frame"])]
    rows = np.searchsorted(headers["frame"], live.headers["frame"])
    assert len(live) >= 3 and (live.samples == samples[rows]).all()
    for name in ("index", "sample_type", "presamples", "samples", "sample_period_s"):
        assert (live.headers[name] == headers[name][rows]).all()
    assert (live.headers["time_ns"] // 1000 == headers["time_ns"][rows] // 1000).all()


def test_our_summaries_equal_dastards(data):
    theirs = np.frombuffer(
        b"".join(header for header, _ in captured_frames(data, "summaries.jsonl")), dastard.SUMMARY
    )
    records, _ = parsed(captured_frames(data, "records.jsonl"), 200)
    ours = dastard.summarise(records.headers, records.samples)
    pairs = [(a, b) for a in ours for b in theirs if (a["index"], a["frame"]) == (b["index"], b["frame"])]
    assert len(pairs) >= 12
    for name in ("pretrigger_mean", "peak", "rms", "average"):
        assert [a[name] for a, _ in pairs] == pytest.approx([b[name] for _, b in pairs], rel=1e-4)


def test_captured_status(data):
    values = {
        m["topic"]: dastard.parse_status(m["topic"], m["body"].encode())
        for m in captured(data, "status.jsonl")
    }
    assert dastard.named_indices(values["CHANNELNAMES"]) == {0: 0, 1: 1, 2: 2, 3: 3}
    assert (values["STATELABEL"], values["STATUS"], values["ALIVE"], values["WRITING"]) == (
        "B",
        False,
        True,
        (False, ""),
    )
    counts = values["TRIGGERRATE"]
    assert (counts.end_ns, counts.duration_ns, counts.counts.tolist()) == (
        1797744691 * 10**9,
        10**9,
        [20] * 4,
    )
    assert json.loads(dastard.STATUS_REQUEST) == json.loads(captured(data, "rpc.jsonl")[-1]["request"]) | {
        "id": 1
    }


def test_an_index_is_never_shared():
    assert dastard.assumed_indices({1: 5, 5: None, 7: None, 8: 2, 9: 2}) == {1: 5, 7: 7, 8: 8, 9: 9}
    assert dastard.named_indices(["err1", "chan1", "chan4", "chan4", "chan7x"]) == {1: 1}


@pytest.fixture(scope="module")
def small(sim, tmp_path_factory):
    path = tmp_path_factory.mktemp("small") / "bank"
    save_bank(Bank({1: sim.bank.channels[1]}), path)
    return path.read_bytes()


@pytest.mark.parametrize("reason", DAMAGED)
def test_a_damaged_bank_is_refused_with_the_reason(small, tmp_path, reason):
    (tmp_path / "bank").write_bytes(DAMAGED[reason](small))
    with pytest.raises(FormatError) as refusal:
        load_bank(tmp_path / "bank")
    assert reason in str(refusal.value).replace(str(tmp_path), "")


def test_a_bank_round_trips_and_its_id_follows_its_contents(sim, tmp_path):
    assert (
        save_bank(sim.bank, tmp_path / "a") == sim.bank.id
        and (tmp_path / "a").read_bytes() == sim.path.read_bytes()
    )
    assert save_bank(dataclasses.replace(sim.bank, failed={7: "dead"}), tmp_path / "b") != sim.bank.id


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (tmp_path / "bank").write_bytes(b"old")
    with pytest.raises(KeyboardInterrupt), atomic_write(tmp_path / "bank") as file:
        file.write(b"new")
        raise KeyboardInterrupt
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


@contextlib.contextmanager
def value_or_our_error():
    tracemalloc.start()
    try:
        with contextlib.suppress(TangentdError):
            yield
        assert tracemalloc.get_traced_memory()[1] < 40 << 20
    finally:
        tracemalloc.stop()


def mutations(seed, reach=None):
    """Arbitrary bytes, and a sound input with pieces overwritten, and perhaps cut short."""
    piece = st.binary(min_size=1, max_size=8) | st.sampled_from(
        [b"9", b"-", b"nan", b"1e999", b"\xff" * 8, b"\0" * 4, b"[", b'"']
    )

    def apply(edits, length):
        data = bytearray(seed)
        for at, new in edits:
            data[at : at + len(new)] = new
        return bytes(data[:length])

    edits = st.lists(st.tuples(st.integers(0, (reach or len(seed)) - 1), piece), max_size=3)
    return st.binary(max_size=200) | st.builds(apply, edits, st.none() | st.integers(0, len(seed)))


VALUES = st.recursive(
    st.none() | st.booleans() | st.integers(-(2**63), 2**64 - 1) | st.floats() | st.text(max_size=8),
    lambda inner: (
        st.lists(inner, max_size=4)
        | st.dictionaries(
            st.sampled_from(
                [
                    "HiTime",
                    "Duration",
                    "CountsSeen",
                    "Running",
                    "Active",
                    "TotalObserved",
                    "command",
                    "version",
                    "count",
                    "columns",
                ]
            ),
            inner,
        )
    ),
    max_leaves=10,
)
BATCH = EventBatch(np.ones(3, EVENT_DTYPE), "session", 5, "bank", "SCAN", 40)
LJH = ljh.encode_header(1, 0, Geometry(20, 5, 1e-5)) + ljh.encode_records(
    np.arange(6), np.arange(6), np.ones((6, 20))
)


HEADER = struct.pack("<HBBIIffqQ", 0, 0, 3, 2, 40, 1e-5, 1, 0, 0)
SOUND = [HEADER, bytes(range(80))]


@pytest.fixture(scope="module", params=["python", pytest.param("compiled", marks=pytest.mark.slow)])
def wire(request):
    """A real socket, with the service's own receiving end on it."""
    context, readiness, feed = zmq.Context(), Readiness(), Feed(free_port())
    source = Source(context, readiness, feed.endpoint, 1, 36, 80)
    if request.param == "compiled":
        source.kernel = request.getfixturevalue("kernel").receive_records
    source.subscribe({0: dastard.prefix(0)}, [0])
    feed.await_indices([0])
    yield feed, source, readiness
    feed.close()
    readiness.close()
    context.destroy(linger=0)


@given(st.lists(st.tuples(mutations(HEADER), st.lists(mutations(SOUND[1]), max_size=3)), max_size=6))
def test_no_message_costs_a_sound_record(wire, odd):
    feed, source, readiness = wire
    for number, (header, rest) in enumerate(odd):
        feed.send([[b"\0\0" + header[2:], *rest], [HEADER[:28] + struct.pack("<q", 777 + number), SOUND[1]]])
    feed.send([[HEADER[:28] + struct.pack("<q", 999), SOUND[1]]])
    frames, counted = [], 0

    def receive():
        nonlocal counted
        readiness.poll()
        drained = source.drain()
        records, faults = dastard.parse_records(drained.headers, drained.payloads, drained.payload_bytes)
        assert len(records) + sum(faults.values()) == len(drained.headers)
        frames.extend(
            frame
            for frame, row in zip(records.headers["frame"], records.samples, strict=True)
            if row.tobytes() == SOUND[1]
        )
        counted += drained.messages
        return 999 in frames

    wait_for(receive)
    assert [frame for frame in frames if 777 <= frame < 790] == [777 + number for number in range(len(odd))]
    assert counted == 2 * len(odd) + 1


def test_a_message_of_four_frames_is_no_pair_of_records(wire):
    feed, source, readiness = wire
    feed.send([SOUND, SOUND, SOUND + SOUND, SOUND[:1], [b"\0\0" + SOUND[1][2:]], SOUND])
    drains = []
    wait_for(
        lambda: readiness.poll() or drains.append(source.drain()) or sum(d.messages for d in drains) >= 6
    )
    assert sum(len(d.headers) for d in drains) == 3 == sum(d.faults["frame_count"] for d in drains)


@given(st.data())
def test_arbitrary_ljh(tmp_path, data):
    (tmp_path / "x_chan1.ljh").write_bytes(
        data.draw(mutations(LJH) | mutations(LJH.replace(b"2.2.1", b"2.1.0")))
    )
    with value_or_our_error():
        file = ljh.open_ljh(tmp_path / "x_chan1.ljh")
        assert file.read()[1].shape == (file.count, file.geometry.samples)


@given(st.data())
def test_arbitrary_banks_even_with_a_good_checksum(small, data):
    with value_or_our_error():
        bank = bankfile.read_bank(io.BytesIO(sealed(data.draw(mutations(small[:-32], 4000)))))
        for channel in bank.channels.values():
            record = Records(channel.geometry.headers(1), np.zeros((1, channel.geometry.samples), "<u2"))
            assert len(Engine([channel]).filter(np.zeros(1, np.intp), record)[0]) == 1


@given(
    mutations(messages.encode_events(BATCH)) | VALUES.map(msgpack.packb) | st.just(b"\xdd\xff\xff\xff\xff")
)
def test_arbitrary_events_and_requests(data):
    for parse in (messages.decode_events, messages.decode_request, messages.Heartbeat.decode):
        with value_or_our_error():
            assert parse(data) is not None


@given(
    st.sampled_from(dastard.STATUS_TOPICS),
    st.binary(max_size=40) | VALUES.map(lambda value: json.dumps(value).encode()),
)
def test_arbitrary_status(topic, body):
    with value_or_our_error():
        msgpack.packb(str(dastard.parse_status(topic, body)))


@given(st.integers(0, 2000))
def test_a_torn_journal_gives_its_whole_entries(length):
    entry = journal.encode_entry(BATCH)
    data = (3 * entry)[:length]
    assert [batch.events.tobytes() for batch in journal.read_entries(io.BytesIO(data))] == [
        BATCH.events.tobytes()
    ] * (len(data) // len(entry))


def test_sizes_are_limited():
    with pytest.raises(FormatError, match="limit"):
        messages.decode_request(msgpack.packb({"command": "x" * 70_000}))
    header = struct.pack("<HBBIIffqQ", 0, 0, 3, 2, 1 << 21, 1e-5, 1, 0, 0)
    assert parsed([(header, bytes(1 << 22))], 4)[1] == {"too_large": 1}


def test_spaces_part_channels_and_never_join_them():
    assert parse_channels("1 2, 4 - 6") == (1, 2, 4, 5, 6)


def test_error_signals_beside_a_channel_are_passed_over(data):
    (file,), warnings = open_run(data / "modes/tdm")
    assert "_chan" in file.path.name and not warnings


def test_roach_files_take_their_frames_from_the_time(data):
    for file in open_run(data / "modes/roach")[0]:
        headers = file.read()[0]
        steps = np.diff(headers["time_ns"]) * 1e-9 / file.geometry.sample_period_s
        np.testing.assert_allclose(np.diff(headers["frame"]), steps, rtol=1e-3, atol=1)


@pytest.mark.parametrize(
    "text",
    ["energy\n5898,75\n", "energy\tflags\n5898,75\t0\n", 'energy,flags\n"5898,75",0\n', "energy\n5898.75\n"],
)
def test_decimal_commas_keep_their_decimals(tmp_path, text):
    (tmp_path / "e.csv").write_text(text)
    assert EventSource(tmp_path / "e.csv").read(["energy"])["energy"].tolist() == [5898.75]


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("title\nenergy;flags\n1,5;0\n\n2,5;none\n", "line 5, column 'flags': 'none' is not a number"),
        ("energy,flags\n1.5,0\n2.5\n", "line 3: 1 columns, where the header has 2"),
        ("energy,flags\n1,5,0\n", "line 2: 3 columns, where the header has 2; are its decimal commas"),
    ],
)
def test_a_fault_in_a_csv_is_placed_by_line_and_column(tmp_path, text, said):
    (tmp_path / "e.csv").write_text(text)
    with pytest.raises(FormatError, match=said):
        EventSource(tmp_path / "e.csv").read(["energy", "flags"])

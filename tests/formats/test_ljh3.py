"""LJH3, against what Dastard wrote and sent."""

import contextlib
import shutil

import pytest
from hypothesis import given
from hypothesis import strategies as st

import harness
from tangentd import FormatError
from tangentd.formats.runs import open_records, open_run
from tangentd.records import Geometry


def test_the_file_holds_what_was_sent(data):
    sent = harness.parsed(harness.captured_frames(data, "../modes/varlen_records.jsonl"), 1024)[0]
    sent, file = sent[sent.headers["index"] == 0], open_records(data / "modes/varlen_chan0.ljh3")
    headers, samples = file.read()
    assert (file.count, file.index, file.geometry, file.warning) == (59, 0, Geometry(1024, 256, 6.4e-6), None)
    for name in ("frame", "presamples", "samples", "index"):
        assert (headers[name] == sent.headers[name]).all()
    for length, ours, theirs in zip(headers["samples"], samples, sent.samples, strict=True):
        assert (ours[:length] == theirs[:length]).all()
    assert (file.read(50, 70)[0] == headers[50:]).all() and not len(file.read(59, 60)[0])


def test_it_is_preferred_to_the_ljh_file_beside_it(data):
    assert [file.count for file in open_run(data / "modes/varlen")[0]] == [59]


def test_a_growing_or_damaged_file_says_so(data, tmp_path):
    path = shutil.copy(data / "modes/varlen_chan0.ljh3", tmp_path / "run_chan0.ljh3")
    whole, at = path.read_bytes(), int(open_records(path).offsets[20])
    path.chmod(0o644)
    path.write_bytes(whole[:-7])
    assert open_records(path).count == 58 and "partial record" in open_records(path).warning
    path.write_bytes(whole[:at] + b"\xff" * 8 + whole[at + 8 :])
    assert "damaged after record 20" in open_records(path).warning
    path.write_bytes(b"#LJH")
    with pytest.raises(FormatError, match="not an LJH3 file"):
        open_records(path)


@given(st.integers(0, 3000), st.binary(min_size=1, max_size=8))
def test_arbitrary_damage(data, tmp_path, at, junk):
    whole = (data / "modes/varlen_chan0.ljh3").read_bytes()[:20_000]
    (path := tmp_path / "run_chan0.ljh3").write_bytes(whole[:at] + junk + whole[at + len(junk) :])
    with contextlib.suppress(FormatError):
        file = open_records(path)
        assert file.read()[1].shape == (file.count, file.geometry.samples)

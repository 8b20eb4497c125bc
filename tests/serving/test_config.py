from pathlib import Path

import pytest

from harness import Process, free_port, local
from tangentd import Control, TangentdError
from tangentd.serving.config import make_config
from tangentd.transport.sockets import is_local


def test_everything_is_on_loopback_by_default():
    config = make_config(None, {"bank": "b"})
    assert (config.source, config.publish, config.control) == tuple(
        local(port) for port in (5502, 5600, 5601)
    )
    assert (config.metrics, config.dastard, config.crosstalk_window) == (None, None, None)
    assert is_local("tcp://[::1]:1") and is_local("localhost:1") and not is_local("tcp://127.0.0.1.example:1")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_file_saved_on_windows_with_flags_over_it(tmp_path, encoding):
    text = (
        '# réglages\nbank = "café.bank"\ndastard = "daq"\nqueue-mb = 64\nshard = '
        '"1/4"\ncrosstalk_window = 9\ncrosstalk_groups = ["1-3", [7, 8]]\n'
    )
    (tmp_path / "c.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    config = make_config(tmp_path / "c.toml", {"queue_mb": "32", "shard": None})
    assert (config.bank, config.queue_mb, config.shard) == (tmp_path / "café.bank", 32, (1, 4))
    assert (config.source, config.summaries, config.crosstalk_groups) == (
        "tcp://daq:5502",
        "tcp://daq:5504",
        ((1, 2, 3), (7, 8)),
    )
    assert make_config(tmp_path / "c.toml", {"bank": "other"}).bank == Path("other")


@pytest.mark.parametrize(
    ("line", "complaint"),
    [
        ('pubilsh = "x"', "did you mean publish"),
        ("queue_mb = true", "queue_mb: expected a number"),
        ("sockets = 1.5", "whole number"),
        ('shard = "2/2"', "I from 0 to N-1"),
        ('source = "nowhere"', "HOST:PORT"),
        ('control_open = "yes"', "true or false"),
        ('control_keys = "C:\\Users\\keys"', "single quotes"),
        ("[serve]", "top level"),
        ('crosstalk_groups = ["1-2"]', "no effect"),
    ],
)
def test_mistakes_are_named(tmp_path, line, complaint):
    (tmp_path / "c.toml").write_text(f'bank = "b"\n{line}\n')
    with pytest.raises(TangentdError, match=complaint):
        make_config(tmp_path / "c.toml", {})


def test_serve_runs_from_a_file(sim, own, tmp_path):
    port = free_port()
    (tmp_path / "c.toml").write_text(
        f"bank = '{sim.path}'\nsource = '{local(port)}'\npublish = '{local(port + 1)}'\nsockets = 3\n"
    )
    own(Process("serve", "--config", tmp_path / "c.toml", "--control", local(port + 2)))
    assert Control(local(port + 2), timeout=30).status()["source"]["sockets"] == 3

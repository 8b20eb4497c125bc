"""Faults and access, against the real process."""

import concurrent.futures
import os
import shutil
import signal
import socket

import msgpack
import pytest
import zmq

import harness
from altering import DAMAGED
from harness import Feed, Listener, Service, free_port, local, messages, wait_for
from tangentd import Control, ControlError, TangentdError
from tangentd.serving.config import make_config
from tangentd.serving.path.publisher import HIGH_WATER_MARK
from tangentd.transport.sockets import bind, connect


def test_overload_is_counted_bounded_and_recovered_from(sim, attach):
    feed, service, listener = attach(sim.path, "--queue-mb", 1)
    service.popen.send_signal(signal.SIGSTOP)
    for _ in range(4):
        feed.send(frames for channel in (1, 2, 3, 4) for frames in messages(sim.file(channel)))
    service.popen.send_signal(signal.SIGCONT)
    wait_for(
        lambda: (
            (status := service.status())["queue"]["bytes"] <= 1 << 20
            and status["records"]["received"] == 24_000
        )
    )
    status = service.settled(24_000)
    records = status["records"]
    assert records["dropped"] == sum(channel["dropped"] for channel in status["channels"]) > 0
    assert len(listener.events(records["published"])) == 24_000 - records["dropped"]
    assert any("overloaded" in warning for warning in status["warnings"])
    feed.send(messages(sim.file(1), 100))
    assert len(listener.events(100)) == 100 and service.status()["records"]["dropped"] == records["dropped"]


def test_a_source_that_is_absent_restarts_and_changes_length(sim, own):
    port = free_port()
    service = own(Service(sim.path, "--source", local(port)))
    listener = own(Listener(service.events)).ready()
    assert "not connected" in service.status()["warnings"][0]
    for life in (1, 2):
        feed = own(Feed(port))
        feed.await_indices([0])
        feed.send((header, payload * 2) for header, payload in messages(sim.file(1), 7, samples=2048))
        feed.send(messages(sim.file(1)))  # a burst, and then silence
        assert (listener.events(1500)["frame"] == sim.events["frame"][:1500]).all()
        status = service.settled(1507 * life)
        assert status["rejected"] == {"geometry": 7 * life} and status["source"]["frame_resets"] == life - 1
        feed.close()
        wait_for(lambda: not service.status()["source"]["connected"])


@pytest.mark.slow
def test_a_stalled_or_dead_subscriber_harms_nobody_and_can_tell(kernel, sim, attach, own):
    feed, service, listener = attach(sim.path, "--kernel", "compiled")
    stalled, dead = (own(zmq.Context.instance().socket(zmq.SUB)) for _ in range(2))
    for sock in (stalled, dead):
        sock.rcvhwm, sock.rcvbuf, sock.rcvtimeo = 1, 1 << 18, 30_000
        sock.subscribe(b"events")
        sock.subscribe(b"heartbeat")
        sock.connect(service.events)
        sock.recv_multipart()
    dead.close()
    burst, sent = messages(sim.file(1), 60), 0
    while sent < HIGH_WATER_MARK + 2000:  # the kernel's buffers take some messages too
        feed.send(burst)
        sent += len(listener.batches(len(burst)))
    assert not listener.missed_messages and not service.status()["records"]["dropped"]
    sequences = []
    while (frames := stalled.recv_multipart())[0] == b"events" or msgpack.unpackb(frames[1])[
        "next_sequence"
    ] < sent:
        sequences += [msgpack.unpackb(frames[1])["sequence"]] * (frames[0] == b"events")
    assert (
        sequences == sorted(set(sequences))
        and len(sequences) < sent == msgpack.unpackb(frames[1])["next_sequence"]
    )


def test_every_socket_has_a_finite_linger_before_it_has_peers():
    with zmq.Context() as context, context.socket(zmq.PUB) as sender, context.socket(zmq.SUB) as receiver:
        connect(receiver, bind(sender, local(free_port()), "test"))
        assert (sender.linger, receiver.linger) == (0, 0)


def test_every_kind_of_bad_bank_leaves_the_old_one_running(sim, attach, tmp_path):
    feed, service, listener = attach(shutil.copy(sim.path, tmp_path / "bank"))
    for reason, damage in DAMAGED.items():
        (tmp_path / "new").write_bytes(damage(sim.path.read_bytes()))
        assert reason in service.refusal("reload", path="new").replace(str(tmp_path), "")
    os.mkfifo(tmp_path / "pipe")
    assert "regular file" in service.refusal("reload", path="pipe") and "No such file" in service.refusal(
        "reload", path="gone"
    )
    feed.send(messages(sim.file(1), 1))
    assert listener.batches(1)[0].bank == sim.bank.id


def test_control_survives_nonsense_vanishing_clients_and_simultaneous_reloads(sim, attach, own):
    _, service, _ = attach(sim.path)
    sock = own(zmq.Context.instance().socket(zmq.REQ))
    sock.rcvtimeo = 30_000
    sock.connect(service.control.endpoint)
    nonsense = [
        [b""],
        [b"\xc1"],
        [b"a", b"b"],
        [bytes(100_000)],
        *(
            [msgpack.packb(value)]
            for value in (
                [1],
                {},
                {"command": 5},
                {"command": "reload", "path": 7},
                {"command": "reload", "path": "a\0b"},
                {"command": "disable"},
            )
        ),
    ]
    for frames in nonsense:
        sock.send_multipart(frames)
        reply = msgpack.unpackb(sock.recv())
        assert reply["ok"] is False and reply["error"]
    assert "did you mean status" in service.refusal("stats")
    with zmq.Context() as context, context.socket(zmq.REQ) as vanishing:
        vanishing.connect(service.control.endpoint)
        vanishing.send(msgpack.packb({"command": "reload"}))
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        assert {reply["bank"] for reply in pool.map(lambda _: service.control.reload(), range(4))} == {
            sim.bank.id
        }
    wait_for(lambda: service.status()["reloads"]["succeeded"] == 5)


@pytest.mark.parametrize("flag", ["--publish", "--control", "--metrics"])
def test_a_port_that_is_taken(sim, own, flag):
    port = free_port()
    own(socket.create_server(("127.0.0.1", port)))
    flags = {
        "--source": local(port + 1),
        "--publish": local(port + 2),
        "--control": local(port + 3),
        flag: f"127.0.0.1:{port}",
    }
    result = harness.run("serve", "--bank", sim.path, *(word for pair in flags.items() for word in pair))
    assert (
        result.returncode == 1
        and f"{port}: Address already in use" in result.stderr
        and "Traceback" not in result.stderr
    )


def test_reload_reads_nothing_outside_its_folders(sim, attach, tmp_path):
    for folder in ("banks", "banks-other", "extra"):
        (tmp_path / folder).mkdir()
        shutil.copy(sim.path, tmp_path / folder / "bank")
    (tmp_path / "banks/link").symlink_to(tmp_path / "banks-other/bank")
    (tmp_path / "banks/door").symlink_to(tmp_path / "banks-other")
    _, service, _ = attach(tmp_path / "banks/bank", "--reload-folder", tmp_path / "extra")
    for path in (tmp_path / "banks-other/bank", "../banks-other/bank", "link", "door/bank", "../missing"):
        assert "outside the folders" in service.refusal("reload", path=str(path))
    assert service.control.reload(tmp_path / "extra/bank")["bank"] == sim.bank.id
    (tmp_path / "extra/bank").unlink()
    (tmp_path / "extra/bank").symlink_to(tmp_path / "banks-other/bank")
    assert "outside the folders" in service.refusal("reload")


@pytest.mark.parametrize(
    "address", ["tcp://0.0.0.0:5601", "tcp://*:5601", "tcp://[::]:5601", "tcp://eth0:5601"]
)
def test_an_exposed_control_socket_needs_keys_or_a_flag(address):
    flags = {"bank": "bank", "control": address}
    with pytest.raises(TangentdError, match="CURVE"):
        make_config(None, flags)
    assert (
        make_config(None, flags | {"control_open": True}).control
        == make_config(None, flags | {"control_keys": "keys"}).control
        == address
    )


def test_only_a_client_with_the_key_is_answered(sim, own, cli, tmp_path):
    for name in ("keys", "strange"):
        assert cli("keygen", "-o", tmp_path / name).code == 0
    assert "never overwritten" in cli("keygen", "-o", tmp_path / "keys").err
    assert (tmp_path / "keys/server.key_secret").stat().st_mode & 0o077 == 0
    shutil.copy(tmp_path / "keys/server.key", tmp_path / "strange")
    service = own(
        Service(
            sim.path,
            "--source",
            local(free_port()),
            "--control-keys",
            tmp_path / "keys",
            keys=tmp_path / "keys",
        )
    )
    assert service.status()["bank"] == sim.bank.id
    for keys in (None, tmp_path / "strange"):
        with pytest.raises(ControlError, match="no answer"):
            Control(service.control.endpoint, keys=keys, timeout=0.7).reload()
    assert (
        cli(
            "ctl", "--control", service.control.endpoint, "--keys", tmp_path / "keys", "status", "--json"
        ).json()["reloads"]["succeeded"]
        == 0
    )
    assert service.end(signal.SIGTERM) == 0


def test_ctl_says_when_nobody_answers(cli):
    result = cli("ctl", "--control", local(free_port()), "--timeout", 0.2, "status")
    assert result.code == 1 and "is the service running" in result.err

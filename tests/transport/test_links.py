"""What libzmq does not do for itself."""

import shutil
import signal
import socket
import threading

import msgpack
import pytest
import zmq

from harness import Feed, Listener, Service, free_port, local, messages, wait_for
from tangentd import Control, ControlError
from tangentd.intake.source import MAX_RECEIVED_BYTES
from tangentd.transport.keys import secure_client
from tangentd.transport.links import Link


def test_an_oversized_frame_cuts_one_socket_which_is_restored_and_told_of(sim, attach):
    feed, service, listener = attach(sim.path)
    header, _ = messages(sim.file(3), 1)[0]
    feed.send([(header, bytes(MAX_RECEIVED_BYTES + 1))])
    wait_for(lambda: service.status()["source"]["breaks"] == 1)
    wait_for(lambda: feed.send(messages(sim.file(3), 1)) or listener.receive(0.05))
    assert any("was cut" in warning for warning in service.status()["warnings"])


def test_every_socket_recovers_from_a_peer_of_the_wrong_kind(sim, own):
    port = free_port()
    with zmq.Context() as context, context.socket(zmq.ROUTER) as wrong:
        monitor = own(wrong.get_monitor_socket(zmq.EVENT_DISCONNECTED))
        wrong.bind(local(port))
        listener, service = own(Listener(local(port))), own(Service(sim.path, "--source", local(port)))
        for _ in range(17):
            assert monitor.poll(30_000) and monitor.recv_multipart()
        wrong.disable_monitor()
        monitor.close()
    feed = own(Feed(port))
    wait_for(lambda: listener.receive(0.01) or (feed.await_prefixes([]) or b"events" in feed.prefixes))
    feed.await_indices(range(4))
    wait_for(lambda: service.status()["source"]["sockets_connected"] == 16)


def test_a_name_is_looked_up_seldom_off_the_callers_thread_and_each_address_is_tried(own, monkeypatch):
    feed, calls, answer = own(Feed(port := free_port())), [], threading.Event()

    def resolve(host, port, **options):
        calls.append(host)
        answer.wait()
        return [(socket.AF_INET, 0, 0, "", (address, port)) for address in ("127.0.0.2", "127.0.0.1")]

    monkeypatch.setattr(socket, "getaddrinfo", resolve)
    context = zmq.Context()
    link = Link([context.socket(zmq.SUB) for _ in range(20)], f"daq:{port}", wait_s=0)
    assert not link.changes() and not link.connected
    answer.set()
    wait_for(lambda: link.changes() is None or link.up == 20)
    assert link.host == "127.0.0.1" and len(calls) <= 3
    feed.close()
    wait_for(lambda: link.changes() == [False])
    context.destroy(linger=0)


@pytest.mark.tools
def test_a_name_with_only_an_ipv6_address(own, monkeypatch):
    context, port = zmq.Context(), free_port()
    peer = context.socket(zmq.PUB)
    peer.ipv6 = True
    try:
        peer.bind(f"tcp://[::1]:{port}")
    except zmq.ZMQError:
        context.destroy(linger=0)
        pytest.skip("there is no IPv6 loopback")
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: [(socket.AF_INET6, 0, 0, "", ("::1", port))])
    link = Link([context.socket(zmq.SUB)], f"daq:{port}")
    wait_for(lambda: link.changes() == [True])
    context.destroy(linger=0)


def test_a_request_is_limited_as_a_whole(sim, attach, own):
    _, service, _ = attach(sim.path)
    sock, status = own(zmq.Context.instance().socket(zmq.DEALER)), msgpack.packb({"command": "status"})
    sock.rcvtimeo, sock.linger = 30_000, 0
    sock.connect(service.control.endpoint)
    sock.send_multipart([bytes(1 << 20)] * 3 + [b"", status])
    sock.send_multipart([b"a"] * 300 + [b"", status])
    assert "one frame" in msgpack.unpackb(sock.recv_multipart()[-1])["error"]
    assert "envelope is oversized" in service.log


def test_sighup_adds_and_removes_keys_and_refusals_are_logged(sim, own, cli, tmp_path):
    old, new = tmp_path / "old", tmp_path / "new"
    for folder in (old, new):
        cli("keygen", "-o", folder)
    shutil.copy(old / "server.key", new)
    service = own(Service(sim.path, "--source", local(free_port()), "--control-keys", old, keys=new))
    held = own(zmq.Context.instance().socket(zmq.REQ))
    held.rcvtimeo, held.linger = 30_000, 0
    secure_client(held, old)
    held.connect(service.control.endpoint)

    def ask():
        held.send(msgpack.packb({"command": "status"}))
        return msgpack.unpackb(held.recv())

    assert ask()["ok"]
    shutil.copy(new / "client.key", old / "client.key")
    (old / "broken.key").write_text("nonsense")
    service.popen.send_signal(signal.SIGHUP)
    service.wait_for_log("admits 1 keys")
    assert service.status()["ok"] and "removed" in ask()["error"]
    with pytest.raises(ControlError):
        Control(service.control.endpoint, timeout=0.3).status()
    service.wait_for_log("its key")
    service.wait_for_log("the same use of keys")


def test_a_client_that_hangs_up_in_the_handshake_is_logged(sim, own, cli, tmp_path):
    cli("keygen", "-o", tmp_path)
    service = own(
        Service(sim.path, "--source", local(free_port()), "--control-keys", tmp_path, keys=tmp_path)
    )
    assert service.status()["ok"] and "handshake" not in service.log
    with socket.create_connection(("127.0.0.1", int(service.control.endpoint.rpartition(":")[2]))) as client:
        client.recv(1)
    service.wait_for_log("failed its handshake")

"""A host with two addresses answers from the one that was dialled.

A connected socket stands in for a firewall, since it too takes replies only from there.
"""

import asyncio
import socket
from select import select

import pytest

import fecd
from fecd.kernels.batch import Batch
from fecd.net import mmsg, sockets, udp
from fecd.net.address import Address
from rig.cable import configure
from rig.daemons import wait_until
from tests.daemons.hosts import app, arrives, cable, inside
from tests.daemons.test_links import await_words

__all__ = ["app", "cable"]

DIALLED = {"10.77.0.1": ["10.77.0.2", "10.77.0.3"], "fd77::1": ["fd77::2", "fd77::3"]}


@pytest.fixture(autouse=True)
def second_addresses(cable):
    configure(cable.far, "addr add 10.77.0.3/24 dev eth0", "addr add fd77::3/64 dev eth0")


@pytest.mark.parametrize("mode", ["offload", "batched", "portable"])
@pytest.mark.parametrize("at", ["0.0.0.0", "::"])
def test_every_kind_of_socket_answers_with_trains_and_lone_packets(
    cable, app, monkeypatch, mode, at
):
    monkeypatch.setenv("FECD_SOCKETS", mode)
    with inside(cable.far, lambda: sockets.open_listener(Address(at, 5000), answers=True)) as raw:
        listener, reply = udp.wrap(raw), [b"train"] * 3 + [b"a lone one"]
        ways = [(near, far) for near in DIALLED for far in DIALLED[near] if ":" in at or "." in far]
        for near, far in ways:
            (client := app(cable.near, near)).connect((far, 5000))
            udp.wrap(client).send_all(Batch.of([b"ask"] * 3), Address(far, 5000))
            client.setsockopt(socket.IPPROTO_UDP, mmsg.UDP_GRO, 0)  # which wrapping turned on
            origins = []
            while len(origins) < 3:
                wait_until(lambda: listener.has_waiting)
                runs = listener.by_origin(listener.receive())
                origins += [origin for origin, run in runs for _ in run.starts]
            assert {origin.local for origin in origins} == {far}
            with inside(cable.far, lambda to=origins[0]: sockets.open_beside(raw, to)) as beside:
                for sock in (listener, udp.wrap(beside)):
                    assert not sock.send_all(Batch.of(reply), origins[0])
                    assert [client.recv(99) for _ in reply] == reply


def test_both_ends_of_a_tunnel_and_the_proxy(rig, cable, app):
    server = app(cable.far, "127.0.0.1", 6000)
    rig.tunnel_server("127.0.0.1:6000", "--latency=5s", at="5000", host=cable.far)
    end = rig.tunnel_client("127.0.0.1:5000", "--latency=5s", at="5001", host=cable.far)
    rig.fecd("proxy", "--listen=5002", "--to=127.0.0.1:6000", host=cable.far).ready()
    await_words("connected to", end)
    for near, addresses in DIALLED.items():
        for to in [(far, port) for far in addresses for port in (5001, 5002)]:
            (client := app(cable.near, near)).connect(to)
            client.send(b"ping")
            server.sendto(b"pong", server.recvfrom(99)[1])
            assert client.recv(99) == b"pong"
    assert all(origin == to for to, origin in inside(cable.near, lambda: handshakes()))


def handshakes():
    """Connects through each address, and gives the origins of all that the server sent."""
    origins = []

    async def connect(to):
        async with await fecd.connect(to) as client:
            handle = client._engine.handle_batch

            def note(batch, origin, now):
                origins.append((to, origin[:2]))
                handle(batch, origin, now)

            client._engine.handle_batch = note
            while not client.connected:
                await asyncio.sleep(0.01)

    for far in (far for addresses in DIALLED.values() for far in addresses):
        asyncio.run(asyncio.wait_for(connect((far, 5000)), 30))
    assert len(origins) >= 8
    return origins


def test_the_library(cable):
    async def main():
        async with await fecd.bind("5000"):
            return await asyncio.to_thread(inside, cable.near, lambda: handshakes())

    assert all(origin == to for to, origin in inside(cable.far, lambda: asyncio.run(main())))


@pytest.mark.parametrize(
    ("near", "far"), [(near, far) for near in DIALLED for far in DIALLED[near]]
)
@pytest.mark.slow_except("10.77.0.1-10.77.0.3")
def test_reports_pass_a_firewall_that_lets_in_only_replies(rig, tmp_path, cable, app, near, far):
    (tmp_path / "a").write_text("text")
    rig.receive(tmp_path / "in", "--feedback", at="5000", host=cable.far).ready()
    inner, outer = app(cable.near, "127.0.0.1", 5000), app(cable.near, near)
    outer.connect((far, 5000))
    sender, origin = rig.send(tmp_path / "a", "127.0.0.1:5000", "--feedback", host=cable.near), None

    def relay():
        nonlocal origin
        for sock in select([inner, outer], [], [], 0.01)[0]:
            if sock is inner:
                packet, origin = inner.recvfrom(2000)
                outer.send(packet)
            else:
                inner.sendto(outer.recv(2000), origin)
        return not sender.running

    wait_until(relay, interval=0)
    assert sender.wait() == 0 and len(sender.summary["finished"]) == 1


def test_a_port_that_has_further_sockets_is_still_in_use(rig, cable):
    far = rig.tunnel_server("127.0.0.1:6000", at="10.77.0.2:5000", host=cable.far)
    await_words("connected to", rig.tunnel_client(far, host=cable.near))
    second = rig.tunnel_server("127.0.0.1:6000", at="10.77.0.2:5000", host=cable.far)
    assert second.wait() == 1 and "address already in use" in second.stderr


def test_further_sockets_do_not_keep_a_server_from_its_new_interface(rig, cable, app):
    server, client = app(cable.far, "127.0.0.1", 6000), app(cable.near, "127.0.0.1")
    far = rig.tunnel_server("127.0.0.1:6000", "--interface=eth0", at="5000", host=cable.far)
    near = rig.tunnel_client("10.77.0.2:5000", at="127.0.0.1:7000", host=cable.near)
    await_words("connected to", near)
    assert arrives(client, ("127.0.0.1", 7000), server)
    cable.remove()
    await_words("the interface eth0 is gone", far)
    cable.make()
    await_words("again, on eth0", far)
    wait_until(
        lambda: client.sendto(b"ask", ("127.0.0.1", 7000)) and select([server], [], [], 0.1)[0]
    )
    assert arrives(server, server.recvfrom(99)[1], client, b"answer")

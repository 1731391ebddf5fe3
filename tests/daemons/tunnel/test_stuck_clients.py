"""One client whose packets cannot leave the server's host holds up no other.

The stuck client has a link of its own. Its packets queue at 8 bit/s, or wait for an answer to ARP.
"""

import asyncio
import subprocess

import pytest

import fecd
from rig.cable import configure
from rig.daemons import in_host
from tests.daemons.hosts import app, cable, inside
from tests.daemons.test_links import await_words

__all__ = ["app", "cable"]

PATIENT, STUCK = "--latency=10s", "10.78.0.1"


@pytest.fixture(autouse=True)
def second_link(cable):
    cable.make("eth1", 78)


def slow_down(cable):
    shaping = "qdisc add dev eth1 root tbf rate 8bit burst 2k limit 100m"
    configure(cable.far, shaping, tool="tc")


def ignore_arp(cable):
    """The server's host keeps all that it is given for a minute, while it asks."""
    settings = (
        "cd /proc/sys/net/ipv4/neigh/eth1 && echo 60 >mcast_solicit && "
        "echo 100000000 >unres_qlen_bytes"
    )
    subprocess.run([*in_host(cable.far), "sh", "-c", settings], check=True)
    configure(cable.near, "neigh replace 10.78.0.2 dev eth1 nud permanent")
    no_answers = "echo 8 >/proc/sys/net/ipv4/conf/eth1/arp_ignore"
    subprocess.run([*in_host(cable.near), "sh", "-c", no_answers], check=True)
    configure(cable.far, "neigh flush dev eth1")


def others_are_answered(server, stuck, healthy, block):
    """Between the replies to the healthy client come 4 MB for the stuck one."""
    stuck.send(b"ask")
    flooded = server.recvfrom(99)[1]
    block()
    for number in range(200):
        for _ in range(16):
            server.sendto(bytes(1300), flooded)
        healthy.send(question := b"%d" % number)
        server.sendto(*server.recvfrom(99))
        assert healthy.recv(99) == question


@pytest.mark.parametrize("block", [slow_down, ignore_arp])
def test_at_the_servers_end_of_a_tunnel(rig, cable, app, block):
    server, clients = app(cable.far, "127.0.0.1", 6000), []
    far = rig.tunnel_server("127.0.0.1:6000", PATIENT, at="5000", host=cable.far)
    for port, to in ((7001, "10.78.0.2:5000"), (7002, "10.77.0.2:5000")):
        end = rig.tunnel_client(to, PATIENT, at=f"127.0.0.1:{port}", host=cable.near)
        await_words("connected to", end)
        clients.append(app(cable.near, "127.0.0.1"))
        clients[-1].connect(("127.0.0.1", port))
    others_are_answered(server, *clients, lambda: block(cable))
    assert far.running


@pytest.mark.parametrize("command", ["proxy", "tunnel"])
def test_at_the_port_that_clients_send_to(rig, cable, app, command):
    server = app(cable.far, "127.0.0.1", 6000)
    if command == "proxy":
        rig.fecd("proxy", "--listen=5000", "--to=127.0.0.1:6000", host=cable.far).ready()
    else:
        far = rig.tunnel_server("127.0.0.1:6000", PATIENT, host=cable.far)
        await_words("connected to", rig.tunnel_client(far, PATIENT, at="5000", host=cable.far))
    stuck, healthy = app(cable.near, STUCK), app(cable.near, "10.77.0.1")
    stuck.connect(("10.78.0.2", 5000))
    healthy.connect(("10.77.0.2", 5000))
    others_are_answered(server, stuck, healthy, lambda: slow_down(cable))


def test_in_the_library(rig, cable, app):
    async def main():
        async with await fecd.bind("5000", latency=1) as server:
            clients, names = [], []
            for port, to in ((7001, "10.78.0.2:5000"), (7002, "10.77.0.2:5000")):
                end = rig.tunnel_client(to, PATIENT, at=f"127.0.0.1:{port}", host=cable.near)
                await asyncio.to_thread(await_words, "connected to", end)
                clients.append(app(cable.near, "127.0.0.1"))
                clients[-1].sendto(b"ask", ("127.0.0.1", port))
                names.append((await server.recv())[1])
            slow_down(cable)
            for _ in range(100):
                await server.send(bytes(40_000), names[0])
                await server.send(b"answer", names[1])
                assert await asyncio.to_thread(clients[1].recv, 99) == b"answer"

    inside(cable.far, lambda: asyncio.run(asyncio.wait_for(main(), 30)))

"""Sending to a broadcast address, inside namespaces that have no route out."""

import pytest

from rig.cable import configure, two_hosts
from rig.daemons import digest, random_file
from rig.noisy_lan import lan
from tests.daemons.hosts import app, arrives, cable
from tests.daemons.test_links import ETH0, await_words

__all__ = ["app", "cable"]

pytestmark = pytest.mark.usefixtures("namespaces")

SUBNET, ALL = "10.77.0.255", "255.255.255.255"


@pytest.mark.parametrize(("to", "flags"), [(SUBNET, ()), (ALL, (ETH0,))])
@pytest.mark.slow_except("10.77*")
def test_a_file_reaches_every_host_and_each_confirms(rig, tmp_path, to, flags):
    source = random_file(tmp_path / "a.bin", 300_000)
    with lan(receivers=3) as (near, *others):
        for host, at in zip(others, ("5000", "0.0.0.0:5000", f"{to}:5000"), strict=True):
            rig.receive(tmp_path / host, "--feedback", at=at, host=host).ready()
        sender = rig.send(source, f"{to}:5000", "--receivers=3", *flags, host=near)
        assert sender.wait() == 0
    assert [digest(tmp_path / host / "a.bin") for host in others] == [digest(source)] * 3


def test_a_diode_needs_no_neighbour(rig, tmp_path, cable):
    configure(cable.far, "link set eth0 arp off")
    source = random_file(tmp_path / "a.bin", 300_000)
    receiver = rig.receive(tmp_path / "in", "--once", at="5000", host=cable.far)
    receiver.ready()
    assert (rig.send(source, f"{SUBNET}:5000", host=cable.near).wait(), receiver.wait()) == (0, 0)


@pytest.mark.parametrize(("to", "option"), [(SUBNET, ""), (ALL, "?interface=eth0")])
def test_the_proxy_and_a_receivers_output(rig, cable, app, to, option):
    outlet, client = app(cable.far, "0.0.0.0", 6000), app(cable.near, "127.0.0.1")
    rig.fecd("proxy", "--listen=127.0.0.1:7001", f"--to={to}:6000", ETH0, host=cable.near)
    receiver = rig.receive(f"udp://{to}:6000{option}", host=cable.near)
    rig.send("udp://127.0.0.1:7002", receiver, host=cable.near)
    for port in (7001, 7002):
        assert arrives(client, ("127.0.0.1", port), outlet, b"by %d" % port)


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        (f"proxy --listen 5000 --to {SUBNET}:5000", 2, "its own packets"),
        (f"send udp://:5000 --to {ALL}:5000 {ETH0}", 2, "its own packets"),
        (f"receive --listen 5000 --out udp://{SUBNET}:5000", 2, "a port of its own"),
        (f"tunnel --accept 5000 --to {SUBNET}:5001", 2, "is a broadcast address"),
        (f"send - --to {ALL}:5000", 1, "name the interface with --interface"),
    ],
)
def test_a_wrong_call_is_explained(rig, cable, arguments, status, words):
    process = rig.command(*arguments.split(), host=cable.near)
    assert process.wait() == status and words in process.stderr


def test_a_loop_is_refused_when_the_network_comes_later_too(rig, app):
    with two_hosts() as hosts:
        proxy = rig.fecd("proxy", "--listen=5000", f"--to={SUBNET}:5000", host=hosts.near)
        sender = rig.send("udp://:5001", f"{SUBNET}:5001", host=hosts.near)
        proxy.ready()
        await_words("waiting for the network", sender)
        hosts.make()
        app(hosts.near, "127.0.0.1").sendto(b"hello", ("127.0.0.1", 5000))
        await_words("its own packets", proxy, sender)
        assert proxy.stop() == 0 and proxy.summary["packets_received"] == 1

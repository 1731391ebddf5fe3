"""Names that resolve late, change, or stop resolving, from a name server that the test runs."""

import asyncio
import socket
from types import SimpleNamespace

import pytest

from fecd.daemons import host_names
from fecd.daemons.config import load
from fecd.daemons.environment import REAL
from fecd.daemons.host_names import NameFollower
from fecd.daemons.settings import ProxySettings, ReceiveSettings, SendSettings
from fecd.errors import UsageError
from fecd.net.address import Address
from rig.cable import configure
from rig.daemons import MIB, digest, random_file, wait_until
from tests.daemons.hosts import app, arrives, cable, dns
from tests.daemons.test_links import await_words, bytes_sent

__all__ = ["app", "cable", "dns"]

WAITING = "waiting for the network: cannot find the host 'far.test'"


@pytest.fixture
def answers(monkeypatch):
    """Takes the place of the resolver in this process."""
    known = {}

    def getaddrinfo(host, port, **_):
        if not known.get(host):
            raise socket.gaierror(socket.EAI_NONAME, "unknown")
        return [(Address(h, 0).family, 0, 0, "", Address(h, port).name) for h in known[host]]

    monkeypatch.setattr(socket, "getaddrinfo", getaddrinfo)
    return known


@pytest.mark.slow
def test_daemons_wait_for_a_name_and_follow_it_to_another_family(rig, cable, app, dns):
    """The old and the new address each have a receiver and a tunnel's server."""
    outlets, servers = {}, {}
    for host in ("10.77.0.2", "fd77::2"):
        outlets[host], at = app(cable.far, host, 6000), f"[{host}]"
        rig.receive(f"udp://{at}:6000", at=f"{at}:5001", host=cable.far).ready()
        servers[host] = rig.tunnel_server(f"{at}:6000", at=f"{at}:5002", host=cable.far)
    daemons = [
        dns.fecd("send", "udp://127.0.0.1:7001", "--to=far.test:5001"),
        dns.fecd("tunnel", "--accept=127.0.0.1:7002", "--to=far.test:5002"),
        dns.fecd("proxy", "--listen=127.0.0.1:7003", "--to=far.test:6000"),
        dns.fecd("tunnel", "--listen=127.0.0.1:5004", "--forward=far.test:6000"),
        dns.fecd("receive", "--listen=127.0.0.1:5005", "--out=udp://far.test:6000"),
    ]
    rig.send("udp://127.0.0.1:7005", "127.0.0.1:5005", host=cable.near)
    rig.tunnel_client("127.0.0.1:5004", at="127.0.0.1:7004", host=cable.near)
    await_words(WAITING, *daemons)
    assert not any(daemon.events() for daemon in daemons)
    client = app(cable.near, "127.0.0.1")
    for host, outlet in outlets.items():
        dns.addresses["far.test"] = host
        for port in range(7001, 7006):
            assert arrives(client, ("127.0.0.1", port), outlet, b"by %d" % port)
        assert servers[host].stop() == 0
    assert all("far.test is now at fd77::2" in daemon.stderr for daemon in daemons)
    assert [daemon.stop() for daemon in daemons] == [0] * 5


def test_a_dead_name_holds_up_no_other_destination(rig, tmp_path, cable, app, dns):
    (box := tmp_path / "box").mkdir()
    (box / "a").write_text("text")
    first = rig.receive(tmp_path / "1", "--feedback", at="10.77.0.2:5001", host=cable.far)
    rig.receive(tmp_path / "2", "--feedback", at="10.77.0.2:5002", host=cable.far).ready()
    flags = "--watch", "--receivers=2", "--remove-sent", "--patience=1"
    sender = dns.fecd("send", box, f"--to={first.address},far.test:5002", *flags)
    assert sender.ready()["to"] == "10.77.0.2:5001,far.test:5002"
    wait_until((tmp_path / "1/box/a").exists)
    await_words("cannot send to far.test:5002: its name has no address", sender)
    assert (box / "a").exists()
    dns.addresses["far.test"] = "10.77.0.2"
    wait_until(lambda: not (box / "a").exists())
    assert (tmp_path / "2/box/a").read_text() == "text"


@pytest.mark.slow
def test_a_lookup_that_hangs_stalls_neither_traffic_nor_the_exit(cable, app, dns):
    """The resolver would wait for a minute, which is longer than any wait here."""
    outlet, client = app(cable.far, "10.77.0.2", 6000), app(cable.near, "127.0.0.1")
    proxy = dns.fecd("proxy", "--listen=127.0.0.1:7000", "--to=far.test:6000,10.77.0.2:6000")
    waiting = dns.fecd("receive", "--listen=127.0.0.1:7001", "--out=udp://far.test:6000")
    proxy.ready()
    await_words(WAITING, waiting)
    dns.ignored.add("far.test")
    wait_until(lambda: dns.unanswered >= 4)  # each asks for both families
    assert arrives(client, ("127.0.0.1", 7000), outlet)
    assert (proxy.stop(), waiting.stop(), waiting.summary["status"]) == (0, 1, 1)


@pytest.mark.parametrize(
    ("kind", "flags", "flag"),
    [
        (SendSettings, {"sources": ["a"], "to": "127.0.0.1:9,far.test:9"}, "--to"),
        (SendSettings, {"sources": ["-"], "to": "127.0.0.1:9", "from_": "far.test:9"}, "--from"),
        (ReceiveSettings, {"listen": "far.test:9", "out": "in", "once": True}, "--listen"),
        (ReceiveSettings, {"listen": "9", "out": "udp://far.test:8", "count": 1}, "--out"),
    ],
)
def test_a_command_that_ends_does_not_wait(answers, kind, flags, flag):
    with pytest.raises(UsageError, match=f"^{flag}: cannot find the host 'far.test'$"):
        load(kind, "send" if kind is SendSettings else "receive", flags)


@pytest.mark.parametrize("text", ["[::g]:9", "far test:9", "far?.test:9"])
def test_what_can_never_be_a_name_is_not_awaited(answers, text):
    with pytest.raises(UsageError):
        load(ProxySettings, "proxy", {"listen": "127.0.0.1:1", "to": text})


def test_a_follower_keeps_a_good_address_through_bad_answers(answers, monkeypatch):
    monkeypatch.setattr(host_names, "_REFRESH", 0)
    said, answers["far.test"] = [], ["10.0.0.1"]
    console = SimpleNamespace(warn=lambda topic, text, varies=False: said.append(text))
    settings = load(ProxySettings, "proxy", {"listen": "127.0.0.1:9", "to": "far.test:9"})

    async def follow(*steps):
        follower = NameFollower(settings.to[0], console, settings.check_destination, REAL)
        hosts = []
        for answers["far.test"] in steps:
            follower.look()
            await follower._worker.drain()
            hosts.append(follower.address.host)
        return hosts

    steps = ["10.0.0.2", "10.0.0.1"], [], ["0.0.0.0"], ["127.0.0.1"], ["fd00::1", "10.0.0.2"]
    assert asyncio.run(follow(*steps)) == ["10.0.0.1"] * 4 + ["10.0.0.2"]
    assert "keeping to 10.0.0.1" in said[0] and "its own packets" in said[2]


@pytest.mark.slow
def test_a_file_that_was_split_between_two_addresses_is_sent_again(rig, tmp_path, cable, dns):
    """Until the name has moved, the link is too slow for the file to get out."""
    (box := tmp_path / "box").mkdir()
    expected = digest(random_file(box / "a", 8 * MIB))
    shaping = "qdisc replace dev eth0 root handle 1: tbf burst 4k limit 20m rate"
    configure(cable.near, f"{shaping} 2mbit", tool="tc")
    configure(cable.far, "addr add 10.77.0.3/24 dev eth0")
    rig.receive(tmp_path / "in", at="10.77.0.3:5000", host=cable.far).ready()
    dns.addresses["far.test"] = "10.77.0.2"
    flags = "--watch", "--remove-sent", "--redundancy=1%", "--outage=0"
    sender = dns.fecd("send", box, "--to=far.test:5000", *flags)
    wait_until(lambda: bytes_sent(cable.near) > MIB, interval=0.05)
    dns.addresses["far.test"] = "10.77.0.3"
    await_words("its name now means 10.77.0.3", sender)
    configure(cable.near, f"{shaping} 100mbit", tool="tc")
    wait_until((tmp_path / "in/box/a").exists)
    assert digest(tmp_path / "in/box/a") == expected

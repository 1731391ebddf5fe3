"""Several destinations, and listening on all interfaces."""

import asyncio
import errno
import itertools
import socket
import subprocess
from types import SimpleNamespace

import pytest

from fecd.daemons.config import load
from fecd.daemons.environment import REAL
from fecd.daemons.send.link.udp import destination as udp_destination
from fecd.daemons.send.link.udp.destination import UdpDestination
from fecd.daemons.send.link.udp.driver import UdpDriver
from fecd.daemons.settings import ReceiveSettings, SendSettings
from fecd.engine.send.counters import SendCounters
from fecd.kernels.batch import Batch
from fecd.net.address import Address
from rig.daemons import ANY_PORT, GROUP, digest, free_port, in_host, random_file
from rig.noisy_lan import ip, lan

A, B = "127.0.0.1:5001", "127.0.0.1:5002"


@pytest.fixture
def source(tmp_path):
    return random_file(tmp_path / "a.bin", 200_000)


def test_every_way_to_name_several_destinations(tmp_path, monkeypatch):
    def named(**flags):
        return list(map(str, load(SendSettings, "send", {"sources": ["-"], **flags}).to))

    (tmp_path / "config").write_text(f'to = ["{A}", "{B}"]')
    assert named(config=tmp_path / "config") == [A, B]
    assert named(to=[A, f"{B},{A}", "localhost:5001"]) == [A, B]
    monkeypatch.setenv("FECD_TO", f"{A}, {B}")
    assert named() == [A, B]


@pytest.mark.slow
def test_a_stream_reaches_both(rig, tmp_path, source):
    with open(tmp_path / "0", "wb") as first, open(tmp_path / "1", "wb") as second:
        one, other = (rig.receive("-", stdout=out) for out in (first, second))
    with source.open("rb") as stdin:
        sender = rig.send("-", one, "--to", other.address, stdin=stdin)
    assert [process.wait() for process in (sender, one, other)] == [0, 0, 0]
    assert digest(tmp_path / "0") == digest(tmp_path / "1") == digest(source)
    assert sender.ready()["to"] == f"{one.address},{other.address}"
    assert sender.summary["source_bytes"] == source.stat().st_size


def test_datagrams_reach_both(rig):
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.bind(("127.0.0.1", 0))
        sock.settimeout(30)
        one, other = (rig.receive(f"udp://127.0.0.1:{sock.getsockname()[1]}") for _ in range(2))
        sender = rig.send(f"udp://{ANY_PORT}", one, "--to", other.address)
        sock.sendto(b"hello", Address.parse(sender.address).name)
        (first, origin), (second, other_origin) = sock.recvfrom(100), sock.recvfrom(100)
    assert first == second == b"hello"
    assert origin != other_origin


@pytest.mark.parametrize(("flags", "status"), [((), 1), (("--receivers=1",), 0)])
@pytest.mark.slow_except("flags1-0")
def test_with_feedback_each_must_answer_unless_a_number_is_given(
    rig, tmp_path, source, flags, status
):
    receiver, nobody = rig.receive(tmp_path / "in", "--feedback"), f"127.0.0.1:{free_port()}"
    patience = f"--patience={5 if status else 30}"  # it runs out only where one must stay silent
    sender = rig.send(source, nobody, "--to", receiver.address, "--feedback", patience, *flags)
    assert sender.wait() == status
    assert (f"no receiver answered from {nobody}" in sender.stderr) == bool(status)
    assert digest(tmp_path / "in/a.bin") == digest(source)


@pytest.mark.usefixtures("namespaces")
def test_ipv4_ipv6_and_a_group_at_once_to_ports_on_all_interfaces(rig, tmp_path, source):
    places = {"10.77.0.2:5001": ":5001", "[fd77::2]:5002": "5002", GROUP: GROUP}
    with lan() as (near, far):
        ip(f"-n {near} route add fd77::2/128 dev eth0 mtu 1300")
        receivers = [
            rig.receive(tmp_path / at, "--feedback", "--count=1", at=at, host=far)
            for at in places.values()
        ]
        assert [receiver.address for receiver in receivers] == ["[::]:5001", "[::]:5002", GROUP]
        sender = rig.send(source, ",".join(places), "--feedback", "--interface=eth0", host=near)
        assert [process.wait() for process in (sender, *receivers)] == [0] * 4
    assert sender.ready()["packet_size"] == 1300 - 48
    assert len(sender.summary["finished"]) == 3
    assert {digest(tmp_path / at / "a.bin") for at in places.values()} == {digest(source)}


@pytest.mark.usefixtures("namespaces")
def test_one_without_a_route_holds_up_no_other_and_is_named(rig, tmp_path, source):
    with lan() as (near, far):
        receiver = rig.receive(tmp_path / "in", "--count=1", at="10.77.0.2:5000", host=far)
        sender = rig.send(source, "10.78.0.2:5000", "--to", receiver.address, host=near)
        assert (sender.wait(), receiver.wait()) == (1, 0)
    assert "cannot send to 10.78.0.2:5000: network is unreachable" in sender.stderr
    packets = sender.summary["source_packets"] + sender.summary["repair_packets"]
    assert sender.summary["missed"] == {"10.78.0.2:5000": packets, "10.77.0.2:5000": 0}


@pytest.mark.parametrize(
    ("refusals", "missed", "words"),
    [
        (itertools.repeat(errno.EPERM), 1000, "firewall drops packets"),
        (itertools.repeat(errno.EAGAIN), 1000, "its queue does not move"),
        (itertools.cycle([errno.EAGAIN, 0]), 0, ""),
    ],
)
def test_a_refusing_destination_is_passed_over_and_a_slow_one_awaited(
    monkeypatch, refusals, missed, words
):
    said, counters = [], SendCounters()
    batches = [Batch.of([bytes(100)] * 100)] * 10

    def refusing(batch, to):
        if number := next(refusals):
            raise OSError(number, "refused")
        return min(len(batch.starts), 60)

    class Engine:
        finished = property(lambda _: not batches)

        def poll_transmit(self, now):
            return batches.pop()

        def deadline(self):
            return 0.0

    async def drive():
        await UdpDriver([bad, good], [], None, REAL).drive(Engine())

    monkeypatch.setattr(udp_destination, "_STUCK", 1e-9)
    console = SimpleNamespace(warn=lambda topic, text, varies=False: said.append(text))
    bad, good = (
        UdpDestination(
            Address.parse(to), SimpleNamespace(send=send), console, counters, alone=False
        )
        for to, send in ((A, refusing), (B, lambda batch, to: len(batch.starts)))
    )
    asyncio.run(drive())
    assert (good.sent, bad.sent, bad.skipped + bad.firewall_drops) == (1000, 1000 - missed, missed)
    assert counters.send_errors < 50
    assert bool(said) == bool(words)
    assert all(words in text and A in text for text in said)


@pytest.mark.usefixtures("namespaces")
def test_a_port_alone_serves_every_kind_of_listener(rig):
    with lan() as (near, far):
        rig.receive("udp://127.0.0.1:5003", "--metrics=9100", at="5002", host=far).ready()
        rig.fecd("proxy", "--listen=5001", "--to=10.77.0.2:5002", host=near).ready()
        assert rig.send("udp://:5000", "[::1]:5001", host=near).address == "[::]:5000"
        script = """
            echo hello > /dev/udp/10.77.0.1/5000
            until exec 3<> /dev/tcp/10.77.0.2/9100 && printf 'GET / HTTP/1.0\\r\\n\\r\\n' >&3 &&
                grep -q 'datagrams_delivered_total 1' <&3; do sleep 0.05; done
        """
        assert subprocess.run([*in_host(far), "bash", "-c", script], timeout=30).returncode == 0


def test_a_port_alone_in_a_file_and_without_ipv6(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.EAFNOSUPPORT, "no IPv6")

    monkeypatch.setattr(socket, "socket", refuse)
    (tmp_path / "config").write_text('listen = 5000\nmetrics = "*:9100"\nout = "in"')
    settings = load(ReceiveSettings, "receive", {"config": tmp_path / "config"})
    assert (str(settings.listen), str(settings.metrics)) == ("0.0.0.0:5000", "0.0.0.0:9100")


def test_which_addresses_only_this_host_reaches():
    local, open_to_all = ["127.0.0.2", "::1", "::ffff:127.0.0.1"], ["::", "0.0.0.0", "239.77.0.1"]
    assert [host for host in local + open_to_all if Address(host, 1).is_loopback] == local

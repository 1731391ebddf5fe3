"""Links that lose their carrier, vanish, come late, fill up or shrink, under real daemons."""

import json
import socket
import subprocess

import pytest

from rig.cable import Cable, configure, new_host, two_hosts
from rig.daemons import GROUP, MIB, digest, random_file, wait_until

pytestmark = pytest.mark.usefixtures("namespaces")

ETH0, FAR, GROUP6 = "--interface=eth0", "10.77.0.2:5000", "[ff15::77]:5000"


@pytest.fixture
def hosts():
    with two_hosts() as made:
        yield made


@pytest.fixture
def cable(hosts):
    hosts.make()
    return hosts


@pytest.fixture
def source(tmp_path):
    return random_file(tmp_path / "a.bin", MIB // 2)


def await_words(words, *processes):
    wait_until(lambda: all(words in process.stderr for process in processes))


def bytes_sent(host):
    shown = subprocess.check_output(["ip", "-n", host, "-j", "-s", "link", "show", "eth0"])
    return json.loads(shown)[0]["stats64"]["tx"]["bytes"]


def queue_figure(host, figure):
    shown = subprocess.check_output(["tc", "-n", host, "-j", "-s", "qdisc", "show"])
    return max(qdisc[figure] for qdisc in json.loads(shown))


def type_in(sender, data):
    sender.popen.stdin.write(data)
    sender.popen.stdin.flush()


def test_a_lost_carrier_costs_a_file_and_a_stream_nothing(rig, tmp_path, cable):
    """The kernel discards a full queue. Without repair packets, one lost packet would show."""
    source = random_file(tmp_path / "a.bin", 2 * MIB)
    configure(cable.near, "qdisc add dev eth0 root tbf rate 8kbit burst 2k limit 20m", tool="tc")
    flags, places = ("--rate=200M", "--redundancy=0"), (GROUP, GROUP6, "239.77.0.1:5001")
    receivers = [
        rig.receive(tmp_path / str(number), "--once", ETH0, at=at, host=cable.far)
        for number, at in enumerate(places)
    ]
    assert all(receiver.ready() for receiver in receivers)
    with source.open("rb") as stdin:
        senders = [
            rig.send("-", places[0], *flags, stdin=stdin, host=cable.near),
            rig.send(source, ",".join(places[1:]), *flags, host=cable.near),
        ]
    assert all(sender.ready() for sender in senders)
    wait_until(lambda: queue_figure(cable.near, "qlen") > 1000)
    cable.set_far_end("down")
    await_words("eth0 has no carrier", *senders)
    configure(cable.near, "qdisc del dev eth0 root", tool="tc")
    cable.set_far_end("up")
    assert [process.wait() for process in (*senders, *receivers)] == [0] * 5
    arrived = [path for path in tmp_path.glob("[012]/*") if path.is_file()]
    assert [digest(path) for path in arrived] == [digest(source)] * 3
    assert f"sending to {GROUP} again" in senders[0].stderr


def test_what_left_before_the_loss_was_noticed_is_sent_again(rig, tmp_path, cable):
    """As with a network card that takes its time, the link is dead before the carrier goes."""
    out = tmp_path / "out"
    with out.open("wb") as stdout:
        receiver = rig.receive("-", at=FAR, host=cable.far, stdout=stdout)
    sender = rig.send("-", receiver, stdin=subprocess.PIPE, host=cable.near)
    type_in(sender, b"before ")
    wait_until(out.read_bytes)
    configure(cable.far, "addr del 10.77.0.2/24 dev eth0")
    type_in(sender, b"unnoticed " * 20_000)
    wait_until(lambda: bytes_sent(cable.near) > 200_000)
    cable.set_far_end("down")
    await_words("no carrier", sender)
    configure(cable.far, "addr add 10.77.0.2/24 dev eth0", "link set eth0 up")
    sender.popen.stdin.close()
    assert (sender.wait(), receiver.wait()) == (0, 0)
    assert out.read_bytes() == b"before " + b"unnoticed " * 20_000


def test_only_the_link_that_packets_take_counts(rig, tmp_path, cable, source):
    """Packets to this host's own address go by lo, whose state is "unknown"."""
    cable.set_far_end("down")
    receiver = rig.receive(tmp_path / "out", "--once", at="10.77.0.1:5000", host=cable.near)
    sender = rig.send(source, receiver, "--to", FAR, host=cable.near)
    assert (sender.wait(), receiver.wait()) == (1, 0)
    packets = sender.summary["source_packets"] + sender.summary["repair_packets"]
    assert sender.summary["missed"] == {"10.77.0.1:5000": 0, FAR: packets}
    assert f"cannot send to {FAR}: eth0 has no carrier" in sender.stderr


@pytest.mark.slow
def test_every_daemon_carries_on_when_its_interface_is_made_again(rig, tmp_path, cable):
    named = [FAR, "239.77.0.1:5001", "[ff15::77]:5002", "[ff12::77]:5003"]
    unnamed = ["239.77.0.1:5004", "[ff15::77]:5005", "[fe80::2%eth0]:5006", "[ff15::78]:5007"]
    receivers = [
        rig.receive(
            tmp_path / at[-4:], "--feedback", *[ETH0] * (at in named), at=at, host=cable.far
        )
        for at in named + unnamed
    ]
    proxy = rig.fecd("proxy", "--listen", GROUP, "--to", unnamed[-1], ETH0, host=cable.near)
    assert all(daemon.ready() for daemon in (*receivers, proxy))
    (outbox := tmp_path / "outbox").mkdir()
    senders = [
        rig.send(outbox, FAR, "--watch", "--receivers=1", ETH0, host=cable.near),
        rig.send(outbox, ",".join(named[1:]), "--watch", ETH0, host=cable.near),
        rig.send(outbox, ",".join([*unnamed[:-1], GROUP]), "--watch", host=cable.near),
    ]
    assert all(sender.ready() for sender in senders)
    cable.remove()
    await_words("the interface eth0 is gone", *receivers, proxy)
    cable.make()
    await_words("again, on eth0", *receivers, proxy)
    (outbox / "a").write_text("text")
    wait_until(lambda: len(list(tmp_path.glob("500?/outbox/a"))) == len(receivers))
    assert wait_until(lambda: senders[0].events("receiver"))[0]["finished"]


def test_daemons_wait_for_the_network_and_commands_that_end_do_not(rig, tmp_path, hosts, source):
    near, far = hosts
    waiting = {
        "cannot assign requested address": rig.receive(tmp_path / "0", at=FAR, host=far),
        "no interface 'eth0'; this host has lo": rig.receive(
            tmp_path / "1", ETH0, at=GROUP6, host=far
        ),
        "no such device": rig.fecd("proxy", "--listen", GROUP, "--to", GROUP6, host=near),
        "network is unreachable": rig.send(source, f"{FAR},{GROUP}", "--loop", host=near),
    }
    failing = [
        rig.send(source, FAR, host=near),
        rig.receive(tmp_path / "2", "--once", at=FAR, host=far),
        rig.receive(tmp_path / "3", "--timeout=9", ETH0, at=GROUP, host=far),
        rig.receive(tmp_path / "4", "--interface=10.77.0.2", at=GROUP, host=far),
    ]
    assert [process.wait() for process in failing] == [1, 1, 2, 2]
    for words, daemon in waiting.items():
        await_words(words, daemon)
        assert daemon.stderr.count("waiting for the network") == 1 and not daemon.events()
    hosts.make()
    wait_until(lambda: len(list(tmp_path.glob("[01]/a.bin"))) == 2)


def test_systemd_hears_that_a_daemon_is_ready_only_once_it_listens(rig, tmp_path, hosts):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(str(tmp_path / "notify"))
        systemd.settimeout(30)
        env = {"NOTIFY_SOCKET": systemd.getsockname()}
        rig.receive(tmp_path / "out", at=FAR, host=hosts.far, env=env)
        loading, extension, waiting = (systemd.recv(999).decode() for _ in range(3))
        assert (loading[:14], extension) == ("STATUS=loading", "EXTEND_TIMEOUT_USEC=90000000")
        assert waiting.startswith(f"STATUS=waiting for the network: cannot listen on {FAR}")
        hosts.make()
        assert systemd.recv(999).decode() == f"READY=1\nSTATUS=listening at {FAR}"


@pytest.mark.parametrize("queue", [1000, 50])
def test_a_slow_queue_on_the_host_loses_nothing(rig, tmp_path, cable, queue):
    source = random_file(tmp_path / "a.bin", 2 * MIB)
    shaping = "qdisc add dev eth0 root handle 1: tbf rate 50mbit burst 16k latency 1s"
    configure(cable.near, shaping, f"qdisc add dev eth0 parent 1: pfifo limit {queue}", tool="tc")
    receiver = rig.receive(tmp_path / "out", "--once", at=FAR, host=cable.far)
    flags = ("--rate=max", "--no-udp-checksum", "--redundancy=0")
    assert (rig.send(source, receiver, *flags, host=cable.near).wait(), receiver.wait()) == (0, 0)
    assert bool(queue_figure(cable.near, "drops")) == (queue < 1000)  # refused, and sent again


def test_a_path_that_shrinks_is_named_and_the_stream_arrives(rig, tmp_path, cable, source):
    with (tmp_path / "out").open("wb") as stdout:
        receiver = rig.receive("-", at=FAR, host=cable.far, stdout=stdout)
    sender = rig.send("-", receiver, stdin=subprocess.PIPE, host=cable.near)
    sender.ready()
    configure(cable.near, "link set eth0 mtu 1300")
    sender.popen.stdin.write(source.read_bytes())
    sender.popen.stdin.close()
    assert (sender.wait(), receiver.wait()) == (0, 0)
    assert sender.stderr.count("restart with --packet-size 1272") == 1
    assert digest(tmp_path / "out") == digest(source)


def test_a_narrow_link_beyond_a_router_is_named_too(rig, tmp_path, cable, source):
    with new_host("beyond") as beyond:
        Cable(cable.far, beyond).make("eth1", 78)
        configure(cable.far, "link set eth1 mtu 1300")
        configure(cable.near, "route add 10.78.0.0/24 via 10.77.0.2")
        configure(beyond, "route add 10.77.0.0/24 via 10.78.0.1")
        receiver = rig.receive(tmp_path / "out", "--once", at="10.78.0.2:5000", host=beyond)
        sender = rig.send(source, receiver, host=cable.near)
        assert (sender.wait(), receiver.wait()) == (0, 0)
    assert "restart with --packet-size 1272" in sender.stderr


@pytest.mark.parametrize("group", [GROUP, GROUP6])
def test_a_group_is_heard_only_on_the_interface_named(rig, tmp_path, cable, source, group):
    cable.make("eth1", 78)
    deaf = rig.receive(tmp_path / "0", ETH0, at=group, host=cable.far)
    hearing = rig.receive(tmp_path / "1", "--interface=eth1", "--once", at=group, host=cable.far)
    deaf.ready(), hearing.ready()
    rig.send(source, group, "--interface=eth1", host=cable.near)
    assert (hearing.wait(), deaf.stop()) == (0, 0)
    assert deaf.summary["packets_intact"] == 0


@pytest.mark.parametrize("through_proxy", [False, True])
def test_each_destination_may_name_its_interface(rig, tmp_path, cable, source, through_proxy):
    """The routes prefer eth0, and a receiver hears only the interface that it names."""
    cable.make("eth1", 78)
    places = {
        "239.77.0.1%eth0:5000": (GROUP, "eth0"),
        "239.77.0.1%eth1:5000": (GROUP, "eth1"),
        "[ff15::77%eth1]:5001": ("[ff15::77]:5001", "eth1"),
        "10.77.0.2%eth1:5002": ("10.77.0.2:5002", "eth1"),
    }
    receivers = [
        rig.receive(tmp_path / str(number), "--once", "--interface", on, at=at, host=cable.far)
        for number, (at, on) in enumerate(places.values())
    ]
    to, flags = ",".join(places), [ETH0]
    if through_proxy:
        proxy = rig.fecd("proxy", "--listen", "127.0.0.1:5009", "--to", to, ETH0, host=cable.near)
        assert proxy.ready()
        to, flags = "127.0.0.1:5009", []
    assert all(receiver.ready() for receiver in receivers)
    sender = rig.send(source, to, *flags, host=cable.near)
    assert [process.wait() for process in (sender, *receivers)] == [0] * 5
    assert [digest(path) for path in tmp_path.glob("?/a.bin")] == [digest(source)] * 4

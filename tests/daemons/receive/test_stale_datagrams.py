"""Real senders of datagrams behind links that are down or slow, and between multicast groups."""

import json
import signal
import socket
import subprocess
import sys
import time

import pytest

from fecd.net.address import Address
from rig.cable import configure, two_hosts
from rig.daemons import GROUP, wait_until
from rig.waiting import PATIENCE
from tests.daemons.test_links import FAR, await_words
from tests.daemons.test_streams import hold_up

NEAR, APPLICATION = "127.0.0.1:5600", "127.0.0.1:5601"
MODES = pytest.mark.parametrize("mode", [[], ["--latency=200ms"]], ids=["generations", "window"])
SOURCE = """
import itertools, socket, sys, time
sock, size, every = socket.socket(type=socket.SOCK_DGRAM), int(sys.argv[1]), float(sys.argv[2])
for number in itertools.count():
    sock.sendto((b"[%d, %f]" % (number, time.monotonic())).ljust(size), ("127.0.0.1", 5600))
    time.sleep(every)
"""
SINK = """
import json, socket, time
sock = socket.socket(type=socket.SOCK_DGRAM)
sock.bind(("127.0.0.1", 5601))
while True:
    number, sent_at = json.loads(sock.recv(2000))
    print([number, [sent_at, time.monotonic()]], flush=True)
"""
STALE = 1.5
"""Seconds. Far more than the limits add up to, for a busy machine."""


@pytest.fixture
def cable(namespaces):
    with two_hosts() as hosts:
        hosts.make()
        yield hosts


def start(rig, cable, mode, size, every):
    sink = rig.start(sys.executable, "-c", SINK, host=cable.far)
    receiver = rig.receive(f"udp://{APPLICATION}", at=FAR, host=cable.far)
    sender = rig.send(f"udp://{NEAR}", receiver, *mode, host=cable.near)
    sender.ready()
    source = rig.start(sys.executable, "-c", SOURCE, size, every, host=cable.near)
    wait_until(lambda: heard(sink))
    return source, sender, receiver, sink


def heard(sink):
    """When each datagram was sent and when it came, by its number."""
    return dict(map(json.loads, sink.stdout.split("\n")[:-1]))


def await_more(sink, count):
    """Of those that are sent from now on."""
    now = time.monotonic()
    wait_until(lambda: sum(left > now for left, _ in heard(sink).values()) >= count, interval=0.05)


def link_queue(cable):
    """The `bytes` that have left the sender's queueing discipline, and its `backlog`."""
    command = "tc", "-n", cable.near, "-s", "-j", "qdisc", "show", "dev", "eth0"
    return json.loads(subprocess.check_output(command))[0]


def check_accounts(source, sender, receiver, sink):
    source.kill()
    assert (sender.stop(), receiver.stop()) == (0, 0)
    sent = sender.summary
    assert sent["datagrams_sent"] + sent["datagrams_dropped"] > max(heard(sink))
    assert sent["datagrams_dropped"] > 0


@MODES
@pytest.mark.slow_except("window")
def test_an_outage_leaves_no_queue_of_stale_datagrams(rig, cable, mode):
    source, sender, receiver, sink = start(rig, cable, mode, 100, 0.01)
    cable.set_far_end("down")
    await_words("dropping datagrams: the link is down", sender)
    # Those that left before the lost carrier was noticed wait in the kernel for the neighbour.
    noticed = time.monotonic()
    rig.start("sleep", STALE + 0.5).wait()
    stale_before = time.monotonic() - STALE
    cable.set_far_end("up")
    await_more(sink, 30)
    check_accounts(source, sender, receiver, sink)
    assert not [left for left, _ in heard(sink).values() if noticed < left < stale_before]


@MODES
@pytest.mark.slow_except("generations")
def test_a_slow_link_leaves_nothing_stale(rig, cable, mode):
    """The source is ten times as fast. Unbounded, the kernel's queue alone would hold 8 s."""
    configure(cable.near, "qdisc add dev eth0 root tbf rate 1mbit burst 4k limit 20m", tool="tc")
    source, sender, receiver, sink = start(rig, cable, mode, 1300, 0.001)
    wait_until(lambda: len(heard(sink)) > 200, interval=0.05)
    await_words("dropping datagrams: they come faster than the link takes them", sender)
    source.kill()
    carried = link_queue(cable)["bytes"]
    check_accounts(source, sender, receiver, sink)
    wait_until(lambda: not link_queue(cable)["backlog"], interval=0.05)
    # What leaves after the source has gone was waiting, and a slow machine only makes it less.
    assert link_queue(cable)["bytes"] - carried < STALE * 1e6 / 8


def test_what_came_while_the_sender_was_held_up_is_dropped(rig):
    with socket.socket(type=socket.SOCK_DGRAM) as app:
        app.bind(("127.0.0.1", 0))
        app.settimeout(PATIENCE)
        receiver = rig.receive(f"udp://{Address.of(app.getsockname())}")
        sender = rig.send("udp://127.0.0.1:0", receiver)
        entrance = Address.parse(sender.address).name
        app.sendto(b"first", entrance)
        assert app.recv(99) == b"first"
        hold_up(sender)
        for _ in range(3):
            app.sendto(b"stale", entrance)
        rig.start("sleep", 0.3).wait()
        sender.popen.send_signal(signal.SIGCONT)
        await_words("did not read them in time", sender)
        app.sendto(b"fresh", entrance)
        assert app.recv(99) == b"fresh"
    sender.stop()
    assert (sender.summary["datagrams_sent"], sender.summary["datagrams_dropped"]) == (2, 3)


LISTEN_FOR_TTL = """
import socket, struct
sock = socket.socket(type=socket.SOCK_DGRAM)
sock.bind(("239.77.0.2", 5601))
request = socket.inet_aton("239.77.0.2") + socket.inet_aton("10.78.0.1")
sock.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, request)
sock.setsockopt(socket.IPPROTO_IP, 12, 1)  # IP_RECVTTL
data, [(_, _, ttl)], _, _ = sock.recvmsg(99, 99)
print(data.decode(), *struct.unpack("i", ttl))
"""
SEND_TO_GROUP = """
import socket, time
sock = socket.socket(type=socket.SOCK_DGRAM)
sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton("10.78.0.2"))
while True:
    sock.sendto(b"hello", ("239.77.0.1", 5000))
    time.sleep(0.02)
"""


def test_groups_are_joined_and_sent_to_on_the_interface_and_with_the_ttl_given(rig, cable):
    """The routing table would choose eth0 for both. eth1 comes late, and is made again."""
    receiver = rig.receive("udp://239.77.0.2:5601?interface=eth1&ttl=4", at=FAR, host=cable.far)
    sender = rig.send(f"udp://{GROUP}?interface=eth1", FAR, host=cable.near)
    await_words("waiting for the network: there is no interface 'eth1'", receiver, sender)
    cable.make("eth1", 78)
    assert receiver.ready() and sender.ready()
    cable.remove("eth1")
    cable.make("eth1", 78)
    rig.start(sys.executable, "-c", SEND_TO_GROUP, host=cable.far)
    listener = rig.start(sys.executable, "-c", LISTEN_FOR_TTL, host=cable.near)
    assert (listener.wait(), listener.stdout) == (0, "hello 4\n")

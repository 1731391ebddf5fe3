"""`fecd tunnel` between two hosts, whose link fails, is slow, or changes its addresses."""

import sys
import time

import pytest

from rig.cable import configure
from rig.daemons import wait_until
from tests.daemons.receive.test_stale_datagrams import (
    NEAR,
    SOURCE,
    STALE,
    await_more,
    cable,
    heard,
)
from tests.daemons.test_links import FAR, await_words, queue_figure

__all__ = ["cable"]

ECHO = """
import socket
sock = socket.socket(type=socket.SOCK_DGRAM)
sock.bind(("127.0.0.1", 5601))
while True:
    sock.sendto(*sock.recvfrom(2000))
"""
CLIENT = SOURCE.replace(
    "for number",
    """import json, threading
sock.bind(("127.0.0.1", 0))
def listen():
    while True:
        number, sent_at = json.loads(sock.recv(2000))
        print([number, [sent_at, time.monotonic()]], flush=True)
threading.Thread(target=listen).start()
for number""",
)


@pytest.fixture
def start(rig, cable):
    def both_ends(size, every):
        rig.start(sys.executable, "-c", ECHO, host=cable.far)
        far = rig.tunnel_server("127.0.0.1:5601", at=FAR, host=cable.far)
        near = rig.tunnel_client(far, at=NEAR, host=cable.near)
        await_words("connected to", near)
        client = rig.start(sys.executable, "-c", CLIENT, size, every, host=cable.near)
        wait_until(lambda: heard(client))
        return client, near, far

    return both_ends


def test_it_outlives_an_outage_and_a_new_address(rig, cable, start):
    client, near, far = start(100, 0.01)
    cable.set_far_end("down")
    await_words("eth0 has no carrier", near)
    # Those that left before the lost carrier was noticed wait in the kernel for the neighbour.
    noticed = time.monotonic()
    rig.start("sleep", STALE + 0.5).wait()
    too_old = time.monotonic() - STALE
    cable.set_far_end("up")
    await_more(client, 30)
    configure(cable.near, "addr del 10.77.0.1/24 dev eth0", "addr add 10.77.0.9/24 dev eth0")
    await_words("has moved to 10.77.0.9", far)
    await_more(client, 30)
    assert (near.stop(), far.stop()) == (0, 0)
    assert not [left for left, _ in heard(client).values() if noticed < left < too_old]
    assert (far.summary["connections_made"], far.summary["address_changes"]) == (1, 1)
    assert far.summary["datagrams_lost"] + near.summary["datagrams_dropped"] > 50


@pytest.mark.slow
def test_a_slow_link_leaves_nothing_stale(cable, start):
    """The client is ten times as fast. Unbounded, the kernel's queue alone would hold 8 s."""
    configure(cable.near, "qdisc add dev eth0 root tbf rate 1mbit burst 4k limit 20m", tool="tc")
    client, near, _ = start(1300, 0.001)
    await_words("dropping datagrams: they come faster than the link takes them", near)
    wait_until(lambda: len(heard(client)) > 300, interval=0.05)
    assert 8 * queue_figure(cable.near, "backlog") / 1e6 < STALE / 2
    # A queue would make all of the later ones old. A stall of this machine makes only some so.
    assert min(came - left for left, came in list(heard(client).values())[250:]) < STALE

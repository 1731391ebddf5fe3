"""A tunnel's statuses and timers follow a low rate."""

import math

import pytest

from fecd.engine.send.coding import Pacing
from fecd.engine.tunnel.end import Change
from fecd.engine.tunnel.status_timer import StatusTimer
from fecd.wire.window_control import MAX_SPACING, Challenge, Status
from tests.live import Network, load
from tests.pair import KEY, impairment

SLOW, FAST = Pacing(1000), Pacing(math.inf)
LINKS = {
    "fast": impairment(delay=0.01),
    "slow": impairment(delay=0.01, rate=1000, queue=10),
    "slow with no queue": impairment(delay=0.01, rate=1000, queue=0.01),
}


def started(link="slow", client=SLOW, server=SLOW, **options):
    network = Network(LINKS[link], latency=10.0, pacing=server, **options)
    return network, network.start_client(pacing=client)


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("ends", [(SLOW, SLOW), (SLOW, FAST), (FAST, SLOW)])
@pytest.mark.parametrize("wait, each_second", [(0, 1000), (0, 1), (30, 1), (30, 0.2)])
def test_eight_of_eight_messages_arrive(link, ends, wait, each_second):
    network, client = started(link, *ends)
    if link != "fast" and ends[0] == FAST:  # Only the way back is slow.
        client.path.change(LINKS["fast"])
    sent = load((20, each_second), 8, wait)
    network.run(150, sent, client)
    assert sorted(network.server.pieces) == [data for _, data in sent]
    assert network.server.changes() == client.changes() == [Change.CONNECTED]


@pytest.mark.parametrize("ends", [(SLOW, SLOW), (SLOW, FAST), (FAST, SLOW)])
def test_questions_get_their_answers_through_a_slow_link(ends):
    network, client = started("slow", *ends, key=KEY)
    network.server.echoes = True
    network.run(120, load((20, 0.2), 8, 40), client)
    assert len(client.pieces) == 8


@pytest.mark.parametrize("ends", [(SLOW, SLOW), (SLOW, FAST), (FAST, SLOW)])
def test_statuses_take_a_tenth_of_the_rate(ends):
    network, _ = started("fast", *ends)
    network.run(620)
    for host in network.hosts:
        bits = sum(8 * (len(packet) + 42) for at, packet, _ in host.sent if at > 20)
        assert 0.05 < bits / 600 / SLOW.rate < 0.11


def test_silence_and_expiry_follow_the_statuses():
    network, client = started()
    network.run(30)
    client.cut = True
    for seconds, changes in (
        (25, []),
        (25, [Change.SILENT]),
        (350, [Change.SILENT, Change.EXPIRED]),
    ):
        network.run(seconds)
        assert network.server.changes()[1:] == changes
    client.cut = False
    network.run(60)
    assert client.engine.connections


def test_a_released_end_still_gets_a_status_every_two_seconds(monkeypatch):
    handle_spacing = StatusTimer.handle_spacing
    monkeypatch.setattr(StatusTimer, "handle_spacing", lambda self, _: handle_spacing(self, None))
    network, client = started("fast", SLOW, FAST)
    network.run(60, load((20, 0.5), 8, 10), client)
    assert len(network.server.pieces) == 8 and network.server.changes() == [Change.CONNECTED]


def test_a_restarted_end_without_a_rate_brings_back_the_usual_timers():
    network, client = started("fast", FAST, SLOW)
    network.run(30)
    network.start_server(pacing=FAST)
    network.run(30)
    assert client.engine.connection.timer.silence == 7


@pytest.mark.parametrize("spacing", [None, 0.0, 12.16, MAX_SPACING])
def test_the_spacing_crosses_the_wire(spacing):
    status = Status(False, 1436, 0.12, bytes(8), 0, 0, 0, 0, heard_up_to=9, spacing=spacing)
    for each in (status, status._replace(holes=(range(3, 5),)), Challenge(bytes(8), 1, spacing)):
        assert type(each).unpack(each.pack()) == each

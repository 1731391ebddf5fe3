"""Both ends of a tunnel, in memory."""

import numpy as np
import pytest

from fecd.engine.send.coding import Pacing
from fecd.engine.tunnel import end, server
from fecd.engine.tunnel.end import Change, Refusal
from tests.live import BUDGET, IP_UDP, LONE, VIDEO, VOICE, Network, delays, load
from tests.pair import KEY, impairment

DELAY = 0.02


def connected(link=None, **options):
    network = Network(link or impairment(delay=DELAY), **options)
    client = network.start_client()
    network.run(2.0)
    assert client.engine.connections
    return network, client


def carry(network, sender, receiver, sent, delay=DELAY):
    """Returns the added delays of those that arrived."""
    start, before = network.now, len(receiver.pieces)
    network.run(sent[-1][0] + 1.0, sent, sender)
    times = np.array(receiver.arrivals[before:]) - start - delay
    return delays(sent, receiver.pieces[before:], times)


@pytest.mark.parametrize(
    "delay, link, most_cost, on_request",
    [
        (0.02, {"loss": 0.02}, 1.12, True),
        (0.02, {"loss": 0.05, "loss_burst": 3}, 1.20, True),
        (0.15, {"loss": 0.02}, 1.25, False),
    ],
)
@pytest.mark.slow_except("0.02-link1-*", "0.15-*")
def test_it_repairs_on_request_if_that_fits_and_else_ahead(delay, link, most_cost, on_request):
    network, client = connected(impairment(delay=delay, **link))
    late = carry(network, client, network.server, load(VIDEO, 2000), delay)
    assert len(late) == 2000 and late.max() <= BUDGET and np.median(late) < 1e-4
    assert client.ip_bytes + network.server.ip_bytes <= most_cost * 2000 * VIDEO[0]
    share = client.counters.requested_packets / client.counters.repair_packets
    assert share > 0.9 if on_request else share == 0
    connection = client.engine.connection
    assert connection.round_trip.mean == pytest.approx(2 * delay, abs=1e-3)
    assert connection.outbound.loss.measured == pytest.approx(link["loss"], rel=0.5)


@pytest.mark.parametrize("delay", [0.0, 0.02, 0.045, 0.15])
@pytest.mark.parametrize("kind", [LONE, (160, 14), VOICE])
@pytest.mark.slow_except("*-0.045")
def test_slow_replies_are_protected_at_any_round_trip(delay, kind):
    network, client = connected(impairment(delay=delay, loss=0.03), key=KEY)
    late = carry(network, network.server, client, load(kind, 150), delay)
    assert len(late) == 150 and late.max() <= BUDGET + 1e-3


def test_what_goes_ahead_follows_the_loss():
    network, client = connected(impairment(delay=0.15))
    stream, shares = client.engine.connection.outbound.stream, []
    for loss in (0.0, 0.1):
        client.path.change(impairment(delay=0.15, loss=loss))
        carry(network, client, network.server, load(VIDEO, 1000), 0.15)
        shares.append(stream.protection.redundancy)
    assert shares[0] < 0.04 and 0.15 < shares[1] < 0.4


def test_a_new_address_is_followed_once_it_is_proven():
    network, client = connected(key=KEY)
    network.server.echoes, client.address = True, "elsewhere"
    sent = load(VOICE, 50)
    assert len(carry(network, client, network.server, sent)) == 50
    assert len(client.pieces) == len(set(client.pieces)) >= 47
    assert network.server.changes() == [Change.CONNECTED, Change.MOVED]
    assert client.changes() == [Change.CONNECTED]


@pytest.mark.parametrize("key", [None, KEY])
def test_an_unproven_address_gets_less_than_it_sent(key):
    network, client = connected(key=key)
    network.server.echoes, client.cut = True, True
    network.run(1.0, load((4, 50), 20), client)
    for host in (network.server, network.start_server()):
        network.hosts = [host]
        for number, (_, packet, _) in enumerate(client.sent):
            network.inject([packet], f"victim {number}")
            network.run(0.001)
            answers = [each for _, each, to in host.sent if to == f"victim {number}"]
            assert sum(len(each) + IP_UDP for each in answers) < len(packet) + IP_UDP
        network.run(10.0)
        assert Change.MOVED not in host.changes()
        to_victims = [to for _, _, to in host.sent if to != "client"]
        assert len(to_victims) == len(set(to_victims)) > 20
    assert (host.pieces, host.engine.memory_used, host.engine.connections) == ([], 0, [])


@pytest.mark.parametrize("after", ["running", "closed", "expired", "restarted"])
def test_a_recording_delivers_nothing_again(after):
    network, client = connected(key=KEY)
    carry(network, client, network.server, load(VOICE, 10))
    recording = [packet for _, packet, _ in client.sent]
    if after == "closed":
        network.transmit(client, *client.engine.close(network.now)[0])
    client.cut = True
    network.run(61.0 if after == "expired" else 0.1)
    host = network.start_server() if after == "restarted" else network.server
    before = len(host.pieces)
    for packet in recording:
        network.inject([packet], "client")
    assert len(host.pieces) == before
    assert len(host.engine.connections) == (after == "running")


def test_a_recording_of_an_earlier_server_does_not_displace_the_next():
    network, client = connected(key=KEY)
    carry(network, first := network.server, client, load(VOICE, 10))
    network.start_server()
    network.run(3.0)
    for _, packet, _ in first.sent:
        network.inject([packet], "server", "client")
    assert len(client.pieces) == 10 and client.changes() == [Change.CONNECTED] * 2
    assert len(carry(network, network.server, client, load(VOICE, 10))) == 10


def test_a_restarted_server_takes_up_a_running_stream():
    network, client = connected()
    carry(network, client, network.server, load(VIDEO, 100))
    late = carry(network, client, network.start_server(), load(VIDEO, 300))
    assert len(late) > 280 and late.max() <= BUDGET + 1e-3
    assert network.server.counters.packets_lost < 100


@pytest.mark.parametrize("seconds", [5, 20, 70])
def test_after_an_outage_nothing_stale_arrives(seconds):
    network, client = connected()
    hosts = client, network.server
    sent = load((160, 20), 20 * (seconds + 3))
    start, network.server.echoes = network.now, True
    for cut, first, end_ in (
        (False, 0, 1),
        (True, 1, 1 + seconds),
        (False, 1 + seconds, 3 + seconds),
    ):
        client.cut = network.server.cut = cut
        network.run(end_ - first, [(at - first, d) for at, d in sent if first <= at < end_], client)
    network.run(1.0)
    for host, legs in zip(hosts, (2, 1), strict=True):
        late = delays(sent, host.pieces, np.array(host.arrivals) - start - legs * DELAY)
        assert late.max() <= legs * BUDGET and {data for _, data in sent[-30:]} <= {*host.pieces}
    assert client.counters.datagrams_dropped >= 20 * (seconds - 7) - 1
    assert (Change.SILENT in client.changes()) == (seconds > 7)
    assert (Change.EXPIRED in network.server.changes()) == (seconds > 60)


def test_the_first_datagram_waits_for_a_slow_connection_but_not_for_long():
    network = Network(impairment(delay=0.15))
    client = network.start_client()
    assert len(carry(network, client, network.server, load(LONE, 1))) == 1
    client = network.start_client("other")
    client.cut = True
    network.run(1.5, load(LONE, 1), client)
    assert client.counters.datagrams_dropped == 1


def test_under_a_rate_limit_data_goes_first():
    network, client = connected(impairment(delay=0.15, loss=0.1), pacing=Pacing(110e3))
    late = carry(network, client, network.server, load(VOICE, 300), 0.15)
    assert client.counters.datagrams_dropped == 0 and np.median(late) < 0.02
    assert 8 * sum(len(packet) + 42 for at, packet, _ in client.sent if 3 < at < 8) < 5 * 112e3


def test_a_source_that_fills_the_rate_still_has_its_losses_made_up():
    network, client = connected(impairment(delay=DELAY, loss=0.05), pacing=Pacing(5e6))
    arrived = len(carry(network, client, network.server, load(VIDEO, 1500)))
    assert arrived + client.counters.datagrams_dropped == 1500 > arrived > 1200


def test_connections_are_limited_and_silent_ones_give_way(monkeypatch):
    monkeypatch.setattr(server, "MAX_CONNECTIONS", 3)
    network = Network()
    clients = [network.start_client(f"client {number}") for number in range(4)]
    network.run(1.0)
    assert [bool(each.engine.connections) for each in clients] == [True] * 3 + [False]
    assert Refusal.TOO_MANY_CONNECTIONS in network.server.events
    clients[0].cut = True
    network.run(9.0)
    assert [bool(each.engine.connections) for each in clients[1:]] == [True] * 3


def test_memory_is_limited_and_given_back(monkeypatch):
    monkeypatch.setattr(end, "MEMORY", limit := 2 << 20)
    network = Network(impairment(delay=DELAY, loss=0.01))
    clients = [network.start_client(f"client {number}") for number in range(3)]
    network.run(1.0)
    network.server.echoes = True
    for client in clients:
        assert len(carry(network, client, network.server, load((1316, 4000), 500))) >= 495
        assert limit // 4 < network.server.engine.memory_used <= limit
    for client in clients:
        for _ in range(2):
            network.transmit(client, *client.engine.close(network.now)[0])
        assert client.engine.memory_used == 0
        client.cut = True
    network.run(1.0)
    assert network.server.engine.memory_used == 0

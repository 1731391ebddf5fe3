"""A tunnel's AES keys change with its counters, and its shared keys and rate on request."""

import math
from collections import Counter

import pytest

from fecd.engine.send.coding import Pacing, TransferIdentity
from fecd.engine.tunnel.client import Client
from fecd.engine.tunnel.connection import TunnelOptions
from fecd.engine.tunnel.counters import TunnelCounters
from fecd.engine.tunnel.end import Change, Changed, Refusal
from fecd.wire import sealing
from fecd.wire.short import query
from fecd.wire.window_control import EPOCH_LENGTH, Status, successor_session
from tests.engine.tunnel.test_tunnel import DELAY, carry, connected
from tests.live import VIDEO, VOICE, Network, load
from tests.pair import KEY, identity, impairment, noise

OTHER_KEY, THIRD_KEY = bytes(range(32, 64)), bytes(32)
EPOCH = 16


@pytest.fixture
def uses(monkeypatch):
    """Counts the messages that each AES key seals."""
    counts, derive = Counter(), sealing._cipher

    class Counting:
        def __init__(self, *inputs):
            self._inputs, self._cipher = inputs, derive(*inputs)
            self.decrypt = self._cipher.decrypt

        def encrypt(self, *arguments):
            counts[self._inputs] += 1
            return self._cipher.encrypt(*arguments)

    monkeypatch.setattr(sealing, "_cipher", Counting)
    return counts


def test_the_epoch_is_within_the_limits_of_quic_and_tls():
    assert 2 * EPOCH_LENGTH < 2**23 and EPOCH_LENGTH * (65507 + 256) < 2**38.5


@pytest.mark.parametrize("delay", [0.02, 0.15], ids=["copies", "sums"])
@pytest.mark.slow_except("sums")
def test_changes_of_key_move_no_datagram_and_no_key_is_overused(delay, uses):
    link = impairment(delay=delay, loss=0.05, jitter=0.01, duplicate=0.02)
    sent = [(n / 200, noise([160, 1316, 4000, 30_000][n % 4], n)) for n in range(100)]
    arrivals = []
    for length in (EPOCH_LENGTH, EPOCH):
        uses.clear()
        network, client = connected(link, key=KEY, epoch_length=length, latency=0.25)
        network.server.echoes = True
        network.run(2.0, sent, client)
        arrivals.append([(host.pieces, host.arrivals) for host in network.hosts])
    assert arrivals[0] == arrivals[1]
    assert sorted(client.pieces) == sorted(data for _, data in sent)
    assert max(uses.values()) <= 2 * EPOCH
    for host in network.hosts:
        [connection] = host.engine.connections
        records, statuses = host.counters.source_packets - 1, connection.round_trip.counter
        assert host.counters.key_changes == records // EPOCH + statuses // EPOCH > 40
        assert host.counters.checks_failed == 0 < host.counters.packets_recovered
        assert host.changes() == [Change.CONNECTED] and Refusal.WRONG_KEY not in host.events


def test_a_tunnel_without_a_key_has_none_to_change():
    network, client = connected(epoch_length=EPOCH)
    assert len(carry(network, client, network.server, load(VOICE, 50))) == 50
    assert client.counters.key_changes == 0 and client.changes() == [Change.CONNECTED]


def test_a_restarted_server_takes_up_a_stream_in_a_late_epoch():
    network, client = connected(key=KEY, epoch_length=EPOCH)
    carry(network, client, network.server, load(VIDEO, 1500))
    assert client.engine.connection.round_trip.counter > EPOCH
    assert len(carry(network, client, network.start_server(), load(VIDEO, 300))) > 280
    assert Refusal.WRONG_KEY not in network.server.events


def test_an_outage_queries_and_a_recording_do_not_stop_the_changes(uses):
    network, client = connected(key=KEY, epoch_length=EPOCH)
    carry(network, client, network.server, load(VOICE, 100))
    network.server.cut = True
    network.run(8.0)
    before = len(client.sent)
    for _ in range(100):
        network.inject([query(client.engine.connection.transfer)], "server", "client")
        network.run(0.02)
    assert len(client.sent) - before <= 10
    network.server.cut = False
    network.run(30.0)
    for host, to in ((client, "server"), (network.server, "client")):
        network.inject([packet for _, packet, _ in host.sent[:5]], host.address, to)
    assert len(carry(network, client, network.server, load(VOICE, 100))) == 100
    assert len(carry(network, network.server, client, load(VOICE, 100))) == 100
    assert max(uses.values()) <= 3 * EPOCH


@pytest.fixture
def released(monkeypatch):
    """An end with these options neither offers to change keys nor opens a later epoch's."""
    pack, options = Status.pack, {"latency": 0.125, "epoch_length": 2**62}

    def without_offer(status):
        return pack(status._replace(changes_keys=status.latency != options["latency"]))

    monkeypatch.setattr(Status, "pack", without_offer)
    return options


@pytest.mark.parametrize("old_end", ["client", "server"])
@pytest.mark.parametrize("sender", ["old", "new"])
def test_an_end_that_cannot_change_keys_is_served_and_named_once(released, old_end, sender):
    network = Network(impairment(delay=DELAY, loss=0.02), key=KEY, epoch_length=64)
    if old_end == "client":
        new, old = network.server, network.start_client(**released)
    else:
        old, new = network.start_server(**released), network.start_client()
    network.run(1.0)
    ends = (old, new) if sender == "old" else (new, old)
    assert len(carry(network, *ends, load(VOICE, 10))) == 10
    assert new.changes() == [Change.CONNECTED]
    assert len(carry(network, *ends, load(VOICE, 200))) == 200
    assert new.changes() == [Change.CONNECTED, Change.KEY_OVERUSED]
    assert new.counters.key_changes == old.counters.checks_failed == 0


def test_a_client_follows_a_server_that_is_taken_back_to_a_release_and_upgraded_again(released):
    network, client = connected(key=KEY, epoch_length=EPOCH)
    for options in (released, {}):
        carry(network, client, network.server, load(VOICE, 200))
        server = network.start_server(**options)
        network.run(8.0)
        before = client.counters.key_changes
        assert len(carry(network, client, server, load(VOICE, 50))) == 50
        assert (client.counters.key_changes > before) == (not options)


def serving(*keys, link=None, **options):
    network = Network(link or impairment(delay=DELAY), key=keys[0], **options)
    network.server.engine.change_keys(keys, network.now)
    network.server.echoes = True
    return network


def echoed(network, client):
    return len(carry(network, client, client, load(VOICE, 10)))


def test_each_client_is_answered_under_its_key_for_as_long_as_the_server_has_it():
    network = serving(KEY, OTHER_KEY)
    keys = KEY, OTHER_KEY, THIRD_KEY
    clients = [network.start_client(f"client {n}", key=key) for n, key in enumerate(keys)]
    network.run(1.0)
    assert [echoed(network, each) for each in clients] == [10, 10, 0]

    network.server.engine.change_keys([THIRD_KEY, OTHER_KEY], network.now)
    assert len(network.server.engine.connections) == 1
    network.run(1.0)
    assert clients[0].changes() == [Change.CONNECTED, Change.CLOSED]
    assert [echoed(network, each) for each in clients] == [0, 10, 10]
    assert clients[1].changes() == [Change.CONNECTED]
    assert network.server.changes().count(Change.KEY_REMOVED) == 1


def peers(host):
    return {event.connection.peer for event in host.events if isinstance(event, Changed)}


@pytest.mark.parametrize("delay", [0.0, 0.02, 0.15])
@pytest.mark.parametrize("gap", [1.0, 0.03], ids=["apart", "in a rush"])
def test_a_client_moves_between_keys_and_loses_nothing(delay, gap):
    network = serving(KEY, OTHER_KEY, THIRD_KEY, link=impairment(delay=delay, loss=0.03))
    client, sent = network.start_client(), load((160, 100), 300)
    network.run(2.0)
    starts = [0.0, 0.5, 0.5 + gap, 6.0]
    for number, key in enumerate([None, OTHER_KEY, THIRD_KEY]):
        if key:
            client.engine.change_key(identity(number, key), network.now)
        first, end = starts[number : number + 2]
        network.run(end - first, [(at - first, d) for at, d in sent if first <= at < end], client)
    assert sorted(client.pieces) == sorted(data for _, data in sent)
    [connection] = network.server.engine.connections
    assert connection.inbound.opener.key == THIRD_KEY and len(peers(network.server)) == 1
    for host in network.hosts:
        assert set(host.changes()[1:]) == {Change.NEW_KEY}
        # In a rush, the answer to a key that the client has left already does not open.
        assert Refusal.WRONG_KEY not in host.events or (host is client and gap < 2 * delay)
    client.engine.close(network.now)
    assert client.engine.memory_used == 0


def start_as(network, session, key):
    who, options = TransferIdentity(9, session, key), TunnelOptions(key=key)
    network._add(Client(who, "server", options, TunnelCounters(), network.now), "other")


def test_the_old_key_cannot_take_back_a_client_that_has_moved():
    network = serving(KEY, OTHER_KEY, latency=2.0)
    client = network.start_client()
    [first] = network.run(1.0).server.engine.connections
    client.engine.change_key(identity(1, OTHER_KEY), network.now)
    network.run(0.5)
    old = first.inbound.opener.session
    start_as(network, successor_session(KEY, old, KEY, bytes(16)), KEY)
    network.run(0.5).server.engine.change_keys([OTHER_KEY], network.now)
    assert len(peers(network.server)) == 2 and echoed(network, client) == 10


def test_a_copy_of_a_new_session_under_another_key_inherits_nothing():
    network = serving(KEY, OTHER_KEY, THIRD_KEY)
    client = network.start_client()
    network.run(1.0)
    client.cut = True
    client.engine.change_key(identity(1, OTHER_KEY), network.now)
    network.run(0.01)
    start_as(network, client.engine._identity.session, THIRD_KEY)
    network.run(1.0)
    assert network.server.changes() == [Change.CONNECTED] * 2 and len(peers(network.server)) == 2


def test_the_old_key_is_given_up_in_the_end_if_the_server_lacks_the_new():
    network = serving(KEY)
    client = network.start_client()
    network.run(1.0)
    client.engine.change_key(identity(1, OTHER_KEY), network.now)
    assert echoed(network, client) == 10
    network.run(6.0)
    assert echoed(network, client) == 0
    assert client.changes() == [Change.CONNECTED, Change.KEY_REMOVED, Change.SILENT]
    assert network.server.changes() == [Change.CONNECTED, Change.CLOSED]
    network.server.engine.change_keys([OTHER_KEY], network.now)
    network.run(2.5)
    assert echoed(network, client) == 10


@pytest.mark.parametrize("end", ["client", "server"])
def test_the_rate_changes_at_once(end):
    network, client = connected(pacing=Pacing(2000))
    sender, receiver = (client, network.server)[:: 1 if end == "client" else -1]
    for rate, expected in ((1e6, 1e6), (math.inf, 5.3e6), (2e6, 2e6)):
        sender.engine.change_rate(rate)
        before = sender.counters.wire_bytes
        network.run(0.5, load((1316, 475), 237), sender)
        assert 16 * (sender.counters.wire_bytes - before) == pytest.approx(expected, rel=0.3)
        network.run(0.2)
    assert sender.changes() == receiver.changes() == [Change.CONNECTED]


def test_the_other_end_learns_of_a_rate_that_makes_statuses_rare():
    network, client = connected()
    client.engine.change_rate(1000)
    before = len(client.sent)
    network.run(120.0)
    assert len(client.sent) - before < 15
    assert client.changes() == network.server.changes() == [Change.CONNECTED]

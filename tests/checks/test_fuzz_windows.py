"""The fuzz rounds for sliding windows and tunnels, and the cases at their limits."""

import struct

import pytest

from checks.fuzz_windows import fuzz_tunnel
from fecd.engine.receive.streams.window_decoder import WindowDecoder
from fecd.engine.tunnel import end
from fecd.engine.tunnel.status_timer import SILENCE
from fecd.wire.header import MAX_PACKET, Kind
from fecd.wire.sealing import Sealer, transfer_context
from fecd.wire.short import LARGE
from fecd.wire.window_record import DATAGRAM_PREFIX, TUNNEL_PREFIX
from rig.forgery import Forger
from rig.window_forgery import WindowForger, with_good_checks
from tests import live
from tests.pair import Station, identity


def test_a_server_that_closes_gives_back_the_memory_of_silent_clients():
    network = live.Network()
    client, server = network.start_client(), network.server.engine
    network.run(0.5, live.load(live.VOICE, 5), client)
    client.cut = True
    network.run(SILENCE + 1)
    assert server.memory_used > 0
    assert server.close(network.now) == [] and server.memory_used == 0


def endless_datagram(transfer, prefix):
    """12 MiB of it."""
    sealer = Sealer(None, transfer_context(transfer), b"")
    forger = WindowForger(Forger(0), transfer, sealer, prefix, MAX_PACKET)
    return [packet for _ in range(6) for packet in forger.unfinished_datagram()]


def test_a_tunnel_holds_no_more_pieces_than_it_has_memory_for(monkeypatch):
    monkeypatch.setattr(end, "MEMORY", 4 << 20)
    network = live.Network(packet_size=MAX_PACKET)
    client, server = network.start_client(), network.server.engine
    [connection] = network.run(0.1).server.engine.connections
    for packet in endless_datagram(client.engine.connection.transfer, TUNNEL_PREFIX):
        network.inject([packet], "client")
        assert connection.inbound._joiner.size <= server.memory_used <= 4 << 20
    assert server.counters.packets_intact > 180


def test_a_receiver_holds_no_more_pieces_than_it_has_memory_for():
    sender = live.window_sender(Kind.DATAGRAMS, packet_size=MAX_PACKET, who=identity(1))
    station = Station(memory=4 << 20).feed([live.play(sender, [])[0][1]])
    for packet in endless_datagram(1, DATAGRAM_PREFIX):
        assert station.feed([packet]).engine.memory.used <= 5 << 20
    assert station.counters.packets_intact > 180


@pytest.mark.parametrize("size", [3, 6])
def test_a_sum_that_is_too_short_to_be_a_row_is_invalid(size):
    sender = live.window_sender(who=identity(1))
    station = Station().feed([live.play(sender, [])[0][1]])
    header = struct.pack("<BI3xHHx", LARGE, 1, 1, 0)
    station.feed([with_good_checks(header + bytes(size + 4))])
    assert (station.counters.packets_invalid, station.counters.checks_failed) == (1, 0)


def test_a_round_fails_if_a_datagram_comes_twice(tmp_path, monkeypatch):
    monkeypatch.setattr("checks.fuzz_windows._SLOW", float("inf"))
    monkeypatch.setattr(WindowDecoder, "_awaited", lambda _, numbered, now: [numbered])
    with pytest.raises(AssertionError, match="twice"):
        for seed in range(1, 40, 5):
            fuzz_tunnel(seed, tmp_path)

import numpy as np
import pytest

from fecd.engine.receive import events
from fecd.kernels.batch import Batch
from fecd.wire.header import HEADER, WRAP, Kind
from tests.pair import (
    KEY,
    Station,
    coding,
    datagrams_of,
    identity,
    impairment,
    noise,
    run,
    stream_sender,
)

TUNNEL = coding(k=128, redundancy=0.3, interleave=1)
DATA = noise(600_000)


def byte_stream(data=DATA, whole=True, **options):
    sender = stream_sender(Kind.BYTES, **options)
    sender.handle_bytes(data, 0)
    sender.handle_end(0, whole=whole)
    return sender


def tunnel(datagrams, station, every=0.002, **options):
    sender = stream_sender(Kind.DATAGRAMS, **({"how": TUNNEL} | options))
    waiting = list(enumerate(datagrams))[::-1]

    def feed(now):
        while waiting and waiting[-1][0] * every <= now:
            sender.handle_datagrams(Batch.of([waiting.pop()[1]]), now)

    run(sender, [station], len(datagrams) * every + 0.4, each_step=feed)
    return sender


def numbered(count, size=1000):
    return [number.to_bytes(4) + noise(size - 4, number) for number in range(count)]


def without_generation(datagrams, number):
    return [d for d in datagrams if d[1] == Kind.NOTICE or HEADER.unpack_from(d)[7] != number]


@pytest.mark.parametrize("code", ["rlc", "rlc256", "rm"])
@pytest.mark.parametrize("key", [None, KEY])
def test_bytes_come_out_in_order(code, key):
    link = impairment(0.05, delay=0.01, jitter=0.01, duplicate=0.05)
    station = Station(link, key=key)
    run(byte_stream(how=coding(code, interleave=1), who=identity(key=key)), [station])
    assert b"".join(station.pieces) == DATA
    assert [event.whole for event in station.said(events.StreamEnded)] == [True]
    assert station.engine.memory.used == 0


def test_damaged_bytes_are_repaired():
    station = Station(impairment(0.02, ber=1e-3))
    run(byte_stream(), [station])
    assert b"".join(station.pieces) == DATA
    assert station.counters.packets_repaired > 400


def test_an_empty_stream_ends():
    station = Station().feed(datagrams_of(byte_stream(b"")))
    assert [event.whole for event in station.said(events.StreamEnded)] == [True]


def test_a_slow_link_is_not_mistaken_for_a_gap():
    station = Station(impairment(0.05))
    run(byte_stream(DATA[:200_000], rate=150e3), [station], step=0.02)
    assert b"".join(station.pieces) == DATA[:200_000]


def test_a_gap_is_reported_at_its_offset():
    station = Station().feed(without_generation(datagrams_of(byte_stream()), 2)).settle()
    [gap] = station.said(events.StreamGap)
    assert gap.offset == 2 * gap.size == 2 * 64 * 1377
    assert b"".join(station.pieces) == DATA[: gap.offset] + DATA[gap.offset + gap.size :]


def test_a_hole_just_before_a_silence_waits_for_what_the_sender_repeats():
    datagrams = datagrams_of(byte_stream(how=coding(interleave=1)))
    third = without_generation(datagrams, 2)
    cut = next(at for at, each in enumerate(datagrams) if each != third[at])
    station = Station().feed(datagrams[: cut - 50] + datagrams[cut - 20 : cut]).settle(seconds=5)
    station.feed(datagrams[cut - 50 :], now=5.0).settle(start=5.0)
    assert b"".join(station.pieces) == DATA
    assert station.counters.generations_failed == 0


def test_a_lost_end_is_a_gap_too():
    station = Station().feed(without_generation(datagrams_of(byte_stream()), 6)).settle()
    assert [gap[1:] for gap in station.said(events.StreamGap)] == [(6 * 64 * 1377, None)]
    assert [event.whole for event in station.said(events.StreamEnded)] == [False]


def test_an_interrupted_sender_does_not_pass_for_a_finished_one():
    station = Station().feed(datagrams_of(byte_stream(whole=False))).settle()
    assert [event.whole for event in station.said(events.StreamEnded)] == [False]


@pytest.mark.parametrize("interleave", [1, 3])
@pytest.mark.parametrize("seed", range(4))
def test_a_receiver_can_join_a_running_stream(interleave, seed):
    sender = byte_stream(how=coding(interleave=interleave))
    station = Station(impairment(0.05), seed).feed(datagrams_of(sender)[130:]).settle()
    [joined] = station.said(events.StreamJoined)
    assert b"".join(station.pieces) == DATA[joined.offset :]
    assert not station.said(events.StreamGap)


def test_interleaving_carries_a_stream_through_an_outage():
    def survives(interleave):
        datagrams = datagrams_of(byte_stream(how=coding(interleave=interleave)))
        station = Station().feed(datagrams[:100] + datagrams[160:]).settle()
        return b"".join(station.pieces) == DATA

    assert (survives(1), survives(6)) == (False, True)


def test_generation_numbers_wrap():
    sender = stream_sender(Kind.BYTES)
    sender._open.generation = WRAP - 3
    sender.handle_bytes(DATA, 0)
    sender.handle_end(0)
    assert b"".join(Station(impairment(0.05)).feed(datagrams_of(sender)).pieces) == DATA


@pytest.mark.parametrize("key", [None, KEY])
def test_datagrams_of_every_size_keep_their_boundaries(key):
    sizes = [0, 1, 2, 1352, 1353, 1354, 1376, 1377, 1378, 1470, 2754, 2755, 9000, 65507, 0]
    datagrams = [noise(size, size) for size in sizes]
    station = Station(impairment(0.05, ber=1e-4), key=key, ordered=True)
    tunnel(datagrams, station, every=0.01, who=identity(key=key))
    assert station.pieces == datagrams


def test_small_datagrams_make_small_packets():
    sender = tunnel(numbered(1280, 20), Station(), every=0.0002)
    assert sender.counters.wire_bytes < 1280 * 170


def test_on_a_clean_link_datagrams_leave_and_arrive_at_once():
    station = Station()
    tunnel(numbered(20), station, every=0.1)
    assert np.allclose(station.arrivals, np.arange(20) * 0.1, atol=0.0021)


def test_one_datagram_a_second_is_protected_by_the_timer():
    station = Station(impairment(0.3))
    tunnel(numbered(30), station, every=1.0)
    delays = np.array(station.arrivals) - np.arange(30)
    assert station.pieces == numbered(30)
    assert 0.04 < delays.max() < 0.06


@pytest.mark.parametrize("ordered", [False, True])
@pytest.mark.slow_except("True")
def test_nothing_is_lost_or_delivered_twice_on_a_bad_link(ordered):
    link = impairment(0.03, 2, ber=1e-4, duplicate=0.1, reorder=0.05)
    station, datagrams = Station(link, ordered=ordered), numbered(3000)
    tunnel(datagrams, station)
    assert sorted(station.pieces) == datagrams
    assert (station.pieces == datagrams) == ordered


@pytest.mark.parametrize("ordered", [False, True])
def test_past_the_deadline_what_survived_is_delivered_and_the_gap_counted(ordered):
    station, datagrams = Station(ordered=ordered), numbered(500, 2000)
    station.hears = lambda now: not 0.3 <= now < 0.5
    tunnel(datagrams, station)
    assert 80 <= station.counters.datagrams_lost == 500 - len(station.pieces) <= 101
    sent_at = np.array([int.from_bytes(piece[:4]) for piece in station.pieces]) * 0.002
    assert (np.array(station.arrivals) - sent_at).max() < 0.25 + 0.05
    assert station.engine.memory.used < 10_000


def test_a_replayed_stream_delivers_nothing_again():
    sender = stream_sender(Kind.DATAGRAMS, who=identity(key=KEY))
    sender.handle_datagrams(Batch.of(numbered(50)), 0)
    sender.handle_end(0)
    capture = datagrams_of(sender)
    station = Station(key=KEY).feed(capture[:60]).settle().feed(capture, 1000).settle(1000)
    assert station.feed(capture, 2000).settle(2000).pieces == numbered(50)


def test_datagrams_faster_than_the_rate_are_dropped_from_a_bounded_queue():
    station = Station()
    sender = tunnel(numbered(3000), station, every=0.0002, rate=5e6)
    assert sender.counters.datagrams_dropped == 3000 - sender.counters.datagrams_sent > 2000
    assert len(station.pieces) > 300


def test_packets_that_the_first_one_overtook_get_their_time_to_come():
    sender, station = stream_sender(Kind.DATAGRAMS), Station(started=0.0)
    for number in range(20):
        sender.handle_datagrams(Batch.of([b"%d" % number]), 0)
    sender.handle_end(0)
    first, *between, overtaker = [d for d in datagrams_of(sender) if d[1] == Kind.DATAGRAMS][:10]
    station.feed([overtaker]).feed([first]).step(0.01)
    station.feed(between, 0.02).settle()
    assert station.counters.packets_lost == 0


def test_a_hole_that_was_given_up_is_filled_if_nothing_beyond_it_is_out():
    """The receiver hears one notice, and the rest only when the sender's link is back."""
    sender = stream_sender(Kind.BYTES, rate=1e6)
    sender.handle_bytes(DATA[:100_000], 0)
    sender.handle_end(0)
    packets = datagrams_of(sender)
    notice = [packet for packet in packets if packet[1] == Kind.NOTICE][1]
    station = Station(started=0.0).feed([notice]).settle(0, 5).feed(packets, 25).settle(25)
    assert b"".join(station.pieces) == DATA[:100_000]
    assert [type(event) for event in station.events] == [events.StreamEnded]


@pytest.mark.parametrize("kind", [Kind.BYTES, Kind.DATAGRAMS])
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow_except("0-*")
def test_the_size_of_batches_changes_nothing(kind, seed):
    """Lone packets take a way of their own, and runs are cut wherever a batch ends."""
    random, key = np.random.default_rng(seed), [None, KEY][seed % 2]
    how = coding(k=32, redundancy=0.8, packet_size=300, interleave=1 + seed % 3)
    sender = stream_sender(kind, how, identity(key=key))
    data = [noise(size, size) for size in random.integers(0, 700, 200)]
    if kind == Kind.BYTES:
        sender.handle_bytes(b"".join(data), 0)
    else:
        sender.handle_datagrams(Batch.of(data), 0)
    sender.handle_end(0)
    sent = datagrams_of(sender)
    copies = np.repeat(np.arange(len(sent)), random.choice(3, len(sent), p=[0.05, 0.85, 0.1]))
    late = random.integers(0, 40, len(copies)) * (random.random(len(copies)) < 0.1)
    packets = [sent[at] for at in copies[np.argsort(copies + late, kind="stable")]]
    for size in (1, 3, 7, 1000):
        station = Station(key=key, ordered=True)
        for at in range(0, len(packets), size):
            station.carry(Batch.of(packets[at : at + size]), 0)
        station.settle()
        assert b"".join(station.pieces) == b"".join(data)
        assert kind == Kind.BYTES or station.pieces == data
        assert station.counters.checks_failed == station.engine.memory.used == 0

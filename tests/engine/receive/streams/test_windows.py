"""One-way sliding windows, in memory."""

import math
import random

import galois
import numpy as np
import pytest

from fecd.codes.window import RECIPE, _weights
from fecd.engine.receive import events
from fecd.kernels.batch import Batch
from fecd.wire import short
from fecd.wire.header import Kind
from tests.live import BUDGET, IP_UDP, LONE, VIDEO, VOICE, delays, load, play, window_sender
from tests.pair import KEY, Station, identity, impairment, noise


def of_type(packets, *types):
    return [(at, packet) for at, packet in packets if packet[0] in types]


def repairs(packets):
    return of_type(packets, short.BINARY, short.LARGE)


def byte_stream(data, chunk=4000, pause=0.002):
    return [(at / chunk * pause, data[at : at + chunk]) for at in range(0, len(data), chunk)]


def feed(station, packets):
    for now, packet in packets:
        station.step(now)
        station.carry(Batch.of([packet]), now)
    return station.settle(packets[-1][0], 4.0)


@pytest.mark.parametrize("redundancy", [0.05, 0.14, 1.5])
def test_the_redundancy_is_exact_and_evenly_spread(redundancy):
    sent = load(VIDEO, 400)
    packets = [each for each in play(window_sender(redundancy=redundancy), sent) if each[0] < 0.85]
    assert len(repairs(packets)) == round(400 * redundancy)
    gaps = np.diff([at for at, _ in repairs(packets)])
    assert gaps.max() <= math.ceil(1 / redundancy) / 475 + 1e-4
    assert {len(packet) for _, packet in of_type(packets, short.SOURCE)} == {1316 + 22}


@pytest.mark.parametrize(
    "kind, count, code, redundancy, link, most_cost",
    [
        (VIDEO, 1500, "rlc256", 0.14, {"loss": 0.02}, 1.20),
        (VIDEO, 1500, "rlc", 0.14, {"loss": 0.02}, 1.20),
        (VOICE, 1000, "rlc256", 0.6, {"loss": 0.02}, 2.4),
        (LONE, 200, "rlc256", 0.6, {"loss": 0.02}, 6),
        (VIDEO, 600, "rlc", 0.3, {"ber": 1e-4, "burst": 1}, 1.40),
        (VIDEO, 600, "rlc", 0.3, {"ber": 1e-3}, 1.40),
    ],
)
@pytest.mark.slow_except("kind1-*", "kind2-*")
def test_losses_are_made_up_within_the_budget(kind, count, code, redundancy, link, most_cost):
    sent, station = load(kind, count), Station(impairment(**link))
    packets = play(window_sender(code=code, redundancy=redundancy), sent, [station])
    late = delays(sent, station.pieces, station.arrivals)
    assert len(late) == count and 0 < late.max() <= BUDGET
    assert "ber" in link or np.median(late) < 1e-4
    assert sum(len(packet) + IP_UDP for _, packet in packets) <= most_cost * count * kind[0]
    assert station.engine.memory.used == 0


@pytest.mark.parametrize("code, field", [("rlc", 2), ("rlc256", 256)])
def test_it_recovers_just_what_linear_algebra_says_it_can(code, field):
    sent = load((20, 475), 120)
    packets = play(window_sender(code=code, redundancy=0.3, latency=0.04), sent)
    chance, arithmetic = random.Random(field), galois.GF(field, compile="python-calculate")
    outcomes = set()
    for _ in range(4):
        heard = [each for each in packets if each[1][0] == 0xF1 or chance.random() > 0.25]
        station = feed(Station(deadline=3.0), heard)
        found = short.sort_out(Batch.of([packet for _, packet in heard])).short[0x1234ABCD]
        sources, coded = (found[(found["type"] == short.SOURCE) == x] for x in (True, False))
        lost = sorted(set(range(len(sent))) - set(sources["number"].tolist()))
        recipes = np.zeros(len(coded), RECIPE)
        recipes["end"], recipes["first"] = coded["number"] + 1, coded["number"] + 1 - coded["count"]
        recipes["serial"], recipes["fresh"] = coded["serial"], coded["fresh"]
        recipes["binary"] = coded["type"] == short.BINARY
        reduced = arithmetic(_weights(0x1234ABCD, recipes, 0, len(sent))[:, lost]).row_reduce()
        rows = [np.flatnonzero(np.asarray(row)) for row in reduced]
        hopeless = set(lost) - {lost[row[0]] for row in rows if len(row) == 1}
        assert {int.from_bytes(piece[:4]) for piece in station.pieces} == set(range(120)) - hopeless
        assert station.counters.datagrams_lost == len(hopeless)
        outcomes.add((len(hopeless) > 0, len(hopeless) < len(lost)))
    assert (True, True) in outcomes


@pytest.mark.parametrize("code", ["rlc", "rlc256"])
def test_the_last_packets_before_a_silence_are_protected(code):
    sent = load(VIDEO, 41) + load((160, 1), 1, start=2.0)
    packets = play(window_sender(code=code, redundancy=0.1), sent)
    last = [packet for _, packet in of_type(packets, short.SOURCE)[-2:]]
    station = feed(Station(), [each for each in packets if each[1] not in last])
    late = delays(sent, station.pieces, station.arrivals)
    assert len(late) == 42 and np.count_nonzero(late > 0.01) == 2 and late.max() < BUDGET


def test_under_a_rate_limit_repair_gives_way_and_stale_datagrams_are_dropped():
    sent, station = load(VOICE, 300), Station()
    sender = window_sender(redundancy=3.0, rate=128e3)
    packets = play(sender, sent, [station])
    late = delays(sent, station.pieces, station.arrivals)
    assert len(late) == 300 and late[20:].max() < 0.03 and len(repairs(packets)) > 50
    assert sender.stream.starved_at < 1

    sender, station = window_sender(rate=64e3), Station()
    packets = play(sender, sent, [station])
    late = delays(sent, station.pieces, station.arrivals)
    assert late.max() <= BUDGET and len(repairs(packets)) < 10 and sender.stream.starved_at > 5
    assert len(late) + sender.counters.datagrams_dropped == 300 and len(late) > 200


@pytest.mark.parametrize("ordered", [False, True])
def test_split_datagrams_come_once_and_each_lost_one_is_counted(ordered):
    chance = random.Random(1)
    sent = [(at / 200, noise(chance.choice([4, 300, 1000, 3000]), at)) for at in range(400)]
    link = impairment(loss=0.15, loss_burst=3, duplicate=0.1, jitter=0.002, delay=0.002)
    station = Station(link, key=KEY, ordered=ordered)
    play(window_sender(redundancy=0.1, packet_size=512, who=identity(key=KEY)), sent, [station])
    assert 100 < len(delays(sent, station.pieces, station.arrivals)) < 380
    assert len(station.pieces) + station.counters.datagrams_lost == 400
    in_order = [data for _, data in sent if data in station.pieces]
    assert (station.pieces == in_order) == ordered


@pytest.mark.parametrize("code, key", [("rlc", None), ("rlc256", KEY)])
def test_a_fast_byte_stream_arrives_whole(code, key):
    data, station = noise(6 << 20), Station(impairment(loss=0.04, reorder=0.01), key=key)
    sender = window_sender(Kind.BYTES, code, 0.2, rate=1e9, who=identity(key=key))
    play(sender, byte_stream(data, 256 << 10), [station], end_after=0)
    assert b"".join(station.pieces) == data
    assert [event.whole for event in station.said(events.StreamEnded)] == [True]
    assert sender.counters.repair_packets / sender.counters.source_packets < 0.21


@pytest.mark.parametrize("outage", [(0.2, 0.5), (0.9, 1.9)])
def test_a_gap_in_a_byte_stream_is_reported_exactly(outage):
    data, station = noise(2_000_000), Station()
    station.hears = lambda now: not outage[0] < now < outage[1]
    play(window_sender(Kind.BYTES), byte_stream(data), [station])
    [gap] = station.said(events.StreamGap)
    assert b"".join(station.pieces) == data[: gap.offset] + data[gap.offset + gap.size :]


def test_a_byte_stream_that_is_cut_short_or_empty_says_which():
    for whole in (True, False):
        play(window_sender(Kind.BYTES), [], [station := Station()], whole=whole)
        assert station.events == [events.StreamEnded(0x1234ABCD, Kind.BYTES, whole)]


@pytest.mark.parametrize("seed", range(4))
def test_a_late_joiner_starts_after_the_holes_that_it_cannot_fill(seed):
    data, station = noise(2_000_000), Station(impairment(loss=0.08), seed)
    station.hears = lambda now: now > 0.3
    play(window_sender(Kind.BYTES), byte_stream(data), [station])
    [joined] = station.said(events.StreamJoined)
    assert b"".join(station.pieces) == data[joined.offset :] and joined.offset < 1_000_000
    assert not station.said(events.StreamGap)


def test_packets_wait_for_the_first_notice_that_gets_through():
    data = noise(500_000)
    packets = play(window_sender(Kind.BYTES), byte_stream(data))
    heard = [(at, packet) for at, packet in packets if packet[0] != 0xF1 or at > 0.2]
    assert b"".join(feed(Station(), heard).pieces) == data
    unannounced = feed(Station(), of_type(packets, short.SOURCE))
    assert not unannounced.pieces and set(unannounced.events) == {events.Obstacle.NO_NOTICE}


def test_numbers_go_on_past_the_bits_that_packets_carry():
    sent, station = load(VIDEO, 300), Station(impairment(loss=0.03), key=KEY)
    sender = window_sender(who=identity(key=KEY))
    sender.stream.encoder.sources, sender.stream.encoder.repairs = 2**32 - 100, 2**16 - 20
    sender.stream.encoder._oldest = sender.stream.encoder.sources
    play(sender, sent, [station])
    assert len(delays(sent, station.pieces, station.arrivals)) == 300
    assert station.counters.packets_recovered > 0 and station.counters.packets_lost < 30


def test_packets_of_another_stream_under_the_same_id_give_no_wrong_datagram():
    sent, other = load(VIDEO, 300), [(at, noise(1316, 7)) for at, _ in load(VIDEO, 300)]
    ours = play(window_sender(who=identity(key=KEY)), sent)
    theirs = play(window_sender(who=identity(key=KEY[::-1])), other)
    mixed = of_type(theirs, short.SOURCE)[::7] + repairs(theirs)[::9] + ours[:10] + ours[10:][::-1]
    chance = random.Random(0)
    heard = [each for each in mixed if each[1][0] == 0xF1 or chance.random() > 0.05]
    station = feed(Station(key=KEY), sorted(heard, key=lambda each: each[0]))
    assert len(delays(sent, station.pieces, station.arrivals)) > 280
    assert station.counters.checks_failed > 40


def test_an_overloaded_receiver_still_hears_the_end_of_its_stream():
    data, station = noise(200_000), Station()
    for number, (now, packet) in enumerate(play(window_sender(Kind.BYTES), byte_stream(data))):
        station.engine.handle_batch(Batch.of([packet]), now, overloaded=number > 50)
    station.react(now)
    assert b"".join(station.pieces) == data and station.counters.packets_refused < 8
    assert [event.whole for event in station.said(events.StreamEnded)] == [True]


def test_a_datagram_that_takes_longer_than_the_budget_to_leave_is_finished():
    sent, station = load((5000, 1), 3), Station()
    play(window_sender(rate=64e3), sent, [station])
    assert len(delays(sent, station.pieces, station.arrivals)) == 3


def test_one_that_a_stall_cuts_short_is_counted_as_lost():
    sender, station = window_sender(rate=1e6), Station()
    sender.handle_datagrams(Batch.of([noise(60_000)]), 0.0)
    for now in [*np.arange(0, 0.1, 0.001), *np.arange(5, 5.5, 0.001)]:
        if now == 5:
            sender.handle_datagrams(Batch.of([b"next"]), now)
        if batch := sender.poll_transmit(now):
            station.carry(batch, now)
    assert (station.pieces, station.counters.datagrams_lost) == ([b"next"], 1)


def test_a_long_outage_is_counted_exactly():
    sender, station = window_sender(redundancy=0), Station()
    for step in range(300):
        sender.handle_datagrams(Batch.of([b"x"] * 101), now := step / 1000)
        while batch := sender.poll_transmit(now):
            if not 10 <= step < 150:
                station.carry(batch, now)
    assert station.settle(now).counters.datagrams_lost == 140 * 101

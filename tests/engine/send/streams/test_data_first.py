"""Datagrams go before repair packets, and nothing of theirs leaves once it is stale."""

import math

import numpy as np
import pytest

from fecd.daemons.send.streams.advice import StreamAdvice
from fecd.engine.send.streams.generations import MAX_AGE
from fecd.kernels.batch import Batch
from fecd.wire.header import Kind
from tests.engine.receive.streams.test_streams import TUNNEL, numbered, tunnel
from tests.pair import Station, coding, datagrams_of, impairment, noise, stream_sender

VIDEO = 1 / 475
"""Seconds between the datagrams of 5 Mbit/s."""


def delays(station, every):
    sent_at = np.array([int.from_bytes(piece[:4]) for piece in station.pieces]) * every
    return np.array(station.arrivals) - sent_at


def sent_by(sender, now):
    packets = []
    while sender.deadline() <= now and not sender.finished:
        packets += batch.datagrams() if (batch := sender.poll_transmit(now)) else []
    return packets


def test_voice_under_a_tight_rate_is_whole_and_prompt():
    station, datagrams = Station(), numbered(500, 160)
    counters = tunnel(datagrams, station, every=0.02, rate=256e3).counters
    assert station.pieces == datagrams
    assert delays(station, 0.02).max() < 0.015
    assert (counters.datagrams_sent, counters.datagrams_dropped) == (500, 0)
    assert station.counters.packets_lost == 0
    assert 0.95 < 8 * counters.wire_bytes / 10 / 256e3 < 1.05


def test_the_rate_that_data_leaves_protects_every_generation_in_time():
    station = Station(impairment(0.03))
    tunnel(numbered(1000, 160), station, every=0.02, rate=256e3)
    assert len(station.pieces) >= 990
    assert np.percentile(delays(station, 0.02), 99) < 0.12


def test_a_burst_keeps_its_repair_packets():
    station, datagrams = Station(impairment(0.05)), numbered(150, 1316)
    tunnel(datagrams, station, every=0, rate=20e6)
    assert sorted(station.pieces) == datagrams


def test_datagrams_beyond_a_slow_rate_are_dropped_before_they_are_stale():
    station = Station()
    counters = tunnel(numbered(300), station, every=0.01, rate=200e3).counters
    assert delays(station, 0.01).max() < MAX_AGE + 0.01
    assert len(station.pieces) == counters.datagrams_sent == 300 - counters.datagrams_dropped > 60
    assert station.counters.datagrams_lost == 0


def test_a_datagram_that_has_begun_to_leave_is_finished():
    station, datagrams = Station(deadline=2.0), numbered(3, 20_000)
    sender = stream_sender(Kind.DATAGRAMS, TUNNEL, rate=200e3)
    sender.handle_datagrams(Batch.of(datagrams), 0)
    sender.handle_end(0)
    assert station.feed(datagrams_of(sender)).pieces == datagrams[:1]
    assert (sender.counters.datagrams_sent, sender.counters.datagrams_dropped) == (1, 2)


def test_after_a_stall_no_repair_packet_brings_back_a_stale_datagram():
    sender = stream_sender(Kind.DATAGRAMS, TUNNEL, rate=math.inf)
    sender.handle_datagrams(Batch.of([b"lost"]), 0)
    sent_by(sender, 0)
    sender.handle_datagrams(Batch.of([b"queued"]), 0.01)
    sender.handle_datagrams(Batch.of([b"fresh"]), 5)
    station = Station().feed(sent_by(sender, 5) + sent_by(sender, 5.1), 5.1).settle(5.1)
    assert station.pieces == [b"fresh"]
    assert (sender.counters.datagrams_sent, sender.counters.datagrams_dropped) == (2, 1)


@pytest.mark.parametrize("expired", range(1, 9))
def test_what_expires_outside_the_engine_counts_as_dropped_and_stays_lost(expired):
    """The batch ends with a generation, in the midst of the third datagram."""
    sender = stream_sender(Kind.DATAGRAMS, coding(k=8, redundancy=2, interleave=1), rate=math.inf)
    datagrams, notice = numbered(4, 4000), sent_by(sender, 0)
    sender.handle_datagrams(Batch.of(datagrams), 0)
    left = sender.poll_transmit(0).datagrams()[:-expired]
    sender.handle_expired(expired)
    sender.handle_end(0)
    station = Station().feed(notice + left + datagrams_of(sender)).settle()
    assert station.pieces == datagrams[: len(left) // 3] + datagrams[3:]
    counters = sender.counters
    assert counters.datagrams_sent == 4 - counters.datagrams_dropped == len(station.pieces)
    assert counters.datagrams_dropped == station.counters.datagrams_lost


def test_on_a_congested_link_repair_packets_go_one_by_one():
    def first_repair_batch(now):
        sender.handle_datagrams(Batch.of([b"datagram"]), now)
        sent_by(sender, now)
        return len(sender.poll_transmit(now + 0.06).sizes)

    sender = stream_sender(Kind.DATAGRAMS, TUNNEL, rate=math.inf)
    sender.handle_held(0.001, 0)
    assert first_repair_batch(0) == 23
    sender.handle_held(0.02, 0.5)
    assert first_repair_batch(0.5) == 1
    assert first_repair_batch(2) == 23


def test_bytes_and_their_repair_packets_wait_for_as_long_as_it_takes():
    sender, data = stream_sender(Kind.BYTES, rate=math.inf), noise(100_000)
    sender.handle_bytes(data, 0)
    sender.poll_transmit(0), sender.poll_transmit(0)  # a notice, and a generation that is lost
    sender.handle_end(0)
    sent_by(sender, 60)
    assert (sender.counters.source_packets, sender.counters.generations) == (74, 2)
    assert sender.counters.repair_packets > sender.coding.repair_for(64)


def advice_for(times, how=TUNNEL, flush=0.05):
    sender = stream_sender(Kind.DATAGRAMS, how, rate=math.inf, flush=flush)
    advice, said = StreamAdvice(sender.counters, how, flush, 0.05), []
    for step, count in enumerate(np.histogram(times, np.arange(0, times[-1] + 1, 0.01))[0]):
        sender.handle_datagrams(Batch.of([b"datagram"] * count), step / 100)
        sent_by(sender, step / 100)
        said += advice.look(step / 100) if step % 20 == 0 else []
    return said, sender.counters


def test_a_sender_says_once_what_it_really_spends():
    [text], counters = advice_for(
        np.arange(0, 10, VIDEO), coding(k=128, redundancy=0.05, interleave=1)
    )
    share = counters.repair_packets / counters.source_packets
    assert int(text.removeprefix("spending ").partition("%")[0]) == pytest.approx(
        100 * share, abs=2
    )
    assert "not the 5% of --redundancy" in text and "--latency" in text


def test_a_slow_stream_hears_of_its_cost_too():
    [text], _ = advice_for(np.arange(15))
    assert text.startswith("spending 2300%")


@pytest.mark.parametrize(
    ("times", "how"),
    [
        (np.arange(0, 5, 1 / 5000), TUNNEL),
        (np.arange(0, 5, 1 / 5000), coding(k=4, redundancy=0.01, interleave=1)),
        (np.arange(0, 3, 1 / 25000), coding(k=128, redundancy=0.3, interleave=8)),
        (np.arange(0, 5, VIDEO), coding(k=128, redundancy=0, interleave=1)),
        (np.array([0, 1, 2, *np.arange(3, 7, 1 / 5000), 8, 9]), TUNNEL),
        (np.array([0, 0.1, 9]), TUNNEL),
    ],
)
def test_no_advice_is_given_without_cause(times, how):
    assert advice_for(times, how)[0] == []


@pytest.mark.slow
def test_interleaving_says_what_it_needs_and_gains_with_that():
    how, times = coding(k=128, redundancy=0.3, interleave=8), np.arange(0, 5, VIDEO)
    assert "--flush 400ms and a receiver with --deadline 800ms" in advice_for(times, how)[0][1]
    assert not any("--interleave" in text for text in advice_for(times, how, flush=0.4)[0])

    def lost(flush, deadline):
        station = Station(deadline=deadline)
        station.hears = lambda now: now % 1.13 < 1.03
        tunnel(numbered(2850, 100), station, VIDEO, how=how, flush=flush)
        return 2850 - len(station.pieces)

    assert lost(0.4, 0.8) < lost(0.05, None) / 4

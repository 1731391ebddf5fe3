"""These tests hold the recovery rate and the goodput to what happens on the in-memory pair."""

import dataclasses

import numpy as np
import pytest

from fecd.engine.receive import events
from fecd.engine.send.coding import Pacing
from fecd.engine.send.counters import SendCounters
from fecd.engine.send.files.block_encoder import block_size
from fecd.engine.send.files.heartbeat import Heartbeat
from fecd.engine.send.files.sender import FileSender
from fecd.kernels.batch import Batch
from fecd.wire.block import Form
from fecd.wire.control import SeriesInfo
from fecd.wire.header import Kind
from fecd.wire.keyring import Keyring
from fecd.wire.manifest import Entry, EntryType
from fecd.wire.signing import SigningKey
from tests.engine.receive.files.test_outages import sender_of, station_at
from tests.pair import (
    KEY,
    Station,
    coding,
    datagrams_of,
    file_sender,
    identity,
    impairment,
    noise,
    poller,
    run,
    shipment_of,
    stream_sender,
)

SLOW = 1e6
STEP = 0.004
FILE = {b"a": noise(1_500_000)}
"""This takes 17 s at the rate SLOW."""


def recovery(counters):
    return counters.bytes_decoded / (counters.bytes_decoded + counters.bytes_missed)


def without_repair(counters):
    return recovery(counters) * (1 - counters.bytes_repaired / (counters.bytes_decoded or 1))


def each_second(sender, station, seconds):
    """Runs the pair, and returns the counters as they were at each second."""
    history = []

    def note(now):
        if now >= len(history):
            history.append(dataclasses.replace(station.counters))

    run(sender, [station], seconds, each_step=note, step=STEP, linger=0)
    return history


def shipment(size):
    """Returns a watcher's sender, which promises to send its file again."""
    how = coding(k=128, redundancy=0.3)
    entry = Entry(EntryType.FILE, 0o644, 0, size, b"a")
    content = shipment_of({entry: noise(size)}, block_size(how, Form()), b"t" * 8, confirmed=False)
    return FileSender(content, identity(), how, Pacing(30e6), SendCounters())


def test_the_demos_link_gives_all_with_repair_and_nothing_without_within_seconds():
    link = impairment(0.02, ber=1e-3, burst=4)
    repairing, plain = stations = [Station(link, mode=mode) for mode in ("turbo", "off")]
    run(shipment(512 << 10), stations, linger=4)
    assert plain.counters.generations_failed == 0  # That verdict waits for the resends.
    assert recovery(plain.counters) < 0.01
    assert recovery(repairing.counters) == 1
    assert without_repair(repairing.counters) < 0.01


def test_tiny_generations_do_not_lift_the_rate():
    station = Station(impairment(0.4))
    for number in range(1, 11):
        station.feed(datagrams_of(file_sender({b"tiny": noise(10, number)}, who=identity(number))))
    station.feed(datagrams_of(file_sender({b"large": noise(250_000)}, coding(redundancy=0.1))))
    counters = station.settle(seconds=4).counters
    assert counters.generations_plain > 2 * counters.generations_failed
    assert recovery(counters) < 0.01


def test_the_rate_is_the_share_of_the_data_that_was_decoded():
    station = Station(impairment(0.09))
    run(file_sender(FILE, coding(redundancy=0.1)), [station], linger=4)
    share = station.counters.bytes_decoded / len(FILE[b"a"])
    assert 0.1 < share < 0.9
    assert recovery(station.counters) == pytest.approx(share, abs=0.02)


def test_windows_that_an_outage_took_whole_are_missed_before_the_transfer_ends():
    station = Station()
    station.hears = lambda now: not 2 < now < 6
    sender = file_sender(FILE, coding(interleave=1), rate=SLOW)
    *_, last = each_second(sender, station, 10)
    assert last.bytes_missed == pytest.approx(4 * SLOW / 8 / 1.4, rel=0.3)


def test_further_passes_excuse_nothing_and_count_when_they_succeed():
    station = Station(impairment(0.3))
    run(file_sender(FILE, coding(redundancy=0.1), rate=2e6, passes=2), [station], step=STEP)
    assert station.complete_at is not None
    assert recovery(station.counters) == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize("link", [impairment(0.2), impairment(0.02, ber=1e-3, burst=4)])
@pytest.mark.slow_except("link0")
def test_feedback_that_makes_good_misses_nothing(link):
    station = Station(link, feedback=True)
    sender = file_sender(FILE, coding(redundancy=0), rate=SLOW, poller=poller(1, SLOW))
    run(sender, [station], step=STEP)
    assert station.has(sender) and recovery(station.counters) == 1


def test_a_cross_code_that_makes_good_misses_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr("tests.engine.receive.files.test_outages.RATE", 0.5e6)
    station = station_at(tmp_path, (3, 2))
    run(sender_of(seconds=2), [station], step=STEP)
    assert station.complete_at is not None and station.counters.generations_rebuilt
    assert recovery(station.counters) == 1


def test_a_cross_code_excuses_no_more_than_it_can_mend(tmp_path, monkeypatch):
    monkeypatch.setattr("tests.engine.receive.files.test_outages.RATE", 0.5e6)
    *_, last = each_second(sender_of(seconds=1), station_at(tmp_path, loss=0.5), 10)
    assert last.bytes_missed and recovery(last) == 0


@pytest.mark.parametrize("mode", ["off", "turbo"])
@pytest.mark.slow_except("off")
def test_feedback_excuses_no_link_that_ruins_every_packet(mode):
    station = Station(feedback=True, mode=mode)
    carry, chance = station.carry, np.random.default_rng(0)

    def ruin(batch, now):
        datagrams = [
            d[:28] + chance.bytes(len(d) - 28) if len(d) > 999 else d for d in batch.datagrams()
        ]
        carry(Batch.of(datagrams), now)

    station.carry = ruin
    sender = file_sender(
        FILE, coding(k=16, redundancy=1, interleave=8), rate=SLOW, poller=poller(1, SLOW)
    )
    *_, last = each_second(sender, station, 10)
    assert last.bytes_missed and recovery(last) == 0


@pytest.mark.parametrize("feedback", [False, True])
def test_a_receiver_that_hears_only_notices_misses_the_data(feedback):
    station = Station(feedback=feedback)
    carry = station.carry
    station.carry = lambda batch, now: [
        carry(Batch.of([each]), now) for each in batch.datagrams() if len(each) < 1000
    ]
    asks = poller(1, SLOW) if feedback else None
    *_, last = each_second(
        file_sender(FILE, coding(interleave=32), rate=SLOW, poller=asks), station, 9
    )
    assert last.bytes_missed and recovery(last) == 0


@pytest.mark.parametrize(("count", "missed"), [(1, False), (20, True)])
def test_garbage_is_missed_data_but_a_stray_datagram_is_not(count, missed):
    station = Station().feed([noise(1400, seed) for seed in range(count)]).settle()
    assert bool(station.counters.bytes_missed) == missed


@pytest.mark.parametrize(("sent", "held"), [(KEY, bytes(32)), (KEY, None), (None, KEY)])
def test_a_wrong_key_recovers_nothing_and_has_a_counter_of_its_own(sent, held):
    sender = file_sender({b"a": noise(200_000)}, who=identity(key=sent))
    counters = Station(key=held).feed(datagrams_of(sender)).settle().counters
    assert counters.packets_wrong_key and recovery(counters) == 0 == counters.bytes_gathered


@pytest.mark.parametrize("held", [KEY, bytes(32)])
def test_an_idle_senders_signs_of_life_show_a_wrong_key(held):
    idle = Heartbeat(identity(key=KEY), coding(), Pacing(SLOW), SendCounters())
    idle.announce(SeriesInfo(1, 1))
    assert Station(key=held).feed(datagrams_of(idle)).counters.packets_wrong_key == (held != KEY)


def test_an_untrusted_signer_is_no_fault_of_the_link():
    signer, trusted = (SigningKey(bytes([number]) * 32) for number in (1, 2))
    station = Station(keyring=Keyring([], {trusted.public: "name"}))
    sender = file_sender({b"a": noise(200_000)}, who=identity(signing_key=signer))
    counters = station.feed(datagrams_of(sender)).settle().counters
    assert (counters.transfers_untrusted, counters.bytes_missed) == (1, 0)


def test_a_receiver_has_missed_nothing_of_what_was_sent_before_it_listened():
    station = Station()
    station.hears = lambda now: now > 6
    *_, last = each_second(file_sender(FILE, rate=SLOW), station, 15)
    assert recovery(last) == 1


def test_goodput_is_steady_while_a_long_window_decodes_nothing():
    station = Station()
    history = each_second(
        file_sender(FILE, coding(redundancy=0.1, interleave=32), rate=SLOW), station, 20
    )
    assert history[10].bytes_decoded == 0
    bits = 8 * np.diff([counters.bytes_gathered for counters in history[2:11]])
    assert bits == pytest.approx(0.93 * SLOW, rel=0.1)
    counters = station.settle(20).counters
    assert counters.bytes_gathered == pytest.approx(counters.bytes_decoded, rel=0.001)


def test_goodput_falls_to_nothing_while_data_is_missed():
    history = each_second(file_sender(FILE, rate=SLOW), Station(impairment(0.5)), 15)
    assert history[8].bytes_gathered == history[-1].bytes_gathered


@pytest.mark.parametrize("link", [impairment(0.8), impairment(0.02, ber=1e-3, burst=4)])
def test_a_hopeless_link_has_no_goodput_even_before_data_is_missed(link):
    *_, last = each_second(file_sender(FILE, rate=SLOW), Station(link, mode="off"), 5)
    assert last.packets_intact and not last.bytes_gathered


@pytest.mark.parametrize("feedback", [False, True])
def test_spare_rank_is_a_margin_only_without_feedback(feedback):
    station, spares = Station(feedback=feedback), []
    react = station.react

    def note(now):
        spares.extend(e.spare for e in station.engine.events if type(e) is events.GenerationDecoded)
        react(now)

    station.react = note
    run(file_sender(FILE, poller=poller(1) if feedback else None), [station])
    assert {spare is None for spare in spares} == {feedback}


def test_failed_generations_are_not_a_windows_missing_packets():
    station = Station(impairment(0.5)).feed(datagrams_of(file_sender(FILE))).settle()
    assert station.counters.packets_missing and not station.counters.packets_given_up


def test_a_streams_rate_is_the_share_of_its_data_that_came_out():
    sender, station = (
        stream_sender(Kind.DATAGRAMS, coding(redundancy=0.1)),
        Station(impairment(0.3)),
    )
    for number in range(640):
        sender.handle_datagrams(Batch.of([noise(1300, number)]), 0.0)
    sender.handle_end(0.0)
    counters = station.feed(datagrams_of(sender)).settle().counters
    assert recovery(counters) == pytest.approx(len(station.pieces) / 640, abs=0.02)
    assert counters.bytes_gathered == counters.bytes_decoded

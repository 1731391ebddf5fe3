"""Which transfers a receiver opens, keeps and refuses, and which give up their memory."""

import pytest

from fecd.engine.receive import events
from fecd.engine.send.coding import Pacing
from fecd.engine.send.counters import SendCounters
from fecd.engine.send.files.block_encoder import block_size
from fecd.engine.send.files.sender import FileSender
from fecd.kernels.batch import Batch
from fecd.storage.directory.store import DirectoryStore
from fecd.storage.results import ContentDone
from fecd.wire.block import Form
from fecd.wire.control import SeriesInfo
from fecd.wire.header import Header, Kind
from fecd.wire.packets import finish
from fecd.wire.part_ids import PartId
from tests.engine.receive.files.test_files import DEFAULTS, FILE, MIB, advice
from tests.pair import (
    KEY,
    Station,
    coding,
    content_of,
    datagrams_of,
    file_sender,
    identity,
    impairment,
    noise,
)


@pytest.mark.slow
def test_many_senders_at_once():
    senders = [file_sender({b"%d" % n: noise(9000, n)}, who=identity(n)) for n in range(300)]
    mixed = [d for turn in zip(*map(datagrams_of, senders), strict=True) for d in turn]
    station = Station(impairment(0.05)).feed(mixed).settle()
    assert all(station.has(sender) for sender in senders)
    assert station.engine.memory.used == 0


def test_old_state_expires():
    station = Station().feed(datagrams_of(file_sender(FILE))[:100])
    assert station.engine.memory.used > 0
    station.settle(start=700)
    assert (station.engine.memory.used, station.engine.transfer_count) == (0, 0)


def test_a_failed_transfer_gives_back_its_memory_once_its_sender_has_ended():
    station = Station(impairment(0.5)).feed(datagrams_of(file_sender(FILE))).settle(seconds=4)
    assert (station.engine.memory.used, station.engine.transfer_count) == (0, 0)
    assert len(station.said(events.TransferFailed)) == len(station.said(events.ContentDropped)) == 1


def test_greedy_packets_cannot_starve_a_good_transfer():
    sender, station = file_sender(FILE), Station(memory=16 * MIB)
    for number, datagram in enumerate(datagrams_of(sender)):
        greedy = Header(Kind.FILES, 7 + number, number, 0, k=4096).draft(bytes(1404))
        station.feed([datagram, *finish([greedy], 0).datagrams()], now=number * 1e-4)
        assert station.engine.memory.used <= 16 * MIB
    assert station.settle(1).has(sender)


def test_a_transfer_that_has_only_begun_is_not_taken_for_a_hoarder():
    sender, station = file_sender({b"a": noise(12 * MIB)}, DEFAULTS), Station(memory=20 * MIB)
    good = datagrams_of(sender)
    small = [Header(Kind.FILES, number, k=8).draft(bytes(1404)) for number in range(1000)]
    station.feed(good[:300] + finish(small, 0).datagrams()).feed(good[300:], now=0.1)
    assert station.has(sender)


def test_under_overload_established_transfers_go_first():
    sender = file_sender(FILE)
    good, station = datagrams_of(sender), Station()
    station.feed(good[:20])
    for at in range(20, len(good), 10):
        strays = finish([Header(Kind.FILES, at << 8 | n, k=9).draft(b"x") for n in range(50)], 0)
        mixed = Batch.of(strays.datagrams() + good[at : at + 10])
        station.engine.handle_batch(mixed, 0.0, overloaded=True)
    assert station.settle().has(sender)
    assert station.counters.packets_refused >= 46 * len(range(20, len(good), 10))


@pytest.mark.parametrize(
    ("sent_with", "held", "words"),
    [
        (KEY, bytes(32), "does not open with this key"),
        (KEY, None, "has no key"),
        (None, KEY, "without a key"),
    ],
)
def test_key_mistakes_deliver_nothing_and_each_has_its_message(sent_with, held, words):
    station = Station(key=held)
    station.feed(datagrams_of(file_sender(FILE, who=identity(key=sent_with)))).settle()
    assert station.blocks == {}
    assert words in advice(station)


def test_a_stalled_receiver_takes_no_file_of_a_carousel_twice(tmp_path):
    """It reads the next transfer's part ids and all its data in one batch."""
    station, how = Station(store=DirectoryStore(tmp_path)), coding()
    for number in (1, 2):
        content = content_of({b"small": b"the same in both transfers"}, block_size(how, Form()))
        content.id, content.part_ids = bytes([number]) * 16, [PartId(0, bytes(12), bytes(8))]
        setup = identity(number), how, Pacing(100e6), SendCounters()
        sender = FileSender(content, *setup, series_info=SeriesInfo(7, number, replaces=True))
        station.carry(Batch.of(datagrams_of(sender)), 0.0)
        assert (tmp_path / "small").exists() == (number == 1)
        (tmp_path / "small").unlink(missing_ok=True)
    station.store.close()
    assert [each.delivered for each in station.outcomes if type(each) is ContentDone] == [True] * 2

"""The states in tests/stored of a sender's queue, and of a receiver with a shipment that waits.

The second is what a receiver that was not cleared left after the golden `shipment-plain`.
"""

import contextlib
import shutil
import sqlite3
import time
from pathlib import Path

import pytest

from fecd.engine.receive.events import SeriesInfoHeard, TransferInfo
from fecd.errors import FecdError
from fecd.storage.directory.store import DirectoryStore
from fecd.storage.fs import disk
from fecd.storage.fs.version import Version
from fecd.storage.results import FileDelivered
from fecd.storage.source.queue import Queue, ShipmentStage
from fecd.storage.staging.series_markers import FinishedTransfers, SeriesMarker
from fecd.wire.control import SeriesInfo
from fecd.wire.header import Kind
from fecd.wire.manifest import Entry, EntryType
from fecd.wire.shipment import TOKEN_SIZE
from tests import golden
from tests.pair import Station, identity, shipment_of, unpacked
from tests.storage.directory.test_delivery import BLOCK, blocks_of, feed

STORED = Path(__file__).parents[2] / "stored"


def test_a_queue_is_taken_up_as_it_was_left(tmp_path):
    queue = Queue(
        shutil.copytree(STORED / "queue-v1", tmp_path / "state"), {b"box": b"/srv/box"}, time
    )
    assert (queue.series.hex(), queue.latest) == ("c5e0cbe1eca5c995", 4)
    alpha, beta = {b"A" * 8: b"alpha"}, {b"B" * 8: b"beta"}
    assert [(s.number, s.stage, list(s.items), s.confirmed) for s in queue.shipments.values()] == [
        (2, ShipmentStage.DONE, [b"box/confirmed"], alpha | beta),
        (3, ShipmentStage.SENT, [b"box/z.bin", b"box/a \xff", b"box/link"], alpha),
        (4, ShipmentStage.NEW, [b"box/new"], {}),
    ]
    waiting = queue.shipments[3]
    assert (waiting.token.hex(), waiting.since) == ("f829568c7bcd4b05", 1_700_000_003)
    link = waiting.items[b"box/link"]
    assert (link.path, link.entry.target) == (b"/srv/box/link", b"z.bin")
    assert queue.known[b"box/sent"] == Version(1, 1, golden.TIME, golden.TIME + 1)
    assert queue.holder(b"box/sent") is None


@pytest.mark.parametrize(
    "harm",
    [
        "series SET latest = 3",
        "series SET name = 5",
        "shipments SET token = x'00'",
        "shipments SET since = 'x'",
        "confirmations SET receiver = 1.5 WHERE shipment = 3",
        "files SET name = 5 WHERE shipment = 4",
        "files SET name = CAST('box/other' AS BLOB) WHERE shipment = 4",
        "files SET version = '6 7 0 0' WHERE shipment = 4",
    ],
)
def test_a_queue_with_a_harmed_value_is_refused(harm, tmp_path):
    state = shutil.copytree(STORED / "queue-v1", tmp_path / "state")
    with contextlib.closing(sqlite3.connect(state / "queue.sqlite")) as database, database:
        database.execute(f"UPDATE {harm}")
    with pytest.raises(FecdError, match=r"is damaged .*; move it away"):
        Queue(state, {}, time)


@pytest.fixture
def station(tmp_path):
    """The copies get today's date, since a store deletes what is a month old."""
    shutil.copytree(STORED / "waiting-v1", tmp_path / ".fecd", copy_function=shutil.copy)
    station = Station(seed=golden.CLEARED, store=DirectoryStore(tmp_path, asks=True), feedback=True)
    station.apply(station.store.recover(), 0.0)
    yield station
    station.store.close()


def delivered(station):
    return [each.name for each in station.outcomes if isinstance(each, FileDelivered)]


def test_a_stored_shipment_waits_for_its_turn_and_needs_no_data(station, tmp_path):
    packets = golden.read("shipment-plain")
    station.feed([packet for packet in packets if packet[1] in (Kind.NOTICE, Kind.SERIES_INFO)][:2])
    assert delivered(station) == []
    station.feed([packet for packet in packets if packet[1] == Kind.QUEUE_STATUS])
    assert delivered(station) == [entry.name for entry in golden.SHIPPED]
    assert (tmp_path / "disk.img").read_bytes() == unpacked(golden.IMAGE_SIZE, golden.EXTENTS)


def test_stored_part_ids_give_their_blocks_to_a_shipment_that_has_lost_a_file(station, tmp_path):
    rest = dict(list(golden.SHIPPED.items())[1:])
    packets = golden.shipment(rest, identity(0x5678EF01))
    station.feed([packet for packet in packets if packet[1] != Kind.FILES]).settle()
    assert delivered(station) == [entry.name for entry in rest]
    assert (tmp_path / "disk.img").read_bytes() == unpacked(golden.IMAGE_SIZE, golden.EXTENTS)


@pytest.mark.parametrize("other_sender", [False, True])
def test_a_shipment_that_waited_replaces_no_newer_file_of_another_sender(tmp_path, other_sender):
    """Without one, the file is of an earlier shipment, whatever its time."""
    shutil.copytree(STORED / "waiting-v1", tmp_path / ".fecd", copy_function=shutil.copy)
    (tmp_path / "disk.img").write_bytes(b"written meanwhile")
    station = Station(store=DirectoryStore(tmp_path))
    if other_sender:
        station.store.finished.add(
            SeriesMarker(series=7, number=1, transfer=7, content=bytes(16)), 1
        )
    station.apply(outcomes := station.store.recover() + station.store.flush(), 0.0)
    station.store.close()
    assert delivered(station)
    assert ("not replacing disk.img" in repr(outcomes)) == other_sender
    assert ((tmp_path / "disk.img").read_bytes() == b"written meanwhile") == other_sender


def test_a_mark_that_a_killed_run_left_is_synced_before_it_is_believed(tmp_path, monkeypatch):
    SeriesMarker(series=7, number=1, transfer=7, content=bytes(16)).write(tmp_path, "finished")
    monkeypatch.setattr(disk, "sync_directory", (synced := []).append)
    assert FinishedTransfers(tmp_path, time).has(7, bytes(16))
    assert synced == [tmp_path]


def test_a_shipment_that_an_earlier_run_refused_in_part_is_a_failure_when_it_comes_again(tmp_path):
    sizes = {b"../outside": 1, b"large": 2 << 20}
    files = {Entry(EntryType.FILE, 0o644, 0, n, name): bytes(n) for name, n in sizes.items()}
    content = shipment_of(files, BLOCK, bytes(TOKEN_SIZE), confirmed=True)
    heard = SeriesInfoHeard(content.id, 1, SeriesInfo(1, 1))
    blocks = list(blocks_of(content))
    for rest in (blocks[:1], blocks[1:]):
        store = DirectoryStore(tmp_path)
        store.recover()
        store.open(content.id, TransferInfo(1))
        outcomes = store.handle_series_info(heard) + feed(store, rest)
        store.close()
    assert not outcomes[-1].delivered
    assert "an earlier run refused" in outcomes[-1].why

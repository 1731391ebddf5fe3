"""Sparse files, from the search for zeros to the delivered copy."""

import os

import pytest

from fecd.engine.receive.events import TransferInfo
from fecd.engine.send.coding import Pacing
from fecd.engine.send.counters import SendCounters
from fecd.engine.send.files.block_encoder import block_size
from fecd.engine.send.files.cross_encoder import CrossEncoder
from fecd.engine.send.files.sender import FileSender
from fecd.storage.directory.store import DirectoryStore
from fecd.storage.fs.version import CHANGED
from fecd.storage.limits import StorageLimits
from fecd.storage.results import FileFailed, Rebuilt, Resumed
from fecd.storage.source import zeros
from fecd.storage.source.content import FileContent
from fecd.storage.source.scan import name_sources, scan
from fecd.storage.source.zeros import without_zeros
from fecd.wire.cross_layout import CrossLayout
from fecd.wire.header import HEADER, SEALED, Kind
from fecd.wire.keyring import Keyring
from rig import disks
from tests.pair import KEY, Station, coding, datagrams_of, identity, noise, unpacked

MIB, PAGE = 1 << 20, 4096
SIZE, EXTENTS = 3 * MIB + 5, {PAGE + 9: noise(70_000), 2 * MIB - 7: b"across", 3 * MIB + 4: b"z"}
IMAGE = unpacked(SIZE, EXTENTS)
HOW = coding(k=8, redundancy=0.25)


def items_of(*paths):
    return without_zeros(scan(name_sources(list(map(str, paths)))).items, StorageLimits())


def sender_of(items, key=None, voids=None, *, cross=False):
    who = identity(key=key)
    content = FileContent(items, block_size(HOW, who.form), key, lambda *void: voids.append(void))
    layout = CrossLayout(content.layout.generations, HOW.k, HOW.width, 1, 1, 8, HOW.k)
    encoder = CrossEncoder(layout, who.transfer, None) if cross else None
    return FileSender(content, who, HOW, Pacing(1e8), SendCounters(), cross=encoder)


def write(path, data=IMAGE):
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(data)
    return path


def receive(out, datagrams, key=None):
    out.mkdir(exist_ok=True)
    station = (
        Station(store=DirectoryStore(out, keyring=Keyring.of(key)), key=key)
        .feed(datagrams)
        .settle()
    )
    station.store.close()
    return station


def in_generations(datagram, generations):
    _, kind, *_, generation, _, _, _ = HEADER.unpack_from(datagram)
    return kind & ~SEALED == Kind.FILES and generation in generations


@pytest.mark.parametrize("key", [None, KEY])
@pytest.mark.parametrize("data", [IMAGE, bytes(2 * MIB), b"a" + bytes(MIB)], ids=len)
def test_zeros_take_neither_the_wire_nor_the_disk(tmp_path, key, data):
    datagrams = datagrams_of(sender_of(items_of(write(tmp_path / "a", data)), key))
    receive(tmp_path / "out", datagrams, key)
    copy = tmp_path / "out/a"
    assert copy.read_bytes() == data
    assert max(sum(map(len, datagrams)), copy.stat().st_blocks * 512) < 150_000


def test_holes_are_not_read(tmp_path):
    with (path := tmp_path / "a").open("wb") as file:
        file.truncate(1 << 40)
        os.pwrite(file.fileno(), b"data", (1 << 39) + 1)
    [item] = items_of(path)
    assert list(item.entry.holes.holes()) == [(0, 1 << 39), ((1 << 39) + PAGE, 1 << 40)]


def test_what_gains_nothing_is_sent_as_ever(tmp_path):
    paths = write(tmp_path / "full", noise(MIB)), write(tmp_path / "small", bytes(MIB - 1))
    assert [item.entry.holes for item in items_of(*paths)] == [None, None]


def test_a_search_that_is_stopped_leaves_the_items_as_they_were(tmp_path):
    items = scan(name_sources([str(write(tmp_path / "a"))])).items
    assert without_zeros(items, StorageLimits(), iter([False, False, True]).__next__) == items


def test_a_badly_fragmented_file_keeps_its_widest_holes(tmp_path, monkeypatch):
    monkeypatch.setattr(zeros, "MAX_EXTENTS", 3)
    data = b"".join(b"x" * PAGE + bytes(PAGE * {7: 50, 300: 60}.get(n, 1)) for n in range(400))
    [item] = items = items_of(write(tmp_path / "a", data))
    assert [(end - start) // PAGE for start, end in item.entry.holes.holes()] == [50, 60, 1]
    receive(tmp_path / "out", datagrams_of(sender_of(items)))
    assert (tmp_path / "out/a").read_bytes() == data


@pytest.mark.parametrize("data", [IMAGE, bytes(MIB)], ids=len)
def test_a_hole_that_is_filled_after_the_search_voids_the_file(tmp_path, data):
    os.utime(path := write(tmp_path / "a", data), (0, 0))
    items, voids = items_of(path), []
    with path.open("r+b") as file:
        file.write(b"new")
    station = receive(tmp_path / "out", datagrams_of(sender_of(items, voids=voids)))
    assert [why for _, why in voids] == [CHANGED]
    assert [each.void for each in station.outcomes if isinstance(each, FileFailed)] == [True]
    assert not (tmp_path / "out/a").exists()


def test_after_a_restart_the_cross_code_reads_a_delivered_sparse_file(tmp_path):
    paths = write(tmp_path / "a"), write(tmp_path / "b", IMAGE[::-1])
    sender, out = sender_of(items_of(*paths), cross=True), tmp_path / "out"
    first, second = (part.generations for part in sender.content.layout.parts)
    datagrams = datagrams_of(sender)
    receive(out, [datagrams[0], *(each for each in datagrams if in_generations(each, first))])
    assert (out / "a").exists()
    rest = [each for each in datagrams if not in_generations(each, [*first, second[1]])]
    rebuilt = [each for each in receive(out, rest).outcomes if isinstance(each, Rebuilt)]
    assert [each.generation for each in rebuilt] == [second[1]]
    assert (out / "b").read_bytes() == IMAGE[::-1]


@pytest.mark.parametrize(("written", "kept"), [(b"\0", True), (b"x", False)])
def test_a_resumed_transfer_checks_the_holes_of_a_touched_file(tmp_path, written, kept):
    paths = write(tmp_path / "a"), write(tmp_path / "b", IMAGE[::-1])
    sender, out = sender_of(items_of(*paths)), tmp_path / "out"
    first = sender.content.layout.parts[0].generations
    receive(out, [each for each in datagrams_of(sender) if in_generations(each, first)])
    with (out / "a").open("r+b") as file:
        os.pwrite(file.fileno(), written, MIB)
    restarted = sender_of(items_of(*paths)).content.id
    [resumed] = [
        each
        for each in DirectoryStore(out).open(restarted, TransferInfo(2))
        if isinstance(each, Resumed)
    ]
    assert resumed.generations == list(first) * kept


def test_it_crosses_to_a_mount_that_has_room_only_for_its_data(tmp_path, mount):
    mount(disks.tmpfs(tmp_path / "out/box", MIB // 2))
    write(tmp_path / "box/a")
    receive(tmp_path / "out", datagrams_of(sender_of(items_of(tmp_path / "box"))))
    assert (tmp_path / "out/box/a").read_bytes() == IMAGE

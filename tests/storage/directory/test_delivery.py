"""The store's side of the five rules, on a real file system."""

import errno
import os
import struct

import pytest

from fecd.engine.receive.events import BlockDecoded, TransferInfo
from fecd.engine.send.files.layout import lay_out
from fecd.engine.send.limits import SendLimits
from fecd.storage.directory.journal import PendingAction
from fecd.storage.directory.store import DirectoryStore
from fecd.storage.limits import StorageLimits
from fecd.storage.resources import Resources
from fecd.storage.results import (
    BlocksLost,
    ContentDone,
    FileDelivered,
    Owed,
    Resumed,
    SetBack,
    WriteStatus,
)
from fecd.storage.staging.delivery_record import DeliveryRecord
from fecd.storage.staging.part_file import PartFile
from fecd.wire.block import Block, Head, digest_of
from fecd.wire.manifest import Entry, EntryType
from tests.pair import content_of, noise

MIB = 1 << 20
BLOCK = 100_000
FILES = {b"small": b"s", b"a": noise(MIB), b"b": noise(MIB, 1)}
CONTENT = content_of(FILES, BLOCK)


def blocks_of(content):
    for part, data in zip(content.layout.parts, content.parts, strict=True):
        pieces = [data[at : at + part.block_size] for at in range(0, len(data), part.block_size)]
        digests = [digest_of(piece) for piece in pieces]
        for generation, piece, digest in zip(part.generations, pieces, digests, strict=True):
            last = generation == part.generations[-1]
            whole = digest_of(b"".join(digests)) if last else bytes(32)
            head = Head(content.id, content.layout.generations, generation, part, digest, whole)
            yield Block(head, piece)


BLOCKS = list(blocks_of(CONTENT))
A, B = (part.generations for part in CONTENT.layout.parts[1:])


def add(store, block):
    return store.add([BlockDecoded(block, None)])


def feed(store, blocks):
    outcomes = [outcome for block in blocks for outcome in add(store, block)]
    while store.busy:
        outcomes += store.step()
    return outcomes


def of_kind(outcomes, kind):
    return [outcome for outcome in outcomes if isinstance(outcome, kind)]


def set_back(outcomes, status=WriteStatus.RETRYING):
    return [each for each in of_kind(outcomes, SetBack) if each.status is status]


def opened(root, transfer=1, **options):
    store = DirectoryStore(root, **options)
    store.open(CONTENT.id, TransferInfo(transfer))
    return store


def limited(**limits):
    return Resources(StorageLimits(**limits))


def overwrite_quietly(path, offset):
    before = path.stat()
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(b"\0\1\2\3")
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


@pytest.mark.parametrize("threads", [False, True])
def test_a_change_that_keeps_size_and_time_is_found_at_delivery(tmp_path, threads):
    store = opened(tmp_path, resources=limited(reader_share=2 * BLOCK) if threads else Resources())
    feed(store, BLOCKS[: A[-1]])
    overwrite_quietly(store.state / CONTENT.id.hex() / f"{A[0]}.data", 7 * BLOCK)
    [lost] = feed(store, [BLOCKS[A[-1]]])[-1:]
    assert lost == BlocksLost(CONTENT.id, A[0], [A[7]], 1)
    assert not (tmp_path / "a").exists()
    assert of_kind(feed(store, [BLOCKS[A[7]]]), FileDelivered)
    assert (tmp_path / "a").read_bytes() == FILES[b"a"]


def test_deleted_files_that_are_no_longer_open_are_asked_for_again(tmp_path):
    store = opened(tmp_path, resources=limited(open_parts=1))
    feed(store, [BLOCKS[A[0]], BLOCKS[B[0]]])
    (store.state / CONTENT.id.hex() / f"{A[0]}.data").unlink()
    assert store.audit() == [BlocksLost(CONTENT.id, A[0], list(A), 1)]


def fail(*_):
    raise OSError(errno.EIO, "input/output error")


def deliver_newer(store):
    newer = content_of({b"a": b"newer"}, BLOCK)
    store.open(newer.id, TransferInfo(3))
    feed(store, blocks_of(newer))


def test_a_part_that_an_audit_finds_whole_replaces_no_newer_file(tmp_path, monkeypatch):
    store = opened(tmp_path)
    feed(store, BLOCKS[A[0] : A[-1]])
    with monkeypatch.context() as patch:
        write = PartFile._write
        patch.setattr(PartFile, "_write", lambda *arguments: write(*arguments) or fail())
        assert of_kind(feed(store, [BLOCKS[A[-1]]]), BlocksLost)
    deliver_newer(store)
    os.utime(store.state / CONTENT.id.hex() / f"{A[0]}.data", ns=(0, 0))
    store.audit()
    feed(store, [])
    assert (tmp_path / "a").read_bytes() == b"newer"
    feed(store, [BLOCKS[A[-1]]])
    assert (tmp_path / "a").read_bytes() == FILES[b"a"]


def test_a_delivery_that_was_put_off_goes_with_its_next_transfer(tmp_path, monkeypatch):
    store = opened(tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(DeliveryRecord, "write", fail)
        assert set_back(feed(store, BLOCKS[A[0] : B[0]]))
    store.open(CONTENT.id, TransferInfo(2))
    deliver_newer(store)
    store.drop(CONTENT.id)
    feed(store, [])
    assert (tmp_path / "a").read_bytes() == b"newer"


def test_blocks_are_stored_while_a_long_delivery_goes_on(tmp_path):
    store = opened(tmp_path, resources=limited(step=BLOCK, reader_share=BLOCK))
    feed(store, BLOCKS[: A[-1]])
    for block in BLOCKS[A[-1] : B[-1]]:
        add(store, block)
    assert store.busy and not (tmp_path / "a").exists()
    assert (store.state / CONTENT.id.hex() / f"{B[0]}.data").stat().st_size == 10 * BLOCK
    assert of_kind(feed(store, BLOCKS[-1:]), ContentDone) == [ContentDone(CONTENT.id, True)]


@pytest.mark.parametrize(
    ("change", "transfer", "needed_again"),
    [
        (os.unlink, 1, False),
        (os.unlink, 2, True),
        (lambda path: overwrite_quietly(path, 5), 2, True),
        (os.utime, 2, False),
    ],
)
def test_a_new_run_gets_what_is_no_longer_there(tmp_path, change, transfer, needed_again):
    store = opened(tmp_path)
    feed(store, BLOCKS[: B[0]])
    store.close()
    delivered = (tmp_path / "a").stat().st_ctime_ns
    while (tmp_path / "small").stat().st_ctime_ns <= delivered:  # past the file system's tick
        os.chmod(tmp_path / "small", 0o644)
    change(tmp_path / "a")
    [resumed] = of_kind(DirectoryStore(tmp_path).open(CONTENT.id, TransferInfo(transfer)), Resumed)
    assert (A[0] not in resumed.generations, resumed.files) == (needed_again, 2 - needed_again)


@pytest.mark.parametrize("offers_all", [False, True])
def test_a_note_of_release_0_1_serves_only_a_transfer_that_cannot_send_again(tmp_path, offers_all):
    store = opened(tmp_path)
    feed(store, BLOCKS[: A[0]] + BLOCKS[B[0] : B[3]])
    store.close()
    path = store.state / CONTENT.id.hex() / "0.note"
    path.with_suffix(".done").write_bytes(
        DeliveryRecord.read(path).last_block.pack() + struct.pack("<?I", 1, 1)
    )
    path.unlink()
    [resumed] = DirectoryStore(tmp_path).open(CONTENT.id, TransferInfo(2, offers_all=offers_all))
    assert resumed.generations == [0] * (not offers_all) + list(B[:3])


def test_a_part_that_does_not_fit_costs_no_other(tmp_path):
    files = {b"huge": noise(3 * MIB), b"fits": noise(MIB)}
    content, store = content_of(files, BLOCK), DirectoryStore(tmp_path, quota=2 * MIB)
    store.open(content.id, TransferInfo())
    outcomes = feed(store, blocks_of(content))
    assert [type(outcome) for outcome in outcomes] == [SetBack, FileDelivered, ContentDone]
    assert outcomes[0].status is WriteStatus.REFUSED
    assert not outcomes[-1].delivered
    assert sorted(os.listdir(tmp_path)) == [".fecd", "fits"]


def test_a_running_receiver_keeps_its_own_debts(tmp_path):
    first = opened(tmp_path, owes=PendingAction.HOOK)
    [small, *_] = delivered = of_kind(feed(first, BLOCKS), FileDelivered)
    first.mark_done([small.entry], PendingAction.HOOK)
    assert DirectoryStore(tmp_path, owes=PendingAction.HOOK).recover() == []
    os.close(delivered[-1].entry.segment.fd)  # as its death would
    second = DirectoryStore(tmp_path, owes=PendingAction.HOOK)
    tickets = [owed.entry for owed in of_kind(second.recover(), Owed)]
    assert [ticket.name for ticket in tickets] == [b"a", b"b"]
    second.mark_done(tickets, PendingAction.HOOK)
    assert sorted(os.listdir(tmp_path)) == ["a", "b", "small"]


def test_order_is_marked_as_the_specification_says():
    sizes = [MIB, 1, 1, MIB, MIB, 1, MIB]
    entries = [Entry(EntryType.FILE, 0o644, 0, size, b"%d" % n) for n, size in enumerate(sizes)]
    layout = lay_out(entries, BLOCK, SendLimits())
    modes = [struct.unpack_from("<BH", entry.pack())[1] for entry in layout.entries]
    assert modes == [0o644 | 0x8000 * turn for turn in (1, 1, 0, 0, 1, 1, 0)]
    assert layout.members == [[1, 2, 5], [0], [3], [4], [6]]


@pytest.mark.parametrize("size", [300_000, MIB])
def test_a_sender_that_comes_during_a_recovery_vouches_for_its_part(tmp_path, monkeypatch, size):
    content = content_of({b"a": noise(size)}, BLOCK)
    killed = DirectoryStore(tmp_path)
    killed.open(content.id, TransferInfo(1))
    with monkeypatch.context() as patch:
        patch.setattr(DirectoryStore, "step", lambda _: [])
        for block in blocks_of(content):
            add(killed, block)
    killed.close()
    (tmp_path / "a").write_bytes(b"written since")
    store = DirectoryStore(tmp_path, resources=limited(step=1))
    outcomes = store.recover()
    assert store.busy
    outcomes += store.open(content.id, TransferInfo(2)) + feed(store, [])
    assert of_kind(outcomes, ContentDone) == [ContentDone(content.id, True)]
    assert (tmp_path / "a").read_bytes() == noise(size)

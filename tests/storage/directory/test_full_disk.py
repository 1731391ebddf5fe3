"""The store on a real file system that is small, or fails for a while."""

import errno
import os

import pytest

from fecd.engine.receive.events import TransferInfo
from fecd.storage.directory.store import DirectoryStore
from fecd.storage.results import (
    BlocksLost,
    ContentDone,
    FileDelivered,
    FileFailed,
    SetBack,
    Trouble,
)
from fecd.storage.staging import part_file, write_retries
from fecd.storage.staging.staged_content import StagedContent
from fecd.wire.manifest import Entry, EntryType
from fecd.wire.shipment import TOKEN_SIZE
from rig import disks
from tests.pair import content_of, noise, shipment_of
from tests.storage.directory.test_delivery import BLOCK, MIB, blocks_of, feed, of_kind, set_back


@pytest.fixture
def small(tmp_path, mount):
    return mount(disks.tmpfs(tmp_path / "out", 5 * MIB))


@pytest.fixture(autouse=True)
def retries_at_once(monkeypatch):
    monkeypatch.setattr(write_retries, "_LEAST_PAUSE", 0)
    monkeypatch.setattr(write_retries, "_PAUSE_PER_SECOND", 0)


def begin(store, files):
    content = content_of(files, BLOCK)
    store.open(content.id, TransferInfo(1))
    return content.id, list(blocks_of(content))


def send(store, files):
    return feed(store, begin(store, files)[1])


def leave(store, age, size=MIB + MIB // 4, *, dropped=True):
    """All but the first block of a file."""
    content, blocks = begin(store, {b"left %d" % age: noise(size)})
    feed(store, blocks[1:])
    backdate(store, content, age)
    if dropped:
        store.drop(content)
    return content


def backdate(store, content, age):
    directory = store.state / content.hex()
    for path in (directory, *directory.iterdir()):
        os.utime(path, (0, path.stat().st_mtime - 100 * age))


def deleted(outcomes):
    return [outcome.content for outcome in of_kind(outcomes, BlocksLost) if outcome.for_room]


def fill(root, leaving=0):
    status = os.statvfs(root)
    (root / "filler").write_bytes(bytes(status.f_bavail * status.f_frsize - leaving))
    return root / "filler"


def retry(store):
    return store.audit() + feed(store, [])


@pytest.mark.parametrize("dropped", [True, False])
@pytest.mark.parametrize(("size", "going"), [(MIB, 0), (2 * MIB, 1), (3 * MIB, 2)])
def test_the_oldest_leftovers_give_way_and_no_more(small, size, going, dropped):
    store = DirectoryStore(small)
    left = {age: leave(store, age, dropped=dropped) for age in (2, 3, 1)}
    store.note_idle(frozenset(left.values()))
    assert deleted(send(store, {b"new": noise(size)})) == [left[3], left[2]][:going]
    assert (small / "new").read_bytes() == noise(size)
    assert len(os.listdir(store.state)) == 3 - going


def test_a_small_old_leftover_stays_if_a_large_one_must_go_anyway(small):
    store = DirectoryStore(small)
    _, large = leave(store, 2, 2 * BLOCK), leave(store, 1, 4 * MIB)
    assert deleted(send(store, {b"new": noise(3 * MIB)})) == [large]


@pytest.mark.parametrize("holder", ["this receiver", "another receiver"])
def test_what_is_in_use_stays_and_so_does_what_would_not_be_enough(small, holder):
    store = DirectoryStore(small)
    leave(store if holder == "this receiver" else DirectoryStore(small), 2, 3 * MIB, dropped=False)
    leave(store, 1)
    outcomes = send(store, {b"new": noise(3 * MIB)})
    assert not deleted(outcomes)
    assert {type(outcome) for outcome in outcomes} == {BlocksLost, SetBack}
    assert len(list(store.state.glob("*/*.data"))) == 2


def test_files_that_only_wait_for_delivery_go_last(small):
    store = DirectoryStore(small)
    (small / "whole").mkdir()
    (small / "whole/in the way").touch()
    whole, blocks = begin(store, {b"whole": noise(2 * MIB)})
    assert of_kind(feed(store, blocks), FileFailed)
    backdate(store, whole, 9)
    newer = leave(store, 1, 2 * MIB)
    assert deleted(send(store, {b"a": noise(2 * MIB)})) == [newer]
    assert deleted(send(store, {b"b": noise(2 * MIB)})) == [whole]


def test_leftovers_give_way_when_the_disk_fills_midway(small):
    store = DirectoryStore(small)
    left = leave(store, 1, 2 * MIB)
    _, blocks = begin(store, {b"new": noise(2 * MIB)})
    feed(store, blocks[:5])
    fill(small)
    outcomes = feed(store, blocks[5:])
    assert (deleted(outcomes), of_kind(outcomes, SetBack)) == ([left], [])
    assert (small / "new").read_bytes() == noise(2 * MIB)


def test_leftovers_give_way_to_a_quota_that_the_free_space_does_not_show(tmp_path, monkeypatch):
    store, write_at = DirectoryStore(tmp_path), part_file.write_at
    older, _ = leave(store, 2), leave(store, 1)

    def write_within_quota(*arguments):
        if (store.state / older.hex()).exists():
            raise OSError(errno.EDQUOT, "Disk quota exceeded")
        write_at(*arguments)

    monkeypatch.setattr(part_file, "write_at", write_within_quota)
    assert deleted(send(store, {b"new": noise(MIB)})) == [older]
    assert (tmp_path / "new").read_bytes() == noise(MIB)


@pytest.mark.parametrize(("files", "going"), [(1, 1), (6, 4)])
def test_leftovers_give_way_when_inodes_run_out(tmp_path, mount, files, going):
    store = DirectoryStore(mount(disks.tmpfs(tmp_path / "out", 5 * MIB, inodes=18)))
    left = [leave(store, age, 2 * BLOCK) for age in range(5, 0, -1)]
    assert os.statvfs(store.root).f_favail == 0
    outcomes = send(store, {b"%d" % n: b"data" for n in range(files)})
    assert len(of_kind(outcomes, FileDelivered)) == files
    assert deleted(outcomes) == left[:going]


def test_leftovers_give_way_to_a_stream(small):
    store = DirectoryStore(small)
    left, stream = leave(store, 1, 4 * MIB), store.new_stream(1, skip_gaps=False)
    outcomes = stream.write(0, noise(MIB)) + stream.write(MIB, noise(MIB, 1))
    [file] = store.finish_stream(stream, whole=True) + feed(store, [])
    assert deleted(outcomes) == [left]
    assert store.path_of(file.name).read_bytes() == noise(MIB) + noise(MIB, 1)


def test_the_disk_limit_deletes_nothing_in_vain(tmp_path):
    store = DirectoryStore(tmp_path, quota=5 * MIB)
    under_way = leave(store, 1, 3 * MIB, dropped=False)
    leave(store, 2)
    _, blocks = begin(store, {b"new": noise(3 * MIB)})
    assert deleted(feed(store, blocks)) == []
    store.note_idle(frozenset([under_way]))
    assert deleted(feed(store, blocks)) == [under_way]
    assert (tmp_path / "new").read_bytes() == noise(3 * MIB)


def test_a_block_that_does_not_fit_costs_no_other(small):
    store = DirectoryStore(small)
    content, blocks = begin(store, {b"a": noise(MIB)})
    feed(store, blocks[:3])
    filler = fill(small, leaving=BLOCK // 2)
    outcomes = feed(store, blocks[3:5])
    assert [lost.generations for lost in outcomes[::2]] == [[3], [4]]
    assert set_back(outcomes) == outcomes[1::2]
    filler.unlink()
    feed(store, blocks[5:])
    assert feed(store, blocks[3:5])[-1] == ContentDone(content, delivered=True)
    assert (small / "a").read_bytes() == noise(MIB)


def test_a_record_that_a_full_disk_tore_is_written_again(small):
    store, torn = DirectoryStore(small), 4096 // part_file.RECORD_SIZE
    _, blocks = begin(store, {b"a": noise(4 * MIB)})
    feed(store, blocks[:torn])
    pages = -(-(torn + 1) * BLOCK // 4096) - -(-torn * BLOCK // 4096)
    filler = fill(small, leaving=4096 * pages)
    assert set_back(feed(store, [blocks[torn]]))
    filler.unlink()
    feed(store, blocks[torn:])
    assert (small / "a").read_bytes() == noise(4 * MIB)


def postponed_group(store, files):
    """Its blocks fit, and then only the first of its files."""
    content, blocks = begin(store, files)
    filler = fill(store.root, leaving=8 * BLOCK)
    outcomes = feed(store, blocks)
    assert [type(outcome) for outcome in outcomes] == [FileDelivered, SetBack]
    assert set_back(outcomes)
    return content, filler


GROUP = {b"a": noise(BLOCK), b"b": noise(5 * BLOCK)}


def test_a_leftover_that_is_too_small_for_the_copies_of_a_group_stays(small):
    store = DirectoryStore(small)
    left = leave(store, 1, 2 * BLOCK)
    postponed_group(store, GROUP)
    assert (store.state / left.hex()).exists()


def test_a_delivery_is_tried_again_and_repeats_no_file(small):
    store = DirectoryStore(small)
    content, filler = postponed_group(store, GROUP)
    (small / "a").unlink()
    filler.unlink()
    outcomes = retry(store)
    assert [file.name for file in of_kind(outcomes, FileDelivered)] == [b"b"]
    assert outcomes[-1] == ContentDone(content, delivered=True)
    assert os.listdir(small) == ["b"]


def test_a_delivery_that_is_given_up_fails_by_name(small):
    store = DirectoryStore(small)
    content, _ = postponed_group(store, GROUP)
    outcomes = store.give_up(content, 0) + feed(store, [])
    assert [file.name for file in of_kind(outcomes, FileFailed)] == [b"b"]
    assert outcomes[-1] == ContentDone(content, delivered=False)


def test_a_postponed_delivery_does_not_replace_a_later_version(small):
    store = DirectoryStore(small)
    content, filler = postponed_group(store, GROUP)
    filler.unlink()
    send(store, {b"b": b"newer"})
    assert retry(store)[-1] == ContentDone(content, delivered=True)
    assert (small / "b").read_bytes() == b"newer"


def test_a_file_whose_sync_failed_is_never_named_and_must_come_again(tmp_path, monkeypatch):
    def fail(_):
        raise OSError(errno.EIO, "Input/output error")

    store = DirectoryStore(tmp_path)
    content, blocks = begin(store, {b"a": noise(MIB)})
    monkeypatch.setattr(os, "fsync", fail)
    for _ in range(2):
        outcomes = feed(store, blocks)
        [lost], [_] = of_kind(outcomes, BlocksLost), set_back(outcomes)
        assert list(lost.generations) == list(range(len(blocks)))
    assert feed(store, blocks)[-1][:2] == (content, False)
    assert not (tmp_path / "a").exists()


def test_a_shipment_that_starts_over_after_an_error_leaves_nothing_waiting(tmp_path, monkeypatch):
    def fail(_):
        raise OSError(errno.EIO, "Input/output error")

    files = {Entry(EntryType.FILE, 0o644, 0, 4, b"a"): b"data"}
    content = shipment_of(files, BLOCK, bytes(TOKEN_SIZE), confirmed=False)
    store = DirectoryStore(tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(StagedContent, "load", fail)
        assert of_kind(store.open(content.id, TransferInfo(1)), Trouble)
    outcomes = feed(store, blocks_of(content)) + store.flush() + feed(store, [])
    assert outcomes[-1] == ContentDone(content.id, delivered=True)
    assert not store.has_shipments

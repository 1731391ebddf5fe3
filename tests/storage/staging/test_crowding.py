"""Which unfinished parts give their room to others, and which wait for it."""

import os

import pytest

from fecd.storage.directory.journal import PendingAction
from fecd.storage.directory.store import DirectoryStore
from fecd.storage.results import BlocksLost, FileDelivered, SetBack, WriteStatus
from rig import disks
from tests.pair import noise
from tests.storage.directory.test_delivery import MIB, add, feed, of_kind, set_back
from tests.storage.directory.test_full_disk import begin, fill, retry

SIZE = 3 * MIB + 100
"""A manifest shares the last page, so that a delivery frees none by cutting it off."""
OLDER, YOUNGER = {b"older": noise(SIZE)}, {b"younger": noise(SIZE, 1)}


@pytest.fixture(params=["file system", "--disk"])
def store(request, tmp_path):
    if request.param == "--disk":
        return DirectoryStore(tmp_path, quota=5 * MIB)
    return DirectoryStore(request.getfixturevalue("mount")(disks.tmpfs(tmp_path / "out", 5 * MIB)))


@pytest.mark.parametrize("comes_again", [True, False])
def test_a_younger_part_gives_way_only_if_it_comes_again(store, comes_again):
    (_, older), (content, younger) = begin(store, OLDER), begin(store, YOUNGER)
    store.note_served(frozenset([content] * comes_again))
    feed(store, younger[1:])
    outcomes = feed(store, older) + feed(store, younger[:1])
    [file] = of_kind(outcomes, FileDelivered)
    assert file.name == (b"older" if comes_again else b"younger")


def test_a_younger_part_is_asked_for_again_only_when_there_is_room(store):
    (first, older), (second, younger) = begin(store, OLDER), begin(store, YOUNGER)
    store.note_served(frozenset([first, second]))
    feed(store, older[1:])
    assert {(type(o), o.status) for o in feed(store, younger)} == {(SetBack, WriteStatus.DEFERRED)}
    assert not set_back(store.audit(), WriteStatus.CLEARED)
    feed(store, older[:1])
    (store.root / "older").unlink()
    assert set_back(store.audit(), WriteStatus.CLEARED)
    assert of_kind(feed(store, younger), FileDelivered)


def test_a_part_that_could_never_fit_takes_no_room_and_does_not_wait(tmp_path, mount):
    store = DirectoryStore(mount(disks.tmpfs(tmp_path / "out", 5 * MIB)))
    (first, huge), (second, younger) = (
        begin(store, {b"huge": noise(6 * MIB)}),
        begin(store, YOUNGER),
    )
    store.note_served(frozenset([first, second]))
    feed(store, younger[1:])
    outcomes = feed(store, huge)
    assert {(type(each), each.content) for each in outcomes} == {
        (BlocksLost, first),
        (SetBack, first),
    }
    assert {each.status for each in of_kind(outcomes, SetBack)} == {WriteStatus.RETRYING}


def test_complete_parts_that_fill_the_disk_do_not_keep_each_other_from_delivery(
    tmp_path, mount, monkeypatch
):
    monkeypatch.setattr("fecd.storage.staging.write_retries._LEAST_PAUSE", 0)
    monkeypatch.setattr("fecd.storage.staging.write_retries._PAUSE_PER_SECOND", 0)
    store = DirectoryStore(mount(disks.tmpfs(tmp_path / "out", 8 * MIB)), owes=PendingAction.HOOK)
    (first, older), (second, younger) = begin(store, OLDER), begin(store, YOUNGER)
    with monkeypatch.context() as patch:
        patch.setattr(DirectoryStore, "step", lambda _: [])
        for block in older + younger:
            add(store, block)
    fill(store.root)
    assert len(of_kind(feed(store, []), SetBack)) == 2
    store.note_served(frozenset([first, second]))
    assert [file.name for file in of_kind(retry(store), FileDelivered)] == [b"older"]


def test_small_files_go_a_few_at_a_time_when_their_copies_fill_the_disk(
    tmp_path, mount, monkeypatch
):
    monkeypatch.setattr("fecd.storage.staging.write_retries._LEAST_PAUSE", 0)
    monkeypatch.setattr("fecd.storage.staging.write_retries._PAUSE_PER_SECOND", 0)
    store = DirectoryStore(mount(disks.tmpfs(tmp_path / "out", MIB)), owes=PendingAction.HOOK)
    _, blocks = begin(store, files := {b"%d" % n: b"data" for n in range(60)})
    fill(store.root, leaving=20 * 4096)
    outcomes, taken = feed(store, blocks), []
    while delivered := of_kind(outcomes, FileDelivered):
        for file in delivered:
            taken.append(file.name)
            os.unlink(store.path_of(file.name))
        store.mark_done([file.entry for file in delivered], PendingAction.HOOK)
        outcomes = retry(store)
    assert sorted(taken) == sorted(files)

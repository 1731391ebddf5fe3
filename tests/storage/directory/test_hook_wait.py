"""What may and may not take the place of a file whose hook is owed."""

import errno
import os

import pytest

from fecd.storage.directory.journal import PendingAction
from fecd.storage.directory.store import DirectoryStore
from fecd.storage.directory.tree import Tree
from fecd.storage.results import FileDelivered, FileFailed, Owed, Waiting
from fecd.wire.manifest import Entry, EntryType
from rig import disks
from tests.pair import noise
from tests.storage.directory.test_delivery import MIB, feed, of_kind
from tests.storage.directory.test_full_disk import send

DIRECTORY = Entry(EntryType.DIRECTORY, 0o755, 0, 0, b"m/x")
LINK = Entry(EntryType.LINK, 0o777, 0, 0, b"m/x", b"elsewhere")
NEW = {
    "small": {b"m/x": b"new"},
    "large": {b"m/x": noise(2 * MIB)},
    "among many": {b"m/%d" % n: b"other" for n in range(40)} | {b"m/x": b"new"},
    "link": {LINK: b""},
    "directory": {DIRECTORY: b"", b"m/x/large": noise(2 * MIB)},
}


def run_hooks(store, outcomes):
    tickets = [each.entry for each in outcomes if isinstance(each, FileDelivered | Owed)]
    return store.mark_done(tickets, PendingAction.HOOK) + feed(store, [])


@pytest.mark.parametrize("mounted", [False, True])
@pytest.mark.parametrize("new", NEW)
def test_nothing_takes_the_name_until_the_hook_has_run(tmp_path, request, new, mounted):
    (tmp_path / "m").mkdir()
    if mounted:
        request.getfixturevalue("mount")(disks.tmpfs(tmp_path / "m", 4 * MIB))
    store, path = DirectoryStore(tmp_path, owes=PendingAction.HOOK), tmp_path / "m/x"
    first = send(store, {b"m/x": b"old"})
    assert {type(outcome) for outcome in send(store, NEW[new])} == {Waiting}
    assert os.listdir(tmp_path / "m") == ["x"] and path.read_bytes() == b"old"
    outcomes = run_hooks(store, first)
    assert outcomes[-1].delivered and not of_kind(outcomes, FileFailed)
    assert not path.is_file() or path.read_bytes() == NEW[new][b"m/x"]


def test_a_file_waits_for_hooks_to_empty_the_directory_that_it_replaces(tmp_path):
    store = DirectoryStore(tmp_path, owes=PendingAction.HOOK)
    first = send(store, {b"x/inside": b"old"})
    assert of_kind(send(store, {b"x": b"new"}), Waiting)
    (tmp_path / "x/inside").unlink()
    run_hooks(store, first)
    assert (tmp_path / "x").read_bytes() == b"new"


def test_the_same_file_needs_no_wait_but_other_bytes_with_its_size_and_time_do(tmp_path):
    store = DirectoryStore(tmp_path, owes=PendingAction.HOOK)
    send(store, {b"a": b"one"})
    files = of_kind(send(store, {b"a": b"one", b"b": b""}), FileDelivered)
    assert [(file.name, file.written) for file in files] == [(b"a", False), (b"b", True)]
    assert of_kind(send(store, {b"a": b"two", b"c": b""}), Waiting)


def test_a_stream_keeps_its_name_too(tmp_path):
    store = DirectoryStore(tmp_path, owes=PendingAction.HOOK)
    stream = store.new_stream(1, skip_gaps=False)
    stream.write(0, b"streamed")
    [file] = store.finish_stream(stream, whole=True) + feed(store, [])
    assert of_kind(send(store, {file.name: b"sent"}), Waiting)
    assert store.path_of(file.name).read_bytes() == b"streamed"


def test_an_error_at_the_start_does_not_hide_the_hooks_that_are_owed(tmp_path, monkeypatch):
    def fail(*_):
        raise OSError(errno.EIO, "Input/output error")

    [file] = of_kind(
        send(DirectoryStore(tmp_path, owes=PendingAction.HOOK), {b"a": b"old"}), FileDelivered
    )
    os.close(file.entry.segment.fd)  # as its death would
    store = DirectoryStore(tmp_path, owes=PendingAction.HOOK)
    with monkeypatch.context() as patch:
        patch.setattr(Tree, "sync", fail)
        assert not of_kind(store.recover(), Owed)
    outcomes = send(store, {b"a": b"newer"})
    assert [type(outcome) for outcome in outcomes] == [Owed, Waiting]
    run_hooks(store, outcomes)
    assert (tmp_path / "a").read_bytes() == b"newer"

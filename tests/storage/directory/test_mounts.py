"""Delivery to other mounts under the output directory, and to file systems without figures."""

import os
import signal

import pytest

from fecd.storage.directory import other_mount as crossing
from fecd.storage.directory.journal import PendingAction
from fecd.storage.directory.store import DirectoryStore
from fecd.storage.results import ContentDone, FileDelivered, FileFailed
from fecd.wire.manifest import Entry, EntryType
from rig import disks
from tests.daemons.test_claims_files import require
from tests.pair import noise
from tests.storage.directory.test_delivery import MIB, of_kind, set_back
from tests.storage.directory.test_full_disk import deleted, leave, send

FILES = {b"m/large": noise(MIB), b"here": b"h", b"m/empty": b""}
FILES |= {b"m/%d/small" % n: noise(100, n) for n in range(20)}
LINK = Entry(EntryType.LINK, 0o777, 0, 0, b"m/link", b"large")


@pytest.fixture
def out(tmp_path):
    (tmp_path / "out").mkdir()
    return tmp_path / "out"


def files_in(root):
    plain = (path for path in root.rglob("*") if path.is_file() and not path.is_symlink())
    return {os.fsencode(path.relative_to(root)): path.read_bytes() for path in plain}


@pytest.mark.parametrize("kind", ["tmpfs", "bound", "no unnamed files"])
def test_files_are_delivered_and_replaced_on_another_mount(tmp_path, out, mount, monkeypatch, kind):
    (tmp_path / "elsewhere").mkdir()
    at = out / "m"
    mount(disks.bound(tmp_path / "elsewhere", at) if kind == "bound" else disks.tmpfs(at, 4 * MIB))
    if kind == "no unnamed files":
        monkeypatch.delattr(os, "O_TMPFILE")
    newer = {name: data + b"!" for name, data in FILES.items()}
    for files, target, written in ((FILES, "a", True), (newer, "b", True), (newer, "b", False)):
        outcomes = send(DirectoryStore(out), files | {LINK._replace(target=target.encode()): b""})
        assert outcomes[-1].delivered
        assert [file.written for file in of_kind(outcomes, FileDelivered)] == [written] * len(files)
        assert (files_in(out), os.readlink(at / "link")) == (files, target)
    status = (at / "large").stat()
    assert (status.st_mode & 0o777, status.st_mtime) == (0o644, 1_700_000_000)


@pytest.mark.parametrize("dies_in", ["link", "rename"])
def test_a_kill_leaves_the_old_file_and_the_next_start_leaves_no_stray(out, mount, dies_in):
    mount(disks.tmpfs(out / "m", 4 * MIB))
    (out / "m/a").write_bytes(b"old")
    os.utime(out / "m/a", (0, 0))
    if (pid := os.fork()) == 0:
        try:
            real = getattr(os, dies_in)

            def die(source, *arguments, **options):
                if not os.fsencode(source).endswith(b".data"):
                    os.kill(os.getpid(), signal.SIGKILL)
                real(source, *arguments, **options)

            setattr(os, dies_in, die)
            send(DirectoryStore(out), {b"m/a": noise(MIB)})
        finally:
            os._exit(0)
    assert os.waitpid(pid, 0)[1] == signal.SIGKILL
    assert (out / "m/a").read_bytes() == b"old"
    assert len(os.listdir(out / "m")) == 1 + (dies_in == "rename")
    (out / "m/a").unlink()  # or its ctime could fall in the same tick as the last block's
    store = DirectoryStore(out)
    store.recover()
    store.close()
    assert files_in(out) == {b"m/a": noise(MIB)}


def test_a_list_of_temporary_names_can_remove_nothing_else(tmp_path, out):
    store, stray = DirectoryStore(out), ".fecd-0123456789abcdef-0.tmp"
    store.state.mkdir(parents=True)
    for path in (out / "kept", out / stray, tmp_path / stray):
        path.touch()
    (store.state / "a.temporary").write_text(f"kept\0../{stray}\0{stray}")
    crossing.remove_strays(store.publisher.tree, store.state)
    assert list(files_in(out)) == [b"kept"]
    assert (tmp_path / stray).exists()


def test_what_was_claimed_on_another_mount_survives_its_power_cut(tmp_path, out):
    require(disks.why_no_ext4())
    with disks.ext4(image := tmp_path / "disk.img") as root, disks.bound(root, out / "m"):
        small = {name: data for name, data in FILES.items() if b"small" in name}
        assert send(DirectoryStore(out, owes=PendingAction.HOOK), small)[-1].delivered
        disks.cut_power(root)
    with disks.rebooted(image) as root:
        assert {b"m/" + name: data for name, data in files_in(root).items()} == small


def test_no_leftover_goes_for_a_mount_that_is_full(out, mount):
    mount(disks.tmpfs(out / "m", MIB // 2))
    leave(store := DirectoryStore(out), 1)
    outcomes = send(store, {b"m/a": noise(MIB)})
    assert "no space left" in set_back(outcomes)[0].why
    assert (deleted(outcomes), os.listdir(out / "m")) == ([], [])


def test_a_bound_file_is_never_half_replaced(tmp_path, out):
    require(disks.why_no_mounts())
    (tmp_path / "source").write_bytes(b"old")
    (out / "a").touch()
    with disks.bound(tmp_path / "source", out / "a"):
        outcomes = send(DirectoryStore(out), {b"a": b"new", b"b": b"b"})
        assert "is mounted" in of_kind(outcomes, FileFailed)[0].why
        assert [(out / name).read_bytes() for name in "ab"] == [b"old", b"b"]
    assert of_kind(send(DirectoryStore(out), {b"a": b"new", b"b": b"b"}), FileFailed) == []
    assert (out / "a").read_bytes() == b"new"


def test_a_file_system_that_reports_no_free_space_takes_files(out, mount):
    mount(disks.ramfs(out))
    assert of_kind(send(DirectoryStore(out), FILES), ContentDone)[0].delivered
    assert files_in(out) == FILES

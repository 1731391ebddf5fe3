"""One syncfs stands in for many fsyncs only where it is known to be as safe."""

import os
from types import SimpleNamespace

import pytest

from fecd.storage.directory.store import DirectoryStore
from fecd.storage.fs import disk, file_systems
from rig import disks
from tests.daemons.test_claims_files import require
from tests.storage.directory.test_full_disk import send

EXT4, XFS, CIFS, SMB2, NINE_P = 0xEF53, 0x58465342, 0xFF534D42, 0xFE534D42, 0x01021997
NFS, FUSE, OVERLAY, UNKNOWN = 0x6969, 0x65735546, 0x794C7630, 0x12345678
FILES = {b"%d/file" % number: b"%d" % number for number in range(40)}


def deliver_on(monkeypatch, out, magic, release):
    """Returns the inodes that had an fsync, and the number of calls of syncfs."""
    synced, at_once = set(), []
    monkeypatch.setattr(file_systems, "_magic", lambda _: magic)
    monkeypatch.setattr(os, "uname", lambda: SimpleNamespace(release=release))
    monkeypatch.setattr(os, "fsync", lambda fd: synced.add(os.fstat(fd).st_ino))
    monkeypatch.setattr(disk, "sync_file_system", at_once.append)
    assert send(DirectoryStore(out), FILES)[-1].delivered
    return synced, len(at_once)


@pytest.mark.parametrize(
    ("magic", "release"),
    [
        *((magic, "6.8.0-31-generic") for magic in (CIFS, SMB2, NINE_P, NFS, FUSE, OVERLAY)),
        *((magic, "6.8.0") for magic in (UNKNOWN, None)),
        *((EXT4, release) for release in ("4.18.0-553.el8_10.x86_64", "5.7.19", "5.16.0", "odd")),
    ],
)
def test_each_file_and_directory_is_synced_where_syncfs_is_in_doubt(
    monkeypatch, tmp_path, magic, release
):
    synced, at_once = deliver_on(monkeypatch, tmp_path, magic, release)
    assert at_once == 0
    delivered = [path for path in tmp_path.rglob("*") if ".fecd" not in path.parts]
    assert synced >= {path.stat().st_ino for path in (tmp_path, *delivered)}


@pytest.mark.parametrize(("magic", "release"), [(EXT4, "5.17.0"), (XFS, "10.0-rc1")])
def test_syncfs_serves_where_it_is_sound(monkeypatch, tmp_path, magic, release):
    synced, at_once = deliver_on(monkeypatch, tmp_path, magic, release)
    assert at_once and not synced & {path.stat().st_ino for path in tmp_path.rglob("file")}


def test_another_mount_is_not_left_to_the_syncfs_of_the_output(monkeypatch, tmp_path, mount):
    other = mount(disks.tmpfs(tmp_path / "7", 1 << 20))
    synced, _ = deliver_on(monkeypatch, tmp_path, EXT4, "6.8.0")
    assert synced >= {other.stat().st_ino, (other / "file").stat().st_ino}


def test_a_file_system_that_has_stopped_does_not_pass_for_synced(tmp_path):
    require(disks.why_no_ext4())
    with disks.ext4(tmp_path / "disk.img") as root, disk.opened(root, disk.DIRECTORY) as fd:
        disk.sync_file_system(fd)
        disks.cut_power(root)
        with pytest.raises(OSError):
            disk.sync_file_system(fd)

"""Delivered files inherit groups and default ACLs as files that are made in place do."""

import contextlib
import errno
import os
import stat
import struct
import tempfile
from pathlib import Path

import pytest

from fecd.storage.directory.store import DirectoryStore
from fecd.wire.manifest import Entry, EntryType
from rig import disks
from tests.pair import noise
from tests.storage.directory.test_delivery import MIB
from tests.storage.directory.test_full_disk import send

pytestmark = pytest.mark.skipif(os.geteuid() != 0, reason="other groups need root")

USER, SHARED, OTHER = 54321, 54322, 54323
ACCESS, DEFAULT = "system.posix_acl_access", "system.posix_acl_default"


def directory(name, mode):
    return Entry(EntryType.DIRECTORY, mode, 0, 0, name)


TREE = {
    directory(b"box", 0o770): b"",
    directory(b"box/sub", 0o750): b"",
    Entry(EntryType.LINK, 0o777, 0, 0, b"box/link", b"large"): b"",
    Entry(EntryType.FILE, 0o6750, 0, 2, b"box/program"): b"#!",
    b"box/large": noise(MIB),
} | {b"box/sub/%d" % number: noise(100, number) for number in range(40)}


@pytest.fixture
def out():
    """Unlike tmp_path, another user can reach it."""
    with tempfile.TemporaryDirectory() as name:
        yield Path(name)


def share(path, group, mode=0o2770, owner=-1):
    path.mkdir(exist_ok=True)
    os.chown(path, owner, group)
    path.chmod(mode)
    return path


def groups_in(path):
    return {each.lstat().st_gid for each in path.rglob("*")}


def modes(path, *names):
    return [stat.S_IMODE((path / name).stat().st_mode) for name in names]


def deliver(out, files=TREE):
    assert send(DirectoryStore(out), files)[-1].delivered
    assert (out / "box/large").read_bytes() == files[b"box/large"]


@contextlib.contextmanager
def as_user(*groups):
    before, umask = os.getgroups(), os.umask(0o022)
    os.setgroups(groups)
    os.seteuid(USER)
    try:
        yield
    finally:
        os.seteuid(0)
        os.setgroups(before)
        os.umask(umask)


@pytest.mark.parametrize("place", ["output", "subdirectory", "both", "mount"])
def test_the_bit_stays_and_the_group_is_inherited(out, request, place):
    if place == "mount":
        request.getfixturevalue("mount")(disks.tmpfs(out / "box", 4 * MIB))
    if place == "both":
        share(out, OTHER)
    share(out if place == "output" else out / "box", SHARED)
    for files in (TREE, TREE | {b"box/large": noise(MIB, 1), b"box/sub/20": b"newer"}):
        deliver(out, files)
        assert groups_in(out) == {SHARED}
        assert modes(out / "box", ".", "sub", "program") == [0o2770, 0o2750, 0o750]


@pytest.mark.parametrize("groups", [[SHARED], []], ids=["member", "outsider"])
def test_a_receiver_that_is_not_root_hands_down_the_group(out, groups):
    deliver(share(out / "warm", 0))  # so that nothing is left to import
    share(out, 0, 0o755, USER)
    box = share(out / "box", SHARED, owner=USER)
    with as_user(*groups):
        deliver(out, TREE | {directory(b"box/open", 0o775): b""})
    assert groups_in(box) == {SHARED}
    assert modes(box, ".", "sub", "open") == [0o2770, 0o2750, 0o2775 if groups else 0o2755]


@pytest.mark.parametrize(("before", "after"), [(0o2700, 0o2700), (0o2775, 0o770)])
def test_where_chmod_may_not_keep_the_bit_only_privacy_outweighs_it(
    out, monkeypatch, before, after
):
    def restricted(fd, mode, real=os.fchmod):
        if mode & stat.S_ISGID:
            raise PermissionError(errno.EPERM, "as under RestrictSUIDSGID")
        real(fd, mode)

    share(out / "box", SHARED, before)
    monkeypatch.setattr(os, "fchmod", restricted)
    deliver(out)
    assert modes(out, "box") == [after]


def test_a_directory_outside_the_share_does_not_get_its_group(out):
    box = share(share(out, SHARED) / "box", OTHER, 0o1777)
    deliver(out)
    assert groups_in(box) == {os.getegid()}
    assert modes(box, ".", "sub") == [0o1770, 0o750]


def test_set_id_bits_never_come_from_the_sender(out):
    deliver(out, {directory(b"box", 0o7755): b"", b"box/large": noise(MIB)})
    assert modes(out, "box") == [0o755]


def test_a_stream_gets_the_group(out):
    stream = DirectoryStore(share(out, SHARED)).new_stream(1, skip_gaps=False)
    stream.write(0, b"data")
    list(stream.finish(whole=True))
    [file] = out.iterdir()
    assert (file.suffix, file.stat().st_gid) == ("", SHARED)


def give_default_acl(path, group):
    nobody = 0xFFFFFFFF
    entries = (1, 7, nobody), (4, 5, nobody), (8, 7, group), (16, 7, nobody), (32, 0, nobody)
    raw = struct.pack("<I", 2) + b"".join(struct.pack("<HHI", *entry) for entry in entries)
    try:
        os.setxattr(path, DEFAULT, raw)
    except OSError as error:
        pytest.skip(f"no ACLs here: {error}")


def rights(path):
    return path.stat().st_mode, ACCESS in os.listxattr(path) and os.getxattr(path, ACCESS)


@pytest.mark.parametrize("places", [["."], ["box"], [".", "box"]], ids=" and ".join)
def test_files_have_the_acl_that_one_made_in_place_has(out, places):
    (out / "box").mkdir()
    for place, group in zip(places, (SHARED, OTHER), strict=False):
        give_default_acl(out / place, group)
    deliver(out)
    for name, mode in (("large", 0o644), ("program", 0o750), ("sub/0", 0o644), ("sub/39", 0o644)):
        (model := (out / "box" / name).with_suffix(".model")).touch()
        model.chmod(mode)
        assert rights(out / "box" / name) == rights(model)
        assert bool(rights(model)[1]) == ("box" in places)


def test_the_commands_deliver_into_a_shared_directory(rig, tmp_path):
    (source := tmp_path / "box").mkdir()
    source.chmod(0o770)
    (source / "file").write_text("text")
    (tmp_path / "in").mkdir()
    box = share(tmp_path / "in/box", SHARED)
    receiver = rig.receive(tmp_path / "in", "--once", "--feedback")
    assert rig.send(source, receiver, "--receivers=1").wait() == receiver.wait() == 0
    assert (modes(box, "."), groups_in(box)) == ([0o2770], {SHARED})

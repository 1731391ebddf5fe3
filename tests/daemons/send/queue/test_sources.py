"""Senders whose sources and states lie on unusual file systems, and what they say at the end."""

import fcntl
import os
import subprocess
import sys
import time
from pathlib import Path

import pytest

from fecd.errors import FecdError
from fecd.storage.fs import file_systems
from fecd.storage.fs.version import Version
from fecd.storage.source import devices, scan
from fecd.storage.source.queue import Queue
from fecd.wire.manifest import Entry, EntryType
from rig import disks
from rig.daemons import MIB, random_file
from tests.daemons.send.queue import test_queue
from tests.daemons.send.queue.test_only_copy import send_once
from tests.daemons.send.queue.test_queue import STATE, named, said
from tests.daemons.test_claims_files import require
from tests.pair import noise

fleet = test_queue.fleet
EXFAT, EXT4, FUSE = 0x2011BAB0, 0xEF53, 0x65735546


@pytest.fixture
def exfat(monkeypatch):
    monkeypatch.setattr(file_systems, "_magic", lambda _: EXFAT)


def renumber(fleet):
    """As when the kernel drops the inodes of exFAT, which stores no change times."""
    for _, node in fleet.outbox.root.walk():
        node.inode, node.ctime_ns = node.inode + 1000, node.mtime_ns


@pytest.mark.usefixtures("exfat")
@pytest.mark.parametrize(
    "flags", [{}, {"sparse": True}, {"remove_sent": True}, {"watch": True}, {"loop": True}]
)
def test_files_that_are_renumbered_while_they_are_sent_arrive_once(fleet, flags):
    fleet.receiver()
    for name, size in zip("abcd", (9000, 9000, 30, 30), strict=True):
        fleet.drop(name, noise(size), wait=0)
    for tick in range(1, 60):
        fleet.clock.at(fleet.clock.now + tick / 5, renumber, fleet)
    sender = fleet.send(fleet.outbox, ["/sim/out/box"], rate="200k", interleave=1, **flags)
    fleet.run(14)
    fleet.stop_all([sender])
    assert sorted(fleet.handled["in"]) == sorted(named(sender, "file")) == list("abcd")
    assert (sender.status, sender.summary["files_failed"]) == (0, 0)
    assert fleet.box == ([] if "remove_sent" in flags else list("abcd"))


@pytest.mark.usefixtures("exfat")
def test_a_state_outlasts_a_remount(fleet):
    fleet.site()
    for name in "ab":
        fleet.drop(name, wait=0)
        assert named(send_once(fleet, receivers=1, state=STATE), "file") == [name]
        renumber(fleet)
    sender = fleet.watcher(receivers=1, state=STATE)
    fleet.drop("c", wait=6)
    assert named(sender, "file") == ["c"]


@pytest.mark.parametrize(
    ("magic", "change", "same"),
    [
        (EXT4, {"inode": 2}, False),
        (EXFAT, {"inode": 2}, True),
        (EXFAT, {"inode": 2, "ctime_ns": 10}, True),
        (EXFAT, {"inode": 2, "ctime_ns": 30}, False),
        (EXFAT, {"mtime_ns": 20}, False),
        (EXFAT, {"size": 6}, False),
    ],
)
def test_only_the_inode_number_is_excused_and_only_where_it_does_not_last(
    monkeypatch, magic, change, same
):
    monkeypatch.setattr(file_systems, "_magic", lambda _: magic)
    known = Version(inode=1, size=5, mtime_ns=10, ctime_ns=20)
    assert scan.is_same_version(known, known._replace(**change), b"a") == same


@pytest.mark.parametrize(("magic", "age", "wait"), [(EXFAT, 0.5, 1.5), (EXFAT, 3, 0), (EXT4, 0, 0)])
def test_a_fresh_file_on_exfat_is_read_once_a_rewrite_would_show(monkeypatch, magic, age, wait):
    monkeypatch.setattr(file_systems, "_magic", lambda _: magic)
    monkeypatch.setattr(time, "time_ns", lambda: int((100 + age) * 1e9))
    version = Version(1, 1, 100 * 10**9, 100 * 10**9)
    item = scan.Item(b"a", Entry(EntryType.FILE, 0o644, version.mtime_ns, 1, b"a"), version)
    assert scan.seconds_until_distinct([item], time) == wait


def test_a_real_exfat_is_not_sent_again_after_a_remount(rig, tmp_path):
    require(disks.why_no_exfat())
    image, receiver = tmp_path / "stick", rig.receive(tmp_path / "in", "--feedback")
    flags = "--receivers=1", "--state", tmp_path / "state"
    with disks.exfat(image) as root:
        (root / "box").mkdir()
        for name in "dcba":
            os.utime(random_file(root / "box" / name, 1000), (1e9, 1e9))
        os.utime(root / "box", (1e9, 1e9))
        sender, inode = rig.send(root / "box", receiver, *flags), (root / "box/a").stat().st_ino
        assert (sender.wait(), len(sender.events("confirmed"))) == (0, 4)
        subprocess.run(["sync", root / "box/a"], check=True, timeout=30)
        with disks.remounted_exfat(image) as again:
            assert (again / "box/a").stat().st_ino != inode
            sender = rig.send(again / "box", receiver, *flags)
            assert (sender.wait(), sender.events("file")) == (0, [])


@pytest.mark.parametrize("source", ["/proc/version", "/sys/class/net/lo/mtu", "/proc/sys/fs"])
def test_what_the_kernel_makes_up_is_refused(rig, source):
    sender = rig.send(source, "127.0.0.1:9")
    assert sender.wait() == 2
    assert f"cannot send {source}: its contents are made up as they are read" in sender.stderr


@pytest.mark.parametrize("others", [1, 20])
def test_a_file_that_only_claims_to_be_empty_is_skipped_as_a_failure(tmp_path, monkeypatch, others):
    for number in range(others):
        (tmp_path / str(number)).touch()
    (liar := tmp_path / "liar").touch()
    real_open, swap = os.open, {os.fsencode(liar): "/proc/version"}
    monkeypatch.setattr(os, "open", lambda path, *rest: real_open(swap.get(path, path), *rest))
    monkeypatch.setattr(file_systems, "_magic", lambda _: FUSE)
    items, [skipped] = scan.scan({b"box": os.fsencode(tmp_path)})
    assert (len(items), skipped.path, skipped.by_rule) == (1 + others, os.fsencode(liar), False)


def test_a_device_whose_writes_are_not_counted_gets_a_warning(rig, tmp_path):
    require(disks.why_no_ext4())
    with disks.loop_device(random_file(tmp_path / "backing", MIB)) as device:
        switch = Path("/sys/block", device.name, "queue/iostats")
        before, sources = switch.read_text(), devices.name_sources([str(device)])
        try:
            switch.write_text("1")
            assert not list(devices.warnings(sources))
            switch.write_text("0")
            sender = rig.send(device, rig.receive(tmp_path / "in"))
            assert sender.wait() == 0
        finally:
            switch.write_text(before)
    assert f"changes to {device} cannot be seen" in sender.stderr


@pytest.mark.slow
def test_a_large_state_is_read_without_a_temporary_file(tmp_path):
    """The limit on files fails every write, wherever SQLite would put one."""
    queue, version = Queue(tmp_path, {}, time), Version(1 << 40, 1, 1 << 60, 1 << 60)
    names = [b"box/%0100d" % number for number in range(30_000)]
    queue.add((scan.Item(n, Entry(EntryType.FILE, 0o644, 0, 1, n), version) for n in names), 0)
    queue.save()
    (tmp_path / "copy").mkdir()
    (tmp_path / "queue.sqlite").rename(tmp_path / "copy/queue.sqlite")
    program = (
        "import pathlib, resource, sys, time; from fecd.storage.source.queue import Queue;"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0));"
        "print(len(Queue(pathlib.Path(sys.argv[1]), {}, time).known))"
    )
    command = [sys.executable, "-c", program, tmp_path / "copy"]
    assert subprocess.check_output(command, timeout=30) == b"30000\n"


@pytest.mark.parametrize("locked", ["lock", "."])
def test_a_state_is_refused_while_another_host_or_release_0_2_holds_it(tmp_path, locked):
    """NFS shows other hosts only the lock of a file, and that release takes only the other."""
    (tmp_path / "lock").touch()
    fcntl.flock(fd := os.open(tmp_path / locked, os.O_RDONLY), fcntl.LOCK_EX)
    with pytest.raises(FecdError, match="another sender is using the state"):
        Queue(tmp_path, {}, time)
    os.close(fd)


def test_a_watcher_that_is_stopped_with_only_directories_queued_says_why_it_fails(fleet):
    sender = fleet.watcher(receivers=1)
    fleet.run(5)
    fleet.stop_all([sender])
    assert (sender.status, said(sender, "went")) == (1, ["fecd: box went unconfirmed"])


def test_a_watching_carousel_reports_each_version_once(fleet):
    fleet.site()
    sender = fleet.watcher(loop=True, receivers=1)
    fleet.drop("a", wait=8)
    assert named(sender, "file") == named(sender, "confirmed") == ["a"]
    fleet.drop("b", wait=8)
    assert named(sender, "confirmed") == ["a", "b"]
    assert sum(event["event"] == "receiver" for event in sender.events) <= 4

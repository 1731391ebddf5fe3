"""Lets the block devices that the user names be sent as files.

A device's times say nothing about its bytes. So a write is noticed by the kernel's count of sectors
written, and no two transfers of a device have the same content id.
"""

import contextlib
import itertools
import os
import stat
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path

from cachetools import LRUCache, cached

from fecd.clock import Clock
from fecd.errors import UsageError
from fecd.storage.fs import disk
from fecd.storage.fs.version import Version
from fecd.storage.resources import Resources
from fecd.storage.source import scan
from fecd.storage.source.scan import Item, Scan, Skipped
from fecd.text import reason
from fecd.wire.manifest import Entry, EntryType, objection

_MODE = 0o600
"""An image is private, since it has every file on the device, whoever may read those."""
_SECTOR_COUNTS = slice(6, 14, 7)
"""These fields of a device's `stat` in sysfs count the sectors written and those discarded."""


class DeviceVersion(Version):
    """This type marks an item as a device, and adds nothing else to `Version`.

    The mtime is when this process first saw the device in this state. The ctime is a count that
    writes raise.
    """

    __slots__ = ()


def is_device(path: str | bytes) -> bool:
    try:
        return stat.S_ISBLK(os.stat(path).st_mode)
    except OSError:
        return False


def name_sources(sources: Sequence[str]) -> dict[bytes, bytes]:
    """Does what `scan.name_sources` does, but also accepts block devices."""
    scan.name_sources([source for source in sources if not is_device(source)])
    named: dict[bytes, bytes] = {}
    for source in sources:
        one = _name_device(source) if is_device(source) else scan.name_sources([source])
        for name, path in one.items():
            if not os.path.samefile(named.setdefault(name, path), path):
                both = f"{os.fsdecode(named[name])} and {source}"
                raise UsageError(f"{both} would both arrive as {os.fsdecode(name)}")
    return named


def _name_device(source: str) -> dict[bytes, bytes]:
    path = os.fsencode(source)
    name = os.path.basename(os.path.abspath(path))
    try:
        with disk.opened(path, os.O_RDONLY) as fd:
            empty = not os.lseek(fd, 0, os.SEEK_END)
    except OSError as error:
        raise UsageError(f"cannot read {source}: {reason(error)}") from None
    if why := "the device is empty" if empty else objection(Entry(EntryType.FILE, 0, 0, 0, name)):
        raise UsageError(f"cannot send {source}: {why}")
    return {name: path}


def scan_with_devices(
    sources: dict[bytes, bytes], exclude: Sequence[str], resources: Resources
) -> Scan:
    """Scans the sources in order, whether they are block devices or not."""
    found = Scan([], [])
    for devices, group in itertools.groupby(sources.items(), lambda source: is_device(source[1])):
        if devices:
            _add_devices(group, found, resources.clock)
        else:
            items, skipped = scan.scan(dict(group), exclude, resources)
            found.items.extend(items)
            found.skipped.extend(skipped)
    return found


def _add_devices(sources: Iterator[tuple[bytes, bytes]], found: Scan, clock: Clock) -> None:
    for name, path in sources:
        try:
            with disk.opened(path, os.O_RDONLY) as fd:
                version = _version(fd, clock, flush=True)
        except OSError as error:
            found.skipped.append(Skipped(path, reason(error), by_rule=False))
        else:
            entry = Entry(EntryType.FILE, _MODE, version.mtime_ns, version.size, name)
            found.items.append(Item(path, entry, version))


def is_unchanged(fd: int, item: Item, clock: Clock, *, at_end: bool) -> bool:
    """Says whether an open file or device still has the version of its item.

    With `at_end`, a device is flushed first, so that writes in the page cache count too.
    """
    if isinstance(item.version, DeviceVersion):
        return _version(fd, clock, flush=at_end) == item.version
    return scan.is_same_version(item.version, Version.of(os.fstat(fd)), item.path)


def salt(items: Sequence[Item]) -> bytes:
    """Returns random bytes for an id if any item is a device, which may have changed unseen."""
    return os.urandom(16) if DeviceVersion in {type(item.version) for item in items} else b""


def _version(fd: int, clock: Clock, *, flush: bool) -> DeviceVersion:
    status = os.fstat(fd)
    changes = 0
    if flush:
        with contextlib.suppress(OSError):
            os.fsync(fd)
    with contextlib.suppress(OSError):
        counts = (_in_sysfs(status.st_rdev) / "stat").read_bytes().split()[_SECTOR_COUNTS]
        changes += sum(map(int, counts))
        # This number rises when another medium is put in.
        changes += int((_in_sysfs(status.st_rdev) / "diskseq").read_bytes())
    size = os.lseek(fd, 0, os.SEEK_END)
    first_seen = _first_seen(clock, status.st_rdev, size, changes)
    return DeviceVersion(status.st_ino, size, first_seen, changes)


@cached(LRUCache(1024), key=lambda _clock, *state: state, lock=threading.Lock())
def _first_seen(clock: Clock, *_state: int) -> int:
    return clock.time_ns()


def _in_sysfs(device: int) -> Path:
    return Path(f"/sys/dev/block/{os.major(device)}:{os.minor(device)}")


def warnings(sources: dict[bytes, bytes]) -> Iterator[str]:
    """Yields a warning for each way in which a write could spoil the image of a device."""
    for path in filter(is_device, sources.values()):
        if not _counts_writes(path):
            yield (
                f"changes to {os.fsdecode(path)} cannot be seen, since the kernel does not count "
                "its writes (queue/iostats in sysfs); one while it is sent would spoil its image"
            )
        with contextlib.suppress(OSError):
            if place := _writable_mount(os.stat(path).st_rdev):
                yield (
                    f"{os.fsdecode(path)} is mounted read-write at {place}; its image may not be "
                    "consistent, and fails if it is written to meanwhile"
                )


def _counts_writes(path: bytes) -> bool:
    try:
        directory = _in_sysfs(os.stat(path).st_rdev).resolve()
        whole = directory.parent if (directory / "partition").exists() else directory
        return int((whole / "queue/iostats").read_bytes()) != 0
    except OSError:
        return False


def _writable_mount(device: int) -> str | None:
    """Returns where the device, a partition of it, or a volume on either is mounted writable."""
    within = set(_built_on(_in_sysfs(device))) | {device}
    for line in os.fsdecode(Path("/proc/self/mountinfo").read_bytes()).splitlines():
        mount, _, file_system = line.partition(" - ")
        _, _, number, _, place, *_ = mount.split()
        _, source, options, *_ = file_system.split(" ")
        # btrfs has device numbers of its own, so only a mount's source shows its device.
        named = source.startswith("/dev/") and is_device(source) and os.stat(source).st_rdev
        if options.startswith("rw") and within & {_number(number), named}:
            return place.replace("\\040", " ")
    return None


def _built_on(directory: Path) -> Iterator[int]:
    partitions = (path.parent for path in directory.glob("*/partition"))
    for above in (*partitions, *directory.glob("holders/*")):
        yield _number((above / "dev").read_text())
        yield from _built_on(above)


def _number(text: str) -> int:
    major, minor = text.split(":")
    return os.makedev(int(major), int(minor))

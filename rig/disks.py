"""Real file systems: ext4 that can lose power, exFAT, ones in memory, and binds. Needs root."""

import contextlib
import fcntl
import functools
import os
import shutil
import struct
import subprocess
from collections.abc import Iterator
from pathlib import Path

from rig.daemons import MIB
from rig.waiting import PATIENCE

_SIZE = 32 * MIB
_FS_IOC_SHUTDOWN, _EXT4_GOING_FLAGS_NOLOGFLUSH = 0x8004587D, 2
_RARE_COMMITS = "commit=600"
"""Longer than any test, so that only what a program has synced reaches the journal."""


def why_no_ext4() -> str | None:
    return _why_no_loop_devices() or _why_no_tools("e2fsprogs", "mkfs.ext4")


def why_no_exfat() -> str | None:
    return (
        _why_no_loop_devices()
        or _why_no_tools("exfatprogs and exfat-fuse", "mkfs.exfat", "mount.exfat-fuse")
        or (None if os.access("/dev/fuse", os.W_OK) else "exFAT needs /dev/fuse")
    )


@functools.cache
def why_no_mounts() -> str | None:
    if why := _why_no_tools("util-linux", "unshare", "mount", "umount"):
        return why
    refused = subprocess.run(["unshare", "--mount", "true"], capture_output=True).returncode
    return "mounts need root" if refused else None


def _why_no_loop_devices() -> str | None:
    if os.geteuid() or not os.access("/dev/loop-control", os.W_OK):
        return "loop devices need root and /dev/loop-control"
    return _why_no_tools("util-linux", "losetup", "mount", "umount")


def _why_no_tools(packages: str, *tools: str) -> str | None:
    return None if all(map(shutil.which, tools)) else f"this file system needs {packages}"


@contextlib.contextmanager
def ext4(image: Path, size: int = _SIZE) -> Iterator[Path]:
    """Make a file system in a new image, and yield where it is mounted."""
    _format(image, "mkfs.ext4", "-q", "-b", "4096", "-E", "lazy_itable_init=0", size=size)
    with _mounted(image, "mount", "-t", "ext4", "-o", _RARE_COMMITS) as root:
        yield root


@contextlib.contextmanager
def exfat(image: Path) -> Iterator[Path]:
    """As `ext4`, through FUSE, since not every kernel has exFAT."""
    _format(image, "mkfs.exfat")
    with _mounted(image, "mount.exfat-fuse") as root:
        yield root


@contextlib.contextmanager
def remounted_exfat(image: Path) -> Iterator[Path]:
    """Mount a copy of an exFAT image afresh, for the reason that `rebooted` gives."""
    copy = image.with_stem(f"{image.stem}-remounted")
    _run("cp", "--sparse=always", image, copy)
    with _mounted(copy, "mount.exfat-fuse") as root:
        yield root


def tmpfs(at: Path, size: int, inodes: int = 1000) -> contextlib.AbstractContextManager[Path]:
    return _mounted_at(at, "-t", "tmpfs", "-o", f"size={size},nr_inodes={inodes}", "none")


def ramfs(at: Path) -> contextlib.AbstractContextManager[Path]:
    return _mounted_at(at, "-t", "ramfs", "none")


def bound(source: Path, at: Path) -> contextlib.AbstractContextManager[Path]:
    """A directory, or a file over a file that exists."""
    return _mounted_at(at, "--bind", source)


@contextlib.contextmanager
def _mounted_at(at: Path, *what: str | Path) -> Iterator[Path]:
    if not at.exists():
        at.mkdir(parents=True)
    _run("mount", *what, at)
    try:
        yield at
    finally:
        _run("umount", "--lazy", at)


def cut_power(root: Path) -> None:
    """Stop a mounted ext4 at once, without writing its journal or any cached data."""
    fd = os.open(root, os.O_RDONLY | os.O_DIRECTORY)
    try:
        fcntl.ioctl(fd, _FS_IOC_SHUTDOWN, struct.pack("I", _EXT4_GOING_FLAGS_NOLOGFLUSH))
    finally:
        os.close(fd)


@contextlib.contextmanager
def rebooted(image: Path) -> Iterator[Path]:
    """Mount what an ext4 image holds after `cut_power`.

    It mounts a copy. A mount namespace that another test made meanwhile keeps the stopped file
    system alive, and the kernel would hand that out again for the same device.
    """
    copy = image.with_stem(f"{image.stem}-rebooted")
    _run("cp", "--sparse=always", image, copy)
    with _mounted(copy, "mount", "-t", "ext4") as root:
        yield root


def _format(image: Path, *mkfs: str, size: int = _SIZE) -> None:
    with image.open("xb") as file:
        file.truncate(size)
    _run(*mkfs, image)


@contextlib.contextmanager
def loop_device(image: Path) -> Iterator[Path]:
    device = _run("losetup", "--find", "--show", image)
    try:
        yield Path(device)
    finally:
        _run("losetup", "--detach", device)


def device_of(root: Path) -> Path:
    """Of a mount."""
    return Path(_run("findmnt", "--noheadings", "--output", "SOURCE", root))


@contextlib.contextmanager
def _mounted(image: Path, *mount: str) -> Iterator[Path]:
    root = image.with_suffix(".mounted")
    root.mkdir()
    with contextlib.ExitStack() as undo:
        device = undo.enter_context(loop_device(image))
        _run(*mount, device, root)
        # Lazily, because a daemon may still have files open. Both then go when it ends.
        undo.callback(_run, "umount", "--lazy", root)
        yield root


def _run(*command: str | Path) -> str:
    return subprocess.check_output(command, text=True, timeout=PATIENCE).strip()

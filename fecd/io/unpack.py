"""Turns a complete, checked part into files under their names."""

import contextlib
import ctypes
import os
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from fecd.io.content import CHANGED
from fecd.io.partial import write_at
from fecd.io.sockets import LINUX
from fecd.io.tree import Tree, stamp
from fecd.text import reason
from fecd.wire.block import Part
from fecd.wire.header import Malformed
from fecd.wire.manifest import Entry, EntryType, objection, unpack_manifest

_COPY = 1 << 20
_FEW_FILES = 16
"""Up to this many are synced one by one. For more, one sync of the file system is quicker."""


class FileDelivered(NamedTuple):
    name: bytes
    size: int
    written: bool
    """False if the same file was there already."""


class FileFailed(NamedTuple):
    name: bytes
    why: str
    for_good: bool
    """False if the fault is this host's, and the data is worth keeping for another try."""


def read_manifest(data: Path, part: Part) -> list[Entry]:
    with data.open("rb") as file:
        file.seek(part.size - part.manifest_size)
        entries = unpack_manifest(file.read(part.manifest_size))
    if sum(entry.size for entry in entries) != part.size - part.manifest_size:
        raise Malformed("its manifest does not match its size")
    return entries


def refusal(entry: Entry, superseded: set[bytes]) -> str | None:
    if entry.type == EntryType.VOID:
        return f"{CHANGED}, or could not be read"
    if entry.name in superseded:
        return "a newer version was sent since; this is a replay, or the sender's clock is behind"
    return objection(entry)


def unpack(
    tree: Tree, data: Path, entries: list[Entry], superseded: set[bytes]
) -> Iterator[FileDelivered | FileFailed]:
    """Every file is on disk in full before any gets its name."""
    staged: list[tuple[Path, Entry]] = []
    offset, few = 0, len(entries) <= _FEW_FILES or not LINUX
    with data.open("r+b") as source:
        for number, entry in enumerate(entries):
            start, offset = offset, offset + entry.size
            stage = data if len(entries) == 1 else data.with_suffix(f".{number}")
            if why := refusal(entry, superseded):
                yield FileFailed(entry.name, why, for_good=True)
                continue
            try:
                if entry.type == EntryType.DIRECTORY:
                    tree.make_directory(entry)
                    continue
                if entry.type == EntryType.LINK:
                    stage = _stage_link(data.with_suffix(f".{number}"), entry)
                elif stage == data:
                    source.truncate(entry.size)
                    _finish_file(source.fileno(), entry, sync=True)
                else:
                    _stage_file(source.fileno(), start, stage, entry, sync=few)
                staged.append((stage, entry))
            except OSError as error:
                yield FileFailed(entry.name, reason(error), for_good=False)
        if not few:
            _sync_file_system(source.fileno())
    for stage, entry in staged:
        try:
            written = tree.place(stage, entry)
        except OSError as error:
            with contextlib.suppress(OSError):
                data.chmod(0o600)
            yield FileFailed(entry.name, reason(error), for_good=False)
        else:
            if entry.type == EntryType.FILE:
                yield FileDelivered(entry.name, entry.size, written)


def _stage_link(stage: Path, entry: Entry) -> Path:
    stage.unlink(missing_ok=True)
    os.symlink(entry.target, stage)
    os.utime(stage, ns=(entry.mtime_ns, entry.mtime_ns), follow_symlinks=False)
    return stage


def _stage_file(source: int, start: int, stage: Path, entry: Entry, *, sync: bool) -> None:
    stage.unlink(missing_ok=True)
    fd = os.open(stage, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    try:
        for done in range(0, entry.size, _COPY):
            size = min(_COPY, entry.size - done)
            chunk = os.pread(source, size, start + done)
            if len(chunk) != size:
                raise OSError("the partial file was cut short")
            write_at(fd, memoryview(chunk), done)
        _finish_file(fd, entry, sync=sync)
    finally:
        os.close(fd)


def _finish_file(fd: int, entry: Entry, *, sync: bool) -> None:
    stamp(fd, entry)
    if sync:
        os.fsync(fd)


def _sync_file_system(fd: int) -> None:
    if ctypes.CDLL(None, use_errno=True).syncfs(fd):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))

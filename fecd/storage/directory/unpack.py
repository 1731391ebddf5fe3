"""This module *stages* a whole part: it makes files that are checked, synced and ready for names.

A part of one plain file becomes that file. The files of any other part are copied out of it, as a
batch where that pays, and otherwise one by one.
"""

import contextlib
import os
import stat
from collections.abc import Generator, Iterable

from blake3 import blake3

from fecd.storage.directory.batch_copies import BatchCopies, Copier
from fecd.storage.directory.entries import stamp
from fecd.storage.directory.tree import StagedFile, Tree
from fecd.storage.fs import disk, packed
from fecd.storage.fs.disk import StoredDataChanged
from fecd.storage.fs.version import Version
from fecd.storage.resources import Resources
from fecd.storage.staging.whole_part import WholePart, sync_in_steps
from fecd.wire.manifest import Entry, EntryType

_NEW_FILE = os.O_RDWR | os.O_CREAT | os.O_EXCL
_FILE_COST = 16 << 10
"""Each file counts for this many bytes, which take as long to copy as a file takes to make."""


class SyncFailed(OSError):
    """A sync failed. The kernel says so once, and may then serve what never reached the disk."""


def stage_in_place(whole: WholePart) -> Generator[int, None, StagedFile]:
    """Turns the data of a part of one file into that file, by cutting off the manifest."""
    [entry] = whole.entries
    fd = os.dup(whole.file.descriptors().data)
    try:
        os.ftruncate(fd, entry.size)
        stamp(fd, entry)
        version = Version.of(os.fstat(fd))
        if version.size != entry.size:
            raise StoredDataChanged
        try:
            yield from whole.sync_and_check(fd)
        except OSError as error:
            raise SyncFailed(*error.args) from None
    finally:
        os.close(fd)
    return StagedFile(os.fsencode(whole.file.data_path), entry, version)


def is_in_place(
    tree: Tree, entry: Entry, whole: WholePart, start: int
) -> Generator[int, None, bool]:
    """Says whether the file at `start` in a part is under its name already, and is the same."""
    if entry.type != EntryType.FILE:
        return False
    there, ours = blake3(), blake3()
    chunk_size = whole.resources.limits.chunk
    directory, _, name = entry.name.rpartition(b"/")
    try:
        with (
            tree.directory(directory, create=False) as parent,
            disk.opened(name, os.O_RDONLY | disk.PLAIN, parent) as fd,
        ):
            status = os.fstat(fd)
            expected = stat.S_IFREG | entry.mode, entry.size, entry.mtime_ns
            if (status.st_mode, status.st_size, status.st_mtime_ns) != expected:
                return False
            for chunk in packed.read_back(fd, entry, chunk_size):
                there.update(chunk)
                yield len(chunk) or chunk_size
    except (OSError, StoredDataChanged):
        return False
    for piece in whole.read(start, entry.packed_size):
        ours.update(piece)
        yield len(piece)
    return there.digest() == ours.digest()


def stage_copies(
    whole: WholePart, wanted: set[int], copies: BatchCopies | None = None
) -> Generator[int, None, tuple[list[StagedFile], dict[int, OSError]]]:
    """Stages the files and links at these indexes in the manifest, and says which ones failed.

    Pass the `copies` if they were begun ahead of the delivery.
    """
    staged: dict[int, StagedFile] = {}
    errors: dict[int, OSError] = {}
    copies = copies or BatchCopies.begin(whole, sorted(wanted), Copier(whole.resources.threads))
    if copies:
        with contextlib.closing(copies):
            staged = yield from copies.hand_over(wanted)
        yield whole.size + len(staged) * _FILE_COST
    if others := wanted.difference(staged):
        yield from _stage_each(whole, others, staged, errors)
    return [staged[number] for number in sorted(staged)], errors


def _stage_each(
    whole: WholePart, wanted: set[int], staged: dict[int, StagedFile], errors: dict[int, OSError]
) -> Generator[int, None, None]:
    offset = 0
    stem = os.fsencode(whole.file.data_path.with_suffix(""))
    data = os.dup(whole.file.descriptors().data)
    try:
        at_once = disk.better_synced_at_once(data, len(wanted))
        for number, entry in enumerate(whole.entries):
            offset += entry.packed_size
            if number not in wanted:
                continue
            path = b"%s.%d" % (stem, number)
            try:
                if entry.type == EntryType.LINK:
                    version = stage_link(path, entry)
                elif entry.holes:
                    version = yield from _stage_sparse(path, entry, whole)
                else:
                    version = _stage_file(path, entry, whole, offset - entry.size, sync=not at_once)
                staged[number] = StagedFile(path, entry, version)
            except FileNotFoundError:
                raise StoredDataChanged from None
            except OSError as error:
                errors[number] = error
                disk.remove(path)
            yield entry.packed_size + _FILE_COST
        if at_once:
            disk.sync_file_system(data)
    finally:
        os.close(data)


def stage_link(path: bytes, entry: Entry) -> Version:
    disk.remove(path)
    os.symlink(entry.target, path)
    os.utime(path, ns=(entry.mtime_ns, entry.mtime_ns), follow_symlinks=False)
    version = Version.of(os.lstat(path))
    if os.readlink(path) != entry.target:
        raise StoredDataChanged
    return version


def _stage_file(path: bytes, entry: Entry, whole: WholePart, start: int, *, sync: bool) -> Version:
    """Copies a file and reads it back, since a change before its final mtime leaves no trace."""
    chunk_size = whole.resources.limits.chunk
    fd = _create(path)
    try:
        written, found = blake3(), blake3()
        offset = 0
        for piece in whole.read(start, entry.size):
            disk.write_at(fd, piece, offset)
            written.update(piece)
            offset += len(piece)
        stamp(fd, entry)
        version = Version.of(os.fstat(fd))
        if sync:
            disk.sync(fd)
        for offset in range(0, entry.size, chunk_size):
            found.update(os.pread(fd, min(chunk_size, entry.size - offset), offset))
    finally:
        os.close(fd)
    if version.size != entry.size or found.digest() != written.digest():
        raise StoredDataChanged
    return version


def _stage_sparse(path: bytes, entry: Entry, whole: WholePart) -> Generator[int, None, Version]:
    fd = _create(path)
    try:
        data = whole.read(0, entry.packed_size)
        return (yield from fill_in_steps(fd, entry, data, whole.resources))
    except BaseException:
        disk.remove(path)
        raise
    finally:
        os.close(fd)


def fill_in_steps(
    fd: int, entry: Entry, data: Iterable[memoryview], resources: Resources
) -> Generator[int, None, Version]:
    """Fills an empty file, syncs it and reads it back. Yields the bytes done in each step."""
    written, found = blake3(), blake3()
    chunk_size = resources.limits.chunk
    for piece in packed.write(fd, entry, data):
        written.update(piece)
        yield len(piece)
    stamp(fd, entry)
    version = Version.of(os.fstat(fd))
    yield from sync_in_steps(fd, entry.packed_size, resources)
    for chunk in packed.read_back(fd, entry, chunk_size):
        found.update(chunk)
        yield len(chunk) or chunk_size
    if found.digest() != written.digest():
        raise StoredDataChanged
    return version


def _create(path: bytes) -> int:
    try:
        return os.open(path, _NEW_FILE, 0o600)
    except FileExistsError:
        os.unlink(path)
        return os.open(path, _NEW_FILE, 0o600)

"""This module checks candidates against the index, and has the store's publisher name them.

So a mirror's files get their journal entries, events and hooks as any other file does.
"""

import contextlib
import errno
import os
from collections.abc import Generator, Iterator

from fecd.mirror.digests import read_digest
from fecd.mirror.index import DIRECTORIES, IndexRecord, RecordType, home_of
from fecd.mirror.receiving.differences import Differences
from fecd.mirror.receiving.gathering import Gatherer, UncheckedCopy
from fecd.mirror.receiving.parcels import Parcels
from fecd.mirror.receiving.pruning import Pruner
from fecd.mirror.receiving.site import Site
from fecd.paths import parent_of
from fecd.storage.directory.entries import stamp
from fecd.storage.directory.other_mount import COPIES_AT_ONCE, OtherMountCopy
from fecd.storage.directory.tree import StagedFile
from fecd.storage.directory.unpack import stage_link
from fecd.storage.fs import disk
from fecd.storage.fs.disk import StoredDataChanged
from fecd.storage.fs.state_directory import state_directory
from fecd.storage.fs.version import Version
from fecd.storage.results import EntryPlaced, FileDelivered, FileFailed
from fecd.storage.staging.whole_part import sync_in_steps
from fecd.storage.staging.work import Task

_BATCH = 1024
"""This many files share one sync, as they do in a part."""


class Placer:
    """A placer makes what a tree lacks, during one pass of its replica."""

    def __init__(
        self,
        site: Site,
        differences: Differences,
        gatherer: Gatherer,
        pruner: Pruner,
        parcels: Parcels,
        content: bytes,
    ) -> None:
        """The files count as those of this `content`, which names their signer."""
        self._site = site
        self._differences, self._gatherer, self._pruner = differences, gatherer, pruner
        self._parcels = parcels
        self._content = content
        self._candidates: dict[bytes, UncheckedCopy] = {}
        """These are being placed, by the names that they are to get."""
        self.mismatched = False
        """True if a parcel did not have the digest that it was named after."""

    def place(self) -> Task:
        """Makes the directories, the links, and the files whose bytes are here."""
        candidates = yield from self._gatherer.gather(self._parcels)
        others, self._gatherer.others = sorted(self._gatherer.others), []
        for record in others:
            yield self._site.tree.resources.limits.page
            if not self._site.may_change(record):
                self._differences.postponed.add(home_of(record))
            elif record.type in DIRECTORIES:
                self._make_directory(record)
            else:
                candidates.append(UncheckedCopy(self._parcels.new_copy(), record))
        for first in range(0, len(candidates), _BATCH):
            staged = yield from self._stage(candidates[first : first + _BATCH])
            elsewhere = self._publish(staged)
            yield from self._copy_to_other_mounts(elsewhere)

    def _make_directory(self, record: IndexRecord) -> None:
        try:
            self._site.tree.make_directory(record.entry)
        except OSError as error:
            self._site.fail(record.name, error)
        else:
            self._differences.note_placed(record)
            self._differences.unsynced.add(record.name)
            self._differences.doubted.add(record.name)  # Another name may lead to it too.

    def _stage(self, candidates: list[UncheckedCopy]) -> Generator[int, None, list[StagedFile]]:
        """Returns the candidates that are right, stamped and durable."""
        parcels, staged = self._parcels, []
        at_once = disk.better_synced_at_once(parcels.fd, len(candidates))
        self._candidates = {each.record.name: each for each in candidates}
        for name, record in candidates:
            path = parcels.path_of(name)
            try:
                if record.type == RecordType.LINK:
                    version = stage_link(path, record.entry)
                else:
                    version = yield from self._check(path, record, sync=not at_once)
                staged.append(StagedFile(path, record.entry, version))
            except (StoredDataChanged, FileNotFoundError):
                self.mismatched |= name in parcels.files.values()
                self._discard(UncheckedCopy(name, record))
            except OSError as error:
                self._site.fail(record.name, error)
                self._discard(UncheckedCopy(name, record))
        try:
            if at_once:
                disk.sync_file_system(parcels.fd)
        except OSError:  # What the page cache shows may never reach the disk.
            parcels.remove(*(candidate.name for candidate in candidates))
            raise
        return staged

    def _check(
        self, path: bytes, record: IndexRecord, *, sync: bool
    ) -> Generator[int, None, Version]:
        resources = self._site.tree.resources
        with disk.opened(path, os.O_RDONLY | disk.PLAIN) as fd:
            stamp(fd, record.entry)
            version = Version.of(os.fstat(fd))
            if sync:
                yield from sync_in_steps(fd, record.size, resources)
            if (yield from read_digest(fd, resources.limits.chunk)) != record.detail:
                raise StoredDataChanged
        return version

    def _discard(self, candidate: UncheckedCopy) -> None:
        self._parcels.remove(candidate.name)
        self._gatherer.reject(candidate.record)

    def _publish(self, staged: list[StagedFile]) -> list[StagedFile]:
        """Names the files, and returns those whose names lie on another mount."""
        site, elsewhere = self._site, []
        free = [one for one in staged if self._is_free(self._candidates[one.entry.name].record)]
        by_name = {one.entry.name: one for one in free}
        with site.tree.directory(b"") as root:  # No error may come between a name and its outcome.
            for outcome in site.publisher.publish(self._content, free):
                if isinstance(outcome, FileFailed) and outcome.errno == errno.EXDEV:
                    elsewhere.append(by_name.pop(outcome.name))
                elif isinstance(outcome, FileFailed):
                    site.failures[by_name.pop(outcome.name).entry.name] = outcome
                else:
                    site.outcomes.append(outcome)
                    if isinstance(outcome, FileDelivered | EntryPlaced):
                        self._note_placed(by_name.pop(outcome.name), root)
        for name in by_name:
            site.fail(name, OSError(disk.KEEPS_CHANGING))
        return elsewhere

    def _is_free(self, record: IndexRecord) -> bool:
        if self._site.may_change(record):
            return self._pruner.make_way(record.name)
        self._differences.postponed.add(home_of(record))
        return False

    def _note_placed(self, staged: StagedFile, root: int) -> None:
        """A file that is not as it was staged has been touched since, and is compared again."""
        (name, record), status = self._candidates[staged.entry.name], None
        with contextlib.suppress(OSError):
            status = os.stat(record.name, dir_fd=root, follow_symlinks=False)
        if status is None or Version.of(status)[:3] != staged.version[:3]:
            status = None
            self._differences.doubted.add(parent_of(record.name))
        self._differences.note_placed(record, status)
        if record.type == RecordType.FILE:
            self._gatherer.note_placed(record)
        (self._parcels.remove if staged.copy else self._parcels.note_gone)(name)

    def _copy_to_other_mounts(self, elsewhere: list[StagedFile]) -> Task:
        tree = self._site.tree
        copier = OtherMountCopy(tree, state_directory(tree.root), (one.entry for one in elsewhere))
        with contextlib.closing(copier):
            for first in range(0, len(elsewhere), COPIES_AT_ONCE):
                copies = []
                for one in elsewhere[first : first + COPIES_AT_ONCE]:
                    try:
                        copies.append((yield from copier.copy(one, self._bytes_of(one))))
                    except StoredDataChanged:
                        self._site.fail(one.entry.name, OSError(disk.KEEPS_CHANGING))
                    except OSError as error:
                        self._site.fail(one.entry.name, error)
                self._publish(copies)
                copier.release()

    def _bytes_of(self, staged: StagedFile) -> Iterator[memoryview]:
        with disk.opened(staged.path, os.O_RDONLY | disk.PLAIN) as fd:
            for data in self._parcels.read(fd, 0, staged.entry.size):
                yield memoryview(data)
            if Version.of(os.fstat(fd))[:3] != staged.version[:3]:
                raise StoredDataChanged

"""This module turns what hosts want into the items of one round.

A file's parcel is read straight from the source, under another name. So is a *patch*, which is a
large file that is sent as if it were sparse, with holes for the chunks that nobody wants.
"""

import contextlib
import itertools
import os
from collections.abc import Callable, Collection, Iterable, Iterator

import numpy as np

from fecd.mirror import wants as subjects
from fecd.mirror.index import RecordType, pack_list
from fecd.mirror.recipes import FileChunk, chunks_of, pack_recipe
from fecd.mirror.sending.snapshot import Snapshot
from fecd.mirror.wants import Wants, among
from fecd.storage.fs import disk
from fecd.storage.fs.scratch import ScratchFile
from fecd.storage.fs.version import Version
from fecd.storage.source.scan import Item, is_same_version
from fecd.wire.block import digest_of
from fecd.wire.holes import HoleMap
from fecd.wire.manifest import Entry, EntryType
from fecd.wire.mirror import NOTES, WARNING, parcel_name, tree_id

_NOTES_BYTES = 8 << 20
"""A parcel of notes ends after this many bytes, since a host reads each one whole."""
_MOST_FILES = 1 << 15
"""A round on request has at most this many files, for which the sender needs about 50 MiB."""
_READ = 1 << 20
"""A file is cut into chunks this many bytes at a time."""
_MODE = 0o600
"""A parcel is private until a host gives it its name and mode."""


class RoundLoad:
    """A load is what one round carries. Close it when that round is over."""

    def __init__(self, tree: bytes) -> None:
        self._tree = tree
        self._scratch: list[ScratchFile] = []
        self.parcels = [Item(b"", WARNING, Version(0, 0, 0, 0))]
        self.shown = list(self.parcels)
        """These are the same items as the user knows them. Those that are no files are void."""
        self.doubted: list[bytes] = []
        """These files were left out, since they are not as the snapshot says."""

    def add_notes(self, notes: Iterable[bytes]) -> None:
        group: list[bytes] = []
        size = 0
        for note in notes:
            group.append(note)
            if (size := size + len(note)) >= _NOTES_BYTES:
                self._add_scratch(pack_list(group))
                group, size = [], 0
        if group:
            self._add_scratch(pack_list(group))

    def _add_scratch(self, raw: bytes) -> None:
        self._scratch.append(scratch := ScratchFile())
        scratch.write(0, memoryview(raw))
        name = parcel_name(self._tree, digest_of(raw), NOTES)
        version = Version.of(os.stat(scratch.path))
        self.parcels.append(
            Item(scratch.path, Entry(EntryType.FILE, _MODE, 0, len(raw), name), version)
        )
        self.shown.append(Item(scratch.path, Entry(EntryType.VOID, 0, 0, 0, b"index"), version))

    def add_file(self, item: Item, digest: bytes, holes: HoleMap | None = None) -> None:
        suffix = b".patch-" + digest_of(holes.raw)[:4].hex().encode() if holes else b""
        name = parcel_name(self._tree, digest, suffix)
        entry = Entry(EntryType.FILE, _MODE, 0, item.entry.size, name, holes=holes)
        self.parcels.append(Item(item.path, entry, item.version))
        self.shown.append(item)

    def close(self) -> None:
        for scratch in self._scratch:
            scratch.close()


class Packer:
    """A packer makes the load of each round.

    Its methods block on the disk, and raise OSError if no temporary file can be written.
    """

    def __init__(self, stopped: Callable[[], bool]) -> None:
        self._stopped = stopped
        self._recipes: dict[bytes, list[FileChunk]] = {}
        """These are the chunks of the files that the latest round with any was about."""

    def pack_wanted(self, snapshot: Snapshot, wants: Wants, likely: Iterable[bytes]) -> RoundLoad:
        """A host that wants the top is also sent the pages that it is `likely` to want next."""
        records, load = snapshot.records, RoundLoad(tree_id(snapshot.top.name))
        notes = [snapshot.pages[at] for at in among(wants, subjects.PAGES, len(snapshot.pages))]
        if subjects.TOP in wants:
            notes = [snapshot.top.pack(), *dict.fromkeys([*notes, *likely])]
        whole = _each_once(snapshot, among(wants, subjects.FILES, len(records))[:_MOST_FILES])
        described = set(among(wants, subjects.RECIPES, len(records)))
        patched = {subject - subjects.CHUNKS for subject in wants if subject >= subjects.CHUNKS}
        earlier, recipes, patches = self._recipes, {}, []
        for number in sorted(each for each in described | patched if each < len(records)):
            record, digest = records[number], records[number].detail
            if digest in whole or not record.entry.large:
                continue
            item = snapshot.item(number)
            if not (chunks := earlier.get(digest) or self._cut(item)):
                load.doubted.append(record.name)
                continue
            recipes[digest] = chunks
            if number in described:
                notes.append(pack_recipe(digest, chunks))
            if chosen := among(wants, subjects.CHUNKS + number, len(chunks)):
                patches.append((item, digest, _map_of(item, [chunks[at] for at in chosen])))
        self._recipes = recipes or earlier
        load.add_notes(notes)
        for digest, number in whole.items():
            load.add_file(snapshot.item(number), digest)
        for patch in patches:
            load.add_file(*patch)
        return load

    def pack_changes(
        self,
        snapshot: Snapshot,
        before: Snapshot | None,
        *,
        left_out: Collection[bytes] = (),
        start: bytes = b"",
    ) -> RoundLoad:
        """Packs what a host lacks that has the version `before` but for the files `left_out`.

        The files begin with the one named `start`, and go round.
        """
        earlier = before.records if before else []
        had = {record.detail for record in earlier}
        had -= {record.detail for record in earlier if record.name in left_out}
        new = [number for number in snapshot.files if snapshot.records[number].detail not in had]
        load, whole = RoundLoad(tree_id(snapshot.top.name)), _each_once(snapshot, new)
        load.add_notes([snapshot.top.pack(), *new_pages(snapshot, before)])
        files = [(snapshot.item(number), digest) for digest, number in whole.items()]
        first = next((at for at, (item, _) in enumerate(files) if item.entry.name == start), 0)
        for item, digest in files[first:] + files[:first]:
            load.add_file(item, digest)
        return load

    def _cut(self, item: Item) -> list[FileChunk]:
        """Returns no chunks if the file has changed, or cannot be read."""
        with contextlib.suppress(OSError), disk.opened(item.path, os.O_RDONLY | disk.PLAIN) as fd:
            size = item.entry.size
            offsets = itertools.takewhile(lambda _: not self._stopped(), range(0, size, _READ))
            chunks = list(
                chunks_of((os.pread(fd, min(_READ, size - at), at) for at in offsets), size)
            )
            same = is_same_version(item.version, Version.of(os.fstat(fd)), item.path)
            return chunks if same and not self._stopped() else []
        return []


def new_pages(snapshot: Snapshot, before: Snapshot | None) -> Iterator[bytes]:
    had = set(before.top.pages) if before else set()
    pages = zip(snapshot.top.pages, snapshot.pages, strict=True)
    return (page for digest, page in pages if digest not in had)


def _each_once(snapshot: Snapshot, numbers: Iterable[int]) -> dict[bytes, int]:
    """Returns one of these records for each digest, with the small files first to share parts."""
    records = snapshot.records
    files = [at for at in numbers if records[at].type == RecordType.FILE and records[at].size]
    return {records[at].detail: at for at in sorted(files, key=lambda at: records[at].entry.large)}


def _map_of(item: Item, chunks: list[FileChunk]) -> HoleMap:
    edges = [edge for chunk in chunks for edge in (chunk.offset, chunk.offset + chunk.size)]
    places, counts = np.unique(edges, return_counts=True)
    return HoleMap.of(item.entry.size, places[counts == 1])

"""A host holds as much of a tree's index as it has been sent, and keeps it for the next version."""

from collections.abc import Container, Iterator

from fecd.mirror import wants
from fecd.mirror.index import DIRECTORIES, IndexRecord, Top, unpack_page
from fecd.paths import parent_of
from fecd.wire.block import digest_of
from fecd.wire.header import Malformed
from fecd.wire.mirror import tree_id


class HeldIndex:
    """This is as much of a tree's index as a host has.

    A note counts only if the version's digest leads to it, so it may come from anywhere.
    """

    def __init__(self, tree: bytes) -> None:
        self._tree = tree
        self.notes: dict[bytes, bytes] = {}
        self.top: Top | None = None
        """This is None while the top of the latest version is lacking."""
        self._pages: dict[bytes, list[IndexRecord]] = {}
        self._children: dict[bytes, dict[bytes, IndexRecord]] = {}
        self.whole = False

    def add(self, note: bytes) -> None:
        self.notes[digest_of(note)] = note

    def take_up(self, version: bytes) -> set[bytes]:
        """Goes over to a version, and returns the directories whose records may have changed.

        Raises Malformed if its sender has made a bad index.
        """
        self.top, self.whole = None, False
        if version not in self.notes:
            return set()
        top = Top.unpack(self.notes[version])
        if tree_id(top.name) != self._tree:
            raise Malformed("the index is that of another tree")
        held = self.notes.keys() & top.pages
        unread = sorted(held - self._pages.keys())
        new = {page: unpack_page(self.notes[page], top.name) for page in unread}
        gone = [record for page in self._pages.keys() - held for record in self._pages.pop(page)]
        come = [record for records in new.values() for record in records]
        for record in gone:
            self._children.get(parent_of(record.name), {}).pop(record.name, None)
        for record in come:
            self._children.setdefault(parent_of(record.name), {})[record.name] = record
        self._children = {name: records for name, records in self._children.items() if records}
        self._pages |= new
        self.notes = {digest: self.notes[digest] for digest in (version, *sorted(held))}
        self.top, self.whole = top, held.issuperset(top.pages)
        changed = set(gone).symmetric_difference(come) if gone else come
        directories = {record.name for record in changed if record.type in DIRECTORIES}
        return directories.union([parent_of(record.name) for record in changed]) - {b""}

    def record(self, name: bytes) -> IndexRecord | None:
        return self.children(parent_of(name)).get(name)

    def children(self, directory: bytes) -> dict[bytes, IndexRecord]:
        return self._children.get(directory, {})

    def is_directory(self, name: bytes) -> bool:
        record = self.record(name)
        return record.type in DIRECTORIES if record else name in self._children

    def may_be_empty(self, name: bytes) -> bool:
        """Says whether a name is listed with nothing in it, or may be on a page that is lacking."""
        return not self.whole or (self.record(name) is not None and not self.children(name))

    def directories(self) -> set[bytes]:
        records = (record for page in self._pages.values() for record in page)
        own = {record.name for record in records if record.type in DIRECTORIES}
        return own.union(self._children) - {b""}

    def lacking(self) -> dict[int, list[int]]:
        """Returns what to ask for to make the index whole."""
        if self.top is None:
            return {wants.TOP: [0]}
        pages = enumerate(self.top.pages)
        return {wants.PAGES: [number for number, page in pages if page not in self._pages]}

    def numbered(self, names: Container[bytes]) -> Iterator[tuple[int, IndexRecord]]:
        """Yields the records of these names with their numbers. The index must be whole."""
        assert self.top is not None
        records = (record for page in self.top.pages for record in self._pages[page])
        return ((number, each) for number, each in enumerate(records) if each.name in names)

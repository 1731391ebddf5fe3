"""Files and directories in memory, each with what the disk has of it beside what programs see.

The disk gets only what POSIX promises: a file's data when the file is synced, and a name when its
directory is. A sync that fails loses its pages for good but leaves them readable, as Linux does.
"""

import random
import stat
from collections.abc import Iterator
from dataclasses import dataclass, field

PAGE = 512


def pages_of(offset: int, size: int) -> range:
    return range(offset // PAGE, -(-(offset + size) // PAGE))


@dataclass(eq=False)
class Node:
    inode: int
    mode: int
    mtime_ns: int
    ctime_ns: int
    data: bytearray = field(default_factory=bytearray)
    """A file's bytes, or a link's target."""
    durable_data: bytes = b""
    dirty: set[int] = field(default_factory=set)
    pages: set[int] = field(default_factory=set)
    """Those that have been written, and so take room."""
    write_error: bool = False
    """For the next sync to report."""
    entries: dict[bytes, "Node"] = field(default_factory=dict)
    durable_entries: dict[bytes, "Node"] = field(default_factory=dict)
    attributes: dict[str, bytes] = field(default_factory=dict)
    locked_by: object = None
    removed: bool = False

    @property
    def is_directory(self) -> bool:
        return stat.S_ISDIR(self.mode)

    def write(self, offset: int, data: bytes) -> None:
        if offset > len(self.data):
            self.resize(offset)
        self.data[offset : offset + len(data)] = data
        self.dirty.update(pages_of(offset, len(data)))
        self.pages.update(pages_of(offset, len(data)))

    def resize(self, size: int) -> None:
        self.dirty.update(range(len(self.data) // PAGE, -(-size // PAGE)))
        self.pages.intersection_update(pages_of(0, size))
        self.data[size:] = b""
        self.data += bytes(size - len(self.data))

    def _written_out(self, pages: set[int]) -> bytes:
        size = len(self.data)
        disk = bytearray(self.durable_data[:size].ljust(size, b"\0"))
        for page in pages:
            disk[page * PAGE : (page + 1) * PAGE] = self.data[page * PAGE : (page + 1) * PAGE]
        return bytes(disk)

    def sync(self) -> None:
        self.durable_data, self.dirty = self._written_out(self.dirty), set()
        self.durable_entries = dict(self.entries)

    def fail_to_sync(self) -> None:
        self.write_error, self.dirty = self.write_error or bool(self.dirty), set()

    def drop_clean_pages(self) -> None:
        if stat.S_ISREG(self.mode):
            self.data = bytearray(self._written_out(self.dirty))

    def walk(self, path: bytes = b"") -> Iterator[tuple[bytes, "Node"]]:
        """Everything below it."""
        for name, node in sorted(self.entries.items()):
            yield path + name, node
            yield from node.walk(path + name + b"/")

    def find(self, path: bytes, *, durable: bool = False) -> "Node | None":
        node: Node | None = self
        for name in filter(None, path.split(b"/")):
            node = node and (node.durable_entries if durable else node.entries).get(name)
        return node

    def parent_of(self, path: bytes) -> "Node | None":
        return self.find(path.rpartition(b"/")[0])

    def cut_power(self, chance: random.Random, kept: float) -> None:
        """Of all that is not synced below it, each piece survives with the chance `kept`."""
        latest = {node: path for path, node in self.walk()}
        self._choose_names(chance, kept)
        survivors = list(self.walk())
        renamed = {node for path, node in survivors if latest.get(node) == path}
        for path, node in survivors:  # a rename is atomic, so no file ends up with both names
            if node in renamed and latest[node] != path and (parent := self.parent_of(path)):
                del parent.entries[path.rpartition(b"/")[2]]
        present = [self, *(node for _, node in self.walk())]
        for node in present:
            if not stat.S_ISLNK(node.mode):
                pages = {page for page in sorted(node.dirty) if chance.random() < kept}
                grown = chance.random() < kept
                node.data = bytearray(node._written_out(pages) if grown else node.durable_data)
            node.durable_data, node.durable_entries = bytes(node.data), dict(node.entries)
            node.dirty, node.write_error, node.removed = set(), False, False

    def _choose_names(self, chance: random.Random, kept: float) -> None:
        chosen = {}
        for name in sorted({*self.entries, *self.durable_entries}):
            source = self.entries if chance.random() < kept else self.durable_entries
            if node := source.get(name):
                chosen[name] = node
        self.entries = chosen
        for node in chosen.values():
            node._choose_names(chance, kept)

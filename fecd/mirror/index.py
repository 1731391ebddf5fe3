"""An index lists a tree. It is a *top*, which has the digests of *pages* of *records*.

A page ends after a name that hashes to a certain value, so a change disturbs only its own page.
The digest of the top is the tree's version. The top, the pages and the recipes are *notes*, which
travel together in parcels. Each starts with a letter that says what it is.
"""

import os
import re
import struct
import zlib
from collections.abc import Iterable, Iterator
from enum import IntEnum
from typing import NamedTuple, Self

from fecd.paths import parent_of
from fecd.storage.source.exclusion import Exclusion
from fecd.wire.block import DIGEST_SIZE
from fecd.wire.header import Malformed
from fecd.wire.manifest import Entry, EntryType, objection

_TOP, _PAGE = b"T", b"P"
_RECORD = struct.Struct("<BHqQHH")
_LENGTH = struct.Struct("<I")
_USUAL_PAGE = 128
"""A page has this many records on average. It then weighs as much as the top of 40,000 files."""
_LONGEST_PAGE = 1024
"""A page has at most this many records, whatever their names."""
_LARGEST_FILE = (1 << 63) - 1
"""No file system has a file of more bytes."""


class RecordType(IntEnum):
    """A type says what a name is. The first three have the numbers of their `EntryType`."""

    FILE = 0
    DIRECTORY = 1
    LINK = 2
    UNKNOWN = 3
    """The sender cannot say what this is, so hosts leave it and all below it as they have it."""
    PARTIAL = 4
    """This directory may have more than the index shows, so hosts delete nothing in it."""


_TYPES = list(RecordType)
_AS_ENTRY = [*list(EntryType)[:4], EntryType.DIRECTORY]
DIRECTORIES = RecordType.DIRECTORY, RecordType.PARTIAL


class IndexRecord(NamedTuple):
    """A record describes one name of the tree."""

    name: bytes
    """This starts with the tree's own name, as it does under `--out`."""
    type: RecordType
    mode: int = 0
    mtime_ns: int = 0
    size: int = 0
    detail: bytes = b""
    """This is a file's digest, or a link's target."""

    @classmethod
    def of(cls, entry: Entry, digest: bytes = b"") -> Self:
        kind, detail = _TYPES[entry.type], digest or entry.target
        return cls(entry.name, kind, entry.mode, entry.mtime_ns, entry.size, detail)

    @property
    def entry(self) -> Entry:
        name, kind, mode, mtime_ns, size, detail = self
        target = detail if kind == RecordType.LINK else b""
        return Entry(_AS_ENTRY[kind], mode, mtime_ns, size, name, target)


def home_of(record: IndexRecord) -> bytes:
    """Returns the directory that a record is in, or that it is."""
    return record.name if record.type in DIRECTORIES else parent_of(record.name)


def pack_pages(records: Iterable[IndexRecord]) -> Iterator[bytes]:
    page = [_PAGE]
    for name, kind, mode, mtime_ns, size, detail in records:
        fixed = _RECORD.pack(kind, mode, mtime_ns, size, len(name), len(detail))
        page.append(fixed + name + detail)
        if zlib.crc32(name) % _USUAL_PAGE == 0 or len(page) > _LONGEST_PAGE:
            yield b"".join(page)
            page = [_PAGE]
    if len(page) > 1:
        yield b"".join(page)


def unpack_page(raw: bytes, tree: bytes) -> list[IndexRecord]:
    """Raises Malformed unless each record is one that may be written in the tree of this name."""
    if not raw.startswith(_PAGE):
        raise Malformed("a page of the index is something else")
    records, at, inside = [], len(_PAGE), tree + b"/"
    while at < len(raw):
        if (name_at := at + _RECORD.size) > len(raw):
            raise Malformed("a page of the index is cut short")
        kind, mode, mtime_ns, size, name_size, detail_size = _RECORD.unpack_from(raw, at)
        detail_at = name_at + name_size
        at = detail_at + detail_size
        is_file = kind == RecordType.FILE
        sized = detail_size == DIGEST_SIZE and size <= _LARGEST_FILE if is_file else not size
        if at > len(raw) or kind >= len(_TYPES) or mode > 0o777 or not sized:
            raise Malformed("the index has an impossible record")
        name = raw[name_at:detail_at]
        record = IndexRecord(name, _TYPES[kind], mode, mtime_ns, size, raw[detail_at:at])
        is_root = name == tree and kind in DIRECTORIES
        if objection(record.entry) or not (is_root or name.startswith(inside)):
            raise Malformed("the index has a name or a link that leads out of its tree")
        records.append(record)
    return records


class Top(NamedTuple):
    """The top heads an index. It names the pages, and what a host must know before it deletes."""

    name: bytes
    exclude: tuple[str, ...]
    """The sender leaves out the names that match these, so hosts keep theirs."""
    mounts: tuple[bytes, ...]
    """These directories are mount points at the source."""
    pages: tuple[bytes, ...]

    def pack(self) -> bytes:
        lists = pack_list(map(os.fsencode, self.exclude)), pack_list(self.mounts)
        return _TOP + pack_list([self.name, *lists, b"".join(self.pages)])

    @classmethod
    def unpack(cls, raw: bytes) -> Self:
        fields = unpack_list(raw[len(_TOP) :])
        if not raw.startswith(_TOP) or len(fields) != len(cls._fields):
            raise Malformed("the top of the index is something else")
        name, exclude, mounts, digests = fields
        plain = b"/" not in name and not objection(IndexRecord(name, RecordType.DIRECTORY).entry)
        if not (plain and digests) or len(digests) % DIGEST_SIZE:
            raise Malformed("the top of the index has impossible fields")
        pages = tuple(digests[at : at + DIGEST_SIZE] for at in range(0, len(digests), DIGEST_SIZE))
        patterns = tuple(map(os.fsdecode, unpack_list(exclude)))
        try:
            Exclusion(patterns)
        except (re.error, RecursionError):
            raise Malformed("the index has an impossible pattern") from None
        return cls(name, patterns, tuple(unpack_list(mounts)), pages)


def pack_list(items: Iterable[bytes]) -> bytes:
    return b"".join([_LENGTH.pack(len(item)) + item for item in items])


def unpack_list(raw: bytes) -> list[bytes]:
    items, at = [], 0
    while at < len(raw):
        start = at + _LENGTH.size
        if start > len(raw) or (at := start + _LENGTH.unpack_from(raw, at)[0]) > len(raw):
            raise Malformed("a list is cut short")
        items.append(raw[start:at])
    return items

"""Both ends remember each file's digest for as long as its inode, size and times stay the same."""

import contextlib
import itertools
import os
import struct
import sys
from collections import defaultdict
from collections.abc import Container, Generator

from blake3 import blake3

from fecd.mirror.index import pack_list, unpack_list
from fecd.storage.fs import disk
from fecd.storage.fs.version import Version
from fecd.storage.source.scan import is_same_version
from fecd.wire.block import DIGEST_SIZE

_FULL_CHECK_NS = 7 * 86400 * 10**9
"""Every file is read again within about a week, since a disk can spoil one and leave no trace."""
_KNOWN = struct.Struct(f"<QQqq{DIGEST_SIZE}s")
_FILE_COST = 16 << 10
"""Opening a file counts for this many bytes of work, which take about as long to read."""


def read_digest(fd: int, chunk_size: int, most: int = sys.maxsize) -> Generator[int, None, bytes]:
    """Returns the digest of a file, or of its first `most` bytes. Yields the work on the way."""
    digest = blake3()
    for chunk in disk.chunks(fd, chunk_size):
        digest.update(chunk[:most])
        yield len(chunk) + _FILE_COST
        if (most := most - len(chunk)) <= 0:
            break
    return digest.digest()


class Digests:
    """This remembers the digests of a tree's files, in the order in which those were read."""

    def __init__(self, directory: bytes, now_ns: int) -> None:
        """The files lie on the file system of this `directory`."""
        self._any_path = os.path.join(directory, b"file")
        self._known: dict[bytes, tuple[Version, bytes]] = {}
        self._expired_ns = now_ns
        self.unsaved = False
        """True if a file has been read since the digests were last packed."""

    def get(self, name: bytes, version: Version) -> bytes | None:
        known = self._known.get(name)
        return known[1] if known and is_same_version(known[0], version, self._any_path) else None

    def put(self, name: bytes, version: Version, digest: bytes) -> None:
        self._known.pop(name, None)
        self._known[name] = version, digest
        self.unsaved = True

    def forget(self, name: bytes) -> None:
        self._known.pop(name, None)

    def names_with(self, digests: Container[bytes]) -> dict[bytes, list[bytes]]:
        """Returns the names that had each of these digests when they were last read."""
        names = defaultdict(list)
        for name, (_, digest) in self._known.items():
            if digest in digests:
                names[digest].append(name)
        return names

    def expire(self, now_ns: int) -> None:
        """Forgets the oldest digests, in proportion to the time that has passed."""
        due = len(self._known) * (now_ns - self._expired_ns) // _FULL_CHECK_NS
        if due or not self._known:
            self._expired_ns = now_ns
        for name in list(itertools.islice(self._known, min(max(due, 0), len(self._known)))):
            del self._known[name]

    def pack(self) -> bytes:
        self.unsaved = False
        packed = [self._expired_ns.to_bytes(8, "little")]
        for name, (version, digest) in self._known.items():
            with contextlib.suppress(struct.error):  # Its time is beyond 64 bits.
                packed.append(_KNOWN.pack(*version, digest) + name)
        return pack_list(packed)

    def load(self, raw: bytes) -> None:
        expired, *packed = unpack_list(raw)
        self._expired_ns = int.from_bytes(expired, "little")
        for each in packed:
            *version, digest = _KNOWN.unpack_from(each)
            self._known[each[_KNOWN.size :]] = Version(*version), digest

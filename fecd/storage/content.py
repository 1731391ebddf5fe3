"""Reads scanned files as the parts of a transfer, and notices if one changes meanwhile."""

import bisect
import itertools
import os
from collections.abc import Callable, Sequence

from blake3 import blake3

from fecd.engine.send.layout import lay_out
from fecd.storage import devices, packed
from fecd.storage.scan import Item
from fecd.text import reason
from fecd.wire.block import CONTENT_ID_SIZE
from fecd.wire.manifest import EntryType
from fecd.wire.part_ids import CHANGE_ID_SIZE, FILES_ID_SIZE, PartId
from fecd.wire.sealing import KEY_SIZE

CHANGED = "it changed while it was being sent"
VOID = f"{CHANGED}, or could not be read"
"""All that a receiver can tell."""


class FileContent:
    """A file that fails its first reading is marked void in the manifest, which follows it."""

    def __init__(
        self,
        items: list[Item],
        block_size: int,
        key: bytes | None,
        on_void: Callable[[Item, str], None],
        name: Callable[[bytes], bytes] | None = None,
    ) -> None:
        """With `name`, which makes its id of its digest, it is a shipment and keeps its order."""
        self.items = items
        entries = [item.entry for item in items]
        self.layout = lay_out(entries, block_size, in_order=name is not None)
        self.void: set[int] = set()
        self._on_void = on_void
        self._manifest_read: set[int] = set()
        self._part, self._ends = -1, [0]
        self._member, self._fd = -1, -1
        # The same files get the same id from a restarted sender, so that receivers can resume.
        digest = blake3(b"fecd 1 content %d" % block_size, key=key or bytes(KEY_SIZE))
        self.part_ids: Sequence[PartId] = [
            self._identify(part, digest.copy()) for part in range(len(self.layout.parts))
        ]
        for item in items:
            digest.update(
                item.entry.pack() + b"%d %d;" % (item.version.inode, item.version.ctime_ns)
            )
            digest.update(devices.salt(item))
        self.id = digest.digest(CONTENT_ID_SIZE)
        if name is not None:
            self.id = name(self.id)

    def _identify(self, part: int, digest: blake3) -> PartId:
        members, entries = self.layout.members[part], self.layout.entries
        for member in members:
            digest.update(self.items[member].entry.pack())
            digest.update(b"%d;" % self.items[member].version.inode)
        files = digest.digest(FILES_ID_SIZE)
        for at in members:  # a turn bit follows from the neighbours, and changes only the manifest
            digest.update(b"%d %d;" % (self.items[at].version.ctime_ns, entries[at].turn))
            digest.update(devices.salt(self.items[at]))
        return PartId(self.layout.parts[part].first, files, digest.digest(CHANGE_ID_SIZE))

    def is_unread(self, part: int) -> bool:
        """Whether some of a part has yet to be read for the first time."""
        return part not in self._manifest_read

    def make_void(self, member: int, why: str) -> None:
        if member not in self.void:
            self.void.add(member)
            self._on_void(self.items[member], why)

    def close(self) -> None:
        if self._fd >= 0:
            os.close(self._fd)
        self._member = self._fd = -1

    def read(self, part: int, offset: int, into: memoryview) -> None:
        members = self.layout.members[part]
        if part != self._part:
            sizes = (self.items[member].entry.packed_size for member in members)
            self._part, self._ends = part, list(itertools.accumulate(sizes))
        while len(into) and offset < self._ends[-1]:
            at = bisect.bisect_right(self._ends, offset)
            left = self._ends[at] - offset
            start = self.items[members[at]].entry.packed_size - left
            self._read_file(part, members[at], start, into[:left])
            offset, into = offset + left, into[left:]
        if len(into):
            into[:] = self._manifest(part)[offset - self._ends[-1] :][: len(into)]

    def _read_file(self, part: int, member: int, start: int, into: memoryview) -> None:
        item, why = self.items[member], CHANGED
        first_reading = part not in self._manifest_read
        try:
            if member != self._member:
                self.close()
                self._fd, self._member = os.open(item.path, os.O_RDONLY | os.O_NONBLOCK), member
            # Checked before reading too, in case the name now leads somewhere else altogether.
            # No data follows a void file's zeros, since it would vouch for them: see `Preview`.
            given_up = first_reading and member in self.void
            if not given_up and os.fstat(self._fd).st_ino == item.version.inode:
                done = packed.read_into(self._fd, item.entry, start, into)
                at_end = start + done == item.entry.packed_size
                unchanged = devices.is_unchanged(self._fd, item, at_end=at_end)
                if done == len(into) and (unchanged or not first_reading):
                    return
        except OSError as error:
            why = reason(error)
        # On a later reading the block's digest decides whether the bytes are still the same.
        into[:] = bytes(len(into))
        if first_reading:
            self.make_void(member, why)

    def _manifest(self, part: int) -> bytes:
        self._manifest_read.add(part)
        entries = []
        for member in self.layout.members[part]:
            entry = self.layout.entries[member]
            entries.append(entry._replace(type=EntryType.VOID) if member in self.void else entry)
        return b"".join(entry.pack() for entry in entries)

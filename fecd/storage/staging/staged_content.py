"""Holds one unfinished content, whose directory has the format that proto/storage.md describes."""

import contextlib
import fcntl
import math
import os
from pathlib import Path

from fecd.engine.receive.events import SeriesInfoHeard, TransferInfo
from fecd.storage.fs import disk
from fecd.storage.fs.free_space import Room
from fecd.storage.fs.network_lock import lock_across_hosts
from fecd.storage.limits import StorageLimits
from fecd.storage.results import BlocksLost, Outcome, Trouble
from fecd.storage.staging import held_rows, packed_copies, part_ids, proofs
from fecd.storage.staging.checked_blocks import CheckedBlocks
from fecd.storage.staging.delivered_blocks import DeliveredParts
from fecd.storage.staging.delivery_record import DeliveryRecord
from fecd.storage.staging.held_rows import HeldRows
from fecd.storage.staging.part_file import COPIES, OpenParts, PartFile, records
from fecd.storage.staging.parts import Parts, Settlement
from fecd.storage.staging.series_markers import BEGUN, WAITING, SeriesMarker
from fecd.wire.block import CONTENT_ID_SIZE, Head, Part
from fecd.wire.content_kind import ContentKind
from fecd.wire.cross_layout import CrossLayout

_PART_INODES = 3
"""A new part takes up to this many inodes: its two files, and its content's directory."""


class StagedContent:
    """This joins a content's directory, its parts and what is known of its sender.

    Each attribute that changes is set by one part of the store, which its docstring names.
    """

    def __init__(
        self, directory: Path, open_parts: OpenParts, checked: CheckedBlocks, limits: StorageLimits
    ) -> None:
        self.directory = directory
        self.id = bytes.fromhex(directory.name)
        self.kind = ContentKind.of(self.id)
        self.parts = Parts(
            lambda part: PartFile(directory, part, open_parts, checked, self.lock, limits)
        )
        self.part_ids = part_ids.KnownIds(directory)
        self.rows = HeldRows(directory, self.lock)
        self.proofs = proofs.StoredProofs(directory, self.lock)
        self.packed = packed_copies.PackedCopies(directory, self.lock, limits.page)
        self.delivered = DeliveredParts()
        self.transfer = TransferInfo()
        """The store sets this to the latest transfer that has announced the content."""
        self.carried = True
        """The store clears this when no transfer carries the content."""
        self.served = False
        """The store keeps this true while a sender will send whatever this receiver asks for."""
        self.heard: SeriesInfoHeard | None = None
        """The rebuilder keeps here what a sender has last promised."""
        self.rebuilds = 0
        """The rebuilder counts here the rebuilds that are queued or under way."""
        self.marker: SeriesMarker | None = None
        """The scheduler sets this to the content's place in a watcher's series."""
        self.early = False
        """The scheduler keeps this true while a shipment waits for an earlier one."""
        self._limits = limits
        self._released_below = 0
        self._lock: int | None = None
        self._network_lock: int | None = None

    @property
    def layout(self) -> CrossLayout | None:
        return self.heard and self.heard.series_info.cross

    @property
    def transfer_id(self) -> int | None:
        """This is the latest transfer's id or, with no sender, that of the watcher that began."""
        if self.transfer.transfer is None and self.marker:
            return self.marker.transfer
        return self.transfer.transfer

    @property
    def from_earlier_run(self) -> bool:
        """True if an earlier run left the content, and no transfer has announced it since."""
        return self.transfer.transfer is None and not self.carried

    @property
    def is_assured(self) -> bool:
        """True if a sender goes on until this receiver has it all, as a carousel does."""
        return self.served or bool(self.heard and self.heard.series_info.replaces)

    @property
    def comes_again(self) -> bool:
        """True if the sender has said that it sends any of its packets more than once."""
        info = self.heard and self.heard.series_info
        return self.is_assured or bool(info and (info.repeats or info.comes_again))

    @property
    def has_only_copy(self) -> bool:
        """True for a shipment that cannot be asked for, while a complete part of it waits."""
        one_way = self.kind.is_shipment and not self.served
        return one_way and any(map(self.parts.is_ready, self.parts.files.values()))

    @property
    def stands_whole(self) -> bool:
        """True for a one-way shipment that has all arrived, so that no resend can add to it."""
        one_way = self.kind.is_shipment and not self.kind.awaits_confirmation
        return one_way and self.parts.all_arrived and not self.parts.any_given_up

    @property
    def locked(self) -> bool:
        return self._lock is not None

    @property
    def empty(self) -> bool:
        """True if the directory has nothing but the parts' ids, proofs, copies and markers."""
        bookkeeping = part_ids.FILE_NAME, proofs.SUFFIX, packed_copies.SUFFIX, BEGUN, WAITING
        try:
            return all(name.endswith(bookkeeping) for name in os.listdir(self.directory))
        except OSError:
            return False

    def room_for(self, part: Part) -> Room:
        """Returns the room that the part's missing blocks will take."""
        file = self.parts.files.get(part.first)
        blocks = file.blocks if file else 0
        return Room(max(part.size - blocks * part.block_size, 0), 0 if blocks else _PART_INODES)

    def settle(self, settlement: Settlement) -> None:
        """Settles a part, and closes the delivered files that the cross code no longer needs."""
        self.parts.settle(settlement)
        if (layout := self.layout) and self.parts.settled_below < layout.total:
            span = layout.span(layout.span_of(self.parts.settled_below))
            if span.start > self._released_below:
                self._released_below = span.start
                self.delivered.release_below(span.start)

    def note_decoded(self, generation: int) -> None:
        """Deletes the packets that were kept of a generation, unless a rebuild counts on them."""
        if not self.rebuilds:
            self.rows.discard_generation(generation)

    def recheck(self, file: PartFile) -> list[Outcome]:
        """Checks a part's blocks against their digests, and says what harm has come to them."""
        before, good = file.blocks, file.recheck()
        if len(good) < before or (self.parts.is_queued(file.part.first) and not file.complete):
            lost = sorted(set(file.part.generations).difference(good))
            return [BlocksLost(self.id, file.part.first, lost, harmed=max(0, before - len(good)))]
        if file.rewritten:
            text = f"what was stored in {self.directory.parents[1]} was removed or changed"
            return [Trouble(f"{text}; it was still open, and has been written again")]
        return []

    def record_of(self, first: int) -> DeliveryRecord | None:
        return self._read_record(self.directory / f"{first}.note")

    def remove_record(self, first: int) -> None:
        for suffix in ("note", "done"):
            disk.remove(self.directory / f"{first}.{suffix}")

    def load(self) -> list[DeliveryRecord]:
        """Finds the parts that are on disk, and returns the records of their deliveries.

        No block that it finds counts until its part has been checked.
        """
        try:
            names = sorted(os.listdir(self.directory))
        except FileNotFoundError:
            return []
        self.lock()
        self.part_ids.load()
        found = {}
        for path in (self.directory / name for name in names):
            if path.suffix == ".heads":
                self._find_part(path)
            elif path.suffix == held_rows.SUFFIX:
                self.rows.find(path)
            elif path.suffix == packed_copies.SUFFIX:
                self.packed.find(path)
            elif path.suffix in (".note", ".done") and (record := self._read_record(path)):
                found[path.stem] = record
        for record in found.values():
            self.parts.total = record.last_block.head.total
            if (file := self.parts.files.get(record.part.first)) and record.names_files:
                file.manifest = record.manifest
        return list(found.values())

    def _find_part(self, path: Path) -> None:
        with contextlib.suppress(FileNotFoundError):
            with disk.opened(path, os.O_RDONLY | disk.PLAIN) as heads:
                places = records(heads, self._limits.records_at_once)
                found = (stored.head for _, stored in places if stored)
                head = next((head for head in found if self._owns(path, head)), None)
            if head is None:
                os.unlink(path)
            else:
                self.parts.file_of(head.part, head.total).suspect = True

    def _read_record(self, path: Path) -> DeliveryRecord | None:
        record = DeliveryRecord.read(path)
        return record if record and self._owns(path, record.last_block.head) else None

    def _owns(self, path: Path, head: Head) -> bool:
        return (head.content, str(head.part.first)) == (self.id[:CONTENT_ID_SIZE], path.stem)

    def lock(self) -> None:
        """Creates the directory if need be. Raises BlockingIOError if another receiver has it."""
        if self._lock is not None:
            there = disk.version_at(self.directory)
            if there and there.inode == os.fstat(self._lock).st_ino:
                return
            self._unlock()
        disk.make_directory(self.directory)
        self._lock = os.open(self.directory, disk.DIRECTORY)
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            self._network_lock = lock_across_hosts(self.directory)
        except OSError:
            self._unlock()
            raise

    def _unlock(self) -> None:
        locks = self._network_lock, self._lock
        self._lock = self._network_lock = None
        for lock in locks:
            if lock is not None:
                os.close(lock)

    def close(self) -> None:
        for file in self.parts.files.values():
            file.close()
        self.delivered.release_below(math.inf)
        self._unlock()

    def remove(self) -> None:
        """Deletes the directory, if this receiver has locked it, and closes the content.

        The records go last, so that no crash can leave a delivered part that looks undelivered.
        """
        self.delivered.release_below(math.inf)
        self.rows.forget()
        self.packed.discard()
        if self._lock is not None:
            with contextlib.suppress(OSError):
                for name in sorted(os.listdir(self.directory), key=lambda n: n.endswith(".note")):
                    remove = disk.remove_directory if name.endswith(COPIES) else os.unlink
                    remove(self.directory / name)
                os.rmdir(self.directory)
        self.close()

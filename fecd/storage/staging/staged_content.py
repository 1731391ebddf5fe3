"""One unfinished content on disk, in the format that docs/delivery.md describes."""

import contextlib
import fcntl
import math
import os
import re
from collections import Counter
from collections.abc import Generator, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Self

from fecd.engine.receive.events import SeriesInfoHeard, TransferInfo
from fecd.storage.fs import disk
from fecd.storage.fs.free_space import Room
from fecd.storage.fs.network_lock import lock_across_hosts
from fecd.storage.limits import StorageLimits
from fecd.storage.staging import held_rows
from fecd.storage.staging.delivered_blocks import DeliveredParts
from fecd.storage.staging.delivery_record import DeliveryRecord, DeliveryStage
from fecd.storage.staging.held_rows import HeldRows
from fecd.storage.staging.part_file import COPIES, OpenParts, PartFile, records
from fecd.storage.staging.series_markers import BEGUN, WAITING, SeriesMarker
from fecd.wire.block import Head, Part
from fecd.wire.cross_layout import CrossLayout
from fecd.wire.manifest import Entry, EntryType, objection
from fecd.wire.part_ids import PART_ID_SIZE, PartId, PartIds
from fecd.wire.shipment import awaits_confirmation, token_of

_CONTENT = re.compile("[0-9a-f]{32}")
_RETRY = 0.25
"""Seconds between tries of the stuck parts, however many transfers announce the content."""
_IDS, _MOST_IDS = "parts.ids", 65536
_PART_INODES = 3
"""A content's directory, and a part's two files."""


class Settled(NamedTuple):
    """A part that needs nothing more, as far as one transfer is concerned."""

    part: Part
    whole: bool
    files: int
    transfer: int | None
    directories: list[Entry]
    void: bool = False
    """Its sender could not read some file of it."""
    left_out: bool = False
    """Some of its files were not wanted."""

    @classmethod
    def of(cls, note: DeliveryRecord) -> Self:
        entries = [entry for entry in note.entries() if not objection(entry)]
        types, files = [entry.type for entry in entries], note.files
        directories = [entry for entry in entries if entry.type == EntryType.DIRECTORY]
        if note.stage < DeliveryStage.DELIVERED:
            files = types.count(EntryType.FILE)
        whole = note.stage != DeliveryStage.REFUSED
        return cls(note.part, whole, files, note.transfer, directories, EntryType.VOID in types)


@dataclass
class Postponement:
    """Of a part whose latest write or delivery met an error that may pass."""

    part: Part
    why: str
    retry: Generator[int, None, None] | None = None
    """The next delivery, until it is due. Meanwhile the part stays queued."""
    due: float = 0.0
    between_tries: bool = False
    """True until the next delivery begins, which may be well after it is due."""
    last: bool = False
    """The next error is for good."""
    crowded: bool = False
    """The part only lacks room that other parts or hooks may yet free."""
    deferred: bool = False
    """Its sender is not asked for it again until there is room."""


class StagedContent:
    """The parts of one content: those on disk, those delivered and those given up."""

    def __init__(
        self, directory: Path, limits: StorageLimits, open_parts: OpenParts | None = None
    ) -> None:
        self.limits = limits
        self.directory = directory
        self.content = bytes.fromhex(directory.name)
        self.run = TransferInfo()
        """The latest transfer to announce it."""
        self.wanted = True
        """False once no transfer carries it."""
        self.served = False
        """True while a sender will send whatever this receiver asks for."""
        self.early = False
        """True for a shipment whose turn has not come."""
        self.invited: int | None = None
        """The part that was last asked for again, until a block of it has come."""
        self.placed: dict[int, set[bytes]] = {}
        """For each postponed delivery, the files that it has placed in this transfer."""
        self.total: int | None = None
        self.files: dict[int, PartFile] = {}
        """The unsettled parts, by their first generations, as in the next three."""
        self.settled: dict[int, Settled] = {}
        self.stuck: dict[int, Part] = {}
        """Parts that this host could not take or deliver. They wait for the next transfer."""
        self.queued: set[int] = set()
        """Complete parts that wait for delivery."""
        self.postponed: dict[int, Postponement] = {}
        self.failed_syncs: Counter[int] = Counter()
        self.rows, self.delivered = HeldRows(directory, self.lock, limits.chunk), DeliveredParts()
        self.rebuilds = 0
        """Those that are queued or under way."""
        self.heard: SeriesInfoHeard | None = None
        self.mark: SeriesMarker | None = None
        """Its place in a watcher's series."""
        self.scope = token_of(self.content) or b""
        """A shipment's token or a carousel's series, within which a part is delivered once."""
        self.ids: dict[int, PartId] = {}
        self._unsaved: list[PartId] = []
        self.compared: set[int] = set()
        """Parts that have been given what release 0.1 had left of their size."""
        self._settled_below = self._released_below = 0
        self.closed_generations, self._tried_at = 0, -math.inf
        self._open_parts = open_parts or OpenParts(limits.open_parts)
        self._lock: int | None = None
        self._network_lock: int | None = None

    @property
    def finished(self) -> bool:
        return self.total is not None and self.closed_generations >= self.total and not self.queued

    @property
    def has_all_blocks(self) -> bool:
        stored = (file.blocks for first, file in self.files.items() if first not in self.stuck)
        return self.total is not None and self.closed_generations + sum(stored) >= self.total

    @property
    def whole(self) -> bool:
        return not self.stuck and all(settled.whole for settled in self.settled.values())

    @property
    def is_assured(self) -> bool:
        """Whether a sender goes on until this receiver has it all, as a carousel does."""
        return self.served or bool(self.heard and self.heard.series_info.replaces)

    @property
    def comes_again(self) -> bool:
        """Whether its sender has said that it sends any of its packets more than once."""
        series_info = self.heard and self.heard.series_info
        return self.is_assured or bool(
            series_info and (series_info.repeats or series_info.comes_again)
        )

    @property
    def has_only_copy(self) -> bool:
        """Whether it is a one-way shipment with a complete part that waits for its turn."""
        one_way = token_of(self.content) is not None and not self.served
        return one_way and any(f.complete and self.takes(f.part) for f in self.files.values())

    @property
    def stands_whole(self) -> bool:
        """Whether it is a one-way shipment that has all arrived, so that no resend adds to it."""
        one_way = token_of(self.content) is not None and not awaits_confirmation(self.content)
        return one_way and self.has_all_blocks and not self.stuck

    def room_for(self, part: Part) -> Room:
        """What it takes to store the rest of a part."""
        blocks = self.files[part.first].blocks if part.first in self.files else 0
        rest = max(part.size - blocks * part.block_size, 0)
        return Room(rest, 0 if blocks else _PART_INODES)

    @property
    def layout(self) -> CrossLayout | None:
        return self.heard and self.heard.series_info.cross

    @property
    def locked(self) -> bool:
        return self._lock is not None

    @property
    def empty(self) -> bool:
        """Whether its directory has nothing but ids and marks."""
        try:
            return all(name.endswith((_IDS, BEGUN, WAITING)) for name in os.listdir(self.directory))
        except OSError:
            return False

    def stays_delivered(self, transfer: int | None, *, whole: bool) -> bool:
        """Whether a part that this transfer brought counts now, wherever its files have gone."""
        same = whole and transfer is not None and transfer == self.run.transfer
        return same or token_of(self.content) is not None

    @property
    def first_open(self) -> int:
        """The generation of the first part that is neither settled nor given up."""
        first = self._settled_below
        while part := self.settled[first].part if first in self.settled else self.stuck.get(first):
            first = part.generations.stop
        return first

    def takes(self, part: Part) -> bool:
        return self.takes_from(part.first)

    def takes_from(self, first: int) -> bool:
        return not any(first in parts for parts in (self.settled, self.stuck, self.queued))

    def file_of(self, part: Part, total: int) -> PartFile:
        self.total = total
        if part.first not in self.files:
            self.files[part.first] = PartFile(
                self.directory, part, self._open_parts, self.lock, self.limits
            )
        return self.files[part.first]

    def learn_ids(self, ids: Iterable[PartId]) -> None:
        new = [each for each in ids if each.first not in self.ids][: _MOST_IDS - len(self.ids)]
        self.ids.update((each.first, each) for each in new)
        self._unsaved += new

    def save_ids(self) -> list[PartId]:
        """Returns the new ones. Ids that are not saved only spare another content nothing."""
        new, self._unsaved = self._unsaved, []
        flags = os.O_WRONLY | os.O_CREAT | disk.PLAIN
        if new:
            with contextlib.suppress(OSError), disk.opened(self.directory / _IDS, flags) as fd:
                end = os.fstat(fd).st_size // PART_ID_SIZE * PART_ID_SIZE
                disk.write_at(fd, PartIds(tuple(new)).pack(), end)
        return new

    def settle(self, settled: Settled) -> None:
        self.settled[settled.part.first] = settled
        self.closed_generations += len(settled.part.generations)
        self.discard(settled.part)
        while self._settled_below in self.settled:
            self._settled_below = self.settled[self._settled_below].part.generations.stop
        if (layout := self.layout) and self._settled_below < layout.total:
            span = layout.span(layout.span_of(self._settled_below))
            if span.start > self._released_below:
                self._released_below = span.start
                self.delivered.release_below(span.start)

    def unsettle(self, first: int) -> None:
        self.closed_generations -= len(self.settled.pop(first).part.generations)
        self.remove_note(first)
        self._settled_below = min(self._settled_below, first)

    def remove_note(self, first: int) -> None:
        for suffix in ("note", "done"):
            disk.remove(self.directory / f"{first}.{suffix}")

    def give_up(self, part: Part) -> None:
        if part.first not in self.stuck:
            self.stuck[part.first] = part
            self.closed_generations += len(part.generations)

    def try_again(self, now: float) -> None:
        if now < self._tried_at + _RETRY:
            return
        self._tried_at = now
        while self.stuck:
            self.closed_generations -= len(self.stuck.popitem()[1].generations)

    def discard(self, part: Part) -> None:
        if file := self.files.pop(part.first, None):
            file.discard()

    def load(self) -> list[DeliveryRecord]:
        """Find the parts that are on disk, and their notes. No block counts before a `recheck`."""
        try:
            names = sorted(os.listdir(self.directory))
        except FileNotFoundError:
            return []
        self.lock()
        notes = {}
        self.ids = {
            each.first: each for each in read_ids(self.directory, self.limits.chunk)
        } | self.ids
        for path in (self.directory / name for name in names):
            if path.suffix == ".heads":
                self._find_part(path)
            elif path.suffix == held_rows.SUFFIX:
                self.rows.find(path)
            elif path.suffix in (".note", ".done") and (note := self._read_note(path)):
                notes[path.stem] = note
        for note in notes.values():
            self.total = note.last_block.head.total
            if (file := self.files.get(note.part.first)) and note.names_files:
                file.manifest = note.manifest
        return list(notes.values())

    def load_settled(self) -> None:
        """`load`, and believe the notes of delivery."""
        for note in self.load():
            if note.stage >= DeliveryStage.DELIVERED:
                self.settle(Settled.of(note))

    def _find_part(self, path: Path) -> None:
        with contextlib.suppress(FileNotFoundError):
            with disk.opened(path, os.O_RDONLY | disk.PLAIN) as heads:
                places = records(heads, self.limits.records_at_once)
                found = (stored.head for _, stored in places if stored)
                head = next((head for head in found if self._owns(path, head)), None)
            if head is None:
                os.unlink(path)
            else:
                self.file_of(head.part, head.total).suspect = True

    def note_of(self, first: int) -> DeliveryRecord | None:
        return self._read_note(self.directory / f"{first}.note")

    def _read_note(self, path: Path) -> DeliveryRecord | None:
        note = DeliveryRecord.read(path, self.limits.chunk)
        return note if note and self._owns(path, note.last_block.head) else None

    def _owns(self, path: Path, head: Head) -> bool:
        return (head.content, str(head.part.first)) == (self.content, path.stem)

    def lock(self) -> None:
        """Create the directory if need be. Raises BlockingIOError if another receiver has it."""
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
        locks, self._lock, self._network_lock = (self._network_lock, self._lock), None, None
        for lock in locks:
            if lock is not None:
                os.close(lock)

    def close(self) -> None:
        for file in self.files.values():
            file.close()
        self.delivered.release_below(math.inf)
        self._unlock()

    def remove(self) -> None:
        """Notes go last, so that a crash cannot leave a delivered part that looks undelivered."""
        self.delivered.release_below(math.inf)
        self.rows.forget()
        if self._lock is not None:
            with contextlib.suppress(OSError):
                for name in sorted(os.listdir(self.directory), key=lambda n: n.endswith(".note")):
                    remove = disk.remove_directory if name.endswith(COPIES) else os.unlink
                    remove(self.directory / name)
                os.rmdir(self.directory)
        self.close()


def read_ids(directory: Path, chunk_size: int) -> tuple[PartId, ...]:
    try:
        raw = disk.read_whole(directory / _IDS, chunk_size)
    except OSError:
        return ()
    return PartIds.unpack(raw[: len(raw) - len(raw) % PART_ID_SIZE]).entries


def last_block_ns(directory: Path) -> int:
    """When a content's latest block was stored, or zero if that cannot be found out."""
    with contextlib.suppress(OSError):
        heads = (directory / name for name in os.listdir(directory) if name.endswith(".heads"))
        return max((os.stat(path).st_mtime_ns for path in heads), default=0)
    return 0


def contents_in(state: Path) -> list[Path]:
    try:
        return [state / name for name in sorted(os.listdir(state)) if _CONTENT.fullmatch(name)]
    except OSError:
        return []

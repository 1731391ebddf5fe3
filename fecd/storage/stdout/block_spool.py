"""The blocks of one content that wait for an output, each in a file that goes once it is written.

As in `part_file`, nothing is synced, and nothing read back is believed without its check.
"""

import contextlib
import heapq
import os
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import numpy as np

from fecd.storage.fs import disk
from fecd.storage.staging.blocks import KEEPS_CHANGING, TRIES
from fecd.storage.staging.part_file import RECORD_SIZE, BlockRecord
from fecd.wire.block import Block, Head, Part, digest_of
from fecd.wire.header import Malformed
from fecd.wire.manifest import Entry, unpack_manifest

_MISSING, _UNWANTED, _SPENT, _DATA, _ZEROS = range(5)
"""A block of zeros has no file. Its state is `_ZEROS` plus the number of its origin."""
_MOST_ORIGINS = 250
_SEARCH = 4096
"""States that are looked at in one step."""


class BlockSpool:
    """Also tells real zeros from those that a sender puts in place of what it could not read."""

    def __init__(
        self,
        directory: Path,
        total: int,
        make_directory: Callable[[], None],
        on_lost: Callable[[list[int], int], None],
    ) -> None:
        """`on_lost` gets generations that must come again, and how many of them were harmed."""
        self._directory, self.total = directory, total
        self._make_directory, self._on_lost = make_directory, on_lost
        self._states = np.zeros(total, np.uint8)
        self._gap = self._latest_origin = 0
        self._spent: list[tuple[int, int]] = []
        """A heap of the runs that the output has had, and whose files are still there."""
        self._losses: Counter[int] = Counter()
        self._origins: dict[int, int] = {}
        """Numbers, from 1, for the transfers that send no data after such zeros."""
        self._vouched: dict[tuple[int, int], int] = {}
        """By origin and part, its last generation with data."""

    def trust(self, transfer: int) -> None:
        if len(self._origins) < _MOST_ORIGINS:
            self._origins.setdefault(transfer, len(self._origins) + 1)

    def has(self, generation: int) -> bool:
        return bool(self._states[generation] >= _DATA)

    def is_wanted(self, generation: int) -> bool:
        return bool(self._states[generation] != _UNWANTED)

    def is_certain(self, part_first: int, generation: int) -> bool:
        """Whether a block is there, and is known to be of its file even without the manifest."""
        state = int(self._states[generation])
        vouched = self._vouched.get((state - _ZEROS, part_first), 0) if state > _ZEROS else 0
        return state == _DATA or generation < vouched

    @property
    def first_missing(self) -> int:
        """Or the total."""
        while self._gap < self.total and self._states[self._gap] != _MISSING:
            stretch = self._states[self._gap : self._gap + _SEARCH]
            self._gap += int(stretch.argmin()) if stretch.min() == _MISSING else len(stretch)
        return self._gap

    def settled(self, doubted_from: int) -> list[int]:
        """What need not come again. A new sender may vouch for the zeros that are yet to go out."""
        settled = self._states >= _SPENT
        settled[doubted_from:] &= self._states[doubted_from:] < _ZEROS
        return np.flatnonzero(settled).tolist()

    def add(self, block: Block, transfer: int | None) -> None:
        head, origin = block.head, 0 if transfer is None else self._origins.get(transfer, 0)
        if head.total != self.total:
            raise Malformed("its blocks disagree")
        self._latest_origin = origin
        zeros = not np.frombuffer(block.data, np.uint8).max()
        before = int(self._states[head.generation])
        if before not in (_SPENT, _DATA) and not (zeros and self._is_known(head)):
            self._make_directory()
            if not zeros:
                self._write(self._path(head.generation), block.data, 0)
            self._write(
                self._path("heads"), BlockRecord(head, 0).pack(), head.generation * RECORD_SIZE
            )
            self._states[head.generation] = _ZEROS + origin if zeros else _DATA
        # A block that reaches into the manifest is not all zeros even if its file is void.
        if origin and not zeros and head.part.data_in(head.generation) == len(block.data):
            place = origin, head.part.first
            self._vouched[place] = max(self._vouched.get(place, 0), head.generation)

    def _is_known(self, head: Head) -> bool:
        return self.is_certain(head.part.first, head.generation)

    def _write(self, path: Path, data: bytes | bytearray | memoryview, offset: int) -> None:
        with disk.opened(path, os.O_WRONLY | os.O_CREAT | disk.PLAIN) as fd:
            disk.write_at(fd, data, offset)

    def _path(self, name: int | str) -> Path:
        return self._directory / f"{name}.block"

    def head(self, generation: int) -> Head | None:
        """None if it is not there. If it has been harmed, it must come again."""
        if not self.has(generation):
            return None
        with contextlib.suppress(OSError):
            with disk.opened(self._path("heads"), os.O_RDONLY | disk.PLAIN) as fd:
                stored = BlockRecord.unpack(os.pread(fd, RECORD_SIZE, generation * RECORD_SIZE))
            if stored and stored.head.generation == generation:
                return stored.head
        self._lose(generation)
        return None

    def block(self, generation: int) -> Block | None:
        """Likewise."""
        if (head := self.head(generation)) is None:
            return None
        length = head.part.span(generation)[1]
        with contextlib.suppress(OSError):
            if self._states[generation] == _DATA:
                with disk.opened(self._path(generation), os.O_RDONLY | disk.PLAIN) as fd:
                    data = os.pread(fd, length, 0)
            else:
                data = bytes(length)
            if digest_of(data) == head.digest:
                return Block(head, data)
        self._lose(generation)
        return None

    def manifest(self, part: Part) -> list[Entry] | None:
        """Return the entries at the end of a part, or None while one of their blocks is lacking."""
        number, within = divmod(part.size - part.manifest_size, part.block_size)
        blocks = [self.block(generation) for generation in part.generations[number:]]
        if not all(blocks):
            return None
        return unpack_manifest(b"".join(block.data for block in blocks if block)[within:])

    def _lose(self, generation: int) -> None:
        if any(start <= generation < stop for start, stop in self._spent):
            self._states[generation] = _SPENT
            return
        self._losses[generation] += 1
        if self._losses[generation] >= TRIES:
            raise OSError(KEEPS_CHANGING)
        self._states[generation], self._gap = _MISSING, min(self._gap, generation)
        self._on_lost([generation], 1)

    def doubt_zeros(self, generations: range) -> bool:
        """Lose those that came from an earlier sender. Says whether there were any."""
        states = self._states[generations.start : generations.stop]
        doubted = np.flatnonzero((states >= _ZEROS) & (states != _ZEROS + self._latest_origin))
        if len(doubted):
            states[doubted], self._gap = _MISSING, min(self._gap, generations.start)
            self._on_lost((generations.start + doubted).tolist(), 0)
        return bool(len(doubted))

    def do_without(self, generations: range) -> None:
        states = self._states[generations.start : generations.stop]
        states[states == _MISSING] = _UNWANTED

    def spend(self, generations: range) -> None:
        """The output needs these no more. They stay until `release_below`."""
        self.do_without(generations)
        if generations:
            heapq.heappush(self._spent, (generations.start, generations.stop))

    def spent_in(self, span: range) -> list[int]:
        """Those that are still here."""
        runs = (range(max(start, span.start), min(stop, span.stop)) for start, stop in self._spent)
        return [generation for run in runs for generation in run if self.has(generation)]

    def release(self, generation: int) -> None:
        """One that is spent."""
        if self._states[generation] == _DATA:
            disk.remove(self._path(generation))
        self._states[generation] = _SPENT

    def release_below(self, generation: float) -> bool:
        """Says whether that gave back any room."""
        freed = False
        while self._spent and self._spent[0][0] < generation:
            start, stop = heapq.heappop(self._spent)
            if stop > generation:
                heapq.heappush(self._spent, (int(generation), stop))
                stop = int(generation)
            for number in np.flatnonzero(self._states[start:stop] == _DATA).tolist():
                self.release(start + number)
                freed = True
            self._states[start:stop] = _SPENT
        return freed

"""This module turns the blocks of one content into the bytes of its files, in the order named.

What it gives is always a prefix of those files as they were read. Small files wait for their
manifest, which says whether each is void. A large one is given as it comes, except for zeros that
may stand for bytes that the sender could not read: those wait until something vouches for them.

Small files share parts, so the order of the parts is not that of the files. The *order bit*, `turn`
in a manifest's entry, restores it: a small file that has the bit waits until the large files up to
the next one that has it are written.

An output of limited capacity, which is a device, gets nothing until all the files are known to fit.
"""

from collections import deque
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, TypeAlias, TypeVar

from blake3 import blake3

from fecd.engine.receive.events import Previewed
from fecd.patterns import Patterns
from fecd.storage.fs.version import VOID
from fecd.storage.results import FileDelivered
from fecd.storage.stdout.block_spool import BlockSpool
from fecd.storage.stdout.output_size import OutputSize, refuses
from fecd.text import printable
from fecd.wire.block import DIGEST_SIZE, Block, Part
from fecd.wire.header import Malformed
from fecd.wire.holes import MAGIC, Unpacker
from fecd.wire.manifest import Entry, EntryType
from fecd.wire.preview import LoneFile

Result = TypeVar("Result")
Piece: TypeAlias = memoryview | FileDelivered
Pieces: TypeAlias = Generator[Piece | None, None, Result]
"""Such a generator yields pieces of the output, or None while it waits for a block or a name."""

_MOST_NAMED = 4096
"""This many previewed files are remembered. Others are previewed again, or have manifests."""
_ZEROS = memoryview(bytes(1 << 20))


class OutputFailed(Exception):
    """The output cannot be completed, for a reason that the text gives to the user."""


@dataclass
class _Reading:
    """This says how far the output has got in a part."""

    part: Part
    offset: int = 0
    """This many of the part's bytes have been dealt with."""
    written: int = 0
    """This many bytes of a sparse file have been written, with its zeros."""
    unpacker: Unpacker | None = None
    chain: blake3 = field(default_factory=blake3)
    """This hashes the digests of the blocks that were written ahead of the manifest."""
    digests: bytes = b""
    """These are the digests of the other blocks, once all have passed the part's digest."""
    block: Block | None = None
    """The latest block is kept, since the next small file may lie in it too."""

    @property
    def generation(self) -> int:
        return self.part.first + self.offset // self.part.block_size


class _SmallFile(NamedTuple):
    reading: _Reading
    entry: Entry
    last: bool
    """True if no other file of the part follows."""


class OrderedOutput:
    """This gives one content as `pieces`. Take from those when a block, a name or room has come."""

    def __init__(
        self,
        content: bytes,
        spool: BlockSpool,
        only: Patterns | None,
        on_left_out: Callable[[bytes], None],
        *,
        streamed_part: int,
        capacity: int | None = None,
    ) -> None:
        self._streamed_part = streamed_part
        self._content = content
        self.spool = spool
        self._only = only
        self._refuses = partial(refuses, only)
        self._on_left_out = on_left_out
        self._named: dict[int, LoneFile] = {}
        """The large files that previews have named are indexed by their first generations."""
        self._start = 0
        """The parts below this generation have only directories, and are passed over."""
        self._small: deque[_SmallFile] = deque()
        self.position = 0
        """This is the furthest generation that the output has reached."""
        self.unwanted: list[range] = []
        """The output can do without these generations. The store takes them from here."""
        self.left_out = False
        self._totals: tuple[int, int] | None = None
        self.awaits_size = False
        """True while it has something to write, but cannot yet tell whether all will fit."""
        self.pieces = self._all_files() if capacity is None else self._all_files_within(capacity)
        """Taking a piece may raise OutputFailed, Malformed or OSError."""

    def handle_preview(self, news: Previewed) -> None:
        self._totals = news.totals or self._totals
        if news.transfer is not None:
            self.spool.trust(news.transfer)
        if self._only and news.preview.start > self._start:
            self._start = news.preview.start
            self._do_without(range(self._start))
        for file in news.preview.files:
            first = file.generations.start
            if first in self._named and file.turn is None:
                continue
            if file.generations.stop > self.position and len(self._named) < _MOST_NAMED:
                self._named[first] = file
                if file.turn is not None and self._refuses(file.name):
                    self._do_without(file.generations)

    def _do_without(self, generations: range) -> None:
        self.spool.do_without(generations)
        self.unwanted.append(generations)

    def _leave_out(self, name: bytes) -> None:
        self.left_out = True
        self._on_left_out(name)

    def _all_files_within(self, capacity: int) -> Pieces[None]:
        """Goes up to the first piece, and holds that back until the whole is known to fit."""
        pieces = self._all_files()
        size = OutputSize(self.spool, self._only, self._streamed_part)
        held: Piece | None = None
        while True:
            least, most = size.bounds(self._start, self._named, self._totals)
            if most <= capacity:
                break
            if least > capacity:
                yield _ZEROS[:0]  # it takes the output, so that no other content begins on it
                raise OutputFailed(
                    f"it has {'at least ' * (least < most)}{least} bytes, and the device on "
                    f"standard output has room for {capacity}; nothing was written"
                )
            if held is None:
                try:
                    held = next(pieces)
                except StopIteration:
                    return
                if held is not None:
                    self.awaits_size = True
                    yield _ZEROS[:0]
                    continue
            yield None
        self.awaits_size = False
        if held is not None:
            yield held
        yield from pieces

    def _all_files(self) -> Pieces[None]:
        """Gives all the files, and puts the small ones among the large by their order bits."""
        first = 0
        small_is_next = False
        while self._small or first < self.spool.total:
            at_end = first == self.spool.total
            if self._small and (small_is_next or at_end or not self._small[0].entry.turn):
                yield from self._small_file(self._small.popleft())
                small_is_next = False
            else:
                self.position = first
                stop, small_is_next = yield from self._part(first)
                self._named.pop(first, None)
                first = stop
        self.position = first

    def _part(self, first: int) -> Pieces[tuple[int, bool]]:
        """Deals with one part. Returns where the next starts, and if a small file comes first."""
        reading = None
        while True:
            begun = reading is not None and reading.offset > 0
            if not begun and (skipped := self._skip(first)):
                return skipped
            if reading is None and (head := self.spool.head(first)):
                if head.part.first != first:
                    raise Malformed("its blocks disagree")
                reading = _Reading(head.part)
            if reading is None:
                yield None
            elif self.spool.first_missing >= reading.part.generations.stop:
                if (entries := self._manifest(reading)) is not None:
                    turn = yield from self._whole(reading, entries)
                    return reading.part.generations.stop, turn
                yield None
            elif block := self._ahead_of_manifest(reading):
                reading.chain.update(block.head.digest)
                self.spool.spend(range(reading.generation, reading.generation + 1))
                self.position = reading.generation + 1
                yield from self._data(reading, memoryview(block.data))
            else:
                yield None

    def _skip(self, first: int) -> tuple[int, bool] | None:
        """Passes over a part that is not wanted, and returns what `_part` does. Otherwise None.

        A file's order bit may be unknown, which holds it up only while small files wait.
        """
        if first < self._start:
            self.spool.spend(range(first, self._start))
            return self._start, False
        file = self._named.get(first)
        if file is None or not self._refuses(file.name) or (file.turn is None and self._small):
            return None
        self._leave_out(file.name)
        self.spool.spend(file.generations)
        self.unwanted.append(file.generations)
        return file.generations.stop, bool(file.turn)

    def _ahead_of_manifest(self, reading: _Reading) -> Block | None:
        """Returns the next block of a large file, if it is certain to belong in the output."""
        part, generation = reading.part, reading.generation
        named = self._named.get(part.first)
        wanted = not self._only or bool(named and named.name and not self._refuses(named.name))
        if not (
            part.size - part.manifest_size >= self._streamed_part
            and (wanted or reading.offset)
            and part.data_in(generation) == part.block_size
            and self.spool.is_certain(part.first, generation)
            and (block := self.spool.block(generation))
        ):
            return None
        if block.head.part != part:
            raise Malformed("its blocks disagree")
        if not reading.offset:
            sparse = named.sparse if named else None
            if sparse is None and MAGIC.startswith(block.data[: len(MAGIC)]):
                return None
            reading.unpacker = Unpacker() if sparse else None
        return block

    def _manifest(self, reading: _Reading) -> list[Entry] | None:
        """Checks the part's digest and returns its entries, or None if a block has been lost."""
        part = reading.part
        digests = bytearray()
        head = None
        rest = range(reading.generation, part.generations.stop)
        heads = map(self.spool.head, rest)
        for head in heads:
            if head is None:
                deque(heads, maxlen=0)  # so that all that are lost are asked for together
                return None
            if head.part != part:
                raise Malformed("its blocks disagree")
            digests += head.digest
        if head is None or reading.chain.copy().update(digests).digest() != head.part_digest:
            if self.spool.doubt_zeros(rest):
                return None
            raise Malformed("its digest does not match")
        if (entries := self.spool.manifest(part)) is None:
            return None
        if sum(entry.packed_size for entry in entries) != part.size - part.manifest_size:
            raise Malformed("its manifest does not match its size")
        reading.digests = bytes(digests)
        return entries

    def _whole(self, reading: _Reading, entries: list[Entry]) -> Pieces[bool]:
        """Gives a large file and returns its order bit, or else queues the part's small files."""
        files = [entry for entry in entries if entry.type in (EntryType.FILE, EntryType.VOID)]
        for entry in entries:
            if entry.type == EntryType.LINK and self._refuses(entry.name):
                self._leave_out(entry.name)
            if entry.size and entry.type not in (EntryType.FILE, EntryType.VOID):
                raise Malformed("the manifest has an impossible entry")
        large = len(entries) == len(files) == 1 and files[0].large
        if reading.offset and not (
            large
            and bool(files[0].holes) == bool(reading.unpacker)
            and not self._refuses(files[0].name)
        ):
            raise Malformed("its manifest differs from what was said of it before")
        if large:
            yield from self._file(reading, files[0], files[0].packed_size, large=True)
            return files[0].turn
        self._small += (_SmallFile(reading, entry, entry is files[-1]) for entry in files)
        if not files:
            self.spool.spend(reading.part.generations)
        return False

    def _small_file(self, file: _SmallFile) -> Pieces[None]:
        reading, entry, last = file
        yield from self._file(reading, entry, reading.offset + entry.packed_size, large=False)
        if last:
            self.spool.spend(reading.part.generations)
        elif self._small[0].entry.turn:
            reading.block = None

    def _file(self, reading: _Reading, entry: Entry, end: int, *, large: bool) -> Pieces[None]:
        """Gives the rest of a file, which stops at the offset `end` in its checked part."""
        part, spent = reading.part, reading.generation
        if self._refuses(entry.name):
            self._leave_out(entry.name)
            reading.offset = end
        elif entry.type == EntryType.VOID:
            where = "inside" if large and reading.offset else "before"
            raise OutputFailed(f"the output ends {where} {printable(entry.name)}: {VOID}")
        else:
            reading.unpacker = reading.unpacker or (Unpacker() if entry.holes else None)
            while reading.offset < end:
                block = yield from self._checked_block(reading)
                if large:
                    self.spool.spend(range(spent, spent + 1))
                    self.position = spent = spent + 1
                within = reading.offset % part.block_size
                data = memoryview(block.data)[within:][: end - reading.offset]
                yield from self._data(reading, data)
            if reading.unpacker:
                if reading.unpacker.holes != entry.holes:
                    raise Malformed("its two maps of holes differ")
                yield from _zeros(entry.size - reading.written)
            yield FileDelivered(entry.name, entry.size, True, self._content)
        if large:
            self.spool.spend(range(spent, part.generations.stop))

    def _checked_block(self, reading: _Reading) -> Pieces[Block]:
        generation, block = reading.generation, reading.block
        if block is None or block.head.generation != generation:
            while (block := self.spool.block(generation)) is None:
                yield None
            at = len(reading.digests) - (reading.part.generations.stop - generation) * DIGEST_SIZE
            if block.head.digest != reading.digests[at : at + DIGEST_SIZE]:
                raise Malformed("its digest does not match")
        reading.block = block
        return block

    def _data(self, reading: _Reading, data: memoryview) -> Pieces[None]:
        reading.offset += len(data)
        if reading.unpacker is None:
            yield data
            return
        for place, piece in reading.unpacker.feed(data):
            yield from _zeros(place - reading.written)
            reading.written = place + len(piece)
            yield piece


def _zeros(size: int) -> Iterator[memoryview]:
    for done in range(0, size, len(_ZEROS)):
        yield _ZEROS[: size - done]

"""This module converts between a file on disk and its *packed* bytes, which a part carries.

A plain file's packed bytes are its contents. A sparse file's are a map of its holes, followed by
the data between the holes.
"""

import os
from collections.abc import Generator, Iterable, Iterator

from fecd.storage.fs import disk
from fecd.storage.fs.disk import StoredDataChanged
from fecd.wire.header import Malformed
from fecd.wire.holes import Unpacker
from fecd.wire.manifest import Entry


def read_into(fd: int, entry: Entry, offset: int, into: memoryview) -> int:
    """Reads a file's packed bytes from `offset` on, and returns how many there were."""
    done = 0
    places = [(offset, len(into))]
    if holes := entry.holes:
        of_map = holes.raw[offset : offset + len(into)]
        done = len(of_map)
        into[:done] = of_map
        places = list(holes.locate(offset + done, len(into) - done))
    for place, length in places:
        end = done + length
        while done < end:
            if not (got := os.preadv(fd, [into[done:end]], place)):
                return done
            done, place = done + got, place + got
    return done


def read(fd: int, entry: Entry, offset: int, size: int) -> bytes:
    if not entry.holes:
        return os.pread(fd, size, offset)
    data = memoryview(bytearray(size))
    return bytes(data[: read_into(fd, entry, offset, data)])


def read_back(fd: int, entry: Entry, chunk_size: int) -> Iterator[bytes]:
    """Yields all of a file's packed bytes, and then an empty piece for each read within a hole.

    Raises StoredDataChanged if a sparse file has the wrong size, or data where a hole should be.
    """
    if not entry.holes:
        yield from disk.chunks(fd, chunk_size)
        return
    if os.fstat(fd).st_size != entry.size:
        raise StoredDataChanged
    for offset in range(0, entry.packed_size, chunk_size):
        yield read(fd, entry, offset, min(chunk_size, entry.packed_size - offset))
    for offset, end in entry.holes.holes():
        while (offset := disk.next_data(fd, offset, end)) < end:
            chunk = os.pread(fd, min(chunk_size, end - offset), offset)
            if not chunk or chunk != bytes(len(chunk)):
                raise StoredDataChanged
            offset += len(chunk)
            yield b""


def write(fd: int, entry: Entry, pieces: Iterable[memoryview]) -> Generator[memoryview, None, None]:
    """Fills an empty file from its packed bytes, and yields each piece once it is written."""
    unpacker = Unpacker()
    offset = 0
    for piece in pieces:
        for place, data in unpacker.feed(piece) if entry.holes else [(offset, piece)]:
            disk.write_at(fd, data, place)
        offset += len(piece)
        yield piece
    if unpacker.holes != entry.holes:
        raise Malformed("its two maps of holes differ")
    if entry.holes:
        os.ftruncate(fd, entry.size)

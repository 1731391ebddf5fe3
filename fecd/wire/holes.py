"""The map of a sparse file, which says where its data lies. All the rest of it is zeros.

In its part such a file is *packed*: the map, and then the bytes of each extent in turn.
"""

import struct
from collections.abc import Iterator
from typing import Self

import numpy as np
from numpy.typing import NDArray

from fecd.wire.header import Malformed

MAGIC = b"\x89fecdmap"
"""Tells a receiver that has heard nothing else of a part not to take its bytes for a file's."""
MAX_EXTENTS = 1 << 17
"""Their 2 MiB fit a manifest."""

_HEAD = struct.Struct(f"<{len(MAGIC)}sQI")
HEAD_SIZE, _EXTENT_SIZE = _HEAD.size, 16
_MAX_SIZE = (1 << 63) - 1


def map_size(start: bytes | bytearray) -> int:
    """Of the map that opens with these `HEAD_SIZE` bytes."""
    if len(start) < HEAD_SIZE:
        raise Malformed("a map of holes is cut short")
    magic, size, count = _HEAD.unpack_from(start)
    if magic != MAGIC or size > _MAX_SIZE or count > MAX_EXTENTS:
        raise Malformed("a map of holes has impossible fields")
    return HEAD_SIZE + int(count) * _EXTENT_SIZE


def file_size(start: bytes | bytearray | memoryview) -> int:
    """Return the size of the file whose map opens with these `HEAD_SIZE` bytes."""
    return int(_HEAD.unpack_from(start)[1])


class HoleMap:
    """Immutable, and equal to any other with the same bytes."""

    def __init__(self, raw: bytes) -> None:
        if len(raw) != map_size(raw):
            raise Malformed("a map of holes is cut short")
        self.raw, self.size = raw, file_size(raw)
        edges = np.frombuffer(raw, "<i8", offset=HEAD_SIZE)
        if len(edges) and (
            edges[0] < 0 or edges[-1] > self.size or (edges[1:] <= edges[:-1]).any()
        ):
            raise Malformed("a map of holes contradicts itself")
        self._starts, self._stops = edges[::2], edges[1::2]
        self._packed_stops = np.cumsum(self._stops - self._starts)
        self.packed_size = len(raw) + (int(self._packed_stops[-1]) if len(edges) else 0)

    @classmethod
    def of(cls, size: int, edges: NDArray[np.int64]) -> Self:
        """`edges` has the start and the end of each extent in turn."""
        return cls(_HEAD.pack(MAGIC, size, len(edges) // 2) + edges.astype("<i8").tobytes())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, HoleMap) and self.raw == other.raw

    def __hash__(self) -> int:
        return hash(self.raw)

    def locate(self, offset: int, size: int) -> Iterator[tuple[int, int]]:
        """The offset and length in the file of each stretch of these packed bytes, past the map."""
        offset -= len(self.raw)
        extent, end = int(np.searchsorted(self._packed_stops, offset, "right")), offset + size
        while offset < end and extent < len(self._stops):
            left = int(self._packed_stops[extent]) - offset
            yield int(self._stops[extent]) - left, min(left, end - offset)
            offset, extent = offset + left, extent + 1

    def holes(self) -> Iterator[tuple[int, int]]:
        """The start and the end of each."""
        starts, stops = [0, *self._stops.tolist()], [*self._starts.tolist(), self.size]
        return ((start, stop) for start, stop in zip(starts, stops, strict=True) if start < stop)


class Unpacker:
    """Finds the places of a packed file's bytes, as they come."""

    def __init__(self) -> None:
        self.holes: HoleMap | None = None
        self._map, self._offset = bytearray(), 0

    def feed(self, data: memoryview) -> Iterator[tuple[int, memoryview]]:
        """Each piece of data with its offset in the file. Raises Malformed."""
        while self.holes is None:
            size = map_size(self._map) if len(self._map) >= HEAD_SIZE else HEAD_SIZE + 1
            if len(self._map) == size:
                self.holes, self._offset = HoleMap(bytes(self._map)), size
            elif not len(data):
                return
            else:
                more = (size if len(self._map) >= HEAD_SIZE else HEAD_SIZE) - len(self._map)
                self._map += data[:more]
                data = data[more:]
        offset, self._offset = self._offset, self._offset + len(data)
        if self._offset > self.holes.packed_size:
            raise Malformed("a sparse file has more data than its map")
        for place, length in self.holes.locate(offset, len(data)):
            yield place, data[:length]
            data = data[length:]

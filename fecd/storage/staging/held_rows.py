"""Packets that are kept on disk until their generations can be rebuilt: the files `T-G.rows`.

As with blocks, nothing is synced, and nothing read back is believed without its check.
"""

import contextlib
import os
import struct
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
from blake3 import blake3

from fecd.codes.catalog import is_valid
from fecd.codes.generation import INTACT, Generation
from fecd.engine.receive.events import RowsHeld, RowSource
from fecd.kernels.crc import CRC_SIZE
from fecd.storage.fs import disk
from fecd.wire.cross_layout import LAYOUT_SIZE, CrossLayout, pack_layout
from fecd.wire.header import MAX_GENERATION_BYTES, Malformed
from fecd.wire.sealing import SESSION_SIZE

SUFFIX = ".rows"
_HEAD = struct.Struct(f"<IIBHHI?{SESSION_SIZE}s{LAYOUT_SIZE}s")
_CHECK_SIZE = 8
_MOST_TRANSFERS = 4
"""Of one content. Each run of a sender makes packets that only its own can be combined with."""
_SPARE_ROWS = 64
"""Kept beyond K. More could only be of a generation that fails its check."""


class Kept(NamedTuple):
    """What one file holds."""

    k: int
    rows: int
    size: int


@dataclass
class TransferRows:
    """The files of one transfer, by generation."""

    source: RowSource
    kept: dict[int, Kept] = field(default_factory=dict)
    seen: dict[int, int] = field(default_factory=dict)
    """The cross rows of each stripe when it was last considered."""
    tried: dict[int, tuple[int, int]] = field(default_factory=dict)
    """The cross rows and the lack of each stripe when it was last tried."""


class HeldRows:
    """Those of one content."""

    def __init__(
        self, directory: Path, make_directory: Callable[[], None], chunk_size: int
    ) -> None:
        self._chunk_size = chunk_size
        self._directory, self._make_directory = directory, make_directory
        self.transfers: dict[int, TransferRows] = {}
        self.size = 0
        self.found_ns = 0
        """When an earlier run wrote the last of them."""
        self.refused = False
        """Some could not be written."""

    def find(self, path: Path) -> None:
        """Take in a file that an earlier run wrote."""
        with contextlib.suppress(FileNotFoundError):
            with disk.opened(path, os.O_RDONLY | disk.PLAIN) as fd:
                raw, status = os.pread(fd, _HEAD.size + _CHECK_SIZE, 0), os.fstat(fd)
            head = self._unpack_head(raw)
            if head and path == self._path(head[0].transfer, head[1]):
                source, generation, _, k, _, count = head
                self._note(source, generation, Kept(k, count, status.st_size))
                self.found_ns = max(self.found_ns, status.st_mtime_ns)
            else:
                os.unlink(path)

    def add(self, held: RowsHeld) -> RowsHeld:
        """Store these with any that the generation had before, and return them all."""
        source, generation = held.source, held.generation
        if (old := self.read(source.transfer, generation)) and _shape(old) == _shape(held):
            indexes, firsts = np.unique(np.append(held.indexes, old.indexes), return_index=True)
            if len(indexes) == len(old.indexes):
                return old
            held = held._replace(indexes=indexes, rows=np.vstack([held.rows, old.rows])[firsts])
        indexes, rows = held.indexes[: held.k + _SPARE_ROWS], held.rows[: held.k + _SPARE_ROWS]
        numbers = source.transfer, generation, *_shape(held), len(indexes)
        head = _HEAD.pack(
            *numbers, bool(source.session), source.session, pack_layout(source.layout)
        )
        body = indexes.astype("<u4").tobytes() + rows.tobytes()
        raw = b"".join([head, _check(head), body, _check(head, body)])
        self._make_directory()
        path = self._path(source.transfer, generation)
        try:
            with disk.opened(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC | disk.PLAIN) as fd:
                disk.write_at(fd, raw, 0)
        except OSError:
            self.discard(source.transfer, generation)
            raise
        self._note(source, generation, Kept(held.k, len(indexes), len(raw)))
        return held

    def read(self, transfer: int, generation: int) -> RowsHeld | None:
        """None if there are none, or they have been harmed."""
        if transfer not in self.transfers or generation not in self.transfers[transfer].kept:
            return None
        try:
            raw = disk.read_whole(self._path(transfer, generation), self._chunk_size)
        except FileNotFoundError:
            return None
        start = _HEAD.size + _CHECK_SIZE
        body, head = memoryview(raw)[start:-_CHECK_SIZE], self._unpack_head(raw)
        if head is None or _check(raw[: _HEAD.size], body) != raw[-_CHECK_SIZE:]:
            return None
        source, number, code, k, width, count = head
        if (source.transfer, number, len(body)) != (transfer, generation, count * (4 + width)):
            return None
        indexes = np.frombuffer(body, "<u4", count).astype(np.int64)
        rows = np.frombuffer(body[4 * count :], np.uint8).reshape(count, width)
        return RowsHeld(source, generation, code, k, indexes, rows)

    def discard(self, transfer: int, generation: int) -> None:
        disk.remove(self._path(transfer, generation))
        if transfer in self.transfers and (
            kept := self.transfers[transfer].kept.pop(generation, None)
        ):
            self.size -= kept.size

    def discard_generation(self, generation: int) -> None:
        for transfer, rows in self.transfers.items():
            if generation in rows.kept:
                self.discard(transfer, generation)

    def discard_cross_rows(self, transfer: int) -> None:
        if (rows := self.transfers.get(transfer)) and (layout := rows.source.layout):
            for generation in [number for number in rows.kept if number >= layout.total]:
                self.discard(transfer, generation)

    def discard_all(self) -> None:
        for transfer, rows in self.transfers.items():
            for generation in list(rows.kept):
                self.discard(transfer, generation)

    def forget(self) -> None:
        """The files have been deleted."""
        self.transfers, self.size = {}, 0

    def _note(self, source: RowSource, generation: int, kept: Kept) -> None:
        rows = self.transfers.pop(source.transfer, None) or TransferRows(source)
        self.transfers[source.transfer] = rows
        self.size += kept.size - rows.kept.get(generation, Kept(0, 0, 0)).size
        rows.source, rows.kept[generation] = source, kept
        if len(self.transfers) > _MOST_TRANSFERS:
            oldest = next(iter(self.transfers))
            for each in list(self.transfers[oldest].kept):
                self.discard(oldest, each)
            del self.transfers[oldest]

    def _path(self, transfer: int, generation: int) -> Path:
        return self._directory / f"{transfer:08x}-{generation}{SUFFIX}"

    def _unpack_head(self, raw: bytes) -> tuple[RowSource, int, int, int, int, int] | None:
        """The source, the generation, its code, K and width, and the number of rows."""
        if _check(raw[: _HEAD.size]) != raw[_HEAD.size : _HEAD.size + _CHECK_SIZE]:
            return None
        transfer, generation, code, k, width, count, keyed, session, cross = _HEAD.unpack_from(raw)
        if not (is_valid(code, k) and CRC_SIZE < width <= MAX_GENERATION_BYTES // k):
            return None
        try:
            layout = CrossLayout.unpack(cross)
        except Malformed:
            return None
        source = RowSource(bytes.fromhex(self._directory.name), transfer, session * keyed, layout)
        return source, generation, code, k, width, count


def as_generation(held: RowsHeld) -> Generation:
    k, width, repair = held.k, held.rows.shape[1], held.indexes >= held.k
    generation = Generation.empty(k, width, int(repair.sum()))
    places = np.where(repair, k - 1 + np.cumsum(repair), held.indexes)
    generation.rows[places, :width], generation.state[places] = held.rows, INTACT
    generation.index[places], generation.used = held.indexes, len(generation.state)
    return generation


def _shape(held: RowsHeld) -> tuple[int, int, int]:
    return held.code, held.k, held.rows.shape[1]


def _check(head: bytes, body: bytes | memoryview = b"") -> bytes:
    return blake3(head).update(body).digest(_CHECK_SIZE)

"""Short packets are the source and repair packets of a sliding window.

They say only which stream and which rows they are of. The rest is in the stream's notices.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fecd.codes.generation import DAMAGED, INTACT
from fecd.codes.window import MAX_WINDOW, SERIALS, Recipes
from fecd.kernels.arrays import Bytes, Indexes, Slab
from fecd.kernels.batch import Batch
from fecd.kernels.crc import CRC_SIZE, extend, step
from fecd.kernels.jit import inline_routine, kernel
from fecd.kernels.memory import copy_bytes, load16, load32, store16, store32

SOURCE, BINARY, LARGE, QUERY = 0x0C, 0x0D, 0x0E, 0x0F
"""These are the values of the first byte.

Each is at least six bit errors away from a long packet's version.
"""
SOURCE_HEADER, REPAIR_HEADER = 9, 13
SIZE_FIELD = 2
"""A row starts with the size of its record, which a source packet need not send."""
ROW_FRAMING = SIZE_FIELD + CRC_SIZE
REPAIR_FRAMING = REPAIR_HEADER + CRC_SIZE
"""A packet adds at most this many bytes to a row. A sum over GF(256) needs a CRC of its own."""
SHORTEST = REPAIR_HEADER + ROW_FRAMING + 1
"""No packet is shorter."""
NUMBERS = 1 << 24

_AT_TRANSFER, _AT_NUMBER, _AT_WINDOW, _AT_SERIAL = 1, 5, 8, 10
_COUNT_BITS = 11

_FIELDS = "start width state type transfer number count fresh serial mended corrected"
SHORT = np.dtype([(name, np.int64) for name in _FIELDS.split()])
"""This is an inspected packet. Its row is the `width` bytes of the batch from `start`.

A repair packet's window is the `count` rows that end with row `number`.
"""
ShortPackets: TypeAlias = NDArray[np.void]


class Sorted(NamedTuple):
    """This holds a batch's short packets by their transfers, and its other datagrams."""

    short: dict[int, ShortPackets]
    others: Batch


def sort_out(batch: Batch) -> Sorted:
    """Sorts a batch in place, so that each short packet is left holding its whole row."""
    packets, others = np.empty(len(batch.starts), SHORT), np.empty(len(batch.starts), np.bool_)
    count, uniform = _inspect(*batch, packets, others)
    if not count:
        return Sorted({}, batch)
    packets, rest = packets[:count], batch.select(others)
    transfers = packets["transfer"]
    if uniform:
        return Sorted({int(transfers[0]): packets}, rest)
    return Sorted({each: packets[transfers == each] for each in set(transfers.tolist())}, rest)


@inline_routine
def _header_check(data: Bytes, start: int, size: int) -> int:
    """The check's low byte ends the header, and all of it is added to the row's CRC."""
    return extend(0xFFFFFFFF, data, start, size - 1) ^ 0xFFFFFFFF


@inline_routine
def header_size(data: Bytes, start: int, size: int) -> int:
    """Returns 0 unless the datagram is a short packet whose header passes its check."""
    if size < SHORTEST or not SOURCE <= data[start] <= LARGE:
        return 0
    if data[start] == LARGE and size < SHORTEST + CRC_SIZE:  # its own CRC is no part of the row
        return 0
    header = SOURCE_HEADER if data[start] == SOURCE else REPAIR_HEADER
    return header if data[start + header - 1] == _header_check(data, start, header) & 0xFF else 0


@inline_routine
def is_intact(data: Bytes, start: int, size: int) -> bool:
    """Says whether a short packet passes its checks. Unlike `sort_out`, it changes nothing."""
    header = header_size(data, start, size)
    if not header:
        return False
    body, state = size - header - CRC_SIZE, 0
    if header == SOURCE_HEADER:
        state = step(0, np.uint64(body) << np.uint64(64 - 8 * SIZE_FIELD))
    check = load32(data, start + header + body) ^ _header_check(data, start, header)
    return bool(extend(state, data, start + header, body) == check)


@kernel
def _inspect(
    data: Bytes, starts: Indexes, sizes: Indexes, packets: Any, others: Any
) -> tuple[int, bool]:
    count, uniform = 0, True
    for datagram in range(len(starts)):
        start, size = starts[datagram], sizes[datagram]
        others[datagram] = True
        header, packet = header_size(data, start, size), packets[count]
        if not (header and _read_header(data, start, packet)):
            continue
        check = _header_check(data, start, header)
        at_crc = start + size - CRC_SIZE
        store32(data, at_crc, load32(data, at_crc) ^ check)
        packet.start = start + header
        if packet.type == SOURCE:
            packet.start -= SIZE_FIELD
            store16(data, packet.start, size - header - CRC_SIZE)
        packet.width = start + size - packet.start
        packet.state = DAMAGED if extend(0, data, packet.start, packet.width) else INTACT
        uniform &= packet.transfer == packets[0].transfer
        others[datagram] = False
        count += 1
    return count, uniform


@inline_routine
def _read_header(data: Bytes, start: int, packet: Any) -> bool:
    packet.type, packet.transfer = data[start], load32(data, start + _AT_TRANSFER)
    packet.number = load32(data, start + _AT_NUMBER) % NUMBERS
    packet.count, packet.fresh, packet.serial, packet.mended, packet.corrected = 1, 0, 0, 0, 0
    if packet.type != SOURCE:
        window = load16(data, start + _AT_WINDOW)
        packet.count, packet.fresh = window % (1 << _COUNT_BITS), window >> _COUNT_BITS
        packet.serial = load16(data, start + _AT_SERIAL)
    return bool(0 < packet.count <= MAX_WINDOW)


def nearest(low_bits: Any, reference: int, modulus: int) -> Any:
    """Returns the numbers with these remainders that are nearest to the reference."""
    return (low_bits - (reference - modulus // 2)) % modulus + (reference - modulus // 2)


@inline_routine
def write_source(
    out: Bytes, start: int, transfer: int, number: int, rows: Slab, at: int, width: int
) -> int:
    """Makes a packet of the row at byte offset `at`. Returns its size."""
    out[start] = SOURCE
    store32(out, start + _AT_TRANSFER, transfer)
    store32(out, start + _AT_NUMBER, number % NUMBERS)
    copy_bytes(out, start + SOURCE_HEADER, rows, at + SIZE_FIELD, width - SIZE_FIELD)
    return _stamp(out, start, SOURCE_HEADER, width - SIZE_FIELD)


@inline_routine
def _stamp(out: Bytes, start: int, header: int, body: int) -> int:
    check, at_crc = _header_check(out, start, header), start + header + body - CRC_SIZE
    out[start + header - 1] = check & 0xFF
    store32(out, at_crc, load32(out, at_crc) ^ check)
    return header + body


def frame_repairs(
    transfer: int, recipes: Recipes, rows: Slab, places: Indexes, widths: Indexes
) -> Batch:
    """Recipe i goes with the first `widths[i]` bytes of row `places[i]`."""
    starts, sizes = np.empty((2, len(recipes)), np.int64)
    out = np.empty(len(recipes) * (rows.shape[1] + REPAIR_FRAMING), np.uint8)
    _frame_repairs(transfer, recipes, rows, places, widths, out, starts, sizes)
    return Batch(out, starts, sizes)


@kernel
def _frame_repairs(
    transfer: int,
    recipes: Any,
    rows: Slab,
    places: Indexes,
    widths: Indexes,
    out: Bytes,
    starts: Indexes,
    sizes: Indexes,
) -> None:
    start = 0
    for packet in range(len(recipes)):
        recipe, body = recipes[packet], widths[packet]
        out[start] = BINARY if recipe.binary else LARGE
        store32(out, start + _AT_TRANSFER, transfer)
        store32(out, start + _AT_NUMBER, (recipe.end - 1) % NUMBERS)
        store16(out, start + _AT_WINDOW, recipe.end - recipe.first | recipe.fresh << _COUNT_BITS)
        store16(out, start + _AT_SERIAL, recipe.serial % SERIALS)
        row = start + REPAIR_HEADER
        copy_bytes(out, row, rows, places[packet] * rows.shape[1], body)
        if not recipe.binary:
            store32(out, row + body, extend(0, out, row, body))
            body += CRC_SIZE
        starts[packet], sizes[packet] = start, _stamp(out, start, REPAIR_HEADER, body)
        start += sizes[packet]


def query(transfer: int) -> bytes:
    """Returns what a tunnel's server sends to an address from which it expected no data."""
    return bytes([QUERY]) + transfer.to_bytes(4, "little")

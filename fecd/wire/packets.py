"""These kernels frame or inspect a whole batch of packets in one call."""

import itertools
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fecd.codes.catalog import MAX_K
from fecd.codes.generation import DAMAGED, INTACT
from fecd.kernels.arrays import Bytes, Indexes, Slab
from fecd.kernels.batch import Batch
from fecd.kernels.crc import CRC_SIZE, extend
from fecd.kernels.jit import inline_routine, kernel
from fecd.kernels.memory import copy_bytes, load16, load32, prefetch, store32
from fecd.wire.header import (
    AGAIN,
    AT_CHECK,
    AT_CODE,
    AT_GENERATION,
    AT_INDEX,
    AT_K,
    AT_KIND,
    AT_LEFT,
    AT_SERIAL,
    AT_TRANSFER,
    AT_WIDTH,
    COMPRESSED,
    FRAMING,
    HEADER_SIZE,
    KIND_MASK,
    MAX_GENERATION_BYTES,
    MAX_LEFT,
    SIGNED,
    VERSION,
    WRAP,
    Kind,
)
from fecd.wire.mend import burst_table, header_check, header_syndrome, mend
from fecd.wire.recent_headers import RecentHeaders, note


class Packet(NamedTuple):
    """This is an inspected packet. Its row is the `width` bytes of the batch from `start`."""

    start: int
    width: int
    state: int
    mended: int
    """This says whether its header had to be repaired."""
    kind: int
    """The kind has the SEALED, SIGNED and COMPRESSED bits, and lacks the AGAIN bit."""
    again: int
    code: int
    left: int
    k: int
    transfer: int
    generation: int
    packet_index: int
    serial: int
    corrected: int
    """This says whether an inner code had to mend it. Only the caller of `inspect` can know."""


PACKET = np.dtype([(name, np.int64) for name in Packet._fields])
Packets: TypeAlias = NDArray[np.void]

_FILES, _NOTICE, _REPORT = int(Kind.FILES), int(Kind.NOTICE), int(Kind.REPORT)
_SERIES_INFO, _CROSS = int(Kind.SERIES_INFO), int(Kind.CROSS)
_OF_FILES = sum(
    1 << kind for kind in (_FILES, _NOTICE, *range(_SERIES_INFO, Kind.PREVIEW + 1), Kind.FRAGMENT)
)
"""This has a bit for each kind that a sender of files sends. Only those may be signed."""
_COMPRESSIBLE = _OF_FILES | 1 << Kind.BYTES | 1 << Kind.WINDOW
_KINDS_IN_ORDER = [*range(Kind.NOTICE + 1), Kind.FRAGMENT, *range(Kind.NOTICE + 1, Kind.FRAGMENT)]
_RANKS = np.argsort(
    [kind | flags for kind in _KINDS_IN_ORDER for flags in range(0, 256, KIND_MASK + 1)]
).astype(np.uint8)
"""Each kind byte has its place here. A fragment may be of a notice, which other messages need."""
_NO_MEMORY = RecentHeaders.empty(room=0)


def inspect(
    batch: Batch, *, repair: bool, recent: RecentHeaders = _NO_MEMORY
) -> tuple[Packets, bool]:
    """Returns the batch's well-formed packets, and whether all are of one transfer and kind.

    Works in place: it mends headers and takes the header's offset off each row's CRC. Without
    `repair`, a packet whose header was damaged counts as damaged whatever its row. A caller
    that passes the same `recent` each time has far more headers mended, however they are batched.
    """
    packets = np.empty(len(batch.starts), PACKET)
    count, uniform = _inspect(*batch, burst_table(), *recent, repair, packets)
    return packets[:count], uniform


@kernel
def _inspect(
    data: Bytes,
    starts: Indexes,
    sizes: Indexes,
    bursts: Any,
    headers: Bytes,
    total: Indexes,
    repair: bool,
    packets: Any,
) -> tuple[int, bool]:
    count, uniform, recent = 0, True, RecentHeaders(headers, total)
    for datagram in range(len(starts)):
        start, size = starts[datagram], sizes[datagram]
        if size <= FRAMING:
            continue
        syndrome = header_syndrome(data, start)
        if syndrome and not mend(bursts, recent, data, start, size, syndrome):
            continue
        packet = packets[count]
        _read_header(data, start, packet)
        if data[start] != VERSION or packet.width != size - HEADER_SIZE or not _possible(packet):
            continue
        note(recent, data, start)
        at_crc = start + size - CRC_SIZE
        store32(data, at_crc, load32(data, at_crc) ^ load32(data, start + AT_CHECK))
        packet.mended = syndrome != 0
        wrong = extend(0, data, packet.start, packet.width) != 0
        packet.state = DAMAGED if wrong or (packet.mended and not repair) else INTACT
        uniform &= packet.transfer == packets[0].transfer and packet.kind == packets[0].kind
        count += 1
    return count, uniform


@inline_routine
def _read_header(data: Bytes, start: int, packet: Any) -> None:
    packet.start = start + HEADER_SIZE
    packet.kind = data[start + AT_KIND] & ~AGAIN
    packet.again = data[start + AT_KIND] & AGAIN
    packet.code = data[start + AT_CODE]
    packet.left = data[start + AT_LEFT]
    packet.k = load16(data, start + AT_K)
    packet.width = load16(data, start + AT_WIDTH)
    packet.transfer = load32(data, start + AT_TRANSFER)
    packet.generation = load32(data, start + AT_GENERATION)
    packet.packet_index = load32(data, start + AT_INDEX)
    packet.serial = load32(data, start + AT_SERIAL)
    packet.corrected = False


@inline_routine
def _possible(packet: Any) -> bool:
    kind = packet.kind & KIND_MASK
    unknown = _REPORT < kind < _SERIES_INFO
    if packet.kind & SIGNED and not _OF_FILES >> kind & 1:
        return False
    if packet.kind & COMPRESSED and not _COMPRESSIBLE >> kind & 1:
        return False
    if unknown or packet.k > MAX_K or packet.k * packet.width > MAX_GENERATION_BYTES:
        return False
    if kind == _FILES or kind == _CROSS:  # noqa: SIM109 (compiled)
        return bool(packet.k > 0)
    if kind >= _NOTICE:
        return True
    # A stream's source packets leave before K is known, and only they have K = 0.
    return bool(packet.packet_index >= packet.k if packet.k else packet.packet_index < MAX_K)


def by_transfer_and_kind(packets: Packets) -> list[Packets]:
    """Splits packets by transfer, in their order of arrival, and then by kind.

    Notices come last, since a poll covers the packets before it.
    """
    transfers, keys = packets["transfer"], _RANKS[packets["kind"]]
    if (transfers != transfers[0]).any():
        _, firsts, which = np.unique(transfers, return_index=True, return_inverse=True)
        keys = firsts[which] << 8 | keys
    order = keys.argsort(kind="stable")
    keys = keys[order]
    edges = [0, *((keys[1:] != keys[:-1]).nonzero()[0] + 1).tolist(), len(order)]
    ordered = packets.take(order)
    return [ordered[start:end] for start, end in itertools.pairwise(edges)]


def finish(drafts: list[bytes], serial: int) -> Batch:
    """Numbers drafted packets from `serial`, and adds their checks."""
    batch = Batch.of(drafts)
    _finish(*batch, serial)
    return batch


def finish_in_place(drafts: Batch, serial: int) -> None:
    _finish(*drafts, serial)


@kernel
def _finish(data: Bytes, starts: Indexes, sizes: Indexes, serial: int) -> None:
    for packet in range(len(starts)):
        start, size = starts[packet], sizes[packet]
        crc = extend(0, data, start + HEADER_SIZE, size - FRAMING)
        store32(data, start + size - CRC_SIZE, crc ^ _stamp(data, start, serial + packet))


@inline_routine
def _stamp(data: Bytes, start: int, serial: int) -> int:
    store32(data, start + AT_SERIAL, serial % WRAP)
    check = header_check(data, start)
    store32(data, start + AT_CHECK, check)
    return check


@kernel
def frame_rows(
    header: Bytes,
    rows: Slab,
    first_row: int,
    places: Indexes,
    serials: Indexes,
    out: Bytes,
) -> None:
    """Makes packets of consecutive rows, at the given places in `out`.

    `header` is that of the first. The packet at place p gets the serial number `serials[p]`. Rows
    end in their CRCs, unless they are only as wide as a payload.
    """
    width = load16(header, AT_WIDTH)
    payload, first_index = width - CRC_SIZE, load32(header, AT_INDEX)
    for packet in range(len(places)):
        place = places[packet]
        start = place * (HEADER_SIZE + width)
        upcoming = places[min(packet + 2, len(places) - 1)]
        prefetch(out, upcoming * (HEADER_SIZE + width), HEADER_SIZE + width)
        row = (first_row + packet) * rows.shape[1]
        copy_bytes(out, start, header, 0, HEADER_SIZE)
        out[start + AT_LEFT] = min(len(places) - 1 - packet, MAX_LEFT)
        store32(out, start + AT_INDEX, first_index + packet)
        check = _stamp(out, start, serials[place])
        copy_bytes(out, start + HEADER_SIZE, rows, row, payload)
        if rows.shape[1] == payload:
            check ^= extend(0, rows, row, payload)
        else:
            check ^= load32(rows, row + payload)
        store32(out, start + HEADER_SIZE + payload, check)


def payload_of(data: Bytes, packet: Packet) -> bytes:
    return data[packet.start : packet.start + packet.width - CRC_SIZE].tobytes()

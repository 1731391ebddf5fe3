"""A packet that has lost or gained a few bytes is given back the length that its header says.

If it is off by one byte, the row's CRC usually shows where. Otherwise it is cut, or padded with
zeros. The inner code and the CRC then judge it as any damaged packet.
A short packet needs none of this, since its header gives no length.
"""

from typing import NamedTuple

import numpy as np

from fecd.codes.generation import DAMAGED
from fecd.codes.reed_solomon import MAX_STRENGTH
from fecd.kernels.arrays import Bytes, Indexes
from fecd.kernels.batch import Batch
from fecd.kernels.crc import CRC_SIZE, POLYNOMIAL, extend
from fecd.kernels.jit import inline_routine, kernel, routine
from fecd.kernels.memory import copy_bytes, load16
from fecd.wire import short
from fecd.wire.header import AT_CHECK, AT_WIDTH, FRAMING, HEADER_SIZE, VERSION
from fecd.wire.inner import NO_STRENGTH, protected_size
from fecd.wire.mend import header_syndrome
from fecd.wire.packets import Packets

SLACK = 8
"""A packet may be this many bytes too long or too short. More is a sign of a wrong MTU."""


class Resized(NamedTuple):
    """This is a copy of a batch in which some packets have another length."""

    batch: Batch
    original: Batch

    def mark(self, packets: Packets, *, repair: bool) -> None:
        """Marks the inspected packets that were resized, as if their headers had been mended."""
        datagrams = self.batch.starts.searchsorted(packets["start"], "right") - 1
        resized = (self.batch.sizes != self.original.sizes)[datagrams]
        packets["mended"] |= resized
        if not repair:
            packets["state"][resized] = DAMAGED

    def place_in_original(self, offset: int) -> int:
        """Returns an offset within the datagram that the packet at this offset was copied from."""
        datagram = self.batch.starts.searchsorted(offset, "right") - 1
        return int(self.original.starts[datagram]) + HEADER_SIZE


def all_regular(batch: Batch) -> bool:
    """Says whether no packet has an inner code, or a length other than its header gives."""
    return _all_regular(*batch)


@kernel
def _all_regular(data: Bytes, starts: Indexes, sizes: Indexes) -> bool:
    for packet in range(len(starts)):
        start, size = starts[packet], sizes[packet]
        if not (_is_regular(data, start, size) or short.header_size(data, start, size)):
            return False
    return True


@inline_routine
def _is_regular(data: Bytes, start: int, size: int) -> bool:
    if size <= HEADER_SIZE or data[start] != VERSION:
        return False
    return bool(load16(data, start + AT_WIDTH) == size - HEADER_SIZE)


def resize(batch: Batch) -> Resized | None:
    """Returns None unless a packet with an intact header is just a few bytes off its length."""
    sizes = np.empty_like(batch.sizes)
    if not _find_sizes(*batch, sizes):
        return None
    out = Batch(np.zeros(sizes.sum(), np.uint8), sizes.cumsum() - sizes, sizes)
    _copy(*batch, *out)
    return Resized(out, batch)


_protected_size = inline_routine(protected_size)


@inline_routine
def _header_at(data: Bytes, start: int) -> int:
    return start + bool(NO_STRENGTH < data[start] <= NO_STRENGTH + MAX_STRENGTH)


@kernel
def _find_sizes(data: Bytes, starts: Indexes, sizes: Indexes, right: Indexes) -> bool:
    """Fills in the `right` size of each packet, and says whether any differs."""
    differs = False
    for packet in range(len(starts)):
        start, size = starts[packet], sizes[packet]
        right[packet] = size
        if size <= HEADER_SIZE + 1:
            continue
        header = _header_at(data, start)
        said = HEADER_SIZE + np.int64(load16(data, header + AT_WIDTH))
        if header > start:
            said = _protected_size(said, int(np.int64(data[start])) - NO_STRENGTH)
        near = 0 < abs(said - size) <= SLACK and min(said, size) > FRAMING
        if near and data[header] == VERSION and not header_syndrome(data, header):
            right[packet], differs = said, True
    return differs


@kernel
def _copy(
    data: Bytes, starts: Indexes, sizes: Indexes, out: Bytes, out_starts: Indexes, right: Indexes
) -> None:
    for packet in range(len(starts)):
        start, to, excess = starts[packet], out_starts[packet], sizes[packet] - right[packet]
        size = min(sizes[packet], right[packet])
        copy_bytes(out, to, data, start, size)
        if abs(excess) != 1:
            continue
        place, byte = _find_slip(data, _header_at(data, start), excess > 0)
        before = place - start
        if place and excess > 0:
            copy_bytes(out, to + before, data, place + 1, size - before)
        elif place:
            out[to + before] = byte
            copy_bytes(out, to + before + 1, data, place, size - before)


@routine
def _find_slip(data: Bytes, header: int, added: bool) -> tuple[int, int]:
    """Returns the offset at which one byte of a row was added or dropped, and the dropped byte.

    It goes back through the row with two states of the CRC: the one that the bytes so far give, and
    the one that the remaining bytes need. They meet at the slip. If they never do, or do for two
    different rows, the offset is 0.
    """
    row = header + HEADER_SIZE
    end = row + int(np.int64(load16(data, header + AT_WIDTH))) + (1 if added else -1)
    given = np.int64(extend(0, data, row, end - row))
    needed = np.int64(extend(0, data, header + AT_CHECK, CRC_SIZE))
    found, byte, rows, met_before = 0, 0, 0, False
    for place in range(end, row - 1, -1):
        earlier = _step_back(given) ^ data[place - 1]
        difference = needed ^ earlier if added else _step_back(needed) ^ given
        meets = (difference == 0 and place > row) if added else difference < 256
        if meets and not met_before:  # Within a run of equal bytes, each place gives the same row.
            found, byte, rows = place - added, int(difference), rows + 1
        given, needed, met_before = earlier, _step_back(needed) ^ data[place - 1], bool(meets)
    return (found, byte) if rows == 1 else (0, 0)


@inline_routine
def _step_back(state: np.int64) -> np.int64:
    """Returns the CRC's state before a byte of zero."""
    for _ in range(8):
        carried = state >> 31
        state = (state ^ carried * POLYNOMIAL) << 1 | carried
    return state


def warm_up() -> None:
    batch = Batch.of([bytes(1)])
    all_regular(batch)
    resize(batch)
    _copy(*batch, *Batch.of([bytes(1)]))

"""A receiver keeps the packets of a stream's generation here, in case it has to be decoded.

A generation's size and width are unknown until a repair packet comes. So rows are kept back to back
as they arrive, and a slab is built only when there are holes to fill.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from fecd.codes.generation import DAMAGED, INTACT, Generation
from fecd.kernels.arrays import Bytes, Indexes, Slab
from fecd.kernels.jit import inline_routine, kernel
from fecd.kernels.memory import copy_bytes
from fecd.wire.packets import PACKET, Packets
from fecd.wire.record_batch import FALSE, GENUINE, UNOPENED, RecordTable

ACCEPTED = GENUINE + 1
"""A genuine record gets this verdict when its packet is new, and fits its generation."""
_ROW = np.dtype([(name, np.int64) for name in ("packet_index", "state", "start", "size")])
_NO_BYTES = np.empty(0, np.uint8)
_NO_ROWS = np.empty(0, _ROW)
_UNITS = 1 << 63
"""Numbers are reduced by this for the kernels, whose integers are signed. No stream gets so far."""
_RECENT_GROUPS = 64
"""A packet may join this many of the latest groups. Deeper interleaving leaves few to group."""
_ROWS_PER_SOURCE = 3
"""Repair packets are kept until there are this many rows for each of K, which bounds the memory."""
_SPARE_ROWS = 256
"""This many further rows are allowed, however small K is."""
_Tally: TypeAlias = tuple[int, int, int, int, int, int]
"""These are the counts of a `HeldPackets`.

numba takes a plain tuple far quicker than a named one.
"""


class Group(NamedTuple):
    """A group is a generation's source packets in one batch, or its repair packets of one shape."""

    generation: int
    code: int
    k: int
    width: int
    """This is the width of repair packets. It is zero for source packets."""
    left: int
    size: int
    """The group's rows have this many bytes in all."""
    first: int
    end: int
    """The group's packets are those from `first` to before `end` in the batch's order."""


_GROUP = np.dtype([(name, np.int64) for name in Group._fields])


class Filing(NamedTuple):
    """A filing says what became of a group's packets, apart from the duplicates."""

    filed: int
    invalid: int
    false: int
    refused: int
    """This many found no room. Their records are accepted all the same."""


def group_packets(packets: Packets, *, damaged_too: bool) -> tuple[list[Group], Indexes]:
    """Returns the groups by first arrival, and an order of the packets that keeps each together."""
    groups, order = np.empty(len(packets), _GROUP), np.empty(len(packets), np.int64)
    count = _group(packets, damaged_too, groups, order)
    return list(map(Group._make, groups[:count].tolist())), order


def rows_as_packets(held: Generation, rows: Indexes) -> Packets:
    """Describes intact rows of a slab as if they had come in packets."""
    packets = np.zeros(len(rows), PACKET)
    _describe_rows(rows, held.index, held.k, held.width, held.rows.shape[1], packets)
    return packets


class HeldPackets:
    """This holds one generation's rows. It has room for none until it is told to grow."""

    __slots__ = ("_data", "_end", "_rows", "count", "highest", "intact", "last_unit", "sources")

    def __init__(self) -> None:
        self._data, self._rows = _NO_BYTES, _NO_ROWS
        self.count = self.intact = self._end = 0
        self.sources = 0
        """This many source packets are intact, and have genuine records."""
        self.highest = self.last_unit = -1
        """These are the highest packet index, and the number of the latest record or datagram."""

    @property
    def damaged(self) -> int:
        return self.count - self.intact

    @property
    def size(self) -> int:
        """Returns the bytes of memory that it has taken."""
        return len(self._data) + len(self._rows) * _ROW.itemsize

    def has_room(self, packets: int, size: int) -> bool:
        return self._end + size <= len(self._data) and self.count + packets <= len(self._rows)

    def growth(self, packets: int, size: int) -> int:
        """Returns the further bytes that `grow` would take."""
        data, rows = self._capacity(packets, size)
        return data + rows * _ROW.itemsize - self.size

    def grow(self, packets: int, size: int) -> None:
        """Makes room for so many more packets, whose rows have this size in all."""
        data, rows = self._capacity(packets, size)
        if data > len(self._data):
            old, self._data = self._data, np.empty(data, np.uint8)
            self._data[: self._end] = old[: self._end]
        if rows > len(self._rows):
            table, self._rows = self._rows, np.empty(rows, _ROW)
            self._rows.view(np.uint8)[: table.nbytes] = table.view(np.uint8)

    def _capacity(self, packets: int, size: int) -> tuple[int, int]:
        data, rows = len(self._data), len(self._rows)
        return (
            data if self._end + size <= data else max(self._end + size, 2 * data),
            rows if self.count + packets <= rows else max(self.count + packets, 2 * rows),
        )

    def file(
        self,
        data: Bytes,
        packets: Packets,
        chosen: Indexes,
        records: RecordTable,
        shape: tuple[int, int],
        *,
        by_position: bool,
    ) -> Filing:
        """Keeps the chosen packets that are new, and marks their records as accepted.

        `shape` is K and the width, or zeros while they are unknown. `last_unit` follows the
        records' positions if `by_position` is true, and otherwise their numbers.
        """
        tally = self.count, self.intact, self.sources, self._end, self.highest, self.last_unit
        tally, filing = _file(
            data, packets, chosen, records, shape, by_position, self._data, self._rows, tally
        )
        self.count, self.intact, self.sources, self._end, self.highest, self.last_unit = tally
        return Filing._make(filing)

    def append_source(self, index: int, row: bytes, unit: int) -> None:
        """Keeps a genuine source packet. Its index must be above `highest`, and it must fit."""
        start, self._end = self._end, self._end + len(row)
        self._data.data[start : self._end] = row
        self._rows[self.count] = index, INTACT, start, len(row)
        self.count += 1
        self.intact += 1
        self.sources += 1
        self.highest = index
        self.last_unit = max(self.last_unit, unit % _UNITS)

    def has(self, index: int) -> bool:
        return bool((self._rows["packet_index"][: self.count] == index).any())

    def slab(self, k: int, width: int) -> Generation:
        """Builds a slab for decoding.

        It leaves out packets that are too wide for the generation.
        """
        rows = self._rows[: self.count]
        held = Generation.empty(k, width, int(np.count_nonzero(rows["packet_index"] >= k)))
        held.used = _fill_slab(self._data, rows, k, width, held.rows, held.state, held.index)
        return held

    def news_in(self, held: Generation) -> Indexes:
        """Returns the rows of a slab that decoding or repair has made intact, and that it lacks."""
        rows = np.empty(held.used, np.int64)
        return rows[: _find_news(self._rows[: self.count], held.k, held.state, held.index, rows)]


@kernel
def _group(packets: Any, damaged_too: bool, groups: Any, order: Indexes) -> int:
    which, count = np.empty(len(packets), np.int64), 0
    for at, packet in enumerate(packets):
        which[at] = -1
        if packet.state == INTACT or damaged_too:
            which[at] = _join(packet, groups, count)
            count = max(count, which[at] + 1)
    first = 0
    for group in groups[:count]:
        group.first, group.end, first = first, first, first + group.end
    for at in range(len(packets)):
        if which[at] >= 0:
            group = groups[which[at]]
            order[group.end] = at
            group.end += 1
    return count


@inline_routine
def _join(packet: Any, groups: Any, count: int) -> int:
    """Counts a packet in the `end` of its group, which may be new, and returns that group."""
    code, width = (packet.code, packet.width) if packet.k else (0, 0)
    for number in range(count - 1, max(count - _RECENT_GROUPS, 0) - 1, -1):
        group = groups[number]
        same_shape = group.k == packet.k and group.code == code and group.width == width
        if group.generation == packet.generation and same_shape:
            group.left = packet.left
            group.size += packet.width
            group.end += 1
            return number
    group = groups[count]
    group.generation, group.code, group.k, group.width = packet.generation, code, packet.k, width
    group.left, group.size, group.end = packet.left, packet.width, 1
    return count


@inline_routine
def _row_of(rows: Any, count: int, index: int) -> int:
    """Returns the row that has this packet index, or `count` if none has."""
    for row in range(count):
        if rows[row].packet_index == index:
            return row
    return count


@inline_routine
def _fits(packet: Any, k: int, width: int, count: int) -> bool:
    if packet.k:
        return bool(count < _ROWS_PER_SOURCE * packet.k + _SPARE_ROWS)
    return not k or (packet.packet_index < k and packet.width <= width)


@kernel
def _file(
    data: Bytes,
    packets: Any,
    chosen: Indexes,
    records: Any,
    shape: tuple[int, int],
    by_position: bool,
    kept: Bytes,
    rows: Any,
    tally: _Tally,
) -> tuple[_Tally, tuple[int, int, int, int]]:
    k, width = shape
    count, intact, sources, end, highest, last_unit = tally
    filed = invalid = false = refused = 0
    for at in chosen:
        packet, record = packets[at], records[at]
        place = (
            count if packet.packet_index > highest else _row_of(rows, count, packet.packet_index)
        )
        if place < count and rows[place].state == INTACT:
            continue
        if not _fits(packet, k, width, count if place == count else 0):
            invalid += 1
            continue
        if record.verdict == FALSE:
            false += 1
            continue
        if record.verdict != UNOPENED:
            record.verdict = ACCEPTED
        if place == len(rows) or end + packet.width > len(kept):
            refused += 1
            continue
        row = rows[place]
        row.packet_index, row.state = packet.packet_index, packet.state
        row.start, row.size = end, packet.width
        copy_bytes(kept, end, data, packet.start, packet.width)
        count = max(count, place + 1)
        highest = max(highest, row.packet_index)
        end += row.size
        filed += 1
        intact += packet.state != DAMAGED
        if record.verdict == ACCEPTED:
            sources += 1
            unit = int(np.int64(record.position if by_position else record.number))
            last_unit = max(last_unit, unit)
    return (count, intact, sources, end, highest, last_unit), (filed, invalid, false, refused)


@kernel
def _fill_slab(
    kept: Bytes, rows: Any, k: int, width: int, slab: Slab, state: Bytes, index: Indexes
) -> int:
    used = k
    for row in rows:
        if row.size <= width:
            place = row.packet_index if row.packet_index < k else used
            used += place == used
            copy_bytes(slab, place * slab.shape[1], kept, row.start, row.size)
            state[place], index[place] = row.state, row.packet_index
    return used


@kernel
def _find_news(rows: Any, k: int, state: Bytes, index: Indexes, news: Indexes) -> int:
    """Lists the newly intact rows. A slab's repair rows are in the same order as in `rows`."""
    known, place = np.zeros(len(news), np.uint8), k
    for row in rows:
        if row.packet_index < k:
            known[row.packet_index] = row.state == INTACT
        elif place < len(news) and index[place] == row.packet_index:
            known[place] = row.state == INTACT
            place += 1
    count = 0
    for place in range(len(news)):
        if state[place] == INTACT and not known[place]:
            news[count] = place
            count += 1
    return count


@kernel
def _describe_rows(
    rows: Indexes, index: Indexes, k: int, width: int, stride: int, packets: Any
) -> None:
    for at, row in enumerate(rows):
        packet = packets[at]
        packet.start, packet.width, packet.state = row * stride, width, INTACT
        packet.k, packet.packet_index = (0, row) if row < k else (k, index[row])

"""The table lays out a transfer's open generations so that compiled code can file a batch.

The kernel reaches each generation's arrays through addresses in a table of slots. Only the table
writes those addresses, and it keeps the arrays alive for as long as a slot names them.

A generation may also have a *block*, where the payloads of its source packets go side by side
instead of into their rows. If they all arrive intact, that is the result, with no further copy.
Otherwise they are moved to their rows when those are first asked for.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fecd.codes.generation import ABSENT, DAMAGED, INTACT, Generation
from fecd.engine.receive.decoding import Census
from fecd.kernels.arrays import Bytes, Indexes, Slab
from fecd.kernels.crc import CRC_SIZE
from fecd.kernels.jit import carray, inline, kernel
from fecd.kernels.memory import byte_pointer, copy_bytes, load32, load64, prefetch, store32, store64
from fecd.wire.header import WRAP
from fecd.wire.packets import Packets

UNOPENED = 0
"""In place of a slot, this marks a generation of which nothing is held."""
DONE = 1
"""In place of a slot, this marks a generation that needs no more packets."""
_FIRST_SLOT = 2
MAX_OPEN = 60_000
"""This many generations may be open at once, since slot numbers have 16 bits."""
_NEVER = 1 << 62
"""This is the goal of a free slot, which no count of packets reaches."""
_NO_BLOCK = np.empty(0, np.uint8)
_LEAST_INTERLEAVE = 64
"""At least this many generations are taken to share a window, as those that are done have left."""

_SLOT = np.dtype(
    [
        *((name, np.int64) for name in ("rows_at", "state_at", "index_at", "capacity", "stride")),
        *((name, np.int64) for name in ("generation", "code", "k", "width")),
        *((name, np.int64) for name in ("intact", "damaged", "sources")),
        ("block_at", np.int64),  # This is 0 without a block. With one, `index` has the CRCs.
        ("used", np.int64),
        ("conflicts", np.int64),  # So many packets have had another code, K or width.
        ("goal", np.int64),  # Decoding is worth a try at this many intact rows.
        ("left", np.int64),  # This and the serial number are those of the latest packet.
        ("serial", np.int64),
        ("heard_at", np.float64),
        ("fresh", np.bool_),  # It has had packets since it was last judged.
    ],
    align=True,
)


class Candidate(NamedTuple):
    """This is an open generation with enough packets to be worth decoding."""

    number: int
    code: int
    held: Generation
    whole: bool
    """True if it has all its source packets."""
    block: Bytes | None
    """A whole generation may have its payloads here, and `held` then lacks them."""
    damaged: int
    spare: int
    """This counts the packets beyond K that it has, or that are on their way."""


class GenerationTable:
    """The table knows which generations are done, and has the packets of those that are open."""

    def __init__(self) -> None:
        self.slot_of = np.zeros(0, np.uint16)
        """Each generation has its slot here, or else UNOPENED or DONE."""
        self.slots: Any = np.zeros(_FIRST_SLOT, _SLOT)
        self.slots["goal"] = _NEVER
        self.open: dict[int, Generation] = {}
        self.blocks: dict[int, Bytes] = {}
        self._free: list[int] = []

    def extend(self, generations: int) -> None:
        longer = np.zeros(generations, np.uint16)
        longer[: len(self.slot_of)] = self.slot_of
        self.slot_of = longer

    def is_done(self, number: int) -> bool:
        return number < len(self.slot_of) and bool(self.slot_of[number] == DONE)

    def absent(self, total: int) -> NDArray[np.bool_]:
        """Returns a flag for each of so many generations, which is true unless it is done."""
        flags = np.ones(total, np.bool_)
        np.not_equal(self.slot_of[:total], DONE, out=flags[: len(self.slot_of)])
        return flags

    def mark_done(self, number: int) -> None:
        """Marks a generation that is not open."""
        self.slot_of[number] = DONE

    def mark_undone(self, numbers: Sequence[int] | None) -> int:
        """Wants these generations again, or with None all. Returns how many had been done."""
        done = np.flatnonzero(self.slot_of == DONE)
        if numbers is not None:
            done = np.intersect1d(done, numbers)
        if len(done):
            self.slot_of[done] = UNOPENED
        return len(done)

    def mark_judged(self, number: int) -> None:
        self.slot(number)["fresh"] = False

    def outvoted(self, number: int) -> bool:
        """Counts a packet of another shape, and says whether such packets are now the majority."""
        slot = self.slot(number)
        slot["conflicts"] += 1
        return bool(slot["conflicts"] >= slot["intact"] + slot["damaged"])

    def await_more(self, number: int) -> None:
        """Puts off the next try at decoding until a generation has one more intact packet."""
        self._recount(number)
        slot = self.slot(number)
        slot["goal"] = slot["intact"] + 1

    def slot(self, number: int) -> Any:
        """Returns a view for reading, which is valid until the next `add`."""
        return self.slots[self.slot_of[number]]

    def held(self, number: int) -> Generation:
        """Returns an open generation, with all its packets in their rows."""
        held, slot = self.open[number], self.slot(number)
        held.used = int(slot["used"])
        if (block := self.blocks.pop(number, None)) is not None:
            slot["block_at"] = 0
            _move_to_rows(block, held.width - CRC_SIZE, held.state, held.index, held.rows)
        return held

    def add(self, number: int, code: int, held: Generation, now: float, *, block: bool) -> None:
        """Opens a generation with empty arrays."""
        self.slot_of[number] = self._free.pop() if self._free else self._more_slots()
        if block:
            self.blocks[number] = np.empty(held.k * (held.width - CRC_SIZE), np.uint8)
        self._fill_slot(number, code, held, (0, 0, 0), now)

    def replace(self, number: int, held: Generation, now: float) -> None:
        """Gives an open generation other arrays, which are a copy of what `held` returned."""
        self._fill_slot(number, self.slot(number)["code"], held, _count_rows(held), now)

    def _fill_slot(
        self, number: int, code: int, held: Generation, counts: tuple[int, int, int], now: float
    ) -> None:
        """Writes all the fields of `_SLOT` at once, which is much quicker than one by one."""
        self.open[number] = held
        block = self.blocks.get(number, _NO_BLOCK)
        *arrays_at, block_at = _addresses(held.rows, held.state, held.index, block)
        self.slots[self.slot_of[number]] = (
            *(*arrays_at, *held.rows.shape),
            *(number, code, held.k, held.width),
            *counts,
            *(0 if block is _NO_BLOCK else block_at, held.used),
            *(0, held.k, 0, 0, now, False),
        )

    def _more_slots(self) -> int:
        size = len(self.slots)
        self.slots = np.concatenate([self.slots, np.repeat(self.slots[:1], size)])
        self._free += range(2 * size - 1, size, -1)
        return size

    def _recount(self, number: int) -> None:
        held, slot = self.held(number), self.slot(number)
        slot["intact"], slot["damaged"], slot["sources"] = _count_rows(held)

    def remove(self, number: int, mark: int) -> Generation:
        slot = int(self.slot_of[number])
        self.slot_of[number] = mark
        self.slots[slot] = self.slots[0]
        self._free.append(slot)
        self.blocks.pop(number, None)
        return self.open.pop(number)

    def ready(self) -> list[int]:
        slots = self.slots
        ready: list[int] = slots["generation"][slots["intact"] >= slots["goal"]].tolist()
        return ready

    def prepare_decoding(self, numbers: list[int]) -> list[Candidate]:
        slots = self.slots[self.slot_of[numbers]]
        candidates = []
        fields = (slots[name].tolist() for name in ("code", "sources", "intact", "damaged", "left"))
        for number, code, sources, intact, damaged, left in zip(numbers, *fields, strict=True):
            held = self.open[number]
            whole = sources >= held.k
            spare = intact + left - held.k
            block = self.blocks.get(number) if whole else None
            held = self.held(number) if block is None else held
            candidates.append(Candidate(number, code, held, whole, block, damaged, spare))
        return candidates

    def census(self, number: int) -> Census:
        slot = self.slot(number)
        return Census(int(slot["code"]), int(slot["k"]), int(slot["intact"]), int(slot["damaged"]))

    def fills(self) -> NDArray[np.float64]:
        """Returns the packets in each slot, as a share of its K."""
        slots = self.slots
        return np.asarray((slots["intact"] + slots["damaged"]) / np.maximum(slots["k"], 1))

    def idle(self, stale_before: float) -> Iterator[tuple[int, float]]:
        """Yields each generation that expects no more packets for now, with how full it is."""
        slots, fills = self.slots, self.fills()
        waiting = ~slots["fresh"] & (fills > 0) | (slots["heard_at"] < stale_before)
        idle = waiting & (slots["k"] > 0)
        return zip(slots["generation"][idle].tolist(), fills[idle].tolist(), strict=True)

    def rounds_over(self, next_serial: int) -> NDArray[np.bool_]:
        """Says of each slot whether its last packet has come, or is so overdue that it is lost."""
        left = self.slots["left"]
        behind = (next_serial - self.slots["serial"]) % WRAP
        due = (left + 2) * 2 * max(len(self.open), _LEAST_INTERLEAVE)
        return np.asarray((left == 0) | ((behind > due) & (behind < WRAP // 2)))

    def take_repaired_rows(self, number: int, searched: Generation) -> None:
        held, used = self.held(number), searched.used
        gained = ((searched.state[:used] == INTACT) & (held.state[:used] != INTACT)).nonzero()[0]
        held.rows[gained], held.state[gained] = searched.rows[gained], INTACT
        self._recount(number)

    def file(self, data: Bytes, packets: Packets, at: int, now: float) -> tuple[int, int, int]:
        """Files packets from `at` on, up to the first that needs a generation opened or enlarged.

        Returns that packet's position, and how many intact and damaged packets were new.
        """
        return _file(data, packets, at, self.slot_of, self.slots, now)


def _count_rows(held: Generation) -> tuple[int, int, int]:
    """Counts the intact rows, the damaged rows, and the intact source rows."""
    states = held.state[: held.used].tobytes()
    return states.count(INTACT), states.count(DAMAGED), states.count(INTACT, 0, held.k)


@kernel
def _addresses(rows: Slab, state: Bytes, index: Indexes, block: Bytes) -> tuple[int, ...]:
    return rows.ctypes.data, state.ctypes.data, index.ctypes.data, block.ctypes.data


@kernel
def _file(
    data: Bytes, packets: Any, first: int, slot_of: Any, slots: Any, now: float
) -> tuple[int, int, int]:
    intact = damaged = 0
    for at in range(first, len(packets)):
        packet = packets[at]
        if packet.generation >= len(slot_of) or slot_of[packet.generation] == UNOPENED:
            return at, intact, damaged
        if slot_of[packet.generation] == DONE:
            continue
        slot = slots[slot_of[packet.generation]]
        if packet.k != slot.k or packet.width != slot.width or packet.code != slot.code:
            return at, intact, damaged
        state = carray(byte_pointer(slot.state_at), slot.capacity)
        row = _row_for(slot, packet.packet_index)
        if row == slot.capacity:
            return at, intact, damaged
        slot.left, slot.serial, slot.heard_at, slot.fresh = packet.left, packet.serial, now, True
        if state[row] == INTACT or state[row] == packet.state:
            continue
        _keep(data, packet.start, slot, row)
        slot.used = max(slot.used, row + 1)
        if packet.state == INTACT:
            slot.damaged -= state[row] != ABSENT
            slot.intact += 1
            slot.sources += row < slot.k
            intact += 1
        else:
            slot.damaged += 1
            damaged += 1
        state[row] = packet.state
    return len(packets), intact, damaged


@inline
def _keep(data: Bytes, start: int, slot: Any, row: int) -> None:
    """Copies a packet in, and prefetches the next row, which its generation will fill next."""
    if slot.block_at and row < slot.k:
        size = stride = slot.width - CRC_SIZE
        target = carray(byte_pointer(slot.block_at), slot.k * stride)
        index = carray(byte_pointer(slot.index_at), 8 * slot.capacity)
        store64(index, 8 * row, load32(data, start + size))
    else:
        size, stride = slot.width, slot.stride
        target = carray(byte_pointer(slot.rows_at), slot.capacity * stride)
    copy_bytes(target, row * stride, data, start, size)
    prefetch(target, (row + 1) * stride, stride)


@kernel
def _move_to_rows(block: Bytes, payload: int, state: Bytes, crcs: Indexes, rows: Slab) -> None:
    for row in range(len(block) // payload):
        if state[row] != ABSENT:
            copy_bytes(rows, row * rows.shape[1], block, row * payload, payload)
            store32(rows, row * rows.shape[1] + payload, crcs[row])


@inline
def _row_for(slot: Any, packet_index: int) -> int:
    """Returns the row that holds this packet or is to hold it, or the capacity if there is none."""
    if packet_index < slot.k:
        return packet_index
    index = carray(byte_pointer(slot.index_at), 8 * slot.capacity)
    for row in range(slot.k, slot.used):
        if np.int64(load64(index, 8 * row)) == packet_index:
            return row
    if slot.used < slot.capacity:
        store64(index, 8 * slot.used, packet_index)
    return int(slot.used)


def join_payloads(held: Generation) -> Bytes:
    return _join(held.rows, held.k, held.width - CRC_SIZE)


@kernel
def _join(rows: Slab, k: int, payload: int) -> Bytes:
    block = np.empty(k * payload, np.uint8)
    for row in range(k):
        copy_bytes(block, row * payload, rows, row * rows.shape[1], payload)
    return block


def warm_up() -> None:
    table = GenerationTable()
    table.extend(1)
    table.add(0, 0, Generation.empty(1, 2 * CRC_SIZE, 0), 0.0, block=True)
    table.held(0)

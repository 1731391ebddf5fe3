"""The inner code puts Reed-Solomon parity around any packet, its header too.

A *protected* packet is a byte that gives the strength, then the packet, then the parity. The
receiver takes the packet out again, so nothing behind it need know. What the code cannot mend stays
in the packet, for repair across its generation.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fecd.codes import reed_solomon
from fecd.codes.reed_solomon import MAX_STRENGTH, WORD, Workspace, words_in
from fecd.kernels.arrays import LANE, Bytes, Indexes, Slab, new_slab
from fecd.kernels.batch import Batch
from fecd.kernels.bits import popcount
from fecd.kernels.crc import CRC_SIZE, extend
from fecd.kernels.jit import inline_routine, kernel, routine
from fecd.kernels.memory import copy_bytes, load16, load32
from fecd.wire import short
from fecd.wire.header import AT_CHECK, AT_WIDTH, FRAMING, HEADER_SIZE, VERSION
from fecd.wire.mend import header_syndrome

NO_STRENGTH = 0x3F
"""The first byte is this plus the strength, which no other packet starts with."""
_RESEMBLANCE = 2
"""A byte with up to this many wrong bits is still taken for the version."""
_LONGEST = 65535

TALLY = np.dtype(
    [(name, np.int64) for name in ("packets", "bits", "wrong_bytes", "wrong_bits", "bursts")]
    + [("margin", np.float64)]
)
"""A tally counts protected packets, their size, what was mended, and the sum of their margins.

A packet's margin is the share of the strength that its worst word left unused.
"""


def strength_for(share: float, packet_size: int) -> int:
    """Returns the strength at which the code takes about this share of a full packet, and at least
    1.
    """
    strength = round(share * packet_size / (2 * -(-packet_size // WORD)))
    return min(max(strength, 1), MAX_STRENGTH) if share else 0


def overhead(strength: int, packet_size: int) -> int:
    """Returns the bytes that the code takes of a protected packet of this size."""
    return 1 + 2 * strength * -(-packet_size // WORD) if strength else 0


def first_byte_at(batch: Batch) -> int:
    """Returns where the batch's first packet starts, within any protection."""
    start = int(batch.starts[0])
    return start + (0 < int(batch.data[start]) - NO_STRENGTH <= MAX_STRENGTH)


def protected_size(size: Any, strength: int) -> Any:
    """Returns the size with protection, for one size or an array.

    Each gets as few words as hold it.
    """
    return size + 1 + 2 * strength * -(-(size + 1) // (WORD - 2 * strength))


def protect(batch: Batch, strength: int) -> Batch:
    sizes = protected_size(batch.sizes, strength)
    out = Batch(np.empty(sizes.sum(), np.uint8), sizes.cumsum() - sizes, sizes)
    _protect(*batch, *out, strength, reed_solomon.parity_table(strength), new_slab(1, LANE))
    return out


@kernel
def _protect(
    data: Bytes,
    starts: Indexes,
    sizes: Indexes,
    out: Bytes,
    out_starts: Indexes,
    out_sizes: Indexes,
    strength: int,
    table: Slab,
    scratch: Slab,
) -> None:
    for packet, start in enumerate(out_starts):
        out[start] = NO_STRENGTH + strength
        copy_bytes(out, start + 1, data, starts[packet], sizes[packet])
        reed_solomon.add_parity(out, start, out_sizes[packet], strength, table, scratch)


class Unwrapped(NamedTuple):
    """This is a batch with the protection taken off those of its packets that had any."""

    batch: Batch
    corrected: NDArray[np.bool_]
    tally: Any

    def mark(self, packets: NDArray[np.void]) -> None:
        """Sets the field `corrected` of inspected packets, long or short."""
        starts, order = self.batch.starts, np.argsort(self.batch.starts)
        packets["corrected"] = self.corrected[
            order[starts.searchsorted(packets["start"], "right", order) - 1]
        ]


class InnerDecoder:
    """This mends packets in place. Each is judged alone, and an intact one is not decoded."""

    def __init__(self, *, repair: bool) -> None:
        self._repair = repair

    @functools.cached_property
    def _work(self) -> tuple[Workspace, Bytes]:
        return Workspace.new(), np.zeros(_LONGEST + 1, np.uint8)

    def unwrap(self, batch: Batch) -> Unwrapped | None:
        """Returns None if no packet is protected."""
        if _all_plain(*batch):
            return None
        out = Batch(batch.data, batch.starts.copy(), batch.sizes.copy())
        corrected, tally = np.zeros(len(out.starts), np.bool_), np.zeros(1, TALLY)
        _unwrap(*out, self._repair, *self._work, corrected, tally)
        return Unwrapped(out, corrected, tally[0]) if tally[0]["packets"] else None


@inline_routine
def _distance(byte: int) -> int:
    return int(popcount(np.uint64(byte ^ VERSION)))


@routine
def _is_plain(data: Bytes, start: int, size: int) -> bool:
    """Says whether a packet surely has no protection, though it may be damaged."""
    if not short.SHORTEST < size <= _LONGEST:
        return True
    first, second = _distance(data[start]), _distance(data[start + 1])
    if first < second and load16(data, start + AT_WIDTH) == size - HEADER_SIZE:
        return True
    return (first == 0 and second > _RESEMBLANCE) or short.header_size(data, start, size) > 0


@kernel
def _all_plain(data: Bytes, starts: Indexes, sizes: Indexes) -> bool:
    for packet in range(len(starts)):  # noqa: SIM110 (compiled)
        if not _is_plain(data, starts[packet], sizes[packet]):
            return False
    return True


@inline_routine
def _inside(size: int, strength: int) -> int:
    """Returns the size of the packet within, or 0 if the strength is impossible."""
    inside = size - 1 - 2 * strength * words_in(size)
    return inside if 0 < strength <= MAX_STRENGTH and inside >= short.SHORTEST else 0


@inline_routine
def _holds_a_long_packet(data: Bytes, start: int) -> bool:
    return _distance(data[start + 1]) <= _RESEMBLANCE


@inline_routine
def _strength_by_first_byte(data: Bytes, start: int, size: int) -> int:
    """Returns 0 unless a packet follows, as a plain one's damaged first byte may look alike."""
    strength = data[start] - NO_STRENGTH
    holds = _holds_a_long_packet(data, start) or short.header_size(data, start + 1, size - 1)
    return int(strength) if holds and _inside(size, strength) else 0


@inline_routine
def _strength_by_width(data: Bytes, start: int, size: int) -> int:
    """Returns the strength that the header of a long packet within implies, or 0."""
    parity = size - 1 - HEADER_SIZE - load16(data, start + 1 + AT_WIDTH)
    strength, rest = divmod(parity, 2 * words_in(size))
    return (
        int(strength)
        if _holds_a_long_packet(data, start) and not rest and _inside(size, strength)
        else 0
    )


@inline_routine
def _is_intact(data: Bytes, start: int, size: int) -> bool:
    if data[start] != VERSION:
        return short.is_intact(data, start, size)
    if size <= FRAMING or header_syndrome(data, start):
        return False
    check = load32(data, start + size - CRC_SIZE) ^ load32(data, start + AT_CHECK)
    return bool(extend(0, data, start + HEADER_SIZE, size - FRAMING) == check)


@routine
def _decode(
    work: Workspace, data: Bytes, start: int, size: int, said: int, implied: int
) -> tuple[int, int, int]:
    """Returns the strength, or 0 if it has no inner code after all, and what `correct` does."""
    reed_solomon.find_syndromes(work, data, start, size)
    strength = implied or said
    if not said or said != implied:  # a wrong strength would add errors
        guess = reed_solomon.guess_strength(work, size)
        strength = guess if _inside(size, guess) else strength
    if not strength:
        return 0, 0, 0
    changed, worst = reed_solomon.correct(work, data, start, size, strength)
    if said or implied or data[start] == NO_STRENGTH + strength:
        return strength, changed, worst
    for at in range(changed):  # the guess was an accident
        data[start + work.places[at]] ^= work.errors[at]
    return 0, 0, 0


@kernel
def _unwrap(
    data: Bytes,
    starts: Indexes,
    sizes: Indexes,
    repair: bool,
    work: Workspace,
    pattern: Bytes,
    corrected: Any,
    tallies: Any,
) -> None:
    tally = tallies[0]
    for packet in range(len(starts)):
        start, size = starts[packet], sizes[packet]
        if _is_plain(data, start, size):
            continue
        said = _strength_by_first_byte(data, start, size)
        implied = _strength_by_width(data, start, size)
        strength = implied or said
        intact = strength and _is_intact(data, start + 1, _inside(size, strength))
        worst = 0 if intact else MAX_STRENGTH
        if repair and not intact:
            strength, changed, worst = _decode(work, data, start, size, said, implied)
            corrected[packet] = changed > 0
            _count_errors(work, changed, pattern, tally)
        if strength:
            starts[packet], sizes[packet] = start + 1, _inside(size, strength)
            tally.packets += 1
            tally.bits += 8 * size
            tally.margin += max(1 - worst / strength, 0)


@inline_routine
def _count_errors(work: Workspace, changed: int, pattern: Bytes, tally: Any) -> None:
    """`pattern` is scratch, and all zeros before and after."""
    for at in range(changed):
        pattern[work.places[at] + 1] = work.errors[at]
    for at in range(changed):
        wrong = np.uint64(work.errors[at])
        before = wrong >> np.uint64(1) | np.uint64(pattern[work.places[at]] & 1) << np.uint64(7)
        tally.wrong_bits += popcount(wrong)
        tally.bursts += popcount(wrong & ~before)
    for at in range(changed):
        pattern[work.places[at] + 1] = 0
    tally.wrong_bytes += changed


def warm_up(half: str) -> None:
    """Loads the kernels of the half that is named: `send` or `receive`."""
    batch = Batch.of([bytes(FRAMING)])
    if half == "send":
        protect(batch, 1)
    else:
        InnerDecoder(repair=True).unwrap(batch)

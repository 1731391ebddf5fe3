"""The pool reserves the arrays of a transfer's generations, reuses them, and gives them back."""

import numpy as np

from fecd.codes.generation import ABSENT, INTACT, Generation
from fecd.engine.receive.files.generation_table import GenerationTable
from fecd.engine.receive.memory import MemoryAccount
from fecd.kernels.arrays import stride_for

_MOST_SPARES = 64
"""The arrays of this many finished generations are kept for the next ones."""
_BOOKKEEPING = 1024
"""Bytes that Python and numpy spend on a generation, beside its arrays."""
_BLOCK_BYTES = 24 << 20
"""Blocks may take this many bytes, which is enough for two windows of the default interleave."""


def _footprint(k: int, width: int, spare: int) -> int:
    return (k + spare) * (stride_for(width) + 9) + _BOOKKEEPING


def _footprint_of(held: Generation) -> int:
    return _footprint(held.k, held.width, len(held.state) - held.k)


def is_full(held: Generation) -> bool:
    """Says whether a generation can take more packets only by dropping some."""
    return held.used - held.k >= 2 * held.k + 256


class BufferPool:
    """Any request for memory may be refused, or may evict idle generations."""

    def __init__(self, memory: MemoryAccount) -> None:
        self._memory = memory
        self._spares: list[Generation] = []
        """All spares have one shape. Using them again saves the page faults of fresh memory."""

    def take(self, k: int, width: int, now: float) -> Generation | None:
        if self._spares and self._fits(k, width):
            held = self._spares.pop()
            held.state[:], held.used = ABSENT, k
            return held
        spare = k // 4 + 8
        if not self._memory.reserve(_footprint(k, width, spare), now):
            return None
        return Generation.empty(k, width, spare)

    def has_room_for_blocks(self, blocks: int, held: Generation) -> bool:
        """Says whether one more block fits. Blocks only save a copy, so they get little memory."""
        return (blocks + 1) * held.k * held.width <= min(_BLOCK_BYTES, self._memory.unused // 4)

    def enlarge(self, held: Generation, now: float) -> Generation | None:
        """Returns a copy with free rows. It is larger, or at the limit it has fewer packets."""
        spare = held.used - held.k
        at_limit = is_full(held)
        if not self._memory.reserve(_footprint(held.k, held.width, spare * (2 - at_limit)), now):
            return None
        return _thinned(held) if at_limit else held.copy(2 * spare)

    def give_back(self, held: Generation, *, reusable: bool = False) -> None:
        if reusable and len(self._spares) < _MOST_SPARES and self._fits(held.k, held.width):
            self._spares.append(held)
        else:
            self._memory.charge(-_footprint_of(held))

    def trim(self) -> None:
        while self._spares:
            self.give_back(self._spares.pop())

    def grow_table(self, table: GenerationTable, generations: int, most: int, now: float) -> bool:
        """Makes the table at least this many generations long, and says whether it could."""
        if generations > len(table.slot_of):
            wanted = max(generations, min(2 * generations, most))
            if not self._memory.reserve(wanted * table.slot_of.itemsize, now):
                return False
            self._memory.charge(-table.slot_of.nbytes)
            table.extend(wanted)
        return True

    def _fits(self, k: int, width: int) -> bool:
        return not self._spares or (self._spares[-1].k, self._spares[-1].width) == (k, width)


def _thinned(held: Generation) -> Generation:
    """Returns a copy with half of the repair rows. It prefers the intact, and then the newest."""
    k = held.k
    spare = held.used - k
    newest_first = np.arange(held.used - 1, k - 1, -1)
    keep = newest_first[np.argsort(held.state[newest_first] != INTACT, kind="stable")]
    rows = np.concatenate([np.arange(k), np.sort(keep[: spare // 2])])
    thinned = Generation.empty(k, held.width, spare)
    used = thinned.used = len(rows)
    thinned.rows[:used], thinned.state[:used] = held.rows[rows], held.state[rows]
    thinned.index[:used] = held.index[rows]
    return thinned

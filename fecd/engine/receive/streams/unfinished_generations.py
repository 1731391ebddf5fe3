"""This module keeps a stream's generations while they are open, and accounts for their memory."""

from cachetools import FIFOCache

from fecd.engine.receive.memory import MemoryAccount
from fecd.engine.receive.streams.stream_generation import StreamGeneration
from fecd.wire.header import MAX_GENERATION_BYTES

_REMEMBERED = 512
"""This many closed generations are remembered, so that their late packets are recognised."""
_BOOKKEEPING = 160
"""Python spends this many bytes on remembering a closed generation."""
_OPEN_BOOKKEEPING = 640
"""Python spends this many bytes on an open generation, beside its packets."""
_CROWDED = 2 * MAX_GENERATION_BYTES
"""A generation with more bytes than this may not grow.

Growth doubles, so it may reach twice this.
"""


class UnfinishedGenerations(dict[int, StreamGeneration]):
    """This has a stream's open generations by their numbers. Use `begin` and `close` on it."""

    def __init__(self, memory: MemoryAccount) -> None:
        self._memory = memory
        self.closed: FIFOCache[int, bool] = FIFOCache(_REMEMBERED)
        """This says for each closed generation whether it was given up."""

    def make_room(
        self, generation: StreamGeneration, number: int, count: int, size: int, now: float
    ) -> None:
        """Reserves room for packets. That may evict the generation itself, if it has been idle."""
        held = generation.packets
        if held.has_room(count, size) or held.size > _CROWDED:
            return
        if self._memory.reserve(growth := held.growth(count, size), now):
            if number in self.closed:
                self._memory.charge(-growth)
            else:
                held.grow(count, size)

    def begin(self, number: int, generation: StreamGeneration) -> None:
        self[number] = generation
        self._memory.charge(_OPEN_BOOKKEEPING)

    def close(self, number: int, *, given_up: bool) -> None:
        self._memory.charge(-self.pop(number).packets.size - _OPEN_BOOKKEEPING)
        if number in self.closed or len(self.closed) < _REMEMBERED:
            self._memory.charge(_BOOKKEEPING)
        self.closed[number] = given_up

    def interrupted(self, data_at: float, deadline: float, *, of_bytes: bool) -> set[int]:
        """Returns the generations that wait for a sender whose last data came at `data_at`.

        Those were still being sent then. In a byte stream all wait, since any may be sent again.
        """
        recent = {number for number, each in self.items() if data_at - each.heard_at <= deadline}
        if of_bytes:
            return set(self) if recent else recent
        return {number for number in recent if self[number].shape is None or self[number].left > 0}

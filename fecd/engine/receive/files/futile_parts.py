"""The parts of a transfer that the store keeps failing to write."""

from bisect import bisect, insort

from fecd.engine.receive.files.generation_table import DONE, GenerationTable
from fecd.wire.packets import Packets


class FutileParts:
    """Their packets are still decoded, but are no progress: nobody should wait on for them."""

    def __init__(self) -> None:
        self.parts: set[range] = set()
        self._edges: list[int] = []
        """Where each starts and stops, in order. An odd number lie at or before what is inside."""

    def __contains__(self, generation: int) -> bool:
        return bisect(self._edges, generation) % 2 == 1

    def mark(self, part: range, *, futile: bool) -> None:
        if futile != (part in self.parts):
            self.parts ^= {part}
            for edge in (part.start, part.stop):
                if futile:
                    insort(self._edges, edge)
                else:
                    self._edges.remove(edge)

    def cover(self, packets: Packets, table: GenerationTable) -> bool:
        """Whether these packets have nothing for a generation that is lacking elsewhere."""
        marks = table.slot_of
        return bool(self.parts) and all(
            number in self or (number < len(marks) and marks[number] == DONE)
            for number in set(packets["generation"].tolist())
        )

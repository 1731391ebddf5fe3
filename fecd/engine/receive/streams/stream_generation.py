"""A receiver keeps this state for each generation of a stream that is still open."""

from dataclasses import dataclass, field
from typing import NamedTuple

from fecd.engine.receive.streams.held_packets import HeldPackets

_PAUSE = 0.005
"""After this many seconds without a packet, a search does not wait for the remaining ones."""


class GenerationShape(NamedTuple):
    code: int
    k: int
    width: int


@dataclass(slots=True)
class StreamGeneration:
    opened_at: float
    heard_at: float
    packets: HeldPackets = field(default_factory=HeldPackets)
    shape: GenerationShape | None = None
    """The shape is unknown until a repair packet comes."""
    left: int = 0
    """The latest repair packet said that this many more follow it."""
    _unsearched: bool = False

    def hear(self, now: float) -> None:
        self.heard_at = now
        self._unsearched = True

    def take_search(self, now: float) -> GenerationShape | None:
        """Returns the shape if packets have come since the last search, and no more are near."""
        paused = now - self.heard_at > _PAUSE
        if not (self._unsearched and self.shape and (paused or not self.left)):
            return None
        self._unsearched = False
        return self.shape

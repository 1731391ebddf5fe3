"""A packing puts packets into a link's bytes, and a reader takes them out again."""

from typing import Protocol


class Packing(Protocol):
    @property
    def preamble(self) -> bytes:
        """These bytes go first after each pause, for the far modem to lock on to."""

    @property
    def usual_packet_size(self) -> int: ...

    def pack(self, packet: bytes) -> bytes: ...

    def size(self, packet_size: int) -> int:
        """Returns the bytes that a packet of this size takes on the link."""


class PacketReader(Protocol):
    """A reader's packets may be damaged, or be no packets at all. Its memory is bounded."""

    def feed(self, data: bytes) -> list[bytes]:
        """Returns the packets that these bytes complete."""

    def finish(self) -> list[bytes]:
        """Returns what is left at the end of the input."""

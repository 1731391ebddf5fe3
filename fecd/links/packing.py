"""A packing puts packets into a link's bytes, and a reader takes them out again."""

from typing import Protocol

from fecd.links.address import LinkAddress
from fecd.links.framing import framer
from fecd.links.framing.names import FrameCode
from fecd.links.kiss import KissPacking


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


class FramePacking:
    """This packing puts each packet into one of fecd's own frames."""

    preamble = framer.PREAMBLE

    def __init__(self, code: FrameCode | None) -> None:
        self._code = code
        self.usual_packet_size = framer.usual_packet_size(code)

    def pack(self, packet: bytes) -> bytes:
        return framer.frame(packet, self._code)

    def size(self, packet_size: int) -> int:
        return framer.frame_size(packet_size, self._code)


def packing_for(link: LinkAddress, code: FrameCode | None) -> Packing:
    """Returns the link's packing. A TNC makes its own frames, so with KISS no code is used."""
    return KissPacking(link.kiss) if link.kiss else FramePacking(code)

"""Holds what a sender has settled before its first packet."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, Self

from fecd.codes.catalog import CodeName
from fecd.engine.send.defaults import FRAME_HEADERS, Defaults
from fecd.engine.send.redundancy import FILE_RISK, repair_count, repair_for_lone
from fecd.errors import UsageError
from fecd.wire import sealing
from fecd.wire.block import Form
from fecd.wire.header import (
    COMPRESSED,
    FRAMING,
    HEADER_SIZE,
    MAX_GENERATION_BYTES,
    MIN_PACKET,
    SEALED,
    SIGNED,
)
from fecd.wire.inner import overhead, protected_size, strength_for
from fecd.wire.sealing import Sealer, new_session, transfer_context
from fecd.wire.signing import SigningKey

MAX_WINDOW_BYTES = 48 << 20
"""A window stops growing at this many bytes, whatever the interleave. The sender holds two."""
LARGEST_BATCH = 4 << 20
"""A batch has at most this many bytes, which bounds the wait of the socket and of signals."""
_LEAST_ROOM = 192
"""A control message may always have this many bytes, as in a keyed packet of 256."""


@dataclass(frozen=True)
class Coding:
    """A coding says how data is cut into packets and generations, and how it is protected."""

    code: CodeName
    k: int
    redundancy: float
    packet_size: int
    """A full packet has this many bytes, without the inner code."""
    interleave: int
    inner: int = 0
    """This is the inner code's strength, or 0 if there is none."""
    ceiling: int = 0
    """If this is given, the link takes no longer packet in either direction, inner code apart.

    It is above `packet_size` once that has been fitted to a small content.
    """
    fitted: bool = False
    """True if the coding is for one short generation, which may take a higher risk than each of
    a large file's thousands.
    """

    @classmethod
    def from_defaults(
        cls,
        defaults: Defaults,
        code: CodeName,
        k: int | None,
        redundancy: float | None,
        packet_size: int,
        interleave: int | None = None,
        inner: float = 0.0,
    ) -> Self:
        """Fills in each setting that is None. The share `inner` comes out of `packet_size`."""
        strength, packet_size = strength_for(inner, packet_size), _inside(inner, packet_size)
        if packet_size < MIN_PACKET:
            enough = next(s for s in itertools.count(MIN_PACKET) if _inside(inner, s) >= MIN_PACKET)
            raise UsageError(
                f"the inner code leaves {packet_size} bytes of a packet, and {MIN_PACKET} are "
                f"needed; lower its share, or raise the packet size to {enough}"
            )
        k = k or min(defaults.k, MAX_GENERATION_BYTES // packet_size)
        usual = min(max(1, defaults.interleaved_packets // k), deepest_interleave(k, packet_size))
        redundancy = defaults.redundancy if redundancy is None else redundancy
        return cls(code, k, redundancy, packet_size, interleave or usual, strength, packet_size)

    @property
    def wire_size(self) -> int:
        """Returns the size of the UDP payload of a full packet."""
        return int(protected_size(self.packet_size, self.inner)) if self.inner else self.packet_size

    @property
    def control_size(self) -> int:
        """Returns the most bytes in a control packet. A longer message goes in fragments."""
        return self.ceiling or self.packet_size

    def message_room(self, sealer: Sealer) -> int:
        """Returns the bytes that a control message may fill with lists and names."""
        room = self.control_size - FRAMING - sealing.overhead(sealer.keyed, sealer.signed)
        return max(room, _LEAST_ROOM)

    @property
    def width(self) -> int:
        return self.packet_size - HEADER_SIZE

    @property
    def payload(self) -> int:
        return self.packet_size - FRAMING

    @property
    def field_size(self) -> int:
        return 256 if self.code == "rlc256" else 2

    def repair_for(self, k: int, risk: float = FILE_RISK) -> int:
        if self.fitted:
            return repair_for_lone(k, self.k, self.redundancy, self.field_size)
        return repair_count(k, self.k, self.redundancy, self.field_size, risk)


def _inside(inner: float, wire_size: int) -> int:
    return wire_size - overhead(strength_for(inner, wire_size), wire_size)


def deepest_interleave(k: int, packet_size: int) -> int:
    return max(1, MAX_WINDOW_BYTES // (k * packet_size))


@dataclass(frozen=True)
class TransferIdentity:
    """These are the random values and the form of a transfer. Its id seeds its coefficients."""

    transfer: int
    session: bytes
    key: bytes | None = field(default=None, repr=False)
    signing_key: SigningKey | None = None
    compressed: bool = False

    @classmethod
    def draw(
        cls,
        key: bytes | None,
        time_ns: int,
        entropy: Callable[[int], bytes],
        signing_key: SigningKey | None = None,
        compressed: bool = False,
    ) -> Self:
        session = new_session(time_ns, entropy(8))
        return cls(int.from_bytes(entropy(4)), session, key, signing_key, compressed)

    def sealer(self) -> Sealer:
        context, signed = transfer_context(self.transfer), self.signing_key is not None
        return Sealer(self.key, context, self.session, signed=signed, compressed=self.compressed)

    @property
    def form(self) -> Form:
        return Form(self.key is not None, self.signing_key is not None, self.compressed)

    def kind_byte(self, kind: int) -> int:
        keyed, signed, compressed = self.form
        return kind | SEALED * keyed | SIGNED * signed | COMPRESSED * compressed


class Pacing(NamedTuple):
    """A pacing says how fast packets may leave."""

    rate: float
    """The rate is in bits a second on the wire, and may be infinite."""
    overhead: int = FRAME_HEADERS
    """Each frame has this many bytes of Ethernet, IP and UDP headers."""
    cost: Callable[[int], int] | None = None
    """This gives a packet's bytes on a wire whose overhead varies. `overhead` is then a guess."""
    largest_batch: int = LARGEST_BATCH
    """A batch has about this many bytes at most."""
    longest_silence: float = 0.0
    """An idle one-way sender may space its signs of life out to this many seconds."""

    def on_wire(self, packet_size: int) -> int:
        """Returns the bytes that a packet of this size takes on the wire."""
        return self.cost(packet_size) if self.cost else packet_size + self.overhead

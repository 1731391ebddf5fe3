"""What a sender has settled before its first packet."""

from dataclasses import dataclass, field
from typing import NamedTuple

from fecd.codes.catalog import CodeName
from fecd.engine.protection import FILE_RISK, repair_count
from fecd.wire.header import FRAMING, HEADER_SIZE, SEALED
from fecd.wire.sealing import Sealer, transfer_context


@dataclass(frozen=True)
class Coding:
    code: CodeName
    k: int
    redundancy: float
    packet_size: int
    interleave: int

    @property
    def width(self) -> int:
        return self.packet_size - HEADER_SIZE

    @property
    def payload(self) -> int:
        return self.packet_size - FRAMING

    def repair_for(self, k: int, risk: float = FILE_RISK) -> int:
        return repair_count(k, self.k, self.redundancy, 256 if self.code == "rlc256" else 2, risk)


@dataclass(frozen=True)
class Identity:
    """The random values of one transfer. Its id is also the seed of its coefficients."""

    transfer: int
    session: bytes
    key: bytes | None = field(default=None, repr=False)

    def sealer(self) -> Sealer:
        return Sealer(self.key, transfer_context(self.transfer), self.session)

    def kind_byte(self, kind: int) -> int:
        return kind if self.key is None else kind | SEALED


class Link(NamedTuple):
    rate: float
    """Bits a second on the wire. May be infinite."""
    overhead: int = 42
    """Bytes of Ethernet, IP and UDP headers in each frame."""

"""A frame's body holds one packet, in rows of equal length that each have parity checks.

With a frame code the rows form the square blocks of a product code. Without one, each row ends in
a known byte, which corrects nothing but shows whether the row is still in its place.
"""

import functools
import math
from typing import NamedTuple, Protocol

import numpy as np

from fecd.links.framing.head import HEAD_BITS, SYNC_BITS, FrameHead
from fecd.links.framing.names import FrameCode
from fecd.links.framing.scrambler import scrambling
from fecd.soft.algebra import Bits
from fecd.soft.arguments import Reals
from fecd.soft.code import LinearCode
from fecd.soft.lists import list_decoder
from fecd.soft.product import turbo_decode

_LENGTHS: dict[FrameCode, tuple[int, int]] = {
    "ebch:128,120": (128, 120),
    "ebch:64,57": (64, 57),
    "ebch:32,26": (32, 26),
}
_ROW_BYTES = 12
"""A known byte follows this many of the packet, so a dropped byte spoils about four."""
_LIST_SIZE = 4
"""ORBGRAND lists this many codewords for a row, the shortest list of Galligan et al. (2022)."""
_ALPHA = 0.6
"""Extrinsic information has this weight. Blocks then converge sooner and more often than at 0.5."""
_ITERATIONS = 8
"""A block that has not converged after this many iterations seldom does."""
_MOST_PATTERNS = 20_000
"""This covers every pattern of two wrong bits in the longest row, as hard input needs."""


class DecodedBody(NamedTuple):
    """This is the best guess at a packet, and what it took."""

    packet: bytes
    sound: bool
    """True if every parity check holds."""
    bits_corrected: int


class Body(Protocol):
    """A body is the layout of the bits that carry a packet of one size."""

    @property
    def rows(self) -> int: ...

    @property
    def row_checks(self) -> Bits:
        """Returns the parity checks that each row meets, with a column for each of its bits."""

    def encode(self, packet: bytes) -> Bits:
        """Returns the bits of all rows, in the order in which they are sent."""

    def decode(self, rows: Reals) -> DecodedBody: ...


class PlainBody:
    """This body is the packet itself, with a zero byte after every twelve."""

    row_checks = np.eye(8, 8 * _ROW_BYTES + 8, 8 * _ROW_BYTES, np.uint8)

    def __init__(self, size: int) -> None:
        self._size = size
        self.rows = -(-size // _ROW_BYTES)

    def encode(self, packet: bytes) -> Bits:
        bits = _bits_of(packet, (self.rows, 8 * _ROW_BYTES))
        return np.pad(bits, ((0, 0), (0, 8))).ravel()

    def decode(self, rows: Reals) -> DecodedBody:
        octets = np.packbits(rows < 0, axis=1)
        packet = octets[:, :_ROW_BYTES].tobytes()[: self._size]
        return DecodedBody(packet, not octets[:, _ROW_BYTES].any(), 0)


class ProductBody:
    """This body spreads the packet over the fewest blocks, and shortens them all alike to fit."""

    def __init__(self, size: int, code: FrameCode) -> None:
        self._size = size
        self._blocks = -(-8 * size // _LENGTHS[code][1] ** 2)
        self._code = _shortened(code, math.ceil(math.sqrt(8 * size / self._blocks)))
        self.rows = self._blocks * self._code.n
        self.row_checks = self._code.parity_checks

    def encode(self, packet: bytes) -> Bits:
        code = self._code
        bits = _bits_of(packet, (self._blocks, code.k, code.k))
        return code.encode(code.encode(bits), axis=1).ravel()

    def decode(self, rows: Reals) -> DecodedBody:
        code = self._code
        blocks = rows.reshape(self._blocks, code.n, code.n)
        lists = list_decoder(code, "orbgrand1", _LIST_SIZE, None, _MOST_PATTERNS)
        words, found, _ = turbo_decode((lists, lists), blocks, _ITERATIONS, _ALPHA)
        packet = np.packbits(words[:, : code.k, : code.k]).tobytes()[: self._size]
        corrected = np.count_nonzero((words != (blocks < 0))[found])
        return DecodedBody(packet, bool(found.all()), int(corrected))


def body_for(head: FrameHead) -> Body:
    return ProductBody(head.size, head.code) if head.code else PlainBody(head.size)


def bits_in(body: Body) -> int:
    return body.rows * int(body.row_checks.shape[1])


def body_scrambling(bits: int) -> Bits:
    """Returns the part of the scrambling sequence that follows the head's."""
    used = HEAD_BITS - SYNC_BITS
    return scrambling(used + bits)[used:]


def _bits_of(packet: bytes, shape: tuple[int, ...]) -> Bits:
    """Returns the packet's bits in an array of this shape, which zeros fill up."""
    return np.unpackbits(np.frombuffer(packet, np.uint8), count=math.prod(shape)).reshape(shape)


@functools.cache
def _shortened(code: FrameCode, message_bits: int) -> LinearCode:
    """Returns the code whose words are those that start with zeros, without those zeros."""
    n, k = _LENGTHS[code]
    return LinearCode(LinearCode.ebch(n, k).parity_checks[:, k - message_bits :])

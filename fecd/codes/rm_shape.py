"""The sizes of Reed-Muller codes, and which one serves a generation."""

import functools
from math import comb
from typing import NamedTuple

MAX_VARIABLES = 13
"""The least m that leaves room for parity packets beside 4,096 source packets."""


class Shape(NamedTuple):
    """RM(r, m): the polynomials of degree up to r in m binary variables, at all 2**m points."""

    r: int
    m: int

    def __str__(self) -> str:
        return f"RM({self.r},{self.m})"

    @property
    def length(self) -> int:
        return 1 << self.m

    @property
    def dimension(self) -> int:
        return _dimension(self.r, self.m)

    @property
    def parity(self) -> int:
        return self.length - self.dimension

    def fits(self, k: int) -> bool:
        """Whether the code may be shortened to `k` source packets.

        Work grows with the length, so a short generation cannot name a long code.
        """
        if not 0 <= self.r < self.m <= MAX_VARIABLES:
            return False
        return 1 <= k <= self.dimension and self.length <= max(64, 8 * k)


@functools.cache
def _dimension(r: int, m: int) -> int:
    return sum(comb(m, degree) for degree in range(r + 1))


@functools.lru_cache(maxsize=1024)
def choose_shape(k: int, repair: int) -> Shape:
    """The code with the most parity packets, among those that suit `k` and `repair`.

    In simulation, codes shortened by more than half and punctured codes both fail several times as
    often as RLC does, while a smaller code continued by RLC rows does not. The exception is the
    extended Hamming code, which beats RLC even without a fifth of its parity packets.
    """

    def suits(shape: Shape) -> bool:
        hamming = shape.r == shape.m - 2
        needed = 0.8 * shape.parity if hamming else shape.parity
        # A first-order code that is shortened much has parity packets that are always zero.
        largest = k + 2 if shape.r == 1 else 2 * k
        # No code has fewer than one parity packet, so that one also serves for no repair at all.
        return shape.fits(k) and shape.dimension <= largest and max(repair, 1) >= needed

    shapes = (Shape(r, m) for m in range(MAX_VARIABLES + 1) for r in range(m))
    return max(filter(suits, shapes), key=lambda shape: shape.parity)
